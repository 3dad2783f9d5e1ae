"""Events, exposure and rates from different rows or files, as one set of counts."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.reading import age_groups
from apcstan.reading.notes import Notes
from apcstan.reading.records import FAR, Groups, Records
from apcstan.tables import labels

_END_OF_LIFE = 110  # groups that reach this age leave out too few people to matter
_END_OF_FERTILITY = 50
_HALVES = 3  # a cell is a lower triangle, an upper one, or whole


@dataclass(frozen=True)
class AgeEnds:
    """What is known of the first and last ages of two tables, beyond their bounds."""

    bare_events: Collection[float] | None  # ages that are single numbers; None if unknown
    bare_exposure: Collection[float]
    births: bool

    def align(self, main: Records, other: Records, notes: Notes) -> Records:
        """`other`, with an end opened or closed where it stands for the same ages as `main`'s."""
        if "age" not in main.bounds or "age" not in other.bounds:
            return other
        main_ages = main.groups("age")
        low, high, group = other.groups("age")
        low, high = low.copy(), high.copy()
        main_last = main_ages.low[-1], main_ages.high[-1]
        high[-1] = self._last_end(main_last, (low[-1], high[-1]), notes)
        if self.births and np.isinf(main_ages.low[0]) and high[0] <= main_ages.high[0]:
            low[0] = -np.inf
        return replace(other, bounds={**other.bounds, "age": (low[group], high[group])})

    def _last_end(self, main: labels.Interval, other: labels.Interval, notes: Notes) -> float:
        """The end that the exposure's last age, `other`, is taken to have beside `main`."""
        main_low, main_high = main
        low, high = other
        main_name = labels.label_of(*main)
        name = labels.label_of(*other)
        if np.isinf(main_high) and np.isfinite(high) and low >= main_low:
            # The rate of births at 50+ is by custom over the women of the next group alone.
            if (self.births and high >= _END_OF_FERTILITY) or high >= _END_OF_LIFE:
                notes.add(f"The exposure of the age {main_name} ends with that of {name}.")
                return np.inf
            is_customary = low % 5 == 0 or low >= 99 or low == main_low
            if is_customary and low in self.bare_exposure:
                notes.caution(
                    f"The exposure's last age, {low:g}, was taken as {low:g}+ to fill "
                    f"{main_name}. If it is not, add the older ages."
                )
                return np.inf
        elif np.isinf(high) and np.isfinite(main_high) and low == main_low:
            if self.bare_events is None:
                notes.caution(
                    f"The exposure of the age {name} was used for the table's last, {main_name}. "
                    "If that is not an open group, give its own exposure."
                )
                return main_high
            if main_low in self.bare_events:
                return main_high  # the last of a row of lower bounds is open
        return high


class _Nesting(NamedTuple):
    """How the groups of one time scale in a second table lie within those of the main one."""

    holder: Array  # for each of the second's groups, the main one that holds it, or -1
    parts: Array  # for each main group, how many fill it; 0 where they fall short


class _Placement(NamedTuple):
    """The records of two tables, in the cells of the main one."""

    cell_count: int
    main_cell: Array
    other_cell: Array
    inside: Array  # which of the other's records lie in any cell
    needed: Array  # for each main record, how many of the other's cells fill it


def join(main: Records, other: Records, notes: Notes, fitted: bool = False) -> Records:
    """`main` with the other's one measure in its cells. Finer exposures are added up.

    The cells of a `fitted` table cannot be merged any more, and its caller reports what they lack.
    """
    ((role, values),) = other.values.items()
    if list(main.bounds) != list(other.bounds):
        raise InputError(
            f"The two tables are by {' and '.join(main.bounds)}, and by "
            f"{' and '.join(other.bounds)}. Give two alike."
        )
    placement = _place(main, other, role, fitted, notes)
    if main.half.any() and not other.half.any():
        remedy = "fit a table of squares" if fitted else "merge them into squares with age_width="
        raise InputError(
            f"The events are in Lexis triangles and the {role} is not. Give both in triangles, or "
            f"{remedy}."
        )
    inside = placement.inside
    slots = placement.other_cell[inside] * _HALVES + other.half[inside] + 1

    def sum_into_main(column: Array) -> Array:
        by_slot = np.bincount(slots, column[inside], _HALVES * placement.cell_count)
        by_half = by_slot.reshape(placement.cell_count, _HALVES)[placement.main_cell]
        of_triangle = by_half[np.arange(len(main)), main.half + 1]
        return np.where(main.half == 0, by_half.sum(axis=1), of_triangle)

    area = sum_into_main(np.where(other.half, 0.5, 1.0))
    area_needed = placement.needed * np.where(main.half, 0.5, 1)
    complete = (area == area_needed) & (placement.needed > 0)
    if not complete.any() and not fitted:
        raise InputError(
            f"No cell has both events and {role}: the two tables share no ages and years."
        )
    return replace(
        main,
        values={**main.values, role: np.where(complete, sum_into_main(values), np.nan)},
        excused=main.excused | ~complete | (sum_into_main(other.excused) > 0),
    )


