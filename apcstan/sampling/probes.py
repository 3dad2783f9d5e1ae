"""A few points at which to ask a program what it makes of a change in its variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling.density import Density, Variables

_MOST_SOLVED = 2000  # coefficients, each of which costs a run of the program at every point
_STEP = 0.01


@dataclass(frozen=True, eq=False)
class Probes:
    density: Density
    points: Array  # 1 x point x element
    names: Sequence[str]  # of the variables that may be changed

    @cached_property
    def variables(self) -> Variables:
        return self.density.variables(self.points, self.names)

    def after(self, changes: Mapping[str, Array]) -> Array | None:
        """The points at which some variables have new values, and the others keep theirs.

        There are none where the new values break a declaration, as by leaving an ordered vector
        out of order, or where the program derives a variable in a way that cannot give them.
        """
        density = self.density
        wanted = self.variables | dict(changes)
        parameters = density.variables(self.points, density.parameters)
        points = density.allowed_points(parameters | wanted)
        if points is None or not self._derived_names:
            return points
        try:
            return self._solve(points, self._in_a_row(wanted))
        except (StanError, np.linalg.LinAlgError):
            return None

    def _solve(self, points: Array, wanted: Array) -> Array | None:
        """One step of Newton's method, which is exact for variables linear in the coefficients."""
        shortfall = wanted - self._derived_at(points)
        tolerance = 1e-6 * np.abs(shortfall).max() + 1e-12 * np.abs(wanted).max()
        if np.abs(shortfall).max() <= tolerance:
            return points
        if not 0 < len(self._free_places) <= _MOST_SOLVED:
            return None
        points[0][:, self._free_places] += (self._inverse_jacobians @ shortfall[..., None])[..., 0]
        return points if np.abs(wanted - self._derived_at(points)).max() <= tolerance else None

    @cached_property
    def _derived_names(self) -> list[str]:
        return [name for name in self.variables if name not in self.density.parameters]

    @cached_property
    def _free_places(self) -> Array:
        """The coefficients that are not among the named variables."""
        places = [
            parameter.place.ravel()
            for name, parameter in self.density.parameters.items()
            if parameter.role == "coefficient" and name not in self.names
        ]
        return np.concatenate([np.empty(0, int), *places])

    @cached_property
    def _inverse_jacobians(self) -> Array:
        """Point x free coefficient x derived element."""
        free = self._free_places
        inverses = []
        for point, values in zip(self.points[0], self._derived_at(self.points), strict=True):
            stepped = np.tile(point, (len(free), 1))
            stepped[np.arange(len(free)), free] += _STEP
            jacobian = (self._derived_at(stepped[None]) - values).T / _STEP
            inverses.append(np.linalg.pinv(jacobian, rcond=1e-9))
        return np.array(inverses)

    def _derived_at(self, points: Array) -> Array:
        return self._in_a_row(self.density.variables(points, self._derived_names))

    def _in_a_row(self, variables: Variables) -> Array:
        """Point x element, of the derived variables."""
        arrays = [variables[name][0] for name in self._derived_names]
        return np.hstack([values.reshape(len(values), -1) for values in arrays])
