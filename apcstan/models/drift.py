"""Moves that change the effects and leave every fitted value as it is.

Effects are a mapping from "intercept" and term names to arrays; terms have their nodes on the
last axis, and any leading axes are draws.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from apcstan.arrays import Array
from apcstan.models.smoothing import slope_weights

Effects = Mapping[str, Array]

# age - period + cohort = 0 in every cell.
SIGNS = {"age": 1.0, "period": -1.0, "cohort": 1.0}


def describe_missing_terms(terms: Sequence[str]) -> str:
    """The assumption of a model that lacks a term, in words."""
    absent = " or ".join(term for term in SIGNS if term not in terms)
    time_terms = [term for term in terms if term != "age"]
    if len(time_terms) == 1:
        return f"no {absent} effect, so the whole drift is {time_terms[0]}"
    return f"no {absent} effect"


def centre(effects: Effects) -> dict[str, Array]:
    """Each effect with mean zero, and the means in the intercept."""
    means = {term: effects[term].mean(axis=-1) for term in effects if term != "intercept"}
    deviations = {term: effects[term] - mean[..., None] for term, mean in means.items()}
    return {"intercept": effects["intercept"] + sum(means.values())} | deviations


def null_direction(midpoints: Effects) -> dict[str, Array]:
    """The change that adds 1 a year to the age and cohort slopes and takes 1 from the period's."""
    centre = {term: midpoints[term].mean() for term in SIGNS}
    intercept = np.asarray(sum(sign * centre[term] for term, sign in SIGNS.items()))
    lines = {term: sign * (midpoints[term] - centre[term]) for term, sign in SIGNS.items()}
    return {"intercept": intercept} | lines


def tilt(effects: Effects, midpoints: Effects, amount: Array | float) -> dict[str, Array]:
    """Effects moved along the null direction, by one amount or by one for each draw."""
    return {
        term: effects[term] + np.multiply.outer(amount, direction)
        for term, direction in null_direction(midpoints).items()
    }


def slopes(effects: Effects, midpoints: Effects) -> dict[str, Array]:
    """Each term's least-squares slope, a year."""
    return {term: effects[term] @ slope_weights(midpoint) for term, midpoint in midpoints.items()}


def period_excess(effects: Effects, midpoints: Effects, share: float) -> Array:
    """How far the period slope is above its share of the drift."""
    slope = slopes(effects, midpoints)
    return (1 - share) * slope["period"] - share * slope["cohort"]


def with_share(effects: Effects, midpoints: Effects, share: float) -> dict[str, Array]:
    """Effects in which `share` of the period and cohort slopes together is the period's."""
    return tilt(effects, midpoints, period_excess(effects, midpoints, share))


def implied_share(effects: Effects, midpoints: Effects) -> float:
    """The period's share of the drift, at the mean of the draws. NaN where there is no drift."""
    slope = {term: float(np.mean(value)) for term, value in slopes(effects, midpoints).items()}
    drift = slope["period"] + slope["cohort"]
    return slope["period"] / drift if drift else float("nan")
