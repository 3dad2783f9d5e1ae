"""Text files: their encodings and their separators."""

import codecs
import csv
import io
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from apcstan.errors import InputError
from apcstan.reading import file_kinds
from apcstan.reading.notes import Notes
from apcstan.reading.sheet import Sheet, trim
from apcstan.tables import limits

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "cp950"]
_SEPARATORS = ("\t", ";", "|", ",", " ")  # a decimal comma or a space may occur inside any earlier
_NUMERIC = re.compile(r"[-+]?\d[\d.,\s']*(?:[eE][-+]?\d+)?(?: [a-z]+)?|:")
_WIDE = 1000  # separators in a line, beyond which it pays to discount those inside quoted cells


def decode(name: str, data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text of a file, with plain line ends."""
    text = _decode_as(name, data, encoding) if encoding else _decode_by_guess(name, data, notes)
    if "\0" in text:
        raise file_kinds.unknown_error(name)
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and DOS's end of file
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_as(name: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, UnicodeError, TypeError) as error:
        raise InputError(f"{name} is not {encoding} text. Give another encoding=.") from error


def _decode_by_guess(name: str, data: bytes, notes: Notes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return _decode_as(name, data, encoding)
    start = data[:400]
    if start.count(0) > len(start) / 3:  # UTF-16 has many zero bytes, but so have binary files
        try:
            return data.decode("utf-16-le" if start[0] else "utf-16-be")
        except UnicodeError as error:
            raise file_kinds.unknown_error(name) from error
    try:
        return data.decode("utf-8")
    except UnicodeError:
        encoding = _code_page(data)
    notes.add(f"{name} is not UTF-8, and was read as {encoding}; encoding= sets another.")
    return data.decode(encoding, errors="replace")


def _code_page(data: bytes) -> str:
    """Western, unless whole words are outside ASCII: a few accents cannot tell pages apart."""
    if not re.search(rb"[\x80-\xff]{4}", data):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(data[:200_000], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def sheet_of_text(name: str, text: str) -> Sheet:
    """The text cut into cells, at the separator that it seems to have."""
    lines = text.split("\n")
    stride = max(1, len(lines) // 100)
    separator = _separator(lines[:150] + lines[150::stride])
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
        text = "\n".join(lines)
    width = _width(text, lines, separator)
    if not text.strip():
        raise InputError(f"{name} is empty. Check the export.")
    limits.check(f"{name}, at {len(lines):,} lines of {width:,},", width * len(lines), "fields")
    limits.check_columns(name, width)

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


def _width(text: str, lines: list[str], separator: str) -> int:
    """A number of fields that no row exceeds."""
    separators = max(line.count(separator) for line in lines)
    if separators > _WIDE and '"' in text:
        padding = "" if separator in " \t" else " *+"
        quoted_cell = rf'(?<![^\n{separator}]){padding}"[^"]*+(?:""[^"]*+)*+"'
        rows = re.sub(quoted_cell, "_", text).split("\n")
        separators = max(row.count(separator) for row in rows)
    return separators + 1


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
