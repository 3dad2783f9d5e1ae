"""`Records`: parsed values, each with its bounds on two time scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.tables import labels
from apcstan.tables.grid import distinct
from apcstan.tables.respondents import combinations


@dataclass(frozen=True, eq=False)
class Records:
    bounds: Mapping[str, tuple[Array, Array]]  # two of age, period and cohort, in that order
    half: Array  # 1 for a lower Lexis triangle, -1 for an upper one, 0 for a whole cell
    values: Mapping[str, Array]
    excused: Array  # where events without exposure are no fault of the user's
    row: Array
    place: Callable[[int], str]  # names the line of a `row`

    def __len__(self) -> int:
        return len(self.row)

    def take(self, kept: Array) -> "Records":
        return replace(
            self,
            bounds={term: (low[kept], high[kept]) for term, (low, high) in self.bounds.items()},
            half=self.half[kept],
            values={role: column[kept] for role, column in self.values.items()},
            excused=self.excused[kept],
            row=self.row[kept],
        )

    def groups(self, term: str) -> tuple[Array, Array, Array]:
        """The distinct groups, ascending, and each record's among them."""
        return distinct(*self.bounds[term])

    def cells(self) -> tuple[Array, Array]:
        """A code for each record's cell, and a record of each cell."""
        return combinations([*(self.groups(term)[2] for term in self.bounds), self.half + 1])

    @property
    def present(self) -> Array:
        """Whether a record has any value."""
        return np.logical_or.reduce([~np.isnan(column) for column in self.values.values()])

    def span(self, term: str) -> tuple[Array, Array]:
        """Bounds on any scale. Beside cohorts, the third is the age reached or the year begun."""
        if term in self.bounds:
            return self.bounds[term]
        born, until = self.bounds["cohort"]
        other = self.bounds["period" if term == "age" else "age"][0]
        low = other - born if term == "age" else born + other.clip(0)
        return low, low + until - born

    def where(self, record: int) -> str:
        spans = (
            f"{t} {labels.written(b[0][record], b[1][record])}" for t, b in self.bounds.items()
        )
        return f"{self.place(self.row[record])}: {', '.join(spans)}"

    def check(self) -> None:
        for role, column in self.values.items():
            for record in positions(np.isinf(column) | ((column < 0) & (role != "outcome"))):
                raise InputError(
                    f"{role} is {column[record]:g} ({self.where(record)}), and cannot be negative "
                    "or infinite. Correct it, or leave it empty to treat the cell as missing."
                )
        cell, _ = self.cells()
        for first in positions(np.bincount(cell)[cell] > 1):
            twin = positions(cell == cell[first])[1]
            raise InputError(
                f"Duplicate cell ({self.where(twin)}; also {self.place(self.row[first])}). Keep "
                "one row for each cell: add them up, or pick one population with where=."
            )
