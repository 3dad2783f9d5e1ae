"""This checkout over another install: the least ESS per CPU second, and peak memory."""

import itertools
import statistics
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import apcstan
from benchmarks import measure

SEEDS = {"puerto_rico": 5, "lung": 5, "small": 3, "mortality": 1, "thinned": 1}  # in each process
ROUNDS = 3


def once(name: str, folder: str | None, family: str, seeds: list[int]) -> dict[str, Any]:
    """Runs under either install, so it uses only the public interface."""
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of these tables
    measure.efficiency(measure.table("puerto_rico", None), 0, family=family)  # to warm up
    table = measure.table(name, Path(folder) if folder else None)
    figures = [measure.efficiency(table, seed, family=family)[0] for seed in seeds]
    return {"figures": figures, "package": apcstan.__file__}


def compared(name: str, family: str, folder: Path | None, other: Path) -> dict[str, float]:
    installs = {"this": measure.CHECKOUT, "other": other}
    figures: dict[str, list[float]] = {side: [] for side in installs}
    peaks: dict[str, list[float]] = {side: [] for side in installs}
    for turn, (side, install) in itertools.product(range(ROUNDS), installs.items()):
        seeds = [1 + turn * SEEDS[name] + i for i in range(SEEDS[name])]
        arguments = name, folder and str(folder), family, seeds
        result, peak = measure.under_install(install, once, *arguments)
        figures[side] += result["figures"]
        peaks[side].append(peak)
    row: dict[str, float] = {}
    for label, values in {"ESS/CPU s": figures, "peak MB": peaks}.items():
        this, theirs = (statistics.median(values[side]) for side in installs)
        row |= {label: this, f"other's {label}": theirs, f"{label} ratio": this / theirs}
    return row


def run(folder: Path | None, other: Path) -> pd.DataFrame:
    cases = [("thinned", "poisson"), ("small", "negbin")]
    cases += itertools.product(("puerto_rico", "lung", "mortality"), ("negbin", "poisson"))
    return pd.DataFrame({case: compared(*case, folder, other) for case in cases}).T
