"""The covariates of future cells: those that are known already, and those that the user gives."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.models.fit import Fit
from apcstan.models.strata_fit import StratumFit
from apcstan.reading import column_names, covariates, formats, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Found
from apcstan.tables import labels
from apcstan.tables.grid import TERMS, Grid, closed
from apcstan.tables.labels import text_of

_HOW = (
    "Give a table of the values to come as covariates=future, or say that they stay as they were "
    'with covariates="last".'
)


def future_values(
    every: Sequence[Fit], wanted: Mapping[int, Fit], future: Grid, given: Any
) -> dict[int, Array]:
    """Future cells x coefficients for the `wanted` ones among `every` stratum."""
    held = isinstance(given, str) and given == "last"
    if not isinstance(given, pd.DataFrame | str | os.PathLike | None):
        raise InputError(f"covariates is a {type(given).__name__}. {_HOW}")
    found = None if held or given is None else _found(given, every[0])
    first, made = _of(every[0]), {}
    own = {c: _coefficients(first, c) for c in first.columns}
    varies = {column: _varies_by(every, which) for column, which in own.items()}
    for index, fit in wanted.items():
        made[index] = values = np.full((len(future), len(first.labels)), np.nan)
        for column, which in own.items():
            part = _known(fit, which, varies[column], future, held)
            if found is not None and column_names.named(found.frame, column):
                stated = _stated(found, fit, column, future)
                part = np.where(np.isnan(stated), part, stated)
            for cell in positions(np.isnan(part).any(axis=1)):
                terms = ("cohort",) if varies[column] == "cohort" else ("age", "period")
                place = [f"{term} {future.cell_labels(term)[cell]}" for term in terms]
                place = [fit._joint.strata[index], *place] if fit._joint else place
                raise InputError(f"The forecast lacks {column} for {', '.join(place)}. {_HOW}")
            values[:, which] = part
    return made


def _of(fit: Fit) -> Any:
    return fit._covariates


def _coefficients(covariates: Any, column: str) -> Array:
    owners = [c for c, own in covariates.levels.items() for _ in range(max(len(own) - 1, 1))]
    return positions(np.array(owners) == column)


def _varies_by(every: Sequence[Fit], which: Array) -> str:
    """The term, "age" or "cohort", that alone settles the value in each stratum; else "cell"."""
    for term in ("age", "cohort"):
        for fit in every:
            seen = fit.table.observed
            values = _of(fit).values[seen][:, which]
            group = _place(fit.table.grid, term)[seen]
            _, first, member = np.unique(group, return_index=True, return_inverse=True)
            if not np.allclose(values, values[first[member]], rtol=1e-9, atol=0):
                break
        else:
            return term
    return "cell"


def _place(grid: Grid, term: str) -> Array:
    return (grid.period_at - grid.age_at if term == "cohort" else grid.age_at).round(6)


def _known(fit: Fit, which: Array, varies: str, future: Grid, held: bool) -> Array:
    """The last value of each cell's age or cohort. NaN where that is unknown and not `held`."""
    term, seen = "cohort" if varies == "cohort" else "age", fit.table.observed[::-1]
    places, latest = np.unique(_place(fit.table.grid, term)[seen], return_index=True)
    distance = np.abs(_place(future, term)[:, None] - places)
    values = _of(fit).values[seen[latest[distance.argmin(axis=1)]]][:, which]
    beyond = _place(future, term) > places[-1] + 1e-6
    unknown = beyond if varies == "cohort" else np.full(len(future), varies == "cell")
    return np.where((unknown & (not held))[:, None], np.nan, values)


