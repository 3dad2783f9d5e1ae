"""`sensitivity`: all the solutions that fit equally well, and which one each assumption picks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd

from apcstan.analysis.assumptions import Limits, limits_of
from apcstan.analysis.bounds import Bounds, bounds_of, probability_of
from apcstan.analysis.comparison import Comparison
from apcstan.arrays import Array
from apcstan.classical import codings, estimators
from apcstan.classical.estimate import Estimate, estimate_in_unit, solution_of
from apcstan.classical.likelihood import solve
from apcstan.classical.solution import Segment, Solution
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import DataWarning, InputError, check_choice, listing, warn
from apcstan.models import drift
from apcstan.models.fit import Fit
from apcstan.models.result import Result
from apcstan.models.scope import check_one_population
from apcstan.reading.reader import Data, as_table
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.surveys.regression import Regression
from apcstan.surveys.selection import Selection
from apcstan.tables.grid import TERMS

_CODINGS_THAT_OMIT = ("effect", "dummy")
_ROUNDING = 1e-12  # amounts along the line that differ by less are the same


class _Limit(NamedTuple):
    amount: float
    reason: str


class _Allowed(NamedTuple):
    """The amounts along the line that meet the assumptions. NaN if there is a contradiction."""

    first: float
    last: float
    contradiction: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printed):
    """Made by `apcstan.sensitivity` from a table. The slopes hold no sampling error.

    They are by least squares, on the predictor's scale, a year.
    `solutions` places each estimator on the line. `trends` has the lowest and highest slope of
    each term among them. `bounds` has the slopes that the assumptions allow: infinite where they
    set no limit, and NaN where `contradiction` says why no solution meets them.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> rule = "the period trend is not positive"
        >>> result = apcstan.sensitivity(table, rule, family="quasipoisson")
        >>> round(result.at(0.25).implied_drift_share, 2)
        0.25
    """

    solutions: pd.DataFrame
    trends: pd.DataFrame
    bounds: pd.DataFrame
    assumptions: tuple[str, ...]
    contradiction: str | None
    _origin: Estimate  # amounts along the line are measured from it. Its period slope is zero
    _segment: Segment  # the stretch that `effects` shows

    @cached_property
    def probability(self) -> float:
        """How far the data allow the assumptions, given sampling error, as for `Bounds`."""
        return probability_of(self._origin, self.assumptions)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the range of each effect. `lower` and `upper` hold no sampling error.

        They are the bounds of the assumptions or, with none, of all estimators. `mean` is the
        solution midway between them or, where one end is open, at the other.

        Args:
            prob: It has no effect, and is taken so that any result can be asked alike.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
        """
        return solution_of(self._origin).segment_frame(self._segment, self._origin.table)

    def at(self, drift_share: float) -> Estimate:
        """Pick one of the solutions that fit equally well.

        Args:
            drift_share: The trend's share for period: 0 is all cohort, and 1 is all period.

        Returns:
            That solution, with standard errors.
        """
        return self._origin.with_drift_share(drift_share)

    def triplets(self, coding: str = "effect") -> pd.DataFrame:
        """The intrinsic estimate for every triplet of omitted categories.

        Args:
            coding: "effect" or "dummy".

        Returns:
            A row for each omitted age, period and cohort, with the slopes and the drift share.
        """
        coding = check_choice("coding", coding, _CODINGS_THAT_OMIT)
        amounts = _triplet_amounts(solution_of(self._origin), coding)
        labels = list(self._origin.curves().labels.values())
        omitted = pd.MultiIndex.from_product(labels, names=TERMS)
        return pd.DataFrame(_slopes_at(self._origin, amounts.ravel()), omitted).reset_index()

    def _tables(self) -> list[pd.DataFrame]:
        return [self.solutions, self.bounds if self.assumptions else self.trends]

    def _summary_text(self) -> str:
        slopes = _slopes_of(self._origin)
        identified = (
            f"period + cohort slope = {slopes['cohort']:.4g} a year; age + period slope = "
            f"{slopes['age']:.4g}. The data fit every split of these equally well"
        )
        lines = [("data", self._origin.table.describe()), ("identified", identified)]
        lines += [("assumes", text) for text in self.assumptions]
        if self.contradiction:
            lines.append(("warning", self.contradiction))
        return describe(f"Sensitivity to the assumption, {self._origin.family} family", lines)

    def __repr__(self) -> str:
        parts = [self._summary_text(), tabulated(self.solutions)]
        parts.append(f"Slopes among these estimators\n{tabulated(self.trends)}")
        if self.assumptions and not self.contradiction:
            parts.append(f"Slopes that the assumptions allow\n{tabulated(self.bounds)}")
        return "\n\n".join(parts)


