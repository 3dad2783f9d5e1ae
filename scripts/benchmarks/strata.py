"""Places fitted together: against strata.stan as written, and as their number grows."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import apcstan
from apcstan.models import programs
from apcstan.sampling import convergence, engine_choice, inputs
from apcstan.sampling.engine import Settings
from benchmarks import measure

CASES = [(10, "nuts"), (16, "nuts"), (100, "nuts"), (126, "nuts"), (126, "laplace")]


def together(count: int, method: str) -> dict[str, float]:
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of births, under Poisson
    fit, seconds = measure.timed(
        lambda: apcstan.fit(
            measure.places(count), strata="place", method=method, seed=1, progress=False
        )
    )
    checks = fit.diagnostics
    figures = {"CPU s": seconds, "ESS": measure.least_ess(fit), "R-hat - 1": checks.max_rhat - 1}
    figures |= {"divergences": checks.divergences, "retried": int(fit.run.retried)}
    return figures if method == "nuts" else {"CPU s": seconds}


def as_written(count: int) -> dict[str, float]:
    """A short run, since it is so slow."""
    program, given = (
        programs.load_shipped("strata"),
        apcstan.stan_data(measure.places(count), strata="place"),
    )
    data, settings = inputs.for_program(program, given, {}), Settings(2, 300, 300, 1, cores=2)
    draws, seconds = measure.timed(
        lambda: engine_choice.choose().sample(program, data, settings, None)
    )
    kept = [v.reshape(2, 300, -1) for name, v in draws.variables.items() if name != "log_rate"]
    rhat, bulk, tail = convergence.summarise(np.concatenate(kept, axis=-1))
    return {"CPU s": seconds, "ESS": min(bulk.min(), tail.min()), "R-hat - 1": rhat.max() - 1}


def run(folder: Path | None) -> pd.DataFrame:
    runs = {f"{count}, {method}": measure.fresh(together, count, method) for count, method in CASES}
    runs["16, as written"] = measure.fresh(as_written, 16)
    table = pd.DataFrame({name: run[0] | {"peak MB": run[2]} for name, run in runs.items()}).T
    return table.assign(**{"ESS/CPU s": table["ESS"] / table["CPU s"]})
