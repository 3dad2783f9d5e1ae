"""One population out of several: `where=`, and the message that asks for it."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, respondents, sexes, twins
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.respondents import combinations
from apcstan.tables.labels import plain_spelling, text_of

_OF_EVENTS = (
    column_names.STRATA["cause"] + r"|\b(icd|cancer|diagnosis|measure|metric|mechanism|intent)\b"
)
_MOST_SEXES = 6  # values in a column of them, with a total and an unknown
_TOTAL = re.compile(
    r"(grand )?totals?|all( (sexes|persons|people|causes|races|regions|areas))?|both( sexes)?"
    r"|persons|insgesamt|ensemble|ambos sexos"
)


def factorize(column: pd.Series) -> tuple[Array, list[str]]:
    """A code for each row, and the text of each code."""
    value_codes, values = pd.factorize(column, use_na_sentinel=False)
    # Values that differ, as 1 and "1" do, can have one text.
    text_codes, texts = pd.factorize(np.array([text_of(value) for value in values], dtype=object))
    return text_codes[value_codes], list(texts)


def ordered_texts(column: pd.Series) -> list[str]:
    """The distinct texts: as a categorical orders them, or else with numbers by their size."""
    _, texts = factorize(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [text for text in map(text_of, column.dtype.categories) if text in texts]
    return sorted(texts, key=lambda text: (_pad_numbers(text), text))


def _pad_numbers(text: str) -> str:
    return re.sub(r"\d+", lambda number: number[0].zfill(20), text)


def is_of_events(key: object) -> bool:
    """Whether a column divides the events and not the people, as a cause does."""
    return bool(re.search(_OF_EVENTS, column_names.words(str(key))))


def is_called_total(name: str) -> bool:
    return bool(_TOTAL.fullmatch(column_names.words(name)))


def columns_for(frame: pd.DataFrame, key: object) -> list[str]:
    """The columns that a key of `where` may mean: by name, by a word, or by a synonym."""
    word = column_names.words(str(key))
    exact = column_names.matching_columns(frame, key)
    if exact or not word:
        return exact
    matches = _columns_with_word(frame, word)
    if not matches and (stem := re.sub(r" (name|label)$", "", word)) != word:
        matches = _columns_with_word(frame, stem)  # location_name, in a file that has location
    return sorted(dict.fromkeys(matches), key=column_names.is_code)


def _columns_with_word(frame: pd.DataFrame, word: str) -> list[str]:
    synonyms = [pattern for pattern in column_names.STRATA.values() if re.fullmatch(pattern, word)]
    matches = []
    for pattern in [rf"\b{re.escape(word)}s?\b", *synonyms[:1]]:
        matches += [column for column in frame if re.search(pattern, column_names.words(column))]
    return matches


def filter_rows(tables: Sequence[RawTable], where: Any, notes: Notes) -> list[RawTable]:
    """Each table with only the rows asked for. A key need not be in every table."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where is {where!r}. Give a mapping, as in {{'sex': 'Female'}}.")
    tables = list(tables)
    for key, wanted in (where or {}).items():
        if isinstance(wanted, list | tuple | set):
            raise InputError(
                f"where has several values for {key!r}. Give one, or add them up first."
            )
        _check_key(tables, key, wanted, notes)
        tables = [matching_rows(table, key, text_of(wanted)) for table in tables]
        notes.add(f"Only rows where {key} is {wanted}.")
    return tables


def _check_key(tables: list[RawTable], key: object, wanted: object, notes: Notes) -> None:
    """Refuse a key of `where` that no table has, and note each table that lacks it."""
    lacking = [table for table in tables if not columns_for(table.frame, key)]
    if len(lacking) == len(tables):
        columns = list(dict.fromkeys(column for table in tables for column in table.frame))
        raise InputError(
            f"There is no column {key!r} for where=.{suggestion(key, columns)} The columns are "
            f"{listing(columns, 20)}."
        )
    for table in lacking:
        note = f"{table.name} has no column {key!r}, so where= did not filter it."
        # Everyone is at risk of every cause, so a population has no column for one.
        if table is not tables[0] and is_of_events(key):
            notes.add(note)
        else:
            notes.caution(f"{note} Check that all of it is for {key} {wanted}.")


