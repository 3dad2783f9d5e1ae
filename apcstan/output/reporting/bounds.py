"""The content of the report on the bounds that assumptions put on a fit."""

from typing import Any

from apcstan._version import __version__
from apcstan.analysis.bounds import Bounds, closing_advice, is_one_sided
from apcstan.analysis.estimable import estimable_quietly
from apcstan.analysis.layout import DRIFT_UNITS, Layout, layout_of
from apcstan.display import summary_text
from apcstan.models.fit import Fit
from apcstan.output.plots.sensitivity import sensitivity as plot_sensitivity
from apcstan.output.reporting import attachments, drifts, heading, limits, methods, survey, words
from apcstan.surveys.regression import Regression
from apcstan.tables.grid import TERMS

_DOUBTFUL = 0.2  # a lower probability is told as a doubt
_PANELS = ["the three trends", *(f"bounds on the {term} effect" for term in TERMS)]


def content(result: Bounds) -> dict[str, Any]:
    fit = result.fit
    layout = layout_of(fit)
    functions = estimable_quietly(fit)
    has_bounds = bool(result.assumptions) and not result.contradiction
    warnings = dict.fromkeys([*functions.problems, *result.problems, result.contradiction])
    tables = {"bounds": result.bounds, "effects": result.effects()} if has_bounds else {}
    subject = survey.drift_subject(fit) if isinstance(fit, Regression) else ""
    net_drift = drifts.sentences(functions, subject)[0]
    return {
        **_heading(result, layout),
        "answer": [*_answer(result, layout), net_drift, *result.notes],
        "warnings": [words.plain_warning(text) for text in warnings if text],
        "odds": layout.link == "logit",
        "assumptions": result.assumptions,
        "interval": f"{result.prob * 100:g}% interval",
        "unit": DRIFT_UNITS[layout.link].removeprefix("% "),
        "trends": _trend_rows(result, layout) if has_bounds else [],
        "bounded": attachments.pictures(_PANELS, plot_sensitivity, result) if has_bounds else [],
        "determined": attachments.estimable_pictures(functions, TERMS),
        "note": functions.note,
        "downloads": attachments.downloads(tables | {"estimable": functions.to_frame()}),
        "methods": f"The bounds were found by apcstan {__version__}, in each draw of the fit's "
        "effects. Where an assumption sets many limits, the intervals and the probability allow "
        "for the chance that one of them is too tight. This is the full description.",
        "printed": methods.entries(f"{summary_text(result)}\n{fit.summary()}"),
    }


def _heading(result: Bounds, layout: Layout) -> dict[str, str]:
    fit = result.fit
    if isinstance(fit, Regression):
        return survey.heading(fit)
    assert layout.table is not None
    population = heading.population(fit) if isinstance(fit, Fit) else ""
    return {
        "title": heading.title(layout.table, "What the assumptions allow"),
        "scope": f"{heading.scope(layout.table)} {population}".strip(),
    }


def _answer(result: Bounds, layout: Layout) -> list[str]:
    """The directions and ranges come from the intervals, so that chance claims none."""
    if result.contradiction:
        return [limits.CONTRADICTED]
    if not result.assumptions:
        return ["Nothing was assumed, so any split of the trend between period and cohort fits."]
    lower = result.bounds["lower"]
    upper = result.bounds["upper"]
    ranges = limits.ranges_clause(lower, upper, layout.link)
    return [
        limits.directions_sentence(lower, upper),
        f"The assumptions limit the trend: {ranges}. These are {result.prob * 100:g}% intervals. "
        "They count every generation equally, so they need not add up to the average change.",
        _support(result),
    ]


def _support(result: Bounds) -> str:
    if is_one_sided(result):
        return (
            "The assumptions limit the trends on one side only, so no data could contradict them. "
            + closing_advice(result)
        )
    chance = f"the probability that some split of the trend meets them is {result.probability:.2f}"
    if result.probability < _DOUBTFUL:
        return f"The data barely allow the assumptions: {chance}."
    return f"The data allow the assumptions: {chance}. That does not show that they are true."


def _trend_rows(result: Bounds, layout: Layout) -> list[list[str]]:
    rows = []
    for term, slopes in result.bounds.iterrows():
        bounds = limits.span(slopes["lowest"], slopes["highest"], layout.link)
        interval = limits.span(slopes["lower"], slopes["upper"], layout.link)
        rows.append([str(term).capitalize(), bounds, interval])
    return rows
