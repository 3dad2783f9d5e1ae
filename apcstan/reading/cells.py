"""Checked records, laid on a grid as a `Table`."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, frozen, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import age_groups, checks, covariates
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Marks
from apcstan.reading.records import Records
from apcstan.tables import labels, limits
from apcstan.tables.grid import TERMS, Grid
from apcstan.tables.stack import Stack
from apcstan.tables.table import Source, Table

LEAST_GROUPS = 3  # of ages; and of periods, for a model with cohorts or a forecast
_LEAST = {"age": LEAST_GROUPS, "period": 2}


def observed_periods(table: Table) -> int:
    return len(np.unique(table.grid.period_low[table.observed]))


def assemble(
    records: Records, per: float, source: Source, notes: Notes, marks: Marks | None = None
) -> Table:
    """The table of the records, with the notes closed. It is a `Stack` if the rows were marked."""
    records, eventless = age_groups.without_eventless(records, notes)
    records = _without_empty_edges(records, notes)
    if "cohort" in records.bounds:
        records = records.take(records.present)
        grid, cell = _grid_by_cohort(records)
    else:
        grid, cell = _grid_by_age_and_period(records)
    table: Table
    if marks:
        table = _stack(records, grid, cell, per, marks, notes)
    else:
        table = _table(records, grid, cell, per)
        checks.check_table(table, _LEAST, notes)
    if "age" in records.bounds:
        low, high = np.array(eventless).reshape(-1, 2).T
        age_groups.note_coverage(np.r_[grid.age_low, low], np.r_[grid.age_high, high], notes)
    return replace(table, source=replace(source, notes=notes.close(), eventless=eventless))


def _without_empty_edges(records: Records, notes: Notes) -> Records:
    """Leading and trailing groups in which no cell can be used are no part of the grid."""
    usable = np.logical_and.reduce([~np.isnan(column) for column in records.values.values()])
    if "exposure" in records.values:
        usable &= records.values["exposure"] != 0
    if not usable.any():
        return records
    kept = np.ones(len(records), bool)
    for term in records.bounds:
        low, high, group = records.groups(term)
        first, last = group[usable].min(), group[usable].max()
        inside = (np.arange(len(low)) >= first) & (low <= low[last])
        if term == "age":  # partly exposed ages have events, and stay in sight as missing cells
            names = labels.labels_of(low, high)
            inside |= [age_groups.partly_exposed_note(name) in notes.texts for name in names]
        if not inside.all():
            empty = labels.labels_of(low[~inside], high[~inside])
            notes.caution(
                f"{count_of(len(empty), term)} without data left out: {listing(empty, 6)}."
            )
        kept &= inside[group]
    return records.take(kept)


def _grid_by_age_and_period(records: Records) -> tuple[Grid, Array]:
    """A grid, and each record's cell. Each period has every age, or every triangle that any has."""
    ages = records.groups("age")
    periods = records.groups("period")
    is_split = np.bincount(ages.of_record, records.half != 0) > 0  # ages that are in triangles
    whole_among_triangles = positions(is_split[ages.of_record] & (records.half == 0))
    if len(whole_among_triangles):
        place = records.describe(whole_among_triangles[0])
        raise InputError(f"A cell among Lexis triangles has no cohort ({place}).")

    # The cells of one period: one for each age, or a lower and an upper triangle.
    row_age = np.repeat(np.arange(len(is_split)), np.where(is_split, 2, 1))
    begins_age = np.diff(row_age, prepend=-1) > 0
    row_half = np.where(is_split[row_age], np.where(begins_age, 1, -1), 0)
    rows = len(row_age)
    columns = len(periods.low)
    limits.check(f"A grid of {rows:,} ages by {columns:,} periods", rows * columns, "cells")

    age = np.tile(row_age, columns)
    period = np.repeat(np.arange(columns), rows)
    grid = Grid.of_rectangles(
        ages.low[age], ages.high[age], periods.low[period], periods.high[period]
    )
    if is_split.any():
        grid = grid.halved(np.tile(row_half, columns))
    row = np.searchsorted(row_age, ages.of_record) + np.where(records.half < 0, 1, 0)
    return grid, periods.of_record * rows + row


def _grid_by_cohort(records: Records) -> tuple[Grid, Array]:
    """A grid of the cells that have records, and each record's cell."""
    if not len(records):
        raise InputError("Every value is empty. Check the columns.")
    limits.check(f"A table of {len(records):,} values", len(records), "cells")
    _, age_high = records.span("age")
    unborn = positions(age_high <= 0)
    if len(unborn):
        raise InputError(f"A cohort has a value before it is born ({records.describe(unborn[0])}).")
    cell, example = replace(records, stratum=None).cells()
    examples = records.take(example)
    spans = {term: examples.span(term) for term in TERMS}
    grid = Grid.of_parallelograms(spans, "age" if "age" in records.bounds else "period")
    order = np.lexsort((grid.age_at, grid.period_at))
    return grid.take(order), np.argsort(order)[cell]


def _table(records: Records, grid: Grid, cell: Array, per: float) -> Table:
    def on_grid(role: str) -> Array:
        values = np.full(len(grid), np.nan)
        values[cell] = records.values.get(role, np.nan)
        return frozen(values)

    events = on_grid("events")
    exposure = on_grid("exposure")
    if "events" in records.values:
        with np.errstate(over="ignore"):
            rate = frozen(events / np.where(exposure > 0, exposure, np.nan) * per)
        return Table(grid, "counts", events, exposure, rate, per)
    if "rate" in records.values:
        return Table(grid, "rates", events, exposure, on_grid("rate"), per)
    return Table(grid, "outcome", events, exposure, on_grid("outcome"), per)


def _stack(
    records: Records, grid: Grid, cell: Array, per: float, marks: Marks, notes: Notes
) -> Stack:
    """The strata end to end, checked. `grid` and `cell` are those of one stratum."""
    count = len(marks.labels)
    size = len(grid)
    limits.check(f"A table of {count:,} strata of {size:,} cells", count * size, "cells")
    stacked_grid = grid.take(np.tile(np.arange(size), count))
    stacked_cell = cell + size * np.asarray(records.stratum)
    table = _table(records, stacked_grid, stacked_cell, per)
    stack = Stack(
        table.grid,
        table.kind,
        table.events,
        table.exposure,
        table.value,
        table.per,
        by=marks.by,
        labels=marks.labels,
        futures=((),) * count,
        people=tuple(range(count)),
    )
    checks.check_table(stack, _LEAST, notes)
    if records.covariates is None:
        return stack
    values = np.full((len(stack), records.covariates.shape[1]), np.nan)
    values[stacked_cell] = records.covariates
    in_cells = covariates.in_cells(stack, stack.stratum, marks.levels, values, notes)
    return replace(stack, covariates=in_cells)
