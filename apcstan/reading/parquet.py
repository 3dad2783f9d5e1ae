"""Parquet files."""

import decimal
from typing import Any

import numpy as np
import pandas as pd

from apcstan.reading.dataset import Dataset, check_shape, frame_of
from apcstan.tables import limits
from apcstan.tables.labels import text_of


def read(name: str, data: bytes) -> Dataset:
    import pyarrow
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    chunks = _chunks(file.metadata)
    check_shape(name, file.metadata.num_rows, file.metadata.num_columns)
    limits.check(f"{name}, unpacked,", sum(chunk.num_values for chunk in chunks), "fields")
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    limits.check(f"{name}, unpacked,", size, "bytes")

    # Read as a dictionary, a text that many rows share takes memory only once.
    schema = file.schema_arrow
    shared = {chunk.path_in_schema for chunk in chunks if chunk.has_dictionary_page}
    shared -= {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    text_types = (pyarrow.string(), pyarrow.large_string())
    texts = {field.name for field in schema if field.type in text_types} & shared
    file = pyarrow.parquet.ParquetFile(
        pyarrow.BufferReader(data), read_dictionary=texts, page_checksum_verification=True
    )
    table = file.read(use_threads=False)
    table.validate(full=True)
    frame = table.to_pandas(date_as_object=False, use_threads=False)

    rows = None
    if any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif not frame.index.equals(pd.RangeIndex(len(frame))):
        rows = pd.Index(frame.index.to_numpy())
    headings = [_heading(key) for key in frame.columns]
    columns = [
        _column(series, is_text=heading in texts)
        for heading, (_, series) in zip(headings, frame.items(), strict=True)
    ]
    return Dataset(name, frame_of(name, headings, columns, rows))


def _chunks(metadata: Any) -> list[Any]:
    groups = [metadata.row_group(group) for group in range(metadata.num_row_groups)]
    return [group.column(column) for group in groups for column in range(group.num_columns)]


def _heading(key: Any) -> str:
    """pandas can store headings of several levels."""
    return " ".join(map(text_of, key)).strip() if isinstance(key, tuple) else text_of(key)


def _column(series: pd.Series, is_text: bool) -> Any:
    if is_text:
        return series.to_numpy(object)
    if series.dtype != object:
        return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
    first = next(iter(series.dropna()), None)
    if isinstance(first, decimal.Decimal):
        return series.to_numpy(float, na_value=np.nan)
    if isinstance(first, str | bool | None):
        return series.to_numpy()
    return series.map(str, na_action="ignore").to_numpy(object)  # lists, bytes, times of day
