"""Codings of a factor, and the intrinsic estimator that each one leads to (Pelzer et al. 2015).

The intrinsic estimator is the solution whose coded coefficients have the least sum of squares.
All solutions lie on a line, so it is a projection along that line, and needs no refit.
"""

from collections.abc import Mapping

import numpy as np

from apcstan.arrays import Array
from apcstan.models.drift import SIGNS, Effects

CODINGS = ("effect", "dummy", "repeated")


def effect_coding(size: int) -> Array:
    """The matrix that takes all effects but the last to all of them."""
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def coefficients(size: int, coding: str, omitted: int | None) -> Array:
    """The matrix that takes centred effects to the coefficients that a coding estimates."""
    identity = np.eye(size)
    if coding == "repeated":
        return np.diff(identity, axis=0)
    if omitted is None:
        return identity
    if coding == "dummy":
        return np.delete(identity - identity[omitted], omitted, axis=0)
    return np.delete(identity, omitted, axis=0)


def constraint(
    direction: Effects, coding: str, omitted: Mapping[str, int | None]
) -> dict[str, Array]:
    """Weights w such that the intrinsic estimate is the solution with w · effects = 0."""
    weights = {"intercept": direction["intercept"]}
    for term in SIGNS:
        matrix = coefficients(len(direction[term]), coding, omitted[term])
        weights[term] = matrix.T @ (matrix @ direction[term])
    return weights


def sweep(effects: Effects, direction: Effects, coding: str) -> Array:
    """How far along the line each triplet of omitted categories lies: age x period x cohort."""
    overlap = _inner_products(direction, effects, coding)
    squared_length = _inner_products(direction, direction, coding)
    return -overlap / squared_length


def _inner_products(first: Effects, second: Effects, coding: str) -> Array:
    """The inner product of two sets of coded coefficients, for each omitted triplet."""
    by_term = []
    for term in SIGNS:
        # The vectors are centred. So dropping a category takes away just its product, and
        # measuring from it adds that product once for each category.
        copies = len(first[term]) if coding == "dummy" else -1
        by_term.append(first[term] @ second[term] + copies * first[term] * second[term])
    return sum(np.ix_(*by_term), first["intercept"] * second["intercept"])
