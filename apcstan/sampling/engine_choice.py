"""Which engine samples."""

import os
from pathlib import Path

from apcstan.errors import InputError, check_choice
from apcstan.sampling.engine import Engine

NAMES = ("auto", "stanli", "cmdstan")


def required_engine(option: str) -> str | None:
    """The engine that the option or APCSTAN_ENGINE asks for, if either does."""
    name = check_choice("engine", "cmdstan" if option == "cmdstanpy" else option, NAMES)
    from_environment = os.environ.get("APCSTAN_ENGINE", "").lower()
    if name == "auto" and from_environment:
        name = check_choice("APCSTAN_ENGINE", from_environment.removesuffix("py"), NAMES)
    return None if name == "auto" else name


def choose(name: str = "auto") -> Engine:
    """The named engine. "auto" is APCSTAN_ENGINE, else a working CmdStan, else stanli."""
    required = required_engine(name)
    if required == "cmdstan" or (required is None and _cmdstan_may_exist()):
        from apcstan.sampling.cmdstan_engine import CmdStan

        obstacle = CmdStan().obstacle()
        if obstacle is None:
            return CmdStan()
        if required:
            raise InputError(
                f'CmdStan cannot run here. {obstacle} Or use engine="stanli", which is built in.'
            )
    from apcstan.sampling.stanli_engine import Stanli

    return Stanli()


def _cmdstan_may_exist() -> bool:
    """Importing cmdstanpy takes as long as a fit, so first look where it would look."""
    return "CMDSTAN" in os.environ or Path(os.path.expanduser("~/.cmdstan")).exists()
