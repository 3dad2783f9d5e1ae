"""The search for the peaks of a density, from starts that lie far apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling import laplace
from apcstan.sampling.coordinates import LEAST_CURVATURE, scale_spread
from apcstan.sampling.laplace import Mode, Peak
from apcstan.sampling.target import Target

_PIN = 1e8  # the precision with which a pinned element is held at its start


class LowerPeak(NamedTuple):
    point: Array
    deficit: float  # the log of the highest peak's mass over this one's


class _KnownPeak(NamedTuple):
    point: Array
    sd: Array
    log_mass: float


class Search:
    """The peaks found so far. Only the highest is kept whole, since each takes much memory.

    The `pinned` places stay at their start until the others have settled. A date or a width would
    otherwise be thrown anywhere by the first steps, and starts would not cover its range.
    """

    def __init__(self, target: Target, first: Mode | None, pinned: Array) -> None:
        self.highest = first
        self._target = target
        self._pinned = np.setdiff1d(pinned, target.h_places)  # scales wait in any case
        self._known = [_describe(first)] if first else []

    @property
    def lower_peaks(self) -> tuple[LowerPeak, ...]:
        """From the highest of them down."""
        ranked = sorted(self._known, key=lambda peak: -peak.log_mass)
        return tuple(
            LowerPeak(peak.point, ranked[0].log_mass - peak.log_mass) for peak in ranked[1:]
        )

    def climb_from(self, starts: Iterable[Array]) -> None:
        for start in starts:
            try:
                self._climb(start)
            except (laplace.NoModeError, np.linalg.LinAlgError):
                continue

    def _climb(self, start: Array) -> None:
        h = start[self._target.h_places]
        peak = self._peak_above(start)
        point = self._target.points(peak.theta, h)
        # As a rule it is the same peak again, which saves the costly search over the scales.
        if any((np.abs(point - known.point) < 0.3 * known.sd).all() for known in self._known):
            return
        mode = laplace.climb_scales(self._target, peak, h)
        new = _describe(mode)
        if any(_are_same(new, known) for known in self._known):
            return
        if all(new.log_mass > known.log_mass for known in self._known):
            self.highest = mode
        self._known.append(new)

    def _peak_above(self, start: Array) -> Peak:
        """The mode of the coefficients, at the scales of the start."""
        target = self._target
        theta = start[target.theta_places]
        h = start[target.h_places]
        if not len(self._pinned):
            return laplace.peak_given(target, theta, h, self.highest.axes if self.highest else None)
        precision = np.zeros(len(start))
        precision[self._pinned] = _PIN
        pinned = _PinnedTarget(
            target.density, target.group_places, anchor=start, precision=precision
        )
        return laplace.peak_given(target, laplace.peak_given(pinned, theta, h).theta, h)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PinnedTarget(Target):
    """A target with a further normal prior on each element of a point."""

    anchor: Array
    precision: Array

    def __call__(self, theta: Array, h: Array) -> tuple[float, Array]:
        value, gradient = super().__call__(theta, h)
        offset = self.points(theta, h) - self.anchor
        pull = self.precision * offset
        return value - pull @ offset / 2, gradient - pull[self.theta_places]

    def gradients(self, theta: Array, h: Array) -> Array:
        return super().gradients(theta, h) - self.precision * (self.points(theta, h) - self.anchor)


def _describe(mode: Mode) -> _KnownPeak:
    """Its mass is by Laplace's method, up to a constant that all peaks of one density share."""
    log_marginal, _ = mode.log_marginal(np.zeros(len(mode.h)))
    curvatures = np.linalg.eigvalsh(-mode.hessian).clip(LEAST_CURVATURE)
    log_mass = log_marginal + mode.axes.log_volume() - float(np.log(curvatures).sum()) / 2
    sd = mode.target.points(mode.axes.spread(), scale_spread(mode))
    return _KnownPeak(mode.point, sd, log_mass)


def _are_same(first: _KnownPeak, second: _KnownPeak) -> bool:
    return bool((np.abs(first.point - second.point) < np.minimum(first.sd, second.sd)).all())
