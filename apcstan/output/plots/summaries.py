"""One plot for any summary, past and future."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.errors import ApcWarning, InputError, check_choice
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.models.scope import check_one_population
from apcstan.output.plots import style
from apcstan.summaries import fertility
from apcstan.summaries.crude_rates import crude_summary
from apcstan.summaries.events import expected_events
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.populations import view_of_rates
from apcstan.summaries.standardised_rates import age_standardised_rate

Summary = Callable[..., pd.DataFrame]
_SUMMARIES: dict[Summary, str] = {
    age_standardised_rate: "",  # in the table's unit
    fertility.total_fertility_rate: "Births for each woman",
    fertility.completed_fertility: "Births for each woman",
    fertility.mean_age_at_birth: "Years",
    life_expectancy: "Years",
    expected_events: "Events",
}
_FAN = (0.95, 0.8, 0.5)


def summary(
    result: Any,
    summary: str | Summary = "age_standardised_rate",
    *,
    ax: style.Panels = None,
    **options: Any,
) -> Figure:
    """Plot a summary of the rates, such as life expectancy, through the past and the forecast.

    Args:
        result: A fit or a forecast, of one population.
        summary: A function such as `apcstan.life_expectancy`, or its name.
        ax: The axes to draw on. By default a new figure is made.
        **options: Those of that function. With a forecast, `exposure=` is that of the future, and
            the past keeps the table's.

    Returns:
        The figure, with bands of 50, 80 and 95% and the observed values as points.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.summary(fit, "total_fertility_rate")
        >>> figure.axes[0].get_ylabel()
        'Births for each woman'
    """
    named = {function.__name__: function for function in _SUMMARIES}
    function = summary if callable(summary) else named[check_choice("summary", summary, named)]
    check_one_population(result, "This plot")
    table = view_of_rates(result).rates.table
    if "prob" in options or options.get("by") == "age":
        raise InputError('This plot has one line and its own bands. Leave out prob and by="age".')
    fit = result.fit if isinstance(result, Forecast) else result
    own = _fan(function, result, options)
    term = "period" if "period" in own[0] else "cohort"
    if function is expected_events and result is not fit:
        options = {name: options[name] for name in ("ages", "observed") if name in options}
    figure, (panel,) = style.panels(ax, 1, size=(6.4, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApcWarning)  # the first call has given them
        if term == "cohort":
            past, future = ([f[f["forecast"] == ahead] for f in own] for ahead in (False, True))
        elif result is fit:
            past, future = own, [own[0][:0]]
        else:
            past, future = _fan(function, fit, options), own
        _draw(panel, past, result, "Fitted", style.COLOURS[0])
        _draw(panel, future, result, "Forecast", style.COLOURS[1])
        if len(past[0]):
            points = crude_summary(fit, partial(function, **options | {"observed": True}))
            dots: dict[str, Any] = {"color": "black", "markersize": 4, "label": "Observed"}
            panel.plot(_years(points, result), points["mean"], ".", **dots)
    name = getattr(function, "__name__", "summary").replace("_", " ").replace("age st", "age-st")
    covered = f", ages {own[0]['ages'].iloc[0]}" if "ages" in own[0] and len(own[0]) else ""
    panel.set_title(style.sentence(name + covered), loc="left")
    panel.set_ylabel(style.sentence(_SUMMARIES.get(function, " ") or table.unit))
    style.years_axis(panel, term)
    panel.legend(frameon=False, fontsize="small", title="50, 80 and 95% bands", title_fontsize=8)
    return figure


def _fan(function: Summary, result: Fit | Forecast, options: dict[str, Any]) -> list[pd.DataFrame]:
    widest = function(result, prob=_FAN[0], **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApcWarning)  # the first call has given them
        return [widest, *(function(result, prob=prob, **options) for prob in _FAN[1:])]


def _years(rows: pd.DataFrame, result: Fit | Forecast) -> pd.Series:
    """The middle of each row's period or cohort."""
    if "period" not in rows:
        return rows["midpoint"]
    grids = [view_of_rates(result).rates.with_past().grid]
    middles = {
        low: (low + high) / 2
        for grid in grids
        for low, high in zip(grid.period_low, grid.period_high, strict=True)
    }
    return rows["period_start"].map(middles)


def _draw(
    panel: Axes, fan: list[pd.DataFrame], result: Fit | Forecast, label: str, colour: str
) -> None:
    if not len(rows := fan[0]):
        return
    years, alone = _years(rows, result), len(rows) == 1
    for band in fan:
        panel.fill_between(
            years, band["lower"], band["upper"], color=colour, alpha=0.2, linewidth=8 * alone
        )
    centre = rows["median" if "median" in rows else "mean"]
    panel.plot(years, centre, "o-" if alone else "-", color=colour, label=label)
