"""`ages=`, `periods=` and their widths: selecting groups, and merging them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number, check_range, listing
from apcstan.reading import overlaps
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import labels
from apcstan.tables.grid import distinct_intervals, finite_bounds


@dataclass(frozen=True)
class Regrouping:
    """The ages and periods that a user has asked for, and their widths."""

    limits: dict[str, tuple[float, float]]
    widths: dict[str, float]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Regrouping":
        """From the options of `read`, which are checked here."""
        limits = {}
        for term in ("age", "period"):
            if options.get(f"{term}s") is not None:
                limits[term] = check_range(f"{term}s", options[f"{term}s"])
        widths = {}
        for term in ("age", "period"):
            if options.get(f"{term}_width") is not None:
                widths[term] = check_number(f"{term}_width", options[f"{term}_width"], above=0)
        return cls(limits, widths)

    def select(self, records: Records, notes: Notes) -> Records:
        for term, limits in self.limits.items():
            records = _select_groups(records, term, limits, notes)
        return records

    def resolve_overlaps(
        self, records: Records, notes: Notes, target: Records | None = None
    ) -> Records:
        """`target` has the cells that an exposure is for."""
        return overlaps.resolve(records, self.widths, notes, target)

    def merge(self, records: Records) -> Records:
        for term, width in self.widths.items():
            origin = self.limits[term][0] if term in self.limits else None
            records = _merge_groups(records, term, width, origin)
        return records


def _select_groups(
    records: Records, term: str, limits: tuple[float, float], notes: Notes
) -> Records:
    """Groups that start within the limits. One that runs past them stays, unless parts of it do."""
    first, last = limits
    low, high, group = distinct_intervals(*records.span(term))
    start, _ = finite_bounds(low, high)
    starts_inside = (start >= first) & (start <= last)
    inside = starts_inside & (high <= last + 1)
    has_part_inside = np.array(
        [(inside & (low < high[index]) & (high > low[index])).any() for index in range(len(low))]
    )
    kept = inside | (starts_inside & np.logical_not(has_part_inside))
    if not kept.any():
        raise InputError(
            f"No {term} is within {term}s=({first:g}, {last:g}). The {term}s are "
            f"{listing(labels.labels_of(low, high))}."
        )
    if not kept.all():
        outside = labels.labels_of(low[~kept], high[~kept])
        notes.add(f"Outside {term}s= and left out: {listing(outside, 6)}.")
    return records.take(kept[group])


def _merge_groups(records: Records, term: str, width: float, origin: float | None) -> Records:
    """Groups of one width. A merged cell is missing if any part of it is."""
    if term not in records.bounds:
        raise InputError(
            f"A table by cohort has no {term} groups to merge. Leave out {term}_width."
        )
    low, high, group = records.groups(term)
    bins = _bins(low, high, term, width, origin)
    _, first_part, wide_group = np.unique(bins, return_index=True, return_inverse=True)
    if len(first_part) == len(low) and not records.half.any():
        return records
    if not set(records.values) <= {"events", "exposure"}:
        raise InputError(f"{term}_width needs events and exposure: rates alone cannot be merged.")

    wide_low = low[first_part]
    wide_high = np.maximum.reduceat(high, first_part)
    wide_of_record = wide_group[group]
    bounds = {**records.bounds, term: (wide_low[wide_of_record], wide_high[wide_of_record])}
    widened = replace(records, bounds=bounds, half=np.zeros_like(records.half))
    cell, example = widened.cells()
    parts_present = np.bincount(cell, np.where(records.half, 0.5, 1))
    parts_needed = np.bincount(wide_group)[wide_of_record[example]]
    sums = {
        role: np.where(parts_present == parts_needed, np.bincount(cell, column), np.nan)
        for role, column in records.values.items()
    }
    return replace(
        widened.take(example),
        values=sums,
        excused=np.bincount(cell, records.excused) > 0,
        covariates=records.mean_covariates(cell),
    )


def _bins(low: Array, high: Array, term: str, width: float, origin: float | None) -> Array:
    """Each group's wide group, numbered from the first origin that splits no group."""
    start, _ = finite_bounds(low, high)
    first = float(start[0])
    if origin is not None:
        origins = [origin]
    elif term == "age":
        origins = [0, first, float(high[0])]
    else:
        origins = [first, 0, float(high[0])]
    for edge in origins:
        bins = np.floor((start - edge) / width + 1e-9)
        astride = np.isfinite(high) & (high > edge + (bins + 1) * width + 1e-6)
        if not astride.any():
            return bins
    misfit = labels.label_of(low[astride][0], high[astride][0])
    raise InputError(
        f"The {term} {misfit} does not fit into groups of "
        f"{width:g} from {first if origin is None else origin:g}, and cannot be split. Give a "
        f"{term}_width that is a multiple of the groups' own, and {term}s= that start at an "
        "edge."
    )
