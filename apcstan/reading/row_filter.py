"""One population out of several: `where=`, and the message that asks for it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, respondents
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.respondents import combinations
from apcstan.tables.labels import text_of

_OF_EVENTS = (
    column_names.STRATA["cause"] + r"|\b(icd|cancer|diagnosis|measure|metric|mechanism|intent)\b"
)


def texts(column: pd.Series) -> tuple[Array, list[str]]:
    """A code for each row, and the text of each code."""
    codes, values = pd.factorize(column, use_na_sentinel=False)
    merged, distinct = pd.factorize(np.array([text_of(value) for value in values], dtype=object))
    return merged[codes], list(distinct)


def in_order(column: pd.Series) -> list[str]:
    """The distinct texts: as a categorical orders them, or else with numbers by their size."""
    present = texts(column)[1]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return [text for text in map(text_of, column.dtype.categories) if text in present]
    return sorted(present, key=lambda t: (re.sub(r"\d+", lambda m: m[0].zfill(20), t), t))


def is_of_events(key: object) -> bool:
    """Whether a column divides the events and not the people, as a cause does."""
    return bool(re.search(_OF_EVENTS, column_names.words(str(key))))


def columns_for(frame: pd.DataFrame, key: object) -> list[str]:
    """The columns that a key of `where` may mean: by name, by a word, or by a synonym."""
    word = column_names.words(str(key))
    synonyms = next((p for p in column_names.STRATA.values() if re.fullmatch(p, word)), "$^")
    exact = column_names.named(frame, key)
    patterns = [rf"\b{re.escape(word)}s?\b", synonyms] if word and not exact else []
    near = dict.fromkeys(c for p in patterns for c in frame if re.search(p, column_names.words(c)))
    return exact or sorted(near, key=column_names.is_code)


def picked(sources: Sequence[RawTable], where: Any, notes: Notes) -> list[RawTable]:
    """Each source with only the rows asked for. A key need not be in every source."""
    if not isinstance(where, Mapping | None):
        raise InputError(f"where is {where!r}. Give a mapping, as in {{'sex': 'Female'}}.")
    sources = list(sources)
    for key, wanted in (where or {}).items():
        if isinstance(wanted, list | tuple | set):
            raise InputError(
                f"where has several values for {key!r}. Give one, or add them up first."
            )
        if not any(columns_for(found.frame, key) for found in sources):
            every = list(dict.fromkeys(c for found in sources for c in found.frame))
            raise InputError(
                f"There is no column {key!r} for where=.{suggestion(key, every)} The columns are "
                f"{listing(every, 20)}."
            )
        for found in (found for found in sources if not columns_for(found.frame, key)):
            # Everyone is at risk of every cause, so a population has no column for one.
            harmless = found is not sources[0] and is_of_events(key)
            (notes.add if harmless else notes.caution)(
                f"{found.name} has no column {key!r}, so where= did not filter it."
                + ("" if harmless else f" Check that all of it is for {key} {wanted}.")
            )
        sources = [matching(found, key, text_of(wanted)) for found in sources]
        notes.add(f"Only rows where {key} is {wanted}.")
    return sources


def matching(found: RawTable, key: object, wanted: str) -> RawTable:
    candidates = columns_for(found.frame, key)
    for column in candidates:
        codes, values = texts(found.frame[column])
        for same in (str, str.casefold, lambda text: text.lstrip("0")):
            if matches := [code for code, text in enumerate(values) if same(text) == same(wanted)]:
                return replace(found, frame=found.frame[np.isin(codes, matches)])
    if candidates:
        values = texts(found.frame[candidates[0]])[1]
        raise InputError(
            f"No row of {found.name} has {candidates[0]} {wanted!r}.{suggestion(wanted, values)} "
            f"The values are {listing(values, 30)}."
        )
    return found


def check_single(found: RawTable, cell: Array, used: Collection[str], notes: Notes) -> None:
    """Refuse rows that share a cell and differ in a label, such as sex. Nothing is summed."""
    cells = len(np.unique(cell))
    strata: dict[str, list[str]] = {}
    partitions: list[Array] = []
    for column in sorted((c for c in found.frame if c not in used), key=column_names.is_code):
        known = any(re.search(p, column_names.words(column)) for p in column_names.STRATA.values())
        skipped = (
            column_names.role_of(column)[0] in column_names.MEASURES
            or column_names.words(column) == "notes"
        )
        if skipped or (cells == len(cell) and not known):
            continue
        codes, values = texts(found.frame[column])
        if not 1 < len(values) <= len(cell) / 3 or any((codes == p).all() for p in partitions):
            continue
        partitions.append(codes)
        if len(combinations([cell, codes])[1]) > cells:
            strata[column] = values
        elif known:
            notes.caution(f"The rows differ in {column} ({listing(values, 5)}), and all were used.")
    if cells < len(cell) and (advice := respondents.advice(found)):
        raise InputError(
            f"{advice} If it is a table of several populations"
            + f" (by {listing(strata)})" * bool(strata)
            + ", pick one with where=."
        )
    if strata:
        example = ", ".join(f"{column!r}: {values[0]!r}" for column, values in strata.items())
        held = "; ".join(f"{column}: {listing(values, 30)}" for column, values in strata.items())
        raise InputError(
            f"{found.name} holds several populations ({held}). Pick one, as in where={{{example}}}."
        )
