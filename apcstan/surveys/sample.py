"""`Survey`: respondents checked, coded, and pooled into cells that share a predictor."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import (
    DataWarning,
    InputError,
    check_choice,
    check_range,
    counted,
    listing,
    warn,
)
from apcstan.files import PathLike
from apcstan.models.families import CODES
from apcstan.reading import respondents
from apcstan.reading.layouts import as_frame
from apcstan.surveys import coding, weighting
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
        """The data and their weights, in words."""
        sizes = ", ".join(counted(len(nodes), term) for term, nodes in self.coding.nodes.items())
        rows = counted(len(self.y), "row" if self.weight_kind == "frequency" else "respondent")
        made = [("data", f"{rows} in {counted(len(self.cells), 'cell')}; {sizes}")]
        if self.weight_kind:
            how = weighting.describe(self.coding.columns["weights"], self.weight_kind, self.weight)
            made.append(("weights", f"weighted by {how}"))
        return made


def names(covariates: Any) -> list[Any]:
    """One name or several, as a list."""
    given = [covariates] if isinstance(covariates, str | int) else list(covariates)
    if len(set(given)) < len(given):
        raise InputError(f"A covariate is named twice in {listing(given)}. Name each once.")
    return given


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
    ages: tuple[float, float] | None = None,
    age_width: float | None = None,
    period_width: float | None = None,
    cohort_width: float | None = None,
    may_group: bool = True,
    pool: bool = True,
) -> Survey:
    frame, family = as_frame(source), check_choice("family", family, CODES)
    if check_choice("weight_kind", weight_kind, weighting.KINDS) != "survey" and weights is None:
        raise InputError(f"weight_kind is {weight_kind!r}. Name the column too, with weights=.")
    if outcome in covariates:
        raise InputError(f"{outcome!r} is both the outcome and a covariate. Leave one out.")
    roles = {"outcome": outcome, "age": age, "period": period}
    roles |= {} if weights is None else {"weights": weights}
    found = [respondents.column(frame, name, role) for role, name in roles.items()]
    found += [respondents.column(frame, name, "covariate") for name in covariates]
    kept, note = respondents.complete(found)
    notes = [note] if note else []
    if note:
        warn(note, DataWarning)
        found = [column.take(kept) for column in found]
    ages = ages and check_range("ages", ages)
    found, left_out = _selected(found, ages, weighted=weights is not None)
    given, extra = dict(zip(roles, found, strict=False)), found[len(roles) :]
    y = respondents.outcomes(given["outcome"], family)[given["outcome"].codes]
    respondents.check_years(given["period"])
    if doubt := respondents.check_ages(given["age"]):
        warn(doubt, DataWarning)
        notes.append(doubt)
    weight, kind = np.ones(len(y)), None if weights is None else weight_kind
    if kind:
        weight = weighting.scaled(given["weights"], given["period"], kind)
        notes += weighting.doubts(given["weights"], kind)
    copies = weight if kind == "frequency" else None

    times = given["age"], given["period"]
    pattern, example = respondents.combinations(c.codes for c in (*times, *extra))
    age_span, period_span = (respondents.spans_at(c, example) for c in times)
    nodes = {"age": coding.groups("age", age_span, age_width, ages[0] if ages else None)}
    nodes["period"] = coding.groups("period", period_span, period_width)
    nodes["cohort"] = coding.cohorts(nodes, age_span, period_span, cohort_width, may_group)
    age_at = nodes["age"].midpoint[nodes["age"].place(age_span[0], "age")[0]]
    code = Coding(
        {role: column.name for role, column in given.items()},
        nodes,
        tuple(coding.covariate_of(column, copies) for column in extra),
        float(np.average(age_at, weights=np.bincount(pattern, copies))),
    )
    pairs = zip(code.covariates, extra, strict=True)
    rows = code.rows(age_span, period_span, [v.matrix(c)[c.codes[example]] for v, c in pairs])
    if pool:
        keys = [*rows.node.values(), *(c.codes[example] for c in extra)]
        merged, example = respondents.combinations(keys)
        cells, cell = rows.take(example), merged[pattern]
    else:
        cells, cell = rows.take(pattern), np.arange(len(y))
    return Survey(family, code, cells, cell, y, weight, (*notes, *left_out), kind)


def _selected(
    found: list[respondents.Column], ages: tuple[float, float] | None, weighted: bool
) -> tuple[list[respondents.Column], list[str]]:
    """The columns without rows of other ages or of no weight, and a note on each."""
    masks = {}
    if ages:
        low, high = respondents.spans(found[1])
        inside = (low >= ages[0]) & (low < ages[1] + 1) & (high <= ages[1] + 1)
        masks[f"outside ages {ages[0]:g} to {ages[1]:g}"] = inside[found[1].codes]
    if weighted:
        weight = found[3].numbers()
        found[3].refuse(weight < 0, "A weight cannot be negative. Correct it, or leave it empty.")
        masks["with a weight of 0"] = (weight > 0)[found[3].codes]
    masks = {reason: mask for reason, mask in masks.items() if not mask.all()}
    if not masks:
        return found, []
    kept = np.logical_and.reduce(list(masks.values()))
    if not kept.any():
        raise InputError(f"Every row is {' or '.join(masks)}. Check the columns and options.")
    notes = [f"{counted(int((~m).sum()), 'row')} {why} left out." for why, m in masks.items()]
    return [column.take(kept) for column in found], notes
