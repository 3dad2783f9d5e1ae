"""One plot for any summary, past and future."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from apcstan.errors import InputError
from apcstan.forecasting.forecast import Forecast
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.scope import has_strata
from apcstan.output.plots import fonts, style
from apcstan.summaries import catalogue, caveats
from apcstan.summaries.catalogue import Summary
from apcstan.summaries.crude_rates import crude_summary
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.period_sums import DRAWS
from apcstan.summaries.populations import view_of_rates, with_draws

Fan = list[pd.DataFrame]  # a summary's table for each of its bands, widest first

_ONE_BAND = (0.95,)
_MARKERS = "os^D"
_MOST_NAMED = len(style.COLOURS) * len(_MARKERS)
_NAMES_IN_COLUMN = 16


@fonts.with_fallbacks
def summary(
    result: Any,
    summary: str | Summary = "age_standardised_rate",
    *,
    ax: style.Panels = None,
    **options: Any,
) -> Figure:
    """Plot a summary of the rates, such as life expectancy, through the past and the forecast.

    Args:
        result: A fit or a forecast. Strata are overlaid, each in a colour of its own.
        summary: A function such as `apcstan.life_expectancy`, or its name.
        ax: The axes to draw on. By default a new figure is made.
        **options: Those of that function. With a forecast, `exposure=` is that of the future, and
            the past keeps the table's.

    Returns:
        The figure, with bands of 50, 80 and 95% and the observed values as points. Strata get
            the band of 95% alone.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.summary(fit, "total_fertility_rate")
        >>> figure.axes[0].get_ylabel()
        'Births for each woman'
    """
    function = catalogue.function_of(summary)
    view_of_rates(result)  # refuses what has no rates
    if "prob" in options or options.get("by") == "age":
        raise InputError('This plot has one line and its own bands. Leave out prob and by="age".')
    if has_strata(result):
        names = result.strata
        courses = caveats.say_once(
            lambda: [_course(function, result.stratum(name), options, _ONE_BAND) for name in names]
        )
        figure, (panel,) = style.panels(ax, 1, size=(7.6, 4))
        _draw_strata(panel, dict(zip(names, courses, strict=True)))
    else:
        courses = [_course(function, result, options, style.FAN_PROBS)]
        figure, (panel,) = style.panels(ax, 1, size=(6.4, 4))
        _draw_population(panel, courses[0])

    rows = courses[0].rows
    table = (result.fit if isinstance(result, Forecast) else result).table
    panel.set_title(_title(function, rows), loc="left")
    panel.set_ylabel(style.sentence(catalogue.unit_of(function, table)))
    style.years_axis(panel, "period" if "period" in rows else "cohort")
    return figure


class _Course(NamedTuple):
    """One population's summary. Every table has the column `year`."""

    rows: pd.DataFrame  # as the summary gave them
    past: Fan  # empty where there are no such rows
    future: Fan
    crude: pd.DataFrame | None


def _course(
    function: Summary, result: Fit | Forecast, options: dict[str, Any], probs: Sequence[float]
) -> _Course:
    fit = result
    past_options = options
    if isinstance(result, Forecast):
        fit = result.fit
        past_options = catalogue.options_for_past(function, options, fit.table)
    assert isinstance(fit, Fit)

    def dated(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.assign(year=_years(rows, result))

    fan = _fan(partial(function, result, **options), probs)
    widest = fan[0]
    with caveats.silence():  # the first call has given them
        if "period" not in widest:
            past = [band[band["forecast"].eq(False)] for band in fan]
            future = [band[band["forecast"].eq(True)] for band in fan]
        elif isinstance(result, Forecast):
            past = _fan(partial(function, fit, **past_options), probs)
            future = fan
        else:
            past = fan
            future = []
        past = [dated(band) for band in past if len(band)]
        crude = None
        if past:
            of_cells = partial(function, **(past_options | {"observed": True}))
            crude = dated(crude_summary(fit, of_cells).query("modelled == 0"))
    return _Course(widest, past, [dated(band) for band in future if len(band)], crude)


def _fan(summary: Summary, probs: Sequence[float]) -> Fan:
    """The narrower bands come from the draws of the widest, if it gives them."""
    widest = with_draws(partial(summary, prob=probs[0]))
    fan = [widest]
    for prob in probs[1:]:
        if DRAWS in widest and len(widest):
            ends = [intervals.quantiles(draws, intervals.tails(prob)) for draws in widest[DRAWS]]
            lower, upper = zip(*ends, strict=True)
            fan.append(widest.assign(lower=lower, upper=upper))
        else:
            with caveats.silence():
                fan.append(summary(prob=prob))
    return [band.drop(columns=DRAWS, errors="ignore") for band in fan]


def _draw_population(panel: Axes, course: _Course) -> None:
    _draw_fan(panel, course.past, style.COLOURS[0], label="Fitted")
    _draw_fan(panel, course.future, style.FORECAST_COLOUR, label="Forecast")
    _draw_crude(panel, course, color="black", markersize=4, label="Observed")
    panel.legend(frameon=False, fontsize="small", title="50, 80 and 95% bands", title_fontsize=8)


def _draw_strata(panel: Axes, courses: Mapping[str, _Course]) -> None:
    """A colour for each stratum. Once the colours run out, markers tell them apart."""
    alpha = min(style.BAND_ALPHA, 1 / len(courses))  # so that bands which overlap hide no line
    handles = []
    for index, course in enumerate(courses.values()):
        colour = style.nth_colour(index)
        marker = _MARKERS[index // len(style.COLOURS) % len(_MARKERS)]
        _draw_fan(panel, course.past, colour, alpha)
        _draw_fan(panel, course.future, colour, alpha, linestyle="--")
        _draw_crude(panel, course, color=colour, marker=marker, markersize=3)
        handles.append(Line2D([], [], color=colour, marker=marker, markersize=4))
    title = "95% bands; points observed"
    if any(course.future for course in courses.values()):
        title += ";\ndashes forecast"
    names = [style.short_name(name) for name in courses]
    if len(names) > _MOST_NAMED:  # no more can be told apart
        handles = []
        names = []
        title = f"{len(courses):,} strata\n{title}"
    panel.legend(
        handles,
        names,
        title=title,
        title_fontsize=8,
        fontsize="small",
        ncols=math.ceil(len(names) / _NAMES_IN_COLUMN) or 1,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
    )


def _title(function: Summary, rows: pd.DataFrame) -> str:
    title = catalogue.name_of(function)
    if function is life_expectancy:
        title = f"period {title}" if "period" in rows else f"cohort {title}"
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


def _draw_fan(
    panel: Axes, fan: Fan, colour: str, alpha: float = style.BAND_ALPHA, **line: Any
) -> None:
    if not fan:
        return
    rows = fan[0]
    for band in fan:
        style.fan_band(panel, rows["year"], band["lower"], band["upper"], colour, alpha)
    centre = rows["median"] if "median" in rows else rows["mean"]
    panel.plot(rows["year"], centre, marker="o" if len(rows) == 1 else "", color=colour, **line)


def _draw_crude(panel: Axes, course: _Course, marker: str = ".", **points: Any) -> None:
    if course.crude is not None:
        panel.plot(course.crude["year"], course.crude["mean"], marker, **points)
