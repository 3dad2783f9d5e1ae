"""The joinpoints of the continuous broken line that fits a series best, for each number of them.

Trying every placing takes millions of fits, and this finds the same one by dynamic programming.
Up to a joinpoint, a line's least sum of squares is a parabola in its height there. A line whose
parabola is nowhere the lowest cannot begin the best line, so only a few are carried on.
"""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array

STEP = 3  # from one joinpoint to the next, which leaves two points between them
MARGIN = 2  # the points before the first joinpoint, and after the last

_NUDGE = 1e-9  # a height, in units of the straight line's root sum of squares


class _Lines(NamedTuple):
    """Beginnings of broken lines. At a last height h, the least sum is a * h^2 + b * h + c."""

    corners: Array  # lines x positions in the series, from the first point to the line's last
    a: Array
    b: Array
    c: Array

    def take(self, lines: Array) -> "_Lines":
        return _Lines(*(column[lines] for column in self))


def most_possible(points: int) -> int:
    """The most joinpoints for which a series has room."""
    return max((points - 1 - 2 * MARGIN) // STEP + 1, 0)


def best_placings(x: Array, y: Array, most: int) -> list[Array]:
    """For each number of joinpoints from 0 to `most`, their positions in the series."""
    x = (x - x.mean()) / np.ptp(x)
    y = y - np.polyval(np.polyfit(x, y, 1), x)
    y = y / (np.linalg.norm(y) or 1)  # now no line worth keeping has a sum above 1
    last = len(x) - 1
    lines = _Lines(np.zeros((1, 1), int), np.ones(1), -2 * y[:1], y[:1] ** 2)
    placings = [np.zeros(0, int)]
    for count in range(1, most + 1):
        step = MARGIN if count == 1 else STEP
        kept = []
        for corner in range(MARGIN + STEP * (count - 1), last - MARGIN + 1):
            longer = _extend(lines.take(lines.corners[:, -1] <= corner - step), x, y, corner)
            kept.append(longer.take(_lowest_between(longer, y[corner] - 1, y[corner] + 1)))
        lines = _Lines(*map(np.concatenate, zip(*kept, strict=True)))
        whole = _extend(lines, x, y, last)
        best = np.argmin(whole.c - whole.b**2 / (4 * whole.a))
        placings.append(whole.corners[best, 1:-1])
    return placings


def _extend(lines: _Lines, x: Array, y: Array, end: int) -> _Lines:
    """Add a segment up to `end`, and choose the height at its start for each height at its end."""
    starts = np.arange(end)[:, None]
    is_inside = np.arange(end + 1) > starts
    # Starts x points: the line is old * (height at its start) + new * (height at its end).
    new = is_inside * (x[: end + 1] - x[starts]) / (x[end] - x[starts])
    old = is_inside - new
    y = y[: end + 1]

    start = lines.corners[:, -1]
    a = lines.a + (old**2).sum(axis=1)[start]
    b = lines.b - 2 * (old @ y)[start]
    cross = 2 * (old * new).sum(axis=1)[start]
    return _Lines(
        corners=np.column_stack([lines.corners, np.full(len(start), end)]),
        a=(new**2).sum(axis=1)[start] - cross**2 / (4 * a),
        b=-2 * (new @ y)[start] - b * cross / (2 * a),
        c=lines.c + (is_inside @ y**2)[start] - b**2 / (4 * a),
    )


def _lowest_between(lines: _Lines, low: float, high: float) -> Array:
    """The lines whose parabolas are the lowest at some height from `low` to `high`."""
    lowest = []
    height = low
    while height < high:
        sums = (lines.a * height + lines.b) * height + lines.c
        slopes = 2 * lines.a * height + lines.b
        best = sums.argmin()
        lowest.append(best)
        distances = _first_roots(lines.a - lines.a[best], slopes - slopes[best], sums - sums[best])
        height += distances.min() + _NUDGE
    return np.unique(lowest)


def _first_roots(a: Array, b: Array, c: Array) -> Array:
    """The least t >= 0 past which a * t^2 + b * t + c is negative, or infinity. No c is below 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(b**2 - 4 * a * c)
        # Two forms of one root, each where it does not subtract nearly equal numbers.
        t = np.where(b < 0, 2 * c / (root - b), -(b + root) / (2 * a))
    return np.where((t >= 0) & ((b < 0) | (a < 0)), t, np.inf)
