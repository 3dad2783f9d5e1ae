"""Difference penalties and their eigenvectors. The twin of stan/functions/smoothing.stan."""

import numpy as np

from apcstan.arrays import Array

ORDERS = {"iid": 0, "rw1": 1, "rw2": 2}


def gaps(midpoint: Array) -> Array:
    """Distances between nodes, in units of their median."""
    distance = np.diff(midpoint)
    return distance / np.median(distance)


def innovations(midpoint: Array, order: int) -> Array:
    """The matrix that takes an effect to the values that its prior makes independent."""
    identity = np.eye(len(midpoint))
    if order == 0:
        return identity - 1 / len(midpoint)
    gap = gaps(midpoint)[:, None]
    if order == 1:
        return np.diff(identity, axis=0) / np.sqrt(gap)
    gradient = np.diff(identity, axis=0) / gap
    return np.diff(gradient, axis=0) / np.sqrt((gap[1:] + gap[:-1]) / 2)


def eigenbasis(midpoint: Array, order: int) -> tuple[Array, Array]:
    """Unit vectors in which the penalty is diagonal, and that diagonal.

    The first is constant, the second is the straight line, and the rest run from smooth to rough.
    """
    n = len(midpoint)
    centred = midpoint - midpoint.mean()
    constant = np.full(n, n**-0.5)
    line = centred / np.linalg.norm(centred)
    # Singular values keep the digits that eigenvalues of the squared matrix would lose.
    _, singular_values, rough_to_smooth = np.linalg.svd(
        innovations(midpoint, 2), full_matrices=False
    )
    curves = rough_to_smooth[::-1].T
    trends = np.column_stack([constant, line])
    basis = np.column_stack([trends, curves])
    if order == 2:
        return basis, np.r_[0, 0, singular_values[::-1] ** 2]
    if order == 1:
        # Keep the line as a vector of its own: give the others steps that are orthogonal to its.
        factor = np.linalg.qr(innovations(midpoint, 1) @ basis[:, 1:]).R
        unit_triangle = factor / factor.diagonal()[:, None]
        basis[:, 1:] = basis[:, 1:] @ np.linalg.inv(unit_triangle)
        lengths = np.linalg.norm(basis, axis=0)
        return basis / lengths, np.r_[0, factor.diagonal() ** 2] / lengths**2
    return basis, np.r_[0.0, np.ones(n - 1)]


def slope_weights(midpoint: Array, weight: Array | float = 1.0) -> Array:
    """w such that w @ effect is the least-squares slope."""
    weight = np.broadcast_to(weight, midpoint.shape)
    centred = midpoint - np.average(midpoint, weights=weight)
    return weight * centred / (weight @ centred**2)
