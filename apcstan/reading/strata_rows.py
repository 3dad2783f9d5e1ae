"""`StrataRows`: a source's rows, from which a stack of any of its strata can be read."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, marking, measures, row_filter, spellings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.reader import Located, read_sources
from apcstan.tables.labels import plain_spelling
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

        cell = [*located.times.values(), *by.values()]
        for column in by.values():
            names = spellings.variants(main.frame[column])
            names = [name for name in names if not row_filter.is_called_total(name[0])]
            main = spellings.unify(main, column, names, cell, notes)
        for column in covariates.values():
            categories = spellings.variants(main.frame[column])
            # Where spelling is all that varies, as in the genotypes AA, Aa and aa, it is meant.
            if categories and len(categories[0]) < main.frame[column].nunique():
                main = spellings.unify(main, column, categories, cell, notes)
        tables = [main, *(_unify_exposure(table, main, by, located, notes) for table in second)]
        return cls(located._replace(tables=tables), by, covariates, is_shared)

    @cached_property
    def labels(self) -> list[Label]:
        """Those of the strata, in any order."""
        return self._label_of_row.unique().tolist()

    def read(self, without: Collection[Label], notes: Notes, quiet: bool) -> Stack:
        located = self.located
        main, *second = located.tables
        if without:
            main = replace(main, frame=main.frame[~self._label_of_row.isin(list(without))])
        for column in self.by.values():
            _check_named(main, column)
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

    @cached_property
    def _label_of_row(self) -> pd.MultiIndex:
        frame = self.located.tables[0].frame
        codes, texts = zip(*(row_filter.factorize(frame[c]) for c in self.by.values()), strict=True)
        return pd.MultiIndex(levels=texts, codes=codes)


def _unify_exposure(
    table: RawTable, main: RawTable, by: Mapping[str, str], located: Located, notes: Notes
) -> RawTable:
    """A second table, with one spelling for each name that the main one has."""
    columns = {key: name for key in by for name in row_filter.columns_for(table.frame, key)[:1]}
    for key, column in columns.items():
        _, texts = row_filter.factorize(main.frame[by[key]])
        needed = {plain_spelling(text) for text in texts if not row_filter.is_called_total(text)}
        names = spellings.variants(table.frame[column])
        if names := [name for name in names if plain_spelling(name[0]) in needed]:
            times = measures.time_columns(table, located.user_columns)
            cell = [*times.values(), *columns.values()]
            table = spellings.unify(table, column, names, cell, notes)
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
