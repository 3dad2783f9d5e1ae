"""Turbulent spells: rare runs of years in which rates move far more than they usually do.

Without them, one collapse in a table's past would set the width of every forecast.
"""

import numpy as np

from apcstan.arrays import Array

SD_RATIO = 4.0  # of the noise in a turbulent spell, over that of calm years
_CALM_YEARS = 400.0  # the mean length of a calm spell
_TURBULENT_YEARS = 15.0  # and that of a turbulent one


def chance_after(years: float, chance_now: Array) -> Array:
    """The chance of turbulence some years on, as a Markov chain has it."""
    usual_chance = _TURBULENT_YEARS / (_TURBULENT_YEARS + _CALM_YEARS)
    memory = np.exp(-years / _CALM_YEARS - years / _TURBULENT_YEARS)
    return usual_chance + (chance_now - usual_chance) * memory


def simulate_sd_ratios(
    years: Array, chance_now: float, size: int, rng: np.random.Generator
) -> Array:
    """Steps x draws x 1: how much larger than in calm years the noise of each step is."""
    is_turbulent = rng.random((size, 1)) < chance_now
    ratios = np.ones((len(years), size, 1))
    for index, gap in enumerate(np.diff(years, prepend=0)):
        is_turbulent = rng.random((size, 1)) < chance_after(gap, is_turbulent)
        ratios[index][is_turbulent] = SD_RATIO
    return ratios
