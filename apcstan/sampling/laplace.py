"""The Laplace approximation to any program, from its gradient alone.

Given the log scales h, Newton's method finds the mode of the other parameters, theta. Their
precision is measured there, with the part of it that each scale supplies. That is a model of the
precision at other h too, on which h climbs the marginal posterior until it must be measured anew.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling.curvature import STEP, Axes
from apcstan.sampling.density import Density
from apcstan.sampling.penalties import Penalty, find_penalties
from apcstan.sampling.reaches import Reaches
from apcstan.sampling.scale_forms import measure_form, relative_change
from apcstan.sampling.target import Target

_TRUSTED = 2.0  # how far a log scale may move on one measurement
_SETTLED = 0.3  # and how far, for that measurement to be the last
_LARGEST_DENSE_BLOCK = 6000  # coefficients, which then take 290 MB
_SCALE_STEP = 0.02  # for derivatives in a log scale
_REACH_STEP = 0.005  # for those of a precision, whose error adds up over every coefficient


class NoModeError(Exception):
    """The density has no peak that can be found and measured."""


class Peak(NamedTuple):
    """The mode of theta, given h."""

    theta: Array
    log_density: float
    axes: Axes


@dataclass(frozen=True, eq=False)
class Mode:
    """The approximation at one h. Along `axes` the precision of theta is the identity."""

    target: Target
    theta: Array
    h: Array
    axes: Axes
    parts: Array  # of that identity: a packed matrix for what each scale supplies
    penalties: dict[int, Penalty]  # by scale, where its part is a normal prior's
    power: Array  # how a part varies with its scale: see `relative_change`
    reach: Array
    reaches: dict[int, Reaches]  # by scale, where one reach does not describe all the groups
    skew: Array  # the mean less the mode, along the axes
    score: Array  # axis x scale: how the gradient along an axis varies with h
    gradient: Array  # of the log marginal posterior of h
    hessian: Array

    @property
    def point(self) -> Array:
        return self.target.points(self.theta, self.h)

    @property
    def change_slope(self) -> Array:
        """The derivative of `change` at the mode."""
        return -self.power * self.reach

    @cached_property
    def force(self) -> Array:
        """Axis x scale: the gradient that each part supplies."""
        return self.score / self.change_slope

    def change(self, d: Array) -> Array:
        """The relative change in each part when h moves by d."""
        return relative_change(d, self.power, self.reach)

    def growth(self, d: Array) -> Array:
        """The relative change in each scale's variance when h moves by d."""
        return np.expm1(self.power * d)

    def axes_at(self, h: Array) -> Axes:
        """Axes within the mode's own, in which the precision at other scales is the identity."""
        precision = np.tensordot(self.change(h - self.h), self.parts, axes=1)
        precision += self.target.identity.columns
        growth = self.growth(h - self.h)
        for k, reaches in self.reaches.items():
            precision += reaches.correction(self.axes, growth[k], self.reach[k])
        within, _ = self.axes.whiten(precision)
        return within

    def peak_at(self, h: Array, guess: Array, tolerance: float) -> Peak:
        """The mode of theta at other scales, with the axes of `axes_at`."""
        within = self.axes_at(h)
        peak = _newton(self.target, guess, h, self.axes, tolerance, within)
        return Peak(peak.theta, peak.log_density, within)

    def log_marginal(self, d: Array) -> tuple[float, Peak | None]:
        """The log marginal of h + d, up to a constant, and the peak there if it has one."""
        guess = self.theta + self.axes.move(self.score @ d.clip(-1, 1))
        try:
            with np.errstate(all="ignore"):
                peak = self.peak_at(self.h + d, guess, tolerance=0.02)
        except (NoModeError, np.linalg.LinAlgError):
            return -np.inf, None
        correction = self._tilt @ (peak.theta - self.theta)
        return peak.log_density + peak.axes.log_volume() + correction, peak

    @cached_property
    def _tilt(self) -> Array:
        """The gradient in theta of minus half the precision's log determinant."""
        return self.axes.gradient(self.skew)


