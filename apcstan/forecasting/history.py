"""A fit's past as a series for each age, and the part of it that the cohorts account for."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import expit

from apcstan.arrays import Array, flat
from apcstan.forecasting.kalman import UNSEEN
from apcstan.models import additive_effects, observations
from apcstan.models.fit import Fit
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

_FEW_EVENTS = 5.0  # below this many, the logarithm of a count is a biased residual
_PRECISE = 0.01  # ages whose log rates are measured this well count alike, however large they are
_MEMORY = 3.0  # years over which the weight of a past slope falls by a factor of e
_DISTRUST = 30.0  # how strongly lasting residuals count against the cohort pattern


@dataclass(frozen=True, eq=False)
class History:
    """On the predictor's scale. The matrices are ages x periods."""

    times: Array
    cells: Array  # the table's cell, or -1 where it has none
    fitted: Array
    residual: Array  # 0 where nothing was seen
    noise: Array  # the variance of counting noise, and UNSEEN where nothing was seen

    @property
    def weight(self) -> Array:
        """Each age's part in the index that the ages share."""
        information = np.mean(1 / (self.noise + _PRECISE**2), axis=1)
        return information / information.sum()

    def take(self, periods: Array | slice) -> "History":
        matrices = self.cells, self.fitted, self.residual, self.noise
        return History(self.times[periods], *(matrix[:, periods] for matrix in matrices))

    def without(self, periods: Array) -> "History":
        """With those periods unseen, and cut after the last of the others."""
        noise, residual = np.where(periods, UNSEEN, self.noise), self.residual * ~periods
        end = np.flatnonzero(~periods)[-1] + 1
        return replace(self, noise=noise, residual=residual).take(slice(end))

    def index(self) -> tuple[Array, Array]:
        """The weighted mean over ages of what was seen, and the variance of its noise."""
        weight = self.weight[:, None] * np.where(self.noise < UNSEEN, 1, 1e-30)
        weight = weight / weight.sum(axis=0)
        index = self.weight @ self.fitted + np.sum(weight * self.residual, axis=0)
        return index, np.sum(weight**2 * self.noise, axis=0)

    def covariance(self, lag: int) -> float:
        """Of residuals `lag` periods apart, beyond counting noise."""
        weight = np.sqrt(1 / (self.noise + np.mean(self.weight @ self.residual**2) + 1e-300))
        early, late = slice(len(self.times) - lag), slice(lag, None)
        products = self.residual[:, early] * self.residual[:, late]
        products = products - (lag == 0) * self.noise[:, late] * (self.noise[:, late] < UNSEEN)
        return max(np.average(products, weights=(weight[:, early] * weight[:, late]) ** 2), 0.0)


def history_of(fit: Fit) -> History:
    grid, eta = fit.table.grid, fit._mean_predictor()
    lows, period = np.unique(grid.period_low, return_inverse=True)
    times = np.bincount(period, grid.period_low + grid.period_high) / np.bincount(period) / 2
    cells = np.full((len(grid.age), len(lows)), -1)
    cells[grid.age.node, period] = np.arange(len(grid))
    raw, noise = residuals(fit.table, fit.family, eta)
    return History(
        times,
        cells,
        np.array([np.interp(times, times[own >= 0], eta[own[own >= 0]]) for own in cells]),
        np.append(raw, 0)[cells],
        np.append(noise, np.inf).clip(max=UNSEEN)[cells],
    )


def shocked(grid: Grid, years: Iterable[float] | None) -> Array:
    """Whether each cell's period holds one of the years."""
    at = np.array(list(years or ()), float)[:, None]
    return np.asarray(((grid.period_low <= at) & (at < grid.period_high)).any(axis=0))


def residuals(table: Table, family: str, eta: Array) -> tuple[Array, Array]:
    """Each cell's residual and the variance of its counting noise: 0 and infinite if missing."""
    raw, noise = np.zeros(len(table)), np.full(len(table), np.inf)
    seen, counts = table.observed, observations.likelihood_of(table, family)
    raw[seen], noise[seen] = counts.start() - eta[seen], 0
    if family != "normal":
        rate = expit(eta[seen]) if family == "binomial" else np.exp(eta[seen])
        information = counts.size * rate * (1 - rate * (family == "binomial")) + 1e-12
        linear = (counts.y - counts.size * rate) / information
        raw[seen] = np.where(information < _FEW_EVENTS, linear, raw[seen])
        noise[seen] = 1 / information
    return raw, noise


def cohort_pattern(fit: Fit, past: History, draws: slice) -> Array:
    """Draws x cohorts: the cohort effect less its last level and slope, as far as it is trusted.

    Without them it is the same for every split of the trend. Residuals that last show that
    the ages have trends of their own, which an APC model would mistake for a cohort pattern.
    """
    grid, effect = fit.table.grid, _cohort_effect(fit, past, draws)
    born = grid.cohort.midpoint
    slopes = [
        grid.cohort.at_cells(effect, own[own >= 0]) @ recent(grid.period_at[own[own >= 0]])
        for own in past.cells
        if (own >= 0).sum() > 1
    ]
    weight = past.weight[(past.cells >= 0).sum(axis=1) > 1]
    effect = effect - np.outer(np.average(slopes, axis=0, weights=weight), born - born[-1])
    effect -= (grid.cohort.at_cells(effect, past.cells.max(axis=1)) @ past.weight)[:, None]
    pattern = np.var(5 * np.diff(effect.mean(axis=0)) / np.diff(born))
    return effect * (pattern / (pattern + _DISTRUST * past.covariance(1) + 1e-300)) ** 2


def recent(times: Array) -> Array:
    """w such that w @ values is their mean slope, with weights that decay into the past."""
    weight = np.diff(np.exp((times - times[-1]) / _MEMORY))
    return -np.diff(weight / weight.sum() / np.diff(times), prepend=0, append=0)


def _cohort_effect(fit: Fit, past: History, draws: slice) -> Array:
    """Of an edited predictor, that which is left beside a straight line for each age."""
    table, effects = fit.table, fit._effects()
    if "cohort" not in effects:
        return np.zeros((len(flat(effects["intercept"])[draws]), len(table.grid.cohort)))
    if not fit.own_predictor:
        return flat(effects["cohort"])[draws]
    lines = np.zeros((len(past.cells), len(table)))
    for age, line in enumerate(lines):
        own = table.grid.age.node == age
        line[own] = table.grid.period_at[own] - table.grid.period_at[own].mean()
    absorbed = {
        t: v[0] for t, v in additive_effects.projected(table, lines[None], fit._share).items()
    }
    apart = lines - observations.predictor(table, absorbed)
    # The least trends that fit, so that a sum of effects has none.
    inverse = linalg.pinv(apart, atol=1e-6 * np.linalg.norm(lines, axis=1).max())
    trends = flat(fit._draws["log_rate"])[draws] @ inverse
    return flat(effects["cohort"])[draws] - trends @ absorbed["cohort"]
