"""The estimable functions as weights on the intercept and the effects, laid end to end.

log rate = level + L age + D cohort + deviations, where each deviation has zero mean and slope and
cohorts are weighted by their cells: the convention of the NCI's web tool.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from apcstan.analysis.layout import Layout
from apcstan.arrays import Array, positions
from apcstan.models import observations
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import TERMS


class Functional(NamedTuple):
    scale: str  # "drift", "rate", "ratio" or "plain"
    term: Sequence[str]
    label: Sequence[str]
    midpoint: Array
    weights: Array  # rows x stacked effects


class _Term(NamedTuple):
    """An effect as origin + slope * midpoint + deviation. Each of these is a set of weights."""

    name: str
    labels: Sequence[str]
    midpoint: Array
    reference: int  # the node at which the term is held while another varies
    effect: Array  # nodes x stacked effects, as is the deviation
    origin: Array
    slope: Array
    deviation: Array

    @property
    def reference_midpoint(self) -> float:
        return self.midpoint[self.reference]

    @property
    def reference_deviation(self) -> Array:
        return self.deviation[self.reference]

    def functional(self, scale: str, weights: Array, nodes: slice = slice(None)) -> Functional:
        """Weights that have a row for each of these nodes, with their labels."""
        labels = self.labels[nodes]
        return Functional(scale, [self.name] * len(labels), labels, self.midpoint[nodes], weights)


def functionals(
    layout: Layout, terms: Sequence[str], reference: Mapping[str, int]
) -> dict[str, Functional]:
    """Every estimable function of a model with these terms, by name."""
    blocks = observations.blocks_of(layout, terms)
    size = max((block.stop for block in blocks.values()), default=1)
    parts = {term: _split_term(layout, term, blocks, size, reference[term]) for term in TERMS}
    age, period, cohort = parts.values()
    drift = period.slope + cohort.slope
    intercept = np.eye(size)[0]
    level = intercept + (age.origin + period.origin + cohort.origin)

    def plane(age_at: Array | float, period_at: Array | float) -> Array:
        return level + np.outer(age_at, age.slope - cohort.slope) + np.outer(period_at, drift)

    longitudinal = (
        plane(age.midpoint, age.midpoint + cohort.reference_midpoint)
        + age.deviation
        + cohort.reference_deviation
    )
    cross_sectional = (
        plane(age.midpoint, period.reference_midpoint) + age.deviation + period.reference_deviation
    )
    trend = (
        plane(age.reference_midpoint, period.midpoint) + age.reference_deviation + period.deviation
    )
    deviations = [parts[term].functional("plain", parts[term].deviation) for term in terms]
    second_differences = [_second_differences(parts[term]) for term in terms]
    return {
        "net_drift": Functional("drift", [""], ["net drift"], np.array([np.nan]), drift[None]),
        "local_drift": age.functional("drift", _local_drifts(layout, blocks, size)),
        "longitudinal_age": age.functional("rate", longitudinal),
        "cross_sectional_age": age.functional("rate", cross_sectional),
        "period_rate_ratio": _rate_ratios(period, drift),
        "cohort_rate_ratio": _rate_ratios(cohort, drift),
        "fitted_trend": period.functional("rate", trend),
        "deviations": _concatenate(deviations, size),
        "second_differences": _concatenate(second_differences, size),
    }


def _split_term(
    layout: Layout, term: str, blocks: Mapping[str, slice], size: int, reference: int
) -> _Term:
    """Split an effect into a straight line and deviations. One that the model lacks is zero."""
    axis = layout.axis(term)
    effect = np.eye(size)[blocks[term]] if term in blocks else np.zeros((len(axis), size))
    node_weight = axis.cells_per_node(layout.weight) if term == "cohort" else np.ones(len(axis))
    slope = slope_weights(axis.midpoint, node_weight) @ effect
    line = np.outer(axis.midpoint, slope)
    origin = node_weight @ (effect - line) / node_weight.sum()
    deviation = effect - origin - line
    return _Term(term, axis.labels, axis.midpoint, reference, effect, origin, slope, deviation)


def _rate_ratios(term: _Term, drift: Array) -> Functional:
    """Each node against the reference, with the whole drift given to this term."""
    line = np.outer(term.midpoint - term.reference_midpoint, drift)
    return term.functional("ratio", line + term.deviation - term.reference_deviation)


def _second_differences(term: _Term) -> Functional:
    """The change of slope at each inner node, times the usual gap between nodes."""
    gaps = np.diff(term.midpoint)[:, None]
    slopes = np.diff(term.effect, axis=0) / gaps
    return term.functional("plain", np.diff(slopes, axis=0) * np.median(gaps), slice(1, -1))


def _local_drifts(layout: Layout, blocks: Mapping[str, slice], size: int) -> Array:
    """The slope over time at each age. NaN for an age that has only one period."""
    age = layout.axis("age")
    rows = []
    for node in range(len(age)):
        cells = positions(age.node == node)
        period_at = layout.period_at[cells]
        if np.ptp(period_at):
            weights = slope_weights(period_at, layout.weight[cells])
        else:
            weights = np.full(len(cells), np.nan)
        design = observations.design_of(layout, blocks, cells, np.eye(size))
        rows.append(design.transposed_times(weights))
    return np.array(rows)


def _concatenate(parts: list[Functional], size: int) -> Functional:
    """Functionals on the plain scale, end to end. There may be none."""
    return Functional(
        "plain",
        [term for part in parts for term in part.term],
        [label for part in parts for label in part.label],
        np.concatenate([np.empty(0), *(part.midpoint for part in parts)]),
        np.vstack([np.empty((0, size)), *(part.weights for part in parts)]),
    )
