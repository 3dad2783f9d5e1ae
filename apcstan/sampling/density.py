"""A program with its data, as functions that Python can evaluate. This always runs on stanli."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.errors import StanError
from apcstan.sampling.source import Declaration, Program

Variables = dict[str, Array]

_PLAIN = ("real", "vector", "row_vector", "matrix")
_MOST_SCALES = 40  # each costs a gradient for every coefficient


class UnsupportedError(StanError):
    """The program is valid Stan, and uses something that stanli lacks."""


@dataclass(frozen=True, eq=False)
class Parameter:
    """A "coefficient" is unconstrained, a "scale" is positive, and anything else is "held"."""

    declaration: Declaration
    role: str
    place: Array  # in a point; with the variable's own shape, unless it is held
    logged: bool


class Density:
    """A point is a vector of all the parameters on Stan's unconstrained scale."""

    def __init__(
        self,
        program: Program,
        data: Mapping[str, Any],
        seed: int,
        log_scales: Collection[str] = (),
    ) -> None:
        """`log_scales` names unconstrained parameters that are the logs of scales."""
        from apcstan.sampling import stanli_engine

        self.program, self.data, self.seed, self.log_scales = program, data, seed, log_scales
        self._model = stanli_engine.evaluable(program, data, seed)
        self.size = self._model.param_unc_num()
        self.parameters = self._sorted(_shapes(self._model.param_unc_names()))

    def with_data(self, changes: Mapping[str, Any]) -> "Density":
        data = {name: changes.get(name, value) for name, value in self.data.items()}
        return Density(self.program, data, self.seed, self.log_scales)

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of every variable that has any element, in the order of the program."""
        return _shapes(self._model.param_names(include_tp=True, include_gq=True))

    def places(self, role: str) -> Array:
        own = [np.sort(p.place, axis=None) for p in self.parameters.values() if p.role == role]
        return np.concatenate([np.empty(0, int), *own])

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The log density and its gradient. Where the program refuses, they are -inf and NaN."""
        try:
            return self._model.log_density_gradient(point)
        except RuntimeError:
            return -np.inf, np.full(self.size, np.nan)

    def gradients(self, points: Array) -> Array:
        """At each row. Rows that the program refuses give NaN."""
        from apcstan.sampling import stanli_engine

        return stanli_engine.gradients(self._model, points)

    def refusal(self, point: Array) -> str:
        """Why the program refuses this point, if it does."""
        try:
            self._model.log_density_gradient(point)
        except RuntimeError as error:
            return self.program.locate(str(error))
        return ""

    def point(self, guesses: Mapping[str, Any]) -> Array:
        """The point of these values, where they fit a parameter. Other scales start at 0.3."""
        point = np.zeros(self.size)
        for name, parameter in self.parameters.items():
            guess = np.asarray(guesses.get(name, 0.3 * parameter.logged))
            if parameter.role != "held" and guess.shape in ((), parameter.place.shape):
                point[parameter.place] = np.log(guess) if parameter.logged else guess
            elif parameter.logged:
                point[parameter.place] = np.log(0.3)
        return point

    def points(self, draws: Mapping[str, Array]) -> Array:
        """Chain x draw x element, from draws of the parameters."""
        leading = next(iter(draws.values())).shape[:2]
        if len(self.places("held")):
            names = [name for name in self.parameters if name in self.shapes]
            rows = [flat(draws[name]).reshape(math.prod(leading), -1, order="F") for name in names]
            rows = [self._model.param_unconstrain(row.copy()) for row in np.hstack(rows)]
            return np.reshape(rows, (*leading, self.size))
        points = np.empty((*leading, self.size))
        for name, parameter in self.parameters.items():
            if parameter.place.size:
                values = draws[name]
                points[:, :, parameter.place] = np.log(values) if parameter.logged else values
        return points

    def variables(self, points: Array, names: Iterable[str]) -> Variables:
        """These variables of the program at chain x draw points."""
        names, found = [name for name in names if name in self.shapes], {}
        for name in names:
            if (parameter := self.parameters.get(name)) and parameter.role != "held":
                values = points[:, :, parameter.place]
                found[name] = np.exp(values) if parameter.logged else values
        found |= self._evaluated(points, [name for name in names if name not in found])
        return {name: found[name] for name in names}

    def _evaluated(self, points: Array, names: list[str]) -> Variables:
        from apcstan.sampling import stanli_engine

        if not names:
            return {}
        ends = dict(
            zip(self.shapes, np.cumsum(list(map(math.prod, self.shapes.values()))), strict=True)
        )
        places = {n: np.arange(ends[n] - math.prod(self.shapes[n]), ends[n]) for n in names}
        wanted, model = np.concatenate(list(places.values())), self._model
        generated = bool(wanted.max() >= model.param_num(include_tp=True))
        try:
            rows = stanli_engine.outputs(model, flat(points), wanted, generated, self.seed)
        except RuntimeError as error:
            raise StanError(self.program.locate(str(error))) from None
        parts = np.split(rows, np.cumsum([len(place) for place in places.values()])[:-1], axis=1)
        shaped = (
            p.reshape(-1, *self.shapes[n], order="F") for n, p in zip(names, parts, strict=True)
        )
        return {
            n: v.reshape(*points.shape[:2], *v.shape[1:])
            for n, v in zip(names, shaped, strict=True)
        }

    def _sorted(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Parameter]:
        found, at, scales = {}, 0, 0
        for name, declared in self.program.declared("parameters").items():
            shape = shapes.get(name, (0,))
            size, plain = math.prod(shape), declared.kind in _PLAIN
            logged = plain and bool(re.fullmatch(r"lower=0\.?0*", declared.bounds))
            logged = logged and scales + size <= _MOST_SCALES
            role = "coefficient" if plain and not declared.bounds else "held"
            role = "scale" if logged or name in self.log_scales else role
            place = np.arange(at, at + size)
            if role != "held" and size:  # arrays run by rows, and the matrices in them by columns
                turned = declared.kind == "matrix"
                place = place.reshape((*shape[:-2], *shape[:-3:-1]) if turned else shape)
                place = place.swapaxes(-1, -2) if turned else place
            found[name] = Parameter(declared, role, place, logged)
            at, scales = at + size, scales + size * (role == "scale")
        return found


def _shapes(elements: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """From names such as "x.2.3". A variable's last element has its largest indices."""
    last = {element.partition(".")[0]: element for element in elements}
    return {name: tuple(map(int, element.split(".")[1:])) for name, element in last.items()}
