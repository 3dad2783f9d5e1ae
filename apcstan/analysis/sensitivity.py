"""`sensitivity`: all the solutions that fit equally well, and which one each assumption picks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis.assumptions import Limit, limit_of
from apcstan.arrays import Array
from apcstan.classical import codings, estimators
from apcstan.classical.estimate import Estimate
from apcstan.classical.likelihood import solve
from apcstan.display import Printed, described, tabulated
from apcstan.errors import DataWarning, InputError, check_choice, warn
from apcstan.models import drift
from apcstan.models.result import Result
from apcstan.models.scope import check_one_population
from apcstan.reading.reader import Data, as_table
from apcstan.tables.grid import TERMS

_SWEPT = ("effect", "dummy")


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Printed):
    """Made by `apcstan.sensitivity`. Slopes are by least squares, on the predictor's scale, a year.

    `solutions` places each estimator on the line. `trends` has the lowest and highest slope of
    each term among them. `bounds` has the slopes that the assumptions allow: infinite where they
    set no limit, and NaN where `contradiction` says why no solution meets them.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> rule = "the period trend is not positive"
        >>> found = apcstan.sensitivity(table, rule, family="quasipoisson")
        >>> round(found.at(0.25).implied_drift_share, 2)
        0.25
    """

    solutions: pd.DataFrame
    trends: pd.DataFrame
    bounds: pd.DataFrame
    assumptions: tuple[str, ...]
    contradiction: str | None
    _line: Estimate  # its period slope is zero
    _span: tuple[float, float, float]  # least, central and greatest amount along the line

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the range of each effect. `lower` and `upper` hold no sampling error.

        They are the bounds of the assumptions or, with none, of all estimators. `mean` is the
        solution midway between them or, where one end is open, at the other.

        Args:
            prob: It has no effect, and is taken so that any result can be asked alike.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
        """
        return estimators.segment_frame(self._line, *self._span)

    def at(self, drift_share: float) -> Estimate:
        """Pick one of the solutions that fit equally well.

        Args:
            drift_share: The trend's share for period: 0 is all cohort, and 1 is all period.

        Returns:
            That solution, with standard errors.
        """
        return self._line.with_drift_share(drift_share)

    def triplets(self, coding: str = "effect") -> pd.DataFrame:
        """The intrinsic estimate for every triplet of omitted categories.

        Args:
            coding: "effect" or "dummy".

        Returns:
            A row for each omitted age, period and cohort, with the slopes and the drift share.
        """
        amounts = _sweep(self._line, check_choice("coding", coding, _SWEPT))
        names = list(self._line.curves().labels.values())
        omitted = pd.MultiIndex.from_product(names, names=TERMS)
        return pd.DataFrame(_slopes(self._line, amounts.ravel()), omitted).reset_index()

    def _tables(self) -> list[pd.DataFrame]:
        return [self.solutions, self.bounds if self.assumptions else self.trends]

    def _summary_text(self) -> str:
        slopes = _own_slopes(self._line)
        fixed = (
            f"period + cohort slope = {slopes['cohort']:.4g} a year; age + period slope = "
            f"{slopes['age']:.4g}. The data fit every split of these equally well"
        )
        lines = [("data", self._line.table.describe()), ("identified", fixed)]
        lines += [("assumes", text) for text in self.assumptions]
        lines += [("warning", self.contradiction)] if self.contradiction else []
        return described(f"Sensitivity to the assumption, {self._line.family} family", lines)

    def __repr__(self) -> str:
        parts = [self._summary_text(), tabulated(self.solutions)]
        parts.append(f"Slopes among these estimators\n{tabulated(self.trends)}")
        if self.assumptions and not self.contradiction:
            parts.append(f"Slopes that the assumptions allow\n{tabulated(self.bounds)}")
        return "\n\n".join(parts)


