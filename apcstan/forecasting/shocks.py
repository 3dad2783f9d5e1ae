"""Detecting shocks: the last periods of a table that lie far from the trend before them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import listing
from apcstan.forecasting import age_trends
from apcstan.forecasting.history import BLANK, History
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables.grid import Grid

_RECENT = 5.0  # years at the end of a table in which shocks are looked for
_FAR = 4.0  # sds from the trend at which a shock begins
_BACK = 2.0  # sds from the trend at which it is over
_LEAST = 0.05  # the smallest change in a log rate that is worth calling a shock
_LONGEST = 3.0  # years; a change that has stood for longer is taken to last
_GROWTH = 1.5  # the last gap over the first, from which it is no plateau; a straight turn gives 3


class Shocks(NamedTuple):
    is_shock: Array  # for each period
    size: Array  # how far each lies from the trend; 0 unless it is a shock that was detected
    labels: tuple[str, ...]
    warnings: tuple[str, ...]


def cells_in_years(grid: Grid, years: Iterable[float] | None) -> Array:
    """Whether each cell's period holds one of the years."""
    column = np.array(list(years or ()), float)[:, None]
    return np.asarray(((grid.period_low <= column) & (column < grid.period_high)).any(axis=0))


def find_shocks(
    history: History, grid: Grid, years: tuple[float, ...] | None, logarithmic: bool
) -> Shocks:
    """The periods of the `years` that the user names, or with None those that are detected."""
    period_labels = grid.cell_labels("period")[history.cell_of_period]
    warnings = []
    if years is None:
        is_shock, size = detect(history, logarithmic)
        if size.any():
            starts = grid.period_low[history.cell_of_period][is_shock]
            warnings.append(_warning(period_labels[is_shock], starts, size, logarithmic))
    else:
        is_shock = cells_in_years(grid, years)[history.cell_of_period]
        size = np.zeros(len(is_shock))
    if years:
        is_unnamed, _ = detect(history.without(is_shock), logarithmic)
        if is_unnamed.any():
            warnings.append(
                f"The rates of {listing(period_labels[positions(is_unnamed)])} also lie far from "
                "the trend, and they set it, since shocks= does not name them. Add them if they "
                "pass."
            )
    return Shocks(is_shock, size, tuple(period_labels[is_shock].tolist()), tuple(warnings))


def detect(history: History, logarithmic: bool) -> tuple[Array, Array]:
    """Which of the last periods lie far from the trend before them, and how far each lies."""
    times = history.times
    index, noise = history.index()
    least = _LEAST if logarithmic else 0.0
    is_shock = np.zeros(len(times), bool)
    gap = np.zeros(len(times))
    for first in positions(times > times[-1] - _RECENT + 1e-6):
        if (noise[:first] < BLANK).sum() <= LEAST_GROUPS:
            continue
        trend = age_trends.shared_trend(history.take(slice(first)))
        predictions = [trend.predict(time - times[first - 1]) for time in times[first:]]
        mean, variance = np.hstack(predictions)
        gap[first:] = index[first:] - mean
        score = np.abs(gap[first:]) / np.sqrt(variance + noise[first:])
        if score[0] < _FAR or abs(gap[first]) < least:
            continue
        is_shock[first:] = np.logical_and.accumulate(score > _BACK)
        has_stood = times[-1] - times[first] >= _LONGEST - 1e-6
        if is_shock[-1] and (_is_growing(np.abs(gap[is_shock])) or has_stood):
            is_shock[:] = False  # a turn
        break
    return is_shock, np.where(is_shock, gap, 0.0)


def _is_growing(gaps: Array) -> bool:
    """The gaps of a plateau fall in order by chance one time in six, so their size counts too."""
    return bool(len(gaps) > 2 and (np.diff(gaps) > 0).all() and gaps[-1] > _GROWTH * gaps[0])


def _warning(labels: Array, years: Array, size: Array, logarithmic: bool) -> str:
    return (
        f"The rates of {listing(labels)} lie {distance_in_words(size[size != 0], logarithmic)} the "
        "trend, far outside the table's earlier variation, so they do not set the trend. "
        + advice(years, is_at_end=bool(size[-1]))
    )


def distance_in_words(sizes: Array, logarithmic: bool) -> str:
    """As in "up to 12% above"."""
    worst = sizes[np.abs(sizes).argmax()]
    distance = f"{abs(np.expm1(worst)):.0%}" if logarithmic else f"{abs(worst):.3g}"
    if len(sizes) > 1:
        distance = f"up to {distance}"
    return f"{distance} {'above' if worst > 0 else 'below'}"


def advice(years: Array, is_at_end: bool) -> str:
    argument = ", ".join(f"{year:g}" for year in years)
    text = f"Give shocks=[{argument}] if it passes, or shocks=[] if it is a real turn."
    if not is_at_end:
        return text
    doubt = "The data cannot say whether the change will last, and the intervals allow for both."
    return f"{doubt} {text}"
