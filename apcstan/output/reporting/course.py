"""`Course`: the figures that a report leads with, on how a summary and the events changed."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import pandas as pd

from apcstan.errors import ApcWarning, DataWarning, InputError, listing
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.models.fit import Fit
from apcstan.output.reporting.headline import Headline, candidates
from apcstan.summaries import caveats
from apcstan.summaries.decomposition import decompose
from apcstan.summaries.events import expected_events
from apcstan.summaries.trends import Trend, trend

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Course:
    """`whole` is the one population or the total. Strata without counts have none."""

    headline: Headline
    trend: Trend
    table_1: pd.DataFrame
    whole: Trend | None
    events: Trend | None  # of the whole
    forecast: pd.DataFrame | None  # the summary's last row, for the whole or else for each stratum
    forecast_events: pd.Series | None
    has_future_population: bool
    decompositions: list[pd.DataFrame]  # of the past, and of the future
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def course_of(fit: Fit, ahead: Forecast | None) -> Course | None:
    """It is None where no summary has a trend, as for an outcome or a table of two periods."""
    for headline in candidates(fit):
        try:
            course, said = _with_warnings(partial(_course, headline, fit, ahead))
        except InputError:
            continue
        notes = [text for text, category in said.items() if category is DataWarning]
        return replace(
            course,
            notes=tuple(dict.fromkeys([*course.notes, *notes])),
            warnings=tuple(text for text in said if text not in notes),
        )
    return None


def _course(headline: Headline, fit: Fit, ahead: Forecast | None) -> Course:
    past = trend(fit, headline.summary, **headline.options)
    has_counts = fit.table.kind == "counts"
    has_total = has_counts and bool(fit.strata)
    whole = None if fit.strata else past
    if has_total:
        whole = past.total()
    course = Course(
        headline=headline,
        trend=past,
        table_1=past.paper_table(),
        whole=whole,
        events=trend(fit.total() if has_total else fit, expected_events) if has_counts else None,
        forecast=None,
        forecast_events=None,
        has_future_population=False,
        decompositions=[],
        notes=whole.notes if whole else (),
    )
    if has_counts:
        course = _with_decomposition(course, fit)
    return _with_forecast(course, ahead) if ahead and ahead.periods else course


def _with_forecast(course: Course, ahead: Forecast) -> Course:
    has_counts = ahead.fit.table.kind == "counts"
    shown = ahead.total() if has_counts and ahead.strata else ahead
    rows = course.headline.summary(shown, **course.headline.options)
    if rows.empty:
        return course
    course = replace(course, forecast=rows[rows["period_start"] == rows["period_start"].max()])
    if not has_counts:
        return course
    if forecast_view(ahead).exposure_is_assumed.all():
        with caveats.silence():  # the sentence says that the population is held as it is
            return replace(course, forecast_events=expected_events(shown).iloc[-1])
    events = expected_events(shown).iloc[-1]
    course = replace(course, forecast_events=events, has_future_population=True)
    return _with_decomposition(course, ahead)


def _with_decomposition(course: Course, result: Fit | Forecast) -> Course:
    """Its column `population` has the names of the rows of Table 1."""
    parts: list[Fit | Forecast] = [result]
    if result.strata:
        parts = [*(result.stratum(name) for name in result.strata), result.total()]
    start = None
    end = None
    if isinstance(result, Fit) and course.events:  # the periods that the answer quotes
        start, end = course.events.points["period"].iloc[[0, -1]]
    tables = {}
    refusals = {}
    for name, part in zip(course.table_1.index, parts, strict=True):
        try:
            tables[name] = decompose(part, start, end)
        except InputError as error:
            refusals[name] = str(error)
    if refusals:
        whose = f" for {listing(refusals)}" if result.strata else ""
        note = f"The change in events is not split{whose}. {next(iter(refusals.values()))}"
        course = replace(course, notes=(*course.notes, note))
    if not tables:
        return course
    table = pd.concat(tables, names=["population"]).droplevel(1).reset_index()
    return replace(course, decompositions=[*course.decompositions, table])


def _with_warnings(work: Callable[[], Result]) -> tuple[Result, dict[str, type[Warning]]]:
    """Do the work, and keep its warnings for the page."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApcWarning)
        result = caveats.say_once(work)
    said: dict[str, type[Warning]] = {}
    for warning in caught:
        if issubclass(warning.category, ApcWarning):
            said[str(warning.message)] = warning.category
        else:
            warnings.warn(warning.message, stacklevel=1)
    return result, said
