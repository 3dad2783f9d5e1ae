"""Plots of observed and fitted rates."""

import numpy as np
from matplotlib.figure import Figure

from apcstan.models.table_fit import Fit
from apcstan.output.plots import style


def fitted(fit: Fit, *, prob: float = 0.95, ax: style.Panels = None) -> Figure:
    """Observed rates (points) and fitted rates (lines and bands) over time, for up to ten ages."""
    figure, (panel,) = style.panels(ax, 1, size=(7, 4.5))
    table, rates = fit.table, fit.rates(prob)
    age = table.axis("age")
    shown = np.unique(np.linspace(0, len(age) - 1, style.MOST_IN_LEGEND).round().astype(int))
    for node, colour in zip(shown, style.ramp(age.midpoint[shown]), strict=True):
        cells = age.node == node
        years = table.grid.period_at[cells]
        style.band(panel, years, rates[cells], colour, linewidth=1.2)
        panel.plot(years, table.value[cells], "o", color=colour, markersize=3)
    style.years_axis(panel, "period")
    if table.kind != "outcome":
        style.log_axis(panel)
    panel.set_ylabel(style.sentence(table.unit))
    panel.set_title("Observed (points) and fitted (lines)", loc="left")
    style.key(panel, "Age", [age.labels[node] for node in shown], age.midpoint[shown])
    return figure
