"""The area criterion: how far the period and cohort effects lie from zero."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import drift
from apcstan.models.fit import Fit
from apcstan.models.intervals import quantiles, tails

RIVALS = ("period", "cohort")


def per_year(effect: Array, midpoint: Array) -> Array:
    """The trapezoid integral of |effect| over years, divided by their span."""
    return np.trapezoid(np.abs(effect), midpoint, axis=-1) / np.ptp(midpoint)


def criteria(fit: Fit, prob: float) -> tuple[pd.DataFrame, dict[str, float]]:
    """Mean areas with intervals, and for each kind the probability that the cohort's is larger."""
    effects, midpoints = _drawn(fit)
    slopes = drift.slopes(effects, midpoints)
    draws: dict[str, dict[str, Array]] = {"total": {}, "per_year": {}, "detrended": {}}
    for term in RIVALS:
        effect, at = effects[term], midpoints[term]
        draws["per_year"][term] = per_year(effect, at)
        draws["total"][term] = draws["per_year"][term] * np.ptp(at)
        draws["detrended"][term] = per_year(effect - np.outer(slopes[term], at - at.mean()), at)
    stacked = {kind: np.column_stack(list(pair.values())) for kind, pair in draws.items()}
    columns = {kind: values.mean(axis=0) for kind, values in stacked.items()}
    for kind, values in stacked.items():
        columns[f"{kind}_lower"], columns[f"{kind}_upper"] = quantiles(values, tails(prob))
    larger = {kind: float(np.mean(pair["cohort"] > pair["period"])) for kind, pair in draws.items()}
    return pd.DataFrame(columns, index=pd.Index(RIVALS, name="term")), larger


def by_share(fit: Fit, shares: Array) -> pd.DataFrame:
    """The mean area per year of each rival, at each drift share."""
    effects, midpoints = _drawn(fit)
    return pd.DataFrame([_means(effects, midpoints, share) for share in shares], index=shares)


def tipping_share(fit: Fit) -> float | None:
    """The share from 0 to 1, nearest the fit's own, at which the larger area changes hands."""
    effects, midpoints = _drawn(fit)

    def lead(share: float) -> float:
        means = _means(effects, midpoints, share)
        return means["cohort"] - means["period"]

    shares = np.linspace(0, 1, 21)
    crossings = np.flatnonzero(np.diff([lead(share) > 0 for share in shares]))
    if not len(crossings):
        return None
    own = fit.implied_drift_share or 0.0
    at = crossings[np.abs(shares[crossings] + shares[1] / 2 - own).argmin()]
    low, high = shares[at : at + 2]
    return float(low + (high - low) * lead(low) / (lead(low) - lead(high)))


def _drawn(fit: Fit) -> tuple[drift.Effects, Mapping[str, Array]]:
    curves = fit.curves()
    assert curves.draws is not None
    return curves.draws, curves.midpoints


def _means(
    effects: drift.Effects, midpoints: Mapping[str, Array], share: float
) -> dict[str, float]:
    moved = drift.with_share(effects, midpoints, share)
    return {term: float(per_year(moved[term], midpoints[term]).mean()) for term in RIVALS}
