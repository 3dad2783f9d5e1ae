"""How far a forecast reaches, and the cells that it has."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from apcstan.errors import InputError, check_number, check_whole
from apcstan.tables import labels
from apcstan.tables.grid import Grid

USUAL_PERIODS = 3
SLACK = 1e-6  # years within which two times are the same
_MOST_PERIODS = 10_000
_LEAST_YEAR = 1000  # a number from here on is a calendar year


class Reach(NamedTuple):
    """The arguments `periods` and `horizon`, told apart."""

    name: str  # what the caller called the number of periods
    periods: Any  # that number, unchecked, or None
    read_options: dict[str, Any]  # `periods`, if it is a range of years


def parse_reach(periods: Any, horizon: Any) -> Reach:
    if isinstance(periods, tuple | list) or np.ndim(periods):
        return Reach("horizon", horizon, {"periods": periods})
    if periods is None:
        return Reach("horizon", horizon, {})
    if horizon is not None:
        raise InputError(
            f"periods={periods!r} and horizon={horizon!r} both say how far to forecast. Give "
            "horizon= alone, or choose years with a pair, as in periods=(1950, 1999)."
        )
    return Reach("periods", periods, {})


def periods_for(grid: Grid, periods: Any, to: Any, name: str = "periods") -> int:
    """How many periods to forecast. `name` is what the caller called that number."""
    end = grid.period_high.max()
    if to is None:
        if periods is None:
            return USUAL_PERIODS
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
    year = parse_years("to", grid, to)[-1]
    if year < end:
        _, last = first_and_last_period(grid)
        raise InputError(f"to is {to!r}, and the table's last period is {last}. Give a later year.")
    width, pause = _spacing(grid)
    count = int((year - end + SLACK) // (width + pause)) + 1
    if count > _MOST_PERIODS:
        raise InputError(f"to is {to!r}, which is {count:,} periods ahead. Give an earlier year.")
    return count


def future_grid(grid: Grid, periods: int) -> Grid:
    """Each age's last cell, repeated in periods of the usual width and spacing."""
    width, pause = _spacing(grid)
    last_cells = np.zeros(len(grid.age), int)
    last_cells[grid.age.node] = np.arange(len(grid))
    copies = grid.take(np.tile(last_cells, periods))
    steps = np.arange(periods).repeat(len(last_cells))
    low = grid.period_high.max() + pause + (width + pause) * steps
    low_shift = low - copies.period_low
    high_shift = low + width - copies.period_high
    return replace(
        copies,
        period_low=low,
        period_high=low + width,
        period_at=copies.period_at + (low_shift + high_shift) / 2,
        cohort_low=copies.cohort_low + low_shift,
        cohort_high=copies.cohort_high + high_shift,
    )


def count_periods(grid: Grid) -> int:
    return len(np.unique(grid.period_low))


def first_and_last_period(grid: Grid) -> tuple[str, str]:
    names = grid.cell_labels("period")
    return names[grid.period_low.argmin()], names[grid.period_low.argmax()]


def parse_years(name: str, grid: Grid, value: Any) -> list[float]:
    """A year, or each year of a label such as "2020-2021"."""
    if isinstance(value, numbers.Real):
        return [check_number(name, value)]
    label = labels.parse(value) if isinstance(value, str) else None
    if (
        label is None
        or label.form not in ("point", "range", "exact")
        or not 0 <= label.last - label.first <= _MOST_PERIODS
    ):
        raise InputError(
            f'{name} has {value!r}. Give a year such as 2020, or years such as "2020-2021".'
        )
    # "1950-1955" is one period, and not two, where periods are five years wide and meet there.
    width, _ = _spacing(grid)
    offsets = (np.array([label.first, label.last]) - grid.period_high.max()) % width
    is_between_edges = width > 1 and np.allclose(offsets, 0)
    excludes_last = label.last > label.first and (is_between_edges or label.form == "exact")
    end = label.last if excludes_last else label.last + 1
    return np.arange(label.first, end - SLACK).tolist()


def _spacing(grid: Grid) -> tuple[float, float]:
    """The usual width of a period, and the usual pause between two."""
    lows, cell = np.unique(grid.period_low, return_index=True)
    highs = grid.period_high[cell]
    pause = np.quantile(lows[1:] - highs[:-1], 0.5, method="lower")
    return float(np.median(highs - lows)), float(pause)
