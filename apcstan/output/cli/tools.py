"""Commands that fit no data of the user's: `stan copy`, `stan data` and `doctor`."""

import json
import platform
import shlex
import warnings
from importlib import metadata
from pathlib import Path
from typing import Any

import click

import apcstan
from apcstan.files import atomic, cache_folder, check_writable
from apcstan.models import programs
from apcstan.output.cli import execution, shared_flags
from apcstan.sampling import available_cores, engine_choice, source


@click.group()
def stan() -> None:
    """Work with the Stan programs."""


@stan.command()
@click.argument("model")
@click.argument("folder", metavar="DIR", type=shared_flags.PATH)
@shared_flags.overwrite
def copy(model: str, folder: Path, overwrite: bool) -> None:
    """Copy a program and the functions that it includes, to edit them."""
    program = programs.load_shipped(model.removesuffix(".stan"))
    copies = {path: folder / path.relative_to(program.library) for path in source.files(program)}
    fresh = {
        path: check_writable(target, overwrite)
        for path, target in copies.items()
        if not (target.is_file() and target.read_bytes() == path.read_bytes())
    }
    for path, target in fresh.items():
        with atomic(target, overwrite) as temporary:
            temporary.write_bytes(path.read_bytes())
        click.echo(f"Wrote {target}", err=True)
    mine = str(copies[program.path])
    command = "regress FILE OUTCOME" if program.path.stem == "regression" else "fit FILE"
    use = f"apcstan {command} --stan-file {shlex.quote(mine)}"
    click.echo(f"Edit it, then run: {use}", err=True)


@stan.command()
@shared_flags.reading
@shared_flags.model
@shared_flags.joint
@shared_flags.modelling
@click.option("--out", type=shared_flags.PATH, help="A .json file; standard output by default.")
@shared_flags.overwrite
def data(file: Path, out: Path | None, overwrite: bool, **flags: Any) -> None:
    """Write the data that run a program in CmdStan, or in any other interface."""
    execution.guard([out], [file, *flags.values()], overwrite)
    made = apcstan.stan_data(file, **execution.keywords(flags))
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in made.items())
    execution.emit_text("{\n" + ",\n".join(lines) + "\n}\n", out, overwrite)


@click.command()
def doctor() -> None:
    """Show the versions, and try each engine on a small fit."""
    click.echo(
        f"apcstan {apcstan.__version__}, Python {platform.python_version()}, {platform.platform()}"
    )
    packages = ("numpy", "scipy", "pandas", "xarray", "arviz", "matplotlib", "stanli", "cmdstanpy")
    click.echo(", ".join(f"{name} {metadata.version(name)}" for name in packages))
    click.echo(f"{available_cores()} cores; cache in {cache_folder()}")
    working = []
    for name in engine_choice.NAMES[1:]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of these births
                fit = apcstan.fit(apcstan.datasets.puerto_rico(), engine=name, seed=1)
            click.echo(f"{name}: works ({fit.run.engine}); {fit.diagnostics}")
            working.append(name)
        except (apcstan.InputError, apcstan.StanError, ImportError, OSError) as error:
            click.echo(f"{name}: not available. {shared_flags.in_flags(str(error))}")
    chosen = engine_choice.choose().name
    click.echo(f"The default engine is {chosen}.")
    click.get_current_context().exit(chosen not in working)
