"""`age_standardised_rate`: rates weighted by a standard population."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, check_choice
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates
from apcstan.reading import age_groups
from apcstan.summaries import age_coverage, standard_populations
from apcstan.summaries.period_sums import share_of_square, sum_by_period
from apcstan.summaries.populations import for_each_population


def age_standardised_rate(
    result: Fit | Forecast, standard: Any = "who", prob: float = 0.95, *, observed: bool = True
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
    return for_each_population(result, partial(standardise, standard=standard, prob=prob), observed)


def standardise(rates: Rates, observed: bool, standard: Any, prob: float) -> pd.DataFrame:
    low, high = age_coverage.all_groups(rates.table)
    if isinstance(standard, str):
        name = standard.lower().replace(" ", "")
        check_choice("standard", name, standard_populations.STANDARDS)
        people = standard_populations.weights(name, low, high)
    else:
        is_needed = np.isin(low, rates.table.grid.age_low.clip(0))
        people = standard_populations.user_weights(standard, low, high, is_needed)
    is_weighted = ~np.isnan(people)
    everyone = people[is_weighted].sum()
    if not everyone > 0:
        raise InputError("The standard has nobody at the table's ages. Give other weights.")
    group = np.searchsorted(low, rates.grid.age_low.clip(0))
    weights = people[group] * share_of_square(rates.grid) / everyone
    frame = sum_by_period(rates, weights, prob, observed)
    return frame.assign(ages=age_groups.describe_runs(low[is_weighted], high[is_weighted]))
