#!/usr/bin/env python
"""Cervical cancer in Ontario by the intrinsic, ridge and Bayesian ridge estimators (Xu 2014)."""

from pathlib import Path
from typing import Any

import pandas as pd

import apcstan
from apcstan.output import export, script


def main(out: Path, seed: int) -> int:
    table = apcstan.read(apcstan.datasets.ontario(), per=100_000)
    fits = {
        "Bayesian ridge": apcstan.fit(table, "ridge", seed=seed),
        "Separate penalties (a)": apcstan.fit(table, "ridge_separate", seed=seed),
        "Separate penalties (b)": apcstan.fit(
            table, "ridge_separate", prior={"cohort_penalty": (1, 1)}, seed=seed
        ),
    }
    results: dict[str, Any] = {"Intrinsic": apcstan.intrinsic(table), "Ridge": apcstan.ridge(table)}
    results |= fits
    print(*results.values(), sep="\n\n", end="\n\n")
    for name, fit in fits.items():
        means = {k: float(v.mean()) for k, v in fit.posterior.items() if "penalty" in str(k)}
        print(f"{name}: {', '.join(f'{k} {v:.3f}' for k, v in means.items())}")
    print("", apcstan.sensitivity(table, results=fits), "", sep="\n")
    frames = [result.effects().assign(estimator=name) for name, result in results.items()]
    figure = apcstan.plots.effects(results)
    figure.suptitle("Cervical cancer in Ontario: five splits of the same trend")
    export.write_all(out, {"ontario_effects.csv": pd.concat(frames), "ontario_effects.png": figure})
    return 0 if all(fit.diagnostics.ok for fit in fits.values()) else 3


if __name__ == "__main__":
    script.run(main, script.parser(__doc__))
