"""The marginal likelihood that ABIC needs, by Laplace's method with closed-form derivatives.

`select` maximises it a hundred times or more, and differences of the program's gradient would make
that slower than mgcv. Draws never come from here. Coefficients theta have a normal prior whose
precision depends on log scales h.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.models.design import Design
from apcstan.models.families import Derivatives, Likelihood
from apcstan.models.glm import inverse, newton

_STEP = 1e-2  # for differences in the noise scale; smaller ones drown in lgamma's rounding
_LONGEST_STEP = 1.5  # along a flat or convex direction, an sd changes by at most a factor of e^1.5
_LEAST_GAIN = 1e-3  # the search ends when a step promises less log marginal likelihood
_MOST_STEPS = 200
_MOST_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """h has one element for each column of `penalties`, then the likelihood's noise scale."""

    design: Design
    likelihood: Likelihood
    penalties: Array  # K x scales: the prior precision of each coefficient when an sd is 1
    precision: Array  # the part of the prior precision that no scale controls
    shift: Array  # that precision times the prior mean
    integrated: Array  # the coefficients under the determinant


@dataclass(frozen=True, eq=False)
class Mode:
    """The approximation at one value of h."""

    h: Array
    theta: Array
    log_marginal: float
    gradient: Array  # of log_marginal in h
    hessian: Array  # of log_marginal in h, with the likelihood's weights held fixed
    converged: bool


class _Sensitivities(NamedTuple):
    """Derivatives in the log scales at a fixed theta, with an element or column for each scale."""

    first: Array  # of the joint density, with the determinant's part
    second: Array
    score: Array  # of the joint density's gradient in theta
    crossed: Array  # of its curvature in theta: products by pairs, traced against the covariance


def maximum(problem: Problem, start: Array, floor: float) -> Mode:
    """The mode of greatest marginal likelihood that is uphill from `start`.

    No log scale goes below `floor`, where a marginal likelihood may rise for ever.
    """
    mode = at_scales(problem, start)
    for _ in range(_MOST_STEPS):
        step = _uphill_step(mode, floor)
        if step @ mode.gradient < _LEAST_GAIN:
            return mode
        higher = _higher_mode(problem, mode, step, floor)
        if higher is None:  # what is left to gain is below the rounding of the log likelihood
            return mode
        mode = higher
    return replace(mode, converged=False)


def _uphill_step(mode: Mode, floor: float) -> Array:
    """A Newton step of bounded length, in the scales that are not held at the floor."""
    free = (mode.h > floor) | (mode.gradient > 0)
    step = np.zeros(len(mode.h))
    if free.any():
        curvature, axes = np.linalg.eigh(-mode.hessian[np.ix_(free, free)])
        rise = axes.T @ mode.gradient[free]
        least_curvature = np.abs(rise) / _LONGEST_STEP + 1e-12
        step[free] = axes @ (rise / np.maximum(curvature, least_curvature))
    return step


def _higher_mode(problem: Problem, mode: Mode, step: Array, floor: float) -> Mode | None:
    """The mode after the step, halved until it gains. None if it never does."""
    for _ in range(_MOST_HALVINGS):
        trial = at_scales(problem, np.maximum(mode.h + step, floor), mode.theta)
        if trial.log_marginal > mode.log_marginal:
            return trial
        step = step / 2
    return None


def at_scales(problem: Problem, h: Array, theta: Array | None = None) -> Mode:
    """The approximation for given h, starting Newton's method at `theta`."""
    design = problem.design
    likelihood = problem.likelihood
    log_sds = h[: problem.penalties.shape[1]]
    log_noise = float(h[-1]) if likelihood.has_noise else 0.0
    penalties = problem.penalties * np.exp(-2 * log_sds)
    ranks = np.count_nonzero(problem.penalties, axis=0)
    prior = problem.precision + np.diag(penalties.sum(axis=1))
    theta, log_joint, local, precision, converged = newton(
        design, likelihood, prior, problem.shift, log_noise, theta
    )
    covariance, _ = inverse(precision)

    # The inner covariance is that of the integrated coefficients, with the others held fixed.
    integrated = np.ix_(problem.integrated, problem.integrated)
    inner = np.zeros_like(covariance)
    inner[integrated], log_determinant = inverse(precision[integrated])
    eta_variance = design.variances(inner)

    squares = (theta**2 + inner.diagonal()) @ penalties
    in_scales = _Sensitivities(
        first=squares - ranks,
        second=-2 * squares,
        score=2 * penalties * theta[:, None],
        crossed=4 * penalties.T @ inner**2 @ penalties,
    )
    if likelihood.has_noise:
        eta = design.times(theta)
        above = likelihood.derivatives(eta, log_noise + _STEP)
        below = likelihood.derivatives(eta, log_noise - _STEP)
        around = (below, local, above)
        in_scales = _with_noise_scale(in_scales, around, design, penalties, inner, eta_variance)

    # A scale also moves the mode, and with it the weights under the determinant.
    mean_shift = -covariance @ design.transposed_times(local.skew * eta_variance) / 2
    first, second, score, crossed = in_scales
    return Mode(
        h=h,
        theta=theta,
        log_marginal=log_joint - ranks @ log_sds - log_determinant / 2,
        gradient=first + mean_shift @ score,
        hessian=np.diag(second) + score.T @ covariance @ score + crossed / 2,
        converged=converged,
    )


def _with_noise_scale(
    in_sds: _Sensitivities,
    around: tuple[Derivatives, Derivatives, Derivatives],
    design: Design,
    penalties: Array,
    inner: Array,
    eta_variance: Array,
) -> _Sensitivities:
    """Append the noise scale, by differences of the likelihood a step below, at and above it."""
    below, _, above = around
    low, middle, high = (local.value - local.weight @ eta_variance / 2 for local in around)
    first = (high - low) / (2 * _STEP)
    second = (high - 2 * middle + low) / _STEP**2
    score = design.transposed_times((above.score - below.score) / (2 * _STEP))
    product = inner @ design.gram((above.weight - below.weight) / (2 * _STEP))
    with_sds = -2 * (product * inner).sum(axis=1) @ penalties
    with_itself = np.sum(product * product.T)
    return _Sensitivities(
        first=np.r_[in_sds.first, first],
        second=np.r_[in_sds.second, second],
        score=np.column_stack([in_sds.score, score]),
        crossed=np.block([[in_sds.crossed, with_sds[:, None]], [with_sds, with_itself]]),
    )
