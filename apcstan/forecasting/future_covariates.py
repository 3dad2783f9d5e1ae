"""The covariates of future cells: those that are known already, and those that the user gives."""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.files import PathLike
from apcstan.models.fit_view import FitView
from apcstan.models.scope import Scope, strata_of
from apcstan.reading import column_names, formats, row_filter, variables
from apcstan.reading.covariates import encode
from apcstan.reading.dataset import Dataset
from apcstan.reading.notes import Notes
from apcstan.tables import labels
from apcstan.tables.covariates import Covariates
from apcstan.tables.grid import TERMS, Grid, finite_bounds
from apcstan.tables.labels import text_of
from apcstan.tables.stack import Stack

_ADVICE = (
    "Give a table of the values to come as covariates=future, or say that they stay as they were "
    'with covariates="last".'
)


class Scenario(NamedTuple):
    values: Mapping[int, Array]  # by stratum: future cells x coefficients
    is_given: bool  # by a table of the user's


def scenario_for(view: FitView, future: Grid, source: Any) -> Scenario | None:
    """The covariates of the strata in view, if the fit has any. `source` is the user's argument."""
    stack = view.joint.stack
    covariates = stack.covariates
    if covariates is None:
        return None
    if not isinstance(source, pd.DataFrame | str | os.PathLike | None):
        raise InputError(f"covariates is a {type(source).__name__}. {_ADVICE}")
    holds_last = isinstance(source, str) and source == "last"
    frame = None if holds_last or source is None else _read(source, covariates)
    past = {column: _past_values(covariates, column) for column in covariates.columns}
    varies_by = {column: _varies_by(stack, values) for column, values in past.items()}

    by_stratum = {}
    for index, part in zip(view.scope.indices, strata_of(view), strict=True):
        cells = stack.observed[stack.stratum[stack.observed] == index]
        grid = stack.grid.take(cells)
        columns = []
        for column, term in varies_by.items():
            values = _known_values(grid, past[column][cells], term, future)
            if not holds_last:
                values[_is_unknown(grid, term, future)] = np.nan
            if frame is not None and column_names.matching_columns(frame, column):
                stated = _stated_values(frame, part.scope, covariates, column, future)
                values = np.where(np.isnan(stated), values, stated)
            _check_complete(values, column, term, part.scope, future)
            columns.append(values)
        by_stratum[index] = np.hstack(columns)
    return Scenario(by_stratum, is_given=frame is not None)


def _past_values(covariates: Covariates, column: str) -> Array:
    """Cells x the coefficients that one of the user's columns has."""
    counts = [max(len(categories) - 1, 1) for categories in covariates.levels.values()]
    return covariates.values[:, np.repeat(covariates.columns, counts) == column]


def _varies_by(stack: Stack, values: Array) -> str:
    """The term, "age" or "cohort", that alone settles the value in each stratum; else "cell"."""
    cells = stack.observed
    for term in ("age", "cohort"):
        groups = np.column_stack([stack.stratum, _place(stack.grid, term)])[cells]
        _, first, member = np.unique(groups, axis=0, return_index=True, return_inverse=True)
        if np.allclose(values[cells], values[cells][first[member.ravel()]], rtol=1e-9, atol=0):
            return term
    return "cell"


def _place(grid: Grid, term: str) -> Array:
    """Each cell's year of birth for "cohort", and otherwise its age."""
    return (grid.period_at - grid.age_at if term == "cohort" else grid.age_at).round(6)


def _known_values(past: Grid, values: Array, term: str, future: Grid) -> Array:
    """For each future cell, the last of the `values` at its age or cohort, or the nearest one."""
    places, latest = np.unique(_place(past, term)[::-1], return_index=True)
    nearest = np.abs(_place(future, term)[:, None] - places).argmin(axis=1)
    return values[::-1][latest[nearest]].astype(float)


def _is_unknown(past: Grid, term: str, future: Grid) -> Array:
    """The future cells whose value the past does not settle."""
    if term == "cohort":
        return _place(future, term) > _place(past, term).max() + 1e-6
    return np.full(len(future), term == "cell")


def _check_complete(values: Array, column: str, term: str, scope: Scope, future: Grid) -> None:
    lacking = positions(np.isnan(values).any(axis=1))
    if not len(lacking):
        return
    scales = ["cohort"] if term == "cohort" else ["age", "period"]
    place = [f"{scale} {future.cell_labels(scale)[lacking[0]]}" for scale in scales]
    if scope.name is not None:
        place.insert(0, scope.name)
    raise InputError(f"The forecast lacks {column} for {', '.join(place)}. {_ADVICE}")


def _read(source: Any, covariates: Covariates) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(drop=not any(source.index.names)).rename(columns=str)
    else:
        frame = _read_file(source, covariates)
    repeated = frame.columns[frame.columns.duplicated()]
    if len(repeated):
        raise InputError(
            f"The future covariates have two columns called {repeated[0]!r}. Keep one."
        )
    if not _has_any(frame, covariates):
        raise InputError(
            f"The future covariates have none of {listing(covariates.columns)} among their "
            f"columns, which are {listing(frame, 20)}."
        )
    return frame


