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
from dataclasses import dataclass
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

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Cannot read a {type(path).__name__}. Give a path or a DataFrame.")
    file = Path(path).expanduser()
    try:
        data, unpacked = _bytes(file.name, file.open("rb")), f"{file.name}, unpacked,"
        if data.startswith(b"\x1f\x8b"):
            data = _bytes(unpacked, gzip.GzipFile(fileobj=io.BytesIO(data)))
        if data.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if "xl/workbook.xml" in archive.namelist():
                limits.check(unpacked, sum(part.file_size for part in archive.infolist()), "bytes")
                return _workbook(file.name, data, tab)
            data = _bytes(unpacked, archive.open(_member(file.name, archive.namelist(), tab)))
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {file}: {reason}. Check the path and the file.") from error
    return [_delimited(file.name, _text(file.name, data, encoding, notes))]


def of_rows(name: str, rows: Sequence[Iterable[Any]], lines: Any = None, tab: str = "") -> Sheet:
    """A sheet of values that are not all text."""

    def written(value: Any) -> str:
        # A fourth decimal keeps the number 1.234 from being taken for text with a thousands point.
        text = text_of(value)
        return text + "0" * (isinstance(value, float) and text[-4:-3] == "." and "e" not in text)

    texts = [list(map(written, row)) for row in rows]
    cells = np.full((len(texts), max(map(len, texts), default=0)), "", object)
    for own, row in zip(cells, texts, strict=True):
        own[: len(row)] = row
    lines = np.arange(len(rows)) + 1 if lines is None else lines
    return trimmed(Sheet(name, cells, lines, "\t" if tab else ",", "row", tab))


def _bytes(name: str, stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """All of a stream, which is given up as soon as it passes the limit."""
    data = io.BytesIO()
    with stream:
        while data.write(stream.read(2**20)):
            limits.check(name, data.tell(), "bytes")
    return data.getvalue()


def _member(name: str, members: list[str], wanted: str | None) -> str:
    tables = [m for m in members if m.lower().endswith((".csv", ".tsv")) and "__MACOSX" not in m]
    tables = tables or [m for m in members if m.lower().endswith(".txt")]
    if wanted is None and len(tables) != 1:
        raise InputError(f"{name} holds {listing(members)}. Name one text table with sheet=.")
    return tables[0] if wanted is None else check_choice("sheet", wanted, members)


def _workbook(name: str, data: bytes, wanted: str | None) -> list[Sheet]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, never values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            tabs = {tab.title: tab for tab in book.worksheets}
            found = []
            for title in tabs if wanted is None else [check_choice("sheet", wanted, tabs)]:
                tabs[title].reset_dimensions()  # some programs record them wrongly
                found.append(of_rows(name, _rows(name, tabs[title]), tab=title))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of its XML parsers through
        raise InputError(f"The workbook {name} is damaged ({error}). Save it again.") from error
    return [sheet for sheet in found if sheet.cells.size] or found[:1]


def _rows(name: str, tab: Any) -> list[tuple[Any, ...]]:
    """One stray cell, far out, can make a small workbook a vast sheet."""
    rows, width = [], 1
    for row in tab.values:
        rows.append(row)
        width = max(width, len(row))
        if len(rows) * width > limits.MOST["fields"]:
            break
    subject = f"The sheet {tab.title!r} of {name}, at {len(rows):,} rows of {width:,} columns,"
    limits.check(subject, len(rows) * width, "fields")
    return rows


def _text(name: str, data: bytes, encoding: str | None, notes: Notes) -> str:
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise InputError(f"{name} is an old Excel file or a PDF. Save the table as .xlsx or CSV.")
    encoding = encoding or next((e for mark, e in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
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
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _code_page(data: bytes) -> str:
    """Western, unless whole words are outside ASCII: a few accents cannot tell pages apart."""
    if not re.search(rb"[\x80-\xff]{4}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    pages = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
    best = from_bytes(data[:200_000], cp_isolation=pages).best()
    return best.encoding if best else "cp1252"


def _delimited(name: str, text: str) -> Sheet:
    lines = text.split("\n")
    separator = _separator(lines[:150] + lines[150 :: max(1, len(lines) // 100)])
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
        text = "\n".join(lines)
    width = max(line.count(separator) for line in lines) + 1
    if not text.strip():
        raise InputError(f"{name} is empty. Check the export.")
    limits.check(f"{name}, at {len(lines):,} lines of {width:,},", width * len(lines), "fields")
    try:
        frame = pd.read_csv(
            io.BytesIO((separator * (width - 1) + " \n" + text).encode(errors="replace")),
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
    cells, breaks = np.empty(frame.shape, object), np.zeros(len(frame), int)
    for j in range(frame.shape[1]):
        codes, texts = pd.factorize(frame[j].to_numpy())
        counts = np.array([value.count("\n") for value in texts], dtype=int)
        breaks += counts[codes]
        for value in texts[counts > 0]:
            if value.count(separator) > 2 and len(_NUMERIC.findall(value)) > 3:
                raise InputError(
                    f"{name} has a stray quotation mark, which joins the rows from "
                    f"{value[:40]!r} into one cell. Remove it."
                )
        cells[:, j] = np.array([value.strip() for value in texts], dtype=object)[codes]
    starts = np.arange(len(frame)) + 1 + breaks.cumsum() - breaks
    return trimmed(Sheet(name, cells, starts, separator))


def _separator(sample: list[str]) -> str:
    """The first that cuts a number out of nearly as many lines as any does."""

    def score(separator: str) -> int:
        spaced = (" ".join(line.split()) if separator == " " else line for line in sample)
        rows = (next(csv.reader([line[:20_000]], delimiter=separator), []) for line in spaced)
        return sum(
            len(row) > 1 and any(_NUMERIC.fullmatch(cell.strip(' "')) for cell in row)
            for row in rows
        )

    scores = {separator: score(separator) for separator in _SEPARATORS}
    # Prose in a footer has numbers between spaces too.
    scores[" "] //= 1 + 9 * (max(list(scores.values())[:-1]) >= 3)
    best = max(scores.values())
    return next(s for s in _SEPARATORS if scores[s] >= 0.6 * best) if best else ","


def trimmed(sheet: Sheet) -> Sheet:
    filled = sheet.cells != ""
    rows = filled.any(axis=1)
    width = len(np.trim_zeros(filled.any(axis=0), "b"))
    cells, lines = sheet.cells[rows, :width], sheet.lines[rows]
    return Sheet(sheet.name, cells, lines, sheet.separator, sheet.unit, sheet.tab)
