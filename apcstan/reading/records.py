"""`Records`: parsed values, each with its bounds on two time scales."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError
from apcstan.reading.respondents import combinations
from apcstan.tables import labels
from apcstan.tables.grid import distinct_intervals

FAR = 1e4  # stands for an open end where lengths are compared


class Groups(NamedTuple):
    """The distinct groups of one time scale, ascending."""

    low: Array
    high: Array
    of_record: Array  # each record's position among them


class Cells(NamedTuple):
    of_record: Array  # a code for each record's cell
    example: Array  # a record of each cell


@dataclass(frozen=True, eq=False)
class Records:
    """Each array has an element for each record."""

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

    @classmethod
    def without_values(
        cls,
        bounds: Mapping[str, tuple[Array, Array]],
        half: Array,
        place: Callable[[int], str] = str,
    ) -> "Records":
        size = len(half)
        return cls(bounds, half, {}, np.zeros(size, bool), np.arange(size), place)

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

    def followed_by(self, *others: "Records") -> "Records":
        """These records and the others, which have the same time scales and values."""
        parts = [self, *others]
        bounds = {}
        for term in self.bounds:
            low, high = np.hstack([part.bounds[term] for part in parts])
            bounds[term] = low, high
        values = {
            role: np.concatenate([part.values[role] for part in parts]) for role in self.values
        }
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("half", "excused", "row", "stratum", "covariates")
            if getattr(self, name) is not None
        }
        return replace(self, bounds=bounds, values=values, **arrays)

    @property
    def has_counts(self) -> bool:
        return "events" in self.values and "exposure" in self.values

    @property
    def present(self) -> Array:
        """Whether a record has any value."""
        return np.logical_or.reduce([~np.isnan(column) for column in self.values.values()])

    def split_by_stratum(self, codes: Array) -> Array:
        """Codes that also tell the strata apart."""
        if self.stratum is None:
            return codes
        return np.unique(codes * (self.stratum.max() + 1) + self.stratum, return_inverse=True)[1]

    def map_strata(self, step: Callable[["Records"], "Records"]) -> "Records":
        """The records after a step that takes one stratum's exposure at a time."""
        if self.stratum is None or not len(self):
            return step(self)
        strata = np.unique(self.stratum)
        parts = [step(self.take(self.stratum == stratum)) for stratum in strata]
        joined = parts[0].followed_by(*parts[1:])
        stratum = np.repeat(strata, list(map(len, parts)))
        return replace(joined, place=self.place, stratum=stratum, covariates=None)

    def mean_covariates(self, cell: Array) -> Array | None:
        """The covariates of merged cells: by exposure, or evenly where a cell has none."""
        if self.covariates is None:
            return None
        exposure = np.nan_to_num(self.values.get("exposure", np.ones(len(self))))
        weight = np.where(np.bincount(cell, exposure)[cell] > 0, exposure, 1)
        weighted = np.where(weight > 0, self.covariates.T, 0) * weight
        sums = np.array([np.bincount(cell, column) for column in weighted])
        return (sums / np.bincount(cell, weight)).T

    def groups(self, term: str) -> Groups:
        return Groups(*distinct_intervals(*self.bounds[term]))

    def other_term(self, term: str) -> str:
        """The records' other time scale."""
        return next(other for other in self.bounds if other != term)

    def cells(self) -> Cells:
        groups = [self.groups(term).of_record for term in self.bounds]
        return Cells(*combinations([*groups, self.split_by_stratum(self.half + 1)]))

    def cells_across_strata(self) -> Array:
        """A code for each record's age and period, whatever its stratum."""
        return replace(self, stratum=None).cells().of_record

    def span(self, term: str) -> tuple[Array, Array]:
        """Bounds on any scale. Beside cohorts, the third is the age reached or the year begun."""
        if term in self.bounds:
            return self.bounds[term]
        cohort_low, cohort_high = self.bounds["cohort"]
        if term == "age":
            low = self.bounds["period"][0] - cohort_low
        else:
            low = cohort_low + self.bounds["age"][0].clip(0)
        return low, low + cohort_high - cohort_low

    def describe(self, record: int) -> str:
        """'line 41: age 20-24, period 1990-1994', for messages."""
        return f"{self.place(self.row[record])}: {self.name_cell(record)}"

    def name_cell(self, record: int) -> str:
        return ", ".join(
            f"{term} {labels.label_of(low[record], high[record])}"
            for term, (low, high) in self.bounds.items()
        )

    def check(self) -> None:
        """Refuse values that cannot be, and two records of one cell."""
        for role, column in self.values.items():
            impossible = np.isinf(column)
            if role != "outcome":
                impossible |= column < 0
            if impossible.any():
                record = positions(impossible)[0]
                raise InputError(
                    f"{role} is {column[record]:g} ({self.describe(record)}), and cannot be "
                    "negative or infinite. Correct it, or leave it empty to treat the cell as "
                    "missing."
                )
        cell = self.cells().of_record
        repeated = positions(np.bincount(cell)[cell] > 1)
        if len(repeated):
            first, twin = positions(cell == cell[repeated[0]])[:2]
            raise InputError(
                f"Duplicate cell ({self.describe(twin)}; also {self.place(self.row[first])}). Keep "
                "one row for each cell. Where a column tells the rows apart, pick one population "
                "with where=, or add them up with sum_over=. For a row for each person, use "
                "regress()."
            )
