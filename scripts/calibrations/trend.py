"""Whether `trend` finds the turns that there are, and no others, and covers the average change."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import apcstan
from apcstan.arrays import Array
from apcstan.models.intervals import Interval
from calibrations.findings import conclude
from calibrations.pool import run_all

TABLES = 200
YEARS = np.arange(1990, 2022)
AGES = np.arange(40, 85, 5)
# The years of the turns, and the yearly change in the log rate before, between and after them.
SHAPES = {
    "straight": ((), (-0.015,)),
    "one turn": ((2005,), (0.04, -0.04)),
    "two turns": ((2000, 2011), (0.06, -0.06, 0.05)),
}
EVENTS = (5000, 100)  # in a typical year, at all ages together
LEAST_FOUND = 0.85
LEAST_LEFT_STRAIGHT = 0.9
LEAST_COVERED = 0.88


def true_line(shape: str) -> Array:
    turns, slopes = SHAPES[shape]
    yearly = np.array(slopes)[np.searchsorted(turns, YEARS[1:])]
    line = np.r_[0, yearly.cumsum()]
    return line - line.mean()


def simulate(shape: str, events: int, rng: np.random.Generator) -> pd.DataFrame:
    """Cases in a population that grows and ages."""
    year, age = (values.ravel() for values in np.meshgrid(YEARS, AGES, indexing="ij"))
    elapsed = year - YEARS[0]
    exposure = 1e5 * np.exp(0.01 * elapsed - (0.04 - 0.0005 * elapsed) * (age - AGES[0]))
    rate = np.exp(0.06 * age + true_line(shape)[elapsed])
    rate *= events * len(YEARS) / (rate @ exposure)
    cells = {"age": age, "year": year, "cases": rng.poisson(rate * exposure), "exposure": exposure}
    return pd.DataFrame(cells)


def judge(task: tuple[str, int, int, int]) -> dict[str, Any]:
    shape, events, seed, number = task
    rng = np.random.default_rng([seed, list(SHAPES).index(shape), events, number])
    fit = apcstan.fit(simulate(shape, events, rng), method="laplace", draws=25, seed=seed)
    trend = apcstan.trend(fit)
    aapc = trend.aapc
    assert isinstance(aapc, Interval)
    true_aapc = 100 * np.expm1(np.diff(true_line(shape)).mean())
    turns, _ = SHAPES[shape]
    return {
        "shape": shape,
        "events": events,
        "right_number": len(trend.joinpoints) == len(turns),
        "aapc_covered": aapc.lower <= true_aapc <= aapc.upper,
        "warns": bool(trend.notes),
    }


def failures(summary: pd.DataFrame) -> list[str]:
    right = summary["right_number"]
    checks = {
        "a straight line stays straight": right.loc["straight"].min() >= LEAST_LEFT_STRAIGHT,
        "clear turns are found": right.drop("straight").min() >= LEAST_FOUND,
        "the AAPC is covered": summary["aapc_covered"].min() >= LEAST_COVERED,
    }
    return [claim for claim, holds in checks.items() if not holds]


def run(out: Path, seed: int, tables: int) -> int:
    tasks = [
        (shape, events, seed, number)
        for shape in SHAPES
        for events in EVENTS
        for number in range(tables)
    ]
    trends = pd.DataFrame(run_all(judge, tasks))
    summary = trends.groupby(["shape", "events"], sort=False).mean()
    return conclude("trend", summary, trends, failures(summary), out)
