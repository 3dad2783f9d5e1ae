"""Pareto-smoothed importance sampling (PSIS), for many cells at once.

This is the method of Vehtari et al. (2024), and the tests hold it to ArviZ's values. It is here
because ArviZ is slow to import and takes one cell at a time, which costs more than a small fit.
"""

import math

import numpy as np
from scipy.special import exprel, softmax

from apcstan.arrays import Array

# A weak prior on k, which steadies it in a short tail.
_PRIOR_K = 0.5
_PRIOR_DRAWS = 10


def smooth(log_ratios: Array) -> tuple[Array, Array]:
    """Unnormalised log weights (cells x draws) from the log ratios, and each cell's Pareto k.

    A cell whose tail cannot be fitted, as where one draw takes all the weight, keeps its ratios
    and has a k of infinity.
    """
    draws = log_ratios.shape[1]
    tail_length = math.floor(min(draws / 5, 3 * math.sqrt(draws)))
    largest = _largest_draws(log_ratios, tail_length + 1)  # the tail, and the draw below it
    log_largest = np.take_along_axis(log_ratios, largest, axis=1)
    with np.errstate(all="ignore"):  # a fit that overflows is reported by its k
        log_tail, pareto_k = _smooth_tail(log_largest)

    is_fitted = np.isfinite(log_tail.max(axis=1))
    log_tail[~is_fitted] = log_largest[~is_fitted, 1:]
    pareto_k[~is_fitted] = np.inf
    log_weights = log_ratios.copy()
    np.put_along_axis(log_weights, largest[:, 1:], log_tail, axis=1)
    return log_weights, pareto_k


def _largest_draws(values: Array, count: int) -> Array:
    """Where each row's largest values are, in rising order of value."""
    positions = np.argpartition(values, -count, axis=1)[:, -count:]
    order = np.argsort(np.take_along_axis(values, positions, axis=1), axis=1)
    return np.take_along_axis(positions, order, axis=1)


def _smooth_tail(log_largest: Array) -> tuple[Array, Array]:
    """Log quantiles of a Pareto fit, to stand for all but the first column, and the fit's k."""
    log_maximum = log_largest[:, -1:]
    ratios = np.exp(log_largest - log_maximum)
    cutoff = ratios[:, :1]
    excess = ratios[:, 1:] - cutoff
    pareto_k, scale = _fit_pareto(excess)

    tail_length = excess.shape[1]
    probabilities = (np.arange(tail_length) + 0.5) / tail_length
    exponential_quantiles = -np.log1p(-probabilities)
    stretch = exprel(pareto_k[:, None] * exponential_quantiles)
    quantiles = cutoff + scale[:, None] * exponential_quantiles * stretch
    capped = np.minimum(quantiles, 1)  # no weight may pass the largest ratio
    return log_maximum + np.log(capped), pareto_k


def _fit_pareto(excess: Array) -> tuple[Array, Array]:
    """The k and the scale of a generalised Pareto distribution for each sorted row.

    This is the estimator of Zhang and Stephens (2009): the posterior mean, on a grid, of
    theta = -k / scale.
    """
    length = excess.shape[1]
    grid_size = 30 + math.isqrt(length)
    offsets = 1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))
    quartile = excess[:, math.floor(length / 4 + 0.5) - 1]
    thetas = 1 / excess[:, -1] + offsets[:, None] / (3 * quartile)  # grid x cells

    def best_k(theta: Array) -> Array:
        return np.log1p(-theta[:, None] * excess).mean(axis=1)

    ks = np.array([best_k(theta) for theta in thetas])
    log_likelihood = length * (np.log(-thetas / ks) - ks - 1)
    theta = np.sum(thetas * softmax(log_likelihood, axis=0), axis=0)
    k = best_k(theta)
    steadied_k = (length * k + _PRIOR_DRAWS * _PRIOR_K) / (length + _PRIOR_DRAWS)
    return steadied_k, -k / theta
