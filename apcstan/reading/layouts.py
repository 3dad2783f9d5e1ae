"""Finding the table in a file or a frame, whatever its layout."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.files import PathLike
from apcstan.reading import (
    column_names,
    formats,
    headers,
    long_tables,
    matrices,
    matrix_axes,
    numbers,
    publishers,
)
from apcstan.reading.column_names import UserColumns
from apcstan.reading.formats import Sheet
from apcstan.reading.headers import Header
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.tables.labels import LEAST_YEAR, text_of


def locate_all(
    sources: Sequence[Any],
    user_columns: UserColumns,
    sheet: Any,
    encoding: str | None,
    notes: Notes,
    meanings: Meanings,
) -> list[RawTable]:
    """The table in one source or two. `sheet` is one name for both, or a pair."""
    tabs = sheet if isinstance(sheet, tuple | list) else (sheet, sheet)
    return [
        locate(source, user_columns, tab, encoding, notes, meanings)
        for source, tab in zip(sources, tabs, strict=False)
    ]


def locate(
    source: pd.DataFrame | pd.Series | PathLike | RawTable,
    user_columns: UserColumns,
    sheet: str | None,
    encoding: str | None,
    notes: Notes,
    meanings: Meanings | None = None,
) -> RawTable:
    """The table in a source, with a row for each record."""
    if isinstance(source, RawTable):  # a batch finds its table once, and reads it a part at a time
        return source
    meanings = meanings or Meanings()
    if isinstance(source, pd.Series):
        source = _frame_of_series(source, user_columns, meanings)
    if isinstance(source, pd.DataFrame):
        table = _table_in_frame(source, user_columns, meanings, notes)
    else:
        sheets = formats.sheets(source, sheet, encoding, notes)
        chosen = _choose_sheet(sheets, user_columns, meanings)
        if chosen.tab:
            notes.add(f"Read from the sheet {chosen.tab!r}.")
        table = _table_in_sheet(chosen, user_columns, meanings, notes)
    return publishers.interpret(table, notes)


def as_frame(
    source: pd.DataFrame | PathLike,
    tab: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A file with a row for each record, with its columns of numbers as numbers."""
    if isinstance(source, pd.DataFrame):
        return source
    notes = Notes()
    sheet, *other_sheets = formats.sheets(source, tab, encoding, notes)
    if other_sheets:
        notes.caution(
            f"Only the first sheet of {sheet.name}, {sheet.tab!r}, was read. For another, give a "
            "DataFrame from pandas.read_excel."
        )
    header = headers.first_full_row(sheet)
    frame = long_tables.from_sheet(sheet, header, Meanings(), notes, survey=True).frame
    for name, column in frame.items():
        codes, texts = pd.factorize(column.to_numpy())
        all_values = all(numbers.is_value(text) or not text for text in texts)
        if all_values and any(text[:1].isdigit() for text in texts):
            mark = decimal or numbers.decimal_mark([column], sheet.separator, sheet.name)
            frame[name] = numbers.parse(column, str(name), mark, str, notes).values
        else:
            frame[name] = np.where(np.isin(texts, ["", "NA"]), None, texts)[codes]
    notes.close()
    return frame


def _choose_sheet(sheets: list[Sheet], user_columns: UserColumns, meanings: Meanings) -> Sheet:
    """The one sheet that has a table; the first, if none seems to."""
    if len(sheets) == 1:
        return sheets[0]
    prepared = (publishers.prepare(sheet, meanings) for sheet in sheets)
    with_table = [sheet for sheet in prepared if headers.find_header(sheet, user_columns, meanings)]
    if len(with_table) > 1:
        tabs = listing(repr(sheet.tab) for sheet in with_table)
        raise InputError(f"{sheets[0].name} has tables on {tabs}. Choose one with sheet=.")
    return with_table[0] if with_table else sheets[0]


def _table_in_sheet(
    sheet: Sheet,
    user_columns: UserColumns,
    meanings: Meanings,
    notes: Notes,
    top_name: str = "",
) -> RawTable:
    """`top_name` is the name of a frame's columns, which may say what a matrix's top holds."""
    sheet = publishers.prepare(sheet, meanings)
    if not sheet.cells.size:
        raise InputError(f"{sheet.name} is empty. Check the export.")
    header = headers.find_header(sheet, user_columns, meanings)
    if header is None:
        header = Header(headers.first_full_row(sheet), is_matrix=False)
    if header.is_matrix:
        return matrices.melt(sheet, header.row, top_name, user_columns, meanings, notes)
    table = long_tables.from_sheet(sheet, header.row, meanings, notes)
    return long_tables.fill_blocks(table, notes)


