"""Where a result's data lie on age, period and cohort, and what its predictor measures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from apcstan.arrays import Array
from apcstan.classical.estimate import Estimate, solution_of
from apcstan.errors import InputError
from apcstan.models import observations
from apcstan.models.families import bounded_exp
from apcstan.models.fit import Fit
from apcstan.models.scope import check_one_population
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.tables.grid import TERMS, Axis
from apcstan.tables.table import Table

DRIFT_UNITS = {"log": "% a year", "logit": "% a year in the odds", "plain": "a year"}
_SURVEY_SCALES = {"binomial": ("logit", "probability"), "normal": ("plain", "mean")}


@dataclass(frozen=True, eq=False)
class Layout:
    """A row for each cell of a table, or for each age, period and cohort with a respondent."""

    axes: Mapping[str, Axis]
    period_at: Array
    weight: Array  # the row's share of its cell, which grouped cohorts can split
    link: str  # a key of DRIFT_UNITS
    unit: str
    table: Table | None = None

    def axis(self, term: str) -> Axis:
        return self.axes[term]

    def transform(self, scale: str) -> Callable[[Array], Array]:
        """From the predictor's scale to that of a "drift", a "rate" or a "ratio"."""
        if scale == "plain" or self.link == "plain":
            return np.asarray
        if scale != "rate":
            return bounded_exp if scale == "ratio" else lambda slope: 100 * np.expm1(slope)
        if (table := self.table) is None:
            return expit if self.link == "logit" else bounded_exp
        family = "binomial" if self.link == "logit" else "poisson"
        return lambda eta: observations.to_values(table, family, eta)


def link_of(table: Table, family: str) -> str:
    return "plain" if table.kind == "outcome" else "logit" if family == "binomial" else "log"


def layout_of(result: Any) -> Layout:
    if isinstance(result, Regression):
        return _of_survey(result)
    if not isinstance(result, Fit | Estimate):
        raise InputError(
            f"Give the result of fit() or glm(), or of regress(), not a {type(result).__name__}."
        )
    check_one_population(result, "This", " compare_strata() gives every stratum's net drift.")
    table = solution_of(result).table if isinstance(result, Estimate) else result.table
    axes, link = {term: table.axis(term) for term in TERMS}, link_of(table, result.family)
    return Layout(axes, table.grid.period_at, np.ones(len(table)), link, table.unit, table)


def _of_survey(fit: Regression) -> Layout:
    if fit.own_predictor:
        raise InputError(
            f"The predictor of {fit.run.stan_file} is not the sum of its terms, so the effects do "
            "not give its drifts. Compute them from fit.posterior, or fit the shipped program."
        )
    survey = survey_posterior(fit).survey
    cells, nodes = survey.cells, survey.coding.nodes
    for term in (term for term in TERMS if len(nodes[term]) < 2):
        raise InputError(f"A drift needs two {term}s or more, and this survey has one.")
    places = np.column_stack([*(cells.node[term] for term in TERMS), cells.onward])
    places, row = np.unique(places, axis=0, return_inverse=True)
    people = np.bincount(row.ravel()[survey.cell], survey.weight, len(places))
    node = dict(zip(TERMS, places[:, :3].T.astype(int), strict=True))
    cell = node["age"] * len(nodes["period"]) + node["period"]
    axes = {
        term: Axis(
            tuple(own.labels),
            np.array(own.low),
            np.subtract(own.high, own.low),
            own.midpoint,
            node[term],
            places[:, 3] if term == "cohort" and places[:, 3].any() else None,
        )
        for term, own in nodes.items()
    }
    period_at, weight = axes["period"].midpoint[node["period"]], np.bincount(cell, people)[cell]
    link, unit = _SURVEY_SCALES.get(fit.family, ("log", "mean count"))
    return Layout(axes, period_at, people / weight, link, unit)
