"""Whether what a fit misses lasts from one period to the next. See docs/interaction.md."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, flat, positions
from apcstan.models.posterior import Posterior
from apcstan.tables.stack import Stack

_CLEAR_SCORE = 2.4  # the standard errors above 0 from which a correlation is warned of
_DOUBTFUL_SCORES = (0.5, 4.0)  # between which another family may fall on the other side of that
_LEAST_CORRELATION = 0.1  # a smaller one widens an interval by under a tenth


class Persistence(NamedTuple):
    """The correlation of successive residuals within ages, beyond what fitting induces."""

    correlation: float
    standard_error: float  # where nothing lasts

    @property
    def is_clear(self) -> bool:
        return self.correlation > max(_CLEAR_SCORE * self.standard_error, _LEAST_CORRELATION)

    @property
    def is_doubtful(self) -> bool:
        """Whether a fit of another family could find otherwise."""
        low, high = np.multiply(_DOUBTFUL_SCORES, self.standard_error)
        return low < self.correlation < max(high, 2 * _LEAST_CORRELATION)


UNKNOWN = Persistence(np.nan, np.nan)


def measure(posterior: Posterior, residual: Array, weight: Array) -> Persistence:
    """`residual` is Pearson's and `weight` the predictor's precision, in each observed cell.

    The covariance of such residuals is the identity less that of the weighted predictor, so the
    draws show how much correlation the fit itself has put into them.
    """
    cells = posterior.stack.observed
    squares = products = induced_products = variance = 0.0
    for rows in _series(posterior.stack):
        errors = flat(posterior.predictor(cells[rows])) * np.sqrt(weight[rows])
        errors -= errors.mean(axis=0)
        free = np.sum(1 - np.mean(errors**2, axis=0).clip(max=1))
        if len(rows) < 2 or not free > 0:
            continue
        # An age that is noisier than the family allows counts for no more than the others.
        sum_of_squares = residual[rows] @ residual[rows]
        scale = max(sum_of_squares / free, 1)
        covariance = -np.mean(np.sum(errors[:, 1:] * errors[:, :-1], axis=1))
        squares += sum_of_squares / scale
        products += residual[rows[1:]] @ residual[rows[:-1]] / scale
        induced_products += covariance / free * sum_of_squares / scale
        variance += (len(rows) - 1) / (len(rows) + 2) * sum_of_squares / scale  # of the products
    if not squares >= 1:
        return UNKNOWN
    induced = np.clip(induced_products / squares, -1, 0.5)
    correlation = (products / squares - induced) / (1 - induced)
    return Persistence(float(correlation), float(variance**0.5 / squares / (1 - induced)))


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
