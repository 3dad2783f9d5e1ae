"""How often `compare` names the true cause, also where change differs by age."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import apcstan
from apcstan.arrays import Array
from apcstan.output import export
from calibrations.pool import run_all

TABLES = 1200
LEAST_RIGHT = 0.9  # in every kind
MOST_FALSE = 0.03  # over all kinds
# Each kind of table: its true verdict, and how that term acts.
KINDS = {
    "drift": ("neither", ""),
    "age trends": ("neither", "trends"),
    "period": ("period", "wave"),
    "cohort": ("cohort", "wave"),
    "period, loaded": ("period", "loaded"),
    "cohort, loaded": ("cohort", "loaded"),
    "period shifts the ages": ("period", "shift"),
    "cohort shifts the ages": ("cohort", "shift"),
    "period, age trends": ("period", "wave and trends"),
    "cohort, age trends": ("cohort", "wave and trends"),
}
SIZES = {"registry": 2e5, "national": 2e7}  # person-years in a cell
NOISES = (0.0, 0.03)  # the sd of each cell's own departure
DRIFTS = (0.0, -0.02, 0.015)  # a year
VERDICTS = ["neither", "period", "cohort", "mixed"]


class Case(NamedTuple):
    drift: float
    is_long: bool
    size: str
    noise: float
    kind: str

    @property
    def shape(self) -> tuple[int, int]:
        """Ages and periods, five years wide. Births have only seven ages."""
        if self.is_long:
            return 7, 14
        return (7, 10) if KINDS[self.kind][1] == "shift" else (12, 8)


def simulate(case: Case, rng: np.random.Generator) -> pd.DataFrame:
    ages, periods = case.shape
    age_start = np.tile(15 + 5 * np.arange(ages), periods)
    period = np.repeat(1950 + 5 * np.arange(periods), ages)
    log_rate = _log_rate(case, age_start + 2.5, period, rng)
    log_rate += rng.normal(0, case.noise, len(log_rate))
    exposure = SIZES[case.size]
    events = rng.poisson(exposure * np.exp(log_rate))
    cells = {"age": age_start, "period": period, "events": events, "exposure": exposure}
    return pd.DataFrame(cells)


def _log_rate(case: Case, age: Array, period: Array, rng: np.random.Generator) -> Array:
    truth, action = KINDS[case.kind]
    time = period - age if truth == "cohort" else period
    time = time - time.mean()
    transition = expit((time - rng.uniform(-8, 8)) / rng.uniform(3, 6))  # from 0 to 1
    if action == "shift":  # births are postponed by four years
        peak_age = 27 + 4 * transition
        return -3.5 - ((age - peak_age) / 9) ** 2

    seniority = np.interp(age, [age.min(), age.max()], [-1, 1])
    bow = seniority**2 - 1 / 3
    loading = 1 + rng.choice([-0.7, 0.7]) * seniority + rng.uniform(-0.4, 0.4) * bow
    years = period - period.mean()
    log_rate = -6.6 + 0.8 * seniority - 0.3 * bow + case.drift * years
    if "trends" in action:
        log_rate -= 0.015 * loading * years
    if "wave" in action:
        log_rate += 0.12 * np.cos(2 * np.pi * time / rng.uniform(30, 50) + rng.uniform(-1, 1))
    if action == "loaded":
        log_rate -= 0.9 * loading * transition
    return log_rate


def judge(task: tuple[Case, int, int]) -> dict[str, Any]:
    case, seed, number = task
    frame = simulate(case, np.random.default_rng([seed, number]))
    result = apcstan.compare(
        frame, family="negbin", method="laplace", draws=100, seed=number, cores=1
    )
    row = case._asdict() | {"periods": case.shape[1], "truth": KINDS[case.kind][0]}
    row |= {name: getattr(result, name) for name in ("verdict", "by_rss", "by_area")}
    row |= {f"{term}_p": p for term, p in result.evidence["p"].items()}
    return row | {"best": result.rivals.index[0]}


def run(out: Path, seed: int, tables: int) -> int:
    design = itertools.product(DRIFTS, (True, False), SIZES, NOISES, KINDS)
    cases = itertools.islice(itertools.cycle(design), tables)
    tasks = [(Case(*case), seed, number) for number, case in enumerate(cases)]
    verdicts = pd.DataFrame(run_all(judge, tasks))
    is_right = verdicts["verdict"] == verdicts["truth"]
    names_absent = ~is_right & (verdicts["verdict"] != "neither")  # "mixed" names both terms

    summary = pd.crosstab(verdicts["kind"], verdicts["verdict"])
    summary = summary.reindex(index=verdicts["kind"].unique(), columns=VERDICTS, fill_value=0)
    summary["right"] = is_right.groupby(verdicts["kind"]).mean()
    print(summary.round(3))
    print(f"\nThe worst kind is right in {summary['right'].min():.1%} ({LEAST_RIGHT:.0%} needed).")
    print(f"{names_absent.mean():.1%} name a term that is absent ({MOST_FALSE:.0%} allowed).")
    for name in ("verdict", "by_rss", "by_area"):
        print(f"{name} is right in {(verdicts[name] == verdicts['truth']).mean():.1%}.")
    export.write_all(out, {"verdicts.csv": summary, "verdict_tables.csv": verdicts})
    return 0 if summary["right"].min() >= LEAST_RIGHT and names_absent.mean() <= MOST_FALSE else 1
