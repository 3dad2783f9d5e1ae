"""The content of the report on a classical estimate, or on a sensitivity analysis."""

from typing import Any

import numpy as np

from apcstan import plots
from apcstan._version import __version__
from apcstan.analysis.estimable import estimable
from apcstan.analysis.sensitivity import Sensitivity
from apcstan.classical.estimate import Estimate
from apcstan.classical.estimators import MaxEntropy
from apcstan.classical.likelihood import Glm
from apcstan.output.plots.rates import VIEWS
from apcstan.output.reporting import attachments, words
from apcstan.tables.grid import TERMS

_NAMES = {"period": "calendar years (period)", "cohort": "generations (cohort)"}
_ROUNDING = 1e-10


def content(result: Estimate | Sensitivity) -> dict[str, Any]:
    fit = result.at(0) if isinstance(result, Sensitivity) else result
    found, table = estimable(fit), fit.table
    answer, warnings = words.drift(found), list(fit.problems)
    tables = {"rates": fit.rates(), "effects": result.effects(), "estimable": found.to_frame()}
    made: dict[str, Any] = {"solutions": None, "assumptions": [], "drawn": True}
    if isinstance(result, Sensitivity):
        answer = _settled(result, fit) + answer
        warnings += [result.contradiction] if result.contradiction else []
        tables |= {"solutions": result.solutions, "trends": result.trends}
        tables |= {"bounds": result.bounds} if result.assumptions else {}
        made = {
            "assumptions": result.assumptions,
            "drawn": not result.contradiction,
            "solutions": [
                [name, *(_slope(row[f"{term}_slope"], fit) for term in _NAMES)]
                + ["yes" if row.get("allowed") else "no"] * bool(result.assumptions)
                for name, row in result.solutions.iterrows()
            ],
        }
    elif len(fit.terms) == 3:
        answer.append(
            "How much of that belongs to the times (period) and how much to the generations "
            "(cohort) rests on an assumption of this method, which no data can test."
        )
    if isinstance(result, Glm):
        tables["tests"] = result.tests
    terms = [term for term in TERMS if term in fit.terms]
    return made | {
        "fit": fit,
        "title": words.title(table, fit.method if fit is result else "What the assumption decides"),
        "scope": words.scope(table),
        "answer": answer,
        "warnings": [words.plainly(text, flags=False) for text in warnings],
        "observed": [attachments.picture(v, plots.observed, fit, views=v) for v in VIEWS[2:]],
        "determined": attachments.determined(found, terms),
        "limits": isinstance(result, Sensitivity | MaxEntropy),
        "effects": attachments.pictures(terms, plots.effects, result) if made["drawn"] else [],
        "checks": [attachments.picture("observed and fitted rates", plots.fitted, fit)],
        "notes": [note for note in (*fit.notes, *table.source.notes) if note not in warnings],
        "downloads": attachments.downloads(tables),
        "methods": f"This is a classical analysis, without priors, by apcstan {__version__}. Its "
        "intervals are confidence intervals. This is its full description.",
        "printed": words.entries(result._summary_text()),
    }


def _settled(result: Sensitivity, fit: Estimate) -> list[str]:
    """Whether the assumptions, or else the usual methods, agree on each trend's direction."""
    if result.contradiction:
        return ["The assumptions cannot all be true of these data."]
    limits = result.bounds if result.assumptions else result.trends
    ranges, ways = [], {}
    for term, name in _NAMES.items():
        low, high = limits.loc[term, "lowest"], limits.loc[term, "highest"]
        low, high = (0.0 if abs(end) < _ROUNDING else end for end in (low, high))
        if low >= 0 or high <= 0:
            touches = " or flat" if low == 0 or high == 0 else ""
            ways[name] = "flat" if low == high == 0 else ("up" if high > 0 else "down") + touches
        if np.isinf(low) and np.isinf(high):
            reach = "anything"
        elif np.isinf(low) or np.isinf(high):
            side, end = ("at most", high) if np.isinf(low) else ("at least", low)
            reach = f"{side} {_slope(end, fit)} a year"
        else:
            reach = f"between {_slope(low, fit)} and {_slope(high, fit)} a year"
        ranges.append(f"across {name} it is {reach}")
    agreed = " and ".join(f"{way} across {name}" for name, way in ways.items())
    if result.assumptions:
        lead = (
            f"If the assumptions hold, the trend is {agreed}."
            if ways
            else "The assumptions do not settle which way the period and cohort trends run."
        )
        among = "The assumptions limit the trend"
    else:
        lead = "The data alone cannot say how much of the trend is period and how much is cohort."
        among = "The methods tried fit about equally well, and each gives its own trend"
    caveat = (
        "These limits leave out chance variation. They count every generation equally, so they "
        "need not add up to the average change."
    )
    return [lead, f"{among}: {', and '.join(ranges)}. {caveat}"]


def _slope(value: float, fit: Estimate) -> str:
    if abs(value) < _ROUNDING:
        return "0" if fit.table.kind == "outcome" else "0%"
    if fit.table.kind == "outcome":
        return f"{value:+.3g}"
    return f"{100 * np.expm1(value):+.2f}%"
