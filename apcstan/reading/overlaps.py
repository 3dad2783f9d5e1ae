"""Groups that overlap, as subtotals do, and age groups that change over time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.reading.notes import Notes
from apcstan.reading.records import FAR, Groups, Records
from apcstan.tables import labels


class _Cover(NamedTuple):
    """Groups that do not overlap. Of two covers, the greater is the better."""

    worth: tuple[float, ...]
    groups: list[int]


def resolve(
    records: Records, widths: Mapping[str, float], notes: Notes, target: Records | None = None
) -> Records:
    """The groups that cover most without overlap: the finest, or the fullest that fit `widths`.

    `target` has the cells that an exposure is for.
    """
    for term in records.bounds:
        records = _resolve_term(records, term, widths.get(term), notes, target)
    return records


def _resolve_term(
    records: Records, term: str, width: float | None, notes: Notes, target: Records | None
) -> Records:
    groups = records.groups(term)
    low, high, group = groups
    if not (np.maximum.accumulate(high)[:-1] > low[1:] + 1e-9).any():
        return records
    value_counts = np.bincount(group, records.present, len(low))
    kept = _best_cover(groups, value_counts, width)
    has_value = _presence(records, term)
    start, end = _finite_bounds(groups)
    length = end - start

    lacking: list[str] = []  # groups set aside, though some period has them and not their parts
    for spare in sorted(positions(~kept & (value_counts > 0)), key=lambda index: length[index]):
        name = labels.label_of(low[spare], high[spare])
        overlap = (np.minimum(end, end[spare]) - np.maximum(start, start[spare])).clip(0) * kept
        rivals = overlap > 0
        if (has_value[spare] & ~has_value[rivals].any(axis=0)).any():
            is_last_age = term == "age" and np.isinf(high[spare])
            if is_last_age and not _is_for_finer_ages(records, start[spare], target):
                merged = _merge_into_common_age(records, spare, has_value, notes)
                if merged:
                    return _resolve_term(merged, term, width, notes, target)
            lacking.append(name)
        is_covered = not overlap.sum() < length[spare] - 1e-6
        is_alone_somewhere = (has_value[spare] & ~has_value[kept].any(axis=0)).any()
        if not is_covered or is_alone_somewhere:
            rival_names = listing(labels.labels_of(low[rivals], high[rivals]), 4)
            place = records.describe(int(np.argmax(group == spare)))
            raise InputError(
                f"The {term} {name} overlaps {rival_names}, and neither can "
                f"stand in for the other throughout ({place}). "
                "Recode them to common groups, or leave some out with ages= or periods=."
            )
    _note_set_aside(term, labels.labels_of(low[~kept], high[~kept]), lacking, notes)
    return records.take(kept[group])


def _finite_bounds(groups: Groups) -> tuple[Array, Array]:
    return groups.low.clip(0), groups.high.clip(max=FAR)


def _other_groups(records: Records, term: str) -> Array:
    """A code for each record's stratum and its group on the other time scale."""
    return records.split_by_stratum(records.groups(records.other_term(term)).of_record)


def _presence(records: Records, term: str) -> Array:
    """Groups of `term` x `_other_groups`: whether any value is there."""
    groups = records.groups(term)
    other = _other_groups(records, term)
    has_value = np.zeros((len(groups.low), other.max() + 1), bool)
    has_value[groups.of_record[records.present], other[records.present]] = True
    return has_value


def _best_cover(groups: Groups, value_counts: Array, width: float | None) -> Array:
    """Which groups to keep, by weighted interval scheduling.

    The best cover has most years with values; then most values that fit `width`; then most groups.
    """
    start, end = _finite_bounds(groups)
    length = end - start
    has_values = value_counts > 0
    fullness = np.zeros(len(length))
    if width:
        fits = (length <= width) & np.isfinite(groups.high - groups.low)
        fullness = fits * value_counts * length
    worth = np.column_stack([length * has_values, fullness, has_values])

    best_by_end = {-1.0: _Cover((0.0, 0.0, 0.0), [])}
    for index in np.argsort(end, kind="stable"):
        before = max(cover for edge, cover in best_by_end.items() if edge <= start[index] + 1e-9)
        total = (before.worth + worth[index]).round(6)
        cover = _Cover(tuple(total.tolist()), [*before.groups, int(index)])
        best_by_end[end[index]] = max(best_by_end.get(end[index], cover), cover)
    return np.isin(np.arange(len(length)), max(best_by_end.values()).groups)


