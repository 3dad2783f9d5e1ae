"""Cells that have no row. A table of a rare cause often leaves out those without events."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import count_of, listing
from apcstan.reading import future_exposure, joining
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.tables import labels, limits
from apcstan.tables.labels import Interval

_SMALL = 5  # the usual events of an age, up to which a year without any is no surprise
_SPARSE = 2.5  # mean events in a cell, up to which the next age or year may have none at all
_MOST_CELLS = 20 * limits.MOST["cells"]  # before they are merged or added up


def caution_of_hidden_rows(table: RawTable, absent: str | None, notes: Notes) -> None:
    """Warn where the publisher says that it has left rows out, unless `absent` deals with that."""
    if absent is None and table.hidden_rows:
        notes.caution(
            "The export hides zero or suppressed rows. Any such cell is taken as missing, which "
            "biases rates upwards; export with Show Zero Values and Show Suppressed."
        )
    if absent == "zero" and "Suppressed" in table.hidden_rows:
        notes.caution(
            "The export hides suppressed rows, which have a few events each. Taken as 0, they bias "
            "rates downwards; export with Show Suppressed."
        )


def caution_of_zeros(records: Records, table: RawTable, notes: Notes) -> None:
    """Warn where the cells without a row look like those without events."""
    events = records.values.get("events")
    if events is None or not 0 < np.min(events, initial=np.inf, where=events >= 0) <= _SMALL / 2:
        return
    records = records.take(~np.isnan(events))  # a pivot or a merge leaves such cells empty
    absent = _absent_cells(records, {})
    if not len(absent):
        return
    by_age = pd.Series(records.values["events"]).groupby(_series_of(records)).median()
    usual = by_age.reindex(_series_of(absent), fill_value=0)
    if np.mean(usual <= _SMALL) >= 0.8:
        notes.caution(
            f"{table.name} has small counts and no zeros, and nothing for "
            f"{count_of(len(absent), 'cell')} (first: {absent.name_cell(0)}). If those had no "
            'events, give absent="zero", or the rates come out too high. If they are not known, '
            'say so with absent="missing".'
        )


def with_zeros(
    records: Records, notes: Notes, exposure: Records | None = None, periods: Interval | None = None
) -> Records:
    """The records, and one without events for each cell that has none.

    `exposure` is a second table's. It shows the ages and years that may have no row at all.
    `periods` are the first and the last year that the user has asked for.
    """
    further = {term: _eventless_groups(records, term, exposure, periods) for term in records.bounds}
    absent = _absent_cells(records, further)
    if not len(absent):
        return records
    notes.add(f"{count_of(len(absent), 'cell')} without a row had no events, by absent=.")
    for term, groups in further.items():
        if groups:
            names = listing(labels.labels_of(*zip(*groups, strict=True)), 6)
            notes.add(f"Among those are all of the {term}s {names}. {term}s= can leave them out.")
    zeros = {
        role: np.full(len(absent), np.nan if role == "exposure" else 0.0) for role in records.values
    }
    filled = records.followed_by(replace(absent, values=zeros))
    if "exposure" in records.values:
        _restore_exposure(filled, np.arange(len(filled)) >= len(records), notes)
    return filled


def _series_of(records: Records) -> pd.Index:
    """For each record, its stratum and the start of its age, as one number."""
    low, _ = next(iter(records.bounds.values()))
    stratum = 0 if records.stratum is None else records.stratum
    return pd.Index(stratum * 1e4 + low.clip(-1))


def _absent_cells(records: Records, further: dict[str, list[Interval]]) -> Records:
    """Those of each stratum's ages by periods, with the `further` groups, that have no record."""
    strata = np.zeros(len(records), int) if records.stratum is None else records.stratum
    _, stratum_example, stratum = np.unique(strata, return_index=True, return_inverse=True)
    codes = [stratum]
    spans = {}
    for term in records.bounds:
        low, high, group = records.groups(term)
        spans[term] = np.vstack([np.c_[low, high], np.reshape(further.get(term, []), (-1, 2))])
        codes.append(group)
    shape = (len(stratum_example), *map(len, spans.values()), 3)
    if (size := math.prod(shape[:3])) > _MOST_CELLS:
        limits.check("The table, with the cells that have no row,", size, "cells")

    # The last axis is for an upper triangle, a whole cell and a lower triangle.
    is_split = np.bincount(codes[1], records.half != 0, shape[1]) > 0
    is_absent = np.empty(shape, bool)
    is_absent[...] = np.c_[is_split, ~is_split, is_split][:, None, :]
    is_absent[(*codes, records.half + 1)] = False
    stratum, first, second, half = np.nonzero(is_absent)
    bounds = {
        term: (spans[term][group, 0], spans[term][group, 1])
        for term, group in zip(records.bounds, (first, second), strict=True)
    }
    absent = replace(records.take(stratum_example[stratum]), bounds=bounds, half=half - 1)
    absent = replace(absent, excused=np.ones(len(absent), bool))
    if absent.covariates is not None:
        absent = replace(absent, covariates=_constant_covariates(records, absent, codes[0]))
    return absent.take(_is_within(absent, records, further.get("period", [])))