def approximate(
    density: Density, start: Array, groups: str | None = None, observations: int = 0
) -> Mode:
    """`groups` names a dimension whose coefficients may meet only through the others."""
    target = Target.of(density, start, groups, observations)
    theta = start[target.theta_places]
    h = start[target.h_places]
    if not len(theta) or not np.isfinite(target(theta, h)[0]):
        raise NoModeError("it has no coefficients, or refuses the first guess at them")
    if target.identity.columns.shape[1] > _LARGEST_DENSE_BLOCK:
        raise NoModeError(
            f"it has over {_LARGEST_DENSE_BLOCK:,} coefficients that are tied to each other"
        )

    return climb_scales(target, peak_given(target, theta, h), h)


@np.errstate(all="ignore")  # a step too far is seen in its result, and shortened
def peak_given(target: Target, theta: Array, h: Array, axes: Axes | None = None) -> Peak:
    """The mode of theta given h, from a start at `theta`. Roughly right `axes` save time."""
    axes = axes or _measure_axes(target, theta, h, target.identity.rescale(2e-5))
    return _newton(target, theta, h, axes, tolerance=1e-3)


@np.errstate(all="ignore")
def climb_scales(target: Target, peak: Peak, h: Array) -> Mode:
    """The approximation at the mode of the scales, from the peak at one h."""
    penalties = find_penalties(target, peak.theta, h, peak.axes)
    for _ in range(25):
        mode = _climb(measure(target, peak.theta, h, peak.axes, penalties))
        if np.abs(mode.h - h).max(initial=0) < _SETTLED:
            return mode
        h = mode.h
        peak = peak_given(target, mode.theta, h, mode.axes)
    raise NoModeError("the search for the mode of its scales did not settle")


def _newton(
    target: Target, theta: Array, h: Array, axes: Axes, tolerance: float, within: Axes | None = None
) -> Peak:
    """The mode of theta. Axes are kept for as long as they bring it nearer quickly.

    Any axes `within` them are composed with them only to be measured anew, since that is slow.
    """
    value, gradient = target(theta, h)
    last_gain = np.inf
    fresh_axes = False
    for _ in range(150):
        slopes = axes.slopes(gradient)
        distances = within.move(within.slopes(slopes)) if within else slopes
        gain = float(slopes @ distances)
        if not np.isfinite(gain):
            break
        if gain < tolerance:
            return Peak(theta, value, axes)
        if gain > 0.5 * last_gain:
            axes = _measure_axes(target, theta, h, axes.compose(within) if within else axes)
            within = None
            last_gain = np.inf
            fresh_axes = True
            continue

        landing = _line_search(target, theta, h, axes.move(distances), value)
        if landing is None:
            break
        theta, value, gradient, halvings = landing
        # Many halvings show that the axes are poor. A last gain of 0 has them measured again.
        most_halvings = 3 if fresh_axes else 1
        last_gain = 0.0 if halvings > most_halvings else gain
        fresh_axes = False
    raise NoModeError("the search for the mode of its coefficients did not settle")


class _Landing(NamedTuple):
    theta: Array
    log_density: float
    gradient: Array
    halvings: int


def _line_search(
    target: Target, theta: Array, h: Array, step: Array, log_density: float
) -> _Landing | None:
    """Halve the step until the density does not fall. None if it falls however short the step."""
    least = log_density - 1e-13 * abs(log_density) - 1e-4
    for halvings in range(60):
        trial = theta + step
        value, gradient = target(trial, h)
        if value >= least and np.isfinite(gradient).all():
            return _Landing(trial, value, gradient, halvings)
        step = step / 2
    return None


def _measure_axes(target: Target, theta: Array, h: Array, axes: Axes) -> Axes:
    """Axes in which the precision is roughly the identity, from differences along the old ones."""
    for _ in range(8):
        precision = target.differences(theta, h, axes)
        if np.abs(precision).max() < 1e4 or (
            np.isfinite(precision).all() and axes.spread().max() < 1e-4
        ):
            within, _ = axes.whiten(axes.symmetrise(precision))
            return axes.compose(within)
        axes = axes.rescale(0.03)  # the steps were too long to measure a curvature
    raise NoModeError("its gradient is not finite")


