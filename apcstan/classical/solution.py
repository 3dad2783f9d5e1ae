"""`Solution`: the numbers behind an `Estimate`, and moves along the line of equally good fits."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen
from apcstan.models import drift, intervals, observations, smoothing
from apcstan.tables.table import Table


class FitStatistics(NamedTuple):
    """How well a solution fits. Every solution on the line has the same."""

    deviance: float
    df: float  # residual
    dispersion: float


class Segment(NamedTuple):
    """A stretch of the line, as amounts of its direction. An end may be infinite."""

    first: float
    middle: float
    last: float


@dataclass(frozen=True, eq=False)
class Solution:
    """An intercept and centred effects, stacked in one vector, with their covariance.

    With all three terms, the solutions that fit equally well lie on a line through this one.
    """

    table: Table  # less any category whose estimate is infinite
    terms: tuple[str, ...]
    estimate: Array  # the intercept, then each term's nodes
    covariance: Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimate", frozen(self.estimate))
        object.__setattr__(self, "covariance", frozen(self.covariance))

    @property
    def effects(self) -> dict[str, Array]:
        """The estimate as the intercept and an array for each term."""
        return self.split(self.estimate)

    @property
    def midpoints(self) -> dict[str, Array]:
        return observations.midpoints_of(self.table, self.terms)

    @property
    def direction(self) -> Array:
        """The stacked change that moves one unit along the line."""
        return self.stack(drift.null_direction(self.midpoints))

    def split(self, stacked: Array) -> dict[str, Array]:
        """A stacked vector as the intercept and an array for each term."""
        parts = {"intercept": stacked[..., 0]}
        for term, block in observations.blocks_of(self.table, self.terms).items():
            parts[term] = stacked[..., block]
        return parts

    def stack(self, parts: Mapping[str, Array]) -> Array:
        """The inverse of `split`. Absent terms are zero."""
        zeros = self.split(np.zeros(len(self.estimate)))
        return np.hstack([parts.get(term, zeros[term]) for term in zeros])

    def where_zero(self, weights: Mapping[str, Array]) -> "Solution":
        """The solution on the line at which the weighted sum of the effects is zero."""
        direction = self.direction
        constraint = self.stack(weights)
        move = np.eye(len(constraint)) - np.outer(direction, constraint) / (constraint @ direction)
        estimate = move @ self.estimate
        covariance = move @ self.covariance @ move.T
        return replace(self, estimate=estimate, covariance=covariance)

    def with_drift_share(self, share: float) -> "Solution":
        """The solution on the line that calls this share of the common trend period."""
        period_slope = smoothing.slope_weights(self.midpoints["period"])
        cohort_slope = smoothing.slope_weights(self.midpoints["cohort"])
        return self.where_zero(
            {"period": (1 - share) * period_slope, "cohort": -share * cohort_slope}
        )

    def along_line(self, amount: float) -> "Solution":
        """The solution a fixed amount further along the line, so with the same covariance."""
        return replace(self, estimate=self.estimate + amount * self.direction)

    def frame(self, summary: intervals.Summary, whole_table: Table) -> pd.DataFrame:
        """Stacked columns as a frame, with a row too for each category that is infinite."""
        columns = {name: self.split(values) for name, values in summary.items()}
        parts = {"intercept": {name: column["intercept"] for name, column in columns.items()}}
        for term in self.terms:
            axis = whole_table.axis(term)
            finite = np.isin(axis.labels, self.table.axis(term).labels)
            parts[term] = {name: np.full(len(axis), np.nan) for name in columns}
            for name, column in columns.items():
                parts[term][name][finite] = column[term]
            events = np.bincount(axis.node, np.nan_to_num(whole_table.events), len(axis))
            parts[term]["mean"][~finite] = np.where(events[~finite] > 0, np.inf, -np.inf)
        return intervals.effects_frame(parts, observations.nodes_of(whole_table, self.terms))

    def segment_frame(self, segment: Segment, whole_table: Table) -> pd.DataFrame:
        """The effects at the middle of a segment, with those at its ends as their limits."""
        direction = self.direction.round(12)
        # An effect that the line does not move stays put even at an infinite end.
        to_first = np.where(direction != 0, segment.first, 0) * direction
        to_last = np.where(direction != 0, segment.last, 0) * direction
        lower, upper = self.estimate + np.sort([to_first, to_last], axis=0)
        mean = self.estimate + segment.middle * direction
        summary = {"mean": mean, "sd": np.full(len(mean), np.nan), "lower": lower, "upper": upper}
        return self.frame(summary, whole_table)
