"""The ages and periods that two results share, and draws of each one's fitted values there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis.layout import Layout
from apcstan.arrays import Array, flat, positions
from apcstan.errors import InputError
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view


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
