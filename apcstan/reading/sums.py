"""Strata that are sums of others, found by their events. docs/strata.md has the method."""

import math
from collections.abc import Sequence
from contextlib import suppress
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
_SPARE_CELLS = 60  # in the search, beyond four for each candidate
_UNPLACED = 0.01  # the share of a sum's events that may be in none of its members
_SURPLUS = 0.0005  # and the share by which the members may exceed it
_MOST_CONTRAST = 0.2  # the most by which unrelated strata are expected to differ in shape
_CONTRASTS = 5  # such a difference is smooth, so all cells show no more than this many of it
_LEAST_DISPERSION = 1e-3  # of modelled numbers, which have no counting noise
_CHANCE = 1e-6  # of so close a match anywhere in the table, were no stratum a sum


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
    exposure: Array
    steps: Array  # to which the events were rounded

    @classmethod
    def of(cls, stack: Stack) -> "Counts":
        events = stack.by_stratum(stack.events)
        exposure = stack.by_stratum(stack.exposure)
        steps = np.array([rounding_steps(row) for row in events])
        if "events" not in stack.source.columns:  # they are rounded rates times exposure
            rate_steps = np.array([rounding_steps(row) for row in stack.by_stratum(stack.value)])
            steps = np.fmax(steps, rate_steps * exposure / stack.per)
        return cls(events, exposure, steps)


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
    candidates = candidates[~np.isnan(counts.events[candidates]).all(axis=1)]
    trials = {tuple(candidates.tolist())}
    if 1 < len(candidates) <= _MOST_CANDIDATES:
        for values in (counts.events, counts.exposure):
            is_member = _best_subset(values[stratum], values[candidates])
            trials.add(tuple(candidates[is_member].tolist()))

    def mismatch(members: tuple[int, ...]) -> tuple[bool, float]:
        """Rounding can hide a small member's events, but seldom its people."""
        in_exposure = _share_left(counts.exposure, stratum, list(members))
        return in_exposure > _SURPLUS, _share_left(counts.events, stratum, list(members))

    matches = [
        members
        for members in sorted(trials)
        if members and _is_sum(counts, stratum, list(members), len(others))
    ]
    return tuple(sorted(min(matches, key=mismatch, default=())))


def _best_subset(whole: Array, parts: Array) -> Array:
    """Which parts add up to the whole, by least squares with weights that should be 0 or 1."""
    gaps = np.isnan(parts).sum(axis=0)
    cells = np.lexsort((-whole, gaps))  # the complete ones first, and of those the largest
    cells = cells[whole[cells] > 0]
    complete = np.sum(gaps[cells] == 0)
    cells = cells[: np.clip(complete, len(parts), 4 * len(parts) + _SPARE_CELLS)]
    scale = np.sqrt(whole[cells])
    weights = np.zeros(len(parts))
    if len(cells):
        design = np.nan_to_num(parts[:, cells]) / scale
        with suppress(RuntimeError):  # its limit on steps is part of the bound on the search
            weights, _ = nnls(design.T, whole[cells] / scale, maxiter=20 * len(parts))
    return weights > 0.5


def _share_left(values: Array, stratum: int, members: list[int]) -> float:
    """What the members leave of a stratum's events or exposure, in the cells that all have."""
    left = values[stratum] - values[members].sum(axis=0)
    is_known = ~np.isnan(left)
    return float(np.abs(left[is_known]).sum() / (values[stratum, is_known].sum() + 1e-300))


def _is_sum(counts: Counts, stratum: int, members: list[int], candidates: int) -> bool:
    """Whether the members match it to within rounding, and more closely than chance would."""
    total = counts.events[members].sum(axis=0)
    cells = positions(counts.events[stratum] + total > 0)
    whole = counts.events[stratum, cells]
    step = counts.steps[stratum, cells]
    arithmetic = 1e-12 * whole.max(initial=0)
    rounding = step + counts.steps[members][:, cells].sum(axis=0) + arithmetic
    distance = _widest_gaps(whole, whole - total[cells], rounding)
    if distance is None:
        return False

    dispersion, contrast = _differences_among(counts.events[members][:, cells])
    noise = dispersion * (whole + total[cells])

    def log_chances(variance: Array) -> Array:
        """Of coming so near in each cell, for a population of its own."""
        return np.log(erf((distance + step / 2) / np.sqrt(2 * variance)) + 1e-300)

    by_noise = log_chances(noise).sum() + math.log(math.comb(candidates, len(members)))
    by_shape = _CONTRASTS * log_chances(noise + (contrast * whole) ** 2).mean()
    return bool(min(by_noise, by_shape) < math.log(_CHANCE / len(counts.events)))


def _widest_gaps(whole: Array, left: Array, rounding: Array) -> Array | None:
    """What is allowed in each cell, scaled down until it just holds what is `left` in all.

    None if there is more left in some cell than rounding and unplaced events can explain.
    """
    if not len(whole):
        return None
    if (np.abs(left) <= rounding).all():
        return rounding * np.max(np.abs(left) / rounding)
    worst = np.max(np.abs(left) / (rounding + whole * np.where(left > 0, _UNPLACED, _SURPLUS)))
    return worst * (rounding + _UNPLACED * whole) if worst <= 1 else None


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
