"""Which strata add up to another, to judge by their events. docs/strata.md has the method."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.reading.rounding import rounding_steps
from apcstan.tables.stack import Stack

_MOST_CANDIDATES = 500  # for members; among more, a stratum is tried only as the sum of all
_SPARE_CELLS = 60  # in the search, beyond four for each candidate
_UNPLACED = 0.01  # the share of a sum's events that may be in none of its members
_STRAY = 0.03  # the share of cells in which a sum may be wrong, as after a revision
_SURPLUS = 0.0005  # the share of its events by which the members may exceed a sum
_AMPLE_FOR_COPY = 10.0  # events over their rounding, below which two strata are often equal
_EXPOSURE_GAP = 0.002  # that is allowed where the events are no larger than their rounding
_MOST_CONTRAST = 0.2  # the most by which unrelated strata are expected to differ in shape
_CONTRASTS = 5  # such a difference is smooth, so all cells show no more than this many of it
_LEAST_DISPERSION = 1e-3  # of modelled numbers, which have no counting noise
CHANCE = 1e-6  # of so close a match anywhere in the table, were no stratum a sum


@dataclass(frozen=True, eq=False)
class Counts:
    """Strata x cells."""

    events: Array
    exposure: Array
    steps: Array  # to which the events were rounded
    is_absent: Array  # the table has no such stratum, so that it adds nothing to a sum
    series: Array  # for each cell, a number that those share which follow each other in time

    @classmethod
    def of(cls, stack: Stack) -> "Counts":
        events = stack.by_stratum(stack.events)
        exposure = stack.by_stratum(stack.exposure)
        steps = rounding_steps(events)
        if "events" not in stack.source.columns:  # they are rounded rates times exposure
            rate_steps = rounding_steps(stack.by_stratum(stack.value))
            steps = np.fmax(steps, rate_steps * exposure / stack.per)
        ages = stack.grid.age.node[: stack.size]
        return cls(events, exposure, steps, np.zeros(events.shape, bool), series=ages)

    def side_by_side(self, strata: Array) -> "Counts":
        """A row for each row of `strata`, with their cells end to end. -1 stands for none."""
        is_absent = np.repeat(strata < 0, self.events.shape[1], axis=1)
        events, exposure, steps = [
            np.where(is_absent, 0, values[strata].reshape(is_absent.shape))
            for values in (self.events, self.exposure, self.steps)
        ]
        offsets = np.arange(strata.shape[1])[:, None] * (self.series.max() + 1)
        return Counts(events, exposure, steps, is_absent, (offsets + self.series).ravel())

    def in_cells_of(self, stratum: int) -> "Counts":
        cells = ~self.is_absent[stratum]
        if cells.all():
            return self
        return Counts(*(getattr(self, field.name)[..., cells] for field in fields(self)))


class Trials(NamedTuple):
    """The sets of other strata that may make up one."""

    subsets: list[tuple[int, ...]]
    others: int  # how many strata they were picked from


def members_of(counts: Counts, stratum: int, trials: Trials) -> tuple[int, ...]:
    """The trial whose events add up to the stratum's, or none."""
    counts = counts.in_cells_of(stratum)

    def mismatch(members: tuple[int, ...]) -> tuple[bool, float]:
        """Rounding can hide a small member's events, but seldom its people."""
        in_exposure = _share_left(counts.exposure, stratum, list(members))
        return in_exposure > _SURPLUS, _share_left(counts.events, stratum, list(members))

    matches = [
        members
        for members in trials.subsets
        if _is_sum(counts, stratum, list(members), trials.others)
    ]
    return tuple(sorted(min(matches, key=mismatch, default=())))


def trials_for(counts: Counts, stratum: int, others: Sequence[int]) -> Trials:
    """All the others that are small enough to be in the stratum, and their likeliest subsets."""
    counts = counts.in_cells_of(stratum)
    candidates = np.array(others, int)
    rounding = counts.steps[stratum] + counts.steps[candidates]
    candidates = candidates[fit_within(counts.events[candidates], counts.events[stratum], rounding)]
    candidates = candidates[~np.isnan(counts.events[candidates]).all(axis=1)]
    subsets = {tuple(candidates.tolist())}
    if 1 < len(candidates) <= _MOST_CANDIDATES:
        for values in (counts.events, counts.exposure, _events_and_exposure(counts)):
            is_member = _best_subset(values[stratum], values[candidates])
            subsets.add(tuple(candidates[is_member].tolist()))
    return Trials(sorted(filter(None, subsets)), len(others))


