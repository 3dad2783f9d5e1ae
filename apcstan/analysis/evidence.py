"""Does period, or cohort, bend once the other two terms are there? An F test on deviances.

Only the table enters: no prior, no draws and no drift share. docs/period-or-cohort.md has the
method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import fdtrc, gammaln, xlogy

from apcstan.arrays import Array
from apcstan.models.design import Design, Entry, node_entries
from apcstan.models.families import Likelihood
from apcstan.models.glm import split_basis
from apcstan.tables.table import Table

LEVEL = 0.01
_OTHERS = {"period": ("age", "cohort"), "cohort": ("age", "period")}
_EMPTY = 1e-4  # a fitted count below this is on its way to zero, and tells nothing
_LEAST_DF = 0.5  # with less than this left over, the noise cannot be measured
_TINY = 1e-300  # stands for zero in a divisor
_REWEIGHTINGS = 3
_MOST_NOISE_STEPS = 60
_NOISE_TOLERANCE = 2e-3  # the noise has settled when no cell's variance changes by this fraction
_MOST_NEWTON_STEPS = 100
_OLD_AGE_GROWTH = 6  # in log variance, from the youngest age to the oldest
_SMALL_COUNT = 30  # below this mean, a deviance's expectation is summed over the possible counts
_COUNTS_SUMMED = 80


@dataclass(frozen=True, eq=False)
class _Noise:
    """The variance of each cell's predictor, as a sum of known shapes times estimated sizes."""

    cells: Likelihood
    shapes: Array  # shape x cell. Counts have one more, first: the family's own variance
    sizes: Array

    def parts(self, eta: Array) -> Array:
        """Shape x cell, as multiples of the family's own variance."""
        if self.cells.family == "normal":
            return self.sizes[:, None] * self.shapes
        precision = self.cells.derivatives(eta).weight
        return self.sizes[:, None] * np.vstack([np.ones(len(precision)), self.shapes * precision])

    def total(self, eta: Array) -> Array:
        """Each cell's variance, as a multiple of the family's own."""
        return self.parts(eta).sum(axis=0)

    def shares(self, eta: Array) -> Array:
        """Shape x cell, as fractions of the cell's variance."""
        parts = self.parts(eta)
        return parts / parts.sum(axis=0)

    def discounted_cells(self, eta: Array) -> Likelihood:
        """The cells, each counting for as little as its noise leaves it worth."""
        cells = self.cells
        excess = self.total(eta)
        y = cells.y if cells.family == "normal" else cells.y / excess
        return Likelihood(cells.family, y, cells.size / excess)


def evidence(table: Table, family: str) -> pd.DataFrame:
    """A row for period and for cohort: `statistic` (F), `df`, `p` and `residual_df`.

    The statistic and p are NaN where the table cannot test the term.
    """
    cells = _likelihood(table, family)
    full = _design(table, ("age", "period", "cohort"), table.observed)
    noise, eta = _measure_noise(full, cells, _noise_shapes(table, cells))
    rows = [_test(table, term, full, noise, eta) for term in _OTHERS]
    return pd.DataFrame(rows, index=pd.Index(list(_OTHERS), name="term"))


def _test(
    table: Table, term: str, full: Design, noise: _Noise, full_eta: Array
) -> dict[str, float]:
    """The F test of the model without `term` against the full one."""
    reduced = _design(table, _OTHERS[term], table.observed)
    cells, eta = _fit_null(reduced, noise, full_eta)
    gain = max(cells.deviance(eta) - cells.deviance(_maximise(full, cells)), 0.0)

    has_counts = cells.family != "normal"
    weight = cells.derivatives(eta).weight
    least_weight = _EMPTY if has_counts else 0.0
    informative = table.observed[weight > least_weight]
    full_rank = _rank(table, (*_OTHERS[term], term), informative)
    df = full_rank - _rank(table, _OTHERS[term], informative)
    added_leverage = np.maximum(_leverage(full, weight) - _leverage(reduced, weight), 0)
    residual_df = _residual_df(full, noise, full_eta, added_leverage) if df else 0.0
    if residual_df < _LEAST_DF:
        return {"statistic": np.nan, "df": df, "p": np.nan, "residual_df": residual_df}

    statistic = gain / df
    if has_counts:
        expected_events = np.bincount(table.axis(term).node[table.observed], weight)
        statistic /= _small_count_excess(expected_events)
    p = float(fdtrc(df, residual_df, max(statistic, 0)))
    return {"statistic": statistic, "df": df, "p": p, "residual_df": residual_df}


