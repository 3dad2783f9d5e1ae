"""Where cells lie on the Lexis diagram, and the nodes at which each effect is estimated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError, listing
from apcstan.tables import labels, limits
from apcstan.tables.labels import Label

TERMS = ("age", "period", "cohort")
_TRIANGLE_SUFFIXES = {1: " lower", -1: " upper", 0: ""}


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes of one term, ascending, and each cell's place among them."""

    labels: tuple[str, ...]
    start: Array
    width: Array
    midpoint: Array
    node: Array  # for each cell, the node at or before it
    onward: Array | None = None  # for each cell, its fraction of the way to the next node

    def __len__(self) -> int:
        return len(self.labels)

    def cells_per_node(self, weight: Array | float = 1.0) -> Array:
        """The number of cells at each node, or their weight. One between two is shared by them."""
        onward = np.zeros(len(self.node)) if self.onward is None else self.onward
        next_node = np.where(onward > 0, self.node + 1, self.node)
        cells = np.bincount(self.node, weight * (1 - onward), len(self))
        return cells + np.bincount(next_node, weight * onward, len(self))

    def at_cells(self, effect: Array, cells: slice | Array = slice(None)) -> Array:
        """An effect, whose last axis runs over nodes, at the given cells."""
        node = self.node[cells]
        if self.onward is None:
            return effect[..., node]
        after = effect[..., np.minimum(node + 1, len(self) - 1)]
        return effect[..., node] * (1 - self.onward[cells]) + after * self.onward[cells]

    def position(self, label: object, term: str) -> int:
        """The node that a user means by a label, or by any age or year inside it."""
        if str(label) in self.labels:
            return self.labels.index(str(label))
        parsed = labels.parse(str(label))
        if parsed is not None:
            for matches in self._matches(parsed, term):
                if matches.any():
                    return int(matches.argmax())
        raise InputError(f"There is no {term} {label!r}. The {term}s are {listing(self.labels)}.")

    def _matches(self, label: Label, term: str) -> list[Array]:
        """Masks of the nodes that a label may mean, the surest reading first."""
        end = self.start + self.width
        same_start = np.isclose(self.start, label.first)
        if label.form in ("range", "exact"):
            same_end = np.isclose(end, label.last + 1) | (end == label.last)
            return [same_start & same_end]
        if term == "cohort":  # cohorts overlap, so a year means the one centred nearest
            nearest = np.abs(self.midpoint - label.first).argmin()
            inside = self.start[0] <= label.first < end[-1]
            return [(np.arange(len(self)) == nearest) & inside]
        return [same_start, (self.start <= label.first) & (label.first < end)]


