"""Likelihoods and their derivatives in NumPy. The twin of stan/functions/likelihood.stan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, xlogy

from apcstan.arrays import Array

CODES = {"poisson": 1, "negbin": 2, "binomial": 3, "normal": 4}
NOISE_NAMES = {"negbin": "overdispersion_sd", "normal": "residual_sd"}

# Far beyond any rate, and small enough that a square of its exponential is finite.
_LOG_LIMIT = 300.0
# Past the generator's range, where Poisson noise is below rounding.
_HUGE_MEAN = 1e15
# From here Stirling's series is more accurate than a difference of log gammas.
_HUGE_SHAPE = 1e4


def bounded_exp(log_value: Array) -> Array:
    return np.exp(np.minimum(log_value, _LOG_LIMIT))


class Derivatives(NamedTuple):
    value: float  # the log likelihood, up to a constant
    score: Array  # its derivative in each predictor
    weight: Array  # minus its second derivative
    skew: Array  # the derivative of the weight


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Independent cells. `size` is the exposure or the number of trials; normal cells have 1."""

    family: str
    y: Array
    size: Array

    @property
    def has_noise(self) -> bool:
        return self.family in NOISE_NAMES

    @property
    def observations(self) -> float:
        return len(self.y)

    def start(self) -> Array:
        """A predictor near the data, to start from."""
        if self.family == "normal":
            return self.y
        if self.family == "binomial":
            return np.log((self.y + 0.5) / (self.size - self.y + 0.5))
        return np.log((self.y + 0.5) / self.size)

    def derivatives(self, eta: Array, log_noise: float = 0.0) -> Derivatives:
        y = self.y
        size = self.size
        if self.family == "normal":
            weight = size * np.exp(-2 * log_noise)
            residual = y - eta
            value = -(weight @ residual**2) / 2 + self._noise_terms(log_noise)
            return Derivatives(value, weight * residual, weight, np.zeros_like(weight))

        if self.family == "binomial":
            p = expit(eta)
            weight = size * p * expit(-eta)
            value = y @ eta - size @ np.logaddexp(0, eta)
            return Derivatives(value, y - size * p, weight, weight * (1 - 2 * p))

        mean = size * bounded_exp(eta)
        if self.family == "poisson":
            return Derivatives(y @ eta - mean.sum(), y - mean, mean, mean)

        shape = self.shape(log_noise)
        p = mean / (mean + shape)
        weight = (y + shape) * p * shape / (mean + shape)
        value = y @ eta - (y + shape) @ np.log1p(mean / shape) + self._noise_terms(log_noise)
        return Derivatives(value, y - (y + shape) * p, weight, weight * (1 - 2 * p))

    def shape(self, log_noise: float) -> Array | float:
        """The negative binomial shape of each cell."""
        return float(np.exp(-2 * log_noise))

    def _noise_terms(self, log_noise: float) -> float:
        """The part of the log likelihood that has the noise scale and no predictor."""
        if self.family == "normal":
            return -len(self.y) * log_noise
        return float(rising(self.y, np.exp(-2 * log_noise)).sum())

    def moments(self, eta: Array, noise_sd: Array | float) -> tuple[Array, Array]:
        """The mean and variance of y."""
        if self.family == "normal":
            return eta, np.broadcast_to(np.square(noise_sd) / self.size, eta.shape)
        if self.family == "binomial":
            mean = self.size * expit(eta)
            return mean, mean * expit(-eta)
        mean = self.size * bounded_exp(eta)
        if self.family == "negbin":
            return mean, mean + (mean * noise_sd) ** 2
        return mean, mean

    def pearson_residuals(self, eta: Array, noise_sd: Array | float) -> Array:
        mean, variance = self.moments(eta, noise_sd)
        return (self.y - mean) / np.sqrt(np.maximum(variance, 1e-100))

    def pointwise(self, eta: Array, noise_sd: Array | float) -> Array:
        """The log density of each y, constants included. Leading axes of eta are draws."""
        y = self.y
        size = self.size
        if self.family == "normal":
            return -(((y - eta) / noise_sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(noise_sd)
        if self.family == "binomial":
            log_choose = gammaln(size + 1) - gammaln(y + 1) - gammaln(size - y + 1)
            return log_choose + y * eta - size * np.logaddexp(0, eta)
        mean = size * bounded_exp(eta)
        common = y * (eta + np.log(size)) - gammaln(y + 1)
        if self.family == "poisson":
            return common - mean
        shape = 1 / np.square(noise_sd)
        return common + rising(y, shape) - (y + shape) * np.log1p(mean / shape)

    def deviance(self, eta: Array) -> float:
        """Twice the distance from a perfect fit: Poisson for negbin too, squares for normal."""
        y = self.y
        mean, _ = self.moments(eta, 0.0)
        if self.family == "normal":
            return float(self.size @ (y - mean) ** 2)
        if self.family == "binomial":
            failures = self.size - y
            other_terms = xlogy(failures, failures) - xlogy(failures, self.size - mean)
        else:
            other_terms = mean - y
        return float(2 * np.sum(xlogy(y, y) - xlogy(y, mean) + other_terms))

    def replicate(self, eta: Array, noise_sd: Array | float, rng: np.random.Generator) -> Array:
        """New data of the same kind, one set for each draw of eta."""
        if self.family == "normal":
            return rng.normal(eta, noise_sd)
        if self.family == "binomial":
            p = expit(eta)
            whole_trials = np.floor(self.size)  # a fraction of a trial counts for that fraction
            from_fraction = (self.size - whole_trials) * (rng.random(eta.shape) < p)
            return rng.binomial(whole_trials.astype(np.int64), p) + from_fraction
        mean = self.size * bounded_exp(eta)
        if self.family == "negbin":
            shape = np.broadcast_to(1 / np.square(noise_sd), mean.shape)
            mean = mean * rng.gamma(shape, 1 / shape)
        huge = mean > _HUGE_MEAN
        return np.where(huge, mean, rng.poisson(np.where(huge, 0, mean)))


def rising(y: Array, shape: Array | float) -> Array:
    """log(gamma(y + shape) / (gamma(shape) shape^y)), accurate also where the shape is huge."""
    direct = gammaln(y + shape) - gammaln(shape) - y * np.log(shape)
    if np.max(shape) < _HUGE_SHAPE:
        return direct
    stirling = (y + shape - 0.5) * np.log1p(y / shape) - y - y / (12 * shape * (y + shape))
    return np.where(shape < _HUGE_SHAPE, direct, stirling)
