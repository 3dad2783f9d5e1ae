"""The content of the report on strata that were fitted together."""

from contextlib import suppress
from typing import Any

import pandas as pd

from apcstan.analysis.contrast import contrast
from apcstan.analysis.estimable import estimable_quietly
from apcstan.analysis.strata_comparison import compare_strata
from apcstan.errors import InputError
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit, fit_view, total_quietly
from apcstan.models.scope import by_population
from apcstan.output.plots.strata import strata as plot_strata
from apcstan.output.reporting import (
    attachments,
    changes,
    covariates,
    drifts,
    forecast,
    heading,
    lead,
    methods,
    words,
)
from apcstan.output.reporting.course import course_of
from apcstan.output.reporting.headline import Headline, name_of_standard
from apcstan.summaries import caveats

_PANEL_SIZE = (3.8, 2.7)  # inches, for the rates of one stratum


def content(
    fit: Fit, ahead: Forecast | None, headlines: list[Headline], standard: Any
) -> dict[str, Any]:
    comparison = compare_strata(fit, standard)
    # Its unit and note hold for every stratum.
    first = estimable_quietly(fit.stratum(fit.strata[0]))
    course, refusals = course_of(fit, ahead, headlines)
    answer = [" ".join(_drift_sentences(fit, comparison, first.drift_unit))]
    warnings = [*fit.problems, *fit_view(fit).scope.stack.doubts]
    tables = _tables(fit, comparison, ahead)
    if course:
        answer = [*lead.paragraphs(course), *answer]
        warnings += course.remarks.warnings
        tables |= changes.tables(course)
    forecast_section = None
    if ahead:
        shown, shown_note = _shown_forecast(ahead)
        forecast_section = forecast.content(ahead, shown, course)
        forecast_section["notes"].insert(0, shown_note)
        if course and course.forecast is not None:
            forecast_section["strata"] = _last_forecasts(ahead, course.headline)
        if not forecast_section["summary"] and (outlook := forecast.by_age(shown)):
            estimate, interval = outlook
            answer = [estimate, f"{interval} {shown_note}", *answer]
        warnings = [*forecast.cautions(ahead), *warnings]
    by = ", ".join(fit_view(fit).scope.stack.by)
    headings = _headings(comparison, first.drift_unit)
    return {
        "fit": fit,
        "title": heading.title(fit.table, f"Compared by {by}"),
        "scope": heading.scope(fit.table),
        "answer": answer + refusals,
        "warnings": [words.plain_warning(text) for text in warnings],
        "forecast": forecast_section,
        "course": changes.content(course) if course else None,
        "note": first.note,
        "drifts": _drifts_picture(fit),
        "by": by,
        "caption": _caption(comparison, fit.table.unit, standard),
        "headings": headings.values(),
        "rows": [
            (name, [_estimate_and_interval(row, column) for column in headings])
            for name, (_, row) in zip(fit.strata, comparison.iterrows(), strict=True)
        ],
        "covariates": covariates.of_table(fit),
        "multiples": _rates_pictures(fit),
        "downloads": attachments.downloads(tables),
        "methods": methods.paragraph(fit),
    }


def _drift_sentences(fit: Fit, comparison: pd.DataFrame, drift_unit: str) -> list[str]:
    """How the strata's net drifts differ. Counts can be added up, so they get the total's too."""
    differences = _differences(fit, comparison["net_drift"], drift_unit)
    if fit.table.kind != "counts":
        return differences
    overall = drifts.sentences(estimable_quietly(total_quietly(fit)))[0]
    count = len(fit_view(fit).scope.stack.counted)
    return [
        f"With the {count} groups added up, {words.lower_first(overall)}",
        *differences,
        "The total also changes when the groups grow or shrink at different speeds.",
    ]


