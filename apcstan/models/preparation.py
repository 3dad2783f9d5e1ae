"""A program joined to its data, with its density and its mode as far as they can be had."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from apcstan import memory, sampling
from apcstan.arrays import Array
from apcstan.errors import InputError, StanError
from apcstan.models import released
from apcstan.models.programs import Choice
from apcstan.sampling import engine_choice, generated, inputs, laplace
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.engine import Engine, UnsupportedError
from apcstan.sampling.peaks import LowerPeak
from apcstan.sampling.source import GENERATED, Program

_TRIAL_DRAWS = 30  # at which the generated quantities are tried before sampling


@dataclass(frozen=True, eq=False)
class PreparedProgram:
    choice: Choice
    data: Mapping[str, Any]
    options: sampling.Options
    seed: int
    density: Density | None  # None where only CmdStan can run the model
    start: Array
    mode: laplace.Mode | None = None
    obstacle: str = ""  # why there is no mode
    guessed: tuple[str, ...] = ()  # the parameters whose start the model supplied
    lower_peaks: tuple[LowerPeak, ...] = ()

    @property
    def names(self) -> dict[str, str]:
        """The variables that have another name in a fit, or none."""
        return released.NAMES if released.is_released(self.choice.program) else {}

    @property
    def needs_cmdstan(self) -> bool:
        """Whether stanli lacks something that the model or its generated quantities use."""
        return self.density is None or self.density.program is not self.choice.program

    @property
    def engine(self) -> Engine:
        return engine_choice.choose("cmdstan" if self.needs_cmdstan else self.options.engine)

    def probe_points(self, count: int) -> Array:
        """1 x count points around the mode, at which to find out what the program does."""
        spread = self._probe_spread()
        normal = np.random.default_rng(0).normal(size=(1, count, len(spread)))
        return self.start + spread * normal

    def _probe_spread(self) -> Array:
        if self.mode:
            spread = self.mode.target.points(self.mode.axes.spread(), np.array(0.3))
        else:
            spread = np.full(len(self.start), 0.1)
        if self.density is None:
            return spread
        # With large counts posterior sds are tiny, and a vague prior is flat over so short a move.
        for parameter in self.density.parameters.values():
            if parameter.role == "coefficient" and parameter.place.size:
                least = 0.3 * np.sqrt(np.mean(self.start[parameter.place] ** 2))
                spread[parameter.place] = np.maximum(spread[parameter.place], least)
        return spread

    def variables_at(self, points: Array, names: Iterable[str]) -> Variables:
        """The named variables at these points, as far as the program has them."""
        if self.density is None:
            return {}
        in_fit = self.names
        in_program = {new: old for old, new in in_fit.items()}
        variables = self.density.variables(points, (in_program.get(name, name) for name in names))
        return {in_fit.get(name, name): values for name, values in variables.items()}

    def prior_alone(self) -> Density | None:
        """The density with no cell observed, where the program allows that."""
        if self.density is None or "M" not in self.data:
            return None
        no_cells: dict[str, Any] = {"M": 0}
        for name, declaration in self.choice.program.declarations("data").items():
            sizes = declaration.array + declaration.size
            if "M" in sizes and name in self.data:
                no_cells[name] = np.take(self.data[name], [], axis=sizes.index("M"))
        try:
            prior = self.density.with_data(no_cells)
        except StanError:
            return None
        return prior if prior.size == self.density.size else None


def prepare(
    choice: Choice,
    supplied: Mapping[str, Any],
    guesses: Mapping[str, Any],
    options: sampling.Options,
) -> PreparedProgram:
    """Join a program to the data that apcstan supplies and the user's, and seek its mode.

    Every error that can be found before sampling is raised here.
    """
    program = choice.program
    stan_data = options.stan_data or {}
    if not choice.own_file and set(stan_data) - set(program.declarations("data")):
        raise InputError("stan_data is for an edited program. Give stan_file= too.")
    data = inputs.for_program(program, supplied, stan_data)
    seed = sampling.new_seed() if options.seed is None else int(options.seed)

    density = _density(program, data, seed, options)
    if density is None:
        return PreparedProgram(
            choice, data, options, seed, None, np.empty(0), obstacle="only CmdStan runs it"
        )
    memory.check_room(
        f"{options.chains * options.draws:,} draws of {density.size:,} parameters",
        int(options.chains) * int(options.draws) * density.size,
        copies=3,
        advice="Give fewer draws= or chains=. The default of 4,000 in all is enough for most uses.",
    )
    guess = density.point(guesses)
    try:
        mode = laplace.approximate(density, guess, groups="S", observations=supplied.get("M", 0))
    except (laplace.NoModeError, np.linalg.LinAlgError) as error:
        refusal = density.refusal(guess)
        if refusal and _refuses_everywhere(density):
            raise StanError(refusal) from None
        obstacle = refusal or str(error)
        return PreparedProgram(
            choice, data, options, seed, density, guess, None, obstacle, tuple(guesses)
        )

    if GENERATED in program.blocks:  # one that always fails should do so now, not after sampling
        generated.derive(density, _rough_draws(mode), density.shapes)
    return PreparedProgram(
        choice, data, options, seed, density, mode.point, mode, guessed=tuple(guesses)
    )


def _rough_draws(mode: laplace.Mode) -> Array:
    """1 x draw points, as the normal approximation has them at the mode of the scales."""
    distances = np.random.default_rng(0).standard_normal((len(mode.theta), _TRIAL_DRAWS))
    return mode.target.points(mode.theta + mode.axes.move(distances).T, mode.h)[None]


def _density(
    program: Program, data: Mapping[str, Any], seed: int, options: sampling.Options
) -> Density | None:
    """As much of the program as stanli can run: all, all but the generated quantities, or none."""
    log_scales = released.LOG_SCALES if released.is_released(program) else ()
    for candidate in (program, program.without_generated()):
        try:
            return Density(candidate, data, seed, log_scales)
        except UnsupportedError:
            if options.method == "laplace" or not engine_choice.allows_cmdstan(options.engine):
                raise
    return None


def _refuses_everywhere(density: Density) -> bool:
    """Whether the program refuses points such as a sampler would start from."""
    points = np.random.default_rng(0).uniform(-2, 2, (20, density.size))
    return all(density.refusal(point) for point in points)
