"""What a result depends on beside its table and options, and so what every worker must share."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from apcstan import sampling
from apcstan._version import __version__
from apcstan.errors import InputError
from apcstan.models import programs
from apcstan.sampling import engine_choice


@dataclass(frozen=True)
class Installation:
    version: str  # of apcstan
    programs: Mapping[str, str]  # a digest of each shipped program that the batch uses
    engine: str  # with its version; empty where nothing is sampled

    @classmethod
    def here(cls, models: Sequence[str], options: Mapping[str, Any]) -> "Installation":
        """That of this process, for fits of these models with these options."""
        digests = {model: _program_digest(model) for model in models}
        return cls(__version__, digests, _engine_version(options))

    def mismatch(self, options: Mapping[str, Any]) -> str:
        """What this process has in place of it, or nothing if it has the same."""
        if __version__ != self.version:
            return f"apcstan {__version__}, not {self.version}"
        for model, digest in self.programs.items():
            if _program_digest(model) != digest:
                return f"another stan/{model}.stan, or other functions that it includes"
        try:
            engine = _engine_version(options)
        except InputError:
            return f"no {self.engine}"
        return "" if engine == self.engine else f"{engine}, not {self.engine}"


def _program_digest(model: str) -> str:
    return hashlib.sha256(programs.load_shipped(model).text.encode()).hexdigest()


def _engine_version(options: Mapping[str, Any]) -> str:
    sampler = sampling.Options.from_keywords(options)
    if sampler.method != "nuts":
        return ""
    return engine_choice.choose(sampler.engine).version()
