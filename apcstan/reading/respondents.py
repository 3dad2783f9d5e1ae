"""A frame with a row for each respondent, as checked columns.

A column is held as its distinct values and a code for each row, so that the work on a million
rows is a few passes of integer arithmetic.
"""

import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing, suggestion
from apcstan.reading import column_names, value_labels
from apcstan.reading.raw_table import RawTable
from apcstan.reading.value_labels import Codebook, Reading
from apcstan.tables import labels, limits
from apcstan.tables.grid import finite_bounds

_ANSWERS = {"yes": 1, "y": 1, "true": 1, "t": 1, "no": 0, "n": 0, "false": 0, "f": 0}
_ALIASES = {"age": ("age", "agegroup"), "period": ("period", "year", "surveyyear")}
_OLDEST = 125
_NO_ANSWER_CODES = (97, 98, 99)
_STRAY_YEARS = 30  # a gap between years that calls for a closer look
_FEWEST_RESPONDENTS = 30
_MOST_GROUP_CODES = 30  # codes up to this may only number the age groups or the waves


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct values, and a code for each row."""

    name: str
    codes: Array  # -1 where the value is missing
    values: pd.Index
    rows: pd.Index
    reading: Reading = field(default_factory=Reading)  # of its value labels, if it had any

    def take(self, kept: Array) -> "Column":
        """Some of the rows, none of them missing, and only the values that they have."""
        codes = self.codes[kept]
        used = np.bincount(codes, minlength=len(self.values)) > 0
        if not used.all():
            codes = (used.cumsum() - 1)[codes]
        return replace(self, codes=codes, values=self.values[used], rows=self.rows[kept])

    def refuse(self, bad: Array, reason: str) -> None:
        """Name the first of the distinct values that is bad, if any is."""
        if not np.any(bad):
            return
        code = positions(bad)[0]
        value = self.values[code]
        row = self.rows[int(np.argmax(self.codes == code))]
        shown = repr(listing([value])) if isinstance(value, str) else value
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
        parsed = np.asarray(pd.to_numeric(plain, errors="coerce"), dtype=float)
        self.refuse(~np.isfinite(parsed), reason)
        return parsed

    def as_codes(self) -> "Column":
        """Labelled categories as their codes, unless a label gives another number."""
        codes = self.reading.codes
        if not codes or not all(value in codes for value in self.values):
            return self
        if any(value_labels.contradicts(label, codes[label]) for label in self.values):
            return self
        return replace(self, values=pd.Index([codes[label] for label in self.values]))


def column(frame: pd.DataFrame, name: Any, role: str) -> Column:
    """The column of this name. A name that is only the role's stands for its aliases too."""
    if isinstance(name, pd.DataFrame | pd.Series):
        raise InputError(
            f"The {role} is a {type(name).__name__}. A survey is one table, with a row for each "
            "respondent: put it there as a column, and give that column's name."
        )
    matches = [heading for heading in frame.columns if heading == name]
    if not matches and name == role:
        matches = [heading for heading in frame.columns if _is_alias(heading, role)]
    if len(matches) != 1:
        raise InputError(
            f"Cannot find one {role} column {name!r} among {listing(frame.columns, 20)}."
            f"{suggestion(name, frame.columns)}"
        )
    codes, values = pd.factorize(frame[matches[0]])
    if values.dtype.kind not in "iufbM":
        blank = [code for code, value in enumerate(values) if not str(value).strip()]
        if blank:
            codes = np.where(np.isin(codes, blank), -1, codes)
    reading = Codebook.of(frame).readings.get(matches[0], Reading())
    return Column(str(matches[0]), codes, values, frame.index, reading)


def _is_alias(heading: object, role: str) -> bool:
    return re.sub(r"[\W_]", "", str(heading).lower()) in _ALIASES.get(role, ())


def complete_rows(columns: Sequence[Column]) -> tuple[Array, str]:
    """The rows that have every value, and a note if some have not."""
    missing = {column.name: column.codes < 0 for column in columns}
    kept = ~np.logical_or.reduce(list(missing.values()))
    gaps = ", ".join(f"{name} in {rows.sum():,}" for name, rows in missing.items() if rows.any())
    if not kept.any():
        raise InputError(f"No row has every value (missing: {gaps or 'there are no rows'}).")
    if not gaps:
        return kept, ""
    dropped = count_of(int((~kept).sum()), "row")
    return kept, f"{dropped} of {len(kept):,} left out for missing values ({gaps})."


def decode_outcome(outcome: Column, family: str) -> Column:
    """An outcome of labelled categories as its codes, where those are what the family takes.

    The codes 1 "yes" and 2 "no" are not, and those labels are left for `outcomes` to read.
    """
    coded = outcome.as_codes()
    if coded is outcome:
        return outcome
    pairs = sorted(zip(coded.values, outcome.values, strict=True))
    answers = [_ANSWERS.get(label.lower()) for _, label in pairs]
    is_binary = set(coded.values) <= {0, 1}
    if not is_binary and (family == "binomial" or None not in answers):
        return outcome
    meanings = listing((f"{code:g} {label!r}" for code, label in pairs), 8)
    remark = f"The outcome {outcome.name!r} is taken as its codes: {meanings}."
    reading = outcome.reading
    if is_binary and answers != [1, 0]:
        return replace(coded, reading=replace(reading, notes=(*reading.notes, remark)))
    return replace(coded, reading=replace(reading, cautions=(*reading.cautions, remark)))


