"""Stata's .dta files, of any version that pandas reads."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError
from apcstan.reading.dataset import Dataset, check_shape, dates_of, frame_of
from apcstan.reading.notes import Notes

_FIRST_IN_UNICODE = 118  # the version of the format that Stata 14 brought in
_MISSING = 2_147_483_621  # in value labels, the code of "."; those of .a to .z follow it
# A date's format, with the unit that it counts from 1960 and how many of those make one step.
# %ty is left out, since it is the year itself.
_DATES = {
    "%tc": ("s", 0.001),
    "%tC": ("s", 0.001),
    "%td": ("D", 1),
    "%d": ("D", 1),
    "%tw": ("D", 365.25 / 52),
    "%tm": ("M", 1),
    "%tq": ("M", 3),
    "%th": ("M", 6),
}


class _WholeReads(io.BytesIO):
    """pandas takes a short read for the end, and would lose a cut file's last labels."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        is_probe_for_more = size in (2, 4) and not data
        if size is not None and len(data) < size and not is_probe_for_more:
            raise EOFError("it ends too soon")
        return data


def read(name: str, data: bytes, encoding: str | None, notes: Notes) -> Dataset:
    """The dataset, with all of Stata's missing values (., .a to .z) as missing."""
    if data.startswith(b"<") and b"</stata_dta>" not in data[-1024:]:
        raise EOFError("it ends too soon")
    reader: Any = pd.read_stata(
        _WholeReads(data), convert_dates=False, convert_categoricals=False, iterator=True
    )
    # Python's strings let rows share a long text, of which Arrow's would make a copy for each.
    shared_texts = pd.option_context("mode.string_storage", "python")
    with reader, shared_texts, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UnicodeWarning)
        variable_labels = reader.variable_labels()
        # pandas has no public way to ask for these, short of reading and converting the rows.
        rows, version = reader._nobs, reader._format_version  # noqa: SLF001
        formats, label_names = reader._fmtlist, reader._lbllist  # noqa: SLF001
        check_shape(name, rows, len(formats))
        frame = reader.read()
        label_sets = reader.value_labels()
    if any(warning.category is UnicodeWarning for warning in caught):
        notes.add(f"Some text in {name} is not UTF-8, and was read as Latin-1.")

    recode = _recoder(name, encoding) if version < _FIRST_IN_UNICODE else str
    headings = [recode(heading) for heading in frame]
    columns = [
        _column(series, display, recode)
        for (_, series), display in zip(frame.items(), formats, strict=True)
    ]
    labels_by_set = {
        set_name: {int(code): recode(text) for code, text in labels.items() if code < _MISSING}
        for set_name, labels in label_sets.items()
    }
    return Dataset(
        name,
        frame_of(name, headings, columns),
        title=recode(reader.data_label),
        value_labels={
            heading: labels_by_set[set_name]
            for heading, set_name in zip(headings, label_names, strict=True)
            if set_name in labels_by_set
        },
        variable_labels={recode(key): recode(text) for key, text in variable_labels.items()},
    )


def _column(series: pd.Series, display: str, recode: Callable[[str], str]) -> Any:
    if series.dtype.kind not in "iuf":
        texts = series.to_numpy(object)
        recoded = {text: recode(text) for text in set(texts)}
        return np.array([recoded[text] for text in texts], object)
    for start, (unit, step) in _DATES.items():
        if display.replace("%-", "%").startswith(start):
            return dates_of(series.to_numpy(float) * step, "1960", unit)
    return series.to_numpy()


def _recoder(name: str, encoding: str | None) -> Callable[[str], str]:
    """Old files do not state their encoding, and pandas takes them all for Latin-1."""

    def recode(text: str) -> str:
        if text.isascii():
            return text
        stored = text.encode("latin-1")
        try:
            return stored.decode(encoding or "utf-8")
        except (LookupError, UnicodeError, TypeError) as error:
            if not encoding:
                return stored.decode("cp1252", errors="replace")
            raise InputError(f"{name} is not in {encoding}. Give another encoding=.") from error

    return recode
