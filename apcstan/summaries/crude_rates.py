"""Any summary of the table's own rates. The model fills in only the cells that are missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.models import observations, totals
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.rates import Cells, Rates, RateSource
from apcstan.models.scope import strata_of
from apcstan.summaries import caveats
from apcstan.tables.table import Table

Values = Callable[[Table, Array], Array]  # a stratum's rates, from its table and its smooth rates


def crude_summary(fit: Fit, summary: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
    """The summary's rows, with the value in `mean`.

    The column `modelled` is the share of each value that rests on missing cells. It is judged by
    the smooth rates, so that it does not depend on the year's luck.
    """
    view = fit_view(fit)
    strata = [_smooth_stratum(stratum) for stratum in strata_of(view)]

    def summarise(values: Values) -> pd.DataFrame:
        parts = [
            replace(rates, source=_CrudeRates(values(rates.table, smooth), smooth))
            for rates, smooth in strata
        ]
        rates = parts[0]
        if view.scope.is_total:  # one stratum's gap must not cost the others their data
            rates = totals.total_rates(parts, view.scope, view.table)
        return summary(Fit(replace(view, stand_in=rates)))

    rows = summarise(_with_gaps_filled)
    if rows.empty or not any(np.isnan(rates.table.value).any() for rates, _ in strata):
        return rows.assign(modelled=0.0)
    with caveats.silence():
        whole = summarise(lambda _, smooth: smooth)["mean"]
        missing_halved = summarise(lambda table, smooth: smooth / (1 + np.isnan(table.value)))
        rest_halved = summarise(lambda table, smooth: smooth / (2 - np.isnan(table.value)))
    of_missing = (missing_halved["mean"] - whole).abs()
    of_all = of_missing + (rest_halved["mean"] - whole).abs()
    return rows.assign(modelled=(of_missing / of_all).fillna(0))


def _smooth_stratum(view: FitView) -> tuple[Rates, Array]:
    """A stratum's rates, with no gap in their exposure, and the smooth rate of each cell."""
    rates = view.rates
    table = rates.table
    if table.kind == "counts":  # or a sum of events would fall wherever a cell is missing
        rates = replace(rates, exposure=totals.without_gaps(table.grid, table.exposure))
    return rates, observations.to_values(table, rates.family, view.population.mean_predictor)


def _with_gaps_filled(table: Table, smooth: Array) -> Array:
    """A missing cell lies as far from the model as the rest of its period, even at no events."""
    is_missing = np.isnan(table.value)
    _, period = np.unique(table.grid.period_low, return_inverse=True)
    weight = np.where(is_missing, 0, table.exposure if table.kind == "counts" else 1)
    observed = np.bincount(period, weight * np.nan_to_num(table.value))
    expected = np.bincount(period, weight * smooth)
    ratio = np.divide(observed, expected, out=np.ones(len(expected)), where=expected > 0)
    return np.where(is_missing, smooth * ratio[period], table.value)


@dataclass(frozen=True, eq=False)
class _CrudeRates:
    """A single draw."""

    crude: Array
    smooth: Array

    def draws(self, cells: Cells, observed: bool) -> Array:
        return np.array([self.crude[cells] if observed else self.smooth[cells]])

    def with_exposure(self, exposure: Array) -> RateSource:
        return self
