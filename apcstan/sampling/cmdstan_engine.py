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
from apcstan.sampling.engine import (
    MAX_DEPTH,
    REPORT_EVERY,
    STATISTICS,
    BuildError,
    Draws,
    Progress,
    Settings,
    statistics,
)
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
        with _silence_cmdstanpy(), tempfile.TemporaryDirectory(prefix="apcstan-") as folder:
            model = cmdstanpy.CmdStanModel(exe_file=self.executable(program))
            try:
                with _watch_logs(Path(folder), progress):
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
                        sig_figs=17,  # every digit of a double
                        refresh=REPORT_EVERY,
                        show_progress=False,
                    )
            except RuntimeError as error:
                message, _, _ = str(error).partition("Command and")  # the rest lists files
                raise StanError(_locate(program, message)) from None
            return _read_draws(fit, settings)

    def executable(self, program: Program) -> Path:
        """The compiled program. A lock lets one process build it while others wait."""
        key = program.fingerprint(self.version(), cmdstanpy.cmdstan_path())
        folder = cache_folder() / "cmdstan"
        executable = folder / (f"{key}.exe" if os.name == "nt" else key)
        if executable.exists():
            return executable
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / f"{key}.lock"):
            if not executable.exists():
                with tempfile.TemporaryDirectory(prefix="apcstan-") as scratch:
                    built = _build(program, Path(scratch))
                    # The move may cross disks; only the rename after it is atomic.
                    partial = shutil.move(built, folder / f"{key}.partial")
                    os.replace(partial, executable)
        return executable


def _read_draws(fit: cmdstanpy.CmdStanMCMC, settings: Settings) -> Draws:
    variables = {
        name: values.reshape(settings.chains, settings.draws, *values.shape[1:])
        for name, values in fit.stan_variables().items()
        if values.size
    }
    sampler_columns = fit.draws()[..., : len(STATISTICS)]  # draw x chain x column
    return Draws(variables, statistics(sampler_columns.swapaxes(0, 1)))


def _build(program: Program, folder: Path) -> str:
    """Compile a copy, since make cannot take the spaces that a user's paths may have."""
    copy = folder / "program.stan"
    copy.write_text(program.text, encoding="utf-8")
    try:
        return cmdstanpy.compile_stan_file(copy)
    except (ValueError, RuntimeError, OSError) as error:
        message = _locate(program, str(error).replace(f"{folder}{os.sep}", ""))
        if re.search("(Syntax|Semantic) error in", message):
            raise StanError(message) from None
        raise BuildError(message) from None


def _locate(program: Program, message: str) -> str:
    """The message with the user's files and lines, in place of those of the compiled copy."""
    pattern = r"'[^']*program\.stan', line (\d+)"
    located, replacements = re.subn(pattern, lambda match: program.place(int(match[1])), message)
    return located if replacements else f"{program.path}: {message}"


@contextmanager
def _silence_cmdstanpy() -> Iterator[None]:
    """Hold back cmdstanpy's running commentary: errors are raised, and diagnostics are ours."""
    logger = cmdstanpy.utils.get_logger()
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _watch_logs(folder: Path, progress: Progress | None) -> Iterator[None]:
    """Report progress from the chains' console logs."""
    finished = threading.Event()

    def watch() -> None:
        if not progress:
            return
        while not finished.wait(0.25):
            progress(_iterations_done(folder))
        progress(_iterations_done(folder))

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()


def _iterations_done(folder: Path) -> int:
    total = 0
    for log in folder.glob("*stdout*.txt"):
        iterations = re.findall(r"Iteration: +(\d+)", log.read_text(errors="replace"))
        if iterations:
            total += int(iterations[-1])
    return total
