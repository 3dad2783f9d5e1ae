"""This checkout over another install: the time to read a CSV of a million rows."""

import itertools
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import apcstan
from benchmarks import measure

ROUNDS = 3


def once(path: str, options: dict[str, Any]) -> dict[str, Any]:
    """Runs under either install, so it uses only the public interface."""
    _, seconds = measure.timed(partial(apcstan.read, path, **options))
    return {"seconds": seconds, "package": apcstan.__file__}


def compared(path: Path, options: dict[str, Any], other: Path) -> dict[str, float]:
    seconds: dict[Path, list[float]] = {measure.CHECKOUT: [], other: []}
    for _, install in itertools.product(range(ROUNDS), seconds):
        result, _ = measure.under_install(install, once, str(path), options)
        seconds[install].append(result["seconds"])
    this, theirs = map(min, seconds.values())
    return {"CPU seconds": this, "other's": theirs, "ratio": this / theirs}


def run(folder: Path | None, other: Path) -> pd.DataFrame:
    one = measure.simulated(100, 50)
    places = (one.assign(place=index, exposure=one["exposure"] + index) for index in range(200))
    cases: dict[str, tuple[pd.DataFrame, dict[str, Any]]] = {
        "one of 200 places": (pd.concat(places), {"where": {"place": 1}}),
        "a quarter as many, all merged": (
            measure.simulated(100, 2500),
            {"age_width": 5, "period_width": 5},
        ),
    }
    rows = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, (frame, options) in cases.items():
            path = Path(scratch, "rows.csv")
            frame.to_csv(path, index=False)
            rows[name] = compared(path, options, other)
    return pd.DataFrame(rows).T
