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
from apcstan.tables import labels

# Names that a total may have, and a part too: "All leukaemias", "Total hip replacement".
_MAY_BE_TOTAL = re.compile(r"(total|all|alle|tou(te)?s|tutt[ei]|tod[oa]s)\b.*|.* total")
_SURELY_TOTAL = re.compile(r"world|global|national|nationwide|whole country|aaa")  # AAA is WHO's
_REMAINDER = re.compile(r"\b(others?|remaining|rest|autres|otr[oa]s|altr[ei]|ubrigen?|anderen?)\b")
_LEAST_OF_LARGEST = 0.9  # the share of the largest part's events that any total has
_MOST_COMPARED = 300_000  # parts times cells
_FEWEST_CELLS = 60
_SLACK = 0.02  # the share by which a total may differ from the sum of its parts


def totals_in(parts: Parts, division: Division, records: Records, notes: Notes) -> Array:
    """For each text of the division, whether it is a total, by its name or by its numbers."""
    texts = np.array(division.texts, object)
    if division.column in parts.table.listed or len(texts) < 2:
        return np.zeros(len(texts), bool)
    counts = _counts_by_part(parts, division, records)
    sizes = np.nansum(counts.events, axis=1)
    is_total = np.array([_is_surely_total(division, text) for text in texts])
    is_total[is_total] = [_is_about_the_largest(counts.events, row) for row in positions(is_total)]
    if is_total.all():
        is_total[sizes.argmax()] = False
    if is_total.any():
        names = listing(texts[is_total])
        notes.add(f"The sum over {division.column} leaves out the total ({names}).")
    if "rate" in records.values and "events" not in records.values:
        return is_total

    is_sum = np.zeros(len(texts), bool)
    if division.unit:
        is_sum[_year_among_its_parts(sizes * ~is_total)] = True
    else:
        is_sum[_sums_of_others(counts, is_total, division, notes)] = True
    is_rest = ~is_total & ~is_sum
    largest = int(np.argmax(sizes * is_rest))
    if not is_total.any() and is_rest.sum() > 1 and _outnumbers(counts.events, largest, is_rest):
        if _may_be_total(texts[largest]):
            is_sum[largest] = True
        elif is_rest.sum() > 2:
            notes.add(
                f"In the sum over {division.column}, {listing([texts[largest]])} is more than all "
                f"others together. If it is their total, {_advice(division)}."
            )
    if is_sum.any():
        notes.caution(
            f"The sum over {division.column} leaves out {listing(texts[is_sum])}, which seems to "
            f"count others again. To choose for yourself, {_advice(division)}."
        )
    if is_total.any() and sizes[is_rest].sum() > (1 + _SLACK) * sizes[is_total].max():
        notes.caution(
            f"The values of {division.column} add up to more than their total, so some must "
            f"overlap. To avoid that, {_advice(division)}."
        )
    return is_total | is_sum


def _is_surely_total(division: Division, text: str) -> bool:
    words = column_names.words(text)
    if sexes.is_column(division.column) and sexes.of_value(text, division.texts) == "both":
        return True
    if text == "ALL" and division.kind != "people":  # a leukaemia too
        return False
    is_one_word = " " not in words and labels.is_total(text)
    return is_one_word or row_filter.is_called_total(text) or bool(_SURELY_TOTAL.fullmatch(words))


def _may_be_total(text: str) -> bool:
    words = column_names.words(text[: labels.LONGEST])
    is_named = labels.is_total(text) or _MAY_BE_TOTAL.fullmatch(words)
    return bool(is_named and not _REMAINDER.search(words))


def _is_about_the_largest(events: Array, part: int) -> bool:
    """In the cells that it has, since a total may lack some years."""
    sizes = np.nansum(events[:, events[part] > 0], axis=1)
    return bool(sizes[part] >= _LEAST_OF_LARGEST * sizes.max())


def _outnumbers(events: Array, part: int, among: Array) -> bool:
    """Whether a part has at least the events of the others together, in every cell."""
    others = np.nansum(events[among], axis=0) - events[part]
    return not (events[part] < (1 - _SLACK) * others).any()


def _advice(division: Division) -> str:
    example = [text[: labels.LONGEST] for text in division.texts[:2]]
    return f"list the values to add, as in where={{{division.key!r}: {example!r}}}"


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
    is_sum = np.count_nonzero(sizes) > 4 and abs(sizes[largest] - rest) < _SLACK * rest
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
            f"{division.column}. If they are one, {_advice(division)}."
        )
        return []
    return sorted({*sums, *(code for repeat in repeats for code in repeat.strata)})
