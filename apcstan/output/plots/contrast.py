"""The plot of one population against another."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from apcstan.analysis.contrast import Contrast
from apcstan.analysis.contrast import contrast as contrast_of
from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.models.scope import has_strata
from apcstan.output.plots import style, subjects
from apcstan.reading import respondents

_AGES = 7


def contrast(
    first: Any,
    second: Any = None,
    *,
    names: tuple[str, str] | None = None,
    ages: Any = None,
    ax: style.Panels = None,
) -> Figure:
    """Plot how two populations differ: in their drifts by age, and in their rates over time.

    Args:
        first: The result of `apcstan.contrast`, a fit with two strata, or the first of two fits.
        second: The second fit, if `first` is the fit of one population.
        names: What to call the two. By default they are the strata's names, or else "first"
            and "second".
        ages: The labels of the ages whose rate ratios are drawn. By default there are up to
            seven, evenly spread, and the legend says so if there are more.
        ax: Two axes. By default a new figure is made.

    Returns:
        The figure. One panel has the first's local drifts less the second's, and the other has
            the first's fitted rates over the second's (for a normal outcome, less the second's).

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> options = dict(family="negbin", method="laplace", seed=1)
        >>> places = ("Spain", "Italy")
        >>> fits = [apcstan.fit(world, where={"place": p}, **options) for p in places]
        >>> figure = apcstan.plots.contrast(*fits, names=places)
        >>> figure.axes[1].get_title(loc="left")
        'Rates: Spain over Italy'
    """
    found, own_names = _contrast(subjects.inner(first), subjects.inner(second))
    if names is not None and (isinstance(names, str) or len(names) != 2):
        raise InputError('Give two names, as in names=("Women", "Men").')
    one, other = map(style.plain, own_names if names is None else names)
    ratios = found.rate_ratio.assign(
        at=_middles(found.rate_ratio, "age"), year=_middles(found.rate_ratio, "period")
    )
    every = ratios.groupby(ratios["age"].astype(str))["at"].first().sort_values()
    shown = every.iloc[np.unique(np.linspace(0, len(every) - 1, _AGES).round().astype(int))]
    if ages is not None:
        asked = [str(age) for age in np.atleast_1d(ages)]
        if not asked or not set(asked) <= set(every.index):
            raise InputError(f"ages={ages!r} must be among those shared: {listing(every.index)}.")
        shown = every[every.index.isin(asked)]
    figure, (drifts, rates) = style.panels(ax, 2, size=(5.2, 3.8))

    local = found.local_drift
    style.band(drifts, _middles(local, "age"), local, style.COLOURS[0], marker=".")
    drifts.axhline(found.net_drift.mean, color=style.COLOURS[1], linestyle="--")
    drifts.axhspan(*found.net_drift[2:], color=style.COLOURS[1], alpha=0.12, linewidth=0)
    drifts.axhline(0, color=style.GREY, linewidth=0.6)
    drifts.set_title(f"Drifts: {one} less {other} (dashed: net)", loc="left")
    change = "change a year" if found.drift_unit == "a year" else found.drift_unit
    drifts.set_ylabel(style.sentence(change))
    style.years_axis(drifts, "age")

    for at, colour in zip(shown, style.ramp(shown.to_numpy()), strict=True):
        rows = ratios[ratios["at"] == at].sort_values("year", kind="stable")
        style.band(rates, rows["year"], rows, colour, marker="." * (len(rows) == 1))
    ratio = "ratio" in found.unit
    rates.axhline(int(ratio), color=style.GREY, linewidth=0.6)
    values = "Rates" if found.unit == "rate ratio" else "Fitted values"
    rates.set_title(f"{values}: {one} {'over' if ratio else 'less'} {other}", loc="left")
    rates.set_ylabel(style.sentence(found.unit))
    style.years_axis(rates, "period")
    if ratio:
        style.log_axis(rates)
    style.key(rates, style.age_title(len(shown), len(every)), list(shown.index), shown.to_numpy())
    return figure


def _contrast(first: Any, second: Any) -> tuple[Contrast, tuple[str, ...]]:
    if isinstance(first, Contrast) and second is None:
        return first, ("first", "second")
    if second is not None:
        return contrast_of(first, second), ("first", "second")
    if has_strata(first) and len(first.strata) == 2:
        return contrast_of(*map(first.stratum, first.strata)), first.strata
    raise InputError(
        "This plot needs two populations. Give the result of contrast(), a fit with two strata, "
        "or two fits, such as fit.stratum(name) for each."
    )


def _middles(rows: pd.DataFrame, term: str) -> Array:
    if rows.empty:
        return np.empty(0)
    labels = respondents.column(rows[[term]].astype(str), term, term)
    return np.mean(respondents.spans(labels), axis=0)[labels.codes]
