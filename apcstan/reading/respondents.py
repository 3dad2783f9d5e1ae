"""A frame with a row for each respondent, as checked columns.

A column is held as its distinct values and a code for each row, so that the work on a million
rows is a few passes of integer arithmetic.
"""

import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, counted, listing, suggestion
from apcstan.reading import column_names
from apcstan.reading.raw_table import RawTable
from apcstan.tables import labels, limits
from apcstan.tables.grid import closed

_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_ALIASES = {"age": ("age", "agegroup"), "period": ("period", "year", "surveyyear")}
_OLDEST = 125
_STRAY_YEARS = 30


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    codes: Array  # -1 where the value is missing
    values: pd.Index
    rows: pd.Index

    def take(self, kept: Array) -> "Column":
        """Some of the rows, none of them missing, and only the values that they have."""
        codes = self.codes[kept]
        used = np.bincount(codes, minlength=len(self.values)) > 0
        codes = codes if used.all() else (used.cumsum() - 1)[codes]
        return Column(self.name, codes, self.values[used], self.rows[kept])

    def refuse(self, bad: Array, reason: str) -> None:
        """Name the first of the distinct values that is bad, if any is."""
        for code in positions(bad):
            value, row = self.values[code], self.rows[int(np.argmax(self.codes == code))]
            shown = repr(value) if isinstance(value, str) else value
            raise InputError(f"Column {self.name!r} has {shown} (row {row}). {reason}")

    @property
    def is_numeric(self) -> bool:
        if isinstance(self.values, pd.CategoricalIndex) or self.values.inferred_type == "boolean":
            return False
        return self.values.dtype.kind in "iuf" or all(
            isinstance(value, numbers.Real) for value in self.values
        )

    def numbers(self, reason: str = "Write a number, or leave it empty.") -> Array:
        """The distinct values as finite numbers."""
        plain = self.values if self.values.dtype.kind in "iuf" else self.values.astype(object)
        found = np.asarray(pd.to_numeric(plain, errors="coerce"), dtype=float)
        self.refuse(~np.isfinite(found), reason)
        return found


def column(frame: pd.DataFrame, name: Any, role: str) -> Column:
    found = [c for c in frame.columns if c == name]
    if not found and name == role:
        aliases = _ALIASES.get(role, ())
        found = [c for c in frame.columns if re.sub(r"[\W_]", "", str(c).lower()) in aliases]
    if len(found) != 1:
        raise InputError(
            f"Cannot find one {role} column {name!r} among {listing(frame.columns, 20)}."
            f"{suggestion(name, frame.columns)}"
        )
    codes, values = pd.factorize(frame[found[0]])
    if values.dtype.kind not in "iufbM":
        blank = [code for code, value in enumerate(values) if not str(value).strip()]
        codes = np.where(np.isin(codes, blank), -1, codes) if blank else codes
    return Column(str(found[0]), codes, values, frame.index)


def complete(columns: Sequence[Column]) -> tuple[Array, str]:
    """The rows that have every value, and a note if some have not."""
    missing = {c.name: c.codes < 0 for c in columns}
    kept = ~np.logical_or.reduce(list(missing.values()))
    where = ", ".join(f"{name} in {gap.sum():,}" for name, gap in missing.items() if gap.any())
    if not kept.any():
        raise InputError(f"No row has every value (missing: {where or 'there are no rows'}).")
    note = f"{counted(int((~kept).sum()), 'row')} of {len(kept):,} left out for missing values"
    return kept, f"{note} ({where})." if where else ""


def outcomes(outcome: Column, family: str) -> Array:
    """The outcome's distinct values as numbers that the family can take."""
    values = outcome.values
    if not outcome.is_numeric:
        values = pd.Index([_ANSWERS.get(str(v).strip().lower(), v) for v in values], dtype=object)
    plain = Column(outcome.name, outcome.codes, values, outcome.rows)
    if family == "binomial":
        reason = (
            "The binomial family takes 0/1, yes/no or True/False. Recode the column, or use "
            'family="poisson", "negbin" or "normal".'
        )
        y = plain.numbers(reason)
        outcome.refuse((y != 0) & (y != 1), reason)
    else:
        y = plain.numbers(f"The {family} family takes numbers. Recode it, or leave it empty.")
    if family in ("poisson", "negbin"):
        reason = f'The {family} family takes counts: 0, 1, 2 and so on. Or use family="normal".'
        outcome.refuse((y < 0) | (y % 1 != 0), reason)
    if not np.ptp(y):
        raise InputError(f"The outcome {outcome.name!r} is {y[0]:g} in every row. Check it.")
    return y


