"""What a table's age groups cover: their gaps, their last group, and those without events."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.reading import column_names
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import labels
from apcstan.tables.grid import distinct


def _runs(low: Array, high: Array) -> tuple[Array, Array]:
    low, high, _ = distinct(low.clip(0), high)
    reach = np.maximum.accumulate(high)
    apart = low[1:] > reach[:-1] + 1e-6
    return low[np.r_[True, apart]], reach[np.r_[apart, True]]


def written(low: Array, high: Array) -> str:
    """Groups joined where they meet: '15-24, 30-49'."""
    return ", ".join(map(labels.written, *_runs(low, high)))


def gaps(low: Array, high: Array) -> list[str]:
    """The ages between the first group and the last that no group holds."""
    start, end = _runs(low, high)
    return list(map(labels.written, end[:-1], start[1:]))


def unended(low: float, high: float) -> str:
    """The note on a last group whose label has no end. Summaries know such a table by it."""
    return f"The last age group was taken as {labels.written(low, high)}. Write {low:g}+ if open."


def without_eventless(
    records: Records, notes: Notes
) -> tuple[Records, tuple[labels.Interval, ...]]:
    """Ages with 0 events throughout and no exposure, and the records less those at either end.

    Their rate is 0 whatever the exposure. An exposure of 0 is different: nobody has that age.
    """
    if "age" not in records.bounds or not {"events", "exposure"} <= set(records.values):
        return records, ()
    low, high, age = records.groups("age")
    events, exposure = records.values["events"], records.values["exposure"]
    usable = ~np.isnan(events) & (exposure > 0)
    time = records.groups(list(records.bounds)[1])[2]
    during = np.isin(time, time[usable])
    blank = (events == 0) & np.isnan(exposure)
    eventless = (np.bincount(age, during & blank) > 0) & (np.bincount(age, during & ~blank) == 0)
    eventless &= np.bincount(age, usable) == 0
    if not eventless.any():
        return records, ()
    notes.caution(
        f"Ages {written(low[eventless], high[eventless])} have no events and no exposure: they "
        "are left out of the model, and summaries count them as a rate of 0."
    )
    within = (age >= age[usable].min()) & (age <= age[usable].max())
    spans = zip(low[eventless].clip(0).tolist(), high[eventless].tolist(), strict=True)
    return records.take(within | ~eventless[age]), tuple(spans)


def remark(low: Array, high: Array, notes: Notes) -> None:
    """Note a gap among the groups, and a last one that may be open."""
    if lacking := gaps(low, high):
        notes.caution(f"There are no rows for ages {listing(lacking, 6)}.")
    if high.max() in notes.unended:
        notes.add(unended(low.max(), high.max()))


_END_OF_LIFE = 110  # groups that reach this age leave out too few people to matter


@dataclass(frozen=True)
class Ends:
    """What is known of the two tables beyond their bounds."""

    bare_events: Collection[float] | None  # ages that are single numbers; None if unknown
    bare_exposure: Collection[float]
    births: bool

    def matched(self, main: Records, other: Records, notes: Notes) -> Records:
        """`other`, with an end opened or closed where it stands for the same ages as `main`'s."""
        if "age" not in main.bounds or "age" not in other.bounds:
            return other
        (low, high, _), (start, end, group) = main.groups("age"), other.groups("age")
        start, end = start.copy(), end.copy()
        mine, theirs = labels.written(low[-1], high[-1]), labels.written(start[-1], end[-1])
        if np.isinf(high[-1]) and np.isfinite(end[-1]) and start[-1] >= low[-1]:
            usual = start[-1] % 5 == 0 or start[-1] >= 99 or start[-1] == low[-1]
            # The rate of births at 50+ is by custom over the women of the next group alone.
            if (self.births and end[-1] >= 50) or end[-1] >= _END_OF_LIFE:
                notes.add(f"The exposure of the age {mine} ends with that of {theirs}.")
                end[-1] = np.inf
            elif usual and start[-1] in self.bare_exposure:
                notes.caution(
                    f"The exposure's last age, {start[-1]:g}, was taken as {start[-1]:g}+ to fill "
                    f"{mine}. If it is not, add the older ages."
                )
                end[-1] = np.inf
        elif np.isinf(end[-1]) and np.isfinite(high[-1]) and start[-1] == low[-1]:
            if self.bare_events is None:
                notes.caution(
                    f"The exposure of the age {theirs} was used for the table's last, {mine}. If "
                    "that is not an open group, give its own exposure."
                )
            if self.bare_events is None or low[-1] in self.bare_events:
                end[-1] = high[-1]  # the last of a row of lower bounds is open
        if self.births and np.isinf(low[0]) and end[0] <= high[0]:
            start[0] = -np.inf
        return replace(other, bounds={**other.bounds, "age": (start[group], end[group])})


def of_births(*texts: str) -> bool:
    """Whether the names of a table's files and columns speak of births."""
    words = column_names.words(" ".join(texts))
    return bool(re.search(r"\b(births|fertility|asfr|nacimientos|naissances|geburten)\b", words))
