"""The content of the report on a backtest."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan._version import __version__
from apcstan.display import summary_text
from apcstan.errors import count_of, listing
from apcstan.forecasting.backtest import METHOD_NAMES, Backtest, scores_by_stratum, subject_of
from apcstan.output.plots.forecasts import backtest as plot_backtest
from apcstan.output.reporting import attachments, heading, methods, words

_ABOUT_THE_SAME = 0.05  # a smaller difference from the error of frozen rates
_HEADINGS = {"relative": "Error in rates", "relative_events": "In events", "coverage": "Coverage"}
_PANELS = ["error", "score of the whole forecast", "coverage of the intervals"]


def content(tested: Backtest) -> dict[str, Any]:
    overall = tested.overall
    cutoffs = listing([f"{year:g}" for year in tested.cells["cutoff"].unique()], 12)
    horizon = count_of(int(tested.cells["horizon"].max()), "period")
    columns = [column for column in _HEADINGS if overall[column].notna().any()]
    subject = subject_of(tested)
    assert subject is not None
    table = subject.scope.stack
    scope = [
        heading.scope(table),
        heading.part_of_strata(subject.scope),
        f"Forecasts from the data up to {cutoffs}, for up to {horizon} ahead.",
    ]
    return {
        "title": f"Past forecasts: {heading.title(table, table.source.name)}",
        "scope": " ".join(filter(None, scope)),
        "strata": _strata_rows(tested, len(table.by), columns) if subject.scope.strata else [],
        "answer": _answer(overall, tested.prob),
        "warnings": [words.plain_warning(text) for text in tested.problems],
        "interval": f"{tested.prob:.0%}",
        "rows": _rows(overall, columns),
        "headings": [_HEADINGS[column] for column in columns],
        "scores": attachments.pictures(_PANELS, plot_backtest, tested),
        "notes": tested.notes,
        "downloads": attachments.downloads({"horizons": tested.table, "cells": tested.cells}),
        "methods": f"apcstan {__version__} fitted the {subject.model}, to "
        f"{table.source.name} afresh at each cut-off. "
        f"The error is the mean absolute error of the median, in the {tested.unit}, over all the "
        "cells that were forecast, so ages with high rates count most. In events, each cell's "
        "error is first multiplied by its exposure.",
        "printed": methods.entries(summary_text(tested)),
    }


def _rows(scores: pd.DataFrame, columns: list[str]) -> list[list[str]]:
    """Each row's method, and then its figures."""
    rows = []
    for _, row in scores.iterrows():
        figures = [_figure(row[column], column) for column in columns]
        rows.append([METHOD_NAMES[row["method"]], *figures])
    return rows


def _figure(value: float, column: str) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:.0%}" if column == "coverage" else f"{value:.2f}"


def _strata_rows(tested: Backtest, name_count: int, columns: list[str]) -> list[list[str]]:
    """Each stratum's scores for the method under test."""
    scores = scores_by_stratum(tested)
    assert scores is not None
    main = scores[scores["method"] == scores["method"].iloc[0]]
    names = main.iloc[:, :name_count].agg(", ".join, axis=1)
    return [
        [name, *figures] for name, (_, *figures) in zip(names, _rows(main, columns), strict=True)
    ]


def _answer(overall: pd.DataFrame, prob: float) -> list[str]:
    """The first method is the one under test."""
    main = overall.iloc[0]
    measure = "relative_events" if overall["relative_events"].notna().all() else "relative"
    best = overall.loc[overall[measure].fillna(np.inf).idxmin()]
    gain = 1 - main[measure]
    quantity = "the number of events" if measure == "relative_events" else "the rates"
    if abs(gain) < _ABOUT_THE_SAME:
        size = "about the same as"
    else:
        size = f"{abs(gain):.0%} {'smaller' if gain > 0 else 'larger'} than"
    sentences = [
        f"The errors of the forecast ({METHOD_NAMES[main['method']]}) were {size} those of "
        f"assuming that rates stay as they were. That is in {quantity}.",
        f"Its {prob:.0%} intervals held {main['coverage']:.0%} of the rates that followed.",
    ]
    if best["method"] != main["method"]:
        sentences.append(f"The method with the least error was: {METHOD_NAMES[best['method']]}.")
    return sentences
