"""The trend that the ages share, each age's departure from it, and the shocks that interrupt it."""

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.history import History
from apcstan.forecasting.kalman import UNSEEN, Settings, Trends, filtered
from apcstan.reading.cells import LEAST_GROUPS

_BLANK = UNSEEN / 1e4  # an index with more noise than this is of a period without data
_RECENT = 5.0  # years at the end of a table in which shocks are looked for
_FAR, _BACK = 4.0, 2.0  # sds from the trend at which a shock begins, and at which it is over
_LEAST = 0.05  # the smallest change in a log rate that is worth calling a shock
_LONGEST = 3.0  # years; a change that has stood for longer is taken to last


def common(past: History) -> Trends:
    """A few periods cannot tell the settings apart. The prior then favours a steady trend."""
    unit, (index, noise) = _unit(past), past.index()
    sizes = (0.06, 0.12, 0.25, 0.5, 1, 2), (0.03, 0.08, 0.16, 0.3, 0.55, 1), (0.01, 0.06, 0.15, 0.4)
    settings = Settings.grid(unit, *sizes)
    log_prior = 3 * settings.damping - 0.75 * np.log(settings.lasting)
    start = past.weight @ past.fitted[:, :1], (3 * unit) ** 2
    return filtered(past.times, index[None], noise[None], start, settings, log_prior)


def by_age(past: History) -> Trends:
    unit, apart = _unit(past), past.fitted - past.index()[0]
    sizes = (0.06, 0.15, 0.35, 0.8, 2), (0.03, 0.12, 0.3, 0.7, 1.5), (0.02, 0.12, 0.4, 1)
    settings, start = Settings.grid(unit, *sizes), (apart[:, 0], (3 * unit) ** 2)
    flat = np.zeros(len(settings.damping))
    return filtered(past.times, apart + past.residual, past.noise, start, settings, flat)


def shocks(past: History, logarithmic: bool) -> tuple[Array, Array]:
    """Which of the last periods lie far from the trend before them, and how far each lies."""
    times, (index, noise) = past.times, past.index()
    found, gap = np.zeros(len(times), bool), np.zeros(len(times))
    for first in np.flatnonzero(times > times[-1] - _RECENT + 1e-6):
        if (noise[:first] < _BLANK).sum() <= LEAST_GROUPS:
            continue
        before = common(past.take(slice(first)))
        mean, variance = np.hstack([before.predicted(t - times[first - 1]) for t in times[first:]])
        gap[first:] = index[first:] - mean
        score = np.abs(gap[first:]) / np.sqrt(variance + noise[first:])
        if score[0] < _FAR or abs(gap[first]) < _LEAST * logarithmic:
            continue
        found[first:] = np.logical_and.accumulate(score > _BACK)
        growing = found.sum() > 2 and (np.diff(np.abs(gap[found])) > 0).all()
        if found[-1] and (growing or times[-1] - times[first] >= _LONGEST - 1e-6):
            found[:] = False  # a turn
        break
    return found, gap * found


def wandering(past: History) -> float:
    """The yearly sd of a random walk without drift that has moved as far as the index has."""
    index, noise = past.index()
    seen = noise < _BLANK
    change, years = changes(index[seen], past.times[seen])
    return float(np.sqrt(np.mean(change**2 / years)))


def _unit(past: History) -> float:
    """The usual change in an age's rate over five years, which scales the grids."""
    change, years = changes(past.fitted, past.times)
    square = past.weight @ np.mean((change * 5 / years) ** 2, axis=1)
    return float(np.sqrt(square + past.covariance(0))) + 1e-9


def changes(values: Array, times: Array) -> tuple[Array, Array]:
    """Over about five years, or one period if that is longer; and the years that each took."""
    lag = int(np.clip(round(5 / np.median(np.diff(times))), 1, len(times) - 1))
    return values[..., lag:] - values[..., :-lag], times[lag:] - times[:-lag]
