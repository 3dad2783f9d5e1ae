"""`StrataRows`: a source's rows, from which a stack of any of its strata can be read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, marking, measures, row_filter, spellings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.reader import Located, read_sources
from apcstan.tables.stack import Stack

Label = tuple[str, ...]  # a stratum's value in each of the strata's columns


@dataclass(frozen=True, eq=False)
class StrataRows:
    """Each name of a stratum or a category has one spelling."""

    located: Located
    by: dict[str, str]  # the column for each of the user's names
    covariates: dict[str, str]
    is_shared: bool

    @classmethod
    def of(
        cls, located: Located, strata: Any, covariate_names: Any, is_shared: bool, notes: Notes
    ) -> "StrataRows":
        main, *second = located.tables
        by = _find_columns(main, "strata", strata)
        covariates = _find_columns(main, "covariates", covariate_names)
        for column in by.values():
            if column in list(located.times.values())[:2]:
                raise InputError(
                    f"{column} is a time scale of the table, and cannot be strata= too."
                )
            _check_named(main, column)

        cell = [*located.times.values(), *by.values()]
        for column in [*by.values(), *covariates.values()]:
            main = spellings.unify(main, column, cell, notes)
        tables = [main, *(_unify_exposure(table, by, located, notes) for table in second)]
        return cls(located._replace(tables=tables), by, covariates, is_shared)

    @property
    def labels(self) -> list[Label]:
        """Those of the strata, in any order."""
        return self._label_of_row().unique().tolist()

    def read(self, without: Collection[Label], notes: Notes, quiet: bool) -> Stack:
        located = self.located
        main, *second = located.tables
        if without:
            main = replace(main, frame=main.frame[~self._label_of_row().isin(list(without))])
        main = marking.mark_strata(main, self.by)
        decimal = located.options.get("decimal")
        marks = marking.marks_with_covariates(main, self.covariates, decimal, notes)

        # A name such as "smoking rate" must not be taken for one of the table's measures.
        needed = {*located.times.values(), *self.by.values()}
        for name in located.user_columns.values():
            needed.update(column_names.matching_columns(main.frame, name))
        frame = main.frame.drop(columns=set(self.covariates.values()) - needed)
        tables = [replace(main, frame=frame, marks=marks)]
        tables += [marking.mark_exposure(table, marks, self.is_shared, notes) for table in second]
        stack = read_sources(tables, located.options, quiet)
        assert isinstance(stack, Stack)
        return stack

    def without_covariates(self) -> "StrataRows":
        main, *second = self.located.tables
        unused = set(self.covariates.values()) - {*self.located.times.values(), *self.by.values()}
        tables = [replace(main, frame=main.frame.drop(columns=unused)), *second]
        return replace(self, located=self.located._replace(tables=tables), covariates={})

    def _label_of_row(self) -> pd.MultiIndex:
        frame = self.located.tables[0].frame
        codes, texts = zip(*(row_filter.factorize(frame[c]) for c in self.by.values()), strict=True)
        return pd.MultiIndex(levels=texts, codes=codes)


def _unify_exposure(
    table: RawTable, by: Mapping[str, str], located: Located, notes: Notes
) -> RawTable:
    columns = [column for key in by for column in row_filter.columns_for(table.frame, key)[:1]]
    for column in columns:
        if spellings.variants(table.frame[column]):
            times = measures.time_columns(table, located.user_columns)
            table = spellings.unify(table, column, [*times.values(), *columns], notes)
    return table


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


def _check_named(table: RawTable, column: str) -> None:
    codes, texts = row_filter.factorize(table.frame[column])
    if "" in texts:
        row = int(np.argmax(codes == texts.index("")))
        raise InputError(
            f"{column} is empty ({table.place(row)} of {table.name}), and every stratum needs a "
            "name. Name it, or drop those rows."
        )
