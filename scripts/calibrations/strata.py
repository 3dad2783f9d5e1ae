"""Whether an odd stratum is covered or named, whether others are left in peace, and the gain."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import apcstan
from calibrations.findings import conclude
from calibrations.pool import run_all

TABLES = 100
STRATA = 12
AGES = np.arange(40, 85, 5)
YEARS = np.arange(1980, 2020, 5)
DRIFT = -0.02
ODD_DRIFT = 0.01
DRIFT_SD = 0.003
LEVEL_SD = 0.2
LEAST_CAUGHT = 0.9
MOST_FALSE_ALARMS = 0.05
MOST_ERROR_POOLED = 0.8  # over that of small areas fitted alone


class Kind(NamedTuple):
    """A cell's exposure in the first stratum and in the others. 2,000 gives some 500 events."""

    first: float
    others: float
    is_odd: bool = False
    drift_sd: float = DRIFT_SD


KINDS = {
    "odd, tiny": Kind(700, 2e6, is_odd=True),
    "odd, small": Kind(2000, 2e6, is_odd=True),
    "odd, middling": Kind(2e4, 2e6, is_odd=True),
    "odd among small": Kind(2000, 2000, is_odd=True),
    "one small": Kind(2000, 2e6),
    "all small": Kind(2000, 2000),
    "all small, far apart": Kind(2000, 2000, drift_sd=0.01),
    "all sparse": Kind(150, 150),
    "all large": Kind(2e6, 2e6),
    "all alike": Kind(2e4, 2e4, drift_sd=0),
}
_UNPROVEN = "odd, tiny"  # whose own data cannot show its drift to be odd in nine tables of ten


def simulate(kind: Kind, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Deaths in each region, and their true drifts. A wave in the periods is common to all."""
    drifts = DRIFT + kind.drift_sd * rng.standard_normal(STRATA)
    if kind.is_odd:
        drifts[0] = ODD_DRIFT
    levels = LEVEL_SD * rng.standard_normal(STRATA)
    region, age, period = np.indices((STRATA, len(AGES), len(YEARS))).reshape(3, -1)
    years = YEARS[period] - YEARS.mean()
    truth = np.exp(
        -11 + 0.08 * AGES[age] + levels[region] + drifts[region] * years + 0.05 * np.cos(years / 5)
    )
    exposure = np.where(region == 0, kind.first, kind.others)
    cells = {"region": region, "age": AGES[age], "period": YEARS[period], "exposure": exposure}
    return pd.DataFrame(cells).assign(events=rng.poisson(exposure * truth), truth=truth), drifts


def judge(task: tuple[str, int, int]) -> dict[str, Any]:
    name, seed, number = task
    frame, drifts = simulate(KINDS[name], np.random.default_rng([seed, number, len(name)]))
    truth = frame.pop("truth")
    options: dict[str, Any] = {"method": "laplace", "draws": 200, "seed": number}
    fit = apcstan.fit(frame, strata="region", **options)
    first = fit.stratum(0)
    drift = apcstan.estimable(first).net_drift
    is_covered = drift.lower < 100 * np.expm1(drifts[0]) < drift.upper
    checks = fit.diagnostics
    row = {
        "kind": name,
        "covered": is_covered,
        "covered_or_named": is_covered or bool(first.diagnostics.drift_problem),
        "fit_warns": bool(
            checks.drift_problem or checks.dispersion_problem or checks.persistence_problem
        ),
    }
    if name == "all small":
        is_first = frame["region"] == 0
        true_rates = truth[is_first].to_numpy().reshape(len(AGES), -1).T.ravel()
        alone = apcstan.fit(frame[is_first], **options)
        for column, result in {"error_pooled": first, "error_alone": alone}.items():
            row[column] = np.abs(np.log(result.rates()["mean"] / true_rates)).mean()
    return row


def failures(summary: pd.DataFrame) -> list[str]:
    is_odd = np.array([KINDS[name].is_odd for name in summary.index])
    caught = summary.loc[is_odd, "covered_or_named"].drop(_UNPROVEN)
    gain = summary["error_pooled"].sum() / summary["error_alone"].sum()
    checks = {
        "an odd stratum is covered or named": caught.min() >= LEAST_CAUGHT,
        "false alarms are rare": summary.loc[~is_odd, "fit_warns"].mean() <= MOST_FALSE_ALARMS,
        "pooling helps small areas": gain <= MOST_ERROR_POOLED,
    }
    return [claim for claim, holds in checks.items() if not holds]


def run(out: Path, seed: int, tables: int) -> int:
    tasks = [(name, seed, number) for name in KINDS for number in range(tables)]
    fits = pd.DataFrame(run_all(judge, tasks))
    summary = fits.groupby("kind", sort=False).mean()
    return conclude("strata", summary, fits, failures(summary), out)
