"""Running a summary of one population's `Rates` over whatever a fit or a forecast shows."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from apcstan.errors import InputError
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.fit import Fit, fit_view
from apcstan.models.rates import Rates, ViewOfRates
from apcstan.models.scope import by_population


def for_each_population(
    result: Fit | Forecast, summary: Callable[[Rates], pd.DataFrame]
) -> pd.DataFrame:
    """The summary of one population, or that of each stratum with the strata's columns first."""
    return by_population(view_of_rates(result), lambda view: summary(view.rates))


def view_of_rates(result: Any) -> ViewOfRates:
    """The internal value of a fit or a forecast, which must be of rates."""
    if not isinstance(result, Fit | Forecast):
        raise InputError(f"Give the result of fit() or forecast(), not a {type(result).__name__}.")
    view = fit_view(result) if isinstance(result, Fit) else forecast_view(result)
    if view.scope.stack.kind == "outcome":
        raise InputError("This summary is of rates, and the table has an outcome.")
    return view
