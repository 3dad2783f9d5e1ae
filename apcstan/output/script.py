"""What the programs in scripts/ share: their options, and how they fail."""

import argparse
import atexit
import gc
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import matplotlib

from apcstan.errors import InputError, StanError
from apcstan.output import interruption
from apcstan.output.export import check_folder

_BAD_INPUT = 2  # the exit code

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every script has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("results"), help="folder (results)")
    options.add_argument("--seed", type=int, default=1, help="repeats a run exactly (1)")
    return options


def run(main: Callable[..., int | None], options: argparse.ArgumentParser) -> NoReturn:
    """Call `main` with the command line's options. Bad input exits 2, with no traceback."""
    arguments = options.parse_args()
    matplotlib.use("agg")
    _collect_garbage_seldom()
    try:
        with interruption.quiet_exit():
            check_folder(arguments.out)
            sys.exit(main(**vars(arguments)))
    except (InputError, StanError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_BAD_INPUT)


def _collect_garbage_seldom() -> None:
    """Modules and figures are many objects that stay in use, and Python would search them often."""
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # the system takes the memory back, so no last search is needed