def sensitivity_in_unit(result: Sensitivity, per: float) -> Sensitivity:
    """The same analysis, with its rates for each `per`."""
    origin = result._origin  # noqa: SLF001 - the one door to it
    return replace(result, _origin=estimate_in_unit(origin, per))


@overload
def sensitivity(
    data: Result | Comparison | Selection, assume: str | Sequence[str] = (), *, prob: float = 0.95
) -> Bounds: ...


@overload
def sensitivity(
    data: Data,
    assume: str | Sequence[str] = (),
    *,
    family: str | None = None,
    results: Mapping[str, Any] | None = None,
    **read_options: Any,
) -> Sensitivity: ...


@takes_exposure_second
def sensitivity(
    data: Data | Result | Comparison | Selection,
    assume: str | Sequence[str] = (),
    *,
    prob: float | None = None,
    family: str | None = None,
    results: Mapping[str, Any] | None = None,
    **read_options: Any,
) -> Bounds | Sensitivity:
    """Bound the trends of age, period and cohort by what you are willing to assume.

    Args:
        data: A fit that has all three terms, of a table or of a survey, or a classical estimate.
            Or else a file, a frame or a `Table` of rates, on which the usual estimators are placed.
        assume: Sentences such as "the age effect does not fall between 40 and 70" or "the period
            trend is not positive". docs/bounds.md lists the forms.
        prob: For a fit, the probability that each interval holds. It is 0.95 by default.
        family: For a table, as for `glm`.
        results: For a table, more results to place, by name: any with all three terms. Those that
            shrink or smooth lie only near the line, and are placed by their period slope.
        **read_options: For a table, the options of `read`.

    Returns:
        For a fit, `Bounds`: the slopes that the assumptions allow, with intervals, and the
        `probability` that some split of the trend meets them. For a table, a `Sensitivity`: each
        estimator's slopes, and the bounds without intervals.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(table, family="negbin", interaction=True, method="laplace", seed=1)
        >>> rules = ["the period trend is not positive", "the cohort trend is not positive"]
        >>> result = apcstan.sensitivity(fit, rules)
        >>> period = result.bounds.loc["period"]
        >>> result.probability, bool(period["lower"] < -0.03), float(period["upper"])
        (1.0, True, 0.0)
    """
    assumptions = (assume,) if isinstance(assume, str) else tuple(assume or ())
    if isinstance(data, Comparison):
        data = data.fits["apc"]
    if isinstance(data, Selection):
        data = data.best
    if isinstance(data, Fit | Regression | Estimate):
        options = {"family": family, "results": results, **read_options}
        if unused := [f"{name}=" for name, value in options.items() if value is not None]:
            raise InputError(f"This has been fitted already. Leave out {listing(unused)}.")
        return bounds_of(data, assumptions, 0.95 if prob is None else prob)
    if prob is not None:
        raise InputError("A table's bounds have no intervals. For prob=, give its fit() or glm().")
    origin = solve(as_table(data, read_options, sensitivity), "apc", family).with_drift_share(0)
    return _among_estimators(origin, assumptions, results)


def _among_estimators(
    origin: Estimate, assumptions: tuple[str, ...], results: Mapping[str, Any] | None
) -> Sensitivity:
    solution = solution_of(origin)
    limits = [limits_of(text, solution.effects, solution.table.axis) for text in assumptions]
    amounts = _estimator_amounts(origin, results or {})
    solutions = pd.DataFrame(_slopes_at(origin, amounts.to_numpy()), amounts.index)
    allowed = _allowed_by(limits)
    if allowed.contradiction:
        warn(allowed.contradiction, DataWarning)
    if limits:
        solutions["allowed"] = amounts.between(allowed.first - _ROUNDING, allowed.last + _ROUNDING)
        ends = np.array([allowed.first, allowed.last])
    else:
        ends = np.array([amounts.min(), amounts.max()])
    middle = np.nan if allowed.contradiction else ends[np.isfinite(ends)].mean()
    return Sensitivity(
        solutions=solutions,
        trends=_slope_ranges(origin, amounts.min(), amounts.max()),
        bounds=_slope_ranges(origin, allowed.first, allowed.last),
        assumptions=assumptions,
        contradiction=allowed.contradiction,
        _origin=origin,
        _segment=Segment(float(ends[0]), float(middle), float(ends[1])),
    )