def fit_within(parts: Array, whole: Array, rounding: Array) -> Array:
    """For each row of events, whether it has no more than the whole in nearly every cell."""
    return (parts > whole * (1 + _SURPLUS) + rounding).mean(axis=-1) <= _STRAY


def _events_and_exposure(counts: Counts) -> Array:
    """Twice the equations, for more candidates than cells. Both are put on the scale of events."""
    scale = np.nansum(counts.events) / (np.nansum(counts.exposure) + 1e-300)
    return np.hstack([counts.events, scale * counts.exposure])


def _best_subset(whole: Array, parts: Array) -> Array:
    """Which parts add up to the whole, by least squares with weights that should be 0 or 1."""
    from scipy.optimize import nnls  # slow to import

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
    from scipy.special import erf  # slow to import

    total = counts.events[members].sum(axis=0)
    left = counts.events[stratum] - total
    rounding = counts.steps[[stratum, *members]].sum(axis=0) + 1e-12 * np.nanmax(total, initial=1)
    allowed = rounding + counts.events[stratum] * np.where(left > 0, _UNPLACED, _SURPLUS)
    has_events = counts.events[stratum] + total > 0
    cells = positions(has_events & (np.abs(left) <= allowed))
    strays = int(has_events.sum()) - len(cells)
    is_slight = _share_left(counts.events, stratum, members) < _UNPLACED
    if not len(cells) or strays > _STRAY * has_events.sum() or (strays and not is_slight):
        return False
    whole = counts.events[stratum, cells]
    step = counts.steps[stratum, cells]
    ampleness = whole.sum() / rounding[cells].sum()
    if len(members) == 1 and ampleness < _AMPLE_FOR_COPY:
        return False
    # Smooth numbers can match by rounding alone. The fewer they are, the more exposure must agree.
    if left[cells].any() and _exposure_gap(counts, stratum, members) > _EXPOSURE_GAP * ampleness:
        return False
    distance = _widest_gaps(whole, left[cells], rounding[cells])

    dispersion, contrast = _differences_among(counts.events[members][:, cells])
    noise = dispersion * (whole + total[cells])

    def log_chances(variance: Array) -> Array:
        """Of coming so near in each cell, for a population of its own."""
        return np.log(erf((distance + step / 2) / np.sqrt(2 * variance)) + 1e-300)

    ways = math.comb(candidates, len(members)) * math.comb(len(cells) + strays, strays)
    by_noise = log_chances(noise).sum() + math.log(ways)
    with_shape = log_chances(noise + (contrast * whole) ** 2)
    # Among many subsets, one will match a few cells whatever its shape.
    by_shape = max(_CONTRASTS * with_shape.mean(), with_shape.sum() + math.log(ways))
    return bool(min(by_noise, by_shape) < math.log(CHANCE / len(counts.events)))


def _exposure_gap(counts: Counts, stratum: int, members: list[int]) -> float:
    """As a share: how far a stratum's exposure is from its members' sum, or from that of each."""
    exposure = counts.exposure[stratum]
    parts = counts.exposure[members]
    from_each = np.where(parts == 0, 0, np.abs(parts - exposure)).max(axis=0)
    gaps = np.minimum(np.abs(parts.sum(axis=0) - exposure), from_each)
    return float(np.nansum(gaps) / (exposure[~np.isnan(gaps)].sum() + 1e-300))


def _widest_gaps(whole: Array, left: Array, rounding: Array) -> Array:
    """What is allowed in each cell, scaled down until it just holds what is `left` in all."""
    allowed = rounding if (np.abs(left) <= rounding).all() else rounding + _UNPLACED * whole
    return allowed * np.max(np.abs(left) / allowed)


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
