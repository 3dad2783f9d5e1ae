"""Running a summary of one population's `Rates` over whatever a fit or a forecast shows."""

from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import ApcWarning, InputError
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.fit import Fit, fit_view
from apcstan.models.rates import Rates, ViewOfRates
from apcstan.models.scope import by_population
from apcstan.summaries import caveats
from apcstan.summaries.period_sums import DRAWS

Summary = Callable[[Rates, bool], pd.DataFrame]  # the second argument is `observed`

_WIDEST_RATIO = 3  # of the ends of an interval that still tells something
# An interval is the horizon's doing if this much of its length is left without counting noise.
# A rate that is known from just one period's events would leave 1 / sqrt(2).
_LEAST_UNDERLYING_SHARE = 0.75

_keeps_draws = ContextVar("summaries keep their draws", default=False)
_is_underlying = ContextVar("summaries use the smooth rates", default=False)


def for_each_population(result: Fit | Forecast, summary: Summary, observed: bool) -> pd.DataFrame:
    """The summary of one population, or that of each stratum with the strata's columns first."""
    observed = observed and not _is_underlying.get()

    def summarise(view: ViewOfRates) -> pd.DataFrame:
        rows = summary(view.rates, observed)
        if view.rates.is_forecast:
            _check_width(rows, view.rates, summary, observed)
        return rows if _keeps_draws.get() else rows.drop(columns=DRAWS, errors="ignore")

    return caveats.say_once(lambda: by_population(view_of_rates(result), summarise))


def with_draws(summary: Callable[[], pd.DataFrame], *, underlying: bool = False) -> pd.DataFrame:
    """A summary's rows with their draws, where it has any. `underlying` asks for smooth rates.

    These are not arguments, because they must reach a summary that a function of the user's calls.
    """
    context = copy_context()
    context.run(_keeps_draws.set, True)
    context.run(_is_underlying.set, underlying)
    rows = context.run(summary)
    # Such a function may have changed the estimates, and left the draws as they were.
    means = [draws.mean() for draws in rows.get(DRAWS, [])]
    if means and not np.allclose(means, rows["mean"], atol=0):
        return rows.drop(columns=DRAWS)
    return rows


def view_of_rates(result: Any) -> ViewOfRates:
    """The internal value of a fit or a forecast, which must be of rates."""
    if not isinstance(result, Fit | Forecast):
        raise InputError(f"Give the result of fit() or forecast(), not a {type(result).__name__}.")
    view = fit_view(result) if isinstance(result, Fit) else forecast_view(result)
    if view.scope.stack.kind == "outcome":
        raise InputError("This summary is of rates, and the table has an outcome.")
    return view


def _check_width(rows: pd.DataFrame, rates: Rates, summary: Summary, observed: bool) -> None:
    """Add a caveat for the first row of a forecast that the horizon has made too wide."""
    is_wide = rows["upper"] > _WIDEST_RATIO * rows["lower"]
    if "forecast" in rows:
        is_wide &= rows["forecast"]
    if not is_wide.any():
        return
    with caveats.silence():
        other = summary(rates, not observed)
    noisy, underlying = (rows, other) if observed else (other, rows)
    is_wide &= ~_has_few_events(noisy, underlying)
    if not is_wide.any():
        return

    wide = rows[is_wide]
    years = wide["period_start"] if "period" in wide else wide["midpoint"]
    first = wide.loc[years.idxmin()]
    when = first["period"] if "period" in first else f"the cohort of {first['cohort']}"
    whose = caveats.for_stratum(rates.scope)
    if "age" in first:
        whose += f" at age {first['age']}"
    message = (
        f"By {when} the interval{whose} spans more than threefold, so the forecast tells little "
        "that far ahead. Do not quote it without its interval."
    )
    caveats.add(caveats.Caveat("width", rates.scope, -years.min(), message, ApcWarning))


def _has_few_events(noisy: pd.DataFrame, underlying: pd.DataFrame) -> pd.Series:
    """The rows that owe their width to small counts, given the summary with and without noise."""
    length = noisy["upper"] - noisy["lower"]
    underlying_length = underlying["upper"] - underlying["lower"]
    is_mostly_noise = underlying_length < _LEAST_UNDERLYING_SHARE * length
    # Where there may be no event at all, even today's rate is vague, so look for a change.
    age = underlying["age"] if "age" in underlying else underlying["ages"]
    first_upper = underlying["upper"].groupby(age).transform("first")
    has_widened = underlying["upper"] > _WIDEST_RATIO * first_upper
    return is_mostly_noise | ((noisy["lower"] == 0) & ~has_widened)
