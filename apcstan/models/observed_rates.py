"""Each cell's own rate, given its count: the smooth rate, plus what it misses in that cell.

Own rates scatter about the smooth surface as a gamma variable (a beta one for trials), so their
posterior has a closed form. Large counts give the observed rate, and small ones are shrunk.
"""

import numpy as np

from apcstan.arrays import Array
from apcstan.models import observations
from apcstan.tables.table import Table

_LARGE_MISS = 0.05


def scatter(table: Table, family: str, eta: Array, dispersion: float) -> float:
    """The sd of own rates that would bring the dispersion of counts down to 1.

    Where the dispersion is not known it is taken to be the mean squared residual.
    """
    from scipy.optimize import brentq  # slow to import

    likelihood = observations.likelihood_of(table, family)
    predictor = eta[table.observed]
    mean, _ = likelihood.moments(predictor, 0.0)
    if family == "normal":
        return float(np.sqrt(np.mean((likelihood.y - mean) ** 2)))
    squares = likelihood.pearson_residuals(predictor, 0.0) ** 2
    if not np.isfinite(dispersion):
        dispersion = float(squares.mean())
    if dispersion <= 1:
        return 0.0
    # A scatter of sd multiplies a count's variance by 1 + reach * sd^2.
    reach = (likelihood.size - 1).clip(0) if family == "binomial" else mean

    def surplus(sd: float) -> float:
        return float(np.sum(squares / (1 + reach * sd**2)) - squares.sum() / dispersion)

    widest = 0.99 if family == "binomial" else 10.0
    return widest if surplus(widest) > 0 else float(brentq(surplus, 0, widest))


def draws(table: Table, family: str, eta: Array, sd: Array, cells: Array, seed: int) -> Array:
    """Draws x cells, in the table's unit, from those of the predictor and of the scatter's sd."""
    smooth = observations.to_values(table, family, eta)
    if not sd.any():
        return smooth
    rates = np.empty(smooth.shape)
    for column, cell in enumerate(cells):
        # A stream for each cell gives it the same draws in every summary.
        rng = np.random.default_rng([seed, 5, cell])
        if family == "binomial":
            successes, failures = _beta_posterior(table, smooth[:, column], sd, cell)
            rates[:, column] = rng.beta(successes, failures) * table.per
        elif table.kind == "counts":
            shape, rate = _gamma_posterior(table, smooth[:, column], sd, cell)
            rates[:, column] = rng.gamma(shape, 1 / rate) * table.per
        elif np.isnan(table.value[cell]):
            noisy = rng.normal(eta[:, column], sd)
            rates[:, column] = observations.to_values(table, family, noisy)
        else:  # rates alone carry no counting noise to remove
            rates[:, column] = table.value[cell]
    return rates


def misfit(table: Table, family: str, eta: Array, sd: float) -> str:
    """A sentence on the period whose own rates the smooth ones miss most, if that is by much."""
    cells = table.observed
    if table.kind == "outcome" or not sd or not len(cells):
        return ""
    smooth = observations.to_values(table, family, eta[cells])
    rates = _mean_rates(table, family, smooth, sd)
    weight = table.exposure[cells] if table.kind == "counts" else np.ones(len(cells))
    period = table.grid.period.node[cells]
    events = np.bincount(period, weight * rates)
    miss = np.bincount(period, weight * np.abs(smooth - rates)) / np.where(events > 0, events, 1)
    if miss.max() < _LARGE_MISS:
        return ""
    return (
        f"The smooth rates miss the observed ones by {miss.max():.0%} on average in "
        f"{table.grid.period.labels[miss.argmax()]}, the worst period. rates() gives the smooth "
        "ones. Summaries use each cell's own rate, unless you pass observed=False."
    )


def _mean_rates(table: Table, family: str, smooth: Array, sd: float) -> Array:
    """The posterior mean of each observed cell's own rate."""
    if table.kind != "counts":
        return table.value[table.observed]
    if family == "binomial":
        successes, failures = _beta_posterior(table, smooth, sd, table.observed)
        return table.per * successes / (successes + failures)
    shape, rate = _gamma_posterior(table, smooth, sd, table.observed)
    return table.per * shape / rate


def _gamma_posterior(
    table: Table, smooth: Array, sd: Array | float, cells: Array
) -> tuple[Array, Array]:
    """The shape and the rate."""
    events, exposure = _counts(table, cells)
    mean = np.maximum(smooth / table.per, 1e-250)
    shape = np.maximum(sd, 1e-5) ** -2
    return shape + events, shape / mean + exposure


def _beta_posterior(
    table: Table, smooth: Array, sd: Array | float, cells: Array
) -> tuple[Array, Array]:
    """The two shapes."""
    events, trials = _counts(table, cells)
    mean = np.maximum(smooth / table.per, 1e-250)
    rest = np.maximum(1 - mean, 1e-15)
    strength = np.maximum(sd, 1e-5) ** -2 - 1
    return strength * mean + events, strength * rest + trials - events


def _counts(table: Table, cells: Array) -> tuple[Array, Array]:
    """Events and exposure, which are both 0 in a missing cell."""
    is_missing = np.isnan(table.value[cells])
    events = np.where(is_missing, 0, table.events[cells])
    return events, np.where(is_missing, 0, table.exposure[cells])