def matching_rows(table: RawTable, key: object, wanted: str) -> RawTable:
    """The rows where the column for `key` is `wanted`; all of them, if it has no such column."""
    candidates = columns_for(table.frame, key)
    if not candidates:
        return table
    for column in _with_twins(table.frame, candidates):
        codes, texts = factorize(table.frame[column])
        if matches := matching_texts(texts, wanted, sexes.is_column(candidates[0])):
            return replace(table, frame=table.frame[np.isin(codes, matches)])
    _, texts = factorize(table.frame[candidates[0]])
    raise InputError(
        f"No row of {table.name} has {candidates[0]} {wanted!r}.{suggestion(wanted, texts)} "
        f"The values are {listing(texts, 30)}."
    )


def matching_texts(texts: Sequence[str], wanted: str, are_sexes: bool) -> list[int]:
    """The positions of the same text; else of it in another spelling, or another word for a sex."""
    for fold in (str, plain_spelling, lambda text: text.lstrip("0")):
        folded = fold(wanted)
        if matches := [code for code, text in enumerate(texts) if fold(text) == folded]:
            return matches
    sex = sexes.of_value(wanted) if are_sexes else ""
    if not sex or len(texts) > _MOST_SEXES:
        return []
    return [code for code, text in enumerate(texts) if sexes.of_value(text, texts) == sex]


def _with_twins(frame: pd.DataFrame, columns: list[str]) -> Iterator[str]:
    """The columns, and then the labels of their codes, which are seldom needed and slow to find."""
    yield from columns
    others = [name for name in frame if name not in columns and not column_names.role_of(name)]
    if frame[columns[0]].nunique() > 1:
        yield from twins.twins_of(frame, columns[0], others)
    else:  # every column that is constant would be its twin, and labels come next to their codes
        after = frame.columns.get_loc(columns[0]) + 1
        neighbours = [name for name in frame.columns[after : after + 1] if name in others]
        yield from twins.twins_of(frame, columns[0], neighbours)


def check_one_population(table: RawTable, cell: Array, used: Collection[str], notes: Notes) -> None:
    """Refuse rows that share a cell and differ in a label, such as sex. Nothing is summed."""
    cell_count = len(np.unique(cell))
    strata = _strata_within_cells(table, cell, cell_count, used, notes)
    advice = respondents.advice(table) if cell_count < len(cell) else ""
    if advice:
        by = f" (by {listing(strata)})" if strata else ""
        raise InputError(
            f"{advice} If it is a table of several populations{by}, pick one with where=."
        )
    if strata:
        example = ", ".join(f"{column!r}: {texts[0]!r}" for column, texts in strata.items())
        held = "; ".join(f"{column}: {listing(texts, 30)}" for column, texts in strata.items())
        raise InputError(
            f"{table.name} holds several populations ({held}). Pick one, as in where={{{example}}}."
        )


def _strata_within_cells(
    table: RawTable, cell: Array, cell_count: int, used: Collection[str], notes: Notes
) -> dict[str, list[str]]:
    """The unused columns that tell the rows of one cell apart, with their texts."""
    strata: dict[str, list[str]] = {}
    partitions: list[Array] = []
    unused = [column for column in table.frame if column not in used]
    for column in sorted(unused, key=column_names.is_code):
        if column_names.is_measure(column) or column_names.words(column) == "notes":
            continue
        is_stratum = column_names.is_stratum(column)
        if cell_count == len(cell) and not is_stratum:
            continue
        codes, texts = factorize(table.frame[column])
        if not 1 < len(texts) <= len(cell) / 3:
            continue
        if any((codes == partition).all() for partition in partitions):
            continue  # another column again, as a code repeats a name
        partitions.append(codes)
        _, distinct_rows = combinations([cell, codes])
        if len(distinct_rows) > cell_count:
            strata[column] = texts
        elif is_stratum:
            notes.caution(f"The rows differ in {column} ({listing(texts, 5)}), and all were used.")
    return strata
