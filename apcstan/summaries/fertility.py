"""Summaries of births: total and completed fertility, and the mean age at birth."""

from functools import partial

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import DataWarning, InputError, warn
from apcstan.forecasting.forecast import Forecast
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates
from apcstan.summaries import age_coverage
from apcstan.summaries.lifelines import passage_weights, years_in_cells
from apcstan.summaries.period_sums import sum_by_period, years_of_age
from apcstan.summaries.populations import for_each_population
from apcstan.tables import labels
from apcstan.tables.grid import Grid, distinct_intervals, finite_bounds
from apcstan.tables.table import Table

# Births to one woman. The highest national rates on record are under 9, and the lowest over 0.5.
_MOST_BIRTHS = 16.0
_FEWEST_BIRTHS = 0.1


def total_fertility_rate(
    result: Fit | Forecast, prob: float = 0.95, *, observed: bool = True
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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> first = apcstan.total_fertility_rate(fit).iloc[0]
        >>> print(first["period"], round(first["mean"]))
        1950-1954 5
    """
    return for_each_population(result, partial(_total_fertility, prob=prob), observed)


def mean_age_at_birth(
    result: Fit | Forecast, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> first = apcstan.mean_age_at_birth(fit).iloc[0]
        >>> print(first["period"], round(first["mean"]))
        1950-1954 28
    """
    return for_each_population(result, partial(_mean_age, prob=prob), observed)


def completed_fertility(
    result: Fit | Forecast, prob: float = 0.95, *, observed: bool = True
) -> pd.DataFrame:
    """For each cohort that passes through every age, the sum of its rates, for one woman.

    A forecast completes younger cohorts. `forecast` marks them, and `forecast_share` is the part
    of their births that is still to come.

    Args:
        result: A fit or a forecast.
        prob: The probability that each interval holds.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each cohort: the `mean`, the `median`, and an interval from
        `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> children = apcstan.completed_fertility(fit)["mean"]
        >>> [round(children.iloc[0]), round(children.iloc[-1])]  # the first cohort and the last
        [4, 2]
    """
    return for_each_population(result, partial(_completed_fertility, prob=prob), observed)


def _total_fertility(rates: Rates, observed: bool, prob: float) -> pd.DataFrame:
    _check_unit(rates.table)
    return sum_by_period(rates, years_of_age(rates.grid) / rates.table.per, prob, observed)


def _mean_age(rates: Rates, observed: bool, prob: float) -> pd.DataFrame:
    years = years_of_age(rates.grid)
    return sum_by_period(rates, years * rates.grid.age_at, prob, observed, divisor_weights=years)


def _completed_fertility(rates: Rates, observed: bool, prob: float) -> pd.DataFrame:
    table = rates.table
    lifetime = rates.with_past()
    grid = lifetime.grid
    cells_by_age = [positions(np.isclose(grid.age_at, age)) for age in table.grid.age.midpoint]
    ages = _cohort_ages(table.grid)
    born = _whole_cohorts(grid, ages, cells_by_age)
    _check_unit(table)

    years = np.where(age_coverage.has_events(table, table.grid), years_of_age(table.grid), 0)
    births = np.zeros(())
    births_to_come = np.zeros(())
    durations = years_in_cells(grid, table.grid.age.width)
    for age, duration, cells in zip(ages, durations, cells_by_age, strict=True):
        widths = grid.period_high[cells] - grid.period_low[cells]
        weights = passage_weights(born + age, duration, grid.period_at[cells], widths)
        weights *= years[cells[0]] / table.per
        draws = lifetime.draws(cells, observed=observed)
        is_future = cells >= len(table)
        births = births + draws @ weights
        births_to_come = births_to_come + draws[:, is_future] @ weights[is_future]

    half_span = np.median(table.grid.cohort.width) / 2
    cohorts = list(map(labels.cohort_label_of, born - half_span, born + half_span))
    share_to_come = births_to_come.mean(axis=0) / births.mean(axis=0)
    frame = pd.DataFrame({"cohort": cohorts, "midpoint": born} | intervals.summarise(births, prob))
    return frame.assign(
        forecast=share_to_come > 0,
        forecast_share=share_to_come,
        ages=age_coverage.covered_ages(table, rates.scope),
        median=np.median(births, axis=0),  # last, so that the released columns keep their places
    )


def _cohort_ages(grid: Grid) -> Array:
    """For each age node, the years from the middle of a cohort's births to the middle of its cell.

    A lower Lexis triangle has more of a cohort's elder members, and an upper one of its younger.
    Allowing for that makes a cohort the sum of its own triangles, with none of its neighbours'.
    """
    _, first_cells = np.unique(grid.age.node, return_index=True)
    return grid.age.midpoint - grid.half[first_cells] * grid.age.width / 6


def _whole_cohorts(grid: Grid, ages: Array, cells_by_age: list[Array]) -> Array:
    """The mean years of birth of the cohorts that pass through every age."""
    # Triangles follow true birth cohorts, and an open age beside them is a square that does not.
    anchor = int(np.argmax([grid.half[cells[0]] != 0 for cells in cells_by_age]))
    born = grid.period_at[cells_by_age[anchor]] - ages[anchor]
    for age, cells in zip(ages, cells_by_age, strict=True):
        first, last = grid.period_at[cells[[0, -1]]]
        born = born[(born + age > first - 1e-6) & (born + age < last + 1e-6)]
    if not len(born):
        raise InputError("No cohort passes through every age in these periods. Forecast further.")
    return born


def rates_by_age(table: Table) -> tuple[Array, Array, Array]:
    """The bounds of each age group with data, and its mean rate for one person."""
    cells = table.observed
    low, high, group = distinct_intervals(table.grid.age_low[cells], table.grid.age_high[cells])
    mean_rates = np.bincount(group, table.value[cells]) / np.bincount(group) / table.per
    return *finite_bounds(low, high), mean_rates


def _check_unit(table: Table) -> None:
    """Warn where the table's rates, in its unit, cannot be births to a woman."""
    if not len(table.observed):
        return
    young, old, mean_rates = rates_by_age(table)
    births = mean_rates @ (old - young)
    has_all_ages = young[0] <= 20 and 40 <= old[-1] <= 60
    too_few = table.per > 1 and has_all_ages and births < _FEWEST_BIRTHS
    if not (births > _MOST_BIRTHS or mean_rates.max() > 1 or too_few):
        return
    unit = "each woman" if table.per == 1 else f"{table.per:,.10g} women"
    text = (
        f"The rates add up to about {births:,.3g} births for each woman, which no population has. "
        f"They were taken to be for {unit}: give their unit with per=, such as per=1000, when the "
        "table is read."
    )
    if table.kind == "counts":
        text += " Check too that the exposure is not in thousands."
    warn(text, DataWarning)
