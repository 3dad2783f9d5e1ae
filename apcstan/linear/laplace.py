"""The Laplace approximation to a latent Gaussian model.

Coefficients theta have a normal prior whose precision depends on log scales h. Given h, Newton
steps find the mode of theta; h then maximises the approximate marginal posterior.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from apcstan.arrays import Array
from apcstan.linear.design import Design
from apcstan.linear.families import Derivatives, Likelihood

# The log density of h, its gradient and its Hessian.
Hyperprior = Callable[[Array], tuple[float, Array, Array]]

_STEP = 1e-2  # for differences in the noise scale; smaller ones drown in lgamma's rounding


@dataclass(frozen=True, eq=False)
class Penalty:
    """A prior precision of matrix / sd^2. A vector stands for a diagonal matrix."""

    matrix: Array
    rank: int


@dataclass(frozen=True, eq=False)
class Problem:
    """h has one element for each penalty, then the likelihood's noise scale if it has one."""

    design: Design
    likelihood: Likelihood
    penalties: Sequence[Penalty]
    precision: Array  # the part of the prior precision that no scale controls
    shift: Array  # that precision times the prior mean
    hyperprior: Hyperprior
    start: Array  # a first guess at h
    integrated: Array | None = None  # coefficients under the determinant; None is all of them


@dataclass(frozen=True, eq=False)
class Mode:
    """The approximation at one value of h."""

    h: Array
    theta: Array
    covariance: Array
    log_marginal: float
    gradient: Array  # of log_marginal in h
    hessian: Array  # of log_marginal in h, with the likelihood's weights held fixed
    precision_slopes: list[Array]  # for each scale, d precision / dh
    score_slopes: Array  # K x H: d (gradient in theta) / dh
    mean_shift: Array  # mean minus mode, from the likelihood's skewness
    weight: Array  # of each observation
    degrees: float  # effective number of coefficients
    converged: bool


def scaled_beta2(p: Array, q: Array, b: Array) -> Hyperprior:
    """Log sds whose precisions are ScaledBeta2(p, q, b)."""

    def density(h: Array) -> tuple[float, Array, Array]:
        x = -2 * h - np.log(b)
        value = p @ x - (p + q) @ np.logaddexp(0, x)
        return value, 2 * ((p + q) * expit(x) - p), np.diag(-4 * (p + q) * expit(x) * expit(-x))

    return density


def approximate(problem: Problem, *, tolerance: float = 1e-3, floor: float = -np.inf) -> Mode:
    """The approximation at the best h, to within `tolerance` in log marginal posterior.

    No log scale goes below `floor`, where a marginal likelihood may rise for ever.
    """
    mode = at_scales(problem, problem.start)
    for _ in range(200):
        free = (mode.h > floor) | (mode.gradient > 0)
        step = np.zeros(len(mode.h))
        if free.any():
            curvature, axes = np.linalg.eigh(-mode.hessian[np.ix_(free, free)])
            rise = axes.T @ mode.gradient[free]
            # The bound keeps a step along a flat or convex direction to a factor of e^1.5 in sd.
            step[free] = axes @ (rise / np.maximum(curvature, np.abs(rise) / 1.5 + 1e-12))
        if step @ mode.gradient < tolerance:
            return mode
        for _ in range(12):
            trial = at_scales(problem, np.maximum(mode.h + step, floor), mode.theta)
            if trial.log_marginal > mode.log_marginal:
                break
            step /= 2
        else:  # what is left to gain is below the rounding of the log likelihood
            return mode
        mode = trial
    return Mode(**vars(mode) | {"converged": False})


