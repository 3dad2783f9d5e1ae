"""Plots of what the data determine, in one population or several."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from apcstan.analysis.estimable import Estimable
from apcstan.analysis.estimable import estimable as estimable_functions
from apcstan.errors import InputError, check_choice, listing
from apcstan.models.scope import has_strata
from apcstan.output.plots import fonts, style, subjects
from apcstan.tables.grid import TERMS

_TITLES = {
    "local_drift": "Local drifts (dashed: net)",
    "period_rate_ratio": "Period rate ratio",
    "cohort_rate_ratio": "Cohort rate ratio",
    "longitudinal_age": "Age curve, cohort {cohort}",
    "cross_sectional_age": "Age curve, period {period}",
    "fitted_trend": "Trend at age {age}",
    **{f"{term}_deviation": f"{term.capitalize()} deviations" for term in TERMS},
}
_MARKERS = ("", "o", "s", "^", "D", "v")
_MOST_MARKERS = 20  # on one curve

# A legend above the panels is laid out by these.
_LETTERS_PER_INCH = 11
_HANDLE_LETTERS = 8  # the room for an entry's line and the gap after it
_LEGEND_ROW_INCHES = 0.25


@fonts.with_fallbacks
def estimable(
    result: Any, *, functions: Sequence[str] | None = None, ax: style.Panels = None
) -> Figure:
    """Plot what the data determine, for one population or for several on the same panels.

    Args:
        result: A fit, an estimate or the result of `apcstan.estimable`. A mapping from names to
            several of these overlays them, and a fit with strata overlays its strata. To choose
            the reference groups or the interval, call `apcstan.estimable` first.
        functions: The panels to draw, by default all that the results have: "local_drift",
            "period_rate_ratio", "cohort_rate_ratio", "longitudinal_age", "cross_sectional_age",
            "fitted_trend", "age_deviation", "period_deviation" and "cohort_deviation".
        ax: One axes for each panel. By default a new figure is made.

    Returns:
        The figure. Where populations differ in their reference or unit, the legend gives each.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> options = dict(family="negbin", interaction=True, method="laplace", seed=1)
        >>> places = ["Spain", "Italy"]
        >>> fits = {p: apcstan.fit(world, where={"place": p}, **options) for p in places}
        >>> figure = apcstan.plots.estimable(fits, functions=["local_drift"])
        >>> [text.get_text() for text in figure.legends[0].get_texts()]
        ['Spain', 'Italy']
    """
    populations = _populations(result)
    curves = {name: _curves(population) for name, population in populations.items()}
    functions = _choose_functions(functions, curves)

    columns = 2 if len(functions) == 4 else 3
    figure, axes = style.panels(ax, len(functions), columns=columns)
    lines = {}
    for panel, function in zip(axes, functions, strict=True):
        for i, (name, population) in enumerate(populations.items()):
            rows = curves[name].get(function)
            if rows is None:
                continue
            term = rows["term"].iloc[0]
            lines[name] = _draw_curve(panel, rows, i)
            if function == "local_drift":
                colour = style.nth_colour(i) if len(populations) > 1 else style.COLOURS[1]
                panel.axhline(population.net_drift.mean, color=colour, linestyle="--", linewidth=1)
        _label_panel(panel, function, term, list(populations.values()))

    if list(populations) == [""]:  # one population with no name needs no legend
        return figure
    labels = [_legend_label(name, populations) for name in lines]
    if ax is None:
        _add_legend_above(figure, list(lines.values()), labels)
    else:
        axes[0].legend(lines.values(), labels, frameon=False, fontsize="small")
    return figure


def _populations(result: Any) -> dict[str, Estimable]:
    """The estimable functions of each population, by its name in the legend."""
    populations = {
        name: fit if isinstance(fit, Estimable) else estimable_functions(fit)
        for name, fit in _fits_by_name(result).items()
    }
    units = {population.drift_unit for population in populations.values()}
    if len(units) > 1:
        raise InputError(
            f"These cannot share an axis: their drifts are in {listing(sorted(units))}. "
            "Fit them with the same family, or plot them apart."
        )
    return populations


def _fits_by_name(results: Any) -> dict[str, Any]:
    """A fit for each population, so that a fit with strata gives one for each stratum."""
    if isinstance(results, list | tuple):
        raise InputError('Name each one for the legend, as in {"Women": first, "Men": second}.')
    if not isinstance(results, Mapping):
        results = {"": results}
    entries = []
    for name, result in results.items():
        fit = subjects.main_fit(result)
        if has_strata(fit):
            prefix = "" if name == "" else f"{name}: "
            entries += [(prefix + stratum, fit.stratum(stratum)) for stratum in fit.strata]
        else:
            entries.append((str(name), fit))
    fits = dict(entries)
    if not fits or len(fits) < len(entries):
        raise InputError("Give at least one fit, and a different name to each.")
    return fits


def _curves(population: Estimable) -> dict[str, pd.DataFrame]:
    """The rows of each function that the population has."""
    curves = {f"{term}_deviation": rows for term, rows in population.deviations.groupby("term")}
    for function in _TITLES:
        if hasattr(population, function):
            curves[function] = getattr(population, function)
    return {function: rows for function, rows in curves.items() if len(rows)}


def _choose_functions(
    functions: Sequence[str] | None, curves: Mapping[str, Mapping[str, pd.DataFrame]]
) -> list[str]:
    """The functions asked for, once each, or else all that any population has."""
    available = {function for by_function in curves.values() for function in by_function}
    present = [function for function in _TITLES if function in available]
    if isinstance(functions, str):
        functions = [functions]
    if not functions:
        return present
    # The net drift is the dashed line among the local drifts.
    names = ["local_drift" if function == "net_drift" else function for function in functions]
    return [check_choice("function", name, present) for name in dict.fromkeys(names)]


def _draw_curve(panel: Axes, rows: pd.DataFrame, index: int) -> Line2D:
    """Draw one function of the population at `index`, and return its line."""
    style.band(
        panel,
        rows["midpoint"],
        rows,
        style.nth_colour(index),
        marker=_MARKERS[index % len(_MARKERS)],
        markersize=3,
        markevery=math.ceil(len(rows) / _MOST_MARKERS),
    )
    return panel.lines[-1]


def _label_panel(panel: Axes, function: str, term: str, populations: Sequence[Estimable]) -> None:
    """Call it after drawing, since it may make the axis logarithmic."""
    drift_unit = populations[0].drift_unit
    is_relative = drift_unit.startswith("%")  # the model is of logs, and so its curves are ratios
    style.years_axis(panel, term)
    panel.set_title(_title(function, populations), loc="left")

    if function.endswith("_drift"):
        label = f"Change, {drift_unit}"
        style.baseline(panel, 0)
    elif function.endswith("_deviation"):
        label = "Deviation from the line"
        style.baseline(panel, 0)
    elif function.endswith("_ratio"):
        reference = _shared_reference(populations, term) or f"the {term} in the legend"
        if is_relative:
            label = f"Ratio to {reference}"
            style.baseline(panel, 1)
            style.log_axis(panel)
        else:
            label = f"Difference from {reference}"
            style.baseline(panel, 0)
    else:
        unit = _shared_value([population.unit for population in populations])
        label = unit or "units as in legend"
        if is_relative:
            style.log_axis(panel)
    panel.set_ylabel(style.sentence(label))


def _title(function: str, populations: Sequence[Estimable]) -> str:
    drift_unit = populations[0].drift_unit
    if "odds" in drift_unit:
        measure = "odds ratio"
    elif drift_unit.startswith("%"):
        measure = "rate ratio"
    else:
        measure = "difference"
    references = {term: _shared_reference(populations, term) or "as in legend" for term in TERMS}
    return _TITLES[function].replace("rate ratio", measure).format(**references)


def _shared_reference(populations: Sequence[Estimable], term: str) -> str | None:
    return _shared_value([population.reference.get(term) for population in populations])


def _shared_value(values: Sequence[str | None]) -> str | None:
    """The value, if all are the same."""
    return values[0] if len(set(values)) == 1 else None


def _legend_label(name: str, populations: Mapping[str, Estimable]) -> str:
    """A population's name, with whatever it does not share with the others."""
    all_facts = [_facts(population) for population in populations.values()]
    distinctions = [
        fact
        for i, fact in enumerate(_facts(populations[name]))
        if any(facts[i] != fact for facts in all_facts)
    ]
    note = ", ".join(distinctions)
    return style.plain(f"{name} ({note})" if note else name)


def _facts(population: Estimable) -> list[str]:
    """The references, unit and interval, which a reader needs to know to read the curves."""
    references = [f"{term} {population.reference.get(term, 'none')}" for term in TERMS]
    return [*references, population.unit, f"{population.prob * 100:g}% interval"]


def _add_legend_above(figure: Figure, lines: list[Line2D], labels: list[str]) -> None:
    """Put as many entries across as fit, and make the figure taller by the legend's rows."""
    entry_letters = max(map(len, labels)) + _HANDLE_LETTERS
    columns = max(1, int(figure.get_figwidth() * _LETTERS_PER_INCH / entry_letters))
    rows = math.ceil(len(lines) / columns)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * rows)
    figure.legend(lines, labels, loc="outside upper center", ncols=columns, frameon=False)
