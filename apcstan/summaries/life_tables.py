"""`life_expectancy` and `life_table`, by period or by cohort."""

import re
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import DataWarning, InputError, check_choice, check_number, listing, warn
from apcstan.forecasting.methods import Forecast
from apcstan.models import intervals, populations
from apcstan.reading import age_groups
from apcstan.summaries import age_coverage, survival
from apcstan.summaries.fertility import Rates, _table
from apcstan.summaries.lifelines import Line, Surface
from apcstan.tables import labels
from apcstan.tables.table import Table

RADIX = 100_000
_LONGEST_LIFE = 120.0
_YOUNGEST_OPEN = 80  # below it, 1 / rate depends much on the ages of the people in the open group


def life_expectancy(
    result: Rates,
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
    if populations.has_strata(result):
        options: dict[str, Any] = {"to_age": to_age, "by": by, "observed": observed}
        return populations.by_stratum(result, lambda r: life_expectancy(r, age, prob, **options))
    by = check_choice("by", by, ("period", "cohort"))
    surface, first = _surface(result, check_number("age", age), to_age, by)
    lines = _lines(surface, by)
    if by == "period" and isinstance(result, Forecast):
        lines = [line for line in lines if line.forecast]
    rows = []
    for line in lines:
        years = _survival(surface, line, observed).expectancy[:, first]
        row = {by: line.label, "period_start": line.start, "midpoint": (line.start + line.end) / 2}
        row |= {"median": np.median(years), "forecast": line.forecast}
        rows.append(row | intervals.summarise(years, prob))
    columns = [by, "period_start" if by == "period" else "midpoint", "mean", "median", "sd"]
    columns += ["lower", "upper", *["forecast"] * (by == "cohort")]
    frame = pd.DataFrame(rows, columns=columns)
    _check_length(age + frame["median"].max(), to_age)
    return frame.assign(ages=age_groups.written(surface.low[first:], surface.high[first:]))


def life_table(
    result: Rates,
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
        `upper`, and the other columns are those of a table with that `ex`.

    Examples:
        >>> import apcstan
        >>> import pandas as pd
        >>> cells = [(a, p) for a in ("0-29", "30-59", "60-89", "90+") for p in range(2000, 2006)]
        >>> deaths = pd.DataFrame(cells, columns=["age", "period"]).assign(deaths=2e4, exposure=1e6)
        >>> fit = apcstan.fit(deaths, "a", method="laplace", seed=1)
        >>> apcstan.life_table(fit, 2005)["ex"].round().tolist()  # 1 / 0.02 at every age
        [50.0, 50.0, 50.0, 50.0]
    """
    if populations.has_strata(result):
        options = {"cohort": cohort, "age": age, "to_age": to_age, "observed": observed}
        return populations.by_stratum(result, lambda r: life_table(r, period, prob, **options))
    if (period is None) == (cohort is None):
        raise InputError("A life table is of one period or one cohort. Give period= or cohort=.")
    by, wanted = ("period", period) if cohort is None else ("cohort", cohort)
    age = age_coverage.groups(_table(result))[0][0] if age is None else check_number("age", age)
    surface, first = _surface(result, age, to_age, by)
    whole = _survival(surface, _named(_lines(surface, by), wanted, by), observed)
    drawn = survival.Survival(*(part[:, first:] / whole.alive[:, [first]] for part in whole))
    mean = survival.Survival(*(RADIX * part for part in drawn.typical()))
    low, high = surface.low[first:], surface.high[first:]
    width = np.where(np.isfinite(high), high - low, 0)
    of_the_dying = mean.years - width * (mean.alive - mean.deaths)
    lower, upper = intervals.quantiles(drawn.expectancy, intervals.tails(prob))
    _check_length(age + mean.expectancy[0], to_age)
    return pd.DataFrame(
        {
            "age": list(map(labels.written, low, high)),
            "age_start": low,
            "mx": mean.deaths / mean.years,
            "qx": mean.deaths / mean.alive,
            "ax": np.divide(of_the_dying, mean.deaths, out=width / 2, where=mean.deaths > 1e-6),
            "lx": mean.alive,
            "dx": mean.deaths,
            "Lx": mean.years,
            "Tx": mean.years_left,
            "ex": mean.expectancy,
            "lower": lower,
            "upper": upper,
        }
    )


def _surface(result: Rates, age: float, to_age: float | None, by: str) -> tuple[Surface, int]:
    """The ages to work on, and the place of `age` among them."""
    table = _table(result)
    low, high = age_coverage.groups(table)
    if table.grid.shape == "cohort-period cells" or (low[1:] < high[:-1] - 1e-6).any():
        raise InputError(
            "A life table needs rates between exact ages, and this table's cells overlap in age. "
            "Give a table by age and period, or by age and cohort."
        )
    if not np.isclose(low, age).any():
        starts = listing([f"{x:g}" for x in low], 8)
        near = low[np.abs(low - age).argmin()]
        raise InputError(
            f"No age group starts at {age:g}. They start at {starts}: give age={near:g}."
        )
    first, last = int(np.isclose(low, age).argmax()), _last(table, low, high, age, to_age)
    if lacking := age_groups.gaps(low[first : last + 1], high[first : last + 1]):
        raise InputError(
            f"The table has no ages {listing(lacking)}, so nobody can be followed through them. "
            "Add their rows, or keep to one side with age= or to_age=."
        )
    # A period's younger ages cost nothing, and make its table the same wherever it starts.
    start = first
    while by == "period" and start and np.isclose(high[start - 1], low[start]):
        start -= 1
    surface = Surface(result, low[start : last + 1], high[start : last + 1])
    _check_rates(surface, low[first])
    return surface, first - start


def _last(table: Table, low: Array, high: Array, age: float, to_age: float | None) -> int:
    if to_age is not None:
        ends = np.isclose(high, check_number("to_age", to_age)) & (high > age)
        if not ends.any():
            usable = listing([f"{x:g}" for x in high[np.isfinite(high) & (high > age)][::-1]], 8)
            raise InputError(
                f"to_age is {to_age:g}, and no age group from {age:g} on ends there. "
                + (f"Give one of {usable}." if usable else "Leave it out.")
            )
        if ends[-1] and age_coverage._probably_open(table, low[-1], high[-1]):
            age_coverage.stated(table)  # warns of it
        return int(ends.argmax())
    if np.isfinite(high[-1]):
        raise InputError(
            f"The table ends at ages {labels.written(low[-1], high[-1])}, and life expectancy "
            f"needs the oldest too. If that group holds everyone older, label it {low[-1]:g}+. If "
            f"not, give to_age={high[-1]:g} for the years lived between {age:g} and {high[-1]:g}."
        )
    if _holds_qx(table) or not np.isin(low[-1], table.grid.age_low):
        raise InputError(
            f"The table does not tell how long people live at ages {low[-1]:g}+. Give death rates "
            f"(mx) there, or to_age={low[-1]:g} for the years lived before that age."
        )
    if low[-1] < _YOUNGEST_OPEN:
        warn(
            f"The open age group starts at {low[-1]:g}. Its years are taken as 1 / its death rate, "
            "which can be out by years for so wide a group. Give finer old ages, or "
            f"to_age={low[-1]:g}.",
            DataWarning,
        )
    return len(low) - 1


def _check_rates(surface: Surface, age: float) -> None:
    table, grid = surface.fit.table, surface.fit.table.grid
    used = (grid.age_low.clip(0) >= age) & (grid.age_high <= surface.high[-1])
    used &= age_coverage.has_events(table, grid)
    if not used.any():
        raise InputError("The table has no deaths at these ages. Give other age= and to_age=.")
    seen = used & ~np.isnan(table.value)
    usual = pd.Series(table.value[seen] / table.per).groupby(grid.age_low[seen]).median()
    # Only the newborn and the very old die at a rate above 1 a year.
    most = np.where(usual.index < 1, np.inf, np.where(usual.index < 90, 1, 5))
    if len(wrong := usual[usual > most]):
        raise InputError(
            f"At age {wrong.index[0]:g} there are {wrong.iloc[0]:,.3g} deaths a year for each "
            "person, which no population has. Give the rates' unit with per=, such as per=1000, "
            "when the table is read, and check that the exposure is not in thousands."
        )
    if (unseen := used & ~np.isin(grid.age_low, grid.age_low[seen])).any():
        warn(
            "There are no data at ages "
            f"{age_groups.written(grid.age_low[unseen], grid.age_high[unseen])}"
            ", so the life table takes the model's rates for them.",
            DataWarning,
        )
    one_year = np.r_[grid.age.width, grid.period.width] == 1
    if surface.fit.family == "binomial" and not one_year.all():
        warn(
            "The binomial family's rates are taken as probabilities of dying within one year, "
            "whatever the width of a cell. If the exposure is person-years, fit "
            'family="poisson" or "negbin".',
            DataWarning,
        )


def _check_length(age_at_death: float, to_age: float | None) -> None:
    if to_age is None and age_at_death > _LONGEST_LIFE:
        warn(
            f"At these rates people live to {age_at_death:,.0f} on average. Life expectancy needs "
            "deaths from all causes, in the unit that per= states.",
            DataWarning,
        )


def _holds_qx(table: Table) -> bool:
    name = table.source.columns.get("rate", "").lower()
    return table.kind == "rates" and bool(re.search(r"\bn?_?q[_(]?x\b|probabilit", name))


def _lines(surface: Surface, by: str) -> list[Line]:
    if lines := surface.periods() if by == "period" else surface.cohorts():
        return lines
    further = ", or forecast further" * (by == "cohort")
    raise InputError(
        f"No {by} has all the ages {age_groups.written(surface.low, surface.high)} in these years. "
        f"Give fewer ages with age= and to_age={further}."
    )


def _named(lines: list[Line], wanted: Any, by: str) -> Line:
    parsed = labels.parse(str(wanted))
    year = parsed.first if parsed and parsed.form not in ("range", "exact") else np.nan
    found = [line for line in lines if line.label == str(wanted)]
    found += [line for line in lines if line.start <= year < line.end]
    if not found:
        raise InputError(
            f"There is no {by} {wanted!r} with all these ages. Give one from {lines[0].label} to "
            f"{lines[-1].label}, or a forecast for a later one."
            + " A cohort needs one that runs until it reaches the oldest age."
            * (by == "cohort")
        )
    return found[0]


def _survival(surface: Surface, line: Line, observed: bool) -> survival.Survival:
    low, high, values = surface.low, surface.high, surface.rates(line, observed)
    if np.isinf(high[-1]) and not values[:, -1].all():
        # A year in which none of the oldest happen to die does not make them immortal.
        smooth = surface.rates(line, False)[:, -1]
        values[:, -1] = np.where(values[:, -1] > 0, values[:, -1], smooth)
    if surface.fit.family == "binomial":
        values = survival.rates_of_probabilities(values, np.ones(len(low)), low, high)
    elif _holds_qx(surface.fit.table):
        values = survival.rates_of_probabilities(values, high - low, low, high)
    return survival.of_rates(values, low, high)
