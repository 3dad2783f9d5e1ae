"""`contrast`: two populations' drifts and rates, at the ages and periods that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis import uncertainty
from apcstan.analysis.estimable import (
    Interval,
    first_interval,
    local_slopes,
    reference_nodes,
    with_own_predictor,
)
from apcstan.analysis.functionals import functionals
from apcstan.analysis.interpretation import PROJECTED, note_on
from apcstan.analysis.layout import DRIFT_UNITS, Layout, layout_of
from apcstan.arrays import Array, flat, positions
from apcstan.display import Printed, described, tabulated
from apcstan.errors import InputError
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.result import Result

_PAIRS = {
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
        lines = [("net drift", str(self.net_drift))] + [("note", self._note)] * bool(self._note)
        return described("First population against second", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.local_drift, self.rate_ratio]

    def __repr__(self) -> str:
        tables = (tabulated(table, index=False, most=20) for table in self._tables())
        return "\n\n".join([self._summary_text(), *tables])


def contrast(first: Result, second: Result, prob: float = 0.95) -> Contrast:
    """Compare two populations by the differences of their drifts and the ratios of their rates.

    Parts of one fit with strata are compared draw by draw. Any others are taken as independent.

    Args:
        first: A result of `fit`, of `regress` or of a classical estimator.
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
    fits, layouts = (first, second), (layout_of(first), layout_of(second))
    unit, link, curves = pair_unit(*layouts), layouts[0].link, [fit.curves() for fit in fits]
    where, cells = find(*layouts)
    terms = [tuple(own.labels) for own in curves]
    ages = [age for age in layouts[0].axis("age").labels if age in layouts[1].axis("age").labels]
    joint = (
        isinstance(first, Fit)
        and isinstance(second, Fit)
        and fit_view(first).shares_draws(fit_view(second))
    )
    drawn = [uncertainty.shuffled_draws(own, 0 if joint else i) for i, own in enumerate(curves)]
    count = min(len(order) for _, order in drawn)
    sides = [
        (fit, layout, own, stacked[:count], order[:count])
        for fit, layout, own, (stacked, order) in zip(fits, layouts, terms, drawn, strict=True)
    ]
    drifts = []
    for fit, layout, own, stacked, order in sides:
        every, edited = (
            functionals(layout, own, reference_nodes(layout, {})),
            with_own_predictor(fit),
        )
        local = local_slopes(edited)[order] if edited else stacked @ every["local_drift"].weights.T
        local = local[:, list(map(layout.axis("age").labels.index, ages))]
        net = stacked @ every["net_drift"].weights.T
        drifts.append(layout.transform("drift")(np.hstack([net, local])))
    differences = pd.DataFrame(intervals.summarise(drifts[0] - drifts[1], prob))
    parts, against = [], np.subtract if link == "plain" else np.divide
    for block in observations.blocks(np.arange(len(where)), count):
        one, other = (values(*sides[i], cells[i][block]) for i in range(2))
        parts.append(pd.DataFrame(intervals.summarise(against(one, other), prob)))
    by_age = differences[1:].reset_index(drop=True)
    by_age.insert(0, "age", ages)
    drift_in = DRIFT_UNITS[link].replace("%", "percentage points")
    notes = ["Both are from one fit, and are compared draw by draw."] * joint
    if layouts[0].table is None:
        scale = "the outcome's unit a year" if link == "plain" else drift_in
        notes.append(f"Drifts differ by {scale}, and rate_ratio is the {unit}.")
    said = dict.fromkeys(note_on(fit, with_scales=False) for fit in fits)
    notes += [text for text in said if text and text != PROJECTED]
    ratios = where.join(pd.concat(parts, ignore_index=True))
    return Contrast(first_interval(differences), by_age, ratios, " ".join(notes), unit, drift_in)


def pair_unit(first: Layout, second: Layout) -> str:
    """What sets one population's fitted values against the other's, if anything can."""
    if (first.table is None) != (second.table is None):
        raise InputError("One fit is of a survey and the other of a table. Give two of a kind.")
    if first.table is not None and "plain" in (first.link, second.link):
        raise InputError("contrast is for rates, and a table has an outcome.")
    if first.link != second.link:
        kinds = {"logit": "odds", "log": "rates", "plain": "means"}
        one, other = (text for link, text in kinds.items() if link in (first.link, second.link))
        raise InputError(
            f"One fit is of {one} and the other of {other}. Give both the same family."
        )
    return _PAIRS[first.link] if first.table is None else "rate ratio"


def find(first: Layout, second: Layout) -> tuple[pd.DataFrame, list[Array]]:
    """Their labels, and each result's own numbers for them."""
    if first.table is not None and second.table is not None:
        keys = first.table.grid.keys, second.table.grid.keys
        _, *cells = np.intersect1d(*keys, return_indices=True)
        where = first.table.to_frame().loc[cells[0], ["age", "period"]].reset_index(drop=True)
    else:
        both = _labelled(first).merge(_labelled(second), on=["age", "period"])
        where, cells = both[["age", "period"]], [both[c].to_numpy() for c in ("cell_x", "cell_y")]
    if where.empty:
        kind = "surveys" if first.table is None else "tables"
        raise InputError(
            f"The two {kind} share no cell. Regroup them to the same ages and periods."
        )
    return where, cells


def values(
    fit: Any, layout: Layout, terms: Sequence[str], stacked: Array, order: Array, cells: Array
) -> Array:
    """Draws x cells, for one unit of exposure. `stacked` are the draws that `order` picks."""
    blocks, basis = observations.blocks_of(layout, terms), np.eye(stacked.shape[1])
    if layout.table is None:
        number = _numbers(layout)
        rows = positions(np.isin(number, cells))
        shares = (number[rows] == cells[:, None]) * layout.weight[rows]
        eta = stacked @ observations.design_of(layout, blocks, rows, basis).dense.T
        return layout.transform("rate")(eta) @ shares.T
    if isinstance(fit, Fit) and (fit.own_predictor or fit.covariates):
        eta = flat(fit_view(fit).population.predictor(cells))[order]
    else:
        eta = stacked @ observations.design_of(layout, blocks, cells, basis).dense.T
    return layout.transform("rate")(eta) / layout.table.per


def _numbers(layout: Layout) -> Array:
    return layout.axis("age").node * len(layout.axis("period")) + layout.axis("period").node


def _labelled(layout: Layout) -> pd.DataFrame:
    axes = {term: layout.axis(term) for term in ("age", "period")}
    labels = {term: np.array(axis.labels)[axis.node] for term, axis in axes.items()}
    return pd.DataFrame(labels).assign(cell=_numbers(layout)).drop_duplicates()
