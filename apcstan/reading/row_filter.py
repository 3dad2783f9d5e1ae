"""One population out of several: `where=`, and the message that asks for it."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, respondents, sexes, time_parts, twins
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.respondents import combinations
from apcstan.tables.labels import plain_spelling, text_of

_OF_MEASURES = r"\b(measure|metric)\b"
_OF_CAUSES = column_names.STRATA["cause"] + r"|\b(icd|cancer|diagnosis|mechanism|intent)\b"
# Columns that may name a measure or a disease, and may as well name something else.
_OF_KINDS = r"\b(indicator|type|variable|statistics?|series|outcome|condition|category|cod)\b"
_ALL_CAUSES = re.compile(
    r"((all|any|total|overall|causes?|of|from|deaths?|mortality|icd|10)( |$))+"
    r"|(alle|todas|toutes|insgesamt)\b.*|.*\b(a ?00 y ?\d\d|a r v y)\b.*|aaa"  # ICD's whole range
)
_LONGEST_SUBJECT = 200  # characters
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
    return bool(re.search(f"{_OF_CAUSES}|{_OF_MEASURES}", column_names.words(str(key))))


def is_of_causes(key: object) -> bool:
    return bool(re.search(_OF_CAUSES, column_names.words(str(key))))


def subject_of(frame: pd.DataFrame) -> tuple[tuple[str, str], ...]:
    """The columns that name one cause or measure for all the rows, with that name."""
    return _constants(frame, [column for column in frame.columns if _is_of_subject(column)])


def population_of(frame: pd.DataFrame) -> tuple[tuple[str, str], ...]:
    """The columns that name one place or sex for all the rows, with that name, if not a total's."""
    columns = [
        column
        for kind in ("place", "sex")
        for column in frame.columns
        if re.search(column_names.STRATA[kind], column_names.words(str(column)))
        and not column_names.is_code(str(column))
    ]
    constants = _constants(frame, columns)
    return tuple((column, text) for column, text in constants if not _is_everyone(column, text))


def _is_everyone(column: str, text: str) -> bool:
    return is_called_total(text) or (sexes.is_column(column) and sexes.of_value(text) == "both")


def _is_of_subject(key: object) -> bool:
    return is_of_events(key) or bool(re.search(_OF_KINDS, column_names.words(str(key))))


def _constants(frame: pd.DataFrame, columns: Sequence[Any]) -> tuple[tuple[str, str], ...]:
    """Those of the columns that have one text with a letter in it, each with that text."""
    constants = []
    for column in columns:
        _, texts = factorize(frame[column])
        if len(texts) == 1 and any(map(str.isalpha, texts[0])):
            constants.append((str(column), texts[0][:_LONGEST_SUBJECT]))
    return tuple(constants)


def is_called_all_causes(name: str) -> bool:
    return bool(_ALL_CAUSES.fullmatch(column_names.words(name)))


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


def filter_rows(
    tables: Sequence[RawTable], where: Any, notes: Notes, listable: Collection[str] = ()
) -> list[RawTable]:
    """Each table with only the rows asked for. A key need not be in every table.

    A key that is `listable`, since it is summed over or tells strata apart, may have a list.
    """
    if not isinstance(where, Mapping | None):
        raise InputError(f"where is {where!r}. Give a mapping, as in {{'sex': 'Female'}}.")
    tables = list(tables)
    for key, wanted in (where or {}).items():
        _check_key(tables, key, wanted, notes)
        if not pd.api.types.is_list_like(wanted):
            tables = [matching_rows(table, key, text_of(wanted)) for table in tables]
            notes.add(f"Only rows where {key} is {wanted}.")
        elif len(wanted) and column_names.matching_columns(listable, key):
            names = sorted(map(text_of, wanted))
            tables = _listed_rows(tables, key, names)
            notes.add(f"Only rows where {key} is one of {listing(names)}.")
        else:
            raise InputError(
                f"where has several values for {key!r}. Give one, add them up with "
                f"sum_over={key!r}, or fit them together with strata={key!r}."
            )
    return tables


def _listed_rows(tables: list[RawTable], key: object, names: list[str]) -> list[RawTable]:
    """Each name must be in some table. What only one lacks is judged when the sums are made."""
    listed = []
    unseen = set(names)
    for table in tables:
        if columns_for(table.frame, key):
            matching, unmatched = rows_of_any(table, key, names)
            if matching.frame.empty:
                raise _no_row_error(table, key, unmatched[0])
            unseen &= set(unmatched)
            listed.append(matching)
        else:
            listed.append(table)
    if unseen:
        table = next(table for table in tables if columns_for(table.frame, key))
        raise _no_row_error(table, key, min(unseen))
    return listed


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
    if not columns_for(table.frame, key):
        return table
    matching, unmatched = rows_of_any(table, key, [wanted])
    if unmatched:
        raise _no_row_error(table, key, wanted)
    return replace(table, frame=matching.frame)


