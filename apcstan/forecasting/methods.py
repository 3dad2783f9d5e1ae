"""`forecast`: the rates of periods to come."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import ApcWarning, ConvergenceWarning, InputError, check_whole, warn
from apcstan.forecasting.choices import METHODS as METHODS
from apcstan.forecasting.choices import STARTS as STARTS
from apcstan.forecasting.choices import (
    check_method,
    choices_for,
    future_grid,
    periods_for,
    told_apart,
)
from apcstan.forecasting.extrapolation import Carried, Choices, extrapolate
from apcstan.forecasting.forecast import Forecast as Forecast
from apcstan.models.fit import Fit
from apcstan.reading import exposures
from apcstan.reading.cells import LEAST_GROUPS, observed_periods
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid

_MOST_VALUES = 40_000_000  # draws times cells
_MARGIN = 20.0  # on the log scale, beyond any fitted rate: keeps far forecasts finite


def forecast(
    fit: Fit,
    periods: int | tuple[float, float] | None = None,
    *,
    horizon: int | None = None,
    to: float | str | None = None,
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
        damping: The share of the trend that is left after five years. 1 is no damping. By default
            it is estimated from the table.
        start: "observed" for the last observed rates, "fitted", or "auto", which moves from the
            fitted towards the observed as far as the residuals persist and the counts allow.
        shocks: A year or years that pass, as 2020, [2020, 2021] or "2020-2021". Their periods set
            neither the trend nor the start. By default the last periods are searched for a shock,
            and [] says that there is none.
        lookback: The number of years, back from the table's end, on which the trend is judged.
        method: "damped", or "model", which fits the program again with the future as empty cells,
            so that its own priors carry on. That takes no damping, start or lookback, and treats
            the periods of `shocks` as missing.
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
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> apcstan.forecast(fit, horizon=2).rates()["period"].unique().tolist()
        ['2020-2024', '2025-2029']
    """
    check_fit(fit)
    check_method(method, damping, start, lookback, stan_data)
    name, horizon, years = told_apart(periods, horizon)
    if years and exposure is None:
        raise InputError(
            f"periods={periods!r} chooses years of an exposure=, and there is none. To say how far "
            "to forecast, give a number of periods as horizon=, or the last year as to=."
        )
    read_options |= years
    periods = periods_for(fit.table.grid, horizon, to, name)
    whole: Any = fit._joint or fit
    choices = choices_for(
        whole._stack if whole.strata else whole.table, damping, start, shocks, lookback
    )
    future = future_grid(fit.table.grid, periods)
    if periods > len(np.unique(fit.table.grid.period_low)):
        warn("The forecast reaches further ahead than the data reach back.", ApcWarning)
    if covariates is not None and not whole.covariates:
        raise InputError("The fit has no covariates, so its forecast takes none. Leave them out.")
    if method == "model":
        from apcstan.forecasting import (
            program_forecast,  # which builds on this
            refit,
        )

        refit.check_runnable(fit)
        sizes = exposure_for(fit, future, exposure, read_options)
        made = program_forecast.forecast_by_program(
            fit, future, choices.shocks, sizes, seed, stan_data
        )
    elif whole.strata or whole.covariates:
        from apcstan.forecasting.strata import forecast_together  # which builds on this

        made = forecast_together(fit, future, choices, seed, covariates, exposure, read_options)
    else:
        sizes = exposure_for(fit, future, exposure, read_options)
        made = forecast_on(fit, future, choices, sizes, seed)
    for text in made._warnings:
        warn(text, ApcWarning)
    if made._problems:
        warn(" ".join(made._problems), ConvergenceWarning)
    return made


def exposure_for(fit: Fit, future: Grid, exposure: Any, options: dict[str, Any]) -> Array:
    """That which was given, else that of the table's future rows, else NaN."""
    sizes = exposures.kept_on(fit.table, future)
    wanted = exposures.chosen(future, options)
    if exposure is None:
        exposures.check_unused(options, usable=())
        return sizes
    return np.where(wanted, exposures.exposure_on(exposure, fit.table, future, options), sizes)


def check_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"A forecast needs the result of fit(), not a {type(fit).__name__}.")
    if fit.prior_only:
        raise InputError("A forecast needs a fit to the data. Leave out prior_only.")
    whole: Any = fit._joint or fit
    if (count := observed_periods(whole._stack if whole.strata else whole.table)) < LEAST_GROUPS:
        raise InputError(
            f"Too few periods: the table has data for {count}, and a forecast needs at least "
            f"{LEAST_GROUPS} to judge how steady the trend is. Add more years."
        )


def forecast_on(
    fit: Fit, future: Grid, choices: Choices, exposure: Array, seed: int | None
) -> Forecast:
    """`exposure` is NaN in the cells for which it is not known. No warning is given."""
    seed = seed_for(fit, seed)
    rng = np.random.default_rng([seed, 2])
    with one_blas_thread():
        carried = extrapolate(fit, future, choices, rng, kept_draws(fit, future))
    return assembled(Forecast, fit, future, choices, carried, exposure, seed)


def seed_for(fit: Fit, seed: int | None) -> int:
    return fit.seed if seed is None else check_whole("seed", seed, 0, 2**32 - 1)


def kept_draws(fit: Fit, future: Grid) -> slice:
    """All of them, unless the forecast is very large."""
    total = fit.run.chains * fit.run.draws
    step = min(-(-total * max(len(future), 1) // _MOST_VALUES), max(total // 100, 1))
    return slice(None, None, step)


def assembled(
    kind: type[Forecast],
    fit: Fit,
    future: Grid,
    choices: Choices,
    carried: Carried,
    exposure: Array,
    seed: int,
    **more: Any,
) -> Forecast:
    eta = carried.eta
    if fit.table.kind != "outcome":
        fitted = fit._mean_predictor()
        eta = eta.clip(fitted.min() - _MARGIN, fitted.max() + _MARGIN)
    made = kind(
        fit=fit,
        periods=len(np.unique(future.period_low)),
        damping=carried.damping,
        start=choices.start,
        shocks=carried.shocks,
        _grid=future,
        _exposure=exposure,
        _eta=frozen(eta),
        _passing=carried.passing,
        _seed=seed,
        _carried=np.isnan(exposure),
        _choices=choices,
        _remarks=carried.notes,
        _warnings=carried.warnings,
        **more,
    )
    return filled(made)


def filled(made: Forecast) -> Forecast:
    """With each age's last exposure in the cells that have none."""
    if not made._carried.any():
        return made
    future, carried, sizes = made._grid, made._carried, made._exposure.copy()
    widths, yearly = future.period_high - future.period_low, exposures.last_yearly(made.fit.table)
    for low in np.unique(future.period_low):
        cells = future.period_low == low
        ages = made._age[cells]
        sizes[cells] = np.where(carried[cells], yearly[ages] * widths[cells], sizes[cells])
        yearly[ages] = sizes[cells] / widths[cells]
    return replace(made, _exposure=sizes)
