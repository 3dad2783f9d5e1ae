"""The plot of a decomposition: what growth, ageing and rates added to the events."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from apcstan.errors import InputError
from apcstan.output.plots import fonts, style

_COLUMNS = {"part", "mean", "lower", "upper", "start", "end", "ages", "unit"}
# The colour of forecasts is left out.
_FACTORS = {
    "growth": ("Population growth", style.COLOURS[5]),
    "ageing": ("Ageing", style.COLOURS[4]),
    "rates": ("Rates", style.COLOURS[2]),
}


@fonts.with_fallbacks
def decomposition(result: pd.DataFrame, *, ax: style.Panels = None) -> Figure:
    """Plot the parts of a change in events as stacked bars, with a bar for each stratum.

    Args:
        result: The table that `apcstan.decompose` gives.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. Parts that add events lie right of 0, and a point marks their total.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.decomposition(apcstan.decompose(fit, 1950, 2015))
        >>> figure.axes[0].get_xlabel()
        'Change in events at ages 15-49, 1950-1954 to 2015-2019'
    """
    parts = _parts(result)
    totals = parts["total"]
    figure, (panel,) = style.panels(ax, 1, size=(6.4, 1.7 + 0.35 * len(totals)))
    _draw_bars(panel, parts)
    rows = np.arange(len(totals))
    panel.hlines(rows, totals["lower"], totals["upper"], color="black")
    panel.plot(totals["mean"], rows, "o", color="black", markersize=4, label="Total, with interval")
    panel.axvline(0, color=style.GREY, linewidth=0.6)

    strata = totals.iloc[:, : totals.columns.get_loc("part")]
    names = [", ".join(map(str, label)) for label in strata.to_numpy()]
    panel.set_yticks(rows, map(style.short_name, names))
    panel.tick_params(axis="y", length=0)
    panel.set_ylim(len(totals) - 0.4, -0.6)
    panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.xaxis.set_major_formatter(FuncFormatter(lambda events, _: f"{events:,.10g}"))
    panel.set_xlabel(style.plain(f"Change in {subject_of(result)}"))
    panel.legend(ncols=2, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return figure


def subject_of(table: pd.DataFrame, events: str = "events") -> str:
    """'events at ages 15-49, 1990 to 2019'. Ages that differ among the strata are left out."""
    rows = table.dropna(subset="mean")
    first = rows.iloc[0]
    ages = f" at ages {first['ages']}" if rows["ages"].nunique() == 1 else ""
    return f"{first['unit'].replace('events', events)}{ages}, {first['start']} to {first['end']}"


def _parts(result: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each part, a row for each population."""
    if isinstance(result, pd.DataFrame) and set(result) >= _COLUMNS:
        parts = {part: result[result["part"] == part] for part in (*_FACTORS, "total")}
        has_figures = result["mean"].notna().any()
        if has_figures and all(len(rows) * len(parts) == len(result) for rows in parts.values()):
            return parts
    raise InputError("This needs the table that decompose() gives, with all four of its parts.")


def _draw_bars(panel: Axes, parts: dict[str, pd.DataFrame]) -> None:
    rows = np.arange(len(parts["total"]))
    gains = np.zeros(len(rows))
    losses = np.zeros(len(rows))
    for part, (label, colour) in _FACTORS.items():
        events = parts[part]["mean"].to_numpy()
        starts = np.where(events >= 0, gains, losses)
        panel.barh(rows, events, height=0.7, left=starts, color=colour, label=label)
        gains += events.clip(min=0)
        losses += events.clip(max=0)
    panel.use_sticky_edges = False  # or a stacked bar's end would touch the frame
