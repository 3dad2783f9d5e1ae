"""A column with an unknown name that holds the count which would be derived from a rounded rate."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import column_names, numbers
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.rounding import last_digits

_SAMPLED = 2000  # rows on which the columns are compared
_FEW_PEOPLE = 2000  # in a cell; fewer may well be thousands
_FEWEST_ROWS = 6
_LEAST_AGREEING = 0.95
_SLACK = 0.002  # a relative difference that is allowed beyond the rounding of the rate


class _Match(NamedTuple):
    """Of two, the lesser is the better."""

    misses: int  # rows in which the column does not round to the very rate that is written
    distance: float  # the mean relative one, between those rates
    column: str
    factor: float  # a power of ten: the rate over the ratio of the two counts, as they are written


def with_exact_count(
    measures: Mapping[str, Measure], decimal: str | None, notes: Notes
) -> tuple[dict[str, Measure], float | None]:
    """Events and exposure in place of one of them and a rate, if they are there. And its unit."""
    rate = measures.get("rate")
    if rate is None:
        return dict(measures), None
    counts = {role: measure for role, measure in measures.items() if role != "rate"}
    if not counts or any(measure.table is not rate.table for measure in counts.values()):
        return dict(measures), rate.unit
    ((role, count),) = counts.items()
    match = _best_match(rate, role, count, decimal)
    units = match and _units_of(match, rate, role, count)
    if not match or not units or _has_gaps(match.column, rate, decimal):
        return dict(measures), rate.unit
    per, scale = units
    spare = Measure(rate.table, rate.times, match.column, match.column, scale)
    if role == "events":
        exact = {"events": count, "exposure": spare}
        fact = f"{count.name} over {rate.name}, so it was taken as the exposure"
    else:
        exact = {"events": spare, "exposure": count}
        fact = f"{count.name} times {rate.name}, so it was taken as the events"
    notes.add(f"The column {match.column!r} equals {fact}.")
    exposure = numbers_in(rate.table, exact["exposure"].column, decimal, [rate.column])
    if rate.unit is None and per == 1 and not np.nanmedian(exposure) > _FEW_PEOPLE:
        notes.caution(
            "The rates were taken to be for each person. If they are for each 1,000, and the "
            "people in thousands, give per=1000."
        )
    return exact, per


def _has_gaps(column: str, rate: Measure, decimal: str | None) -> bool:
    """Whether the column lacks a number where there is a rate, so that it would lose the cell."""
    rates, spare = (
        numbers_in(rate.table, name, decimal, [rate.column]) for name in (rate.column, column)
    )
    return bool(((rates > 0) & np.isnan(spare)).any())


def _best_match(rate: Measure, role: str, count: Measure, decimal: str | None) -> _Match | None:
    table = rate.table
    sample = replace(table, frame=table.frame.iloc[:: max(1, len(table.frame) // _SAMPLED)])
    rates = numbers_in(sample, rate.column, decimal, [rate.column])
    counts = numbers_in(sample, count.column, decimal, [rate.column])
    used = {rate.column, count.column, *rate.times.values()}
    matches = []
    for column in table.frame:
        if column in used or column_names.role_of(column) == "rate":
            continue
        spare = numbers_in(sample, column, decimal, [rate.column])
        events, exposure = (counts, spare) if role == "events" else (spare, counts)
        is_known = (rates > 0) & (counts > 0)
        if is_known.sum() >= _FEWEST_ROWS and np.mean(spare[is_known] > 0) >= _LEAST_AGREEING:
            is_known &= spare > 0
            matches.append(_compare(column, rates[is_known], (events / exposure)[is_known]))
    return min(filter(None, matches), default=None)


def numbers_in(
    table: RawTable, column: str, decimal: str | None = None, beside: Sequence[str] = ()
) -> Array:
    """The positive numbers; NaN throughout if there is other text. `beside` show the mark."""
    try:
        columns = [table.frame[name] for name in (column, *beside)]
        decimal = decimal or numbers.decimal_mark(columns, table.separator, table.name, [column])
        values = numbers.parse(table.frame[column], column, decimal, str, Notes()).values
    except InputError:
        return np.full(len(table.frame), np.nan)
    return np.where((values > 1e-100) & (values < 1e100), values, np.nan)


def _compare(column: str, rates: Array, ratios: Array) -> _Match | None:
    """Whether the rates are the ratios, rounded, in some unit. Constant rates show nothing."""
    factor = 10 ** np.round(np.log10(np.median(rates / ratios)))
    distance = np.abs(ratios * factor - rates)
    beyond_rounding = (distance - last_digits(rates) / 2) / rates
    agrees = beyond_rounding <= _SLACK
    if agrees.mean() < _LEAST_AGREEING or len(np.unique(rates)) < 3:
        return None
    misses = int((beyond_rounding > 1e-9).sum())
    return _Match(misses, float(np.mean(distance / rates)), column, float(factor))


def _units_of(
    match: _Match, rate: Measure, role: str, count: Measure
) -> tuple[float, float] | None:
    """The rate's `per` and the column's multiplier; None if the numbers leave them in doubt."""
    count_scale = count.unit or 1
    if rate.unit is not None:
        ratio = rate.unit / match.factor
        return rate.unit, count_scale * ratio if role == "events" else count_scale / ratio
    per = match.factor / count_scale if role == "events" else match.factor * count_scale
    if per >= 1000:
        return per, 1
    # Rates for each 1,000 beside people in thousands also give 1, and are told by their size.
    values = numbers_in(rate.table, rate.column)
    return (per, 1) if per == 1 and np.nanmedian(values) < 1 else None