def _note_set_aside(term: str, names: list[str], lacking: list[str], notes: Notes) -> None:
    if lacking:
        notes.caution(
            f"The {term}s {listing(lacking)} were set aside for finer groups, which a part of the "
            "table lacks, so those cells are missing. To keep them, give the same groups "
            f"throughout, or merge with {term}_width=."
        )
    if covered := [name for name in names if name not in lacking]:
        notes.caution(
            f"Subtotals or overlapping {term}s set aside, since the others cover them: "
            f"{listing(covered)}."
        )


def _is_for_finer_ages(records: Records, low: float, target: Records | None) -> bool:
    """Whether the records are an exposure for cells that may divide the ages from `low` up."""
    if set(records.values) != {"exposure"}:
        return False
    if target is None or "age" not in target.bounds:
        return True
    ages = target.groups("age")
    edges = np.concatenate([ages.low, ages.high])
    return bool(((low < edges) & np.isfinite(edges)).any())


def _merge_into_common_age(
    records: Records, wide: int, has_value: Array, notes: Notes
) -> Records | None:
    """The age group `wide` in place of parts that only some periods have.

    `has_value` says which age groups have values in which periods. None if the parts cannot add up.
    """
    ages = records.groups("age")
    start, end = _finite_bounds(ages)
    is_part = (start >= start[wide]) & (end <= end[wide])  # the wide group itself is one
    roles = set(records.values)
    addable = roles <= {"events", "exposure"} or roles == {"rate", "exposure"}
    if is_part.sum() < 2 or records.half.any() or not addable:
        return None
    used, is_filled = _parts_to_add(ages, wide, has_value & is_part[:, None])
    has_only_parts = ~has_value[wide] & used.any(axis=0)
    if not is_filled[has_only_parts].any():
        return None

    # In each period, the first record of the parts becomes that of the wide group.
    period = _other_groups(records, "age")
    rows = positions(used[ages.of_record, period])
    _, first, cell = np.unique(period[rows], return_index=True, return_inverse=True)
    wide_rows = rows[first]
    parts = records.take(rows)
    values = {role: column.copy() for role, column in records.values.items()}
    for role, column in values.items():
        column[wide_rows] = np.where(
            is_filled[period[wide_rows]], _add_up(parts, role, cell), np.nan
        )
    excused = records.excused.copy()
    excused[wide_rows] = np.bincount(cell, parts.excused) > 0
    covariates = None
    if records.covariates is not None:
        covariates = records.covariates.copy()
        covariates[wide_rows] = parts.mean_covariates(cell)
    low, high = ages.low[ages.of_record], ages.high[ages.of_record]
    low[wide_rows], high[wide_rows] = ages.low[wide], ages.high[wide]
    kept = ~is_part[ages.of_record]
    kept[wide_rows] = True

    is_part[wide] = False
    part_names = labels.labels_of(ages.low[is_part], ages.high[is_part])
    notes.caution(
        f"The age groups change over time, so {listing(part_names, 6)} were merged into "
        f"{labels.label_of(ages.low[wide], ages.high[wide])}. To keep them apart, leave out the "
        "periods that lack them with periods=."
    )
    bounds = {**records.bounds, "age": (low, high)}
    merged = replace(records, bounds=bounds, values=values, excused=excused, covariates=covariates)
    return merged.take(kept)


def _parts_to_add(ages: Groups, wide: int, has_part: Array) -> tuple[Array, Array]:
    """Ages x periods: the fewest parts that fill the wide group. And the periods where any do.

    Where none fill it, all of the period's parts are marked.
    """
    start, end = _finite_bounds(ages)
    used = np.zeros_like(has_part)
    is_filled = np.zeros(has_part.shape[1], bool)
    for period in range(has_part.shape[1]):
        parts = positions(has_part[:, period])
        paths: dict[float, list[int]] = {start[wide]: []}  # the fewest groups that reach each age
        for part in parts:
            if start[part] not in paths:
                continue
            path = [*paths[start[part]], int(part)]
            if end[part] not in paths or len(path) < len(paths[end[part]]):
                paths[end[part]] = path
        is_filled[period] = end[wide] in paths
        used[paths.get(end[wide], parts), period] = True
    return used, is_filled


def _add_up(parts: Records, role: str, cell: Array) -> Array:
    """The sum of a count in each cell, or the mean of a rate by exposure."""
    if role != "rate":
        return np.bincount(cell, parts.values[role])
    exposure = parts.values["exposure"]
    events = np.bincount(cell, parts.values["rate"] * exposure)
    total_exposure = np.bincount(cell, exposure)
    return events / np.where(total_exposure > 0, total_exposure, np.nan)
