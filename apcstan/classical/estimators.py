"""Estimators that split the trend by a rule: intrinsic, constrained, ridge, maximum entropy."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from apcstan.arrays import positions
from apcstan.classical import codings
from apcstan.classical.estimate import Estimate, recast, solution_of
from apcstan.classical.likelihood import check_identified, solve
from apcstan.classical.ridge_path import PENALTIES, RidgePath
from apcstan.classical.solution import Segment, Solution
from apcstan.errors import InputError, check_choice, check_number
from apcstan.models import drift, observations
from apcstan.reading.reader import Data, as_table
from apcstan.reading.two_sources import takes_exposure_second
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
        segment = Segment(-self._reach, 0.0, self._reach)
        return self._solution.segment_frame(segment, self.table)

    def with_drift_share(self, share: float) -> Estimate:
        return recast(self, Estimate, method="Least squares").with_drift_share(share)


@takes_exposure_second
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
    table = as_table(data, read_options, intrinsic)
    return intrinsic_on(solve(table, "apc", family), coding, omit)


def intrinsic_on(best_fit: Estimate, coding: str, omit: Omit) -> Estimate:
    """The intrinsic estimate on the line through any best fit."""
    solution = solution_of(best_fit)
    omitted = _omitted_positions(solution.table, omit)
    weights = codings.constraint(drift.null_direction(solution.midpoints), coding, omitted)
    coefficients = _describe_coefficients(solution.table, coding, omitted)
    return replace(
        best_fit,
        method="Intrinsic estimator",
        assumption=f"{coefficients} have the least sum of squares that fits the data",
        _solution=solution.where_zero(weights),
    )


def _omitted_positions(table: Table, omit: Omit) -> dict[str, int | None]:
    """The position from 0 of each term's omitted category, or None where none is omitted."""
    sizes = {term: len(table.axis(term)) for term in TERMS}
    if omit is None or isinstance(omit, str):
        rule = check_choice("omit", omit or "none", ("last", "first", "none"))
        if rule == "last":
            return {term: size - 1 for term, size in sizes.items()}
        return dict.fromkeys(TERMS, 0 if rule == "first" else None)
    if not isinstance(omit, Sequence | np.ndarray) or len(omit) != 3:
        raise InputError(
            f'omit is {omit!r}. Give "last", "first", "none" or (age, period, cohort).'
        )
    categories = dict(zip(TERMS, omit, strict=True))
    are_positions = all(
        isinstance(category, numbers.Integral) and 1 <= int(category) <= sizes[term]
        for term, category in categories.items()
    )
    if are_positions:
        return {term: int(position) - 1 for term, position in categories.items()}
    return {term: table.axis(term).position(label, term) for term, label in categories.items()}


def _describe_coefficients(table: Table, coding: str, omitted: Mapping[str, int | None]) -> str:
    """In words, the coefficients that a coding estimates."""
    if coding == "repeated":
        return "the differences between neighbouring categories"
    names = [
        f"{term} {table.axis(term).labels[position]}"
        for term, position in omitted.items()
        if position is not None
    ]
    if not names:
        return "all centred effects"
    relation = "centred effects other than" if coding == "effect" else "differences from"
    return f"the {relation} {', '.join(names)} ({coding} coding)"


@takes_exposure_second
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
    table = as_table(data, read_options, constrained)
    return constrained_on(solve(table, "apc", family), *equal)


def constrained_on(best_fit: Estimate, term: str, first: object, second: object) -> Estimate:
    """The estimate with two equal effects, on the line through any best fit."""
    solution = solution_of(best_fit)
    axis = solution.table.axis(term)
    first_node = axis.position(first, term)
    second_node = axis.position(second, term)
    if first_node == second_node:
        raise InputError(
            f"{first!r} and {second!r} are the same {term}, {axis.labels[first_node]}, so the "
            f"constraint identifies nothing. Name two different {term}s."
        )
    difference = np.zeros(len(axis))
    difference[first_node] = 1
    difference[second_node] = -1
    pair = f"{axis.labels[first_node]} and {axis.labels[second_node]}"
    return replace(
        best_fit,
        method="Constrained estimator",
        assumption=f"the {term}s {pair} have equal effects",
        _solution=solution.where_zero({term: difference}),
    )


