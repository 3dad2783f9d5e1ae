"""`Forecast`: the rates to come, as the user sees them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from apcstan.display import Printed, tabulated
from apcstan.errors import InputError
from apcstan.forecasting import forecast_description
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.forecast_view import ForecastView
from apcstan.forecasting.horizon import count_periods
from apcstan.models import intervals
from apcstan.models.fit import Fit, fit_view
from apcstan.models.rates import Rates, labelled_draws
from apcstan.models.scope import by_population
from apcstan.tables.grid import TERMS

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Printed):
    """Draws of the rates to come, made by `apcstan.forecast`.

    The forecast of a fit with strata shows them side by side. `stratum` and `total` give a
    `Forecast` of one population, with the same joint draws.

    Attributes:
        fit: The fit that is carried forward.
    """

    fit: Fit
    _view: ForecastView

    @property
    def periods(self) -> int:
        """How many periods are forecast."""
        return count_periods(self._view.projection.grid)

    @property
    def method(self) -> str:
        """The method's name, such as "damped"."""
        return self._view.projection.shared.method

    @property
    def damping(self) -> float:
        """The share of the trend's gap to the long-term rate that is left after five years."""
        return self._view.projection.shared.damping

    @property
    def start(self) -> str:
        """Where the forecast starts: "auto", "observed" or "fitted"."""
        return self._view.projection.shared.start

    @property
    def shocks(self) -> tuple[str, ...]:
        """The labels of the periods that were taken for shocks, whether named or found.

        With strata, they include the shocks of single strata that are shown or added up.
        """
        return self._view.shocks

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if this is the forecast of them all."""
        return self.fit.strata

    def stratum(self, name: Any) -> "Forecast":
        """Take one population out of a forecast with strata.

        Args:
            name: One of `strata`, or a tuple with a value for each of the strata's columns.

        Returns:
            The forecast of that stratum, with the joint draws.
        """
        self._check_strata()
        return self._of_part(self.fit.stratum(name))

    def total(self) -> "Forecast":
        """Add up all of `strata` by their future exposure.

        Returns:
            The forecast of the whole population.
        """
        self._check_strata()
        return self._of_part(self.fit.total())

    def rates(self, prob: float = 0.95, *, observed: bool = True) -> pd.DataFrame:
        """Give the forecast of every future cell. `median` is the best single forecast.

        Args:
            prob: The probability that each interval holds.
            observed: True gives intervals for the rate that will be observed. False gives them for
                the underlying rate, without counting noise or overdispersion that passes.

        Returns:
            A row for each cell, with mean, median, lower and upper in the table's unit. With strata
            it has the rows of each, and the strata's columns first.
        """
        return by_population(self._view, lambda view: _rates_frame(view.rates, prob, observed))

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Give draws of every future cell's rate.

        Args:
            observed: True gives the rates that will be observed, and False the underlying rates.

        Returns:
            An array of draws by cells in the table's unit, with the cells of `rates` and their
            labels.
        """
        return labelled_draws(self._view, observed)

    def __repr__(self) -> str:
        if not self.periods:
            return self._summary_text()
        return f"{self._summary_text()}\n\n{tabulated(self._tables()[0], index=False)}"

    def _summary_text(self) -> str:
        return forecast_description.summary(self._view)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.rates().drop(columns=["cohort", "age_start", "period_start"])]

    def _of_part(self, fit: Fit) -> "Forecast":
        return Forecast(fit, ForecastView(self._view.projection, fit_view(fit)))

    def _check_strata(self) -> None:
        if not self.strata:
            raise InputError(
                "This forecast is of one population. Forecast the whole of a fit with strata=."
            )


def forecast_view(forecast: Forecast) -> ForecastView:
    return forecast._view  # noqa: SLF001 - the one door to a forecast's internal value


def _rates_frame(rates: Rates, prob: float, observed: bool) -> pd.DataFrame:
    low_tail, high_tail = intervals.tails(prob)
    draws = rates.draws(observed=observed)
    lower, median, upper = intervals.quantiles(draws, [low_tail, 0.5, high_tail])
    if observed:  # the median of a small count is 0, which is no forecast of a rate
        (median,) = intervals.quantiles(rates.draws(observed=False), [0.5])
        median = median.clip(lower, upper)
    past = rates.table.grid
    frame = pd.DataFrame({term: rates.grid.cell_labels(term) for term in TERMS})
    return frame.assign(
        age_start=past.age.start[age_nodes(past, rates.grid)],
        period_start=rates.grid.period_low,
        mean=draws.mean(axis=0),
        median=median,
        lower=lower,
        upper=upper,
    )
