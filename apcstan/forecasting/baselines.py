"""The simple forecasts that a backtest sets against the model's."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.lee_carter import fitting_cells, simulate
from apcstan.forecasting.lee_carter_fit import fit_lee_carter
from apcstan.forecasting.shocks import cells_in_years
from apcstan.models import observations
from apcstan.models.families import Likelihood
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

_LINE_THROUGH = 5  # periods
_DRAWS = 1000


class Prediction(NamedTuple):
    point: Array  # for each cell
    draws: Array  # draws x cells; a single draw where there is no interval


def frozen_rates(past: Table, future: Grid) -> Prediction:
    """Each age keeps its last rate."""
    rates = np.zeros(len(future))
    for age in np.unique(future.age_at):
        rates[future.age_at == age] = past.value[_observed_at_age(past, age)[-1]]
    return Prediction(rates, rates[None])


def log_linear(past: Table, future: Grid, rng: np.random.Generator) -> Prediction:
    """A least-squares line through each age's last log rates, with t errors."""
    values = _logarithms(past)
    line = np.zeros(len(future))
    draws = np.zeros((_DRAWS, len(future)))
    for age in np.unique(future.age_at):
        cells = _observed_at_age(past, age)[-_LINE_THROUGH:]
        ahead = future.age_at == age
        times = past.grid.period_at[cells]
        n = len(cells)
        df = max(n - 2, 1)
        x = times - times.mean()
        y = values[cells]
        new_x = future.period_at[ahead] - times.mean()
        slope = x @ y / (x @ x) if n > 1 else 0.0
        variance = np.sum((y - y.mean() - slope * x) ** 2) / df
        sd = np.sqrt(variance * (1 + 1 / n + new_x**2 / max(x @ x, 1e-9)))
        line[ahead] = y.mean() + slope * new_x
        draws[:, ahead] = line[ahead] + sd * rng.standard_t(df, (_DRAWS, 1)).clip(-10, 10)
    if past.kind == "outcome":
        return Prediction(line, draws)
    return Prediction(np.exp(line), np.exp(draws.clip(max=np.nanmax(values) + 5)))


@one_blas_thread()
def lee_carter(past: Table, family: str, future: Table, choices: Choices, seed: int) -> Prediction:
    """Lee-Carter, from the table alone. It leaves out the shocks that are named, and seeks none."""
    rng = np.random.default_rng([seed, 8])
    cells = fitting_cells(past, cells_in_years(past.grid, choices.shocks), choices.lookback)
    if len(np.unique(past.grid.period_low[cells])) < LEAST_GROUPS:  # a stratum may have so few
        cells = past.observed
    model = fit_lee_carter(past.grid, cells, observations.likelihood_of(past, family, cells))
    predictor = simulate(model, future.grid, choices.start, _DRAWS, rng)
    point = np.median(observations.to_values(past, family, predictor), axis=0)

    passing_sd = model.passing_sd[age_nodes(past.grid, future.grid)]
    predictor += passing_sd * rng.standard_normal(predictor.shape)
    if family == "normal":
        return Prediction(point, observations.to_values(past, family, predictor))
    counting = "binomial" if family == "binomial" else "poisson"
    events = Likelihood(counting, future.events, future.exposure).replicate(predictor, 0.0, rng)
    return Prediction(point, events / future.exposure * past.per)


def _observed_at_age(table: Table, age: float) -> Array:
    return table.observed[table.grid.age_at[table.observed] == age]


def _logarithms(table: Table) -> Array:
    """Each cell's log rate, in which a count of zero is half an event; or else its outcome."""
    if table.kind == "outcome":
        return table.value
    rates = table.value.copy()
    if table.kind == "counts":
        is_zero = rates == 0
        rates[is_zero] = 0.5 * table.per / table.exposure[is_zero]
    return np.log(rates)
