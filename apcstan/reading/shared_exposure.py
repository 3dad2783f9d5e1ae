"""Which strata divide the events of one population, and which have people of their own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.reading import row_filter
from apcstan.reading.rounding import rounding_steps
from apcstan.tables.stack import Stack

_SLACK = 0.001  # the relative difference that is allowed for arithmetic, beyond rounding
_LEAST_SHARE = 0.9  # of the cells in which two exposures must agree
_NEAR = 0.005  # a median difference under which exposures that do not agree may yet be the same
_CLEAR_GAP = 0.02  # a mean difference from which they cannot be shown to be so
_LEAST_VARIATION = 10.0  # the sd between cells, over the mean difference between two strata


class _Matches(NamedTuple):
    """For each of some strata, what its exposure says of its having another stratum's people."""

    is_proven: Array
    is_possible: Array  # the exposures are equal or near, or have no cell in common
    has_overlap: Array


def with_people(stack: Stack, shared: bool | Sequence[str] | None) -> Stack:
    """The stack with the population of each stratum, as the user says or the numbers show.

    `shared` may name the strata's columns that divide the events.
    """
    if not stack.by or stack.kind != "counts":
        return stack
    if shared is False:
        return replace(stack, people=tuple(range(stack.count)))
    if shared is None:
        return _by_exposures(stack, said=_groups_by_aggregate(stack))
    if shared is True:
        stack = _by_exposures(stack, said=np.zeros(stack.count))
        if len(stack.by) == 1 or not stack.shares_people:
            _check_one_people(stack, np.zeros(stack.count))
        return stack
    groups = _groups_apart_from(stack, shared)
    _check_one_people(_by_exposures(stack, said=groups, within=groups), groups)
    return replace(stack, people=tuple(groups.tolist()))


def _by_exposures(stack: Stack, said: Array, within: Array | None = None) -> Stack:
    """`said` has one number for strata that are the same people if their exposures allow it.

    Strata with different numbers in `within` are never so.
    """
    exposure = stack.by_stratum(stack.exposure)
    steps = _exposure_steps(stack)
    named = _groups_by_name(stack)
    people = np.full(stack.count, -1)
    doubts: list[str] = []
    for first in np.argsort(np.isnan(exposure).sum(axis=1), kind="stable"):
        if people[first] >= 0:
            continue
        people[first] = first
        rest = positions(people < 0)
        if within is not None:
            rest = rest[within[rest] == within[first]]
        matches = _compare(exposure, steps, first, rest)
        is_settled = matches.is_proven | (matches.is_possible & (said[rest] == said[first]))
        is_guessed = matches.is_possible & (named[rest] == named[first])
        people[rest[is_settled | is_guessed]] = first
        is_open = matches.is_possible & matches.has_overlap & ~is_settled
        is_open &= ~np.isin(rest, stack.repeats)
        if is_open.any() and first not in stack.repeats and not doubts:
            are_joined = bool(is_guessed[is_open].any())
            doubts.append(_doubt(stack, [int(first), *rest[is_open]], are_joined))
    stack = replace(stack, people=tuple(people.tolist()))
    return replace(stack, doubts=tuple(doubts or _unmatched_aggregates(stack)))


def people_by_name(stack: Stack) -> tuple[int, ...]:
    """The rule of saved format 2: strata of a column such as cause, where exposures are equal."""
    exposure = stack.by_stratum(stack.exposure)
    groups = _groups_by_name(stack)
    people = np.arange(stack.count)
    for group in np.unique(groups):
        members = positions(groups == group)
        most = np.fmax.reduce(exposure[members])
        least = np.fmin.reduce(exposure[members])
        if np.allclose(most, least, equal_nan=True):
            people[members] = members[0]
    return tuple(people.tolist())


def _groups_by_name(stack: Stack) -> Array:
    return _groups_apart_from(stack, [name for name in stack.by if row_filter.is_of_events(name)])


def _groups_apart_from(stack: Stack, columns: Sequence[str]) -> Array:
    """A number for each stratum, which those share that differ only in these columns."""
    if unknown := [column for column in columns if column not in stack.by]:
        raise InputError(
            f"shared_exposure names {unknown[0]!r}, and the strata's columns are "
            f"{listing(map(repr, stack.by))}. Give one of those, or True or False."
        )
    others = [position for position, column in enumerate(stack.by) if column not in columns]
    numbers: dict[tuple[str, ...], int] = {}
    keys = (tuple(label[position] for position in others) for label in stack.labels)
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _groups_by_aggregate(stack: Stack) -> Array:
    """A number for each stratum, which those share whose sum has the exposure of each."""
    groups = np.arange(stack.count)
    for aggregate in stack.aggregates:
        members = list(aggregate.members)
        if members and abs(aggregate.exposure_share * len(members) - 1) < _CLEAR_GAP:
            groups[members] = groups[members[0]]
    return groups


