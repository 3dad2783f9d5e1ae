"""Plots of strata that were fitted together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis import strata_comparison as analysis
from apcstan.analysis.estimable import drift_unit
from apcstan.errors import check_choice
from apcstan.models.fit import Fit
from apcstan.output.plots import style, subjects
from apcstan.output.plots.rates import shown_ages
from apcstan.tables.table import Table

VIEWS = ("rates", "drifts")
_AGES = 4
_LONGEST = 26  # letters of a name on one line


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
            more.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> two = world[world["place"].isin(["Italy", "Spain"])]
        >>> fit = apcstan.fit(two, strata="place", family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.strata(fit)
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Italy', 'Spain', 'Net drift']
    """
    fit = subjects.inner(result)
    names = analysis.names(fit, "plots.strata")
    views = [views] if isinstance(views, str) else views
    views = [check_choice("view", view, VIEWS) for view in views or [""]]
    count, ranked = len(names) * ("rates" in views), "drifts" in views
    given = _layout(count, len(names) * ranked) if ax is None else ax
    figure, axes = style.panels(given, count + ranked)
    if count:
        _multiples(axes[:count], fit, prob, own=ax is None)
    if ranked:
        _drifts(axes[-1], fit, prob)
    return figure


def _columns(count: int) -> int:
    return count if count <= 3 else int(np.ceil(np.sqrt(count)))


def _layout(count: int, ranked: int) -> list[Axes]:
    from matplotlib import pyplot

    columns = _columns(count)
    rows, size = -(-count // max(columns, 1)), (3.0, 2.8) if count <= 4 else (1.8, 1.5)
    widths = [columns * size[0] + 0.6] * bool(count) + [3.8] * bool(ranked)
    height = max(rows * size[1] + 0.7, 1.6 + 0.17 * ranked)
    figure = pyplot.figure(figsize=(sum(widths), height), layout="constrained")
    parts = figure.subfigures(1, len(widths), width_ratios=widths, squeeze=False)[0]
    axes = [parts[0].add_subplot(rows, columns, i + 1) for i in range(count)]
    return axes + ([parts[-1].add_subplot()] if ranked else [])


def _multiples(axes: list[Axes], fit: Fit, prob: float, own: bool) -> None:
    """`own` says that the panels are in `_layout`'s grid, and so can share their labels."""
    tables = [fit.stratum(name).table for name in fit.strata]
    table: Table = max(tables, key=lambda table: np.sum(table.value > 0))
    age, shown = table.axis("age"), shown_ages(table, _AGES)
    colours, ends = style.ramp(age.midpoint[shown]), []
    for panel, name, seen in zip(axes, fit.strata, tables, strict=True):
        rates = fit.stratum(name).rates(prob)
        for node, colour in zip(shown, colours, strict=True):
            cells = seen.grid.age.node == node
            years = seen.grid.period_at[cells]
            style.band(panel, years, rates[cells], colour, linewidth=1, label=age.labels[node])
            panel.plot(years, seen.value[cells], "o", color=colour, markersize=1.8)
            ends += [rates["mean"][cells].min(), rates["mean"][cells].max()]
        panel.set_title(_label(name), loc="left", fontsize="medium")
    low, high = min(ends), max(ends)
    margin = (high - low) / 10 or 1
    limits = (low - margin, high + margin) if table.kind == "outcome" else (low / 1.5, high * 1.5)
    columns, unit = _columns(len(axes)), style.sentence(table.unit)
    for i, panel in enumerate(axes):
        style.years_axis(panel, "period")
        panel.locator_params(axis="x", nbins=3 if len(axes) > 4 else 5)
        panel.set_ylim(*limits)
        if table.kind != "outcome":
            style.log_axis(panel)
        if own:
            panel.set_xlabel("")
            outer: dict[str, Any] = {
                "labelleft": i % columns == 0,
                "labelbottom": i + columns >= len(axes),
            }
            panel.tick_params(labelsize="small", **outer)
        else:
            panel.set_ylabel(unit)
    lines, labels = axes[0].get_legend_handles_labels()
    title = style.age_title(len(shown), len(age))
    if own:
        holder = axes[0].figure
        holder.supylabel(unit, fontsize="medium")
        holder.supxlabel(style.AXIS_NAMES["period"], fontsize="medium")
        holder.legend(
            lines, labels, title=title, loc="outside upper center", ncols=_AGES, frameon=False
        )
    else:
        for panel in axes:
            style.key(panel, title, labels, age.midpoint[shown])


def _drifts(panel: Axes, fit: Fit, prob: float) -> None:
    rows: pd.DataFrame = analysis.net_drifts(fit, prob).sort_values("mean", ascending=False)
    places = np.arange(len(rows))
    panel.hlines(places, rows["lower"], rows["upper"], color=style.COLOURS[0])
    panel.plot(rows["mean"], places, "o", color=style.COLOURS[0], markersize=4)
    low, high = panel.get_xlim()
    panel.axvline(0, color=style.GREY, linewidth=0.6)
    panel.set_yticks(places, [_label(fit.strata[i]) for i in rows.index], fontsize="small")
    panel.grid(axis="y", color="#e8e8e8", linewidth=0.5)
    panel.set_axisbelow(True)
    unit = drift_unit(fit)
    panel.set(xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    panel.set_xlabel(f"{style.sentence(unit)} ({prob * 100:g}% interval)")
    panel.set_title("Net drift", loc="left")


def _label(text: str) -> str:
    """Long names lose their middle, since it is often the end that tells two apart."""
    half = _LONGEST // 2
    return style.plain(text if len(text) <= _LONGEST else f"{text[:half]}…{text[-half + 1 :]}")
