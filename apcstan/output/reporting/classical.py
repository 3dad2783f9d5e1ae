"""The content of the report on a classical estimate, or on a sensitivity analysis."""

from typing import Any

import pandas as pd

from apcstan._version import __version__
from apcstan.analysis.estimable import Estimable, estimable_quietly
from apcstan.analysis.layout import link_of
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.classical.estimate import Estimate
from apcstan.classical.estimators import MaxEntropy
from apcstan.classical.likelihood import Glm
from apcstan.display import summary_text
from apcstan.output.plots.effects import effects as plot_effects
from apcstan.output.plots.rates import fitted as plot_fitted
from apcstan.output.reporting import attachments, drifts, heading, limits, methods, words
from apcstan.tables.grid import TERMS


def content(result: Estimate | Sensitivity) -> dict[str, Any]:
    if isinstance(result, Sensitivity):
        fit = result.at(0)
        subject = "What the assumption decides"
        assumptions = result.assumptions
        contradiction = result.contradiction
        solutions = _solution_rows(result, fit)
    else:
        fit = result
        subject = fit.method
        assumptions = ()
        contradiction = ""
        solutions = []
    functions = estimable_quietly(fit)
    terms = [term for term in TERMS if term in fit.terms]
    warnings = list(functions.problems)
    if contradiction:
        warnings.append(contradiction)
    notes = [*fit.notes, *fit.table.source.notes]
    return {
        "fit": fit,
        "title": heading.title(fit.table, subject),
        "scope": heading.scope(fit.table),
        "answer": _answer(result, fit, functions),
        "warnings": [words.plain_warning(text, flags=False) for text in warnings],
        "assumptions": assumptions,
        "observed": attachments.observed_pictures(fit),
        "determined": attachments.estimable_pictures(functions, terms),
        "solutions": solutions,
        "limits": isinstance(result, Sensitivity | MaxEntropy),
        "effects": [] if contradiction else attachments.pictures(terms, plot_effects, result),
        "checks": [attachments.picture("observed and fitted rates", plot_fitted, fit)],
        "notes": [note for note in notes if note not in warnings],
        "downloads": attachments.downloads(_tables(result, fit, functions)),
        "methods": f"This is a classical analysis, without priors, by apcstan {__version__}. Its "
        "intervals are confidence intervals. This is its full description.",
        "printed": methods.entries(summary_text(result)),
    }


def _answer(result: Estimate | Sensitivity, fit: Estimate, functions: Estimable) -> list[str]:
    sentences = drifts.sentences(functions)
    if isinstance(result, Sensitivity):
        return _agreement(result, fit) + sentences
    if len(fit.terms) == 3:
        sentences.append(
            "How much of that belongs to the times (period) and how much to the generations "
            "(cohort) rests on an assumption of this method, which no data can test."
        )
    return sentences


def _tables(
    result: Estimate | Sensitivity, fit: Estimate, functions: Estimable
) -> dict[str, pd.DataFrame]:
    tables = {"rates": fit.rates(), "effects": result.effects(), "estimable": functions.to_frame()}
    if isinstance(result, Sensitivity):
        tables["solutions"] = result.solutions
        tables["trends"] = result.trends
        if result.assumptions:
            tables["bounds"] = result.bounds
    if isinstance(result, Glm):
        tables["tests"] = result.tests
    return tables


def _solution_rows(result: Sensitivity, fit: Estimate) -> list[list[str]]:
    """Each method, its period and cohort trends, and whether any assumptions allow them."""
    link = link_of(fit.table, fit.family)
    rows = []
    for method, solution in result.solutions.iterrows():
        row = [method, *(limits.slope(solution[f"{term}_slope"], link) for term in limits.NAMES)]
        if result.assumptions:
            row.append("yes" if solution.get("allowed") else "no")
        rows.append(row)
    return rows


def _agreement(result: Sensitivity, fit: Estimate) -> list[str]:
    """Whether the assumptions, or else the usual methods, agree on each trend's direction."""
    if result.contradiction:
        return [limits.CONTRADICTED]
    if result.assumptions:
        slopes = result.bounds
        lead = limits.directions_sentence(slopes["lowest"], slopes["highest"])
        source = "The assumptions limit the trend"
    else:
        slopes = result.trends
        lead = "The data alone cannot say how much of the trend is period and how much is cohort."
        source = "The methods tried fit about equally well, and each gives its own trend"
    ranges = limits.ranges_clause(
        slopes["lowest"], slopes["highest"], link_of(fit.table, fit.family)
    )
    caveat = (
        "These limits leave out chance variation. They count every generation equally, so they "
        "need not add up to the average change."
    )
    return [lead, f"{source}: {ranges}. {caveat}"]
