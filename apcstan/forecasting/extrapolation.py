"""Draws of the predictor in future cells. docs/forecasts.md states the model.

It is a trend that the ages share, plus each age's departure from it, plus the cohort pattern.
"""

from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.errors import InputError, listing
from apcstan.forecasting import age_trends, history
from apcstan.forecasting.history import History
from apcstan.forecasting.kalman import UNSEEN, travelled
from apcstan.models.fit import Fit
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.tables.grid import Grid

_NEIGHBOURS = 15.0  # years of age over which the correlation of departures falls by a factor of e
_DOUBT = 0.8  # the sd of an age's share in the change to come, which a smooth past cannot show
_WIDEST = 1.5  # the shared trend's sd, at most, over that of a walk that knows of no trend
_UNBORN = 0.7  # the damping of the slope that new cohorts may take


@dataclass(frozen=True)
class Choices:
    """What the user has said about the trend and the start, once it is checked."""

    damping: float | None  # None: estimate it from the table
    start: str
    shocks: tuple[float, ...] | None  # years that pass; () if there are none, None to look
    lookback: float | None  # years back from the table's end on which the trend is judged


@dataclass(frozen=True, eq=False)
class Carried:
    """A fit carried forward, and what to tell the user about it."""

    eta: Array  # draws x future cells of the underlying predictor
    passing: Array  # each cell's sd of variation that does not last
    damping: float
    shocks: tuple[str, ...]  # the labels of the periods that were taken for shocks
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def extrapolate(
    fit: Fit,
    future: Grid,
    choices: Choices,
    rng: np.random.Generator,
    draws: slice = slice(None),
) -> Carried:
    grid, logarithmic = fit.table.grid, fit.table.kind != "outcome"
    whole = history.history_of(fit)
    cell = whole.cells.max(axis=0)
    low, high = grid.period_low[cell], grid.period_high[cell]
    shocks, gap = history.shocked(grid, choices.shocks)[cell], np.zeros(len(cell))
    if choices.shocks is None:
        shocks, gap = age_trends.shocks(whole, logarithmic)
    past = whole.without(shocks)
    names = np.array(grid.cell_labels("period"))[cell]
    labels = tuple(names[shocks].tolist())
    warnings: tuple[str, ...] = (
        (_warning(labels, low[shocks], gap, logarithmic),) if gap.any() else ()
    )
    if choices.shocks and (more := age_trends.shocks(past, logarithmic)[0]).any():
        warnings = (
            f"The rates of {listing(names[: len(more)][more])} also lie far from the trend, and "
            "they set it, since shocks= does not name them. Add them if they pass.",
        )
    if choices.lookback is not None:
        past = past.take(low[: len(past.times)] >= high.max() - choices.lookback - 1e-6)
        if len(past.times) < LEAST_GROUPS:  # shocks that were found, since named ones are checked
            raise InputError(
                f"lookback is {choices.lookback:g} years, and {listing(labels)} look like shocks. "
                f"A trend needs {LEAST_GROUPS} other periods: look further back, or give shocks=[]."
            )

    pattern = history.cohort_pattern(fit, past, draws)
    known = np.append(grid.cohort.at_cells(pattern.mean(axis=0)), np.nan)[past.cells]
    usual = np.interp(
        past.times - grid.age.midpoint[:, None], grid.cohort.midpoint, pattern.mean(0)
    )
    known = np.where(np.isnan(known), usual, known)
    past = replace(past, fitted=past.fitted - known)

    age = np.searchsorted(grid.age.midpoint, future.age_at - 1e-6)
    middle = (future.period_low + future.period_high) / 2
    years, period = np.unique(middle - past.times[-1], return_inverse=True)
    still = not (fit.own_predictor or {"period", "cohort"} & set(fit._effects()))
    damping = 0.0 if still else choices.damping
    paths, passing, estimate = _paths(past, grid.age.midpoint, years, damping, len(pattern), rng)
    change = (paths[period + 1, :, age] - paths[0, :, age]).T
    change += _cohorts(grid.cohort.midpoint, pattern, future, rng) - known[age, -1]
    if choices.damping is None and logarithmic:
        # A rise goes on as a straight line in the rate, and does not compound.
        rise = change.mean(axis=0).clip(0)
        change += np.log1p(rise) - rise
    start = _start(fit, past, paths[0] + known[:, -1], known[:, -1], choices.start, draws)
    # A shock that the table ends in may pass, or last, or anything between.
    lasts = 1 if choices.start == "observed" else rng.random((len(pattern), 1))
    return Carried(
        start[:, age] + change + lasts * gap[-1],
        passing[age],
        estimate if damping is None else damping,
        labels,
        (),
        warnings,
    )