def _standard_estimates(origin: Estimate) -> dict[str, Estimate]:
    """The estimates that every analysis places on the line, by name."""
    estimates = {"all drift cohort": origin, "all drift period": origin.with_drift_share(1)}
    for coding in _CODINGS_THAT_OMIT:
        for omit in ("last", "first"):
            name = f"intrinsic, {coding}, {omit}"
            estimates[name] = estimators.intrinsic_on(origin, coding, omit)
    estimates["intrinsic, none omitted"] = estimators.intrinsic_on(origin, "effect", None)
    estimates["intrinsic, repeated"] = estimators.intrinsic_on(origin, "repeated", None)
    for term, labels in origin.curves().labels.items():
        name = f"first two {term}s equal"
        estimates[name] = estimators.constrained_on(origin, term, *labels[:2])
    # Ridge regression fits an outcome or log rates: never logits, and no rate of zero.
    table = origin.table
    has_zero_rate = table.kind != "outcome" and (table.value == 0).any()
    if origin.family != "binomial" and not has_zero_rate:
        estimates["ridge, GCV"] = estimators.ridge(table)
    return estimates


def _estimator_amounts(origin: Estimate, other_results: Mapping[str, Any]) -> pd.Series:
    """How far along the line each estimator lies, from the lowest period slope to the highest."""
    amounts = {}
    for name, result in (_standard_estimates(origin) | dict(other_results)).items():
        check_one_population(result, f"results[{name!r}]")
        if len(getattr(result, "terms", ())) < 3:
            raise InputError(f"results[{name!r}] is not a result with age, period and cohort.")
        # Each unit along the line takes 1 from the period slope, which is 0 at the origin.
        amounts[name] = -float(_slopes_of(result)["period"])
    for coding in _CODINGS_THAT_OMIT:
        triplets = _triplet_amounts(solution_of(origin), coding)
        amounts[f"intrinsic, {coding}, lowest triplet"] = triplets.max()
        amounts[f"intrinsic, {coding}, highest triplet"] = triplets.min()
    return pd.Series(amounts).sort_values(ascending=False, kind="stable").rename_axis("estimator")


def _triplet_amounts(solution: Solution, coding: str) -> Array:
    """How far along the line the intrinsic estimate lies, for each omitted triplet."""
    return codings.sweep(solution.effects, drift.null_direction(solution.midpoints), coding)


def _slopes_of(result: Result) -> dict[str, Array]:
    curves = result.curves()
    return drift.slopes(curves.estimate, curves.midpoints)


def _slopes_at(origin: Estimate, amounts: Array) -> dict[str, Array]:
    """A column for each term's slope, and one for the drift share, at amounts along the line."""
    origin_slopes = _slopes_of(origin)
    columns = {}
    for term, sign in drift.SIGNS.items():
        slopes = (origin_slopes[term] + sign * amounts).round(14)
        columns[f"{term}_slope"] = _without_negative_zero(slopes)
    common_trend = float(origin_slopes["period"] + origin_slopes["cohort"])
    if common_trend == 0:
        common_trend = np.nan  # there is nothing to share
    columns["drift_share"] = _without_negative_zero(columns["period_slope"] / common_trend)
    return columns


def _without_negative_zero(values: Array) -> Array:
    """The values with 0 in place of -0, which would print with its sign."""
    return values + 0.0


def _slope_ranges(origin: Estimate, first: float, last: float) -> pd.DataFrame:
    """The lowest and highest slope of each term between two amounts along the line."""
    slopes = _slopes_at(origin, np.array([first, last]))
    rows = [np.sort(slopes[f"{term}_slope"]) for term in TERMS]
    return pd.DataFrame(rows, pd.Index(TERMS, name="term"), ["lowest", "highest"])


def _allowed_by(assumptions: Sequence[Limits]) -> _Allowed:
    floor = _Limit(-np.inf, reason="")
    ceiling = _Limit(np.inf, reason="")
    for limits in assumptions:
        # Rounded, so that two assumptions that pin one solution do not cross by a last digit.
        amounts = limits.amounts.round(14)
        for limit in map(_Limit, amounts.tolist(), limits.reasons):
            if limits.at_least and limit.amount > floor.amount:
                floor = limit
            if not limits.at_least and limit.amount < ceiling.amount:
                ceiling = limit
    if floor.amount <= ceiling.amount + _ROUNDING:
        return _Allowed(floor.amount, ceiling.amount, None)
    # The period slope is minus the amount. Taking it from 0 keeps a zero from printing as -0.
    highest_slope = 0 - floor.amount
    lowest_slope = 0 - ceiling.amount
    contradiction = (
        f"The assumptions contradict the data: {floor.reason} needs a period slope of at most "
        f"{highest_slope:.4g} a year, and {ceiling.reason} one of at least {lowest_slope:.4g}. "
        "Sampling error is not allowed for. To allow for it, give sensitivity() a fit."
    )
    return _Allowed(np.nan, np.nan, contradiction)
