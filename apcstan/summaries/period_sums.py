"""Weighted sums of rates over the ages of each period, computed draw by draw."""

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.models import intervals
from apcstan.models.rates import Rates
from apcstan.summaries import age_coverage
from apcstan.tables.grid import Grid, distinct_intervals, finite_bounds

DRAWS = "draws"  # a column for trends and plots, which no user sees
ESTIMATES = ["mean", "median", "sd", "lower", "upper", DRAWS]


def sum_by_period(
    rates: Rates, weights: Array, prob: float, observed: bool, divisor_weights: Array | None = None
) -> pd.DataFrame:
    """A row for each period that has every age. With `divisor_weights` it is a ratio of sums."""
    grid = rates.grid
    has_events = age_coverage.has_events(rates.table, grid)
    period_labels = grid.cell_labels("period")
    rows = []
    for start in np.unique(grid.period_low):
        cells = positions(grid.period_low == start)
        if len(cells) != len(rates.table.grid.age):
            continue
        cells = cells[has_events[cells]]
        draws = rates.draws(cells, observed=observed)
        sums = draws @ weights[cells]
        if divisor_weights is not None:  # a draw without an event has no ratio
            divisors = draws @ divisor_weights[cells]
            sums = sums[divisors > 0] / divisors[divisors > 0]
        period = {"period": period_labels[cells[0]], "period_start": start}
        rows.append(period | estimates(sums, prob))
    frame = pd.DataFrame(rows, columns=["period", "period_start", *ESTIMATES])
    return frame.assign(ages=age_coverage.covered_ages(rates.table, rates.scope))


def estimates(draws: Array, prob: float) -> dict[str, Array]:
    """The `ESTIMATES` of one quantity."""
    return {"median": np.median(draws), DRAWS: draws} | intervals.summarise(draws, prob)


def share_of_square(grid: Grid) -> Array:
    """The part of its age and period that each cell covers: a half, for a Lexis triangle."""
    _, _, square = distinct_intervals(grid.age_low, grid.period_low)
    return 1 / np.bincount(square)[square]


def years_of_age(grid: Grid) -> Array:
    """The years that one person spends in each cell."""
    young, old = finite_bounds(grid.age_low, grid.age_high)
    return (old - young) * share_of_square(grid)
