"""Where a result's data lie on age, period and cohort, and what its predictor measures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from apcstan.arrays import Array
from apcstan.classical.estimate import Estimate, solution_of
from apcstan.errors import InputError
from apcstan.models import observations
from apcstan.models.families import bounded_exp
from apcstan.models.fit import Fit
from apcstan.models.scope import check_one_population
from apcstan.surveys.coding import Nodes
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.tables.grid import TERMS, Axis
from apcstan.tables.table import Table

DRIFT_UNITS = {"log": "% a year", "logit": "% a year in the odds", "plain": "a year"}
# The link and the unit of each family. The others are of counts.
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
        if scale == "drift":
            return _percent_change
        if scale == "ratio":
            return bounded_exp
        if self.table is None:
            return expit if self.link == "logit" else bounded_exp
        family = "binomial" if self.link == "logit" else "poisson"
        return partial(observations.to_values, self.table, family)


def link_of(table: Table, family: str) -> str:
    if table.kind == "outcome":
        return "plain"
    return "logit" if family == "binomial" else "log"


def layout_of(result: object) -> Layout:
    """The layout of one population's result. Anything else is refused."""
    if isinstance(result, Regression):
        return _survey_layout(result)
    if not isinstance(result, Fit | Estimate):
        raise InputError(
            f"Give the result of fit() or glm(), or of regress(), not a {type(result).__name__}."
        )
    check_one_population(result, "This", " compare_strata() gives every stratum's net drift.")
    table = solution_of(result).table if isinstance(result, Estimate) else result.table
    return Layout(
        axes={term: table.axis(term) for term in TERMS},
        period_at=table.grid.period_at,
        weight=np.ones(len(table)),
        link=link_of(table, result.family),
        unit=table.unit,
        table=table,
    )


def _survey_layout(fit: Regression) -> Layout:
    if fit.own_predictor:
        raise InputError(
            f"The predictor of {fit.run.stan_file} is not the sum of its terms, so the effects do "
            "not give its drifts. Compute them from fit.posterior, or fit the shipped program."
        )
    survey = survey_posterior(fit).survey
    nodes = survey.coding.nodes
    for term in TERMS:
        if len(nodes[term]) < 2:
            raise InputError(f"A drift needs two {term}s or more, and this survey has one.")

    # The survey's cells also differ by covariates. Those at one place become one row.
    places = np.column_stack([*(survey.cells.node[term] for term in TERMS), survey.cells.onward])
    rows, row_of_place = np.unique(places, axis=0, return_inverse=True)
    node_of_row = dict(zip(TERMS, rows[:, :-1].T.astype(int), strict=True))
    cohort_onward = rows[:, -1] if rows[:, -1].any() else None
    axes = {
        term: _survey_axis(groups, node_of_row[term], cohort_onward if term == "cohort" else None)
        for term, groups in nodes.items()
    }

    row_of_respondent = row_of_place.ravel()[survey.cell]
    people_in_row = np.bincount(row_of_respondent, survey.weight, len(rows))
    cell_of_row = node_of_row["age"] * len(nodes["period"]) + node_of_row["period"]
    people_in_cell = np.bincount(cell_of_row, people_in_row)
    link, unit = _SURVEY_SCALES.get(fit.family, ("log", "mean count"))
    return Layout(
        axes=axes,
        period_at=axes["period"].midpoint[node_of_row["period"]],
        weight=people_in_row / people_in_cell[cell_of_row],
        link=link,
        unit=unit,
    )


def _survey_axis(groups: Nodes, node_of_row: Array, onward: Array | None) -> Axis:
    return Axis(
        labels=tuple(groups.labels),
        start=np.array(groups.low),
        width=np.subtract(groups.high, groups.low),
        midpoint=groups.midpoint,
        node=node_of_row,
        onward=onward,
    )


def _percent_change(slope: Array) -> Array:
    return 100 * np.expm1(slope)
