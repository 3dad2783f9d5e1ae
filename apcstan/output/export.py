"""Tables and figures as files."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from apcstan.errors import InputError
from apcstan.files import atomic

# What makes a spreadsheet take a cell for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# A negative number, with or without its interval. It can name no function, cell or program.
_NUMBER = r"-?[0-9][0-9,]*(\.[0-9]+)?"
_ESTIMATE = re.compile(rf"{_NUMBER}( \({_NUMBER} to {_NUMBER}\))?")


def csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text that a spreadsheet would run has an apostrophe before it."""
    safe = with_index(frame).rename(columns=_escape_formula)
    for i, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            safe.isetitem(i, safe.iloc[:, i].astype(object).map(_escape_formula))
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _escape_formula(value: Any) -> Any:
    if not isinstance(value, str) or _ESTIMATE.fullmatch(value):
        return value
    return f"'{value}" if value.lstrip(" ").startswith(_FORMULA_STARTS) else value


def json_text(frame: pd.DataFrame) -> str:
    """A list of records, in which a number that is missing or infinite is null."""
    records = [
        {column: _none_if_not_finite(value) for column, value in row.items()}
        for row in with_index(frame).to_dict("records")
    ]
    return json.dumps(records, indent=1, ensure_ascii=False, default=str) + "\n"


def _none_if_not_finite(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame whose index, if it has a name, has become a column."""
    return frame.reset_index(drop=not any(frame.index.names))


def check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")


def write_all(folder: Path, outputs: Mapping[str, Any]) -> None:
    """Write a script's frames, figures and texts under their names, and say so."""
    from apcstan.output.plots import saving  # loads matplotlib, which tables do without

    check_folder(folder)
    for name, output in outputs.items():
        target = folder / name
        verb = "Replaced" if target.exists() else "Wrote"
        with atomic(target, overwrite=True) as temporary:
            if isinstance(output, str):
                temporary.write_text(output, encoding="utf-8")
            elif isinstance(output, pd.DataFrame):
                temporary.write_text(csv_text(output), encoding="utf-8")
            else:
                saving.save(output, temporary, target.suffix.removeprefix("."), dpi=150)
        print(verb, target)
