"""`Changes`: the annual percent changes of one population's series, with their intervals.

In the past an interval comes from the scatter about the line, and in the future from the draws.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import DataWarning, DispersionWarning, InputError, count_of, listing
from apcstan.models import intervals
from apcstan.models.intervals import Interval
from apcstan.models.scope import Scope
from apcstan.summaries import broken_line, caveats, joinpoint_search
from apcstan.summaries.broken_line import BrokenLine
from apcstan.summaries.series import Series

_FEWEST_POINTS = 3  # for a slope with an interval
_UNKNOWN = Interval(np.nan, np.nan, np.nan, np.nan)
_SEGMENT_COLUMNS = ["start", "end", *Interval._fields, "forecast"]
_CLEAR = 2.6  # standard errors of a correlation, which chance passes one time in 200


@dataclass(frozen=True, eq=False)
class Changes:
    eapc: Interval
    aapc: Interval
    joinpoints: tuple[float, ...]
    segments: pd.DataFrame
    points: pd.DataFrame
    ages: str
    unit: str
    notes: tuple[str, ...]
    refusal: str = ""  # why there is no line


class _Slope(NamedTuple):
    """A yearly change in the log. Its estimate has a draw for each of a forecast's, if any."""

    estimate: Array
    variance: float = 0.0  # from the scatter of the past
    df: float = np.inf


class _Line(NamedTuple):
    straight: _Slope
    segments: list[_Slope]
    corners: list[int]  # the positions at which the segments start and end
    logs: Array  # of the line, at every period


def changes_of(series: Series, joinpoints: int | None, prob: float, scope: Scope) -> Changes:
    if reason := _why_no_trend(series, joinpoints, scope):
        caveats.add(caveats.Caveat("no trend", scope, 0, reason, DataWarning))
        return _without_line(series, reason, prob)

    past_logs, notes = _past_logs(series, scope)
    past_years = series.years[: len(past_logs)]
    line = None
    if len(past_logs) >= _FEWEST_POINTS:
        line = broken_line.best_line(past_years, past_logs, joinpoints)
        notes += _persistence_notes(line, series.name, scope)
    if series.future.size:
        whole = _with_future(series, past_logs, line)
    else:
        assert line
        whole = _of_past(line)

    years = series.years[whole.corners].tolist()
    segments = [
        (start, end, *_percent(slope, prob), bool(last >= len(past_logs)))
        for (start, end), slope, last in zip(
            pairwise(years), whole.segments, whole.corners[1:], strict=True
        )
    ]
    return Changes(
        eapc=_percent(whole.straight, prob),
        aapc=_percent(_average(whole.segments, np.diff(years)), prob),
        joinpoints=tuple(past_years[line.joinpoints].tolist()) if line else (),
        segments=pd.DataFrame(segments, columns=_SEGMENT_COLUMNS),
        points=series.to_frame(prob).assign(fitted=np.exp(whole.logs)),
        ages=series.ages,
        unit=series.unit,
        notes=(*series.notes, *notes),
    )


def _why_no_trend(series: Series, joinpoints: int | None, scope: Scope) -> str:
    """What a series lacks for a line, and how to mend that; or nothing."""
    whose = caveats.for_stratum(scope)
    past = count_of(len(series.past), "period")
    if series.future.size and len(series.years) < 2:
        return (
            f"A trend needs two periods, and the forecast{whose} has one here. Forecast further, "
            "or start in the past with periods=."
        )
    if not series.future.size and len(series.past) < _FEWEST_POINTS:
        return f"A trend needs three periods with data, and the range{whose} has {past}. Give more."
    if len(series.past) and not series.past.any():
        return f"There is no trend{whose}, since the summary is 0 in every past period."
    if joinpoints and not len(series.past):
        return "Joinpoints are sought in the past alone. Leave them out, or reach it with periods=."
    most = joinpoint_search.most_possible(len(series.past))
    if joinpoints and joinpoints > most:
        return (
            f"joinpoints is {joinpoints}, and the range{whose} has {past} with data, which "
            f"leaves room for {most}. Give how many there are, not their years, or leave it out."
        )
    return ""


