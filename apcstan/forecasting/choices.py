"""`Choices`: what a user says of a forecast's trend and start, checked against the table."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.errors import InputError, check_choice, check_number, count_of
from apcstan.forecasting.horizon import SLACK, first_and_last_period, parse_years
from apcstan.forecasting.long_term import LongTerm, default_for, long_term_for
from apcstan.forecasting.shocks import cells_in_years
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

STARTS = {
    "auto": "the fitted rates plus the part of each age's residual that lasts",
    "observed": "the last observed rates",
    "fitted": "the last fitted rates",
}


@dataclass(frozen=True)
class Choices:
    damping: float | None  # None: estimate it from the table
    long_term: LongTerm
    start: str
    shocks: tuple[float, ...] | None  # years that pass; () if there are none, None to look
    lookback: float | None  # years back from the table's end on which the trend is judged


def choices_for(
    table: Table, damping: Any, start: Any, shocks: Any, lookback: Any, long_term: Any = None
) -> Choices:
    if damping is not None and not 0 <= check_number("damping", damping) <= 1:
        raise InputError(f"damping is {damping!r}. Give a number from 0 to 1; 1 is no damping.")
    if lookback is not None:
        lookback = check_number("lookback", lookback, above=0)
    choices = Choices(
        damping=damping,
        long_term=long_term_for(table, long_term, damping, lookback),
        start=check_choice("start", start, STARTS),
        shocks=None if shocks is None else _shock_years(table.grid, shocks),
        lookback=lookback,
    )
    _check_enough_periods(table, choices)
    return choices


def from_fitted_rates(choices: Choices) -> Choices:
    """The choices for a program with its own likelihood, whose counts may not be its rates."""
    if choices.start == "observed":
        raise InputError(
            'start="observed" goes back to the raw counts, and this program has its own likelihood '
            "for them. Leave it out, to start from the program's rates."
        )
    return replace(choices, start="fitted")


def choices_up_to(past: Table, choices: Choices) -> Choices:
    """The same choices for the earlier part of their table."""
    if choices.long_term.is_default:
        choices = replace(choices, long_term=default_for(past, choices.lookback))
    if choices.shocks:
        end = past.grid.period_high.max()
        choices = replace(choices, shocks=tuple(year for year in choices.shocks if year < end))
    _check_enough_periods(past, choices)
    return choices


def _shock_years(grid: Grid, shocks: Any) -> tuple[float, ...]:
    if isinstance(shocks, str) or not isinstance(shocks, Iterable):
        shocks = [shocks]
    shock_years: set[float] = set()
    for value in shocks:
        years = parse_years("shocks", grid, value)
        inside = [year for year in years if cells_in_years(grid, [year]).any()]
        # A range may run over the pauses between periods, but not past the table's ends.
        if not inside or years[0] < grid.period_low.min() or years[-1] >= grid.period_high.max():
            first, last = first_and_last_period(grid)
            raise InputError(
                f"shocks has {value}, which is outside the table's periods ({first} to {last}). "
                "Name only years that the table has."
            )
        shock_years.update(inside)
    return tuple(sorted(shock_years))


def _check_enough_periods(table: Table, choices: Choices) -> None:
    grid = table.grid
    is_usable = ~np.isnan(table.value) & ~cells_in_years(grid, choices.shocks)
    starts = np.unique(grid.period_low[is_usable])
    if choices.shocks and len(starts) < LEAST_GROUPS:
        _, last = first_and_last_period(grid)
        raise InputError(
            f"shocks leaves {count_of(len(starts), 'period')} with data up to {last}, and a "
            f"forecast needs at least {LEAST_GROUPS}. Name fewer years, or add earlier ones."
        )
    if choices.lookback is None or len(starts) < LEAST_GROUPS:
        return
    shortest = grid.period_high.max() - starts[-LEAST_GROUPS]
    if choices.lookback < shortest - SLACK:
        usable = "with data that are not shocks" if choices.shocks else "with data"
        raise InputError(
            f"lookback is {choices.lookback:g} years, and a trend needs {LEAST_GROUPS} periods "
            f"{usable}. Give at least {shortest:g}."
        )
