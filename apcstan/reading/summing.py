"""`sum_over=`: adding up the weeks, causes or places of each cell."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import count_of
from apcstan.reading import absence, joining, part_exposure, part_totals
from apcstan.reading.notes import Notes
from apcstan.reading.part_exposure import Rule
from apcstan.reading.part_gaps import Gaps
from apcstan.reading.parts import Division, Parts
from apcstan.reading.records import Records
from apcstan.reading.request import Request
from apcstan.reading.respondents import combinations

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

    def _add_over(
        self, division: Division, remaining: list[Division], records: Records, notes: Notes
    ) -> Records:
        rule = self.rules[division]
        notes.add(_describe_sum(division, rule, records))
        group = self.parts.groups(records, remaining, records.cells_across_strata())
        cell, example = combinations([group])
        values = {role: np.bincount(cell, column) for role, column in records.values.items()}
        if "exposure" in values:
            is_stated = division.is_stated(records)
            values["exposure"] = _exposure_of_cells(
                records.values["exposure"], cell, is_stated, rule
            )

        # Each cell's stratum must not depend on which of its parts comes first.
        strata, stratum_example = combinations([self.parts.groups(records, remaining)])
        stratum = np.asarray(records.stratum)[stratum_example][strata]
        sums = replace(
            records.take(example),
            stratum=stratum[example],
            values=values,
            excused=np.bincount(cell, records.excused) > 0,
            covariates=records.mean_covariates(cell),
        )
        gaps = Gaps(self.parts, division, rule, remaining, self.absent)
        return replace(sums, values=gaps.settle(records, sums, cell, example, notes))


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
