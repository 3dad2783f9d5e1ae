"""A reach for each direction within the groups, for a scale whose variance adds to another.

Overdispersion adds to Poisson noise, so it controls most of the variance of a large count and
little of a small one's. Where every cell has a coefficient of its own, each cell's precision counts
in the determinant, and one reach for them all would misplace the scale's whole marginal.

When the scale's variance grows by the fraction g, the precision along a direction v of reach r
changes by -g / (1 + r g) times v v'.
"""

from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling.curvature import Axes

_LEAST_SLOPE = 1e-6  # of an axis's precision, below which a reach is not told from rounding
_MOST_REACH = 0.9999  # a reach of 1 is that of a prior


@dataclass(frozen=True, eq=False)
class Reaches:
    """Directions along the mode's axes. Each lies in one group and in the shared coefficients."""

    in_shared: Array  # group x direction x shared coefficient
    in_group: Array  # group x direction x the group's coefficient
    reach: Array  # group x direction

    @classmethod
    def of(cls, axes: Axes, slope: Array, bend: Array) -> "Reaches":
        """For a precision that changes by -g slope + g² bend. Both are packed matrices."""
        _, borders, blocks = axes.unpack(slope)
        values, vectors = np.linalg.eigh(blocks)
        is_seen = values > _LEAST_SLOPE
        whitening = vectors * (is_seen / np.sqrt(values.clip(_LEAST_SLOPE)))[:, None]
        reach, turn = np.linalg.eigh(whitening.mT @ axes.unpack(bend).blocks @ whitening)
        readers = (whitening @ turn).mT
        return cls(readers @ borders, readers @ blocks, reach.clip(0, _MOST_REACH))

    def along(self, group: int, axes: Array) -> Array:
        """The mean reach along each of these columns, which are moves of one group."""
        slopes = (self.in_group[group] @ axes) ** 2
        return self.reach[group] @ slopes / (slopes.sum(axis=0) + 1e-300)

    def correction(self, axes: Axes, growth: float, common_reach: float) -> Array:
        """How much more the precision changes than it would with a common reach."""
        weights = growth / (1 + common_reach * growth) - growth / (1 + self.reach * growth)
        return self._sum_of_squares(axes, weights)

    def slope_correction(self, axes: Axes, growth: float, common_reach: float) -> Array:
        """The same for its slope, measured anew after that growth."""
        weights = (1 + self.reach * growth) ** -2 - (1 + common_reach * growth) ** -2
        return self._sum_of_squares(axes, (1 + growth) * weights)

    def bend_correction(self, common_reach: float) -> float:
        """The same for the trace of its bend."""
        lengths = np.sum(self.in_shared**2, axis=-1) + np.sum(self.in_group**2, axis=-1)
        return float(np.sum((self.reach - common_reach) * lengths))

    def after(self, growth: float, within: Axes) -> "Reaches":
        """The directions after that growth, along new axes."""
        corner, borders, blocks = within.unpack(within.columns)
        variance = 1 + self.reach * growth
        length = (np.sqrt(1 + growth) / variance)[..., None]
        return Reaches(
            in_shared=length * (self.in_shared @ corner + self.in_group @ borders),
            in_group=length * (self.in_group @ blocks),
            reach=self.reach * (1 + growth) / variance,
        )

    def _sum_of_squares(self, axes: Axes, weights: Array) -> Array:
        """The weighted sum of v v', packed.

        No reach is above the common one, so the weights have one sign. With their roots, the corner
        is a matrix times its own transpose, which takes half the time.
        """
        root = np.sqrt(np.abs(weights))[..., None]
        packed = axes.sum_of_squares(root * self.in_shared, root * self.in_group)
        return np.sign(weights.sum()) * packed
