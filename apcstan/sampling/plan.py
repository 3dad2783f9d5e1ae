"""How a program is sampled: in derived coordinates where that works, and otherwise as written."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling import coordinates, groups, rewriting, tuning
from apcstan.sampling.coordinates import Coordinates
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.engine import BuildError, Draws, Engine, Progress, Settings
from apcstan.sampling.laplace import Mode
from apcstan.sampling.source import Program

_CHECKED_DRAWS = 8  # roughly how many a rewritten program's density is checked at


class RewritingError(Exception):
    """The rewritten program does not run, or is not the same model."""


@dataclass(frozen=True, eq=False)
class Plan:
    program: Program
    data: Mapping[str, Any]
    settings: Settings
    original: Density | None = None  # if the program is a rewriting of it
    lean: bool = False  # what follows from the parameters is left to be derived from its draws

    def build(self, engine: Engine, show_progress: bool | None) -> None:
        with self._blame_rewriting():
            engine.build(self.program, show_progress)

    def run(self, engine: Engine, settings: Settings, progress: Progress | None) -> Draws:
        with self._blame_rewriting():
            draws = engine.sample(self.program, self.data, settings, progress)
        if self.original is None:
            return draws

        log_density = draws.statistics["lp"] - draws.variables[rewriting.JACOBIAN]
        variables = {
            name: values
            for name, values in draws.variables.items()
            if not name.startswith(rewriting.PREFIX)
        }
        if not _has_density(self.original, variables, log_density):
            raise RewritingError("its rewritten form has another density")
        return Draws(variables, draws.statistics)

    @contextmanager
    def _blame_rewriting(self) -> Iterator[None]:
        """The original runs, so a failure that is not the toolchain's is the rewriting's."""
        try:
            yield
        except StanError as error:
            if self.original is None or isinstance(error, BuildError):
                raise
            raise RewritingError("its rewritten form does not run") from error


def _has_density(original: Density, variables: Variables, log_density: Array) -> bool:
    """Whether a few draws of the first chain have that log density, up to a constant."""
    thinning = max(log_density.shape[1] // _CHECKED_DRAWS, 1)
    few_draws = {name: values[:1, ::thinning] for name, values in variables.items()}
    expected = original.at_each(original.points(few_draws))
    gaps = expected - log_density[0, ::thinning]
    return np.ptp(gaps) < 0.01 + 1e-12 * np.abs(log_density).max()


def in_coordinates(program: Program, mode: Mode, base: Settings, lean: bool) -> Plan:
    """The plan that samples the program rewritten, in coordinates derived from the mode."""
    from apcstan.sampling import stanli_engine  # slow to import

    density = mode.target.density
    group_data = None
    group_strain = 0.0
    try:
        system = _shared_coordinates(mode)
        if mode.axes.groups:
            group_data, group_strain = groups.group_data(mode)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise RewritingError("no coordinates could be derived") from error

    if lean:
        program = program.without_generated()
    # Transformed parameters with bounds cannot become the local variables of the model block.
    as_locals = lean and stanli_engine.compiles(rewriting.rewrite(program, mode, lean=True))
    data = {**density.data, **rewriting.added_data(density, mode, system, group_data)}
    rewritten = rewriting.rewrite(program, mode, lean=as_locals)
    settings = tuning.in_coordinates(base, mode, max(group_strain, system.strain))
    return Plan(rewritten, data, settings, density, lean)


def _shared_coordinates(mode: Mode) -> Coordinates:
    """Coordinates for the shared coefficients. Scales that act on groups are left to the blur."""
    shared = len(mode.target.shared_places)
    is_direct = ~groups.acts_on_groups(mode)
    force = is_direct * mode.force[:shared]
    parts = [
        direct * part[:shared, :shared] for direct, part in zip(is_direct, mode.parts, strict=True)
    ]
    return coordinates.choose(parts, force, mode)


def from_mode(plan: Plan, mode: Mode) -> Plan:
    """The plan with all chains started near the mode, so that none falls into another peak."""
    density = mode.target.density
    rng = np.random.default_rng(plan.settings.seed)
    starts = []
    for _ in range(plan.settings.chains):
        theta = mode.theta + mode.axes.move(rng.uniform(-1, 1, len(mode.theta)))
        values = density.variables(
            mode.target.points(theta, mode.h)[None, None], density.parameters
        )
        start = {name: draws[0, 0] for name, draws in values.items()}
        if plan.original:
            start |= rewriting.random_start(plan.data, rng)
        declared = plan.program.declarations("parameters")
        starts.append({name: start.get(name, np.empty(0)) for name in declared})
    return replace(plan, settings=replace(plan.settings, starts=tuple(starts)))


def as_written(
    program: Program, data: Mapping[str, Any], base: Settings, size: int, lean: bool
) -> Plan:
    """The plan that samples the program's own `size` parameters."""
    # Random transformed data differ between runs, so only the run itself can use them again.
    lean = lean and "_rng" not in program.body("transformed data")
    sampled = program.without_generated() if lean else program
    return Plan(sampled, data, tuning.as_written(base, size), lean=lean)