class _Precision(NamedTuple):
    """The precision of theta, from steps either way along `axes`."""

    axes: Axes
    forward: Array
    backward: Array
    within: Axes  # axes within `axes`, in which the mean of the two is the identity


def measure(
    target: Target, theta: Array, h: Array, axes: Axes, penalties: Mapping[int, Penalty]
) -> Mode:
    """The approximation at h, where `theta` is the mode given h."""
    precision = _measure_precision(target, theta, h, axes)
    axes = precision.axes.compose(precision.within)

    holding = {k: prior for k, prior in penalties.items() if prior.holds_at(target, theta, h, axes)}
    parts = []
    for k, unit in enumerate(np.eye(len(h))):
        if k in holding:
            parts.append(_Part(holding[k].along(axes, h), holding[k].power, reach=1.0))
        else:
            parts.append(_measure_part(target, theta, h, unit, precision))

    third_derivatives = (precision.backward - precision.forward).sum(axis=1) / (2 * STEP)
    not_yet = np.empty(0)
    mode = Mode(
        target,
        theta,
        h,
        axes=axes,
        parts=np.reshape([part.matrix for part in parts], (len(h), *axes.columns.shape)),
        penalties=holding,
        power=np.array([part.power for part in parts]),
        reach=np.array([part.reach for part in parts]),
        reaches={k: part.reaches for k, part in enumerate(parts) if part.reaches},
        skew=precision.within.slopes(third_derivatives),
        score=not_yet,
        gradient=not_yet,
        hessian=not_yet,
    )
    return _with_derivatives(mode)


def _measure_precision(target: Target, theta: Array, h: Array, axes: Axes) -> _Precision:
    """Improve the axes until the precision along them is near the identity, and so accurate."""
    for _ in range(4):
        forward = target.differences(theta, h, axes, STEP)
        backward = target.differences(theta, h, axes, -STEP)
        precision = axes.symmetrise(forward + backward) / 2
        if not np.isfinite(precision).all():
            break
        within, peaked = axes.whiten(precision)
        if peaked and np.abs(np.log(axes.diagonal(within.columns))).max() < 0.35:
            return _Precision(axes, forward, backward, within)
        axes = axes.compose(within)
    raise NoModeError("its density is flat in some direction, or has no peak")


class _Part(NamedTuple):
    """The part of the precision that one scale supplies."""

    matrix: Array
    power: float
    reach: float
    reaches: Reaches | None = None


def _measure_part(
    target: Target, theta: Array, h: Array, unit: Array, precision: _Precision
) -> _Part:
    """The part of the scale that the vector `unit` picks from h."""
    axes = precision.axes
    form = measure_form(target, theta, h, unit, axes)

    def change_at(step: float) -> Array:
        difference = target.differences(theta, h + step * unit, axes) - precision.forward
        if not np.isfinite(difference).all():
            raise NoModeError("its gradient is not finite")
        return precision.within.express(axes.symmetrise(difference))

    if form.exact or not target.is_saturated:
        step = 0.5 if form.exact else 0.03
        matrix = change_at(step) / relative_change(step, form.power, form.reach)
        return _at_most_whole(axes, _Part(matrix, form.power, form.reach))

    # An sd with many reaches can look like a variance with one. Taking it for an sd is safe.
    power = 2.0 if form.power > 0 else form.power
    up, down = np.expm1(power * _REACH_STEP * np.array([1, -1]))
    slope_up = -change_at(_REACH_STEP) / up
    slope_down = -change_at(-_REACH_STEP) / down
    bend = (slope_down - slope_up) / (up - down)
    slope = slope_up + up * bend
    reaches = Reaches.of(axes, slope, bend)
    if not reaches.reach.any():  # it acts on the shared coefficients alone
        return _at_most_whole(axes, _Part(slope / form.reach, power, form.reach))
    reach = reaches.reach.max()
    return _at_most_whole(axes, _Part(slope / reach, power, reach, reaches))


