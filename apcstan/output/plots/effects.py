"""Plots of the age, period and cohort effects."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis import area
from apcstan.analysis.bounds import Bounds
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.classical.estimate import Estimate
from apcstan.classical.estimators import MaxEntropy
from apcstan.errors import InputError, check_choice
from apcstan.models.bayesian import Bayesian
from apcstan.models.fit import Fit, additive_fit, fit_view
from apcstan.models.result import Result
from apcstan.models.scope import has_strata
from apcstan.output.plots import fonts, style, subjects
from apcstan.surveys.regression import Regression
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

HasEffects = Bayesian | Estimate | Sensitivity | Bounds
_PROJECTED = ", projected"


@fonts.with_fallbacks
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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.effects(fit)
        >>> [panel.get_title(loc="left") for panel in figure.axes]
        ['Age effect', 'Period effect', 'Cohort effect']
    """
    fits = _fits_by_name(results)
    tables = {name: fit.effects(prob).dropna(subset="midpoint") for name, fit in fits.items()}
    present = list(dict.fromkeys(term for table in tables.values() for term in table["term"]))
    if isinstance(terms, str):
        terms = [terms]
    terms = terms or present
    if not terms:
        raise InputError("There is no age, period or cohort effect to plot.")

    figure, axes = style.panels(ax, len(terms), columns=3)
    note = _overlay_note(fits.values())
    lines = {}
    for panel, term in zip(axes, terms, strict=True):
        check_choice("term", term, present)
        for i, (name, table) in enumerate(tables.items()):
            rows = table[table["term"] == term]
            colour = style.nth_colour(i)
            style.band(panel, rows["midpoint"], rows, colour, linestyle=style.nth_dash(i))
            lines[style.plain(name)] = panel.lines[-1]
        label_effect(panel, term, f"{style.sentence(term)} effect{note}")
    first_fit = next(iter(fits.values()))
    axes[0].set_ylabel(f"{scale_label(first_fit)} ({_bands_label(fits.values(), prob)})")
    if len(fits) > 1:
        axes[0].legend(lines.values(), lines.keys(), frameon=False, fontsize="small")
    return figure


def _fits_by_name(results: Any) -> dict[str, HasEffects]:
    """The results under their names in the legend. Those in a list are numbered."""
    if isinstance(results, Mapping):
        by_name = dict(results)
    elif isinstance(results, list | tuple):
        by_name = {}
        for number, result in enumerate(results, 1):
            method = getattr(result, "method", type(result).__name__)
            by_name[f"{number}. {method}"] = result
    else:
        by_name = {"": results}
    return {
        name: subjects.expect(result, HasEffects, "a fit or an estimator")
        for name, result in by_name.items()
    }


def _overlay_note(fits: Collection[HasEffects]) -> str:
    """The end of each panel's title, which says only what is true of all the fits."""
    note = ""
    if all(isinstance(fit, Fit) and fit_view(fit).posterior.is_projected for fit in fits):
        note += _PROJECTED
    if all(has_strata(fit) for fit in fits):
        note += ", shared by the strata"
    return note


def _bands_label(fits: Collection[HasEffects], prob: float) -> str:
    kinds = [
        "bounds" if isinstance(fit, Sensitivity | MaxEntropy) else f"{prob * 100:g}% interval"
        for fit in fits
    ]
    return " or ".join(dict.fromkeys(kinds))


