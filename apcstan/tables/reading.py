"""`read`: a file or a frame to a `Table`."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from apcstan.arrays import positions
from apcstan.errors import InputError, check_choice, check_number, listing, suggestion
from apcstan.files import PathLike
from apcstan.tables import labels
from apcstan.tables.cells import assemble
from apcstan.tables.table import Source, Table

Data: TypeAlias = Table | pd.DataFrame | PathLike

_NAMES = {
    "age": ("age", "agegroup"),
    "period": ("period", "year"),
    "events": ("events", "births", "deaths", "cases", "count"),
    "exposure": ("exposure", "women", "personyears", "population", "trials"),
    "rate": ("rate",),
}


def read(
    source: pd.DataFrame | PathLike,
    *,
    age: str | None = None,
    period: str | None = None,
    events: str | None = None,
    exposure: str | None = None,
    rate: str | None = None,
    per: float | None = None,
    outcome: str | None = None,
    where: Mapping[str, Any] | None = None,
) -> Table:
    """Read a long table: one row for each age and period. Columns are found by name."""
    if isinstance(source, pd.DataFrame):
        frame, name, unit = source, "DataFrame", "row"
    else:
        name, unit = Path(source).name, "line"
        try:
            frame = pd.read_csv(source, skip_blank_lines=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {source} as CSV: {error}") from error
        frame = frame.set_axis(frame.index + 2).dropna(how="all")
    for column, wanted in (where or {}).items():
        held = frame[check_choice("column", column, frame.columns)].astype(str)
        frame = frame[held == check_choice(column, str(wanted), held.unique())]
    given = {"age": age, "period": period, "events": events, "exposure": exposure, "rate": rate}
    given["outcome"] = outcome
    roles = ["outcome"] if outcome else ["rate"] if rate else ["events", "exposure"]
    if not (events or outcome) and _find(frame, "rate") and not _find(frame, "events"):
        roles = ["rate"]
    columns = {role: _column(frame, role, given[role]) for role in ["age", "period", *roles]}

    def place(row: int) -> str:
        return f"{unit} {frame.index[row]}"

    bounds: dict[str, Any] = {}
    for term in ("age", "period"):
        codes, texts = pd.factorize(frame[columns[term]].to_numpy(), use_na_sentinel=False)
        parsed = [label for text in texts if (label := labels.parse(str(text)))]
        for code, text in enumerate(texts):
            if labels.parse(str(text)) is None:
                raise InputError(
                    f"Cannot read the {term} {text!r} ({place(int(np.argmax(codes == code)))}). "
                    "Write a number, or a range such as 15-19."
                )
        spans = np.array(labels.intervals(parsed)).reshape(-1, 2)[codes]
        bounds |= {f"{term}_low": spans[:, 0], f"{term}_high": spans[:, 1]}
    values = {}
    for role in roles:
        raw = frame[columns[role]]
        values[role] = pd.to_numeric(raw, errors="coerce").to_numpy(float, na_value=np.nan)
        for row in positions(np.isnan(values[role]) & raw.notna().to_numpy()):
            raise InputError(f"{role} is {raw.iloc[row]!r} ({place(row)}). Write a number.")
    per = 1.0 if per is None else check_number("per", per, above=0)
    return assemble(bounds, values, place, per, Source(name, columns=columns))


def as_table(data: Data, options: Mapping[str, Any], caller: Any = None) -> Table:
    """The table that an analysis was given, read with the options that it did not know itself."""
    known = list(inspect.signature(read).parameters)[1:]
    own = list(inspect.signature(caller).parameters)[1:-1] if caller else []
    for name in options:
        check_choice("option", name, own + known)
    if not isinstance(data, Table):
        return read(data, **options)
    if options:
        raise InputError(f"The table has been read already. Give {listing(options)} to read().")
    return data


def _find(frame: pd.DataFrame, role: str) -> list[str]:
    return [c for c in frame.columns if re.sub(r"[\W_]", "", str(c).lower()) in _NAMES[role]]


def _column(frame: pd.DataFrame, role: str, given: str | None) -> str:
    found = [given] if given else _find(frame, role)
    if len(found) != 1 or found[0] not in frame.columns:
        raise InputError(
            f"Cannot find one {role} column{f' {given!r}' if given else ''} among "
            f"{listing(frame.columns)}.{suggestion(given or role, frame.columns)} "
            f"Name it with {role}=."
        )
    return found[0]


def as_frame(source: pd.DataFrame | PathLike) -> pd.DataFrame:
    return source if isinstance(source, pd.DataFrame) else pd.read_csv(source)


def check_range(name: str, value: Any) -> tuple[float, float]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise InputError(f"{name} is {value!r}. Give the first and the last, as in (15, 49).")
    first, last = (check_number(name, end) for end in value)
    if first > last:
        raise InputError(f"{name} is {value!r}. Give the lower one first.")
    return first, last
