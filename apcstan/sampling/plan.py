"""How a program is sampled: in derived coordinates where that works, and otherwise as written."""

from collections.abc import Mapping
from dataclasses import dataclass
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
    lean: bool = False  # its draws have only the parameters

    def run(self, engine: Engine, settings: Settings, progress: Progress | None) -> Draws:
        if self.original is None:
            return engine.sample(self.program, self.data, settings, progress)
        try:
            draws = engine.sample(self.program, self.data, settings, progress)
        except BuildError:
            raise
        except StanError as error:
            raise RewritingError("its rewritten form does not run") from error

        log_density = draws.statistics["lp"] - draws.variables[rewriting.JACOBIAN]
        variables = {
            name: values
            for name, values in draws.variables.items()
            if not name.startswith(rewriting.PREFIX)
        }
        if not _has_density(self.original, variables, log_density):
            raise RewritingError("its rewritten form has another density")
        return Draws(variables, draws.statistics)


def _has_density(original: Density, variables: Variables, log_density: Array) -> bool:
    """Whether a few draws of the first chain have that log density, up to a constant."""
    thinning = max(log_density.shape[1] // _CHECKED_DRAWS, 1)
    few_draws = {name: values[:1, ::thinning] for name, values in variables.items()}
    expected = [original(point)[0] for point in original.points(few_draws)[0]]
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

    # Transformed parameters with bounds cannot become the local variables of a lean program.
    lean = lean and stanli_engine.compiles(rewriting.rewrite(program, density, lean=True))
    data = {**density.data, **rewriting.added_data(density, mode, system, group_data)}
    rewritten = rewriting.rewrite(program, density, lean)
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


def as_written(program: Program, data: Mapping[str, Any], base: Settings, size: int) -> Plan:
    return Plan(program, data, tuning.as_written(base, size))
