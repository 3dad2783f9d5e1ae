"""`Forecast`: draws of the rates to come, and their summaries."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.display import Printed, described, tabulated
from apcstan.errors import InputError, listing
from apcstan.forecasting.choices import STARTS
from apcstan.forecasting.extrapolation import Choices
from apcstan.models import cell_draws, intervals, observations
from apcstan.models.families import Likelihood
from apcstan.models.fit import Fit
from apcstan.tables.grid import Grid

if TYPE_CHECKING:
    import xarray

MEASURED_NOISE = (
    "The noise in future rates is measured from the residuals, and not drawn from the program's "
    "likelihood."
)
_MERGED = (
    "period_width has merged single years, which hides the latest trend. A fit to the single years "
    "usually forecasts better."
)
_NO_STRATA = "This forecast is of one population. Forecast the whole of a fit with strata=."


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Printed):
    """Made by `apcstan.forecast`.

    `damping` is the one that was used, whether given or estimated, and `shocks` has the labels of
    the periods that were taken for shocks, whether named or found.
    """

    fit: Fit
    periods: int
    damping: float
    start: str
    _grid: Grid
    _exposure: Array  # of each future cell
    _eta: Array  # draws x cells
    _passing: Array  # each cell's sd of variation that does not last
    _seed: int
    _carried: Array  # where no exposure was given, so that the age keeps its last
    method: str = field(default="damped", kw_only=True)
    shocks: tuple[str, ...] = field(default=(), kw_only=True)
    _choices: Choices = field(kw_only=True)
    _remarks: tuple[str, ...] = field(default=(), kw_only=True)
    _warnings: tuple[str, ...] = field(default=(), kw_only=True)
    _problems: tuple[str, ...] = field(default=(), kw_only=True)  # of convergence, in a refit

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if this is the forecast of them all."""
        return self.fit.strata

    def stratum(self, name: Any) -> "Forecast":
        """The forecast of one stratum, with the joint draws."""
        raise InputError(_NO_STRATA)

    def total(self) -> "Forecast":
        """The strata's forecasts added up, by their future exposure."""
        raise InputError(_NO_STRATA)

    def rates(self, prob: float = 0.95, *, observed: bool = True) -> pd.DataFrame:
        """A row for each future cell. `median` is the best single forecast.

        Intervals are for the rate that will be observed; with observed=False, for the underlying
        rate, without counting noise or overdispersion that passes.
        """
        grid, values = self._grid, self._values(observed)
        lower, median, upper = intervals.quantiles(values, np.insert(intervals.tails(prob), 1, 0.5))
        if observed:  # the median of a small count is 0, which is no forecast of a rate
            median = intervals.quantiles(self._values(False), [0.5])[0].clip(lower, upper)
        ages = self.fit.table.grid.age
        return pd.DataFrame(
            {term: grid.cell_labels(term) for term in ("age", "period", "cohort")}
            | {"age_start": ages.start[self._age], "period_start": grid.period_low}
            | {"mean": values.mean(axis=0), "median": median, "lower": lower, "upper": upper}
        )

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Draws x cells in the table's unit, with the cells of `rates` and their labels.

        They are the rates that will be observed; with observed=False, the underlying rates.
        """
        return cell_draws.labelled(self._values(observed), self._grid)

    def _summary_text(self) -> str:
        fit, labels = self.fit, self._grid.cell_labels("period")
        lines = self._data_lines()
        lines += [("periods", f"{labels[0]} to {labels[-1]}" if len(labels) else "none")]
        lines += self._method_lines()
        if self._carried.any() and fit.table.kind == "counts":
            given = "" if self._carried.all() else "as given where it is, and elsewhere "
            lines += [("exposure", f"{given}each age keeps its last")]
        lines += [("note", note) for note in (*self._remarks, *self._notes())]
        lines += [("note", _MERGED)] * (fit._joint or fit).table.source.merged_years
        cautions = *self._warnings, *self._problems, *fit.diagnostics.problems
        lines += [("warning", text) for text in cautions]
        return described(f"Forecast from the {fit._title()}", lines)

    def _method_lines(self) -> list[tuple[str, str]]:
        trend, years = (
            f"keeps {self.damping:.0%} of itself every five years",
            self._choices.lookback,
        )
        trend += ", as estimated from the table" * (self._choices.damping is None)
        trend += "" if years is None else f"; judged on the last {years:g} years"
        return [("starts at", STARTS[self.start]), ("trend", trend), *self._shock_lines()]

    def _shock_lines(self) -> list[tuple[str, str]]:
        return [("shocks", listing(self.shocks))] if self.shocks else []

    def _data_lines(self) -> list[tuple[str, str]]:
        return self.fit._data_lines()

    def _notes(self) -> list[str]:
        """What is done in place of running a program of the user's own into the future."""
        predictor = (
            "The program is not run ahead. Its log_rate is split into age, period and cohort "
            "effects, a trend for each age and a remainder, and each is carried forward. A shock "
            "or a covariate is not told apart from any other change."
        )
        return [predictor] * self.fit.own_predictor + [MEASURED_NOISE] * self.fit.own_likelihood

    def _tables(self) -> list[pd.DataFrame]:
        return [self.rates().drop(columns=["cohort", "age_start", "period_start"])]

    def __repr__(self) -> str:
        shown = [tabulated(self._tables()[0], index=False)] if self.periods else []
        return "\n\n".join([self._summary_text(), *shown])

    @property
    def _age(self) -> Array:
        return np.searchsorted(self.fit.table.grid.age.midpoint, self._grid.age_at - 1e-6)

    def _values(self, observed: bool) -> Array:
        """Draws x cells, in the table's unit."""
        if observed:
            return self._observed
        return observations.to_values(self.fit.table, self.fit.family, self._eta)

    @cached_property
    def _observed(self) -> Array:
        return self._with_noise()

    def _with_noise(self) -> Array:
        table, family, rng = self.fit.table, self.fit.family, np.random.default_rng([self._seed, 3])
        eta = self._eta + self._passing * rng.standard_normal(self._eta.shape)
        if family == "normal":
            return observations.to_values(table, family, eta)
        size = np.maximum(self._exposure, 1e-300)
        counting = Likelihood("binomial" if family == "binomial" else "poisson", 0 * size, size)
        return counting.replicate(eta, 0.0, rng) / size * table.per
