"""Where cells lie on the Lexis diagram, and the nodes at which each effect is estimated."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError, listing
from apcstan.tables import labels, limits

TERMS = ("age", "period", "cohort")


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
        if (parsed := labels.parse(str(label))) is not None:
            value, end = parsed.first, self.start + self.width
            starts = np.isclose(self.start, value)
            if parsed.form in ("range", "exact"):
                candidates = [starts & (np.isclose(end, parsed.last + 1) | (end == parsed.last))]
            elif term == "cohort":  # cohorts overlap, so a year means the one centred nearest
                distance = np.abs(self.midpoint - value)
                inside = self.start[0] <= value < end[-1]
                candidates = [(np.arange(len(self)) == distance.argmin()) & inside]
            else:
                candidates = [starts, (self.start <= value) & (value < end)]
            for found in candidates:
                if found.any():
                    return int(found.argmax())
        raise InputError(f"There is no {term} {label!r}. The {term}s are {listing(self.labels)}.")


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
        young, old = closed(age_low, age_high)
        age_low = np.where(young == 0, 0, age_low)
        bounds = age_low, age_high, period_low, period_high, period_low - old, period_high - young
        centroid = (young + old) / 2, (period_low + period_high) / 2
        return cls(*(frozen(np.asarray(part, float)) for part in bounds + centroid))  # type: ignore[arg-type]

    @classmethod
    def of_parallelograms(cls, spans: Mapping[str, tuple[Array, Array]], given: str) -> "Grid":
        """Cells of a cohort in one `given` age or period. The third scale's bounds are nominal."""
        young, old = closed(*spans["age"])
        born = sum(spans["cohort"]) / 2
        age_at = (young + old) / 2 if given == "age" else sum(spans["period"]) / 2 - born
        parts = *spans["age"], *spans["period"], *spans["cohort"], age_at, born + age_at
        return cls(*(frozen(np.asarray(part, float)) for part in parts), f"cohort-{given} cells")  # type: ignore[arg-type, call-arg]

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
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "shape"}

    def take(self, cells: Array) -> "Grid":
        return Grid(**{k: frozen(v[cells]) for k, v in self.arrays().items()}, shape=self.shape)

    def cell_labels(self, term: str) -> Array:
        bounds = getattr(self, f"{term}_low"), getattr(self, f"{term}_high")
        low, high, index = distinct(*bounds)
        return np.array(list(map(labels.written, low, high)), dtype=object)[index]

    @cached_property
    def half(self) -> Array:
        """1 for a lower Lexis triangle, -1 for an upper one, 0 for any other cell."""
        lean = np.sign((2 * self.period_at - self.period_low - self.period_high).round(6))
        return frozen(lean.astype(int) * (self.shape == "triangles"))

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
        at = self.period_at - self.age_at
        age_width, period_width = _usual(self.age.width), _usual(self.period.width)
        step = math.gcd(round(age_width * 1e6), round(period_width * 1e6)) / 1e6
        if step < min(age_width, period_width, 1):
            step = min(age_width, period_width)
        phase = np.round(at / step, 6) % 1
        own_cohorts = self.shape != "rectangles"
        if own_cohorts:
            return self._axis(at, self.cohort_low, self.cohort_high)
        half = (age_width + period_width) / 2
        if np.ptp(phase.round(5)) == 0:
            return self._axis(at, at - half, at + half)
        # Binning such cohorts would identify the trend by accident, so interpolate instead.
        origin = _usual(phase.round(5)) * step
        position = np.round((at - origin) / step, 9)
        first, last = math.floor(position.min()), math.ceil(position.max())
        limits.check(f"A table of {last - first + 1:,} cohorts", last - first + 1, "effects")
        midpoint = origin + step * np.arange(first, last + 1)
        node = np.floor(position).astype(int) - first
        return Axis(
            tuple(map(labels.written, midpoint - half, midpoint + half)),
            frozen(midpoint - half),
            frozen(np.full(len(midpoint), 2 * half)),
            frozen(midpoint),
            frozen(node),
            frozen((at - midpoint[node]) / step),
        )

    def _axis(self, at: Array, low: Array, high: Array) -> Axis:
        _, cell, node = np.unique(at.round(6), return_index=True, return_inverse=True)
        names = list(map(labels.written, low[cell], high[cell]))
        suffix = {1: " lower", -1: " upper", 0: ""}
        names = [name + suffix[half] for name, half in zip(names, self.half[cell], strict=True)]
        start, end = closed(low[cell], high[cell])
        return Axis(
            tuple(names), frozen(start), frozen(end - start), frozen(at[cell]), frozen(node)
        )


def distinct(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The distinct intervals, ascending, and the position of each given one among them."""
    lows, low_index = np.unique(low, return_inverse=True)
    highs, high_index = np.unique(high, return_inverse=True)
    keys, index = np.unique(low_index * len(highs) + high_index, return_inverse=True)
    return lows[keys // len(highs)], highs[keys % len(highs)], index


def closed(low: Array, high: Array) -> tuple[Array, Array]:
    """Finite bounds: an open group is as wide as its neighbour, and no age is negative."""
    finite = np.isfinite(low) & np.isfinite(high)
    if finite.all():
        return low, high
    widths = (high[finite] - low[finite])[np.argsort(low[finite])] if finite.any() else [1.0]
    return (
        np.where(np.isfinite(low), low, np.maximum(high - widths[0], 0)),
        np.where(np.isfinite(high), high, low + widths[-1]),
    )


def _usual(values: Array) -> float:
    kinds, counts = np.unique(values.round(6), return_counts=True)
    return float(kinds[counts.argmax()])
