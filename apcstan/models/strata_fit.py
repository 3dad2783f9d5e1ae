"""The fit of several strata together, and its two views: one stratum, and the total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import logit

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.models import cell_draws, confounding, departures, drift, observations, result
from apcstan.models.fit import Fit
from apcstan.tables.covariates import of_cells
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

if TYPE_CHECKING:
    import xarray


def _as(kind: type[Any], fit: Fit, **changes: Any) -> Any:
    return kind(**{f.name: getattr(fit, f.name) for f in fields(Fit)} | changes)


@dataclass(frozen=True, eq=False, repr=False)
class Cells(Fit):
    """The cells of all strata as one table, for whatever takes a cell at a time."""

    table: Stack

    def _predictor(self, cells: Array) -> Array:
        own = {} if "log_rate" in self._draws else departures.of(self.table, self._draws)
        return super()._predictor(cells) + departures.at_cells(self.table, own, cells)

    def _mean_predictor(self) -> Array:
        own = {} if "log_rate" in self._draws else departures.of(self.table, self._draws)
        means, cells = {t: v.mean(axis=(0, 1)) for t, v in own.items()}, np.arange(len(self.table))
        return super()._mean_predictor() + departures.at_cells(self.table, means, cells)

    def finished(self) -> Fit:
        """What the user gets."""
        if not self.table.by:
            return _as(Fit, self, table=self.table.part(0))
        return _as(StrataFit, self, table=self.table.total(), _stack=self.table)


@dataclass(frozen=True, eq=False, repr=False)
class StrataFit(Fit):
    """Made by `apcstan.fit` with `strata=`. `table` is the strata's tables added up.

    `effects` are those that the strata share, which are no population's own.
    """

    _stack: Stack = field(kw_only=True)

    _KIND = "strata"

    @property
    def strata(self) -> tuple[str, ...]:
        return self._stack.names

    def stratum(self, name: Any) -> "StratumFit":
        stack, index = self._stack, self._stack.position(name)
        table, cells = stack.part(index), stack.cells_of(index)
        covariates, effects = of_cells(self._covariates, cells, table), self._written()
        if effects:
            for term, own in self._departure(index).items():
                effects[term] = effects.get(term, 0) + own
            if covariates:  # the intercept stands at the stratum's own mean
                shift = self._covariate_part(covariates.centre[None])[..., 0]
                effects["intercept"] = effects.get("intercept", 0) + shift
        used = departures.as_variables(departures.of(stack, self._draws))
        draws = {name: values for name, values in self._draws.items() if name not in used}
        if "log_rate" in draws:
            draws["log_rate"] = draws["log_rate"][..., cells]
        if "log_lik" in draws:
            draws["log_lik"] = self._cells._log_likelihood(cells[table.observed])
        draws = observations.with_effects(draws, effects)
        changes = {"table": table, "_draws": draws, "_covariates": covariates}
        return _as(StratumFit, self, **changes, _joint=self, _index=index)

    def total(self) -> "TotalFit":
        return self._total

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """The strata's columns, and then each one's table with the fitted rate of every cell."""
        rates = self._cells.rates(prob)
        labels = self._stack.frame().iloc[self._stack.stratum].reset_index(drop=True)
        labels.columns = pd.Index([f"{c}_" if c in rates else c for c in labels.columns])
        return pd.concat([labels, rates], axis=1)

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Those of every stratum, with a coordinate for each of the strata's columns."""
        parts = [self.stratum(name).rate_draws(observed=observed) for name in self.strata]
        return cell_draws.of_strata(self._stack.frame(), parts)

    def curves(self) -> result.Curves:
        return self._cells.curves()

    def with_drift_share(self, share: float) -> "StrataFit":
        moved: Any = super().with_drift_share(share)
        own = departures.of(self._stack, self._draws)
        if self._projected or len(own) < len(departures.VARIABLES):
            return moved
        own = drift.with_share(own, observations.midpoints_of(self.table, TERMS), share)
        return replace(moved, _draws=moved._draws | departures.as_variables(own))

    @cached_property
    def _cells(self) -> Cells:
        return _as(Cells, self, table=self._stack)

    @cached_property
    def _total(self) -> "TotalFit":
        if self.table.kind != "counts":
            raise InputError(
                "Strata are added up by their exposure, and this table has none. Give events and "
                "exposure, or take one at a time with stratum()."
            )
        rate = self._added(np.arange(len(self.table)), False) / self.table.per
        eta = logit(rate.clip(max=1 - 1e-15)) if self.family == "binomial" else np.log(rate)
        draws = {"log_rate": eta.reshape(self.run.chains, self.run.draws, -1)}
        return _as(TotalFit, self, _draws=draws, own_predictor=True, _covariates=None, _joint=self)

    def _added(self, cells: Array, observed: bool) -> Array:
        """Draws x cells of the total's rates."""
        stack, count = self._stack, self.run.chains * self.run.draws
        total = np.zeros((count, len(cells)))
        for block in observations.blocks(np.arange(len(cells)), count):
            for index, weight in enumerate(stack.weights[:, cells[block]]):
                own = self._cells._values(stack.cells_of(index)[cells[block]], observed)
                total[:, block[0] : block[-1] + 1] += weight * own
        return total

    def _shared(self) -> dict[str, Array]:
        return self._cells._effects()

    def _departure(self, index: int) -> dict[str, Array]:
        return {t: v[:, :, index] for t, v in departures.of(self._stack, self._draws).items()}

    def _population(self) -> Fit:
        return self.total()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            f"This fit has {len(self.strata):,} strata, and one population is needed here. Give "
            f"fit.stratum({self.strata[0]!r}), or fit.total() for all of them added up."
        )

    _effects = _additive_fit = _midpoints = _predictor = _values = _refuse
    _mean_predictor = _log_likelihood = _refuse

    def _shown(self) -> dict[str, Array]:
        return self._cells._shown()

    def _others(self) -> dict[str, Array]:
        own = departures.as_variables(departures.of(self._stack, self._draws))
        return {name: values for name, values in super()._others().items() if name not in own}

    def _misfit(self) -> str:
        return self._cells._misfit()

    def _data_lines(self) -> list[tuple[str, str]]:
        strata = f"{listing(self._stack.by)}: {'; '.join(self.strata[:8])}"
        more = f" and {len(self.strata) - 8:,} more" * (len(self.strata) > 8)
        shared = ". The effects are those that they share; stratum() and total() give a population."
        return [("data", self._stack.describe()), ("strata", strata + more + shared)]

    def _covariate_lines(self) -> list[tuple[str, str]]:
        own = self._covariates
        return confounding.lines(self._stack, own, self._stack.stratum) if own else []

    def _axes_of(self, variable: str) -> list[tuple[str, Sequence[Any]]]:
        for term, name in departures.VARIABLES.items():
            if variable == name:
                nodes = [(term, self.table.axis(term).labels)] if term in TERMS else []
                return [*nodes, ("stratum", self.strata)]
        return self._cells._axes_of(variable)

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        stratum = "observed", np.array(self.strata)[self._stack.stratum[self._stack.observed]]
        groups = self._cells._observation_groups(densities, replicates)
        return {name: group.assign_coords(stratum=stratum) for name, group in groups.items()}

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return self._cells._stored()

    @staticmethod
    def _restored(details: Mapping[str, Any], data: Mapping[str, Array]) -> dict[str, Any]:
        own = Fit._restored(details, data)
        return own | {"table": own["table"].total(), "_stack": own["table"]}


