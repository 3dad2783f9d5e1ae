"""`life_expectancy` and `life_table`, by period or by cohort."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import DataWarning, InputError, check_choice, check_number, listing, warn
from apcstan.forecasting.forecast import Forecast
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates
from apcstan.reading import age_groups
from apcstan.summaries import age_coverage, open_group, survival
from apcstan.summaries.lifelines import Line, Surface
from apcstan.summaries.period_sums import ESTIMATES, estimates
from apcstan.summaries.populations import for_each_population
from apcstan.tables import labels
from apcstan.tables.table import Table

RADIX = 100_000
_LONGEST_LIFE = 120.0


def life_expectancy(
    result: Fit | Forecast,
    age: float = 0,
    prob: float = 0.95,
    *,
    to_age: float | None = None,
    by: str = "period",
    observed: bool = True,
) -> pd.DataFrame:
    """The years left to a person of exactly `age`, from rates of death from all causes.

    Args:
        result: A fit or a forecast.
        age: The birthday from which the years are counted.
        prob: The probability that each interval holds.
        to_age: Count only the years lived before this birthday. A table needs it if its last age
            group is not open.
        by: "period", or "cohort" for each cohort that passes through all the ages. A forecast
            completes younger cohorts, which the column `forecast` marks.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each period or cohort: the `mean`, the `median`, and an interval
        from `lower` to `upper`.

    Examples:
        >>> import apcstan
        >>> import pandas as pd
        >>> cells = [(a, p) for a in ("0-29", "30-59", "60-89", "90+") for p in range(2000, 2006)]
        >>> deaths = pd.DataFrame(cells, columns=["age", "period"]).assign(deaths=2e4, exposure=1e6)
        >>> fit = apcstan.fit(deaths, "a", method="laplace", seed=1)
        >>> round(apcstan.life_expectancy(fit)["mean"].iloc[0])  # 1 / 0.02, at a constant rate
        50
    """
    check_choice("by", by, ("period", "cohort"))
    summary = partial(_expectancies, age=age, to_age=to_age, by=by, prob=prob)
    return for_each_population(result, summary, observed)


def life_table(
    result: Fit | Forecast,
    period: Any = None,
    prob: float = 0.95,
    *,
    cohort: Any = None,
    age: float | None = None,
    to_age: float | None = None,
    observed: bool = True,
) -> pd.DataFrame:
    """The life table of one period or one cohort.

    Args:
        result: A fit or a forecast.
        period: Its label, or a year in it.
        prob: The probability that each interval holds.
        cohort: In place of `period`, a cohort's label or a year in it.
        age: The table starts with 100,000 people at this age, by default the data's first.
        to_age: As in `life_expectancy`.
        observed: As in `total_fertility_rate`.

    Returns:
        A DataFrame with a row for each age. `ex` is the mean over the draws, between `lower` and
        `upper`, and `median` is their median. The other columns are those of a table with that
        `ex`.

    Examples:
        >>> import apcstan
        >>> import pandas as pd
        >>> cells = [(a, p) for a in ("0-29", "30-59", "60-89", "90+") for p in range(2000, 2006)]
        >>> deaths = pd.DataFrame(cells, columns=["age", "period"]).assign(deaths=2e4, exposure=1e6)
        >>> fit = apcstan.fit(deaths, "a", method="laplace", seed=1)
        >>> apcstan.life_table(fit, 2005)["ex"].round().tolist()  # 1 / 0.02 at every age
        [50.0, 50.0, 50.0, 50.0]
    """
    if (period is None) == (cohort is None):
        raise InputError("A life table is of one period or one cohort. Give period= or cohort=.")
    by = "period" if cohort is None else "cohort"
    label = period if cohort is None else cohort
    summary = partial(_life_table, age=age, to_age=to_age, by=by, label=label, prob=prob)
    rows = for_each_population(result, summary, observed)
    return rows.loc[:, :"median"]  # the rest serve only the check of width


def _expectancies(
    rates: Rates, observed: bool, age: float, to_age: float | None, by: str, prob: float
) -> pd.DataFrame:
    surface, first = _surface(rates, check_number("age", age), to_age, by)
    lines = _lines(surface, by)
    if by == "period":
        columns = ["period", "period_start", *ESTIMATES]
        lines = [line for line in lines if line.is_forecast or not rates.is_forecast]
    else:
        columns = ["cohort", "midpoint", *ESTIMATES, "forecast"]
    rows = []
    excess = {}
    for line in lines:
        draws = _survival(surface, line, observed).from_group(first)
        rows.append(_place(line, by) | estimates(draws.expectancy[:, 0], prob))
        excess[line.label] = open_group.likely_excess(draws)
    frame = pd.DataFrame(rows, columns=columns)
    if to_age is None and rows:
        _check_oldest(rates, age, frame["median"].max(), excess)
    return frame.assign(ages=age_groups.describe_runs(surface.low[first:], surface.high[first:]))


def _life_table(
    rates: Rates,
    observed: bool,
    age: float | None,
    to_age: float | None,
    by: str,
    label: Any,
    prob: float,
) -> pd.DataFrame:
    lows, _ = age_coverage.all_groups(rates.table)
    first_age = lows[0] if age is None else check_number("age", age)
    surface, first = _surface(rates, first_age, to_age, by)
    line = _find_line(_lines(surface, by), label, by)
    draws = _survival(surface, line, observed).from_group(first)
    typical = survival.Survival(*(RADIX * column for column in draws.typical()))
    low = surface.low[first:]
    high = surface.high[first:]
    width = np.where(np.isfinite(high), high - low, 0)
    years_of_the_dying = typical.years - width * (typical.alive - typical.deaths)
    has_deaths = typical.deaths > 1e-6
    lower, upper = intervals.quantiles(draws.expectancy, intervals.tails(prob))
    if to_age is None:
        excess = {line.label: open_group.likely_excess(draws)}
        _check_oldest(rates, first_age, typical.expectancy[0], excess)
    frame = pd.DataFrame(
        {
            "age": list(map(labels.label_of, low, high)),
            "age_start": low,
            "mx": typical.deaths / typical.years,
            "qx": typical.deaths / typical.alive,
            "ax": np.divide(years_of_the_dying, typical.deaths, out=width / 2, where=has_deaths),
            "lx": typical.alive,
            "dx": typical.deaths,
            "Lx": typical.years,
            "Tx": typical.years_left,
            "ex": typical.expectancy,
            "lower": lower,
            "upper": upper,
            "median": np.median(draws.expectancy, axis=0),
        }
    )
    # A forecast's width is judged at the first age, since the last rest on a handful of deaths.
    is_judged = line.is_forecast & (low == low[0])
    return frame.assign(**_place(line, by)).assign(forecast=is_judged)


def _place(line: Line, by: str) -> dict[str, Any]:
    return {
        by: line.label,
        "period_start": line.start,
        "midpoint": (line.start + line.end) / 2,
        "forecast": line.is_forecast,
    }


def _surface(rates: Rates, age: float, to_age: float | None, by: str) -> tuple[Surface, int]:
    """The ages to work on, and the place of `age` among them."""
    table = rates.table
    low, high = age_coverage.all_groups(table)
    if table.grid.shape == "cohort-period cells" or (low[1:] < high[:-1] - 1e-6).any():
        raise InputError(
            "A life table needs rates between exact ages, and this table's cells overlap in age. "
            "Give a table by age and period, or by age and cohort."
        )
    if not np.isclose(low, age).any():
        starts = listing([f"{start:g}" for start in low], 8)
        near = low[np.abs(low - age).argmin()]
        raise InputError(
            f"No age group starts at {age:g}. They start at {starts}: give age={near:g}."
        )
    first = int(np.isclose(low, age).argmax())
    if to_age is None:
        last = _open_group(table, low, high, age)
    else:
        last = _group_ending_at(table, low, high, age, to_age)
    if lacking := age_groups.gaps(low[first : last + 1], high[first : last + 1]):
        raise InputError(
            f"The table has no ages {listing(lacking)}, so nobody can be followed through them. "
            "Add their rows, or keep to one side with age= or to_age=."
        )
    # A period's younger ages cost nothing, and make its table the same wherever it starts.
    start = first
    while by == "period" and start and np.isclose(high[start - 1], low[start]):
        start -= 1
    surface = Surface(rates.with_past(), low[start : last + 1], high[start : last + 1])
    _check_rates(surface, low[first])
    return surface, first - start


def _group_ending_at(table: Table, low: Array, high: Array, age: float, to_age: float) -> int:
    ends_there = np.isclose(high, check_number("to_age", to_age)) & (high > age)
    if not ends_there.any():
        ends = high[np.isfinite(high) & (high > age)][::-1]
        usable = listing([f"{end:g}" for end in ends], 8)
        advice = f"Give one of {usable}." if usable else "Leave it out."
        raise InputError(
            f"to_age is {to_age:g}, and no age group from {age:g} on ends there. {advice}"
        )
    if ends_there[-1] and age_coverage.is_probably_open(table, low[-1], high[-1]):
        age_coverage.covered_ages(table)  # warns of it
    return int(ends_there.argmax())


def _open_group(table: Table, low: Array, high: Array, age: float) -> int:
    """The last group, if it tells how long the oldest live."""
    if np.isfinite(high[-1]):
        raise InputError(
            f"The table ends at ages {labels.label_of(low[-1], high[-1])}, and life expectancy "
            f"needs the oldest too. If that group holds everyone older, label it {low[-1]:g}+. If "
            f"not, give to_age={high[-1]:g} for the years lived between {age:g} and {high[-1]:g}."
        )
    if _holds_qx(table) or not np.isin(low[-1], table.grid.age_low):
        raise InputError(
            f"The table does not tell how long people live at ages {low[-1]:g}+. Give death rates "
            f"(mx) there, or to_age={low[-1]:g} for the years lived before that age."
        )
    return len(low) - 1


def _check_rates(surface: Surface, age: float) -> None:
    table = surface.rates.table
    grid = table.grid
    is_used = (grid.age_low.clip(0) >= age) & (grid.age_high <= surface.high[-1])
    is_used &= age_coverage.has_events(table, grid)
    if not is_used.any():
        raise InputError("The table has no deaths at these ages. Give other age= and to_age=.")
    cells = table.observed[is_used[table.observed]]
    usual = pd.Series(table.value[cells] / table.per).groupby(grid.age_low[cells]).median()
    # Only the newborn and the very old die at a rate above 1 a year.
    highest = np.select([usual.index < 1, usual.index < 90], [np.inf, 1], default=5)
    impossible = usual[usual > highest]
    if len(impossible):
        raise InputError(
            f"At age {impossible.index[0]:g} there are {impossible.iloc[0]:,.3g} deaths a year for "
            "each person, which no population has. Give the rates' unit with per=, such as "
            "per=1000, when the table is read, and check that the exposure is not in thousands."
        )
    if unobserved := age_coverage.ages_without_data(table, is_used):
        warn(
            f"There are no data at ages {unobserved}, so the life table takes the model's rates "
            "for them.",
            DataWarning,
        )
    is_one_year = np.r_[grid.age.width, grid.period.width] == 1
    if surface.rates.family == "binomial" and not is_one_year.all():
        warn(
            "The binomial family's rates are taken as probabilities of dying within one year, "
            "whatever the width of a cell. If the exposure is person-years, fit "
            'family="poisson" or "negbin".',
            DataWarning,
        )


def _check_oldest(rates: Rates, age: float, expectancy: float, excess: dict[str, float]) -> None:
    """Warn where the open group makes life impossibly long, or else somewhat too long."""
    age_at_death = age + expectancy
    if age_at_death > _LONGEST_LIFE:
        warn(
            f"At these rates people live to {age_at_death:,.0f} on average. Life expectancy needs "
            "deaths from all causes, in the unit that per= states.",
            DataWarning,
        )
    else:
        open_group.check_excess(rates, age, excess)


def _holds_qx(table: Table) -> bool:
    name = table.source.columns.get("rate", "").lower()
    return table.kind == "rates" and bool(re.search(r"\bn?_?q[_(]?x\b|probabilit", name))


def _lines(surface: Surface, by: str) -> list[Line]:
    lines = surface.periods() if by == "period" else surface.cohorts()
    if lines:
        return lines
    advice = "Give fewer ages with age= and to_age="
    if by == "cohort":
        advice += ", or forecast further"
    ages = age_groups.describe_runs(surface.low, surface.high)
    raise InputError(f"No {by} has all the ages {ages} in these years. {advice}.")


def _find_line(lines: list[Line], label: Any, by: str) -> Line:
    """The line that a user means by its label, or by a year in it."""
    index = labels.find(label, [line.start for line in lines], [line.end for line in lines])
    if index is not None:
        return lines[index]
    text = (
        f"There is no {by} {label!r} with all these ages. Give one from {lines[0].label} to "
        f"{lines[-1].label}, or a forecast for a later one."
    )
    if by == "cohort":
        text += " A cohort needs one that runs until it reaches the oldest age."
    raise InputError(text)


def _survival(surface: Surface, line: Line, observed: bool) -> survival.Survival:
    low, high = surface.low, surface.high
    draws = surface.draws(line, observed)
    if np.isinf(high[-1]) and not draws[:, -1].all():
        # A year in which none of the oldest happen to die does not make them immortal.
        smooth = surface.draws(line, observed=False)[:, -1]
        draws[:, -1] = np.where(draws[:, -1] > 0, draws[:, -1], smooth)
    if surface.rates.family == "binomial":
        draws = survival.rates_of_probabilities(draws, np.ones(len(low)), low, high)
    elif _holds_qx(surface.rates.table):
        draws = survival.rates_of_probabilities(draws, high - low, low, high)
    return survival.of_rates(draws, low, high)
