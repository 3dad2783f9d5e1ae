"""`Extrapolation`: what a method of forecasting makes of one population's posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.choices import Choices
from apcstan.models.posterior import Posterior
from apcstan.tables.grid import Grid

_MOST_VALUES = 40_000_000  # draws times cells
_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False, kw_only=True)
class Extrapolation:
    """A predictor carried forward, and what to tell the user about it."""

    method: str
    predictor: Array  # draws x future cells, without noise that passes
    passing_sd: Array  # each cell's sd of variation that does not last
    # Draws x 1 of the family's own sd, if the family is to draw that variation instead.
    family_sd: Array | None = None
    damping: float
    long_term: Array | None = None  # each age's slope in the end, where the method fades to one
    start: str
    shocks: tuple[str, ...]  # the labels of the periods that were taken for shocks
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()  # of convergence, in a refit


# From a posterior, the future's cells, the user's choices and a seed. It gives no warning itself.
Method = Callable[[Posterior, Grid, Choices, int], Extrapolation]


def kept_draws(posterior: Posterior, future: Grid) -> slice:
    """The draws to carry forward: all of them, unless the forecast is very large."""
    step = math.ceil(posterior.size * max(len(future), 1) / _MOST_VALUES)
    return slice(None, None, min(step, max(posterior.size // _FEWEST_DRAWS, 1)))


def age_nodes(past: Grid, future: Grid) -> Array:
    """Each future cell's place among the past's ages."""
    return np.searchsorted(past.age.midpoint, future.age_at - 1e-6)


def changes_with_time(posterior: Posterior) -> bool:
    """A model of age alone has no trend to carry on."""
    return posterior.own_predictor or not {"period", "cohort"}.isdisjoint(posterior.terms)
