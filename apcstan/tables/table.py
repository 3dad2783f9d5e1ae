"""The table that every model takes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, TypeVar

import numpy as np
import pandas as pd

from apcstan.arrays import Array, frozen
from apcstan.display import Printed, describe
from apcstan.errors import count_of
from apcstan.tables.grid import TERMS, Axis, Grid

Kind = Literal["counts", "rates", "outcome"]
_LONGEST_NAMES = 23  # letters of the two columns' names that fit on an axis


@dataclass(frozen=True)
class Source:
    """What was understood about the file or frame that a table came from."""

    name: str = "DataFrame"
    layout: str = "long table"
    title: str = ""
    columns: dict[str, str] = field(default_factory=dict)  # role: the name it had
    notes: tuple[str, ...] = ()
    eventless: tuple[tuple[float, float], ...] = ()  # low, high of ages set aside for no events
    # Exposure after the last period. A row is: age low, high, period low, high, half, exposure.
    future: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    merged_years: bool = field(default=False, repr=False)  # single ones, by period_width
    # What the rows say that their events are, as a column and its text: (measure, Prevalence).
    subject: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    # Whom all the rows are about, in the same form: (location, Germany), (sex, Female).
    population: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    magnification: float = field(default=1.0, repr=False)  # of its rates, by `table_in_unit`


def file_names(source: Source) -> str:
    """The names of the files alone: empty for data that came from memory."""
    return " and ".join(name for name in source.name.split(" and ") if name != Source.name)


@dataclass(frozen=True, eq=False, repr=False)
class Table(Printed):
    """Events and exposure, rates, or any outcome, for cells ordered by period and then age.

    `value` is the rate for each `per` units of exposure, or the outcome. It is NaN in a cell
    that is missing. Two tables are equal where their cells are, whatever their sources.
    """

    grid: Grid
    kind: Kind
    events: Array
    exposure: Array
    value: Array
    per: float = 1.0
    source: Source = field(default_factory=Source)

    def __len__(self) -> int:
        return len(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Table):
            return NotImplemented
        if (self.kind, self.per) != (other.kind, other.per):
            return False
        others = other.arrays()
        return all(
            np.array_equal(values, others[name], equal_nan=True)
            for name, values in self.arrays().items()
        )

    def arrays(self) -> dict[str, Array]:
        values = {"events": self.events, "exposure": self.exposure, "value": self.value}
        return self.grid.arrays() | values

    def axis(self, term: str) -> Axis:
        """The nodes of "age", "period" or "cohort"."""
        return getattr(self.grid, term)

    @cached_property
    def observed(self) -> Array:
        """Positions of the cells that are not missing."""
        return frozen(np.flatnonzero(~np.isnan(self.value)))

    @property
    def unit(self) -> str:
        """What `value` is, for an axis or a heading."""
        if self.kind == "outcome":
            return self.source.columns.get("outcome", "outcome")
        if self.per != 1:
            return f"rate per {self.per:,.10g}"
        events = self.source.columns.get("events", "")
        exposure = self.source.columns.get("exposure", "")
        are_named = events and exposure and "value" not in (events, exposure)
        if are_named and len(events + exposure) <= _LONGEST_NAMES:
            return f"rate ({events} / {exposure})"
        return "rate"

    def take(self, cells: Array) -> Self:
        """The table of some of the cells."""
        return replace(
            self,
            grid=self.grid.take(cells),
            events=frozen(self.events[cells]),
            exposure=frozen(self.exposure[cells]),
            value=frozen(self.value[cells]),
        )

    def describe(self) -> str:
        """One line: the source and the size."""
        sizes = " × ".join(f"{len(self.axis(term))} {term}s" for term in ("age", "period"))
        return f"{self.source.name}: {sizes}, {len(self.observed):,} cells observed"

    def name_cell(self, cell: int) -> str:
        """'age 20-24, period 1990-1994', for messages."""
        age = self.grid.age
        period = self.grid.period
        return f"age {age.labels[age.node[cell]]}, period {period.labels[period.node[cell]]}"

    def to_frame(self) -> pd.DataFrame:
        """One row for each cell. A table of an outcome has an `outcome` column too."""
        grid = self.grid
        frame = pd.DataFrame({term: grid.cell_labels(term) for term in TERMS})
        frame["age_start"] = grid.age.start[grid.age.node]
        frame["period_start"] = grid.period.start[grid.period.node]
        frame["events"] = self.events
        frame["exposure"] = self.exposure
        if self.kind == "outcome":
            return frame.assign(rate=np.nan, outcome=self.value)
        return frame.assign(rate=self.value)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.to_frame()]

    def __repr__(self) -> str:
        source = self.source
        columns = ", ".join(f"{role} = {name}" for role, name in source.columns.items())
        lines = [("layout", source.layout), ("columns", columns)]
        lines += [(f"{term}s", _describe(self.axis(term), term)) for term in TERMS]
        missing = len(self) - len(self.observed)
        lines.append(("cells", f"{len(self):,} {self.grid.shape}, {missing:,} missing"))
        if self.grid.shape == "triangles":
            lines.append(("triangles", _describe_squares(self.grid)))
        if self.kind == "counts":
            events = _total(self.events[self.observed].sum())
            exposure = _total(self.exposure[self.observed].sum())
            lines.append(("totals", f"{events} events, {exposure} exposure"))
        if len(values := self.value[self.observed]):  # a stratum may have none
            lines.append(("values", f"{self.unit} from {values.min():.4g} to {values.max():.4g}"))
        lines += [("note", note) for note in source.notes]
        heading = f"Table from {source.name}"
        if source.title:
            heading += f": {source.title}"
        return describe(heading, lines)


AnyTable = TypeVar("AnyTable", bound=Table)


def table_in_unit(table: AnyTable, per: float) -> AnyTable:
    """The table with its rates for each `per`, for showing. Its models keep their predictors."""
    factor = per / table.per
    source = replace(table.source, magnification=table.source.magnification * factor)
    return replace(table, value=frozen(table.value * factor), per=per, source=source)


def _total(value: float) -> str:
    return f"{value:,.2f}".removesuffix(".00")


def _describe_squares(grid: Grid) -> str:
    ages = count_of(len(np.unique(grid.age_low)), "age")
    periods = count_of(len(np.unique(grid.period_low)), "period")
    return f"they divide {ages} by {periods}; upper and lower ones are counted apart above"


def _describe(axis: Axis, term: str) -> str:
    text = f"{count_of(len(axis), 'group')}, {axis.labels[0]} to {axis.labels[-1]}"
    if axis.onward is not None:
        return f"{text}, with cells interpolated between them"
    if term == "cohort":
        return text
    widths = " or ".join(f"{width:g}" for width in np.unique(axis.width.round(6)))
    return f"{text}, width {widths}"
