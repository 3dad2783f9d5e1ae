"""`Sheet`: a text file, or a sheet of a workbook, as rows of trimmed text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.tables.labels import text_of


@dataclass(frozen=True, eq=False)
class Sheet:
    """Rows that are not empty, with the line on which each stands."""

    name: str
    cells: Array
    lines: Array
    separator: str = ","
    unit: str = "line"
    tab: str = ""  # its name in a workbook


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
