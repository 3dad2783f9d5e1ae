"""The trend that the ages share, and each age's departure from it, filtered from a history."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.forecasting.history import BLANK, History
from apcstan.forecasting.kalman import Series, Settings, Trends, filter_series

_SPELL = 5.0  # years; a table of this length cannot tell its drift from a passing spell


def shared_trend(
    history: History, *, has_drift: bool = False, allow_turbulence: bool = True
) -> Trends:
    """With `has_drift`, the slope wanders about the index's own mean slope, and not about 0."""
    index, noise = history.index()
    drift = history.mean_drifts()[0] if has_drift else 0.0
    line = drift * (history.times - history.times[-1])
    unit = _usual_change(replace(history, fitted=history.fitted - line))
    # Beside a drift, good and bad years may be all the change that there is.
    passing_unit = max(_usual_change(history), unit)
    settings = Settings.grid(
        unit,
        slope=(0.06, 0.12, 0.25, 0.5, 1, 2),
        lasting=(0.03, 0.08, 0.16, 0.3, 0.55, 1),
        passing=[size * passing_unit / unit for size in (0.01, 0.06, 0.15, 0.4)],
    )
    # A few periods cannot tell the settings apart. The prior then favours a steady trend.
    log_prior = 3 * settings.damping - 0.75 * np.log(settings.lasting)
    if has_drift:
        # The drift has absorbed the slowest swings, which would make the rest look short-lived.
        # This is the correction of restricted maximum likelihood.
        log_prior += np.log(settings.drift_variance(np.ptp(history.times))) / 2
    series = Series(
        times=history.times,
        values=(index - line)[None],
        noise=noise[None],
        start_mean=history.weight @ history.fitted[:, :1] - line[0],
        start_variance=(3 * unit) ** 2,
    )
    trend = filter_series(series, settings, log_prior, allow_turbulence=allow_turbulence)
    # However steady a short table is, it does not show that its pace never changes.
    doubt = drift * min(_SPELL / np.ptp(history.times), 1)
    return replace(trend, drift=drift, state=trend.state.with_slope_doubt(doubt))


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
    series = Series(
        times=history.times,
        values=fitted + history.residual,
        noise=history.noise,
        start_mean=fitted[:, 0],
        start_variance=(3 * unit) ** 2,
    )
    return filter_series(series, settings, log_prior, allow_turbulence=True)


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
