"""`BrokenLine`: a continuous line through the logs of a series, which may turn at joinpoints."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from apcstan.arrays import Array
from apcstan.summaries import joinpoint_search

MOST_JOINPOINTS = 5  # that are tried where their number is not given

# With few points BIC3 would bend one straight series in five, so they are charged as this many.
_FEWEST_CHARGED = 20
_ROUNDING = 1e-9  # less scatter than this, on the log scale, is none


@dataclass(frozen=True, eq=False)
class BrokenLine:
    """The least-squares line that turns at the positions `joinpoints` of the series."""

    years: Array
    logs: Array
    joinpoints: Array

    @property
    def corners(self) -> Array:
        """The positions of the first point, the joinpoints and the last point."""
        return np.r_[0, self.joinpoints, len(self.years) - 1].astype(int)

    @cached_property
    def fitted(self) -> Array:
        starts = self.years[self.corners[:-1]]
        design = np.column_stack([np.ones(len(self.years)), (self.years[:, None] - starts).clip(0)])
        return design @ np.linalg.lstsq(design, self.logs)[0]

    @property
    def lengths(self) -> Array:
        """The years that each segment lasts."""
        return np.diff(self.years[self.corners])

    @property
    def slopes(self) -> Array:
        return np.diff(self.fitted[self.corners]) / self.lengths

    @property
    def df(self) -> int:
        """Each joinpoint costs its place and its change of slope."""
        return len(self.years) - 2 * len(self.joinpoints) - 2

    @property
    def sum_of_squares(self) -> float:
        return float(np.sum((self.logs - self.fitted) ** 2))

    @property
    def slope_variances(self) -> Array:
        """Each as if from its segment's points alone, since the joinpoints are not known."""
        bounds = [-1, *self.joinpoints, len(self.years)]
        segments = [self.years[before + 1 : after] for before, after in pairwise(bounds)]
        spreads = np.array([len(years) * years.var() for years in segments])
        return self.sum_of_squares / self.df / spreads

    @property
    def persistence(self) -> float:
        """The correlation of each residual with the next."""
        if self.sum_of_squares < len(self.years) * _ROUNDING**2:
            return 0.0
        residuals = self.logs - self.fitted
        return float(residuals[:-1] @ residuals[1:]) / self.sum_of_squares


def straight_line(years: Array, logs: Array) -> BrokenLine:
    return BrokenLine(years, logs, np.zeros(0, int))


def best_line(years: Array, logs: Array, joinpoints: int | None) -> BrokenLine:
    """The line with that many joinpoints, or else with the number that BIC3 prefers."""
    most = most_tried(len(years)) if joinpoints is None else joinpoints
    placings = joinpoint_search.best_placings(years, logs, most)
    lines = [BrokenLine(years, logs, placing) for placing in placings]
    return min(lines, key=_bic3) if joinpoints is None else lines[-1]


def most_tried(points: int) -> int:
    """One joinpoint from 7 points, two from 12, and so on."""
    return min(max((points - 2) // 5, 0), MOST_JOINPOINTS)


def _bic3(line: BrokenLine) -> float:
    points = len(line.years)
    variance = max(line.sum_of_squares / points, _ROUNDING**2)
    charge = 3 * len(line.joinpoints) * np.log(max(points, _FEWEST_CHARGED))
    return float(points * np.log(variance) + charge)
