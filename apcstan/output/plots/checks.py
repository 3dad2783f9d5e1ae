"""Plots that check a fit or a choice of model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.arrays import Array
from apcstan.classical.estimators import Ridge
from apcstan.errors import check_choice, check_whole
from apcstan.models.bayesian import Bayesian, chains_of
from apcstan.output.plots import fonts, style, subjects
from apcstan.sampling import convergence
from apcstan.surveys.selection import AS_GOOD, Selection

_MOST_TRACES = 8
_DENSITY_BINS = 150
_DENSITY_SMOOTHING = 4  # the sd of the kernel, in bins
_NEAR_LEAST_GCV = 1.1  # times the least error
_WIDEST_LINEAR_ABIC = 20  # a greater difference turns the axis logarithmic


@fonts.with_fallbacks
def traces(
    result: Any, *, variables: Sequence[str] | None = None, ax: style.Panels = None
) -> Figure:
    """Plot each chain's draws in order, and their density, to see whether the chains agree.

    Args:
        result: A fit or a survey fit.
        variables: The names of variables that are single numbers, by default the first eight that
            vary. A program that has none gets the first element of each of its others.
        ax: Two axes for each variable. By default a new figure is made.

    Returns:
        The figure, with a row for each variable.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.traces(fit, variables=["intercept"])
        >>> figure.axes[0].get_title(loc="left")
        'intercept'
    """
    fit: Bayesian = subjects.expect(result, Bayesian, "fit() or regress()")
    scalars = _scalar_draws(fit)
    varying = [name for name, draws in scalars.items() if np.ptp(draws)]
    if isinstance(variables, str):
        variables = [variables]
    names = list(variables or varying[:_MOST_TRACES])
    for name in names:
        check_choice("variable", name, scalars)

    figure, axes = style.panels(ax, 2 * len(names), columns=2, size=(4.6, 1.8))
    trace_panels = axes[::2]
    density_panels = axes[1::2]
    for name, trace, density in zip(names, trace_panels, density_panels, strict=True):
        _draw_trace(trace, name, scalars[name])
        _draw_density(density, scalars[name])
    if not variables and len(names) < len(varying):
        axes[0].set_title(f"{len(names)} of {len(varying)} shown", loc="right", fontsize="small")
    trace_panels[-1].set_xlabel("Draw")
    return figure


def _scalar_draws(fit: Bayesian) -> dict[str, Array]:
    """Chain x draw, of each finite scalar or, if there is none, of each vector's first element."""
    scalars = {
        name: draws
        for name, draws in chains_of(fit).draws.items()
        if draws.ndim == 2 and np.isfinite(draws).all()
    }
    if scalars:
        return scalars
    return {f"{name}[1]": draws[..., 0] for name, draws in _varying_draws(fit).items()}


def _draw_trace(panel: Axes, name: str, draws: Array) -> None:
    for chain, values in enumerate(draws):
        panel.plot(values, color=style.nth_colour(chain), linewidth=0.3, alpha=0.7, rasterized=True)
    panel.set_title(style.plain(name), loc="left")


def _draw_density(panel: Axes, draws: Array) -> None:
    from scipy.ndimage import gaussian_filter1d  # slow to import

    span = tuple(np.quantile(draws, [0, 0.999]))  # a long upper tail would squash the rest
    edges = np.histogram_bin_edges(draws, _DENSITY_BINS, span)
    middles = (edges[1:] + edges[:-1]) / 2
    for chain, values in enumerate(draws):
        counts, _ = np.histogram(values, edges)
        density = counts / (len(values) * np.diff(edges))
        smoothed = gaussian_filter1d(density, _DENSITY_SMOOTHING)
        panel.plot(middles, smoothed, color=style.nth_colour(chain))
    (r_hat,) = _rhats(draws[..., None])
    panel.set_title(f"R-hat {r_hat:.3f}", loc="left")
    panel.set(yticks=[], ylabel="Density")


