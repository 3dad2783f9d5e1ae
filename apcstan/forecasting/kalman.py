"""The damped-trend model of a series, with its constants judged from the series' own past.

A level moves by its slope and by lasting noise. The slope keeps the share `damping` of itself every
five years, and gains noise of its own. What is seen is the level plus noise that passes. A Kalman
filter gives the likelihood of every setting on a grid, and forecasts average over the settings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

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

    def step(self, years: float) -> "Step":
        rate = -np.log(self.damping) / 5
        kept = np.exp(-rate * years)
        reach = -np.expm1(-rate * years) / rate
        by_slope = (2 * years - reach * (3 - kept)) / rate
        level_variance = self.slope * by_slope.clip(0) + self.lasting * years
        cross = self.slope * rate * reach**2
        slope_variance = self.slope * (1 - kept**2)
        return Step(kept, reach, np.array([level_variance, cross, slope_variance]))


class Step(NamedTuple):
    """What some years do to the state, for each setting."""

    kept: Array  # the share of the slope that is left
    reach: Array  # how far a unit slope moves the level
    noise: Array  # its covariance, laid out as that of `State`


class State(NamedTuple):
    """Arrays end in series x settings."""

    level: Array
    slope: Array
    covariance: Array  # the level's variance, its covariance with the slope, the slope's variance

    def advance(self, step: Step) -> "State":
        level_variance, cross, slope_variance = self.covariance
        new_cross = cross + step.reach * slope_variance
        covariance = np.array(
            [
                level_variance + step.reach * (cross + new_cross),
                step.kept * new_cross,
                step.kept**2 * slope_variance,
            ]
        )
        level = self.level + step.reach * self.slope
        return State(level, step.kept * self.slope, covariance + step.noise[:, None])

    def update(self, error: Array, blur: Array) -> "State":
        """The state given a value `error` above the level, with noise of variance `blur`."""
        level_variance, cross, slope_variance = self.covariance
        level_gain = level_variance / (level_variance + blur)
        slope_gain = cross / (level_variance + blur)
        covariance = [level_gain * blur, slope_gain * blur, slope_variance - slope_gain * cross]
        level = self.level + level_gain * error
        return State(level, self.slope + slope_gain * error, np.array(covariance))


@dataclass(frozen=True, eq=False)
class Trends:
    """The state of some series at their last time."""

    settings: Settings
    weight: Array  # series x settings: the posterior probability of each setting
    state: State

    def mean(self, values: Array) -> Array:
        """For each series, the mean over the settings."""
        return np.sum(self.weight * values, axis=-1)

    def predict(self, years: float) -> tuple[Array, Array]:
        """Each series' mean and variance some years on, with the noise that passes."""
        state = self.state.advance(self.settings.step(years))
        mean = self.mean(state.level)
        between_settings = (state.level - mean[:, None]) ** 2
        return mean, self.mean(state.covariance[0] + self.settings.passing + between_settings)

    def simulate(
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
        first = normal()
        second = normal()
        choices = [rng.choice(len(weight), len(first), p=weight) for weight in self.weight]
        setting = np.array(choices).T
        series = np.arange(len(self.weight))
        covariance = self.state.covariance[:, series, setting]
        level_error, slope_error = _correlate(covariance, first, second)
        level = level_error + self.state.level[series, setting]
        present_slope = slope_error + self.state.slope[series, setting]
        slope = present_slope if damping is None else np.zeros_like(present_slope)

        levels = np.empty((len(years) + 1, *level.shape))
        levels[0] = level
        for index, gap in enumerate(np.diff(years, prepend=0)):
            step = self.settings.step(gap)
            level_noise, slope_noise = _correlate(step.noise[:, setting], normal(), normal())
            level = level + step.reach[setting] * slope + level_noise
            slope = step.kept[setting] * slope + slope_noise
            levels[index + 1] = level
            if damping is not None:
                levels[index + 1] += present_slope * distance_travelled(years[index], damping)
        return levels


def filter_series(
    times: Array,
    values: Array,
    noise: Array,
    start: tuple[Array, float],
    settings: Settings,
    log_prior: Array,
) -> Trends:
    """`values` and their `noise` are series x times, and `start` is the first level's prior."""
    start_mean, start_variance = start
    zeros = np.zeros((len(values), len(log_prior)))
    covariance = np.array([zeros + start_variance, zeros, zeros + settings.slope])
    state = State(zeros + start_mean[:, None], zeros, covariance)
    log_likelihood = zeros
    for index, gap in enumerate(np.diff(times, prepend=times[0])):
        state = state.advance(settings.step(gap))
        error = values[:, index, None] - state.level
        blur = settings.passing + noise[:, index, None]
        variance = state.covariance[0] + blur
        surprise = (np.log(variance) + error**2 / variance) / 2
        log_likelihood = log_likelihood * np.exp(-gap / _MEMORY) - surprise
        state = state.update(error, blur)
    weight = softmax(log_likelihood + log_prior, axis=1)
    if len(values) > 1:
        for _ in range(_ROUNDS):  # the prior becomes the series' mean posterior
            weight = softmax(log_likelihood + np.log(weight.mean(axis=0) + 1e-9), axis=1)
    return Trends(settings, weight, state)


def distance_travelled(years: Array, damping: float) -> Array:
    """The integral of a unit slope that keeps the share `damping` of itself every five years."""
    if damping in (0, 1):
        return years * damping
    return 5 * (damping ** (years / 5) - 1) / np.log(damping)


def _correlate(covariance: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Two standard normals as a pair with this covariance."""
    level_variance, cross, slope_variance = covariance
    level_sd = np.sqrt(level_variance.clip(1e-300))
    loading = cross / level_sd
    rest = np.sqrt((slope_variance - loading**2).clip(0))
    return level_sd * first, loading * first + rest * second
