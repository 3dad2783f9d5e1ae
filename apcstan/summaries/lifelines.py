"""The rates of one period or one cohort over a run of ages, past and future."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.models.rates import Rates
from apcstan.summaries import age_coverage
from apcstan.tables import labels
from apcstan.tables.grid import Grid, distinct_intervals, finite_bounds


class Line(NamedTuple):
    """A period or a cohort, whose years run from `start` to just before `end`."""

    start: float
    end: float
    weights: Array  # periods x age groups
    is_forecast: bool

    @property
    def label(self) -> str:
        return labels.label_of(self.start, self.end)


class _Periods(NamedTuple):
    start: Array
    end: Array
    of_cell: Array


@dataclass(frozen=True, eq=False)
class Surface:
    """The part of the Lexis diagram at the age groups `low` to `high`."""

    rates: Rates  # of the table's cells, and then of any future ones
    low: Array
    high: Array

    def periods(self) -> list[Line]:
        """The periods that have every age."""
        periods = self._periods
        lines = []
        for index, (start, end) in enumerate(zip(periods.start, periods.end, strict=True)):
            weights = np.zeros((len(periods.start), len(self.low)))
            weights[index] = 1
            lines.append(self._line(start, end, weights))
        return [line for line in lines if line]

    def cohorts(self) -> list[Line]:
        """The cohorts that pass through every age. Each is born over a span of one period."""
        start, end, period = self._periods
        # Centroids, since the periods of a table by age and cohort are only nominal.
        middles = np.bincount(period, self.rates.grid.period_at) / np.bincount(period)
        width = float(np.median(end - start))
        young, old = finite_bounds(*age_coverage.all_groups(self.rates.table))
        groups = np.searchsorted(young, self.low - 1e-6)
        ages = ((young + old) / 2)[groups]
        durations = years_in_cells(self.rates.grid, (old - young)[groups])
        steps = np.arange(-np.ceil(ages[0] / width) - 1, (end[-1] - start[0]) / width)
        lines = []
        for born in start[0] + width * steps:
            times = born + width / 2 + ages
            if times[0] > middles[0] - 1e-6 and times[-1] < middles[-1] + 1e-6:
                weights = passage_weights(times, durations, middles, end - start)
                lines.append(self._line(born, born + width, weights))
        return [line for line in lines if line]

    def draws(self, line: Line, observed: bool) -> Array:
        """Draws x age groups of rates for one unit of exposure. An age without events has 0."""
        group = self._group
        weight = np.where(group >= 0, line.weights[self._periods.of_cell, group] * self._share, 0)
        cells = positions(weight > 0)
        is_in_group = group[cells, None] == np.arange(len(self.low))
        by_group = self.rates.draws(cells, observed=observed) @ (weight[cells, None] * is_in_group)
        return by_group / self.rates.table.per

    def _line(self, start: float, end: float, weights: Array) -> Line | None:
        if weights[~self._is_covered].any():
            return None
        future_periods = np.unique(self._periods.of_cell[len(self.rates.table) :])
        return Line(start, end, weights, bool(weights[future_periods].any()))

    @cached_property
    def _periods(self) -> _Periods:
        return _Periods(
            *distinct_intervals(self.rates.grid.period_low, self.rates.grid.period_high)
        )

    @cached_property
    def _group(self) -> Array:
        """Each cell's age group, or -1 if it is in none or its age has no events."""
        low = self.rates.grid.age_low.clip(0)
        has_events = age_coverage.has_events(self.rates.table, self.rates.grid)
        return np.where(np.isin(low, self.low) & has_events, np.searchsorted(self.low, low), -1)

    @cached_property
    def _share(self) -> Array:
        """The part of its age and period that each cell holds: by exposure, for two triangles."""
        _, _, square = distinct_intervals(self.rates.grid.age_low, self.rates.grid.period_low)
        lacks_exposure = np.bincount(square, ~(self.rates.exposure > 0))[square] > 0
        size = np.where(lacks_exposure, 1, self.rates.exposure)
        return size / np.bincount(square, size)[square]

    @cached_property
    def _is_covered(self) -> Array:
        """Periods x age groups: whether all of the square has cells, or needs none."""
        is_used = self._group >= 0
        count = np.zeros((len(self._periods.start), len(self.low)))
        np.add.at(count, (self._periods.of_cell[is_used], self._group[is_used]), 1)
        return count == count.max(axis=0)


def years_in_cells(grid: Grid, age_widths: Array) -> Array:
    """For how long a cohort moves across a row of cells. A cell that follows it holds it all."""
    return age_widths if grid.shape == "rectangles" else np.zeros(len(age_widths))


def passage_weights(middles: Array, durations: Array | float, times: Array, widths: Array) -> Array:
    """Periods x passages: the share of each passage through an age group that a period holds.

    The periods are centred on `times`. Each reaches halfway across any pause beside it, and the
    first and last stand for the years beyond them. A passage counts as at least one period long,
    which interpolates in a straight line between two.
    """
    if len(times) == 1:
        return np.ones((1, len(middles)))
    ends = times + widths / 2
    starts = times - widths / 2
    borders = (ends[:-1] + starts[1:]) / 2
    lengths = np.diff(np.r_[2 * times[0] - borders[0], borders, 2 * times[-1] - borders[-1]])
    durations = np.maximum(durations, np.interp(middles, times, lengths))
    share_before = ((borders[:, None] - middles) / durations + 0.5).clip(0, 1).round(6)
    return np.diff(share_before, axis=0, prepend=0, append=1)
