"""One name in several spellings, such as "North", "NORTH" and "North."."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading import measures, row_filter
from apcstan.reading.column_names import UserColumns
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.tables.labels import plain_spelling, text_of


def pick_rows(
    tables: Sequence[RawTable],
    where: Any,
    user_columns: UserColumns,
    notes: Notes,
    listable: Collection[str] = (),
) -> list[RawTable]:
    """Each table with only the rows that `where=` asks for, in any of their spellings."""
    if isinstance(where, Mapping):
        tables = [unify_where_clear(table, where, user_columns, notes) for table in tables]
    return row_filter.filter_rows(tables, where, notes, listable)


def variants(column: pd.Series) -> list[list[str]]:
    """The spellings of each name that has several, with the commonest first."""
    if column.dtype.kind in "iufb":
        return []
    codes, texts = row_filter.factorize(column)
    rows = dict(zip(texts, np.bincount(codes, minlength=len(texts)), strict=True))
    by_name = defaultdict(list)
    for text in sorted(texts, key=lambda text: (-rows[text], text)):
        by_name[plain_spelling(text)].append(text)
    return [spellings for name, spellings in by_name.items() if name and len(spellings) > 1]


def unify_where_clear(
    table: RawTable, wanted: Mapping[Any, Any], user_columns: UserColumns, notes: Notes
) -> RawTable:
    """The table with one spelling for each name that is picked by `where=`, or with None for all.

    Spellings that share a cell stay apart, since each can be picked as it stands.
    """
    columns = {
        column: name
        for key, name in wanted.items()
        for column in row_filter.columns_for(table.frame, key)[:1]
    }
    for column, name in columns.items():
        for spellings in variants(table.frame[column]):
            if name is None or plain_spelling(str(name)) == plain_spelling(spellings[0]):
                cell = [*measures.time_columns(table, user_columns).values(), *columns]
                if not _rows_in_one_cell(table, column, spellings, cell):
                    table = _respell(table, column, spellings, notes)
    return table


def unify(
    table: RawTable,
    column: str,
    names: list[list[str]],
    cell_columns: Collection[str],
    notes: Notes,
) -> RawTable:
    """The table with one spelling for each of these names. Any that share a cell are refused."""
    for spellings in names:
        rows = _rows_in_one_cell(table, column, spellings, cell_columns)
        if rows:
            texts = _quoted([text_of(table.frame[column].iloc[row]) for row in rows])
            raise InputError(
                f"Are {' and '.join(texts)} one {column} or two? They differ only in spelling, "
                f"and both have a row for one cell ({' and '.join(map(table.place, rows))} of "
                f"{table.name}). If they are one, spell them alike and keep one row for each "
                "cell. If they are two, give them names that differ in a letter or a digit."
            )
        table = _respell(table, column, spellings, notes)
    return table


def _rows_in_one_cell(
    table: RawTable, column: str, spellings: list[str], cell_columns: Collection[str]
) -> list[int]:
    """The positions of two rows in different spellings that agree in `cell_columns`, or none."""
    codes, texts = row_filter.factorize(table.frame[column])
    places = {name: _spelling_codes(table.frame[name]) for name in cell_columns if name != column}
    rows = pd.DataFrame({**places, column: codes})
    rows = rows[np.isin(codes, [texts.index(text) for text in spellings])].drop_duplicates()
    cell = rows.groupby(list(places), sort=False).ngroup()
    repeated = cell[cell.duplicated()]
    return cell.index[cell == repeated.iloc[0]][:2].tolist() if len(repeated) else []


def _respell(table: RawTable, column: str, spellings: list[str], notes: Notes) -> RawTable:
    """The table with the first of the spellings in place of the others."""
    kept, *others = spellings
    codes, texts = row_filter.factorize(table.frame[column])
    new_texts = np.array([kept if text in others else text for text in texts], object)[codes]
    frame = table.frame.copy(deep=False)
    if isinstance(frame[column].dtype, pd.CategoricalDtype):
        order = [text for text in row_filter.ordered_texts(frame[column]) if text not in others]
        frame[column] = pd.Categorical.from_codes(pd.Index(order).get_indexer(new_texts), order)
    else:
        frame[column] = new_texts
    shown_kept, *shown_others = _quoted(spellings)
    notes.add(f"In {column}, {listing(shown_others)} was taken for {shown_kept}.")
    return replace(table, frame=frame)


def _spelling_codes(column: pd.Series) -> Array:
    """A code for each row, which is the same for all spellings of a name."""
    codes, texts = row_filter.factorize(column)
    return pd.factorize(np.array([plain_spelling(text) for text in texts], object))[0][codes]


def _quoted(texts: list[str]) -> list[str]:
    """Texts that look alike on a screen, as a decomposed accent does, are shown by their codes."""
    look_alike = len({unicodedata.normalize("NFC", text) for text in texts}) < len(texts)
    return [ascii(text) if look_alike else repr(text) for text in texts]
