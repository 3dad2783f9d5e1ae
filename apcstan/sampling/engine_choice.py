"""Which engine samples."""

import os
from pathlib import Path

from apcstan.errors import InputError, check_choice
from apcstan.sampling.engine import Engine

NAMES = ("auto", "stanli", "cmdstan")


def demanded(name: str) -> str | None:
    """The engine that the option or APCSTAN_ENGINE asks for, if either does."""
    name = check_choice("engine", "cmdstan" if name == "cmdstanpy" else name, NAMES)
    if name == "auto" and (wanted := os.environ.get("APCSTAN_ENGINE", "").lower()):
        name = check_choice("APCSTAN_ENGINE", wanted.removesuffix("py"), NAMES)
    return None if name == "auto" else name


def choose(name: str = "auto") -> Engine:
    """The named engine. "auto" is APCSTAN_ENGINE, else a working CmdStan, else stanli."""
    name = demanded(name) or "auto"
    # Importing cmdstanpy takes as long as a fit, so first look where it would look.
    may_exist = "CMDSTAN" in os.environ or Path(os.path.expanduser("~/.cmdstan")).exists()
    if name == "cmdstan" or (name == "auto" and may_exist):
        from apcstan.sampling.cmdstan_engine import CmdStan

        obstacle = CmdStan().obstacle()
        if obstacle is None:
            return CmdStan()
        if name == "cmdstan":
            raise InputError(
                f'CmdStan cannot run here. {obstacle} Or use engine="stanli", which is built in.'
            )
    from apcstan.sampling.stanli_engine import Stanli

    return Stanli()
