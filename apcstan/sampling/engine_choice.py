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
    """The named engine. "auto" is APCSTAN_ENGINE, else stanli, which needs no build."""
    if required_engine(name) != "cmdstan":
        from apcstan.sampling.stanli_engine import Stanli

        return Stanli()
    from apcstan.sampling.cmdstan_engine import CmdStan

    if obstacle := CmdStan().obstacle():
        raise InputError(
            f'CmdStan cannot run here. {obstacle} Or use engine="stanli", which is built in.'
        )
    return CmdStan()


def forget_failed_builds() -> None:
    from apcstan.sampling import cmdstan_builds

    cmdstan_builds.forget_failures()


def allows_cmdstan(option: str) -> bool:
    """Whether CmdStan may take a program that stanli cannot run."""
    if required := required_engine(option):
        return choose(required).name == "cmdstan"
    # Importing cmdstanpy takes as long as a fit, so first look where it would look.
    if "CMDSTAN" not in os.environ and not Path(os.path.expanduser("~/.cmdstan")).exists():
        return False
    from apcstan.sampling.cmdstan_engine import CmdStan

    return CmdStan().obstacle() is None
