"""Strata by Laplace, in this checkout over another install: CPU seconds of a whole fit."""

import itertools
import statistics
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import apcstan
from benchmarks import measure

ROUNDS = 5
_PLACES = 16


def once(path: str | None, family: str, seed: int) -> dict[str, Any]:
    """Runs under either install, so it uses only the public interface."""
    warnings.simplefilter("ignore", apcstan.ApcWarning)  # real tables have their faults
    options: dict[str, Any] = {"family": family, "method": "laplace", "seed": seed}
    apcstan.fit(apcstan.datasets.puerto_rico(), **options)  # to warm up
    data = path or measure.places(_PLACES).rename(columns={"place": "stratum"})
    _, seconds = measure.timed(lambda: apcstan.fit(data, strata="stratum", **options))
    return {"seconds": seconds, "package": apcstan.__file__}


def compared(path: str | None, family: str, other: Path) -> dict[str, float]:
    installs = {"this": measure.CHECKOUT, "other": other}
    seconds: dict[str, list[float]] = {side: [] for side in installs}
    for seed, (side, install) in itertools.product(range(ROUNDS), installs.items()):
        figures, _ = measure.under_install(install, once, path, family, seed)
        seconds[side].append(figures["seconds"])
    this, theirs = (statistics.median(seconds[side]) for side in installs)
    return {"CPU s": this, "other's CPU s": theirs, "ratio": this / theirs}


def run(folder: Path | None, other: Path) -> pd.DataFrame:
    """The tables are the folder's that have a column `stratum`, or else places of the world."""
    paths = sorted(folder.glob("*.csv")) if folder else []
    tables: dict[str, str | None] = {
        path.stem: str(path) for path in paths if "stratum" in pd.read_csv(path, nrows=0)
    }
    cases = itertools.product(tables or [f"{_PLACES} places"], ("poisson", "negbin"))
    return pd.DataFrame(
        {(name, family): compared(tables.get(name), family, other) for name, family in cases}
    ).T
