"""`Bounds`: the trends and effects of a fit that some assumptions allow, with intervals."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from apcstan.analysis import intersection, uncertainty
from apcstan.analysis.assumptions import Limits, limits_of
from apcstan.analysis.interpretation import notes_on_bounds
from apcstan.analysis.intersection import Range
from apcstan.analysis.layout import layout_of
from apcstan.arrays import Array
from apcstan.classical.estimate import Estimate, solution_of
from apcstan.classical.estimators import MaxEntropy, Ridge
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import ApcWarning, DataWarning, InputError, warn
from apcstan.models import drift, intervals
from apcstan.models.fit import Fit
from apcstan.models.result import Result
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.tables.grid import TERMS

_LEAST_PROBABILITY = 0.05  # below which the assumptions contradict the data
_SCALES = {"log": "the log scale", "logit": "the log odds", "plain": "the outcome's own scale"}
_ROUNDING = 1e-11  # of the largest effect
_CLOSING = (
    'To close the bounds, add an assumption such as "the cohort trend is not {cohort}", '
    '"the period trend is not {period}" or "the age effect does not {age} between A and B".'
)
_NO_RANGE = Range(np.nan, np.nan, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _Line:
    """For each draw, the splits of the trend that fit alike, and the limits on them."""

    origin: drift.Effects  # the draws, from which amounts along the line are measured
    midpoints: drift.Effects
    assumptions: Sequence[Limits]

    @cached_property
    def exact(self) -> float:
        """The size of rounding errors, which follows an outcome's unit."""
        return _ROUNDING * max(float(np.abs(self.origin[term]).max()) for term in TERMS)

    @cached_property
    def slopes(self) -> dict[str, Array]:
        return drift.slopes(self.origin, self.midpoints)

    def range_of(self, at_origin: Array, per_amount: float, prob: float) -> Range:
        """The range of a quantity that has these draws, and changes so fast along the line."""
        values = at_origin[:, None]
        if abs(per_amount) < 1e-9:  # every split gives it alike, as for the middle group
            return intersection.range_within([values], [values], prob, self.exact)
        floors: list[Array] = []
        ceilings: list[Array] = []
        for limits in self.assumptions:
            side = floors if limits.at_least == (per_amount > 0) else ceilings
            side.append(values + per_amount * limits.amounts)
        return intersection.range_within(floors, ceilings, prob, self.exact)

    def worst_clash(self) -> tuple[float, str]:
        """The probability of the two assumptions that agree least, and their words."""
        clashes = [(1.0, "")]
        for floors, ceilings in itertools.product(self.assumptions, repeat=2):
            if floors.at_least and not ceilings.at_least:
                clash = intersection.worst_clash(floors.amounts, ceilings.amounts, self.exact)
                reasons = f"{floors.reasons[clash.floor]} and {ceilings.reasons[clash.ceiling]}"
                clashes.append((clash.probability, reasons))
        return min(clashes)


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Printed):
    """Made by `apcstan.sensitivity` from a fit. No bound depends on how the fit split the trend.

    Attributes:
        bounds: A row for each term. `lowest` and `highest` are the bounds of its least-squares
            slope, on the predictor's scale, a year. From `lower` to `upper` is the interval that
            also allows for sampling error. They are infinite where the assumptions set no limit,
            and NaN where there is a `contradiction`.
        probability: How far the data allow that some split of the trend meets all the assumptions.
            A high value does not show that they are true.
        contradiction: Where `probability` is under 0.05, the two assumptions that clash most.
        assumptions: The sentences that were given.
        prob: The probability that each interval holds the true value, if the assumptions are true.
        fit: The result that is bounded.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> fit = apcstan.regress(women, "kids", family="normal", age_width=12, seed=1)
        >>> result = apcstan.sensitivity(fit, "the period trend is not positive")
        >>> result.bounds.loc["period", ["lower", "upper"]].tolist()
        [-inf, 0.0]
    """

    bounds: pd.DataFrame
    probability: float
    contradiction: str | None
    assumptions: tuple[str, ...]
    prob: float
    fit: Result
    _line: _Line

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the intervals, in whole sentences. Empty if none was found."""
        return tuple(filter(None, [*self.fit.problems, _shrinkage_problem(self.fit)]))

    @property
    def notes(self) -> tuple[str, ...]:
        """How to read the bounds, where they are adjusted or are not of the fit's own effects."""
        return tuple(notes_on_bounds(self.fit))

    def effects(self, prob: float | None = None) -> pd.DataFrame:
        """Give the bounds of the intercept and of every effect, with intervals.

        `mean` is midway between the bounds or, where one is open, at the other. `sd` is empty.

        Args:
            prob: The probability that each interval holds. By default it is that of the bounds.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower, upper,
            lowest and highest.
        """
        if prob is None or prob == self.prob:
            return self._usual_effects.copy()
        return self._effects_at(prob)

    @cached_property
    def _usual_effects(self) -> pd.DataFrame:
        """They are kept, since for single years of age they take seconds."""
        return self._effects_at(self.prob)

    def _effects_at(self, prob: float) -> pd.DataFrame:
        curves = self.fit.curves()
        summaries = {}
        for term, direction in drift.null_direction(curves.midpoints).items():
            draws = self._line.origin[term].reshape(-1, direction.size)
            ranges = [
                _NO_RANGE if self.contradiction else self._line.range_of(values, change, prob)
                for values, change in zip(draws.T, direction.ravel(), strict=True)
            ]
            summaries[term] = _summary(ranges)
        nodes = {term: (curves.labels[term], curves.midpoints[term]) for term in TERMS}
        return intervals.effects_frame(summaries, nodes)

    def _summary_text(self) -> str:
        slopes = self._line.slopes
        sums = []
        for term in ("cohort", "age"):
            total = intervals.summarise(slopes["period"] + slopes[term], self.prob)
            interval = intervals.Interval(*map(float, total.values()))
            sums.append(f"period + {term} slope = {interval}")
        lines = [("identified", f"{'; '.join(sums)}. The data fit every split of these alike")]
        lines += [("assumes", text) for text in self.assumptions]
        lines.append(("allowed", _probability_text(self)))
        if self.assumptions and is_one_sided(self):
            lines.append(("open", closing_advice(self)))
        cautions = [*self.problems, self.contradiction]
        lines += [("warning", text) for text in cautions if text]
        lines += [("note", note) for note in self.notes]
        scale = _SCALES[layout_of(self.fit).link]
        heading = f"Bounds on the slopes a year, on {scale}, with {self.prob * 100:g}% intervals"
        return describe(heading, lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [] if self.contradiction else [self.bounds]

    def __repr__(self) -> str:
        if self.contradiction:
            return self._summary_text()
        caption = "The bounds (lowest, highest), and the interval that adds chance (lower, upper)"
        return f"{self._summary_text()}\n\n{caption}\n{tabulated(self.bounds)}"


def bounds_of(fit: Result, assumptions: tuple[str, ...], prob: float) -> Bounds:
    _check_can_be_bounded(fit)
    intervals.tails(prob)  # refuses a bad one
    line = _line_of(fit, assumptions)
    probability, reasons = line.worst_clash()
    contradiction = None
    if probability < _LEAST_PROBABILITY:
        contradiction = (
            f"The assumptions contradict the data: no split of the trend meets both {reasons}. "
            "That is more than chance would explain. Drop or weaken one of them."
        )
        warn(contradiction, DataWarning)
    if shrinkage := _shrinkage_problem(fit):
        warn(shrinkage, ApcWarning)
    rows = [
        _NO_RANGE if contradiction else line.range_of(line.slopes[term], drift.SIGNS[term], prob)
        for term in TERMS
    ]
    table = pd.DataFrame(rows, pd.Index(TERMS, name="term"))
    return Bounds(table, probability, contradiction, assumptions, prob, fit, line)


def probability_of(estimate: Estimate, assumptions: Sequence[str]) -> float:
    """`Bounds.probability` alone, with no warning. NaN where there are no standard errors."""
    if not _has_errors(estimate):
        return np.nan
    probability, _ = _line_of(estimate, assumptions).worst_clash()
    return probability


def _line_of(fit: Result, assumptions: Sequence[str]) -> _Line:
    axis_of = layout_of(fit).axis
    curves = fit.curves()
    origin = drift.centre(uncertainty.effect_draws(curves))
    limits = [limits_of(sentence, origin, axis_of) for sentence in assumptions]
    return _Line(origin, curves.midpoints, limits)


def is_one_sided(result: Bounds) -> bool:
    """Whether the trends are open on one side, so that no data could contradict them."""
    return bool(np.isinf(result.bounds).any(axis=None))


def closing_advice(result: Bounds) -> str:
    """What it would take to limit the open side."""
    if np.isinf(result.bounds.loc["period", "lowest"]):
        return _CLOSING.format(cohort="positive", period="negative", age="rise")
    return _CLOSING.format(cohort="negative", period="positive", age="fall")


def _probability_text(result: Bounds) -> str:
    if not result.assumptions:
        return 'any split. To bound it, assume something, such as "the age effect does not fall"'
    if is_one_sided(result):
        return "probability 1, since assumptions that limit only one side can always be met"
    return f"probability {result.probability:.2f} that some split of the trend meets them all"


def _check_can_be_bounded(fit: Result) -> None:
    if absent := [term for term in TERMS if term not in fit.terms]:
        raise InputError(
            f"This model has no {' or '.join(absent)} effect, which already settles the trend. "
            "To bound it by other assumptions, fit all of age, period and cohort."
        )
    if isinstance(fit, Fit) and fit.prior_only:
        raise InputError("Bounds say what the data allow, and this fit has prior_only=True.")
    if isinstance(fit, Ridge | MaxEntropy):
        raise InputError(
            f"{fit.method} gives no sound standard errors for the trends. Give glm() or fit()."
        )
    if isinstance(fit, Estimate) and not _has_errors(fit):
        raise InputError(
            "This estimate fits every cell exactly, so it has no standard errors. Give more cells, "
            "or give sensitivity() the table itself, for bounds without intervals."
        )


def _has_errors(estimate: Estimate) -> bool:
    return bool(np.isfinite(solution_of(estimate).covariance).all())


def _shrinkage_problem(fit: Result) -> str:
    """A table's fit says so itself, where its prior has moved the drift."""
    if not isinstance(fit, Regression):
        return ""
    posterior = survey_posterior(fit)
    # One such term is harmless, since the other two can carry both of the sums that data identify.
    if sum(posterior.prior[term] == "iid" for term in posterior.formula.terms) < 2:
        return ""
    return (
        "This model's random effects shrink the steady trend towards zero, and the bounds with it, "
        'so their intervals are too narrow. Bound a fit of regress() with prior="rw2".'
    )


def _summary(ranges: Sequence[Range]) -> intervals.Summary:
    table = pd.DataFrame(ranges)
    finite_bounds = table[["lowest", "highest"]].replace([-np.inf, np.inf], np.nan)
    table = table.assign(mean=finite_bounds.mean(axis=1), sd=np.nan)
    return {
        name: table[name].to_numpy() for name in (*intervals.Interval._fields, "lowest", "highest")
    }
