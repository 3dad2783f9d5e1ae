"""The linear predictor of a survey model: its columns, and the order of its coefficients.

Stacked values are the intercept, the other unpenalised coefficients, then each smooth effect.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from apcstan.arrays import Array
from apcstan.models.design import Design, Entry, node_entries
from apcstan.surveys.coding import Coding, Rows
from apcstan.surveys.formula import Formula, Smooth


@dataclass(frozen=True, eq=False)
class Predictor:
    coding: Coding
    formula: Formula

    @cached_property
    def smooths(self) -> list[Smooth]:
        return self.formula.smooths(self.coding)

    @cached_property
    def coefficient_names(self) -> list[str]:
        """The unpenalised coefficients other than the intercept."""
        column_names = self.coding.column_names
        covariates = [column_names[column] for column in self.formula.columns(self.coding)]
        powers = [f"age^{power}" for power in range(1, self.formula.age_degree + 1)]
        return covariates + powers

    @cached_property
    def blocks(self) -> list[slice]:
        """The place of each smooth in the stacked values."""
        sizes = [len(self.coding.nodes[smooth.term]) for smooth in self.smooths]
        edges = np.cumsum([1 + len(self.coefficient_names), *sizes])
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def smooth_sets(self) -> dict[int | None, dict[str, int]]:
        """Each term's place in `smooths`: for the main effects (None), and for each column."""
        sets: dict[int | None, dict[str, int]] = {}
        for index, smooth in enumerate(self.smooths):
            sets.setdefault(smooth.column, {})[smooth.term] = index
        return sets

    def midpoints(self, term: str) -> Array:
        return self.coding.nodes[term].midpoint

    def coefficient_of(self, column: int) -> int:
        """The place of a covariate's column in `coefficient_names`."""
        return self.formula.columns(self.coding).index(column)

    def age_powers(self) -> Array:
        """Ages x powers of age less its mean."""
        centred = self.midpoints("age") - self.coding.age_centre
        return centred[:, None] ** np.arange(1, self.formula.age_degree + 1)

    def fixed_columns(self, rows: Rows) -> Array:
        """The unpenalised columns, without the intercept."""
        covariates = rows.covariates[:, self.formula.columns(self.coding)]
        return np.hstack([covariates, self.age_powers()[rows.node["age"]]])

    def multiplier(self, smooth: Smooth, rows: Rows) -> Array:
        """The factor on the smooth in each row: 1, or in an interaction the centred covariate."""
        if smooth.column is None:
            return np.ones(len(rows))
        return rows.covariates[:, smooth.column] - self.coding.owner(smooth.column).centre

    def unit(self, smooth: Smooth) -> float:
        """The change in the multiplier to which the smooth's priors refer."""
        return 1.0 if smooth.column is None else self.coding.owner(smooth.column).spread

    def design(self, rows: Rows, basis: Array, centres: Array | float = 0.0) -> Design:
        entries = fixed_entries(self.fixed_columns(rows) - centres)
        for smooth, block in zip(self.smooths, self.blocks, strict=True):
            is_interpolated = smooth.term == "cohort" and rows.onward.any()
            onward = rows.onward if is_interpolated else None
            multiplier = self.multiplier(smooth, rows)
            for index, value in node_entries(block.start, rows.node[smooth.term], onward):
                entries.append((index, value * multiplier))
        return Design(entries, len(rows), basis)

    def stack(self, draws: Mapping[str, Array]) -> Array:
        """The stacked values of each draw, on the last axis."""
        parts = [draws["intercept"][..., None]]
        if self.coefficient_names:
            parts.append(draws["coefficient"])
        parts += [draws[f"{smooth.variable}_effect"] for smooth in self.smooths]
        return np.concatenate(parts, axis=-1)

    def split(self, stacked: Array) -> dict[str, Array]:
        """The inverse of `stack`."""
        draws = {"intercept": stacked[..., 0]}
        if self.coefficient_names:
            draws["coefficient"] = stacked[..., 1 : 1 + len(self.coefficient_names)]
        for smooth, block in zip(self.smooths, self.blocks, strict=True):
            draws[f"{smooth.variable}_effect"] = stacked[..., block]
        return draws

    def evaluate(self, rows: Rows, stacked: Array) -> Array:
        """The predictor of each row, on the last axis."""
        return stacked @ self.design(rows, np.eye(stacked.shape[-1])).dense.T


def fixed_entries(columns: Array) -> list[Entry]:
    """The design entries of an intercept, followed by those of the columns."""
    intercept: Entry = (0, 1.0)
    return [intercept, *enumerate(columns.T, start=1)]
