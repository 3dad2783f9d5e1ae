"""The raw files of the WHO Mortality Database, whose columns Deaths1 to Deaths26 are no ages.

The first column is all ages, and the last is unknown age. Each row's `Frmat` says which ages the
others hold, and a country's format changes over the years. The populations are laid out alike.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import column_names, numbers, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.tables import labels

LAYOUT = "WHO Mortality Database"
_NUMBERED = re.compile(r"(deaths|pop) ?(\d\d?)")
_OF_INFANTS = re.compile(r"im (frmat|deaths ?\d)|lb")  # deaths by days of life, and live births
_UNKNOWN = "unknown"
_FEWEST_COLUMNS = 5  # of the 26, since a user may have kept only some ages
_SEXES = {"1": "Male", "2": "Female", "9": "Unspecified"}

# The first age in each of the columns 2 to 25. A wider group stands in the column of its first age.
_STARTS = [0, 1, 2, 3, 4, *range(5, 100, 5)]
_STARTS_BY_FORMAT = {
    0: _STARTS,
    1: [0, 1, 2, 3, 4, *range(5, 90, 5)],
    2: [0, 1, *range(5, 90, 5)],
    3: [0, 1, 2, 3, 4, *range(5, 80, 5)],
    4: [0, 1, *range(5, 80, 5)],
    5: [0, 1, *range(5, 75, 5)],
    6: [0, 1, *range(5, 70, 5)],
    7: [0, 1, *range(5, 80, 10)],
    8: [0, 1, *range(5, 70, 10)],
    9: [],  # all ages only
}


def is_header(texts: Iterable[str]) -> bool:
    texts = list(texts)
    is_named = all(column_names.matching_columns(texts, name) for name in ("year", "frmat"))
    return is_named and len(_numbered(texts)) >= _FEWEST_COLUMNS


def interpret(table: RawTable, notes: Notes) -> RawTable:
    """The table with a row for each age group of each of its rows."""
    frame = table.frame
    if not is_header(frame):
        return table
    columns = _numbered(frame)
    ages_by_format, format_of_row = _ages_by_format(table)
    has_value = (ages_by_format != "")[format_of_row]
    counts = frame.reindex(columns=[columns.get(number, "") for number in range(1, 27)]).to_numpy(
        object
    )
    has_value &= np.isin(np.arange(2, 27), [*columns, 26])
    values = counts[:, 1:].copy()
    is_ageless = ~has_value[:, :-1].any(axis=1)  # then all of the row's total is of unknown age
    values[is_ageless, -1] = counts[is_ageless, 0]
    codes, texts = row_filter.factorize(pd.Series(values[:, -1]))
    has_value[:, -1] = ~np.isin(texts, ["", "0"])[codes]
    row, age = np.nonzero(has_value)

    # These files have a million rows, and each becomes two dozen. Categories keep that small.
    records = {
        name: _categorical(*row_filter.factorize(frame[name]), row)
        for name in frame
        if name not in columns.values() and not _OF_INFANTS.fullmatch(column_names.words(name))
    }
    for name in column_names.matching_columns(frame, "sex"):
        records[f"{name} name"] = records[name].map(lambda code: _SEXES.get(code, code))
    age_codes, age_texts = pd.factorize(ages_by_format.ravel())
    records["age"] = _categorical(age_codes, age_texts, format_of_row[row] * 25 + age)
    records[VALUE] = values[row, age]
    are_deaths = column_names.words(columns[min(columns)]).startswith("deaths")
    return replace(
        table,
        frame=pd.DataFrame(records, index=frame.index[row]),
        layout=LAYOUT,
        measure="events" if are_deaths else "exposure",
    )


def with_common_ages(
    tables: Sequence[RawTable], periods: tuple[float, float] | None, notes: Notes
) -> list[RawTable]:
    """The tables, with WHO's ages merged into the groups that all the years in use have."""
    of_who = [table for table in tables if table.layout == LAYOUT]
    if not of_who:
        return list(tables)
    years = _years(of_who[0].frame)
    if periods:
        years = years[(years >= periods[0]) & (years <= periods[1])]
    for table in of_who[1:]:
        years = np.intersect1d(years, _years(table.frame))
    formats = {code for table in of_who for code in _formats_in(table.frame, years)}
    starts = [set(_STARTS_BY_FORMAT[code]) for code in formats if _STARTS_BY_FORMAT[code]]
    if len(starts) < 2:
        return list(tables)
    common = set.intersection(*starts)
    groups = _group_names(sorted(common))
    merged = [name for name in groups if name not in _group_names(sorted(set.union(*starts)))]
    notes.add(
        f"The rows have {count_of(len(starts), 'age format')} (Frmat), so finer groups were merged "
        f"into {listing(merged)}. To keep them apart, keep to years of one format with periods=."
    )
    return [_merge_ages(table, common) if table.layout == LAYOUT else table for table in tables]


