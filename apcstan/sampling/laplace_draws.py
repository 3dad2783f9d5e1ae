"""Draws from the Laplace approximation, for `method="laplace"`."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from apcstan.arrays import Array
from apcstan.sampling.coordinates import LEAST_CURVATURE
from apcstan.sampling.laplace import Mode, NoModeError, Peak

_WIDER = 1.15  # the proposals' sd over the approximation's, so that they reach into its tails


def draw(mode: Mode, shape: tuple[int, int], rng: np.random.Generator) -> tuple[Array, float]:
    """Chain x draw points, and the share of the proposals for h that their weights leave.

    h is importance-sampled, since its marginal is skewed. Given h, theta is normal.
    """
    total = shape[0] * shape[1]
    proposals = _proposal_count(mode)
    root = _proposal_root(mode)
    z = _stratified_normals(proposals, len(mode.h), rng)
    log_marginals, peaks = zip(*(_evaluate(mode, d) for d in z @ root), strict=True)
    weight = _importance_weights(np.array(log_marginals), z)
    chosen = _resample(weight, total, rng)

    skew = _trusted_skew(mode)
    points = np.empty((total, mode.target.density.size))
    for proposal in np.unique(chosen):
        rows = chosen == proposal
        h = mode.h + z[proposal] @ root
        centre, _, within = peaks[proposal]
        normal = rng.standard_normal((len(mode.theta), rows.sum())).astype(np.float32)
        normal += within.slopes(skew.astype(np.float32))[:, None]
        moves = mode.axes.move(within.move(normal).astype(float))
        points[rows] = mode.target.points(centre + moves.T, h)

    effective_share = float(1 / (weight @ weight) / proposals)
    return points.reshape(*shape, -1), effective_share


def _evaluate(mode: Mode, d: Array) -> tuple[float, Peak | None]:
    """A proposal's log marginal and peak. Its axes are near the identity, so need few digits."""
    log_marginal, peak = mode.log_marginal(d)
    if peak:
        peak = peak._replace(axes=replace(peak.axes, columns=peak.axes.columns.astype(np.float32)))
    return log_marginal, peak


def _proposal_count(mode: Mode) -> int:
    """From 32 to 256: fewer, the more it costs to factorise the precision for each."""
    if not len(mode.h):
        return 1
    axes = mode.axes
    for_each_group = axes.group_size * (20 * axes.group_size**2 + axes.shared**2)
    operations = axes.shared**3 + axes.groups * for_each_group
    pairs = int(np.clip(5e9 / operations, 16, 128))
    return 2 * pairs


def _proposal_root(mode: Mode) -> Array:
    """The matrix that takes standard normal rows to moves of h."""
    curvature, directions = np.linalg.eigh(-mode.hessian)
    return _WIDER * (directions / np.sqrt(np.maximum(curvature, LEAST_CURVATURE))).T


def _stratified_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    """Standard normal rows in opposite pairs, with each column spread evenly over its quantiles."""
    lower_half = ndtri((np.arange(count // 2) + 0.5) / count)
    rows = rng.permuted(np.tile(lower_half[:, None], size), axis=0)
    rows *= rng.choice([-1, 1], rows.shape)
    if not size:
        return np.empty((count, 0))
    return np.vstack([rows, -rows])


def _importance_weights(log_marginals: Array, z: Array) -> Array:
    log_weight = log_marginals + np.sum(z**2, axis=1) / 2
    if not np.isfinite(log_weight.max()):
        raise NoModeError("its density cannot be evaluated near its mode")
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def _resample(weight: Array, total: int, rng: np.random.Generator) -> Array:
    """The proposal of each draw, by systematic resampling and in random order."""
    quantiles = (np.arange(total) + rng.random()) / total
    chosen = np.searchsorted(weight.cumsum(), quantiles)
    return rng.permutation(chosen.clip(max=len(weight) - 1))


def _trusted_skew(mode: Mode) -> Array:
    """The skewness correction is a first-order term: trust it for up to one sd."""
    shift_in_sds = np.abs(mode.axes.move(mode.skew) / mode.axes.spread()).max()
    return mode.skew / max(shift_in_sds, 1)
