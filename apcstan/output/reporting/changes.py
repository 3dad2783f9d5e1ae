"""The sections of a report on what changed: Table 1, the joinpoints and the decomposition."""

from typing import Any

import pandas as pd

from apcstan.models.intervals import Interval
from apcstan.output.plots.decomposition import decomposition as plot_decomposition
from apcstan.output.plots.decomposition import subject_of
from apcstan.output.plots.trend import trend as plot_trend
from apcstan.output.reporting import attachments
from apcstan.output.reporting.course import Course, Split
from apcstan.summaries import paper_table
from apcstan.summaries.decomposition import PARTS
from apcstan.summaries.series import NOTICEABLE
from apcstan.summaries.trends import Trend, lines_of

_MOST_DRAWN = 20  # strata; with more, only their total is drawn
_TREND_SIZE = (5.0, 2.9)  # inches


def content(course: Course) -> dict[str, Any]:
    populations = _populations(course)
    return {
        "definition": course.headline.definition,
        "events": course.headline.events,
        "ages": lines_of(course.trend).changes[0].ages,
        "table_1": course.table_1,
        "pictures": _trend_pictures(course, populations),
        "segments": {name: _segments(trend) for name, trend in populations.items()},
        "decompositions": [_decomposition(split, course) for split in course.splits],
        "has_gaps": any(map(_has_gaps, populations.values())),
        "notes": list(dict.fromkeys(course.remarks.notes)),
    }


def tables(course: Course) -> dict[str, pd.DataFrame]:
    """Those to download."""
    tables = {
        course.headline.summary.__name__: course.trend.points,
        "segments": course.trend.segments,
    }
    if course.splits:
        tables["decomposition"] = pd.concat([split.table for split in course.splits])
    return tables


def _populations(course: Course) -> dict[str, Trend]:
    """The strata and then the whole, by the names of the rows of Table 1."""
    strata = course.trend.strata
    trends = {name: course.trend.stratum(name) for name in strata}
    if course.whole:
        name = paper_table.name_of_total(strata) if strata else course.table_1.index[0]
        trends[name] = course.whole
    return trends


def _has_gaps(trend: Trend) -> bool:
    return bool((trend.points["modelled"] >= NOTICEABLE).any())


def _trend_pictures(course: Course, populations: dict[str, Trend]) -> list[attachments.Picture]:
    if len(course.trend.strata) > _MOST_DRAWN:
        populations = dict(list(populations.items())[len(course.trend.strata) :])
    pictures = []
    for name, trend in populations.items():
        if trend.segments.empty:
            continue
        picture = attachments.picture(f"trend of {name}", plot_trend, trend, size=_TREND_SIZE)
        pictures.append(picture | {"heading": name} if course.trend.strata else picture)
    return pictures


def _segments(trend: Trend) -> list[tuple[str, str]]:
    """The years and the change of each."""
    return [
        (
            f"{row.start:g} to {row.end:g}",
            paper_table.change(Interval(row.mean, row.sd, row.lower, row.upper)),
        )
        for row in trend.segments.itertuples()
    ]


def _decomposition(split: Split, course: Course) -> dict[str, Any]:
    table = split.table
    drawn = table if len(table) <= len(PARTS) * (_MOST_DRAWN + 1) else table.tail(len(PARTS))
    if not course.trend.strata:
        drawn = drawn.drop(columns="population")
    size = (5.4, 1.5 + 0.3 * len(drawn) / len(PARTS))
    rows = {
        name: [_events(part) for part in parts.itertuples()]
        for name, parts in table.groupby("population", sort=False)
    }
    return {
        "subject": subject_of(table, course.headline.events),
        "is_forecast": split.is_forecast,
        "notes": split.notes,
        "rows": rows,
        "picture": attachments.picture("parts of the change", plot_decomposition, drawn, size=size),
    }


def _events(part: Any) -> tuple[str, str]:
    interval = f"{paper_table.count(part.lower)} to {paper_table.count(part.upper)}"
    return f"{part.mean:+z,.0f}", interval
