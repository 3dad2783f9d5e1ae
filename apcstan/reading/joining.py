"""Events, exposure and rates from different rows or files, as one set of counts."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, counted, listing
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.regrouping import partly_exposed
from apcstan.tables import labels

_FAR = 1e4  # stands for an open end where lengths are compared


def joined(main: Records, other: Records, notes: Notes, fitted: bool = False) -> Records:
    """`main` with the other's one measure in its cells. Finer exposures are added up.

    The cells of a `fitted` table cannot be merged any more, and its caller reports what they lack.
    """
    ((role, values),) = other.values.items()
    if list(main.bounds) != list(other.bounds):
        scales = (" and ".join(records.bounds) for records in (main, other))
        raise InputError("The two tables are by {}, and by {}. Give two alike.".format(*scales))
    size, needed = 1, np.ones(len(main))
    mine, theirs = np.zeros(len(main), int), np.zeros(len(other), int)
    if main.stratum is not None and other.stratum is not None:
        mine, theirs = main.stratum, other.stratum
        size = int(max(mine.max(), theirs.max())) + 1
    inside = np.ones(len(other), bool)
    for term in main.bounds:
        low, high, group = main.groups(term)
        target, parts = _nesting(term, role, (low, high), other, fitted)
        held = np.isin(np.arange(len(low)), target)
        for i in positions(held & (parts == 0) & np.isinf(high - low) & (not fitted)):
            notes.caution(partly_exposed(labels.written(low[i], high[i])))
        own = other.groups(term)[2]
        if (target < 0).any():
            unused = map(labels.written, *(b[target < 0] for b in other.groups(term)[:2]))
            notes.add(
                f"The {role} of {term}s outside the table was not used: {listing(unused, 6)}."
            )
        mine, theirs = mine * len(low) + group, theirs * len(low) + target[own]
        size, needed, inside = size * len(low), needed * parts[group], inside & (target[own] >= 0)
    if main.half.any() and not other.half.any():
        raise InputError(
            f"The events are in Lexis triangles and the {role} is not. Give both in triangles, or "
            + ("fit a table of squares." if fitted else "merge them into squares with age_width=.")
        )
    slots = theirs[inside] * 3 + other.half[inside] + 1

    def gathered(column: Array) -> Array:
        sums = np.bincount(slots, column[inside], 3 * size).reshape(size, 3)[mine]
        return np.where(main.half == 0, sums.sum(axis=1), sums[np.arange(len(main)), main.half + 1])

    area = gathered(np.where(other.half, 0.5, 1.0))
    complete = (area == needed * np.where(main.half, 0.5, 1)) & (needed > 0)
    if not complete.any() and not fitted:
        raise InputError(
            f"No cell has both events and {role}: the two tables share no ages and years."
        )
    return replace(
        main,
        values={**main.values, role: np.where(complete, gathered(values), np.nan)},
        excused=main.excused | ~complete | (gathered(other.excused) > 0),
    )


def _nesting(
    term: str, role: str, groups: tuple[Array, Array], other: Records, fitted: bool
) -> tuple[Array, Array]:
    """The group that holds each of the other's, and how many fill each; 0 where they fall short."""
    (low, high), (start, end, _) = groups, other.groups(term)
    low, start = low.clip(0), start.clip(0)
    target = np.searchsorted(low, start + 1e-9) - 1
    target[(target >= 0) & (end > high[target] + 1e-9)] = -1
    mend = "Give finer groups, fit coarser ones" if fitted else f"Merge both with {term}_width="
    for i in positions(target < 0):
        for j in positions((low < end[i] - 1e-9) & (high > start[i] + 1e-9))[
            : int(low[0] <= start[i] < high[-1])
        ]:
            raise InputError(
                f"The {role} has the {term} {labels.written(start[i], end[i])}, which cannot be "
                f"split to match {labels.written(low[j], high[j])}. {mend}, or leave it out "
                f"with {term}s=."
            )
    held = target >= 0
    parts = np.bincount(target[held], minlength=len(low))
    covered = np.bincount(target[held], (end.clip(max=_FAR) - start)[held], len(low))
    full = np.isclose(covered, high.clip(max=_FAR) - low, rtol=0, atol=1e-5)
    if role != "exposure" and parts.max() > 1:
        raise InputError(
            f"The rates have finer {term}s than the counts. Give both the same groups."
        )
    return target, parts * full


