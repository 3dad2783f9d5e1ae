"""Plots of observed and fitted rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.errors import check_choice
from apcstan.output.plots import fonts, style, subjects
from apcstan.tables.table import Table

VIEWS = ("age by period", "age by cohort", "period by age", "cohort by age")
_CROWDED = 30  # this many lines or points are drawn finer
_NEGLIGIBLE = 0.001  # of the events at the age that has most


@fonts.with_fallbacks
def observed(data: Any, *, views: Sequence[str] = VIEWS, ax: style.Panels = None) -> Figure:
    """Plot the observed rates in up to four ways, with no model.

    Args:
        data: A table, a frame, a path or a fit.
        views: Some of "age by period", "age by cohort", "period by age" and "cohort by age". In
            "age by cohort", age is along the x axis and each cohort is a line.
        ax: One axes for each view. By default a new figure is made.

    Returns:
        The figure, with a panel for each view.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> figure = apcstan.plots.observed(births, views=["age by cohort"])
        >>> figure.axes[0].get_title(loc="left")
        'By age, a line for each cohort'
    """
    table = subjects.population_table(data)
    if isinstance(views, str):
        views = [views]
    for view in views:
        check_choice("view", view, VIEWS)
    figure, axes = style.panels(ax, len(views), columns=2, size=(5.2, 3.7))
    for panel, view in zip(axes, views, strict=True):
        x_term, line_term = view.split(" by ")
        _draw_view(panel, table, x_term, line_term)
    return figure


def _draw_view(panel: Axes, table: Table, x_term: str, line_term: str) -> None:
    """The observed rates along one term, with a line for each node of another."""
    grid = table.grid
    years = {"age": grid.age_at, "period": grid.period_at, "cohort": grid.period_at - grid.age_at}
    x = years[x_term]
    axis = table.axis(line_term)
    nearest_node = axis.node
    if axis.onward is not None:
        nearest_node = np.where(axis.onward > 0.5, axis.node + 1, axis.node)

    for node, colour in enumerate(style.ramp(axis.midpoint)):
        cells = np.flatnonzero(nearest_node == node)
        cells = cells[np.argsort(x[cells])]
        panel.plot(
            x[cells],
            table.value[cells],
            color=colour,
            linewidth=1.2 if len(axis) < _CROWDED else 0.5,
            marker=style.marker_if_lone(len(cells)),
            markersize=3,
        )
    label_rates(panel, table, x_term)
    panel.set_title(f"By {x_term}, a line for each {line_term}", loc="left")
    style.colour_key(panel, line_term.capitalize(), axis.labels, axis.midpoint)


@fonts.with_fallbacks
def fitted(result: Any, *, prob: float = 0.95, ax: style.Panels = None) -> Figure:
    """Plot the observed rates as points, and the fitted rates as lines with bands, over time.

    Args:
        result: A fit or a classical estimate, of one population.
        prob: The probability that an interval holds.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. It has up to ten ages, and its legend says so if there are more.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.fitted(fit)
        >>> figure.axes[0].get_title(loc="left")
        'Observed (points) and fitted (lines)'
    """
    fit = subjects.population_fit(result)
    table = fit.table
    rates = fit.rates(prob)
    age = table.axis("age")
    nodes = shown_ages(table)

    figure, (panel,) = style.panels(ax, 1, size=(7, 4.5))
    for node, colour in zip(nodes, style.ramp(age.midpoint[nodes]), strict=True):
        cells = age.node == node
        years = table.grid.period_at[cells]
        style.band(panel, years, rates[cells], colour, linewidth=1.2)
        point_size = 3 if len(years) < _CROWDED else 2
        panel.plot(years, table.value[cells], "o", color=colour, markersize=point_size)
    label_rates(panel, table, "period")
    panel.set_title("Observed (points) and fitted (lines)", loc="left")
    title = style.age_title(len(nodes), len(age))
    style.colour_key(panel, title, [age.labels[node] for node in nodes], age.midpoint[nodes])
    return figure


def shown_ages(table: Table, most: int = style.MOST_IN_LEGEND) -> list[int]:
    """Evenly spread ages, among those whose rates are mostly above zero.

    Where some must be left out, the first to go are those at the ends that have almost no events.
    """
    age = table.axis("age")
    is_drawable = ~np.isnan(table.value) if table.kind == "outcome" else table.value > 0
    drawable_cells = np.bincount(age.node, is_drawable)
    all_cells = np.bincount(age.node)
    nodes = np.flatnonzero(drawable_cells >= all_cells / 2)
    if len(nodes) <= 1:
        nodes = np.arange(len(age))
    if table.kind == "counts" and len(nodes) > most:
        events = np.bincount(age.node, np.nan_to_num(table.events))[nodes]
        first, last = np.flatnonzero(events >= _NEGLIGIBLE * events.max())[[0, -1]]
        nodes = nodes[first : last + 1]
    spread = np.linspace(0, len(nodes) - 1, most).round().astype(int)
    return np.unique(nodes[spread]).tolist()


def label_rates(panel: Axes, table: Table, term: str) -> None:
    """Scale and label a panel of rates against a term. Call it after drawing."""
    style.years_axis(panel, term)
    if table.kind != "outcome":
        style.log_axis(panel)
    panel.set_ylabel(style.sentence(table.unit))
