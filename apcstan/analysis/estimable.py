"""`estimable`: what the data determine, whatever the split of the trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis import local_drifts, uncertainty
from apcstan.analysis.functionals import Functional, functionals
from apcstan.analysis.interpretation import note_on
from apcstan.analysis.layout import DRIFT_UNITS, Layout, layout_of, link_of
from apcstan.classical.likelihood import Glm
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import DispersionWarning, warn
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit
from apcstan.models.intervals import Interval
from apcstan.models.result import Curves, Result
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
        problems: Each reason to distrust the fit that these come from, or its local drifts.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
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
    _contradiction: str = ""

    @property
    def note(self) -> str:
        """How to read the figures, where they are not plain rates of one population."""
        return self._note

    def to_frame(self) -> pd.DataFrame:
        """Put all the functions in one table.

        Returns:
            The rows of every table, after a column `function` that names it.
        """
        tables = {"net_drift": pd.DataFrame([self.net_drift._asdict()])}
        tables |= {name: getattr(self, name) for name in CURVES}
        frame = pd.concat(tables, names=["function"])
        return frame[self.local_drift.columns].droplevel(1).reset_index()

    def _summary_text(self) -> str:
        references = [f"{term} {label}" for term, label in self.reference.items()]
        lines = [
            ("net drift", f"{self.net_drift} {self.drift_unit}"),
            ("reference", ", ".join(references)),
            ("tables", ", ".join(CURVES)),
        ]
        lines += [("warning", text) for text in (self._caution, self._contradiction) if text]
        if self._note:
            lines.append(("note", self._note))
        return describe(f"Estimable functions, with {self.prob * 100:g}% intervals", lines)

    def _tables(self) -> list[pd.DataFrame]:
        drifts = self.local_drift.set_index("label").drop(columns=["term", "midpoint"])
        tables = [drifts.rename_axis(columns="local drift")]
        if self.tests is not None:
            tables.append(self.tests)
        return tables

    def __repr__(self) -> str:
        return "\n\n".join([self._summary_text(), *map(tabulated, self._tables())])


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
    table of an outcome, they are differences in the outcome's own unit. It warns where the slope
    of an age's own data contradicts its local drift.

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
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> functions = apcstan.estimable(fit)
        >>> print(f"{functions.net_drift.mean:.0f}", functions.drift_unit)
        -3 % a year
    """
    requested = {"age": reference_age, "period": reference_period, "cohort": reference_cohort}
    functions = estimable_quietly(fit, prob, requested)
    if contradiction := contradiction_of(functions):  # the fit has warned of its own problems
        warn(contradiction, DispersionWarning)
    return functions


def contradiction_of(functions: Estimable) -> str:
    """The warning that an age's own slope contradicts its local drift, or nothing."""
    return functions._contradiction  # noqa: SLF001 - the one door to it


def estimable_quietly(
    fit: Result, prob: float = 0.95, requested: Mapping[str, Any] | None = None
) -> Estimable:
    """`estimable` without its warning. `requested` has the user's reference for each term."""
    layout = layout_of(fit)
    curves = fit.curves()
    reference = _reference_nodes(layout, requested or {})
    functions = functionals(layout, tuple(curves.labels), reference)
    frames = {name: _frame(function, layout, curves, prob) for name, function in functions.items()}
    slopes = local_drifts.fitted_slopes(fit)
    if slopes is not None:
        drifts = layout.transform("drift")(slopes)
        frames["local_drift"] = frames["local_drift"].assign(**intervals.summarise(drifts, prob))
    contradiction = local_drifts.contradiction(fit, layout, frames["local_drift"])
    return Estimable(
        net_drift=first_interval(frames.pop("net_drift")),
        tests=uncertainty.wald_tests(curves, functions) if isinstance(fit, Glm) else None,
        reference={term: layout.axis(term).labels[node] for term, node in reference.items()},
        prob=prob,
        unit=layout.unit,
        drift_unit=DRIFT_UNITS[layout.link],
        _caution=fit.diagnostics.drift_problem if isinstance(fit, Fit) else "",
        _contradiction=contradiction,
        _note=note_on(fit),
        problems=(*fit.problems, contradiction) if contradiction else fit.problems,
        **frames,
    )


def drift_unit(fit: Fit) -> str:
    return DRIFT_UNITS[link_of(fit.table, fit.family)]


def net_drift(fit: Result, prob: float = 0.95) -> Interval:
    """The net drift as `estimable` gives it, without the cost of summarising the rest."""
    layout = layout_of(fit)
    curves = fit.curves()
    function = default_functionals(layout, curves)["net_drift"]
    return first_interval(_frame(function, layout, curves, prob))


def default_functionals(layout: Layout, curves: Curves) -> dict[str, Functional]:
    """The estimable functions at the default reference age, period and cohort."""
    return functionals(layout, tuple(curves.labels), _reference_nodes(layout, {}))


def first_interval(frame: pd.DataFrame) -> Interval:
    """The first row of a table that has a mean, sd, lower and upper."""
    return Interval(*(float(frame[name].iloc[0]) for name in Interval._fields))


def _frame(function: Functional, layout: Layout, curves: Curves, prob: float) -> pd.DataFrame:
    """The table of one estimable function."""
    labels = {"term": function.term, "label": function.label, "midpoint": function.midpoint}
    summary = uncertainty.summary(curves, function.weights, layout.transform(function.scale), prob)
    return pd.DataFrame(labels | summary)


def _reference_nodes(layout: Layout, requested: Mapping[str, Any]) -> dict[str, int]:
    """Each term's reference node: the one that the user asks for, or else the default."""
    nodes = {term: (len(layout.axis(term)) - 1) // 2 for term in ("age", "period")}
    for term, label in requested.items():
        if label is not None:
            nodes[term] = layout.axis(term).position(label, term)
    if "cohort" not in nodes:
        midpoints = observations.midpoints_of(layout, TERMS)
        birth_year = midpoints["period"][nodes["period"]] - midpoints["age"][nodes["age"]]
        nodes["cohort"] = int(np.abs(midpoints["cohort"] - birth_year).argmin())
    return nodes
