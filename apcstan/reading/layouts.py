"""Finding the table in a sheet or a frame: its header, its body and the text around it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.files import PathLike
from apcstan.reading import body, column_names, formats, matrices, numbers, publishers, units
from apcstan.reading.column_names import UserColumns
from apcstan.reading.formats import Sheet
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.tables import labels

_SEARCHED = 100  # rows in which a header is sought


def locate_all(
    sources: Sequence[Any], given: UserColumns, sheet: Any, encoding: str | None, notes: Notes
) -> list[RawTable]:
    """The table in one source or two. `sheet` is one name for both, or a pair."""
    tabs = sheet if isinstance(sheet, tuple | list) else (sheet, sheet)
    return [locate(s, given, tab, encoding, notes) for s, tab in zip(sources, tabs, strict=False)]


def locate(
    source: pd.DataFrame | pd.Series | PathLike | RawTable,
    given: UserColumns,
    sheet: str | None,
    encoding: str | None,
    notes: Notes,
) -> RawTable:
    if isinstance(source, RawTable):  # a batch finds its table once, and reads it a part at a time
        return source
    if isinstance(source, pd.Series):
        source = _of_series(source, given)
    if isinstance(source, pd.DataFrame):
        return publishers.interpret(_in_frame(source, given, notes), notes)
    sheets = formats.sheets(source, sheet, encoding, notes)
    if len(sheets) > 1:
        sheets = [s for s in map(publishers.prepare, sheets) if _header(s, given)] or sheets[:1]
        if len(sheets) > 1:
            tabs = listing(repr(s.tab) for s in sheets)
            raise InputError(f"{sheets[0].name} has tables on {tabs}. Choose one with sheet=.")
    if sheets[0].tab:
        notes.add(f"Read from the sheet {sheets[0].tab!r}.")
    return publishers.interpret(_in_sheet(sheets[0], given, notes), notes)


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
    sheet, *others = formats.sheets(source, tab, encoding, notes)
    if others:
        notes.caution(
            f"Only the first sheet of {sheet.name}, {sheet.tab!r}, was read. For another, give a "
            "DataFrame from pandas.read_excel."
        )
    frame = _long(sheet, _widest(sheet), notes, survey=True).frame
    for name, column in frame.items():
        codes, texts = pd.factorize(column.to_numpy())
        if all(numbers.is_value(t) or not t for t in texts) and any(t[:1].isdigit() for t in texts):
            mark = decimal or numbers.decimal_mark([column], sheet.separator, sheet.name)
            frame[name] = numbers.parse(column, str(name), mark, str, notes).values
        else:
            frame[name] = np.where(np.isin(texts, ["", "NA"]), None, texts)[codes]
    notes.close()
    return frame


def _of_series(series: pd.Series, given: UserColumns) -> pd.DataFrame:
    """A long table. A level without a name is taken for years or ages by its labels."""
    heads = [formats.text_of(name) for name in series.index.names]
    taken = {column_names.role_of(head) for head in heads} | set(given)
    for level in (level for level, head in enumerate(heads) if not head):
        texts = map(formats.text_of, series.index.unique(level))
        firsts = [label.first for text in texts if (label := labels.parse(text))]
        term = "" if not firsts else "period" if min(firsts) >= 1000 else "age"
        heads[level] = term if term and term not in taken else f"level {level}"
        taken.add(term)
    name = formats.text_of(series.name)
    name = (
        name if column_names.role_of(name) in column_names.MEASURES and name not in heads else VALUE
    )
    frame = series.index.to_frame(index=False, allow_duplicates=True)
    return frame.set_axis(_unique(heads), axis=1).assign(**{name: series.to_numpy()})


def _in_frame(frame: pd.DataFrame, given: UserColumns, notes: Notes) -> RawTable:
    plain = frame.columns.nlevels == 1
    if plain and not _names_two_axes([str(c) for c in frame.columns], given):
        indexed = [str(name) for name in frame.index.names if name and name not in frame.columns]
        if _names_two_axes([*indexed, *map(str, frame.columns)], given):
            frame = frame.reset_index(level=indexed)
    heads = [formats.text_of(column) for column in frame.columns]
    long = RawTable("DataFrame", frame.set_axis(_unique(heads), axis=1), unit="row")
    if plain and _names_two_axes(heads, given):
        return _named_throughout(replace(long, frame=long.frame.dropna(how="all")), notes)
    index = frame.index
    # An unnamed index of integers only counts rows, unless there are no other labels for them.
    counting = index.names == [None] and index.dtype.kind == "i"
    parts = [head for head in heads if not labels.is_aside(head)]
    if counting and matrices.is_axis(parts) and len(matrices.headings(parts)) == len(parts):
        counting = False
        if len(index) and index[0] == 0:
            notes.caution("The DataFrame's index, which starts at 0, was taken as its row labels.")
    elif counting and len(index) and 1500 < index.min() <= index.max() < 2200:
        # Years, unless a column has them: one heading such as "Infant" need not be readable.
        odd = [head for head in parts if not matrices.split(head)]
        dated = any(
            column_names.role_of(h) in column_names.AXES or re.search(r"\d{4}", h) for h in heads
        )
        counting = dated or not all(frame.dtypes.iloc[heads.index(h)].kind in "iuf" for h in odd)
    levels = [] if counting else [index.get_level_values(i) for i in range(index.nlevels)]
    top = [
        [*(level.name for level in levels), *frame.columns.get_level_values(i)]
        for i in range(frame.columns.nlevels)
    ]
    top = [[None if str(cell).startswith("Unnamed: ") else cell for cell in row] for row in top]
    body = zip(*levels, *(column for _, column in frame.items()), strict=True)
    lines = np.array(["of names"] * len(top) + list(map(str, index)), dtype=object)
    sheet = publishers.prepare(formats.sheet_of_rows("DataFrame", [*top, *body], lines))
    if not _header(sheet, given):
        return long
    across = str(frame.columns.names[0] or "")
    return _in_sheet(sheet, given, notes, across)


def _in_sheet(sheet: Sheet, given: UserColumns, notes: Notes, across: str = "") -> RawTable:
    sheet = publishers.prepare(sheet)
    if not sheet.cells.size:
        raise InputError(f"{sheet.name} is empty. Check the export.")
    kind, row = _header(sheet, given) or ("long", _widest(sheet))
    if kind == "long":
        return _named_throughout(_long(sheet, row, notes), notes)
    rows = body.under(sheet, row, notes)
    found = matrices.melt(sheet, row, rows, given, across, notes)
    return replace(found, above=body.text_of(sheet.cells[:row]), below=rows.below)


def _header(sheet: Sheet, given: UserColumns) -> tuple[str, int] | None:
    """Whether the table is long or wide, and the row that says so."""
    filled = (sheet.cells[: _SEARCHED + 5] != "").sum(axis=1)
    named_above = False
    for row, cells in enumerate(sheet.cells[:_SEARCHED]):
        texts = [cell for cell in cells if cell]
        full = len(texts) >= 0.6 * filled[row : row + 4].max()
        if full and _names_two_axes(texts, given) and len(texts) > 2:
            under = sheet.cells[row + 1 : row + 4]
            valued = [sum(map(body.is_datum, cells)) for cells in under]
            # A title can mention age and year too. A header has data under it, or nothing.
            if (
                not valued
                or valued[0] > 2
                or (max(valued) > 2 and not _is_header(under[:2], given))
            ):
                return "long", row
        if matrices.is_axis(texts) and not named_above:
            return "wide", row
        matching = filled[row + 1 : row + 2].tolist() == [len(texts)]
        named_above = full and matching and len(set(texts)) == len(texts) > 2
        named_above = named_above and sheet.separator != " "
    return None


def _is_header(rows: Array, given: UserColumns) -> bool:
    return any(_names_two_axes([cell for cell in row if cell], given) for row in rows)


def _names_two_axes(texts: Sequence[str], given: UserColumns) -> bool:
    heads = [text for text in texts if not labels.parse(text) and not labels.is_aside(text)]
    roles = {column_names.role_of(text) for text in heads}
    roles |= {role for role in given if column_names.named(texts, given[role])}
    valued = any(role in roles for role in (*column_names.MEASURES, "outcome"))
    # Beside a run of ages, a heading such as "Mean age" does not make a long table.
    run = [text for text in texts if labels.parse(text)]
    matrix = not valued and len(run) > max(2, len(heads)) and matrices.is_axis(run)
    return len(roles & set(column_names.AXES)) >= 2 and not matrix


def _widest(sheet: Sheet) -> int:
    filled = (sheet.cells[:_SEARCHED] != "").sum(axis=1)
    if not len(filled):
        raise InputError(f"{sheet.name} is empty. Check the export.")
    return int(np.argmax(filled >= np.median(filled) - 1))


def _long(sheet: Sheet, row: int, notes: Notes, survey: bool = False) -> RawTable:
    rows = body.under(sheet, row, notes, survey)
    heads, cells, lines = list(sheet.cells[row]), rows.cells, rows.lines
    if not len(cells):
        raise InputError(f"{sheet.name} has no rows of data under {listing(filter(None, heads))}.")
    if not survey:
        heads = [_with_unit(head, unit) for head, unit in zip(heads, rows.units, strict=True)]
    named = len(np.trim_zeros(np.array(heads) != "", "b"))
    beyond = (cells[:, named:] != "").any(axis=1)
    if beyond.all() and not (cells[:, named + 1 :] != "").any() and _row_names(cells):
        heads = ["", *heads[:-1]]  # R writes no name over its row names
    elif sheet.unit == "line":
        for first in positions(beyond):
            raise InputError(
                f"{sheet.name}, line {lines[first]}, has more fields than the header. Name every "
                "column, and put quotation marks round a value that contains the separator."
            )
    if rows.blocks is not None:
        heads, cells = [*heads, body.block_name(rows.blocks)], np.c_[cells, rows.blocks]
    frame = pd.DataFrame(cells, index=lines, columns=_unique(heads), dtype=object)
    above = body.text_of(sheet.cells[:row])
    return RawTable(sheet.name, frame, "long table", sheet.unit, sheet.separator, above, rows.below)


def _with_unit(head: str, unit: str) -> str:
    """A heading with the unit under it, if that speaks of a scale, understood or not."""
    unit = unit.strip("()[]")
    scaled = (
        units.mentions_unit(f"({unit})") and column_names.role_of(head) not in column_names.AXES
    )
    return f"{head} ({unit})" if scaled else head


def _row_names(cells: Array) -> bool:
    return len(set(cells[:, 0])) == len(cells)


def _named_throughout(found: RawTable, notes: Notes) -> RawTable:
    """A long table with a sex, place or year that is written once for each block filled in."""
    frame = found.frame
    times = [column for column in frame if column_names.role_of(column) in column_names.AXES]
    for name in frame:
        if all(map(formats.text_of, frame[name].iloc[:4])):
            continue
        texts = frame[name].to_numpy(object, na_value="")
        beside = [frame[column].to_numpy() for column in times if column != name]
        if (first := body.block_starts(texts, name, beside, notes)) is not None:
            frame = frame.copy()
            frame[name] = frame[name].to_numpy()[first]
    return replace(found, frame=frame)


def _unique(heads: Sequence[str]) -> list[str]:
    """Names that differ. A repeated one gains spaces, so it is still seen to be repeated."""
    seen: Counter[str] = Counter()
    made = []
    for position, head in enumerate(heads, 1):
        head = head or f"column {position}"
        made.append(head + " " * seen[head])
        seen[head] += 1
    return made
