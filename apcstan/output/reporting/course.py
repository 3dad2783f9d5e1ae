"""`Course`: the figures that a report leads with, on how a summary and the events changed."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.fit import Fit
from apcstan.output.reporting.headline import Headline
from apcstan.output.reporting.remarks import Remarks
from apcstan.summaries import caveats
from apcstan.summaries.decomposition import decompose
from apcstan.summaries.events import expected_events
from apcstan.summaries.paper_table import name_of_total
from apcstan.summaries.series import YEARLY_EVENTS
from apcstan.summaries.trends import Trend, lines_of, trend

Result = TypeVar("Result", Fit, Forecast)

_ESTIMATES = ["median", "lower", "upper"]


class Split(NamedTuple):
    """The rows of `decompose`, after a column `population` that has the strata and their total."""

    table: pd.DataFrame
    is_forecast: bool
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Course:
    headline: Headline
    trend: Trend
    table_1: pd.DataFrame
    whole: Trend | None  # of the one population or the total; strata without counts have none
    remarks: Remarks
    events: Trend | None = None  # of the whole
    forecast: pd.DataFrame | None = None  # the summary's last row, of the whole or of each stratum
    forecast_events: pd.Series | None = None
    has_future_population: bool = False  # in the last period of the forecast
    splits: tuple[Split, ...] = ()


def course_of(
    fit: Fit, ahead: Forecast | None, headlines: list[Headline]
) -> tuple[Course | None, list[str]]:
    """That of the first headline that has a trend. Failing all, a sentence on why there is none."""
    reasons = []
    for headline in headlines:
        remarks = Remarks()
        try:
            past = remarks.hear(partial(trend, fit, headline.summary, **headline.options))
        except InputError as error:
            if headline.is_asked_for:
                raise
            reasons = [f"{headline.name} has no trend here. {error}"]
            continue
        course = _of_past(headline, past, fit, remarks)
        return _with_forecast(course, ahead) if ahead and ahead.periods else course, []
    return None, reasons


def _of_past(headline: Headline, past: Trend, fit: Fit, remarks: Remarks) -> Course:
    has_counts = fit.table.kind == "counts"
    whole = None if fit.strata else past
    if fit.strata and has_counts:
        whole = remarks.attempt(past.total)
    if whole:
        remarks.notes += whole.notes
    with caveats.silence():  # it asks again what has been answered
        course = Course(headline, past, past.paper_table(), whole, remarks)
    if not (whole and has_counts):
        return course

    population = _total(fit) if fit.strata else fit
    events = remarks.attempt(partial(trend, population, expected_events))
    if not events:
        return course
    start, end = events.points["period"].iloc[[0, -1]]  # those that the answer quotes
    return _with_split(replace(course, events=events), fit, start, end)


def _with_forecast(course: Course, ahead: Forecast) -> Course:
    headline = course.headline
    shown = ahead
    if course.whole and ahead.strata:
        shown = _total(ahead)
    rows = course.remarks.attempt(partial(headline.summary, shown, **headline.options))
    if rows is None or rows.empty:
        return course
    course = replace(course, forecast=rows[rows["period_start"] == rows["period_start"].max()])
    if not course.events:
        return course

    view = forecast_view(ahead)
    grid = view.projection.grid
    known_periods = np.setdiff1d(grid.period_low, grid.period_low[view.exposure_is_assumed])
    with caveats.silence():  # the sentence says if the population is held as it was
        events = expected_events(shown).iloc[-1].copy()
    if lines_of(course.events).changes[0].unit == YEARLY_EVENTS:
        events[_ESTIMATES] /= grid.period_high[-1] - grid.period_low[-1]
    has_population = events["period_start"] in known_periods
    course = replace(course, forecast_events=events, has_future_population=has_population)
    if not len(known_periods):
        return course
    end = grid.cell_labels("period")[grid.period_low == known_periods[-1]][0]
    return _with_split(course, ahead, None, str(end))


def _total(result: Result) -> Result:
    with caveats.silence():  # the page has its doubts already
        return result.total()


def _with_split(course: Course, result: Result, start: str | None, end: str) -> Course:
    parts = {name: result.stratum(name) for name in result.strata}
    if result.strata:
        parts[name_of_total(result.strata)] = _total(result)
    else:
        parts[course.table_1.index[0]] = result
    tables = {}
    refusals = {}

    def split_each() -> None:
        for name, part in parts.items():
            try:
                tables[name] = decompose(part, start, end)
            except InputError as error:
                refusals[name] = str(error)

    remarks = Remarks()
    remarks.hear(split_each)
    if refusals:
        whose = f" for {listing(refusals)}" if result.strata else ""
        reason = next(iter(refusals.values()))
        remarks.notes.append(f"The change in events is not split{whose}. {reason}")
    if not tables:
        course.remarks.notes += remarks.notes
        return course
    table = pd.concat(tables, names=["population"]).droplevel(1).reset_index()
    split = Split(table, isinstance(result, Forecast), remarks.notes)
    return replace(course, splits=(*course.splits, split))
