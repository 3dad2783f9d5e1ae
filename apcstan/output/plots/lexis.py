"""Heat maps on the Lexis diagram."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from apcstan.analysis.improvement import improvement
from apcstan.analysis.layout import link_of
from apcstan.arrays import Array
from apcstan.classical.estimate import Estimate
from apcstan.errors import InputError, check_choice
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view
from apcstan.output.plots import fonts, style, subjects
from apcstan.tables.grid import Grid, finite_bounds
from apcstan.tables.table import Table

_MISSING_COLOUR = "#999999"
_SHORTEST_DIAGONAL = 0.25  # as a share of the diagram's shorter side


class _Shading(NamedTuple):
    """A value for each cell, and the colour scale that shows it."""

    values: Array
    label: str
    colours: Colormap
    norm: Normalize


@fonts.with_fallbacks
def lexis(result: Any, what: str = "observed", *, ax: style.Panels = None) -> Figure:
    """Plot a heat map by period and age, with a diagonal for some years of birth.

    Args:
        result: A fit or an estimate. For "observed" and "improvement", a table, frame or path
            will do.
        what: "observed" or "fitted" rates, "residuals", or the "interaction" of a fit with one.
            "improvement" is the yearly fall of the observed rate at each age, in percent, so that
            a rise is negative. It is smoothed where counts are small, and no model enters it.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. Missing cells are grey, and on the log scale a zero takes the lowest colour.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.lexis(fit, "residuals")
        >>> figure.axes[0].get_title(loc="left")
        'Residuals, with years of birth'
    """
    check_choice("what", what, ("observed", "fitted", "residuals", "interaction", "improvement"))
    table = subjects.population_table(result)
    if what == "observed":
        shading = _rate_shading(table, table.value)
    elif what == "fitted":
        rates = subjects.population_fit(result).rates()
        shading = _rate_shading(table, rates["mean"].to_numpy())
    elif what == "improvement":
        shading = _improvement_shading(table)
    elif what == "residuals":
        shading = _residual_shading(subjects.population_fit(result))
    else:
        shading = _interaction_shading(subjects.population_fit(result))

    figure, (panel,) = style.panels(ax, 1, size=(6.4, 4.8))
    corners = _corners(table.grid)
    cells = PolyCollection(
        list(corners),
        array=np.ma.masked_invalid(shading.values),
        cmap=shading.colours.with_extremes(bad=_MISSING_COLOUR),
        norm=shading.norm,
        linewidths=0,
        antialiaseds=False,
        rasterized=True,
    )
    panel.add_collection(cells)
    periods = (corners[..., 0].min(), corners[..., 0].max())
    ages = (corners[..., 1].min(), corners[..., 1].max())
    _draw_diagonals(panel, periods, ages)
    panel.set(xlim=periods, ylim=ages, ylabel=style.AXIS_NAMES["age"])
    style.years_axis(panel, "period")
    panel.set_title(f"{what.capitalize()}, with years of birth", loc="left")
    panel.figure.colorbar(cells, ax=panel, label=shading.label, aspect=30, format="%g")
    return figure


def _rate_shading(table: Table, rates: Array) -> _Shading:
    label = style.sentence(table.unit)
    if table.kind == "outcome":
        return _Shading(rates, label, colormaps["viridis"], Normalize())
    least_positive = rates[rates > 0].min()  # a log scale has no colour for zero
    return _Shading(np.maximum(rates, least_positive), label, colormaps["viridis"], LogNorm())


def _improvement_shading(table: Table) -> _Shading:
    fall = improvement(table)
    if table.kind == "outcome":
        quantity = f"Fall in {style.plain(table.unit)}, a year"
    else:
        quantity = "Smoothed fall in the rate, % a year"
    label = f"{quantity}\n(blue: falling; red: rising)"
    reach = np.nanquantile(np.abs(fall), 0.98) or 1  # so that a war does not pale the cohorts
    return _Shading(fall, label, colormaps["RdBu"], Normalize(-reach, reach))


def _residual_shading(fit: Fit | Estimate) -> _Shading:
    table = fit.table
    fitted = fit.rates()["mean"].to_numpy()[table.observed]
    observed = table.value[table.observed]
    residuals = np.full(len(table), np.nan)
    has_own_likelihood = isinstance(fit, Fit) and fit.own_likelihood
    if fit.family != "normal" and not has_own_likelihood:
        residuals[table.observed] = _pearson_residuals(fit, fitted)
        label = "Pearson residual"
    elif table.kind == "outcome":
        residuals[table.observed] = observed - fitted
        label = "Observed less fitted"
    else:
        # A cell without events has no log, and is left blank.
        residuals[table.observed] = np.log(np.where(observed > 0, observed, np.nan) / fitted)
        label = "Log of observed over fitted"
    reach = np.nanquantile(np.abs(residuals), 0.99) or 1  # so that outliers do not pale the rest
    return _Shading(residuals, label, colormaps["RdBu_r"], Normalize(-reach, reach))


def _interaction_shading(fit: Fit | Estimate) -> _Shading:
    if not isinstance(fit, Fit) or not fit_view(fit).posterior.has_interaction:
        raise InputError("This result has no interaction to plot. Fit with interaction=True.")
    values = fit_view(fit).posterior.mean_interaction
    scale = {"plain": "outcome", "logit": "log odds", "log": "log rate"}
    label = f"Added to the {scale[link_of(fit.table, fit.family)]}"
    reach = np.abs(values).max() or 1
    return _Shading(values, label, colormaps["RdBu_r"], Normalize(-reach, reach))


def _pearson_residuals(fit: Fit | Estimate, fitted_rates: Array) -> Array:
    """The residuals of the observed cells' events, in standard deviations."""
    counts = observations.likelihood_of(fit.table, "poisson")
    expected = fitted_rates / fit.table.per * counts.size
    dispersion = -1 / counts.size if fit.family == "binomial" else _overdispersion(fit)
    variance = expected * (1 + expected * dispersion)
    return (counts.y - expected) / np.sqrt(variance + 1e-12)


