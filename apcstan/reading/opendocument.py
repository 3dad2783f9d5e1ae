"""The rows of an .ods workbook. It is measured first, since one cell can stand for billions."""

import io
import zipfile
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

from apcstan.errors import check_choice
from apcstan.reading import file_kinds
from apcstan.tables import limits

_CELLS = ("table:table-cell", "table:covered-table-cell")


def read(name: str, data: bytes, wanted: str | None) -> dict[str, list[list[Any]]]:
    """The rows of the sheet that is wanted, or of all."""
    from python_calamine import CalamineWorkbook

    archive = zipfile.ZipFile(io.BytesIO(data))
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise file_kinds.LOCKED.error(name)
    _check_size(name, archive)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    titles = book.sheet_names
    if wanted is not None:
        titles = [check_choice("sheet", wanted, titles)]
    return {
        title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles
    }


def _check_size(name: str, archive: zipfile.ZipFile) -> None:
    extent = _Extent(name)
    parser = expat.ParserCreate()
    parser.StartElementHandler = extent.open_element
    parser.CharacterDataHandler = extent.add_text
    parser.StartDoctypeDeclHandler = _refuse_document_type
    parser.Parse(archive.read("content.xml"), True)


def _refuse_document_type(*declaration: Any) -> None:
    raise ValueError("it declares entities, which no spreadsheet does")


@dataclass
class _Extent:
    """How far the filled cells reach. Programs pad a sheet with empty ones, which do not count."""

    name: str
    earlier_fields: int = 0  # in the sheets before this one
    characters: int = 0
    height: int = 0
    width: int = 0
    row: int = 0  # the last that the present element stands for, as is `column`
    column: int = 0
    row_copies: int = 1
    cell_copies: int = 0

    def open_element(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self.earlier_fields += self.height * self.width
            self.height = self.width = self.row = 0
        elif tag == "table:table-row":
            self.row_copies = _count(attributes, "table:number-rows-repeated")
            self.row += self.row_copies
            self.column = 0
        elif tag in _CELLS:
            self._open_cell(attributes)
        elif tag == "text:s":
            self._add_characters(_count(attributes, "text:c"))

    def add_text(self, text: str) -> None:
        if not text.isspace():
            self._add_characters(len(text))

    def _open_cell(self, attributes: dict[str, str]) -> None:
        column_copies = _count(attributes, "table:number-columns-repeated")
        self.column += column_copies
        self.cell_copies = column_copies * self.row_copies
        if not any(key.startswith("office:") or key == "table:formula" for key in attributes):
            return
        self.height = self.row
        self.width = max(self.width, self.column)
        fields = self.earlier_fields + self.height * self.width
        if fields > limits.MOST["fields"]:
            subject = f"{self.name}, at {self.height:,} rows of {self.width:,} columns,"
            limits.check(subject, fields, "fields")
        limits.check_columns(self.name, self.width)
        self._add_characters(len(attributes.get("office:string-value", "")))

    def _add_characters(self, count: int) -> None:
        self.characters += count * self.cell_copies
        limits.check(f"{self.name}, unpacked,", self.characters, "bytes")


def _count(attributes: dict[str, str], key: str) -> int:
    count = int(attributes.get(key, 1))
    if count < 0:
        raise ValueError(f"{key} is {count}")
    return count