def _found(source: Any, fit: Fit) -> Found:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names)).rename(columns=str)
        found = Found("covariates=", frame, unit="row")
    else:
        sheet = formats.sheets(source, None, None, Notes())[0]
        if len(sheet.cells) < 2:
            raise InputError(f"{sheet.name} needs a row of column names, and rows under it.")
        frame = pd.DataFrame(sheet.cells[1:], sheet.lines[1:], sheet.cells[0])
        found = Found(sheet.name, frame, separator=sheet.separator)
    for name in found.frame.columns[found.frame.columns.duplicated()]:
        raise InputError(f"The future covariates have two columns called {name!r}. Keep one.")
    if not any(column_names.named(found.frame, column) for column in fit.covariates):
        raise InputError(
            f"The future covariates have none of {listing(fit.covariates)} among their columns, "
            f"which are {listing(found.frame, 20)}."
        )
    return found


def _stated(found: Found, fit: Fit, column: str, future: Grid) -> Array:
    """The mean of the rows in each cell, or NaN where they do not cover it whole."""
    frame = found.frame
    if isinstance(fit, StratumFit):
        stack = fit._joint._stack
        for key, label in zip(stack.by, stack.labels[fit._index], strict=True):
            for own in row_filter.columns_for(frame, key)[:1]:
                frame = frame[frame[own].map(text_of) == label]
    values = frame[column_names.named(frame, column)[0]]
    frame = frame[values.notna() & (values.map(text_of) != "")]
    if frame.empty:
        return np.full((len(future), 1), np.nan)
    levels = {column: _of(fit).levels[column]}
    coded = covariates.coded(levels, frame[[values.name]].set_axis([column], axis=1))
    share = np.ones((len(future), len(frame)))
    others = [name for name in frame if not column_names.named(fit.covariates, name)]
    columns = {term: _column(others, fit, term) for term in TERMS}
    if columns["age"] and columns["period"]:
        columns["cohort"] = None
    for term, name in columns.items():
        if name:
            share *= _overlap(found.frame[name], frame[name], term, future)
    cover, made = share.sum(axis=1), np.full((len(future), coded.shape[1]), np.nan)
    for cell in positions(cover > 1 - 1e-6):
        rows = positions(share[cell] > 0)
        if cover[cell] > 1 + 1e-6 and np.ptp(coded[rows], axis=0).any():
            age, period = (future.cell_labels(term)[cell] for term in ("age", "period"))
            raise InputError(
                f"The future covariates have several values of {column} for age {age}, period "
                f"{period}. Give one row for each, in columns named as the table's are."
            )
        made[cell] = share[cell] @ coded / cover[cell]
    return made


def _column(columns: list[str], fit: Fit, term: str) -> str | None:
    own = column_names.named(columns, fit.table.source.columns.get(term, term))
    return own[0] if own else column_names.find(columns, term, {})


def _overlap(every: pd.Series, rows: pd.Series, term: str, future: Grid) -> Array:
    """Cells x rows: the part of each cell's age or period that a row covers, or its cohort."""
    texts = list(dict.fromkeys(map(text_of, every)))
    parsed = [labels.parse(text) for text in texts]
    for text in (text for text, label in zip(texts, parsed, strict=True) if label is None):
        raise InputError(f"The future covariates have the {term} {text!r}, which cannot be read.")
    readable = [label for label in parsed if label is not None]
    low, high = np.array(labels.intervals(readable, periods=term == "period")).T
    own = [texts.index(text_of(value)) for value in rows]
    if term == "cohort":  # cohorts overlap, so a cell takes the one that is centred nearest
        born = _place(future, term)[:, None]
        away = np.where((low <= born) & (born < high), np.abs((low + high) / 2 - born), np.nan)
        return (away == np.fmin.reduce(away, axis=1, keepdims=True))[:, own]
    start, end = closed(getattr(future, f"{term}_low"), getattr(future, f"{term}_high"))
    if len(texts) == 1 and readable[0].form == "point":  # no neighbour says how wide it is
        high = np.r_[end[np.isclose(start, low[0])], high][:1]
    shared = np.minimum(end[:, None], high) - np.maximum(start[:, None], low)
    return (shared.clip(0) / (end - start)[:, None])[:, own]
