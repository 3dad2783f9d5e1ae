"""CmdStan, through cmdstanpy. Each program is compiled once, into the user's cache."""

import logging
import os
import re
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmdstanpy
from filelock import FileLock

from apcstan.errors import StanError
from apcstan.files import cache_folder
from apcstan.sampling.engine import MAX_DEPTH, BuildError, Draws, Progress, Settings, statistics
from apcstan.sampling.source import Program


class CmdStan:
    name = "cmdstan"

    def version(self) -> str:
        major, minor = cmdstanpy.cmdstan_version() or (0, 0)
        return f"CmdStan {major}.{minor}, cmdstanpy {cmdstanpy.__version__}"

    def obstacle(self) -> str | None:
        """Why this engine cannot run here, or None where it can."""
        try:
            cmdstanpy.cmdstan_path()
        except ValueError as error:
            return str(error)
        least = (2, 35) if cmdstanpy.__version__.startswith("1.") else (2, 37)
        if (cmdstanpy.cmdstan_version() or (0, 0)) < least:
            return f"{self.version()}: these need CmdStan {least[0]}.{least[1]} or later."
        if not any(map(shutil.which, [os.environ.get("MAKE", "make"), "mingw32-make"])):
            return "CmdStan needs make, which is not on the PATH."
        compilers = [*os.environ.get("CXX", "").split()[:1], "g++", "clang++", "c++"]
        if not any(map(shutil.which, compilers)):
            return "CmdStan needs a C++ compiler, and none is on the PATH."
        return None

    def sample(
        self,
        program: Program,
        data: Mapping[str, Any],
        settings: Settings,
        progress: Progress | None,
    ) -> Draws:
        with _quiet(), tempfile.TemporaryDirectory(prefix="apcstan-") as folder:
            model = cmdstanpy.CmdStanModel(exe_file=self.executable(program))
            try:
                with _watching(Path(folder), progress):
                    fit = model.sample(
                        data=dict(data),
                        chains=settings.chains,
                        parallel_chains=min(settings.chains, settings.cores),
                        seed=settings.seed,
                        iter_warmup=settings.warmup,
                        iter_sampling=settings.draws,
                        adapt_delta=settings.target_acceptance,
                        max_treedepth=MAX_DEPTH,
                        metric=settings.metric,
                        inits=settings.initial_radius,
                        output_dir=folder,
                        sig_figs=17,
                        refresh=50,
                        show_progress=False,
                    )
            except RuntimeError as error:
                raise StanError(_at_source(program, str(error).split("Command and")[0])) from None
            shape = (settings.chains, settings.draws)
            variables = {
                name: values.reshape(*shape, *values.shape[1:])
                for name, values in fit.stan_variables().items()
                if values.size
            }
            return Draws(variables, statistics(fit.draws()[..., :7].swapaxes(0, 1)))

    def executable(self, program: Program) -> Path:
        """The compiled program. A lock lets one process build it while others wait."""
        key = program.fingerprint(self.version(), cmdstanpy.cmdstan_path())
        folder = cache_folder() / "cmdstan"
        target = folder / (f"{key}.exe" if os.name == "nt" else key)
        if target.exists():
            return target
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{key}.lock"):
            if not target.exists():
                with tempfile.TemporaryDirectory(prefix="apcstan-") as build:
                    # The move may cross disks; only the rename after it is atomic.
                    partial = shutil.move(_build(program, Path(build)), folder / f"{key}.partial")
                    os.replace(partial, target)
        return target


def _build(program: Program, folder: Path) -> str:
    """Compile a copy, since make cannot take the spaces that a user's paths may have."""
    copy = folder / "program.stan"
    copy.write_text(program.text, encoding="utf-8")
    try:
        return cmdstanpy.compile_stan_file(copy)
    except (ValueError, RuntimeError, OSError) as error:
        message = _at_source(program, str(error).replace(f"{folder}{os.sep}", ""))
        invalid = re.search("(Syntax|Semantic) error in", message)
        raise (StanError if invalid else BuildError)(message) from None


def _at_source(program: Program, message: str) -> str:
    pattern = r"'[^']*program\.stan', line (\d+)"
    message, found = re.subn(pattern, lambda match: program.place(int(match[1])), message)
    return message if found else f"{program.path}: {message}"


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back cmdstanpy's running commentary: errors are raised, and diagnostics are ours."""
    logger = cmdstanpy.utils.get_logger()
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _watching(folder: Path, progress: Progress | None) -> Iterator[None]:
    """Report progress from the chains' console logs."""
    finished = threading.Event()

    def watch() -> None:
        while progress:
            last = finished.wait(0.25)
            logs = (path.read_text(errors="replace") for path in folder.glob("*stdout*.txt"))
            progress(sum(int(["0", *re.findall(r"Iteration: +(\d+)", log)][-1]) for log in logs))
            if last:
                return

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
