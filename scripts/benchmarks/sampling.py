"""The least ESS, bulk or tail, per CPU second on Puerto Rico: `fit()` against other samplers."""

import importlib.util
import statistics
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import apcstan
from apcstan import sampling
from apcstan.models import additive_effects, drift, observations, programs
from apcstan.models.bayesian import chains_of
from apcstan.sampling import convergence, engine_choice, inputs
from apcstan.sampling.engine import Settings
from benchmarks import measure, peer

TERMS = ("age", "period", "cohort")
Sampler = Callable[[int], Mapping[str, np.ndarray]]  # a seed to draws


def plain_data(table: apcstan.Table) -> dict[str, Any]:
    data: dict[str, Any] = {"N": len(table), "width": float(table.axis("age").width[0])}
    data |= {"events": table.events.astype(int), "log_exposure": np.log(table.exposure)}
    for term in TERMS:
        data |= {term[0].upper(): len(table.axis(term)), term: table.axis(term).node + 1}
    return data


def ours(table: apcstan.Table, family: str) -> Sampler:
    return lambda seed: (
        chains_of(apcstan.fit(table, family=family, seed=seed, progress=False)).draws
    )


def textbook(table: apcstan.Table, family: str) -> Sampler:
    """stan/apc.stan as written, on the same engine, with Stan's default warm-up."""
    engine, program = engine_choice.choose(), programs.load_shipped("apc")
    data = inputs.for_program(program, apcstan.stan_data(table, family=family), {})
    cores = sampling.available_cores()
    return lambda seed: (
        engine.sample(program, data, Settings(4, 1000, 1000, seed, cores=cores), None).variables
    )


def smallest_ess(table: apcstan.Table, draws: Mapping[str, np.ndarray]) -> float:
    """Over the effects, moved onto their constraints as `fit` moves them, and the scales."""
    effects = drift.centre(additive_effects.in_program(table, draws))
    moved = drift.with_share(effects, observations.midpoints_of(table, TERMS), 0.5)
    moved |= {name: v for name, v in draws.items() if name.endswith(("_sd", "log_precision"))}
    stacked = np.concatenate([v.reshape(*v.shape[:2], -1) for v in moved.values()], axis=-1)
    _, bulk, tail = convergence.summarise(stacked)
    return float(min(bulk.min(), tail.min()))


def efficiency(table: apcstan.Table, sampler: Sampler, repeats: int) -> float:
    """The median over seeds, which leaves out the first run's compiling."""
    runs = [measure.timed(lambda seed=seed: sampler(seed)) for seed in range(1, repeats + 1)]  # type: ignore[misc]
    return statistics.median(smallest_ess(table, draws) / seconds for draws, seconds in runs)


def sampler_for(method: str, table: apcstan.Table, family: str) -> Sampler:
    if method in peer.ADAPTATIONS:
        model = peer.compiled(plain_data(table), family)
        return peer.sampler(model, method, sampling.available_cores())
    return {"apcstan": ours, "as written": textbook}[method](table, family)


def measured(method: str, family: str) -> float:
    warnings.simplefilter("ignore", apcstan.DispersionWarning)  # true of births, under Poisson
    table = measure.table("puerto_rico", None)
    repeats = 9 if method in ("apcstan", "low_rank") else 3
    return efficiency(table, sampler_for(method, table, family), repeats)


def run(folder: Path | None) -> pd.DataFrame:
    peers = peer.ADAPTATIONS if importlib.util.find_spec("nutpie") else ()
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for family in ("negbin", "poisson"):
        for method in ("apcstan", "as written", *peers):
            figure, _, peak = measure.fresh(measured, method, family)
            rows[family, method] = {"ESS/CPU s": figure, "peak MB": peak}
            rows[family, method]["apcstan's lead"] = rows[family, "apcstan"]["ESS/CPU s"] / figure
    return pd.DataFrame(rows).T