def _differences(fit: Fit, net_drifts: pd.Series, drift_unit: str) -> list[str]:
    """The ends of the range. Two strata also get the interval of their difference."""
    unit = words.unit_suffix(drift_unit)
    lowest = fit.strata[int(net_drifts.argmin())]
    highest = fit.strata[int(net_drifts.argmax())]
    subject = "Among the groups, the net drift"
    if fit.covariates:
        subject += ", adjusted for the covariates,"
    sentences = [
        f"{subject} ranged from {net_drifts.min():+.3g}{unit} ({lowest}) to "
        f"{net_drifts.max():+.3g}{unit} ({highest})."
    ]
    if len(net_drifts) == 2 and lowest != highest and fit.table.kind != "outcome":
        gap = contrast(fit.stratum(highest), fit.stratum(lowest)).net_drift
        size = "not clear" if gap.lower < 0 else f"{gap.mean:.2g} percentage points"
        sentences.append(
            f"The difference is {size} (95% interval {gap.lower:.2g} to {gap.upper:.2g})."
        )
    return sentences


def _shown_forecast(ahead: Forecast) -> tuple[Forecast, str]:
    """The one population whose forecast is shown, and a sentence that says which it is."""
    if ahead.fit.table.kind == "counts":
        name = "all groups added up"
        shown = ahead.total()
    else:
        name = ahead.strata[0]
        shown = ahead.stratum(name)
    return shown, f"The forecast is shown for {name}, and forecast.csv has each group."


def _last_forecasts(ahead: Forecast, headline: Headline) -> dict[str, Any]:
    """Each stratum's summary in the last period of the forecast."""
    rows = {}
    for name in ahead.strata:
        rows[name] = ("", "none", "")  # which stays if it lacks ages that the summary needs
        with caveats.silence(), suppress(InputError, IndexError):  # the page has its warnings
            last = headline.summary(ahead.stratum(name), **headline.options).iloc[-1]
            interval = f"{words.figure(last['lower'])} to {words.figure(last['upper'])}"
            rows[name] = (last["period"], words.figure(last["median"]), interval)
    return {"name": headline.name, "rows": rows}


def _headings(comparison: pd.DataFrame, drift_unit: str) -> dict[str, str]:
    """The columns of `compare_strata` that the page shows, with a heading for each."""
    change = {"net_drift": f"Net drift, {drift_unit}"}
    if "ratio" not in comparison:
        return {"level": "Level"} | change
    return {"ratio": "Ratio"} | change | {"standardised_rate": "Standardised rate"}


def _caption(comparison: pd.DataFrame, unit: str, standard: Any) -> str:
    if "standardised_rate" not in comparison:
        return "Estimates with 95% intervals. The level is the difference from the typical group."
    return (
        "Estimates with 95% intervals. A ratio of 1.2 is 20% more events, over all ages and "
        "periods, than the group would have had at the rates of all groups together. "
        f"The standardised {unit} is for {comparison['period'][0]} and "
        f"ages {comparison['ages'][0]}, as if every group had the same mix of ages "
        f"({name_of_standard(standard)})."
    )


def _estimate_and_interval(row: pd.Series, column: str) -> tuple[str, str]:
    lower = words.figure(row[f"{column}_lower"])
    upper = words.figure(row[f"{column}_upper"])
    return words.figure(row[column]), f"{lower} to {upper}"


def _drifts_picture(fit: Fit) -> attachments.Picture:
    size = (4.5, 1.3 + 0.2 * len(fit.strata))  # inches, with a line for each stratum
    return attachments.picture("net drifts", plot_strata, fit, size=size, views="drifts")


def _rates_pictures(fit: Fit) -> list[attachments.Picture]:
    alts = [f"rates of {name}" for name in fit.strata]
    return attachments.pictures(alts, plot_strata, fit, size=_PANEL_SIZE, views="rates")


def _tables(fit: Fit, comparison: pd.DataFrame, ahead: Forecast | None) -> dict[str, pd.DataFrame]:
    tables = {
        "strata": comparison,
        "rates": fit.rates(),
        "shared_effects": fit.effects(),
        "estimable": by_population(
            fit_view(fit), lambda view: estimable_quietly(Fit(view)).to_frame()
        ),
    }
    if ahead:
        tables["forecast"] = ahead.rates()
    return tables
