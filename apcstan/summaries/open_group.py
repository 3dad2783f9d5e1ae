"""How far an open age group is likely to overstate life expectancy.

Its years of life are 1 / its death rate, which is exact in a stationary population. In one that
has grown, the group's members are younger than a life table's, and so its death rate is lower.
Correcting that takes the group's growth, which neither a forecast nor a table of rates has.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from apcstan.errors import DataWarning
from apcstan.models.rates import Rates
from apcstan.summaries import caveats
from apcstan.summaries.survival import Survival
from apcstan.tables.table import Table

# In national tables cut short at 70 to 100, the open group's years are too many by about 1% for
# each year that its members have left. docs/summaries.md has the figures.
_EXCESS_PER_YEAR_LEFT = 0.01
_NEGLIGIBLE_YEARS = 0.2
_LEAST_RISE = 1.1  # of the death rate, from the last closed group to the open one


def likely_excess(draws: Survival) -> float:
    """The years by which life expectancy at the first age is likely to be too high."""
    years_in_group = draws.years[:, -1]
    years_left = draws.expectancy[:, -1]
    return _EXCESS_PER_YEAR_LEFT * float(np.median(years_in_group * years_left))


def check_excess(rates: Rates, age: float, excess_by_label: Mapping[str, float]) -> None:
    """Add a caveat for the period or cohort with the most excess, if that matters."""
    label = max(excess_by_label, key=lambda label: excess_by_label[label])
    excess = excess_by_label[label]
    if excess < _NEGLIGIBLE_YEARS or _is_level_at_the_end(rates.table):
        return
    start = rates.table.grid.age_low.max()
    advice = "Give finer old ages"
    if age < start:
        advice += f", or to_age={start:g}"
    message = (
        f"Life expectancy{caveats.for_stratum(rates.scope)} is probably too high, by roughly "
        f"{excess:.1f} years at its worst ({label}), and its interval leaves that out. The years "
        f"lived at {start:g}+ are taken as 1 / the death rate there, which is too many where the "
        f"old have been growing in number. {advice}."
    )
    caveats.add(caveats.Caveat("open group", rates.scope, excess, message, DataWarning))


def _is_level_at_the_end(table: Table) -> bool:
    """Whether mortality has stopped rising, so that the ages within the group do not matter."""
    usual = pd.Series(table.value).groupby(table.grid.age_low).mean()
    return bool(usual.iloc[-1] < _LEAST_RISE * usual.iloc[-2])
