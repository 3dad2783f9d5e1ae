"""What every command does: gather keywords, guard files, write tables, and exit."""

from __future__ import annotations

import json
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import ApcWarning, InputError, StanError
from apcstan.files import atomic, check_writable
from apcstan.output import interruption
from apcstan.output.cli.messages import in_flags

if TYPE_CHECKING:
    import pandas as pd

# Exit codes.
BAD_INPUT = 2
NOT_CONVERGED = 3
SOME_FAILED = 4

_HDF5_SIGNATURE = b"\x89HDF"  # the first bytes of a saved fit


class Commands(click.Group):
    """Turns apcstan's errors and warnings into plain lines on standard error."""

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a console may lack the letters of a user's labels
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.simplefilter("always", ApcWarning)
            warnings.showwarning = _show_warning
            try:
                with interruption.quiet_exit():
                    return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (InputError, StanError, OSError) as error:
                say(f"error: {error}")
                ctx.exit(BAD_INPUT)


def _show_warning(message: Warning | str, *details: Any, **named_details: Any) -> None:
    say(f"warning: {message}")


@contextmanager
def renaming(flag_for: Mapping[str, str]) -> Iterator[None]:
    """Give these keywords these flags, in the errors and warnings of a block.

    To a summary, `age` and `exposure` are not the columns that --age and --exposure name.
    """
    usual = warnings.showwarning

    def show(message: Warning | str, *details: Any, **named_details: Any) -> None:
        _show_warning(in_flags(str(message), flag_for))

    warnings.showwarning = show
    try:
        yield
    except InputError as error:
        raise InputError(in_flags(str(error), flag_for)) from error
    finally:
        warnings.showwarning = usual


def say(text: object) -> None:
    """Write to standard error, with flags in place of Python's keywords."""
    click.echo(in_flags(str(text)), err=True)


def say_written(path: Path) -> None:
    click.echo(f"Wrote {path}", err=True)


def take(flags: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove the named flags, and return the values of those that were given."""
    values = {name: flags.pop(name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given, as the keywords of `read` and `fit`."""
    options = {name: value for name, value in flags.items() if value is not None}
    if "exposure_file" in options:
        if "exposure_source" in options:
            raise InputError("There are two exposure files. Give one.")
        options["exposure_source"] = options.pop("exposure_file")
    if "shared_by" in options:
        if options.get("shared_exposure") is False:
            raise InputError("--shared-by contradicts --no-shared-exposure. Give one.")
        options["shared_exposure"] = options.pop("shared_by")
    if "prior" in options and options["prior"].lstrip().startswith("{"):
        options["prior"] = json_object("--prior", options["prior"])
    if "stan_data" in options:
        options["stan_data"] = json_object("--stan-data", options["stan_data"])
    return options


def json_object(flag: str, source: str | Path) -> dict[str, Any]:
    """The object in a flag's JSON text, or in the file that it names."""
    if isinstance(source, str):
        return _parse_json_object(source, subject=flag)
    if not source.exists():
        raise InputError(
            f"{flag} is not JSON, and there is no file {source}. Give a JSON file, or an object "
            """such as '{"shock": 3}'."""
        )
    return _parse_json_object(source.read_bytes(), subject=f"{source} ({flag})")


def _parse_json_object(text: str | bytes, subject: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError as error:
        raise InputError(f"{subject} is not JSON: {error}.") from error
    if not isinstance(value, dict):
        raise InputError(f'{subject} must be an object of names and values, as in {{"shock": 3}}.')
    return value


def guard(
    outputs: Iterable[Path | None],
    inputs: Iterable[Any],
    overwrite: bool | None,
    same_kind: Callable[[Path], bool] | None = None,
) -> None:
    """Refuse before the work, not after it, a file that must not be replaced.

    Only the paths among `inputs` count. With overwrite=None, a file of the same kind may go.
    """
    in_use = [path.resolve() for path in inputs if isinstance(path, Path)]
    for path in outputs:
        if path is None:
            continue
        if path.resolve() in in_use:
            raise InputError(f"{path} is already an input or another output. Choose another name.")
        in_use.append(check_writable(path, overwrite, same_kind).resolve())


def is_saved(file: Path) -> bool:
    """Whether the file holds a saved fit, and not a table."""
    if not file.is_file():
        return False
    with file.open("rb") as opened:
        return opened.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def form_of(out: Path | None, form: str | None) -> str:
    """The format to write: that of --format, or else the ending of --out, or else csv."""
    if form is not None:
        return form
    if out is None:
        return "csv"
    suffix = out.suffix.lower().lstrip(".")
    if suffix not in ("csv", "json"):
        raise InputError(
            f"Cannot tell the format of {out}. End it in .csv or .json, or give --format."
        )
    return suffix


def take_writer(file: Path, flags: dict[str, Any]) -> Callable[[pd.DataFrame], None]:
    """Take --out, --format and --overwrite out of a command's flags, and check them at once."""
    out = flags.pop("out")
    form = form_of(out, flags.pop("form"))
    overwrite = flags.pop("overwrite")
    guard([out], [file, *flags.values()], overwrite)
    return partial(emit, out=out, form=form, overwrite=overwrite)


def take_saver(file: Path, flags: dict[str, Any]) -> Callable[[Any], None]:
    """Take out --save, while --out and --overwrite are still in the flags."""
    path = flags.pop("save")
    overwrite = flags["overwrite"]
    guard([path], [file, *flags.values()], overwrite)

    def save(fit: Any) -> None:
        if path:
            fit.save(path, overwrite=overwrite)

    return save


def take_page_writer(file: Path, flags: dict[str, Any]) -> Callable[[Any], None]:
    """Take out --report, --title and --credit, while the other outputs are still in the flags."""
    from apcstan.output.reporting.page import is_report

    path = flags.pop("report")
    heading = take(flags, ("title", "credit"))
    if heading and not path:
        raise InputError(f"--{next(iter(heading))} is that of a page. Name the page with --report.")
    overwrite = flags["overwrite"] or None  # None replaces only an earlier report
    guard([path], [file, *flags.values()], overwrite, same_kind=is_report)

    def write_page(result: Any) -> None:
        if path:
            apcstan.report(result, path, **heading, overwrite=overwrite)
            say_written(path)

    return write_page


def emit(frame: pd.DataFrame, out: Path | None, form: str, overwrite: bool) -> None:
    from apcstan.output import export

    text = export.json_text(frame) if form == "json" else export.csv_text(frame)
    emit_text(text, out, overwrite)


def emit_text(text: str, out: Path | None, overwrite: bool) -> None:
    if out is None:
        click.echo(text.encode(), nl=False)
        return
    with atomic(out, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8")
    say_written(out)


def finish(converged: bool) -> None:
    """End a command that has written its output, with an exit code if it did not converge."""
    if not converged:
        click.get_current_context().exit(NOT_CONVERGED)
