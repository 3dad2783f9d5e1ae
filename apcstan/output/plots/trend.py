"""The plot of a trend: the points, the broken line, and each segment's percent change."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from apcstan.errors import InputError
from apcstan.output.plots import fonts, style
from apcstan.summaries import trends
from apcstan.summaries.percent_changes import Changes
from apcstan.summaries.trends import Trend, lines_of

_MOST_OVERLAID = 4
_LEAST_RATIO = 1.001  # of the ends of the axis
_MARKERS = "os^D"


@fonts.with_fallbacks
def trend(result: Any, summary: Any = None, *, ax: style.Panels = None, **options: Any) -> Figure:
    """Plot a summary by period, with its broken line and the yearly change in each segment.

    Args:
        result: The result of `apcstan.trend`, or a fit or forecast to give to it.
        summary: With a fit or a forecast, as in `apcstan.trend`.
        ax: The axes to draw on: one for all strata, or one for each. By default a new figure is
            made, where up to four strata share a panel.
        **options: With a fit or a forecast, those of `apcstan.trend`.

    Returns:
        The figure, on a log scale. A star marks a change whose interval does not hold 0.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.trend(apcstan.trend(fit, apcstan.total_fertility_rate))
        >>> figure.axes[0].get_title(loc="left")
        'Total fertility rate, ages 15-49'
    """
    if summary is not None:
        options["summary"] = summary
    if not isinstance(result, Trend):
        result = trends.trend(result, **options)
    elif options:
        raise InputError(f"This trend is fitted already. Give {next(iter(options))}= to trend().")
    lines = lines_of(result)
    populations = dict(zip(result.strata or [""], lines.changes, strict=True))
    is_overlaid = len(populations) <= _MOST_OVERLAID
    if ax is not None:
        is_overlaid = np.array(ax, dtype=object).size == 1
    if is_overlaid:
        figure, (panel,) = style.panels(ax, 1, size=(7.6, 4.2))
        _draw_panel(panel, populations, lines.prob)
        panel.set_title(style.sentence(lines.title), loc="left")
        return figure

    figure, panels = style.panels(ax, len(populations), columns=2, size=(5.6, 2.7))
    for panel, (name, changes) in zip(panels, populations.items(), strict=True):
        _draw_panel(panel, {"": changes}, lines.prob)
        panel.set_title(style.short_name(name), loc="left")
    if ax is None:
        figure.suptitle(style.sentence(lines.title))
    return figure


def _draw_panel(panel: Axes, populations: dict[str, Changes], prob: float) -> None:
    handles = []
    labels = []
    for index, (name, changes) in enumerate(populations.items()):
        colour = style.nth_colour(index)
        marker = _MARKERS[index % len(_MARKERS)]
        future_colour = style.FORECAST_COLOUR if len(populations) == 1 else colour
        _draw_past(panel, changes, colour, marker)
        _draw_future(panel, changes, future_colour)
        if name:
            handles.append(Line2D([], [], color=colour, marker=marker, linestyle="", markersize=4))
            labels.append(style.short_name(name))
        for segment in changes.segments.itertuples():
            if segment.forecast:
                handles.append(Line2D([], [], color=future_colour, linestyle="--"))
            else:
                handles.append(Line2D([], [], color=colour))
            labels.append(_label(segment))

    panel.legend(
        handles,
        labels,
        title=f"Change a year\n* {100 * prob:g}% interval without 0",
        title_fontsize=8,
        fontsize="small",
        labelspacing=0.25,
        alignment="left",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
    )
    low, high = panel.dataLim.intervaly
    if high < _LEAST_RATIO * low:  # or rounding would be drawn as a trend
        panel.set_ylim(low / _LEAST_RATIO, high * _LEAST_RATIO)
    style.log_axis(panel)
    style.years_axis(panel, "period")
    panel.set_ylabel(style.sentence(next(iter(populations.values())).unit))


def _draw_past(panel: Axes, changes: Changes, colour: str, marker: str) -> None:
    past = changes.points[~changes.points["forecast"]]
    shown = past[past["value"] > 0]
    panel.plot(shown["year"], shown["value"], marker, color=colour, markersize=3, alpha=0.6)
    panel.plot(past["year"], past["fitted"], color=colour)
    turns = past[past["year"].isin(changes.joinpoints)]
    panel.plot(turns["year"], turns["fitted"], "o", color=colour, markerfacecolor="white")


def _draw_future(panel: Axes, changes: Changes, colour: str) -> None:
    points = changes.points
    future = points[points["forecast"]]
    if future.empty:
        return
    style.fan_band(panel, future["year"], future["lower"], future["upper"], colour)
    joined = pd.concat([points[~points["forecast"]].tail(1), future])
    panel.plot(joined["year"], joined["fitted"], color=colour, linestyle="--")


def _label(segment: Any) -> str:
    star = "*" if segment.lower > 0 or segment.upper < 0 else ""
    change = f"{segment.mean:+z.2f}".replace("-", "−")
    return f"{segment.start:g}–{segment.end:g}: {change}%{star}"
