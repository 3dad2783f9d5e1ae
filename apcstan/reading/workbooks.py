"""Workbooks (.xlsx, .xls and .ods) to sheets."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from apcstan.errors import check_choice
from apcstan.reading import file_kinds, isolation, opendocument
from apcstan.reading.sheet import Sheet, sheet_of_rows
from apcstan.tables import limits

_COMPOUND_START = b"\xd0\xcf"  # the container of all old Office files, but for Excel 2 to 4


def read_xlsx(name: str, data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, never values
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        tabs = {tab.title: tab for tab in book.worksheets}
        for tab in tabs.values():
            tab.reset_dimensions()  # some programs record them wrongly
        return _sheets(name, {title: tabs[title].values for title in _titles(tabs, wanted)})


def read_xls(name: str, data: bytes, wanted: str | None, encoding: str | None) -> list[Sheet]:
    import xlrd

    if data.startswith(_COMPOUND_START):
        _check_container(name, data)
    try:
        book = xlrd.open_workbook(
            file_contents=data,
            logfile=io.StringIO(),  # or else it writes to standard output, among the results
            encoding_override=encoding,
            on_demand=True,
            ragged_rows=True,
        )
    except xlrd.XLRDError as error:
        if "encrypted" in str(error):
            raise file_kinds.LOCKED.error(name) from error
        raise
    titles = _titles(book.sheet_names(), wanted)
    return _sheets(name, {title: _xls_rows(book, title) for title in titles})


def read_ods(name: str, data: bytes, wanted: str | None) -> list[Sheet]:
    return _sheets(name, isolation.run(opendocument.read, name, data, wanted))


def _titles(titles: Iterable[str], wanted: str | None) -> list[str]:
    return list(titles) if wanted is None else [check_choice("sheet", wanted, titles)]


def _sheets(name: str, rows_by_title: dict[str, Any]) -> list[Sheet]:
    """The sheets that are not empty; the first, if all are."""
    if not rows_by_title:
        raise ValueError("it has no sheets")
    all_rows = {}
    fields = 0
    for title, rows in rows_by_title.items():
        all_rows[title] = _rows_within_limits(name, title, rows)
        fields += len(all_rows[title]) * max(map(len, all_rows[title]), default=0)
        limits.check(f"{name}, with all its sheets,", fields, "fields")
    sheets = [sheet_of_rows(name, rows, tab=title) for title, rows in all_rows.items()]
    return [sheet for sheet in sheets if sheet.cells.size] or sheets[:1]


def _rows_within_limits(name: str, title: str, rows: Iterable[Sequence[Any]]) -> list[Any]:
    """The rows, counted as they come: one stray cell, far out, can make a vast sheet."""
    kept = []
    width = 1
    characters = 0  # a text that many cells share is stored only once
    for row in rows:
        kept.append(row)
        width = max(width, len(row))
        characters += sum(len(value) for value in row if isinstance(value, str))
        if len(kept) * width > limits.MOST["fields"]:
            break
    subject = f"The sheet {title!r} of {name}, at {len(kept):,} rows of {width:,} columns,"
    limits.check(subject, len(kept) * width, "fields")
    limits.check(f"{name}, unpacked,", characters, "bytes")
    return kept


def _check_container(name: str, data: bytes) -> None:
    """Refuse another program's file, and a ring of sectors, which xlrd would follow for ever."""
    from xlrd.compdoc import CompDoc

    container = CompDoc(data, logfile=io.StringIO())
    entries = [container.dirlist[child] for child in container.dirlist[0].children]
    streams = {entry.name.lower(): entry for entry in entries}
    if "worddocument" in streams:
        raise file_kinds.WORD.error(name)
    if "encryptedpackage" in streams:
        raise file_kinds.LOCKED.error(name)
    if "powerpoint document" in streams:
        raise file_kinds.DOCUMENT.error(name)
    for entry in entries:
        is_workbook = entry.name.lower() in ("workbook", "book")
        if is_workbook and entry.tot_size < container.min_size_std_stream:
            _check_chain(container.SSAT, entry.first_SID)


def _check_chain(next_sector: Sequence[int], sector: int) -> None:
    for _ in range(len(next_sector) + 1):
        if sector < 0:
            return
        sector = next_sector[sector]
    raise ValueError("its sectors form a ring")


def _xls_rows(book: Any, title: str) -> Iterator[list[Any]]:
    for row in book.sheet_by_name(title).get_rows():
        yield [_xls_value(cell, book.datemode) for cell in row]


def _xls_value(cell: Any, date_mode: int) -> Any:
    """xlrd gives dates, truth values and errors as numbers, which must not pass for counts."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        try:
            return xlrd.xldate_as_datetime(cell.value, date_mode)
        except (OverflowError, ValueError):
            return "#VALUE!"  # as openpyxl has it
    return cell.value
