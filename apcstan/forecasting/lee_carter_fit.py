"""`LeeCarter`: predictor = level[age] + loading[age] * index[period], by maximum likelihood.

For counts this is the Poisson model of Brouhns, Denuit and Vermunt (2002).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from apcstan.arrays import Array
from apcstan.models.bilinear import BilinearTable
from apcstan.models.families import Likelihood
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables.grid import Grid

FEW_EVENTS = 10.0  # a count that is expected to be smaller says too little of its rate
_OWN_TREND = 0.02  # a year: the prior sd of a sparse age's trend about that of all ages
_MOST_ROUNDS = 200
_SETTLED = 1e-7  # the change in any cell's predictor, below which the fit ends
_LONGEST_STEP = 1.0  # on the log scale; weights hold only near the rates that gave them
_POOLED_STEPS = 5.0  # what all ages' passing noise counts for, in steps of an age's own residuals


@dataclass(frozen=True, eq=False, kw_only=True)
class LeeCarter:
    """On the predictor's scale. The matrices are ages x fitted periods."""

    grid: Grid
    times: Array
    thin_periods: tuple[str, ...]  # the labels of those that are left out
    level: Array
    loading: Array
    index: Array
    precision: Array  # of each cell, given counting noise and noise that passes
    prior_precision: Array  # of each cell, about the trend of all ages; 0 unless its age is sparse
    passing_sd: Array  # of each age
    is_seen: Array
    residual: Array  # NaN where a cell is missing, or has too few events to have a rate of its own

    @property
    def has_data(self) -> Array:
        """For each age."""
        return np.asarray(self.is_seen.any(axis=1))

    @property
    def index_noise(self) -> Array:
        """The variance of each period's index, as an estimate."""
        return 1 / (self.loading**2 @ self.precision + 1e-12)

    @property
    def last_residual(self) -> Array:
        """That of each age's last cell with data."""
        return self.residual[np.arange(len(self.level)), self.last_seen]

    @property
    def last_seen(self) -> Array:
        """Each age's last period with data."""
        return np.argmax(self.is_seen * np.arange(len(self.times)), axis=1)


class _Data(NamedTuple):
    """A likelihood, and where its cells stand among the ages and periods."""

    likelihood: Likelihood
    age: Array
    period: Array
    shape: tuple[int, int]

    def table(self, values: Array | float, missing: float = 0.0) -> Array:
        table = np.full(self.shape, missing)
        table[self.age, self.period] = values
        return table

    def score_and_weight(self, predictor: Array) -> tuple[Array, Array]:
        derivatives = self.likelihood.derivatives(predictor[self.age, self.period])
        return self.table(derivatives.score), self.table(derivatives.weight)

    @property
    def has_counts(self) -> bool:
        return self.likelihood.family != "normal"


def fit_lee_carter(grid: Grid, cells: Array, likelihood: Likelihood) -> LeeCarter:
    """`likelihood` is that of the `cells`. A negative binomial one is taken as Poisson."""
    is_thin = _in_thin_period(grid.period_low[cells])
    thin_periods = tuple(dict.fromkeys(grid.cell_labels("period")[cells[is_thin]].tolist()))
    cells = cells[~is_thin]
    family = "poisson" if likelihood.family == "negbin" else likelihood.family
    likelihood = Likelihood(family, likelihood.y[~is_thin], likelihood.size[~is_thin])
    _, period = np.unique(grid.period_low[cells], return_inverse=True)
    middle = (grid.period_low + grid.period_high)[cells] / 2
    times = np.bincount(period, middle) / np.bincount(period)
    data = _Data(likelihood, grid.age.node[cells], period, (len(grid.age), len(times)))
    observed = data.table(_observed_predictor(likelihood), np.nan)
    is_seen = ~np.isnan(observed)

    prior_weight = _prior_weight(data, observed, times)
    prior_mean = _parallel_ages(data, grid.age.midpoint)
    level, loading, index = _maximise(data, prior_mean, prior_weight)

    fitted = level[:, None] + np.outer(loading, index)
    score, weight = data.score_and_weight(fitted)
    inverse_weight = 1 / (weight + 1e-12)
    noise = inverse_weight if data.has_counts else np.zeros(data.shape)
    passing_variance = _passing_variance(score * inverse_weight, noise, is_seen)
    dispersion = passing_variance[:, None]  # a cell's variance, over that which its weight implies
    if data.has_counts:
        dispersion = 1 + dispersion * weight
    has_rate = np.isfinite(observed) & (noise <= 1 / FEW_EVENTS)
    return LeeCarter(
        grid=grid,
        times=times,
        thin_periods=thin_periods,
        level=level,
        loading=loading,
        index=index,
        precision=weight / dispersion,
        prior_precision=prior_weight / dispersion,
        passing_sd=np.sqrt(passing_variance),
        is_seen=is_seen,
        residual=np.where(has_rate, observed - fitted, np.nan),
    )


