"""What every command does: gather keywords, guard files, write tables, and exit."""

import json
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
import pandas as pd

from apcstan.errors import ApcWarning, InputError, StanError
from apcstan.files import atomic, check_writable
from apcstan.output import export
from apcstan.output.cli.shared_flags import in_flags

BAD_INPUT, NOT_CONVERGED, SOME_FAILED, INTERRUPTED = 2, 3, 4, 130


class Commands(click.Group):
    """Turns apcstan's errors and warnings into plain lines on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a console may lack the letters of a user's labels
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("always", ApcWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (InputError, StanError, OSError) as error:
                say(f"error: {error}")
                ctx.exit(BAD_INPUT)
            except KeyboardInterrupt:
                say("Interrupted.")
                ctx.exit(INTERRUPTED)


def say(text: object) -> None:
    click.echo(in_flags(str(text)), err=True)


def keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as the keywords of `read` and `fit`."""
    given = {name: value for name, value in flags.items() if value is not None}
    if "second" in given:
        if "exposure_source" in given:
            raise InputError("There are two exposure files. Give one.")
        given["exposure_source"] = given.pop("second")
    if "prior" in given and given["prior"].lstrip().startswith("{"):
        given["prior"] = _json_object("--prior", given["prior"])
    if "stan_data" in given:
        given["stan_data"] = _json_object("--stan-data", given["stan_data"])
    return given


def _json_object(flag: str, source: str | Path) -> dict[str, Any]:
    if isinstance(source, Path) and not source.exists():
        raise InputError(
            f"{flag} is not JSON, and there is no file {source}. Give a JSON file, or an object "
            """such as '{"shock": 3}'."""
        )
    subject = f"{source} ({flag})" if isinstance(source, Path) else flag
    try:
        value = json.loads(source.read_bytes() if isinstance(source, Path) else source)
    except ValueError as error:
        raise InputError(f"{subject} is not JSON: {error}.") from error
    if not isinstance(value, dict):
        raise InputError(f'{subject} must be an object of names and values, as in {{"shock": 3}}.')
    return value


def guard(
    outputs: Iterable[Path | None], inputs: Iterable[Any], overwrite: bool | None, **kind: Any
) -> None:
    """Refuse before the work, not after it, a file that must not be replaced."""
    taken = [path.resolve() for path in inputs if isinstance(path, Path)]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is already an input or another output. Choose another name.")
        taken.append(check_writable(path, overwrite, **kind).resolve())


def is_saved(file: Path) -> bool:
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(4) == b"\x89HDF"


def form_of(out: Path | None, form: str | None) -> str:
    suffix = out.suffix.lower().lstrip(".") if out else "csv"
    if form is None and suffix not in ("csv", "json"):
        raise InputError(
            f"Cannot tell the format of {out}. End it in .csv or .json, or give --format."
        )
    return form or suffix


def emit(frame: pd.DataFrame, out: Path | None, form: str, overwrite: bool) -> None:
    text = export.json_text(frame) if form == "json" else export.csv_text(frame)
    emit_text(text, out, overwrite)


def emit_text(text: str, out: Path | None, overwrite: bool) -> None:
    if out is None:
        click.echo(text.encode(), nl=False)
        return
    with atomic(out, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {out}", err=True)


def finish(converged: bool) -> None:
    if not converged:
        click.get_current_context().exit(NOT_CONVERGED)
