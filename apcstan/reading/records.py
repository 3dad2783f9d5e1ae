"""`Records`: parsed values, each with its bounds on two time scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.reading.respondents import combinations
from apcstan.tables import labels
from apcstan.tables.grid import distinct


@dataclass(frozen=True, eq=False)
class Records:
    bounds: Mapping[str, tuple[Array, Array]]  # two of age, period and cohort, in that order
    half: Array  # 1 for a lower Lexis triangle, -1 for an upper one, 0 for a whole cell
    values: Mapping[str, Array]
    excused: Array  # where events without exposure are no fault of the user's
    row: Array
    place: Callable[[int], str]  # names the line of a `row`
    stratum: Array | None = None
    covariates: Array | None = None  # records x columns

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
            stratum=None if self.stratum is None else self.stratum[kept],
            covariates=None if self.covariates is None else self.covariates[kept],
        )

    def apart(self, codes: Array) -> Array:
        """Codes that also tell the strata apart."""
        if self.stratum is None:
            return codes
        return np.unique(codes * (self.stratum.max() + 1) + self.stratum, return_inverse=True)[1]

    def each(self, step: Callable[["Records"], "Records"]) -> "Records":
        """The records after a step that takes one stratum's exposure at a time."""
        if self.stratum is None or not len(self):
            return step(self)
        present = np.unique(self.stratum)
        parts = [step(self.take(self.stratum == code)) for code in present]
        join = np.concatenate
        spans = {t: np.hstack([part.bounds[t] for part in parts]) for t in parts[0].bounds}
        return Records(
            {term: (low, high) for term, (low, high) in spans.items()},
            join([part.half for part in parts]),
            {role: join([part.values[role] for part in parts]) for role in parts[0].values},
            join([part.excused for part in parts]),
            join([part.row for part in parts]),
            self.place,
            np.repeat(present, list(map(len, parts))),
        )

    def averaged(self, cell: Array) -> Array | None:
        """The covariates of merged cells: by exposure, or evenly where a cell has none."""
        if self.covariates is None:
            return None
        weight = np.nan_to_num(self.values.get("exposure", np.ones(len(self))))
        weight = np.where(np.bincount(cell, weight)[cell] > 0, weight, 1)
        parts = np.where(weight > 0, self.covariates.T, 0) * weight
        return (np.array([np.bincount(cell, part) for part in parts]) / np.bincount(cell, weight)).T

    def groups(self, term: str) -> tuple[Array, Array, Array]:
        """The distinct groups, ascending, and each record's among them."""
        return distinct(*self.bounds[term])

    def cells(self) -> tuple[Array, Array]:
        """A code for each record's cell, and a record of each cell."""
        groups = [self.groups(term)[2] for term in self.bounds]
        return combinations([*groups, self.apart(self.half + 1)])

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
                "one row for each cell: add them up, or pick one population with where=. For a "
                "row for each person, use regress()."
            )
