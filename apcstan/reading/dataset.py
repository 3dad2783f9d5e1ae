"""`Dataset`: named columns that have types, as statistical programs store them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.tables import limits


@dataclass(frozen=True, eq=False)
class Dataset:
    """A labelled variable still holds its codes here. What its labels mean depends on its use."""

    name: str
    frame: pd.DataFrame  # its index is a range from 1, unless the rows have names
    title: str = ""
    tab: str = ""  # its name in a file that can hold several
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    code_names: Mapping[str, str] = field(default_factory=dict)  # where codes go by another name
    notes: tuple[str, ...] = ()

    @property
    def has_row_names(self) -> bool:
        return not isinstance(self.frame.index, pd.RangeIndex)


def check_shape(name: str, rows: int, columns: int) -> None:
    """Refuse, by what a header claims, a dataset that is too large."""
    subject = f"{name}, at {rows:,} rows of {columns:,} columns,"
    limits.check(subject, rows * max(columns, 1), "fields")
    limits.check_columns(name, columns)


def frame_of(name: str, headings: list[str], columns: list[Any], rows: Any = None) -> pd.DataFrame:
    """A frame of plain types. `rows` are the names of the rows, if they have any."""
    repeated = pd.Index(headings)[pd.Index(headings).duplicated()]
    if len(repeated):
        raise InputError(f"{name} has two columns called {listing(repeated[:1])!r}. Rename one.")
    all_series = {}
    characters = 0  # a text that many rows share may be stored only once
    for heading, column in zip(headings, columns, strict=True):
        is_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
        if is_text:
            column = np.asarray(column, object)
            characters += sum(len(value) for value in column if isinstance(value, str))
            limits.check(f"{name}, unpacked,", characters, "bytes")
        elif column.dtype.kind == "f" and column.dtype.itemsize < 8:
            column = _as_written(np.asarray(column, np.float32))
        elif isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
            column = column.astype(np.int64)  # an age held in one byte overflows in a sum
        all_series[heading] = pd.Series(column, dtype=object if is_text else None)
    if len({len(series) for series in all_series.values()}) > 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame(all_series, copy=False)
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1) if rows is None else rows)


def _as_written(singles: Array) -> Array:
    """Single precision as the shortest decimals that it stands for: 0.1, not 0.10000000149."""
    codes, distinct = pd.factorize(singles, use_na_sentinel=False)
    doubles = distinct.astype(float)
    is_fraction = np.isfinite(doubles) & (doubles != np.floor(doubles))
    doubles[is_fraction] = [float(str(single)) for single in distinct[is_fraction]]
    return doubles[codes]


def dates_of(counts: Array, origin: str, unit: str) -> Array:
    """Dates from the number of units since `origin`. The unit is one of NumPy's, such as "D"."""
    counts = np.asarray(counts, float)
    start = np.array(origin, f"M8[{unit}]")
    first, last = np.array(["0001", "9999"], start.dtype) - start
    is_known = np.isfinite(counts)
    known = counts[is_known]
    if ((known < first.astype(int)) | (known > last.astype(int))).any():
        return counts  # no dates, whatever their format says
    dates = np.full(len(counts), "NaT", "M8[s]")
    dates[is_known] = start + np.floor(known).astype(np.int64)
    return dates
