"""Surveys: `select` against R's mgcv, and a million respondents against pandas' grouping."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from huq_simulation import SIZES, simulate

import apcstan
from benchmarks import measure


def mgcv(frame: pd.DataFrame) -> tuple[float, np.ndarray]:
    """Seconds, and the ABIC of the 35 candidates, ascending."""
    if not shutil.which("Rscript"):
        return np.nan, np.full(35, np.nan)
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(Path(folder, "people.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("mgcv.R")), f"{folder}/people.csv"]
        seconds, *abic = map(float, subprocess.check_output(command, text=True).split())
    return seconds, np.sort(abic)


def million() -> list[float]:
    frame, _ = simulate(1, True, 1_000_000)
    crossed = dict.fromkeys(SIZES, "x")
    ours = measure.fastest(
        lambda: apcstan.regress(frame, "y", age_width=5, covariates="x", interactions=crossed)
    )
    pandas = measure.fastest(
        lambda: frame.groupby(["age", "period", "x"])["y"].agg(["size", "sum"])
    )
    return [ours, pandas]


def run(folder: Path | None) -> pd.DataFrame:
    frame, _ = simulate(1, True)
    ours = measure.fastest(lambda: apcstan.select(frame, "y", "x", age_width=5, progress=False))
    theirs, abic = mgcv(frame)
    gap = np.abs(apcstan.select(frame, "y", "x", age_width=5).table["abic"] - abic).max()
    (large, pandas), _, peak = measure.fresh(million)
    rows = {
        "35 models; mgcv": {"seconds": ours, "baseline": theirs, "largest ABIC gap": gap},
        "a million rows; pandas": {"seconds": large, "baseline": pandas, "peak MB": peak},
    }
    figures = pd.DataFrame(rows).T
    return figures.assign(ratio=figures["seconds"] / figures["baseline"])
