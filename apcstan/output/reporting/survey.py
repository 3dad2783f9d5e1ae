"""The content of the report on a survey fit, or on the best fit of a selection."""

from typing import Any

from apcstan.analysis.estimable import Estimable, estimable
from apcstan.errors import InputError
from apcstan.models import edit_description
from apcstan.output.plots.effects import effects as plot_effects
from apcstan.output.reporting import attachments, covariates, drifts, methods, words
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.surveys.sample import Survey
from apcstan.surveys.selection import AS_GOOD, Selection
from apcstan.tables.grid import TERMS

_CLEAR_LEAD = 10  # in ABIC
_MOST_MODELS = 10  # that are listed


def content(result: Regression | Selection) -> dict[str, Any]:
    fit = result.best if isinstance(result, Selection) else result
    posterior = survey_posterior(fit)
    survey = posterior.survey
    outcome = _outcome(survey)
    effects = fit.effects()
    curves = list(effects.dropna(subset="midpoint")["term"].unique())
    terms = [term for term in TERMS if term in curves]
    has_interactions = len(curves) > len(terms)
    tables = {"effects": effects, "scales": fit.scales()}

    try:
        functions = estimable(fit)
    except InputError as refusal:
        answer = [f"This model of {outcome} gives no figure for the overall trend.", str(refusal)]
        determined = []
        note = ""
    else:
        answer = _trend_answer(fit, functions, has_interactions)
        determined = attachments.estimable_pictures(functions, terms)
        note = functions.note
        tables["estimable"] = functions.to_frame()
    ranking = None
    if isinstance(result, Selection):
        answer = _choice(result) + answer
        ranking = _ranking(result)
        tables["models"] = result.table
    if parameters := posterior.other_variables:
        tables["parameters"] = edit_description.frame(parameters)
    return {
        "fit": fit,
        **heading(fit),
        "answer": answer,
        "warnings": [words.plain_warning(text) for text in fit.problems],
        "odds": fit.family == "binomial",
        "ranking": ranking,
        "determined": determined,
        "note": note,
        "covariates": covariates.of_survey(effects, fit.family),
        "absent": [term for term in TERMS if term not in terms],
        "crossed": has_interactions,
        "effects": attachments.pictures(curves, plot_effects, fit) if curves else [],
        "assumption": fit.assumption,
        "notes": [*survey.notes, *fit.run.notes],
        "downloads": attachments.downloads(tables),
        "methods": f"A Bayesian regression was fitted by apcstan {fit.run.version}. Intervals are "
        "equal-tailed. This is its full description.",
        "printed": methods.entries(fit.summary()),
    }


def heading(fit: Regression) -> dict[str, str]:
    survey = survey_posterior(fit).survey
    return {"title": f"Survey answers: {_outcome(survey)}", "scope": _scope(survey)}


def drift_subject(fit: Regression) -> str:
    """What a survey's drift is a change in, as the start of a sentence."""
    measure = "The odds of" if fit.family == "binomial" else "The average of"
    return f"{measure} “{_outcome(survey_posterior(fit).survey)}”"


def _outcome(survey: Survey) -> str:
    return str(survey.coding.columns["outcome"])


def _scope(survey: Survey) -> str:
    ages = survey.coding.nodes["age"].labels
    periods = survey.coding.nodes["period"].labels
    clauses = [f"Ages {ages[0]} to {ages[-1]}", f"surveys of {periods[0]} to {periods[-1]}"]
    lines = dict(survey.lines())
    respondents, _, _cells = lines["data"].partition(" in ")
    if survey.clusters:
        clauses.append(f"{respondents} in {survey.clusters.count:,} clusters")
    else:
        clauses.append(f"{respondents}, taken as independent")
    if "weights" in lines:
        clauses.append(lines["weights"])
    return "; ".join(clauses) + "."


def _trend_answer(fit: Regression, functions: Estimable, has_interactions: bool) -> list[str]:
    """The drifts, and the kind of respondent for whom they hold."""
    overall, *details = drifts.sentences(functions, drift_subject(fit))
    if has_interactions:
        overall = f"For one kind of respondent: {words.lower_first(overall)}"
        details.append(
            "This model lets the effects differ between kinds of respondent. These figures are "
            "for one kind, which is named under “What the data determine”."
        )
    if factors := survey_posterior(fit).formula.covariates:
        overall += f" That is among people who are alike in {' and '.join(map(str, factors))}."
    return [overall, *details]


def _ranking(selection: Selection) -> dict[str, Any]:
    table = selection.table
    rows = [
        [_model_in_words(row.model), row.model, f"{row.difference:.1f}"]
        for row in table.head(_MOST_MODELS).itertuples()
    ]
    return {"rows": rows, "count": len(table)}


def _choice(selection: Selection) -> list[str]:
    """The best model, and how far it leads."""
    table = selection.table
    best = _model_in_words(table["model"][0])
    sentences = [f"Of the {len(table)} models tried, the best explains the answers by {best}."]
    if len(table) > 1:
        strength = _strength(table["difference"].tolist()[1:])
        sentences.append(f"{strength} The runner-up uses {_model_in_words(table['model'][1])}.")
    if selection.stepwise:
        sentences.append(
            "Models were tried one change at a time, so a better one may have been missed."
        )
    return sentences


def _strength(gaps: list[float]) -> str:
    """The evidence for the best model, from how far each of the others is behind, in order."""
    close_count = sum(gap < AS_GOOD for gap in gaps)
    if close_count:
        rivals = "Another model does" if close_count == 1 else f"{close_count} other models do"
        return f"The evidence for that choice is weak. {rivals} about as well."
    return f"The evidence for that choice is {'strong' if gaps[0] > _CLEAR_LEAD else 'moderate'}."


def _model_in_words(name: str) -> str:
    """A model's name, such as G{x}A{x}PC, in words."""
    braced = _braced_by_letter(name)
    parts = []
    for term in TERMS:
        letter = term[0].upper()
        if letter in braced:
            parts.append(f"{term} (differing by {braced[letter]})" if braced[letter] else term)
    if braced.get("G"):
        parts += braced["G"].split(",")
    if not parts:
        return "a single overall average"
    *others, last = parts
    return f"{', '.join(others)} and {last}" if others else last


def _braced_by_letter(name: str) -> dict[str, str]:
    """Each letter of a model's name, with the covariates in the braces after it, if any."""
    braced: dict[str, str] = {}
    letter = ""
    depth = 0  # a covariate's own name may have braces
    for character in name:
        if character == "}" and depth > 0:
            depth -= 1
        if depth:
            braced[letter] += character
        elif character in "GAPC":
            letter = character
            braced[letter] = ""
        if character == "{":
            depth += 1
    return braced
