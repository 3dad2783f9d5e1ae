"""What a plot needs, taken from whichever result it was given."""

from typing import Any

from apcstan.analysis.comparison import Comparison
from apcstan.classical.estimate import Estimate
from apcstan.errors import InputError
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.models.scope import check_one_population
from apcstan.reading.reader import as_table
from apcstan.surveys.selection import Selection
from apcstan.tables.table import Table


def inner(result: Any) -> Any:
    """The main fit of a result that holds some."""
    if isinstance(result, Comparison):
        return result.fits["apc"]
    if isinstance(result, Selection):
        return result.best
    return result.fit if isinstance(result, Forecast) else result


def expect(result: Any, kinds: Any, maker: str) -> Any:
    for candidate in (result, inner(result)):
        if isinstance(candidate, kinds):
            return candidate
    raise InputError(f"This needs the result of {maker}, and was given a {type(result).__name__}.")


def fitted(result: Any) -> Fit | Estimate:
    fit = expect(result, Fit | Estimate, "fit() or a classical estimator")
    check_one_population(fit, "This plot", " plots.strata() shows them side by side.")
    return fit


def table(result: Any) -> Table:
    held = inner(result)
    check_one_population(held, "This plot", " plots.strata() shows them side by side.")
    return held.table if isinstance(held, Fit | Estimate) else as_table(result, {})