def _constant_covariates(records: Records, absent: Records, stratum: Array) -> Array:
    """A cell without a row has its stratum's covariates, where those never vary."""
    by_stratum = pd.DataFrame(records.covariates).groupby(stratum)
    varies = (by_stratum.max() > by_stratum.min()).any().to_numpy()
    return np.where(varies, np.nan, np.asarray(absent.covariates))


def _is_within(absent: Records, records: Records, further: list[Interval]) -> Array:
    """Whether each cell was observed: not after the last counts, nor beyond a table by cohort."""
    _, period_high = absent.span("period")
    until = max([future_exposure.counted_until(records), *(end for _, end in further)])
    is_within = period_high <= until
    for term in {"age", "period"} - set(records.bounds):
        low, _ = absent.span(term)
        known_low, _ = records.span(term)
        is_within &= (low >= known_low.min()) & (low <= known_low.max())
    return is_within


def _eventless_groups(
    records: Records, term: str, exposure: Records | None, periods: Interval | None
) -> list[Interval]:
    """The groups with no row at all that lie next to sparse ones: in gaps, and at the ends.

    Beside a group with many events, one that is absent was not counted.
    """
    if "events" not in records.values or "cohort" in records.bounds:
        return []
    low, high, group = records.groups(term)
    cells = len(records.groups(records.other_term(term)).low)
    is_sparse = np.bincount(group, np.nan_to_num(records.values["events"])) <= _SPARSE * cells
    width = np.median(high - low)
    gaps = [
        (high[index], low[index + 1])
        for index in positions(low[1:] > high[:-1] + 1e-6)
        if is_sparse[index] and is_sparse[index + 1]
    ]
    edges = None
    if exposure is not None and term in exposure.bounds:
        edges = np.unique(np.concatenate(exposure.bounds[term]))
        if term == "period":  # a population has years before the counts, and after them
            first, last = _asked_span(periods, low[0], high[-1])
            edges = edges[(edges >= first) & (edges <= last)]
        if is_sparse[0] and (edges.clip(0) < low[0]).any():
            gaps.append((edges[0], low[0]))
        if is_sparse[-1] and (edges > high[-1]).any() and high[-1] in edges:
            gaps.append((high[-1], edges[-1]))
    return sorted(span for start, end in gaps for span in _tile(start, end, width, edges))


def _asked_span(periods: Interval | None, start: float, end: float) -> Interval:
    """The years from `start` to `end`, and as far as periods= reaches at an end that it names."""
    first, last = periods or (0, math.inf)
    return first or start, end if math.isinf(last) else last + 1


def _tile(start: float, end: float, width: float, edges: Array | None) -> list[Interval]:
    """Groups from `start` to `end`, of about the width, that split none of the exposure's."""
    if edges is None:
        edges = np.arange(start, end, width)
    origin = start if np.isfinite(start) and start > 0 else end
    inner = edges[(edges > max(start, 0)) & (edges < end)]
    cuts = [start, *inner[(inner - origin) % width == 0], end]
    return list(pairwise(cuts))


def _restore_exposure(records: Records, is_new: Array, notes: Notes) -> None:
    """Fill in, in place, the exposure that was left out with the rows."""
    exposure = records.values["exposure"]
    cell = records.cells_across_strata()
    by_cell = pd.Series(exposure).groupby(cell)
    # Strata that have one exposure wherever they can be compared are the same people.
    if by_cell.count().max() > 1 and not (by_cell.max() > by_cell.min()).any():
        exposure[is_new] = by_cell.max().to_numpy()[cell[is_new]]
    count = joining.interpolate_exposure(records, exposure, is_new & np.isnan(exposure))
    if count:
        notes.caution(
            f"The rows that are absent have no exposure, so that of {count_of(count, 'cell')} was "
            "interpolated from the same age in other years. To avoid this, give the exposure of "
            "every cell as a second table."
        )