def _fit_null(reduced: Design, noise: _Noise, full_eta: Array) -> tuple[Likelihood, Array]:
    """The cells, weighed as the null hypothesis expects them, and its predictor.

    By the full fit, a cohort of one cell would choose its own weight.
    """
    eta = _maximise(reduced, noise.discounted_cells(full_eta))
    for _ in range(_REWEIGHTINGS):
        cells = noise.discounted_cells(eta)
        eta = _maximise(reduced, cells, eta)
    return cells, eta


def _likelihood(table: Table, family: str) -> Likelihood:
    observed = table.observed
    if family != "normal":  # a negative binomial is a Poisson with noise, which is measured here
        kind = "binomial" if family == "binomial" else "poisson"
        return Likelihood(kind, table.events[observed], table.exposure[observed])
    y = table.value[observed] if table.kind == "outcome" else np.log(table.value[observed])
    standardised = (y - y.mean()) / (y.std() or 1.0)
    return Likelihood("normal", standardised, np.ones(len(y)))


def _noise_shapes(table: Table, cells: Likelihood) -> Array:
    """How noise may vary among cells, beyond what a family of counts implies."""
    observed = table.observed
    even = np.ones(len(cells.y))
    if cells.family != "normal":
        return even[None]
    shapes = [even]
    if table.kind != "outcome":  # a log rate is the noisier, the fewer events lie behind it
        exposure = table.exposure[observed] if table.kind == "counts" else even
        log_rates = Likelihood("normal", np.log(table.value[observed]), even)
        fitted_log_rate = _maximise(_design(table, ("age", "period"), observed), log_rates)
        shapes.append(np.exp(-fitted_log_rate) / exposure)
    if table.kind != "counts":  # the numbers at risk are unknown, and dwindle at the oldest ages
        age = table.grid.age_at[observed]
        shapes.append(np.exp(_OLD_AGE_GROWTH * (age - age.max()) / (np.ptp(age) or 1.0)))
    return np.array([shape / shape.mean() for shape in shapes])


def _measure_noise(design: Design, cells: Likelihood, shapes: Array) -> tuple[_Noise, Array]:
    """The sizes at which the full model's squared residuals are as expected (REML), and its fit."""
    eta = _maximise(design, cells)
    if cells.family != "normal":  # never less variable than the family
        least_sizes = np.array([1.0, 0.0])
        mean_count = cells.derivatives(eta).weight.mean()
        sizes = np.array([1.0, 1 / max(mean_count, 1.0)])
    else:  # nor than rounding, which is all the residual that an exact table has
        least_sizes = np.full(len(shapes), 1e-14)
        sizes = least_sizes + np.mean((cells.y - eta) ** 2)
    noise = _Noise(cells, shapes, sizes)
    for _ in range(_MOST_NOISE_STEPS):
        discounted = noise.discounted_cells(eta)
        eta = _maximise(design, discounted, eta)
        factors = _residual_ratios(design, noise, discounted, eta)
        previous = noise
        noise = replace(noise, sizes=np.maximum(noise.sizes * factors, least_sizes))
        if np.abs(noise.total(eta) / previous.total(eta) - 1).max() < _NOISE_TOLERANCE:
            break
    return noise, eta


def _residual_ratios(design: Design, noise: _Noise, discounted: Likelihood, eta: Array) -> Array:
    """For each shape, its share of the squared residuals over what is expected of them."""
    local = discounted.derivatives(eta)
    shares = noise.shares(eta) * _trust(noise.cells, eta)
    squares = shares @ (local.score**2 / np.maximum(local.weight, _TINY))
    expected = shares @ (1 - _leverage(design, local.weight))
    return np.where(expected > 1e-6, squares / np.maximum(expected, 1e-6), 1.0)


