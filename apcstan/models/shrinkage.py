"""Whether a prior that holds straight lines down has moved the net drift.

rw2 leaves them free. Under rw1, iid and ridge priors a trend is penalised like any other pattern,
so where the counts are small the drift is no longer the data's alone.
"""

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.models.fit import Fit
from apcstan.models.smoothing import slope_weights

_MOST_BIAS = 0.5  # in posterior sds, at which 90% intervals still cover 86%


def problem(fit: Fit, free: Fit) -> str:
    """A warning where the drift of `fit` is far from that of `free`, whose priors are rw2."""
    own, other = _drift(fit), _drift(free)
    if abs(own.mean() - other.mean()) < _MOST_BIAS * max(own.std(), other.std()):
        return ""
    shown = [f"{d.mean():.3g}" for d in (own, other)]
    if fit.table.kind != "outcome":
        shown = [f"{100 * np.expm1(d).mean():.3g}%" for d in (own, other)]
    return (
        f"The prior, and not the data alone, sets this fit's net drift: it is {shown[0]} a year, "
        f"and {shown[1]} where straight lines are left free. For drifts, rate ratios and "
        'forecasts use the default model with prior="rw2".'
    )


def _drift(fit: Fit) -> Array:
    """Draws of the slope over time that all ages share in the fitted predictor."""
    grid = fit.table.grid
    age = grid.age.node
    since = grid.period_at - (np.bincount(age, grid.period_at) / np.bincount(age))[age]
    weights = slope_weights(since)
    blocks = np.array_split(np.arange(len(grid)), len(grid) // 500 + 1)
    return np.sum([flat(fit._predictor(cells)) @ weights[cells] for cells in blocks], axis=0)
