"""Sums that lack a part: a year that is short of weeks, or a place without a row in some cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import count_of, listing
from apcstan.reading.notes import Notes
from apcstan.reading.part_exposure import Rule
from apcstan.reading.parts import Division, Parts
from apcstan.reading.records import Records
from apcstan.reading.respondents import combinations
from apcstan.tables import labels


@dataclass(frozen=True, eq=False)
class Gaps:
    """What the records lack of one division, which is about to be added up."""

    parts: Parts
    division: Division
    rule: Rule
    remaining: Sequence[Division]  # still to be added up after it
    absent: str | None

    def settle(
        self, records: Records, sums: Records, cell: Array, example: Array, notes: Notes
    ) -> dict[str, Array]:
        """The values of the `sums`, as `absent=` has them. `cell` is each record's sum."""
        expected = self._count_parts(records, self.remaining)
        if self.division is self.parts.finest_time:
            expected = self._with_short_years_noted(records, expected, notes)
        expected = expected[example]
        present = np.bincount(cell, self.division.is_stated(records))
        is_lacking = present < expected
        values = dict(sums.values)
        if not is_lacking.any():
            return values
        self._note_lacking(sums.take(is_lacking), notes)
        if self.absent == "missing":
            return {role: np.where(is_lacking, np.nan, column) for role, column in values.items()}
        if self._restores_person_years:
            shortfall = np.where(is_lacking, expected / present.clip(1), 1)
            values["exposure"] = values["exposure"] * shortfall
        return values

    @property
    def _restores_person_years(self) -> bool:
        """Whether a week without a row has no events, and the person-years of the other weeks."""
        return self.absent == "zero" and bool(self.division.unit) and self.rule.name == "add"

    def _count_parts(self, records: Records, within: Sequence[Division]) -> Array:
        """For each record, the places that its population ever has, or the weeks of its year."""
        low, _ = records.span("period")
        year = [pd.factorize(low)[0]] if self.division.unit else []
        group = self.parts.groups(records, within, *year)
        _, distinct = combinations([group, self.division.of_records(records)])
        return np.bincount(group[distinct], self.division.is_stated(records)[distinct])[group]

    def _with_short_years_noted(self, records: Records, expected: Array, notes: Notes) -> Array:
        """The parts that each record's cell should have, now that the short years are known."""
        assert self.division.unit
        full = self.division.unit.in_a_year
        apart_from_time = [other for other in self.remaining if not other.unit]
        in_year = self._count_parts(records, apart_from_time)
        least = full
        if self.absent == "zero":  # any year may lack weeks, so only the ends can be seen to be cut
            low, _ = records.span("period")
            least = in_year[(low > low.min()) & (low < low.max())].min(initial=full)
        is_short = in_year < least
        if is_short.any():
            self._caution_of_short_years(records.take(is_short), in_year[is_short], notes)
        if self._restores_person_years and len(apart_from_time) == len(self.remaining):
            return np.where(is_short, expected, expected.clip(full))
        return expected

    def _caution_of_short_years(self, records: Records, in_year: Array, notes: Notes) -> None:
        assert self.division.unit
        low, high = records.span("period")
        years = [
            f"{labels.label_of(*span)} has {count_of(int(count), self.division.unit.name)}"
            for span, count in pd.Series(in_year).groupby([low, high]).min().items()
        ]
        effect = "too low"
        if self.rule.name == "add" and records.has_counts:
            effect = "those of a season"
        elif set(records.values) == {"exposure"}:
            effect = "in doubt"
        notes.caution(
            f"In {self.parts.table.name}, {listing(years, 6)}. The rates of a short year are "
            f"{effect}: leave it out with periods=."
        )

    def _note_lacking(self, sums: Records, notes: Notes) -> None:
        fact = (
            f"In {self.parts.table.name}, some {self.division.column} has no row in "
            f"{count_of(len(sums), 'cell')} (first: {sums.name_cell(0)})"
        )
        if self.absent == "missing":
            notes.add(f"{fact}, so those cells are missing.")
        elif self._restores_person_years:
            notes.caution(f"{fact}. Its person-years were taken to be those of the others.")
        elif self.rule.name == "add":
            remedy = 'Add the rows, or give absent="missing" to leave those cells out'
            if "events" in sums.values and self.absent is None:
                remedy += ', or absent="zero" if rows without events were left out'
            notes.caution(f"{fact}, so the sum lacks its exposure there. {remedy}.")
        elif set(sums.values) != {"exposure"}:
            notes.add(
                f'{fact}, and adds no events there. Confirm that with absent="zero", or give '
                'absent="missing" to leave those cells out.',
                caution=self.absent is None and self.division.kind != "events",
            )
