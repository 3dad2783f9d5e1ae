"""Estimators that split the trend by a rule: intrinsic, constrained, ridge, maximum entropy."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from apcstan.arrays import Array, positions
from apcstan.classical import codings
from apcstan.classical.estimate import Estimate
from apcstan.classical.likelihood import check_identified, solve
from apcstan.classical.ridge_path import PENALTIES, Path
from apcstan.errors import InputError, check_choice, check_number
from apcstan.models import drift, observations
from apcstan.reading.reader import Data, as_table
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

Omit = str | Sequence[Any] | None


@dataclass(frozen=True, eq=False, repr=False)
class Ridge(Estimate):
    """Made by `apcstan.ridge`. `gcv` is the curve, with columns penalty and gcv."""

    penalty: float
    gcv: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class MaxEntropy(Estimate):
    """Made by `apcstan.max_entropy`."""

    bounds: tuple[float, float]
    _reach: float  # from the middle of the segment to either end, along the line

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """`lower` and `upper` are the ends of the segment, whatever `prob` is. There is no sd."""
        return segment_frame(self, -self._reach, 0.0, self._reach)

    def with_drift_share(self, share: float) -> Estimate:
        return self._as(Estimate, method="Least squares").with_drift_share(share)


def intrinsic(
    data: Data,
    coding: str = "effect",
    omit: Omit = "last",
    family: str | None = None,
    **read_options: Any,
) -> Estimate:
    """The intrinsic estimator: of all best fits, the one with the smallest coefficients.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        coding: "effect", "dummy" or "repeated". Effects are reported centred in each case.
        omit: "last", "first", "none", or the omitted (age, period, cohort), by their labels or
            their positions from 1. Repeated coding omits nothing.
        family: As for `glm`.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        An `Estimate`, with `effects()`, `rates()` and the `assumption` that it rests on.

    Examples:
        >>> import apcstan
        >>> cancer = apcstan.datasets.ontario()
        >>> effects = apcstan.intrinsic(cancer).effects()
        >>> effects.query("term == 'age'")["mean"].round(2).tolist()[:3]  # as in Xu (2014)
        [-1.88, -0.51, 0.05]
    """
    check_choice("coding", coding, codings.CODINGS)
    line = solve(as_table(data, read_options, intrinsic), "apc", family)
    return intrinsic_on(line, coding, omit)


def intrinsic_on(line: Estimate, coding: str, omit: Omit) -> Estimate:
    omitted = _omitted(line._fitted, omit)
    names = [f"{t} {line._fitted.axis(t).labels[i]}" for t, i in omitted.items() if i is not None]
    if coding == "repeated":
        smallest = "the differences between neighbouring categories"
    elif not names:
        smallest = "all centred effects"
    else:
        relation = "centred effects other than" if coding == "effect" else "differences from"
        smallest = f"the {relation} {', '.join(names)} ({coding} coding)"
    weights = codings.constraint(drift.null_direction(line._midpoints()), coding, omitted)
    assumption = f"{smallest} have the least sum of squares that fits the data"
    return replace(line._where_zero(weights, assumption), method="Intrinsic estimator")


def constrained(
    data: Data, equal: Sequence[Any], family: str | None = None, **read_options: Any
) -> Estimate:
    """The best fit in which two categories have the same effect.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        equal: A term and two of its labels, as in ("period", "1960-1964", "1965-1969").
        family: As for `glm`.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        An `Estimate`, with `effects()`, `rates()` and the `assumption` that it rests on.

    Examples:
        >>> import apcstan
        >>> cancer = apcstan.datasets.ontario()
        >>> result = apcstan.constrained(cancer, ("period", "1960-1964", "1965-1969"))
        >>> period = result.effects().query("term == 'period'")["mean"]
        >>> bool(abs(period.iloc[0] - period.iloc[1]) < 1e-9)
        True
    """
    if isinstance(equal, str) or not isinstance(equal, Sequence) or len(equal) != 3:
        raise InputError(f'equal is {equal!r}. Give a term and two labels: ("age", 20, 25).')
    check_choice("term", equal[0], TERMS)
    return constrained_on(solve(as_table(data, read_options, constrained), "apc", family), *equal)


def constrained_on(line: Estimate, term: str, first: object, second: object) -> Estimate:
    axis = line._fitted.axis(term)
    one, other = axis.position(first, term), axis.position(second, term)
    if one == other:
        raise InputError(
            f"{first!r} and {second!r} are the same {term}, {axis.labels[one]}, so the constraint "
            f"identifies nothing. Name two different {term}s."
        )
    weights = np.eye(len(axis))[one] - np.eye(len(axis))[other]
    assumption = f"the {term}s {axis.labels[one]} and {axis.labels[other]} have equal effects"
    return replace(line._where_zero({term: weights}, assumption), method="Constrained estimator")


def ridge(data: Data, penalty: float | None = None, **read_options: Any) -> Ridge:
    """Ridge regression of log rates, or of an outcome.

    As in Xu (2014), the coding is effect coding without the last categories, and the intercept is
    penalised too. So the result depends a little on the unit of the rates.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        penalty: How strongly the coefficients are drawn towards zero. With None, generalised
            cross-validation (GCV) chooses it.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        An `Estimate` that also has the `penalty`. `plots.gcv` shows how it was chosen.

    Examples:
        >>> import apcstan
        >>> cancer = apcstan.datasets.ontario()
        >>> print(f"{apcstan.ridge(cancer).penalty:.2f}")
        0.05
    """
    table = as_table(data, read_options, ridge)
    y = observations.likelihood_of(table, observations.resolve_family(table, "normal")).y
    check_identified(table, "apc")
    basis = block_diag(1.0, *(codings.effect_coding(len(table.axis(term))) for term in TERMS))
    blocks = observations.blocks_of(table, TERMS)
    path = Path(observations.design_of(table, blocks, table.observed, basis), y)
    chosen = path.best() if penalty is None else check_number("penalty", penalty, above=0)
    rss, df = map(float, path.residuals(chosen))
    estimate, covariance = path.solution(chosen)
    at_edge = penalty is None and not PENALTIES[1] < chosen < PENALTIES[-2]
    return Ridge(
        table=table,
        method="Ridge regression",
        model="apc",
        family="normal",
        assumption="the effect-coded coefficients, without the last categories, are near zero: "
        f"penalty {chosen:.3g}{', chosen by GCV' if penalty is None else ''}",
        deviance=rss,
        df=df,
        dispersion=rss / df,
        notes=("GCV has no minimum: this penalty is the end of the search.",) if at_edge else (),
        _fitted=table,
        _estimate=estimate,
        _covariance=covariance,
        penalty=chosen,
        gcv=pd.DataFrame({"penalty": PENALTIES, "gcv": path.gcv(PENALTIES)}),
    )


def max_entropy(data: Data, bounds: Sequence[float] = (0, 1), **read_options: Any) -> MaxEntropy:
    """The middle of the solutions that a bounded outcome allows (Browning et al. 2012).

    The outcome, or the rate, is modelled as it stands, with no logarithm.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        bounds: The least and the greatest value that the outcome can take, in the data's unit.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        An `Estimate`, with `effects()`, `rates()` and the `assumption` that it rests on.

    Examples:
        >>> import apcstan
        >>> cancer = apcstan.datasets.ontario()
        >>> result = apcstan.max_entropy(cancer, bounds=(0, 100))
        >>> result.assumption
        'every best fit whose effects lie within ±100 is equally likely'
    """
    table = as_table(data, read_options, max_entropy)
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise InputError(f"bounds is {bounds!r}. Give the least and greatest value, as in (0, 1).")
    low = check_number("The lower bound", bounds[0])
    high = check_number("The upper bound", bounds[1], above=low)
    for cell in positions((table.value < low) | (table.value > high)):
        raise InputError(
            f"The {table.unit} is {table.value[cell]:g} ({table.name_cell(cell)}), outside the "
            f"bounds {low:g} to {high:g}. Give bounds= in the unit of the data."
        )
    line = solve(replace(table, kind="outcome"), "apc", "normal")
    first, last = _segment(line._estimate[1:], line._direction()[1:], high - low)
    if first > last:
        raise InputError(
            f"No best fit has every effect within ±{high - low:g}, as an outcome from {low:g} to "
            f"{high:g} implies. The table is too far from additive for this estimator."
        )
    return line._as(
        MaxEntropy,
        table=table,
        method="Maximum entropy estimator",
        assumption=f"every best fit whose effects lie within ±{high - low:g} is equally likely",
        _estimate=line._estimate + (first + last) / 2 * line._direction(),
        bounds=(low, high),
        _reach=(last - first) / 2,
    )


def segment_frame(line: Estimate, first: float, middle: float, last: float) -> pd.DataFrame:
    """Effects at a point of the line, between those at two ends, which may be infinite."""
    direction = line._direction().round(12)
    ends = [np.where(direction != 0, end, 0) * direction for end in (first, last)]
    lower, upper = line._estimate + np.sort(ends, axis=0)
    mean = line._estimate + middle * direction
    return line._frame({"mean": mean, "sd": mean * np.nan, "lower": lower, "upper": upper})


def _segment(effects: Array, direction: Array, limit: float) -> tuple[float, float]:
    """The amounts of `direction` that keep every effect within the limit."""
    moving = np.abs(direction) > 1e-9
    if (np.abs(effects[~moving]) > limit).any():
        return np.inf, -np.inf
    ends = np.sort([(end - effects[moving]) / direction[moving] for end in (-limit, limit)], axis=0)
    return float(ends[0].max()), float(ends[1].min())


def _omitted(table: Table, omit: Omit) -> dict[str, int | None]:
    sizes = {term: len(table.axis(term)) for term in TERMS}
    if omit is None or isinstance(omit, str):
        which = check_choice("omit", omit or "none", ("last", "first", "none"))
        return {t: {"last": size - 1, "first": 0}.get(which) for t, size in sizes.items()}
    if not isinstance(omit, Sequence | np.ndarray) or len(omit) != 3:
        raise InputError(
            f'omit is {omit!r}. Give "last", "first", "none" or (age, period, cohort).'
        )
    given = dict(zip(TERMS, omit, strict=True))
    if all(isinstance(v, numbers.Integral) and 1 <= int(v) <= sizes[t] for t, v in given.items()):
        return {term: int(value) - 1 for term, value in given.items()}
    return {term: table.axis(term).position(value, term) for term, value in given.items()}
