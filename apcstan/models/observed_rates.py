"""Each cell's own rate, given its count: the smooth rate, plus what it misses in that cell.

Own rates scatter about the smooth surface as a gamma variable (a beta one for trials), so their
posterior has a closed form. Large counts give the observed rate, and small ones are shrunk.
"""

import numpy as np
from scipy.optimize import brentq

from apcstan.arrays import Array
from apcstan.models import observations
from apcstan.tables.table import Table

_LARGE_MISS = 0.05


def scatter(table: Table, family: str, eta: Array, dispersion: float) -> float:
    """The sd of own rates that would bring the dispersion of counts down to 1.

    Where the dispersion is not known it is taken to be the mean squared residual.
    """
    likelihood = observations.likelihood_of(table, family)
    mean, variance = likelihood.moments(eta[table.observed], 0.0)
    if family == "normal":
        return float(np.sqrt(np.mean((likelihood.y - mean) ** 2)))
    squares = (likelihood.y - mean) ** 2 / np.maximum(variance, 1e-100)
    dispersion = dispersion if np.isfinite(dispersion) else float(squares.mean())
    if dispersion <= 1:
        return 0.0
    reach = (likelihood.size - 1).clip(0) if family == "binomial" else mean

    def surplus(sd: float) -> float:
        return float(np.sum(squares / (1 + reach * sd**2)) - squares.sum() / dispersion)

    most = 0.99 if family == "binomial" else 10.0
    return most if surplus(most) > 0 else float(brentq(surplus, 0, most))


def draws(table: Table, family: str, eta: Array, sd: Array, cells: Array, seed: int) -> Array:
    """Draws x cells, in the table's unit, from those of the predictor and of the scatter's sd."""
    smooth = observations.to_values(table, family, eta)
    if not sd.any():
        return smooth
    own = np.empty(smooth.shape)
    for column, cell in enumerate(cells):
        # A stream for each cell gives it the same draws in every summary.
        rng = np.random.default_rng([seed, 5, cell])
        if table.kind == "counts":
            first, second = _posterior(table, family, smooth[:, column], sd, cell)
            drawn = (
                rng.beta(first, second) if family == "binomial" else rng.gamma(first, 1 / second)
            )
            own[:, column] = drawn * table.per
        elif np.isnan(table.value[cell]):
            noisy = rng.normal(eta[:, column], sd)
            own[:, column] = observations.to_values(table, family, noisy)
        else:  # rates alone carry no counting noise to remove
            own[:, column] = table.value[cell]
    return own


def misfit(table: Table, family: str, eta: Array, sd: float) -> str:
    """A sentence on the period whose own rates the smooth ones miss most, if that is by much."""
    if table.kind == "outcome" or not sd or not len(table.observed):
        return ""
    cells = table.observed
    smooth = observations.to_values(table, family, eta[cells])
    own, weight = table.value[cells], np.ones(len(cells))
    if table.kind == "counts":
        first, second = _posterior(table, family, smooth, sd, cells)
        own = table.per * first / (second + first * (family == "binomial"))
        weight = table.exposure[cells]
    period = table.grid.period.node[cells]
    total = np.bincount(period, weight * own)
    miss = np.bincount(period, weight * np.abs(smooth - own)) / np.where(total > 0, total, 1)
    if miss.max() < _LARGE_MISS:
        return ""
    return (
        f"The smooth rates miss the observed ones by {miss.max():.0%} on average in "
        f"{table.grid.period.labels[miss.argmax()]}, the worst period. rates() gives the smooth "
        "ones. Summaries use each cell's own rate, unless you pass observed=False."
    )


def _posterior(
    table: Table, family: str, smooth: Array, sd: Array | float, cells: Array
) -> tuple[Array, Array]:
    """The shape and rate of the gamma distribution, or the two shapes of the beta."""
    seen = ~np.isnan(table.value[cells])
    events, size = (np.where(seen, values[cells], 0) for values in (table.events, table.exposure))
    rate, shape = np.maximum(smooth / table.per, 1e-250), np.maximum(sd, 1e-5) ** -2
    if family == "binomial":
        rest = np.maximum(1 - rate, 1e-15)
        return (shape - 1) * rate + events, (shape - 1) * rest + size - events
    return shape + events, shape / rate + size
