"""Which strata divide the events of one population, and which have people of their own."""

from collections import defaultdict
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


def with_people(stack: Stack, shared: bool | None) -> Stack:
    """The stack with the population of each stratum, as the user says or the numbers show."""
    if not stack.by or stack.kind != "counts":
        return stack
    if shared is False:
        return replace(stack, people=tuple(range(stack.count)))
    exposure = stack.by_stratum(stack.exposure)
    steps = _exposure_steps(stack)
    is_shared_by_name = _groups_by_name(stack)
    is_shared_by_sum = _groups_by_aggregate(stack)
    people = np.full(stack.count, -1)
    undecided: set[int] = set()
    for first in np.argsort(np.isnan(exposure).sum(axis=1), kind="stable"):
        if people[first] >= 0:
            continue
        people[first] = first
        rest = positions(people < 0)
        matches = _compare(exposure, steps, first, rest)
        is_said = bool(shared) | (is_shared_by_sum[rest] == is_shared_by_sum[first])
        is_settled = matches.is_proven | (matches.is_possible & is_said)
        is_guessed = matches.is_possible & (is_shared_by_name[rest] == is_shared_by_name[first])
        people[rest[is_settled | is_guessed]] = first
        if len(unsettled := rest[matches.is_possible & matches.has_overlap & ~is_settled]):
            undecided.update([first, *unsettled])
    stack = replace(stack, people=tuple(people.tolist()))
    if shared:
        _check_shared(stack)
    doubts = [_doubt(stack, sorted(undecided))] if undecided else _unmatched_aggregates(stack)
    return replace(stack, doubts=(*stack.doubts, *doubts))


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
    """A number for each stratum, which those share that differ only in columns such as cause."""
    of_people = [not row_filter.is_of_events(column) for column in stack.by]
    numbers: dict[tuple[str, ...], int] = defaultdict(lambda: len(numbers))
    return np.array([numbers[tuple(np.array(label)[of_people])] for label in stack.labels])


def _groups_by_aggregate(stack: Stack) -> Array:
    """A number for each stratum, which those share whose sum has the exposure of each."""
    groups = np.arange(stack.count)
    for aggregate in stack.aggregates:
        members = list(aggregate.members)
        if abs(aggregate.exposure_share * len(members) - 1) < _CLEAR_GAP:
            groups[members] = groups[members[0]]
    return groups


def _exposure_steps(stack: Stack) -> Array:
    """Strata x cells: the step to which each exposure was rounded, as a share of itself."""

    def relative_steps(values: Array) -> Array:
        rows = stack.by_stratum(values)
        steps = np.array([rounding_steps(row) for row in rows])
        return steps / np.where(rows > 0, rows, np.nan)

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
    return _Matches(is_proven, is_equal | is_near, cells > 0)


def _is_telling(log_exposure: Array, gap: Array) -> bool:
    """Whether exposures differ far more between cells than between two strata, and without bias."""
    usual_gap = np.abs(gap).mean()
    varies = log_exposure.std() > _LEAST_VARIATION * usual_gap + _SLACK
    return bool(varies and usual_gap < _CLEAR_GAP and abs(gap.mean()) < _NEAR)


def _check_shared(stack: Stack) -> None:
    """Where the user says that strata share their people, the exposures must allow it."""
    populations = sorted(set(stack.people))
    most = 1 if len(stack.by) == 1 else stack.count - 1
    if len(populations) <= most:
        return
    first, second = populations[:2]
    exposure = stack.by_stratum(stack.exposure)
    cell = int(np.nanargmax(np.abs(exposure[first] - exposure[second])))
    raise InputError(
        f"shared_exposure=True says that the strata are the same people, and their exposures "
        f"differ: {exposure[first, cell]:,.10g} ({stack.name_cell(first * stack.size + cell)}) "
        f"against {exposure[second, cell]:,.10g} ({stack.names[second]}). Give each the exposure "
        "of the whole population, or leave out shared_exposure=."
    )


def _doubt(stack: Stack, strata: list[int]) -> str:
    names = listing((stack.names[index] for index in strata), 4)
    if len({stack.people[index] for index in strata}) < len(strata):
        taken = "as the same people, since the column's name suggests it, and adds their rates"
    else:
        taken = "as different people, and averages their rates"
    return (
        f"The exposures of {names} are alike, but do not show whether they are of the same "
        f"people. The total takes them {taken}. Fit with shared_exposure=True if they divide "
        "the events of one population, or with shared_exposure=False if each has its own."
    )


def _unmatched_aggregates(stack: Stack) -> list[str]:
    """A doubt where the members of a sum have its events and not its exposure."""
    for aggregate in stack.aggregates:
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
