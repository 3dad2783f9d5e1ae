"""`Stack`: the tables of several strata, or one with covariates, end to end on one grid."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen, positions
from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import row_filter
from apcstan.tables.covariates import Covariates, of_cells
from apcstan.tables.labels import text_of
from apcstan.tables.table import Table

Future = tuple[tuple[float, ...], ...]  # as in Source


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Table):
    """Cells run by stratum, and then as in a `Table`. Without strata there is one, unnamed."""

    by: tuple[str, ...] = ()
    labels: tuple[tuple[str, ...], ...] = ((),)
    covariates: Covariates | None = None
    futures: tuple[Future, ...] = ((),)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(", ".join(label) for label in self.labels)

    @property
    def size(self) -> int:
        """The cells of one stratum."""
        return len(self) // len(self.labels)

    @cached_property
    def stratum(self) -> Array:
        return frozen(np.arange(len(self)) // self.size)

    def cells_of(self, index: int) -> Array:
        return np.arange(self.size) + index * self.size

    def position(self, name: Any) -> int:
        """The stratum that a user means by its name, or by its value in each column."""
        parts = name if isinstance(name, tuple | list) else [name]
        text = ", ".join(map(text_of, parts))
        if text not in self.names:
            raise InputError(
                f"There is no stratum {name!r}.{suggestion(text, self.names)} The strata are "
                f"{listing(map(repr, self.names), 20)}."
            )
        return self.names.index(text)

    def frame(self) -> pd.DataFrame:
        """A row for each stratum."""
        return pd.DataFrame(list(self.labels), columns=list(self.by))

    def part(self, index: int) -> Table:
        own, source = self.take(self.cells_of(index)), self.source
        title = ", ".join(filter(None, (source.title, self.names[index])))
        source = replace(source, title=title, future=self.futures[index])
        return Table(own.grid, own.kind, own.events, own.exposure, own.value, own.per, source)

    def within(self, cells: Array) -> "Stack":
        """The same cells of each stratum."""
        every = np.concatenate([self.cells_of(i)[cells] for i in range(len(self.labels))])
        own: Any = self.take(every)
        return replace(own, covariates=of_cells(self.covariates, every, own))

    def name_cell(self, cell: int) -> str:
        own = zip(self.by, self.labels[cell // self.size], strict=True)
        return ", ".join([*map(" ".join, own), super().name_cell(cell)])

    def describe(self) -> str:
        strata = f"{len(self.labels):,} strata × " * bool(self.by)
        return super().describe().replace(f"{self.source.name}: ", f"{self.source.name}: {strata}")

    @cached_property
    def repeats(self) -> Array:
        """How many strata have each one's people. Causes do, so their rates add up."""
        rest = [i for i, column in enumerate(self.by) if not row_filter.is_of_events(column)]
        people = [tuple(label[i] for i in rest) for label in self.labels]
        exposure, counts = self._by_stratum(self.exposure), np.ones(len(people))
        for group in set(people):
            own = [i for i, one in enumerate(people) if one == group]
            most, least = np.fmax.reduce(exposure[own]), np.fmin.reduce(exposure[own])
            counts[own] = len(own) if np.allclose(most, least, equal_nan=True) else 1
        return frozen(counts)

    @cached_property
    def weights(self) -> Array:
        """Strata x cells: what each rate counts for in the total.

        An exposure that is not known is that of the stratum's nearest periods, or else ages.
        """
        exposure, grid = self._by_stratum(self.exposure).copy(), self.part(0).grid
        for lines, at in ((grid.age.node, grid.period_at), (0 * grid.age.node, grid.age_at)):
            for own in exposure:
                for line in np.unique(lines[np.isnan(own)]):
                    known = positions((lines == line) & ~np.isnan(own))
                    known, unknown = known[np.argsort(at[known])], (lines == line) & np.isnan(own)
                    if len(known):
                        own[unknown] = np.interp(at[unknown], at[known], own[known])
        exposure = np.nan_to_num(exposure)
        exposure[:, ~exposure.any(axis=0)] = 1
        return frozen(exposure / ((1 / self.repeats) @ exposure))

    def total(self) -> Table:
        """A cell is missing if any stratum's is. Without counts, values are averaged."""
        first = self.part(0)
        empty = self._by_stratum(self.exposure) == 0
        events = np.where(empty, 0, self._by_stratum(self.events)).sum(axis=0)
        exposure = (1 / self.repeats) @ self._by_stratum(self.exposure)
        value = events / np.where(exposure > 0, exposure, np.nan) * self.per
        notes: tuple[str, ...] = ()
        if self.kind != "counts":
            value = self._by_stratum(self.value).mean(axis=0)
            notes = ("With no exposure to weigh the strata by, these values are their plain mean.",)
        elif np.isnan(exposure).any():
            notes = (
                "Where a stratum has no exposure, its weight in the total is that of its nearest "
                "periods.",
            )
        if (self.repeats > 1).any():
            notes += ("The causes have one population, so their rates are added up.",)
        rows = [{row[:-1]: row[-1] for row in future} for future in self.futures]
        future = tuple(
            (*cell, float((1 / self.repeats) @ [own[cell] for own in rows]))
            for cell in rows[0]
            if all(cell in own for own in rows)
        )
        source = replace(self.source, future=future, notes=self.source.notes + notes)
        arrays = frozen(events), frozen(exposure), frozen(value)
        return Table(first.grid, self.kind, *arrays, self.per, source)

    def _by_stratum(self, values: Array) -> Array:
        return values.reshape(-1, self.size)