def _overdispersion(fit: Fit | Estimate) -> float:
    """The variance of a count beyond the Poisson's, over the square of its mean."""
    if not isinstance(fit, Fit):
        return 0.0
    return float(np.mean(fit_view(fit).posterior.noise_sd)) ** 2


def _corners(grid: Grid) -> Array:
    """Cells x 4 x (period, age). A triangle repeats a corner."""
    young, old = finite_bounds(grid.age_low, grid.age_high)
    start, end = grid.period_low, grid.period_high
    # The corners go anticlockwise from the bottom left.
    periods = np.array([start, end, end, start])
    ages = np.array([young, young, old, old])
    earliest, latest = grid.cohort_low, grid.cohort_high
    if grid.shape == "triangles":
        periods[3] = np.where(grid.half > 0, end, start)  # a lower triangle has no top left
        periods[1] = np.where(grid.half < 0, start, end)  # an upper one has no bottom right
    elif grid.shape == "cohort-age cells":
        periods = ages + np.array([earliest, latest, latest, earliest])
    elif grid.shape == "cohort-period cells":
        ages = periods - np.array([latest, latest, earliest, earliest])
    return np.stack([periods.T, ages.T], axis=-1)


def _draw_diagonals(panel: Axes, periods: tuple[float, float], ages: tuple[float, float]) -> None:
    """A labelled line for each round year of birth that crosses enough of the diagram."""
    first_year, last_year = periods
    youngest, oldest = ages
    shortest = _SHORTEST_DIAGONAL * min(last_year - first_year, oldest - youngest)
    halo = [withStroke(linewidth=2, foreground="white")]
    round_years = MaxNLocator(7, integer=True, steps=[1, 2, 5, 10])
    for cohort in round_years.tick_values(first_year - oldest, last_year - youngest):
        enters = max(first_year, cohort + youngest)
        leaves = min(last_year, cohort + oldest)
        if leaves - enters <= shortest:
            continue
        years = np.array([enters, leaves])
        panel.plot(years, years - cohort, color="black", linewidth=0.5, alpha=0.6)
        middle = years.mean()
        label = f"{cohort:g}"
        panel.text(middle, middle - cohort, label, size="x-small", ha="center", path_effects=halo)
