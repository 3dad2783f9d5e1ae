"""The account of a file's events: each is in the table, or set aside for a stated reason."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import label_columns, numbers, row_filter
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables.table import Table

TOTALS = "in totals or of unstated age or year"
UNREAD = "in rows whose labels were not read"
OUTSIDE = "outside ages= or periods="
SUBTOTALS = "in subtotals"
SUMS = "in totals that sum_over= leaves out"
INCOMPLETE = "in merged cells that lack a part"
EDGES = "in first or last groups without exposure"


@dataclass
class Ledger:
    """Opened on the rows as the file has them, and told of each step that may drop some."""

    total: float  # the events in the rows
    held: float  # the events that have not been set aside so far
    aside: dict[str, float] = field(default_factory=dict)  # the rest, by the reason

    @classmethod
    def of(
        cls,
        measures: Mapping[str, Measure],
        records: Records,
        decimal: str | None,
        meanings: Meanings,
    ) -> "Ledger":
        """`records` are those that came of the measures' rows."""
        held = _total_events(records)
        if "events" not in records.values or len(records) == len(measures["events"].table.frame):
            return cls(held, held)
        events = _events_by_row(measures, decimal)
        is_total = _is_total_or_unlabelled(measures["events"], meanings)
        total = float(np.nansum(events))
        ledger = cls(total, total)
        ledger._enter(TOTALS, max(held, float(np.nansum(events[~is_total]))))
        ledger._enter(UNREAD, held)
        return ledger

    def enter(self, reason: str, records: Records) -> None:
        """Put down to `reason` any events that these records have lost."""
        self._enter(reason, _total_events(records))

    def check_unchanged(self, records: Records) -> None:
        """Check steps that have no reason to lose or make an event."""
        events = _total_events(records)
        if self._differs(events):
            raise InputError(
                f"The rows hold {self.held:,.10g} events, and the table would hold {events:,.10g}, "
                "for no known reason. Please report this. Meanwhile, give one long table with the "
                "columns age, period, events and exposure."
            )

    def close(self, table: Table, quiet: bool) -> Table:
        """The table, with the account among its notes if any event is not in it."""
        self._enter(EDGES, float(np.nansum(table.events)))
        notes = Notes(quiet=quiet)
        if self.aside:
            parts = "; ".join(f"{count:,.10g} {reason}" for reason, count in self.aside.items())
            # The user asked for the rows outside, and each other step warns of what it drops,
            # except a merge, which knows only that a cell is missing.
            notes.add(
                f"The rows hold {self.total:,.10g} events, of which {self.held:,.10g} are in "
                f"the table. Set aside: {parts}.",
                caution=INCOMPLETE in self.aside,
            )
        source = replace(table.source, notes=table.source.notes + notes.close())
        return replace(table, source=source)

    def _enter(self, reason: str, events: float) -> None:
        if self._differs(events):
            self.aside[reason] = self.aside.get(reason, 0) + self.held - events
            self.held = events

    def _differs(self, events: float) -> bool:
        return self.total > 0 and abs(self.held - events) > 1e-11 * self.total


def _total_events(records: Records) -> float:
    return float(np.nansum(records.values.get("events", 0)))


def _is_total_or_unlabelled(measure: Measure, meanings: Meanings) -> Array:
    """Whether each row's age or year is a total, unknown or empty."""
    frame = measure.table.frame
    rows = np.zeros(len(frame), bool)
    for column in list(measure.times.values())[:2]:
        codes, texts = row_filter.factorize(frame[column])
        is_aside = np.array(label_columns.are_aside(texts, meanings), bool)
        rows |= (is_aside | (np.array(texts) == ""))[codes]
    return rows


def _events_by_row(measures: Mapping[str, Measure], decimal: str | None) -> Array:
    """The events of every row. One that was set aside may hold text in their place."""
    events = measures["events"]
    table = events.table
    columns = [table.frame[other.column] for other in measures.values() if other.table is table]
    with suppress(InputError):  # the rows that were kept have been read, so a point will do
        decimal = decimal or numbers.decimal_mark(columns, table.separator, table.name)
    return _parse_or_zero(table.frame[events.column], decimal or ".") * (events.unit or 1)


def _parse_or_zero(column: pd.Series, decimal: str) -> Array:
    """The numbers, with 0 for each text. The texts are found by halving the column."""
    try:
        return numbers.parse(column, "events", decimal, str, Notes()).values
    except InputError:
        if len(column) <= 1:
            return np.zeros(1)
    middle = len(column) // 2
    halves = column.iloc[:middle], column.iloc[middle:]
    return np.concatenate([_parse_or_zero(half, decimal) for half in halves])
