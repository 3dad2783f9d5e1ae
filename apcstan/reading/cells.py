"""Checked records, laid on a grid as a `Table`."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, frozen, positions
from apcstan.errors import InputError, counted, listing
from apcstan.reading import age_groups, covariates
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Marks
from apcstan.reading.records import Records
from apcstan.reading.regrouping import without_empty_edges
from apcstan.tables import limits
from apcstan.tables.grid import TERMS, Grid
from apcstan.tables.stack import Stack
from apcstan.tables.table import Kind, Source, Table

LEAST_GROUPS = 3  # of ages; and of periods, for a model with cohorts or a forecast
_LEAST = {"age": LEAST_GROUPS, "period": 2}


def with_exposure_checked(records: Records, notes: Notes) -> Records:
    """Events without exposure are an error, unless the publisher says that it has none."""
    if not {"events", "exposure"} <= set(records.values):
        return records
    events, exposure = records.values["events"], records.values["exposure"]
    lacking = (events > 0) & ~(exposure > 0)
    unexplained = lacking & ~records.excused
    for record in positions(unexplained & ~_unpublished(records) if unexplained.any() else False):
        raise InputError(
            f"exposure is {'0' if exposure[record] == 0 else 'empty'} where there are "
            f"{events[record]:g} events ({records.where(record)}). "
            "Correct the exposure, or leave both empty to treat the cell as missing."
        )
    if lacking.any():
        notes.caution(
            f"No exposure for {counted(int(lacking.sum()), 'cell')}, whose events "
            f"({events[lacking].sum():,.10g}) are not used (first: "
            f"{records.where(int(lacking.argmax()))})."
        )
    return replace(
        records, values={"events": events, "exposure": np.where(lacking, np.nan, exposure)}
    )


def _unpublished(records: Records) -> Array:
    """Records of an age that has no exposure in any of several periods, though other ages have."""
    exposed = records.values["exposure"] > 0
    if "age" not in records.bounds:
        return np.zeros(len(exposed), bool)
    stratum = np.zeros(len(exposed), int) if records.stratum is None else records.stratum
    age = np.unique(stratum + 1j * records.bounds["age"][0], return_inverse=True)[1]
    never = (np.bincount(age, exposed) == 0) & (np.bincount(age) > 2)
    return never[age] & (np.bincount(stratum, exposed) > 0)[stratum]


def assemble(
    records: Records, per: float, source: Source, notes: Notes, marks: Marks | None = None
) -> Table:
    """A `Stack`, if the rows were marked."""
    records, eventless = age_groups.without_eventless(records, notes)
    records = without_empty_edges(records, notes)
    if "cohort" in records.bounds:
        records = records.take(records.present)
        grid, cell = _by_cohort(records)
    else:
        grid, cell = _by_age_and_period(records)
    if marks:
        count, size = len(marks.labels), len(grid)
        limits.check(f"A table of {count:,} strata of {size:,} cells", count * size, "cells")
        grid, cell = (
            grid.take(np.tile(np.arange(size), count)),
            cell + size * np.asarray(records.stratum),
        )

    def spread(role: str) -> Array:
        full = np.full(len(grid), np.nan)
        full[cell] = records.values.get(role, np.nan)
        return frozen(full)

    events, exposure, roles = spread("events"), spread("exposure"), records.values
    kind: Kind = "counts" if "events" in roles else "rates" if "rate" in roles else "outcome"
    if kind == "counts":
        with np.errstate(over="ignore"):
            value = frozen(events / np.where(exposure > 0, exposure, np.nan) * per)
    else:
        value = spread("rate" if kind == "rates" else "outcome")
    parts = grid, kind, events, exposure, value, per
    table = Table(*parts)
    if marks:
        futures = ((),) * len(marks.labels)
        table = Stack(*parts, by=marks.by, labels=marks.labels, futures=futures)
    _check(table, notes)
    if marks and isinstance(table, Stack) and records.covariates is not None:
        values = np.full((len(grid), records.covariates.shape[1]), np.nan)
        values[cell] = records.covariates
        own = covariates.in_cells(table, table.stratum, marks.levels, values, notes)
        table = replace(table, covariates=own)
    if "age" in records.bounds:
        low, high = np.array(eventless).reshape(-1, 2).T
        age_groups.remark(np.r_[grid.age_low, low], np.r_[grid.age_high, high], notes)
    return replace(table, source=replace(source, notes=notes.close(), eventless=eventless))


def observed_periods(table: Table) -> int:
    return len(np.unique(table.grid.period_low[table.observed]))


def _by_age_and_period(records: Records) -> tuple[Grid, Array]:
    """Every period has every age, or every triangle that any period has."""
    (age_low, age_high, age), (low, high, period) = map(records.groups, ("age", "period"))
    split = np.bincount(age, records.half != 0) > 0
    for record in positions(split[age] & (records.half == 0)):
        raise InputError(f"A cell among Lexis triangles has no cohort ({records.where(record)}).")
    rows = np.repeat(np.arange(len(split)), 1 + split)
    half = np.where(np.diff(rows, prepend=-1) > 0, 1, -1) * split[rows]
    limits.check(
        f"A grid of {len(rows):,} ages by {len(low):,} periods", len(rows) * len(low), "cells"
    )
    a, p = np.tile(rows, len(low)), np.repeat(np.arange(len(low)), len(rows))
    grid = Grid.of_rectangles(age_low[a], age_high[a], low[p], high[p])
    cell = period * len(rows) + np.searchsorted(rows, age) + (records.half < 0)
    return grid.halved(np.tile(half, len(low))) if split.any() else grid, cell


def _by_cohort(records: Records) -> tuple[Grid, Array]:
    if not len(records):
        raise InputError("Every value is empty. Check the columns.")
    limits.check(f"A table of {len(records):,} values", len(records), "cells")
    for record in positions(records.span("age")[1] <= 0):
        raise InputError(f"A cohort has a value before it is born ({records.where(record)}).")
    cell, example = replace(records, stratum=None).cells()
    spans = {term: records.take(example).span(term) for term in ("age", "period", "cohort")}
    grid = Grid.of_parallelograms(spans, "age" if "age" in records.bounds else "period")
    order = np.lexsort((grid.age_at, grid.period_at))
    return grid.take(order), np.argsort(order)[cell]


def _check(table: Table, notes: Notes) -> None:
    sizes = {term: len(table.axis(term)) for term in TERMS}
    held = ", ".join(counted(size, term) for term, size in sizes.items())
    limits.check(f"A table of {held}", sum(sizes.values()), "effects")
    if not len(table.observed):
        raise InputError("No cell has all its values: a column is empty. Check the columns.")
    for term in ("age", "period"):
        starts = getattr(table.grid, f"{term}_low")[table.observed]
        seen = table.grid.cell_labels(term)[table.observed][np.unique(starts, return_index=True)[1]]
        if len(seen) < _LEAST[term]:
            raise InputError(
                f"Too few {term}s: the table has data for {counted(len(seen), term)} only "
                f"({listing(seen)}). Any model needs at least {_LEAST[term]}. "
                f"Add more {'years' if term == 'period' else 'ages'}."
            )
    if table.kind != "outcome" and not table.value[table.observed].any():
        raise InputError("There are no events: every value is 0 or empty. Check the columns.")
    missing = positions(np.isnan(table.value))
    if len(missing):
        notes.caution(
            f"{counted(len(missing), 'cell')} of {len(table):,} missing or without exposure "
            f"(first: {table.name_cell(missing[0])}): left out of the likelihood, and given a "
            "fitted rate."
        )
    widths = [np.median(table.axis(term).width) for term in ("age", "period")]
    if table.grid.shape == "triangles":
        notes.add(
            "The data cannot tell which effect sets the level of upper against lower triangles. "
            "Only the smoothing priors do."
        )
    elif not np.isclose(*widths):
        notes.add(
            f"Ages have width {widths[0]:g} and periods {widths[1]:g}, so the data cannot place "
            f"cycles of {max(widths):g} years in one effect. Only the smoothing priors remove them."
        )
