"""`contrast`: two populations' drifts and rates, at the ages and periods that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.analysis import local_drifts, uncertainty
from apcstan.analysis.estimable import default_functionals, first_interval
from apcstan.analysis.interpretation import PROJECTED, note_on
from apcstan.analysis.layout import DRIFT_UNITS, Layout, layout_of
from apcstan.arrays import Array, flat, positions
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import InputError
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.intervals import Interval
from apcstan.models.result import Curves, Result
from apcstan.tables.table import Table

_LINK_SCALES = {"logit": "odds", "log": "rates", "plain": "means"}
_SURVEY_UNITS = {
    "logit": "ratio of probabilities",
    "log": "ratio of mean counts",
    "plain": "difference in means",
}


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Printed):
    """Made by `apcstan.contrast`: the first population less, or over, the second.

    Attributes:
        net_drift: The difference of the net drifts, in `drift_unit`.
        local_drift: The same at each age that both have.
        rate_ratio: The first's fitted value over the second's, at each age and period that both
            have. For a normal survey outcome it is the first less the second.
        unit: What `rate_ratio` holds, such as "rate ratio" or "difference in means".

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> fits = [apcstan.glm(table, model, family="quasipoisson") for model in ("ap", "ac")]
        >>> apcstan.contrast(*fits).drift_unit
        'percentage points a year'
    """

    net_drift: Interval
    local_drift: pd.DataFrame
    rate_ratio: pd.DataFrame
    _note: str = ""
    unit: str = "rate ratio"
    drift_unit: str = "percentage points a year"

    @property
    def note(self) -> str:
        """How to read the figures, where they are not plain rates of independent populations."""
        return self._note

    def _summary_text(self) -> str:
        lines = [("net drift", str(self.net_drift))]
        if self._note:
            lines.append(("note", self._note))
        return describe("First population against second", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.local_drift, self.rate_ratio]

    def __repr__(self) -> str:
        tables = (tabulated(table, index=False, most=20) for table in self._tables())
        return "\n\n".join([self._summary_text(), *tables])


class _SharedCells(NamedTuple):
    """The cells that both results have."""

    labels: pd.DataFrame  # age and period
    in_first: Array  # the first result's own numbers for them
    in_second: Array


@dataclass(frozen=True, eq=False)
class _Side:
    """One of the two populations, with its draws in the order in which they are paired."""

    result: Result
    layout: Layout
    curves: Curves
    effects: Array  # draws x the intercept and the effects, end to end
    order: Array  # the place of each of these draws among the result's

    def first_draws(self, count: int) -> "_Side":
        return replace(self, effects=self.effects[:count], order=self.order[:count])

    def drifts(self, ages: Sequence[str]) -> Array:
        """Draws x the net drift and then the local drift at each of these ages."""
        functions = default_functionals(self.layout, self.curves)
        net = self.effects @ functions["net_drift"].weights.T
        slopes = local_drifts.fitted_slopes(self.result)
        if slopes is None:
            local = self.effects @ functions["local_drift"].weights.T
        else:
            local = slopes[self.order]
        nodes = [self.layout.axis("age").labels.index(age) for age in ages]
        return self.layout.transform("drift")(np.hstack([net, local[:, nodes]]))

    def fitted_values(self, cells: Array) -> Array:
        """Draws x cells, for one unit of exposure."""
        table = self.layout.table
        if table is None:
            return self._survey_values(cells)
        result = self.result
        if isinstance(result, Fit):
            predictor = flat(fit_view(result).population.predictor(cells))[self.order]
        else:
            predictor = self._sum_of_effects(cells)
        return self.layout.transform("rate")(predictor) / table.per

    def _survey_values(self, cells: Array) -> Array:
        """Grouped cohorts can split a cell into rows, which are averaged by their respondents."""
        cell_of_row = _cell_numbers(self.layout)
        rows = positions(np.isin(cell_of_row, cells))
        is_in_cell = cell_of_row[rows] == cells[:, None]
        shares = is_in_cell * self.layout.weight[rows]  # cells x rows
        return self.layout.transform("rate")(self._sum_of_effects(rows)) @ shares.T

    def _sum_of_effects(self, rows: Array) -> Array:
        """Draws x these rows of the layout."""
        blocks = observations.blocks_of(self.layout, tuple(self.curves.labels))
        basis = np.eye(self.effects.shape[1])
        design = observations.design_of(self.layout, blocks, rows, basis)
        return self.effects @ design.dense.T


def contrast(first: Result, second: Result | None = None, prob: float = 0.95) -> Contrast:
    """Compare two populations by the differences of their drifts and the ratios of their rates.

    Parts of one fit with strata are compared draw by draw. Any others are taken as independent.

    Args:
        first: A result of `fit`, of `regress` or of a classical estimator. A fit of two strata
            needs no `second`: its first stratum is set against its other.
        second: The result to set it against. Both are of tables, or both of surveys.
        prob: The probability that each interval holds.

    Returns:
        The first's drifts less the second's, and its fitted values over the second's.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> spain, italy = (
        ...     apcstan.glm(world[world["place"] == name], family="quasipoisson")
        ...     for name in ("Spain", "Italy")
        ... )
        >>> apcstan.contrast(spain, italy).rate_ratio.columns.tolist()
        ['age', 'period', 'mean', 'sd', 'lower', 'upper']
    """
    if second is None:
        first, second = _two_strata(first)
    first_layout = layout_of(first)
    second_layout = layout_of(second)
    _check_comparable(first_layout, second_layout)
    cells = _shared_cells(first_layout, second_layout)
    second_ages = second_layout.axis("age").labels
    ages = [age for age in first_layout.axis("age").labels if age in second_ages]

    # One stream shuffles both alike, which keeps the draws of one fit in their pairs.
    is_joint = _share_draws(first, second)
    first_side = _shuffled_side(first, first_layout, stream=0)
    second_side = _shuffled_side(second, second_layout, stream=0 if is_joint else 1)
    count = min(len(first_side.order), len(second_side.order))
    first_side = first_side.first_draws(count)
    second_side = second_side.first_draws(count)

    differences = first_side.drifts(ages) - second_side.drifts(ages)
    drifts = pd.DataFrame(intervals.summarise(differences, prob))
    local_drift = drifts[1:].reset_index(drop=True)
    local_drift.insert(0, "age", ages)
    return Contrast(
        net_drift=first_interval(drifts),
        local_drift=local_drift,
        rate_ratio=_rate_ratios(first_side, second_side, cells, prob),
        _note=_note(first, second, first_layout, is_joint),
        unit=_ratio_unit(first_layout),
        drift_unit=_difference_unit(first_layout),
    )


def _two_strata(fit: Result) -> tuple[Fit, Fit]:
    if not (isinstance(fit, Fit) and fit.strata):
        raise InputError("A contrast needs two fits, or one fit of two strata. Give a second.")
    one, other, *more = fit.strata
    if more:
        raise InputError(
            f"This fit has {len(fit.strata):,} strata, and a contrast is of two. Pick them, as in "
            f"fit.stratum({one!r}), fit.stratum({other!r})."
        )
    return fit.stratum(one), fit.stratum(other)


def _check_comparable(first: Layout, second: Layout) -> None:
    if (first.table is None) != (second.table is None):
        raise InputError("One fit is of a survey and the other of a table. Give two of a kind.")
    links = (first.link, second.link)
    if first.table is not None and "plain" in links:
        raise InputError("contrast is for rates, and a table has an outcome.")
    if first.link != second.link:
        scales = [scale for link, scale in _LINK_SCALES.items() if link in links]
        raise InputError(
            f"One fit is of {scales[0]} and the other of {scales[1]}. Give both the same family."
        )


def _shared_cells(first: Layout, second: Layout) -> _SharedCells:
    if first.table is not None and second.table is not None:
        cells = _shared_by_tables(first.table, second.table)
        kind = "tables"
    else:
        cells = _shared_by_surveys(first, second)
        kind = "surveys"
    if cells.labels.empty:
        raise InputError(
            f"The two {kind} share no cell. Regroup them to the same ages and periods."
        )
    return cells


def _shared_by_tables(first: Table, second: Table) -> _SharedCells:
    _, in_first, in_second = np.intersect1d(first.grid.keys, second.grid.keys, return_indices=True)
    labels = first.to_frame().loc[in_first, ["age", "period"]].reset_index(drop=True)
    return _SharedCells(labels, in_first, in_second)


def _shared_by_surveys(first: Layout, second: Layout) -> _SharedCells:
    shared = _survey_cells(first).merge(
        _survey_cells(second), on=["age", "period"], suffixes=("_in_first", "_in_second")
    )
    return _SharedCells(
        labels=shared[["age", "period"]],
        in_first=shared["cell_in_first"].to_numpy(),
        in_second=shared["cell_in_second"].to_numpy(),
    )


def _survey_cells(layout: Layout) -> pd.DataFrame:
    """The age, period and number of each cell that has a respondent."""
    columns = {}
    for term in ("age", "period"):
        axis = layout.axis(term)
        columns[term] = np.array(axis.labels)[axis.node]
    return pd.DataFrame(columns).assign(cell=_cell_numbers(layout)).drop_duplicates()


def _cell_numbers(layout: Layout) -> Array:
    """For each row of a layout, a number for its age and period."""
    period = layout.axis("period")
    return layout.axis("age").node * len(period) + period.node


def _share_draws(first: Result, second: Result) -> bool:
    """Whether both are parts of one fit with strata."""
    if not (isinstance(first, Fit) and isinstance(second, Fit)):
        return False
    return fit_view(first).shares_draws(fit_view(second))


def _shuffled_side(result: Result, layout: Layout, stream: int) -> _Side:
    curves = result.curves()
    effects, order = uncertainty.shuffled_draws(curves, stream)
    return _Side(result, layout, curves, effects, order)


def _rate_ratios(first: _Side, second: _Side, cells: _SharedCells, prob: float) -> pd.DataFrame:
    """The first's fitted values over the second's, or less them on a plain scale."""
    set_against = np.subtract if first.layout.link == "plain" else np.divide
    summaries = []
    for block in observations.blocks(np.arange(len(cells.labels)), len(first.order)):
        first_values = first.fitted_values(cells.in_first[block])
        second_values = second.fitted_values(cells.in_second[block])
        summary = intervals.summarise(set_against(first_values, second_values), prob)
        summaries.append(pd.DataFrame(summary))
    return cells.labels.join(pd.concat(summaries, ignore_index=True))


def _ratio_unit(layout: Layout) -> str:
    return _SURVEY_UNITS[layout.link] if layout.table is None else "rate ratio"


def _difference_unit(layout: Layout) -> str:
    """The unit of a difference between two drifts."""
    return DRIFT_UNITS[layout.link].replace("%", "percentage points")


def _note(first: Result, second: Result, layout: Layout, is_joint: bool) -> str:
    sentences = []
    if is_joint:
        names = [getattr(result, "name", None) or "the total" for result in (first, second)]
        sentences.append(
            f"The first is {names[0]}, and the second {names[1]}. Both are from one fit, and are "
            "compared draw by draw."
        )
    if layout.table is None:
        scale = "the outcome's unit a year" if layout.link == "plain" else _difference_unit(layout)
        sentences.append(f"Drifts differ by {scale}, and rate_ratio is the {_ratio_unit(layout)}.")
    for result in (first, second):
        note = note_on(result, with_scales=False)
        if note and note != PROJECTED and note not in sentences:
            sentences.append(note)
    return " ".join(sentences)
