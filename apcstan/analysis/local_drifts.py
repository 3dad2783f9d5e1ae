"""Each age's slope over time: in a fit that is more than its effects, and in the data alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from apcstan.analysis.layout import DRIFT_UNITS, Layout
from apcstan.arrays import Array, flat, positions
from apcstan.classical.estimate import solution_of
from apcstan.classical.likelihood import Glm
from apcstan.errors import count_of, listing
from apcstan.models import observations, observed_rates, persistence
from apcstan.models.fit import Fit, fit_view
from apcstan.models.residuals import Residuals, residuals_of
from apcstan.models.result import Result
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import Grid

_LEVEL = 0.01
_LEAST_PERIODS = 4
_MOST_NAMED = 3


class _Conflict(NamedTuple):
    """An age whose data do not follow its fitted slope."""

    node: int
    gap: float  # the slope of its residuals, a year
    score: float  # that slope in standard errors


def fitted_slopes(result: Result) -> Array | None:
    """Draws x ages of the predictor's slope. None where the effects alone give it."""
    if not isinstance(result, Fit):
        return None
    posterior = fit_view(result).population
    if not (posterior.own_predictor or posterior.has_interaction):
        return None
    grid = posterior.stack.grid
    slopes = np.full((posterior.size, len(grid.age)), np.nan)
    for node in range(len(grid.age)):
        cells = positions(grid.age.node == node)
        if len(cells) < 2:
            continue
        predictor = posterior.predictor(cells)
        if posterior.covariates and not posterior.own_predictor:
            predictor = predictor - posterior.covariate_part(posterior.covariates.values[cells])
        slopes[:, node] = flat(predictor) @ slope_weights(grid.period_at[cells])
    return slopes


def contradiction(result: Result, layout: Layout, local_drift: pd.DataFrame) -> str:
    """A warning where an age's own slope contradicts its local drift, or else nothing."""
    if isinstance(result, Glm):
        conflicts = _conflicts_of_glm(result)
        remedy = "fit() with interaction=True"
        needs_negbin = result.family.endswith("poisson")
    elif isinstance(result, Fit):
        conflicts = _conflicts_of_fit(result)
        remedy = persistence.remedy(fit_view(result).joint)
        needs_negbin = result.diagnostics.overdispersed
    else:
        return ""
    if needs_negbin:
        remedy = f'{remedy}, and family="negbin"'

    clauses = []
    for conflict in conflicts:
        fitted = local_drift.iloc[conflict.node]
        own = _add_slope(fitted["mean"], conflict.gap, layout.link)
        if not fitted["lower"] <= own <= fitted["upper"]:
            drift = round(fitted["mean"], 9)  # a model without time has only rounding
            clauses.append(f"{fitted['label']} ({own:+.2g} against {drift:+z.2g})")
    if not clauses:
        return ""
    stratum = f" in {result.name}" if isinstance(result, Fit) and result.name else ""
    return (
        f"At {count_of(len(clauses), 'age')}{stratum}, the slope of the data contradicts the local "
        f"drift, in {DRIFT_UNITS[layout.link]}: {listing(clauses, _MOST_NAMED)}. The model's "
        f"effects cannot follow such a trend. Try {remedy}."
    )


def _add_slope(drift: float, slope: float, link: str) -> float:
    """A drift in its own unit, plus a slope on the predictor's scale."""
    if link == "plain":
        return drift + slope
    return (100 + drift) * np.exp(slope) - 100


def _conflicts_of_fit(fit: Fit) -> list[_Conflict]:
    view = fit_view(fit)
    posterior = view.posterior
    if posterior.prior_only or posterior.own_likelihood or posterior.has_interaction:
        return []
    residuals = residuals_of(posterior.stack, posterior.family, posterior.mean_predictor)
    return _conflicts(posterior.stack.grid, residuals, float(view.joint.scatter.mean()))


def _conflicts_of_glm(estimate: Glm) -> list[_Conflict]:
    solution = solution_of(estimate)
    table = solution.table
    family = estimate.family if estimate.family in ("normal", "binomial") else "poisson"
    predictor = np.broadcast_to(observations.predictor(table, solution.effects), len(table))
    scatter = observed_rates.scatter(table, family, predictor, dispersion=np.nan)
    return _conflicts(table.grid, residuals_of(table, family, predictor), scatter)


def _conflicts(grid: Grid, residuals: Residuals, scatter: float) -> list[_Conflict]:
    """The ages whose residuals have a clear slope, the clearest first.

    It must be clear by the fit's noise, whose sd beyond counting is `scatter`, at a level that
    allows for the number of ages. It must also be clear by the age's own scatter about its line,
    since a fit may take all ages for equally noisy.
    """
    variance = np.maximum(residuals.noise + scatter**2, 1e-18)
    least_score = -ndtri(_LEVEL / 2 / len(grid.age))
    conflicts = []
    for node in range(len(grid.age)):
        cells = positions((grid.age.node == node) & np.isfinite(variance))
        if len(cells) < _LEAST_PERIODS:
            continue
        weight = 1 / variance[cells]
        years = grid.period_at[cells] - np.average(grid.period_at[cells], weights=weight)
        values = residuals.value[cells] - np.average(residuals.value[cells], weights=weight)
        information = weight @ years**2
        gap = weight @ (years * values) / information
        score = abs(gap) * np.sqrt(information)

        df = len(cells) - 2
        own_scatter = np.sqrt(weight @ (values - gap * years) ** 2 / df)
        if score > max(least_score, own_scatter * stdtrit(df, 1 - _LEVEL / 2)):
            conflicts.append(_Conflict(node, float(gap), float(score)))
    return sorted(conflicts, key=lambda conflict: -conflict.score)
