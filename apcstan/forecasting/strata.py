"""Strata as one pooled population, and each one's departure from it. docs/strata.md has the method.

Everything here is on the predictor's scale, with the covariates' part taken out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, flat, frozen, positions
from apcstan.forecasting import strata_shocks
from apcstan.forecasting.age_trends import five_year_changes
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.kalman import distance_travelled
from apcstan.forecasting.shocks import cells_in_years
from apcstan.models import additive_effects, interaction, observations
from apcstan.models.families import NOISE_NAMES
from apcstan.models.posterior import Posterior
from apcstan.models.residuals import residuals_of
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Stack

FADING = 0.7  # the most of a stratum's own trend that is left after five years
_RECENT = 10.0  # years over which that trend is measured


@dataclass(frozen=True, eq=False)
class Pool:
    """A weighted mean of the strata, as the posterior of one population without covariates."""

    posterior: Posterior
    residuals: Array  # of each cell
    shocks: strata_shocks.Gaps  # in single strata, which are no part of the pool

    @cached_property
    def predictor(self) -> Array:
        """Draws x cells."""
        return _without_covariates(self.posterior)


class Departure(NamedTuple):
    draws: Array  # draws x future cells
    passing_sd: float  # of its part that does not last


def pool_strata(joint: Posterior, choices: Choices) -> Pool:
    """The weights do not change with time, so that a shift of people is not taken for a trend."""
    strata = [joint.stratum(index) for index in range(joint.stack.count)]
    sizes = np.array([_size(stratum.stack) for stratum in strata])
    shares = sizes / sizes.sum()
    looks_for_shocks = choices.shocks is None and len(strata) > 1
    shocks = strata_shocks.find_gaps(strata, shares) if looks_for_shocks else {}
    terms = (
        shares[index] * (_without_covariates(stratum) - shocks.get(index, 0))
        for index, stratum in enumerate(strata)
    )
    predictor = sum(terms, start=np.zeros(())).reshape(*joint.shape, -1)
    mean = predictor.mean(axis=(0, 1))
    table = _pooled_table(strata, mean)

    kept = [*NOISE_NAMES.values()]
    additive = predictor
    if joint.has_interaction:  # then there is one stratum, and its interaction stays apart
        additive = predictor - joint.interaction_part()
        kept.append(interaction.VARIABLE)
    effects = additive_effects.project(table, additive, joint.projection_share)
    is_additive = np.allclose(observations.predictor(table, effects), additive, rtol=0, atol=1e-4)
    draws = observations.with_effects({}, effects) if is_additive else {"log_rate": predictor}
    draws |= {name: joint.draws[name] for name in kept if name in joint.draws}
    posterior = replace(
        joint,
        stack=table,
        draws=draws,
        drift_share=joint.projection_share,
        own_predictor=not is_additive,
        stratum_checks=(),
    )
    return Pool(posterior, residuals_of(table, joint.family, mean).value, shocks)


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
    fitted = (_without_covariates(stratum) - pool.predictor)[draws]
    size = len(fitted)
    is_calm = ~cells_in_years(grid, choices.shocks) if shock is None else shock == 0
    series = _series_by_age(grid, is_calm)

    residuals = residuals_of(stratum.stack, stratum.family, stratum.mean_predictor)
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
        kept_share = gain if choices.start == "auto" else np.isfinite(noise)
        start = fitted + kept_share * residual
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
    if shock is not None:  # one that the table ends in may pass, or last, or anything between
        lasting_share = 1 if choices.start == "observed" else rng.random((size, 1))
        departure += lasting_share * shock[grid.period_low.argmax()]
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
    variance, _ = _excess_variance(residual, noise, _series_by_age(grid, np.isfinite(noise)))
    root_weight = (noise[recent] + variance) ** -0.5
    whitened = design[recent] * root_weight[:, None]
    line, *_ = np.linalg.lstsq(whitened, residual[recent] * root_weight)
    chi_squared = np.sum((whitened @ line) ** 2)
    return -design @ line * max(1 - len(line) / (chi_squared + 1e-300), 0)


def _without_covariates(posterior: Posterior) -> Array:
    """Draws x cells of the predictor."""
    predictor = posterior.predictor(np.arange(len(posterior.stack)))
    if posterior.covariates:
        predictor = predictor - posterior.covariate_part(posterior.covariates.values)
    return flat(predictor)


def _series_by_age(grid: Grid, is_calm: Array) -> list[Array]:
    """Each age's cells, less those of shocks unless it has no others."""
    series = []
    for age in range(len(grid.age)):
        cells = positions(grid.age.node == age)
        series.append(cells[is_calm[cells]] if is_calm[cells].any() else cells)
    return series


def _is_recent(times: Array, grid: Grid, lookback: float | None) -> Array:
    """The times on which a stratum's own trend is measured, which are at least two."""
    first = times[-1] - _RECENT if lookback is None else grid.period_high.max() - lookback
    return times >= min(first - 1e-6, times[-2])


def _size(table: Stack) -> float:
    """A stratum's weight in the pool: its events, or else its cells."""
    if table.kind == "counts":
        return float(table.events[table.observed].sum() + 0.5)
    return float(len(table.observed))


def _pooled_table(strata: Sequence[Posterior], predictor: Array) -> Stack:
    """Cells that stand to `predictor` as the strata's, added up, stand to their fitted values."""
    table = Stack.of(strata[0].stack)
    family = strata[0].family
    y, expected, size = np.zeros((3, len(table)))
    for stratum in strata:
        cells = stratum.stack.observed
        likelihood = observations.likelihood_of(stratum.stack, family)
        means, _ = likelihood.moments(stratum.mean_predictor[cells], 0.0)
        weight = _size(stratum.stack) if family == "normal" else 1.0
        y[cells] += weight * likelihood.y
        expected[cells] += weight * means
        size[cells] += weight * likelihood.size
    is_missing = size == 0
    y[is_missing] = expected[is_missing] = size[is_missing] = np.nan

    if family == "normal":
        value = observations.to_values(table, family, predictor + (y - expected) / size)
        exposure = table.exposure
        if table.kind == "counts":
            exposure = np.nansum([stratum.stack.exposure for stratum in strata], axis=0)
            exposure[is_missing] = np.nan
        events = value * exposure / table.per
    elif family == "binomial":
        odds_ratio = np.exp(predictor) * (size - expected) / expected  # of the two fitted values
        events = size * y * odds_ratio / (size - y + y * odds_ratio)
        exposure = size
        value = events / exposure * table.per
    else:
        events = y
        exposure = expected / np.exp(predictor)
        value = events / exposure * table.per
    return replace(table, events=frozen(events), exposure=frozen(exposure), value=frozen(value))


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
