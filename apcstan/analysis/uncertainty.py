"""Intervals, draws and tests for weighted sums of a result's effects, however it was fitted."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtri

from apcstan.analysis.functionals import Functional
from apcstan.arrays import Array
from apcstan.classical.likelihood import p_value
from apcstan.models import intervals
from apcstan.models.result import Curves

_STEP = 1e-3  # in sds, for the slope of a transformation
_NORMAL_PAIRS = 5000  # a classical estimate's draws come in pairs, mirrored about it


def summary(
    curves: Curves, weights: Array, transform: Callable[[Array], Array], prob: float
) -> intervals.Summary:
    """The mean, sd and interval of each row of `weights` times the effects, once transformed."""
    if curves.draws is not None:
        return intervals.summarise(transform(_stacked_draws(curves) @ weights.T), prob)
    estimate, covariance = _moments(curves)
    variance = np.sum(weights @ covariance * weights, axis=1)
    linear = intervals.of_estimate(weights @ estimate, variance, curves.df, prob)
    transformed = {name: transform(values) for name, values in linear.items()}
    # The delta method, by a central difference.
    above = transform(linear["mean"] + _STEP * linear["sd"])
    below = transform(linear["mean"] - _STEP * linear["sd"])
    transformed["sd"] = (above - below) / (2 * _STEP)
    return transformed


def shuffled_draws(curves: Curves, stream: int) -> tuple[Array, Array]:
    """Draws of the stacked effects in a random order, and the place that each one had.

    They are shuffled because two fits with one seed have dependent draws. A classical estimate
    gives draws from its normal approximation.
    """
    rng = np.random.default_rng(stream)
    if curves.draws is not None:
        order = rng.permutation(len(curves.draws["intercept"]))
        return _stacked_draws(curves)[order], order
    estimate, covariance = _moments(curves)
    values, vectors = np.linalg.eigh(covariance)
    covariance_root = vectors * np.sqrt(values.clip(0))
    z = rng.standard_normal((_NORMAL_PAIRS, len(values)))
    draws = estimate + np.vstack([z, -z]) @ covariance_root.T
    return draws, np.arange(len(draws))


def effect_draws(curves: Curves) -> dict[str, Array]:
    """Draws of the intercept and of each term. An estimate's are from its t distribution."""
    stacked, _ = shuffled_draws(curves, stream=0)
    if np.isfinite(curves.df):
        estimate, _ = _moments(curves)
        shares = (np.arange(_NORMAL_PAIRS) + 0.5) / _NORMAL_PAIRS
        widths = np.sqrt(curves.df / chdtri(curves.df, shares))
        stacked = estimate + (stacked - estimate) * np.tile(widths, 2)[:, None]
    sizes = [len(labels) for labels in curves.labels.values()]
    intercept, *terms = np.split(stacked, np.cumsum([1, *sizes[:-1]]), axis=1)
    return {"intercept": intercept[:, 0]} | dict(zip(curves.labels, terms, strict=True))


def wald_tests(curves: Curves, functionals: Mapping[str, Functional]) -> pd.DataFrame:
    """A row for each hypothesis about a classical estimate: chi_squared, df and p."""
    estimate, covariance = _moments(curves)
    rounding = np.trace(covariance) * 1e-22
    rows = {}
    for name, weights in _hypotheses(curves, functionals).items():
        # A hypothesis may repeat itself, so only the directions that have a variance are tested.
        values, vectors = np.linalg.eigh(weights @ covariance @ weights.T)
        tested = values > max(values[-1] * 1e-11, rounding)
        statistic = float(np.sum((weights @ estimate @ vectors[:, tested]) ** 2 / values[tested]))
        df = int(tested.sum())
        p = p_value(statistic, df, curves.df, scaled=curves.df < np.inf)
        rows[name] = {"chi_squared": statistic, "df": df, "p": p}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("hypothesis")


def _hypotheses(curves: Curves, functionals: Mapping[str, Functional]) -> dict[str, Array]:
    """For each hypothesis, the weights of the sums that it says are zero."""
    net_drift = functionals["net_drift"].weights
    local_drifts = functionals["local_drift"].weights
    deviations = functionals["deviations"]
    hypotheses = {"net drift = 0": net_drift}
    for term in curves.labels:
        hypotheses[f"{term} deviations = 0"] = deviations.weights[np.array(deviations.term) == term]
    for term in ("period", "cohort"):
        hypotheses[f"{term} rate ratios = 1"] = functionals[f"{term}_rate_ratio"].weights
    hypotheses["local drifts = net drift"] = np.nan_to_num(local_drifts - net_drift)
    return hypotheses


def _stacked_draws(curves: Curves) -> Array:
    assert curves.draws is not None
    return np.column_stack(list(curves.draws.values()))


def _moments(curves: Curves) -> tuple[Array, Array]:
    """A classical result's stacked estimate, and its covariance."""
    assert curves.covariance is not None
    return np.hstack(list(curves.estimate.values())), curves.covariance
