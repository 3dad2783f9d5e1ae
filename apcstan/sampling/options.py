"""How a user asks for draws."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from apcstan.errors import InputError, check_choice, check_number, check_whole
from apcstan.sampling import engine_choice


@dataclass(frozen=True)
class Options:
    method: str = "nuts"
    chains: int = 4
    draws: int = 1000
    warmup: int | None = None
    target_acceptance: float | None = None
    seed: int | None = None
    engine: str = "auto"
    cores: int | None = None
    progress: bool | None = None
    stan_data: Mapping[str, Any] | None = field(default=None, compare=False)
    retry: bool = True
    as_written: bool = False

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """The sampling options among an analysis's keywords."""
        names = [option.name for option in fields(cls)]
        return cls(**{name: keywords[name] for name in names if name in keywords})

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("nuts", "laplace"))
        check_whole("chains", self.chains, 1, 1000)
        check_whole("draws", self.draws, 1, 10_000_000)
        if self.warmup is not None:
            check_whole("warmup", self.warmup, 1)
        if self.cores is not None:
            check_whole("cores", self.cores, 1)
        if self.seed is not None:
            check_whole("seed", self.seed, 0, 2**32 - 1)
        if self.target_acceptance is not None:
            check_number("target_acceptance", self.target_acceptance, above=0, below=1)
        if self.engine != "cmdstanpy":
            check_choice("engine", self.engine, engine_choice.NAMES)
        if self.as_written and self.method != "nuts":
            raise InputError('as_written=True is a way to run NUTS. Use it with method="nuts".')
        if not isinstance(self.stan_data, Mapping | None):
            raise InputError("stan_data must map names to values, as in {'shock_period': 3}.")


def new_seed() -> int:
    return secrets.randbelow(2**31)