@fonts.with_fallbacks
def rhat(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot R-hat, which is near 1 where chains agree, for every element of every variable.

    Args:
        result: A fit or a survey fit.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, with a row for each variable and a line at the fit's limit.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.rhat(fit)
        >>> figure.axes[0].get_title(loc="left")
        'R-hat should be below 1.01'
    """
    fit: Bayesian = subjects.expect(result, Bayesian, "fit() or regress()")
    varying = _varying_draws(fit)
    figure, (panel,) = style.panels(ax, 1, size=(5.5, 1.2 + 0.3 * len(varying)))
    for row, draws in enumerate(varying.values()):
        rhats = _rhats(draws)
        panel.plot(rhats, np.full(len(rhats), row), "o", color=style.COLOURS[0], alpha=0.5, ms=4)
    limit = fit.diagnostics.rhat_limit
    panel.axvline(limit, color=style.COLOURS[1], linestyle="--")
    panel.set_yticks(range(len(varying)), map(style.plain, varying))
    panel.set(xlabel="R-hat", ylim=(len(varying) - 0.5, -0.5))
    panel.set_title(f"R-hat should be below {limit:g}", loc="left")
    return figure


def _rhats(draws: Array) -> Array:
    """The R-hat of each element of draws shaped chain x draw x element."""
    rhats, _bulk_ess, _tail_ess = convergence.summarise(draws)
    return rhats


def _varying_draws(fit: Bayesian) -> dict[str, Array]:
    """Each variable's chain x draw x element, of the elements that are finite and not constant."""
    varying = {}
    for name, draws in chains_of(fit).draws.items():
        elements = draws.reshape(*draws.shape[:2], draws[0, 0].size).astype(float, copy=False)
        is_finite = np.isfinite(elements).all(axis=(0, 1))
        varies = (elements != elements[0, 0]).any(axis=(0, 1))
        kept = is_finite & varies
        if kept.any():
            varying[name] = elements[..., kept]
    return varying


@fonts.with_fallbacks
def gcv(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot the generalised cross-validation (GCV) error against the ridge penalty.

    Args:
        result: The result of `apcstan.ridge`.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, with the penalties whose error is within 10% of the least, and a dashed line at
            the one in use.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> figure = apcstan.plots.gcv(apcstan.ridge(births))
        >>> figure.axes[0].get_ylabel()
        'GCV'
    """
    ridge: Ridge = subjects.expect(result, Ridge, "ridge()")
    figure, (panel,) = style.panels(ax, 1, size=(5, 3.5))
    errors = ridge.gcv["gcv"]
    near = ridge.gcv[errors < _NEAR_LEAST_GCV * errors.min()]
    panel.plot(near["penalty"], near["gcv"], color=style.COLOURS[0])
    panel.axvline(ridge.penalty, color=style.COLOURS[1], linestyle="--")
    panel.set(xscale="log", xlabel="Penalty", ylabel="GCV")
    panel.set_title(f"Ridge penalty {ridge.penalty:.3g}", loc="left")
    return figure


@fonts.with_fallbacks
def abic(result: Any, *, most: int = 15, ax: style.Panels = None) -> Figure:
    """Plot the best models of a search, by how far their ABIC is above the least.

    Args:
        result: The result of `apcstan.select`.
        most: How many models to show.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure. Models in the shaded band are within 2 of the least, and so about as good.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> groups = dict(age_width=10, period_width=10)
        >>> found = apcstan.select(women, "city16", method="laplace", seed=1, **groups)
        >>> figure = apcstan.plots.abic(found, most=5)
        >>> figure.axes[0].get_title(loc="left")
        'Models by ABIC (the best 5 of 8)'
    """
    ranking = subjects.expect(result, Selection, "select()").table
    best = ranking.head(check_whole("most", most, 1))
    figure, (panel,) = style.panels(ax, 1, size=(7, 1.2 + 0.26 * len(best)))
    panel.axvspan(0, AS_GOOD, color=style.GREY, alpha=0.15, linewidth=0)
    panel.hlines(best.index, 0, best["difference"], color=style.GREY, linewidth=0.6)
    panel.plot(best["difference"], best.index, "o", color=style.COLOURS[0])
    panel.set_yticks(best.index, map(style.plain, best["model"]))
    panel.set(xlabel=f"ABIC above the least, {best['abic'][0]:,.1f}", ylim=(len(best) - 0.5, -0.5))

    widest = best["difference"].max()
    if widest > _WIDEST_LINEAR_ABIC:
        panel.set_xscale("symlog", linthresh=10, linscale=2)
        panel.set_xticks([tick for tick in (0, 2, 5, 10, 100, 1000) if tick <= widest])
        panel.xaxis.set_major_formatter("{x:g}")
    title = "Models by ABIC"
    if len(best) < len(ranking):
        title += f" (the best {len(best)} of {len(ranking):,})"
    panel.set_title(title, loc="left")
    return figure
