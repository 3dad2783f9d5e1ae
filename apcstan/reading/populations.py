"""A table of many populations, found once and read one population at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, listing, suggestion
from apcstan.files import PathLike
from apcstan.reading import row_filter, spellings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.reader import keys_of, locate_tables, read_sources
from apcstan.reading.strata import StackOptions, read_stack
from apcstan.tables.table import Table

Name = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Populations:
    """The populations of a source, each named by its text in the columns `by`."""

    by: tuple[str, ...]
    labels: pd.DataFrame  # a row for each name, with the values as the source has them
    rows: Mapping[Name, Array]  # each population's rows in the main table
    tables: Sequence[RawTable]  # the main one, and any of exposure
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls,
        source: pd.DataFrame | PathLike,
        by: Any,
        options: Mapping[str, Any],
        other: list[str],
        strata: Any = None,
    ) -> "Populations":
        """`options` are those of `read`. `other` names the caller's, for a suggestion."""
        notes = Notes()
        keys = keys_of(by)
        located = locate_tables(source, options, other, notes, (*keys, *keys_of(strata)))
        main, *second = located.tables
        if not keys or main.frame.empty:
            raise InputError("There are no populations. Give rows, and a column as by=.")
        columns = [_column_for(main.frame, key) for key in keys]
        main = spellings.unify_where_clear(main, dict.fromkeys(keys), located.user_columns, notes)
        frame = main.frame
        rows = _rows_by_name(frame, columns)
        first_rows = [positions[0] for positions in rows.values()]
        labels = frame[columns].iloc[first_rows].set_axis(keys, axis=1).reset_index(drop=True)
        notes.close()
        return cls(keys, labels, rows, [main, *second], located.options)

    @property
    def names(self) -> list[Name]:
        return list(self.rows)

    def read(self, name: Name, asked: StackOptions) -> Table:
        """One population's table, read without warnings: they are among its notes."""
        main, *second = self.tables
        main = replace(main, frame=main.frame.iloc[self.rows[name]])
        options = {**self.options, "where": dict(zip(self.by, name, strict=True))}
        if asked.is_plain:
            return read_sources([main, *second], options, quiet=True)
        if second:
            options["exposure_source"] = second[0]
        return read_stack(main, asked, options, [], quiet=True)


def _column_for(frame: pd.DataFrame, key: str) -> str:
    columns = row_filter.columns_for(frame, key)
    if not columns:
        raise InputError(
            f"There is no column {key!r} for by=.{suggestion(key, frame.columns)} The columns "
            f"are {listing(frame.columns, 20)}."
        )
    return columns[0]


def _rows_by_name(frame: pd.DataFrame, columns: list[str]) -> dict[Name, Array]:
    """The positions of each population's rows, in the order of their names."""
    texts = pd.DataFrame(
        {
            position: pd.Categorical.from_codes(*row_filter.factorize(frame[column]))
            for position, column in enumerate(columns)
        }
    )
    groups = texts.groupby(list(texts), observed=True).indices
    rows = {}
    for name, positions in groups.items():
        rows[name if isinstance(name, tuple) else (name,)] = positions
    return {name: rows[name] for name in sorted(rows)}
