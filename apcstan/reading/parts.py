"""`Parts`: the weeks, causes or places into which the columns of `sum_over=` divide each cell.

Until they are added up, each combination of them is marked as a stratum. So the steps before that,
which keep strata apart, need know nothing of them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, marking, row_filter, time_parts, twins
from apcstan.reading.measures import Measure
from apcstan.reading.raw_table import Marks, RawTable
from apcstan.reading.records import Records
from apcstan.reading.request import SumOver
from apcstan.reading.respondents import combinations
from apcstan.tables import labels


@dataclass(frozen=True, eq=False)
class Division:
    """One column of `sum_over=`, in one table."""

    key: str  # as the user wrote it
    column: str
    texts: list[str]
    code: Array  # for each marked stratum, its position in `texts`
    unit: time_parts.Unit | None  # where it divides the year

    @property
    def kind(self) -> Literal["time", "events", "people", ""]:
        """What it divides, as far as its name or labels tell."""
        if self.unit:
            return "time"
        if row_filter.is_of_events(self.column):
            return "events"
        return "people" if column_names.is_stratum(self.column) else ""

    def of_records(self, records: Records) -> Array:
        return self.code[records.stratum]

    def is_stated(self, records: Records) -> Array:
        """Whether each record's week or place is known. An unknown one has events and no people."""
        is_known = np.array([bool(text) and not labels.is_unknown(text) for text in self.texts])
        return is_known[self.of_records(records)]


@dataclass(frozen=True, eq=False)
class Parts:
    """Measures that share their rows, with each row's part marked."""

    measures: dict[str, Measure]
    divisions: list[Division]  # none, if the rows have no column of `sum_over=`
    stratum: Array | None = None  # for each marked stratum, the one of `strata=` that it is in

    @classmethod
    def of(cls, measures: Mapping[str, Measure], sum_over: SumOver) -> "Parts":
        first = next(iter(measures.values()))
        table = first.table
        columns = columns_in(table, sum_over)
        if not columns or table.frame.empty:
            return cls(dict(measures), [])
        _check_free(columns, measures)
        factors = [row_filter.factorize(table.frame[column]) for column in columns.values()]
        marks = _marks_of_rows(table)
        part, example = combinations([marks.stratum, *(codes for codes, _ in factors)])
        divisions = [
            Division(key, column, texts, codes[example], time_parts.unit_of(column, texts))
            for (key, column), (codes, texts) in zip(columns.items(), factors, strict=True)
        ]
        stratum = marks.stratum[example]
        names = tuple(
            (*marks.labels[stratum[index]], *(each.texts[each.code[index]] for each in divisions))
            for index in range(len(example))
        )
        by = (*marks.by, *columns.values())
        marked = marking.mark(table, replace(marks, stratum=part, by=by, labels=names))
        return cls(
            {role: replace(measure, table=marked) for role, measure in measures.items()},
            divisions,
            stratum if table.marks else None,
        )

    @property
    def table(self) -> RawTable:
        return next(iter(self.measures.values())).table

    @property
    def finest_time(self) -> Division | None:
        """Of the divisions of the year, that with the shortest parts."""
        counts = {each: each.unit.in_a_year for each in self.divisions if each.unit}
        return max(counts, key=lambda each: counts[each], default=None)

    def groups(self, records: Records, divisions: Sequence[Division], *codes: Array) -> Array:
        """A code that records share which agree in their stratum, `divisions` and `codes`."""
        strata = np.zeros(len(records), int)
        if self.stratum is not None:
            strata = self.stratum[records.stratum]
        of_divisions = [division.of_records(records) for division in divisions]
        return combinations([strata, *of_divisions, *codes])[0]

    def beside(self, records: Records, division: Division) -> Array:
        """A code that records share which differ only in this division."""
        others = [other for other in self.divisions if other is not division]
        return self.groups(records, others, records.cells_across_strata())


def columns_in(table: RawTable, sum_over: SumOver) -> dict[str, str]:
    """The column for each key that the table has one for."""
    columns = {}
    for key in sum_over:
        matches = row_filter.columns_for(table.frame, key)
        if table.split_period:
            period, part = table.split_period
            if period in matches or (not matches and time_parts.unit_of_name(key)):
                matches = [part]
        if matches:
            columns[key] = matches[0]
    return columns


def check_keys(tables: Sequence[RawTable], sum_over: SumOver) -> None:
    for key in sum_over:
        if not any(key in columns_in(table, sum_over) for table in tables):
            columns = list(dict.fromkeys(column for table in tables for column in table.frame))
            raise InputError(
                f"There is no column {key!r} for sum_over=.{suggestion(key, columns)} The columns "
                f"are {listing(columns, 20)}."
            )


def with_years(table: RawTable, sum_over: SumOver) -> RawTable:
    """The table with columns of years and of weeks, where labels such as 2015-W01 give both."""
    frame = table.frame
    if not sum_over:
        return table
    periods = [name for name in frame if column_names.role_of(name) == "period"]
    periods = [name for name in periods if twins.is_filled(frame[name])]
    columns = periods or list(columns_in(table, sum_over).values())
    splits = {name: split for name in columns if (split := _split_years(frame[name]))}
    if not splits or (periods and len(splits) < len(periods)):
        return table
    column, (unit, years) = next(iter(splits.items()))
    if not periods:
        return replace(table, frame=frame.assign(year=years))
    frame = frame.assign(**{unit.name: frame[column]}, **dict.fromkeys(splits, years))
    return replace(table, frame=frame, split_period=(column, unit.name))


def _split_years(column: pd.Series) -> tuple[time_parts.Unit, Array] | None:
    """The part of the year that a column's labels name, and each row's year, if they have both."""
    codes, texts = row_filter.factorize(column)
    years = [time_parts.year_of(text) for text in texts]
    unit = time_parts.unit_of("", texts)
    if unit is None or not any(years) or len(set(years)) == len(years):
        return None
    return unit, np.where(np.array(years) == "", np.array(texts, object), years)[codes]


def _check_free(columns: Mapping[str, str], measures: Mapping[str, Measure]) -> None:
    """Refuse a column that has another use, or is named twice."""
    first = next(iter(measures.values()))
    uses = {measure.column: f"holds the {role}" for role, measure in measures.items()}
    for term, column in list(first.times.items())[:2]:
        uses[column] = f"is the {term}, whose groups are merged with {term}_width="
    if first.table.marks:
        for key in first.table.marks.by:
            uses |= dict.fromkeys(row_filter.columns_for(first.table.frame, key), "is in strata=")
    for column in columns.values():
        if column in uses:
            raise InputError(f"The column {column!r} {uses[column]}. Leave it out of sum_over=.")
        uses[column] = "is named twice"


def _marks_of_rows(table: RawTable) -> Marks:
    """The table's marks, for just the rows that it has; one stratum, if it has none."""
    marks = table.marks
    if marks is None:
        return Marks(table.frame.index, np.zeros(len(table.frame), int), by=(), labels=((),))
    rows = table.frame.index.to_numpy()
    covariates = None if marks.covariates is None else marks.covariates[rows]
    return replace(
        marks, lines=marks.lines[rows], stratum=marks.stratum[rows], covariates=covariates
    )