def at_scales(problem: Problem, h: Array, theta: Array | None = None) -> Mode:
    """The approximation for given h, starting Newton's method at `theta`."""
    design, likelihood, penalties = problem.design, problem.likelihood, problem.penalties
    noise = float(h[-1]) if likelihood.has_noise else 0.0
    scaled = [p.matrix * np.exp(-2 * log_sd) for p, log_sd in zip(penalties, h, strict=False)]
    prior = problem.precision + np.diag(sum((q for q in scaled if q.ndim == 1), 0 * problem.shift))
    prior = prior + sum(q for q in scaled if q.ndim == 2)
    theta, value, local, precision, converged = _newton(problem, prior, noise, theta)
    covariance, log_determinant = inverse(precision)
    inner = covariance
    if problem.integrated is not None:
        block = np.ix_(problem.integrated, problem.integrated)
        inner = np.zeros_like(covariance)
        inner[block], log_determinant = inverse(precision[block])
    ranks = np.array([penalty.rank for penalty in penalties])
    log_prior, gradient, hessian = problem.hyperprior(h)

    # First and second derivatives in each scale of: the joint density (own), its gradient in
    # theta (score), and its curvature in theta, traced against the covariance.
    variance = design.variances(inner)
    slopes = [-2 * q for q in scaled]
    score = [2 * _times(q, theta) for q in scaled]
    own = np.array([theta @ s / 2 for s in score])
    traced = np.array([np.sum(q * (inner.diagonal() if q.ndim == 1 else inner)) for q in scaled])
    first, second = own + traced - ranks, -2 * (own + traced)
    if likelihood.has_noise:
        eta = design.times(theta)
        up, down = (likelihood.derivatives(eta, noise + d) for d in (_STEP, -_STEP))
        high, mid, low = (d.value - d.weight @ variance / 2 for d in (up, local, down))
        first = np.r_[first, (high - low) / (2 * _STEP)]
        second = np.r_[second, (high - 2 * mid + low) / _STEP**2]
        slopes.append(design.gram((up.weight - down.weight) / (2 * _STEP)))
        score.append(design.transposed_times((up.score - down.score) / (2 * _STEP)))
    score_slopes = np.array(score).reshape(len(h), len(theta)).T
    mean_shift = -covariance @ design.transposed_times(local.skew * variance) / 2
    products = [_times(slope, inner) for slope in slopes]
    crossed = np.array([[np.einsum("ij,ji", a, b) for a in products] for b in products])
    return Mode(
        h=h,
        theta=theta,
        covariance=covariance,
        log_marginal=value - ranks @ h[: len(ranks)] - log_determinant / 2 + log_prior,
        gradient=gradient + first + mean_shift @ score_slopes,
        hessian=hessian
        + np.diag(second)
        + score_slopes.T @ covariance @ score_slopes
        + crossed.reshape(len(h), len(h)) / 2,
        precision_slopes=slopes,
        score_slopes=score_slopes,
        mean_shift=mean_shift,
        weight=local.weight,
        degrees=len(theta) - float(np.sum(prior * covariance)),
        converged=converged,
    )


def _newton(
    problem: Problem, prior: Array, noise: float, theta: Array | None
) -> tuple[Array, float, Derivatives, Array, bool]:
    design, likelihood = problem.design, problem.likelihood

    def evaluate(theta: Array) -> tuple[float, Derivatives]:
        local = likelihood.derivatives(design.times(theta), noise)
        return local.value - theta @ (prior @ theta / 2 - problem.shift), local

    if theta is None:
        eta = likelihood.start()
        weight = likelihood.derivatives(eta, noise).weight
        target = design.transposed_times(weight * eta) + problem.shift
        theta = solve(design.gram(weight) + prior, target)
    value, local = evaluate(theta)
    for _ in range(200):
        precision = design.gram(local.weight) + prior
        gradient = design.transposed_times(local.score) - prior @ theta + problem.shift
        step = solve(precision, gradient)
        gain = step @ gradient
        if gain < 1e-9:
            return theta, value, local, precision, True
        for _ in range(50):
            trial_value, trial = evaluate(theta + step)
            if trial_value >= value - 1e-12 * abs(value):
                break
            step = step / 2
        stalled = trial_value <= value and gain < 1e-4
        theta, value, local = theta + step, trial_value, trial
        if stalled:
            return theta, value, local, precision, True
    return theta, value, local, precision, False


def _times(matrix: Array, other: Array) -> Array:
    return matrix @ other if matrix.ndim == 2 else (other.T * matrix).T


def cholesky(matrix: Array) -> Array:
    """The lower factor, with as little added to the diagonal as rounding makes necessary."""
    for jitter in (0.0, 1e-14, 1e-12, 1e-10, 1e-8):
        padded = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = lapack.dpotrf(padded, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the posterior precision is not positive definite")


def solve(precision: Array, target: Array) -> Array:
    return lapack.dpotrs(cholesky(precision), target, lower=True)[0]


def inverse(precision: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    if not len(precision):
        return precision, 0.0
    factor = cholesky(precision)
    lower = lapack.dpotri(factor, lower=True)[0]
    return lower + lower.T - np.diag(lower.diagonal()), 2 * float(np.log(factor.diagonal()).sum())
