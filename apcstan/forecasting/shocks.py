"""Detecting shocks: the last periods of a table that lie far from the trend before them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.forecasting import age_trends
from apcstan.forecasting.history import BLANK, History
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables.grid import Grid

_RECENT = 5.0  # years at the end of a table in which shocks are looked for
_FAR = 4.0  # sds from the trend at which a shock begins
_FAR_IF_LARGE = 3.4  # the same, for a change in the log rate of at least
_LARGE = 0.1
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


def unheeded_shocks(history: History, grid: Grid, logarithmic: bool) -> tuple[str, ...]:
    """The warning of a method that keeps detected shocks in its data, if there are any."""
    is_shock, size = detect(history, logarithmic)
    if not is_shock.any():
        return ()
    cells = history.cell_of_period[is_shock]
    finding = _finding(grid.cell_labels("period")[cells], size, logarithmic)
    return (
        f"{finding}, and they set the trend unless the program allows for them. "
        + advice(grid.period_low[cells], is_at_end=False),
    )


def check_calm_periods(count: int, lookback: float | None, shocks: Shocks) -> None:
    """Refuse a look-back that detected shocks leave too short. `choices` checks named ones."""
    if lookback is not None and count < LEAST_GROUPS:
        raise InputError(
            f"lookback is {lookback:g} years, and {listing(shocks.labels)} look like shocks. "
            f"A trend needs {LEAST_GROUPS} other periods: look further back, or give shocks=[]."
        )


def detect(history: History, logarithmic: bool) -> tuple[Array, Array]:
    """Which of the last periods lie far from the trend before them, and how far each lies."""
    times = history.times
    index, _ = history.index()
    least = _LEAST if logarithmic else 0.0
    size = np.zeros(len(times))
    is_in_turn = False
    for first in positions(_has_earlier_trend(history) & (times > times[-1] - _RECENT + 1e-6)):
        gap, score = _gaps_from_trend(history, first)
        is_large = logarithmic and abs(gap[0]) >= _LARGE
        if score[0] < (_FAR_IF_LARGE if is_large else _FAR) or abs(gap[0]) < least:
            continue
        if _is_return(history, first, gap[0]):
            break
        # The trend lags behind a turn, so a shock on top of one must begin with a jump of its own.
        last_step, step = np.sign(gap[0]) * np.diff(index[first - 2 : first + 1])
        if is_in_turn and step - max(last_step, 0) < least:
            continue
        length = np.logical_and.accumulate(score > _BACK).sum()
        reaches_end = length == len(gap)
        # A single wide period may hold a short shock.
        has_stood = length > 1 and times[first + length - 1] - times[first - 1] > _LONGEST + 1e-6
        if has_stood and reaches_end:
            is_in_turn = True
            continue
        if not (has_stood or (reaches_end and _is_growing(np.abs(gap)))):
            size[first : first + length] = gap[:length]
        break
    return size != 0, size


def _has_earlier_trend(history: History) -> Array:
    """Whether each period has enough periods with data before it to be judged against."""
    _, noise = history.index()
    has_data = noise < BLANK
    return np.asarray(has_data.cumsum() - has_data > LEAST_GROUPS)


def _gaps_from_trend(history: History, first: int) -> tuple[Array, Array]:
    """From the period `first` on, how far the index lies above the earlier trend; and in sds."""
    times = history.times
    index, noise = history.index()
    # A shock must stand out from all of the table's earlier variation, turbulent or calm.
    trend = age_trends.shared_trend(history.take(slice(first)), allow_turbulence=False)
    mean, variance = np.hstack([trend.predict(time - times[first - 1]) for time in times[first:]])
    gap = index[first:] - mean
    return gap, np.abs(gap) / np.sqrt(variance + noise[first:])


def _is_return(history: History, first: int, gap: float) -> bool:
    """Whether a `gap` at the period `first` only undoes a departure of the years before it."""
    times = history.times
    is_candidate = _has_earlier_trend(history) & (times >= times[first] - _RECENT - 1e-6)
    for earlier in positions(is_candidate[:first]):
        gaps, _ = _gaps_from_trend(history, earlier)
        departed = -np.sign(gap) * gaps[0]
        if departed > abs(gap) / 2 > abs(gaps[first - earlier]):
            return True
    return False


def _is_growing(gaps: Array) -> bool:
    """The gaps of a plateau fall in order by chance one time in six, so their size counts too."""
    return bool(len(gaps) > 2 and (np.diff(gaps) > 0).all() and gaps[-1] > _GROWTH * gaps[0])


def _warning(labels: Array, years: Array, size: Array, logarithmic: bool) -> str:
    finding = _finding(labels, size, logarithmic)
    return f"{finding}, so they do not set the trend. {advice(years, is_at_end=bool(size[-1]))}"


def _finding(labels: Array, size: Array, logarithmic: bool) -> str:
    return (
        f"The rates of {listing(labels)} lie {distance_in_words(size[size != 0], logarithmic)} the "
        "trend, far outside the table's earlier variation"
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
