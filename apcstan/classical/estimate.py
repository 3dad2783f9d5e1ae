"""`Estimate`: what every classical estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen
from apcstan.display import Printed, described, tabulated
from apcstan.errors import InputError, check_number
from apcstan.models import drift, intervals, observations, result, smoothing
from apcstan.tables.table import Table

TERMS = {
    "a": ("age",),
    "ad": ("age", "period"),  # the period effect is a straight line
    "ap": ("age", "period"),
    "ac": ("age", "cohort"),
    "pc": ("period", "cohort"),
    "apc": ("age", "period", "cohort"),
}
SCALED = ("normal", "quasipoisson")  # families whose dispersion is estimated
RESCALED = "Variances are multiplied by"  # starts the one note that is no cause for doubt

E = TypeVar("E", bound="Estimate")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Printed):
    """Centred effects with standard errors, under the `assumption` that identifies them.

    `deviance` is the residual sum of squares for the normal family. `dispersion` is Pearson's
    statistic over `df`, and scales the standard errors of the normal and quasipoisson families.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> apcstan.glm(table, "ac", family="quasipoisson").assumption
        'no period effect, so the whole drift is cohort'
    """

    table: Table
    method: str
    model: str
    family: str
    assumption: str
    deviance: float
    df: float
    dispersion: float
    notes: tuple[str, ...]
    _fitted: Table  # the table, less any category whose estimate is infinite
    _estimate: Array  # the intercept, then each term's nodes
    _covariance: Array

    def __post_init__(self) -> None:
        for name in ("_estimate", "_covariance"):
            object.__setattr__(self, name, frozen(getattr(self, name)))

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that the model has."""
        return TERMS[self.model]

    @property
    def implied_drift_share(self) -> float | None:
        """The period slope over the period and cohort slopes together."""
        if len(self.terms) < 3:
            return None
        return drift.implied_share(self._effects(), self._midpoints())

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the estimate, in whole sentences. Empty if none was found."""
        return tuple(note for note in self.notes if not note.startswith(RESCALED))

    def summary(self) -> str:
        """Describe the data, the method, its assumption and its fit.

        Returns:
            The lines that the printed estimate starts with, without its tables.
        """
        return self._summary_text()

    def curves(self) -> result.Curves:
        """Give the intercept and the effects as arrays, for computing with.

        A group whose estimate is infinite, because it has no events, is left out.

        Returns:
            The estimate and its covariance, with the labels and midpoints of the groups.
        """
        nodes = observations.nodes_of(self._fitted, self.terms)
        df = self.df if self._scaled else np.inf
        return result.of_estimate(self._effects(), nodes, self._covariance, df)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the intercept and each effect, on the predictor's scale, with intervals.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
            `mean` is the estimate, and `sd` its standard error.
        """
        variance = self._covariance.diagonal()
        return self._frame(self._summary(self._estimate, variance, prob))

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the fitted rate of every cell, and its confidence interval.

        Args:
            prob: The probability that each interval holds.

        Returns:
            The table's frame with the columns mean, lower and upper, in the table's unit.
        """
        fitted, size = self._fitted, len(self._estimate)
        blocks = observations.blocks_of(fitted, self.terms)
        design = observations.design_of(fitted, blocks, np.arange(len(fitted)), np.eye(size))
        eta = self._summary(design.times(self._estimate), design.variances(self._covariance), prob)
        kept = np.isin(self.table.grid.keys, fitted.grid.keys)
        # The other cells are in a category with no events, or with nothing but events.
        limit = np.nan_to_num(self.table.value)
        frame = self.table.to_frame().assign(mean=limit, lower=np.nan, upper=np.nan)
        for name in ("mean", "lower", "upper"):
            frame.loc[kept, name] = observations.to_values(fitted, self.family, eta[name])
        return frame

    def with_drift_share(self, share: float) -> "Estimate":
        """Split the common trend in another way, which fits exactly as well.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new estimate with the effects moved.
        """
        share = check_number("drift_share", share)
        if len(self.terms) < 3:
            raise InputError(f'The {self.model} model has no trend to share. Use model="apc".')
        weights = {"period": 1 - share, "cohort": -share}
        slopes = {t: w * smoothing.slope_weights(self._midpoints()[t]) for t, w in weights.items()}
        return self._where_zero(slopes, f"a share of {share:g} of the common trend is period")

    def __repr__(self) -> str:
        effects = self.effects().drop(columns="midpoint")
        return f"{self._summary_text()}\n\n{tabulated(effects, index=False, most=50)}"

    def _summary_text(self) -> str:
        return described(f"{self.method}, {self.family} family", self._lines())

    def _lines(self) -> list[tuple[str, str]]:
        lines = [("data", self.table.describe()), ("assumes", self.assumption)]
        if (share := self.implied_drift_share) is not None:
            lines.append(("trend", f"drift share {share:.2f} to period; the data cannot test this"))
        measure = "residual sum of squares" if self.family == "normal" else "deviance"
        lines.append(("fit", f"{measure} {self.deviance:,.6g} on {self.df:,.5g} df"))
        return lines + [("note", note) for note in (*self.notes, *self.table.source.notes)]

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects()]

    @property
    def _scaled(self) -> bool:
        return self.family in SCALED

    def _effects(self) -> dict[str, Array]:
        return self._split(self._estimate)

    def _midpoints(self) -> dict[str, Array]:
        return observations.midpoints_of(self._fitted, self.terms)

    def _split(self, stacked: Array) -> dict[str, Array]:
        blocks = observations.blocks_of(self._fitted, self.terms)
        return {"intercept": stacked[..., 0]} | {t: stacked[..., b] for t, b in blocks.items()}

    def _stack(self, effects: Mapping[str, Array]) -> Array:
        """The inverse of `_split`. Absent terms are zero."""
        return np.hstack([effects.get(term, 0 * own) for term, own in self._effects().items()])

    def _direction(self) -> Array:
        return self._stack(drift.null_direction(self._midpoints()))

    def _where_zero(self: E, weights: Mapping[str, Array], assumption: str) -> E:
        """The solution on the line at which the weighted sum of the effects is zero."""
        direction, w = self._direction(), self._stack(weights)
        move = np.eye(len(w)) - np.outer(direction, w) / (w @ direction)
        estimate, covariance = move @ self._estimate, move @ self._covariance @ move.T
        return replace(self, assumption=assumption, _estimate=estimate, _covariance=covariance)

    def _as(self, kind: type[E], **changes: Any) -> E:
        return kind(**{f.name: getattr(self, f.name) for f in fields(Estimate)} | changes)

    def _summary(self, estimate: Array, variance: Array, prob: float) -> intervals.Summary:
        return intervals.of_estimate(estimate, variance, self.df if self._scaled else np.inf, prob)

    def _frame(self, summary: intervals.Summary) -> pd.DataFrame:
        """Stacked columns as a frame, with a row too for each category that is infinite."""
        columns = {name: self._split(values) for name, values in summary.items()}
        parts = {"intercept": {name: column["intercept"] for name, column in columns.items()}}
        for term in self.terms:
            axis, table = self.table.axis(term), self.table
            kept = np.isin(axis.labels, self._fitted.axis(term).labels)
            parts[term] = {name: np.full(len(axis), np.nan) for name in columns}
            for name, column in columns.items():
                parts[term][name][kept] = column[term]
            events = np.bincount(axis.node, np.nan_to_num(table.events), len(axis))
            parts[term]["mean"][~kept] = np.where(events[~kept] > 0, np.inf, -np.inf)
        return intervals.effects_frame(parts, observations.nodes_of(self.table, self.terms))
