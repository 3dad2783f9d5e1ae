"""Summaries of the rates of a fit or a forecast, each computed draw by draw."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_choice
from apcstan.forecasting.methods import Forecast
from apcstan.models import intervals, populations
from apcstan.models.fit import Fit
from apcstan.reading import age_groups
from apcstan.summaries import age_coverage, standard_populations
from apcstan.summaries.standard_populations import own_weights
from apcstan.tables import labels
from apcstan.tables.grid import Grid, closed, distinct
from apcstan.tables.table import Table

Rates = Fit | Forecast


def total_fertility_rate(
    result: Rates, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each period, the sum of its rates over single years of age, for one woman.

    Here and in the other summaries, the column `ages` says what is covered, and a fit or forecast
    with strata gives the rows of each stratum.

    Args:
        result: A fit or a forecast.
        prob: The probability that each interval holds.
        observed: True asks for the population's own rates. For a fit, those are each cell's rate
            given its count; for a forecast, the rates that will be observed. False asks for the
            model's smooth rates.

    Returns:
        A DataFrame with a row for each period: the `mean`, and an interval from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> first = apcstan.total_fertility_rate(fit).iloc[0]
        >>> print(first["period"], round(first["mean"]))
        1950-1954 5
    """
    if populations.has_strata(result):
        return populations.by_stratum(
            result, lambda r: total_fertility_rate(r, prob, observed=observed)
        )
    age_coverage.check_fertility(_table(result))
    years = _years(_grid(result)) / _table(result).per
    return _by_period(result, prob, observed, years)


def mean_age_at_birth(result: Rates, prob: float = 0.95, *, observed: bool = True) -> pd.DataFrame:
    """For each period, the mean of the ages weighted by their rates.

    Args:
        result: A fit or a forecast.
        prob: The probability that each interval holds.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each period: the `mean`, and an interval from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> first = apcstan.mean_age_at_birth(fit).iloc[0]
        >>> print(first["period"], round(first["mean"]))
        1950-1954 28
    """
    if populations.has_strata(result):
        return populations.by_stratum(
            result, lambda r: mean_age_at_birth(r, prob, observed=observed)
        )
    grid = _grid(result)
    return _by_period(result, prob, observed, _years(grid) * grid.age_at, _years(grid))


