"""Selecting ages and periods, resolving groups that overlap, and merging groups."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_number, check_range, counted, listing
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import labels
from apcstan.tables.grid import closed, distinct

_FAR = 1e4  # stands for an open end where lengths are compared


@dataclass(frozen=True)
class Shaping:
    """The ages and periods that a user has asked for, and their widths."""

    limits: dict[str, tuple[float, float]]
    widths: dict[str, float]

    @classmethod
    def of(cls, options: Mapping[str, tuple[Any, Any]]) -> "Shaping":
        pairs = options.items()
        limits = {t: check_range(f"{t}s", o[0]) for t, o in pairs if o[0] is not None}
        widths = {
            t: check_number(f"{t}_width", o[1], above=0) for t, o in pairs if o[1] is not None
        }
        return cls(limits, widths)

    def within(self, records: Records, notes: Notes) -> Records:
        for term, limits in self.limits.items():
            records = selected(records, term, limits, notes)
        return records

    def select(
        self, records: Records, notes: Notes, limited: bool = True, beside: Records | None = None
    ) -> Records:
        """`beside` has the cells that an exposure is for."""
        records = self.within(records, notes) if limited else records
        for term in records.bounds:
            records = without_overlaps(records, term, self.widths.get(term), notes, beside)
        return records

    def merge(self, records: Records) -> Records:
        for term, width in self.widths.items():
            origin = self.limits[term][0] if term in self.limits else None
            records = regrouped(records, term, width, origin)
        return records


def selected(records: Records, term: str, limits: tuple[float, float], notes: Notes) -> Records:
    """Groups that start within the limits. One that runs past them stays, unless parts of it do."""
    low, high, group = distinct(*records.span(term))
    start = closed(low, high)[0]
    begins = (start >= limits[0]) & (start <= limits[1])
    inside = begins & (high <= limits[1] + 1)
    kept = begins & np.array(
        [not (inside & (low < b) & (high > a)).any() for a, b in zip(low, high, strict=True)]
    )
    kept |= inside
    if not kept.any():
        raise InputError(
            f"No {term} is within {term}s=({limits[0]:g}, {limits[1]:g}). The {term}s are "
            f"{listing(_names(low, high))}."
        )
    if not kept.all():
        notes.add(f"Outside {term}s= and left out: {listing(_names(low[~kept], high[~kept]), 6)}.")
    return records.take(kept[group])


def without_overlaps(
    records: Records, term: str, width: float | None, notes: Notes, beside: Records | None = None
) -> Records:
    """The groups that cover most without overlap: the finest, or the fullest that fit `width`."""
    low, high, group = records.groups(term)
    if not (np.maximum.accumulate(high)[:-1] > low[1:] + 1e-9).any():
        return records
    seen = np.bincount(group, records.present, len(low))
    a, b = low.clip(0), high.clip(max=_FAR)
    fits = (b - a <= width) | np.isinf(high - low) if width else seen > 0
    worth = np.column_stack([(b - a) * (seen > 0), fits * seen * (b - a) * bool(width), seen > 0])
    worth[:, 1] *= np.isfinite(high - low)
    best: dict[float, tuple[tuple[float, ...], list[int]]] = {-1.0: ((0.0, 0.0, 0.0), [])}
    for i in np.argsort(b, kind="stable"):
        total, chosen = max(entry for end, entry in best.items() if end <= a[i] + 1e-9)
        entry = tuple((total + worth[i]).round(6).tolist()), [*chosen, int(i)]
        best[b[i]] = max(best.get(b[i], entry), entry)
    kept = np.isin(np.arange(len(low)), max(best.values())[1])
    other = records.apart(records.groups(next(t for t in records.bounds if t != term))[2])
    held = np.zeros((len(low), other.max() + 1), bool)
    held[group[records.present], other[records.present]] = True
    lacking: list[str] = []
    for i in sorted(positions(~kept & (seen > 0)), key=lambda i: b[i] - a[i]):
        shared = (np.minimum(b, b[i]) - np.maximum(a, a[i])).clip(0) * kept
        if (held[i] & ~held[shared > 0].any(axis=0)).any():  # some period has it, and no part
            top = term == "age" and np.isinf(high[i]) and not _is_for_finer(records, a[i], beside)
            if top and (merged := _in_common(records, i, held, notes)):
                return without_overlaps(merged, term, width, notes, beside)
            lacking.append(labels.written(low[i], high[i]))
        if shared.sum() < b[i] - a[i] - 1e-6 or (held[i] & ~held[kept].any(axis=0)).any():
            rivals = listing(_names(low[shared > 0], high[shared > 0]), 4)
            raise InputError(
                f"The {term} {labels.written(low[i], high[i])} overlaps {rivals}, and neither can "
                f"stand in for the other throughout ({records.where(int(np.argmax(group == i)))}). "
                "Recode them to common groups, or leave some out with ages= or periods=."
            )
    if lacking:
        notes.caution(
            f"The {term}s {listing(lacking)} were set aside for finer groups, which a part of the "
            "table lacks, so those cells are missing. To keep them, give the same groups "
            f"throughout, or merge with {term}_width=."
        )
    if spare := [name for name in _names(low[~kept], high[~kept]) if name not in lacking]:
        notes.caution(
            f"Subtotals or overlapping {term}s set aside, since the others cover them: "
            f"{listing(spare)}."
        )
    return records.take(kept[group])


def _is_for_finer(records: Records, low: float, beside: Records | None) -> bool:
    """Whether the records are an exposure for cells that may divide the ages from `low` up."""
    if set(records.values) != {"exposure"}:
        return False
    if beside is None or "age" not in beside.bounds:
        return True
    edges = np.concatenate(beside.groups("age")[:2])
    return bool(((low < edges) & np.isfinite(edges)).any())


def _in_common(records: Records, wide: int, held: Array, notes: Notes) -> Records | None:
    """An age group in place of parts that only some periods have. None if they cannot add up.

    `held` says which age groups have values in which periods.
    """
    low, high, group = records.groups("age")
    a, b = low.clip(0), high.clip(max=_FAR)
    parts = (a >= a[wide]) & (b <= b[wide])
    roles = set(records.values)
    addable = roles <= {"events", "exposure"} or roles == {"rate", "exposure"}
    if parts.sum() < 2 or records.half.any() or not addable:
        return None
    time = records.apart(records.groups(list(records.bounds)[1])[2])
    used, whole = np.zeros_like(held), np.zeros(held.shape[1], bool)
    for t in range(held.shape[1]):
        ways: dict[float, list[int]] = {a[wide]: []}  # the fewest groups that reach each age
        for i in positions(parts & held[:, t]):
            if a[i] in ways and (b[i] not in ways or len(ways[a[i]]) + 1 < len(ways[b[i]])):
                ways[b[i]] = [*ways[a[i]], int(i)]
        whole[t] = b[wide] in ways
        used[ways.get(b[wide], positions(parts & held[:, t])), t] = True
    if (used.any(axis=0) & ~whole).all(where=~held[wide] & used.any(axis=0)):
        return None
    rows = positions(used[group, time])
    _, first, cell = np.unique(time[rows], return_index=True, return_inverse=True)
    at, values = rows[first], {role: column.copy() for role, column in records.values.items()}
    weight = values["exposure"][rows] if "rate" in roles else np.ones(len(rows))
    for role, column in values.items():
        total: Array = np.bincount(cell, column[rows] * (weight if role == "rate" else 1))
        if role == "rate":
            people = np.bincount(cell, weight)
            total = total / np.where(people > 0, people, np.nan)
        column[at] = np.where(whole[time[at]], total, np.nan)
    young, old, excused = low[group], high[group], records.excused.copy()
    young[at], old[at] = low[wide], high[wide]
    excused[at] = np.bincount(cell, records.excused[rows]) > 0
    kept = ~parts[group]
    kept[at] = True
    parts[wide] = False
    notes.caution(
        f"The age groups change over time, so {listing(_names(low[parts], high[parts]), 6)} were "
        f"merged into {labels.written(low[wide], high[wide])}. To keep them apart, leave out the "
        "periods that lack them with periods=."
    )
    bounds = {**records.bounds, "age": (young, old)}
    if records.covariates is not None:
        covariates = records.covariates.copy()
        covariates[at] = records.take(rows).averaged(cell)
        records = replace(records, covariates=covariates)
    return replace(records, bounds=bounds, values=values, excused=excused).take(kept)


def regrouped(records: Records, term: str, width: float, origin: float | None) -> Records:
    """Groups of one width. A merged cell is missing if any part of it is."""
    if term not in records.bounds:
        raise InputError(
            f"A table by cohort has no {term} groups to merge. Leave out {term}_width."
        )
    low, high, group = records.groups(term)
    start = closed(low, high)[0]
    first = float(start[0])
    origins = [origin] if origin is not None else [0, first] if term == "age" else [first, 0]
    for at in [*origins, float(high[0])][: 1 if origin is not None else None]:
        target = np.floor((start - at) / width + 1e-9)
        astride = np.isfinite(high) & (high > at + (target + 1) * width + 1e-6)
        if not astride.any():
            break
    else:
        raise InputError(
            f"The {term} {_names(low[astride], high[astride])[0]} does not fit into groups of "
            f"{width:g} from {first if origin is None else origin:g}, and cannot be split. Give a "
            f"{term}_width that is a multiple of the groups' own, and {term}s= that start at an "
            "edge."
        )
    _, begin, merged = np.unique(target, return_index=True, return_inverse=True)
    if len(begin) == len(low) and not records.half.any():
        return records
    if not set(records.values) <= {"events", "exposure"}:
        raise InputError(f"{term}_width needs events and exposure: rates alone cannot be merged.")
    ends = np.maximum.reduceat(high, begin)
    bounds = {**records.bounds, term: (low[begin][merged][group], ends[merged][group])}
    whole = replace(records, bounds=bounds, half=0 * records.half)
    cell, example = whole.cells()
    parts = np.bincount(cell, np.where(records.half, 0.5, 1))
    complete = parts == np.bincount(merged)[merged[group[example]]]
    sums = {r: np.where(complete, np.bincount(cell, v), np.nan) for r, v in records.values.items()}
    excused, covariates = np.bincount(cell, records.excused) > 0, records.averaged(cell)
    return replace(whole.take(example), values=sums, excused=excused, covariates=covariates)


def partly_exposed(age: str) -> str:
    """The note on an open group that the exposure covers only in part."""
    return (
        f"The exposure covers only a part of the age {age}, whose cells are therefore missing. Add "
        "the rest, give both tables the same label, or leave it out with ages=."
    )


def without_empty_edges(records: Records, notes: Notes) -> Records:
    """Leading and trailing groups in which no cell can be used are no part of the grid."""
    usable = np.logical_and.reduce([~np.isnan(column) for column in records.values.values()])
    usable &= records.values.get("exposure", 1) != 0
    kept = np.ones(len(records), bool)
    for term in records.bounds if usable.any() else ():
        low, high, group = records.groups(term)
        inside = (np.arange(len(low)) >= group[usable].min()) & (low <= low[group[usable].max()])
        if term == "age":  # these have events, and stay in sight as missing cells
            inside |= [partly_exposed(name) in notes.texts for name in _names(low, high)]
        if not inside.all():
            empty = _names(low[~inside], high[~inside])
            notes.caution(
                f"{counted(len(empty), term)} without data left out: {listing(empty, 6)}."
            )
        kept &= inside[group]
    return records.take(kept)


def _names(low: Array, high: Array) -> list[str]:
    return list(map(labels.written, low, high))
