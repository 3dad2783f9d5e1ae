"""A file's bytes to sheets of trimmed text: archives, workbooks, encodings and separators."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, check_choice, listing
from apcstan.files import PathLike
from apcstan.reading.notes import Notes
from apcstan.tables import limits
from apcstan.tables.labels import text_of

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"
_PDF_START = b"%PDF"
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a decimal comma or a space may occur inside any earlier
_NUMERIC = re.compile(r"[-+]?\d[\d.,\s']*(?:[eE][-+]?\d+)?(?: [a-z]+)?|:")


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows that are not empty, with the line on which each stands."""

    name: str
    cells: Array
    lines: Array
    separator: str = ","
    unit: str = "line"
    tab: str = ""  # its name in a workbook


def sheets(path: PathLike, tab: str | None, encoding: str | None, notes: Notes) -> list[Sheet]:
    """The sheets of a workbook, or the one sheet of a text file, which may be compressed."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Cannot read a {type(path).__name__}. Give a path or a DataFrame.")
    file = Path(path).expanduser()
    unpacked_name = f"{file.name}, unpacked,"
    try:
        data = _read_bytes(file.name, file.open("rb"))
        if data.startswith(_GZIP_START):
            data = _read_bytes(unpacked_name, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(_ZIP_START):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "xl/workbook.xml" in archive.namelist():
                size = sum(part.file_size for part in archive.infolist())
                limits.check(unpacked_name, size, "bytes")
                return _workbook_sheets(file.name, data, tab)
            member = _archive_member(file.name, archive.namelist(), tab)
            data = _read_bytes(unpacked_name, archive.open(member))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {file}: {reason}. Check the path and the file.") from error
    text = _decode(file.name, data, encoding, notes)
    return [_sheet_of_text(file.name, text)]


def sheet_of_rows(
    name: str, rows: Sequence[Iterable[Any]], lines: Array | None = None, tab: str = ""
) -> Sheet:
    """A sheet of values that are not all text."""
    text_rows = [list(map(_cell_text, row)) for row in rows]
    width = max(map(len, text_rows), default=0)
    cells = np.full((len(text_rows), width), "", object)
    for row, texts in enumerate(text_rows):
        cells[row, : len(texts)] = texts
    if lines is None:
        lines = np.arange(len(rows)) + 1
    separator = "\t" if tab else ","
    return trim(Sheet(name, cells, lines, separator, unit="row", tab=tab))


def trim(sheet: Sheet) -> Sheet:
    """The sheet without its empty rows, or the empty columns at its right."""
    filled = sheet.cells != ""
    kept_rows = filled.any(axis=1)
    width = len(np.trim_zeros(filled.any(axis=0), "b"))
    return replace(sheet, cells=sheet.cells[kept_rows, :width], lines=sheet.lines[kept_rows])


def text_of_rows(rows: Array) -> str:
    """Rows of cells as lines of words."""
    return "\n".join(" ".join(" ".join(row).split()) for row in rows)


def _cell_text(value: Any) -> str:
    text = text_of(value)
    # A fourth decimal keeps the number 1.234 from being taken for text with a thousands point.
    if isinstance(value, float) and text[-4:-3] == "." and "e" not in text:
        return text + "0"
    return text


def _read_bytes(name: str, stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """All of a stream, which is given up as soon as it passes the limit."""
    data = io.BytesIO()
    with stream:
        while data.write(stream.read(2**20)):
            limits.check(name, data.tell(), "bytes")
    return data.getvalue()


def _archive_member(name: str, members: list[str], wanted: str | None) -> str:
    if wanted is not None:
        return check_choice("sheet", wanted, members)
    tables = [
        member
        for member in members
        if member.lower().endswith((".csv", ".tsv")) and "__MACOSX" not in member
    ]
    if not tables:
        tables = [member for member in members if member.lower().endswith(".txt")]
    if len(tables) != 1:
        raise InputError(f"{name} holds {listing(members)}. Name one text table with sheet=.")
    return tables[0]


def _workbook_sheets(name: str, data: bytes, wanted: str | None) -> list[Sheet]:
    """The sheet that is wanted, or all that are not empty; the first, if all are empty."""
    import openpyxl

    all_sheets = []
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, never values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            tabs = {tab.title: tab for tab in book.worksheets}
            titles = list(tabs) if wanted is None else [check_choice("sheet", wanted, tabs)]
            for title in titles:
                tabs[title].reset_dimensions()  # some programs record them wrongly
                rows = _worksheet_rows(name, tabs[title])
                all_sheets.append(sheet_of_rows(name, rows, tab=title))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its XML parsers through
        raise InputError(f"The workbook {name} is damaged ({error}). Save it again.") from error
    return [sheet for sheet in all_sheets if sheet.cells.size] or all_sheets[:1]


def _worksheet_rows(name: str, tab: Any) -> list[tuple[Any, ...]]:
    """The rows, counted as they come: one stray cell, far out, can make a vast sheet."""
    rows = []
    width = 1
    for row in tab.values:
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * width > limits.MOST["fields"]:
            break
    subject = f"The sheet {tab.title!r} of {name}, at {len(rows):,} rows of {width:,} columns,"
    limits.check(subject, len(rows) * width, "fields")
    return rows


def _decode(name: str, data: bytes, encoding: str | None, notes: Notes) -> str:
    if data.startswith((_OLD_EXCEL_START, _PDF_START)):
        raise InputError(f"{name} is an old Excel file or a PDF. Save the table as .xlsx or CSV.")
    encoding = encoding or _evident_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (LookupError, UnicodeError, TypeError) as error:
        if encoding:
            raise InputError(f"{name} is not {encoding} text. Give another encoding=.") from error
        encoding = _code_page(data)
        notes.add(f"{name} is not UTF-8, and was read as {encoding}; encoding= sets another.")
        text = data.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save the table as CSV or .xlsx.")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the many zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    if start.count(0) > len(start) / 3:
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    """Western, unless whole words are outside ASCII: a few accents cannot tell pages apart."""
    if not re.search(rb"[\x80-\xff]{4}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data[:200_000], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _sheet_of_text(name: str, text: str) -> Sheet:
    lines = text.split("\n")
    stride = max(1, len(lines) // 100)
    separator = _separator(lines[:150] + lines[150::stride])
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
        text = "\n".join(lines)
    width = max(line.count(separator) for line in lines) + 1
    if not text.strip():
        raise InputError(f"{name} is empty. Check the export.")
    limits.check(f"{name}, at {len(lines):,} lines of {width:,},", width * len(lines), "fields")

    fields = _split_fields(name, text, separator, width)
    cells = np.empty(fields.shape, object)
    row_breaks = np.zeros(len(fields), int)  # line breaks inside each row's quoted cells
    for column in range(fields.shape[1]):
        codes, values = pd.factorize(fields[column].to_numpy())
        breaks = np.array([value.count("\n") for value in values], dtype=int)
        row_breaks += breaks[codes]
        _check_quoted_cells(name, values[breaks > 0], separator)
        cells[:, column] = np.array([value.strip() for value in values], dtype=object)[codes]
    first_lines = np.arange(len(fields)) + 1 + row_breaks.cumsum() - row_breaks
    return trim(Sheet(name, cells, first_lines, separator))


def _split_fields(name: str, text: str, separator: str, width: int) -> pd.DataFrame:
    full_line = separator * (width - 1) + " \n"  # so that pandas expects the widest row
    try:
        return pd.read_csv(
            io.BytesIO((full_line + text).encode(errors="replace")),
            sep=separator,
            names=range(width + 1),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator not in " \t",
        )[1:]
    except ValueError as error:
        line = re.search(r"row (\d+)", str(error))
        place = f" near line {line[1]}" if line else ""
        raise InputError(f"{name} has a quotation mark{place} that is never closed.") from error


def _check_quoted_cells(name: str, values: Iterable[str], separator: str) -> None:
    """Refuse a cell of several lines that looks like rows of data."""
    for value in values:
        if value.count(separator) > 2 and len(_NUMERIC.findall(value)) > 3:
            raise InputError(
                f"{name} has a stray quotation mark, which joins the rows from "
                f"{value[:40]!r} into one cell. Remove it."
            )


def _separator(sample: list[str]) -> str:
    """The first separator that cuts a number out of nearly as many lines as any does."""
    scores = {separator: _lines_with_a_number(sample, separator) for separator in _SEPARATORS}
    if any(score >= 3 for separator, score in scores.items() if separator != " "):
        scores[" "] //= 10  # prose in a footer has numbers between spaces too
    best = max(scores.values())
    if not best:
        return ","
    return next(separator for separator in _SEPARATORS if scores[separator] >= 0.6 * best)


def _lines_with_a_number(lines: list[str], separator: str) -> int:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    count = 0
    for line in lines:
        row = next(csv.reader([line[:20_000]], delimiter=separator), [])
        if len(row) > 1 and any(_NUMERIC.fullmatch(cell.strip(' "')) for cell in row):
            count += 1
    return count
