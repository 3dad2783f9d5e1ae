"""Compiling with CmdStan: each program once, into the user's cache, and none on a broken set-up."""

import hashlib
import os
import re
import shutil
import tempfile
from pathlib import Path

import cmdstanpy
from filelock import FileLock

from apcstan.errors import StanError
from apcstan.files import atomic, cache_folder
from apcstan.progress import say
from apcstan.sampling.engine import BuildError
from apcstan.sampling.source import Program

_SMALLEST_PROGRAM = "parameters { real x; } model { x ~ std_normal(); }"
_SETTINGS = ("MAKE", "CXX", "CXXFLAGS", "CPPFLAGS", "LDFLAGS")  # in the environment
_FAILURE_SUFFIX = ".failed"


def make_path() -> str | None:
    return _first_on_path([os.environ.get("MAKE", "make"), "mingw32-make"])


def compiler_path() -> str | None:
    return _first_on_path([*os.environ.get("CXX", "").split()[:1], "g++", "clang++", "c++"])


def _first_on_path(commands: list[str]) -> str | None:
    return next(filter(None, map(shutil.which, commands)), None)


def executable(program: Program, version: str, show_progress: bool | None) -> Path:
    """The compiled program. A lock lets one process build it while others wait."""
    key = program.fingerprint(version, cmdstanpy.cmdstan_path())
    path = _folder() / (f"{key}.exe" if os.name == "nt" else key)
    if path.exists():
        return path
    _check_toolchain()
    say(
        show_progress,
        f"Compiling {program.path.name} with CmdStan. It takes a minute or two, and only once.",
    )
    _folder().mkdir(parents=True, exist_ok=True)
    with FileLock(_folder() / f"{key}.lock"):
        if not path.exists():
            _check_toolchain()  # it may have failed for the process that had the lock
            with tempfile.TemporaryDirectory(prefix="apcstan-") as scratch:
                built = _build(program, Path(scratch))
                # The move may cross disks; only the rename after it is atomic.
                os.replace(shutil.move(built, _folder() / f"{key}.partial"), path)
    return path


def forget_failures() -> None:
    """Let every toolchain be tried again."""
    for record in _folder().glob(f"*{_FAILURE_SUFFIX}"):
        record.unlink(missing_ok=True)


def locate(program: Program, message: str) -> str:
    """The message with the user's files and lines, in place of those of the compiled copy."""
    pattern = r"'[^']*program\.stan', line (\d+)"
    located, replacements = re.subn(pattern, lambda match: program.place(int(match[1])), message)
    return located if replacements else f"{program.path}: {message}"


def _build(program: Program, folder: Path) -> str:
    """Compile a copy, since make cannot take the spaces that a user's paths may have."""
    try:
        return _compile(program.text, folder / "program.stan")
    except BuildError as error:
        message = locate(program, str(error))
    if re.search("(Syntax|Semantic) error in", message):
        raise StanError(message)

    # One program may fail alone, for want of memory. The smallest fails only by the toolchain.
    try:
        _compile(_SMALLEST_PROGRAM, folder / "smallest.stan")
    except BuildError as error:
        with atomic(_failure_record(), overwrite=True) as temporary:
            temporary.write_text(str(error), encoding="utf-8")
    _check_toolchain()
    raise BuildError(message)


def _compile(text: str, path: Path) -> str:
    path.write_text(text, encoding="utf-8")
    try:
        return cmdstanpy.compile_stan_file(path)
    except (ValueError, RuntimeError, OSError) as error:
        raise BuildError(str(error).replace(f"{path.parent}{os.sep}", "")) from None


def _check_toolchain() -> None:
    try:
        message = _failure_record().read_text(encoding="utf-8")
    except FileNotFoundError:
        return
    raise BuildError(
        f"The CmdStan in {cmdstanpy.cmdstan_path()} could not build the smallest program, and will "
        "not be tried again as it is. Mend or reinstall it, and run `apcstan doctor` to try it. "
        f"It said:\n{message}"
    )


def _failure_record() -> Path:
    """The file that says why this toolchain failed. Any change to the toolchain renames it."""
    home = Path(cmdstanpy.cmdstan_path())
    files = [home / "makefile", home / "make" / "local"]
    files += [Path(tool) for tool in (make_path(), compiler_path()) if tool]
    traits = [(str(file), file.stat().st_mtime_ns) for file in files if file.exists()]
    settings = [os.environ.get(name) for name in _SETTINGS]
    digest = hashlib.sha256(repr([traits, settings]).encode()).hexdigest()[:24]
    return _folder() / f"{digest}{_FAILURE_SUFFIX}"


def _folder() -> Path:
    return cache_folder() / "cmdstan"
