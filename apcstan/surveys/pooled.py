"""The likelihood of respondents who share a predictor, from their sufficient statistics."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from apcstan.arrays import Array
from apcstan.models.families import Likelihood, rising


@dataclass(frozen=True, eq=False)
class Pooled(Likelihood):
    """`size` is each cell's total weight, and `y` its total (for the normal family, its mean).

    A sum of n negative binomials of shape v has shape nv, and is not sufficient for v: that
    also needs the `frequency` of each distinct `count`.
    """

    within: Array  # each cell's sum of squares about its mean
    count: Array
    frequency: Array

    @classmethod
    def of(cls, family: str, y: Array, weight: Array, cell: Array) -> "Pooled":
        """Pool respondents, each of whom has an outcome, a weight and a cell."""
        size = np.bincount(cell, weight)
        total = np.bincount(cell, weight * y)
        mean = total / size
        no_counts = np.empty(0)
        if family == "binomial":
            within: Array = total * (1 - mean)
            return cls(family, np.minimum(total, size), size, within, no_counts, no_counts)
        within = np.bincount(cell, weight * (y - mean[cell]) ** 2)
        if family == "normal":
            return cls(family, mean, size, within, no_counts, no_counts)
        codes, count = pd.factorize(y)
        frequency = np.bincount(codes, weight)
        return cls(family, total, size, within, count, frequency)

    @property
    def observations(self) -> float:
        return float(self.size.sum())

    @property
    def constant(self) -> float:
        """The part of the respondents' log likelihood that `derivatives` leaves out."""
        if self.family == "normal":
            return -self.size.sum() * np.log(2 * np.pi) / 2
        return -float(self.frequency @ gammaln(self.count + 1))

    def shape(self, log_noise: float) -> Array:
        return self.size * np.exp(-2 * log_noise)

    def _noise_terms(self, log_noise: float) -> float:
        if self.family == "normal":
            return -self.size.sum() * log_noise - self.within.sum() * np.exp(-2 * log_noise) / 2
        return float(self.frequency @ rising(self.count, np.exp(-2 * log_noise)))

    def pearson(self, eta: Array, noise_sd: float) -> float:
        """Pearson's statistic over the respondents."""
        one_respondent = Likelihood(self.family, self.y, np.ones(len(self.size)))
        mean, variance = one_respondent.moments(eta, noise_sd)
        cell_mean = self.y if self.family == "normal" else self.y / self.size
        squares = self.within + self.size * (cell_mean - mean) ** 2
        return float(np.sum(squares / (variance + 1e-100)))
