#!/usr/bin/env python
"""How often ABIC finds the true model, in the two simulations of Huq et al. (2009)."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import apcstan
from apcstan.output import export, script

SIZES = {"age": 7, "period": 5, "cohort": 11}
TRUE_MODELS = {"GAPC": False, "G{x}A{x}P{x}C{x}": True}


def simulate(seed: int, crossed: bool, size: int = 15_000) -> tuple[pd.DataFrame, dict]:
    """Respondents, and the true effects by term: rw1 with sd 0.3, around an intercept of -1."""
    rng = np.random.default_rng([seed, crossed])
    node = {"age": rng.integers(7, size=size), "period": rng.integers(5, size=size)}
    node["cohort"] = node["period"] - node["age"] + 6
    x = (rng.random(size) < 0.2).astype(int)
    truth = {"intercept": np.array([-1.0])} | ({"x": np.array([0.5])} if crossed else {})
    eta = -1 + 0.5 * x * crossed
    for suffix, times in {"": 1, ":x": x}.items() if crossed else [("", 1)]:
        for term, count in SIZES.items():
            walk = rng.normal(0, 0.3, count).cumsum()
            truth[term + suffix] = walk - walk.mean()
            eta = eta + times * truth[term + suffix][node[term]]
    frame = pd.DataFrame({"age": 15 + 5 * node["age"], "period": 1975 + 5 * node["period"], "x": x})
    return frame.assign(y=(rng.random(size) < expit(eta)).astype(int)), truth


def one(model: str, seed: int) -> dict:
    crossed = TRUE_MODELS[model]
    frame, truth = simulate(seed, crossed)
    ranking = apcstan.select(frame, "y", ["x"], age_width=5, seed=seed, progress=False).table
    terms = {"covariates": "x", "interactions": dict.fromkeys(SIZES, "x")} if crossed else {}
    effects = apcstan.regress(frame, "y", age_width=5, seed=seed, **terms).effects(0.9)  # type: ignore[arg-type]
    effects["truth"] = effects.groupby("term")["mean"].transform(lambda rows: truth[rows.name])
    rank = ranking["model"].tolist().index(model)
    return {
        "true_model": model,
        "seed": seed,
        "chosen": ranking["model"][0],
        "first": rank == 0,
        "within_2": ranking["difference"][rank] < 2,
        "coverage": effects["truth"].between(effects["lower"], effects["upper"]).mean(),
    }


def main(out: Path, seed: int, runs: int) -> None:
    rows = pd.DataFrame(one(model, s) for model in TRUE_MODELS for s in range(seed, seed + runs))
    print(f"Over {runs} seeds: times ranked first, times within 2 of it, coverage of 90% intervals")
    summary = rows.groupby("true_model").agg(
        {"first": "sum", "within_2": "sum", "coverage": "mean"}
    )
    print(summary.round(3))
    export.write_all(out, {"huq_simulation.csv": rows})


if __name__ == "__main__":
    parser = script.parser(__doc__)
    parser.add_argument("--runs", type=int, default=20, help="seeds for each simulation (20)")
    script.run(main, parser)
