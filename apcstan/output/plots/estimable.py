"""Plots of what the data determine, in one population or several."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis.estimable import Estimable
from apcstan.analysis.estimable import estimable as estimable_functions
from apcstan.errors import InputError, check_choice, listing
from apcstan.models.scope import has_strata
from apcstan.output.plots import style, subjects
from apcstan.tables.grid import TERMS

FUNCTIONS = {
    "local_drift": "Local drifts (dashed: net)",
    "period_rate_ratio": "Period rate ratio",
    "cohort_rate_ratio": "Cohort rate ratio",
    "longitudinal_age": "Age curve, cohort {cohort}",
    "cross_sectional_age": "Age curve, period {period}",
    "fitted_trend": "Trend at age {age}",
    **{f"{term}_deviation": f"{term.capitalize()} deviations" for term in TERMS},
}
_MARKERS = ("", "o", "s", "^", "D", "v")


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
        >>> options = dict(family="negbin", method="laplace", seed=1)
        >>> places = ["Spain", "Italy"]
        >>> fits = {p: apcstan.fit(world, where={"place": p}, **options) for p in places}
        >>> figure = apcstan.plots.estimable(fits, functions=["local_drift"])
        >>> [text.get_text() for text in figure.legends[0].get_texts()]
        ['Spain', 'Italy']
    """
    found = _populations(result)
    tables = {name: _tables(one) for name, one in found.items()}
    present = [function for function in FUNCTIONS if any(function in t for t in tables.values())]
    wanted = [functions] if isinstance(functions, str) else functions
    # The net drift is the dashed line among the local drifts.
    wanted = list(dict.fromkeys("local_drift" if f == "net_drift" else f for f in wanted or ()))
    wanted = [check_choice("function", function, present) for function in wanted or present]
    figure, axes = style.panels(ax, len(wanted), columns=3)
    handles = {}
    for panel, function in zip(axes, wanted, strict=True):
        for i, (name, one) in enumerate(found.items()):
            if (rows := tables[name].get(function)) is None:
                continue
            colour = style.COLOURS[i % len(style.COLOURS)]
            marks: dict[str, Any] = {"marker": _MARKERS[i % len(_MARKERS)], "markersize": 3}
            marks["markevery"] = -(-len(rows) // 20)
            style.band(panel, rows["midpoint"], rows, colour, **marks)
            handles[name], term = panel.lines[-1], rows["term"].iloc[0]
            if function == "local_drift":
                net = colour if len(found) > 1 else style.COLOURS[1]
                panel.axhline(one.net_drift.mean, color=net, linestyle="--", linewidth=1)
        _label(panel, function, term, list(found.values()))
    if list(found) != [""]:
        lines, labels = list(handles.values()), [_name(name, found) for name in handles]
        if ax is None:
            across = max(1, int(figure.get_figwidth() * 11 / (max(map(len, labels)) + 8)))
            figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(lines) // across))
            figure.legend(lines, labels, loc="outside upper center", ncols=across, frameon=False)
        else:
            axes[0].legend(lines, labels, frameon=False, fontsize="small")
    return figure


def _populations(result: Any) -> dict[str, Estimable]:
    if isinstance(result, list | tuple):
        raise InputError('Name each one for the legend, as in {"Women": first, "Men": second}.')
    named = []
    for name, given in (result if isinstance(result, Mapping) else {"": result}).items():
        one = subjects.inner(given)
        if has_strata(one):
            prefix = f"{name}: " * (name != "")
            named += [(prefix + stratum, one.stratum(stratum)) for stratum in one.strata]
        else:
            named.append((str(name), one))
    if not named or len(dict(named)) < len(named):
        raise InputError("Give at least one fit, and a different name to each.")
    found = {n: one if isinstance(one, Estimable) else estimable_functions(one) for n, one in named}
    if len(units := {one.drift_unit for one in found.values()}) > 1:
        raise InputError(
            f"These cannot share an axis: their drifts are in {listing(sorted(units))}. "
            "Fit them with the same family, or plot them apart."
        )
    return found


def _tables(found: Estimable) -> dict[str, pd.DataFrame]:
    tables = {f"{term}_deviation": rows for term, rows in found.deviations.groupby("term")}
    tables |= {name: getattr(found, name) for name in FUNCTIONS if hasattr(found, name)}
    return {name: rows for name, rows in tables.items() if len(rows)}


def _shared(values: Sequence[str | None], otherwise: str) -> str:
    return values[0] or otherwise if len(set(values)) == 1 else otherwise


def _label(panel: Axes, function: str, term: str, found: Sequence[Estimable]) -> None:
    reference = {t: _shared([f.reference.get(t) for f in found], "as in legend") for t in TERMS}
    kind, logs = function.rpartition("_")[2], found[0].drift_unit.startswith("%")
    base = _shared([f.reference.get(term) for f in found], f"the {term} in the legend")
    units = {
        "drift": f"Change, {found[0].drift_unit}",
        "deviation": "Deviation from the line",
        "ratio": f"{'Ratio to' if logs else 'Difference from'} {base}",
    }
    style.years_axis(panel, term)
    odds = "odds" in found[0].drift_unit
    measure = "odds ratio" if odds else "rate ratio" if logs else "difference"
    title = FUNCTIONS[function].replace("rate ratio", measure)
    panel.set_title(title.format(**reference), loc="left")
    panel.set_ylabel(
        style.sentence(units.get(kind, _shared([f.unit for f in found], "units as in legend")))
    )
    if kind in units:
        panel.axhline(kind == "ratio" and logs, color=style.GREY, linewidth=0.6)
    if kind not in ("drift", "deviation") and logs:
        style.log_axis(panel)


def _name(name: str, found: Mapping[str, Estimable]) -> str:
    """A population's name, with whatever it does not share with the others."""
    facts = {
        key: [f"{term} {one.reference.get(term, 'none')}" for term in TERMS]
        + [one.unit, f"{one.prob * 100:g}% interval"]
        for key, one in found.items()
    }
    differs = (np.array(list(facts.values())) != facts[name]).any(axis=0)
    own = ", ".join(np.array(facts[name])[differs])
    return style.plain(f"{name} ({own})" if own else name)
