"""Plots that check a fit or a choice of model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from apcstan.arrays import Array
from apcstan.classical.estimators import Ridge
from apcstan.errors import check_choice, check_whole
from apcstan.models.bayesian import Bayesian, chains_of
from apcstan.models.diagnostics import MAX_RHAT
from apcstan.output.plots import style, subjects
from apcstan.sampling import convergence
from apcstan.surveys.selection import Selection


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
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.traces(fit, variables=["intercept"])
        >>> figure.axes[0].get_title(loc="left")
        'intercept'
    """
    fit: Bayesian = subjects.expect(result, Bayesian, "fit() or regress()")
    scalars = {name: draws for name, draws in chains_of(fit).draws.items() if draws.ndim == 2}
    scalars = {name: draws for name, draws in scalars.items() if np.isfinite(draws).all()}
    scalars = scalars or {f"{name}[1]": draws[..., 0] for name, draws in _varying(fit).items()}
    moving = [name for name, draws in scalars.items() if np.ptp(draws)]
    wanted = [variables] if isinstance(variables, str) else variables or moving[:8]
    wanted = [check_choice("variable", name, scalars) for name in wanted]
    figure, axes = style.panels(ax, 2 * len(wanted), columns=2, size=(4.6, 1.8))
    for name, trace, density in zip(wanted, axes[::2], axes[1::2], strict=True):
        draws = scalars[name]
        edges = np.histogram_bin_edges(draws, 150, tuple(np.quantile(draws, [0, 0.999])))
        for chain, values in enumerate(draws):
            colour = style.COLOURS[chain % len(style.COLOURS)]
            trace.plot(values, color=colour, linewidth=0.3, alpha=0.7, rasterized=True)
            heights = np.histogram(values, edges)[0] / (len(values) * np.diff(edges))
            density.plot((edges[1:] + edges[:-1]) / 2, gaussian_filter1d(heights, 4), color=colour)
        trace.set_title(style.plain(name), loc="left")
        density.set_title(f"R-hat {convergence.summarise(draws[..., None])[0, 0]:.3f}", loc="left")
        density.set(yticks=[], ylabel="Density")
    if not variables and len(wanted) < len(moving):
        axes[0].set_title(f"{len(wanted)} of {len(moving)} shown", loc="right", fontsize="small")
    axes[-2].set_xlabel("Draw")
    return figure


def rhat(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot R-hat, which is near 1 where chains agree, for every element of every variable.

    Args:
        result: A fit or a survey fit.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The figure, with a row for each variable and a line at the limit of 1.01.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.rhat(fit)
        >>> figure.axes[0].get_title(loc="left")
        'R-hat should be below 1.01'
    """
    fit: Bayesian = subjects.expect(result, Bayesian, "fit() or regress()")
    varying = _varying(fit)
    figure, (panel,) = style.panels(ax, 1, size=(5.5, 1.2 + 0.3 * len(varying)))
    for row, draws in enumerate(varying.values()):
        values = convergence.summarise(draws)[0]
        panel.plot(values, np.full(len(values), row), "o", color=style.COLOURS[0], alpha=0.5, ms=4)
    panel.axvline(MAX_RHAT, color=style.COLOURS[1], linestyle="--")
    panel.set_yticks(range(len(varying)), map(style.plain, varying))
    panel.set(xlabel="R-hat", ylim=(len(varying) - 0.5, -0.5))
    panel.set_title(f"R-hat should be below {MAX_RHAT}", loc="left")
    return figure


def _varying(fit: Bayesian) -> dict[str, Array]:
    """Chain x draw x element, of the elements that are finite and not constant."""
    made = {}
    for name, draws in chains_of(fit).draws.items():
        columns = draws.reshape(*draws.shape[:2], draws[0, 0].size).astype(float, copy=False)
        kept = np.isfinite(columns).all(axis=(0, 1)) & (columns != columns[0, 0]).any(axis=(0, 1))
        if kept.any():
            made[name] = columns[..., kept]
    return made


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
    near = ridge.gcv[ridge.gcv["gcv"] < 1.1 * ridge.gcv["gcv"].min()]
    panel.plot(near["penalty"], near["gcv"], color=style.COLOURS[0])
    panel.axvline(ridge.penalty, color=style.COLOURS[1], linestyle="--")
    panel.set(xscale="log", xlabel="Penalty", ylabel="GCV")
    panel.set_title(f"Ridge penalty {ridge.penalty:.3g}", loc="left")
    return figure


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
    every = subjects.expect(result, Selection, "select()").table
    table = every.head(check_whole("most", most, 1))
    figure, (panel,) = style.panels(ax, 1, size=(7, 1.2 + 0.26 * len(table)))
    panel.axvspan(0, 2, color=style.GREY, alpha=0.15, linewidth=0)
    panel.hlines(table.index, 0, table["difference"], color=style.GREY, linewidth=0.6)
    panel.plot(table["difference"], table.index, "o", color=style.COLOURS[0])
    panel.set_yticks(table.index, map(style.plain, table["model"]))
    panel.set(
        xlabel=f"ABIC above the least, {table['abic'][0]:,.1f}", ylim=(len(table) - 0.5, -0.5)
    )
    if table["difference"].max() > 20:
        panel.set_xscale("symlog", linthresh=10, linscale=2)
        panel.set_xticks([t for t in (0, 2, 5, 10, 100, 1000) if t <= table["difference"].max()])
        panel.xaxis.set_major_formatter("{x:g}")
    some = f" (the best {len(table)} of {len(every):,})" * (len(table) < len(every))
    panel.set_title("Models by ABIC" + some, loc="left")
    return figure
