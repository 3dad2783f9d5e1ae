"""Each stratum's departure from the pool, carried forward. docs/strata.md has the method.

Everything here is on the predictor's scale, with the covariates' part taken out.
"""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.forecasting import strata_shocks
from apcstan.forecasting.age_trends import five_year_changes
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.kalman import distance_travelled
from apcstan.forecasting.pool import Pool, series_by_age, without_covariates
from apcstan.models.posterior import Posterior
from apcstan.models.residuals import gap_to_observed
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import Grid

FADING = 0.7  # the most of a stratum's own trend that is left after five years
_RECENT = 10.0  # years over which that trend is measured


class Departure(NamedTuple):
    draws: Array  # draws x future cells
    passing_sd: float  # of its part that does not last


def extrapolate_departure(
    stratum: Posterior,
    pool: Pool,
    shock: Array | None,
    future: Grid,
    choices: Choices,
    draws: slice,
    rng: np.random.Generator,
) -> Departure:
    """How a stratum will differ from the pool, in the posterior's kept `draws`.

    `choices` has the pooled forecast's damping. Named shocks, and the stratum's own `shock`, set
    neither the start nor the trend, nor the size of its uncertainty.
    """
    grid = stratum.stack.grid
    fitted = (without_covariates(stratum) - pool.predictor)[draws]
    size = len(fitted)
    is_shock, is_missing_after = strata_shocks.shocked_cells(stratum.stack, choices, shock)
    is_calm = ~(is_shock | is_missing_after)
    series = series_by_age(grid, is_calm)

    residuals = stratum.residuals(stratum.mean_predictor)
    residual = residuals.value - pool.residuals
    noise = np.where(is_calm, residuals.noise, np.inf)
    if not is_calm.all():
        leak = _leak_of_shock(grid, residual, noise)
        fitted = fitted - leak
        residual = residual + leak
    variance, lasting = _excess_variance(residual, noise, series)
    gain = lasting / (variance + noise)  # the share of each residual that lasts
    smoothed = fitted + gain * residual
    if choices.start == "fitted":
        start = trend_basis = fitted
        start_variance = np.full(len(grid), lasting)
    else:
        start = smoothed
        if choices.start == "observed":
            start = fitted + np.isfinite(noise) * gap_to_observed(residual, noise)
        trend_basis = smoothed
        start_variance = lasting * (1 - gain)

    damping = FADING if choices.damping is None else min(choices.damping, FADING)
    future_age = age_nodes(grid, future)
    # One weight for each past span, shared by the ages, keeps the way in which they move together.
    weights = rng.standard_normal((size, max(map(len, series))))
    departure = np.zeros((size, len(future)))
    for age, cells in enumerate(series):
        ahead = future_age == age
        last = cells[-1]
        departure[:, ahead] = start[:, last, None]
        departure[:, ahead] += np.sqrt(start_variance[last]) * rng.standard_normal((size, 1))
        if len(cells) < 2:
            continue
        times = grid.period_at[cells]
        is_recent = _is_recent(times, grid, choices.lookback)
        trend = trend_basis[:, cells[is_recent]] @ slope_weights(times[is_recent])
        changes, spans = five_year_changes(smoothed[:, cells], times)
        swerve = np.sum(changes / spans * weights[:, -len(spans) :], axis=1) / np.sqrt(len(spans))
        years = future.period_at[ahead] - times[-1]
        departure[:, ahead] += np.outer(trend, distance_travelled(years, damping))
        departure[:, ahead] += np.outer(swerve, distance_travelled(years, FADING))
    if shock is not None:  # one that its data end in may pass, or last, or anything between
        lasting_share = 1 if choices.start == "observed" else rng.random((size, 1))
        observed = stratum.stack.observed
        departure += lasting_share * shock[observed[grid.period_low[observed].argmax()]]
    return Departure(departure, float(np.sqrt(variance - lasting)))


def _leak_of_shock(grid: Grid, residual: Array, noise: Array) -> Array:
    """How far a shock has bent a smooth departure in the calm years before it, in each cell.

    It is the straight line that is left in the residuals of the last of those years, reversed,
    and shrunk by as much of it as chance could give. `noise` is infinite in a shock.
    """
    seen = positions(np.isfinite(noise))
    years = grid.period_at - grid.period_at[seen].max(initial=0)
    recent = seen[years[seen] >= -_RECENT - 1e-6]
    if len(np.unique(years[recent])) < 2:
        return np.zeros(len(grid))
    design = np.column_stack([np.ones(len(grid)), years.clip(min=-_RECENT)])
    variance, _ = _excess_variance(residual, noise, series_by_age(grid, np.isfinite(noise)))
    root_weight = (noise[recent] + variance) ** -0.5
    whitened = design[recent] * root_weight[:, None]
    line, *_ = np.linalg.lstsq(whitened, residual[recent] * root_weight)
    chi_squared = np.sum((whitened @ line) ** 2)
    return -design @ line * max(1 - len(line) / (chi_squared + 1e-300), 0)


def _is_recent(times: Array, grid: Grid, lookback: float | None) -> Array:
    """The times on which a stratum's own trend is measured, which are at least two."""
    first = times[-1] - _RECENT if lookback is None else grid.period_high.max() - lookback
    return times >= min(first - 1e-6, times[-2])


def _excess_variance(residual: Array, noise: Array, series: list[Array]) -> tuple[float, float]:
    """The variance of residuals beyond counting noise, and the part of it that lasts.

    A fitted curve takes much of the correlation out of residuals, so that of a half counts as all.
    """
    has_data = np.isfinite(noise)
    if not has_data.any():
        return 1e-12, 0.0
    excess = residual[has_data] ** 2 - noise[has_data]
    variance = 1.0
    for _ in range(8):  # the weights depend on the variance
        weight = (noise + variance) ** -2.0
        variance = max(np.average(excess, weights=weight[has_data]), 1e-12)
    before = np.concatenate([cells[:-1] for cells in series])
    after = np.concatenate([cells[1:] for cells in series])
    pair_weight = np.sqrt(weight[before] * weight[after])
    covariance = pair_weight @ (residual[before] * residual[after]) / (pair_weight.sum() + 1e-300)
    return float(variance), float(np.clip(2 * covariance, 0, variance))
