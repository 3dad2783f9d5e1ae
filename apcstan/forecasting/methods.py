"""`forecast`: it checks what the user asks for, and hands it to one of the methods."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import (
    ApcWarning,
    ConvergenceWarning,
    InputError,
    check_choice,
    check_whole,
    warn,
)
from apcstan.forecasting import damped_trend, future_covariates, lee_carter, refit
from apcstan.forecasting.choices import choices_for
from apcstan.forecasting.extrapolation import Method
from apcstan.forecasting.forecast import Forecast
from apcstan.forecasting.forecast_view import ForecastView
from apcstan.forecasting.horizon import count_periods, future_grid, parse_reach, periods_for
from apcstan.forecasting.projection import project
from apcstan.models import strata_exposure
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.scope import strata_of
from apcstan.reading import exposures
from apcstan.reading.cells import LEAST_GROUPS, observed_periods
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table

METHODS = ("damped", "model", "lee-carter")
TOO_FAR = "The forecast reaches further ahead than the data reach back."
# For each method but the default: the options that it would not use, and why.
_NOT_TAKEN = {
    "lee-carter": (("long_term", "damping"), "its drift goes on for ever"),
    "model": (
        ("long_term", "damping", "start", "lookback"),
        "the program's priors set the trend and the start",
    ),
}


def forecast(
    fit: Fit,
    periods: int | tuple[float, float] | None = None,
    *,
    horizon: int | None = None,
    to: float | str | None = None,
    long_term: float | str | Mapping[Any, float] | None = None,
    damping: float | None = None,
    start: str = "auto",
    shocks: Any = None,
    lookback: float | None = None,
    method: str = "damped",
    exposure: Any = None,
    seed: int | None = None,
    covariates: Any = None,
    stan_data: Mapping[str, Any] | None = None,
    **read_options: Any,
) -> Forecast:
    """Carry a fit forward. The result does not depend on `drift_share`.

    Args:
        fit: The result of `fit`.
        periods: A number is the same as `horizon`. A pair is the first and the last year that
            `exposure` is for.
        horizon: How many periods to forecast, each as wide as the table's usual period. It is 3
            unless `to` is given.
        to: A year. The forecast runs through the period that holds it.
        long_term: The change towards which the recent trend fades, in % a year, so that -1.2 is a
            fall. It may be a mapping by age, as {60: -1.5, 100: 0}, with straight lines between; or
            "past", for the table's own mean drift. By default it is "past" for deaths from
            all causes, and 0 for other tables or if `damping` is given.
        damping: The share of the gap between the recent trend and the long-term one that is left
            after five years. 1 is no damping. By default it is estimated from the table, and is at
            most 0.7 for a `long_term` in numbers other than 0.
        start: "observed" for the last observed rates, "fitted", or "auto", which moves from the
            fitted towards the observed as far as the residuals persist and the counts allow.
        shocks: A year or years that pass, as 2020, [2020, 2021] or "2020-2021". Their periods set
            neither the trend nor the start. By default the last periods are searched for a shock,
            and [] says that there is none.
        lookback: The number of years, back from the table's end, on which the trend is judged.
        method: "damped"; "lee-carter", which fits that model to the table and carries its index on
            as a random walk with drift, by default from the observed rates; or "model", which fits
            the program again with the future as empty cells, so that its own priors carry on. Only
            "damped" takes `long_term` and `damping`. "model" takes no `start` or `lookback` either,
            and treats the periods of `shocks` as missing.
        exposure: Of the future cells, as in `expected_events`. By default it is that of the table's
            future rows, and where there are none each age keeps its last.
        seed: By default the fit's.
        covariates: Their values to come, in a DataFrame or file that is read by its labels; or
            "last", if they stay as they were. Those that do not change with time need neither.
        stan_data: For method="model", those of an edited program's own data that must be longer to
            cover the future. The rest are the fit's.
        **read_options: For `exposure`, as in `expected_events`. `ages` chooses the ages that it is
            for.

    Returns:
        A `Forecast`, with `rates()`. Summaries such as `life_expectancy` take it as they take a
        fit.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> apcstan.forecast(fit, horizon=2).rates()["period"].unique().tolist()
        ['2020-2024', '2025-2029']
    """
    view = forecastable_view(fit)
    joint = view.joint
    trend_options = {
        "long_term": long_term,
        "damping": damping,
        "start": None if start == "auto" else start,
        "lookback": lookback,
    }
    extrapolate = _choose_method(method, trend_options, stan_data)
    reach = parse_reach(periods, horizon)
    if reach.read_options and exposure is None:
        raise InputError(
            f"periods={periods!r} chooses years of an exposure=, and there is none. To say how far "
            "to forecast, give a number of periods as horizon=, or the last year as to=."
        )
    count = periods_for(view.table.grid, reach.periods, to, reach.name)
    choices = choices_for(joint.stack, damping, start, shocks, lookback, long_term)
    future = future_grid(view.table.grid, count)
    if method == "model":
        refit.check_runnable(joint)
        refit.check_size(view.table.grid, future)
    if count > count_periods(view.table.grid):
        warn(TOO_FAR, ApcWarning)
    if covariates is not None and not joint.covariates:
        raise InputError("The fit has no covariates, so its forecast takes none. Leave them out.")

    projection = project(
        joint,
        future,
        extrapolate,
        choices,
        exposure=_exposure_by_stratum(view, future, exposure, read_options | reach.read_options),
        scenario=future_covariates.scenario_for(view, future, covariates),
        seed=fit.seed if seed is None else check_whole("seed", seed, 0, 2**32 - 1),
    )
    future_view = ForecastView(projection, view)
    for text in future_view.warnings:
        warn(text, ApcWarning)
    if projection.shared.problems:
        warn(" ".join(projection.shared.problems), ConvergenceWarning)
    return Forecast(fit, future_view)


def forecastable_view(fit: Any) -> FitView:
    """The fit's internal value, if it is a fit that can be carried forward."""
    if not isinstance(fit, Fit):
        raise InputError(f"A forecast needs the result of fit(), not a {type(fit).__name__}.")
    if fit.prior_only:
        raise InputError("A forecast needs a fit to the data. Leave out prior_only.")
    view = fit_view(fit)
    count = observed_periods(view.joint.stack)
    if count < LEAST_GROUPS:
        raise InputError(
            f"Too few periods: the table has data for {count}, and a forecast needs at least "
            f"{LEAST_GROUPS} to judge how steady the trend is. Add more years."
        )
    return view


