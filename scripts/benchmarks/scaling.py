"""Time and memory of a default fit, in a new process, from 100 to 30,000 simulated cells."""

from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure

SIZES = ((10, 10, 5), (25, 40, 1), (100, 40, 1), (100, 100, 1), (111, 270, 1))


def fit_once(ages: int, periods: int, width: int) -> dict[str, float]:
    table = apcstan.read(measure.simulated(ages, periods, width))
    fit, seconds = measure.timed(lambda: apcstan.fit(table, seed=1, progress=False))
    checks = fit.diagnostics
    return {
        "CPU s": seconds,
        "ESS": measure.least_ess(fit),
        "R-hat - 1": checks.max_rhat - 1,
        "divergences": checks.divergences,
        "retried": int(fit.run.retried),
    }


def run(folder: Path | None) -> pd.DataFrame:
    rows = {}
    for size in SIZES:
        figures, wall, peak = measure.fresh(fit_once, *size)
        rows[f"{size[0]} x {size[1]}"] = {"wall s": wall, "peak MB": peak} | figures
    return pd.DataFrame(rows).T
