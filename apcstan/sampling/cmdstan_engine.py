"""CmdStan, through cmdstanpy."""

import logging
import re
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cmdstanpy

from apcstan.errors import StanError
from apcstan.sampling import cmdstan_builds
from apcstan.sampling.engine import (
    MAX_DEPTH,
    REPORT_EVERY,
    STATISTICS,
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
        if not cmdstan_builds.make_path():
            return "CmdStan needs make, which is not on the PATH."
        if not cmdstan_builds.compiler_path():
            return "CmdStan needs a C++ compiler, and none is on the PATH."
        return None

    def build(self, program: Program, show_progress: bool | None) -> None:
        with _silence_cmdstanpy():
            cmdstan_builds.executable(program, self.version(), show_progress)

    def sample(
        self,
        program: Program,
        data: Mapping[str, Any],
        settings: Settings,
        progress: Progress | None,
    ) -> Draws:
        with _silence_cmdstanpy(), tempfile.TemporaryDirectory(prefix="apcstan-") as folder:
            executable = cmdstan_builds.executable(program, self.version(), show_progress=False)
            model = cmdstanpy.CmdStanModel(exe_file=executable)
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
                        inits=[dict(start) for start in settings.starts] or settings.initial_radius,
                        output_dir=folder,
                        sig_figs=17,  # every digit of a double
                        refresh=REPORT_EVERY,
                        show_progress=False,
                    )
            except RuntimeError as error:
                message, _, _ = str(error).partition("Command and")  # the rest lists files
                raise StanError(cmdstan_builds.locate(program, message)) from None
            return _read_draws(fit, settings)


def _read_draws(fit: cmdstanpy.CmdStanMCMC, settings: Settings) -> Draws:
    variables = {
        name: values.reshape(settings.chains, settings.draws, *values.shape[1:])
        for name, values in fit.stan_variables().items()
        if values.size
    }
    sampler_columns = fit.draws()[..., : len(STATISTICS)]  # draw x chain x column
    return Draws(variables, statistics(sampler_columns.swapaxes(0, 1)))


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
