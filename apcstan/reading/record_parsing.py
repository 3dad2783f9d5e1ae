"""A table's labels and numbers, parsed as `Records`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, count_of
from apcstan.reading import label_bounds, numbers, row_filter
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records

_COUNTS = ("events", "exposure")


def parse(
    measures: Mapping[str, Measure],
    decimal: str | None,
    meanings: Meanings,
    notes: Notes,
    absent_is_zero: bool = False,
) -> Records:
    """The records of measures that share their rows.

    With `absent_is_zero`, a dash, or an empty cell where no 0 is written, stands for no events.
    """
    first = next(iter(measures.values()))
    scales = dict(list(first.times.items())[:2])  # a third can only mark Lexis triangles
    table = label_bounds.without_totals(first.table, scales, meanings, notes)
    if table.frame.empty:
        raise InputError(f"{table.name} has no rows of data. Check the export, and where=.")
    records = _parse_labels(table, scales, meanings, notes)
    used_columns = {*scales.values(), *(measure.column for measure in measures.values())}
    if table.marks:
        used_columns.update(table.marks.fixed)
    if len(first.times) == 3 and len(records.cells().example) < len(records):
        cohort_column = first.times["cohort"]
        records = replace(records, half=_triangles(table, cohort_column, records, meanings))
        if records.half.any():
            used_columns.add(cohort_column)
    row_filter.check_one_population(table, records.cells().of_record, used_columns, notes)
    records = _with_values(records, table, measures, decimal, absent_is_zero, notes)
    records.check()
    return records


def _parse_labels(
    table: RawTable, scales: Mapping[str, str], meanings: Meanings, notes: Notes
) -> Records:
    """A record for each row, with its bounds, stratum and covariates."""
    bounds = {}
    for term, column in scales.items():
        if term == "period" and table.stock_at is not None:
            instants = label_bounds.stock_times(table, column, meanings)
            bounds[term] = instants, instants
        else:
            bounds[term] = label_bounds.bounds(table, column, term, meanings, notes)
    records = Records.without_values(bounds, np.zeros(len(table.frame), int), table.place)
    marks = table.marks
    if marks is None:
        return records
    rows = table.frame.index.to_numpy()
    covariates = None if marks.covariates is None else marks.covariates[rows]
    return replace(records, stratum=marks.stratum[rows], covariates=covariates)


def _triangles(table: RawTable, column: str, records: Records, meanings: Meanings) -> Array:
    """Which triangle each row is, where two cohorts a cell's width apart share the cells."""
    codes, texts = row_filter.factorize(table.frame[column])
    parsed = [meanings.parse(text) for text in texts]
    cohort = np.array([label.first if label else np.nan for label in parsed])[codes]
    age_low, age_high = records.bounds["age"]
    period_low, period_high = records.bounds["period"]
    known = np.isfinite(cohort) & np.isfinite(age_low)
    offset = np.where(known, cohort - period_low + np.where(known, age_low, 0), np.nan).round(6)
    offsets = np.unique(offset[known])
    period_widths = (period_high - period_low)[known]
    age_widths = (age_high - age_low)[known & np.isfinite(age_high)]
    if len(offsets) != 2:
        return records.half
    upper, lower = offsets
    if not np.allclose(np.r_[period_widths, age_widths], lower - upper):
        return records.half
    return np.select([offset == lower, offset == upper], [1, -1], 0)


def _with_values(
    records: Records,
    table: RawTable,
    measures: Mapping[str, Measure],
    decimal: str | None,
    absent_is_zero: bool,
    notes: Notes,
) -> Records:
    columns = {role: table.frame[measure.column] for role, measure in measures.items()}
    counts = [measure.column for role, measure in measures.items() if role in _COUNTS]
    decimal = decimal or numbers.decimal_mark(columns.values(), table.separator, table.name, counts)
    values = {}
    excused = np.full(len(records), table.rounded_exposure)
    for role, measure in measures.items():
        may_be_zero = absent_is_zero and role != "exposure"
        parsed = numbers.parse(columns[role], role, decimal, table.place, notes, may_be_zero)
        values[role] = parsed.values
        if may_be_zero and "cohort" not in records.bounds and not _has_zeros(columns[role]):
            values[role] = _with_blanks_as_zeros(parsed, records, notes)
        scale = measure.unit or 1
        if scale != 1 and role in _COUNTS:
            notes.add(f"The {role} in {table.name} multiplied by {scale:,.10g}, the file's unit.")
            values[role] = values[role] * scale
        if role == "exposure":
            excused |= parsed.withheld
    return replace(records, values=values, excused=excused)


def _has_zeros(column: pd.Series) -> bool:
    return bool((pd.to_numeric(column, errors="coerce") == 0).any())


def _with_blanks_as_zeros(parsed: numbers.Numbers, records: Records, notes: Notes) -> Array:
    """The periods after the last that has a value are still to come, and stay empty."""
    start, _ = records.bounds["period"]
    is_blank = np.isnan(parsed.values)
    is_counted = start <= start[~is_blank].max(initial=-np.inf)
    is_zero = is_blank & ~parsed.withheld & is_counted
    if is_zero.any():
        notes.add(f"{count_of(int(is_zero.sum()), 'empty cell')} had no events, by absent=.")
    return np.where(is_zero, 0, parsed.values)
