"""The account of a file's events: each is in the table, or set aside for a stated reason."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import label_meanings, numbers, row_filter
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables.table import Table

TOTALS = "in totals or of unstated age or year"
UNREAD = "in rows whose labels were not read"
OUTSIDE = "outside ages= or periods="
SUBTOTALS = "in subtotals"
INCOMPLETE = "in merged cells that lack a part"
EDGES = "in first or last groups without exposure"


@dataclass
class Ledger:
    """Opened on the rows as the file has them, and told of each step that may drop some."""

    selected: float
    held: float
    aside: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls, measures: Mapping[str, Measure], times: list[str], decimal: str | None, made: Records
    ) -> "Ledger":
        """`made` are the records that came of the measures' rows."""
        held = _events(made)
        if "events" not in made.values or len(made) == len(measures["events"].found.frame):
            return cls(held, held)
        frame, counts = measures["events"].found.frame, _counts(measures, decimal)
        marked = np.zeros(len(frame), bool)
        for column in times:
            codes, texts = row_filter.factorize(frame[column])
            marked |= (np.array(label_meanings.are_aside(texts), bool) | (np.array(texts) == ""))[
                codes
            ]
        total = float(np.nansum(counts))
        ledger = cls(total, total)
        ledger._enter(TOTALS, max(held, float(np.nansum(counts[~marked]))))
        ledger._enter(UNREAD, held)
        return ledger

    def after(self, reason: str, records: Records) -> Records:
        self._enter(reason, _events(records))
        return records

    def unchanged(self, records: Records) -> Records:
        """Check steps that have no reason to lose or make an event."""
        if self._differs(now := _events(records)):
            raise InputError(
                f"The rows hold {self.held:,.10g} events, and the table would hold {now:,.10g}, "
                "for no known reason. Please report this. Meanwhile, give one long table with the "
                "columns age, period, events and exposure."
            )
        return records

    def closed(self, table: Table) -> Table:
        """The table, with the account among its notes if any event is not in it."""
        self._enter(EDGES, float(np.nansum(table.events)))
        notes = Notes()
        if self.aside:
            # The user asked for the rows outside, and each other step warns of what it drops,
            # except a merge, which knows only that a cell is missing.
            parts = "; ".join(f"{count:,.10g} {reason}" for reason, count in self.aside.items())
            say = notes.caution if INCOMPLETE in self.aside else notes.add
            say(
                f"The rows hold {self.selected:,.10g} events, of which {self.held:,.10g} are in "
                f"the table. Set aside: {parts}."
            )
        source = replace(table.source, notes=table.source.notes + notes.close())
        return replace(table, source=source)

    def _enter(self, reason: str, now: float) -> None:
        if self._differs(now):
            self.aside[reason] = self.aside.get(reason, 0) + self.held - now
            self.held = now

    def _differs(self, now: float) -> bool:
        return self.selected > 0 and abs(self.held - now) > 1e-11 * self.selected


def _events(records: Records) -> float:
    return float(np.nansum(records.values.get("events", 0)))


def _counts(measures: Mapping[str, Measure], decimal: str | None) -> Array:
    """The events of every row. One that was set aside may hold text in their place."""
    events, found = measures["events"], measures["events"].found
    columns = [found.frame[m.column] for m in measures.values() if m.found is found]
    with suppress(InputError):  # the rows that were kept have been read, so a point will do
        decimal = decimal or numbers.decimal_mark(columns, found.separator, found.name)

    def parsed(column: pd.Series) -> Array:
        try:
            return numbers.parse(column, "events", decimal or ".", str, Notes()).values
        except InputError:
            halves = column.iloc[: len(column) // 2], column.iloc[len(column) // 2 :]
            return np.concatenate(list(map(parsed, halves))) if len(column) > 1 else np.zeros(1)

    return parsed(found.frame[events.column]) * (events.unit or 1)
