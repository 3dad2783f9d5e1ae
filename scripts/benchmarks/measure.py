"""Tables to measure on, and ways to measure."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import apcstan

T = TypeVar("T")

CHECKOUT = Path(__file__).resolve().parents[2]

# Tables of the R package Epi (GPL), which apcstan does not ship.
_DANISH = {"lung": "lung_denmark.csv", "mortality": "mortality_denmark_women.csv"}
_SIZES = {"lung": (10, 11, 5), "mortality": (100, 39, 1)}


def table(name: str, folder: Path | None) -> apcstan.Table:
    """A named table; a simulated one of the same size where a Danish file is not at hand."""
    if name == "puerto_rico":
        return apcstan.read(apcstan.datasets.puerto_rico())
    if name == "small":  # Poisson counts, so that the negative binomial finds nothing to add
        return apcstan.read(simulated(10, 10, 5))
    if name == "thinned":
        return apcstan.read(thinned(table("mortality", folder), 2))
    if folder:
        return apcstan.read(folder / _DANISH[name])
    return apcstan.read(simulated(*_SIZES[name]))


def places(count: int) -> pd.DataFrame:
    """The births of so many places of the world, picked at random."""
    world = apcstan.datasets.world_fertility()
    chosen = np.random.default_rng(1).permutation(world["place"].unique().tolist())[:count]
    return world[world["place"].isin(chosen)]


def thinned(whole: apcstan.Table, events: float) -> pd.DataFrame:
    """A sample of the population that leaves so many events in the average cell."""
    cells = whole.to_frame()[["age", "period", "events", "exposure"]]
    share = events / cells["events"].mean()
    kept = np.random.default_rng(1).binomial(cells["events"].astype(int), share)
    return cells.assign(events=kept, exposure=cells["exposure"] * share)


def simulated(ages: int, periods: int, width: int = 1) -> pd.DataFrame:
    """Deaths that rise with age and fall with time, with waves in period and cohort."""
    rng = np.random.default_rng(0)
    age = np.tile(np.arange(ages), periods) * width
    period = 1750 + np.repeat(np.arange(periods), ages) * width
    shocks = np.repeat(rng.normal(0, 0.02, periods), ages)
    log_rate = -6 + 5 * (age / age.max()) ** 1.5 - 0.005 * (period - 1750) + shocks
    log_rate += 0.1 * np.sin(period / 9) + 0.15 * np.sin((period - age) / 14)
    exposure = 5e4 * width**2 * np.exp(-4 * (age / age.max()) ** 4)
    events = rng.poisson(exposure * np.exp(log_rate))
    return pd.DataFrame({"age": age, "period": period, "events": events, "exposure": exposure})


def cpu_seconds() -> float:
    """Used so far by this process, its threads and its finished children."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work: Callable[[], T], clock: Callable[[], float] = cpu_seconds) -> tuple[T, float]:
    start = clock()
    result = work()
    return result, clock() - start


def efficiency(table: apcstan.Table, seed: int, **options: Any) -> tuple[float, apcstan.Fit]:
    """The least ESS per CPU second of a whole call of `fit` on one core, and the fit."""
    fit, seconds = timed(lambda: apcstan.fit(table, seed=seed, cores=1, progress=False, **options))
    return least_ess(fit) / seconds, fit


def least_ess(fit: apcstan.Fit) -> float:
    """The lesser of bulk and tail ESS. Bulk alone flatters draws that are negatively correlated."""
    return min(fit.diagnostics.min_ess, fit.diagnostics.min_tail_ess)


def fastest(work: Callable[[], object], repeats: int = 3) -> float:
    """The least wall time of a few runs."""
    return min(timed(work, time.perf_counter)[1] for _ in range(repeats))


_CHILD = """
import importlib, json, resource, sys
module, name, arguments = json.loads(sys.argv[1])
result = getattr(importlib.import_module(module), name)(*arguments)
try:  # On Linux ru_maxrss starts from the parent's size, and VmHWM does not.
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps([result, peak]))
"""


def fresh(
    work: Callable[..., Any], *arguments: Any, install: Path | None = None
) -> tuple[Any, float, float]:
    """Call a function in a new process: its result, the wall seconds and the peak megabytes.

    `install` is a folder from which that process imports apcstan.
    """
    env = os.environ | ({"PYTHONPATH": str(install)} if install else {})
    task = json.dumps([work.__module__, work.__name__, arguments])
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _CHILD, task], cwd=Path(__file__).parents[1], text=True, env=env
    )
    result, peak = json.loads(output.splitlines()[-1])
    return result, time.perf_counter() - start, peak


def under_install(
    install: Path, work: Callable[..., dict[str, Any]], *arguments: Any
) -> tuple[dict[str, Any], float]:
    """The result and the peak megabytes of `fresh`. The result names the `package` that ran."""
    result, _, peak = fresh(work, *arguments, install=install)
    if Path(result["package"]).resolve().parents[1] != install:
        raise SystemExit(f"{install} has no folder apcstan: {result['package']} ran instead.")
    return result, peak
