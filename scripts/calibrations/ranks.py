"""Draw from the prior, simulate a table, fit it, and rank the truth among the draws."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import apcstan
from apcstan.output import export
from calibrations.pool import run_all

TABLES = 1000  # for each family
FAMILIES = ("poisson", "negbin", "binomial")
TERMS = ("age", "period", "cohort")
PRECISION = (3, 3, 200)  # sds of 0.03 to 0.15: the default's tail would overflow some tables
PRIOR = {"precision": PRECISION, "intercept_mean": -3, "intercept_sd": 0.5, "slope_sd": 0.02}
EVENTS = (0.7, 5, 50, 2000)  # in a typical cell
RANKS = 100


def simulate(family: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    ages, periods = rng.integers(4, 10, 2)
    a, p = np.tile(np.arange(ages), periods), np.repeat(np.arange(periods), ages)
    nodes = {"age": a, "period": p, "cohort": p - a + ages - 1}
    sds = (PRECISION[2] * stats.betaprime.rvs(*PRECISION[:2], size=4, random_state=rng)) ** -0.5
    drift, along_cohort = rng.normal(0, 0.02, 2)
    slopes = {"age": along_cohort - drift / 2, "period": drift / 2, "cohort": drift / 2}
    eta, truth = np.full(len(a), rng.normal(-3, 0.5)), {"net_drift": 0.0}
    for (term, node), sd in zip(nodes.items(), sds, strict=False):
        years = 5 * (np.arange(node.max() + 1) - node.max() / 2)
        walk = rng.normal(0, sd, len(years)).cumsum().cumsum()
        effect = walk - np.polyval(np.polyfit(years, walk, 1), years) + slopes[term] * years
        eta += effect[node]
        truth[f"{term}_sd"] = sd
        truth["net_drift"] += np.polyfit(years[node], effect[node], 1)[0] * (term != "age")
    exposure = np.round(rng.choice(EVENTS) * np.exp(3) * rng.uniform(0.5, 1.5, len(a)))
    truth["corner"] = eta[ages - 1]  # the oldest age in the first period: a cohort of one cell
    if family == "binomial":
        events = rng.binomial(exposure.astype(int), expit(eta))
    else:
        spread = rng.gamma(sds[3] ** -2, sds[3] ** 2, len(a)) if family == "negbin" else 1
        events = rng.poisson(exposure * np.exp(eta) * spread)
    truth |= {"overdispersion_sd": sds[3]} if family == "negbin" else {}
    cells = {"age": 20 + 5 * a, "period": 1960 + 5 * p, "events": events, "exposure": exposure}
    return pd.DataFrame(cells), truth


def one(case: tuple[str, int, int]) -> list[dict]:
    family, seed, number = case
    rng = np.random.default_rng([seed, FAMILIES.index(family), number])
    frame, truth = simulate(family, rng)
    while not frame["events"].any():  # a choice by the data alone leaves ranks uniform
        frame, truth = simulate(family, rng)
    fit = apcstan.fit(frame, family=family, prior=PRIOR, seed=number, cores=1, progress=False)
    draws = {name: np.concatenate(values.to_numpy()) for name, values in fit.posterior.items()}
    age, period, cohort = (draws[f"{term}_effect"] for term in TERMS)
    draws["corner"] = draws["intercept"] + age[:, -1] + period[:, 0] + cohort[:, 0]
    born = frame["period"] - frame["age"]
    draws["net_drift"] = np.polyfit(5 * np.arange(period.shape[1]), period.T, 1)[0]
    draws["net_drift"] += np.polyfit(born, cohort[:, (born - born.min()) // 5].T, 1)[0]
    about = {"family": family, "table": number, "mean_events": frame["events"].mean()}
    about |= {"converged": fit.diagnostics.ok, "retried": fit.run.retried}
    return [
        about
        | {"quantity": name, "rank": int((draws[name][::40][: RANKS - 1] < value).sum())}
        | {"covered": 0.05 <= np.mean(draws[name] < value) <= 0.95}
        for name, value in truth.items()
    ]


def run(out: Path, seed: int, tables: int) -> int:
    cases = [(family, seed, number) for family in FAMILIES for number in range(tables)]
    ranks = pd.DataFrame(row for rows in run_all(one, cases) for row in rows)
    groups = ranks.groupby(["family", "quantity"], sort=False)
    uniform = groups["rank"].agg(
        lambda r: stats.chisquare(np.bincount(r // 5, minlength=20)).pvalue
    )
    summary = pd.DataFrame({"p": uniform, "coverage": groups["covered"].mean()})
    summary["passes"] = (summary["p"] > 0.01 / len(summary)) & summary["coverage"].between(
        0.87, 0.93
    )
    fits = ranks.query("quantity == 'corner'").groupby("family", sort=False)
    print(summary.round(3), fits[["converged", "retried"]].sum(), sep="\n\n")
    sparse = ranks.query("mean_events < 2").groupby("family", sort=False)["covered"].mean()
    print(f"\nCoverage in tables with under 2 events a cell: {sparse.round(3).to_dict()}")
    export.write_all(out, {"calibration.csv": summary, "calibration_ranks.csv": ranks})
    return 0 if summary["passes"].all() else 1
