"""How far each cell's data lie from a predictor, on the predictor's own scale."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from apcstan.arrays import Array
from apcstan.models import observations
from apcstan.tables.table import Table

_FEW_EVENTS = 5.0  # below this many, the logarithm of a count is a biased residual


class Residuals(NamedTuple):
    """For each cell, on the predictor's scale."""

    value: Array  # 0 in a missing cell
    noise: Array  # the variance of counting noise; infinite in a missing cell


def residuals_of(table: Table, family: str, predictor: Array) -> Residuals:
    cells = table.observed
    likelihood = observations.likelihood_of(table, family)
    value = np.zeros(len(table))
    value[cells] = likelihood.start() - predictor[cells]
    noise = np.full(len(table), np.inf)
    if family == "normal":
        noise[cells] = 0
        return Residuals(value, noise)
    if family == "binomial":
        rate = expit(predictor[cells])
        information = likelihood.size * rate * (1 - rate) + 1e-12
    else:
        rate = np.exp(predictor[cells])
        information = likelihood.size * rate + 1e-12
    linear = (likelihood.y - likelihood.size * rate) / information
    value[cells] = np.where(information < _FEW_EVENTS, linear, value[cells])
    noise[cells] = 1 / information
    return Residuals(value, noise)


def gap_to_observed(residual: Array, noise: Array) -> Array:
    """What takes a predictor to its cell's observed rate. A zero count has no rate to go to.

    The residual of a small count is relative, and as a logarithm would overshoot many times.
    """
    is_relative = (noise > 1 / _FEW_EVENTS) & (residual > 0)
    return np.where(is_relative, np.log1p(residual.clip(0)), residual)
