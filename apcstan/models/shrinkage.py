"""Whether a prior that holds straight lines down has moved the net drift.

rw2 leaves them free. Under rw1, iid and ridge priors a trend is penalised like any other pattern,
so where the counts are small the drift is no longer the data's alone.
"""

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.models.posterior import Posterior
from apcstan.models.smoothing import slope_weights

_MOST_BIAS = 0.5  # in posterior sds, at which 90% intervals still cover 86%
_CELLS_AT_ONCE = 500


def problem(posterior: Posterior, free: Posterior) -> str:
    """A warning where the drift of `posterior` is far from that of `free`, whose priors are rw2."""
    drift = _drift(posterior)
    free_drift = _drift(free)
    if abs(drift.mean() - free_drift.mean()) < _MOST_BIAS * max(drift.std(), free_drift.std()):
        return ""

    def figure(draws: Array) -> str:
        if posterior.stack.kind == "outcome":
            return f"{draws.mean():.3g}"
        return f"{100 * np.expm1(draws).mean():.3g}%"

    return (
        f"The prior, and not the data alone, sets this fit's net drift: it is {figure(drift)} a "
        f"year, and {figure(free_drift)} where straight lines are left free. For drifts, rate "
        'ratios and forecasts use the default model with prior="rw2".'
    )


def _drift(posterior: Posterior) -> Array:
    """Draws of the slope over time that all ages share in the fitted predictor."""
    grid = posterior.stack.grid
    age = grid.age.node
    mean_year = np.bincount(age, grid.period_at) / np.bincount(age)
    weights = slope_weights(grid.period_at - mean_year[age])
    blocks = np.array_split(np.arange(len(grid)), len(grid) // _CELLS_AT_ONCE + 1)
    return np.sum([flat(posterior.predictor(cells)) @ weights[cells] for cells in blocks], axis=0)
