"""The places of a second table that go into its sum: those whose events are added."""

from collections import Counter
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading import parts, row_filter
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.parts import Division
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.request import Request
from apcstan.reading.respondents import combinations
from apcstan.reading.summing import Sum
from apcstan.tables import labels

_UNPLACED = 0.02  # the share of the events that may be in places without any exposure


def same_as_events(
    exposure: Measure, events: Records, of_events: Sum, request: Request, notes: Notes
) -> Measure:
    """`events` are the first table's records, without totals and not yet added up."""
    table = exposure.table
    keys = {division.key for division in of_events.rules}
    own_keys = [key for key in request.sum_over if key not in keys]
    for division in of_events.rules:
        if division.unit:
            continue
        key = _key_for(division, table, own_keys)
        if key is not None:
            table = _with_places(table, key, division, events, request, notes)
            _caution_of_strata(table, key, division, events, of_events, request, notes)
        elif division.kind != "events":
            notes.add(
                f"{table.name} has no column {division.key!r}, so it was taken to be for all that "
                "were added."
            )
    return replace(exposure, table=table)


def _key_for(division: Division, table: RawTable, own_keys: list[str]) -> str | None:
    """The division's key; or another of `sum_over=`, whose column has the same places."""
    if row_filter.columns_for(table.frame, division.key):
        return division.key
    for key in parts.columns_in(table, dict.fromkeys(own_keys)).values():
        _, unmatched = row_filter.rows_of_any(table, key, division.texts)
        if 2 * len(unmatched) < len(division.texts):
            return key
    return None


def _with_places(
    table: RawTable, key: str, division: Division, events: Records, request: Request, notes: Notes
) -> RawTable:
    shares = _shares(division, events)
    matching, unmatched = row_filter.rows_of_any(table, key, list(shares))
    column = row_filter.columns_for(table.frame, key)[0]
    _, texts = row_filter.factorize(table.frame[column])
    if matching.frame.empty and len(texts) == 1 and row_filter.is_called_total(texts[0]):
        return table
    named = [name for name in unmatched if name and not labels.is_unknown(name)]
    share = sum(shares[name] for name in named)
    if share > _UNPLACED or matching.frame.empty:
        raise InputError(
            f"{table.name} has no rows for the {division.column} {listing(unmatched)}. Add them, "
            "spell them alike in both tables, or list the others in where=."
        )
    if named:
        notes.caution(
            f"The events of {listing(named)} ({share:.1%} of all) are in the sum, and {table.name} "
            "has no exposure for them."
        )
    others = set(texts) - set(row_filter.factorize(matching.frame[column])[1])
    eventless = listing(sorted(name for name in others if not row_filter.is_called_total(name)), 6)
    if column in table.listed:
        if eventless and request.absent != "zero":
            notes.caution(
                f"The exposure of {eventless} is in the sum, with no rows of events. Confirm that "
                'there were none with absent="zero".'
            )
        return table
    if eventless:
        notes.add(
            f"The exposure of {eventless} was not used, since no events are added for it. If it "
            f"had none, list every {key} to add in where=.",
            caution=request.absent == "zero",
        )
    return matching


def _shares(division: Division, events: Records) -> dict[str, float]:
    """The share of the events that each place has."""
    values = np.nan_to_num(np.abs(next(iter(events.values.values()))))
    place = division.of_records(events)
    sums = np.bincount(place, values) / (values.sum() or 1)
    return {division.texts[code]: float(sums[code]) for code in np.unique(place)}


def _caution_of_strata(
    table: RawTable,
    key: str,
    division: Division,
    events: Records,
    of_events: Sum,
    request: Request,
    notes: Notes,
) -> None:
    """Warn where a stratum has the exposure of more places than it has events of."""
    strata = of_events.parts.stratum
    if table.marks is None or strata is None or request.absent == "zero":
        return
    codes, _ = row_filter.factorize(table.frame[row_filter.columns_for(table.frame, key)[0]])
    exposed = _places_in_each(table.marks.stratum[table.frame.index], codes)
    counted = _places_in_each(strata[events.stratum], division.of_records(events))
    if lacking := [", ".join(table.marks.labels[stratum]) for stratum in sorted(exposed - counted)]:
        notes.caution(
            f"For {listing(lacking, 6)}, some {division.column} has exposure and no rows of "
            'events. Confirm that there were none with absent="zero", or remove its exposure.'
        )


def _places_in_each(strata: Array, places: Array) -> Counter[int]:
    _, example = combinations([strata, places])
    return Counter(strata[example].tolist())
