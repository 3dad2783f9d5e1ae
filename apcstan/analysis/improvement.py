"""Improvement: how fast the rate falls at each age and time, from the table alone.

No model enters. The rates of one without cohorts could show none, and those of one with cohorts
would show them whatever the data.
"""

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

_NOISE_LEFT = 0.004  # the sd that chance may give a yearly change; a cohort's is about 0.01
_FEWEST_EVENTS = 2.0  # in an age's average cell: with fewer, the zeros flatten every change
_SD_OVER_MEDIAN = 1.4826  # of the size of a normal variable


def improvement(table: Table) -> Array:
    """Each cell's yearly fall since the last observed cell of its age, or NaN. A rise is negative.

    That of a rate is in percent, and smoothed. That of an outcome is in its own unit.
    """
    grid = table.grid
    is_outcome = table.kind == "outcome"
    levels = table.value if is_outcome else _log_rates(table)
    slopes, gaps = _slopes(grid, levels)
    ages = np.unique(grid.age.node[np.isfinite(slopes)])
    if not len(ages):
        raise InputError(
            f"No age of {table.source.name} has two periods with data and enough events "
            f"({_FEWEST_EVENTS:g} in a cell, on average) to show a yearly change. Read it with "
            "wider groups, by age_width= or period_width=, or with more periods."
        )
    if is_outcome:  # it has no scale on which to call noise large
        return -slopes
    bandwidths = np.array([_bandwidth(table, slopes, gaps, age) for age in ages])
    smooth_slopes = _smooth(grid, slopes, gaps, ages, bandwidths)
    return -100 * np.expm1(smooth_slopes)


def _log_rates(table: Table) -> Array:
    """NaN where there is none to use. A count of zero enters as half an event."""
    log_rates = np.full(len(table), np.nan)
    if table.kind == "rates":
        cells = positions(table.value > 0)
        log_rates[cells] = np.log(table.value[cells])
        return log_rates
    for age in range(len(table.grid.age)):
        cells = table.observed[table.grid.age.node[table.observed] == age]
        events = table.events[cells]
        if len(cells) and events.mean() >= _FEWEST_EVENTS:
            log_rates[cells] = np.log(np.where(events > 0, events, 0.5) / table.exposure[cells])
    return log_rates


def _slopes(grid: Grid, levels: Array) -> tuple[Array, Array]:
    """Each cell's yearly change since the last known one of its age, and the years between."""
    slopes = np.full(len(grid), np.nan)
    gaps = np.full(len(grid), np.nan)
    for age in range(len(grid.age)):
        cells = positions((grid.age.node == age) & np.isfinite(levels))
        later = cells[1:]
        gaps[later] = np.diff(grid.period_at[cells])
        slopes[later] = np.diff(levels[cells]) / gaps[later]
    return slopes, gaps


def _bandwidth(table: Table, slopes: Array, gaps: Array, age: int) -> float:
    """The sd of the Gaussian kernel that brings an age's noise down to `_NOISE_LEFT`.

    Smoothing with an sd of h leaves a slope the variance of a cell, times its area, over 8 pi h^4.
    """
    grid = table.grid
    cells = positions((grid.age.node == age) & np.isfinite(slopes))
    gap = np.median(gaps[cells])
    area = grid.age.width[age] * gap
    if grid.shape == "triangles":
        area /= 2
    if table.kind == "counts":
        variance = 1 / max(table.events[cells].mean(), _FEWEST_EVENTS)
    else:
        variance = _variance_from_bends(np.diff(slopes[cells]) * gap)
    return float((variance * area / (8 * np.pi * _NOISE_LEFT**2)) ** 0.25)


def _variance_from_bends(second_differences: Array) -> float:
    """The variance of a log rate that has no count, by a median, which a few real turns leave."""
    if not len(second_differences):
        return 0.0
    sd = _SD_OVER_MEDIAN * np.median(np.abs(second_differences))
    return float(sd**2 / 6)  # a second difference weighs three cells by 1, -2 and 1


def _smooth(grid: Grid, slopes: Array, gaps: Array, ages: Array, bandwidths: Array) -> Array:
    """Means of the slopes near each cell. The kernel is round, so that it favours no diagonal."""
    cells = positions(np.isfinite(slopes))
    age_node = grid.age.node[cells]
    period_node = grid.period.node[cells]
    areas = grid.age.width[age_node] * gaps[cells]
    periods = grid.period.midpoint
    smooth_slopes = np.full(len(grid), np.nan)
    for age, bandwidth in zip(ages, bandwidths, strict=True):
        age_weights = _kernel(grid.age.midpoint - grid.age.midpoint[age], bandwidth)
        weights = areas * age_weights[age_node]
        weight_by_period = np.bincount(period_node, weights, len(periods))
        sum_by_period = np.bincount(period_node, weights * slopes[cells], len(periods))
        row = cells[age_node == age]
        period_weights = _kernel(periods[grid.period.node[row], None] - periods, bandwidth)
        smooth_slopes[row] = (period_weights @ sum_by_period) / (period_weights @ weight_by_period)
    return smooth_slopes


def _kernel(distances: Array, bandwidth: float) -> Array:
    return np.exp(-0.5 * (distances / max(bandwidth, 1e-6)) ** 2)
