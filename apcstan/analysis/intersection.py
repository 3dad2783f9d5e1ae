"""Where several uncertain limits on one quantity leave it, from draws of those limits.

The tightest of many limits is too tight in nearly every draw, because chance picks it. So, as in
Chernozhukov, Lee and Rosen (2013), each limit is first eased by a multiple of its own sd, and the
draws say which multiple allows for all the limits together. Limits are arrays of draws x limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.models.intervals import tails

_EXACT = 1e-10  # a limit with a smaller sd is exact, and values that differ by less are the same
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


@dataclass(frozen=True, eq=False)
class _Floors:
    """The floors that may bind, eased for chance. A ceiling is a floor of the negative."""

    central: Array  # as likely to be too tight as too loose
    cautious: Array  # for the end of the interval
    sd: Array

    @classmethod
    def of(cls, draws: Array, level: float) -> "_Floors":
        if not draws.size:
            return cls(np.array([-np.inf]), np.array([-np.inf]), np.ones(1))
        mean = draws.mean(axis=0)
        sd = draws.std(axis=0)
        may_bind = mean + _SLACK * sd >= np.max(mean - _SLACK * sd)
        mean = mean[may_bind]
        sd = sd[may_bind]
        errors = (draws[:, may_bind] - mean) / np.maximum(sd, _EXACT)
        # A draw's mirror image counts too, so that a lone limit is central at its mean.
        handicap = _handicaps(sd)
        worst_errors = (np.vstack([errors, -errors]) - handicap).max(axis=1)
        median, extreme = np.quantile(worst_errors, [0.5, level])
        return cls(mean - (median + handicap) * sd, mean - (extreme + handicap) * sd, sd)


def range_within(floors: Array, ceilings: Array, prob: float) -> Range:
    """The range of a quantity that is above all the floors and below all the ceilings."""
    _, level = tails(prob)
    below = _Floors.of(floors, level)
    above = _Floors.of(-ceilings, level)
    # Limits that cross by chance are eased until they meet. Otherwise the interval would be
    # narrowest just where the data agree least with the assumptions.
    overlap = np.add.outer(below.central, above.central)
    give = np.maximum(np.add.outer(below.sd, above.sd), _EXACT)
    easing = max(float(np.max(overlap / give)), 0.0)
    return Range(
        lowest=_tidy(np.max(below.central - easing * below.sd)),
        highest=_tidy(-np.max(above.central - easing * above.sd)),
        lower=_tidy(np.max(below.cautious - easing * below.sd)),
        upper=_tidy(-np.max(above.cautious - easing * above.sd)),
    )


def worst_clash(floors: Array, ceilings: Array) -> Clash:
    """For one floor and one ceiling, the probability is the share of draws in which they agree.

    For more, it is the share in which some pair strays by as many sds as the worst pair overlaps.
    """
    floor_errors = floors - floors.mean(axis=0)
    ceiling_errors = ceilings - ceilings.mean(axis=0)
    overlap = np.subtract.outer(floors.mean(axis=0), ceilings.mean(axis=0))
    sd = np.array([(errors[:, None] - ceiling_errors).std(axis=0) for errors in floor_errors.T])
    is_exact = sd < _EXACT
    sd[is_exact] = _EXACT
    score = np.where(is_exact & (overlap < _EXACT), -np.inf, overlap / sd)
    may_bind = score >= min(score.max(), -_SLACK)
    handicap = np.full(score.shape, np.inf)
    handicap[may_bind] = _handicaps(sd[may_bind])
    score -= handicap
    floor, ceiling = np.unravel_index(score.argmax(), score.shape)

    could_agree = np.zeros(len(floors), bool)
    for index in np.flatnonzero(may_bind.any(axis=1)):
        pairs = may_bind[index]
        easing = (ceiling_errors[:, pairs] - floor_errors[:, [index]]) / sd[index, pairs]
        could_agree |= (easing - handicap[index, pairs]).max(axis=1) >= score.max()
    return Clash(int(floor), int(ceiling), float(could_agree.mean()))


def _handicaps(sd: Array) -> Array:
    """Extra sds by which the noisier limits are eased.

    Many short steps seldom decide a bound, and would otherwise raise the multiple for all.
    """
    least = np.min(sd, where=sd > _EXACT, initial=np.inf)
    return np.log(np.maximum(sd / least, 1))


def _tidy(value: float) -> float:
    """Without the last digits, so that a limit of exactly 0 is not -0 or 1e-18."""
    return round(float(value), 12) + 0.0
