"""Any summary of the table's own rates, with no model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.rates import Cells, RateSource


def crude_summary(fit: Fit, summary: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """The rows of the summary that rest on observed cells alone. The value is in `mean`."""
    view = fit_view(fit)
    smooth = observations.to_values(fit.table, fit.family, view.population.mean_predictor)
    rows = summary(Fit(replace(view, stand_in=_CrudeRates(fit.table.value, smooth))))
    return rows[rows["sd"] <= 1e-12 * rows["mean"].abs()]


@dataclass(frozen=True, eq=False)
class _CrudeRates:
    """Two draws that differ only in the missing cells, so that a row's sd shows if it has any."""

    crude: Array
    smooth: Array

    def draws(self, cells: Cells, observed: bool) -> Array:
        smooth = self.smooth[cells]
        if not observed:
            return np.array([smooth, smooth])
        return np.where(np.isnan(self.crude[cells]), [smooth, smooth / 2], self.crude[cells])

    def with_exposure(self, exposure: Array) -> RateSource:
        return self
