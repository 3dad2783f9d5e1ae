"""The default method of forecasting. docs/forecasts.md states the model.

It is a trend that the ages share, plus each age's departure from it, plus the cohort pattern.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from apcstan.arrays import Array, flat
from apcstan.forecasting import age_trends, cohort_pattern, turbulence
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import (
    Extrapolation,
    age_nodes,
    changes_with_time,
    kept_draws,
)
from apcstan.forecasting.history import History, history_of
from apcstan.forecasting.horizon import SLACK
from apcstan.forecasting.kalman import UNSEEN, Future, Trends
from apcstan.forecasting.long_term import SLOWEST_FADING
from apcstan.forecasting.shocks import Shocks, check_calm_periods, find_shocks
from apcstan.models.posterior import Posterior
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid

_NEIGHBOURS = 15.0  # years of age over which the correlation of departures falls by a factor of e
_DOUBT = 0.8  # the sd of an age's share in the fading trend, which a smooth past cannot show
_WIDEST = 1.5  # the shared trend's sd, at most, over that of a walk that knows of no trend
_FARTHEST = 4.0  # times that widest sd: a turbulent draw beyond it would rule the mean of a rate


@one_blas_thread()
def extrapolate(posterior: Posterior, future: Grid, choices: Choices, seed: int) -> Extrapolation:
    grid = posterior.stack.grid
    logarithmic = posterior.stack.kind != "outcome"
    rng = np.random.default_rng([seed, 2])
    draws = kept_draws(posterior, future)

    history = history_of(posterior)
    shocks = find_shocks(history, grid, choices.shocks, logarithmic)
    history = _look_back(history.without(shocks.is_shock), grid, choices.lookback, shocks)
    long_term = choices.long_term.slopes(history, grid)

    pattern = cohort_pattern.estimate(posterior, history, draws)
    past_pattern = cohort_pattern.in_past(pattern, grid, history)
    last_pattern = past_pattern[:, -1]
    history = replace(history, fitted=history.fitted - past_pattern)
    has_drift = choices.long_term.kind == "stated" or bool(long_term.any())
    shared = age_trends.shared_trend(history, has_drift=has_drift)
    departures = age_trends.departures_by_age(history)

    age = age_nodes(grid, future)
    years_ahead = (future.period_low + future.period_high) / 2 - history.times[-1]
    years, period = np.unique(years_ahead, return_inverse=True)
    estimated_damping = shared.mean(shared.settings.damping).item()
    damping = _fixed_damping(posterior, choices, estimated_damping)
    ahead = Future(years, damping, size=len(pattern))
    index = _simulate_index(shared, history, ahead, long_term, rng)
    levels = _simulate_ages(index, departures, history, grid.age.midpoint, ahead, long_term, rng)

    change = (levels[period + 1, :, age] - levels[0, :, age]).T
    born = future.period_at - future.age_at
    change += cohort_pattern.future_change(pattern, grid, born, years_ahead, rng)
    if choices.damping is None and logarithmic:
        # A rise beyond the long-term one goes on as a straight line in the rate.
        rise = (change.mean(axis=0) - long_term[age].clip(0) * years_ahead).clip(0)
        change += np.log1p(rise) - rise

    start = levels[0] + last_pattern
    if choices.start == "fitted":
        last_cells = history.cells[:, -1]
        start = np.where(last_cells >= 0, flat(posterior.predictor(last_cells))[draws], start)
    elif choices.start == "observed":
        observed = history.fitted[:, -1] + history.gap[:, -1] + last_pattern
        start = start + np.where(history.noise[:, -1] < UNSEEN, observed - start.mean(axis=0), 0)
    # A shock that the table ends in may pass, or last, or anything between.
    lasting_share = 1 if choices.start == "observed" else rng.random((len(pattern), 1))
    return Extrapolation(
        method="damped",
        predictor=start[:, age] + change + lasting_share * shocks.size[-1],
        passing_sd=np.sqrt(departures.mean(departures.settings.passing))[age],
        damping=estimated_damping if damping is None else damping,
        long_term=long_term,
        start=choices.start,
        shocks=shocks.labels,
        warnings=shocks.warnings,
    )


def _fixed_damping(posterior: Posterior, choices: Choices, estimate: float) -> float | None:
    """None leaves each trend to fade as its own past suggests."""
    if not changes_with_time(posterior):
        return 0.0
    if choices.damping is None and choices.long_term.kind == "stated":
        return min(estimate, SLOWEST_FADING)  # or a steady table would never get there
    return choices.damping


def _look_back(history: History, grid: Grid, lookback: float | None, shocks: Shocks) -> History:
    """The periods on which the trend is judged."""
    if lookback is None:
        return history
    starts = grid.period_low[history.cell_of_period]
    recent = history.take(starts >= grid.period_high.max() - lookback - SLACK)
    check_calm_periods(len(recent.times), lookback, shocks)
    return recent


def _simulate_index(
    shared: Trends, history: History, ahead: Future, long_term: Array, rng: np.random.Generator
) -> Array:
    """Times x draws x 1 of the index, now and in the years ahead, with its good and bad years."""

    def noise() -> Array:
        return rng.standard_normal((ahead.size, 1))

    chance_now = shared.mean(shared.turbulence).item()
    sd_ratios = turbulence.simulate_sd_ratios(ahead.years, chance_now, ahead.size, rng)
    levels = shared.simulate(ahead, history.weight @ long_term, rng, noise, sd_ratios)
    widest_sd = _WIDEST * age_trends.random_walk_sd(history) * np.sqrt(ahead.years)
    levels = _limit_spread(levels, widest_sd)
    passing_sd = np.sqrt(shared.mean(shared.settings.passing))
    levels[1:] += passing_sd * rng.standard_normal(levels[1:].shape)
    return levels


def _simulate_ages(
    index: Array,
    departures: Trends,
    history: History,
    ages: Array,
    ahead: Future,
    long_term: Array,
    rng: np.random.Generator,
) -> Array:
    """Times x draws x ages of the index plus each age's departure from it.

    The departures' future is calm: turbulence at ages with few events would swamp any sum.
    """
    ties = np.linalg.cholesky(np.exp(-np.abs(ages[:, None] - ages) / _NEIGHBOURS)).T

    def noise_by_age() -> Array:
        return rng.standard_normal((ahead.size, len(ages))) @ ties

    levels = departures.simulate(ahead, long_term - history.weight @ long_term, rng, noise_by_age)
    expected = levels.mean(axis=1) + index.mean(axis=1)
    fading_change = expected - expected[0] - np.outer(np.r_[0, ahead.years], long_term)
    levels += _DOUBT * fading_change[:, None] * noise_by_age()
    mean = levels @ history.weight  # departures add up to nothing, so their mean has no noise
    levels += index - (mean - mean.mean(axis=1, keepdims=True))[..., None]
    return levels


def _limit_spread(levels: Array, widest_sd: Array) -> Array:
    """Hold the sd of the change up to each time to `widest_sd`, and keep the mean."""
    change = levels[1:] - levels[0]
    spread = change - change.mean(axis=1, keepdims=True)
    # It is measured on the middle 90%, so that a few turbulent draws do not squeeze the others.
    sd = np.quantile(np.abs(spread), 0.9, axis=1, keepdims=True) / ndtri(0.95) + 1e-300
    widest_sd = widest_sd[:, None, None]
    kept = spread * np.minimum(widest_sd / sd, 1)
    kept = kept.clip(-_FARTHEST * widest_sd, _FARTHEST * widest_sd)
    return np.concatenate([levels[:1], levels[1:] - spread + kept])
