"""The simple forecasts that a backtest sets against the model's."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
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