def _exposure_steps(stack: Stack) -> Array:
    """Strata x cells: the step to which each exposure was rounded, as a share of itself."""

    def relative_steps(values: Array) -> Array:
        rows = stack.by_stratum(values)
        return rounding_steps(rows) / np.where(rows > 0, rows, np.nan)

    if "exposure" in stack.source.columns:
        return relative_steps(stack.exposure)
    # It is events over a rounded rate. Whole events were counted, and others are rounded too.
    if (stack.events[stack.observed] % 1).any():
        return relative_steps(stack.value) + relative_steps(stack.events)
    return relative_steps(stack.value)


def _compare(exposure: Array, steps: Array, first: int, others: Array) -> _Matches:
    """The exposure of the stratum `first` against that of each of the others."""
    with np.errstate(all="ignore"):
        log_exposure = np.log(exposure[first])
        gap = np.log(exposure[others]) - log_exposure
        one_person = (1 / exposure[first]).clip(max=_NEAR)
    # Equal numbers that were rounded alike stay equal.
    are_rounded_alike = np.isclose(steps[others] * exposure[others], steps[first] * exposure[first])
    rounding = np.where(are_rounded_alike, 0, (steps[others] + steps[first]) / 2)
    is_known = np.isfinite(gap + rounding)
    cells = is_known.sum(axis=1)
    agreeing = np.sum(np.abs(gap) <= rounding + one_person + _SLACK, axis=1)
    is_equal = agreeing >= _LEAST_SHARE * cells
    is_near = np.sum(np.abs(gap) <= _NEAR, axis=1) > cells / 2

    is_proven = np.zeros(len(others), bool)
    for row in positions(is_equal & (cells > 0)):
        is_proven[row] = _is_telling(log_exposure[is_known[row]], gap[row, is_known[row]])
    if is_proven.any():  # then a few cells that are just the same suffice
        is_proven |= (cells > 0) & (np.sum(gap == 0, axis=1) == cells)
    return _Matches(is_proven, is_equal | is_near, cells > 0)


def _is_telling(log_exposure: Array, gap: Array) -> bool:
    """Whether exposures differ far more between cells than between two strata, and without bias."""
    usual_gap = np.abs(gap).mean()
    varies = log_exposure.std() > _LEAST_VARIATION * usual_gap + _SLACK
    return bool(varies and usual_gap < _CLEAR_GAP and abs(gap.mean()) < _NEAR)


def _check_one_people(stack: Stack, groups: Array) -> None:
    """Where the user says that a group of strata are one people, the exposures must allow it."""
    people = np.array(stack.people)
    _, first_of_group, group = np.unique(groups, return_index=True, return_inverse=True)
    differing = positions(people != people[first_of_group[group]])
    if not len(differing):
        return
    second = differing[0]
    first = first_of_group[group[second]]
    exposure = stack.by_stratum(stack.exposure)
    cell = int(np.nanargmax(np.abs(exposure[first] - exposure[second])))
    raise InputError(
        f"shared_exposure= says that these strata are the same people, and their exposures "
        f"differ: {exposure[first, cell]:,.10g} ({stack.name_cell(first * stack.size + cell)}) "
        f"against {exposure[second, cell]:,.10g} ({stack.names[second]}). Give each the exposure "
        "of the whole population, or leave out shared_exposure=."
    )


def _doubt(stack: Stack, strata: list[int], are_joined: bool) -> str:
    names = stack.listed((stack.names[index] for index in strata), 4)
    if are_joined:
        taken = "as the same people, since the column's name suggests it, and adds their rates"
    else:
        taken = "as different people, and averages their rates"
    advice = (
        "Fit with shared_exposure=True if they divide the events of one population, or with "
        "shared_exposure=False if each has its own."
    )
    if len(stack.by) > 1:
        advice += (
            f' If only one column divides the events, name it: shared_exposure="{stack.by[-1]}".'
        )
    return (
        f"The exposures of {names} are alike, but do not show whether they are of the same "
        f"people. The total takes them {taken}. {advice}"
    )


def _unmatched_aggregates(stack: Stack) -> list[str]:
    """A doubt where the members of a sum have its events and not its exposure."""
    for aggregate in stack.aggregates:
        if not aggregate.members:
            continue
        members = stack.subset(aggregate.members)
        exposure = np.nansum(members.by_stratum(members.exposure), axis=1)
        ratio = members.total_exposure(exposure) / exposure.sum() / aggregate.exposure_share
        if abs(ratio - 1) > _CLEAR_GAP:
            return [
                f"The strata that make up {aggregate.name} have its events, but {ratio:.2f} times "
                "its exposure, so their total does not have its rates. Check the exposures, or "
                "fit it alone with where=."
            ]
    return []
