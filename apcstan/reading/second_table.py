"""The measure that is in other rows or in another file, brought into the cells of the first."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from apcstan.errors import InputError
from apcstan.reading import (
    age_totals,
    column_names,
    denominators,
    joining,
    person_years,
    record_parsing,
    row_filter,
    spellings,
)
from apcstan.reading.column_names import UserColumns
from apcstan.reading.joining import AgeEnds
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.parts import Parts
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Regrouping
from apcstan.reading.request import Request
from apcstan.reading.summing import Sum


class Joined(NamedTuple):
    records: Records  # the first measure's, with the second in their cells
    with_later_years: Records  # the second measure's


def pick_rows(
    tables: list[RawTable],
    where: Any,
    exposure_where: Any,
    user_columns: UserColumns,
    notes: Notes,
    listable: Collection[str],
) -> list[RawTable]:
    """The rows of two tables, where `exposure_where` overrules `where` for the second."""
    if len(tables) < 2 or not isinstance(exposure_where, Mapping):
        raise InputError(
            "exposure_where= picks the rows of a second table. Give that table (exposure_source), "
            "and a column with its value, as in exposure_where={'sex': 'Female'}."
        )
    main, second = tables
    for key, wanted in exposure_where.items():
        try:
            (second,) = spellings.pick_rows(
                [second], {key: wanted}, user_columns, Notes(), listable
            )
        except InputError as error:
            raise InputError(str(error).replace("where", "exposure_where", 1)) from None
        notes.add(f"Only rows of {second.name} where {key} is {wanted}.")

    # Those columns have done their work, and neither where= nor strata= is to look at them again.
    columns = [name for key in exposure_where for name in row_filter.columns_for(second.frame, key)]
    spent = {name for name in columns if second.frame[name].nunique(dropna=False) == 1}
    if isinstance(where, Mapping):
        overruled = [key for key in where if spent & set(row_filter.columns_for(second.frame, key))]
        of_main = {key: where[key] for key in overruled if row_filter.columns_for(main.frame, key)}
        where = {key: wanted for key, wanted in where.items() if key not in overruled}
        (main,) = spellings.pick_rows([main], of_main, user_columns, notes, listable)
    second = replace(second, frame=second.frame.drop(columns=list(spent)))
    return spellings.pick_rows([main, second], where, user_columns, notes, listable)


def parse(
    role: str, measure: Measure, target: Records, request: Request, notes: Notes
) -> tuple[Records, Sum]:
    """The measure's records, with any parts added up. `target` has the cells that they are for."""
    parts = Parts.of({role: measure}, request.sum_over)
    records = record_parsing.parse(parts.measures, request.decimal, request.meanings, notes)
    if parts.divisions:
        records = request.regrouping.resolve_overlaps(records, notes, target)
    summing = Sum.of(parts, records, request, notes)
    records = summing.without_totals(records)
    if parts.divisions and "period" in records.bounds and "period" in target.bounds:
        # What is amiss in other years than the events' is no matter for a warning.
        low, _ = records.bounds["period"]
        first, last = target.bounds["period"][0].min(), target.bounds["period"][1].max()
        if (is_used := (low >= first) & (low < last)).any():
            summing.add_up(records.take(is_used), notes)
            return summing.add_up(records, Notes()), summing
    return summing.add_up(records, notes), summing


def join(
    records: Records,
    parsed: Records,
    measures: Mapping[str, Measure],
    request: Request,
    notes: Notes,
) -> Joined:
    """`records` are those of the first of the two measures, and `parsed` those of the second."""
    (_, first), (role, second) = measures.items()
    main = first.table
    meanings = request.meanings
    if second.table.stock_at is not None:
        shift = second.table.stock_at
        if shift and main.mid_year:
            shift -= 0.5
        other, later = _integrate_stocks(parsed, records, shift, notes)
    elif role == "exposure" and "period" in parsed.bounds and "period" in records.bounds:
        event_years = person_years.bare_labels(main, first.times, "period", meanings)
        other = later = person_years.fill_years_between(
            parsed, second, event_years, meanings, notes
        )
    else:
        other = later = parsed
    ends = AgeEnds(
        bare_events=person_years.bare_labels(main, first.times, "age", meanings).numbers,
        bare_exposure=person_years.bare_labels(second.table, second.times, "age", meanings).numbers,
        births=column_names.speak_of_births(main.name, main.above, main.layout, first.name),
    )
    other = request.regrouping.resolve_overlaps(other, notes, target=records)
    records = _join_or_merge(records, other, ends, request.regrouping, notes)
    if role == "exposure":
        age_totals.check(other, records, second, meanings, notes)
        if request.second is None and "exposure" not in request.user_columns:
            denominators.check_not_rates(records, first, second, notes)
    elif request.second == "rate":
        denominators.caution_of_rates(records, second, notes)
    return Joined(records, ends.align(records, later, Notes()))


def _integrate_stocks(
    stocks: Records, events: Records, shift: float, notes: Notes
) -> tuple[Records, Records]:
    """Person-years in the events' periods; and in each year from then to the last count, if any."""
    exposure = stocks.map_strata(lambda part: person_years.integrate(part, events, shift, notes))
    _, event_ends = events.bounds["period"]
    count_years, _ = stocks.bounds["period"]
    years = np.arange(event_ends.max(), count_years.max() + 1)
    if not len(years):
        return exposure, exposure
    later_years = Records.without_values({"period": (years, years + 1)}, np.zeros(len(years), int))
    later = stocks.map_strata(
        lambda part: person_years.integrate(part, later_years, shift, Notes())
    )
    return exposure, later


def _join_or_merge(
    records: Records, other: Records, ends: AgeEnds, regrouping: Regrouping, notes: Notes
) -> Records:
    try:
        return joining.join(records, ends.align(records, other, notes), notes)
    except InputError:
        if not regrouping.widths or "rate" in records.values or "rate" in other.values:
            raise
    # The exposure is coarser than the events, and may fit once both are merged.
    records = regrouping.merge(records)
    other = regrouping.select(other, notes)
    other = regrouping.resolve_overlaps(other, notes)
    other = regrouping.merge(other)
    return joining.join(records, ends.align(records, other, notes), notes)
