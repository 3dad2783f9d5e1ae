"""The damped-trend model of a series, with its constants judged from the series' own past.

A level moves by its slope and by lasting noise. The slope keeps the share `damping` of itself every
five years, and gains noise of its own. What is seen is the level plus noise that passes. A Kalman
filter gives the likelihood of every setting on a grid, and forecasts average over the settings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import softmax

from apcstan.arrays import Array

UNSEEN = 1e12  # the variance of a value that is missing
_DAMPINGS = (0.2, 0.4, 0.6, 0.75, 0.88, 0.96, 0.999)
_MEMORY = 25.0  # years over which a period's say in the settings falls by a factor of e
_ROUNDS = 5  # in which series pass on what they have learnt about the settings


@dataclass(frozen=True, eq=False)
class Settings:
    """One entry for each point of the grid. All but the damping are variances."""

    damping: Array
    slope: Array  # of the slope in the long run
    lasting: Array  # that the level gains in a year
    passing: Array

    @classmethod
    def grid(
        cls, unit: float, slope: Sequence[float], lasting: Sequence[float], passing: Sequence[float]
    ) -> "Settings":
        """The sizes are those of each part's change in five years, as multiples of `unit`."""
        damping, *sizes = np.array(list(product(_DAMPINGS, slope, lasting, passing))).T
        by_slope, by_level, by_chance = (unit * np.array(sizes)) ** 2
        return cls(damping, by_slope / 25, by_level / 5, by_chance)

    def step(self, years: float) -> tuple[Array, Array, Array]:
        """The share of the slope that is kept, how far it goes, and the noise's covariance."""
        rate = -np.log(self.damping) / 5
        kept = np.exp(-rate * years)
        reach = -np.expm1(-rate * years) / rate
        by_slope = (2 * years - reach * (3 - kept)) / rate
        level = self.slope * by_slope.clip(0) + self.lasting * years
        return (
            kept,
            reach,
            np.array([level, self.slope * rate * reach**2, self.slope * (1 - kept**2)]),
        )


@dataclass(frozen=True, eq=False)
class Trends:
    """What is known of some series at their last time. Arrays end in series x settings."""

    settings: Settings
    weight: Array  # the posterior probability of each setting
    level: Array
    slope: Array
    covariance: Array  # the level's variance, its covariance with the slope, the slope's variance

    def mean(self, values: Array) -> Array:
        """For each series, over the settings."""
        return np.sum(self.weight * values, axis=-1)

    def predicted(self, years: float) -> tuple[Array, Array]:
        """Each series' mean and variance some years on, with the noise that passes."""
        level, _, covariance = _advanced(
            self.settings, self.level, self.slope, self.covariance, years
        )
        mean = self.mean(level)
        return mean, self.mean(covariance[0] + self.settings.passing + (level - mean[:, None]) ** 2)

    def simulated(
        self,
        years: Array,
        damping: float | None,
        rng: np.random.Generator,
        normal: Callable[[], Array],
    ) -> Array:
        """Times x draws x series of the level, now and at the increasing `years` ahead.

        `normal` gives draws x series of standard normal noise, which may tie the series together.
        `damping`, if given, is that of the present slope, in place of each setting's own.
        """
        first, second = normal(), normal()
        chosen = np.array([rng.choice(len(w), len(first), p=w) for w in self.weight]).T
        own = np.arange(len(self.weight)), chosen
        level, slope = _correlated(self.covariance[:, *own], first, second)
        level, present = level + self.level[own], slope + self.slope[own]
        slope = present if damping is None else 0 * present
        made = np.empty((len(years) + 1, *level.shape))
        made[0] = level
        for index, gap in enumerate(np.diff(years, prepend=0), 1):
            kept, reach, noise = self.settings.step(gap)
            moved, turned = _correlated(noise[:, chosen], normal(), normal())
            level, slope = level + reach[chosen] * slope + moved, kept[chosen] * slope + turned
            made[index] = level
            if damping is not None:
                made[index] += present * travelled(years[index - 1], damping)
        return made


def filtered(
    times: Array,
    values: Array,
    noise: Array,
    start: tuple[Array, float],
    settings: Settings,
    log_prior: Array,
) -> Trends:
    """`values` and their `noise` are series x times, and `start` is the first level's prior."""
    blank = np.zeros((len(values), len(log_prior)))
    level, slope, log_likelihood = blank + start[0][:, None], blank, blank
    covariance = np.array([blank + start[1], blank, blank + settings.slope])
    for index, gap in enumerate(np.diff(times, prepend=times[0])):
        level, slope, covariance = _advanced(settings, level, slope, covariance, gap)
        error = values[:, index, None] - level
        blur = settings.passing + noise[:, index, None]
        spread = covariance[0] + blur
        surprise = (np.log(spread) + error**2 / spread) / 2
        log_likelihood = log_likelihood * np.exp(-gap / _MEMORY) - surprise
        gain = covariance[:2] / spread
        level, slope = level + gain[0] * error, slope + gain[1] * error
        covariance = np.array([*(gain * blur), covariance[2] - gain[1] * covariance[1]])
    weight = softmax(log_likelihood + log_prior, axis=1)
    for _ in range(_ROUNDS * (len(values) > 1)):  # the prior becomes the series' mean posterior
        weight = softmax(log_likelihood + np.log(weight.mean(axis=0) + 1e-9), axis=1)
    return Trends(settings, weight, level, slope, covariance)


def travelled(years: Array, damping: float) -> Array:
    """The integral of a unit slope that keeps the share `damping` of itself every five years."""
    if damping in (0, 1):
        return years * damping
    return 5 * (damping ** (years / 5) - 1) / np.log(damping)


def _advanced(
    settings: Settings, level: Array, slope: Array, covariance: Array, years: float
) -> tuple[Array, Array, Array]:
    kept, reach, noise = settings.step(years)
    own, cross, turn = covariance
    ahead = cross + reach * turn
    moved = np.array([own + reach * (cross + ahead), kept * ahead, kept**2 * turn])
    return level + reach * slope, kept * slope, moved + noise[:, None]


def _correlated(covariance: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Two standard normals as a pair with this covariance."""
    own = np.sqrt(covariance[0].clip(1e-300))
    cross = covariance[1] / own
    return own * first, cross * first + np.sqrt((covariance[2] - cross**2).clip(0)) * second
