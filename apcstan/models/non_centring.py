"""Noticing a non-centred program, whose effects are a scale times standardised coefficients.

The normal approximation takes a scale to set the width of a prior. One that multiplies bends the
posterior in a way that it does not describe.
"""

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError, listing
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling.density import Density

_STEP = 0.1
_FEW = 3  # elements: an unconstrained scale has at most so many, and its coefficients more


def multiplying_scales(prepared: PreparedProgram) -> list[str]:
    """The parameters that stretch the whole effect of some vector of coefficients on the rates."""
    density = prepared.density
    if density is None or "log_rate" not in density.shapes:
        return []
    point = prepared.probe_points(1)[0, 0]
    vectors = [
        parameter.place
        for parameter in density.parameters.values()
        if parameter.role == "coefficient" and parameter.place.size > _FEW
    ]
    return [
        name
        for name, parameter in density.parameters.items()
        if parameter.role == "scale" or parameter.place.size <= _FEW
        if any(_stretches(density, point, parameter.place, vector) for vector in vectors)
    ]


def _stretches(density: Density, point: Array, scale: Array, vector: Array) -> bool:
    """Whether a step in the scale multiplies every cell's response to the vector by one factor."""
    points = np.tile(point, (2, 2, 1))
    points[1][:, scale] += _STEP
    points[:, 1][:, vector] += np.random.default_rng(0).normal(0, _STEP, vector.shape)
    try:
        log_rate = density.variables(points, ["log_rate"])["log_rate"]
    except StanError:  # a step has broken a bound
        return False
    with np.errstate(invalid="ignore"):
        before, after = log_rate[:, 1] - log_rate[:, 0]
        factor = before @ after / (before @ before + 1e-300)
        is_one_factor = np.abs(after - factor * before).max() < 1e-6 * np.abs(before).max()
    return bool(is_one_factor and abs(factor - 1) > 1e-4)


def laplace_problem(scales: list[str]) -> tuple[str, ...]:
    if not scales:
        return ()
    return (
        f"The program multiplies coefficients by {listing(scales)}, which the approximation cannot "
        'follow: use method="nuts", or write the centred form, effect ~ normal(0, sd).',
    )
