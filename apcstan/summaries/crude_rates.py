"""Any summary of the table's own rates, with no model."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import observations
from apcstan.models.fit import Fit
from apcstan.models.strata_fit import _as


@dataclass(frozen=True, eq=False, repr=False)
class _Crude(Fit):
    """Two draws that differ only in the missing cells, so that a row's sd shows if it has any."""

    _smooth: Array = field(kw_only=True)

    def _values(self, cells: Array, observed: bool = False) -> Array:
        value, smooth = self.table.value[cells], self._smooth[cells]
        if not observed:
            return np.array([smooth, smooth])
        return np.where(np.isnan(value), [smooth, smooth / 2], value)


def crude(fit: Fit, summary: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """The rows of the summary that rest on observed cells alone. The value is in `mean`."""
    smooth = observations.to_values(fit.table, fit.family, fit._mean_predictor())
    rows = summary(_as(_Crude, fit, _smooth=smooth))
    return rows[rows["sd"] <= 1e-12 * rows["mean"].abs()]