def _frame_of_series(
    series: pd.Series, user_columns: UserColumns, meanings: Meanings
) -> pd.DataFrame:
    """A long table. A level without a name is taken for years or ages by its labels."""
    headings = [text_of(name) for name in series.index.names]
    taken = {column_names.role_of(heading) for heading in headings} | set(user_columns)
    for level, heading in enumerate(headings):
        if not heading:
            term = _term_of_level(series.index.unique(level), meanings)
            headings[level] = term if term and term not in taken else f"level {level}"
            taken.add(term)
    name = text_of(series.name)
    if not column_names.is_measure(name) or name in headings:
        name = VALUE
    frame = series.index.to_frame(index=False, allow_duplicates=True)
    frame = frame.set_axis(long_tables.unique_names(headings), axis=1)
    return frame.assign(**{name: series.to_numpy()})


def _term_of_level(values: pd.Index, meanings: Meanings) -> str:
    parsed = [meanings.parse(text_of(value)) for value in values]
    firsts = [label.first for label in parsed if label]
    if not firsts:
        return ""
    return "period" if min(firsts) >= LEAST_YEAR else "age"


def _table_in_frame(
    frame: pd.DataFrame, user_columns: UserColumns, meanings: Meanings, notes: Notes
) -> RawTable:
    """A long frame as it stands. Any other is searched as a sheet is."""
    has_one_header = frame.columns.nlevels == 1
    if has_one_header:
        frame = _with_scales_as_columns(frame, user_columns, meanings)
    headings = [text_of(column) for column in frame.columns]
    named = frame.set_axis(long_tables.unique_names(headings), axis=1)
    if has_one_header and headers.names_two_scales(headings, user_columns, meanings):
        table = RawTable("DataFrame", named.dropna(how="all"), unit="row")
        return long_tables.fill_blocks(table, notes)
    with_index = _index_holds_labels(frame, headings, meanings, notes)
    sheet = publishers.prepare(_sheet_of_frame(frame, with_index), meanings)
    if not headers.find_header(sheet, user_columns, meanings):
        return RawTable("DataFrame", named, unit="row")
    top_name = str(frame.columns.names[0] or "")
    return _table_in_sheet(sheet, user_columns, meanings, notes, top_name)


def _with_scales_as_columns(
    frame: pd.DataFrame, user_columns: UserColumns, meanings: Meanings
) -> pd.DataFrame:
    """The frame with its index among its columns, if that makes it a long table."""
    headings = [str(column) for column in frame.columns]
    if headers.names_two_scales(headings, user_columns, meanings):
        return frame
    levels = [str(name) for name in frame.index.names if name and name not in frame.columns]
    if headers.names_two_scales([*levels, *headings], user_columns, meanings):
        return frame.reset_index(level=levels)
    return frame


def _index_holds_labels(
    frame: pd.DataFrame, headings: list[str], meanings: Meanings, notes: Notes
) -> bool:
    """An unnamed index of integers only counts rows, unless there are no other labels for them."""
    index = frame.index
    if index.names != [None] or index.dtype.kind != "i":
        return True
    parts = [heading for heading in headings if not meanings.is_aside(heading)]
    is_axis = matrix_axes.is_axis(parts, meanings)
    if is_axis and len(matrix_axes.find_headings(parts, meanings)) == len(parts):
        if len(index) and index[0] == 0:
            notes.caution("The DataFrame's index, which starts at 0, was taken as its row labels.")
        return True
    if not len(index) or index.min() <= 1500 or index.max() >= 2200:
        return False
    # Years, unless a column has them: one heading such as "Infant" need not be readable.
    if any(column_names.is_time_scale(text) or re.search(r"\d{4}", text) for text in headings):
        return False
    unreadable = [heading for heading in parts if not matrix_axes.split_heading(heading, meanings)]
    return all(frame.dtypes.iloc[headings.index(heading)].kind in "iuf" for heading in unreadable)


def _sheet_of_frame(frame: pd.DataFrame, with_index: bool) -> Sheet:
    index = frame.index
    levels = []
    if with_index:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
    header_rows = []
    for row in range(frame.columns.nlevels):
        names = [*(level.name for level in levels), *frame.columns.get_level_values(row)]
        # pandas calls a column without a heading "Unnamed: 0".
        header_rows.append([None if str(name).startswith("Unnamed: ") else name for name in names])
    data_rows = zip(*levels, *(column for _, column in frame.items()), strict=True)
    lines = np.array(["of names"] * len(header_rows) + list(map(str, index)), dtype=object)
    return formats.sheet_of_rows("DataFrame", [*header_rows, *data_rows], lines)
