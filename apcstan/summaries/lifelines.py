"""The rates of one period or one cohort over a run of ages, from a fit and its forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.forecasting.methods import Forecast
from apcstan.models.fit import Fit
from apcstan.summaries import age_coverage
from apcstan.tables import labels
from apcstan.tables.grid import Grid, closed, distinct


class Line(NamedTuple):
    """A period or a cohort, whose years run from `start` to just before `end`."""

    start: float
    end: float
    weights: Array  # periods x age groups
    forecast: bool

    @property
    def label(self) -> str:
        return labels.written(self.start, self.end)


@dataclass(frozen=True, eq=False)
class Surface:
    """The cells of the past and then of the future, at the age groups `low` to `high`."""

    result: Fit | Forecast
    low: Array
    high: Array

    @property
    def fit(self) -> Fit:
        return self.result.fit if isinstance(self.result, Forecast) else self.result

    def periods(self) -> list[Line]:
        """Those that have every age."""
        start, end, _ = self._periods
        unit = np.eye(len(start))
        lines = [
            self._line(start[p], end[p], np.outer(unit[p], np.ones(len(self.low))))
            for p in range(len(start))
        ]
        return [line for line in lines if line]

    def cohorts(self) -> list[Line]:
        """Those that pass through every age. Each is born over a span as long as a period."""
        start, end, period = self._periods
        # Centroids, since the periods of a table by age and cohort are only nominal.
        at = np.bincount(period, self._joined("period_at")) / np.bincount(period)
        width = float(np.median(end - start))
        young, old = closed(*age_coverage.groups(self.fit.table))
        ages = ((young + old) / 2)[np.searchsorted(young, self.low - 1e-6)]
        steps = np.arange(-np.ceil(ages[0] / width) - 1, (end[-1] - start[0]) / width)
        lines = []
        for born in start[0] + width * steps:
            times = born + width / 2 + ages
            if times[0] > at[0] - 1e-6 and times[-1] < at[-1] + 1e-6:
                weights = np.array([np.interp(times, at, unit) for unit in np.eye(len(at))])
                lines.append(self._line(born, born + width, weights.round(9)))
        return [line for line in lines if line]

    def rates(self, line: Line, observed: bool) -> Array:
        """Draws x age groups, for one unit of exposure. An age without events has 0."""
        age, past = self._age, len(self.fit.table)
        weight = np.where(age >= 0, line.weights[self._periods[2], age] * self._share, 0)
        cells = positions(weight > 0)
        values = self.fit._values(cells[cells < past], observed) if cells[0] < past else None
        if cells[-1] >= past:
            coming = self._future[observed][:, cells[cells >= past] - past]
            if values is not None:  # a long forecast keeps fewer draws
                coming = np.c_[values[:: -(-len(values) // len(coming))], coming]
            values = coming
        spread = weight[cells, None] * (age[cells, None] == np.arange(len(self.low)))
        return values @ spread / self.fit.table.per

    def _line(self, start: float, end: float, weights: Array) -> Line | None:
        if (weights * ~self._present).any():
            return None
        future = np.unique(self._periods[2][len(self.fit.table) :])
        return Line(start, end, weights, bool(weights[future].any()))

    @cached_property
    def _future(self) -> dict[bool, Array]:
        assert isinstance(self.result, Forecast)
        return {observed: self.result._values(observed) for observed in (False, True)}

    @property
    def _grids(self) -> list[Grid]:
        ahead = [self.result._grid] if isinstance(self.result, Forecast) else []
        return [self.fit.table.grid, *ahead]

    def _joined(self, name: str) -> Array:
        return np.concatenate([getattr(grid, name) for grid in self._grids])

    @cached_property
    def _periods(self) -> tuple[Array, Array, Array]:
        return distinct(self._joined("period_low"), self._joined("period_high"))

    @cached_property
    def _age(self) -> Array:
        """Each cell's group, or -1 if it is in none or its age has no events."""
        low = self._joined("age_low").clip(0)
        counted = np.concatenate([age_coverage.has_events(self.fit.table, g) for g in self._grids])
        return np.where(np.isin(low, self.low) & counted, np.searchsorted(self.low, low), -1)

    @cached_property
    def _share(self) -> Array:
        """Of its age and period that a cell holds: by exposure, for two Lexis triangles."""
        ahead = self.result._exposure if isinstance(self.result, Forecast) else np.empty(0)
        size = np.r_[self.fit.table.exposure, ahead]
        square = distinct(self._joined("age_low"), self._joined("period_low"))[2]
        size = np.where(np.bincount(square, ~(size > 0))[square] > 0, 1, size)
        return size / np.bincount(square, size)[square]

    @cached_property
    def _present(self) -> Array:
        """Periods x age groups: whether all of the square has cells, or needs none."""
        count, inside = np.zeros((len(self._periods[0]), len(self.low))), self._age >= 0
        np.add.at(count, (self._periods[2][inside], self._age[inside]), 1)
        return count == count.max(axis=0)