def rows_of_any(table: RawTable, key: object, names: Sequence[str]) -> tuple[RawTable, list[str]]:
    """The rows where the column for `key` has one of the names; and the names that no row has."""
    candidates = columns_for(table.frame, key)
    kept = np.zeros(len(table.frame), bool)
    unmatched = list(names)
    for column in _with_twins(table.frame, candidates):
        codes, texts = factorize(table.frame[column])
        matches = _matching_texts(texts, unmatched, sexes.is_column(candidates[0]))
        kept |= np.isin(codes, [code for of_name in matches.values() for code in of_name])
        unmatched = [name for name in unmatched if name not in matches]
        if not unmatched:
            break
    listed = (*table.listed, candidates[0])
    return replace(table, frame=table.frame[kept], listed=listed), unmatched


def _no_row_error(table: RawTable, key: object, wanted: str) -> InputError:
    column = columns_for(table.frame, key)[0]
    _, texts = factorize(table.frame[column])
    return InputError(
        f"No row of {table.name} has {column} {wanted!r}.{suggestion(wanted, texts)} "
        f"The values are {listing(texts, 30)}."
    )


def _matching_texts(texts: list[str], names: list[str], are_sexes: bool) -> dict[str, list[int]]:
    """For each name that has any, the positions of the same text, or else of another spelling."""
    folds: list[Callable[[str], str | None]] = [str, plain_spelling, lambda text: text.lstrip("0")]
    if are_sexes and len(texts) <= _MOST_SEXES:
        folds.append(lambda text: sexes.of_value(text, texts) or None)
    matches: dict[str, list[int]] = {}
    for fold in folds:
        if len(matches) == len(names):
            break
        by_fold = defaultdict(list)
        for code, text in enumerate(texts):
            by_fold[fold(text)].append(code)
        by_fold.pop(None, None)
        matches = {name: by_fold[fold(name)] for name in names if fold(name) in by_fold} | matches
    return matches


def _with_twins(frame: pd.DataFrame, columns: list[str]) -> Iterator[str]:
    """The columns, and then the labels of their codes, which are seldom needed and slow to find."""
    yield from columns
    others = [name for name in frame if name not in columns and not column_names.role_of(name)]
    if frame[columns[0]].nunique() > 1:
        yield from twins.twins_of(frame, columns[0], others)
    else:  # every column that is constant would be its twin, and labels come next to their codes
        after = frame.columns.get_loc(columns[0]) + 1
        likely = (*frame.columns[after : after + 1], f"{columns[0]} code", f"{columns[0]} name")
        neighbours = [name for name in likely if name in others]
        yield from twins.twins_of(frame, columns[0], neighbours)


def check_one_population(table: RawTable, cell: Array, used: Collection[str], notes: Notes) -> None:
    """Refuse rows that share a cell and differ in a label, such as sex."""
    cell_count = len(np.unique(cell))
    strata = _strata_within_cells(table, cell, cell_count, used, notes)
    advice = respondents.advice(table) if cell_count < len(cell) else ""
    if advice:
        by = f" (by {listing(strata)})" if strata else ""
        raise InputError(
            f"{advice} If it is a table of several populations{by}, pick one with where=."
        )
    if strata:
        raise InputError(_request_for_one(table, strata))


def _request_for_one(table: RawTable, strata: Mapping[str, list[str]]) -> str:
    """One of several places may be picked, but one of the weeks would pass for its whole year."""
    of_time = [column for column, texts in strata.items() if time_parts.unit_of(column, texts)]
    others = {column: texts for column, texts in strata.items() if column not in of_time}
    sentences = []
    if others:
        first = next(iter(others))
        example = ", ".join(f"{column!r}: {texts[0][:80]!r}" for column, texts in others.items())
        held = "; ".join(f"{column}: {listing(texts, 30)}" for column, texts in others.items())
        sentences.append(
            f"{table.name} holds several populations ({held}). Pick one, as in "
            f"where={{{example}}}. Or add them up, as in sum_over={first!r}, or fit them together, "
            f"with strata={first!r}."
        )
    if of_time:
        sentences.append(
            f"{table.name} divides each year by {of_time[0]}. Add those rows up with "
            f"sum_over={of_time[0]!r}."
        )
    return " ".join(sentences)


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
