"""Where apcstan's own files are, and how it writes a user's."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from platformdirs import user_cache_path

from apcstan.errors import ApcWarning, InputError, WriteError, warn

PathLike = str | os.PathLike[str]


def bundled(folder: str) -> Path:
    """stan/ or data/: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    inside = package / "_bundled" / folder
    return inside if inside.is_dir() else package.parent / folder


def cache_folder() -> Path:
    """Where compiled programs are kept. APCSTAN_CACHE overrides it."""
    return Path(os.environ.get("APCSTAN_CACHE") or user_cache_path("apcstan")).resolve()


def check_writable(
    path: PathLike, overwrite: bool | None, same_kind: Callable[[Path], bool] | None = None
) -> Path:
    """Refuse to replace a file, unless told to or, with overwrite=None, it is of the same kind."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if overwrite or not path.exists():
        return path
    if overwrite is None and same_kind and same_kind(path):
        return path
    raise InputError(f"{path} exists already. Choose another name, or pass overwrite=True.")


@contextmanager
def atomic(
    path: PathLike, overwrite: bool | None, same_kind: Callable[[Path], bool] | None = None
) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only once it has been written whole."""
    path = check_writable(path, overwrite, same_kind)
    if path.exists() and not overwrite:
        warn(f"Replacing the earlier {path}. With overwrite=True this is not reported.", ApcWarning)
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. Nothing there has changed. Make room "
            "on the disk, or choose another place."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)
