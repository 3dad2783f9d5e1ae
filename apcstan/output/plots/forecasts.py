"""Plots of forecasts and backtests."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from apcstan.forecasting.backtest import Backtest
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.scope import check_one_population
from apcstan.output.plots import style, subjects
from apcstan.output.plots.rates import rate_axes, shown_ages


def forecast(result: Any, *, ages: Any = None, ax: style.Panels = None) -> Figure:
    """Plot the observed rates and their forecast, in a panel for each age.

    Args:
        result: The result of `apcstan.forecast`, for one population.
        ages: Labels of age groups, or ages inside them. By default there are up to eight, evenly
            spread, and the figure says so if there are more.
        ax: One axes for each age. By default a new figure is made.

    Returns:
        The figure, with the median and bands that hold 50, 80 and 95% of the forecast.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.forecast(apcstan.forecast(fit, to=2030), ages=[20, 30])
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Age 20-24', 'Age 30-34']
    """
    ahead: Forecast = subjects.expect(result, Forecast, "forecast()")
    check_one_population(ahead, "This plot")
    table = ahead.fit.table
    grid = forecast_view(ahead).projection.grid
    age = table.axis("age")
    asked = [] if ages is None else np.atleast_1d(ages).tolist()
    nodes = [age.position(label, "age") for label in asked] or shown_ages(table, 8)
    bands = [ahead.rates(prob) for prob in (0.95, 0.8, 0.5)]
    figure, axes = style.panels(ax, len(nodes), columns=4, size=(3.2, 2.7))
    for panel, node in zip(axes, nodes, strict=True):
        past, future = age.node == node, age_nodes(table.grid, grid) == node
        years = grid.period_at[future]
        panel.plot(
            table.grid.period_at[past], table.value[past], ".-", color="black", linewidth=0.6
        )
        floor = np.nanmin(table.value[past][table.value[past] > 0], initial=np.inf) / 10
        for rates in (band[future] for band in bands):
            # A log axis cannot reach an interval that starts at zero.
            lower = rates["lower"].where((rates["lower"] != 0) | (table.kind == "outcome"), floor)
            shade = {"color": style.COLOURS[0], "alpha": 0.2, "linewidth": 8 * (len(years) == 1)}
            panel.fill_between(years, lower, rates["upper"], **shade)  # type: ignore[arg-type]
        panel.plot(years, bands[0]["median"][future], ".-", color=style.COLOURS[0])
        rate_axes(panel, table, "period")
        panel.set_title(f"Age {age.labels[node]}", loc="left")
    if not asked and len(nodes) < len(age):
        note = f"{len(nodes)} of {len(age)} ages shown"
        axes[0].set_title(note, loc="right", fontsize="small", color=style.GREY)
    return figure


def backtest(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot how well past forecasts did at each horizon, for the model and both baselines.

    Args:
        result: The result of `apcstan.backtest`.
        ax: Three axes. By default a new figure is made.

    Returns:
        The figure. Its panels have the error, the CRPS (a score of the whole forecast distribution,
            where less is better) and the coverage of the intervals.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> tested = apcstan.backtest(births, 2, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.backtest(tested)
        >>> figure.axes[0].get_title(loc="left")
        'Mean absolute error'
    """
    tested: Backtest = subjects.expect(result, Backtest, "backtest()")
    titles = {"mae": "Mean absolute error", "crps": "CRPS"}
    titles["coverage"] = f"Coverage of {tested.prob:.0%} intervals"
    figure, axes = style.panels(ax, 3)
    for panel, (column, title) in zip(axes, titles.items(), strict=True):
        for i, (method, rows) in enumerate(tested.table.groupby("method", sort=False)):
            line = {"color": style.COLOURS[i], "linestyle": style.DASHES[i], "marker": "os^D"[i]}
            panel.plot(rows["horizon"], rows[column], label=method, **line)  # type: ignore[arg-type]
        panel.set(xlabel="Periods ahead", ylabel=style.sentence(tested.unit), ylim=(0, None))
        panel.set_title(title, loc="left")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[2].axhline(tested.prob, color=style.GREY, linewidth=0.6)
    axes[2].set(ylim=(0, 1.04), ylabel="Observed rates inside")
    axes[2].yaxis.set_major_formatter(PercentFormatter(1))
    axes[0].legend(frameon=False, fontsize="small")
    return figure
