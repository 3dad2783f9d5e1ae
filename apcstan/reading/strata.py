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
from apcstan.reading import column_names, measures, row_filter
from apcstan.reading import covariates as columns
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import Marks, RawTable
from apcstan.reading.reader import located, read
from apcstan.tables.table import Table

_TOTAL = r"(grand )?totals?|all( (sexes|persons|people|causes|races|regions|areas))?|both( sexes)?"
_TOTAL += r"|persons|insgesamt|ensemble|ambos sexos"


def read_stack(
    source: Any, strata: Any, covariates: Any, options: Mapping[str, Any], other: list[str]
) -> Table:
    """A `Stack`. `options` are those of `read`, and `other` the caller's, for a suggestion."""
    if isinstance(source, Table):
        raise InputError(
            "A Table is one population, and has no other columns. For strata= or covariates=, "
            "give the DataFrame or the file."
        )
    notes = Notes()
    (main, *second), given, options = located(source, options, other, notes)
    by, wanted = _columns(main, "strata", strata), _columns(main, "covariates", covariates)
    times = measures.time_columns(main, given)
    for column in (column for column in by.values() if column in list(times.values())[:2]):
        raise InputError(f"{column} is a time scale of the table, and cannot be strata= too.")
    main = _in_strata(main, by, notes)
    assert main.marks
    found = {k: columns.by_row(main, c, options.get("decimal"), notes) for k, c in wanted.items()}
    marks = replace(main.marks, levels={key: own[0] for key, own in found.items()})
    if found:
        marks = replace(marks, covariates=np.hstack([own[1] for own in found.values()]))
    # A name such as "smoking rate" must not be taken for one of the table's measures.
    needed = {*times.values(), *by.values()}
    needed |= {column for name in given.values() for column in column_names.named(main.frame, name)}
    main = replace(main, frame=main.frame.drop(columns=set(wanted.values()) - needed), marks=marks)
    tables: list[Any] = [main, *(_beside(one, marks, notes) for one in second)]
    table = read(*tables, **options)
    return replace(table, source=replace(table.source, notes=notes.close() + table.source.notes))


def _columns(found: RawTable, option: str, asked: Any) -> dict[str, str]:
    """The column that each name means."""
    keys = [asked] if isinstance(asked, str) else [] if asked is None else asked
    if not isinstance(keys, list | tuple | pd.Index):
        raise InputError(f"{option} is a {type(asked).__name__}. Give a column's name, or a list.")
    made: dict[str, str] = {}
    for key in map(str, keys):
        loose = option == "strata"
        own = (
            row_filter.columns_for(found.frame, key)
            if loose
            else column_names.named(found.frame, key)
        )
        if not own:
            raise InputError(
                f"{found.name} has no column {key!r} for {option}=.{suggestion(key, found.frame)} "
                f"The columns are {listing(found.frame, 20)}."
            )
        if own[0] in made.values():
            raise InputError(f"{option}= names {own[0]} twice. Give it once.")
        made[key] = own[0]
    return made


def _in_strata(found: RawTable, by: Mapping[str, str], notes: Notes) -> RawTable:
    """Marked, and without the rows that add up other strata."""
    for column in by.values():
        codes, texts = row_filter.factorize(found.frame[column])
        if "" in texts:
            raise InputError(
                f"{column} is empty ({found.place(int(np.argmax(codes == texts.index(''))))} of "
                f"{found.name}), and every stratum needs a name. Name it, or drop those rows."
            )
        totals = [text for text in texts if re.fullmatch(_TOTAL, column_names.words(text))]
        if totals and len(texts) - len(totals) > 1:
            notes.caution(
                f"The rows where {column} is {listing(totals)} were set aside, since they would "
                "count the other strata twice. total() adds those up."
            )
            kept = ~np.isin(codes, [texts.index(text) for text in totals])
            found = replace(found, frame=found.frame[kept])
    frame, ranks, orders = found.frame, np.zeros((len(found.frame), len(by)), int), []
    for i, column in enumerate(by.values()):
        codes, texts = row_filter.factorize(frame[column])
        orders.append(row_filter.ordered_texts(frame[column]))
        ranks[:, i] = pd.Index(orders[-1]).get_indexer(pd.Index(texts))[codes]
    distinct, stratum = np.unique(ranks, axis=0, return_inverse=True)
    labels = tuple(tuple(o[i] for o, i in zip(orders, row, strict=True)) for row in distinct)
    if by and len(labels) < 2:
        raise InputError(
            f"There is only one stratum in {listing(by)} ({listing(sum(labels, ()))}). Leave out "
            "strata=."
        )
    if len({", ".join(label) for label in labels}) < len(labels):
        raise InputError(f"Two strata of {listing(by)} have one name. Remove the commas in them.")
    return _marked(found, Marks(frame.index, stratum.ravel(), tuple(by), labels))


def _beside(found: RawTable, marks: Marks, notes: Notes) -> RawTable:
    """A second table, with the rows of each stratum. Strata share what it does not tell apart."""
    rows = []
    for label in marks.labels:
        own = replace(found, frame=found.frame.reset_index(drop=True))
        for key, text in zip(marks.by, label, strict=True):
            own = row_filter.matching_rows(own, key, text)
        rows.append(own.frame.index.to_numpy())
    for key in (key for key in marks.by if not row_filter.columns_for(found.frame, key)):
        (notes.add if row_filter.is_of_events(key) else notes.caution)(
            f"{found.name} has no column {key!r}, so each {key} was given all of its exposure."
        )
    frame = found.frame.iloc[np.concatenate(rows)]
    stratum = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return _marked(replace(found, frame=frame), Marks(frame.index, stratum, marks.by, marks.labels))


def _marked(found: RawTable, marks: Marks) -> RawTable:
    frame = found.frame.reset_index(drop=True)
    fixed = frame.columns[frame.groupby(marks.stratum).nunique(dropna=False).max() <= 1]
    return replace(found, frame=frame, marks=replace(marks, fixed=tuple(fixed)))
