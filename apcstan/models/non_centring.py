"""Noticing a non-centred program, whose effects are a scale times standardised coefficients.

The normal approximation takes a scale to set the width of a prior. One that multiplies bends the
posterior in a way that it does not describe.
"""

import numpy as np

from apcstan.errors import StanError, listing
from apcstan.models.preparation import PreparedProgram

_LOG_STEP = 0.1


def multiplying_scales(prepared: PreparedProgram) -> list[str]:
    """The positive parameters that change how the log rates respond to the coefficients."""
    density = prepared.density
    if density is None or "log_rate" not in density.shapes:
        return []
    coefficients = density.places("coefficient")
    pair = np.tile(prepared.start, (1, 2, 1))
    pair[0, 1, coefficients] = prepared.probe_points(1)[0, 0, coefficients]

    names = []
    for name, parameter in density.parameters.items():
        if parameter.role != "scale" or not parameter.place.size:
            continue
        points = np.concatenate([pair, pair])
        points[1][:, parameter.place] += _LOG_STEP
        try:
            log_rate = density.variables(points, ["log_rate"])["log_rate"]
        except StanError:  # a step has broken a bound
            continue
        response, response_after_step = log_rate[:, 1] - log_rate[:, 0]
        if not np.allclose(response, response_after_step, rtol=0, atol=1e-9):
            names.append(name)
    return names


def laplace_problem(scales: list[str]) -> tuple[str, ...]:
    if not scales:
        return ()
    return (
        f"The program multiplies coefficients by {listing(scales)}, which the approximation cannot "
        'follow: use method="nuts", or write the centred form, effect ~ normal(0, sd).',
    )