@dataclass(frozen=True, eq=False, repr=False)
class StratumFit(Fit):
    """Made by `stratum`. Its draws are the joint fit's, in their order, and so are its checks."""

    _joint: StrataFit = field(kw_only=True)
    _index: int = field(kw_only=True)

    @property
    def name(self) -> str:
        return self._joint.strata[self._index]

    def with_drift_share(self, share: float) -> Fit:
        return self._joint.with_drift_share(share).stratum(self.name)

    def _additive_fit(self) -> Fit:
        return _as(Fit, super()._additive_fit(), _joint=None)

    def _values(self, cells: Array, observed: bool = False) -> Array:
        return self._joint._cells._values(self._joint._stack.cells_of(self._index)[cells], observed)

    @property
    def _scatter(self) -> Array:
        return self._joint._cells._scatter

    def _data_lines(self) -> list[tuple[str, str]]:
        among = f"{self.name}, one of {len(self._joint.strata):,} that were fitted together"
        return [*super()._data_lines(), ("stratum", among)]

    def _covariate_lines(self) -> list[tuple[str, str]]:
        return self._joint._covariate_lines()

    def _serialised(self, **more: Any) -> memoryview:
        return self._joint._serialised(stratum=self.name)


@dataclass(frozen=True, eq=False, repr=False)
class TotalFit(Fit):
    """Made by `total`. A sum of rates is not a sum of effects, so `effects` are a projection."""

    _joint: StrataFit = field(kw_only=True)

    def with_drift_share(self, share: float) -> Fit:
        return self._joint.with_drift_share(share).total()

    def _additive_fit(self) -> Fit:
        return _as(Fit, super()._additive_fit(), _joint=None)

    def _values(self, cells: Array, observed: bool = False) -> Array:
        return self._joint._added(cells, True) if observed else super()._values(cells)

    @property
    def _scatter(self) -> Array:
        return self._joint._cells._scatter

    def _name(self) -> str:
        return f"total of {len(self._joint.strata):,} strata in the {self._joint._name()}"

    def _effects_note(self) -> str:
        return (
            "The total's rates are the strata's, added up by exposure. These effects are the "
            "least-squares projection of each draw of their logs on age, period and cohort."
        )

    def _misfit(self) -> str:
        return ""

    def _has_log_likelihood(self) -> bool:
        """Only Poisson counts add up to counts of their own family."""
        return self.family == "poisson" and not self.own_likelihood

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        known = self._has_log_likelihood()
        return super()._observation_groups(densities and known, replicates and known)

    def _serialised(self, **more: Any) -> memoryview:
        return self._joint._serialised(total=True)
