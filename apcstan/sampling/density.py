"""A program with its data, as functions that Python can evaluate. This always runs on stanli.

stanli is slow to import, so it is imported only where it is called.
"""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.errors import StanError
from apcstan.sampling.source import GENERATED, Declaration, Program

Variables = dict[str, Array]
Shape = tuple[int, ...]

_PLAIN = ("real", "vector", "row_vector", "matrix")
_MOST_SCALES = 40  # each costs a gradient for every coefficient
_FIRST_SCALE = 0.3  # where a scale starts, if there is no guess at it


@dataclass(frozen=True, eq=False)
class Parameter:
    """A "coefficient" is unconstrained, a "scale" is positive, and anything else is "held"."""

    declaration: Declaration
    role: str
    place: Array  # in a point; with the variable's own shape, unless it is held
    logged: bool  # a point has its log


class Density:
    """A point is a vector of all the parameters on Stan's unconstrained scale."""

    def __init__(
        self,
        program: Program,
        data: Mapping[str, Any],
        seed: int,
        log_scales: Collection[str] = (),
        held: Collection[str] = (),
    ) -> None:
        """`log_scales` are the logs of scales. `held` are positive, and yet are no scales."""
        from apcstan.sampling import stanli_engine

        self.program = program
        self.data = data
        self.seed = seed
        self.log_scales = log_scales
        self.held = held
        self._whole_model = stanli_engine.bridgestan_model(program, data, seed)
        # stanli runs the generated quantities even when they are not wanted, and they may fail.
        self._model = self._whole_model
        if program.body(GENERATED).strip():
            self._model = stanli_engine.bridgestan_model(program.without_generated(), data, seed)
        self.size = self._model.param_unc_num()
        shapes = _shapes(self._model.param_unc_names())
        self.parameters = _classify(program, shapes, log_scales, held)

    def with_data(self, changes: Mapping[str, Any]) -> "Density":
        data = {name: changes.get(name, value) for name, value in self.data.items()}
        return Density(self.program, data, self.seed, self.log_scales, self.held)

    def holding(self, names: Collection[str]) -> "Density":
        """The same density at the same points, with these positive parameters held."""
        return Density(self.program, self.data, self.seed, self.log_scales, names)

    @cached_property
    def shapes(self) -> dict[str, Shape]:
        """The shape of every variable that has any element, in the order of the program."""
        return _shapes(self._whole_model.param_names(include_tp=True, include_gq=True))

    def places(self, role: str) -> Array:
        """Where in a point the parameters with this role are."""
        places = [np.empty(0, int)]
        for parameter in self.parameters.values():
            if parameter.role == role:
                places.append(np.sort(parameter.place, axis=None))
        return np.concatenate(places)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The log density and its gradient. Where the program refuses, they are -inf and NaN."""
        try:
            return self._model.log_density_gradient(point)
        except RuntimeError:
            return -np.inf, np.full(self.size, np.nan)

    def at_each(self, points: Array) -> Array:
        """The log density at each of chain x draw points, with the chains end to end."""
        return np.array([self(point)[0] for point in flat(points)])

    def gradients(self, points: Array) -> Array:
        """The gradient at each row. Rows that the program refuses give NaN."""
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
            default = _FIRST_SCALE if parameter.logged else 0.0
            guess = np.asarray(guesses.get(name, default))
            if parameter.role != "held" and guess.shape in ((), parameter.place.shape):
                point[parameter.place] = np.log(guess) if parameter.logged else guess
            elif parameter.logged:
                point[parameter.place] = np.log(_FIRST_SCALE)
        return point

    def points(self, draws: Mapping[str, Array]) -> Array:
        """Chain x draw x element, from draws of the parameters."""
        chains, length = next(iter(draws.values())).shape[:2]
        if len(self.places("held")):
            return np.reshape(
                self._unconstrain(draws, chains * length), (chains, length, self.size)
            )
        points = np.empty((chains, length, self.size))
        for name, parameter in self.parameters.items():
            if parameter.place.size:
                values = draws[name]
                points[:, :, parameter.place] = np.log(values) if parameter.logged else values
        return points

    def allowed_points(self, draws: Mapping[str, Array]) -> Array | None:
        """`points`, unless some draw breaks the declaration of a parameter."""
        try:
            with np.errstate(invalid="ignore", divide="ignore"):
                points = self.points(draws)
        except RuntimeError:
            return None
        return points if np.isfinite(points).all() else None

    def accepts(self, draws: Mapping[str, Array]) -> bool:
        """Whether the program gives every one of these draws of its parameters some density."""
        points = self.allowed_points(draws)
        return points is not None and bool(np.isfinite(self.at_each(points)).all())

    def variables(self, points: Array, names: Iterable[str]) -> Variables:
        """These variables of the program at chain x draw points."""
        variables, failures = self.attempt(points, names)
        if failures and any(np.isnan(values).any() for values in variables.values()):
            raise StanError(self.program.locate(next(iter(failures.values()))))
        return variables

    def attempt(self, points: Array, names: Iterable[str]) -> tuple[Variables, dict[int, str]]:
        """`variables`, and by draw the message of each failure. See `stanli_engine.outputs`."""
        wanted = [name for name in names if name in self.shapes]
        variables = {}
        for name in wanted:
            parameter = self.parameters.get(name)
            if parameter and parameter.role != "held":
                values = points.take(parameter.place, axis=-1)
                variables[name] = np.exp(values) if parameter.logged else values
        derived = [name for name in wanted if name not in variables]
        generated = [name for name in derived if name in self._generated_names]
        others = [name for name in derived if name not in generated]
        failures: dict[int, str] = {}
        for model, names_in_model in ((self._whole_model, generated), (self._model, others)):
            values_by_name, messages = self._evaluate(model, points, names_in_model)
            variables |= values_by_name
            failures |= messages
        return {name: variables[name] for name in wanted}, failures

    @cached_property
    def _generated_names(self) -> set[str]:
        if self._model is self._whole_model:
            return set()
        return self.shapes.keys() - _shapes(self._model.param_names(include_tp=True)).keys()

    def _unconstrain(self, draws: Mapping[str, Array], count: int) -> list[Array]:
        """A point for each draw, by Stan's own transforms."""
        columns = [
            flat(draws[name]).reshape(count, -1, order="F")
            for name in self.parameters
            if name in self.shapes
        ]
        return [self._model.param_unconstrain(row.copy()) for row in np.hstack(columns)]

    def _evaluate(
        self, model: Any, points: Array, names: list[str]
    ) -> tuple[Variables, dict[int, str]]:
        """Variables that only the program itself can compute."""
        from apcstan.sampling import stanli_engine

        if not names:
            return {}, {}
        all_columns = _output_columns(self.shapes)
        columns = {name: all_columns[name] for name in names}
        wanted = np.concatenate(list(columns.values()))
        rows, failures = stanli_engine.outputs(model, flat(points), wanted, self.seed)

        ends = np.cumsum([len(places) for places in columns.values()])
        variables = {}
        for name, elements in zip(names, np.split(rows, ends[:-1], axis=1), strict=True):
            shape = self.shapes[name]
            by_draw = elements.reshape(-1, *shape, order="F")
            variables[name] = by_draw.reshape(*points.shape[:2], *shape)
        return variables, failures


