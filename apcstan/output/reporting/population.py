"""The content of the report on a fit of one population, with its comparison or forecast."""

from typing import Any

import pandas as pd

from apcstan.analysis.comparison import Comparison, misfit_caution
from apcstan.analysis.estimable import Estimable, contradiction_of, estimable_quietly
from apcstan.analysis.rivals import best_of
from apcstan.analysis.verdict import by_rivals
from apcstan.display import number
from apcstan.forecasting.forecast import Forecast
from apcstan.models import edit_description
from apcstan.models.fit import Fit, additive_fit, fit_view
from apcstan.output.plots.effects import areas as plot_areas
from apcstan.output.plots.effects import effects as plot_effects
from apcstan.output.plots.lexis import lexis as plot_lexis
from apcstan.output.plots.rates import fitted as plot_fitted
from apcstan.output.plots.rivals import rivals as plot_rivals
from apcstan.output.reporting import (
    attachments,
    changes,
    covariates,
    drifts,
    forecast,
    heading,
    lead,
    methods,
    slider,
    verdict,
    words,
)
from apcstan.output.reporting.course import Course, course_of
from apcstan.output.reporting.headline import Headline

_MISFIT = {"rss_log": "Log rates", "rss_rate": "Rates", "deviance": "Deviance"}
_RIVALS_SIZE = (5.4, 3.6)  # inches
_MODELS = {"a": "Age alone", "ap": "Age and period", "ac": "Age and cohort", "apc": "All three"}


def content(
    fit: Fit, comparison: Comparison | None, ahead: Forecast | None, headlines: list[Headline]
) -> dict[str, Any]:
    posterior = fit_view(fit).posterior
    functions = estimable_quietly(fit)
    terms = list(fit.curves().midpoints)
    has_slider = len(terms) == 3
    # The slider shows additive effects. A program whose own do not add up gets them drawn too.
    own_effects = posterior.own_predictor and not posterior.is_projected
    effects = []
    if own_effects or not has_slider:
        effects = attachments.pictures(list(fit.terms), plot_effects, fit)
    course, refusals = course_of(fit, ahead, headlines)
    warnings = _warnings(fit, functions, comparison, ahead)
    tables = _tables(fit, functions, comparison, ahead)
    if course:
        warnings += course.remarks.warnings
        tables |= changes.tables(course)
    return {
        "fit": fit,
        "title": heading.title(fit.table, "Forecast" if ahead else "Period or cohort?"),
        "scope": f"{heading.scope(fit.table)} {heading.population(fit)}",
        "answer": _answer(fit, functions, course, comparison, ahead) + refusals,
        "warnings": [words.plain_warning(text) for text in warnings],
        "forecast": forecast.content(ahead, ahead, course) if ahead else None,
        "course": changes.content(course) if course else None,
        "observed": attachments.observed_pictures(fit),
        "comparison": _comparison_section(comparison) if comparison else None,
        "determined": attachments.estimable_pictures(functions, terms),
        "note": functions.note,
        "covariates": covariates.of_table(fit),
        "slider": slider.charts(additive_fit(fit)) if has_slider else None,
        "effects": effects,
        "own_effects": own_effects,
        "absent": [term for term in ("period", "cohort") if term not in terms],
        "projection": posterior.own_predictor,
        "interaction": _interaction_pictures(fit),
        "parameters": edit_description.rows(posterior.other_variables),
        "checks": _check_pictures(fit),
        "downloads": attachments.downloads(tables),
        "methods": methods.paragraph(fit),
    }


def _answer(
    fit: Fit,
    functions: Estimable,
    course: Course | None,
    comparison: Comparison | None,
    ahead: Forecast | None,
) -> list[str]:
    """A comparison asks its own question, so its verdict comes first."""
    texts = list(verdict.answer(comparison)) if comparison else []
    if course:
        texts += lead.paragraphs(course)
    if ahead and not (course and course.forecast is not None):
        texts = [*forecast.by_age(ahead), *texts]
    net_drift, *by_age = drifts.sentences(functions)
    if fit.covariates:
        net_drift += f" That is after allowing for {' and '.join(fit.covariates)}."
    return [*texts, " ".join([net_drift, *by_age])]


def _warnings(
    fit: Fit, functions: Estimable, comparison: Comparison | None, ahead: Forecast | None
) -> list[str]:
    if ahead:
        return [*forecast.cautions(ahead), *functions.problems]
    if not comparison:
        return list(functions.problems)
    # The page does not show elpd_loo.
    cautions = [text for text in comparison.cautions() if not text.startswith("elpd_loo")]
    full = comparison.fits["apc"]
    if fit is not full:  # the page has another fit's intervals
        cautions = [text for text in cautions if text != misfit_caution(full)]
        return [*cautions, *functions.problems]
    cautions += [fit.diagnostics.drift_problem, contradiction_of(functions)]
    return [text for text in cautions if text]


def _comparison_section(comparison: Comparison) -> dict[str, Any]:
    misfits = comparison.table[list(_MISFIT)].rename(index=_MODELS, columns=_MISFIT)
    alts = ["period area", "cohort area", "area by drift share"]
    rivals = []
    if best_of(comparison.rivals):
        rivals = attachments.pictures(["rival accounts"], plot_rivals, comparison, _RIVALS_SIZE)
    return {
        **verdict.grounds(comparison),
        "rivals": rivals,
        "rivals_decide": by_rivals(comparison.rivals) is not None,
        "models": misfits.dropna(axis=1).map(number),
        "areas": attachments.pictures(alts, plot_areas, comparison),
    }


def _interaction_pictures(fit: Fit) -> list[attachments.Picture]:
    if not fit_view(fit).posterior.has_interaction:
        return []
    alt = "the interaction on the Lexis diagram"
    return [attachments.picture(alt, plot_lexis, fit, what="interaction")]


def _check_pictures(fit: Fit) -> list[attachments.Picture]:
    return [
        attachments.picture("observed and fitted rates", plot_fitted, fit),
        attachments.picture("residuals on the Lexis diagram", plot_lexis, fit, what="residuals"),
    ]


def _tables(
    fit: Fit, functions: Estimable, comparison: Comparison | None, ahead: Forecast | None
) -> dict[str, pd.DataFrame]:
    tables = {"rates": fit.rates(), "effects": fit.effects(), "estimable": functions.to_frame()}
    if parameters := fit_view(fit).posterior.other_variables:
        tables["parameters"] = edit_description.frame(parameters)
    if comparison:
        tables["rivals"] = comparison.rivals
        tables["models"] = comparison.table
        tables["areas"] = comparison.area
        tables["evidence"] = comparison.evidence
    if ahead:
        tables["forecast"] = ahead.rates()
    return tables