def _trust(cells: Likelihood, eta: Array) -> Array:
    """The weight of each squared residual as a measure of the noise.

    Its variance is 2 + 1 / the expected count.
    """
    if cells.family == "normal":
        return np.ones(len(eta))
    count = cells.derivatives(eta).weight
    return count / (count + 0.5)


def _residual_df(design: Design, noise: _Noise, eta: Array, added_leverage: Array) -> float:
    """Satterthwaite's df: how well the noise is known in the cells on which a test rests."""
    weight = noise.discounted_cells(eta).derivatives(eta).weight
    cell_df = (1 - _leverage(design, weight)) * _trust(noise.cells, eta)
    total_df = cell_df.sum()
    if total_df < _LEAST_DF:
        return 0.0
    shares = noise.shares(eta)
    shares /= np.maximum(shares.max(axis=1, keepdims=True), _TINY)
    reliance = shares @ added_leverage / added_leverage.sum()
    information = (shares * cell_df) @ shares.T
    variance = reliance @ np.linalg.pinv(information, 1e-9) @ reliance
    return float(np.clip(1 / variance, min(1.0, total_df), total_df))


def _small_count_excess(expected: Array) -> float:
    """Bartlett's factor: a group that expects a few events adds up to 1.16 to the deviance."""
    expected = expected[expected > _EMPTY]
    mean = expected[:, None]
    y = np.arange(_COUNTS_SUMMED)
    chance = np.exp(xlogy(y, mean) - mean - gammaln(y + 1))
    exact = (chance * 2 * (xlogy(y, y / mean) - y + mean)).sum(axis=1)
    approximate = 1 + 1 / (6 * expected)
    return max(1.0, float(np.where(expected < _SMALL_COUNT, exact, approximate).mean()))


def _design(table: Table, terms: Sequence[str], cells: Array) -> Design:
    """A level for each node of each term, in the directions that these cells can see."""
    entries: list[Entry] = []
    nodes = 0
    for term in terms:
        axis = table.axis(term)
        onward = None if axis.onward is None else axis.onward[cells]
        entries += node_entries(nodes, axis.node[cells], onward)
        nodes += len(axis)
    design = Design(entries, len(cells), np.eye(nodes))
    identified, _ = split_basis(design)
    return design.with_basis(identified)


def _rank(table: Table, terms: Sequence[str], cells: Array) -> int:
    return _design(table, terms, cells).columns if len(cells) else 0


def _solve(design: Design, weight: Array, target: Array) -> Array:
    """The x for which X'WX x = target."""
    gram = design.gram(weight)
    # An empty age or cohort has a weight that tends to zero. This keeps the matrix definite.
    gram[np.diag_indices_from(gram)] += 1e-13 * np.trace(gram) + _TINY
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), target)


def _weighted_fit(design: Design, weight: Array, weighted_y: Array) -> Array:
    """The fitted values of weighted least squares. `weighted_y` is y times its weight."""
    return design.times(_solve(design, weight, design.transposed_times(weighted_y)))


def _leverage(design: Design, weight: Array) -> Array:
    covariance = _solve(design, weight, np.eye(design.columns))
    return np.clip(weight * design.variances(covariance), 0, 1)


def _maximise(design: Design, cells: Likelihood, eta: Array | None = None) -> Array:
    """The predictor of least deviance. That has a limit even where no finite estimate exists."""
    if eta is None:
        start = cells.start()
        weight = cells.derivatives(start).weight
        eta = _weighted_fit(design, weight, weight * start)
    for _ in range(_MOST_NEWTON_STEPS):
        local = cells.derivatives(eta)
        step = _weighted_fit(design, local.weight, local.score)
        if cells.family == "normal":
            return eta + step
        rise = step @ local.score
        if rise < 1e-7:
            break
        # Only a long step is checked. Near the top, the gain of a step is below the rounding of a
        # large table's likelihood.
        while rise > 1e-9 and np.abs(step).max() > 0.5:
            if cells.derivatives(eta + step).value >= local.value:
                break
            step = step / 2
            rise = rise / 2
        eta = eta + step
    return eta
