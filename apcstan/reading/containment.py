"""Whether a stratum has the events of others and some more. docs/strata.md has the method.

A nation of which one region is absent is no sum of the rest, but it rises and falls with them. Its
ratio to their sum is steadier than the counts of other people could be.
"""

import math
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.reading.sums import CHANCE, Counts, Trials, fit_within

_MOST_LEFT = 1 / 3  # the share of its events that may be in none of the parts
_FEWEST_STEPS = 30.0  # events in a pair of cells, over their rounding, for a change to be measured
_MEDIAN_SCORE = 0.6745  # of the absolute value of a standard normal
_LEAST_NOISE = 0.7  # the share of counting noise from which numbers are taken for counts
_SHAPE_SLACK = 5.0  # how much steadier than its parts a population's shape may be by chance
_MOST_UNSTEADY = 0.45  # a whole's changes over those of other people


class _Changes(NamedTuple):
    """Of the ratio of two strata's events, in pairs of cells, in sds of their counting noise."""

    size: Array
    rounding: Array

    @property
    def typical(self) -> float:
        """As an sd, which is 1 for counts that differ by chance alone."""
        return float(np.median(self.size)) / _MEDIAN_SCORE


def parts_within(counts: Counts, stratum: int, trials: Trials) -> tuple[int, ...]:
    """The largest trial that has most of the stratum's events, or none."""
    counts = counts.in_cells_of(stratum)
    subsets = sorted(trials.subsets, key=len, reverse=True)
    matches = (parts for parts in subsets if _contains(counts, stratum, list(parts), trials.others))
    return tuple(sorted(next(matches, ())))


def _contains(counts: Counts, stratum: int, parts: list[int], candidates: int) -> bool:
    """A part's missing cell counts as empty, since its events are then among those left over."""
    whole = counts.events[stratum]
    events = np.nan_to_num(counts.events[parts]) * ~np.isnan(whole)
    total = events.sum(axis=0)
    steps = counts.steps[[stratum, *parts]]
    is_most = total.sum() > (1 - _MOST_LEFT) * np.nansum(whole)
    if len(parts) < 2 or not is_most or not fit_within(total, whole, steps.sum(axis=0)):
        return False

    pairs = _successive_cells(counts.series)
    step = np.maximum(steps.max(axis=0), 1e-9 * total)
    largest = events[events.sum(axis=1).argmax()]
    of_whole = _changes(whole[pairs], total[pairs], step[pairs])
    of_parts = _changes(largest[pairs], (total - largest)[pairs], step[pairs])
    if not (len(of_whole.size) and len(of_parts.size)):
        return False
    # Modelled numbers have no counting noise, and large counts differ by more than it.
    usual = max(float(of_parts.typical > _LEAST_NOISE), of_parts.typical / _SHAPE_SLACK)
    if not of_whole.typical < _MOST_UNSTEADY * usual:
        return False
    ways = math.comb(candidates, len(parts)) * len(counts.events)
    return _log_chance(of_whole, usual) + math.log(ways) < math.log(CHANCE)


def _successive_cells(series: Array) -> Array:
    """2 x pairs: a cell and the next of its series. No cell is in two, so they are independent."""
    order = np.argsort(series, kind="stable")
    ordered = series[order]
    place_in_series = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    seconds = positions(place_in_series % 2 == 1)
    return np.array([order[seconds - 1], order[seconds]])


def _changes(first: Array, second: Array, step: Array) -> _Changes:
    """Pearson's score for each table of two strata by two cells that has enough events."""
    events = first.sum(axis=0) + second.sum(axis=0)
    margins = first.sum(axis=0) * second.sum(axis=0) * (first + second).prod(axis=0)
    is_ample = (margins > 0) & (events >= _FEWEST_STEPS * step.max(axis=0))
    sd = np.sqrt(margins[is_ample] / events[is_ample])
    size = np.abs(first[0] * second[1] - first[1] * second[0])
    rounding = events * step.max(axis=0) / 2
    return _Changes(size[is_ample] / sd, rounding[is_ample] / sd)


def _log_chance(changes: _Changes, sd: float) -> float:
    """Of so many small changes, were they normal with this sd, at the most telling size."""
    from scipy.special import betainc, erf  # slow to import

    chances = np.sort(erf((changes.size + changes.rounding) / (sd * math.sqrt(2))))
    rank = np.arange(1, len(chances) + 1)
    of_so_many = betainc(rank, len(chances) + 1 - rank, chances)
    return math.log(len(chances) * of_so_many.min() + 1e-300)
