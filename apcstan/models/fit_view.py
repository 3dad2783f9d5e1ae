"""`FitView`: the internal value of a `Fit`, which is a joint posterior and a scope."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from apcstan.arrays import Array, flat
from apcstan.errors import InputError
from apcstan.models import observations, observed_rates, totals
from apcstan.models.posterior import Posterior
from apcstan.models.rates import Cells, Rates, RateSource
from apcstan.models.scope import Scope, strata_of
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class FitView:
    joint: Posterior
    scope: Scope
    stand_in: Rates | None = None  # rates to summarise in place of the posterior's

    @staticmethod
    def whole(joint: Posterior) -> "FitView":
        return FitView(joint, Scope.whole(joint.stack))

    def at(self, scope: Scope) -> "FitView":
        return self._total if scope.is_total_of_all else FitView(self.joint, scope)

    @cached_property
    def table(self) -> Table:
        """The table of the one stratum, or else the strata's added up."""
        if self.scope.index is None:
            return totals.total_table(self.scope)
        return self.joint.stack.part(self.scope.index)

    @cached_property
    def posterior(self) -> Posterior:
        """The draws in view. For strata side by side they are the joint ones."""
        if self.scope.is_total:
            return self._total_posterior()
        if self.scope.index is None:
            return self.joint
        return self.joint.stratum(self.scope.index)

    @property
    def population(self) -> Posterior:
        """`posterior`, where it must describe one population, as shared effects do not."""
        self._check_one_population()
        return self.posterior

    @cached_property
    def rates(self) -> Rates:
        self._check_one_population()
        if self.stand_in:
            return self.stand_in
        if self.scope.index is None:
            parts = [part.rates for part in strata_of(self)]
            return totals.total_rates(parts, self.scope, self.table)
        return Rates(
            table=self.table,
            family=self.joint.family,
            scope=self.scope,
            grid=self.table.grid,
            exposure=self.table.exposure,
            source=_FittedRates(self.joint, self.scope.index),
        )

    def with_drift_share(self, share: float) -> "FitView":
        return replace(self, joint=self.joint.with_drift_share(share))

    def shares_draws(self, other: "FitView") -> bool:
        """Whether both are parts of one fit of strata, so that their draws go in pairs."""
        if not (self.scope.is_part and other.scope.is_part) or self.joint.run != other.joint.run:
            return False
        if self.joint is other.joint:
            return True
        # A saved file or a new drift share makes a copy, and leaves these variables as they were.
        return all(
            np.array_equal(values, other.joint.draws.get(name, np.empty(0)), equal_nan=True)
            for name, values in self.joint.draws.items()
            if name.endswith("_sd") or name == "log_rate"
        )

    @cached_property
    def _total(self) -> "FitView":
        """It is kept, since its posterior adds up every stratum."""
        return FitView(self.joint, self.scope.total())

    def _total_posterior(self) -> Posterior:
        """A sum of rates is not a sum of effects, so the total has only a predictor."""
        rate = self.rates.draws(observed=False) / self.table.per
        if self.joint.family == "binomial":
            predictor = logit(rate.clip(max=1 - 1e-15))
        else:
            predictor = np.log(rate)
        return replace(
            self.joint,
            stack=Stack.of(self.table),
            draws={"log_rate": predictor.reshape(*self.joint.shape, -1)},
            own_predictor=True,
            stratum_checks=(),
        )

    def _check_one_population(self) -> None:
        if strata := self.scope.strata:
            raise InputError(
                f"This fit has {len(strata):,} strata, and one population is needed here. Give "
                f"fit.stratum({strata[0]!r}), or fit.total() for all of them added up."
            )


@dataclass(frozen=True, eq=False)
class _FittedRates:
    """One stratum's past rates, drawn on demand from the joint posterior."""

    joint: Posterior
    index: int

    def draws(self, cells: Cells, observed: bool) -> Array:
        joint = self.joint
        cells = joint.stack.cells_of(self.index)[cells]
        scatter = self._scatter if observed else np.zeros(1)
        rates = np.empty((joint.size, len(cells)))
        for block in observations.blocks(np.arange(len(cells)), joint.size):
            predictor = flat(joint.predictor(cells[block]))
            rates[:, block[0] : block[-1] + 1] = observed_rates.draws(
                joint.stack, joint.family, predictor, scatter, cells[block], joint.run.seed
            )
        return rates

    def with_exposure(self, exposure: Array) -> RateSource:
        """The past has been observed already, so no exposure changes its rates."""
        return self

    @cached_property
    def _scatter(self) -> Array:
        return self.joint.scatter_in(self.index)
