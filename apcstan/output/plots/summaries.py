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
Fan = list[pd.DataFrame]  # a summary's table at each of style.FAN_PROBS

_UNITS: dict[Summary, str] = {
    age_standardised_rate: "",  # in the table's unit
    fertility.total_fertility_rate: "Births for each woman",
    fertility.completed_fertility: "Births for each woman",
    fertility.mean_age_at_birth: "Years",
    life_expectancy: "Years",
    expected_events: "Events",
}
_UNKNOWN_UNIT = " "  # of a function of the user's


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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.summary(fit, "total_fertility_rate")
        >>> figure.axes[0].get_ylabel()
        'Births for each woman'
    """
    function = _summary_function(summary)
    check_one_population(result, "This plot")
    table = view_of_rates(result).rates.table
    if "prob" in options or options.get("by") == "age":
        raise InputError('This plot has one line and its own bands. Leave out prob and by="age".')
    fan = _fan(function, result, options)
    term = "period" if "period" in fan[0] else "cohort"

    fit = result
    past_options = options
    if isinstance(result, Forecast):
        fit = result.fit
        if function is expected_events:  # its exposure is that of the future
            past_options = {name: options[name] for name in ("ages", "observed") if name in options}

    figure, (panel,) = style.panels(ax, 1, size=(6.4, 4))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApcWarning)  # the first call has given them
        if term == "cohort":
            past = [band[band["forecast"].eq(False)] for band in fan]
            future = [band[band["forecast"].eq(True)] for band in fan]
        elif isinstance(result, Forecast):
            past = _fan(function, fit, past_options)
            future = fan
        else:
            past = fan
            future = []
        if _has_rows(past):
            _draw_fan(panel, past, result, "Fitted", style.COLOURS[0])
        if _has_rows(future):
            _draw_fan(panel, future, result, "Forecast", style.COLOURS[1])
        if _has_rows(past):
            crude = crude_summary(fit, partial(function, **(past_options | {"observed": True})))
            years = _years(crude, result)
            panel.plot(years, crude["mean"], ".", color="black", markersize=4, label="Observed")

    panel.set_title(_title(function, fan[0]), loc="left")
    unit = _UNITS.get(function, _UNKNOWN_UNIT) or table.unit
    panel.set_ylabel(style.sentence(unit))
    style.years_axis(panel, term)
    panel.legend(frameon=False, fontsize="small", title="50, 80 and 95% bands", title_fontsize=8)
    return figure


def _summary_function(summary: str | Summary) -> Summary:
    if callable(summary):
        return summary
    by_name = {function.__name__: function for function in _UNITS}
    return by_name[check_choice("summary", summary, by_name)]


def _fan(function: Summary, result: Fit | Forecast, options: dict[str, Any]) -> Fan:
    widest, *narrower = style.FAN_PROBS
    fan = [function(result, prob=widest, **options)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ApcWarning)  # the first call has given them
        fan += [function(result, prob=prob, **options) for prob in narrower]
    return fan


def _has_rows(fan: Fan) -> bool:
    return bool(fan) and len(fan[0]) > 0


def _title(function: Summary, rows: pd.DataFrame) -> str:
    name = getattr(function, "__name__", "summary")
    title = name.replace("_", " ").replace("age st", "age-st")  # as in age-standardised
    if "ages" in rows and len(rows):
        title += f", ages {rows['ages'].iloc[0]}"
    return style.sentence(title)


def _years(rows: pd.DataFrame, result: Fit | Forecast) -> pd.Series:
    """The middle of each row's period or cohort."""
    if "period" not in rows:
        return rows["midpoint"]
    grid = view_of_rates(result).rates.with_past().grid
    middles = (grid.period_low + grid.period_high) / 2
    middle_by_start = dict(zip(grid.period_low, middles, strict=True))
    return rows["period_start"].map(middle_by_start)


def _draw_fan(panel: Axes, fan: Fan, result: Fit | Forecast, label: str, colour: str) -> None:
    rows = fan[0]
    years = _years(rows, result)
    for band in fan:
        style.fan_band(panel, years, band["lower"], band["upper"], colour)
    centre = rows["median"] if "median" in rows else rows["mean"]
    line = "o-" if len(rows) == 1 else "-"
    panel.plot(years, centre, line, color=colour, label=label)
