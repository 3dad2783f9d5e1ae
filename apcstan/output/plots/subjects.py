"""What a plot needs, taken from whichever result it was given."""

from types import UnionType
from typing import Any

from apcstan.analysis.bounds import Bounds
from apcstan.analysis.comparison import Comparison
from apcstan.classical.estimate import Estimate
from apcstan.errors import InputError
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.models.scope import check_one_population
from apcstan.reading.reader import as_table
from apcstan.surveys.selection import Selection
from apcstan.tables.table import Table


def main_fit(result: Any) -> Any:
    """The main fit of a result that holds fits. Any other result is returned as it is."""
    if isinstance(result, Comparison):
        return result.fits["apc"]
    if isinstance(result, Selection):
        return result.best
    if isinstance(result, Forecast | Bounds):
        return result.fit
    return result


def expect(result: Any, kinds: type | UnionType, maker: str) -> Any:
    """The result or its main fit, whichever is of the `kinds` that the function `maker` gives."""
    for candidate in (result, main_fit(result)):
        if isinstance(candidate, kinds):
            return candidate
    raise InputError(f"This needs the result of {maker}, and was given a {type(result).__name__}.")


def population_fit(result: Any) -> Fit | Estimate:
    """The fit or estimate in a result, which must be of one population."""
    fit = expect(result, Fit | Estimate, "fit() or a classical estimator")
    _refuse_strata(fit)
    return fit


def population_table(result: Any) -> Table:
    """The table that a result was fitted to, or else the table in a frame or a file."""
    fit = main_fit(result)
    _refuse_strata(fit)
    if isinstance(fit, Fit | Estimate):
        return fit.table
    return as_table(result, {})


def _refuse_strata(fit: Any) -> None:
    check_one_population(fit, "This plot", " plots.strata() shows them side by side.")
