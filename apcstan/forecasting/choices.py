"""What a user may ask of a forecast, checked against the table: how far, and from which years."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from apcstan.errors import InputError, check_choice, check_number, check_whole, counted
from apcstan.forecasting.extrapolation import Choices
from apcstan.forecasting.history import shocked
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables import labels
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

METHODS = ("damped", "model")
STARTS = {
    "auto": "the fitted rates plus the part of each age's residual that lasts",
    "observed": "the last observed rates",
    "fitted": "the last fitted rates",
}
USUAL_PERIODS = 3
_MOST_PERIODS = 10_000
_LEAST_YEAR = 1000  # a number from here on is a calendar year
_SLACK = 1e-6


def check_method(method: Any, damping: Any, start: Any, lookback: Any, stan_data: Any) -> None:
    if check_choice("method", method, METHODS) != "model":
        if stan_data is not None:
            raise InputError('Only method="model" runs the program, and so takes stan_data=.')
        return
    if not isinstance(stan_data, Mapping | None):
        raise InputError("stan_data must map names to values, as in {'shock_period': 3}.")
    given = {"damping": damping, "start": None if start == "auto" else start, "lookback": lookback}
    if unused := [f"{name}=" for name, value in given.items() if value is not None]:
        raise InputError(
            f'method="model" takes no {" or ".join(unused)}, because the program\'s priors set the '
            'trend and the start. Leave that out, or use method="damped".'
        )


def choices_for(table: Table, damping: Any, start: Any, shocks: Any, lookback: Any) -> Choices:
    """The options of `forecast` that bear on the trend and the start."""
    if damping is not None and not 0 <= check_number("damping", damping) <= 1:
        raise InputError(f"damping is {damping!r}. Give a number from 0 to 1; 1 is no damping.")
    choices = Choices(
        damping,
        check_choice("start", start, STARTS),
        None if shocks is None else _shock_years(table.grid, shocks),
        None if lookback is None else check_number("lookback", lookback, above=0),
    )
    _check_enough(table, choices)
    return choices


def within(choices: Choices, past: Table) -> Choices:
    """The same choices for the earlier part of their table."""
    if choices.shocks:
        end = past.grid.period_high.max()
        choices = replace(choices, shocks=tuple(year for year in choices.shocks if year < end))
    _check_enough(past, choices)
    return choices


def spacing(grid: Grid) -> tuple[float, float]:
    """The usual width of a period, and the usual pause between two."""
    lows, cell = np.unique(grid.period_low, return_index=True)
    highs = grid.period_high[cell]
    pause = np.quantile(lows[1:] - highs[:-1], 0.5, method="lower")
    return float(np.median(highs - lows)), float(pause)


def told_apart(periods: Any, horizon: Any) -> tuple[str, Any, dict[str, Any]]:
    """The horizon's name and value as the caller gave it, and `periods` if it is a range."""
    if isinstance(periods, tuple | list) or np.ndim(periods):
        return "horizon", horizon, {"periods": periods}
    if periods is None:
        return "horizon", horizon, {}
    if horizon is not None:
        raise InputError(
            f"periods={periods!r} and horizon={horizon!r} both say how far to forecast. Give "
            "horizon= alone, or choose years with a pair, as in periods=(1950, 1999)."
        )
    return "periods", periods, {}


