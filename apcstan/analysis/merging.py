"""A table in cells of about five years by five, for the verdict's rivals.

Those spend a parameter on every period or cohort. On a finer grid that costs a smooth curve too
much, and neighbouring cells repeat each other's misfit. A merged cell has the plain mean of its
rates. In added counts, a large cohort would show as a pattern, since it shifts a group's mean age.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

YEARS = 5.0  # the width of a merged cell, where the table is long enough
_LEAST_GROUPS = 6  # of ages, and of periods, that merging must leave


class _Groups(NamedTuple):
    """The ages, or the periods, that have data, and the groups that they are merged into."""

    node: Array  # of each observed cell
    centroid: Array  # of each node
    means: Array  # groups x nodes: the weights of each group's mean
    width: float | None  # None where none are merged

    @property
    def middle(self) -> Array:
        return self.means @ self.centroid


def merge_cells(table: Table) -> tuple[Table, str]:
    """The merged cells that have data, and a sentence on how they were merged, if they were."""
    grid = table.grid
    cells = table.observed
    ages = _groups(grid.age_low[cells].clip(0), grid.age_at[cells])
    periods = _groups(grid.period_low[cells], grid.period_at[cells])
    pieces = 2 if grid.shape == "triangles" else 1

    def square_means(values: Array) -> Array:
        """Ages x periods. A square is one cell, or two triangles."""
        sums = np.zeros((len(ages.centroid), len(periods.centroid)))
        np.add.at(sums, (ages.node, periods.node), values)
        return sums / pieces

    def group_means(squares: Array) -> Array:
        return ages.means @ squares @ periods.means.T

    is_seen = square_means(np.ones(len(cells))) == 1
    rates = _fill_gaps(square_means(table.value[cells]), is_seen, periods.centroid)
    seen_share = group_means(is_seen)
    is_kept = (seen_share >= 0.5) & (group_means(np.isnan(rates)) == 0)
    value = group_means(np.nan_to_num(rates))[is_kept]

    # One count in this exposure would be as precise as the mean of the rates that were seen.
    inverse_exposure = is_seen * square_means(1 / table.exposure[cells]) / pieces
    inverse_sum = ages.means**2 @ inverse_exposure @ periods.means.T**2
    exposure = seen_share[is_kept] ** 2 / inverse_sum[is_kept]

    age, period = np.nonzero(is_kept)
    age_at = ages.middle[age]
    period_at = periods.middle[period]
    merged = replace(
        table,
        grid=Grid.of_rectangles(age_at, age_at, period_at, period_at),  # only the centroids count
        events=value * exposure / table.per,
        exposure=exposure,
        value=value,
    )
    return merged, _note(pieces > 1, ages.width, periods.width)


def _groups(cell_starts: Array, cell_centroids: Array) -> _Groups:
    starts, node = np.unique(cell_starts, return_inverse=True)
    centroid = np.bincount(node, cell_centroids) / np.bincount(node)
    step = float(np.median(np.diff(starts))) if len(starts) > 1 else YEARS
    size = min(int(YEARS / step + 1e-6), len(starts) // _LEAST_GROUPS)
    if size < 2:
        return _Groups(node, centroid, np.eye(len(starts)), width=None)
    _, group = np.unique((starts - starts[0] + 1e-6) // (size * step), return_inverse=True)
    is_member = group == np.arange(group.max() + 1)[:, None]
    return _Groups(node, centroid, is_member / is_member.sum(axis=1, keepdims=True), size * step)


def _fill_gaps(squares: Array, is_seen: Array, times: Array) -> Array:
    """Each age's values, interpolated between those that were seen, and NaN beyond them."""
    filled = np.full(squares.shape, np.nan)
    for age, seen in enumerate(is_seen):
        if seen.any():
            filled[age] = np.interp(times, times[seen], squares[age, seen], np.nan, np.nan)
    return filled


def _note(has_triangles: bool, age_width: float | None, period_width: float | None) -> str:
    merged = ["triangles into squares"] if has_triangles else []
    for name, width in (("ages", age_width), ("periods", period_width)):
        if width:
            merged.append(f"{name} into groups of {width:g} years")
    if not merged:
        return ""
    return f"For this step alone, cells were merged: {' and '.join(merged)}."
