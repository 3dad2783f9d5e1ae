"""The bytes of a file, taken out of any gzip, bzip2, xz or zip within the limit on their size."""

import gzip
import io
import re
import zipfile
from pathlib import Path
from typing import IO, NamedTuple

from apcstan.errors import InputError, check_choice, listing
from apcstan.reading import file_kinds
from apcstan.reading.file_kinds import Kind
from apcstan.reading.notes import Notes
from apcstan.tables import limits

_MOST_LAYERS = 5  # a gzipped zip of R's compressed files has three
_COMPRESSED = (Kind.GZIP, Kind.BZIP2, Kind.XZ)
_DATASETS = (Kind.STATA, Kind.SPSS, Kind.R, Kind.PARQUET, *_COMPRESSED)
_DOCUMENTATION = re.compile(r"read.?me|licen[cs]e|citation|codebook|notes|metadata")
_OPENDOCUMENT = b"application/vnd.oasis.opendocument."


class Unpacked(NamedTuple):
    data: bytes
    kind: Kind
    tab: str | None  # None once it has been used to pick a member of a zip


def unpack(file: Path, tab: str | None, notes: Notes) -> Unpacked:
    """The innermost file, of a kind that can be read. `tab` may name a member of a zip."""
    name = file.name
    try:
        data = _read_bytes(name, file.open("rb"))
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {file}: {reason}. Check the path and the file.") from error
    for _ in range(_MOST_LAYERS):
        file_kinds.refuse_unreadable(name, data)
        kind = file_kinds.kind_of(data[: file_kinds.HEAD])
        if kind not in (Kind.ZIP, *_COMPRESSED):
            return Unpacked(data, kind, tab)
        with file_kinds.reporting_damage(name, kind):
            if kind is not Kind.ZIP:
                data = _read_bytes(f"{name}, unpacked,", _decompressing(data, kind))
                continue
            archive = zipfile.ZipFile(io.BytesIO(data))
            if workbook := _workbook_kind(name, archive):
                size = sum(member.file_size for member in archive.infolist())
                limits.check(f"{name}, unpacked,", size, "bytes")
                return Unpacked(data, workbook, tab)
            member, tab = _choose_member(name, archive, tab, notes)
            limits.check(f"{name}, unpacked,", archive.getinfo(member).file_size, "bytes")
            data = _read_bytes(f"{name}, unpacked,", archive.open(member))
    raise InputError(f"{name} has archives within archives. Unpack it, and give the table's file.")


def _read_bytes(name: str, stream: IO[bytes] | io.BufferedIOBase) -> bytes:
    """All of a stream, which is given up as soon as it passes the limit."""
    data = io.BytesIO()
    with stream:
        while data.write(stream.read(2**20)):
            limits.check(name, data.tell(), "bytes")
    return data.getvalue()


def _decompressing(data: bytes, kind: Kind) -> io.BufferedIOBase:
    """Some builds of Python lack bz2 or lzma, so those are imported only when needed."""
    if kind is Kind.BZIP2:
        import bz2

        return bz2.BZ2File(io.BytesIO(data))
    if kind is Kind.XZ:
        import lzma

        return lzma.LZMAFile(io.BytesIO(data))
    return gzip.GzipFile(fileobj=io.BytesIO(data))


def _workbook_kind(name: str, archive: zipfile.ZipFile) -> Kind | None:
    """The kind of workbook that a zip is, if any. Other office documents are refused."""
    members = set(archive.namelist())
    if "xl/workbook.xml" in members:
        return Kind.XLSX
    if "xl/workbook.bin" in members:
        raise file_kinds.BINARY_WORKBOOK.error(name)
    if "word/document.xml" in members:
        raise file_kinds.WORD.error(name)
    media_type = _head(archive, "mimetype") if "mimetype" in members else b""
    if media_type.startswith(_OPENDOCUMENT + b"spreadsheet"):
        return Kind.ODS
    if media_type.startswith(_OPENDOCUMENT) or "ppt/presentation.xml" in members:
        raise file_kinds.DOCUMENT.error(name)
    return None


def _head(archive: zipfile.ZipFile, member: str) -> bytes:
    """A member's first bytes. One that is too large or is locked stays unopened."""
    details = archive.getinfo(member)
    if details.file_size > limits.MOST["bytes"] or details.flag_bits & 1:
        return b""
    with archive.open(member) as stream:
        return stream.read(file_kinds.HEAD)


def _choose_member(
    name: str, archive: zipfile.ZipFile, tab: str | None, notes: Notes
) -> tuple[str, str | None]:
    """The member to read, and `tab` if that is left to name a sheet within it."""
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and "__MACOSX" not in member
    ]
    if not members:
        raise InputError(f"{name} is empty. Check the export.")
    if tab in members:
        return str(tab), None
    tables = _likely_tables(archive, members)
    may_have_sheets = len(tables) == 1 and not tables[0].lower().endswith((".csv", ".tsv", ".txt"))
    if tab is not None and not may_have_sheets:
        check_choice("sheet", tab, members)
    if len(tables) != 1:
        raise InputError(f"{name} holds {listing(members)}. Name one table with sheet=.")
    if len(members) > 1 and may_have_sheets:
        notes.add(f"Read from {tables[0]} in {name}.")
    return tables[0], tab


def _likely_tables(archive: zipfile.ZipFile, members: list[str]) -> list[str]:
    """The members of the likeliest sort. Text has no signature, so only its name can tell."""
    if tables := [member for member in members if member.lower().endswith((".csv", ".tsv"))]:
        return tables
    heads = {member: _head(archive, member) for member in members}
    kinds = {member: file_kinds.kind_of(head) for member, head in heads.items()}
    if datasets := [member for member in members if kinds[member] in _DATASETS]:
        return datasets
    texts = [member for member in members if member.lower().endswith(".txt")]
    others = [
        member
        for member, head in heads.items()
        if kinds[member] in (Kind.XLS, Kind.ZIP) or file_kinds.is_json(head.decode("latin-1"))
    ]
    for candidates in (texts, others):
        if tables := [member for member in candidates if not _DOCUMENTATION.search(member.lower())]:
            return tables
    return others or texts or members