def periods_for(grid: Grid, periods: Any, to: Any, name: str = "periods") -> int:
    """How many periods to forecast. `name` is what the caller called that number."""
    end = grid.period_high.max()
    if to is None:
        periods = USUAL_PERIODS if periods is None else periods
        if isinstance(periods, numbers.Real) and min(float(periods), end) >= _LEAST_YEAR:
            raise InputError(
                f"{name} is {periods}, which looks like a year, and it counts the periods to "
                f"forecast. To forecast up to that year, give to={periods}."
            )
        return check_whole(name, periods, 0, _MOST_PERIODS)
    if periods is not None:
        raise InputError(
            f"{name}={periods!r} and to={to!r} both say how far to forecast. Give one of them."
        )
    year, (width, pause) = _years("to", grid, to)[-1], spacing(grid)
    if year < end:
        raise InputError(
            f"to is {to!r}, and the table's last period is {_span(grid)[1]}. Give a later year."
        )
    count = int((year - end + _SLACK) // (width + pause)) + 1
    if count > _MOST_PERIODS:
        raise InputError(f"to is {to!r}, which is {count:,} periods ahead. Give an earlier year.")
    return count


def future_grid(grid: Grid, periods: int) -> Grid:
    """Each age's last cell, repeated in periods of the usual width and spacing."""
    width, pause = spacing(grid)
    last = np.zeros(len(grid.age), int)
    last[grid.age.node] = np.arange(len(grid))
    model = grid.take(np.tile(last, periods))
    low = grid.period_high.max() + pause + (width + pause) * np.arange(periods).repeat(len(last))
    early, late = low - model.period_low, low + width - model.period_high
    return replace(
        model,
        period_low=low,
        period_high=low + width,
        period_at=model.period_at + (early + late) / 2,
        cohort_low=model.cohort_low + early,
        cohort_high=model.cohort_high + late,
    )


def _span(grid: Grid) -> tuple[str, str]:
    names = grid.cell_labels("period")
    return names[grid.period_low.argmin()], names[grid.period_low.argmax()]


def _years(name: str, grid: Grid, value: Any) -> list[float]:
    """A year, or each year of a label such as "2020-2021"."""
    if isinstance(value, numbers.Real):
        return [check_number(name, value)]
    label = labels.parse(value) if isinstance(value, str) else None
    plain = label is not None and label.form in ("point", "range", "exact")
    if label is None or not plain or not 0 <= label.last - label.first <= _MOST_PERIODS:
        raise InputError(
            f'{name} has {value!r}. Give a year such as 2020, or years such as "2020-2021".'
        )
    # "1950-1955" is one period, and not two, where periods are five years wide and meet there.
    width = spacing(grid)[0]
    meets = width > 1 and all(
        np.isclose((year - grid.period_high.max()) % width, 0) for year in (label.first, label.last)
    )
    excluded = label.last > label.first and (meets or label.form == "exact")
    return np.arange(label.first, label.last + (not excluded) - _SLACK).tolist()


def _shock_years(grid: Grid, shocks: Any) -> tuple[float, ...]:
    several = isinstance(shocks, Iterable) and not isinstance(shocks, str)
    found: set[float] = set()
    for value in shocks if several else [shocks]:
        years = _years("shocks", grid, value)
        inside = [year for year in years if shocked(grid, [year]).any()]
        # A range may run over the pauses between periods, but not past the table's ends.
        if not inside or years[0] < grid.period_low.min() or years[-1] >= grid.period_high.max():
            first, last = _span(grid)
            raise InputError(
                f"shocks has {value}, which is outside the table's periods ({first} to {last}). "
                "Name only years that the table has."
            )
        found.update(inside)
    return tuple(sorted(found))


def _check_enough(table: Table, choices: Choices) -> None:
    grid = table.grid
    usable = ~np.isnan(table.value) & ~shocked(grid, choices.shocks)
    lows, end = np.unique(grid.period_low[usable]), grid.period_high.max()
    if choices.shocks and len(lows) < LEAST_GROUPS:
        raise InputError(
            f"shocks leaves {counted(len(lows), 'period')} with data up to {_span(grid)[1]}, and a "
            f"forecast needs at least {LEAST_GROUPS}. Name fewer years, or add earlier ones."
        )
    if choices.lookback is None or len(lows) < LEAST_GROUPS:
        return
    if choices.lookback < (least := end - lows[-LEAST_GROUPS]) - _SLACK:
        raise InputError(
            f"lookback is {choices.lookback:g} years, and a trend needs {LEAST_GROUPS} periods "
            f"with data{' that are not shocks' * bool(choices.shocks)}. Give at least {least:g}."
        )