def _paths(
    past: History,
    ages: Array,
    years: Array,
    damping: float | None,
    size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, float]:
    """Times x draws x ages from now on, each age's sd of passing noise, and the table's damping."""
    common, by_age = age_trends.common(past), age_trends.by_age(past)
    ties = np.linalg.cholesky(np.exp(-np.abs(ages[:, None] - ages) / _NEIGHBOURS)).T

    def tied() -> Array:
        return rng.standard_normal((size, len(ages))) @ ties

    paths = by_age.simulated(years, damping, rng, tied)
    shared = common.simulated(years, damping, rng, lambda: rng.standard_normal((size, 1)))
    expected = (paths + shared).mean(axis=1, keepdims=True)
    paths += _DOUBT * (expected - expected[0]) * tied()
    mean = paths @ past.weight  # departures add up to nothing, so their mean has no noise
    paths -= (mean - mean.mean(axis=1, keepdims=True))[..., None]
    paths += _reined(shared, _WIDEST * age_trends.wandering(past) * np.sqrt(years))
    good_years = np.sqrt(common.mean(common.settings.passing))
    paths[1:] += good_years * rng.standard_normal((len(years), size, 1))
    passing = np.sqrt(by_age.mean(by_age.settings.passing))
    return paths, passing, common.mean(common.settings.damping).item()


def _reined(paths: Array, most: Array) -> Array:
    """With the sd of the change to each time held to `most`, and the mean as it was."""
    change = paths[1:] - paths[0]
    spread = change - change.mean(axis=1, keepdims=True)
    kept = np.minimum(most[:, None, None] / (spread.std(axis=1, keepdims=True) + 1e-300), 1)
    return np.concatenate([paths[:1], paths[1:] - (1 - kept) * spread])


def _cohorts(born: Array, pattern: Array, future: Grid, rng: np.random.Generator) -> Array:
    """Draws x cells. New cohorts go on from the last slope, give or take one like those past."""
    wanted = future.period_at - future.age_at
    position = np.interp(wanted, born, np.arange(len(born)))
    low = position.astype(int).clip(max=len(born) - 2)
    values = pattern[:, low] * (1 - position + low) + pattern[:, low + 1] * (position - low)
    slopes = np.sqrt(np.mean((np.diff(pattern) / np.diff(born)) ** 2, axis=1))
    slope = pattern @ history.recent(born) + slopes * rng.standard_normal(len(pattern))
    return values + np.outer(slope, travelled((wanted - born[-1]).clip(0), _UNBORN))


def _start(
    fit: Fit, past: History, level: Array, cohorts: Array, start: str, draws: slice
) -> Array:
    """Draws x ages. `level` is the filter's, and stands where there is nothing else."""
    last = past.cells[:, -1]
    if start == "fitted":
        return np.where(last >= 0, flat(fit._predictor(last))[draws], level)
    seen = (past.noise[:, -1] < UNSEEN) & (start == "observed")
    shift = past.fitted[:, -1] + past.residual[:, -1] + cohorts - level.mean(axis=0)
    return level + seen * shift


def _warning(labels: tuple[str, ...], years: Array, gap: Array, logarithmic: bool) -> str:
    worst = gap[np.abs(gap).argmax()]
    size = f"{abs(np.expm1(worst)):.0%}" if logarithmic else f"{abs(worst):.3g}"
    text = (
        f"The rates of {listing(labels)} lie {'up to ' * (len(labels) > 1)}{size} "
        f"{'above' if worst > 0 else 'below'} the trend, far outside the table's earlier "
        "variation, so they do not set the trend. "
    )
    if gap[-1]:
        text += (
            "The data cannot say whether the change will last, and the intervals allow for both. "
        )
    given = ", ".join(f"{year:g}" for year in years)
    return text + f"Give shocks=[{given}] if it passes, or shocks=[] if it is a real turn."
