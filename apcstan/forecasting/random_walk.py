"""A random walk with drift in calendar time, judged from a series that is seen with noise."""

import numpy as np
from scipy import linalg
from scipy.special import softmax

from apcstan.arrays import Array

# The walk's sd, over that which the steps show. Two steps alone would put no limit on it.
_CANDIDATES = np.linspace(0, 3, 301)[1:]


def simulate_changes(
    times: Array, values: Array, noise: Array, years: Array, size: int, rng: np.random.Generator
) -> Array:
    """Draws x `years` of the change from the last time. `noise` is each value's variance.

    Each draw has its own drift and sd, from their posterior. Without noise the drift is centred
    on the slope from the first value to the last, and a change has a t distribution.
    """
    if len(times) < 2:
        return np.zeros((size, len(years)))
    drift, sd = _draw_drift_and_sd(times, values, noise, size, rng)
    steps = np.sqrt(np.diff(years, prepend=0)) * rng.standard_normal((size, len(years)))
    return drift[:, None] * years + sd[:, None] * steps.cumsum(axis=1)


def _draw_drift_and_sd(
    times: Array, values: Array, noise: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Both are for a year. Their priors are flat and Jeffreys's."""
    # Neighbouring steps share a value's noise. These combinations of steps are independent.
    differences = np.diff(np.eye(len(times)), axis=0) / np.sqrt(np.diff(times))[:, None]
    step_noise, rotation = linalg.eigh(differences * noise @ differences.T)
    step_noise = step_noise.clip(0)
    steps = rotation.T @ differences @ values
    spans = rotation.T @ differences @ times

    mean_slope = (values[-1] - values[0]) / (times[-1] - times[0])
    shown_variance = np.sum((steps - mean_slope * spans) ** 2) / max(len(steps) - 1, 1)
    sds = _CANDIDATES * np.sqrt(max(shown_variance, step_noise.min(), 1e-24))

    precision = 1 / (sds[:, None] ** 2 + step_noise)  # candidates x steps
    information = precision @ spans**2
    drifts = precision @ (spans * steps) / information
    squares = np.sum(precision * (steps - drifts[:, None] * spans) ** 2, axis=1)
    log_likelihood = (np.log(precision).sum(axis=1) - np.log(information) - squares) / 2
    log_prior = np.log(sds * np.linalg.norm(precision, axis=1))
    chosen = rng.choice(len(sds), size, p=softmax(log_likelihood + log_prior))
    return drifts[chosen] + rng.standard_normal(size) / np.sqrt(information[chosen]), sds[chosen]
