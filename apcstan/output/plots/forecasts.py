"""Plots of forecasts and backtests."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from apcstan.arrays import Array
from apcstan.forecasting.backtest import METHOD_NAMES, Backtest
from apcstan.forecasting.extrapolation import age_nodes
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.scope import check_one_population
from apcstan.output.plots import fonts, style, subjects
from apcstan.output.plots.rates import label_rates, shown_ages
from apcstan.tables.table import Table

_MOST_AGES = 8
_WILD = 2  # times the largest score of any other method
# A backtest's first method is the forecast itself, and the others are its baselines.
_METHOD_COLOURS = (
    style.FORECAST_COLOUR,
    *(colour for colour in style.COLOURS if colour != style.FORECAST_COLOUR),
)
_METHOD_MARKERS = ("o", "s", "^", "D", "v")


@fonts.with_fallbacks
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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.forecast(apcstan.forecast(fit, to=2030), ages=[20, 30])
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Age 20-24', 'Age 30-34']
    """
    ahead: Forecast = subjects.expect(result, Forecast, "forecast()")
    check_one_population(ahead, "This plot")
    table = ahead.fit.table
    future_grid = forecast_view(ahead).projection.grid
    future_node = age_nodes(table.grid, future_grid)
    age = table.axis("age")
    labels = [] if ages is None else np.atleast_1d(ages).tolist()
    if labels:
        nodes = [age.position(label, "age") for label in labels]
    else:
        nodes = shown_ages(table, _MOST_AGES)
    fan = [ahead.rates(prob) for prob in style.FAN_PROBS]

    figure, axes = style.panels(ax, len(nodes), columns=4, size=(3.2, 2.7))
    for panel, node in zip(axes, nodes, strict=True):
        past = age.node == node
        past_years = table.grid.period_at[past]
        panel.plot(past_years, table.value[past], ".-", color="black", linewidth=0.6)
        future = future_node == node
        bands = [rates[future] for rates in fan]
        _draw_fan(panel, future_grid.period_at[future], bands, _floor(table, past))
        label_rates(panel, table, "period")
        panel.set_title(f"Age {age.labels[node]}", loc="left")
    if not labels and len(nodes) < len(age):
        note = f"{len(nodes)} of {len(age)} ages shown"
        axes[0].set_title(note, loc="right", fontsize="small", color=style.GREY)
    return figure


def _floor(table: Table, cells: Array) -> float:
    """Where to start an interval that starts at zero, which a log axis cannot reach."""
    if table.kind == "outcome":  # its axis is linear
        return 0.0
    rates = table.value[cells]
    return np.nanmin(rates[rates > 0], initial=np.inf) / 10


def _draw_fan(panel: Axes, years: Array, bands: list[pd.DataFrame], floor: float) -> None:
    colour = style.FORECAST_COLOUR
    for band in bands:
        lower = band["lower"].mask(band["lower"] == 0, floor)
        style.fan_band(panel, years, lower, band["upper"], colour)
    panel.plot(years, bands[0]["median"], ".-", color=colour)


@fonts.with_fallbacks
def backtest(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot how well past forecasts did at each horizon, for the model and the baselines.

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
    titles = {
        "mae": "Mean absolute error",
        "crps": "CRPS",
        "coverage": f"Coverage of {tested.prob:.0%} intervals",
    }
    figure, axes = style.panels(ax, 3)
    for panel, (score, title) in zip(axes, titles.items(), strict=True):
        _draw_score(panel, tested, score)
        panel.set_title(title, loc="left")

    error_panel, _, coverage_panel = axes
    style.baseline(coverage_panel, tested.prob)
    coverage_panel.set(ylim=(0, 1.04), ylabel="Observed rates inside")
    coverage_panel.yaxis.set_major_formatter(PercentFormatter(1))
    error_panel.legend(frameon=False, fontsize="small")
    return figure


def _draw_score(panel: Axes, tested: Backtest, score: str) -> None:
    """One column of the backtest's table against the horizon, with a line for each method."""
    for i, (method, rows) in enumerate(tested.table.groupby("method", sort=False)):
        panel.plot(
            rows["horizon"],
            rows[score],
            label=METHOD_NAMES[str(method)],
            color=_METHOD_COLOURS[i],
            linestyle=style.nth_dash(i),
            marker=_METHOD_MARKERS[i],
        )
    panel.set(xlabel="Periods ahead", ylabel=style.sentence(tested.unit), ylim=(0, None))
    # A straight line through a few noisy rates can be wild, and would flatten all the others.
    table = tested.table
    others = table.loc[table["method"] != "log-linear", score].max()
    if table[score].max() > _WILD * others > 0:
        panel.set_ylim(top=_WILD * others)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
