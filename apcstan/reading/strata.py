"""Reading a table with its strata and covariates.

Each row is marked, and all are then read at once. So every choice of the reader, such as a
group's width, a unit or a merged last age, is the same in all strata, and is noted once.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, row_filter
from apcstan.reading import covariates as covariate_columns
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Marks, RawTable
from apcstan.reading.reader import locate_tables, read_sources
from apcstan.tables.table import Table

_TOTAL = re.compile(
    r"(grand )?totals?|all( (sexes|persons|people|causes|races|regions|areas))?|both( sexes)?"
    r"|persons|insgesamt|ensemble|ambos sexos"
)


def read_stack(
    source: Any,
    strata: Any,
    covariates: Any,
    options: Mapping[str, Any],
    other: list[str],
    quiet: bool = False,
) -> Table:
    """A `Stack`. `options` are those of `read`, and `other` the caller's, for a suggestion.

    If `quiet`, cautions are kept in the table's notes and not warned of.
    """
    if isinstance(source, Table):
        raise InputError(
            "A Table is one population, and has no other columns. For strata= or covariates=, "
            "give the DataFrame or the file."
        )
    notes = Notes(quiet=quiet)
    located = locate_tables(source, options, other, notes)
    main, *second = located.tables
    by = _find_columns(main, "strata", strata)
    of_covariates = _find_columns(main, "covariates", covariates)
    time_scales = list(located.times.values())[:2]
    for column in by.values():
        if column in time_scales:
            raise InputError(f"{column} is a time scale of the table, and cannot be strata= too.")

    for column in by.values():
        main = _without_total_stratum(main, column, notes)
    main = _mark(main, _strata_marks(main.frame, by))
    marks = _marks_with_covariates(main, of_covariates, located.options.get("decimal"), notes)

    # A name such as "smoking rate" must not be taken for one of the table's measures.
    needed = {*located.times.values(), *by.values()}
    for name in located.user_columns.values():
        needed.update(column_names.matching_columns(main.frame, name))
    frame = main.frame.drop(columns=set(of_covariates.values()) - needed)
    tables = [replace(main, frame=frame, marks=marks)]
    if second:
        tables.append(_mark_exposure(second[0], marks, notes))
    stack = read_sources(tables, located.options, quiet)
    return replace(stack, source=replace(stack.source, notes=notes.close() + stack.source.notes))


def _find_columns(table: RawTable, option: str, names: Any) -> dict[str, str]:
    """The column that each name means. A stratum's may be named loosely, as in `where=`."""
    if names is None:
        return {}
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, list | tuple | pd.Index):
        raise InputError(f"{option} is a {type(names).__name__}. Give a column's name, or a list.")
    columns: dict[str, str] = {}
    for key in map(str, names):
        if option == "strata":
            matches = row_filter.columns_for(table.frame, key)
        else:
            matches = column_names.matching_columns(table.frame, key)
        if not matches:
            raise InputError(
                f"{table.name} has no column {key!r} for {option}=.{suggestion(key, table.frame)} "
                f"The columns are {listing(table.frame, 20)}."
            )
        if matches[0] in columns.values():
            raise InputError(f"{option}= names {matches[0]} twice. Give it once.")
        columns[key] = matches[0]
    return columns


def _without_total_stratum(table: RawTable, column: str, notes: Notes) -> RawTable:
    """The table without the rows that add up other strata. Every stratum must have a name."""
    codes, texts = row_filter.factorize(table.frame[column])
    if "" in texts:
        row = int(np.argmax(codes == texts.index("")))
        raise InputError(
            f"{column} is empty ({table.place(row)} of {table.name}), and every stratum needs a "
            "name. Name it, or drop those rows."
        )
    totals = [text for text in texts if _TOTAL.fullmatch(column_names.words(text))]
    if not totals or len(texts) - len(totals) < 2:
        return table
    notes.caution(
        f"The rows where {column} is {listing(totals)} were set aside, since they would "
        "count the other strata twice. total() adds those up."
    )
    kept = ~np.isin(codes, [texts.index(text) for text in totals])
    return replace(table, frame=table.frame[kept])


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


def _marks_with_covariates(
    table: RawTable, columns: Mapping[str, str], decimal: str | None, notes: Notes
) -> Marks:
    assert table.marks
    if not columns:
        return table.marks
    parsed = {
        key: covariate_columns.parse_column(table, column, decimal, notes)
        for key, column in columns.items()
    }
    return replace(
        table.marks,
        levels={key: covariate.categories for key, covariate in parsed.items()},
        covariates=np.hstack([covariate.values for covariate in parsed.values()]),
    )


def _mark_exposure(table: RawTable, marks: Marks, notes: Notes) -> RawTable:
    """A second table, with the rows of each stratum. Strata share what it does not tell apart."""
    numbered = replace(table, frame=table.frame.reset_index(drop=True))
    rows_by_stratum = []
    for label in marks.labels:
        matching = numbered
        for key, text in zip(marks.by, label, strict=True):
            matching = row_filter.matching_rows(matching, key, text)
        rows_by_stratum.append(matching.frame.index.to_numpy())
    for key in marks.by:
        if not row_filter.columns_for(table.frame, key):
            notes.add(
                f"{table.name} has no column {key!r}, so each {key} was given all of its exposure.",
                caution=not row_filter.is_of_events(key),
            )
    frame = table.frame.iloc[np.concatenate(rows_by_stratum)]
    stratum = np.repeat(np.arange(len(rows_by_stratum)), list(map(len, rows_by_stratum)))
    return _mark(replace(table, frame=frame), Marks(frame.index, stratum, marks.by, marks.labels))


def _mark(table: RawTable, marks: Marks) -> RawTable:
    frame = table.frame.reset_index(drop=True)
    most_values = frame.groupby(marks.stratum).nunique(dropna=False).max()
    fixed = tuple(frame.columns[most_values <= 1])
    return replace(table, frame=frame, marks=replace(marks, fixed=fixed))
