"""`Stack`: the tables of the strata, end to end on one grid. One population is a stack of one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError, listing, suggestion
from apcstan.tables.covariates import Covariates
from apcstan.tables.labels import plain_spelling, text_of
from apcstan.tables.table import Table

Future = tuple[tuple[float, ...], ...]  # rows of exposure after the last period, as in Source


def text_of_name(name: Any) -> str:
    """A stratum's name, as a user gives it: whole, or as its value in each column."""
    return ", ".join(map(text_of, name if isinstance(name, tuple | list) else [name]))


@dataclass(frozen=True)
class Aggregate:
    """A stratum of the source that is the sum of others, and so is no part of the stack."""

    label: tuple[str, ...]
    members: tuple[int, ...] = ()  # none if no strata of the stack add up to it
    exposure_share: float = 1.0  # its exposure over the sum of theirs; less if they are one people

    @property
    def name(self) -> str:
        return ", ".join(self.label)


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Table):
    """Cells run by stratum, and then as in a `Table`. Without strata there is one, unnamed."""

    by: tuple[str, ...] = ()  # the columns that tell the strata apart
    labels: tuple[tuple[str, ...], ...] = ((),)  # each stratum's value in each of those columns
    covariates: Covariates | None = None
    futures: tuple[Future, ...] = ((),)
    people: tuple[int, ...] = (0,)  # strata with one number divide the events of one population
    aggregates: tuple[Aggregate, ...] = ()
    repeats: tuple[int, ...] = ()  # strata that have others' events again, so are not in the total
    doubts: tuple[str, ...] = ()  # about adding up the strata

    @staticmethod
    def of(table: Table, covariates: Covariates | None = None) -> "Stack":
        """One population as a stack, with these covariates or none. A stack keeps its strata."""
        if isinstance(table, Stack):
            return replace(table, covariates=covariates)
        return Stack(
            grid=table.grid,
            kind=table.kind,
            events=table.events,
            exposure=table.exposure,
            value=table.value,
            per=table.per,
            source=table.source,
            covariates=covariates,
            futures=(table.source.future,),
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(", ".join(label) for label in self.labels)

    @property
    def count(self) -> int:
        """The number of strata."""
        return len(self.labels)

    @property
    def size(self) -> int:
        """The number of cells in one stratum."""
        return len(self) // self.count

    @cached_property
    def stratum(self) -> Array:
        """Each cell's stratum."""
        return frozen(np.arange(len(self)) // self.size)

    def cells_of(self, index: int) -> Array:
        return np.arange(self.size) + index * self.size

    def by_stratum(self, values: Array) -> Array:
        """A value for each cell, as strata x cells."""
        return values.reshape(self.count, self.size)

    def find(self, name: Any) -> int | Aggregate:
        """The stratum that a user means by its name, or by its value in each column."""
        by_name: dict[str, int | Aggregate] = {text: i for i, text in enumerate(self.names)}
        by_name |= {aggregate.name: aggregate for aggregate in self.aggregates}
        text = text_of_name(name)
        matches = [text]
        if text not in by_name:
            matches = [known for known in by_name if plain_spelling(known) == plain_spelling(text)]
        if len(matches) != 1:
            raise InputError(
                f"There is no stratum {name!r}.{suggestion(text, by_name)} The strata are "
                f"{listing(map(repr, by_name), 20)}."
            )
        stratum = by_name[matches[0]]
        if isinstance(stratum, Aggregate) and not stratum.members:
            where = dict(zip(self.by, stratum.label, strict=True))
            raise InputError(
                f"{stratum.name} was set aside as a total, and the strata that were fitted do not "
                f"add up to it. Fit it alone, with where={where!r}."
            )
        return stratum

    def subset(self, strata: Sequence[int]) -> "Stack":
        """The stack of some of the strata, without covariates."""
        cells = np.concatenate([self.cells_of(index) for index in strata])
        return replace(
            self.take(cells),
            labels=tuple(self.labels[index] for index in strata),
            futures=tuple(self.futures[index] for index in strata),
            people=tuple(self.people[index] for index in strata),
            covariates=None,
            aggregates=(),
            repeats=(),
        )

    @property
    def counted(self) -> list[int]:
        """The strata that make up the total."""
        return sorted(set(range(self.count)) - set(self.repeats))

    @property
    def shares_people(self) -> bool:
        """Whether some strata divide the events of one population."""
        return len(set(self.people)) < self.count

    def total_exposure(self, exposure: Array) -> Array:
        """An exposure with a row for each stratum, added up so that nobody counts twice."""
        _, population = np.unique(self.people, return_inverse=True)
        sums, exposed = np.zeros((2, population.max() + 1, *exposure.shape[1:]))
        np.add.at(sums, population, exposure)
        np.add.at(exposed, population, exposure != 0)  # some may not be at risk of a cause
        return np.sum(sums / exposed.clip(1), axis=0)

    def frame(self) -> pd.DataFrame:
        """A row for each stratum."""
        return pd.DataFrame(list(self.labels), columns=list(self.by))

    def part(self, index: int) -> Table:
        """The plain table of one stratum."""
        cells = self.take(self.cells_of(index)) if self.by else self
        title = ", ".join(filter(None, (self.source.title, self.names[index])))
        population = (*self.source.population, *zip(self.by, self.labels[index], strict=True))
        source = replace(
            self.source, title=title, population=population, future=self.futures[index]
        )
        return Table(
            grid=cells.grid,
            kind=self.kind,
            events=cells.events,
            exposure=cells.exposure,
            value=cells.value,
            per=self.per,
            source=source,
        )

    def covariates_in(self, cells: Array, table: Table) -> Covariates | None:
        """The covariates of some cells, which make up `table`."""
        if self.covariates is None:
            return None
        return Covariates.of(self.covariates.levels, self.covariates.values[cells], table.observed)

    def listed(self, names: Iterable[str], most: int) -> str:
        """Names for a message. Those of several columns have commas of their own, so are quoted."""
        return listing(map(repr, names) if len(self.by) > 1 else names, most)

    def name_cell(self, cell: int) -> str:
        label = zip(self.by, self.labels[cell // self.size], strict=True)
        return ", ".join([*map(" ".join, label), super().name_cell(cell)])

    def describe(self) -> str:
        line = super().describe()
        if not self.by:
            return line
        opening = f"{self.source.name}: "
        return line.replace(opening, f"{opening}{self.count:,} strata × ")
