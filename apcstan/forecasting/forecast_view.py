"""`ForecastView`: the internal value of a `Forecast`, which is a projection and a scope."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.forecasting import long_term, strata_shocks
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.projection import FutureRates, Projection
from apcstan.models import totals
from apcstan.models.fit_view import FitView
from apcstan.models.rates import Rates
from apcstan.models.scope import Scope, strata_of
from apcstan.reading import exposures
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class ForecastView:
    projection: Projection
    past: FitView

    @property
    def scope(self) -> Scope:
        return self.past.scope

    def at(self, scope: Scope) -> "ForecastView":
        return ForecastView(self.projection, self.past.at(scope))

    @property
    def exposure_is_assumed(self) -> Array:
        """The cells for which some stratum in view was given no exposure."""
        given = [self.projection.exposure[index] for index in self.scope.indices]
        return np.logical_or.reduce(np.isnan(given))

    @property
    def shocks(self) -> tuple[str, ...]:
        """The periods that were taken for shocks: in all strata, or in one that is in view."""
        stack = self.scope.stack
        labels = set(self.projection.shared.shocks)
        for gap in self._gaps.values():
            labels.update(strata_shocks.labels_of(stack, gap))
        in_order = dict.fromkeys(stack.grid.cell_labels("period")[: stack.size].tolist())
        return tuple(label for label in in_order if label in labels)

    @property
    def warnings(self) -> tuple[str, ...]:
        projection = self.projection
        slips = long_term.doubts(projection.choices.long_term, projection.joint.stack)
        shared = slips + projection.shared.warnings
        if not self._gaps:
            return shared
        return (*shared, strata_shocks.warning(self.scope.stack, self._gaps))

    @property
    def _gaps(self) -> strata_shocks.Gaps:
        gaps = self.projection.pool.shocks if self.projection.pool else {}
        return {index: gaps[index] for index in self.scope.indices if index in gaps}

    @cached_property
    def rates(self) -> Rates:
        past = self.past.rates  # which refuses strata side by side
        if self.scope.is_total:
            # The parts keep no draws, so that memory does not grow with the strata.
            parts = [_stratum_rates(part) for part in strata_of(self)]
            future = totals.total_rates(parts, self.scope, past.table)
        else:
            future = _stratum_rates(self)
        # Without a pool, the smooth rates are the projection's own and cost nothing to draw.
        future = future.with_cache(smooth_too=self.projection.pool is not None)
        return replace(future, past=past, exposure_is_assumed=self.exposure_is_assumed)


def _stratum_rates(view: ForecastView) -> Rates:
    projection = view.projection
    (index,) = view.scope.indices
    exposure = _carry_exposure(view.past.table, projection.grid, projection.exposure[index])
    return Rates(
        table=view.past.table,
        family=projection.joint.family,
        scope=view.scope,
        grid=projection.grid,
        exposure=exposure,
        source=FutureRates(projection, index, exposure),
    )


def _carry_exposure(table: Table, future: Grid, given: Array) -> Array:
    """The `given` exposure, with each age's last in the cells that have none."""
    if not np.isnan(given).any():
        return given
    exposure = given.copy()
    age = age_nodes(table.grid, future)
    width = future.period_high - future.period_low
    yearly = exposures.last_yearly(table)
    for start in np.unique(future.period_low):
        cells = future.period_low == start
        last = yearly[age[cells]] * width[cells]
        exposure[cells] = np.where(np.isnan(given[cells]), last, given[cells])
        yearly[age[cells]] = exposure[cells] / width[cells]
    return frozen(exposure)