def _classify(
    program: Program,
    shapes: Mapping[str, Shape],
    log_scales: Collection[str],
    held: Collection[str],
) -> dict[str, Parameter]:
    """The role of each parameter, and its place in a point."""
    parameters = {}
    start = 0
    scales = 0
    for name, declaration in program.declarations("parameters").items():
        shape = shapes.get(name, (0,))
        size = math.prod(shape)
        plain = declaration.kind in _PLAIN
        positive = bool(re.fullmatch(r"lower=0\.?0*", declaration.bounds))
        logged = plain and positive and name not in held and scales + size <= _MOST_SCALES

        if logged or name in log_scales:
            role = "scale"
            scales += size
        elif plain and not declaration.bounds:
            role = "coefficient"
        else:
            role = "held"

        place = np.arange(start, start + size)
        if role != "held" and size:
            place = _in_stan_order(place, shape, declaration.kind)
        parameters[name] = Parameter(declaration, role, place, logged)
        start += size
    return parameters


def _in_stan_order(places: Array, shape: Shape, kind: str) -> Array:
    """Places in a variable's shape. Arrays run by rows, and the matrices in them by columns."""
    if kind != "matrix":
        return places.reshape(shape)
    *array, rows, columns = shape
    return places.reshape(*array, columns, rows).swapaxes(-1, -2)


def _output_columns(shapes: Mapping[str, Shape]) -> dict[str, Array]:
    """Where each variable is in a row of all that the program writes out."""
    columns = {}
    start = 0
    for name, shape in shapes.items():
        size = math.prod(shape)
        columns[name] = np.arange(start, start + size)
        start += size
    return columns


def _shapes(elements: Iterable[str]) -> dict[str, Shape]:
    """Shapes from names such as "x.2.3". A variable's last element has its largest indices."""
    last = {element.partition(".")[0]: element for element in elements}
    return {name: tuple(map(int, element.split(".")[1:])) for name, element in last.items()}
