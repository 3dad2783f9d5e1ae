"""What every engine takes and returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.sampling.source import Program

# Stan's sampler columns, in its order, under ArviZ's names.
STATISTICS = ("lp", "acceptance_rate", "step_size", "tree_depth", "n_steps", "diverging", "energy")
MAX_DEPTH = 10
REPORT_EVERY = 50  # iterations

# Told the number of iterations finished so far, over all chains.
Progress = Callable[[int], None]


class BuildError(StanError):
    """The engine cannot build a valid program: its compiler or installation is at fault."""


class UnsupportedError(StanError):
    """The program is valid Stan, and uses something that stanli lacks."""


@dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    seed: int
    target_acceptance: float = 0.8
    metric: str = "diag_e"
    initial_radius: float = 2.0
    cores: int = 1
    starts: tuple[Mapping[str, Array], ...] = ()  # each chain's parameters; by default, at random


@dataclass(frozen=True, eq=False)
class Draws:
    """Arrays whose first two axes are chain and draw."""

    variables: dict[str, Array]
    statistics: dict[str, Array]


class Engine(Protocol):
    name: str

    def version(self) -> str: ...

    def build(self, program: Program, show_progress: bool | None) -> None:
        """Get the program ready to sample, and say so if that will take long."""

    def sample(
        self,
        program: Program,
        data: Mapping[str, Any],
        settings: Settings,
        progress: Progress | None,
    ) -> Draws: ...


def statistics(columns: Array) -> dict[str, Array]:
    """The sampler's seven columns, by name."""
    types = {"tree_depth": int, "n_steps": int, "diverging": bool}
    return {
        name: columns[..., column].astype(types.get(name, float))
        for column, name in enumerate(STATISTICS)
    }
