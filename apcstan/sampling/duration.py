"""Roughly how long a run will take, before it starts."""

import math
import time

import numpy as np

from apcstan.sampling import rewriting
from apcstan.sampling.engine import Settings
from apcstan.sampling.laplace import Mode
from apcstan.sampling.plan import Plan

_TIMED_GRADIENTS = 5
_SECONDS_FOR_ENTRY = 0.8e-9  # of the coordinates' matrices, through which each gradient passes
_STEPS = 4.0  # of a trajectory, over the fourth root of the number of parameters


def expected_seconds(plan: Plan, mode: Mode, settings: Settings) -> float:
    """On the clock, for a plan in coordinates."""
    density = mode.target.density
    entries = sum(
        np.size(values) for name, values in plan.data.items() if name.startswith(rewriting.PREFIX)
    )
    step = _gradient_seconds(mode) + _SECONDS_FOR_ENTRY * entries
    rounds = math.ceil(settings.chains / settings.cores)
    return rounds * (settings.warmup + settings.draws) * _STEPS * density.size**0.25 * step


def _gradient_seconds(mode: Mode) -> float:
    """The least of a few, since a pause of the machine would be multiplied by the whole run."""
    point = mode.point
    seconds = []
    for _ in range(_TIMED_GRADIENTS):
        start = time.perf_counter()
        mode.target.density(point)
        seconds.append(time.perf_counter() - start)
    return min(seconds)
