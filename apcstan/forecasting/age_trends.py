"""The trend that the ages share, and each age's departure from it, filtered from a history."""

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.history import BLANK, History
from apcstan.forecasting.kalman import Settings, Trends, filter_series


def shared_trend(history: History) -> Trends:
    unit = _usual_change(history)
    settings = Settings.grid(
        unit,
        slope=(0.06, 0.12, 0.25, 0.5, 1, 2),
        lasting=(0.03, 0.08, 0.16, 0.3, 0.55, 1),
        passing=(0.01, 0.06, 0.15, 0.4),
    )
    # A few periods cannot tell the settings apart. The prior then favours a steady trend.
    log_prior = 3 * settings.damping - 0.75 * np.log(settings.lasting)
    index, noise = history.index()
    start = (history.weight @ history.fitted[:, :1], (3 * unit) ** 2)
    return filter_series(history.times, index[None], noise[None], start, settings, log_prior)


def departures_by_age(history: History) -> Trends:
    unit = _usual_change(history)
    settings = Settings.grid(
        unit,
        slope=(0.06, 0.15, 0.35, 0.8, 2),
        lasting=(0.03, 0.12, 0.3, 0.7, 1.5),
        passing=(0.02, 0.12, 0.4, 1),
    )
    log_prior = np.zeros(len(settings.damping))
    index, _ = history.index()
    fitted = history.fitted - index
    start = (fitted[:, 0], (3 * unit) ** 2)
    observed = fitted + history.residual
    return filter_series(history.times, observed, history.noise, start, settings, log_prior)


def random_walk_sd(history: History) -> float:
    """The yearly sd of a random walk without drift that has moved as far as the index has."""
    index, noise = history.index()
    has_data = noise < BLANK
    change, years = five_year_changes(index[has_data], history.times[has_data])
    return float(np.sqrt(np.mean(change**2 / years)))


def five_year_changes(values: Array, times: Array) -> tuple[Array, Array]:
    """Changes over about five years, or one period if that is longer; and the years of each."""
    lag = int(np.clip(round(5 / np.median(np.diff(times))), 1, len(times) - 1))
    return values[..., lag:] - values[..., :-lag], times[lag:] - times[:-lag]


def _usual_change(history: History) -> float:
    """The usual change in an age's rate over five years, which scales the grids of settings."""
    change, years = five_year_changes(history.fitted, history.times)
    square = history.weight @ np.mean((change * 5 / years) ** 2, axis=1)
    return float(np.sqrt(square + history.covariance(0))) + 1e-9
