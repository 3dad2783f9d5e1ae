"""Whole commands, in this checkout over another: CPU seconds from start to exit."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import measure

ROUNDS = 7
_SCRIPT = Path("scripts", "fit_fertility.py")


def python(install: Path, arguments: list[str]) -> str:
    """What Python prints, when it is run in that folder and imports apcstan from it."""
    environment = os.environ | {"PYTHONPATH": str(install)}
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=install, env=environment, text=True)


def check_install(install: Path) -> None:
    if not (install / _SCRIPT).is_file():
        raise SystemExit(f"{install} has no {_SCRIPT}. Give --release a whole checkout.")
    package = python(install, ["-c", "import apcstan; print(apcstan.__file__)"]).strip()
    if Path(package).resolve().parents[1] != install:
        raise SystemExit(f"{install} has no folder apcstan: {package} ran instead.")


def once(install: Path, arguments: list[str]) -> float:
    _, seconds = measure.timed(lambda: python(install, arguments))
    return seconds


def compared(arguments: list[str], other: Path) -> dict[str, float]:
    installs = {"this": measure.CHECKOUT, "other": other}
    for install in installs.values():
        python(install, arguments)  # to warm up
    seconds: dict[str, list[float]] = {side: [] for side in installs}
    for _, (side, install) in itertools.product(range(ROUNDS), installs.items()):
        seconds[side].append(once(install, arguments))
    this, theirs = (statistics.median(seconds[side]) for side in installs)
    return {"CPU s": this, "other's CPU s": theirs, "ratio": this / theirs}


def run(folder: Path | None, other: Path) -> pd.DataFrame:
    """Each checkout runs its own script, on the bundled table."""
    check_install(measure.CHECKOUT)
    check_install(other)
    with tempfile.TemporaryDirectory() as out:
        commands = {
            "apcstan --help": ["-m", "apcstan", "--help"],
            _SCRIPT.name: [str(_SCRIPT), "--out", out],
        }
        rows = {name: compared(arguments, other) for name, arguments in commands.items()}
    return pd.DataFrame(rows).T
