"""`RawTable`: a table of any layout, reshaped to a row for each record and not yet parsed."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from apcstan.arrays import Array

VALUE = "value"  # the column of a reshaped table's numbers


@dataclass(frozen=True, eq=False)
class Marks:
    """Each row's stratum and covariates. The index of a marked frame is its rows' place here."""

    lines: pd.Index  # the index that the frame had
    stratum: Array
    by: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    fixed: tuple[str, ...] = ()  # the columns that are constant in each stratum
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    covariates: Array | None = None


@dataclass(frozen=True, eq=False)
class RawTable:
    """A file's or a frame's table as text, with what its layout and its publisher tell."""

    name: str
    frame: pd.DataFrame  # indexed by line or row
    layout: str = "long table"
    unit: str = "line"  # what a message calls a row
    tab: str = ""  # the name of its sheet, in a workbook
    separator: str = ","
    above: str = ""  # the text of the lines before the table
    below: str = ""
    heading: str = ""  # a matrix's corner and its row of units
    unused: tuple[str, ...] = ()  # the headings of numbers beside a matrix
    axes: tuple[str, ...] = ()  # the time columns, where the layout settles them
    # What a publisher's conventions add:
    measure: str | None = None
    per: float | None = None
    scale: float | None = None
    stock_at: float | None = None  # a population counted at this fraction of the year
    mid_year: bool = False  # periods run from July to July
    last_age_open: bool = False
    rounded_exposure: bool = False  # it can be 0 beside an event, at the highest ages
    yearly_rates: bool = False  # a week's rate is for each person-year, not each person
    hidden_rows: tuple[str, ...] = ()  # "Zero Values" or "Suppressed"
    # What the steps after the layout add:
    split_period: tuple[str, str] | None = None  # a column of "2015-W01", and that of its weeks
    listed: tuple[str, ...] = ()  # the columns of which where= has listed the values
    marks: Marks | None = None

    def place(self, row: int) -> str:
        """'line 41, sex Female', for messages."""
        index = self.frame.index[row]
        if self.marks is None:
            return f"{self.unit} {index}"
        label = self.marks.labels[self.marks.stratum[index]]
        strata = [f"{column} {text}" for column, text in zip(self.marks.by, label, strict=True)]
        return ", ".join([f"{self.unit} {self.marks.lines[index]}", *strata])

    @property
    def title(self) -> str:
        lines = [line.removeprefix("Title:").strip() for line in self.above.split("\n")]
        title = next((line for line in lines if line.startswith("File ")), lines[0])
        return title[:200]
