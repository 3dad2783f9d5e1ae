"""What a result depends on beside its table and options, and so what every worker must share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from apcstan import sampling
from apcstan._version import __version__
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
        digests = {model: programs.load_shipped(model).fingerprint() for model in models}
        return cls(__version__, digests, _engine_version(options))

    def mismatch(self, options: Mapping[str, Any]) -> str:
        """What this process has in place of it, or nothing if it has the same."""
        if __version__ != self.version:
            return f"apcstan {__version__}, not {self.version}"
        try:
            here = Installation.here(list(self.programs), options)
        except Exception as error:
            return f"an installation that lacks something ({error})"
        for model, digest in self.programs.items():
            if here.programs[model] != digest:
                return f"another stan/{model}.stan, or other functions that it includes"
        return "" if here.engine == self.engine else f"{here.engine}, not {self.engine}"


def _engine_version(options: Mapping[str, Any]) -> str:
    sampler = sampling.Options.from_keywords(options)
    if sampler.method != "nuts":
        return ""
    return engine_choice.choose(sampler.engine).version()
