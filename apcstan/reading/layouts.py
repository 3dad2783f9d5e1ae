"""Finding the table in a file or a frame, whatever its layout."""

import re
from collections.abc import Sequence
from dataclasses import replace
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
    variables,
)
from apcstan.reading.column_names import UserColumns
from apcstan.reading.dataset import Dataset
from apcstan.reading.formats import Part
from apcstan.reading.headers import Header
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.reading.sheet import Sheet, sheet_of_rows
from apcstan.tables.labels import LEAST_YEAR, text_of

_SEARCHED = 10  # rows of a dataset that show whether it is a matrix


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
        part = _choose_part(formats.sheets(source, sheet, encoding, notes), user_columns, meanings)
        if isinstance(part, Dataset):
            if part.tab:
                notes.add(f"Read from {part.tab!r} in {part.name}.")
            table = _table_in_dataset(part, user_columns, meanings, notes)
        else:
            if part.tab:
                notes.add(f"Read from the sheet {part.tab!r}.")
            table = _table_in_sheet(part, user_columns, meanings, notes)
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
    part = _choose_records(formats.sheets(source, tab, encoding, notes), notes)
    if isinstance(part, Dataset):
        frame = variables.survey_frame(part)
    else:
        frame = _frame_of_records(part, decimal, notes)
    notes.close()
    return frame


def _choose_records(parts: list[Part], notes: Notes) -> Part:
    """The one dataset that names two time scales, or else the first part."""
    with_times = [
        part
        for part in parts
        if isinstance(part, Dataset) and headers.names_two_scales(list(part.frame), {}, Meanings())
    ]
    if len(with_times) == 1:
        return with_times[0]
    first, *others = with_times or parts
    if others:
        notes.caution(
            f"Only the first sheet of {first.name}, {first.tab!r}, was read. For another "
            f"({listing(repr(part.tab) for part in others)}), give sheet=."
        )
    return first


def _frame_of_records(sheet: Sheet, decimal: str | None, notes: Notes) -> pd.DataFrame:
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
    return frame


def _choose_part(parts: list[Part], user_columns: UserColumns, meanings: Meanings) -> Part:
    """The one sheet or dataset that has a table; the first, if none seems to."""
    if len(parts) == 1:
        return parts[0]
    with_table = [part for part in parts if _has_table(part, user_columns, meanings)]
    if len(with_table) > 1:
        tabs = listing(repr(part.tab) for part in with_table)
        raise InputError(f"{parts[0].name} has tables on {tabs}. Choose one with sheet=.")
    return with_table[0] if with_table else parts[0]


def _has_table(part: Part, user_columns: UserColumns, meanings: Meanings) -> bool:
    if isinstance(part, Sheet):
        sheet = part
    else:
        frame = _prepare_dataset(part, user_columns, meanings, Notes()).frame
        if headers.names_two_scales(list(frame), user_columns, meanings):
            return True
        sheet = _sheet_of_frame(frame.head(_SEARCHED), part.has_row_names, part.name)
    return bool(headers.find_header(publishers.prepare(sheet, meanings), user_columns, meanings))


def _prepare_dataset(
    dataset: Dataset, user_columns: UserColumns, meanings: Meanings, notes: Notes
) -> Dataset:
    """The dataset with its labels applied, and as a long table if it is an array."""
    if dataset.frame.index.nlevels > 1:
        frame = _frame_of_series(dataset.frame[VALUE], user_columns, meanings)
        dataset = replace(dataset, frame=frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    return variables.for_table(dataset, user_columns, notes)


def _table_in_dataset(
    dataset: Dataset, user_columns: UserColumns, meanings: Meanings, notes: Notes
) -> RawTable:
    if dataset.frame.empty:
        raise InputError(f"{dataset.name} is empty. Check the export.")
    for note in dataset.notes:
        notes.add(note)
    dataset = _prepare_dataset(dataset, user_columns, meanings, notes)
    table = _table_in_frame(
        dataset.frame, user_columns, meanings, notes, dataset.name, dataset.has_row_names
    )
    return replace(table, above="\n".join(filter(None, [dataset.title, table.above])))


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
    frame: pd.DataFrame,
    user_columns: UserColumns,
    meanings: Meanings,
    notes: Notes,
    name: str = "DataFrame",
    may_have_row_labels: bool = True,
) -> RawTable:
    """A long frame as it stands. Any other is searched as a sheet is."""
    has_one_header = frame.columns.nlevels == 1
    if has_one_header:
        frame = _with_scales_as_columns(frame, user_columns, meanings)
    headings = [text_of(column) for column in frame.columns]
    named = frame.set_axis(long_tables.unique_names(headings), axis=1)
    if has_one_header and headers.names_two_scales(headings, user_columns, meanings):
        table = RawTable(name, named.dropna(how="all"), unit="row")
        return long_tables.fill_blocks(table, notes)
    with_index = may_have_row_labels and _index_holds_labels(frame, headings, meanings, notes)
    sheet = publishers.prepare(_sheet_of_frame(frame, with_index, name), meanings)
    has_header = headers.find_header(sheet, user_columns, meanings)
    if not has_header and not headers.has_time_headings(sheet, meanings):
        return RawTable(name, named, unit="row")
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


def _sheet_of_frame(frame: pd.DataFrame, with_index: bool, name: str) -> Sheet:
    index = frame.index
    levels = []
    if with_index:
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
    header_rows = []
    for row in range(frame.columns.nlevels):
        names = [*(level.name for level in levels), *frame.columns.get_level_values(row)]
        # pandas calls a column without a heading "Unnamed: 0".
        header_rows.append([None if str(text).startswith("Unnamed: ") else text for text in names])
    data_rows = zip(*levels, *(column for _, column in frame.items()), strict=True)
    lines = np.array(["of names"] * len(header_rows) + list(map(str, index)), dtype=object)
    return sheet_of_rows(name, [*header_rows, *data_rows], lines)
