"""Strata that are sums of others, found by their events. docs/strata.md has the method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import erf

from apcstan.arrays import Array, positions
from apcstan.reading.rounding import rounding_steps
from apcstan.tables.stack import Stack

_MOST_SEARCHED = 300  # strata, from the largest down, that are tried as sums
_MOST_CANDIDATES = 500  # for its members; among more, it is tried only as the sum of all
_LEAST_CELLS = 60  # in the search, which takes at least two for each candidate
_UNPLACED = 0.01  # the share of a sum's events that may be in none of its members
_SURPLUS = 0.0005  # and the share by which the members may exceed it
_MOST_CONTRAST = 0.02  # the most by which unrelated strata are expected to differ in shape
_LEAST_DISPERSION = 1e-3  # of modelled numbers, which have no counting noise
_CHANCE = 1e-6  # of so close a match among all the sets of strata that could have been tried


class Repeat(NamedTuple):
    """Strata that have the events of others, and cannot be made from them."""

    strata: tuple[int, ...]
    of: int


class Sums(NamedTuple):
    members: dict[int, tuple[int, ...]]  # by aggregate. No member is itself one
    repeats: list[Repeat]


@dataclass(frozen=True, eq=False)
class Counts:
    """Strata x cells."""

    events: Array
    steps: Array  # to which the events were rounded

    @classmethod
    def of(cls, stack: Stack) -> "Counts":
        events = stack.by_stratum(stack.events)
        steps = np.array([rounding_steps(row) for row in events])
        if "events" not in stack.source.columns:  # they are rounded rates times exposure
            rate_steps = np.array([rounding_steps(row) for row in stack.by_stratum(stack.value)])
            exposure = np.nan_to_num(stack.by_stratum(stack.exposure))
            steps = np.maximum(steps, rate_steps * exposure / stack.per)
        return cls(events, steps)


def find_sums(counts: Counts) -> Sums:
    """Work up from the smallest stratum, so that each sum is found in terms of the finest."""
    sizes = np.nanmean(np.c_[counts.events, np.zeros(len(counts.events))], axis=1)
    order = np.argsort(sizes, kind="stable").tolist()
    sums = Sums({}, [])
    for stratum in order[-_MOST_SEARCHED:]:
        repeated = {index for repeat in sums.repeats for index in repeat.strata}
        excluded = {stratum, *sums.members, *repeated}
        others = [other for other in order if other not in excluded]
        members = members_of(counts, stratum, others)
        if len(members) == 1:
            sums.repeats.append(Repeat((stratum,), of=members[0]))
        elif members:
            _add_aggregate(sums.members, stratum, members)
            rest = [other for other in others if other not in members]
            if second_division := members_of(counts, stratum, rest):
                sums.repeats.append(Repeat(second_division, of=stratum))
    return sums


def _add_aggregate(
    aggregates: dict[int, tuple[int, ...]], stratum: int, members: tuple[int, ...]
) -> None:
    """Missing cells can put a sum before one of its parts. It then gets that part's members."""
    for earlier, its_members in aggregates.items():
        if stratum in its_members:
            aggregates[earlier] = tuple(sorted({*its_members, *members} - {stratum}))
    aggregates[stratum] = members


def members_of(counts: Counts, stratum: int, others: Sequence[int]) -> tuple[int, ...]:
    """Those of the others whose events add up to the stratum's, or none."""
    whole = counts.events[stratum]
    candidates = np.array(others, int)
    limit = whole * (1 + _SURPLUS) + counts.steps[stratum] + counts.steps[candidates]
    candidates = candidates[~(counts.events[candidates] > limit).any(axis=1)]
    if not len(candidates):
        return ()
    has_data = ~np.isnan(counts.events[candidates]).all(axis=1)
    trials = [candidates[has_data]]
    if 1 < has_data.sum() <= _MOST_CANDIDATES:
        trials.append(_best_subset(counts, stratum, candidates[has_data]))
    best = min(trials, key=lambda members: _mismatch(counts, stratum, members))
    sets_tried = len(counts.events) * math.comb(len(others), len(best))
    if not len(best) or _log_chance(counts, stratum, best) > np.log(_CHANCE) - math.log(sets_tried):
        return ()
    return tuple(sorted(best.tolist()))


def _best_subset(counts: Counts, stratum: int, candidates: Array) -> Array:
    """By least squares with no negative weights, which for a true sum are all 0 or 1."""
    whole = counts.events[stratum]
    parts = counts.events[candidates]
    gaps = np.isnan(parts).sum(axis=0)
    cells = np.lexsort((-whole, gaps))  # the complete ones first, and of those the largest
    cells = cells[whole[cells] > 0]
    if not len(cells):
        return candidates[:0]
    complete = np.sum(gaps[cells] == 0)
    cells = cells[: np.clip(complete, len(candidates), 4 * len(candidates) + _LEAST_CELLS)]
    scale = np.sqrt(whole[cells])
    design = np.nan_to_num(parts[:, cells]) / scale
    try:
        weights, _ = nnls(design.T, whole[cells] / scale, maxiter=20 * len(candidates))
    except RuntimeError:  # its limit is part of the bound on the search
        return candidates[:0]
    return candidates[weights > 0.5]


def _mismatch(counts: Counts, stratum: int, members: Array) -> float:
    """The mean square of what the members leave, in the cells that all have."""
    left = counts.events[stratum] - counts.events[members].sum(axis=0)
    left = left[~np.isnan(left)]
    return float(np.mean(left**2)) if len(left) else np.inf


def _log_chance(counts: Counts, stratum: int, members: Array) -> float:
    """Of a match this close in every cell, if the stratum were a population of its own.

    It is 0 where the match is not within rounding.
    """
    total = counts.events[members].sum(axis=0)
    cells = positions(counts.events[stratum] + total > 0)
    if not len(cells):
        return 0.0
    whole = counts.events[stratum, cells]
    left = whole - total[cells]
    step = counts.steps[stratum, cells]
    rounding = step + counts.steps[np.ix_(members, cells)].sum(axis=0)
    allowed = rounding + whole * np.where(left > 0, _UNPLACED, _SURPLUS) + 1e-300
    worst = np.max(np.abs(left) / allowed)
    if worst > 1:
        return 0.0
    dispersion, contrast = _differences_among(counts.events[np.ix_(members, cells)])
    variance = dispersion * (whole + total[cells]) + (contrast * whole) ** 2
    reach = worst * (rounding + _UNPLACED * whole) + step / 2
    return float(np.log(erf(reach / np.sqrt(2 * variance)) + 1e-300).sum())


def _differences_among(members: Array) -> tuple[float, float]:
    """How unrelated strata would differ from proportion, to judge by members x cells of events.

    These are the share of counting noise that they show, and the relative sd beyond it.
    """
    members = members[members.any(axis=1)][:, members.any(axis=0)]
    if min(members.shape) < 2:
        return 1.0, 0.0
    expected = np.outer(members.sum(axis=1), members.sum(axis=0)) / members.sum()
    pearson = np.sum((members - expected) ** 2 / expected)
    degrees = (members.shape[0] - 1) * (members.shape[1] - 1)
    contrast = np.sqrt(max(pearson - degrees, 0) / members.sum())
    return float(np.clip(pearson / degrees, _LEAST_DISPERSION, 1)), min(contrast, _MOST_CONTRAST)
