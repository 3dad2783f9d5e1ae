"""The plot of the trends and effects that some assumptions allow."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from apcstan.analysis.bounds import Bounds
from apcstan.analysis.layout import DRIFT_UNITS, layout_of
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.output.plots import fonts, style, subjects
from apcstan.output.plots.effects import label_effect, scale_label
from apcstan.tables.grid import TERMS

_COLOUR = style.COLOURS[0]
_BOUNDS_ALPHA = 0.55
# The columns at the ends of each band, and its opacity. The first is drawn underneath.
_BANDS = {("lower", "upper"): style.BAND_ALPHA, ("lowest", "highest"): _BOUNDS_ALPHA}


@fonts.with_fallbacks
def sensitivity(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot the three trends that the assumptions allow, and the bounds on each effect.

    Args:
        result: The result of `sensitivity`.
        ax: Four axes. By default a new figure is made.

    Returns:
        The figure. Dark bands are the bounds, and light ones the intervals that also allow for
        sampling error. A band that runs off its panel is open on that side.

    Examples:
        >>> import apcstan
        >>> estimate = apcstan.glm(apcstan.datasets.puerto_rico(), family="quasipoisson")
        >>> rules = ["the period trend is not positive", "the cohort trend is not positive"]
        >>> figure = apcstan.plots.sensitivity(apcstan.sensitivity(estimate, rules))
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Trends', 'Age effect', 'Period effect', 'Cohort effect']
    """
    result = subjects.expect(result, Bounds | Sensitivity, "sensitivity()")
    if result.contradiction:
        raise InputError(f"There are no bounds to plot. {result.contradiction}")
    if isinstance(result, Bounds):
        if not result.assumptions:
            raise InputError("There are no bounds to plot. Give sensitivity() an assumption.")
        fit: Any = result.fit
        slopes = result.bounds
        effects = result.effects()
        key = {"Bounds": _BOUNDS_ALPHA, f"{result.prob * 100:g}% interval": style.BAND_ALPHA}
    else:
        fit = result.at(0)
        slopes = result.bounds if result.assumptions else result.trends
        effects = result.effects().rename(columns={"lower": "lowest", "upper": "highest"})
        key = {"Bounds" if result.assumptions else "Range of the estimators": _BOUNDS_ALPHA}

    figure, (trend_panel, *effect_panels) = style.panels(ax, 4, columns=2, size=(4.4, 3.2))
    layout = layout_of(fit)
    drifts = slopes.where(np.isinf(slopes), slopes.apply(layout.transform("drift")))
    _draw_trends(trend_panel, drifts)
    trend_panel.set_xlabel(f"Change, {DRIFT_UNITS[layout.link]}")
    handles = [Patch(color=_COLOUR, alpha=alpha, linewidth=0) for alpha in key.values()]
    opaque = {"framealpha": 1, "edgecolor": "white"}  # so that the line at zero does not cross it
    trend_panel.legend(handles, key, fontsize="small", ncols=2, loc="upper left", **opaque)
    for panel, term in zip(effect_panels, TERMS, strict=True):
        _draw_effect(panel, effects[effects["term"] == term])
        label_effect(panel, term, f"{term.capitalize()} effect")
        panel.set_ylabel(scale_label(fit))
    return figure


def _draw_trends(panel: Axes, drifts: pd.DataFrame) -> None:
    view = _view_of(drifts.to_numpy())
    rows = np.arange(len(drifts))
    for first, last, alpha in _bands_in(drifts, view):
        panel.barh(rows, last - first, 0.45, first, color=_COLOUR, alpha=alpha, linewidth=0)
    inset = 0.04 * np.ptp(view)
    for bound, arrow, edge in (("lowest", "<", view[0] + inset), ("highest", ">", view[1] - inset)):
        is_open = np.isinf(drifts[bound]).to_numpy()
        panel.plot(drifts[bound][~is_open], rows[~is_open], "|", color=_COLOUR, markersize=18)
        panel.plot(np.full(is_open.sum(), edge), rows[is_open], arrow, color="white")
    panel.axvline(0, color=style.GREY, linewidth=0.6)
    panel.set_yticks(rows, [term.capitalize() for term in drifts.index])
    panel.set(xlim=view, ylim=(len(rows) - 0.5, -1))  # age at the top, under the legend
    panel.set_title("Trends", loc="left")


def _draw_effect(panel: Axes, rows: pd.DataFrame) -> None:
    ends = rows.filter(["lowest", "highest", "lower", "upper"])
    view = _view_of(ends.to_numpy())
    for first, last, alpha in _bands_in(ends, view):
        panel.fill_between(rows["midpoint"], first, last, color=_COLOUR, alpha=alpha, linewidth=0)
    # Bounds that meet have no area, so they need a line to be seen.
    panel.plot(rows["midpoint"], ends[["lowest", "highest"]], color=_COLOUR, linewidth=1)
    panel.set_ylim(view)


def _bands_in(table: pd.DataFrame, view: tuple[float, float]) -> list[tuple[Array, Array, float]]:
    """The ends and the opacity of each band that the table has, with open ends at the view's."""
    within = table.clip(*view)
    return [
        (within[first].to_numpy(), within[last].to_numpy(), alpha)
        for (first, last), alpha in _BANDS.items()
        if first in table
    ]


def _view_of(values: Array) -> tuple[float, float]:
    """Limits that hold zero and the finite values, with room for open bands to show."""
    finite = np.r_[0, values[np.isfinite(values)]]
    margin = (0.3 if np.isinf(values).any() else 0.08) * (np.ptp(finite) or 1)
    return finite.min() - margin, finite.max() + margin
