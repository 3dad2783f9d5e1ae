"""Strata as one pooled population, and each one's departure from it. docs/strata.md has the method.

Everything here is on the predictor's scale, with the covariates' part taken out.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.forecasting.age_trends import changes
from apcstan.forecasting.extrapolation import Choices
from apcstan.forecasting.history import residuals, shocked
from apcstan.forecasting.kalman import travelled
from apcstan.models import additive_effects, observations
from apcstan.models.families import NOISE_NAMES
from apcstan.models.fit import Fit
from apcstan.models.smoothing import slope_weights
from apcstan.tables.table import Table

FADING = 0.7  # the most of a stratum's own trend that is left after five years
_RECENT = 10.0  # years over which that trend is measured


def pooled(fits: Sequence[Fit], predictor: Callable[[int], Array]) -> tuple[Fit, Array]:
    """An ordinary fit of a weighted mean of the strata, and its residual in each cell.

    `predictor` gives a stratum's draws x cells. The weights do not change with time, so that a
    shift of people between strata is not taken for a trend in their rates.
    """
    first = fits[0]
    sizes = np.array([_size(fit) for fit in fits])
    eta = sum(share * predictor(s) for s, share in enumerate(sizes / sizes.sum()))
    eta = np.reshape(eta, (first.run.chains, first.run.draws, -1))
    mean = eta.mean(axis=(0, 1))
    table = _pooled_table(fits, mean)
    effects = additive_effects.projected(table, eta, first._share)
    summed = np.allclose(observations.predictor(table, effects), eta, rtol=0, atol=1e-4)
    draws = observations.with_effects({}, effects) if summed else {"log_rate": eta}
    draws |= {name: first._draws[name] for name in NOISE_NAMES.values() if name in first._draws}
    fit = Fit(
        first.family,
        first.prior,
        first.run,
        first.diagnostics,
        draws,
        {},
        table,
        "apc",
        first._share,
        own_predictor=not summed,
        own_likelihood=first.own_likelihood,
    )
    return fit, residuals(table, first.family, mean)[0]


def carried(
    fit: Fit,
    apart: Array,
    common: Array,
    ahead: tuple[Array, Array],
    choices: Choices,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws x future cells of a stratum's departure, and the sd of its part that does not last.

    `apart` is its draws x cells in the past, `common` the pooled residuals, `ahead` each future
    cell's age node and time, and `choices` has the pooled forecast's damping. Named shocks set
    neither the start nor the trend, nor the size of its uncertainty.
    """
    grid, (age, time), start = fit.table.grid, ahead, choices.start
    calm = ~shocked(grid, choices.shocks)
    series = [np.flatnonzero(grid.age.node == node) for node in range(len(grid.age))]
    series = [cells[calm[cells]] if calm[cells].any() else cells for cells in series]
    raw, noise = residuals(fit.table, fit.family, fit._mean_predictor())
    left, noise = raw - common, np.where(calm, noise, np.inf)
    variance, lasting = _excess(left, noise, series)
    gain = lasting / (variance + noise)
    level = {"auto": gain, "observed": np.isfinite(noise), "fitted": 0}[start] * left
    shown = apart + gain * left
    kept = FADING if choices.damping is None else min(choices.damping, FADING)
    since = grid.period_high.max() - (choices.lookback or np.inf)
    # One weight for each past span, shared by the ages, keeps the way in which they move together.
    weights = rng.standard_normal((len(apart), max(map(len, series))))
    made = np.zeros((len(apart), len(age)))
    for node, cells in enumerate(series):
        at, last, here = grid.period_at[cells], cells[-1], age == node
        doubt = lasting * (1 - gain[last] * (start != "fitted"))
        made[:, here] = (apart[:, last] + level[last])[:, None]
        made[:, here] += np.sqrt(doubt) * rng.standard_normal((len(apart), 1))
        if len(cells) < 2:
            continue
        first = at[-1] - _RECENT if choices.lookback is None else since
        recent = at >= min(first - 1e-6, at[-2])
        trend = (apart if start == "fitted" else shown)[:, cells[recent]] @ slope_weights(
            at[recent]
        )
        past = np.divide(*changes(shown[:, cells], at))
        swerve = np.sum(past * weights[:, -past.shape[1] :], axis=1) / np.sqrt(past.shape[1])
        years = time[here] - at[-1]
        made[:, here] += np.outer(trend, travelled(years, kept))
        made[:, here] += np.outer(swerve, travelled(years, FADING))
    return made, float(np.sqrt(variance - lasting))


def _size(fit: Fit) -> float:
    table, seen = fit.table, fit.table.observed
    return float(table.events[seen].sum() + 0.5 if table.kind == "counts" else len(seen))


def _pooled_table(fits: Sequence[Fit], eta: Array) -> Table:
    """Cells that stand to `eta` as the strata's, added up, stand to their own fitted values."""
    table, family = fits[0].table, fits[0].family
    y, expected, size = np.zeros((3, len(table)))
    for fit in fits:
        seen, counts = fit.table.observed, observations.likelihood_of(fit.table, family)
        weight = _size(fit) if family == "normal" else 1.0
        y[seen] += weight * counts.y
        expected[seen] += weight * counts.moments(fit._mean_predictor()[seen], 0.0)[0]
        size[seen] += weight * counts.size
    size[size == 0] = np.nan
    if family == "normal":
        value = observations.to_values(table, family, eta + (y - expected) / size)
        exposure = np.nansum([fit.table.exposure for fit in fits], axis=0) + 0 * size
        exposure = exposure if table.kind == "counts" else table.exposure
        y = value * exposure / table.per
    else:
        exposure = expected / np.exp(eta) + 0 * size
        if family == "binomial":
            ratio = np.exp(eta) * (size - expected) / expected  # of the two fitted odds
            y, exposure = size * y * ratio / (size - y + y * ratio), size
        y = y + 0 * size
        value = y / exposure * table.per
    return replace(table, events=frozen(y), exposure=frozen(exposure), value=frozen(value))


def _excess(left: Array, noise: Array, series: list[Array]) -> tuple[float, float]:
    """The variance of residuals beyond counting noise, and the part of it that lasts.

    A fitted curve takes much of the correlation out of residuals, so that of a half counts as all.
    """
    seen, variance = np.isfinite(noise), 1.0
    if not seen.any():
        return 1e-12, 0.0
    for _ in range(8):
        weight = (noise + variance) ** -2.0
        variance = max(np.average(left[seen] ** 2 - noise[seen], weights=weight[seen]), 1e-12)
    before, after = (np.concatenate([cells[part] for cells in series]) for part in np.s_[:-1, 1:])
    pairs = np.sqrt(weight[before] * weight[after])
    lagged = pairs @ (left[before] * left[after]) / (pairs.sum() + 1e-300)
    return float(variance), float(np.clip(2 * lagged, 0, variance))
