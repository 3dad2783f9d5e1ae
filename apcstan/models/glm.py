"""Maximum likelihood for designs that may be short of full rank."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from apcstan.arrays import Array
from apcstan.models.design import Design
from apcstan.models.families import Derivatives, Likelihood


@dataclass(frozen=True, eq=False)
class Maximum:
    """One of the best solutions, in the rows of the design's basis: nodes, not coefficients."""

    estimate: Array
    covariance: Array  # at a dispersion of 1
    eta: Array
    rank: int
    finite: bool  # False where the likelihood rises for ever in some direction


class NewtonResult(NamedTuple):
    """The mode, and what holds there."""

    theta: Array
    log_density: float
    derivatives: Derivatives
    precision: Array
    converged: bool


def split_basis(design: Design) -> tuple[Array, Array]:
    """The design's basis, split into the directions that the data see and those they do not."""
    values, vectors = np.linalg.eigh(design.gram(np.ones(design.rows)))
    identified = values > 1e-11 * values[-1]
    return design.basis @ vectors[:, identified], design.basis @ vectors[:, ~identified]


def maximise(design: Design, likelihood: Likelihood) -> Maximum:
    basis, _ = split_basis(design)
    rank = basis.shape[1]
    full_rank = design.with_basis(basis)
    flat_prior = np.zeros((rank, rank))
    mode = newton(full_rank, likelihood, flat_prior, shift=np.zeros(rank), noise=0.0, theta=None)
    covariance, _ = inverse(mode.precision)

    # At a true maximum one more Newton step is nothing. On the way to infinity it stays near 1.
    gradient = full_rank.transposed_times(mode.derivatives.score)
    next_step = full_rank.times(covariance @ gradient)
    finite = likelihood.family == "normal" or (mode.converged and np.abs(next_step).max() < 0.1)
    return Maximum(
        estimate=basis @ mode.theta,
        covariance=basis @ covariance @ basis.T,
        eta=full_rank.times(mode.theta),
        rank=rank,
        finite=finite,
    )


def newton(
    design: Design,
    likelihood: Likelihood,
    prior: Array,
    shift: Array,
    noise: float,
    theta: Array | None,
    tolerance: float = 1e-9,
) -> NewtonResult:
    """The posterior mode, sought from `theta` if that is given.

    `prior` is a normal prior's precision, and `shift` is that times its mean. `noise` is the log
    of the likelihood's noise sd.
    """

    def evaluate(theta: Array) -> tuple[float, Derivatives]:
        derivatives = likelihood.derivatives(design.times(theta), noise)
        return derivatives.value - theta @ (prior @ theta / 2 - shift), derivatives

    if theta is None:  # start by weighted least squares, on a predictor near the data
        eta = likelihood.start()
        weight = likelihood.derivatives(eta, noise).weight
        target = design.transposed_times(weight * eta) + shift
        theta = solve(design.gram(weight) + prior, target)

    value, derivatives = evaluate(theta)
    for _ in range(200):
        precision = design.gram(derivatives.weight) + prior
        gradient = design.transposed_times(derivatives.score) - prior @ theta + shift
        step = solve(precision, gradient)
        gain = step @ gradient
        if gain < tolerance:
            return NewtonResult(theta, value, derivatives, precision, converged=True)

        last_value = value
        for _ in range(50):  # halve the step until the density does not fall
            value, derivatives = evaluate(theta + step)
            if value >= last_value - 1e-12 * abs(last_value):
                break
            step = step / 2
        theta = theta + step
        stalled = value <= last_value and gain < 1e-4
        if stalled:
            return NewtonResult(theta, value, derivatives, precision, converged=True)
    return NewtonResult(theta, value, derivatives, precision, converged=False)


def cholesky(matrix: Array) -> Array:
    """The lower factor, with as little added to the diagonal as rounding makes necessary."""
    for jitter in (0.0, 1e-14, 1e-12, 1e-10, 1e-8):
        padded = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = lapack.dpotrf(padded, lower=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the posterior precision is not positive definite")


def solve(precision: Array, target: Array) -> Array:
    solution, _ = lapack.dpotrs(cholesky(precision), target, lower=True)
    return solution


def inverse(precision: Array) -> tuple[Array, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    if not len(precision):
        return precision, 0.0
    factor = cholesky(precision)
    lower_triangle, _ = lapack.dpotri(factor, lower=True)
    covariance = lower_triangle + lower_triangle.T - np.diag(lower_triangle.diagonal())
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    return covariance, log_determinant