def _place(main: Records, other: Records, role: str, fitted: bool, notes: Notes) -> _Placement:
    """Number the cells by stratum and then by each time scale in turn."""
    cell_count = 1
    main_cell = np.zeros(len(main), int)
    other_cell = np.zeros(len(other), int)
    if main.stratum is not None and other.stratum is not None:
        main_cell = main.stratum
        other_cell = other.stratum
        cell_count = int(max(main_cell.max(), other_cell.max())) + 1
    inside = np.ones(len(other), bool)
    needed = np.ones(len(main))
    for term in main.bounds:
        groups = main.groups(term)
        other_groups = other.groups(term)
        nesting = _nest(term, role, groups, other_groups, fitted)
        if not fitted:
            _note_partly_filled(groups, nesting, notes)
        outside = nesting.holder < 0
        if outside.any():
            unused = labels.labels_of(other_groups.low[outside], other_groups.high[outside])
            notes.add(
                f"The {role} of {term}s outside the table was not used: {listing(unused, 6)}."
            )
        holder = nesting.holder[other_groups.of_record]
        group_count = len(groups.low)
        main_cell = main_cell * group_count + groups.of_record
        other_cell = other_cell * group_count + holder
        cell_count *= group_count
        inside &= holder >= 0
        needed *= nesting.parts[groups.of_record]
    return _Placement(cell_count, main_cell, other_cell, inside, needed)


def _note_partly_filled(groups: Groups, nesting: _Nesting, notes: Notes) -> None:
    holds_a_part = np.isin(np.arange(len(groups.low)), nesting.holder)
    partly_filled = holds_a_part & (nesting.parts == 0) & np.isinf(groups.high - groups.low)
    for name in labels.labels_of(groups.low[partly_filled], groups.high[partly_filled]):
        notes.caution(age_groups.partly_exposed_note(name))


def _nest(term: str, role: str, groups: Groups, other_groups: Groups, fitted: bool) -> _Nesting:
    low, high = groups.low.clip(0), groups.high
    start, end = other_groups.low.clip(0), other_groups.high
    holder = np.searchsorted(low, start + 1e-9) - 1
    holder[(holder >= 0) & (end > high[holder] + 1e-9)] = -1
    for stray in positions(holder < 0):
        crossed = positions((low < end[stray] - 1e-9) & (high > start[stray] + 1e-9))
        if len(crossed) and low[0] <= start[stray] < high[-1]:
            width = end[stray] - start[stray]
            remedy = f"Merge both with {term}_width={width:g}"
            if np.isinf(width):
                remedy = f"Add up the events of the {term}s from {start[stray]:g} in one row"
            if fitted:
                remedy = "Give finer groups, fit coarser ones"
            raise InputError(
                f"The {role} has the {term} {labels.label_of(start[stray], end[stray])}, which "
                f"cannot be split to match {labels.label_of(low[crossed[0]], high[crossed[0]])}. "
                f"{remedy}, or leave it out with {term}s=."
            )
    held = holder >= 0
    parts = np.bincount(holder[held], minlength=len(low))
    covered = np.bincount(holder[held], (end.clip(max=FAR) - start)[held], len(low))
    is_full = np.isclose(covered, high.clip(max=FAR) - low, rtol=0, atol=1e-5)
    if role != "exposure" and parts.max() > 1:
        raise InputError(
            f"The rates have finer {term}s than the counts. Give both the same groups."
        )
    return _Nesting(holder, np.where(is_full, parts, 0))


def as_counts(records: Records, per: float | None, notes: Notes) -> tuple[Records, float]:
    """Events and exposure from a rate and either of them; and the unit of the rate."""
    rate = records.values["rate"]
    if per is None:
        if (rate > 1).any():
            raise InputError(
                f"The rates go up to {np.nanmax(rate):g}, and nothing says for how many people. "
                "Give per=, such as per=100_000."
            )
        notes.caution("The rates were taken to be for each person; per= sets another unit.")
    per = per or 1.0
    if "exposure" in records.values:
        notes.add("Events are rate times exposure.")
        exposure = records.values["exposure"]
        return replace(records, values={"events": rate * exposure / per, "exposure": exposure}), per
    notes.add("Exposure is events over rate, and carries any rounding of the rates.")
    events = records.values["events"]
    exposure = events / np.where((rate > 0) & (events > 0), rate, np.nan) * per
    # Dropping the cells that have no events would bias every rate upwards.
    if count := interpolate_exposure(records, exposure, (rate == 0) | (events == 0)):
        notes.caution(
            f"A rate of 0 gives no exposure, so that of {count_of(count, 'cell')} was interpolated "
            "from the same age in other years. Give the exposure to avoid this."
        )
    values = {"events": events, "exposure": exposure}
    return replace(records, values=values, excused=np.isnan(exposure)), per


def interpolate_exposure(records: Records, exposure: Array, unknown: Array) -> int:
    """Fill in the `unknown` exposures, in place, from the same age in other years. Count them."""
    age_term, period_term = records.bounds
    age = records.split_by_stratum(records.groups(age_term).of_record)
    year, _ = records.bounds[period_term]
    order = np.lexsort((year, age))
    order = order[np.isin(age[order], age[unknown])]
    for rows in np.split(order, positions(np.diff(age[order])) + 1):
        known = rows[~np.isnan(exposure[rows])]
        if len(known):
            wanted = rows[unknown[rows]]
            exposure[wanted] = np.interp(year[wanted], year[known], exposure[known])
    return int((unknown & ~np.isnan(exposure)).sum())
