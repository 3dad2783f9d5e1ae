"""`Rates`: draws of one population's rates, past or future. Every summary is computed from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from apcstan import memory
from apcstan.arrays import Array, frozen
from apcstan.models import observations
from apcstan.models.scope import Scope, View, strata_of
from apcstan.tables.grid import TERMS, Grid
from apcstan.tables.table import Table

if TYPE_CHECKING:
    import xarray

Cells = Array | slice  # positions in a grid, ascending
EVERY_CELL = slice(None)
_FEWER_DRAWS = "Use rates() for their intervals, or fit with fewer draws=."
_FEWER_STRATA = f"Take one stratum at a time, with stratum(name).rate_draws(). {_FEWER_DRAWS}"


class RateSource(Protocol):
    """Where draws come from: a posterior, a forecast, or other `Rates`. It must pickle."""

    def draws(self, cells: Cells, observed: bool) -> Array:
        """Draws x cells, in the table's unit."""

    def with_exposure(self, exposure: Array) -> "RateSource":
        """The source for the same underlying rates in another exposure."""


@dataclass(frozen=True, eq=False)
class Rates:
    table: Table  # the data, which give the unit and the ages
    family: str
    scope: Scope
    grid: Grid  # the table's own, or that of the future
    exposure: Array  # of each cell of `grid`
    source: RateSource
    past: "Rates | None" = None  # the fit's rates, where these are forecast
    exposure_is_assumed: Array | None = None  # of a forecast: the cells where an age keeps its last

    @property
    def is_forecast(self) -> bool:
        return self.past is not None

    def draws(self, cells: Cells = EVERY_CELL, *, observed: bool) -> Array:
        """Draws x cells, in the table's unit. The array may be read-only.

        Observed rates are each cell's own rate given its count, or the rates that will be
        observed. Otherwise they are the model's smooth rates.
        """
        return self.source.draws(cells, observed)

    def with_exposure(self, exposure: Array) -> "Rates":
        """The rates in another exposure. Those still to be observed get its counting noise."""
        return replace(self, exposure=exposure, source=self.source.with_exposure(exposure))

    def with_past(self) -> "Rates":
        """The table's cells and then any future ones, as a cohort lives through them."""
        if self.past is None:
            return self
        return Rates(
            table=self.table,
            family=self.family,
            scope=self.scope,
            grid=concatenate_grids(self.past.grid, self.grid),
            exposure=np.r_[self.past.exposure, self.exposure],
            source=_PastAndFuture(self.past, self),
        )

    def with_cache(self, *, smooth_too: bool) -> "Rates":
        """The same rates, with the observed ones drawn for every cell at once and then kept."""
        return replace(self, source=_Cache(self.source, smooth_too))


class ViewOfRates(View, Protocol):
    @property
    def rates(self) -> Rates:
        """The rates of the one population in view."""


@dataclass(frozen=True, eq=False)
class _Cache:
    source: RateSource
    smooth_too: bool

    def draws(self, cells: Cells, observed: bool) -> Array:
        if observed:
            return self._observed[:, cells]
        if self.smooth_too:
            return self._smooth[:, cells]
        return self.source.draws(cells, observed)

    def with_exposure(self, exposure: Array) -> RateSource:
        return replace(self, source=self.source.with_exposure(exposure))

    @cached_property
    def _observed(self) -> Array:
        return frozen(self.source.draws(EVERY_CELL, True))

    @cached_property
    def _smooth(self) -> Array:
        return frozen(self.source.draws(EVERY_CELL, False))


@dataclass(frozen=True, eq=False)
class _PastAndFuture:
    """A long forecast keeps fewer draws, so the past is thinned where the two are drawn at once."""

    past: Rates
    future: Rates

    def draws(self, cells: Cells, observed: bool) -> Array:
        boundary = len(self.past.grid)
        cells = np.arange(boundary + len(self.future.grid))[cells]
        is_past = cells < boundary
        past = self.past.draws(cells[is_past], observed=observed)
        if is_past.all():
            return past
        future = self.future.draws(cells[~is_past] - boundary, observed=observed)
        thinning = math.ceil(len(past) / len(future))
        return np.hstack([past[::thinning], future])

    def with_exposure(self, exposure: Array) -> RateSource:
        past, future = np.split(exposure, [len(self.past.grid)])
        return _PastAndFuture(self.past.with_exposure(past), self.future.with_exposure(future))


def concatenate_grids(first: Grid, second: Grid) -> Grid:
    arrays = {
        name: frozen(np.r_[values, getattr(second, name)])
        for name, values in first.arrays().items()
    }
    return Grid(**arrays, shape=first.shape)


def labelled_draws(view: ViewOfRates, observed: bool) -> "xarray.DataArray":
    """A copy of draws x cells for the user, with each cell's labels and any stratum's."""
    import xarray

    scope = view.scope
    count = len(scope.strata) or 1
    first = next(strata_of(view)) if scope.strata else view
    grid = first.rates.grid
    size = len(first.rates.draws(np.arange(len(grid))[:1], observed=observed))
    memory.check_room(
        f"{size:,} draws of {count * len(grid):,} cells",
        size * count * len(grid),
        copies=2,
        advice=_FEWER_STRATA if scope.strata else _FEWER_DRAWS,
    )
    draws = np.empty((size, count * len(grid)))
    for index, population in enumerate(strata_of(view) if scope.strata else [view]):
        rates = population.rates
        for cells in observations.blocks(np.arange(len(grid)), size):
            start = index * len(grid) + cells[0]
            draws[:, start : start + len(cells)] = rates.draws(cells, observed=observed)

    labels = {term: ("cell", np.tile(grid.cell_labels(term), count)) for term in TERMS}
    if scope.strata:
        for column, values in scope.stack.frame().items():
            name = f"{column}_" if column in (*TERMS, "draw", "cell", "rate") else str(column)
            labels[name] = ("cell", values.to_numpy(object).repeat(len(grid)))
    return xarray.DataArray(draws, labels, ("draw", "cell"), "rate")
