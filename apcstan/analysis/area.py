"""The area criterion: how far the period and cohort effects lie from zero."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import drift
from apcstan.models.fit import Fit
from apcstan.models.intervals import quantiles, tails

RIVALS = ("period", "cohort")
_SHARES_TRIED = 21  # from 0 to 1 in steps of 0.05, in the search for the tipping share


def per_year(effect: Array, midpoint: Array) -> Array:
    """The trapezoid integral of |effect| over years, divided by their span."""
    return np.trapezoid(np.abs(effect), midpoint, axis=-1) / np.ptp(midpoint)


def summarise_areas(fit: Fit, prob: float) -> tuple[pd.DataFrame, dict[str, float]]:
    """Mean areas with intervals, and for each kind the probability that the cohort's is larger."""
    areas = _area_draws(fit)
    means = {}
    limits = {}
    prob_cohort = {}
    for kind, by_term in areas.items():
        draws = np.column_stack([by_term[term] for term in RIVALS])
        means[kind] = draws.mean(axis=0)
        limits[f"{kind}_lower"], limits[f"{kind}_upper"] = quantiles(draws, tails(prob))
        prob_cohort[kind] = float(np.mean(by_term["cohort"] > by_term["period"]))
    return pd.DataFrame(means | limits, index=pd.Index(RIVALS, name="term")), prob_cohort


def by_share(fit: Fit, shares: Array) -> pd.DataFrame:
    """The mean area per year of each rival, at each drift share."""
    effects, midpoints = _effects_and_midpoints(fit)
    return pd.DataFrame([_mean_areas(effects, midpoints, share) for share in shares], index=shares)


def tipping_share(fit: Fit) -> float | None:
    """The share from 0 to 1, nearest the fit's own, at which the larger area changes hands."""
    effects, midpoints = _effects_and_midpoints(fit)
    shares = np.linspace(0, 1, _SHARES_TRIED)
    areas = [_mean_areas(effects, midpoints, share) for share in shares]
    cohort_lead = np.array([area["cohort"] - area["period"] for area in areas])
    crossings = np.flatnonzero(np.diff(cohort_lead > 0))  # the last share before each change
    if not len(crossings):
        return None
    fitted_share = fit.implied_drift_share or 0.0
    step = shares[1] - shares[0]
    nearest = crossings[np.abs(shares[crossings] + step / 2 - fitted_share).argmin()]
    # The lead is taken as a straight line between the shares on either side.
    low, high = shares[nearest : nearest + 2]
    lead_at_low, lead_at_high = cohort_lead[nearest : nearest + 2]
    return float(low + (high - low) * lead_at_low / (lead_at_low - lead_at_high))


def _area_draws(fit: Fit) -> dict[str, dict[str, Array]]:
    """Draws of each kind of area, for each rival."""
    effects, midpoints = _effects_and_midpoints(fit)
    slopes = drift.slopes(effects, midpoints)
    areas: dict[str, dict[str, Array]] = {"total": {}, "per_year": {}, "detrended": {}}
    for term in RIVALS:
        effect = effects[term]
        midpoint = midpoints[term]
        line = np.outer(slopes[term], midpoint - midpoint.mean())
        areas["per_year"][term] = per_year(effect, midpoint)
        areas["total"][term] = areas["per_year"][term] * np.ptp(midpoint)
        areas["detrended"][term] = per_year(effect - line, midpoint)
    return areas


def _effects_and_midpoints(fit: Fit) -> tuple[drift.Effects, Mapping[str, Array]]:
    curves = fit.curves()
    assert curves.draws is not None
    return curves.draws, curves.midpoints


def _mean_areas(
    effects: drift.Effects, midpoints: Mapping[str, Array], share: float
) -> dict[str, float]:
    """The mean area per year of each rival, once the effects are moved to this drift share."""
    moved = drift.with_share(effects, midpoints, share)
    return {term: float(per_year(moved[term], midpoints[term]).mean()) for term in RIVALS}
