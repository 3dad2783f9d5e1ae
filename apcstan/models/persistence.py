"""Whether what a fit misses lasts from one period to the next. See docs/interaction.md."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, flat, positions
from apcstan.models.posterior import Posterior
from apcstan.tables.stack import Stack

_CLEAR_SCORE = 2.4  # the standard errors above 0 from which a correlation is warned of
_DOUBTFUL_SCORES = (0.5, 4.0)  # between which another family may fall on the other side of that
LEAST_CORRELATION = 0.1  # a smaller one widens an interval by under a tenth


class Persistence(NamedTuple):
    """The correlation of successive residuals within ages, beyond what fitting induces."""

    correlation: float
    standard_error: float  # where nothing lasts

    @property
    def is_clear(self) -> bool:
        return self.correlation > max(_CLEAR_SCORE * self.standard_error, LEAST_CORRELATION)

    @property
    def is_doubtful(self) -> bool:
        """Whether a fit of another family could find otherwise."""
        low, high = np.multiply(_DOUBTFUL_SCORES, self.standard_error)
        return low < self.correlation < max(high, 2 * LEAST_CORRELATION)


UNKNOWN = Persistence(np.nan, np.nan)


def measure(
    posterior: Posterior, residual: Array, weight: Array
) -> tuple[Persistence, list[Persistence]]:
    """That of all strata together, and that of each.

    `residual` is Pearson's and `weight` the predictor's precision, in each observed cell. The
    covariance of such residuals is the identity less that of the weighted predictor, so the draws
    show how much correlation the fit itself has put into them.
    """
    stack = posterior.stack
    sums = np.zeros((stack.count, len(_Sums._fields)))
    for rows in _series(stack):
        if len(rows) > 1:
            cells = stack.observed[rows]
            errors = flat(posterior.predictor(cells)) * np.sqrt(weight[rows])
            sums[stack.stratum[cells[0]]] += _sums_at_one_age(residual[rows], errors)
    return _from_sums(_Sums(*sums.sum(axis=0))), [_from_sums(_Sums(*row)) for row in sums]


class _Sums(NamedTuple):
    squares: float = 0.0
    products: float = 0.0  # of successive residuals
    induced_products: float = 0.0  # by the fit
    variance: float = 0.0  # of the products


def _sums_at_one_age(residual: Array, errors: Array) -> _Sums:
    """`errors` is draws x periods of the weighted predictor."""
    errors = errors - errors.mean(axis=0)
    free = np.sum(1 - np.mean(errors**2, axis=0).clip(max=1))
    if not free > 0:
        return _Sums()
    # An age that is noisier than the family allows counts for no more than the others.
    scale = max(residual @ residual / free, 1)
    squares = residual @ residual / scale
    covariance = -np.mean(np.sum(errors[:, 1:] * errors[:, :-1], axis=1))
    return _Sums(
        squares=squares,
        products=residual[1:] @ residual[:-1] / scale,
        induced_products=covariance / free * squares,
        variance=(len(residual) - 1) / (len(residual) + 2) * squares,
    )


def _from_sums(sums: _Sums) -> Persistence:
    if not sums.squares >= 1:
        return UNKNOWN
    induced = np.clip(sums.induced_products / sums.squares, -1, 0.5)
    correlation = (sums.products / sums.squares - induced) / (1 - induced)
    return Persistence(float(correlation), float(sums.variance**0.5 / sums.squares / (1 - induced)))


def of_draws(stack: Stack, residuals: Array) -> float:
    """The correlation in each draw's own Pearson residuals, into which fitting puts none."""
    products = [residuals[..., rows[1:]] * residuals[..., rows[:-1]] for rows in _series(stack)]
    return float(np.concatenate(products, axis=-1).sum() / np.sum(residuals**2))


def _series(stack: Stack) -> list[Array]:
    """For each age of each stratum, its places among the observed cells, in order of time."""
    cells = stack.observed
    series = stack.stratum[cells] * len(stack.grid.age) + stack.grid.age.node[cells]
    order = np.lexsort((stack.grid.period_at[cells], series))
    return np.split(order, positions(np.diff(series[order]) > 0) + 1)


def remedy(posterior: Posterior) -> str:
    """How to fit so that the misfit which lasts is in the intervals."""
    if posterior.stack.by:
        return "interaction=True, on each stratum alone, picked with where="
    if posterior.run.stan_file:
        return "your edit in a copy of interaction.stan, which is the program of interaction=True"
    if posterior.model != "apc":
        return 'model="apc" with interaction=True'
    return "interaction=True"


def problem(persistence: Persistence, mend: str) -> str:
    return (
        "What the model misses at an age lasts from one period to the next (correlation "
        f"{persistence.correlation:.2f}), so intervals are too narrow, most of all for drifts and "
        f"covariates. Try {mend}."
    )
