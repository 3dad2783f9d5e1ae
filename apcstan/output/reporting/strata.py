"""The content of the report on strata that were fitted together."""

from typing import Any

import pandas as pd

from apcstan import plots
from apcstan.analysis.contrast import contrast
from apcstan.analysis.estimable import Estimable, estimable
from apcstan.analysis.strata_comparison import compare_strata
from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit, fit_view
from apcstan.models.scope import by_population
from apcstan.output.reporting import attachments, forecast, words


def content(fit: Any, ahead: Forecast | None) -> dict[str, Any]:
    table, names = compare_strata(fit), fit.strata
    first, counts = estimable(fit.stratum(names[0])), fit.table.kind == "counts"
    answer = _differences(fit, table, first)
    if counts:
        overall = words.drift(estimable(fit.total()))[0]
        answer.insert(
            0, f"With the {len(names)} groups added up, {overall[0].lower()}{overall[1:]}"
        )
        answer.append("The total also changes when the groups grow or shrink at different speeds.")
    headings = {"level": "Level", "net_drift": f"Change, {first.drift_unit}"}
    caption = "Estimates with 95% intervals. The level is the difference from the typical group."
    if "standardised_rate" in table:
        headings["standardised_rate"] = "Standardised rate"
        caption = (
            "Estimates with 95% intervals. A level of 1.2 is 20% above the typical group, over all "
            f"ages and periods. The standardised {fit.table.unit} is for {table['period'][0]} and "
            f"ages {table['ages'][0]}, as if every group had the same mix of ages (the WHO's "
            "standard population)."
        )
    rows = [
        (name, [_shown(row, column) for column in headings])
        for name, (_, row) in zip(names, table.iterrows(), strict=True)
    ]
    tables = {"strata": table, "rates": fit.rates(), "shared_effects": fit.effects()}
    tables["estimable"] = by_population(fit_view(fit), lambda view: estimable(Fit(view)).to_frame())
    made: dict[str, Any] = {"forecast": None}
    warnings = list(fit.problems)
    if ahead is not None:
        tables["forecast"] = ahead.rates()
        shown = ahead.total() if counts else ahead.stratum(names[0])
        whose = "all groups added up" if counts else names[0]
        whose = f"The forecast is shown for {whose}, and forecast.csv has each group."
        made["forecast"] = forecast.content(ahead, shown)
        made["forecast"]["notes"].insert(0, whose)
        if said := forecast.answer(shown):
            answer = [said[0], f"{said[1]} {whose}", *answer]
        warnings = [*forecast.cautions(ahead), *warnings]
    by = ", ".join(fit_view(fit).scope.stack.by)
    alts, tall = [f"rates of {name}" for name in names], (4.5, 1.3 + 0.2 * len(names))
    return made | {
        "fit": fit,
        "title": words.title(fit.table, f"Compared by {by}"),
        "scope": words.scope(fit.table),
        "answer": answer,
        "warnings": list(map(words.plainly, warnings)),
        "note": first.note,
        "drifts": attachments.picture("net drifts", plots.strata, fit, size=tall, views="drifts"),
        "by": by,
        "caption": caption,
        "headings": headings.values(),
        "rows": rows,
        "covariates": words.covariates(fit),
        "multiples": attachments.pictures(alts, plots.strata, fit, size=(3.8, 2.7), views="rates"),
        "downloads": attachments.downloads(tables),
        "methods": words.methods(fit),
    }


def _shown(row: pd.Series, column: str) -> tuple[str, str]:
    mean, lower, upper = (row[column + end] for end in ("", "_lower", "_upper"))
    texts = list(map(words.figure, (mean, lower, upper)))
    return texts[0], f"{texts[1]} to {texts[2]}"


def _differences(fit: Fit, table: pd.DataFrame, found: Estimable) -> list[str]:
    """The ends of the range. Two strata also get the interval of their difference."""
    drift, unit = table["net_drift"], found.drift_unit
    unit = unit if unit.startswith("%") else f" {unit}"
    low, high = (fit.strata[int(i)] for i in (drift.argmin(), drift.argmax()))
    adjusted = ", adjusted for the covariates," * bool(fit.covariates)
    said = [
        f"The average yearly change{adjusted} ranged from {drift.min():+.3g}{unit} ({low}) to "
        f"{drift.max():+.3g}{unit} ({high})."
    ]
    if len(drift) == 2 and low != high and fit.table.kind != "outcome":
        gap = contrast(fit.stratum(high), fit.stratum(low)).net_drift
        verdict = "is not clear" if gap.lower < 0 else f"is {gap.mean:.2g} percentage points"
        said.append(f"The difference {verdict} (95% interval {gap.lower:.2g} to {gap.upper:.2g}).")
    return said
