"""Whether intervals hold in a clustered survey, and bounds at the edge of an assumption."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import apcstan
from apcstan.arrays import Array
from calibrations.findings import conclude
from calibrations.pool import run_all

TABLES = 200
WAVES = np.arange(1990, 2011, 4)
AGES = np.arange(20, 68)
CLUSTER_SD = 0.5  # of the log odds
LEAST_COVERED = 0.9
MOST_REFUSED = 0.05

# The truth: an age effect that rises and then is flat, no period effect, and a cohort trend.
AGE_SLOPE = 0.05
FLAT_FROM = 44
COHORT_SLOPE = -0.02
NO_FALL = "the age effect does not fall"
ASSUMPTIONS = {
    "edge of a trend": ["the period trend is not positive", "the cohort trend is not positive"],
    "edge of an effect": [NO_FALL, "the cohort trend is not positive"],
    "edge of both": [NO_FALL, "the period trend is not negative"],
}
BROKEN = [NO_FALL, "the cohort trend is at most -0.08"]


class Design(NamedTuple):
    clusters: int  # in all the waves together
    size: int  # of each cluster
    age_width: int
    weighted: bool = False


DESIGNS = {
    "240 clusters of 40": Design(240, 40, age_width=4),
    "the same, weighted": Design(240, 40, age_width=4, weighted=True),
    "the same, single ages": Design(240, 40, age_width=1),
    "72 clusters of 100": Design(72, 100, age_width=4),
}


def age_effect(age: Array) -> Array:
    return AGE_SLOPE * (np.minimum(age, FLAT_FROM) - FLAT_FROM)


def simulate(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Respondents in new clusters at each wave. `urban` is a cluster's trait, and has no effect."""
    cluster = np.repeat(np.arange(design.clusters), design.size)
    year = WAVES[cluster % len(WAVES)]
    age = rng.choice(AGES, len(cluster))
    log_odds = age_effect(age) + COHORT_SLOPE * (year - age - 1955)
    log_odds += rng.normal(0, CLUSTER_SD, design.clusters)[cluster]
    weight = rng.lognormal(0, 0.4, design.clusters)[cluster] * rng.lognormal(0, 0.4, len(cluster))
    columns = {
        "psu": cluster,
        "year": year,
        "age": age,
        "urban": rng.integers(0, 2, design.clusters)[cluster],
        "weight": weight,
        "y": rng.random(len(cluster)) < expit(log_odds),
    }
    return pd.DataFrame(columns)


def true_slopes(age_width: int) -> pd.Series:
    groups = AGES.reshape(-1, age_width)
    age_slope = np.polyfit(groups.mean(axis=1), age_effect(groups).mean(axis=1), 1)[0]
    return pd.Series({"age": age_slope, "period": 0.0, "cohort": COHORT_SLOPE})


def judge(task: tuple[str, int, int]) -> dict[str, Any]:
    name, seed, number = task
    design = DESIGNS[name]
    rows = simulate(design, np.random.default_rng([seed, list(DESIGNS).index(name), number]))
    fit = apcstan.regress(
        rows,
        "y",
        covariates="urban",
        clusters="psu",
        weights="weight" if design.weighted else None,
        age_width=design.age_width,
        draws=250,
        seed=number,
    )
    urban = fit.effects().set_index("label").loc["urban"]
    drift = apcstan.estimable(fit).net_drift
    row = {
        "design": name,
        "trait": urban["lower"] < 0 < urban["upper"],
        "net drift": drift.lower < 100 * np.expm1(COHORT_SLOPE) < drift.upper,
    }
    truth = true_slopes(design.age_width)
    refusals = []
    for edge, assumptions in ASSUMPTIONS.items():
        result = apcstan.sensitivity(fit, assumptions)
        row[edge] = truth.between(result.bounds["lower"], result.bounds["upper"]).all()
        refusals.append(result.contradiction is not None)
    row["truth refused"] = any(refusals)
    row["falsehood refused"] = apcstan.sensitivity(fit, BROKEN).probability < 0.05
    return row


def failures(summary: pd.DataFrame) -> list[str]:
    checks = {
        "intervals allow for clusters": summary[["trait", "net drift"]] >= LEAST_COVERED,
        "bounds hold all three trends": summary[list(ASSUMPTIONS)] >= LEAST_COVERED,
        "true assumptions are allowed": summary["truth refused"] <= MOST_REFUSED,
        "false assumptions are refused": summary["falsehood refused"] >= LEAST_COVERED,
    }
    return [claim for claim, holds in checks.items() if not holds.all(axis=None)]


def run(out: Path, seed: int, tables: int) -> int:
    tasks = [(name, seed, number) for name in DESIGNS for number in range(tables)]
    surveys = pd.DataFrame(run_all(judge, tasks))
    summary = surveys.groupby("design", sort=False).mean()
    return conclude("surveys", summary, surveys, failures(summary), out)
