"""`Bounds`: the trends and effects of a fit that some assumptions allow, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from apcstan.analysis import intersection, uncertainty
from apcstan.analysis.assumptions import Limit, limits_of
from apcstan.analysis.interpretation import notes_on_bounds
from apcstan.analysis.intersection import Range
from apcstan.analysis.layout import layout_of
from apcstan.arrays import Array
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import DataWarning, InputError, warn
from apcstan.models import drift, intervals
from apcstan.models.fit import Fit
from apcstan.models.result import Result
from apcstan.tables.grid import TERMS

LEAST_PROBABILITY = 0.05  # below which the assumptions contradict the data
_SCALES = {"log": "the log scale", "logit": "the log odds", "plain": "the outcome's own scale"}
_NO_RANGE = Range(np.nan, np.nan, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _Line:
    """For each draw, the splits of the trend that fit alike, and the limits on them."""

    origin: drift.Effects  # the draws, from which amounts along the line are measured
    midpoints: drift.Effects
    limits: Sequence[Limit]

    @cached_property
    def floors(self) -> list[Limit]:
        return [limit for limit in self.limits if limit.at_least]

    @cached_property
    def ceilings(self) -> list[Limit]:
        return [limit for limit in self.limits if not limit.at_least]

    @cached_property
    def slopes(self) -> dict[str, Array]:
        return drift.slopes(self.origin, self.midpoints)

    def range_of(self, at_origin: Array, per_amount: float, prob: float) -> Range:
        """The range of a quantity that has these draws, and changes so fast along the line."""
        values = at_origin[:, None]
        if abs(per_amount) < 1e-9:  # every split gives it alike, as for the middle group
            return intersection.range_within(values, values, prob)
        at_floors = values + per_amount * _amounts(self.floors)
        at_ceilings = values + per_amount * _amounts(self.ceilings)
        if per_amount > 0:
            return intersection.range_within(at_floors, at_ceilings, prob)
        return intersection.range_within(at_ceilings, at_floors, prob)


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
        cautions = [*self.fit.problems, self.contradiction]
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
    # A classical estimate's layout, like its curves, lacks any group that has no events.
    layout = layout_of(fit)
    _check_has_line(fit)
    intervals.tails(prob)
    curves = fit.curves()
    origin = drift.centre(uncertainty.effect_draws(curves))
    line = _Line(origin, curves.midpoints, limits_of(assumptions, origin, layout.axis))
    probability, reasons = _clash(line.floors, line.ceilings)
    contradiction = None
    if probability < LEAST_PROBABILITY:
        contradiction = (
            f"The assumptions contradict the data: no split of the trend meets both {reasons}. "
            "That is more than chance would explain. Drop or weaken one of them."
        )
        warn(contradiction, DataWarning)
    rows = [
        _NO_RANGE if contradiction else line.range_of(line.slopes[term], drift.SIGNS[term], prob)
        for term in TERMS
    ]
    table = pd.DataFrame(rows, pd.Index(TERMS, name="term"))
    return Bounds(table, probability, contradiction, assumptions, prob, fit, line)


def probability_of(limits: Sequence[Limit]) -> float:
    """How far the draws of these limits allow some amount that meets them all."""
    floors = [limit for limit in limits if limit.at_least]
    ceilings = [limit for limit in limits if not limit.at_least]
    return _clash(floors, ceilings)[0]


def is_one_sided(result: Bounds) -> bool:
    """Whether the trends are open on one side, so that no data could contradict them."""
    return bool(np.isinf(result.bounds).any(axis=None))


def _probability_text(result: Bounds) -> str:
    if not result.assumptions:
        return 'any split. To bound it, assume something, such as "the age effect does not fall"'
    if is_one_sided(result):
        return "probability 1, since assumptions that limit only one side can always be met"
    return f"probability {result.probability:.2f} that some split of the trend meets them all"


def _check_has_line(fit: Result) -> None:
    if absent := [term for term in TERMS if term not in fit.terms]:
        raise InputError(
            f"This model has no {' or '.join(absent)} effect, which already settles the trend. "
            "To bound it by other assumptions, fit all of age, period and cohort."
        )
    if isinstance(fit, Fit) and fit.prior_only:
        raise InputError("Bounds say what the data allow, and this fit has prior_only=True.")


def _clash(floors: Sequence[Limit], ceilings: Sequence[Limit]) -> tuple[float, str]:
    """The probability that the limits can all be met, and the two that clash most, in words."""
    if not (floors and ceilings):
        return 1.0, ""
    clash = intersection.worst_clash(_amounts(floors), _amounts(ceilings))
    return clash.probability, f"{floors[clash.floor].reason} and {ceilings[clash.ceiling].reason}"


def _amounts(limits: Sequence[Limit]) -> Array:
    """Draws x limits."""
    if not limits:
        return np.empty((1, 0))
    return np.column_stack([limit.amount for limit in limits])


def _summary(ranges: Sequence[Range]) -> intervals.Summary:
    table = pd.DataFrame(ranges)
    finite_bounds = table[["lowest", "highest"]].replace([-np.inf, np.inf], np.nan)
    table = table.assign(mean=finite_bounds.mean(axis=1), sd=np.nan)
    return {
        name: table[name].to_numpy() for name in (*intervals.Interval._fields, "lowest", "highest")
    }
