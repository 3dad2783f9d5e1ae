"""Columns that say nothing, or say one thing twice, as codes and their labels do."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.reading import column_names
from apcstan.tables import labels
from apcstan.tables.labels import Label, text_of

_SAMPLED = 1000  # rows that settle most questions about a column


def is_filled(column: pd.Series) -> bool:
    """Whether a column has a value in some row."""
    parts = column.iloc[:_SAMPLED], column
    return any((part.notna() & (part != "")).any() for part in parts)


def filled_columns(frame: pd.DataFrame, columns: Iterable[str]) -> list[str]:
    """The columns that have a value; all of them, if none has."""
    columns = list(columns)
    return [column for column in columns if is_filled(frame[column])] or columns


def twins_of(frame: pd.DataFrame, column: str, among: Iterable[str]) -> list[str]:
    """The other columns that have one value for each value of `column`, and the reverse."""
    sample = frame.iloc[:_SAMPLED]
    return [
        other
        for other in among
        if other != column
        and np.array_equal(_codes(sample[column]), _codes(sample[other]))
        and np.array_equal(_codes(frame[column]), _codes(frame[other]))
    ]


def distinct_scales(frame: pd.DataFrame, columns: list[str]) -> list[str]:
    """Columns that are named for one time scale, less the empty ones and the worse of twins."""
    if len(columns) < 2:
        return columns
    kept, *others = sorted(filled_columns(frame, columns), key=column_names.rank_of)
    rank = column_names.rank_of(kept)
    tied = [column for column in others if column_names.rank_of(column) == rank]
    for twin in twins_of(frame, kept, others):
        better = _better_twin(frame, kept, twin, is_tied=twin in tied)
        if better is not None:
            tied = [column for column in tied if column != twin]
            kept = better
    return [kept, *tied]


def _codes(column: pd.Series) -> Array:
    """The values, numbered as they first appear, so that twins have the same numbers."""
    return pd.factorize(column, use_na_sentinel=False)[0]


def _better_twin(frame: pd.DataFrame, first: str, second: str, is_tied: bool) -> str | None:
    """The one that has the labels, or None where the two tell of different ages or years.

    `first` has the surer name, unless they are tied.
    """
    rows = frame[[first, second]].drop_duplicates()
    ours, theirs = ([labels.parse(text_of(value)) for value in rows[name]] for name in rows)
    pairs = [(one, other) for one, other in zip(ours, theirs, strict=True) if one and other]
    if 2 * len(pairs) < len(rows):
        return second if 2 * sum(map(bool, theirs)) >= len(rows) else first
    is_bare, twin_is_bare = (
        all(label.form == "point" for label in side) for side in zip(*pairs, strict=True)
    )
    agree = 2 * sum(_overlap(one, other) for one, other in pairs) > len(pairs)
    if agree:
        says_more = (is_bare and not twin_is_bare) or sum(map(bool, theirs)) > sum(map(bool, ours))
        return second if is_tied and says_more else first
    if is_bare == twin_is_bare:
        return None
    bare, worded = (0, second) if is_bare else (1, first)
    return worded if _count_groups([pair[bare].first for pair in pairs]) else None


def _count_groups(numbers: list[float]) -> bool:
    """Whether numbers are such as 1, 2, 3: too close together for ages of groups, and no years."""
    steps = np.diff(sorted(numbers))
    return max(numbers) < labels.LEAST_YEAR and 2 * int((steps == 1).sum()) > len(steps)


def _overlap(one: Label, other: Label) -> bool:
    return one.first <= other.last and other.first <= one.last
