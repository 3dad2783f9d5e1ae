"""The plot of one population against another."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from apcstan.analysis.contrast import Contrast
from apcstan.analysis.contrast import contrast as contrast_of
from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.models.scope import has_strata
from apcstan.output.plots import fonts, style, subjects
from apcstan.reading import respondents

_MOST_AGES = 7
_DEFAULT_NAMES = ("first", "second")


@fonts.with_fallbacks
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
        >>> options = dict(family="negbin", interaction=True, method="laplace", seed=1)
        >>> places = ("Spain", "Italy")
        >>> fits = [apcstan.fit(world, where={"place": p}, **options) for p in places]
        >>> figure = apcstan.plots.contrast(*fits, names=places)
        >>> figure.axes[1].get_title(loc="left")
        'Rates: Spain over Italy'
    """
    pair, default_names = _named_contrast(subjects.main_fit(first), subjects.main_fit(second))
    if names is not None and (isinstance(names, str) or len(names) != 2):
        raise InputError('Give two names, as in names=("Women", "Men").')
    labels = [style.plain(name) for name in (default_names if names is None else names)]
    ratios = pair.rate_ratio.assign(
        age_at=_midpoints(pair.rate_ratio, "age"), period_at=_midpoints(pair.rate_ratio, "period")
    )
    shared_ages = ratios.groupby(ratios["age"].astype(str))["age_at"].first().sort_values()
    shown_ages = _choose_ages(shared_ages, ages)

    figure, (drift_panel, ratio_panel) = style.panels(ax, 2, size=(5.2, 3.8))
    _draw_drifts(drift_panel, pair, labels)
    _draw_ratios(ratio_panel, ratios, shown_ages.to_numpy())
    _label_ratios(ratio_panel, pair.unit, labels)
    title = style.age_title(len(shown_ages), len(shared_ages))
    style.colour_key(ratio_panel, title, list(shown_ages.index), shown_ages.to_numpy())
    return figure


def _named_contrast(first: Any, second: Any) -> tuple[Contrast, tuple[str, ...]]:
    """The contrast, and what to call its two populations if the user does not say."""
    if second is not None:
        return contrast_of(first, second), _DEFAULT_NAMES
    if isinstance(first, Contrast):
        return first, _DEFAULT_NAMES
    if has_strata(first) and len(first.strata) == 2:
        return contrast_of(first), first.strata
    raise InputError(
        "This plot needs two populations. Give the result of contrast(), a fit with two strata, "
        "or two fits, such as fit.stratum(name) for each."
    )


def _choose_ages(shared_ages: pd.Series, ages: Any) -> pd.Series:
    """The ages asked for, or an even spread. Both series hold midpoints, indexed by label."""
    if ages is None:
        spread = np.linspace(0, len(shared_ages) - 1, _MOST_AGES).round().astype(int)
        return shared_ages.iloc[np.unique(spread)]
    labels = [str(age) for age in np.atleast_1d(ages)]
    if not labels or not set(labels) <= set(shared_ages.index):
        raise InputError(f"ages={ages!r} must be among those shared: {listing(shared_ages.index)}.")
    return shared_ages[shared_ages.index.isin(labels)]


def _draw_drifts(panel: Axes, pair: Contrast, names: list[str]) -> None:
    local = pair.local_drift
    style.band(panel, _midpoints(local, "age"), local, style.COLOURS[0], marker=".")
    net = pair.net_drift
    panel.axhline(net.mean, color=style.COLOURS[1], linestyle="--")
    panel.axhspan(net.lower, net.upper, color=style.COLOURS[1], alpha=0.12, linewidth=0)
    style.baseline(panel, 0)

    first, second = names
    panel.set_title(f"Drifts: {first} less {second} (dashed: net)", loc="left")
    unit = "change a year" if pair.drift_unit == "a year" else pair.drift_unit
    panel.set_ylabel(style.sentence(unit))
    style.years_axis(panel, "age")


def _draw_ratios(panel: Axes, ratios: pd.DataFrame, ages: Array) -> None:
    for age, colour in zip(ages, style.ramp(ages), strict=True):
        rows = ratios[ratios["age_at"] == age].sort_values("period_at", kind="stable")
        style.band(panel, rows["period_at"], rows, colour, marker=style.marker_if_lone(len(rows)))


def _label_ratios(panel: Axes, unit: str, names: list[str]) -> None:
    """Call it after drawing, since it may make the axis logarithmic."""
    is_ratio = "ratio" in unit  # or else it is a difference
    style.baseline(panel, 1 if is_ratio else 0)
    first, second = names
    subject = "Rates" if unit == "rate ratio" else "Fitted values"
    relation = "over" if is_ratio else "less"
    panel.set_title(f"{subject}: {first} {relation} {second}", loc="left")
    panel.set_ylabel(style.sentence(unit))
    style.years_axis(panel, "period")
    if is_ratio:
        style.log_axis(panel)


def _midpoints(rows: pd.DataFrame, term: str) -> Array:
    """The middle of each row's age or period, read from its label."""
    if rows.empty:
        return np.empty(0)
    labels = respondents.column(rows[[term]].astype(str), term, term)
    low, high = respondents.spans(labels)
    return ((low + high) / 2)[labels.codes]
