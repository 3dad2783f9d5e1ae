"""Checks of events against exposure, and of a finished table."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import limits
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

# From this age, and for this many events, a population of 0 can be right.
_VERY_OLD = 95
_FEW_EVENTS = 5


def with_counts_checked(records: Records, notes: Notes) -> Records:
    """The records, with no exposure in the cells whose events have none and are excused."""
    if not records.has_counts:
        return records
    _check_totals(records, notes)
    return _check_exposure(_excuse_oldest(records), notes)


def _check_totals(records: Records, notes: Notes) -> None:
    """Warn of more events than exposure in all. A few cells at the oldest ages may have that."""
    known = np.isfinite(records.values["events"]) & (records.values["exposure"] > 0)
    events = records.values["events"][known]
    exposure = records.values["exposure"][known]
    # An exposure of ones is the way to model counts themselves.
    if events.sum() > exposure.sum() and (exposure != 1).any():
        notes.caution(
            f"The events ({events.sum():,.0f}) exceed the exposure ({exposure.sum():,.0f}), which "
            "is right only if each person has more than one a year. Check that the files or "
            "columns are not swapped; for thousands, give scale={'exposure': 1000}; for a second "
            'table that holds rates, give second="rate".'
        )


def _excuse_oldest(records: Records) -> Records:
    """At the highest ages someone can die who was in no count of the population."""
    uncounted = (records.values["exposure"] == 0) & (records.values["events"] <= _FEW_EVENTS)
    age, _ = records.span("age")
    return replace(records, excused=records.excused | (uncounted & (age >= _VERY_OLD)))


def _check_exposure(records: Records, notes: Notes) -> Records:
    """Events without exposure are an error, unless the publisher says that it has none."""
    events = records.values["events"]
    exposure = records.values["exposure"]
    lacking = (events > 0) & ~(exposure > 0)
    unexplained = lacking & ~records.excused
    if unexplained.any():
        unexplained &= ~_is_unpublished(records)
    if unexplained.any():
        record = positions(unexplained)[0]
        raise InputError(
            f"exposure is {'0' if exposure[record] == 0 else 'empty'} where there are "
            f"{events[record]:g} events ({records.describe(record)}). "
            "Correct the exposure, or leave both empty to treat the cell as missing."
        )
    if lacking.any():
        notes.caution(
            f"No exposure for {count_of(int(lacking.sum()), 'cell')}, whose events "
            f"({events[lacking].sum():,.10g}) are not used (first: "
            f"{records.describe(int(lacking.argmax()))})."
        )
    values = {"events": events, "exposure": np.where(lacking, np.nan, exposure)}
    return replace(records, values=values)


def _is_unpublished(records: Records) -> Array:
    """Records of an age that has no exposure in any of several periods, though other ages have."""
    if "age" not in records.bounds:
        return np.zeros(len(records), bool)
    exposed = records.values["exposure"] > 0
    stratum = np.zeros(len(records), int) if records.stratum is None else records.stratum
    low, _ = records.bounds["age"]
    _, age = np.unique(stratum + 1j * low, return_inverse=True)  # a code for each pair
    never_exposed = (np.bincount(age, exposed) == 0) & (np.bincount(age) > 2)
    stratum_has_exposure = np.bincount(stratum, exposed) > 0
    return never_exposed[age] & stratum_has_exposure[stratum]


def check_table(table: Table, least_groups: dict[str, int], notes: Notes) -> None:
    """Refuse a table that no model can take, and note what any model will lack."""
    sizes = {term: len(table.axis(term)) for term in TERMS}
    described = ", ".join(count_of(size, term) for term, size in sizes.items())
    limits.check(f"A table of {described}", sum(sizes.values()), "effects")
    if not len(table.observed):
        raise InputError("No cell has all its values: a column is empty. Check the columns.")
    for term, least in least_groups.items():
        _check_enough_groups(table, term, least)
    if table.kind != "outcome" and not table.value[table.observed].any():
        raise InputError("There are no events: every value is 0 or empty. Check the columns.")
    missing = positions(np.isnan(table.value))
    if len(missing):
        notes.caution(
            f"{count_of(len(missing), 'cell')} of {len(table):,} missing or without exposure "
            f"(first: {table.name_cell(missing[0])}): left out of the likelihood, and given a "
            "fitted rate."
        )
    _note_unidentified(table, notes)


def _check_enough_groups(table: Table, term: str, least: int) -> None:
    starts = getattr(table.grid, f"{term}_low")[table.observed]
    _, first_cell = np.unique(starts, return_index=True)
    if len(first_cell) < least:
        names = table.grid.cell_labels(term)[table.observed][first_cell]
        raise InputError(
            f"Too few {term}s: the table has data for {count_of(len(names), term)} only "
            f"({listing(names)}). Any model needs at least {least}. "
            f"Add more {'years' if term == 'period' else 'ages'}."
        )


def _note_unidentified(table: Table, notes: Notes) -> None:
    """Say what the grid's shape leaves to the priors."""
    age_width = np.median(table.grid.age.width)
    period_width = np.median(table.grid.period.width)
    if table.grid.shape == "triangles":
        notes.add(
            "The data cannot tell which effect sets the level of upper against lower triangles. "
            "Only the smoothing priors do."
        )
    elif not np.isclose(age_width, period_width):
        notes.add(
            f"Ages have width {age_width:g} and periods {period_width:g}, so the data cannot place "
            f"cycles of {max(age_width, period_width):g} years in one effect. Only the smoothing "
            "priors remove them."
        )
