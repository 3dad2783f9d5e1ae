"""A density as a function of its log scales, h, and of its other parameters, theta."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling.curvature import STEP, Axes
from apcstan.sampling.density import Density


@dataclass(frozen=True, eq=False)
class Target:
    """theta is the shared coefficients, then what is held, then each group's coefficients."""

    density: Density
    group_places: Array  # group x coefficient: places in a point
    is_saturated: bool = False  # with its groups, it has a coefficient for every observation

    @classmethod
    def of(
        cls, density: Density, start: Array, dimension: str | None, observations: int
    ) -> "Target":
        """The target with groups, unless the program ties them together.

        The groups lie along `dimension`. Where no coefficient has it, they are the columns of the
        largest matrix, and of any others with as many.
        """
        ungrouped = cls(density, np.empty((0, 0), int))
        if dimension is None:
            return ungrouped
        blocks = _places_along(density, dimension) or _places_by_column(density)
        if not blocks:
            return ungrouped
        group_places = np.hstack(blocks)
        none_shared = group_places.size == len(density.places("coefficient"))
        if none_shared or _are_tied(density, start, group_places):
            return ungrouped
        return cls(density, group_places, is_saturated=density.size >= observations)

    @cached_property
    def shared_places(self) -> Array:
        return np.setdiff1d(self.density.places("coefficient"), self.group_places)

    @cached_property
    def theta_places(self) -> Array:
        return np.r_[self.shared_places, self.density.places("held"), self.group_places.ravel()]

    @cached_property
    def h_places(self) -> Array:
        return self.density.places("scale")

    @cached_property
    def identity(self) -> Axes:
        groups, group_size = self.group_places.shape
        return Axes.identity(len(self.theta_places) - groups * group_size, groups, group_size)

    def points(self, theta: Array, h: Array) -> Array:
        scales = np.broadcast_to(h, (*theta.shape[:-1], len(self.h_places)))
        return np.concatenate([theta, scales], axis=-1).take(self._point_order, axis=-1)

    @cached_property
    def _point_order(self) -> Array:
        return np.argsort(np.r_[self.theta_places, self.h_places])

    def __call__(self, theta: Array, h: Array) -> tuple[float, Array]:
        """The log density, and its gradient in theta."""
        value, gradient = self.density(self.points(theta, h))
        return value, gradient[self.theta_places]

    def gradients(self, theta: Array, h: Array) -> Array:
        """The gradient in every parameter, at each row."""
        return self.density.gradients(self.points(theta, h))

    def differences(self, theta: Array, h: Array, axes: Axes, step: float = STEP) -> Array:
        """The precision of theta along the axes, from one-sided differences of the gradient."""

        def gradients_after(moves: Array) -> Array:
            return self.gradients(theta + moves, h).take(self.theta_places, axis=1)

        return axes.differences(gradients_after, step)


def _places_along(density: Density, dimension: str) -> list[Array]:
    """For each coefficient that has the dimension, its places with a row for each group."""
    blocks = []
    for parameter in density.parameters.values():
        sizes = parameter.declaration.array + parameter.declaration.size
        if parameter.role == "coefficient" and parameter.place.size and dimension in sizes:
            group_first = np.moveaxis(parameter.place, sizes.index(dimension), 0)
            blocks.append(group_first.reshape(len(group_first), -1))
    return blocks


def _places_by_column(density: Density) -> list[Array]:
    """For the largest matrix and those as wide, their places with a row for each column."""
    matrices = [
        parameter.place
        for parameter in density.parameters.values()
        if parameter.role == "coefficient" and parameter.place.ndim == 2
    ]
    if not matrices:
        return []
    columns = max(matrices, key=np.size).shape[1]
    return [places.T for places in matrices if places.shape[1] == columns]


def _are_tied(density: Density, start: Array, group_places: Array) -> bool:
    """Whether a move in some groups changes the gradient of the others."""
    rng = np.random.default_rng(0)
    numbers = np.arange(len(group_places))
    # Any two groups differ in some binary digit, so any tie between them shows.
    for digit in range((len(group_places) - 1).bit_length()):
        has_digit = (numbers >> digit) % 2 == 1
        moving = group_places[has_digit]
        staying = group_places[~has_digit]
        points = np.tile(start, (2, 1))
        points[1, moving] += rng.normal(0, 0.01, moving.shape)
        before, after = density.gradients(points)[:, staying]
        if not np.allclose(before, after, rtol=1e-10, atol=1e-10):
            return True
    return False
