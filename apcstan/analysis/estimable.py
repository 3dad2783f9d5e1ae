"""`estimable` and `contrast`: what the data determine, whatever the split of the trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan.analysis import shared_cells, uncertainty
from apcstan.analysis.functionals import functionals
from apcstan.analysis.interpretation import PROJECTED, note_on, pair_unit
from apcstan.analysis.layout import DRIFT_UNITS, Layout, layout_of, link_of
from apcstan.arrays import Array, flat, positions
from apcstan.classical.likelihood import Glm
from apcstan.display import Printed, described, tabulated
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.result import Result
from apcstan.models.smoothing import slope_weights
from apcstan.tables.grid import TERMS

CURVES = (
    "local_drift",
    "longitudinal_age",
    "cross_sectional_age",
    "period_rate_ratio",
    "cohort_rate_ratio",
    "fitted_trend",
    "deviations",
    "second_differences",
)


class Interval(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float

    def __str__(self) -> str:
        return f"{self.mean:.3g} ({self.lower:.3g} to {self.upper:.3g})"


@dataclass(frozen=True, eq=False, repr=False)
class Estimable(Printed):
    """Made by `apcstan.estimable`. Each table has term, label, midpoint, mean, sd, lower, upper.

    Attributes:
        net_drift: The average change over time, in `drift_unit`, with its sd and interval.
        local_drift: The change over time at each age, in `drift_unit`.
        longitudinal_age: The age curve of the reference cohort, in `unit`.
        cross_sectional_age: The age curve in the reference period, in `unit`.
        period_rate_ratio: Each period against the reference, with the whole drift in it.
        cohort_rate_ratio: Each cohort against the reference, with the whole drift in it.
        fitted_trend: The rate over time at the reference age, in `unit`.
        deviations: Each effect less its straight line, on the predictor's scale.
        second_differences: How much each effect bends at each group, on the predictor's scale.
        tests: Wald tests for a result of `glm`, and otherwise None.
        reference: The labels of the reference age, period and cohort.
        prob: The probability that each interval holds.
        problems: Each reason to distrust the fit that these come from.

    Examples:
        >>> import apcstan
        >>> fit = apcstan.glm(apcstan.datasets.puerto_rico(), family="quasipoisson")
        >>> apcstan.estimable(fit).reference["age"]
        '30-34'
    """

    net_drift: Interval
    local_drift: pd.DataFrame
    longitudinal_age: pd.DataFrame
    cross_sectional_age: pd.DataFrame
    period_rate_ratio: pd.DataFrame
    cohort_rate_ratio: pd.DataFrame
    fitted_trend: pd.DataFrame
    deviations: pd.DataFrame
    second_differences: pd.DataFrame
    tests: pd.DataFrame | None
    reference: Mapping[str, str]
    prob: float
    unit: str
    drift_unit: str
    _caution: str = ""
    _note: str = ""
    problems: tuple[str, ...] = ()

    @property
    def note(self) -> str:
        """How to read the figures, where they are not plain rates of one population."""
        return self._note

    def to_frame(self) -> pd.DataFrame:
        """Put all the functions in one table.

        Returns:
            The rows of every table, after a column `function` that names it.
        """
        parts = {"net_drift": pd.DataFrame([self.net_drift._asdict()])}
        frame = pd.concat(
            parts | {name: getattr(self, name) for name in CURVES}, names=["function"]
        )
        return frame[self.local_drift.columns].droplevel(1).reset_index()

    def _summary_text(self) -> str:
        lines = [("net drift", f"{self.net_drift} {self.drift_unit}")]
        lines += [("reference", ", ".join(f"{t} {label}" for t, label in self.reference.items()))]
        lines += [("tables", ", ".join(CURVES))]
        lines += [("warning", self._caution)] * bool(self._caution)
        lines += [("note", self._note)] * bool(self._note)
        return described(f"Estimable functions, with {self.prob * 100:g}% intervals", lines)

    def _tables(self) -> list[pd.DataFrame]:
        drifts = self.local_drift.set_index("label").drop(columns=["term", "midpoint"])
        tests = [] if self.tests is None else [self.tests]
        return [drifts.rename_axis(columns="local drift"), *tests]

    def __repr__(self) -> str:
        return "\n\n".join([self._summary_text(), *map(tabulated, self._tables())])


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


def estimable(
    fit: Result,
    prob: float = 0.95,
    *,
    reference_age: Any = None,
    reference_period: Any = None,
    reference_cohort: Any = None,
) -> Estimable:
    """Give the drifts, age curves and rate ratios, which no split of the common trend changes.

    For a binomial family, drifts and ratios are of the odds. For a normal survey outcome, or a
    table of an outcome, they are differences in the outcome's own unit.

    Args:
        fit: A result of `fit`, of `regress` or of a classical estimator such as `glm`.
        prob: The probability that each interval holds.
        reference_age: A label, or an age inside one. By default it is the middle age group.
        reference_period: A label, or a year inside one. By default it is the middle period.
        reference_cohort: A label or a year of birth. By default it is the cohort that is at the
            reference age in the reference period.

    Returns:
        The net drift, and a table for each of the other functions.

    Examples:
        >>> import apcstan
        >>> fit = apcstan.glm(apcstan.datasets.puerto_rico(), family="quasipoisson")
        >>> found = apcstan.estimable(fit)
        >>> print(f"{found.net_drift.mean:.1f}", found.drift_unit)
        -2.7 % a year
    """
    layout, curves = layout_of(fit), fit.curves()
    given = dict(zip(TERMS, (reference_age, reference_period, reference_cohort), strict=True))
    nodes = reference_nodes(layout, given)
    every = functionals(layout, tuple(curves.labels), nodes)
    frames = {
        name: pd.DataFrame(
            {"term": f.term, "label": f.label, "midpoint": f.midpoint}
            | uncertainty.summary(curves, f.weights, layout.transform(f.scale), prob)
        )
        for name, f in every.items()
    }
    if own := with_own_predictor(fit):
        slopes = layout.transform("drift")(local_slopes(own))
        frames["local_drift"] = frames["local_drift"].assign(**intervals.summarise(slopes, prob))
    return Estimable(
        net_drift=first_interval(frames.pop("net_drift")),
        tests=uncertainty.wald_tests(curves, every) if isinstance(fit, Glm) else None,
        reference={term: layout.axis(term).labels[node] for term, node in nodes.items()},
        prob=prob,
        unit=layout.unit,
        drift_unit=DRIFT_UNITS[layout.link],
        _caution=fit.diagnostics.drift_problem if isinstance(fit, Fit) else "",
        _note=note_on(fit),
        problems=fit.problems,
        **frames,
    )


def drift_unit(fit: Fit) -> str:
    return DRIFT_UNITS[link_of(fit.table, fit.family)]


def net_drift(fit: Result, prob: float = 0.95) -> Interval:
    """That of `estimable`, without the cost of the rest."""
    layout, curves = layout_of(fit), fit.curves()
    weights = functionals(layout, tuple(curves.labels), reference_nodes(layout, {}))[
        "net_drift"
    ].weights
    found = uncertainty.summary(curves, weights, layout.transform("drift"), prob)
    return first_interval(pd.DataFrame(found))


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
    where, cells = shared_cells.find(*layouts)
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
        one, other = (shared_cells.values(*sides[i], cells[i][block]) for i in range(2))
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


def with_own_predictor(fit: Result) -> Fit | None:
    return fit if isinstance(fit, Fit) and fit.own_predictor else None


def local_slopes(fit: Fit) -> Array:
    """Draws x ages of an edited predictor's slope over time."""
    grid, eta = fit.table.grid, flat(fit.posterior["log_rate"].to_numpy())
    slopes = np.full((len(eta), len(grid.age)), np.nan)
    for node in range(len(grid.age)):
        if len(cells := positions(grid.age.node == node)) > 1:
            slopes[:, node] = eta[:, cells] @ slope_weights(grid.period_at[cells])
    return slopes


def reference_nodes(layout: Layout, given: Mapping[str, Any]) -> dict[str, int]:
    nodes = {term: (len(layout.axis(term)) - 1) // 2 for term in ("age", "period")}
    chosen = {
        t: layout.axis(t).position(label, t) for t, label in given.items() if label is not None
    }
    nodes |= chosen
    at = observations.midpoints_of(layout, TERMS)
    born = at["period"][nodes["period"]] - at["age"][nodes["age"]]
    return nodes | {"cohort": int(np.abs(at["cohort"] - born).argmin())} | chosen


def first_interval(frame: pd.DataFrame) -> Interval:
    return Interval(*(float(frame[name].iloc[0]) for name in Interval._fields))
