"""Forecasts of strata, of their total, and of fits with covariates.

One forecast of the pooled population is shared. A stratum's is that, plus its departure and its
covariates' part, and is made when it is asked for, so that memory does not grow with the strata.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logit

from apcstan.arrays import Array, flat, frozen
from apcstan.errors import InputError, listing
from apcstan.forecasting import departures, future_covariates
from apcstan.forecasting.extrapolation import Choices
from apcstan.forecasting.methods import Forecast, exposure_for, filled, forecast_on
from apcstan.models import cell_draws, populations
from apcstan.models.fit import Fit
from apcstan.models.strata_fit import StrataFit, StratumFit, TotalFit
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Plan:
    """What the parts of one forecast have in common. The mappings are by stratum."""

    pooled: Forecast
    residuals: Array  # of the pooled fit
    fits: Mapping[int, Fit]
    exposure: Mapping[int, Array]
    covariates: Mapping[int, Array]  # future cells x coefficients
    note: str

    @property
    def carried(self) -> Array:
        """The cells in which some stratum has no future exposure."""
        return np.logical_or.reduce([np.isnan(sizes) for sizes in self.exposure.values()])

    def part(self, index: int) -> Forecast:
        fit, pooled = self.fits[index], self.pooled
        step = -(-fit.run.chains * fit.run.draws // len(pooled._eta))  # a long one keeps fewer
        eta, own, seed = pooled._eta, 0.0, pooled._seed
        if fit._joint is not None:
            seed = int(np.random.SeedSequence([seed, 6, index]).generate_state(1)[0])
            common = flat(pooled.fit._predictor(np.arange(len(fit.table))))
            departure, own = departures.carried(
                fit,
                (_without_covariates(fit) - common)[::step],
                self.residuals,
                (pooled._age, pooled._grid.period_at),
                replace(pooled._choices, damping=pooled.damping),
                np.random.default_rng([seed, 2]),
            )
            eta = eta + departure
        if fit.covariates:
            eta = eta + flat(fit._covariate_part(self.covariates[index]))[::step]
        sizes = self.exposure[index]
        made = self.like(PartForecast, fit, eta, sizes, np.isnan(sizes))
        return filled(replace(made, _passing=np.full(len(sizes), own), _seed=seed))

    def total(self, fit: TotalFit) -> "TotalForecast":
        table, repeats = fit.table, fit._joint._stack.repeats
        smooth, observed = np.zeros((2, *self.pooled._eta.shape))
        people, weights = np.zeros((2, smooth.shape[1]))
        for index in self.fits:
            part = self.part(index)
            weight = np.maximum(part._exposure, 1e-200)  # where nobody is left, all count alike
            smooth += weight * part._values(False)
            observed += weight * part._values(True)
            weights += weight / repeats[index]
            people += part._exposure / repeats[index]
        rate = (smooth / weights / table.per).clip(1e-300)
        eta = logit(rate.clip(max=1 - 1e-16)) if fit.family == "binomial" else np.log(rate)
        return self.like(
            TotalForecast, fit, eta, people, self.carried, _sum=frozen(observed / weights)
        )

    def like(
        self, kind: Any, fit: Fit, eta: Array, exposure: Array, carried: Array, **more: Any
    ) -> Any:
        own = {"fit": fit, "_eta": frozen(eta), "_exposure": exposure, "_carried": carried}
        return kind(**_members(self.pooled) | own | more, _plan=self)


@dataclass(frozen=True, eq=False, repr=False)
class Planned(Forecast):
    _plan: Plan

    def _notes(self) -> list[str]:
        fading = (
            "The strata share one future. Each keeps its last departure from it, and its own "
            f"trend keeps {min(self.damping, departures.FADING):.0%} of itself every five years."
        )
        some = next(iter(self._plan.fits.values()))
        edits = Forecast._notes(replace(self._plan.pooled, fit=some))
        return (
            [fading] * (some._joint is not None) + [self._plan.note] * bool(some.covariates) + edits
        )


@dataclass(frozen=True, eq=False, repr=False)
class PartForecast(Planned):
    """Of one stratum, or of one population with covariates."""

    @cached_property
    def _observed(self) -> Array:
        pooled = self._plan.pooled
        shared = np.random.default_rng([pooled._seed, 7]).standard_normal(self._eta.shape)
        plain = Forecast(**_members(self))
        return replace(plain, _eta=self._eta + pooled._passing * shared)._observed


@dataclass(frozen=True, eq=False, repr=False)
class TotalForecast(Planned):
    """Of the strata added up, draw by draw."""

    _sum: Array  # of the rates that will be observed

    @cached_property
    def _observed(self) -> Array:
        return self._sum


@dataclass(frozen=True, eq=False, repr=False)
class StrataForecast(Planned):
    """Of every stratum."""

    fit: StrataFit

    def stratum(self, name: Any) -> Forecast:
        return self._plan.part(self.fit.stratum(name)._index)

    def total(self) -> Forecast:
        return self._plan.total(self.fit.total())

    def rates(self, prob: float = 0.95, *, observed: bool = True) -> pd.DataFrame:
        """Those of each stratum, with the strata's columns first."""
        return populations.by_stratum(self, lambda part: part.rates(prob, observed=observed))

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Those of each stratum, end to end as in `rates`."""
        parts = [self.stratum(name).rate_draws(observed) for name in self.strata]
        return cell_draws.of_strata(self.fit._stack.frame(), parts)

    def _data_lines(self) -> list[tuple[str, str]]:
        parts = f"{listing(map(repr, self.strata), 8)}. stratum() and total() give one population."
        return [super()._data_lines()[0], ("strata", parts)]

    def _values(self, observed: bool) -> Array:
        populations.check_one(self, "This")
        return super()._values(observed)


@one_blas_thread()
def forecast_together(
    fit: Fit,
    future: Grid,
    choices: Choices,
    seed: int | None,
    covariates: Any,
    exposure: Any,
    options: dict[str, Any],
) -> Forecast:
    """`options` are for `exposure`."""
    joint = fit if isinstance(fit, StrataFit) else fit._joint
    every: list[Fit] = [fit] if joint is None else [joint.stratum(name) for name in joint.strata]
    fits = {fit._index: fit} if isinstance(fit, StratumFit) else dict(enumerate(every))
    sizes = {}
    for index, part in fits.items():
        own = populations.exposure_options(part, exposure, options, of_all=part is not fit)
        sizes[index] = exposure_for(part, future, exposure, own)
        if isinstance(part, StratumFit) and _has_no_exposure(part, sizes[index]):
            raise InputError(
                f"The stratum {part.name} has no data, and so no exposure to carry forward. Give "
                "exposure=, or forecast the others one at a time with stratum()."
            )
    values = (
        future_covariates.future_values(every, fits, future, covariates)
        if every[0].covariates
        else {}
    )
    held = isinstance(covariates, str) and covariates == "last"
    note = f"The forecast takes {listing(every[0].covariates)} "
    note += "to stay as last seen" if held or covariates is None else "as given"
    note += ". Its intervals leave out any doubt about that."
    pooled, residuals = departures.pooled(every, lambda index: _without_covariates(every[index]))
    unknown = np.full(len(future), np.nan)
    shared = forecast_on(pooled, future, choices, unknown, seed)
    plan = Plan(shared, residuals, fits, sizes, values, note)
    if isinstance(fit, StrataFit):
        return plan.like(StrataForecast, fit, shared._eta[:0], unknown, plan.carried)
    return plan.total(fit) if isinstance(fit, TotalFit) else plan.part(next(iter(fits)))


def _has_no_exposure(fit: Fit, future: Array) -> bool:
    return not len(fit.table.observed) and bool(np.isnan(future).any())


def _without_covariates(fit: Fit) -> Array:
    """Draws x cells."""
    eta = fit._predictor(np.arange(len(fit.table)))
    return flat(eta - fit._covariate_part(fit._covariates.values) if fit._covariates else eta)


def _members(made: Forecast) -> dict[str, Any]:
    return {field.name: getattr(made, field.name) for field in fields(Forecast)}
