"""Coordinates in which the posterior is close to standard normal.

The twin of stan/functions/coordinates.stan; docs/sampling.md derives the change of variables.
"""

from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
from apcstan.linear.laplace import Mode, Problem, cholesky, log_marginal

_LEAST_CURVATURE = 0.5
# Coefficients and observations. More of them pin the scales down, and cost more to try.
_RESAMPLE_UP_TO = 200, 20_000
_PROPOSALS = 240


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Fields have the names of the Stan data that they become."""

    scale_mode: Array
    scale_spread: Array
    reach: Array
    mode: Array
    share: Array
    pull: Array
    tilt: Array
    root: Array
    block: Array  # counted from 0 here, and from 1 in Stan
    coupling: Array
    block_terms: Array

    def stan_data(self) -> dict[str, Array | int]:
        sizes = {"K": len(self.mode), "H": len(self.scale_mode), "R": len(self.block)}
        return vars(self) | sizes | {"block": self.block + 1}

    def coefficients(self, z: Array, d: Array) -> Array:
        """theta for standardised coefficients z and log scales `d` away from their mode."""
        change = 1 / (1 - self.reach + self.reach * np.exp(2 * d)) - 1
        shrinkage = 1 / (1 + change @ self.share.T)
        spread = d @ self.tilt.T + z @ self.root.T
        move = shrinkage * (change @ self.pull.T) + np.sqrt(shrinkage) * spread
        if len(self.block):
            move[..., self.block] = self._block_move(z, move, change)
        return self.mode + move

    def _block_move(self, z: Array, move: Array, change: Array) -> Array:
        size = len(self.block)
        prior, pull, noise = np.split(self.block_terms, [size, 2 * size])
        weight = 1 + change @ noise.T
        precision = weight[..., None] * self.coupling[:, self.block]
        factor = np.linalg.cholesky(precision + ((1 + change) @ prior.T)[..., None] * np.eye(size))
        force = change @ pull.T - weight * (move @ self.coupling.T)
        whitened = np.linalg.solve(factor, force[..., None]) + z[..., self.block, None]
        return np.linalg.solve(factor.swapaxes(-1, -2), whitened)[..., 0]


def coordinates(problem: Problem, mode: Mode) -> Coordinates:
    likelihood, block = problem.likelihood, np.array(problem.joint, dtype=int)
    rest = np.setdiff1d(np.arange(len(mode.theta)), block)
    variance = np.zeros((len(mode.theta), 1))
    variance[rest, 0] = mode.covariance.diagonal()[rest]
    prior, force = mode.penalties, -mode.score_slopes / 2
    share, reach, noise = variance * prior, np.ones(len(mode.h)), np.zeros(len(mode.h))
    if likelihood.has_noise:
        # The likelihood supplies the precision that the priors leave, and balances their pull.
        noise[-1] = problem.design.rows > 0
        left = np.zeros(len(share))
        left[rest] = (1 - share.sum(axis=1) - variance[:, 0] * problem.precision.diagonal())[rest]
        share = np.column_stack([share, left.clip(0) * noise[-1]])
        prior = np.column_stack([prior, 0 * left])
        force[:, -1] = -force[:, :-1].sum(axis=1) * noise[-1]
        if likelihood.family == "negbin" and problem.design.rows:
            mean, _ = likelihood.moments(problem.design.times(mode.theta), 0.0)
            extra = mean / (mean + likelihood.shape(mode.h[-1]))
            reach[-1] = np.average(extra, weights=mode.weight)
    excess = np.maximum(share.sum(axis=1, keepdims=True) * (1 + 1e-12), 1)
    pull = variance * force / excess
    tilt = mode.covariance @ mode.score_slopes + 2 * reach * pull
    tilt[block] = 0
    root = np.zeros_like(mode.covariance)
    root[np.ix_(rest, rest)] = cholesky(mode.covariance[np.ix_(rest, rest)])
    unscaled = mode.precision - np.diag(prior.sum(axis=1))
    return Coordinates(
        scale_mode=mode.h,
        scale_spread=np.maximum(-mode.hessian.diagonal(), _LEAST_CURVATURE) ** -0.5,
        reach=reach,
        mode=mode.theta,
        share=share / excess,
        pull=pull,
        tilt=tilt,
        root=root,
        block=block,
        coupling=(unscaled[block] + unscaled[:, block].T) / 2,
        block_terms=np.vstack([prior[block], force[block], noise]),
    )


def approximate_draws(
    problem: Problem, mode: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Independent draws of theta and h from the approximation, with h uncertain too."""
    system = coordinates(problem, mode)
    curvature, axes = np.linalg.eigh(-mode.hessian)
    root = (axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))).T
    small = len(mode.theta) <= _RESAMPLE_UP_TO[0] and problem.design.rows <= _RESAMPLE_UP_TO[1]
    if len(problem.joint) and small:
        d = _resampled_scales(problem, system, root, shape, rng)
    else:
        d = rng.standard_normal((*shape, len(mode.h))) @ root
    theta = system.coefficients(rng.standard_normal((*shape, len(mode.theta))), d)
    # The skewness correction is a first-order term: trust it for up to one sd.
    size = np.max(np.abs(mode.mean_shift) / np.sqrt(mode.covariance.diagonal()))
    return theta + mode.mean_shift / max(size, 1), mode.h + d


def _resampled_scales(
    problem: Problem,
    system: Coordinates,
    root: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Log scales less their mode, by importance sampling from a Student t.

    Where the ratios of the scales split the trend, their skewness shifts the effects.
    """
    size, degrees, half = len(root), 6, _PROPOSALS // 2
    t = rng.standard_normal((half, size)) / np.sqrt(rng.chisquare(degrees, (half, 1)) / degrees)
    t = np.vstack([t, -t])
    d = (1.15 * t @ root).clip(-10, 10)
    starts = system.coefficients(np.zeros((len(d), len(system.mode))), d)
    log_weight = (degrees + size) / 2 * np.log1p(np.sum(t**2, axis=1) / degrees)
    log_weight += [
        log_marginal(problem, system.scale_mode + at, start)
        for at, start in zip(d, starts, strict=True)
    ]
    weight = np.exp(log_weight - log_weight.max())
    return rng.choice(d, shape, p=weight / weight.sum())