def age_standardised_rate(
    result: Rates, standard: Any = "who", prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each period, the directly standardised rate over the table's ages, in its unit.

    Ages without events count, with a rate of 0.

    Args:
        result: A fit or a forecast.
        standard: "who", "segi", "europe2013", "us2000" or "gbd"; or weights, as a mapping from age
            labels or a sequence in the ages' order.
        prob: The probability that each interval holds.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each period: the `mean`, and an interval from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> fit = apcstan.fit(apcstan.datasets.ontario(), method="laplace", seed=1)
        >>> rates = apcstan.age_standardised_rate(fit, "segi")["mean"]
        >>> bool(rates.iloc[-1] < rates.iloc[0] / 2)  # incidence more than halved
        True
    """
    if populations.has_strata(result):
        return populations.by_stratum(
            result, lambda r: age_standardised_rate(r, standard, prob, observed=observed)
        )
    table, grid = _table(result), _grid(result)
    low, high = age_coverage.groups(table)
    if isinstance(standard, str):
        name = check_choice(
            "standard", standard.lower().replace(" ", ""), standard_populations.STANDARDS
        )
        weights = standard_populations.weights(name, low, high)
    else:
        weights = own_weights(standard, low, high, np.isin(low, table.grid.age_low.clip(0)))
    given = ~np.isnan(weights)
    if not (people := weights[given].sum()) > 0:
        raise InputError("The standard has nobody at the table's ages. Give other weights.")
    cells = weights[np.searchsorted(low, grid.age_low.clip(0))] * _fraction(grid) / people
    found = _by_period(result, prob, observed, cells)
    return found.assign(ages=age_groups.written(low[given], high[given]))


def completed_fertility(
    result: Rates, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each cohort that passes through every age, the sum of its rates, for one woman.

    A forecast completes younger cohorts. `forecast` marks them, and `forecast_share` is the part
    of their births that is still to come.

    Args:
        result: A fit or a forecast.
        prob: The probability that each interval holds.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each cohort: the `mean`, and an interval from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> children = apcstan.completed_fertility(fit)["mean"]
        >>> [round(children.iloc[0]), round(children.iloc[-1])]  # the first cohort and the last
        [4, 2]
    """
    if populations.has_strata(result):
        return populations.by_stratum(
            result, lambda r: completed_fertility(r, prob, observed=observed)
        )
    table = _table(result)
    fit = result.fit if isinstance(result, Forecast) else result
    grid, axis = table.grid, table.grid.age
    future = result._grid if isinstance(result, Forecast) else grid.take(np.empty(0, int))
    first = np.unique(axis.node, return_index=True)[1]
    times = [
        np.r_[grid.period_at[axis.node == a], future.period_at[np.isclose(future.age_at, at)]]
        for a, at in enumerate(axis.midpoint)
    ]
    born = times[0] - axis.midpoint[0]
    for own, at in zip(times, axis.midpoint, strict=True):
        born = born[(born + at > own[0] - 1e-6) & (born + at < own[-1] + 1e-6)]
    if not len(born):
        raise InputError("No cohort passes through every age in these periods. Forecast further.")
    age_coverage.check_fertility(table)
    years = _years(grid) * age_coverage.has_events(table, grid) / table.per
    past: Any = 0.0
    coming: Any = 0.0
    for a, (own, at) in enumerate(zip(times, axis.midpoint, strict=True)):
        weights = np.array([np.interp(born + at, own, unit) for unit in np.eye(len(own))]).round(6)
        weights *= years[first[a]]
        cells = positions(axis.node == a)
        past = past + fit._values(cells, observed) @ weights[: len(cells)]
        if isinstance(result, Forecast):
            rates = result._values(observed)[:, result._age == a]
            coming = coming + rates @ weights[len(cells) :]
    if isinstance(result, Forecast):
        past = past[:: -(-len(past) // len(coming))]  # a long forecast keeps fewer draws
    total, half = past + coming, np.median(grid.cohort.width) / 2
    share = np.mean(coming + 0 * past, axis=0) / total.mean(axis=0)
    names = {"cohort": list(map(labels.written, born - half, born + half)), "midpoint": born}
    marks = {"forecast": share > 0, "forecast_share": share, "ages": age_coverage.stated(table)}
    return pd.DataFrame(names | intervals.summarise(total, prob) | marks)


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
    grid, count = _grid(result), len(_table(result).grid.age)
    every = (positions(grid.period_low == low) for low in np.unique(grid.period_low))
    return (cells for cells in every if len(cells) == count)


def _by_period(
    result: Rates, prob: float, observed: bool, weights: Array, over: Array | None = None
) -> pd.DataFrame:
    table, grid, rows = _table(result), _grid(result), []
    counted = age_coverage.has_events(table, grid)
    names = grid.cell_labels("period")
    drawn = result._values(observed) if isinstance(result, Forecast) else np.empty(0)
    for cells in _whole_periods(result):
        cells = cells[counted[cells]]
        rates = drawn[:, cells] if isinstance(result, Forecast) else result._values(cells, observed)
        total = rates @ weights[cells]
        if over is not None:  # a draw without a birth has no mean age
            births = rates @ over[cells]
            total = total[births > 0] / births[births > 0]
        row = {"period": names[cells[0]], "period_start": grid.period_low[cells[0]]}
        rows.append(row | {"median": np.median(total)} | intervals.summarise(total, prob))
    columns = ["period", "period_start", "mean", "median", "sd", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns).assign(ages=age_coverage.stated(table))
