"""Summaries of the rates of a fit or a forecast, each computed draw by draw."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis import standards
from apcstan.analysis.forecasting.forecast import Forecast
from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_choice, listing
from apcstan.models import summaries
from apcstan.models.table_fit import Fit
from apcstan.tables import labels
from apcstan.tables.grid import Grid, closed, distinct
from apcstan.tables.reading import exposure_on
from apcstan.tables.table import Table

Rates = Fit | Forecast


def total_fertility_rate(
    result: Rates, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each period, the sum of its rates over single years of age, for one woman.

    `observed` is as in `Forecast.rates`, here and in the other summaries. A fit ignores it.
    """
    years = _years(_grid(result)) / _table(result).per
    return _by_period(result, prob, observed, years)


def mean_age_at_birth(result: Rates, prob: float = 0.95, *, observed: bool = True) -> pd.DataFrame:
    """For each period, the mean of the ages weighted by their rates."""
    grid = _grid(result)
    return _by_period(result, prob, observed, _years(grid) * grid.age_at, _years(grid))


def age_standardised_rate(
    result: Rates, standard: Any = "who", prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each period, the directly standardised rate over the table's ages, in its unit.

    `standard` is "who", "segi", "europe2013" or "us2000"; or weights, as a mapping from the
    table's age labels or a sequence in their order.
    """
    grid, every = _grid(result), _table(result).grid
    low, high, _ = distinct(every.age_low, every.age_high)
    if isinstance(standard, str):
        name = check_choice("standard", standard.lower().replace(" ", ""), standards.STANDARDS)
        weights = standards.weights(name, low, high)
    else:
        weights = _own_weights(standard, list(map(labels.written, low, high)))
    if not weights.sum() > 0:
        raise InputError("The standard has nobody at the table's ages. Give other weights.")
    cells = weights[np.searchsorted(low, grid.age_low)] * _fraction(grid) / weights.sum()
    return _by_period(result, prob, observed, cells)


def expected_events(
    result: Rates, exposure: Any = None, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each period, the events in `exposure`: a table of it, or a number for each cell.

    By default it is the table's own, or that of the forecast.
    """
    table = _table(result)
    if exposure is not None:
        sizes = exposure_on(exposure, _grid(result))
        result = replace(result, _exposure=sizes) if isinstance(result, Forecast) else result
    elif table.kind != "counts":
        raise InputError("The table has rates and no exposure. Give exposure=.")
    else:
        sizes = result._exposure if isinstance(result, Forecast) else np.nan_to_num(table.exposure)
    return _by_period(result, prob, observed, sizes / table.per)


def completed_fertility(
    result: Rates, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each cohort that passes through every age, the sum of its rates, for one woman.

    A forecast completes younger cohorts. `forecast` marks them, and `forecast_share` is the part
    of their births that is still to come.
    """
    table = _table(result)
    fit = result.fit if isinstance(result, Forecast) else result
    grid, ages = table.grid, table.grid.age
    future = result._grid if isinstance(result, Forecast) else grid.take(np.empty(0, int))
    first = np.unique(ages.node, return_index=True)[1]
    times = [
        np.r_[grid.period_at[ages.node == a], future.period_at[np.isclose(future.age_at, at)]]
        for a, at in enumerate(ages.midpoint)
    ]
    born = times[0] - ages.midpoint[0]
    for own, at in zip(times, ages.midpoint, strict=True):
        born = born[(born + at > own[0] - 1e-6) & (born + at < own[-1] + 1e-6)]
    if not len(born):
        raise InputError("No cohort passes through every age in these periods. Forecast further.")
    past: Any = 0.0
    coming: Any = 0.0
    for a, (own, at) in enumerate(zip(times, ages.midpoint, strict=True)):
        weights = np.array([np.interp(born + at, own, unit) for unit in np.eye(len(own))]).round(6)
        weights *= _years(grid)[first[a]] / table.per
        cells = positions(ages.node == a)
        past = past + fit._values(cells) @ weights[: len(cells)]
        if isinstance(result, Forecast):
            rates = result._values(observed)[:, result._age == a]
            coming = coming + rates @ weights[len(cells) :]
    if isinstance(result, Forecast):
        past = past[:: -(-len(past) // len(coming))]  # a long forecast keeps fewer draws
    total, half = past + coming, np.median(grid.cohort.width) / 2
    share = np.mean(coming + 0 * past, axis=0) / total.mean(axis=0)
    names = {"cohort": list(map(labels.written, born - half, born + half)), "midpoint": born}
    marks = {"forecast": share > 0, "forecast_share": share}
    return pd.DataFrame(names | summaries.summarise(total, prob) | marks)


def _table(result: Any) -> Table:
    if not isinstance(result, Fit | Forecast):
        raise InputError(f"Give the result of fit() or forecast(), not a {type(result).__name__}.")
    table = result.fit.table if isinstance(result, Forecast) else result.table
    if table.kind == "outcome":
        raise InputError("This summary is of rates, and the table has an outcome.")
    return table


def _grid(result: Rates) -> Grid:
    return result._grid if isinstance(result, Forecast) else _table(result).grid


def _fraction(grid: Grid) -> Array:
    """Of its age and period that a cell covers."""
    group = distinct(grid.age_low, grid.period_low)[2]
    return 1 / np.bincount(group)[group]


def _years(grid: Grid) -> Array:
    young, old = closed(grid.age_low, grid.age_high)
    return (old - young) * _fraction(grid)


def _whole_periods(result: Rates) -> Iterator[Array]:
    """The cells of each period that has every age."""
    grid, ages = _grid(result), len(_table(result).grid.age)
    every = (positions(grid.period_low == low) for low in np.unique(grid.period_low))
    return (cells for cells in every if len(cells) == ages)


def _by_period(
    result: Rates, prob: float, observed: bool, weights: Array, over: Array | None = None
) -> pd.DataFrame:
    grid, rows = _grid(result), []
    names = grid.cell_labels("period")
    drawn = result._values(observed) if isinstance(result, Forecast) else np.empty(0)
    for cells in _whole_periods(result):
        rates = drawn[:, cells] if isinstance(result, Forecast) else result._values(cells)
        total = rates @ weights[cells]
        if over is not None:  # a draw without a birth has no mean age
            births = rates @ over[cells]
            total = total[births > 0] / births[births > 0]
        row = {"period": names[cells[0]], "period_start": grid.period_low[cells[0]]}
        rows.append(row | {"median": np.median(total)} | summaries.summarise(total, prob))
    columns = ["period", "period_start", "mean", "median", "sd", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns)


def _own_weights(given: Any, names: list[str]) -> Array:
    if isinstance(given, Mapping | pd.Series):
        by_label = {str(label): weight for label, weight in given.items()}
        given = [by_label[name] for name in names if name in by_label]
    try:
        weights = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(names),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"standard needs a weight of 0 or more for each age: {listing(names, 30)}."
        )
    return weights