def _choose_method(method: Any, trend_options: dict[str, Any], stan_data: Any) -> Method:
    """The method's function. It refuses the options that the method would not use."""
    if check_choice("method", method, METHODS) != "model" and stan_data is not None:
        raise InputError('Only method="model" runs the program, and so takes stan_data=.')
    check_trend_options(method, trend_options)
    if method == "damped":
        return damped_trend.extrapolate
    if method == "lee-carter":
        return lee_carter.extrapolate
    if not isinstance(stan_data, Mapping | None):
        raise InputError("stan_data must map names to values, as in {'shock_period': 3}.")
    return partial(refit.extrapolate, stan_data=stan_data)


def check_trend_options(method: str, trend_options: Mapping[str, Any]) -> None:
    """Refuse those that the method would not use."""
    names, reason = _NOT_TAKEN.get(method, ((), ""))
    if unused := [f"{name}=" for name in names if trend_options.get(name) is not None]:
        raise InputError(
            f'method="{method}" takes no {" or ".join(unused)}, because {reason}. Leave that out, '
            'or use method="damped".'
        )


def _exposure_by_stratum(
    view: FitView, future: Grid, exposure: Any, read_options: dict[str, Any]
) -> dict[int, Array]:
    """The future exposure of each stratum in view, which is NaN where it is not known."""
    by_stratum = {}
    for index, part in zip(view.scope.indices, strata_of(view), strict=True):
        options = strata_exposure.read_options_for(
            part.scope, exposure, read_options, for_all_strata=view.scope.index is None
        )
        by_stratum[index] = _future_exposure(part.table, future, exposure, options)
        if not len(part.table.observed) and np.isnan(by_stratum[index]).any():
            raise InputError(
                f"The stratum {part.scope.name} has no data, and so no exposure to carry forward. "
                "Give exposure=, or forecast the others one at a time with stratum()."
            )
    return by_stratum


def _future_exposure(
    table: Table, future: Grid, exposure: Any, read_options: dict[str, Any]
) -> Array:
    """The exposure that was given, else that of the table's future rows, else NaN."""
    from_table = exposures.future_exposure_on(table, future)
    is_chosen = exposures.selected_cells(future, read_options)
    if exposure is None:
        exposures.check_unused(read_options, usable=())
        return from_table
    given = exposures.exposure_on(exposure, table, future, read_options)
    return np.where(is_chosen, given, from_table)
