"""Rows that have been parsed but not yet checked, and their assembly into a `Table`."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, frozen, positions
from apcstan.errors import DataWarning, InputError, counted, listing, warn
from apcstan.tables import labels
from apcstan.tables.grid import Grid, distinct
from apcstan.tables.table import Kind, Source, Table

LEAST_GROUPS = 3


def assemble(
    bounds: Mapping[str, Array],
    values: Mapping[str, Array],
    place: Callable[[int], str],
    per: float,
    source: Source,
) -> Table:
    """Check rows, and lay them on a full grid of ages by periods.

    `bounds` has age_low, age_high, period_low and period_high. `values` has events and exposure,
    or rate, or outcome. `place` names a row's line for messages.
    """
    age_low, age_high, age = distinct(bounds["age_low"], bounds["age_high"])
    period_low, period_high, period = distinct(bounds["period_low"], bounds["period_high"])
    _check_groups("age", age_low, age_high)
    _check_groups("period", period_low, period_high)

    def where(row: int) -> str:
        a, p = age[row], period[row]
        return (
            f"{place(row)}: age {labels.written(age_low[a], age_high[a])}, "
            f"period {labels.written(period_low[p], period_high[p])}"
        )

    _check_values(values, where)
    cell = period * len(age_low) + age
    repeated = positions(np.bincount(cell)[cell] > 1)
    if len(repeated):
        twin = positions(cell == cell[repeated[0]])[1]
        raise InputError(
            f"Duplicate cell ({where(twin)}; also {place(repeated[0])}). Keep one row for each "
            "age and period: add them up, or pick one population with where=."
        )
    n_ages, n_periods = len(age_low), len(period_low)
    grid = Grid.of_rectangles(
        np.tile(age_low, n_periods),
        np.tile(age_high, n_periods),
        np.repeat(period_low, n_ages),
        np.repeat(period_high, n_ages),
    )

    def spread(role: str) -> Array:
        full = np.full(len(grid), np.nan)
        full[cell] = values.get(role, np.nan)
        return frozen(full)

    events, exposure = spread("events"), spread("exposure")
    kind: Kind = "counts" if "events" in values else "rates" if "rate" in values else "outcome"
    if kind == "counts":
        value = frozen(events / np.where(exposure > 0, exposure, np.nan) * per)
    else:
        value = spread("rate" if kind == "rates" else "outcome")
    return _checked(Table(grid, kind, events, exposure, value, per, source))


def _check_groups(term: str, low: Array, high: Array) -> None:
    names = list(map(labels.written, low, high))
    for first in positions(high[:-1] > low[1:] + 1e-9):
        raise InputError(f"The {term}s {names[first]} and {names[first + 1]} overlap. Drop one.")


def _check_values(values: Mapping[str, Array], where: Callable[[int], str]) -> None:
    for role, column in values.items():
        for row in positions(np.isinf(column) | ((column < 0) & (role != "outcome"))):
            raise InputError(
                f"{role} is {column[row]:g} ({where(row)}), and cannot be negative or infinite. "
                "Correct it, or leave it empty to treat the cell as missing."
            )
    if "events" in values:
        events, exposure = values["events"], values["exposure"]
        for row in positions((events > 0) & ~(exposure > 0)):
            raise InputError(
                f"exposure is {'0' if exposure[row] == 0 else 'empty'} where there are "
                f"{events[row]:g} events ({where(row)}). "
                "Correct the exposure, or leave both empty to treat the cell as missing."
            )


def _checked(table: Table) -> Table:
    for term in ("age", "period"):
        axis = table.axis(term)
        seen = [axis.labels[node] for node in np.unique(axis.node[table.observed])]
        if len(seen) < LEAST_GROUPS:
            raise InputError(
                f"Too few {term}s: the table has data for {len(seen)} ({listing(seen)}). "
                f"An age-period-cohort model needs at least {LEAST_GROUPS}. Add more {term}s."
            )
    if table.kind != "outcome" and not table.value[table.observed].any():
        raise InputError("There are no events: every value is 0 or empty. Check the columns.")
    missing = positions(np.isnan(table.value))
    if len(missing):
        note = (
            f"{counted(len(missing), 'cell')} of {len(table):,} missing or without exposure "
            f"(first: {table.name_cell(missing[0])}): left out of the likelihood, and given a "
            "fitted rate."
        )
        warn(note, DataWarning)
        table = replace(table, source=replace(table.source, notes=(*table.source.notes, note)))
    return table
