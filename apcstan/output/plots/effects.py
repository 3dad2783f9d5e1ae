"""Plots of the age, period and cohort effects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis import area
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.classical.estimate import Estimate
from apcstan.classical.estimators import MaxEntropy
from apcstan.errors import InputError, check_choice
from apcstan.models.bayesian import Bayesian
from apcstan.models.fit import Fit, additive_fit, fit_view
from apcstan.models.scope import has_strata
from apcstan.output.plots import style, subjects
from apcstan.surveys.regression import Regression
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

_PROJECTED = ", projected"


def effects(
    results: Any, *, terms: Sequence[str] | None = None, prob: float = 0.95, ax: style.Panels = None
) -> Figure:
    """Plot the effects with their intervals, in a panel for each term.

    Args:
        results: A fit, a survey fit, a classical estimate or a sensitivity analysis. A mapping from
            names to several of these overlays them.
        terms: The terms to draw, such as "age" or "cohort". By default all are drawn.
        prob: The probability that an interval holds.
        ax: One axes for each panel. By default a new figure is made.

    Returns:
        The figure. The slopes of its curves depend on the assumption that splits the trend.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.effects(fit)
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Age effect', 'Period effect', 'Cohort effect']
    """
    if isinstance(results, list | tuple):
        results = {
            f"{i}. {getattr(r, 'method', type(r).__name__)}": r for i, r in enumerate(results, 1)
        }
    named = {
        name: subjects.expect(result, Bayesian | Estimate | Sensitivity, "a fit or an estimator")
        for name, result in (results if isinstance(results, Mapping) else {"": results}).items()
    }
    frames = {name: r.effects(prob).dropna(subset="midpoint") for name, r in named.items()}
    present = list(dict.fromkeys(term for frame in frames.values() for term in frame["term"]))
    wanted = [terms] if isinstance(terms, str) else terms or present
    if not wanted:
        raise InputError("There is no age, period or cohort effect to plot.")
    figure, axes = style.panels(ax, len(wanted), columns=3)
    handles = {}
    projected = all(
        isinstance(r, Fit) and fit_view(r).posterior.is_projected for r in named.values()
    )
    projection = _PROJECTED * projected
    projection += ", shared by the strata" * all(map(has_strata, named.values()))
    for panel, term in zip(axes, wanted, strict=True):
        check_choice("term", term, present)
        for i, (name, frame) in enumerate(frames.items()):
            rows = frame[frame["term"] == term]
            colour, dash = style.COLOURS[i % 7], style.DASHES[i % 4]
            style.band(panel, rows["midpoint"], rows, colour, linestyle=dash)
            handles[style.plain(name)] = panel.lines[-1]
        _effect_axes(panel, term, f"{style.sentence(term)} effect{projection}")
    bands = dict.fromkeys(
        "bounds" if isinstance(r, Sensitivity | MaxEntropy) else f"{prob * 100:g}% interval"
        for r in named.values()
    )
    axes[0].set_ylabel(f"{_scale(next(iter(named.values())))} ({' or '.join(bands)})")
    if len(frames) > 1:
        axes[0].legend(handles.values(), handles, frameon=False, fontsize="small")
    return figure


def drift_fan(
    result: Any, shares: Sequence[float] = (0, 0.25, 0.5, 0.75, 1), *, ax: style.Panels = None
) -> Figure:
    """Plot the three effects at several drift shares, all of which give the same rates.

    Args:
        result: A fit, survey fit or estimate that has all three terms, or a comparison.
        shares: The shares of the common trend to call period. Each gets a line.
        ax: Three axes. By default a new figure is made.

    Returns:
        The figure, with a panel each for age, period and cohort.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.drift_fan(fit, shares=[0, 0.5, 1])
        >>> [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
        ['0', '0.5', '1']
    """
    fit = subjects.inner(result)
    subjects.expect(fit, Fit | Estimate | Regression, "fit(), regress() or a classical estimator")
    projection = _projection_note(fit)
    fit = additive_fit(fit) if isinstance(fit, Fit) else fit
    frames = [fit.with_drift_share(share).effects() for share in shares]
    figure, axes = style.panels(ax, 3)
    for panel, term in zip(axes, TERMS, strict=True):
        for frame, colour in zip(frames, style.ramp(np.array(shares)), strict=True):
            rows = frame[frame["term"] == term]
            panel.plot(rows["midpoint"], rows["mean"], color=colour)
        _effect_axes(panel, term, f"{term.capitalize()} effect{projection}")
    axes[0].set_ylabel(_scale(fit))
    style.key(axes[-1], "Drift share", [f"{share:g}" for share in shares], np.array(shares))
    return figure


def areas(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot the areas of the period and cohort effects, and how the drift share moves them.

    Args:
        result: A fit that has both terms, or a comparison.
        ax: Three axes. By default a new figure is made.

    Returns:
        The figure. Two panels shade the effects, and the third has both areas at every share.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> figure = apcstan.plots.areas(fit)
        >>> figure.axes[2].get_xlabel()
        'Share of the trend called period'
    """
    fit = subjects.expect(result, Fit, "fit() or compare()")
    projection, fit = _projection_note(fit), additive_fit(fit)
    fit.with_drift_share(0.5)  # refuses a model without both terms
    frame, shares = fit.effects(), np.linspace(0, 1, 21)
    sizes, curves = area.criteria(fit, 0.95)[0]["per_year"], area.by_share(fit, shares)
    figure, axes = style.panels(ax, 3)
    reach = 1.1 * frame.loc[frame["term"].isin(area.RIVALS), "mean"].abs().max()
    for i, (panel, term) in enumerate(zip(axes, area.RIVALS, strict=False)):
        rows, colour = frame[frame["term"] == term], style.COLOURS[i]
        panel.fill_between(rows["midpoint"], rows["mean"], color=colour, alpha=0.3, linewidth=0)
        panel.plot(rows["midpoint"], rows["mean"], color=colour)
        panel.set(ylim=(-reach, reach), ylabel=_scale(fit))
        _effect_axes(panel, term, f"{term.capitalize()}{projection}: area {sizes[term]:.3g} a year")
        axes[2].plot(shares, curves[term], style.DASHES[i], color=colour, label=term)
    tipping = area.tipping_share(fit)
    if tipping is not None:
        axes[2].axvline(tipping, color=style.GREY, linestyle=":")
    axes[2].plot(
        np.full(2, fit.implied_drift_share),
        sizes,
        "o",
        color="black",
        markersize=4,
        label="assumed",
    )
    title = "No share flips the answer" if tipping is None else f"The answer flips at {tipping:.2f}"
    axes[2].set_title(title, loc="left")
    axes[2].set(xlabel="Share of the trend called period", ylabel="Area a year", ylim=(0, None))
    axes[2].legend(frameon=False, fontsize="small")
    return figure


def _projection_note(result: Any) -> str:
    return _PROJECTED * (isinstance(result, Fit) and result.own_predictor)


def _effect_axes(panel: Axes, term: str, title: str) -> None:
    panel.axhline(0, color=style.GREY, linewidth=0.6)
    style.years_axis(panel, term.partition(":")[0])
    panel.set_title(title, loc="left")


def _scale(result: Any) -> str:
    family, table = getattr(result, "family", ""), getattr(result, "table", None)
    if family == "binomial":
        return "Effect on the log odds"
    if isinstance(table, Table) and table.kind != "outcome":
        return "Effect on the log rate"
    return "Effect on the log mean" if family in ("poisson", "negbin") else "Effect"
