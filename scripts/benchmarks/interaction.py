"""What change by age costs, in CPU seconds under negbin: in `fit`, and in `compare`."""

import statistics
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import apcstan
from apcstan.analysis.rivals import rank_rivals
from benchmarks import measure

SEEDS = range(1, 4)
METHODS = {"puerto_rico": "nuts", "lung": "nuts", "small": "nuts", "mortality": "laplace"}


def run(folder: Path | None) -> pd.DataFrame:
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of the additive fits
    rows = {}
    for name, method in METHODS.items():
        table = measure.table(name, folder)
        options: dict[str, Any] = {"family": "negbin", "method": method}
        options |= {"cores": 1, "progress": False}
        works: dict[str, Callable[..., object]] = {
            "additive": partial(apcstan.fit, table, **options),
            "interaction": partial(apcstan.fit, table, interaction=True, **options),
            "compare": partial(apcstan.compare, table, **options),
        }
        seconds = {
            task: statistics.median(measure.timed(partial(work, seed=seed))[1] for seed in SEEDS)
            for task, work in works.items()
        }
        _, for_rivals = measure.timed(partial(rank_rivals, table, "negbin"))
        rows[name, method] = seconds | {
            "interaction / additive": seconds["interaction"] / seconds["additive"],
            "rivals / compare": for_rivals / seconds["compare"],
        }
    return pd.DataFrame(rows).T
