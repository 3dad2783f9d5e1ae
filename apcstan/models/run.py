"""A record of how a fit was made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from apcstan._version import __version__
from apcstan.errors import count_of


@dataclass(frozen=True)
class Run:
    """How the draws were made. The same seed, engine and options repeat them exactly."""

    method: str
    chains: int
    draws: int
    warmup: int
    target_acceptance: float
    seed: int
    engine: str  # with its version
    stan_file: str | None = None  # the name of an edited program
    stan_code: str | None = None  # and its text
    notes: tuple[str, ...] = ()
    version: str = __version__
    stan_includes: dict[str, str] | None = None  # what an edited program includes: name to text
    stan_data: dict[str, Any] | None = field(default=None, repr=False)  # what the user added
    as_written: bool = False  # NUTS ran on the program's own parameters, not on derived ones

    @property
    def retried(self) -> bool:
        """Whether a first run failed its checks. `notes` says how."""
        return any("retried" in note for note in self.notes)

    def __str__(self) -> str:
        if self.method == "laplace":
            return f"Laplace approximation, {self.chains * self.draws:,} draws, seed {self.seed}"
        manner = " as written," if self.as_written else ""
        chains = count_of(self.chains, "chain")
        return (
            f"NUTS{manner} on {self.engine}, {chains} of {self.draws:,} draws "
            f"after {self.warmup:,} of warm-up, seed {self.seed}"
        )


def from_json(value: Any) -> Any:
    """A stored value with its tuples back."""
    if isinstance(value, Mapping):
        return {key: from_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(map(from_json, value))
    return value