def _in_thin_period(starts: Array) -> Array:
    """Whether each cell's period lacks most ages. A few small loadings put an index anywhere."""
    _, period, ages = np.unique(starts, return_inverse=True, return_counts=True)
    is_full = 2 * ages >= ages.max()
    return ~is_full[period] & (is_full.sum() >= LEAST_GROUPS)


def _observed_predictor(likelihood: Likelihood) -> Array:
    """It is infinite where there are no events, or nothing else."""
    rate = likelihood.y / likelihood.size
    if likelihood.family == "normal":
        return rate
    with np.errstate(divide="ignore"):
        return logit(rate) if likelihood.family == "binomial" else np.log(rate)


def _prior_weight(data: _Data, observed: Array, times: Array) -> Array:
    """How hard each age's cells are drawn towards the trend of all ages. It is 0 for most.

    A zero can send the maximum to infinity, few events let it follow an age's noise, and too few
    cells leave it undetermined.
    """
    periods = np.sum(~np.isnan(observed), axis=1)
    is_sparse = np.isinf(observed).any(axis=1) | (periods < LEAST_GROUPS)
    if data.has_counts:
        is_sparse |= data.table(data.likelihood.y).sum(axis=1) < FEW_EVENTS * periods
    weight_of_age = max(1 / (_OWN_TREND**2 * (times.var() or 1.0)), FEW_EVENTS)
    return is_sparse[:, None] * weight_of_age / len(times)


def _parallel_ages(data: _Data, ages: Array) -> Array:
    """A rough and always finite fit, in which all ages change alike."""
    likelihood = data.likelihood
    has_data = data.table(1.0).any(axis=1)
    y = data.table(likelihood.y)[has_data]
    size = data.table(likelihood.size)[has_data]
    if data.has_counts:
        level = Likelihood(likelihood.family, y.sum(axis=1), size.sum(axis=1)).start()
        expected, _ = Likelihood(likelihood.family, y, size).moments(level[:, None], 0.0)
        change = np.log((y.sum(axis=0) + FEW_EVENTS) / (expected.sum(axis=0) + FEW_EVENTS))
    else:
        level = y.sum(axis=1) / size.sum(axis=1)
        change = np.sum(y - size * level[:, None], axis=0) / size.sum(axis=0)
    level -= size @ change / size.sum(axis=1)  # an age may have been seen in some periods only
    return np.interp(ages, ages[has_data], level)[:, None] + change


def _maximise(data: _Data, prior_mean: Array, prior_weight: Array) -> tuple[Array, Array, Array]:
    """The level, the loading and the index, by iteratively reweighted least squares."""
    predictor = np.where(prior_weight > 0, prior_mean, data.table(data.likelihood.start()))
    longest_step = _LONGEST_STEP if data.has_counts else np.inf
    starts: list[Array] = []
    for _ in range(_MOST_ROUNDS):
        score, weight = data.score_and_weight(predictor)
        score += prior_weight * (prior_mean - predictor)
        weight += prior_weight
        model = BilinearTable(predictor + score / np.where(weight > 0, weight, 1), weight)
        starts = starts or [np.ones(len(weight)), model.leading_loading()]
        index = min(map(model.fit, starts), key=lambda product: product.squares).curve
        level, loading = model.levels_and_loadings(index)
        starts = [loading]
        step = level[:, None] + np.outer(loading, index) - predictor
        if np.abs(step[weight > 0]).max() < _SETTLED:
            break
        predictor = predictor + step.clip(-longest_step, longest_step)
    return level, loading, index


def _passing_variance(residual: Array, noise: Array, is_seen: Array) -> Array:
    """For each age, how much its residuals jump from period to period, beyond counting noise."""
    is_pair = is_seen[:, 1:] & is_seen[:, :-1]
    counting = (noise[:, 1:] + noise[:, :-1]) / 2
    jumps = np.diff(residual) ** 2 / 2
    excess = jumps - counting
    pooled = np.sum(jumps * is_pair) / max(is_pair.sum(), 1) + 1e-24
    for _ in range(20):  # the weights depend on the variance
        weight = is_pair * (pooled / (pooled + counting)) ** 2
        pooled = max(np.sum(weight * excess) / (weight.sum() + 1e-300), 1e-24)
    total = np.sum(weight * excess, axis=1) + _POOLED_STEPS * pooled
    return (total / (weight.sum(axis=1) + _POOLED_STEPS)).clip(1e-24)
