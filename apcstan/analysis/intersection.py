"""Where several uncertain limits on one quantity leave it, from draws of those limits.

The tightest of many limits is too tight in nearly every draw, because chance picks it. So, as in
Chernozhukov, Lee and Rosen (2013), each limit is first eased by a multiple of its own sd, and the
draws say which multiple allows for all the limits together.

The limits of one assumption are an array of draws x limits. Each assumption is eased by itself, so
that a further one never loosens what the others say. Values that differ by less than `exact` are
the same, and a limit with a smaller sd is certain.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.models.intervals import tails

_SLACK = 2.5  # sds: a limit that is this far from binding is left out


class Range(NamedTuple):
    """The bounds of a quantity, and the interval that also allows for chance."""

    lowest: float
    highest: float
    lower: float
    upper: float


class Clash(NamedTuple):
    """The floor and the ceiling that are hardest to reconcile, and how far chance could do it."""

    floor: int
    ceiling: int
    probability: float


class _Floors(NamedTuple):
    """The floors that may bind, eased for chance. A ceiling is a floor of the negative."""

    central: Array  # as likely to be too tight as too loose
    cautious: Array  # for the end of the interval
    sd: Array


_NO_FLOOR = _Floors(np.array([-np.inf]), np.array([-np.inf]), np.ones(1))


def _eased_floors(draws: Array, level: float, exact: float) -> _Floors:
    mean = draws.mean(axis=0)
    sd = draws.std(axis=0)
    may_bind = mean + _SLACK * sd >= np.max(mean - _SLACK * sd)
    mean = mean[may_bind]
    sd = sd[may_bind]
    errors = (draws[:, may_bind] - mean) / np.maximum(sd, exact)
    handicap = _handicaps(sd, exact)
    # A draw's mirror image counts too, so that a lone limit is central at its mean.
    worst_errors = (np.vstack([errors, -errors]) - handicap).max(axis=1)
    median, extreme = np.quantile(worst_errors, [0.5, level])
    return _Floors(mean - (median + handicap) * sd, mean - (extreme + handicap) * sd, sd)


def _all_floors(by_assumption: Sequence[Array], level: float, exact: float) -> _Floors:
    parts = [_eased_floors(draws, level, exact) for draws in by_assumption] or [_NO_FLOOR]
    return _Floors(*np.hstack(parts))


def range_within(
    floors: Sequence[Array], ceilings: Sequence[Array], prob: float, exact: float
) -> Range:
    """The range of a quantity that is above all the floors and below all the ceilings."""
    _, level = tails(prob)
    below = _all_floors(floors, level, exact)
    above = _all_floors([-draws for draws in ceilings], level, exact)
    # Limits that cross by chance are eased until they meet. Otherwise the interval would be
    # narrowest just where the data agree least with the assumptions.
    overlap = np.add.outer(below.central, above.central)
    give = np.maximum(np.add.outer(below.sd, above.sd), exact)
    easing = max(float(np.max(overlap / give)), 0.0)
    ends = [
        np.max(below.central - easing * below.sd),
        -np.max(above.central - easing * above.sd),
        np.max(below.cautious - easing * below.sd),
        -np.max(above.cautious - easing * above.sd),
    ]
    # Without the last digits, so that a limit of exactly 0 is not -0 or 1e-18.
    return Range(*(np.round(ends, -math.floor(math.log10(exact))) + 0.0).tolist())


def worst_clash(floors: Array, ceilings: Array, exact: float) -> Clash:
    """For one floor and one ceiling, the probability is the share of draws in which they agree.

    For more, it is the share in which some pair strays by as many sds as the worst pair overlaps.
    """
    floor_errors = floors - floors.mean(axis=0)
    ceiling_errors = ceilings - ceilings.mean(axis=0)
    overlap = np.subtract.outer(floors.mean(axis=0), ceilings.mean(axis=0))
    sd = np.array([(errors[:, None] - ceiling_errors).std(axis=0) for errors in floor_errors.T])
    is_exact = sd < exact
    sd[is_exact] = exact
    score = np.where(is_exact & (overlap < exact), -np.inf, overlap / sd)
    may_bind = score >= min(score.max(), -_SLACK)
    handicap = np.full(score.shape, np.inf)
    handicap[may_bind] = _handicaps(sd[may_bind], exact)
    score -= handicap
    floor, ceiling = np.unravel_index(score.argmax(), score.shape)

    could_agree = np.zeros(len(floors), bool)
    for index in np.flatnonzero(may_bind.any(axis=1)):
        pairs = may_bind[index]
        easing = (ceiling_errors[:, pairs] - floor_errors[:, [index]]) / sd[index, pairs]
        could_agree |= (easing - handicap[index, pairs]).max(axis=1) >= score.max()
    return Clash(int(floor), int(ceiling), float(could_agree.mean()))


def _handicaps(sd: Array, exact: float) -> Array:
    """Extra sds by which the noisier limits are eased.

    Many short steps seldom decide a bound, and would otherwise raise the multiple for all.
    """
    least = np.min(sd, where=sd > exact, initial=np.inf)
    return np.log(np.maximum(sd / least, 1))
