"""The damped-trend model of a series, with its constants judged from the series' own past.

A level moves by its slope and by lasting noise. The slope keeps the share `damping` of itself every
five years, and gains noise of its own. Both noises are larger in a turbulent spell. What is seen is
the level plus noise that passes. A Kalman filter gives the likelihood of every setting on a grid,
and forecasts average over the settings.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from apcstan.arrays import Array
from apcstan.forecasting import turbulence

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

    def drift_variance(self, years: float) -> Array:
        """The variance of the mean slope of so many years."""
        step = self.step(years)
        return (step.noise[0] + self.slope * step.reach**2) / years**2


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

    def with_slope_doubt(self, sd: float) -> "State":
        covariance = self.covariance.copy()
        covariance[2] += sd**2
        return self._replace(covariance=covariance)

    def log_density(self, error: Array, blur: Array) -> Array:
        """That of a value `error` above the level, but for a constant."""
        variance = self.covariance[0] + blur
        return -(np.log(variance) + error**2 / variance) / 2

    def blend(self, other: "State", share: Array) -> "State":
        """The mean and covariance of a mixture in which the `other` state has this share."""
        level_gap = other.level - self.level
        slope_gap = other.slope - self.slope
        between = np.array([level_gap**2, level_gap * slope_gap, slope_gap**2])
        covariance = self.covariance + share * (
            other.covariance - self.covariance + (1 - share) * between
        )
        return State(self.level + share * level_gap, self.slope + share * slope_gap, covariance)


class Series(NamedTuple):
    """What is filtered."""

    times: Array
    values: Array  # series x times
    noise: Array  # the variance of each value's counting noise
    start_mean: Array  # of each series' first level
    start_variance: float


class Future(NamedTuple):
    """The times to simulate."""

    years: Array  # ahead, increasing
    damping: float | None  # that of the present slope, in place of each setting's own
    size: int  # draws


@dataclass(frozen=True, eq=False)
class Trends:
    """The state of some series at their last time."""

    settings: Settings
    weight: Array  # series x settings: the posterior probability of each setting
    state: State
    turbulence: Array  # series x settings: the chance that the last time is in such a spell
    drift: float = 0.0  # the slope that was taken out of the series before they were filtered

    def mean(self, values: Array) -> Array:
        """For each series, the mean over the settings."""
        return np.sum(self.weight * values, axis=-1)

    def predict(self, years: float) -> tuple[Array, Array]:
        """Each series' mean and variance some calm years on, with the noise that passes."""
        state = self.state.advance(self.settings.step(years))
        mean = self.mean(state.level)
        between_settings = (state.level - mean[:, None]) ** 2
        variance = self.mean(state.covariance[0] + self.settings.passing + between_settings)
        return mean + self.drift * years, variance

    def simulate(
        self,
        future: Future,
        long_term: Array | float,
        rng: np.random.Generator,
        normal: Callable[[], Array],
        sd_ratios: Array | None = None,
    ) -> Array:
        """Times x draws x series of the level, now and in the years ahead.

        Each series' slope fades towards its `long_term` one. `normal` gives draws x series of
        standard normal noise, which may tie the series together. `sd_ratios` are those of
        `turbulence.simulate_sd_ratios`, without which every year is calm.
        """
        first = normal()
        second = normal()
        choices = [rng.choice(len(weight), future.size, p=weight) for weight in self.weight]
        setting = np.array(choices).T
        series = np.arange(len(self.weight))
        covariance = self.state.covariance[:, series, setting]
        level_error, slope_error = _correlate(covariance, first, second)
        level = level_error + self.state.level[series, setting]
        present_slope = slope_error + self.state.slope[series, setting] + self.drift - long_term
        slope = present_slope if future.damping is None else np.zeros_like(present_slope)

        levels = np.empty((len(future.years) + 1, *level.shape))
        levels[0] = level
        for index, gap in enumerate(np.diff(future.years, prepend=0)):
            step = self.settings.step(gap)
            noise = step.noise[:, setting]
            if sd_ratios is not None:
                noise = noise * sd_ratios[index] ** 2
            level_noise, slope_noise = _correlate(noise, normal(), normal())
            level = level + long_term * gap + step.reach[setting] * slope + level_noise
            slope = step.kept[setting] * slope + slope_noise
            levels[index + 1] = level
            if future.damping is not None:
                distance = distance_travelled(future.years[index], future.damping)
                levels[index + 1] += present_slope * distance
        return levels


def filter_series(
    series: Series, settings: Settings, log_prior: Array, *, allow_turbulence: bool
) -> Trends:
    """Without turbulence every year is calm, and the settings must account for all of them."""
    zeros = np.zeros((len(series.values), len(log_prior)))
    covariance = np.array([zeros + series.start_variance, zeros, zeros + settings.slope])
    state = State(zeros + series.start_mean[:, None], zeros, covariance)
    chance = zeros  # of turbulence
    log_likelihood = zeros
    for index, gap in enumerate(np.diff(series.times, prepend=series.times[0])):
        step = settings.step(gap)
        state = state.advance(step)
        error = series.values[:, index, None] - state.level
        blur = settings.passing + series.noise[:, index, None]
        if allow_turbulence and gap:
            chance = turbulence.chance_after(gap, chance)
            state, chance, log_density = _update_either_spell(state, step, chance, error, blur)
        else:
            log_density = state.log_density(error, blur)
            state = state.update(error, blur)
        log_likelihood = log_likelihood * np.exp(-gap / _MEMORY) + log_density
    weight = softmax(log_likelihood + log_prior, axis=1)
    if len(series.values) > 1:
        for _ in range(_ROUNDS):  # the prior becomes the series' mean posterior
            weight = softmax(log_likelihood + np.log(weight.mean(axis=0) + 1e-9), axis=1)
    return Trends(settings, weight, state, chance)


def _update_either_spell(
    calm: State, step: Step, chance: Array, error: Array, blur: Array
) -> tuple[State, Array, Array]:
    """Given a new value: the state, the chance that the step was turbulent, and the log density."""
    extra_noise = (turbulence.SD_RATIO**2 - 1) * step.noise[:, None]
    turbulent = calm._replace(covariance=calm.covariance + extra_noise)
    if_calm = np.log1p(-chance) + calm.log_density(error, blur)
    if_turbulent = np.log(chance) + turbulent.log_density(error, blur)
    log_density = np.logaddexp(if_calm, if_turbulent)
    chance = np.exp(if_turbulent - log_density)
    state = calm.update(error, blur).blend(turbulent.update(error, blur), chance)
    return state, chance, log_density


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
