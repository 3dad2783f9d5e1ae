"""The content of the report on a fit of one population, with its comparison or forecast."""

from typing import Any

from apcstan import plots
from apcstan.analysis.comparison import Comparison
from apcstan.analysis.estimable import estimable
from apcstan.display import number
from apcstan.forecasting.forecast import Forecast
from apcstan.models import edit_description
from apcstan.models.fit import Fit, additive_fit, fit_view
from apcstan.output.plots.rates import VIEWS
from apcstan.output.reporting import attachments, forecast, slider, verdict, words

_MISFIT = {"rss_log": "Log rates", "rss_rate": "Rates", "deviance": "Deviance"}
_MODELS = {"a": "Age alone", "ap": "Age and period", "ac": "Age and cohort", "apc": "All three"}


def content(fit: Fit, comparison: Comparison | None, ahead: Forecast | None) -> dict[str, Any]:
    found = estimable(fit)
    answer, warnings = words.drift(found), list(fit.problems)
    if fit.covariates:
        answer[0] += f" That is after allowing for {' and '.join(fit.covariates)}."
    tables = {"rates": fit.rates(), "effects": fit.effects(), "estimable": found.to_frame()}
    made: dict[str, Any] = dict.fromkeys(("comparison", "slider", "forecast"))
    others, terms = fit_view(fit).posterior.other_variables, list(fit.curves().midpoints)
    if others:
        tables["parameters"] = edit_description.frame(others)
    if comparison:
        answer = [*verdict.answer(comparison), *answer]
        warnings = [text for text in comparison.cautions() if not text.startswith("elpd_loo")]
        warnings += [fit.diagnostics.drift_problem] * bool(fit.diagnostics.drift_problem)
        tables |= {"models": comparison.table, "areas": comparison.area}
        tables["evidence"] = comparison.evidence
        models = comparison.table[list(_MISFIT)].rename(index=_MODELS, columns=_MISFIT)
        made["comparison"] = verdict.grounds(comparison) | {
            "models": models.dropna(axis=1).map(number),
            "areas": attachments.pictures(
                ["period area", "cohort area", "area by drift share"], plots.areas, fit
            ),
        }
    if ahead is not None:
        tables["forecast"], made["forecast"] = ahead.rates(), forecast.content(ahead, ahead)
        answer = [*forecast.answer(ahead), f"In the past, {answer[0][0].lower()}{answer[0][1:]}"]
        warnings = [*forecast.cautions(ahead), *warnings]
    if len(terms) == 3:
        made["slider"] = slider.charts(additive_fit(fit))
    own_effects = fit.own_predictor and not fit_view(fit).posterior.is_projected
    return made | {
        "fit": fit,
        "title": words.title(fit.table, "Forecast" if ahead else "Period or cohort?"),
        "scope": f"{words.scope(fit.table)} {words.population(fit)}",
        "answer": answer,
        "warnings": list(map(words.plainly, warnings)),
        "covariates": words.covariates(fit),
        "observed": [attachments.picture(v, plots.observed, fit, views=v) for v in VIEWS[2:]],
        "determined": attachments.determined(found, terms),
        "effects": attachments.pictures(list(fit.terms), plots.effects, fit)
        if own_effects or not made["slider"]
        else [],
        "own_effects": own_effects,
        "absent": [term for term in ("period", "cohort") if term not in terms],
        "projection": fit.own_predictor,
        "note": found.note,
        "parameters": edit_description.rows(others),
        "checks": [
            attachments.picture("observed and fitted rates", plots.fitted, fit),
            attachments.picture(
                "residuals on the Lexis diagram", plots.lexis, fit, what="residuals"
            ),
        ],
        "downloads": attachments.downloads(tables),
        "methods": words.methods(fit),
    }