def _read_file(path: PathLike, covariates: Covariates) -> pd.DataFrame:
    """The first sheet or dataset that has one of the covariates, or else the first of all."""
    parts = formats.sheets(path, None, None, Notes())
    with_covariates = (part for part in parts if _has_any(_headings(part), covariates))
    part = next(with_covariates, parts[0])
    if isinstance(part, Dataset):
        notes = Notes()
        frame = variables.covariate_frame(part, covariates.levels, notes)
        notes.close()
        return frame
    if len(part.cells) < 2:
        raise InputError(f"{part.name} needs a row of column names, and rows under it.")
    return pd.DataFrame(part.cells[1:], part.lines[1:], part.cells[0])


def _headings(part: formats.Part) -> list[str]:
    return list(part.frame if isinstance(part, Dataset) else part.cells[:1].ravel())


def _has_any(headings: Iterable[str], covariates: Covariates) -> bool:
    return any(column_names.matching_columns(headings, column) for column in covariates.columns)


def _stated_values(
    frame: pd.DataFrame, scope: Scope, covariates: Covariates, column: str, future: Grid
) -> Array:
    """The mean of the user's rows in each cell, or NaN where they do not cover it whole."""
    name = column_names.matching_columns(frame, column)[0]
    rows = _rows_of_stratum(frame, scope)
    rows = rows[rows[name].notna() & (rows[name].map(text_of) != "")]
    if rows.empty:
        return np.full((len(future), 1), np.nan)
    stated = encode({column: covariates.levels[column]}, rows[[name]].set_axis([column], axis=1))
    share = np.ones((len(future), len(rows)))
    for term, time_column in _time_columns(frame, scope.stack, covariates).items():
        share *= _overlap(frame[time_column], rows[time_column], term, future)

    cover = share.sum(axis=1)
    values = np.full((len(future), stated.shape[1]), np.nan)
    for cell in positions(cover > 1 - 1e-6):
        if cover[cell] > 1 + 1e-6 and np.ptp(stated[share[cell] > 0], axis=0).any():
            age = future.cell_labels("age")[cell]
            period = future.cell_labels("period")[cell]
            raise InputError(
                f"The future covariates have several values of {column} for age {age}, period "
                f"{period}. Give one row for each, in columns named as the table's are."
            )
        values[cell] = share[cell] @ stated / cover[cell]
    return values


def _rows_of_stratum(frame: pd.DataFrame, scope: Scope) -> pd.DataFrame:
    for key, label in scope.label.items():
        if columns := row_filter.columns_for(frame, key):
            names = frame[columns[0]].map(text_of).map(labels.plain_spelling)
            frame = frame[names == labels.plain_spelling(label)]
    return frame


def _time_columns(frame: pd.DataFrame, stack: Stack, covariates: Covariates) -> dict[str, str]:
    """The user's column for each term that has one, named as the table's or as any such is."""
    candidates = [
        name for name in frame if not column_names.matching_columns(covariates.columns, name)
    ]
    columns = {}
    for term in TERMS:
        as_in_table = column_names.matching_columns(
            candidates, stack.source.columns.get(term, term)
        )
        name = as_in_table[0] if as_in_table else column_names.find(candidates, term, {})
        if name:
            columns[term] = name
    if "age" in columns and "period" in columns:
        columns.pop("cohort", None)
    return columns


def _overlap(column: pd.Series, rows: pd.Series, term: str, future: Grid) -> Array:
    """Cells x rows: the part of each cell's age or period that a row covers, or its cohort.

    The whole `column` is needed, since a label's neighbours say how wide it is.
    """
    texts = list(dict.fromkeys(map(text_of, column)))
    parsed = [_parse_label(text, term) for text in texts]
    low, high = np.array(labels.intervals(parsed, periods=term == "period")).T
    label_of_row = [texts.index(text_of(value)) for value in rows]
    if term == "cohort":  # cohorts overlap, so a cell takes the one that is centred nearest
        born = _place(future, term)[:, None]
        distance = np.where((low <= born) & (born < high), np.abs((low + high) / 2 - born), np.nan)
        return (distance == np.fmin.reduce(distance, axis=1, keepdims=True))[:, label_of_row]
    start, end = finite_bounds(getattr(future, f"{term}_low"), getattr(future, f"{term}_high"))
    if len(texts) == 1 and parsed[0].form == "point":  # it is as wide as a cell that starts there
        high = np.r_[end[np.isclose(start, low[0])], high][:1]
    years = np.minimum(end[:, None], high) - np.maximum(start[:, None], low)
    return (years.clip(0) / (end - start)[:, None])[:, label_of_row]


def _parse_label(text: str, term: str) -> labels.Label:
    label = labels.parse(text)
    if label is None:
        raise InputError(f"The future covariates have the {term} {text!r}, which cannot be read.")
    return label