def sensitivity(
    data: Data,
    assume: str | Sequence[str] = (),
    *,
    family: str | None = None,
    results: Mapping[str, Any] | None = None,
    **read_options: Any,
) -> Sensitivity:
    """Place the estimators on the line of best fits, and bound the effects by assumptions.

    Args:
        data: A file, a frame or a `Table`.
        assume: Sentences such as "the age effect does not fall between 40 and 70" or "the period
            trend is not positive". docs/estimators.md lists the forms.
        family: As for `glm`.
        results: More results to place, by name: any with all three terms, such as a `Fit`.
            Those that shrink or smooth lie only near the line, and are placed by period slope.
        **read_options: The options of `read`.

    Returns:
        Each estimator's slopes, and the slopes that the assumptions allow.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> rule = "the period trend is not positive"
        >>> found = apcstan.sensitivity(table, rule, family="quasipoisson")
        >>> float(found.bounds.loc["period", "highest"])
        0.0
    """
    table = as_table(data, read_options, sensitivity)
    line = solve(table, "apc", family).with_drift_share(0)
    assumptions = (assume,) if isinstance(assume, str) else tuple(assume or ())
    limits = [limit_of(sentence, line) for sentence in assumptions]
    amounts = _amounts(line, results or {})
    solutions = pd.DataFrame(_slopes(line, amounts.to_numpy()), amounts.index)
    first, last, contradiction = _allowed(limits)
    if contradiction:
        warn(contradiction, DataWarning)
    if limits:
        solutions["allowed"] = amounts.between(first - 1e-12, last + 1e-12)
    ends = np.array([first, last] if limits else [amounts.min(), amounts.max()])
    middle = np.nan if contradiction else ends[np.isfinite(ends)].mean()
    return Sensitivity(
        solutions=solutions,
        trends=_extremes(line, amounts.min(), amounts.max()),
        bounds=_extremes(line, first, last),
        assumptions=assumptions,
        contradiction=contradiction,
        _line=line,
        _span=(float(ends[0]), float(middle), float(ends[1])),
    )


def _amounts(line: Estimate, others: Mapping[str, Any]) -> pd.Series:
    """How far along the line each estimator lies."""
    placed: dict[str, Any] = {
        "all drift cohort": line,
        "all drift period": line.with_drift_share(1),
    }
    for coding, omit in [(c, o) for c in _SWEPT for o in ("last", "first")]:
        placed[f"intrinsic, {coding}, {omit}"] = estimators.intrinsic_on(line, coding, omit)
    placed["intrinsic, none omitted"] = estimators.intrinsic_on(line, "effect", None)
    placed["intrinsic, repeated"] = estimators.intrinsic_on(line, "repeated", None)
    for term, labels in line.curves().labels.items():
        placed[f"first two {term}s equal"] = estimators.constrained_on(line, term, *labels[:2])
    table = line.table
    if line.family != "binomial" and (table.kind == "outcome" or not (table.value == 0).any()):
        placed["ridge, GCV"] = estimators.ridge(table)
    amounts = {}
    for name, result in (placed | dict(others)).items():
        check_one_population(result, f"results[{name!r}]")
        if len(getattr(result, "terms", ())) < 3:
            raise InputError(f"results[{name!r}] is not a result with age, period and cohort.")
        amounts[name] = -float(_own_slopes(result)["period"])
    for coding in _SWEPT:
        swept = _sweep(line, coding)
        amounts[f"intrinsic, {coding}, lowest triplet"] = swept.max()
        amounts[f"intrinsic, {coding}, highest triplet"] = swept.min()
    return pd.Series(amounts).sort_values(ascending=False, kind="stable").rename_axis("estimator")


def _sweep(line: Estimate, coding: str) -> Array:
    curves = line.curves()
    return codings.sweep(curves.estimate, drift.null_direction(curves.midpoints), coding)


def _own_slopes(result: Result) -> dict[str, Array]:
    curves = result.curves()
    return drift.slopes(curves.estimate, curves.midpoints)


def _slopes(line: Estimate, amounts: Array) -> dict[str, Array]:
    own = _own_slopes(line)
    slopes = {
        f"{t}_slope": (own[t] + sign * amounts).round(14) + 0.0 for t, sign in drift.SIGNS.items()
    }
    common = float(own["period"] + own["cohort"]) or np.nan
    return slopes | {"drift_share": slopes["period_slope"] / common + 0.0}


def _extremes(line: Estimate, first: float, last: float) -> pd.DataFrame:
    slopes = _slopes(line, np.array([first, last]))
    rows = [np.sort(slopes[f"{term}_slope"]) for term in TERMS]
    return pd.DataFrame(rows, pd.Index(TERMS, name="term"), ["lowest", "highest"])


def _allowed(limits: Sequence[Limit]) -> tuple[float, float, str | None]:
    floors = [Limit(-np.inf, True, ""), *(limit for limit in limits if limit.at_least)]
    ceilings = [Limit(np.inf, False, ""), *(limit for limit in limits if not limit.at_least)]
    floor = max(floors, key=lambda limit: limit.amount)
    ceiling = min(ceilings, key=lambda limit: limit.amount)
    if floor.amount <= ceiling.amount + 1e-12:
        return floor.amount, ceiling.amount, None
    return (
        np.nan,
        np.nan,
        (
            f"The assumptions contradict the data: {floor.reason} needs a period slope of at most "
            f"{0 - floor.amount:.4g} a year, and {ceiling.reason} one of at least "
            f"{0 - ceiling.amount:.4g}. Sampling error is not allowed for."
        ),
    )
