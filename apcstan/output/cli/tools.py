"""Commands that fit no data of the user's: `stan copy`, `stan data` and `doctor`."""

import json
import platform
import shlex
import warnings
from pathlib import Path
from typing import Any

import click

import apcstan
from apcstan.files import atomic, cache_folder, check_writable
from apcstan.output.cli import execution, messages, shared_flags

_PACKAGES = ("numpy", "scipy", "pandas", "xarray", "arviz", "matplotlib", "stanli", "cmdstanpy")


@click.group()
def stan() -> None:
    """Work with the Stan programs."""


@stan.command()
@click.argument("model")
@click.argument("folder", metavar="DIR", type=shared_flags.PATH)
@shared_flags.overwrite
def copy(model: str, folder: Path, overwrite: bool) -> None:
    """Copy a program and the functions that it includes, to edit them."""
    from apcstan.models import programs
    from apcstan.sampling import source

    program = programs.load_shipped(model.removesuffix(".stan"))
    targets = {path: folder / path.relative_to(program.library) for path in source.files(program)}
    # Every target is checked before any is written.
    to_write = {
        path: check_writable(target, overwrite)
        for path, target in targets.items()
        if not _is_copy_of(target, path)
    }
    for path, target in to_write.items():
        with atomic(target, overwrite) as temporary:
            temporary.write_bytes(path.read_bytes())
        execution.say_written(target)

    command = "regress FILE OUTCOME" if program.path.stem == "regression" else "fit FILE"
    stan_file = shlex.quote(str(targets[program.path]))
    click.echo(f"Edit it, then run: apcstan {command} --stan-file {stan_file}", err=True)


def _is_copy_of(target: Path, original: Path) -> bool:
    return target.is_file() and target.read_bytes() == original.read_bytes()


@stan.command()
@shared_flags.reading
@shared_flags.model
@shared_flags.strata_and_covariates
@shared_flags.modelling
@shared_flags.prior_only
@click.option("--out", type=shared_flags.PATH, help="A .json file; standard output by default.")
@shared_flags.overwrite
def data(file: Path, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Write the data that run a program in CmdStan, or in any other interface."""
    execution.guard([out], [file, *flags.values()], overwrite)
    stan_data = apcstan.stan_data(file, **execution.keywords(flags))
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in stan_data.items())
    execution.emit_text("{\n" + ",\n".join(lines) + "\n}\n", out, overwrite)


@click.command()
def doctor() -> None:
    """Show the versions, and try each engine on a small fit."""
    from importlib import metadata

    from apcstan.sampling import available_cores, engine_choice

    click.echo(
        f"apcstan {apcstan.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    click.echo(", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES))
    click.echo(f"{available_cores()} cores; cache in {cache_folder()}")
    engine_choice.forget_failed_builds()
    working = []
    for engine in engine_choice.NAMES:
        if engine != "auto" and _try_engine(engine):
            working.append(engine)
    default = engine_choice.choose().name
    click.echo(f"The default engine is {default}.")
    click.get_current_context().exit(0 if default in working else 1)


def _try_engine(engine: str) -> bool:
    """Run a small fit, say how it went, and return whether the engine works."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of these births
            fit = apcstan.fit(apcstan.datasets.puerto_rico(), engine=engine, seed=1)
        click.echo(f"{engine}: works ({fit.run.engine}); {fit.diagnostics}")
    except (apcstan.InputError, apcstan.StanError, ImportError, OSError) as error:
        click.echo(f"{engine}: not available. {messages.in_flags(str(error))}")
        return False
    return True
