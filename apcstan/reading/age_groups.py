"""What a table's age groups cover: their gaps, their last group, and those without events."""

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import labels
from apcstan.tables.grid import distinct_intervals


def _runs(low: Array, high: Array) -> tuple[Array, Array]:
    """The bounds of each run of groups that meet or overlap."""
    low, high, _ = distinct_intervals(low.clip(0), high)
    reach = np.maximum.accumulate(high)
    gap_follows = low[1:] > reach[:-1] + 1e-6
    return low[np.r_[True, gap_follows]], reach[np.r_[gap_follows, True]]


def describe_runs(low: Array, high: Array) -> str:
    """Groups joined where they meet: '15-24, 30-49'."""
    return ", ".join(labels.labels_of(*_runs(low, high)))


def gaps(low: Array, high: Array) -> list[str]:
    """The ages between the first group and the last that no group holds."""
    start, end = _runs(low, high)
    return labels.labels_of(end[:-1], start[1:])


def guessed_end_note(low: float, high: float) -> str:
    """The note on a last group whose label has no end. Summaries know such a table by it."""
    return f"The last age group was taken as {labels.label_of(low, high)}. Write {low:g}+ if open."


def partly_exposed_note(age: str) -> str:
    """The note on an open group that the exposure covers only in part."""
    return (
        f"The exposure covers only a part of the age {age}, whose cells are therefore missing. Add "
        "the rest, give both tables the same label, or leave it out with ages=."
    )


def without_eventless(
    records: Records, notes: Notes
) -> tuple[Records, tuple[labels.Interval, ...]]:
    """The records less the eventless ages at either end; and all of the eventless ages.

    Those have 0 events throughout and no exposure, so their rate is 0 whatever the exposure. An
    exposure of 0 is different: nobody has that age.
    """
    if "age" not in records.bounds or not records.has_counts:
        return records, ()
    low, high, age = records.groups("age")
    events = records.values["events"]
    exposure = records.values["exposure"]
    usable = ~np.isnan(events) & (exposure > 0)
    period = records.groups(records.other_term("age")).of_record
    in_used_period = np.isin(period, period[usable])
    blank = (events == 0) & np.isnan(exposure)
    eventless = np.bincount(age, in_used_period & blank) > 0
    eventless &= np.bincount(age, in_used_period & ~blank) == 0
    eventless &= np.bincount(age, usable) == 0
    if not eventless.any():
        return records, ()
    notes.caution(
        f"Ages {describe_runs(low[eventless], high[eventless])} have no events and no exposure: "
        "they are left out of the model, and summaries count them as a rate of 0."
    )
    within = (age >= age[usable].min()) & (age <= age[usable].max())
    spans = zip(low[eventless].clip(0).tolist(), high[eventless].tolist(), strict=True)
    return records.take(within | ~eventless[age]), tuple(spans)


def note_coverage(low: Array, high: Array, notes: Notes) -> None:
    """Note a gap among the groups, and a last one that may be open."""
    if lacking := gaps(low, high):
        notes.caution(f"There are no rows for ages {listing(lacking, 6)}.")
    if high.max() in notes.guessed_age_ends:
        notes.add(guessed_end_note(low.max(), high.max()))
