"""How the precision that a scale supplies varies with it, recognised from the gradient alone."""

from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.sampling.curvature import STEP, Axes
from apcstan.sampling.target import Target


class ScaleForm(NamedTuple):
    power: float  # 2 for an sd, 1 for a variance, -1 for a precision
    reach: float  # the share of a variance that the scale controls
    exact: bool  # whether the precision is just that power of the scale


def relative_change(d: Array | float, power: Array | float, reach: Array | float) -> Array:
    """The relative change in the precision that a scale supplies, when its log moves by d."""
    return 1 / (1 - reach + reach * np.exp(power * d)) - 1


# Candidates, as rows of power and reach. The first is a plain sd.
_PURE_POWERS = [(power, 1.0) for power in (2, 1, -1, -2)]
_PARTIAL_POWERS = [
    (power, 1 / (1 + np.exp(log_odds)))
    for power in (2, 1, -1)
    for log_odds in np.linspace(-5, 6, 45)
]
_CANDIDATES = np.array(_PURE_POWERS + _PARTIAL_POWERS)

# Moves of a log scale, and each candidate's change at them, as a unit vector.
_PROBES = np.array([-1.0, -0.5, 0.5, 1.0])
_CURVES = relative_change(_PROBES, _CANDIDATES[:, :1], _CANDIDATES[:, 1:])
_CURVES /= np.linalg.norm(_CURVES, axis=1, keepdims=True)


def measure_form(target: Target, theta: Array, h: Array, unit: Array, axes: Axes) -> ScaleForm:
    """The candidate that best describes the scale which the vector `unit` picks from h."""
    changes = _curvature_changes(target, theta, h, unit, axes)
    length = np.linalg.norm(changes)
    if not length > 1e-9:  # such as a positive coefficient
        return ScaleForm(power=-1.0, reach=1.0, exact=False)

    misfit = np.linalg.norm(_CURVES - changes / length, axis=1)
    # It is taken for a plain sd where that fits well, and also where nothing does.
    best = 0 if misfit[0] < 0.02 or misfit.min() > 0.2 else misfit.argmin()
    power, reach = _CANDIDATES[best]
    exact = misfit[best] < 1e-6 and best < len(_PURE_POWERS)
    return ScaleForm(float(power), float(reach), bool(exact))


def mixed_move(axes: Axes) -> Array:
    """A move of one sd in all, to which every axis adds alike."""
    signs = np.random.default_rng(0).choice([-1, 1], len(axes.columns))
    return axes.move(signs) / len(signs) ** 0.5


def _curvature_changes(target: Target, theta: Array, h: Array, unit: Array, axes: Axes) -> Array:
    """The change at each of the probes, in the curvature along one direction that mixes all."""
    move = STEP * mixed_move(axes)
    log_scales = h + np.outer(np.r_[0, _PROBES], unit)
    behind = target.gradients(np.tile(theta - move, (len(log_scales), 1)), log_scales)
    ahead = target.gradients(np.tile(theta + move, (len(log_scales), 1)), log_scales)
    curvature = (behind - ahead)[:, target.theta_places] @ move / (2 * STEP**2)
    return curvature[1:] - curvature[0]
