"""The sentences that open a report: a summary and the events, from first year to forecast."""

import math
from collections.abc import Callable, Sequence

import pandas as pd

from apcstan.errors import listing
from apcstan.output.reporting.course import Course
from apcstan.output.reporting.words import lower_first
from apcstan.summaries.paper_table import count, figure, with_hedge
from apcstan.summaries.percent_changes import Changes
from apcstan.summaries.trends import Trend, lines_of

Write = Callable[[float], str]


def paragraphs(course: Course) -> list[str]:
    if course.whole is None:
        return _of_strata(course)
    headline = course.headline
    changes = _changes(course.whole)
    name = headline.name
    if course.trend.strata:
        name = f"With the groups added up, {lower_first(name)}"
    lead = _from_first_to_last(name, changes, figure, headline.unit)
    if course.forecast is not None:
        lead += f" {_forecast(course.forecast.iloc[0], figure)}."
    texts = [lead, " ".join(filter(None, [_pace(changes), _turns(changes)]))]
    if course.trend.strata:
        texts[-1] += f" {_range_of_paces(course.trend)}"
    if course.events:
        texts.append(_of_events(course, _changes(course.events)))
    return texts


def _of_events(course: Course, changes: Changes) -> str:
    name = f"The number of {course.headline.events}"
    unit = changes.unit.removeprefix("events")  # " a year", where the periods differ in length
    text = f"{_from_first_to_last(name, changes, count, unit)} {_pace(changes)}"
    if course.forecast_events is None:
        return text
    text += f" {_forecast(course.forecast_events, count)}"
    if course.has_future_population:
        return f"{text}."
    return f"{text}, if the population at each age stays as it was last known."


def _of_strata(course: Course) -> list[str]:
    """Without counts there is no total, so the ends of the range stand for it."""
    headline = course.headline
    strata = course.trend.strata
    points = [changes.points.set_index("period") for changes in lines_of(course.trend).changes]
    first, last = course.trend.points.sort_values("year")["period"].iloc[[0, -1]]

    def range_in(period: str) -> str:
        values = [rows["value"].get(period, math.nan) for rows in points]
        return _range(values, strata, figure, headline.unit)

    lead = f"{headline.name} ranged {range_in(last)} in {last}."
    if course.forecast is not None:
        medians = _range(course.forecast["median"].tolist(), strata, figure)
        lead += f" For {course.forecast['period'].iloc[0]} the forecasts range {medians}."
    return [lead, f"In {first} it ranged {range_in(first)}. {_range_of_paces(course.trend)}"]


def _from_first_to_last(name: str, changes: Changes, write: Write, unit: str) -> str:
    first, last = changes.points.iloc[[0, -1]].itertuples()
    before = with_hedge(write(first.value), first.modelled)
    after = with_hedge(write(last.value), last.modelled)
    if before == after:
        return f"{name} was {before}{unit} both in {first.period} and in {last.period}."
    # Two years may differ by chance, or against the trend.
    verb = "went"
    if changes.aapc.lower > 0 and last.value > first.value:
        verb = "rose"
    elif changes.aapc.upper < 0 and last.value < first.value:
        verb = "fell"
    return f"{name} {verb} from {before}{unit} in {first.period} to {after} in {last.period}."


def _forecast(row: pd.Series, write: Write) -> str:
    return (
        f"It is forecast to be {write(row['median'])} in {row['period']} (95% interval "
        f"{write(row['lower'])} to {write(row['upper'])})"
    )


def _pace(changes: Changes) -> str:
    aapc = changes.aapc
    text = (
        f"Over the years observed it changed by {_signed(aapc.mean)}% a year on average "
        f"(95% interval {_signed(aapc.lower)} to {_signed(aapc.upper)})"
    )
    return f"{text}." if aapc.lower > 0 or aapc.upper < 0 else f"{text}, which is no clear trend."


def _turns(changes: Changes) -> str:
    if not changes.joinpoints:
        return ""
    *earlier, last = (f"{year:g}" for year in changes.joinpoints)
    years = f"{listing(earlier)} and {last}" if earlier else last
    latest = changes.segments.iloc[-1]
    return (
        f"The pace changed around {years}, and has since been {_signed(latest['mean'])}% a year "
        f"({_signed(latest['lower'])} to {_signed(latest['upper'])})."
    )


def _range_of_paces(trend: Trend) -> str:
    paces = [changes.aapc.mean for changes in lines_of(trend).changes]
    if sum(not math.isnan(pace) for pace in paces) < 2:
        return ""
    paces_range = _range(paces, trend.strata, lambda pace: f"{_signed(pace)}%", " a year")
    return f"Among the groups, the average change ranged {paces_range}."


def _range(values: Sequence[float], strata: Sequence[str], write: Write, unit: str = "") -> str:
    by_name = pd.Series(values, strata, dtype=float)
    return (
        f"from {write(by_name.min())}{unit} ({by_name.idxmin()}) to "
        f"{write(by_name.max())} ({by_name.idxmax()})"
    )


def _signed(percent: float) -> str:
    return f"{percent:+z.2f}"


def _changes(trend: Trend) -> Changes:
    _, changes = lines_of(trend).population
    return changes