def spans(times: Column) -> tuple[Array, Array]:
    """Where each distinct age or date begins and ends. A whole number is a year long."""
    values = times.values
    if isinstance(values, pd.DatetimeIndex):
        low = np.asarray(values.year + (values.day_of_year - 0.5) / (365 + values.is_leap_year))
        return low, low
    if times.is_numeric:
        low = times.numbers()
        times.refuse(low < 0, "An age or year cannot be negative. Correct it, or leave it empty.")
        return low, low + (not (low % 1).any())
    parsed = [labels.parse(str(value)) for value in values]
    times.refuse(np.array([p is None for p in parsed]), "Write a number, or a range such as 20-24.")
    low, high = np.array(labels.intervals([p for p in parsed if p])).T
    return closed(low, high)


def check_ages(ages: Column) -> str:
    """Refuse an age that no one reaches. Return a doubt about ages that look like codes."""
    low = spans(ages)[0]
    mend = "If it is a code for no answer, leave it empty, or keep the real ages with ages=."
    ages.refuse(low > _OLDEST, f"No one is that old. {mend}")
    coded = np.isin(low, (97, 98, 99))
    if not ages.is_numeric or not coded.any() or coded.all():
        return ""
    # The gap must also be wider than any other, or ages in steps of ten would be doubted.
    real, first = np.sort(low[~coded]), low[coded].min()
    if first - real[-1] <= max(7, np.diff(real).max(initial=0)):
        return ""
    return f"Column {ages.name!r} has {first:g}, and no other age above {real[-1]:g}. {mend}"


def check_years(years: Column) -> None:
    """Refuse years that are centuries from the rest, or in a few rows and decades from it."""
    low = spans(years)[0]
    order = np.argsort(low)
    at, rows = low[order], np.bincount(years.codes)[order].cumsum()
    few = max(1, rows[-1] // 100)
    first, last = at[np.searchsorted(rows, np.clip([few + 1, rows[-1] - few], 1, rows[-1]))]
    for i in positions(np.diff(at) > _STRAY_YEARS):
        gap, before, after = at[i + 1] - at[i], rows[i], rows[-1] - rows[i]
        if at[-1] < 100 and gap > 50:
            years.refuse(low == at[i], "Years of two digits hide the century. Write them in full.")
        if gap > limits.YEARS_APART or (min(before, after) <= few and gap > last - first):
            stray, nearest = (at[i], at[i + 1]) if before < after else (at[i + 1], at[i])
            years.refuse(
                low == stray,
                f"It is {gap:,.0f} years from the others, of which the nearest is "
                f"{np.floor(nearest):g}. Correct it, or leave it empty.",
            )


def spans_at(times: Column, rows: Array) -> tuple[Array, Array]:
    """The `spans` of some of the rows."""
    low, high = spans(times)
    return low[times.codes[rows]], high[times.codes[rows]]


def combinations(codes: Iterable[Array]) -> tuple[Array, Array]:
    """A code for each row's combination of codes, and one row that has each combination."""
    key: Any = 0
    for part in codes:
        if np.max(key) > 2**31:
            key = pd.factorize(key)[0]
        key = key * (int(part.max()) + 1) + part
    combined, distinct = pd.factorize(key)
    example = np.empty(len(distinct), np.intp)
    example[combined] = np.arange(len(combined))
    return combined, example


_FEWEST = 30


def advice(found: RawTable) -> str:
    """Where to take a file that seems to have a row for each person, and otherwise nothing.

    A table has a column of counts or rates, or the same number of rows in nearly every cell. A
    sample has neither, unless by design, and then its rows tend to repeat one another.
    """
    frame = found.frame
    roles = {column: column_names.role_of(column)[0] for column in frame}
    times = [column for column, role in roles.items() if role in column_names.AXES]
    if found.axes or len(times) < 2 or len(frame) < _FEWEST:
        return ""
    if set(roles.values()) & set(column_names.MEASURES):
        return ""
    sizes = frame.groupby(times, dropna=False, observed=True, sort=False).size().to_numpy()
    usual = np.bincount(sizes, weights=sizes).max() / len(frame)
    if usual > 0.8 and frame.astype(str).duplicated().mean() <= 0.5:
        return ""
    return (
        f"{found.name} seems to have a row for each respondent, not one for each age and period. "
        "To model one of its columns, use regress()."
    )
