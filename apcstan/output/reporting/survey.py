"""The content of the report on a survey fit, or on the best fit of a selection."""

from typing import Any

import pandas as pd

from apcstan import plots
from apcstan.analysis.estimable import estimable
from apcstan.display import number
from apcstan.errors import InputError
from apcstan.models import edit_description
from apcstan.output.reporting import attachments, words
from apcstan.surveys.regression import Regression, survey_posterior
from apcstan.surveys.selection import Selection
from apcstan.tables.grid import TERMS

_CLOSE, _CLEAR = 2, 10  # differences in ABIC
_SHOWN = 10
_SCALES = {"binomial": "log odds", "normal": "outcome"}


def content(result: Regression | Selection) -> dict[str, Any]:
    fit = result.best if isinstance(result, Selection) else result
    survey, effects = survey_posterior(fit).survey, fit.effects()
    outcome, nodes = str(survey.coding.columns["outcome"]), survey.coding.nodes
    curves = list(effects.dropna(subset="midpoint")["term"].unique())
    terms = [term for term in TERMS if term in curves]
    tables = {"effects": effects, "scales": fit.scales()}
    made: dict[str, Any] = {"ranking": None, "determined": [], "note": ""}
    try:
        found = estimable(fit)
    except InputError as refusal:
        answer = [f"This model of {outcome} gives no figure for the overall trend.", str(refusal)]
    else:
        subject = "The odds of" if fit.family == "binomial" else "The average of"
        answer = words.drift(found, f"{subject} “{outcome}”")
        if len(curves) > len(terms):
            answer[0] = f"For one kind of respondent: {answer[0][0].lower()}{answer[0][1:]}"
        if factors := list(map(str, survey_posterior(fit).formula.covariates)):
            answer[0] += f" That is among people who are alike in {' and '.join(factors)}."
        if len(curves) > len(terms):
            answer.append(
                "This model lets the effects differ between kinds of respondent. These figures are "
                "for one kind, which is named under “What the data determine”."
            )
        tables["estimable"] = found.to_frame()
        made |= {"determined": attachments.determined(found, terms), "note": found.note}
    if isinstance(result, Selection):
        answer, tables["models"] = _choice(result) + answer, result.table
        made["ranking"] = {
            "rows": [
                [_parts(row.model), row.model, f"{row.difference:.1f}"]
                for row in result.table.head(_SHOWN).itertuples()
            ],
            "count": len(result.table),
        }
    if others := survey_posterior(fit).other_variables:
        tables["parameters"] = edit_description.frame(others)
    ages, periods = nodes["age"].labels, nodes["period"].labels
    return made | {
        "fit": fit,
        "title": f"Survey answers: {outcome}",
        "scope": f"Ages {ages[0]} to {ages[-1]}; surveys of {periods[0]} to {periods[-1]}; "
        + "; ".join(
            text.partition(" in ")[0] if n == "data" else text for n, text in survey.lines()
        )
        + ".",
        "answer": answer,
        "warnings": list(map(words.plainly, fit.problems)),
        "odds": fit.family == "binomial",
        "covariates": _covariates(effects, _SCALES.get(fit.family, "log of the mean")),
        "absent": [term for term in TERMS if term not in terms],
        "crossed": len(curves) > len(terms),
        "effects": attachments.pictures(curves, plots.effects, fit) if curves else [],
        "assumption": fit.assumption,
        "notes": [*survey.notes, *fit.run.notes],
        "downloads": attachments.downloads(tables),
        "methods": f"A Bayesian regression was fitted by apcstan {fit.run.version}. Intervals are "
        "equal-tailed. This is its full description.",
        "printed": words.entries(fit.summary()),
    }


def _covariates(effects: pd.DataFrame, scale: str) -> dict[str, Any] | None:
    rows = effects[effects["midpoint"].isna()]
    rows = rows[~rows["term"].isin(["intercept", "age polynomial"])]
    shown = [[r.label, *map(number, (r.mean, r.lower, r.upper))] for r in rows.itertuples()]
    return {"scale": scale, "rows": shown, "notes": []} if shown else None


def _choice(selection: Selection) -> list[str]:
    """The best model, and how far it leads."""
    table = selection.table
    tried = f"Of the {len(table)} models tried"
    said = [f"{tried}, the best explains the answers by {_parts(table['model'][0])}."]
    if len(table) > 1:
        gap, close = table["difference"][1], int((table["difference"][1:] < _CLOSE).sum())
        if close:
            rivals = "Another model does" if close == 1 else f"{close} other models do"
            lead = f"The evidence for that choice is weak. {rivals} about as well."
        else:
            lead = f"The evidence for that choice is {'strong' if gap > _CLEAR else 'moderate'}."
        said.append(f"{lead} The runner-up uses {_parts(table['model'][1])}.")
    if selection.stepwise:
        said.append("Models were tried one change at a time, so a better one may have been missed.")
    return said


def _parts(name: str) -> str:
    """A model's name, such as G{x}A{x}PC, in words."""
    named: dict[str, str] = {}
    letter, depth = "", 0
    for character in name:
        depth -= character == "}" and depth > 0
        if depth:
            named[letter] += character
        elif character in "GAPC":
            letter, named[character] = character, ""
        depth += character == "{"
    parts = [
        term + f" (differing by {named[term[0].upper()]})" * bool(named[term[0].upper()])
        for term in TERMS
        if term[0].upper() in named
    ]
    parts += named["G"].split(",") if named.get("G") else []
    *first, last = parts or ["a single overall average"]
    return f"{', '.join(first)} and {last}" if first else last
