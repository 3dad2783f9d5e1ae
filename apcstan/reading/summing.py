"""`sum_over=`: adding up the weeks, causes or places of each cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import absence, joining, part_exposure, part_totals, row_filter
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.part_exposure import Rule
from apcstan.reading.parts import Division, Parts, cells_of
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.request import Request
from apcstan.reading.respondents import combinations
from apcstan.tables import labels

_UNPLACED = 0.02  # the share of the events that may be in places without any exposure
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
    shares: Mapping[Division, Array]  # of the events, for each text that is added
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
        shares = {division: _shares(division, records) for division in order}
        in_order = {division: rules[division] for division in order}
        return cls(parts, in_order, is_total, shares, request.absent)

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

    def same_places(self, exposure: Measure, notes: Notes) -> Measure:
        """A second table's measure, with just the places whose events are added."""
        table = exposure.table
        for division in self.rules:
            if not row_filter.columns_for(table.frame, division.key):
                if division.kind in ("people", ""):
                    notes.add(
                        f"{table.name} has no column {division.key!r}, so it was taken to be for "
                        "all that were added."
                    )
            elif not division.unit:
                table = self._with_places_of(division, table, notes)
        return replace(exposure, table=table)

    def _with_places_of(self, division: Division, table: RawTable, notes: Notes) -> RawTable:
        added = positions(~self.is_total[division])
        names = [division.texts[code] for code in added]
        matching, unmatched = row_filter.rows_of_any(table, division.key, names)
        share = sum(self.shares[division][division.texts.index(name)] for name in unmatched)
        if share > _UNPLACED and not all(map(labels.is_aside, unmatched)):
            raise InputError(
                f"{table.name} has no rows for the {division.column} {listing(unmatched)}. Add "
                "them, spell them alike in both tables, or list the others in where=."
            )
        if any(name and not labels.is_aside(name) for name in unmatched):
            notes.caution(
                f"The events of {listing(unmatched)} ({share:.1%} of all) are in the sum, and "
                f"{table.name} has no exposure for them."
            )
        column = row_filter.columns_for(table.frame, division.key)[0]
        others = set(row_filter.factorize(table.frame[column])[1])
        others -= set(row_filter.factorize(matching.frame[column])[1])
        if others := {name for name in others if not row_filter.is_called_total(name)}:
            notes.add(
                f"The exposure of {listing(sorted(others), 6)} was not used, since no events are "
                "added for it.",
                caution=self.absent == "zero",
            )
        return matching

    def _can_restore_exposure(self, division: Division, records: Records) -> bool:
        """Whether rows without events have been left out, and their people with them."""
        is_of_places = self.rules[division].name == "add" and not division.unit
        return self.absent == "zero" and is_of_places and records.has_counts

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
        if division.unit:
            self._note_short_years(division, records, expected, notes)
        is_lacking = np.bincount(cell, is_stated) < expected[example]
        if is_lacking.any():
            self._note_lacking(division, records.take(example[is_lacking]), notes)
            if self.absent == "missing":
                values = {role: np.where(is_lacking, np.nan, sums) for role, sums in values.items()}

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

    def _note_short_years(
        self, division: Division, records: Records, parts_in_year: Array, notes: Notes
    ) -> None:
        assert division.unit
        low, high = records.span("period")
        is_short = parts_in_year < division.unit.in_a_year
        if self.absent == "zero":  # then only the ends of the series can be seen to be cut short
            is_inner = (low > low.min()) & (low < low.max())
            is_short &= parts_in_year < parts_in_year[is_inner].min(initial=np.inf)
        if not is_short.any():
            return
        short = pd.DataFrame({"low": low, "high": high, "count": parts_in_year})[is_short]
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


def _turn_of(division: Division, rule: Rule) -> int:
    """Causes come first, which leaves a row for each week and place. Places come last."""
    if division.unit:
        return 1
    return 0 if rule.name in ("average", "keep") or division.kind == "events" else 2


def _shares(division: Division, records: Records) -> Array:
    values = np.nan_to_num(np.abs(next(iter(records.values.values()))))
    sums = np.bincount(division.of_records(records), values, len(division.texts))
    return sums / (sums.sum() or 1)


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
