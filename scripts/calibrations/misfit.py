"""Whether intervals cover, and warnings come, where noise passes, lingers or never leaves."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import apcstan
from apcstan.analysis.estimable import contradiction_of
from apcstan.arrays import Array
from calibrations.findings import conclude
from calibrations.pool import run_all

TABLES = 100
SHAPES = {"9 x 30": (9, 30, 1), "7 x 8": (7, 8, 5)}  # ages, periods, and years in a period
NOISES = ("none", "passing", "AR(1)", "walk")
NOISE_SD = 0.04
CORRELATION = 0.8
WALK_SD = 0.015  # from one period to the next
DRIFT = -0.01
EXPOSURE = 2e6
LEAST_COVERED = 0.88
MOST_WIDER = 1.6
LEAST_WARNED = 0.9
MOST_FALSE_ALARMS = 0.03


def simulate(shape: str, noise: str, rng: np.random.Generator) -> pd.DataFrame:
    """Deaths with a drift, and a policy of no effect for the older ages in the later years."""
    ages, periods, width = SHAPES[shape]
    row, column = np.indices((ages, periods)).reshape(2, -1)
    age = 40 + 5 * row
    years = width * column
    log_rate = -11 + 0.08 * age + DRIFT * years + _noise(noise, (ages, periods), rng).ravel()
    cells = {
        "age": age,
        "period": 1980 + years,
        "events": rng.poisson(EXPOSURE * np.exp(log_rate)),
        "exposure": EXPOSURE,
        "policy": ((row > ages // 2) & (column >= periods // 2)).astype(int),
    }
    return pd.DataFrame(cells)


def _noise(kind: str, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    shocks = rng.standard_normal(shape)
    if kind == "none":
        return np.zeros(shape)
    if kind == "walk":
        return WALK_SD * shocks.cumsum(axis=1)
    if kind == "AR(1)":
        for period in range(1, shape[1]):
            fresh = np.sqrt(1 - CORRELATION**2) * shocks[:, period]
            shocks[:, period] = CORRELATION * shocks[:, period - 1] + fresh
    return NOISE_SD * shocks


def judge(task: tuple[str, str, int, int]) -> list[dict[str, Any]]:
    """A row for the additive model, and one for the model with an interaction."""
    shape, noise, seed, number = task
    frame = simulate(shape, noise, np.random.default_rng([seed, NOISES.index(noise), number]))
    rows = []
    for interaction in (False, True):
        options: dict[str, Any] = {"family": "negbin", "interaction": interaction, "seed": number}
        options |= {"method": "laplace", "draws": 200}
        fit = apcstan.fit(frame.drop(columns="policy"), **options)
        functions = apcstan.estimable(fit)
        drift = functions.net_drift
        policy = apcstan.fit(frame, covariates="policy", **options).effects().iloc[-1]
        rows.append(
            {
                "shape": shape,
                "noise": noise,
                "interaction": interaction,
                "drift_covered": drift.lower < 100 * np.expm1(DRIFT) < drift.upper,
                "policy_covered": policy["lower"] < 0 < policy["upper"],
                "drift_width": drift.upper - drift.lower,
                "policy_width": policy["upper"] - policy["lower"],
                "fit_warns": bool(fit.diagnostics.persistence_problem),
                "estimable_warns": bool(contradiction_of(functions)),
            }
        )
    return rows


def failures(summary: pd.DataFrame) -> list[str]:
    """What the tables of 9 x 30 fail to show."""
    additive = summary.xs(("9 x 30", False), level=["shape", "interaction"])
    wandering = summary.xs(("9 x 30", True), level=["shape", "interaction"])
    covered = wandering[["drift_covered", "policy_covered"]]
    wider = (wandering / additive).loc["passing", ["drift_width", "policy_width"]]
    false_alarms = additive.loc[["none", "passing"], ["fit_warns", "estimable_warns"]]
    checks = {
        "intervals cover": covered.min(axis=None) >= LEAST_COVERED,
        "intervals are not much wider": wider.max() <= MOST_WIDER,
        "lasting noise is warned of": additive.loc["AR(1)", "fit_warns"] >= LEAST_WARNED,
        "false alarms are rare": false_alarms.max(axis=None) <= MOST_FALSE_ALARMS,
    }
    return [claim for claim, holds in checks.items() if not holds]


def run(out: Path, seed: int, tables: int) -> int:
    tasks = [
        (shape, noise, seed, number)
        for shape in SHAPES
        for noise in NOISES
        for number in range(tables)
    ]
    fits = pd.DataFrame(row for rows in run_all(judge, tasks) for row in rows)
    summary = fits.groupby(["shape", "noise", "interaction"], sort=False).mean()
    return conclude("misfit", summary, fits, failures(summary), out)