def person_years(stocks: Records, events: Records, shift: float, notes: Notes) -> Records:
    """Populations counted at instants, integrated by straight lines over the events' periods.

    `shift` is how much later in its year a count is taken than a period begins.
    """
    if "period" not in events.bounds or "period" not in stocks.bounds:
        raise InputError("Population counts can give exposure only to a table by age and period.")
    low, high, _ = events.groups("period")
    young, old, age = stocks.groups("age")
    times, _, time = stocks.groups("period")
    counts = np.full((len(young), len(times)), np.nan)
    counts[age, time] = stocks.values["exposure"]
    # A count in the middle of a year stands for that year.
    annual = shift > 0 and len(times) > 1 and (np.diff(times) == 1).all()
    weights = np.zeros((len(low), len(times)))
    for row, (a, b) in enumerate(zip(low, high, strict=True)):
        at = times + shift
        if annual and times[0] <= a and b <= times[-1] + 1:
            weights[row] = (times >= a) & (times < b)
        elif at[0] - shift <= a and b <= at[-1] + 1e-5:
            knots = np.unique(np.r_[a, at[(at > a) & (at < b)], b])
            heights = np.array([np.interp(knots, at, unit) for unit in np.eye(len(at))])
            weights[row] = np.trapezoid(heights, knots).round(5)
    total = np.nan_to_num(counts) @ weights.T
    total[(np.isnan(counts) @ (weights > 0).T) | ~weights.any(axis=1)] = np.nan
    notes.add("Exposure is in person-years, from the population counts over each period.")
    a, p = (index.ravel() for index in np.indices(total.shape))
    bounds = {"age": (young[a], old[a]), "period": (low[p], high[p])}
    first = np.unique(age, return_index=True)[1]
    values, excused = {"exposure": total.ravel()}, np.ones(total.size, bool)
    return Records(bounds, 0 * a, values, excused, stocks.row[first][a], stocks.place)


def check_sizes(records: Records, notes: Notes) -> None:
    """Warn of more events than exposure in all. A few cells at the oldest ages may have that."""
    if not {"events", "exposure"} <= set(records.values):
        return
    events, exposure = records.values["events"], records.values["exposure"]
    known = np.isfinite(events) & (exposure > 0)
    events, exposure = events[known], exposure[known]
    # An exposure of ones is the way to model counts themselves.
    if events.sum() > exposure.sum() and (exposure != 1).any():
        notes.caution(
            f"The events ({events.sum():,.0f}) exceed the exposure ({exposure.sum():,.0f}), which "
            "is right only if each person has more than one a year. Check that the files or "
            "columns are not swapped; for thousands, give scale={'exposure': 1000}."
        )


def as_counts(records: Records, per: float | None, notes: Notes) -> tuple[Records, float]:
    """Events and exposure from a rate and either of them; and the unit of the rate."""
    values = dict(records.values)
    rate = values.pop("rate")
    if per is None and (rate > 1).any():
        raise InputError(
            f"The rates go up to {np.nanmax(rate):g}, and nothing says for how many people. Give "
            "per=, such as per=100_000."
        )
    if per is None:
        notes.caution("The rates were taken to be for each person; per= sets another unit.")
    per = per or 1.0
    if "exposure" in values:
        notes.add("Events are rate times exposure.")
        return replace(records, values={"events": rate * values["exposure"] / per} | values), per
    notes.add("Exposure is events over rate, and carries any rounding of the rates.")
    events = values["events"]
    exposure = events / np.where((rate > 0) & (events > 0), rate, np.nan) * per
    # Dropping the cells that have no events would bias every rate upwards.
    blind = (rate == 0) | (events == 0)
    group = records.apart(records.groups(next(iter(records.bounds)))[2])
    time = list(records.bounds.values())[1][0]
    for own in (group == g for g in np.unique(group[blind])):
        known = positions(own & ~np.isnan(exposure))
        if len(known):
            known = known[np.argsort(time[known])]
            exposure[own & blind] = np.interp(time[own & blind], time[known], exposure[known])
    if count := int((blind & ~np.isnan(exposure)).sum()):
        notes.caution(
            f"A rate of 0 gives no exposure, so that of {counted(count, 'cell')} was interpolated "
            "from the same age in other years. Give the exposure to avoid this."
        )
    values["exposure"] = exposure
    return replace(records, values=values, excused=np.isnan(exposure)), per
