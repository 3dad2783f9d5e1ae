"""The trend of a standardised rate, with up to five joinpoints, beside its fit by Laplace."""

from functools import partial
from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure


def run(folder: Path | None) -> pd.DataFrame:
    rows = {}
    for years in (30, 70, 150):
        table = measure.simulated(30, years)
        fitting = partial(apcstan.fit, table, method="laplace", seed=1, progress=False)
        fit, fit_seconds = measure.timed(fitting)
        _, seconds = measure.timed(partial(apcstan.trend, fit))
        rows[f"{years} years"] = {"CPU seconds": seconds, "over the fit's": seconds / fit_seconds}
    return pd.DataFrame.from_dict(rows, orient="index")
