"""Heat maps on the Lexis diagram."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from apcstan.arrays import Array
from apcstan.errors import check_choice
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view
from apcstan.output.plots import style, subjects
from apcstan.tables.grid import Grid, closed


def lexis(result: Any, what: str = "observed", *, ax: style.Panels = None) -> Figure:
    """Plot a heat map by period and age, with a diagonal for some years of birth.

    Args:
        result: A fit or an estimate. For the observed rates, a table, frame or path will do.
        what: "observed" or "fitted" rates, or "residuals".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. Missing cells are grey, and on the log scale a zero takes the lowest colour.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.lexis(fit, "residuals")
        >>> figure.axes[0].get_title(loc="left")
        'Residuals, with years of birth'
    """
    what, table = (
        check_choice("what", what, ("observed", "fitted", "residuals")),
        subjects.table(result),
    )
    if what == "residuals":
        values, label = _residuals(subjects.fitted(result))
        reach = np.nanquantile(np.abs(values), 0.99) or 1
        norm, colours = Normalize(-reach, reach), colormaps["RdBu_r"]
    else:
        values = (
            table.value
            if what == "observed"
            else subjects.fitted(result).rates()["mean"].to_numpy()
        )
        label, colours, norm = style.sentence(table.unit), colormaps["viridis"], Normalize()
        if table.kind != "outcome":
            values, norm = np.maximum(values, values[values > 0].min()), LogNorm()
    figure, (panel,) = style.panels(ax, 1, size=(6.4, 4.8))
    corners = _corners(table.grid)
    cells = PolyCollection(
        list(corners),
        array=np.ma.masked_invalid(values),
        cmap=colours.with_extremes(bad="#999999"),
        norm=norm,
        linewidths=0,
        antialiaseds=False,
        rasterized=True,
    )
    panel.add_collection(cells)
    low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
    _diagonals(panel, low, high)
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), ylabel=style.AXIS_NAMES["age"])
    style.years_axis(panel, "period")
    panel.set_title(f"{what.capitalize()}, with years of birth", loc="left")
    panel.figure.colorbar(cells, ax=panel, label=label, aspect=30, format="%g")
    return figure


def _residuals(fit: Any) -> tuple[Array, str]:
    table, values = fit.table, np.full(len(fit.table), np.nan)
    mean = fit.rates()["mean"].to_numpy()[table.observed]
    seen = table.value[table.observed]
    if fit.family == "normal":
        values[table.observed] = seen - mean if table.kind == "outcome" else np.log(seen / mean)
        return (
            values,
            "Observed less fitted" if table.kind == "outcome" else "Log of observed over fitted",
        )
    counts = observations.likelihood_of(table, "poisson")
    expected = mean / table.per * counts.size
    extra = float(np.mean(fit_view(fit).posterior.noise_sd)) ** 2 if isinstance(fit, Fit) else 0.0
    if isinstance(fit, Fit) and fit.own_likelihood:
        extra = float(np.mean(fit_view(fit).joint.scatter)) ** 2
    variance = expected * (1 + expected * (-1 / counts.size if fit.family == "binomial" else extra))
    values[table.observed] = (counts.y - expected) / np.sqrt(variance + 1e-12)
    return values, "Pearson residual"


def _corners(grid: Grid) -> Array:
    """Cells x 4 x (period, age). A triangle repeats a corner."""
    (young, old), start, end = (
        closed(grid.age_low, grid.age_high),
        grid.period_low,
        grid.period_high,
    )
    x, y = np.array([start, end, end, start]), np.array([young, young, old, old])
    born = np.array([grid.cohort_low, grid.cohort_high])
    if grid.shape == "triangles":
        x[3], x[1] = np.where(grid.half > 0, end, start), np.where(grid.half < 0, start, end)
    elif grid.shape == "cohort-age cells":
        x = y + born[[0, 1, 1, 0]]
    elif grid.shape == "cohort-period cells":
        y = x - born[[1, 1, 0, 0]]
    return np.stack([x.T, y.T], axis=-1)


def _diagonals(panel: Axes, low: Array, high: Array) -> None:
    halo = [withStroke(linewidth=2, foreground="white")]
    first, last = low[0] - high[1], high[0] - low[1]
    for born in MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]).tick_values(first, last):
        ends = np.array([max(low[0], born + low[1]), min(high[0], born + high[1])])
        if ends[1] - ends[0] > 0.25 * min(high - low):
            panel.plot(ends, ends - born, color="black", linewidth=0.5, alpha=0.6)
            place = ends.mean(), ends.mean() - born
            panel.text(*place, f"{born:g}", size="x-small", ha="center", path_effects=halo)
