"""Stan text in the intermediate form that stanli runs, kept in the user's cache.

Translating a small program takes longer than sampling it, and a command or a worker would
otherwise do it anew each time.
"""

import hashlib
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import stanli

from apcstan.errors import InputError
from apcstan.files import atomic, cache_folder

_MOST_KEPT = 100  # files, of a few hundred kB each


@lru_cache(64)
def translate(text: str) -> str | RuntimeError:
    """An error is returned, so that within a process it is remembered too."""
    key = _digest(f"{stanli.__version__} {stanli.build_id()} {text}")
    path = cache_folder() / "stanli" / f"{key}.mir"
    with suppress(OSError, UnicodeError):
        checksum, _, translation = path.read_bytes().decode().partition("\n")
        if checksum == _digest(translation):
            return translation
    try:
        translation = stanli.stan_to_mir(text)
    except RuntimeError as error:
        return error
    with suppress(InputError, OSError):  # a cache that cannot be written costs only time
        _keep(path, translation)
    return translation


def _keep(path: Path, translation: str) -> None:
    with atomic(path, overwrite=True) as temporary:
        temporary.write_bytes(f"{_digest(translation)}\n{translation}".encode())
    oldest_first = sorted(path.parent.glob("*.mir"), key=lambda file: file.stat().st_mtime)
    for file in oldest_first[:-_MOST_KEPT]:
        file.unlink(missing_ok=True)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
