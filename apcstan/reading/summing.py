"""`sum_over=`: adding up the weeks, causes or places of each cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import count_of, listing
from apcstan.reading import absence, joining, part_exposure, part_totals
from apcstan.reading.notes import Notes
from apcstan.reading.part_exposure import Rule
from apcstan.reading.parts import Division, Parts, cells_of
from apcstan.reading.records import Records
from apcstan.reading.request import Request
from apcstan.reading.respondents import combinations
from apcstan.tables import labels

_PLURALS = {"events": "events", "rate": "rates", "outcome": "outcomes"}
_DONE_TO_EXPOSURE = {
    "add": "added the exposure",
    "average": "averaged the exposure",
    "keep": "kept one exposure",
}


@dataclass(frozen=True, eq=False)
class Sum:
    """How one table's parts are added up. With no divisions, it leaves records as they are."""

    parts: Parts
    rules: Mapping[Division, Rule]  # in the order in which the divisions are added up
    is_total: Mapping[Division, Array]  # for each text
    absent: str | None

    @classmethod
    def of(cls, parts: Parts, records: Records, request: Request, notes: Notes) -> "Sum":
        is_total = {}
        for division in parts.divisions:
            is_total[division] = part_totals.totals_in(parts, division, records, notes)
            records = records.take(~is_total[division][division.of_records(records)])
        rules = {
            division: part_exposure.rule_for(
                parts, division, records, request.sum_over[division.key]
            )
            for division in parts.divisions
        }
        order = sorted(rules, key=lambda division: _turn_of(division, rules[division]))
        in_order = {division: rules[division] for division in order}
        return cls(parts, in_order, is_total, request.absent)

    @property
    def added_columns(self) -> list[str]:
        """Those over which the exposure is added."""
        return [division.column for division, rule in self.rules.items() if rule.name == "add"]

    def without_totals(self, records: Records) -> Records:
        for division, is_total in self.is_total.items():
            records = records.take(~is_total[division.of_records(records)])
        return records

    def add_up(self, records: Records, notes: Notes) -> Records:
        """A record for each cell. `records` are without totals."""
        if not self.rules:
            return records
        remaining = list(self.rules)
        for division, rule in self.rules.items():
            remaining.remove(division)
            if rule.name == "add" and "rate" in records.values:
                records, _ = joining.as_counts(records, self.parts.measures["rate"].unit, notes)
            if self._can_restore_exposure(division, records):
                records = absence.with_zeros(records, notes)
            records = self._add_over(division, remaining, records, notes)
        stratum = self.parts.stratum
        place = records.place
        return replace(
            records,
            stratum=None if stratum is None else stratum[records.stratum],
            place=lambda row: f"the sum with {place(row)}",
        )

    def _can_restore_exposure(self, division: Division, records: Records) -> bool:
        """Whether rows without events have been left out, and their people with them."""
        is_of_places = self.rules[division].name == "add" and not division.unit
        return self.absent == "zero" and is_of_places and records.has_counts

    def _lacks_weeks_without_events(self, division: Division) -> bool:
        """Whether the person-years of a week without a row are to be those of the other weeks."""
        return self.absent == "zero" and bool(division.unit) and self.rules[division].name == "add"

    def _add_over(
        self, division: Division, remaining: list[Division], records: Records, notes: Notes
    ) -> Records:
        rule = self.rules[division]
        cell, example = combinations([self.parts.groups(records, remaining, cells_of(records))])
        is_stated = ~division.is_unstated()[division.of_records(records)]
        values = {role: np.bincount(cell, column) for role, column in records.values.items()}
        if "exposure" in values:
            exposure = records.values["exposure"]
            values["exposure"] = _exposure_of_cells(exposure, cell, is_stated, rule)
        notes.add(_describe_sum(division, rule, records))

        expected = self._parts_expected(division, remaining, records, is_stated)
        of_time = [each for each in self.rules if each.unit]
        if division.unit and division is of_time[0]:  # the finest
            others = [other for other in remaining if not other.unit]
            in_year = self._parts_expected(division, others, records, is_stated)
            is_short = self._is_in_short_year(records, in_year, division.unit.in_a_year)
            self._note_short_years(division, records.take(is_short), in_year[is_short], notes)
            if self._lacks_weeks_without_events(division) and len(of_time) == 1:
                expected = np.where(is_short, expected, expected.clip(division.unit.in_a_year))
        expected = expected[example]
        present = np.bincount(cell, is_stated)
        is_lacking = present < expected
        if is_lacking.any():
            self._note_lacking(division, records.take(example[is_lacking]), notes)
            if self.absent == "missing":
                values = {role: np.where(is_lacking, np.nan, sums) for role, sums in values.items()}
            elif self._lacks_weeks_without_events(division):
                values["exposure"] *= np.where(is_lacking, expected / present.clip(1), 1)

        # Each cell's stratum must not depend on which of its parts comes first.
        strata, stratum_example = combinations([self.parts.groups(records, remaining)])
        stratum = np.asarray(records.stratum)[stratum_example][strata]
        return replace(
            replace(records, stratum=stratum).take(example),
            values=values,
            excused=np.bincount(cell, records.excused) > 0,
            covariates=records.mean_covariates(cell),
        )

    def _parts_expected(
        self, division: Division, remaining: list[Division], records: Records, is_stated: Array
    ) -> Array:
        """For each record, the places that its population ever has, or the weeks of its year."""
        low, _ = records.span("period")
        year = [pd.factorize(low)[0]] if division.unit else []
        group = self.parts.groups(records, remaining, *year)
        _, distinct = combinations([group, division.of_records(records)])
        return np.bincount(group[distinct], is_stated[distinct])[group]

    def _is_in_short_year(self, records: Records, parts_in_year: Array, full: int) -> Array:
        if self.absent != "zero":
            return parts_in_year < full
        # Any year may lack weeks without events, so only the ends can be seen to be cut short.
        low, _ = records.span("period")
        is_inner = (low > low.min()) & (low < low.max())
        return parts_in_year < parts_in_year[is_inner].min(initial=full)

    def _note_short_years(
        self, division: Division, records: Records, parts_in_year: Array, notes: Notes
    ) -> None:
        """`records` are those of the short years."""
        assert division.unit
        if not len(records):
            return
        low, high = records.span("period")
        short = pd.DataFrame({"low": low, "high": high, "count": parts_in_year})
        years = [
            f"{labels.label_of(start, end)} has {count_of(int(count), division.unit.name)}"
            for (start, end), count in short.groupby(["low", "high"])["count"].min().items()
        ]
        effect = "too low"
        if self.rules[division].name == "add" and records.has_counts:
            effect = "those of a season"
        elif set(records.values) == {"exposure"}:
            effect = "in doubt"
        notes.caution(
            f"In {self.parts.table.name}, {listing(years, 6)}. The rates of a short year are "
            f"{effect}: leave it out with periods=."
        )

    def _note_lacking(self, division: Division, cells: Records, notes: Notes) -> None:
        rule = self.rules[division]
        fact = (
            f"In {self.parts.table.name}, some {division.column} has no row in "
            f"{count_of(len(cells), 'cell')} (first: {cells.name_cell(0)})"
        )
        if self.absent == "missing":
            notes.add(f"{fact}, so those cells are missing.")
        elif self._lacks_weeks_without_events(division):
            notes.caution(f"{fact}. Its person-years were taken to be those of the others.")
        elif rule.name == "add":
            notes.caution(
                f"{fact}, so the sum lacks its exposure there. Add the rows, or give "
                'absent="missing" to leave those cells out, or absent="zero" if rows without '
                "events were left out."
            )
        elif set(cells.values) != {"exposure"}:
            notes.add(
                f'{fact}, and adds no events there. Confirm that with absent="zero", or give '
                'absent="missing" to leave those cells out.',
                caution=self.absent is None and division.kind != "events",
            )


def _turn_of(division: Division, rule: Rule) -> tuple[int, int]:
    """Causes come first, which leaves a row for each week and place. Places come last."""
    if division.unit:
        return 1, -division.unit.in_a_year
    return (0 if rule.name in ("average", "keep") or division.kind == "events" else 2), 0


def _exposure_of_cells(exposure: Array, cell: Array, is_stated: Array, rule: Rule) -> Array:
    if rule.name == "add":  # an unknown place has events, and no people
        return np.bincount(cell, np.where(is_stated, exposure, np.nan_to_num(exposure)))
    by_cell = pd.Series(np.where(is_stated | (exposure > 0), exposure, np.nan)).groupby(cell)
    return (by_cell.median() if rule.name == "keep" else by_cell.mean()).to_numpy()


def _describe_sum(division: Division, rule: Rule, records: Records) -> str:
    count = count_of(len(np.unique(division.of_records(records))), "value")
    steps = [f"added the {_PLURALS[role]}" for role in records.values if role != "exposure"]
    if "exposure" in records.values:
        steps.append(", ".join(filter(None, [_DONE_TO_EXPOSURE[rule.name], rule.reason])))
    return f"The sum over {division.column} ({count}) {' and '.join(steps)}."