def _at_most_whole(axes: Axes, part: _Part) -> _Part:
    """No part can be more than the whole, so one that seems so has a longer reach."""
    if part.reach >= 1:
        return part
    corner, _, blocks = axes.unpack(part.matrix)
    largest = max(np.linalg.eigvalsh(piece).max(initial=1.0) for piece in (corner, blocks))
    excess = min(largest, 1 / part.reach)
    return part._replace(matrix=part.matrix / excess, reach=part.reach * excess)


def _with_derivatives(mode: Mode) -> Mode:
    """The marginal is the density at theta's mode, less half the precision's log determinant."""
    target = mode.target
    scales = len(mode.h)

    # The joint density's gradient with each log scale up, each down, and last of all unmoved.
    steps = _SCALE_STEP * np.vstack([np.eye(scales), -np.eye(scales), np.zeros(scales)])
    gradients = target.gradients(np.tile(mode.theta, (len(steps), 1)), mode.h + steps)
    by_scale = (gradients[:scales] - gradients[scales:-1]).T / (2 * _SCALE_STEP)
    joint_gradient = gradients[-1, target.h_places]
    joint_hessian = by_scale[target.h_places]
    score = mode.axes.slopes(by_scale[target.theta_places])

    # The log determinant varies through the first and second derivatives of `change`.
    first = mode.change_slope
    second = first * mode.power * (1 - 2 * mode.reach)
    traces = np.array([mode.axes.diagonal(part).sum() for part in mode.parts])
    overlaps = mode.axes.overlaps(mode.parts)

    gradient = joint_gradient - first * traces / 2 + mode.skew @ score
    hessian = (joint_hessian + joint_hessian.T) / 2 + score.T @ score
    hessian += (np.outer(first, first) * overlaps - np.diag(second * traces)) / 2
    for scale, reaches in mode.reaches.items():
        hessian[scale, scale] -= mode.power[scale] ** 2 * reaches.bend_correction(mode.reach[scale])
    if not np.isfinite(hessian).all():
        raise NoModeError("its gradient is not finite")
    return replace(mode, score=score, gradient=gradient, hessian=hessian)


def _climb(measured: Mode) -> Mode:
    """Newton's method on h, for as far as the measurement can be trusted."""
    mode = measured
    longest_step = 1.0
    last_step = np.zeros(len(measured.h))
    for _ in range(30):
        curvature, directions = np.linalg.eigh(-mode.hessian)
        rise = mode.gradient @ directions
        least_curvature = np.abs(rise) / longest_step + 1e-12
        step = directions @ (rise / np.maximum(curvature, least_curvature))
        if step @ mode.gradient < 0.01 or np.abs(mode.h - measured.h).max() > _TRUSTED:
            break
        if step @ last_step < 0:  # it has overshot
            longest_step /= 2
            step *= min(1, longest_step / np.abs(step).max())
        mode = _move_scales(mode, step)
        last_step = step
    return mode


def _move_scales(mode: Mode, step: Array) -> Mode:
    """The approximation at h + step, with its parts predicted and not measured anew."""
    h = mode.h + step
    theta, _, within = mode.peak_at(h, mode.theta, tolerance=1e-2)
    factors = 1 + mode.change(step)
    reach = 1 - (1 - mode.reach) * factors
    growth = mode.growth(step)
    axes = mode.axes.compose(within)
    parts = np.empty_like(mode.parts)
    for k, part in enumerate(mode.parts):
        if k in mode.penalties:
            parts[k] = mode.penalties[k].along(axes, h)
        else:
            parts[k] = factors[k] * within.express(part)
    for k, reaches in mode.reaches.items():
        correction = reaches.slope_correction(mode.axes, growth[k], mode.reach[k])
        parts[k] += within.express(correction) / reach[k]
    moved = replace(
        mode,
        theta=theta,
        h=h,
        axes=axes,
        parts=parts,
        reach=reach,
        reaches={k: reaches.after(growth[k], within) for k, reaches in mode.reaches.items()},
        skew=within.slopes(mode.skew),
    )
    return _with_derivatives(moved)
