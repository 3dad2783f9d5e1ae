"""Draws from the Laplace approximation, for `method="laplace"`."""

import numpy as np
from scipy.special import ndtri

from apcstan.arrays import Array
from apcstan.sampling.coordinates import LEAST_CURVATURE
from apcstan.sampling.laplace import Mode, NoModeError

_WIDER = 1.15  # the proposals' sd over the approximation's, so that they reach into its tails


def draws(mode: Mode, shape: tuple[int, int], rng: np.random.Generator) -> tuple[Array, float]:
    """Chain x draw points, and the share of the proposals for h that their weights leave.

    h is importance-sampled, since its marginal is skewed. Given h, theta is normal.
    """
    size, total = len(mode.theta), shape[0] * shape[1]
    work = mode.axes.shared**3 + 20 * mode.axes.groups * mode.axes.each**3
    count = 1 if not len(mode.h) else int(np.clip(5e9 / work, 16, 128)) * 2
    curvature, directions = np.linalg.eigh(-mode.hessian)
    root = _WIDER * (directions / np.sqrt(np.maximum(curvature, LEAST_CURVATURE))).T
    z = _stratified(count, len(mode.h), rng)
    values, centres = map(np.array, zip(*map(mode.log_marginal, z @ root), strict=True))
    log_weight = values + np.sum(z**2, axis=1) / 2
    if not np.isfinite(log_weight.max()):
        raise NoModeError("its density cannot be evaluated near its mode")
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    chosen = np.searchsorted(weight.cumsum(), (np.arange(total) + rng.random()) / total)
    chosen = rng.permutation(chosen.clip(max=count - 1))
    # The skewness correction is a first-order term: trust it for up to one sd.
    skew = mode.skew / max(np.abs(mode.axes.moved(mode.skew) / mode.axes.spread()).max(), 1)
    points = np.empty((total, mode.target.density.size))
    for at in np.unique(chosen):
        own, h = chosen == at, mode.h + z[at] @ root
        within, normal = mode.axes_given(h), rng.standard_normal((size, own.sum()))
        move = mode.axes.moved(within.moved(normal + within.felt(skew)[:, None]))
        points[own] = mode.target.points(centres[at] + move.T, h)
    return points.reshape(*shape, -1), float(1 / (weight @ weight) / count)


def _stratified(count: int, size: int, rng: np.random.Generator) -> Array:
    """Standard normal rows in opposite pairs, with each column spread evenly over its quantiles."""
    half = ndtri((np.arange(count // 2) + 0.5) / count)
    rows = rng.permuted(np.tile(half[:, None], size), axis=0)
    rows *= rng.choice([-1, 1], rows.shape)
    return np.vstack([rows, -rows]) if size else np.empty((count, 0))