@dataclass(frozen=True, eq=False)
class Grid:
    """Each cell's bounds (high excluded, infinite where open) and its centroid.

    A cell's cohort is exactly period_at - age_at, whatever its shape. That is what lets the
    linear trend move between terms without changing a fitted rate.
    """

    age_low: Array
    age_high: Array
    period_low: Array
    period_high: Array
    cohort_low: Array
    cohort_high: Array
    age_at: Array
    period_at: Array
    shape: str = "rectangles"

    @classmethod
    def of_rectangles(
        cls, age_low: Array, age_high: Array, period_low: Array, period_high: Array
    ) -> "Grid":
        young, old = finite_bounds(age_low, age_high)
        return cls(
            age_low=_frozen_floats(np.where(young == 0, 0, age_low)),
            age_high=_frozen_floats(age_high),
            period_low=_frozen_floats(period_low),
            period_high=_frozen_floats(period_high),
            cohort_low=_frozen_floats(period_low - old),
            cohort_high=_frozen_floats(period_high - young),
            age_at=_frozen_floats((young + old) / 2),
            period_at=_frozen_floats((period_low + period_high) / 2),
        )

    @classmethod
    def of_parallelograms(cls, spans: Mapping[str, tuple[Array, Array]], given: str) -> "Grid":
        """Cells of a cohort in one `given` age or period. The third scale's bounds are nominal."""
        age_low, age_high = spans["age"]
        period_low, period_high = spans["period"]
        cohort_low, cohort_high = spans["cohort"]
        cohort_at = (cohort_low + cohort_high) / 2
        if given == "age":
            young, old = finite_bounds(age_low, age_high)
            age_at = (young + old) / 2
        else:
            age_at = (period_low + period_high) / 2 - cohort_at
        return cls(
            age_low=_frozen_floats(age_low),
            age_high=_frozen_floats(age_high),
            period_low=_frozen_floats(period_low),
            period_high=_frozen_floats(period_high),
            cohort_low=_frozen_floats(cohort_low),
            cohort_high=_frozen_floats(cohort_high),
            age_at=_frozen_floats(age_at),
            period_at=_frozen_floats(cohort_at + age_at),
            shape=f"cohort-{given} cells",
        )

    def halved(self, half: Array) -> "Grid":
        """Squares as their lower (1) or upper (-1) Lexis triangles, which sit at thirds."""
        width = self.period_high - self.period_low
        return replace(
            self,
            cohort_low=frozen(self.cohort_low + width * (half > 0)),
            cohort_high=frozen(self.cohort_high - width * (half < 0)),
            age_at=frozen(self.age_at - half * width / 6),
            period_at=frozen(self.period_at + half * width / 6),
            shape="triangles",
        )

    def __len__(self) -> int:
        return len(self.age_at)

    def arrays(self) -> dict[str, Array]:
        names = [field.name for field in fields(self) if field.name != "shape"]
        return {name: getattr(self, name) for name in names}

    def take(self, cells: Array) -> "Grid":
        arrays = {name: frozen(array[cells]) for name, array in self.arrays().items()}
        return Grid(**arrays, shape=self.shape)

    def cell_labels(self, term: str) -> Array:
        low, high, group = distinct_intervals(
            getattr(self, f"{term}_low"), getattr(self, f"{term}_high")
        )
        return np.array(labels.labels_of(low, high), dtype=object)[group]

    @cached_property
    def half(self) -> Array:
        """1 for a lower Lexis triangle, -1 for an upper one, 0 for any other cell."""
        if self.shape != "triangles":
            return frozen(np.zeros(len(self), int))
        lean = (2 * self.period_at - self.period_low - self.period_high).round(6)
        return frozen(np.sign(lean).astype(int))

    @cached_property
    def keys(self) -> Array:
        """A number for each cell that is the same in any grid, and sorts as the cells do."""
        return frozen(self.period_at.round(6) + 1j * self.age_at.round(6))

    @cached_property
    def age(self) -> Axis:
        return self._axis(self.age_at, self.age_low, self.age_high)

    @cached_property
    def period(self) -> Axis:
        return self._axis(self.period_at, self.period_low, self.period_high)

    @cached_property
    def cohort(self) -> Axis:
        cohort_at = self.period_at - self.age_at
        if self.shape != "rectangles":
            return self._axis(cohort_at, self.cohort_low, self.cohort_high)
        age_width = _most_common(self.age.width)
        period_width = _most_common(self.period.width)
        step = _cohort_step(age_width, period_width)
        half_width = (age_width + period_width) / 2
        phase = (np.round(cohort_at / step, 6) % 1).round(5)
        if np.ptp(phase) == 0:
            return self._axis(cohort_at, cohort_at - half_width, cohort_at + half_width)
        # Binning such cohorts would identify the trend by accident, so interpolate instead.
        origin = _most_common(phase) * step
        return _interpolated_cohorts(cohort_at, origin, step, half_width)

    def _axis(self, centroid: Array, low: Array, high: Array) -> Axis:
        """An axis with a node at each distinct centroid."""
        _, first_cell, node = np.unique(centroid.round(6), return_index=True, return_inverse=True)
        node_low, node_high = low[first_cell], high[first_cell]
        names = labels.labels_of(node_low, node_high)
        suffixes = [_TRIANGLE_SUFFIXES[half] for half in self.half[first_cell]]
        start, end = finite_bounds(node_low, node_high)
        return Axis(
            labels=tuple(name + suffix for name, suffix in zip(names, suffixes, strict=True)),
            start=frozen(start),
            width=frozen(end - start),
            midpoint=frozen(centroid[first_cell]),
            node=frozen(node),
        )


def _cohort_step(age_width: float, period_width: float) -> float:
    """The years between cohort nodes: the widths' common divisor, unless that is too fine."""
    step = math.gcd(round(age_width * 1e6), round(period_width * 1e6)) / 1e6
    if step < min(age_width, period_width, 1):
        return min(age_width, period_width)
    return step


def _interpolated_cohorts(cohort_at: Array, origin: float, step: float, half_width: float) -> Axis:
    """Evenly spaced nodes, with the cells lying between them."""
    position = np.round((cohort_at - origin) / step, 9)
    first, last = math.floor(position.min()), math.ceil(position.max())
    count = last - first + 1
    limits.check(f"A table of {count:,} cohorts", count, "effects")
    midpoint = origin + step * np.arange(first, last + 1)
    node = np.floor(position).astype(int) - first
    return Axis(
        labels=tuple(map(labels.cohort_label_of, midpoint - half_width, midpoint + half_width)),
        start=frozen(midpoint - half_width),
        width=frozen(np.full(count, 2 * half_width)),
        midpoint=frozen(midpoint),
        node=frozen(node),
        onward=frozen((cohort_at - midpoint[node]) / step),
    )


def distinct_intervals(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The distinct intervals, ascending, and the position of each given one among them."""
    lows, low_index = np.unique(low, return_inverse=True)
    highs, high_index = np.unique(high, return_inverse=True)
    keys, index = np.unique(low_index * len(highs) + high_index, return_inverse=True)
    return lows[keys // len(highs)], highs[keys % len(highs)], index


def finite_bounds(low: Array, high: Array) -> tuple[Array, Array]:
    """Finite bounds: an open group is as wide as its neighbour, and no age is negative."""
    finite = np.isfinite(low) & np.isfinite(high)
    if finite.all():
        return low, high
    widths = (high[finite] - low[finite])[np.argsort(low[finite])] if finite.any() else [1.0]
    return (
        np.where(np.isfinite(low), low, np.maximum(high - widths[0], 0)),
        np.where(np.isfinite(high), high, low + widths[-1]),
    )


def _most_common(values: Array) -> float:
    distinct_values, counts = np.unique(values.round(6), return_counts=True)
    return float(distinct_values[counts.argmax()])


def _frozen_floats(values: Array) -> Array:
    return frozen(np.asarray(values, float))
