"""Which strata of a stack are sums of which, by one column at a time and then as they stand."""

from collections.abc import Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.reading.containment import parts_within
from apcstan.reading.sums import Counts, members_of, trials_for
from apcstan.tables.stack import Stack

_MOST_SEARCHED = 300  # rows, from the largest down, that are tried as sums
_LEAST_FILLED = 0.25  # the share of all crossings of a column with the others that must exist

Members = dict[int, tuple[int, ...]]


class Repeat(NamedTuple):
    """Strata that have the events of others over again, and cannot be made from them."""

    strata: tuple[int, ...]
    of: tuple[int, ...]


class Hierarchy(NamedTuple):
    members: Members  # by sum. No member is itself a sum
    repeats: list[Repeat]


def find_hierarchy(stack: Stack) -> Hierarchy:
    """A value such as Global is tried in all sexes and causes at once, which shows far more."""
    counts = Counts.of(stack)
    members: Members = {}
    repeats: list[Repeat] = []
    for table in _crossings(stack):
        in_strata = _for_each_stratum(search(counts.side_by_side(table)), table)
        members = in_strata.members | members
        repeats += in_strata.repeats
    repeated = {index for repeat in repeats for index in repeat.strata}
    rest = search(counts, without={*members, *repeated})
    members |= rest.members
    finest = {index: _finest(members, index) for index in members}
    return Hierarchy(
        {index: parts for index, parts in finest.items() if parts}, repeats + rest.repeats
    )


def search(counts: Counts, without: Iterable[int] = ()) -> Hierarchy:
    """Work up from the smallest row, so that each sum is found in terms of the finest."""
    sizes = np.nanmean(np.c_[counts.events, np.zeros(len(counts.events))], axis=1)
    order = np.argsort(sizes, kind="stable").tolist()
    settled = set(without)
    hierarchy = Hierarchy({}, [])
    trials = cache(partial(trials_for, counts))  # they are slow to find, and both passes need them

    def unsettled() -> Iterator[tuple[int, tuple[int, ...]]]:
        """Each row that is still open when its turn comes, with the others that are."""
        for row in [row for row in order if row not in settled][-_MOST_SEARCHED:]:
            if row not in settled:
                yield row, tuple(other for other in order if other != row and other not in settled)

    for row, others in unsettled():
        members = members_of(counts, row, trials(row, others))
        if len(members) == 1:
            hierarchy.repeats.append(Repeat((row,), of=members))
        elif members:
            rest = tuple(sorted(set(others) - set(members)))
            second_division = members_of(counts, row, trials(row, rest))
            coarser, hierarchy.members[row] = sorted([second_division, members], key=len)
            if coarser:
                hierarchy.repeats.append(Repeat(coarser, of=(row,)))
                settled.update(coarser)
        if members:
            settled.add(row)

    # These come last, since one that is more than its parts may be a member of an exact sum.
    for row, others in unsettled():
        if parts := parts_within(counts, row, trials(row, others)):
            hierarchy.repeats.append(Repeat((row,), of=parts))
            settled.add(row)
    return hierarchy


def _crossings(stack: Stack) -> Iterator[Array]:
    """For a column, its values x the combinations of the other columns: each stratum, or -1.

    It is left out unless its values recur in those combinations, as sexes do and districts not.
    """
    if len(stack.by) < 2:
        return
    for column in range(len(stack.by)):
        values: dict[str, int] = {}
        combinations: dict[tuple[str, ...], int] = {}
        places = [
            (
                values.setdefault(label[column], len(values)),
                combinations.setdefault(label[:column] + label[column + 1 :], len(combinations)),
            )
            for label in stack.labels
        ]
        if stack.count >= _LEAST_FILLED * len(values) * len(combinations):
            table = np.full((len(values), len(combinations)), -1)
            table[tuple(np.transpose(places))] = np.arange(stack.count)
            yield table


def _for_each_stratum(by_value: Hierarchy, table: Array) -> Hierarchy:
    """What holds among a column's values, as it holds in each combination of the other columns."""
    hierarchy = Hierarchy({}, [])
    for strata in table.T.tolist():
        for value, values in by_value.members.items():
            parts = _present(strata, values)
            if strata[value] >= 0 and parts:
                hierarchy.members[strata[value]] = parts
        for repeat in by_value.repeats:
            in_strata = Repeat(_present(strata, repeat.strata), _present(strata, repeat.of))
            if in_strata.strata and in_strata.of:
                hierarchy.repeats.append(in_strata)
    return hierarchy


def _present(strata: list[int], values: Iterable[int]) -> tuple[int, ...]:
    return tuple(strata[value] for value in values if strata[value] >= 0)


def _finest(members: Members, stratum: int) -> tuple[int, ...]:
    """A sum's members, with each sum among them replaced by its own, to any depth."""
    parts = {stratum}
    opened: set[int] = set()
    while sums := (parts & set(members)) - opened:
        opened |= sums
        parts |= {member for index in sums for member in members[index]}
    return tuple(sorted(parts - opened))
