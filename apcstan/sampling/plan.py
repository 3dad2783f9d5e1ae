"""How a program is sampled: in derived coordinates where that works, and otherwise as written."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from apcstan.errors import StanError
from apcstan.sampling import coordinates, groups, rewriting, tuning
from apcstan.sampling.density import Density
from apcstan.sampling.engine import BuildError, Draws, Engine, Progress, Settings
from apcstan.sampling.laplace import Mode
from apcstan.sampling.source import Program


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
        plain = draws.statistics["lp"] - draws.variables[rewriting.JACOBIAN]
        own = {n: v for n, v in draws.variables.items() if not n.startswith(rewriting.PREFIX)}
        some = np.s_[:1, :: max(settings.draws // 8, 1)]
        points = self.original.points({name: values[some] for name, values in own.items()})
        gaps = [self.original(point)[0] for point in points[0]] - plain[some][0]
        if not np.ptp(gaps) < 0.01 + 1e-12 * np.abs(plain).max():
            raise RewritingError("its rewritten form has another density")
        return Draws(own, draws.statistics)


def lifted(program: Program, mode: Mode, base: Settings, lean: bool) -> Plan:
    from apcstan.sampling import stanli_engine

    density = mode.target.density
    size = len(mode.target.shared)
    direct = ~groups.acting(mode)
    force = direct * mode.score[:size] / (-mode.power * mode.reach)
    try:
        parts = [kept * part[:size, :size] for kept, part in zip(direct, mode.parts, strict=True)]
        system = coordinates.best(parts, force, mode)
        own, strain = groups.data(mode) if mode.axes.groups else (None, 0.0)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise RewritingError("no coordinates could be derived") from error
    # Transformed parameters with bounds cannot become the local variables of a lean program.
    lean = lean and stanli_engine.compiles(rewriting.rewritten(program, density, True))
    data = {**density.data, **rewriting.data(density, mode, system, own)}
    program = rewriting.rewritten(program, density, lean)
    return Plan(program, data, tuning.lifted(base, mode, max(strain, system.strain)), density, lean)


def as_written(program: Program, data: Mapping[str, Any], base: Settings, size: int) -> Plan:
    return Plan(program, data, tuning.as_written(base, size))
