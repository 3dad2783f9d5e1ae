"""Coordinates in which the posterior is close to standard normal.

The twin of stan/functions/coordinates.stan; docs/sampling.md derives the change of variables.
"""

from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
from apcstan.linear.laplace import Mode, Problem, cholesky

_LEAST_CURVATURE = 0.5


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

    def stan_data(self) -> dict[str, Array | int]:
        return vars(self) | {"K": len(self.mode), "H": len(self.scale_mode)}

    def coefficients(self, z: Array, d: Array) -> Array:
        """theta for standardised coefficients z and log scales `d` away from their mode."""
        change = 1 / (1 - self.reach + self.reach * np.exp(2 * d)) - 1
        shrinkage = 1 / (1 + change @ self.share.T)
        spread = d @ self.tilt.T + z @ self.root.T
        return self.mode + shrinkage * (change @ self.pull.T) + np.sqrt(shrinkage) * spread


def coordinates(problem: Problem, mode: Mode) -> Coordinates:
    variance = mode.covariance.diagonal()[:, None]
    diagonals = [s if s.ndim == 1 else s.diagonal() for s in mode.precision_slopes]
    share = -variance * np.array(diagonals).reshape(len(mode.h), len(variance)).T / 2
    pull = -variance * mode.score_slopes / 2
    reach = np.ones(len(mode.h))
    likelihood = problem.likelihood
    if likelihood.has_noise:
        # Where terms compete, variance times precision overstates the likelihood's share, which
        # cannot be more than what the priors leave.
        fixed = variance[:, 0] * problem.precision.diagonal()
        left = np.clip(1 - share[:, :-1].sum(axis=1) - fixed, 0, 1) * (problem.design.rows > 0)
        share[:, -1] = left
        pull[:, -1] = -pull[:, :-1].sum(axis=1) * (problem.design.rows > 0)
        if likelihood.family == "negbin" and problem.design.rows:
            mean, _ = likelihood.moments(problem.design.times(mode.theta), 0.0)
            extra = mean / (mean + likelihood.shape(mode.h[-1]))
            reach[-1] = np.average(extra, weights=mode.weight)
    share /= np.maximum(share.sum(axis=1, keepdims=True) * (1 + 1e-12), 1)
    return Coordinates(
        scale_mode=mode.h,
        scale_spread=np.maximum(-mode.hessian.diagonal(), _LEAST_CURVATURE) ** -0.5,
        reach=reach,
        mode=mode.theta,
        share=share,
        pull=pull,
        tilt=mode.covariance @ mode.score_slopes + 2 * reach * pull,
        root=cholesky(mode.covariance),
    )


def approximate_draws(
    problem: Problem, mode: Mode, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Independent draws of theta and h from the approximation, with h uncertain too."""
    system = coordinates(problem, mode)
    curvature, axes = np.linalg.eigh(-mode.hessian)
    standard = rng.standard_normal((*shape, len(mode.h)))
    d = standard / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE)) @ axes.T
    theta = system.coefficients(rng.standard_normal((*shape, len(mode.theta))), d)
    # The skewness correction is a first-order term: trust it for up to one sd.
    size = np.max(np.abs(mode.mean_shift) / np.sqrt(mode.covariance.diagonal()))
    return theta + mode.mean_shift / max(size, 1), mode.h + d
