"""The default method of forecasting. docs/forecasts.md states the model.

It is a trend that the ages share, plus each age's departure from it, plus the cohort pattern.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.errors import InputError, listing
from apcstan.forecasting import age_trends, cohort_pattern
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import Extrapolation, age_nodes, kept_draws
from apcstan.forecasting.history import History, history_of
from apcstan.forecasting.kalman import UNSEEN
from apcstan.forecasting.shocks import Shocks, find_shocks
from apcstan.models.posterior import Posterior
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid

_NEIGHBOURS = 15.0  # years of age over which the correlation of departures falls by a factor of e
_DOUBT = 0.8  # the sd of an age's share in the change to come, which a smooth past cannot show
_WIDEST = 1.5  # the shared trend's sd, at most, over that of a walk that knows of no trend


class _Paths(NamedTuple):
    levels: Array  # times x draws x ages: now, and then in each future period
    passing_sd: Array  # of each age
    damping: float  # as estimated from the table


@one_blas_thread()
def extrapolate(posterior: Posterior, future: Grid, choices: Choices, seed: int) -> Extrapolation:
    grid = posterior.stack.grid
    logarithmic = posterior.stack.kind != "outcome"
    rng = np.random.default_rng([seed, 2])
    draws = kept_draws(posterior, future)

    history = history_of(posterior)
    shocks = find_shocks(history, grid, choices.shocks, logarithmic)
    history = _look_back(history.without(shocks.is_shock), grid, choices.lookback, shocks)

    pattern = cohort_pattern.estimate(posterior, history, draws)
    past_pattern = cohort_pattern.in_past(pattern, grid, history)
    last_pattern = past_pattern[:, -1]
    history = replace(history, fitted=history.fitted - past_pattern)

    age = age_nodes(grid, future)
    middle = (future.period_low + future.period_high) / 2
    years, period = np.unique(middle - history.times[-1], return_inverse=True)
    damping = choices.damping if _changes_with_time(posterior) else 0.0
    paths = _simulate(history, grid.age.midpoint, years, damping, len(pattern), rng)
    change = (paths.levels[period + 1, :, age] - paths.levels[0, :, age]).T
    change += cohort_pattern.in_future(pattern, grid, future, rng) - last_pattern[age]
    if choices.damping is None and logarithmic:
        # A rise goes on as a straight line in the rate, and does not compound.
        rise = change.mean(axis=0).clip(0)
        change += np.log1p(rise) - rise

    start = paths.levels[0] + last_pattern
    if choices.start == "fitted":
        last_cells = history.cells[:, -1]
        start = np.where(last_cells >= 0, flat(posterior.predictor(last_cells))[draws], start)
    elif choices.start == "observed":
        observed = history.fitted[:, -1] + history.residual[:, -1] + last_pattern
        start = start + np.where(history.noise[:, -1] < UNSEEN, observed - start.mean(axis=0), 0)
    # A shock that the table ends in may pass, or last, or anything between.
    lasting_share = 1 if choices.start == "observed" else rng.random((len(pattern), 1))
    return Extrapolation(
        method="damped",
        predictor=start[:, age] + change + lasting_share * shocks.size[-1],
        passing_sd=paths.passing_sd[age],
        damping=paths.damping if damping is None else damping,
        start=choices.start,
        shocks=shocks.labels,
        warnings=shocks.warnings,
    )


def _changes_with_time(posterior: Posterior) -> bool:
    effects = posterior.additive_effects
    return posterior.own_predictor or "period" in effects or "cohort" in effects


def _look_back(history: History, grid: Grid, lookback: float | None, shocks: Shocks) -> History:
    """The periods on which the trend is judged."""
    if lookback is None:
        return history
    starts = grid.period_low[history.cell_of_period]
    recent = history.take(starts >= grid.period_high.max() - lookback - 1e-6)
    if len(recent.times) < LEAST_GROUPS:  # for shocks that were detected: named ones are checked
        raise InputError(
            f"lookback is {lookback:g} years, and {listing(shocks.labels)} look like shocks. "
            f"A trend needs {LEAST_GROUPS} other periods: look further back, or give shocks=[]."
        )
    return recent


def _simulate(
    history: History,
    ages: Array,
    years: Array,
    damping: float | None,
    size: int,
    rng: np.random.Generator,
) -> _Paths:
    """`size` draws of each age's level, now and some `years` ahead."""
    shared_trend = age_trends.shared_trend(history)
    departures = age_trends.departures_by_age(history)
    ties = np.linalg.cholesky(np.exp(-np.abs(ages[:, None] - ages) / _NEIGHBOURS)).T

    def noise_by_age() -> Array:
        return rng.standard_normal((size, len(ages))) @ ties

    def shared_noise() -> Array:
        return rng.standard_normal((size, 1))

    levels = departures.simulate(years, damping, rng, noise_by_age)
    shared = shared_trend.simulate(years, damping, rng, shared_noise)
    expected = (levels + shared).mean(axis=1, keepdims=True)
    levels += _DOUBT * (expected - expected[0]) * noise_by_age()
    mean = levels @ history.weight  # departures add up to nothing, so their mean has no noise
    levels -= (mean - mean.mean(axis=1, keepdims=True))[..., None]
    levels += _limit_spread(shared, _WIDEST * age_trends.random_walk_sd(history) * np.sqrt(years))
    shared_passing_sd = np.sqrt(shared_trend.mean(shared_trend.settings.passing))
    levels[1:] += shared_passing_sd * rng.standard_normal((len(years), size, 1))
    return _Paths(
        levels=levels,
        passing_sd=np.sqrt(departures.mean(departures.settings.passing)),
        damping=shared_trend.mean(shared_trend.settings.damping).item(),
    )


def _limit_spread(levels: Array, widest_sd: Array) -> Array:
    """Hold the sd of the change up to each time to `widest_sd`, and keep the mean."""
    change = levels[1:] - levels[0]
    spread = change - change.mean(axis=1, keepdims=True)
    sd = spread.std(axis=1, keepdims=True) + 1e-300
    kept_share = np.minimum(widest_sd[:, None, None] / sd, 1)
    return np.concatenate([levels[:1], levels[1:] - (1 - kept_share) * spread])
