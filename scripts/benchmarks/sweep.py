"""The intrinsic estimator for all 3,952 triplets of a 19 x 8 Poisson table, against one fit."""

from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure


def run(folder: Path | None) -> pd.DataFrame:
    table = apcstan.read(measure.simulated(19, 8, 5))
    one = measure.fastest(lambda: apcstan.intrinsic(table), 20)
    every = measure.fastest(lambda: apcstan.sensitivity(table).triplets(), 20)
    row = {"one fit, ms": 1e3 * one, "sweep, ms": 1e3 * every, "ratio": every / one}
    return pd.DataFrame([row], index=["19 x 8"])