def _past_logs(series: Series, scope: Scope) -> tuple[Array, list[str]]:
    """The logs, and a note on any that had to be made up."""
    values = series.past
    if (values < 0).any():
        raise InputError("This summary is below 0, so it has no percent change. Give another.")
    is_zero = values == 0
    if not is_zero.any():
        return np.log(values), []
    periods = np.array(series.periods[: len(values)])[is_zero]
    note = (
        f"The {series.name}{caveats.for_stratum(scope)} is 0 in {listing(periods, 6)}, and 0 has "
        "no log, so the line takes half of the smallest other value. Wider periods "
        "(period_width=) would avoid that."
    )
    caveats.add(caveats.Caveat("zeros", scope, is_zero.sum(), note, DataWarning))
    return np.log(np.where(is_zero, values[~is_zero].min() / 2, values)), [note]


def _persistence_notes(line: BrokenLine, name: str, scope: Scope) -> list[str]:
    if line.persistence < _CLEAR / np.sqrt(len(line.years)):
        return []
    note = (
        f"The scatter of the {name}{caveats.for_stratum(scope)} about its line has a correlation "
        f"of {line.persistence:.2f} from one period to the next, so the intervals of its percent "
        "changes are too narrow."
    )
    caveats.add(caveats.Caveat("scatter", scope, line.persistence, note, DispersionWarning))
    return [note]


def _of_past(line: BrokenLine) -> _Line:
    (straight,) = _slopes(broken_line.straight_line(line.years, line.logs))
    return _Line(straight, _slopes(line), line.corners.tolist(), line.fitted)


def _slopes(line: BrokenLine) -> list[_Slope]:
    return [
        _Slope(np.array([slope]), variance, line.df)
        for slope, variance in zip(line.slopes, line.slope_variances, strict=True)
    ]


def _with_future(series: Series, past_logs: Array, line: BrokenLine | None) -> _Line:
    """The future is one more segment. Too few past periods for a `line` are part of it."""
    years = series.years
    future_logs = np.log(series.future)
    logs = np.hstack([np.tile(past_logs, (len(future_logs), 1)), future_logs])
    offsets = years - years.mean()
    weights = offsets / (offsets @ offsets)
    straight = _Slope(logs @ weights)
    if not line:
        fitted = np.median(logs.mean(axis=1)) + np.median(straight.estimate) * offsets
        return _Line(straight, [straight], [0, len(years) - 1], fitted)

    past = len(past_logs)
    past_line = broken_line.straight_line(line.years, line.logs)
    variance = past_line.sum_of_squares / past_line.df * (weights[:past] @ weights[:past])
    ahead = years[past:] - years[past - 1]
    onward = (future_logs - line.fitted[-1]) @ ahead / (ahead @ ahead)
    return _Line(
        straight=_Slope(straight.estimate, variance, past_line.df),
        segments=[*_slopes(line), _Slope(onward)],
        corners=[*line.corners, len(years) - 1],
        logs=np.r_[line.fitted, line.fitted[-1] + np.median(onward) * ahead],
    )


def _average(slopes: list[_Slope], lengths: Array) -> _Slope:
    """The segments are taken to be independent, as by Clegg and others (2009)."""
    estimate = np.zeros(1)
    variance = 0.0
    for slope, share in zip(slopes, lengths / lengths.sum(), strict=True):
        estimate = estimate + share * slope.estimate
        variance += share**2 * slope.variance
    return _Slope(estimate, variance, slopes[0].df)


def _percent(slope: _Slope, prob: float) -> Interval:
    """A slope of the log as % a year."""
    draws = slope.estimate
    if len(draws) == 1:
        log = intervals.of_estimate(draws[0], np.array(slope.variance), slope.df, prob)
        percent = {name: 100 * np.expm1(values) for name, values in log.items()}
        percent["sd"] = 100 * np.exp(log["mean"]) * log["sd"]
    else:
        if slope.variance:
            errors = np.random.default_rng(0).standard_t(slope.df, len(draws))
            draws = draws + np.sqrt(slope.variance) * (errors - errors.mean())
        percent = intervals.summarise(100 * np.expm1(draws), prob)
    return Interval(**{name: float(value) for name, value in percent.items()})


def _without_line(series: Series, reason: str, prob: float) -> Changes:
    """One stratum among others may have too little for a trend."""
    # It is cut from a row, so that its columns have the types of the other strata's.
    no_segments = pd.DataFrame([(0, 0, *_UNKNOWN, False)], columns=_SEGMENT_COLUMNS)[:0]
    return Changes(
        eapc=_UNKNOWN,
        aapc=_UNKNOWN,
        joinpoints=(),
        segments=no_segments,
        points=series.to_frame(prob).assign(fitted=np.nan),
        ages=series.ages,
        unit=series.unit,
        notes=(*series.notes, reason),
        refusal=reason,
    )
