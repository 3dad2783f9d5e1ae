"""The weighted least squares of the NCI's age-period-cohort web tool."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.classical.solution import FitStatistics
from apcstan.models.design import Design
from apcstan.tables.table import Table

NO_EVENTS = 0.1  # what the tool puts in place of a count of 0


class LeastSquares(NamedTuple):
    estimate: Array
    covariance: Array  # at a dispersion of 1
    statistics: FitStatistics


def least_squares(table: Table, design: Design) -> LeastSquares:
    """Fit the log rates, weighted by their events."""
    events = table.events[table.observed]
    events = np.where(events == 0, NO_EVENTS, events)
    log_rate = np.log(events / table.exposure[table.observed])
    matrix = design.dense

    # The rank is taken without the weights, whose range could hide a direction.
    values, vectors = np.linalg.eigh(design.gram(np.ones(len(events))))
    identified = vectors[:, values > 1e-10 * values[-1]]
    information = identified.T @ design.gram(events) @ identified
    covariance = identified @ np.linalg.solve(information, identified.T)
    coefficients = covariance @ (matrix.T @ (events * log_rate))

    squares = float(events @ (log_rate - matrix @ coefficients) ** 2)
    df = len(events) - identified.shape[1]
    dispersion = squares / df if df else np.nan
    return LeastSquares(
        estimate=design.basis @ coefficients,
        covariance=design.basis @ covariance @ design.basis.T,
        statistics=FitStatistics(squares, df, dispersion),
    )


def variance_scale(dispersion: float) -> float:
    """The factor on variances: the dispersion, but 1 where that is less or undefined."""
    return float(np.fmax(1, dispersion))
