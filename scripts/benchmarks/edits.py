"""Edited programs on Puerto Rico: the least ESS per CPU second, over the shipped model's."""

import statistics
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import apcstan
from apcstan.files import bundled
from benchmarks import measure

SEEDS = range(1, 8)
CELLS = {
    "  real intercept;": "  real intercept;\n  vector[N] cell_effect;\n  real<lower=0> cell_sd;",
    "log_rate = intercept": "log_rate = cell_effect + intercept",
    "\nmodel {": "\nmodel {\n  cell_effect ~ normal(0, cell_sd);\n"
    "  cell_sd ~ scaled_beta2(noise_precision);",
}


def programs(scratch: Path) -> dict[str, Path | None]:
    text, examples = (bundled("stan") / "apc.stan").read_text(), bundled("stan") / "examples"
    for old, new in CELLS.items():
        assert text.count(old) == 1, f"apc.stan has no single {old!r} to edit"
        text = text.replace(old, new)
    (scratch / "cells.stan").write_text(text)
    return {
        "shipped": None,
        "Student-t steps": examples / "student_t.stan",
        "a trend for each age": examples / "age_trends.stan",
        "an effect for each cell": scratch / "cells.stan",
    }


def run(folder: Path | None) -> pd.DataFrame:
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of births, under Poisson
    table = measure.table("puerto_rico", None)
    rows: dict[tuple[str, str], dict[str, float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for family in ("poisson", "negbin"):
            for name, path in programs(Path(scratch)).items():
                if family == "negbin" and "cell" in name:  # both would be the same noise
                    continue
                runs = [
                    measure.efficiency(table, seed, family=family, stan_file=path) for seed in SEEDS
                ]
                figure = statistics.median(figure for figure, _ in runs)
                rows[family, name] = {
                    "ESS/CPU s": figure,
                    "divergences": sum(fit.diagnostics.divergences for _, fit in runs),
                    "retried": sum(fit.run.retried for _, fit in runs),
                }
                rows[family, name]["ratio"] = figure / rows[family, "shipped"]["ESS/CPU s"]
    return pd.DataFrame(rows).T
