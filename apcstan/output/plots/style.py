"""Panels, colours and text shared by every plot. Nothing here touches matplotlib's settings."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from apcstan.arrays import Array
from apcstan.errors import InputError

Panels = Axes | Sequence[Axes] | Array | None

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FORECAST_COLOUR = COLOURS[1]  # in every plot, unless colours tell strata apart
DASHES = ("-", "--", "-.", ":")
GREY = "#767676"
RAMP = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))  # without the palest yellow
AXIS_NAMES = {"age": "Age (years)", "period": "Period (year)", "cohort": "Cohort (year of birth)"}
MOST_IN_LEGEND = 10
BAND_ALPHA = 0.2
FAN_PROBS = (0.95, 0.8, 0.5)  # of the bands of a fan, widest first
_LONGEST_NAME = 26  # letters
_HAIR_SPACE = "\u200a"


def panels(
    ax: Panels, count: int, *, columns: int | None = None, size: tuple[float, float] = (3.8, 3.2)
) -> tuple[Figure, list[Axes]]:
    """The given axes, or a new figure with `count` of them, each of the given size in inches."""
    if ax is None:
        axes = _new_axes(count, min(columns or count, count), size)
    else:
        axes = list(np.ravel(np.array(ax, dtype=object)))
        if len(axes) != count:
            raise InputError(
                f"This plot has {count} panel(s), and ax has {len(axes)}. Give {count}."
            )
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    figure = axes[0].figure.figure  # the whole figure, even if the axes are in a subfigure
    return cast(Figure, figure), axes


def _new_axes(count: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    from matplotlib import pyplot

    rows = math.ceil(count / columns)
    width, height = size
    figure = pyplot.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def nth_colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def nth_dash(index: int) -> str:
    return DASHES[index % len(DASHES)]


def marker_if_lone(points: int) -> str:
    """The marker of a line, which would not be seen without one if it has a single point."""
    return "." if points == 1 else ""


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics or hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    return _HAIR_SPACE + escaped if escaped.startswith("_") else escaped


def short_name(name: str) -> str:
    """Long names lose their middle, since it is often the end that tells two apart."""
    if len(name) > _LONGEST_NAME:
        half = _LONGEST_NAME // 2
        name = f"{name[:half]}…{name[-half + 1 :]}"
    return plain(name)


def sentence(text: str) -> str:
    """`plain` text with a capital first letter."""
    return plain(text[:1].upper() + text[1:])


def years_axis(ax: Axes, term: str) -> None:
    ax.set_xlabel(AXIS_NAMES[term])
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)


class _LogTicksInView(LogLocator):
    """LogLocator runs a decade past each end, and a tick costs as much unseen as seen."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        low, high = sorted((vmin, vmax))
        slack = 1.001  # matplotlib draws a tick that rounding has put just outside
        return ticks[(ticks >= low / slack) & (ticks <= high * slack)]


def log_axis(ax: Axes) -> None:
    """A logarithmic y axis labelled with ordinary numbers. Call it after drawing."""
    ax.set_yscale("log", nonpositive="mask")
    low, high = ax.get_ylim()
    if high / low < 5:
        ax.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        ax.yaxis.set_major_locator(_LogTicksInView(subs=(1, 2, 5)))
    else:
        ax.yaxis.set_major_locator(_LogTicksInView(subs=(1,)))
    ax.yaxis.set_minor_locator(_LogTicksInView(subs="auto"))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.6g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())


def baseline(ax: Axes, height: float) -> None:
    """A thin grey line to read the curves against."""
    ax.axhline(height, color=GREY, linewidth=0.6)


def band(ax: Axes, x: Any, rows: pd.DataFrame, colour: Any, **line: Any) -> None:
    """A line with its interval, from the columns mean, lower and upper."""
    ax.fill_between(x, rows["lower"], rows["upper"], color=colour, alpha=BAND_ALPHA, linewidth=0)
    ax.plot(x, rows["mean"], color=colour, **line)


def fan_band(
    ax: Axes, x: Any, lower: pd.Series, upper: pd.Series, colour: str, alpha: float = BAND_ALPHA
) -> None:
    """One band of a fan. At a single point it has no area, so a thick edge shows it."""
    edge = 8 if len(x) == 1 else 0
    ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=edge)


def ramp(values: Array) -> Array:
    """A colour for each value, from dark for the least to light for the greatest."""
    return RAMP(Normalize(values.min(), values.max())(values))


def age_title(shown: int, count: int) -> str:
    """The title of a legend of ages, which says so if some are left out."""
    return "Age" if shown == count else f"Age ({shown} of {count} shown)"


def colour_key(ax: Axes, title: str, labels: Sequence[str], values: Array) -> None:
    """Explain the colours of `ramp`: by a legend for a few lines, by a colour bar for many."""
    if len(values) > MOST_IN_LEGEND:
        scale = ScalarMappable(Normalize(values.min(), values.max()), RAMP)
        ax.figure.colorbar(scale, ax=ax, label=title, aspect=30, format="%g")
        return
    handles = [Line2D([], [], color=colour) for colour in ramp(values)]
    ax.legend(
        handles,
        map(plain, labels),
        title=title,
        fontsize="small",
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
    )
