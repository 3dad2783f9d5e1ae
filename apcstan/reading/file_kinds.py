"""What kind of file some bytes are, and what to say of one that cannot be read."""

import importlib.util
import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import NamedTuple

from apcstan.errors import InputError, listing

HEAD = 512  # bytes that are enough to tell a kind


class Kind(Enum):
    """Each value is what a message calls the file."""

    TEXT = "a text file"
    JSON = "a JSON file"
    GZIP = "a gzip archive"
    BZIP2 = "a bzip2 archive"
    XZ = "an xz archive"
    ZIP = "a zip archive"
    XLSX = "an Excel workbook"
    XLS = "an old Office file"
    ODS = "an OpenDocument spreadsheet"
    STATA = "a Stata file"
    SPSS = "an SPSS file"
    R = "an R data file"
    PARQUET = "a Parquet file"


class Unreadable(NamedTuple):
    description: str
    remedy: str

    def error(self, name: str) -> InputError:
        return InputError(f"{name} is {self.description}, which cannot be read. {self.remedy}")


# Each is long enough, or has a byte odd enough, not to be the start of a CSV's header.
_SIGNATURES = {
    Kind.GZIP: rb"\x1f\x8b",
    Kind.BZIP2: rb"BZh[1-9]1AY&SY",
    Kind.XZ: rb"\xfd7zXZ\x00",
    Kind.ZIP: rb"PK\x03\x04|PK\x05\x06",
    Kind.XLS: rb"\xd0\xcf\x11\xe0|\x09(\x00\x04|[\x02\x04]\x06|\x08[\x08\x10])\x00",
    Kind.STATA: rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    Kind.SPSS: rb"\$FL[23]@\(#\)",
    Kind.R: (
        rb"RD[ABX][23]\r?\n[ABX]\r?\n"
        rb"|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
    ),
    Kind.PARQUET: rb"PAR1[\x00-\x08\x15]",
}

_COPY_OUT = "Copy its table into a spreadsheet, and save that as CSV or .xlsx."
_EXPORT = "Export the table as CSV."
_UNPACK = "Unpack it, and give the table's file."
_NETCDF = Unreadable("a netCDF or HDF5 file", "Open it with xarray, and give a DataFrame.")
WORD = Unreadable("a Word document", _COPY_OUT)
DOCUMENT = Unreadable("a document or a presentation", _COPY_OUT)
BINARY_WORKBOOK = Unreadable("a binary Excel workbook (.xlsb)", "Save it as .xlsx.")
LOCKED = Unreadable("locked with a password", "Save a copy without one.")
_UNREADABLE = {
    rb"\x89HDF\r\n|CDF[\x01\x02\x05]": _NETCDF,
    rb"%PDF": Unreadable("a PDF", _COPY_OUT),
    rb"\{\\rtf": WORD,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP|BM.{4}\0{4}": Unreadable(
        "an image", "Give the table as CSV or .xlsx."
    ),
    rb"\x80[\x02-\x05]": Unreadable(
        "a Python pickle",
        "Loading one can run any code. If you trust it, use pandas.read_pickle and give the "
        "DataFrame.",
    ),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* ": Unreadable(
        "a SAS file", "Export the table as CSV or .dta, or give a DataFrame from pandas.read_sas."
    ),
    rb".{40}ASCII SPSS PORT FILE|\xc1\xe2\xc3\xc9\xc9@\xe2\xd7": Unreadable(
        "an SPSS portable file (.por)", "Save it as .sav."
    ),
    rb"\x1c\0{7}ENCRYPTED|PARE[\x00-\x08\x15]|PARE.\0\0\0": LOCKED,
    rb"ARROW1\0|FEA1\0": Unreadable("an Arrow or Feather file", "Save it as Parquet or CSV."),
    rb"\x93NUMPY": Unreadable("a NumPy array", "Give a DataFrame, with ages and years as labels."),
    rb"SQLite format 3\0|\0\x01\0\0Standard (Jet|ACE) DB": Unreadable("a database", _EXPORT),
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar(\x0000|  \0)": Unreadable(
        "a 7z, RAR, Zstandard or tar archive", _UNPACK
    ),
}
_MARKUP = {
    r"<\?xml[^>]*>\s*(<\?mso|<Workbook|<office:)": Unreadable(
        "a spreadsheet in XML", "Open it in a spreadsheet program, and save it as .xlsx or CSV."
    ),
    r"(<\?xml[^>]*>\s*)?<(!doctype html|!--|(html|head|meta|style|body|div|table)[\s>])"
    r"|MIME-Version:": Unreadable(
        "a web page (HTML)",
        "If it shows the table, open it in a spreadsheet program and save it as .xlsx or CSV. "
        "If not, the download has failed: try it again.",
    ),
    r"<\?xml": Unreadable("an XML file", _EXPORT),
    r"version https://git-lfs": Unreadable("a Git LFS pointer", "Get the data with git lfs pull."),
}
# A CSV can start with a bracket too, as in [15,20).
_JSON_START = re.compile(r'\s*+(\{\s*+("|\}\s*+$)|\[\s*+([\[{"]|[-+\deE.,\s]*+\]\s*+$))')


def kind_of(head: bytes) -> Kind:
    """The kind that a file's first bytes show. A zip may yet prove to be a workbook."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    return Kind.TEXT


def is_json(text: str) -> bool:
    return bool(_JSON_START.match(text))


def refuse_unreadable(name: str, data: bytes) -> None:
    """Refuse, by name, a kind of file that is known and is not read."""
    for signature, unreadable in _UNREADABLE.items():
        if not re.match(signature, data[:HEAD], re.DOTALL):
            continue
        if unreadable is _NETCDF and b"format_version" in data and b"apcstan" in data:
            raise InputError(
                f"{name} is a fit saved by apcstan, not data. Open it with apcstan.load, or give "
                "it to `apcstan report` or `apcstan forecast`. Here, give the data's own file."
            )
        raise unreadable.error(name)


def refuse_markup(name: str, text: str) -> None:
    """Refuse text that is no table, such as a web page that was saved as .xls."""
    start = text[:HEAD].lstrip()
    for signature, unreadable in _MARKUP.items():
        if re.match(signature, start, re.IGNORECASE):
            raise unreadable.error(name)


def unknown_error(name: str) -> InputError:
    return InputError(
        f"{name} is not a text file, nor in any other format that can be read. Save the table as "
        "CSV or .xlsx. If it is text, give its encoding=."
    )


def require(library: str, name: str, kind: Kind) -> None:
    """Refuse a file whose optional library is not installed."""
    if importlib.util.find_spec(library) is None:
        raise InputError(
            f"{name} is {kind.value}, which needs {library}. In the clone, run: "
            'pip install ".[formats]"'
        )


@contextmanager
def reporting_damage(name: str, kind: Kind) -> Iterator[None]:
    """Turn any failure to decode into an InputError: on bad bytes, libraries raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = listing([" ".join(str(error).split()) or type(error).__name__])
        raise InputError(
            f"{name} is {kind.value} that is damaged, cut short or of a form that cannot be read "
            f"({reason}). Download or save it again, or export the table as CSV."
        ) from error
