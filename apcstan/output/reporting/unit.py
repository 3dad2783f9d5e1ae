"""The unit of a page's rates. Rare events are shown per 100,000, and not as 0.000037.

The page is made from a copy of the result in that unit, so that no section needs to know.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from apcstan.analysis.bounds import Bounds
from apcstan.analysis.comparison import Comparison
from apcstan.analysis.sensitivity import Sensitivity, sensitivity_in_unit
from apcstan.classical.estimate import Estimate, estimate_in_unit
from apcstan.classical.estimators import MaxEntropy, max_entropy
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.forecasting.forecast_view import ForecastView
from apcstan.immutable import FrozenDict
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior
from apcstan.output.plots import subjects
from apcstan.output.reporting.attachments import Download
from apcstan.tables.table import Table, table_in_unit

_PER = 100_000.0
_RARE = 0.005  # for each person: below a nation's fertility or mortality, and above most diseases
# The downloads that are the same in any unit.
_WITHOUT_RATES = {
    *("effects", "shared_effects", "parameters"),
    *("rivals", "models", "areas", "evidence"),
    *("segments", "decomposition", "life_expectancy", "total_fertility_rate"),
    *("solutions", "trends", "bounds", "tests"),
}


def has_rare_events(result: Any) -> bool:
    """Whether a result's rates are for each person, and too small to read so."""
    table = _table_in_view(result)
    if table is None or table.kind == "outcome" or table.per != 1 or not len(table.observed):
        return False
    cells = table.observed
    if table.kind == "rates":
        return bool(table.value[cells].mean() < _RARE)
    return bool(table.events[cells].sum() < _RARE * table.exposure[cells].sum())


def per_100_000(result: Any) -> Any:
    """The same result of a table, with the same draws, and its rates per 100,000."""
    if isinstance(result, Fit):
        return _fit(result)
    if isinstance(result, Forecast):
        return _forecast(result)
    if isinstance(result, Comparison):
        return _comparison(result)
    if isinstance(result, Sensitivity):
        return sensitivity_in_unit(result, _PER)
    if isinstance(result, Bounds):
        return replace(result, fit=per_100_000(result.fit))
    if isinstance(result, MaxEntropy):  # its effects and its bounds are rates themselves
        low, high = result.bounds
        return max_entropy(table_in_unit(result.table, _PER), bounds=(low * _PER, high * _PER))
    return estimate_in_unit(result, _PER)


def stated_in(content: Mapping[str, Any]) -> dict[str, Any]:
    """The content of a page per 100,000, which says so. So do its tables, which travel alone."""
    downloads = dict(content["downloads"])
    for name in downloads.keys() - _WITHOUT_RATES:
        downloads[name] = Download(downloads[name].table.assign(rates_per=int(_PER)))
    return {
        **content,
        "scope": f"{content['scope'].rstrip()} Rates are per {_PER:,.0f}.",
        "methods": f"{content['methods']} The data's rates were multiplied by {_PER:,.0f} for this "
        "page, and in each table to download that has the column rates_per.",
        "downloads": downloads,
    }


def _table_in_view(result: Any) -> Table | None:
    """With strata it has the cells of each, since rare causes may add up to a common total."""
    fit = result.at(0) if isinstance(result, Sensitivity) else subjects.main_fit(result)
    if isinstance(fit, Fit) and fit.strata:
        return fit_view(fit).scope.stack
    return fit.table if isinstance(fit, Fit | Estimate) else None


def _posterior(posterior: Posterior) -> Posterior:
    return replace(posterior, stack=table_in_unit(posterior.stack, _PER))


def _fit(fit: Fit) -> Fit:
    view = fit_view(fit)
    joint = _posterior(view.joint)
    return Fit(FitView(joint, replace(view.scope, stack=joint.stack)))


def _forecast(ahead: Forecast) -> Forecast:
    fit = _fit(ahead.fit)
    projection = forecast_view(ahead).projection
    pool = projection.pool
    if pool is not None:
        pool = replace(pool, posterior=_posterior(pool.posterior))
    projection = replace(projection, joint=_posterior(projection.joint), pool=pool)
    return Forecast(fit, ForecastView(projection, fit_view(fit)))


def _comparison(comparison: Comparison) -> Comparison:
    """`replace` would lose the rivals and the evidence, which are slow and have no unit."""
    rescaled = copy.copy(comparison)
    fits = FrozenDict({model: _fit(fit) for model, fit in comparison.fits.items()})
    object.__setattr__(rescaled, "fits", fits)
    return rescaled
