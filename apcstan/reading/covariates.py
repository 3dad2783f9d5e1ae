"""Covariates: columns of numbers or categories, as a value for each cell and coefficient."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import numbers, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.respondents import combinations
from apcstan.tables.covariates import Covariates, Levels, check_bent
from apcstan.tables.grid import Grid, finite_bounds
from apcstan.tables.labels import plain_spelling
from apcstan.tables.table import Table

_MOST_CATEGORIES = 50
_BLANK = ("", "NA", "N/A", "NaN", "nan", ".", "..")


class CovariateColumn(NamedTuple):
    categories: tuple[str, ...]  # none for a number
    values: Array  # rows x categories, or one column for a number


def encode(levels: Levels, frame: pd.DataFrame) -> Array:
    """Rows x coefficients, from a frame that has these columns."""
    table = RawTable("the covariates", frame, unit="row")
    parts = []
    for column, categories in levels.items():
        if column not in frame:
            raise InputError(f"There is no column {column!r} among {listing(frame, 20)}.")
        if categories:
            codes, texts = row_filter.factorize(frame[column])
            by_spelling = {plain_spelling(category): category for category in categories}
            texts = [
                text if text in categories else by_spelling.get(plain_spelling(text), text)
                for text in texts
            ]
            unknown = [text for text in texts if text not in categories and text not in _BLANK]
            if unknown:
                raise InputError(
                    f"{column} is {unknown[0]!r}, and the fit has only {listing(categories)}."
                )
            values = _indicators(np.array(texts, object)[codes], categories)[:, 1:]
        else:
            values = _numbers(table, column, None, Notes())[:, None]
        lacking = positions(~np.isfinite(values).all(axis=1))
        if len(lacking):
            raise InputError(f"{column} has no value in {table.place(lacking[0])}. Give one.")
        parts.append(values)
    return np.hstack(parts)


def parse_column(
    table: RawTable, column: str, decimal: str | None, notes: Notes
) -> CovariateColumn:
    """A column as numbers, if it is mostly numbers, and otherwise as categories."""
    series = table.frame[column]
    codes, texts = row_filter.factorize(series)
    filled = [text for text in texts if text not in _BLANK]
    mostly_numbers = 2 * sum(map(numbers.is_value, filled)) > len(filled)
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if not is_categorical and (series.dtype.kind in "iufb" or mostly_numbers or not filled):
        return CovariateColumn((), _numbers(table, column, decimal, notes)[:, None])
    if len(filled) > _MOST_CATEGORIES:
        raise InputError(
            f"The covariate {column} has {len(filled):,} categories ({listing(filled, 4)}), and "
            f"the most is {_MOST_CATEGORIES}. Group them, or give the column as strata=."
        )
    categories = tuple(text for text in row_filter.ordered_texts(series) if text in filled)
    return CovariateColumn(categories, _indicators(np.array(texts, object)[codes], categories))


def _numbers(table: RawTable, column: str, decimal: str | None, notes: Notes) -> Array:
    series = table.frame[column]
    decimal = decimal or numbers.decimal_mark([series], table.separator, table.name)
    return numbers.parse(series, column, decimal, table.place, notes).values


def _indicators(texts: Array, categories: tuple[str, ...]) -> Array:
    """Rows x categories of 0 and 1; NaN in a row that has none of them."""
    matches = texts[:, None] == np.array(categories, object)
    return np.where(matches.any(axis=1, keepdims=True), matches, np.nan)


def _split_by_column(levels: Levels, values: Array) -> dict[str, CovariateColumn]:
    """Values that `parse_column` gave, and that were laid side by side."""
    columns = {}
    start = 0
    for column, categories in levels.items():
        end = start + max(len(categories), 1)
        columns[column] = CovariateColumn(categories, values[:, start:end])
        start = end
    return columns


def check_rows(records: Records, levels: Levels) -> None:
    """Refuse a straight line before cells are merged, when uneven exposures would roughen it."""
    if records.covariates is None:
        return
    midpoints = np.column_stack(
        [sum(finite_bounds(*bounds)) / 2 for bounds in records.bounds.values()]
    )
    for column, covariate in _split_by_column(levels, records.covariates).items():
        if covariate.categories:
            continue
        values = covariate.values[:, 0]
        known = np.isfinite(values) & records.present
        if known.any() and np.ptp(values[known]):
            check_bent(column, values[known], midpoints[known])


def in_cells(
    table: Table, stratum: Array, levels: Levels, values: Array, notes: Notes
) -> Covariates:
    """The covariates, checked and complete, from values that are NaN where a cell has none."""
    parts = []
    kept_levels = {}
    for column, covariate in _split_by_column(levels, values).items():
        _check_known(table, column, covariate.values)
        if covariate.categories:
            covariate = _without_unseen_categories(table, covariate)
        _check_varies(table, column, covariate.values)
        complete = _fill_missing_cells(table, stratum, column, covariate.values, notes)
        if covariate.categories:
            complete = complete[:, 1:]  # the first category is the reference
        kept_levels[column] = covariate.categories
        parts.append(complete)
    return Covariates.of(kept_levels, np.hstack(parts), table.observed)


def _check_known(table: Table, column: str, values: Array) -> None:
    lacking = table.observed[~np.isfinite(values[table.observed]).all(axis=1)]
    if len(lacking):
        raise InputError(
            f"The covariate {column} is missing or infinite in {count_of(len(lacking), 'cell')} "
            f"(first: {table.name_cell(lacking[0])}). Give it a value, or leave those cells "
            "out with ages=, periods= or where=, or a sum of strata with aggregates=."
        )


def _without_unseen_categories(table: Table, covariate: CovariateColumn) -> CovariateColumn:
    """A category that no observed cell has can have no coefficient, so its cells become NaN."""
    used = positions(covariate.values[table.observed].any(axis=0))
    has_unseen = np.delete(covariate.values, used, axis=1).any(axis=1, keepdims=True)
    categories = tuple(covariate.categories[index] for index in used)
    return CovariateColumn(categories, np.where(has_unseen, np.nan, covariate.values[:, used]))


def _check_varies(table: Table, column: str, values: Array) -> None:
    observed = values[table.observed]
    if (np.ptp(observed, axis=0) <= 1e-12 * np.abs(observed[0])).all():
        raise InputError(
            f"The covariate {column} is constant: it is the same in every observed cell, so "
            "it cannot be told from the intercept. Leave it out."
        )


def _fill_missing_cells(
    table: Table, stratum: Array, column: str, values: Array, notes: Notes
) -> Array:
    """The values, with one for each missing cell too, since its fitted rate needs one."""
    is_stated = np.isfinite(values).all(axis=1)
    if is_stated.all():
        return values
    stated = positions(is_stated)
    values = values.copy()
    _fill_from_groups(table.grid, stratum, values, stated)
    unknown = positions(~np.isfinite(values).all(axis=1))
    if len(unknown):
        for cell in unknown:
            values[cell] = _nearest_value(table.grid, stratum, values, stated, cell)
        notes.caution(
            f"{column} is not known in {count_of(len(unknown), 'missing cell')} (first: "
            f"{table.name_cell(int(unknown[0]))}), whose fitted rates take it from the nearest "
            "period. To set it, add rows with the covariate and no counts."
        )
    return values


def _fill_from_groups(grid: Grid, stratum: Array, values: Array, stated: Array) -> None:
    """Fill in, in place, a covariate that one or two of period, age, cohort and stratum settle."""
    _, cohort = np.unique((grid.period_at - grid.age_at).round(6), return_inverse=True)
    scales = [grid.period.node, grid.age.node, cohort, stratum]
    tolerance = 1e-9 * np.ptp(values[stated], axis=0)
    for codes in (*itertools.combinations(scales, 1), *itertools.combinations(scales, 2)):
        group, _ = combinations(codes)
        by_group = np.full((group.max() + 1, values.shape[1]), np.nan)
        by_group[group[stated]] = values[stated]
        if (np.abs(by_group[group[stated]] - values[stated]) <= tolerance).all():
            unknown = ~np.isfinite(values).all(axis=1)
            values[unknown] = by_group[group[unknown]]


def _nearest_value(grid: Grid, stratum: Array, values: Array, stated: Array, cell: int) -> Array:
    """The value in the stratum's nearest age, and there in the nearest period; else the mean."""
    candidates = stated[stratum[stated] == stratum[cell]]
    if not len(candidates):
        return values[stated].mean(axis=0)
    distance = np.abs(grid.age_at[candidates] - grid.age_at[cell]) * 1e3
    distance += np.abs(grid.period_at[candidates] - grid.period_at[cell])
    return values[candidates[distance.argmin()]]
