"""`Survey`: respondents checked, coded, and pooled into cells that share a predictor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_range,
    count_of,
    listing,
    warn,
)
from apcstan.files import PathLike
from apcstan.models.families import CODES
from apcstan.reading import respondents
from apcstan.reading.layouts import as_frame
from apcstan.reading.respondents import Column
from apcstan.surveys import coding, weighting
from apcstan.surveys.clusters import INDEPENDENT, Clusters
from apcstan.surveys.coding import Coding, Rows
from apcstan.surveys.pooled import Pooled


@dataclass(frozen=True, eq=False)
class Survey:
    family: str
    coding: Coding
    cells: Rows
    cell: Array  # of each respondent, as are y and weight
    y: Array
    weight: Array  # the number of respondents that the row counts as
    notes: tuple[str, ...]
    weight_kind: str | None
    clusters: Clusters | None = None

    @cached_property
    def likelihood(self) -> Pooled:
        return Pooled.of(self.family, self.y, self.weight, self.cell)

    @cached_property
    def scale(self) -> tuple[float, float]:
        """The centre and spread of the default priors: a normal outcome has its own."""
        if self.family != "normal":
            return 0, 1
        copies = self.weight if self.weight_kind == "frequency" else None
        mean = float(np.average(self.y, weights=copies))
        return mean, float(np.sqrt(np.average((self.y - mean) ** 2, weights=copies)))

    def lines(self) -> list[tuple[str, str]]:
        """The data, their weights and their design, in words."""
        sizes = ", ".join(count_of(len(nodes), term) for term, nodes in self.coding.nodes.items())
        rows = count_of(len(self.y), "row" if self.weight_kind == "frequency" else "respondent")
        lines = [("data", f"{rows} in {count_of(len(self.cells), 'cell')}; {sizes}")]
        if self.weight_kind:
            how = weighting.describe(self.coding.columns["weights"], self.weight_kind, self.weight)
            lines.append(("weights", f"weighted by {how}"))
        lines.append(("design", self.design_text))
        return lines

    @property
    def design_text(self) -> str:
        if self.clusters is None:
            return INDEPENDENT
        return self.clusters.describe(self.cells.node["period"][self.cell])


class _Columns(NamedTuple):
    """The columns that a model uses."""

    by_role: dict[str, Column]  # outcome, age, period and perhaps weights
    covariates: list[Column]
    clusters: list[Column]

    def take(self, kept: Array) -> "_Columns":
        by_role = {role: column.take(kept) for role, column in self.by_role.items()}
        covariates = [column.take(kept) for column in self.covariates]
        return _Columns(by_role, covariates, [column.take(kept) for column in self.clusters])


class _Patterns(NamedTuple):
    """The distinct combinations of age, period and covariates, which are coded once each."""

    of_respondent: Array
    age: coding.Span  # of each pattern, as are the rest
    period: coding.Span
    covariate_codes: list[Array]


def column_names(names: Any, role: str) -> list[Any]:
    """One name or several, as a list."""
    listed = [names] if isinstance(names, str | int) else list(names)
    if len(set(listed)) < len(listed):
        raise InputError(f"A {role} is named twice in {listing(listed)}. Name each once.")
    return listed


def prepare(
    source: pd.DataFrame | PathLike,
    outcome: str,
    family: str,
    covariates: Sequence[Any],
    *,
    age: str = "age",
    period: str = "period",
    weights: str | None = None,
    weight_kind: str = "survey",
    clusters: str | Sequence[str] | None = None,
    ages: tuple[float, float] | None = None,
    age_width: float | None = None,
    period_width: float | None = None,
    cohort_width: float | None = None,
    may_group: bool = True,
    pool: bool = True,
    sheet: str | None = None,
) -> Survey:
    """Check, code and pool the respondents. The options are those of `regress`."""
    frame = as_frame(source, sheet)
    family = check_choice("family", family, CODES)
    weight_kind = check_choice("weight_kind", weight_kind, weighting.KINDS)
    if weight_kind != "survey" and weights is None:
        raise InputError(f"weight_kind is {weight_kind!r}. Name the column too, with weights=.")
    if outcome in covariates:
        raise InputError(f"{outcome!r} is both the outcome and a covariate. Leave one out.")
    roles = {"outcome": outcome, "age": age, "period": period}
    if weights is not None:
        roles["weights"] = weights

    cluster_names = [] if clusters is None else column_names(clusters, "column of clusters")
    if outcome in cluster_names:
        raise InputError(f"{outcome!r} is the outcome. In clusters=, name the sampling units.")

    columns, notes = _complete_rows(frame, roles, covariates, cluster_names, family)
    if ages:
        ages = check_range("ages", ages)
    columns, selection_notes = _select_rows(columns, ages)
    by_role = columns.by_role
    y = respondents.outcomes(by_role["outcome"], family)[by_role["outcome"].codes]
    respondents.check_years(by_role["period"])
    doubt = respondents.check_ages(by_role["age"])
    if doubt:
        warn(doubt, DataWarning)
        notes.append(doubt)

    if weights is None:
        weight = np.ones(len(y))
    else:
        weight = weighting.scale_weights(by_role["weights"], by_role["period"], weight_kind)
        notes += weighting.doubts(by_role["weights"], weight_kind)
    copies = weight if weight_kind == "frequency" else None

    patterns = _patterns(columns)
    first_age = ages[0] if ages else None
    nodes = {
        "age": coding.groups("age", patterns.age, age_width, origin=first_age),
        "period": coding.groups("period", patterns.period, period_width),
    }
    nodes["cohort"] = coding.cohorts(nodes, patterns.age, patterns.period, cohort_width, may_group)
    survey_coding = _coding(columns, patterns, nodes, copies)
    cells, cell = _cells(survey_coding, columns, patterns, pool)
    return Survey(
        family=family,
        coding=survey_coding,
        cells=cells,
        cell=cell,
        y=y,
        weight=weight,
        notes=(*notes, *selection_notes),
        weight_kind=None if weights is None else weight_kind,
        clusters=Clusters.of(columns.clusters) if cluster_names else None,
    )


def _complete_rows(
    frame: pd.DataFrame,
    roles: Mapping[str, str],
    covariates: Sequence[Any],
    clusters: Sequence[Any],
    family: str,
) -> tuple[_Columns, list[str]]:
    """The columns without rows that lack a value, and notes on those rows and on value labels."""
    by_role = {role: respondents.column(frame, name, role) for role, name in roles.items()}
    by_role["outcome"] = respondents.decode_outcome(by_role["outcome"], family)
    columns = _Columns(
        by_role,
        covariates=[respondents.column(frame, name, "covariate") for name in covariates],
        clusters=[respondents.column(frame, name, "cluster") for name in clusters],
    )
    used = [*by_role.values(), *columns.covariates, *columns.clusters]
    notes = [note for column in used for note in column.reading.notes]
    cautions = [caution for column in used for caution in column.reading.cautions]
    kept, gaps = respondents.complete_rows(used)
    if gaps:
        cautions.append(gaps)
        columns = columns.take(kept)
    if cautions:
        warn(" ".join(cautions), DataWarning)
    return columns, cautions + notes


def _select_rows(columns: _Columns, ages: tuple[float, float] | None) -> tuple[_Columns, list[str]]:
    """The columns without rows of other ages or of no weight, and a note on each."""
    unwanted = {}  # a mask of rows for each reason
    if ages:
        first, last = ages
        age = columns.by_role["age"]
        low, high = respondents.spans(age)
        inside = (low >= first) & (low < last + 1) & (high <= last + 1)
        unwanted[f"outside ages {first:g} to {last:g}"] = ~inside[age.codes]
    if "weights" in columns.by_role:
        weights = columns.by_role["weights"]
        values = weights.numbers()
        weights.refuse(values < 0, "A weight cannot be negative. Correct it, or leave it empty.")
        unwanted["with a weight of 0"] = (values == 0)[weights.codes]
    unwanted = {reason: rows for reason, rows in unwanted.items() if rows.any()}
    if not unwanted:
        return columns, []
    kept = ~np.logical_or.reduce(list(unwanted.values()))
    if not kept.any():
        raise InputError(f"Every row is {' or '.join(unwanted)}. Check the columns and options.")
    notes = [
        f"{count_of(int(rows.sum()), 'row')} {reason} left out."
        for reason, rows in unwanted.items()
    ]
    return columns.take(kept), notes


def _patterns(columns: _Columns) -> _Patterns:
    age = columns.by_role["age"]
    period = columns.by_role["period"]
    codes = [column.codes for column in (age, period, *columns.covariates)]
    pattern, example_row = respondents.combinations(codes)
    return _Patterns(
        of_respondent=pattern,
        age=respondents.spans_at(age, example_row),
        period=respondents.spans_at(period, example_row),
        covariate_codes=[column.codes[example_row] for column in columns.covariates],
    )


def _coding(
    columns: _Columns, patterns: _Patterns, nodes: Mapping[str, coding.Nodes], copies: Array | None
) -> Coding:
    age_low, _ = patterns.age
    age_midpoint = nodes["age"].midpoint_at(age_low, "age")
    pattern_sizes = np.bincount(patterns.of_respondent, copies)
    return Coding(
        columns={role: column.name for role, column in columns.by_role.items()},
        nodes=nodes,
        covariates=tuple(coding.covariate_of(column, copies) for column in columns.covariates),
        age_centre=float(np.average(age_midpoint, weights=pattern_sizes)),
    )


def _cells(
    survey_coding: Coding, columns: _Columns, patterns: _Patterns, pool: bool
) -> tuple[Rows, Array]:
    """The coded cells, and the cell of each respondent. Without pooling, each has their own."""
    matrices = []
    for covariate, column, codes in zip(
        survey_coding.covariates, columns.covariates, patterns.covariate_codes, strict=True
    ):
        matrices.append(covariate.matrix(column)[codes])
    rows = survey_coding.rows(patterns.age, patterns.period, matrices)
    if not pool:
        return rows.take(patterns.of_respondent), np.arange(len(patterns.of_respondent))
    keys = [*rows.node.values(), *patterns.covariate_codes]
    cell_of_pattern, example_pattern = respondents.combinations(keys)
    return rows.take(example_pattern), cell_of_pattern[patterns.of_respondent]