@takes_exposure_second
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
    path = _ridge_path(table)
    notes = []
    if penalty is None:
        penalty = path.best_penalty()
        setting = f"penalty {penalty:.3g}, chosen by GCV"
        if not PENALTIES[1] < penalty < PENALTIES[-2]:
            notes.append("GCV has no minimum: this penalty is the end of the search.")
    else:
        penalty = check_number("penalty", penalty, above=0)
        setting = f"penalty {penalty:.3g}"
    rss, df = map(float, path.residuals(penalty))
    estimate, covariance = path.solution(penalty)
    return Ridge(
        table=table,
        method="Ridge regression",
        model="apc",
        family="normal",
        assumption=(
            f"the effect-coded coefficients, without the last categories, are near zero: {setting}"
        ),
        deviance=rss,
        df=df,
        dispersion=rss / df,
        notes=tuple(notes),
        _solution=Solution(table, TERMS, estimate, covariance),
        penalty=penalty,
        gcv=pd.DataFrame({"penalty": PENALTIES, "gcv": path.gcv(PENALTIES)}),
    )


def _ridge_path(table: Table) -> RidgePath:
    family = observations.resolve_family(table, "normal")
    y = observations.likelihood_of(table, family).y
    check_identified(table, "apc")
    term_bases = [codings.effect_coding(len(table.axis(term))) for term in TERMS]
    blocks = observations.blocks_of(table, TERMS)
    design = observations.design_of(table, blocks, table.observed, block_diag(1.0, *term_bases))
    return RidgePath(design, y)


@takes_exposure_second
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
    low, high = _check_bounds(table, bounds)
    limit = high - low
    best_fit = solve(replace(table, kind="outcome"), "apc", "normal")
    solution = solution_of(best_fit)
    first, last = _amounts_within(solution, limit)
    if first > last:
        raise InputError(
            f"No best fit has every effect within ±{limit:g}, as an outcome from {low:g} to "
            f"{high:g} implies. The table is too far from additive for this estimator."
        )
    return recast(
        best_fit,
        MaxEntropy,
        table=table,
        method="Maximum entropy estimator",
        assumption=f"every best fit whose effects lie within ±{limit:g} is equally likely",
        _solution=solution.along_line((first + last) / 2),
        bounds=(low, high),
        _reach=(last - first) / 2,
    )


def _check_bounds(table: Table, bounds: Sequence[float]) -> tuple[float, float]:
    """The bounds as two numbers, between which every cell lies."""
    if isinstance(bounds, str) or not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise InputError(f"bounds is {bounds!r}. Give the least and greatest value, as in (0, 1).")
    low = check_number("The lower bound", bounds[0])
    high = check_number("The upper bound", bounds[1], above=low)
    outside = (table.value < low) | (table.value > high)
    if outside.any():
        cell = positions(outside)[0]
        raise InputError(
            f"The {table.unit} is {table.value[cell]:g} ({table.name_cell(cell)}), outside the "
            f"bounds {low:g} to {high:g}. Give bounds= in the unit of the data."
        )
    return low, high


def _amounts_within(solution: Solution, limit: float) -> tuple[float, float]:
    """The least and greatest amounts along the line that keep every effect within the limit.

    If no amount does, the first is above the second.
    """
    effects = solution.estimate[1:]  # the intercept has no limit
    direction = solution.direction[1:]
    moving = np.abs(direction) > 1e-9
    if (np.abs(effects[~moving]) > limit).any():
        return np.inf, -np.inf
    crossings = [(end - effects[moving]) / direction[moving] for end in (-limit, limit)]
    entries, exits = np.sort(crossings, axis=0)
    return float(entries.max()), float(exits.min())
