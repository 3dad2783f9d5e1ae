"""Plots of strata that were fitted together."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis import strata_comparison as analysis
from apcstan.analysis.estimable import drift_unit, net_drift
from apcstan.arrays import Array
from apcstan.errors import check_choice
from apcstan.models.fit import Fit, fit_view, total_quietly
from apcstan.models.strata_comparison import net_drifts
from apcstan.output.plots import fonts, style, subjects
from apcstan.output.plots.rates import shown_ages
from apcstan.tables.table import Table

VIEWS = ("rates", "drifts")
_MOST_AGES = 4
_MOST_LARGE_PANELS = 4  # more strata get smaller panels, with fewer ticks
_SMALL_PANEL_LETTERS = 18  # on one line of its title


@fonts.with_fallbacks
def strata(
    result: Any, *, views: Sequence[str] = VIEWS, prob: float = 0.95, ax: style.Panels = None
) -> Figure:
    """Plot strata side by side: their rates on one scale, and their net drifts in order.

    Args:
        result: A fit with strata.
        views: "rates" gives a panel for each stratum, and "drifts" one panel for all of them.
        prob: The probability that an interval holds.
        ax: One axes for each panel. By default a new figure is made.

    Returns:
        The figure. The rates are those of up to four ages, and the legend says so if there are
            more. Among the drifts, a dashed line marks that of the total.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> two = world[world["place"].isin(["Italy", "Spain"])]
        >>> fit = apcstan.fit(two, strata="place", family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.strata(fit)
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Italy', 'Spain', 'Net drift']
    """
    fit = subjects.main_fit(result)
    names = analysis.strata_names(fit, "plots.strata")
    if isinstance(views, str):
        views = [views]
    # No view at all is refused as an unknown one is, with the list of choices.
    views = [check_choice("view", view, VIEWS) for view in views or [""]]
    rate_panels = len(names) if "rates" in views else 0
    drift_rows = len(names) if "drifts" in views else 0

    is_new_figure = ax is None
    if is_new_figure:
        ax = _new_axes(rate_panels, drift_rows)
    figure, axes = style.panels(ax, rate_panels + 1 if drift_rows else rate_panels)
    if rate_panels:
        _draw_rates(axes[:rate_panels], fit, prob, share_labels=is_new_figure)
    if drift_rows:
        _draw_drifts(axes[-1], fit, prob)
    return figure


def _grid_columns(panels: int) -> int:
    """One row for a few panels, and a grid that is about square for more."""
    return panels if panels <= 3 else math.ceil(math.sqrt(panels))


def _new_axes(rate_panels: int, drift_rows: int) -> list[Axes]:
    """A grid of axes for the rates and, beside it, one for the drifts. Sizes are in inches."""
    from matplotlib import pyplot

    columns = _grid_columns(rate_panels)
    rows = math.ceil(rate_panels / columns) if rate_panels else 0
    panel_width, panel_height = (3.0, 2.8) if rate_panels <= _MOST_LARGE_PANELS else (1.8, 1.5)
    widths = []
    if rate_panels:
        widths.append(columns * panel_width + 0.6)
    if drift_rows:
        widths.append(3.8)
    height = max(rows * panel_height + 0.7, 1.6 + 0.17 * drift_rows)

    figure = pyplot.figure(figsize=(sum(widths), height), layout="constrained")
    subfigures = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    axes = [subfigures[0].add_subplot(rows, columns, i + 1) for i in range(rate_panels)]
    if drift_rows:
        axes.append(subfigures[-1].add_subplot())
    return axes


def _draw_rates(axes: list[Axes], fit: Fit, prob: float, share_labels: bool) -> None:
    """A panel for each stratum. Only panels in the grid of `_new_axes` can share their labels."""
    tables = [fit.stratum(name).table for name in fit.strata]
    fullest: Table = max(tables, key=lambda table: np.sum(table.value > 0))
    age = fullest.axis("age")
    nodes = shown_ages(fullest, _MOST_AGES)
    colours = style.ramp(age.midpoint[nodes])

    extremes = []
    for panel, name, table in zip(axes, fit.strata, tables, strict=True):
        rates = fit.stratum(name).rates(prob)
        for node, colour in zip(nodes, colours, strict=True):
            cells = table.grid.age.node == node
            years = table.grid.period_at[cells]
            style.band(panel, years, rates[cells], colour, linewidth=1, label=age.labels[node])
            panel.plot(years, table.value[cells], "o", color=colour, markersize=1.8)
            extremes += [rates["mean"][cells].min(), rates["mean"][cells].max()]
        title = style.short_name(name)
        if share_labels and len(axes) > _MOST_LARGE_PANELS:
            title = textwrap.fill(title, _SMALL_PANEL_LETTERS)
        panel.set_title(title, loc="left", fontsize="medium")
    _share_scale(axes, min(extremes), max(extremes), is_log=fullest.kind != "outcome")

    unit = style.sentence(fullest.unit)
    legend_title = style.age_title(len(nodes), len(age))
    if share_labels:
        _label_grid(axes, unit, legend_title)
    else:
        _label_each_panel(axes, unit, legend_title, age.midpoint[nodes])


def _share_scale(axes: list[Axes], low: float, high: float, is_log: bool) -> None:
    """Give every panel the same y axis, with a margin beyond `low` and `high`."""
    if is_log:
        limits = (low / 1.5, high * 1.5)
    else:
        margin = (high - low) / 10 or 1
        limits = (low - margin, high + margin)
    for panel in axes:
        style.years_axis(panel, "period")
        panel.locator_params(axis="x", nbins=5 if len(axes) <= _MOST_LARGE_PANELS else 3)
        panel.set_ylim(*limits)
        if is_log:
            style.log_axis(panel)


def _label_grid(axes: list[Axes], unit: str, legend_title: str) -> None:
    """Label the outer edges of the grid, and put one legend above it."""
    columns = _grid_columns(len(axes))
    for i, panel in enumerate(axes):
        is_leftmost = i % columns == 0
        is_lowest = i + columns >= len(axes)
        panel.set_xlabel("")
        panel.tick_params(labelsize="small", labelleft=is_leftmost, labelbottom=is_lowest)
    lines, labels = axes[0].get_legend_handles_labels()
    subfigure = axes[0].figure
    subfigure.supylabel(unit, fontsize="medium")
    subfigure.supxlabel(style.AXIS_NAMES["period"], fontsize="medium")
    subfigure.legend(
        lines,
        labels,
        title=legend_title,
        loc="outside upper center",
        ncols=_MOST_AGES,
        frameon=False,
    )


def _label_each_panel(axes: list[Axes], unit: str, legend_title: str, ages: Array) -> None:
    _, labels = axes[0].get_legend_handles_labels()
    for panel in axes:
        panel.set_ylabel(unit)
        style.colour_key(panel, legend_title, labels, ages)


def _draw_drifts(panel: Axes, fit: Fit, prob: float) -> None:
    drifts = net_drifts(fit_view(fit), prob).sort_values("mean", ascending=False)
    ranks = np.arange(len(drifts))
    panel.hlines(ranks, drifts["lower"], drifts["upper"], color=style.COLOURS[0])
    panel.plot(drifts["mean"], ranks, "o", color=style.COLOURS[0], markersize=4)
    whole, whole_name = _drift_of_whole(fit, drifts)
    panel.axvline(whole, color=style.COLOURS[1], linestyle="--", linewidth=1, label=whole_name)
    panel.legend(
        loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, frameon=False, fontsize="small"
    )
    limits = panel.get_xlim()  # taken now, so that the line at zero does not widen them
    panel.axvline(0, color=style.GREY, linewidth=0.6)
    panel.set_yticks(
        ranks, [style.short_name(fit.strata[i]) for i in drifts.index], fontsize="small"
    )
    panel.grid(axis="y", color="#e8e8e8", linewidth=0.5)
    panel.set_axisbelow(True)
    panel.set(xlim=limits, ylim=(len(drifts) - 0.5, -0.5))
    panel.set_xlabel(f"{style.sentence(drift_unit(fit))} ({prob * 100:g}% interval)")
    panel.set_title("Net drift", loc="left")


def _drift_of_whole(fit: Fit, drifts: pd.DataFrame) -> tuple[float, str]:
    """The net drift of the strata added up, or where they cannot be, their mean; and its name."""
    if fit.table.kind == "counts":
        return net_drift(total_quietly(fit)).mean, "Total"
    return float(drifts["mean"].mean()), "Mean"
