"""Covariates: columns of numbers or categories, as a value for each cell and coefficient."""

from itertools import combinations as pairs

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, counted, listing
from apcstan.reading import numbers, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.respondents import combinations
from apcstan.tables.covariates import Covariates, Levels, check_bent
from apcstan.tables.grid import closed
from apcstan.tables.table import Table

_MOST_CATEGORIES = 50
_BLANK = ("", "NA", "N/A", "NaN", "nan", ".", "..")


def coded(levels: Levels, frame: pd.DataFrame) -> Array:
    """Rows x coefficients, from a frame that has these columns."""
    parts = []
    for column, own in levels.items():
        if column not in frame:
            raise InputError(f"There is no column {column!r} among {listing(frame, 20)}.")
        found = RawTable("the covariates", frame, unit="row")
        if not own:
            parts.append(_numbers(found, column, None, Notes())[:, None])
        else:
            codes, texts = row_filter.factorize(frame[column])
            for text in (t for t in texts if t not in own and t not in _BLANK):
                raise InputError(f"{column} is {text!r}, and the fit has only {listing(own)}.")
            parts.append(_indicators(np.array(texts, object)[codes], own)[:, 1:])
        for row in positions(~np.isfinite(parts[-1]).all(axis=1)):
            raise InputError(f"{column} has no value in {found.place(row)}. Give one.")
    return np.hstack(parts)


def by_row(
    found: RawTable, column: str, decimal: str | None, notes: Notes
) -> tuple[tuple[str, ...], Array]:
    """A column's categories, if it has any, and its values: one for each row and category."""
    own = found.frame[column]
    codes, texts = row_filter.factorize(own)
    filled = [text for text in texts if text not in _BLANK]
    figures = sum(numbers.is_value(text) for text in filled)
    categorical = isinstance(own.dtype, pd.CategoricalDtype)
    if not categorical and (own.dtype.kind in "iufb" or 2 * figures > len(filled) or not filled):
        return (), _numbers(found, column, decimal, notes)[:, None]
    if len(filled) > _MOST_CATEGORIES:
        raise InputError(
            f"The covariate {column} has {len(filled):,} categories ({listing(filled, 4)}), and "
            f"the most is {_MOST_CATEGORIES}. Group them, or give the column as strata=."
        )
    levels = tuple(text for text in row_filter.ordered_texts(own) if text in filled)
    return levels, _indicators(np.array(texts, object)[codes], levels)


def _numbers(found: RawTable, column: str, decimal: str | None, notes: Notes) -> Array:
    own = found.frame[column]
    decimal = decimal or numbers.decimal_mark([own], found.separator, found.name)
    return numbers.parse(own, column, decimal, found.place, notes).values


def _indicators(texts: Array, levels: tuple[str, ...]) -> Array:
    marks = texts[:, None] == np.array(levels, object)
    return np.where(marks.any(axis=1, keepdims=True), marks, np.nan)


def check_rows(records: Records, levels: Levels) -> None:
    """Refuse a straight line before cells are merged, when uneven exposures would roughen it."""
    if records.covariates is None:
        return
    at = np.column_stack([sum(closed(*bounds)) / 2 for bounds in records.bounds.values()])
    starts = np.cumsum([0, *(max(len(own), 1) for own in levels.values())])
    for (column, own), values in zip(
        levels.items(), records.covariates.T[starts[:-1]], strict=True
    ):
        known = np.isfinite(values) & records.present
        if not own and known.any() and np.ptp(values[known]):
            check_bent(column, values[known], at[known])


def in_cells(
    table: Table, stratum: Array, levels: Levels, values: Array, notes: Notes
) -> Covariates:
    """Checked and complete, from `by_row` values that are NaN where a cell has none."""
    parts, kept, at = [], {}, 0
    for column, own in levels.items():
        part = values[:, at : at + max(len(own), 1)]
        at += part.shape[1]
        lacking = table.observed[~np.isfinite(part[table.observed]).all(axis=1)]
        if len(lacking):
            raise InputError(
                f"The covariate {column} is missing or infinite in {counted(len(lacking), 'cell')} "
                f"(first: {table.name_cell(lacking[0])}). Give it a value, or leave those cells "
                "out with ages=, periods= or where=."
            )
        used = positions(part[table.observed].any(axis=0))
        if own:  # a category that no observed cell has can have no coefficient
            unseen = np.delete(part, used, axis=1).any(axis=1, keepdims=True)
            part = np.where(unseen, np.nan, part[:, used])
        if (np.ptp(part[table.observed], axis=0) <= 1e-12 * np.abs(part[table.observed[0]])).all():
            raise InputError(
                f"The covariate {column} is constant: it is the same in every observed cell, so "
                "it cannot be told from the intercept. Leave it out."
            )
        kept[column] = tuple(own[i] for i in used) if own else ()
        parts.append(_filled(table, stratum, column, part, notes)[:, bool(own) :])
    return Covariates.of(kept, np.hstack(parts), table.observed)


def _filled(table: Table, stratum: Array, column: str, values: Array, notes: Notes) -> Array:
    """With a value for the missing cells too, whose fitted rates need one."""
    known, grid = np.isfinite(values).all(axis=1), table.grid
    if known.all():
        return values
    born = np.unique((grid.period_at - grid.age_at).round(6), return_inverse=True)[1]
    scales = [grid.period.node, grid.age.node, born, stratum]
    values, given = values.copy(), positions(known)
    tolerance = 1e-9 * np.ptp(values[given], axis=0)
    for codes in (*([scale] for scale in scales), *pairs(scales, 2)):
        group = combinations(codes)[0]
        own = np.full((group.max() + 1, values.shape[1]), np.nan)
        own[group[given]] = values[given]
        if (np.abs(own[group[given]] - values[given]) <= tolerance).all():
            values[~known] = own[group[~known]]
            known = np.isfinite(values).all(axis=1)
    if known.all():
        return values
    for cell in positions(~known):
        away = np.abs(grid.age_at[given] - grid.age_at[cell]) * 1e3
        away += np.abs(grid.period_at[given] - grid.period_at[cell])
        near = given[stratum[given] == stratum[cell]]
        nearest = near[away[stratum[given] == stratum[cell]].argmin()] if len(near) else None
        values[cell] = values[given].mean(axis=0) if nearest is None else values[nearest]
    notes.caution(
        f"{column} is not known in {counted(int((~known).sum()), 'missing cell')} (first: "
        f"{table.name_cell(int(known.argmin()))}), whose fitted rates take it from the nearest "
        "period. To set it, add rows with the covariate and no counts."
    )
    return values
