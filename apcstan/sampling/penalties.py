"""`Penalty`: the precision of a normal prior, which is measured once and not at every step.

It is the same matrix wherever the coefficients are, and it touches few of them. So it takes a
gradient for each of those, and not for each coefficient of the program.
"""

from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.sampling.curvature import STEP, Axes
from apcstan.sampling.scale_forms import measure_form, mixed_move
from apcstan.sampling.target import Target

_LOG_OUTWEIGHING = 50.0  # a precision that is e to this times as large hides the likelihood's
_LEAST_EIGENVALUE = 1e-12  # of the largest, below which it is rounding
_MOST_ERROR = 1e-5  # of a part of the precision, along axes in which the whole is the identity


@dataclass(frozen=True, eq=False)
class Penalty:
    """The precision is root' root exp(-power h): among shared coefficients, or in every group."""

    scale: int  # its place in h
    power: float
    is_in_groups: bool
    touched: Array  # places among the shared coefficients, or within a group
    root: Array  # rank x touched

    def along(self, axes: Axes, h: Array) -> Array:
        """The precision along the axes, packed."""
        root = self._root_at(h)
        corner, borders, blocks = axes.unpack(axes.columns)
        if self.is_in_groups:
            in_shared = root @ borders[:, self.touched]
            return axes.sum_of_squares(in_shared, root @ blocks[:, self.touched])
        rows = root @ corner[self.touched]
        packed = np.zeros(axes.columns.shape)
        packed[: axes.shared, : axes.shared] = rows.T @ rows
        return packed

    def holds_at(self, target: Target, theta: Array, h: Array, axes: Axes) -> bool:
        """Whether halving it changes the program's curvature as it should, in one direction."""
        move = STEP * mixed_move(axes)
        halved = h + np.log(2) / self.power * np.eye(len(h))[self.scale]
        ends = np.array([theta, theta + move])
        change = target.gradients(ends, halved) - target.gradients(ends, h)
        measured = 2 * (change[1] - change[0])[target.theta_places]

        root = self._root_at(h)
        places = _places(axes, self.is_in_groups, self.touched)
        expected = np.zeros(len(theta))
        expected[places] = move[places] @ root.T @ root
        return bool(np.linalg.norm(axes.slopes(measured - expected)) < _MOST_ERROR * STEP)

    def _root_at(self, h: Array) -> Array:
        return self.root * np.exp(-self.power * h[self.scale] / 2)


def find_penalties(target: Target, theta: Array, h: Array, axes: Axes) -> dict[int, Penalty]:
    """By scale, those that seem to be normal priors. `Penalty.holds_at` tells for certain."""
    penalties = {}
    for scale, unit in enumerate(np.eye(len(h))):
        form = measure_form(target, theta, h, unit, axes)
        if form.exact and (penalty := _measure_penalty(target, theta, h, axes, scale, form.power)):
            penalties[scale] = penalty
    return penalties


def _measure_penalty(
    target: Target, theta: Array, h: Array, axes: Axes, scale: int, power: float
) -> Penalty | None:
    """None where the scale acts on both shared coefficients and groups, as a likelihood's does."""
    tightened = h - _LOG_OUTWEIGHING / power * np.eye(len(h))[scale]
    anywhere = theta + mixed_move(axes)
    is_touched = target(anywhere, tightened)[1] != target(anywhere, h)[1]
    is_in_groups = bool(is_touched[axes.shared :].any())
    if is_in_groups == is_touched[: axes.shared].any():
        return None
    if is_in_groups:
        is_touched = is_touched[axes.shared :].reshape(axes.groups, -1).any(axis=0)
    touched = positions(is_touched)

    # The first group stands for all.
    places = _places(axes, is_in_groups, touched)[0]
    steps = axes.spread()[places]
    points = np.tile(theta, (len(places) + 1, 1))
    points[np.arange(len(places)), places] += steps
    gradients = target.gradients(points, tightened)[:, target.theta_places[places]]
    precision = (gradients[-1] - gradients[:-1]) / steps[:, None] * np.exp(power * tightened[scale])
    if not np.isfinite(precision).all():
        return None
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    kept = values > _LEAST_EIGENVALUE * np.abs(values).max()
    root = (vectors[:, kept] * np.sqrt(values[kept])).T
    return Penalty(scale, power, is_in_groups, touched, root)


def _places(axes: Axes, is_in_groups: bool, touched: Array) -> Array:
    """The touched coefficients in theta: a row for each group, or one row of shared ones."""
    if not is_in_groups:
        return touched[None]
    return axes.shared + axes.group_size * np.arange(axes.groups)[:, None] + touched
