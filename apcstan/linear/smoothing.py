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
    """Orthonormal vectors in which the penalty is diagonal, and that diagonal.

    The first is constant and, for rw2, the second is the straight line: both are unpenalised.
    """
    n, free = len(midpoint), max(order, 1)
    if order == 0:  # any centred basis will do; a smooth one separates what the data see well
        return eigenbasis(midpoint, 1)[0], np.r_[0.0, np.ones(n - 1)]
    # Singular values keep the digits that eigenvalues of the squared matrix would lose.
    _, singular, rows = np.linalg.svd(innovations(midpoint, order), full_matrices=False)
    centred = midpoint - midpoint.mean()
    null = np.column_stack([np.full(n, n**-0.5), centred / np.linalg.norm(centred)])[:, :free]
    return np.column_stack([null, rows[::-1].T]), np.r_[np.zeros(free), singular[::-1] ** 2]


def slope_weights(midpoint: Array, weight: Array | float = 1.0) -> Array:
    """w such that w @ effect is the least-squares slope."""
    weight = np.broadcast_to(weight, midpoint.shape)
    centred = midpoint - np.average(midpoint, weights=weight)
    return weight * centred / (weight @ centred**2)
