"""Fitting a free level for each age, period or cohort, with no prior, even where some are empty."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from apcstan.arrays import Array
from apcstan.models.design import Design, Entry, node_entries
from apcstan.models.families import Likelihood
from apcstan.models.glm import split_basis
from apcstan.tables.table import Table

TINY = 1e-300  # stands for zero in a divisor
_MOST_NEWTON_STEPS = 100


def cells_of(table: Table, family: str) -> Likelihood:
    """The observed cells. Log rates or an outcome are standardised."""
    observed = table.observed
    if family != "normal":  # a negative binomial is a Poisson with noise, which is measured here
        kind = "binomial" if family == "binomial" else "poisson"
        return Likelihood(kind, table.events[observed], table.exposure[observed])
    y = table.value[observed] if table.kind == "outcome" else np.log(table.value[observed])
    standardised = (y - y.mean()) / (y.std() or 1.0)
    return Likelihood("normal", standardised, np.ones(len(y)))


def design_of(table: Table, terms: Sequence[str], cells: Array) -> Design:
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


def _solve(design: Design, weight: Array, target: Array) -> Array:
    """The x for which X'WX x = target."""
    gram = design.gram(weight)
    # An empty age or cohort has a weight that tends to zero. This keeps the matrix definite.
    gram[np.diag_indices_from(gram)] += 1e-13 * np.trace(gram) + TINY
    return linalg.cho_solve(linalg.cho_factor(gram, check_finite=False), target)


def _weighted_fit(design: Design, weight: Array, weighted_y: Array) -> Array:
    """The fitted values of weighted least squares. `weighted_y` is y times its weight."""
    return design.times(_solve(design, weight, design.transposed_times(weighted_y)))


def leverage(design: Design, weight: Array) -> Array:
    covariance = _solve(design, weight, np.eye(design.columns))
    return np.clip(weight * design.variances(covariance), 0, 1)


def maximise(design: Design, cells: Likelihood, eta: Array | None = None) -> Array:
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
