"""Marking each row with its stratum and its covariates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.reading import covariates, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Marks, RawTable


def mark_strata(table: RawTable, by: Mapping[str, str]) -> RawTable:
    """`by` has the column for each of the user's names."""
    return mark(table, _strata_marks(table.frame, by))


def _strata_marks(frame: pd.DataFrame, by: Mapping[str, str]) -> Marks:
    """Each row's stratum. The strata are ordered by each column in turn."""
    ranks = np.zeros((len(frame), len(by)), int)
    orders = []
    for position, column in enumerate(by.values()):
        codes, texts = row_filter.factorize(frame[column])
        order = row_filter.ordered_texts(frame[column])
        ranks[:, position] = pd.Index(order).get_indexer(pd.Index(texts))[codes]
        orders.append(order)
    distinct_ranks, stratum = np.unique(ranks, axis=0, return_inverse=True)
    labels = tuple(
        tuple(order[rank] for order, rank in zip(orders, row, strict=True))
        for row in distinct_ranks
    )
    if by and len(labels) < 2:
        raise InputError(
            f"There is only one stratum in {listing(by)} ({listing(labels[0] if labels else ())}). "
            "Leave out strata=."
        )
    if len({", ".join(label) for label in labels}) < len(labels):
        raise InputError(f"Two strata of {listing(by)} have one name. Remove the commas in them.")
    return Marks(frame.index, stratum.ravel(), tuple(by), labels)


def marks_with_covariates(
    table: RawTable, columns: Mapping[str, str], decimal: str | None, notes: Notes
) -> Marks:
    assert table.marks
    if not columns:
        return table.marks
    parsed = {
        key: covariates.parse_column(table, column, decimal, notes)
        for key, column in columns.items()
    }
    return replace(
        table.marks,
        levels={key: covariate.categories for key, covariate in parsed.items()},
        covariates=np.hstack([covariate.values for covariate in parsed.values()]),
    )


def mark_exposure(table: RawTable, marks: Marks, is_shared: bool, notes: Notes) -> RawTable:
    """A second table, with the rows of each stratum. Strata share what it does not tell apart."""
    numbered = replace(table, frame=table.frame.reset_index(drop=True))
    rows_by_stratum = []
    for label in marks.labels:
        matching = numbered
        for key, text in zip(marks.by, label, strict=True):
            try:
                matching = row_filter.matching_rows(matching, key, text)
            except InputError as error:
                advice = f"If it is a sum of other strata, give aggregates={[text]!r}."
                raise InputError(f"{error} {advice}") from None
        rows_by_stratum.append(matching.frame.index.to_numpy())
    for key in marks.by:
        if not row_filter.columns_for(table.frame, key):
            notes.add(
                f"{table.name} has no column {key!r}, so each {key} was given all of its exposure.",
                caution=not (is_shared or row_filter.is_of_events(key)),
            )
    frame = table.frame.iloc[np.concatenate(rows_by_stratum)]
    stratum = np.repeat(np.arange(len(rows_by_stratum)), list(map(len, rows_by_stratum)))
    return mark(replace(table, frame=frame), Marks(frame.index, stratum, marks.by, marks.labels))


def mark(table: RawTable, marks: Marks) -> RawTable:
    """The table with these marks, which have an element for each of its rows."""
    frame = table.frame.reset_index(drop=True)
    most_values = frame.groupby(marks.stratum).nunique(dropna=False).max()
    fixed = tuple(frame.columns[most_values <= 1])
    return replace(table, frame=frame, marks=replace(marks, fixed=fixed))
