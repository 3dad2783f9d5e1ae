"""The parts that `sum_over=` leaves out, since they are totals of the others."""

import re

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import listing
from apcstan.reading import column_names, hierarchy, row_filter, sexes
from apcstan.reading.notes import Notes
from apcstan.reading.parts import Division, Parts
from apcstan.reading.records import Records
from apcstan.reading.respondents import combinations
from apcstan.reading.rounding import rounding_steps
from apcstan.reading.sums import Counts

_WHOLE = re.compile(r"(total|all) .*|.* total|world|global|national|nationwide|whole country")
_LEAST_OF_LARGEST = 0.9  # of the largest part's events, for a total: the leukaemia ALL is none
_MOST_COMPARED = 300_000  # parts times cells
_FEWEST_CELLS = 60
_UNPLACED = 0.02  # the share of a year's events that may be in none of its weeks


def totals_in(parts: Parts, division: Division, records: Records, notes: Notes) -> Array:
    """For each text of the division, whether it is a total, by its name or by its numbers."""
    is_total = np.zeros(len(division.texts), bool)
    if division.column in parts.table.listed or len(division.texts) < 2:
        return is_total
    counts = _counts_by_part(parts, division, records)
    sizes = np.nansum(counts.events, axis=1)
    for code, text in enumerate(division.texts):
        cells = counts.events[code] > 0
        if _is_called_total(division, text):
            largest = np.nansum(counts.events[:, cells], axis=1).max()
            is_total[code] = sizes[code] >= _LEAST_OF_LARGEST * largest
    if is_total.all():
        is_total[sizes.argmax()] = False
    if is_total.any():
        names = listing(np.array(division.texts)[is_total])
        notes.add(f"The sum over {division.column} leaves out the total ({names}).")

    if "rate" in records.values and "events" not in records.values:
        return is_total
    if division.unit:
        sums = _year_among_its_parts(sizes * ~is_total)
    else:
        sums = _sums_of_others(counts, is_total, division, notes)
    if sums:
        names = listing(division.texts[code] for code in sums)
        notes.caution(
            f"The sum over {division.column} leaves out {names}, which by the numbers would count "
            f"others twice. To choose for yourself, list the values to add, {_example(division)}."
        )
        is_total[sums] = True
    return is_total


def _is_called_total(division: Division, text: str) -> bool:
    if sexes.is_column(division.column) and sexes.of_value(text, division.texts) == "both":
        return True
    return row_filter.is_called_total(text) or bool(_WHOLE.fullmatch(column_names.words(text)))


def _example(division: Division) -> str:
    return f"as in where={{{division.key!r}: {[text[:60] for text in division.texts[:2]]!r}}}"


def _counts_by_part(parts: Parts, division: Division, records: Records) -> Counts:
    """Parts x cells, for the cells with most events. A row that is absent counts as 0."""
    role = next(iter(records.values))
    part = division.of_records(records)
    cell = parts.beside(records, division)
    sizes = np.bincount(cell, np.nan_to_num(np.abs(records.values[role])))
    most = max(_FEWEST_CELLS, _MOST_COMPARED // len(division.texts))
    kept = positions(np.isin(cell, np.argsort(-sizes, kind="stable")[:most]))
    first_term, second_term = records.bounds
    kept = kept[np.argsort(records.bounds[second_term][0][kept], kind="stable")]
    column, example = combinations([cell[kept]])

    def matrix(values: Array) -> Array:
        by_part = np.zeros((len(division.texts), len(example)))
        by_part[part[kept], column] = values[kept]
        return by_part

    events = matrix(records.values[role].clip(0))
    exposure = matrix(records.values.get("exposure", np.ones(len(records))))
    others = [other for other in parts.divisions if other is not division]
    series = parts.groups(records, others, records.groups(first_term).of_record)[kept][example]
    steps = np.zeros(events.shape) if division.unit else rounding_steps(events)
    return Counts(events, exposure, steps, np.zeros(events.shape, bool), series)


def _year_among_its_parts(sizes: Array) -> list[int]:
    """A week 0 or a month 13 that has the events of all the rest."""
    largest = int(sizes.argmax())
    rest = sizes.sum() - sizes[largest]
    is_sum = np.count_nonzero(sizes) > 4 and abs(sizes[largest] - rest) < _UNPLACED * rest
    return [largest] if is_sum else []


def _sums_of_others(counts: Counts, is_total: Array, division: Division, notes: Notes) -> list[int]:
    """The parts that are sums of others, or a coarser division of the same events."""
    is_empty = ~(counts.events > 0).any(axis=1)
    sums, repeats = hierarchy.search(counts, without=positions(is_total | is_empty).tolist())
    copies = [repeat for repeat in repeats if len(repeat.strata) == len(repeat.of) == 1]
    # Among levels that nest, a copy is a region with one district. Elsewhere nothing says so.
    if copies and not sums and len(copies) == len(repeats):
        copy, original = (division.texts[codes[0]] for codes in copies[0])
        notes.caution(
            f"{copy} has the same numbers as {original}, and both are in the sum over "
            f"{division.column}. If they are one, list the values to add, {_example(division)}."
        )
        return []
    return sorted({*sums, *(code for repeat in repeats for code in repeat.strata)})
