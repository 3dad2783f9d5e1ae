"""Tables and figures as files."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from apcstan.errors import InputError
from apcstan.files import atomic

# What makes a spreadsheet take a cell for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run has an apostrophe before it."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    safe = with_index(frame).rename(columns=inert)
    for i, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, safe.iloc[:, i].astype(object).map(inert))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def json_text(frame: pd.DataFrame) -> str:
    """A list of records, in which a number that is missing or infinite is null."""
    records = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in with_index(frame).to_dict("records")
    ]
    return json.dumps(records, indent=1, ensure_ascii=False, default=str) + "\n"


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame whose index, if it has a name, has become a column."""
    return frame.reset_index(drop=not any(frame.index.names))


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")


def write_all(folder: Path, outputs: Mapping[str, Any]) -> None:
    """Write a script's frames, figures and texts under their names, and say so."""
    check_folder(folder)
    for name, output in outputs.items():
        verb = "Replaced" if (folder / name).exists() else "Wrote"
        with atomic(folder / name, overwrite=True) as path:
            if isinstance(output, pd.DataFrame | str):
                text = output if isinstance(output, str) else csv_text(output)
                path.write_text(text, encoding="utf-8")
            else:
                output.savefig(path, format=Path(name).suffix[1:], dpi=150)
        print(verb, folder / name)
