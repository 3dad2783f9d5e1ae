"""The noise in future rates, for a program that has its own likelihood."""

import numpy as np
from scipy.special import chdtri

from apcstan.forecasting.history import history_of
from apcstan.models.posterior import Posterior
from apcstan.models.residuals import residuals_of

_CANDIDATES = np.r_[0, np.geomspace(1e-3, 1, 200)]  # shares of the widest sd that could be


def passing_sd(population: Posterior) -> float:
    """The program's `noise_sd`, or else how rough the cells are beyond counting noise.

    Roughness is the median contrast within squares of four cells. No correction by age or by
    period changes that, and neither does one of a few cells.
    """
    if isinstance(population.noise_sd, np.ndarray):
        return float(population.noise_sd.mean())
    residuals = residuals_of(population.stack, population.family, population.mean_predictor)
    cells = history_of(population).cells  # -1 where the table has none, which picks what is added
    value = np.append(residuals.value, 0)[cells]
    noise = np.append(residuals.noise, np.inf)[cells]

    contrast = np.diff(np.diff(value, axis=0), axis=1)
    counting = noise[1:, 1:] + noise[1:, :-1] + noise[:-1, 1:] + noise[:-1, :-1]
    is_whole = np.isfinite(counting)
    if not is_whole.any():
        return 0.0
    squares = contrast[is_whole] ** 2
    for sd in _CANDIDATES * np.sqrt(squares.max()):
        variance = counting[is_whole] + 4 * sd**2
        if np.median(squares - chdtri(1, 0.5) * variance) <= 0:
            break
    return float(sd)
