"""SPSS's .sav and .zsav files."""

import io
import struct

from apcstan.reading.dataset import Dataset, check_shape, dates_of, frame_of
from apcstan.tables import limits

_DATE_FORMATS = ("DATE", "ADATE", "EDATE", "JDATE", "SDATE", "YMDHMS", "QYR", "MOYR", "WKYR")
_ORIGIN = "1582-10-14"  # from which SPSS counts seconds


def read(name: str, data: bytes, encoding: str | None) -> Dataset:
    """The dataset, with the values that it declares missing as missing."""
    import pyreadstat

    if data.startswith(b"$FL3"):
        limits.check(f"{name}, unpacked,", _unpacked_size(data), "bytes")
    _, header = pyreadstat.read_sav(io.BytesIO(data), metadataonly=True, encoding=encoding)
    width = len(header.column_names)
    check_shape(name, header.number_rows or 0, width)
    # A header need not count the rows. One row over the limit is then enough to be refused.
    row_limit = 0 if header.number_rows else limits.MOST["fields"] // max(width, 1) + 1
    frame, details = pyreadstat.read_sav(
        io.BytesIO(data), encoding=encoding, row_limit=row_limit, disable_datetime_conversion=True
    )
    check_shape(name, len(frame), width)

    columns = []
    for heading, series in frame.items():
        display = details.original_variable_types.get(heading) or ""
        if display.startswith(_DATE_FORMATS) and series.dtype.kind == "f":
            columns.append(dates_of(series.to_numpy(), _ORIGIN, "s"))
        else:
            columns.append(series.to_numpy())
    return Dataset(
        name,
        frame_of(name, list(frame), columns),
        title=details.file_label or "",
        value_labels=details.variable_value_labels,
        variable_labels={key: text or "" for key, text in details.column_names_to_labels.items()},
    )


def _unpacked_size(data: bytes) -> int:
    """A .zsav ends with where its last block starts once unpacked, and that block's size."""
    order = "<" if data[64] else ">"  # the layout code there is 2 or 3
    start, packed_start, size, packed_size = struct.unpack(f"{order}qqii", data[-24:])
    is_block = 0 < packed_start < packed_start + packed_size < len(data)
    return start + size if is_block else 0
