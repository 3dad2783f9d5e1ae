"""A table in cells of about five years by five, for the verdict's rivals.

Those spend a parameter on every period or cohort. On a finer grid that costs a smooth curve too
much, and neighbouring cells repeat each other's misfit. A merged cell has the plain mean of its
rates. In added counts, a large cohort would show as a pattern, since it shifts a group's mean age.

A group that is not whole would be noisier than the rest, and is left out. Where the groups start is
arbitrary, and can move a lead by tens, so the table is merged once for each start.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

YEARS = 5.0  # the width of a merged cell, where the table is long enough
_LEAST_GROUPS = 6  # of ages, and of periods, that merging must leave


class _Nodes(NamedTuple):
    """The ages, or the periods, that have data."""

    of_cell: Array  # for each observed cell
    start: Array
    centroid: Array
    end: float  # of the last
    step: float  # the usual gap between starts
    size: int  # how many such steps make a group

    @classmethod
    def of(cls, lows: Array, highs: Array, centroids: Array) -> "_Nodes":
        start, of_cell = np.unique(lows, return_inverse=True)
        centroid = np.bincount(of_cell, centroids) / np.bincount(of_cell)
        step = float(np.median(np.diff(start))) if len(start) > 1 else YEARS
        size = max(min(int(YEARS / step + 1e-6), len(start) // _LEAST_GROUPS), 1)
        return cls(of_cell, start, centroid, max(highs.max(), start[-1] + step), step, size)

    @property
    def width(self) -> float:
        return self.size * self.step

    def group_means(self, skipped: int) -> Array:
        """Groups x nodes: the weights of each whole group's mean, after so many steps."""
        if self.size == 1:
            return np.eye(len(self.start))
        origin = self.start[0] + skipped * self.step
        group = (self.start - origin + 1e-6) // self.width
        is_whole = (group >= 0) & (origin + (group + 1) * self.width < self.end + 1e-6)
        is_member = group == np.unique(group[is_whole])[:, None]
        return is_member / is_member.sum(axis=1, keepdims=True)


def merge_cells(table: Table) -> tuple[list[Table], str]:
    """The merged cells that have data, for each start of the groups, and a sentence on them."""
    grid = table.grid.take(table.observed)
    ages = _Nodes.of(grid.age_low.clip(0), grid.age_high, grid.age_at)
    periods = _Nodes.of(grid.period_low, grid.period_high, grid.period_at)
    # The groups of ages move only as far as it takes to reach the oldest.
    age_starts = len(ages.start) % ages.size + 1
    tables = [
        _merge(table, ages, periods, start % age_starts, start % periods.size)
        for start in range(max(age_starts, periods.size))
    ]
    return tables, _note(grid.shape == "triangles", ages, periods, len(tables))


def _merge(
    table: Table, ages: _Nodes, periods: _Nodes, ages_skipped: int, periods_skipped: int
) -> Table:
    cells = table.observed
    pieces = 2 if table.grid.shape == "triangles" else 1
    age_means = ages.group_means(ages_skipped)
    period_means = periods.group_means(periods_skipped)

    def square_means(values: Array) -> Array:
        """Ages x periods. A square is one cell, or two triangles."""
        sums = np.zeros((len(ages.start), len(periods.start)))
        np.add.at(sums, (ages.of_cell, periods.of_cell), values)
        return sums / pieces

    def group_means(squares: Array) -> Array:
        return age_means @ squares @ period_means.T

    is_seen = square_means(np.ones(len(cells))) == 1
    rates = _fill_gaps(square_means(table.value[cells]), is_seen, periods.centroid)
    seen_share = group_means(is_seen)
    is_kept = (seen_share >= 0.5) & (group_means(np.isnan(rates)) == 0)
    value = group_means(np.nan_to_num(rates))[is_kept]

    # One count in this exposure would be as precise as the mean of the rates that were seen.
    inverse_exposure = is_seen * square_means(1 / table.exposure[cells]) / pieces
    inverse_sum = age_means**2 @ inverse_exposure @ period_means.T**2
    exposure = seen_share[is_kept] ** 2 / inverse_sum[is_kept]

    age, period = np.nonzero(is_kept)
    age_at = (age_means @ ages.centroid)[age]
    period_at = (period_means @ periods.centroid)[period]
    return replace(
        table,
        grid=Grid.of_rectangles(age_at, age_at, period_at, period_at),  # only the centroids count
        events=value * exposure / table.per,
        exposure=exposure,
        value=value,
    )


def _fill_gaps(squares: Array, is_seen: Array, times: Array) -> Array:
    """Each age's values, interpolated between those that were seen, and NaN beyond them."""
    filled = np.full(squares.shape, np.nan)
    for age, seen in enumerate(is_seen):
        if seen.any():
            filled[age] = np.interp(times, times[seen], squares[age, seen], np.nan, np.nan)
    return filled


def _note(has_triangles: bool, ages: _Nodes, periods: _Nodes, starts: int) -> str:
    merged = ["triangles into squares"] if has_triangles else []
    for name, nodes in (("ages", ages), ("periods", periods)):
        if nodes.size > 1:
            merged.append(f"{name} into {nodes.width:g}-year groups")
    if not merged:
        return ""
    note = f"For this step alone, cells were merged: {' and '.join(merged)}."
    if starts > 1:
        note += f" BIC is the mean over {starts} ways to start the groups."
    return note
