"""An edited program, run again from the text that a fit keeps, since its file may have changed."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from apcstan.errors import InputError, StanError
from apcstan.models.run import Run
from apcstan.sampling import source

_INCLUDE = re.compile(r'#include\s+["<]?((?<=["<])[^">]+|\S+)[">]?')


@contextmanager
def file_of(run: Run | None) -> Iterator[Path | None]:
    """A file of the run's edited program, for the length of a block. None for a shipped one."""
    if run is None or run.stan_code is None:
        yield None
        return
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / Path(run.stan_file or "program.stan").name
        path.write_text(_inline_includes(run.stan_code, run.stan_includes or {}), encoding="utf-8")
        try:
            yield path
        except (InputError, StanError) as error:
            # The lines are those of the text with its includes, and not the user's.
            place = rf"{re.escape(str(path))}(, line \d+)?"
            raise type(error)(re.sub(place, lambda _: path.name, str(error))) from error


def _inline_includes(text: str, includes: Mapping[str, str]) -> str:
    def included_text(match: re.Match[str]) -> str:
        name = match[1]
        if name not in includes:
            return match[0]
        others = {other: code for other, code in includes.items() if other != name}
        return _inline_includes(includes[name], others)

    return _INCLUDE.sub(included_text, source.without_comments(text))
