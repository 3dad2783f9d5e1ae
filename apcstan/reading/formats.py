"""A file to its sheets or datasets, whatever its format. The bytes tell that, never the suffix."""

import os
from pathlib import Path
from typing import TypeAlias

from apcstan.errors import InputError
from apcstan.files import PathLike
from apcstan.reading import (
    archives,
    file_kinds,
    isolation,
    json_stat,
    parquet,
    r_data,
    spss,
    stata,
    text_files,
    workbooks,
)
from apcstan.reading.dataset import Dataset
from apcstan.reading.file_kinds import Kind
from apcstan.reading.notes import Notes
from apcstan.reading.sheet import Sheet

Part: TypeAlias = Sheet | Dataset


def sheets(path: PathLike, tab: str | None, encoding: str | None, notes: Notes) -> list[Part]:
    """The part of a file that `tab` names, or else all that may hold a table: at least one."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Cannot read a {type(path).__name__}. Give a path or a DataFrame.")
    file = Path(path).expanduser()
    name = file.name
    data, kind, tab = archives.unpack(file, tab, notes)
    if kind is Kind.TEXT:
        return _parts_of_text(name, data, tab, encoding, notes)
    with file_kinds.reporting_damage(name, kind):
        return _parts_of_binary(name, data, kind, tab, encoding, notes)


def _parts_of_text(
    name: str, data: bytes, tab: str | None, encoding: str | None, notes: Notes
) -> list[Part]:
    text = text_files.decode(name, data, encoding, notes)
    file_kinds.refuse_markup(name, text)
    if not file_kinds.is_json(text):
        return [text_files.sheet_of_text(name, text)]
    with file_kinds.reporting_damage(name, Kind.JSON):
        return [*json_stat.read(name, text, tab)]


def _parts_of_binary(
    name: str, data: bytes, kind: Kind, tab: str | None, encoding: str | None, notes: Notes
) -> list[Part]:
    match kind:
        case Kind.XLSX:
            return [*workbooks.read_xlsx(name, data, tab)]
        case Kind.XLS:
            return [*workbooks.read_xls(name, data, tab, encoding)]
        case Kind.ODS:
            return [*workbooks.read_ods(name, data, tab)]
        case Kind.STATA:
            return [stata.read(name, data, encoding, notes)]
        case Kind.SPSS:
            file_kinds.require("pyreadstat", name, kind)
            return [isolation.run(spss.read, name, data, encoding)]
        case Kind.R:
            file_kinds.require("rdata", name, kind)
            return [*isolation.run(r_data.read, name, data, tab, encoding)]
        case _:
            file_kinds.require("pyarrow", name, kind)
            return [isolation.run(parquet.read, name, data)]
