"""`fit_many` on the world's places: one core against two workers, and the memory of the caller."""

import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import apcstan
from benchmarks import measure

CASES = {
    "one core": (126, 1, "poisson", False),
    "two workers": (126, 2, "poisson", False),
    "and saving": (126, 2, "poisson", True),
    "16 places, saving": (16, 2, "poisson", True),
    "negative binomial": (126, 2, "negbin", False),
}


def fit_places(count: int, workers: int, family: str, saving: bool) -> dict[str, float]:
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of births, under Poisson
    world = apcstan.datasets.world_fertility()
    world = world[world["place"].isin(world["place"].unique()[:count])]
    with tempfile.TemporaryDirectory() as folder:
        start, out = time.perf_counter(), folder if saving else None
        table = apcstan.fit_many(
            world, out=out, workers=workers, family=family, seed=1, progress=False
        ).table
        rate = count / (time.perf_counter() - start)
    counts = {name: int(table[name].sum()) for name in ("converged", "retried", "divergences")}
    return {"places a second": rate, "R-hat - 1": table["max_rhat"].max() - 1} | counts


def run(folder: Path | None) -> pd.DataFrame:
    runs = {name: measure.fresh(fit_places, *case) for name, case in CASES.items()}
    table = pd.DataFrame({name: run[0] | {"peak MB": run[2]} for name, run in runs.items()}).T
    return table.assign(ratio=table["places a second"] / table["places a second"].iloc[0])