@fonts.with_fallbacks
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
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.drift_fan(fit, shares=[0, 0.5, 1])
        >>> [text.get_text() for text in figure.axes[2].get_legend().get_texts()]
        ['0', '0.5', '1']
    """
    fit = subjects.main_fit(result)
    subjects.expect(fit, Fit | Estimate | Regression, "fit(), regress() or a classical estimator")
    note = _projection_note(fit)
    if isinstance(fit, Fit):
        fit = additive_fit(fit)
    tables = [fit.with_drift_share(share).effects() for share in shares]

    figure, axes = style.panels(ax, 3)
    colours = style.ramp(np.array(shares))
    for panel, term in zip(axes, TERMS, strict=True):
        for table, colour in zip(tables, colours, strict=True):
            rows = table[table["term"] == term]
            panel.plot(rows["midpoint"], rows["mean"], color=colour)
        label_effect(panel, term, f"{term.capitalize()} effect{note}")
    axes[0].set_ylabel(scale_label(fit))
    style.colour_key(axes[-1], "Drift share", [f"{share:g}" for share in shares], np.array(shares))
    return figure


@fonts.with_fallbacks
def areas(result: Any, *, ax: style.Panels = None) -> Figure:
    """Plot the areas of the period and cohort effects, and how the drift share moves them.

    Args:
        result: A fit that has both terms, or a comparison.
        ax: Three axes. By default a new figure is made.

    Returns:
        The figure. Two panels shade the effects, with 95% intervals as dotted lines. The third has
        both areas at every share.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> figure = apcstan.plots.areas(fit)
        >>> figure.axes[2].get_xlabel()
        'Share of the trend called period'
    """
    fit = subjects.expect(result, Fit, "fit() or compare()")
    note = _projection_note(fit)
    fit = additive_fit(fit)
    fit.with_drift_share(0.5)  # refuses a model without both terms
    table = fit.effects()
    criteria, _ = area.summarise_areas(fit, 0.95)
    yearly_area = criteria["per_year"]

    figure, axes = style.panels(ax, 3)
    *effect_panels, share_panel = axes
    bounds = table.loc[table["term"].isin(area.RIVALS), ["lower", "upper"]]
    reach = 1.1 * bounds.abs().max(axis=None)
    for i, (panel, term) in enumerate(zip(effect_panels, area.RIVALS, strict=True)):
        rows = table[table["term"] == term]
        colour = style.COLOURS[i]
        panel.fill_between(rows["midpoint"], rows["mean"], color=colour, alpha=0.3, linewidth=0)
        panel.plot(rows["midpoint"], rows["mean"], color=colour)
        panel.plot(rows["midpoint"], rows[["lower", "upper"]], ":", color=colour, linewidth=1)
        panel.set(ylim=(-reach, reach), ylabel=scale_label(fit))
        title = f"{term.capitalize()}{note}: area {yearly_area[term]:.3g} a year"
        label_effect(panel, term, title)
    _draw_areas_by_share(share_panel, fit, yearly_area)
    return figure


def _draw_areas_by_share(panel: Axes, fit: Fit, yearly_area: pd.Series) -> None:
    """Both areas at every drift share, with dots for `yearly_area` at the share assumed."""
    shares = np.linspace(0, 1, 21)
    curves = area.by_share(fit, shares)
    for i, term in enumerate(area.RIVALS):
        panel.plot(shares, curves[term], style.DASHES[i], color=style.COLOURS[i], label=term)

    tipping_share = area.tipping_share(fit)
    if tipping_share is None:
        panel.set_title("The areas never cross", loc="left")
    else:
        panel.axvline(tipping_share, color=style.GREY, linestyle=":")
        panel.set_title(f"The areas cross at {tipping_share:.2f}", loc="left")

    assumed_share = np.full(len(area.RIVALS), fit.implied_drift_share)
    panel.plot(assumed_share, yearly_area, "o", color="black", markersize=4, label="assumed")
    panel.set(xlabel="Share of the trend called period", ylabel="Area a year", ylim=(0, None))
    panel.legend(frameon=False, fontsize="small")


def _projection_note(fit: HasEffects) -> str:
    if isinstance(fit, Fit) and fit.own_predictor:
        return _PROJECTED
    return ""


def label_effect(panel: Axes, term: str, title: str) -> None:
    style.baseline(panel, 0)
    time_scale, _, _covariate = term.partition(":")  # an interaction is named as in cohort:sex
    style.years_axis(panel, time_scale)
    panel.set_title(title, loc="left")


def scale_label(fit: HasEffects | Result) -> str:
    if isinstance(fit, Bounds):
        return scale_label(fit.fit)
    family = getattr(fit, "family", "")
    table = getattr(fit, "table", None)
    if family == "binomial":
        return "Effect on the log odds"
    if isinstance(table, Table) and table.kind != "outcome":
        return "Effect on the log rate"
    if family in ("poisson", "negbin"):
        return "Effect on the log mean"
    return "Effect"
