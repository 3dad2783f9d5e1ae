"""Intervals, draws and tests for weighted sums of a result's effects, however it was fitted."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from apcstan.analysis.functionals import Functional
from apcstan.arrays import Array
from apcstan.classical.likelihood import p_value
from apcstan.models import intervals
from apcstan.models.result import Curves


def summary(
    curves: Curves, weights: Array, transform: Callable[[Array], Array], prob: float
) -> intervals.Summary:
    if curves.draws is not None:
        stacked = np.column_stack(list(curves.draws.values()))
        return intervals.summarise(transform(stacked @ weights.T), prob)
    estimate, covariance = _moments(curves)
    variance = np.sum(weights @ covariance * weights, axis=1)
    linear = intervals.of_estimate(weights @ estimate, variance, curves.df, prob)
    made = {name: transform(linear[name]) for name in linear}
    up, down = (transform(linear["mean"] + step * linear["sd"]) for step in (1e-3, -1e-3))
    return made | {"sd": (up - down) / 2e-3}


def shuffled_draws(curves: Curves, stream: int) -> tuple[Array, Array]:
    """Draws, and their own order, since two fits with one seed have dependent draws."""
    rng = np.random.default_rng(stream)
    if curves.draws is not None:
        order = rng.permutation(len(curves.draws["intercept"]))
        return np.column_stack(list(curves.draws.values()))[order], order
    estimate, covariance = _moments(curves)
    values, vectors = np.linalg.eigh(covariance)
    z = rng.standard_normal((5000, len(values)))
    drawn = estimate + np.vstack([z, -z]) @ (vectors * np.sqrt(values.clip(0))).T
    return drawn, np.arange(len(drawn))


def wald_tests(curves: Curves, every: Mapping[str, Functional]) -> pd.DataFrame:
    deviations, drift = every["deviations"], every["net_drift"].weights
    hypotheses = {"net drift = 0": drift}
    for term in curves.labels:
        hypotheses[f"{term} deviations = 0"] = deviations.weights[np.array(deviations.term) == term]
    for term in ("period", "cohort"):
        hypotheses[f"{term} rate ratios = 1"] = every[f"{term}_rate_ratio"].weights
    hypotheses["local drifts = net drift"] = np.nan_to_num(every["local_drift"].weights - drift)
    rows, (estimate, covariance) = {}, _moments(curves)
    floor = np.trace(covariance) * 1e-22
    for name, weights in hypotheses.items():
        values, vectors = np.linalg.eigh(weights @ covariance @ weights.T)
        kept = values > max(values[-1] * 1e-11, floor)
        statistic = float(np.sum((weights @ estimate @ vectors[:, kept]) ** 2 / values[kept]))
        p = p_value(statistic, int(kept.sum()), curves.df, curves.df < np.inf)
        rows[name] = {"chi_squared": statistic, "df": int(kept.sum()), "p": p}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("hypothesis")


def _moments(curves: Curves) -> tuple[Array, Array]:
    assert curves.covariance is not None
    return np.hstack(list(curves.estimate.values())), curves.covariance
