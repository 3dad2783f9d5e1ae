"""Any summary of the table's own rates. The model fills in only the cells that are missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import observations, totals
from apcstan.models.fit import Fit, fit_view
from apcstan.models.rates import Cells, RateSource
from apcstan.summaries import caveats


def crude_summary(fit: Fit, summary: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """The summary's rows, with the value in `mean`.

    The column `modelled` is the share of each value that rests on missing cells. It is judged by
    the smooth rates, since with the table's own it would be greatest in the years of fewest events.
    """
    view = fit_view(fit)
    smooth = observations.to_values(fit.table, fit.family, view.population.mean_predictor)
    is_missing = np.isnan(fit.table.value)
    filled = np.where(is_missing, smooth, fit.table.value)
    exposure = view.rates.exposure
    if fit.table.kind == "counts":  # or a sum of events would fall wherever a cell is missing
        exposure = totals.without_gaps(fit.table.grid, exposure)

    def summarise(values: Array) -> pd.DataFrame:
        rates = replace(view.rates, source=_CrudeRates(values, smooth), exposure=exposure)
        return summary(Fit(replace(view, stand_in=rates)))

    rows = summarise(filled)
    if not is_missing.any() or rows.empty:
        return rows.assign(modelled=0.0)

    with caveats.silence():
        whole = summarise(smooth)["mean"]
        missing_halved = summarise(np.where(is_missing, smooth / 2, smooth))["mean"]
        rest_halved = summarise(np.where(is_missing, smooth, smooth / 2))["mean"]
    of_missing = (missing_halved - whole).abs()
    of_all = of_missing + (rest_halved - whole).abs()
    return rows.assign(modelled=(of_missing / of_all).fillna(0))


@dataclass(frozen=True, eq=False)
class _CrudeRates:
    """A single draw."""

    crude: Array
    smooth: Array

    def draws(self, cells: Cells, observed: bool) -> Array:
        return np.array([self.crude[cells] if observed else self.smooth[cells]])

    def with_exposure(self, exposure: Array) -> RateSource:
        return self