def _numbered(texts: Iterable[str]) -> dict[int, str]:
    """The columns Deaths1 to Deaths26, or Pop1 to Pop26, by their numbers."""
    matches = ((_NUMBERED.fullmatch(column_names.words(text)), text) for text in texts)
    return {int(match[2]): text for match, text in matches if match and 1 <= int(match[2]) <= 26}


def _group_names(starts: Sequence[float]) -> list[str]:
    return labels.labels_of(starts, [*starts[1:], math.inf])


def _ages_by_format(table: RawTable) -> tuple[Array, Array]:
    """The file's formats x the columns 2 to 26: each age's label, or "". And each row's format."""
    (column,) = column_names.matching_columns(table.frame, "frmat")[:1]
    codes, texts = row_filter.factorize(table.frame[column])
    ages = np.full((len(texts), 25), "", object)
    ages[:, -1] = _UNKNOWN
    for code, text in enumerate(texts):
        if not re.fullmatch(r"0?[0-9]", text):
            raise InputError(
                f"{column} is {text[:20]!r} ({table.place(int(np.argmax(codes == code)))} of "
                f"{table.name}), and WHO's age formats are 00 to 09. Correct it."
            )
        starts = _STARTS_BY_FORMAT[int(text)]
        ages[code, [_STARTS.index(start) for start in starts]] = _group_names(starts)
    return ages, codes


def _categorical(codes: Array, texts: Sequence[str], rows: Array) -> pd.Categorical:
    column = pd.Categorical.from_codes(codes, pd.Index(texts, dtype=object))
    return column.reorder_categories(sorted(texts))[rows]


def _numbers_in(frame: pd.DataFrame, name: str) -> Array:
    (column,) = column_names.matching_columns(frame, name)[:1]
    codes, texts = row_filter.factorize(frame[column])
    return pd.to_numeric(np.array(texts, object), errors="coerce")[codes]


def _years(frame: pd.DataFrame) -> Array:
    return np.unique(_numbers_in(frame, "year"))


def _formats_in(frame: pd.DataFrame, years: Array) -> set[int]:
    in_years = np.isin(_numbers_in(frame, "year"), years)
    return set(np.unique(_numbers_in(frame, "frmat")[in_years]).astype(int).tolist())


def _merge_ages(table: RawTable, starts: set[int]) -> RawTable:
    """The ages of one line of the file follow each other, so each group is a run of rows."""
    frame = table.frame
    codes, texts = row_filter.factorize(frame["age"])
    parsed = [labels.parse(text) for text in texts]
    low = np.array([label.first if label else np.nan for label in parsed])[codes]
    high = np.array([_end_of(label) for label in parsed])[codes]
    follows_on = np.append(False, low[1:] == high[:-1])
    firsts = positions(np.isin(low, list(starts)) | ~follows_on)
    lasts = np.append(firsts[1:], len(frame)) - 1
    spans, span_of_run = np.unique(
        np.nan_to_num(np.c_[low[firsts], high[lasts]], nan=-1, posinf=np.inf),
        axis=0,
        return_inverse=True,
    )
    names = [labels.label_of(*span) if span[0] >= 0 else _UNKNOWN for span in spans]
    values = numbers.parse(frame[VALUE], "a count", ".", table.place, Notes()).values
    merged = {
        "age": np.array(names, object)[span_of_run.ravel()],
        VALUE: np.add.reduceat(values, firsts),
    }
    return replace(table, frame=frame.iloc[firsts].assign(**merged))


def _end_of(label: labels.Label | None) -> float:
    if label is None:
        return np.nan
    return math.inf if label.form == "above" else label.last + 1
