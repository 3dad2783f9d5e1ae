"""The part of the past that the cohorts account for, and how it goes on as they age."""

import numpy as np
from scipy import linalg

from apcstan.arrays import Array, flat
from apcstan.forecasting.history import History
from apcstan.models import additive_effects, observations
from apcstan.models.posterior import Posterior
from apcstan.tables.grid import Grid

_MEMORY = 3.0  # years over which the weight of a past slope falls by a factor of e
_DISTRUST = 30.0  # how strongly lasting residuals count against the cohort pattern
_LASTS = 40.0  # years ahead, by which the pattern no longer moves any rate


def estimate(posterior: Posterior, history: History, draws: slice) -> Array:
    """Draws x cohorts: the cohort effect less its last level and slope, as far as it is trusted.

    Without them it is the same for every split of the trend. Residuals that last show that
    the ages have trends of their own, which an APC model would mistake for a cohort pattern.
    """
    grid = posterior.stack.grid
    born = grid.cohort.midpoint
    effect = _cohort_effect(posterior, draws)

    has_slope = (history.cells >= 0).sum(axis=1) > 1
    slopes = []
    for row in history.cells[has_slope]:
        cells = row[row >= 0]
        slopes.append(grid.cohort.at_cells(effect, cells) @ _recent_slope(grid.period_at[cells]))
    last_slope = np.average(slopes, axis=0, weights=history.weight[has_slope])
    effect = effect - np.outer(last_slope, born - born[-1])
    last_level = grid.cohort.at_cells(effect, history.cells.max(axis=1)) @ history.weight
    effect -= last_level[:, None]

    variance = np.var(5 * np.diff(effect.mean(axis=0)) / np.diff(born))
    trust = variance / (variance + _DISTRUST * history.covariance(1) + 1e-300)
    return effect * trust**2


def in_past(pattern: Array, grid: Grid, history: History) -> Array:
    """Ages x periods of the pattern's mean."""
    mean = pattern.mean(axis=0)
    born = history.times - grid.age.midpoint[:, None]
    without_cell = np.interp(born, grid.cohort.midpoint, mean)
    return np.where(history.cells >= 0, grid.cohort.at_cells(mean)[history.cells], without_cell)


def future_change(
    pattern: Array, grid: Grid, born: Array, years: Array, rng: np.random.Generator
) -> Array:
    """Draws x cells: how far the pattern moves the rate of each future cell's age.

    The cell is `years` ahead, and its cohort was `born` then. Each cohort that reaches the age on
    the way changes its rate by a fading share of its difference from the cohort before. New
    cohorts go on from the last slope, give or take one like those past.
    """
    nodes = grid.cohort.midpoint
    slopes = np.diff(pattern) / np.diff(nodes)
    usual_slope = np.sqrt(np.mean(slopes**2, axis=1))
    new_slope = pattern @ _recent_slope(nodes) + usual_slope * rng.standard_normal(len(pattern))
    slopes = np.column_stack([slopes, new_slope])

    # Cells beyond the pattern's life repeat each other, so a long forecast costs no more.
    cells = np.column_stack([born - years, years.clip(max=_LASTS)]).round(6)
    paths, path = np.unique(cells, axis=0, return_inverse=True)
    born_now, length = np.hsplit(paths, 2)
    arrival = (np.append(nodes, np.inf) - born_now).clip(0, length)  # paths x cohorts, in years
    return (slopes @ np.diff(_faded_years(arrival)).T)[:, path.ravel()]


def _faded_years(years: Array) -> Array:
    """The integral of a share that falls from 1 to 0 over `_LASTS` years, as half a cosine wave."""
    return (years + np.sin(np.pi * years / _LASTS) * _LASTS / np.pi) / 2


def _recent_slope(times: Array) -> Array:
    """w such that w @ values is their mean slope, with weights that decay into the past."""
    weight = np.diff(np.exp((times - times[-1]) / _MEMORY))
    return -np.diff(weight / weight.sum() / np.diff(times), prepend=0, append=0)


def _cohort_effect(posterior: Posterior, draws: slice) -> Array:
    """Draws x cohorts. For an edited predictor it is the part beside a line for each age."""
    table = posterior.stack
    effects = posterior.additive_effects
    if "cohort" not in effects:
        return np.zeros((posterior.size, len(table.grid.cohort)))[draws]
    effect = flat(effects["cohort"])[draws]
    if not posterior.own_predictor:
        return effect

    lines = np.zeros((len(table.grid.age), len(table)))
    for age, line in enumerate(lines):
        is_of_age = table.grid.age.node == age
        line[is_of_age] = table.grid.period_at[is_of_age] - table.grid.period_at[is_of_age].mean()
    projection = additive_effects.project(table, lines[None], posterior.projection_share)
    absorbed = {term: values[0] for term, values in projection.items()}
    remainder = lines - observations.predictor(table, absorbed)
    # The least trends that fit, so that a sum of effects has none.
    inverse = linalg.pinv(remainder, atol=1e-6 * np.linalg.norm(lines, axis=1).max())
    trends = flat(posterior.draws["log_rate"])[draws] @ inverse
    return effect - trends @ absorbed["cohort"]