def outcomes(outcome: Column, family: str) -> Array:
    """The outcome's distinct values as numbers that the family can take."""
    recoded = outcome
    if not outcome.is_numeric:
        answers = [_ANSWERS.get(str(value).strip().lower(), value) for value in outcome.values]
        recoded = replace(outcome, values=pd.Index(answers, dtype=object))
    if family == "binomial":
        reason = (
            "The binomial family takes 0/1, yes/no or True/False. Recode the column, or use "
            'family="poisson", "negbin" or "normal".'
        )
        values = recoded.numbers(reason)
        outcome.refuse((values != 0) & (values != 1), reason)
    else:
        reason = f"The {family} family takes numbers. Recode it, or leave it empty."
        values = recoded.numbers(reason)
    if family in ("poisson", "negbin"):
        reason = f'The {family} family takes counts: 0, 1, 2 and so on. Or use family="normal".'
        outcome.refuse((values < 0) | (values % 1 != 0), reason)
    if not np.ptp(values):
        raise InputError(f"The outcome {outcome.name!r} is {values[0]:g} in every row. Check it.")
    return values


def spans(times: Column) -> tuple[Array, Array]:
    """Where each distinct age or date begins and ends. A whole number is a year long."""
    values = times.values
    if isinstance(values, pd.DatetimeIndex):
        low = np.asarray(values.year + (values.day_of_year - 0.5) / (365 + values.is_leap_year))
        return low, low
    if times.is_numeric:
        low = times.numbers()
        times.refuse(low < 0, "An age or year cannot be negative. Correct it, or leave it empty.")
        width = 0 if (low % 1).any() else 1
        return low, low + width
    parsed = [labels.parse(str(value)) for value in values]
    unreadable = np.array([label is None for label in parsed])
    if unreadable.any() and _are_labelled_years(times):
        return spans(times.as_codes())
    times.refuse(unreadable, "Write a number, or a range such as 20-24.")
    low, high = np.array(labels.intervals([label for label in parsed if label])).T
    return finite_bounds(low, high)


def _are_labelled_years(times: Column) -> bool:
    """Whether labels only put words round codes that are ages or years, as "Aged 45" does."""
    coded = times.as_codes()
    if coded is times or coded.values.max() <= _MOST_GROUP_CODES:
        return False
    return all(re.search(r"\d", label) for label in times.values)


def check_ages(ages: Column) -> str:
    """Refuse an age that no one reaches. Return a doubt about ages that look like codes."""
    low, _ = spans(ages)
    remedy = "If it is a code for no answer, leave it empty, or keep the real ages with ages=."
    ages.refuse(low > _OLDEST, f"No one is that old. {remedy}")
    is_code = np.isin(low, _NO_ANSWER_CODES)
    if not ages.is_numeric or not is_code.any() or is_code.all():
        return ""
    real_ages = np.sort(low[~is_code])
    oldest = real_ages[-1]
    first_code = low[is_code].min()
    # The gap must also be wider than any other, or ages in steps of ten would be doubted.
    if first_code - oldest <= max(7, np.diff(real_ages).max(initial=0)):
        return ""
    return f"Column {ages.name!r} has {first_code:g}, and no other age above {oldest:g}. {remedy}"


def check_years(years: Column) -> None:
    """Refuse years that are centuries from the rest, or in a few rows and decades from it."""
    low, _ = spans(years)
    order = np.argsort(low)
    ascending = low[order]
    rows_up_to = np.bincount(years.codes)[order].cumsum()
    rows = rows_up_to[-1]
    few = max(1, rows // 100)
    # The years that the rows cover, less a few rows at each end.
    first, last = ascending[np.searchsorted(rows_up_to, np.clip([few + 1, rows - few], 1, rows))]
    for index in positions(np.diff(ascending) > _STRAY_YEARS):
        earlier, later = ascending[index], ascending[index + 1]
        gap = later - earlier
        if ascending[-1] < 100 and gap > 50:
            reason = "Years of two digits hide the century. Write them in full."
            years.refuse(low == earlier, reason)
        rows_before = rows_up_to[index]
        rows_after = rows - rows_before
        cuts_off_few_rows = min(rows_before, rows_after) <= few
        if gap > limits.YEARS_APART or (cuts_off_few_rows and gap > last - first):
            stray, nearest = (earlier, later) if rows_before < rows_after else (later, earlier)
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
        if np.max(key) > 2**31:  # renumber, so that the product cannot overflow
            key = pd.factorize(key)[0]
        key = key * (int(part.max()) + 1) + part
    combined, distinct = pd.factorize(key)
    example = np.empty(len(distinct), np.intp)
    example[combined] = np.arange(len(combined))
    return combined, example


def advice(table: RawTable) -> str:
    """Where to take a file that seems to have a row for each person, and otherwise nothing.

    A table has a column of counts or rates, or the same number of rows in nearly every cell. A
    sample has neither, unless by design, and then its rows tend to repeat one another.
    """
    frame = table.frame
    times = [heading for heading in frame if column_names.is_time_scale(heading)]
    if table.axes or len(times) < 2 or len(frame) < _FEWEST_RESPONDENTS:
        return ""
    if any(map(column_names.is_measure, frame)):
        return ""
    cell_sizes = frame.groupby(times, dropna=False, observed=True, sort=False).size().to_numpy()
    share_in_usual_cells = np.bincount(cell_sizes, weights=cell_sizes).max() / len(frame)
    if share_in_usual_cells > 0.8 and frame.astype(str).duplicated().mean() <= 0.5:
        return ""
    return (
        f"{table.name} seems to have a row for each respondent, not one for each age and period. "
        "To model one of its columns, use regress()."
    )
