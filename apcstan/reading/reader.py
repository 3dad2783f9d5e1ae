"""`read`: a file or a frame to a `Table`.

The steps, a module each: decoding, layouts (with body, wide and publishers), picking, measures
(with axes and numbers), regrouping, joining (with person_years and covering), cells, future. The
ledger follows the events through them all.
"""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from apcstan.errors import InputError, check_choice, check_number, listing
from apcstan.files import PathLike
from apcstan.reading import (
    cells,
    column_names,
    covariates,
    future_exposure,
    joining,
    label_meanings,
    layouts,
    ledger,
    measure_choice,
    measures,
    person_years,
    row_filter,
)
from apcstan.reading.age_groups import Ends, of_births
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Shaping
from apcstan.tables.table import Source, Table

Data: TypeAlias = Table | pd.DataFrame | PathLike
Times: TypeAlias = tuple[Mapping[str, str], Mapping[str, str]]  # the time columns of two tables
_OLD, _FEW = 95, 5  # an age, and a count of events, at which a population of 0 can be right


def read(
    source: pd.DataFrame | PathLike,
    exposure_source: pd.DataFrame | PathLike | None = None,
    *,
    age: str | None = None,
    period: str | None = None,
    cohort: str | None = None,
    events: str | None = None,
    exposure: str | None = None,
    rate: str | None = None,
    per: float | None = None,
    outcome: str | None = None,
    where: Mapping[str, Any] | None = None,
    ages: tuple[float, float] | None = None,
    periods: tuple[float, float] | None = None,
    age_width: float | None = None,
    period_width: float | None = None,
    sheet: str | tuple[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    scale: Mapping[str, float] | None = None,
    labels: Mapping[Any, Any] | None = None,
) -> Table:
    """Read a long table, a matrix or a publisher's download. Print the result to check it.

    Args:
        source: A path or a DataFrame.
        exposure_source: A second one that holds the exposure, if it is kept apart from the events.
        age: The column of ages. This column and the next five are found by name if omitted. For a
            matrix, "rows" or "columns" says where a time scale lies.
        period: The column of calendar years or periods.
        cohort: The column of years of birth.
        events: The column of counts, such as births, cases or deaths.
        exposure: The column of person-years or population.
        rate: The column of rates. For a matrix, "value" says that it holds rates.
        per: The rates' unit, such as 100_000.
        outcome: A column of any real values, to be modelled as it stands.
        where: Picks one population, as {"sex": "Female"}.
        ages: The first and the last age to keep. None leaves an end open.
        periods: The first and the last year to keep, in the same way.
        age_width: Merge age groups to this many years.
        period_width: Merge periods to this many years.
        sheet: Of a workbook; a pair gives one for each source.
        encoding: Of a text file, where the file itself does not show it.
        decimal: The decimal mark, "." or ",", where the file itself does not show it.
        scale: What one unit of a count stands for, as {"exposure": 1000}. It overrules the file.
        labels: Your own reading of age or period labels, as {"Infant": "0"}.

    Returns:
        A `Table`, which every analysis of rates takes. `to_frame()` gives a row for each cell.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> table = apcstan.read(births, ages=(20, 39), periods=(1950, 1999))
        >>> len(table.to_frame())  # 4 age groups in 10 periods
        40
    """
    asked = (age, period, cohort, events, exposure, rate, outcome)
    roles = (*column_names.AXES, *column_names.MEASURES, "outcome")
    given = {role: name for role, name in zip(roles, asked, strict=True) if name is not None}
    per = None if per is None else check_number("per", per, above=0)
    decimal = decimal and check_choice("decimal", decimal, ".,")
    shaping = Shaping.of({"age": (ages, age_width), "period": (periods, period_width)})
    notes = Notes()
    sources = [source] if exposure_source is None else [source, exposure_source]
    with label_meanings.asked(labels, ages):
        tables = layouts.locate_all(sources, given, sheet, encoding, notes)
        tables = row_filter.picked(tables, where, notes)
        return _table(tables, given, shaping, per, scale, decimal, notes)


def _table(
    tables: list[RawTable],
    given: column_names.UserColumns,
    shaping: Shaping,
    per: float | None,
    scale: Mapping[str, float] | None,
    decimal: str | None,
    notes: Notes,
) -> Table:
    main = tables[0]
    times = measures.time_columns(main, given)
    found = measure_choice.chosen(tables, given, times, per, notes, scale)

    def parsed(group: Mapping[str, Measure], columns: Mapping[str, str]) -> Records:
        return measures.records(group, columns, decimal, notes)

    first, *rest = found
    together = not rest or found[first].found is found[rest[0]].found
    whole = later = parsed(found if together else {first: found[first]}, times)
    account = ledger.Ledger.of(found, list(times.values())[:2], decimal, whole)
    records = account.after(ledger.OUTSIDE, shaping.within(whole, notes))
    records = account.after(ledger.SUBTOTALS, shaping.select(records, notes, limited=False))
    if not together:
        second, last = found[rest[0]], tables[-1]
        both = (
            times,
            times
            if last is main
            else measures.time_columns(last, measure_choice.present(last, given)),
        )
        raw = parsed({rest[0]: second}, both[1])
        other = _in_years(raw, records, main, second, both, notes)
        later = other
        if last.stock_at is not None and len((years := _later(raw, records)).bounds["period"][0]):
            later = _in_years(raw, years, main, second, both, Notes())
        ends = Ends(
            person_years.bare(main, times, "age")[0],
            person_years.bare(second.found, both[1], "age")[0],
            of_births(main.name, main.above, main.layout, found[first].name),
        )
        records = _join(
            records,
            shaping.select(other, notes, limited=False, beside=records),
            ends,
            shaping,
            notes,
        )
        later = ends.matched(records, later, Notes())
        if shaping.widths:  # the join may have had to merge
            account.after(ledger.INCOMPLETE, records)
    until = future_exposure.counted_until(whole)
    records = future_exposure.without_future(records, until)
    if "rate" in found:
        per = found["rate"].unit
        if rest:
            records, per = joining.as_counts(records, per, notes)
    joining.check_sizes(records, notes)
    records = _oldest_excused(records)
    records = account.unchanged(cells.with_exposure_checked(records, notes))
    if main.marks and shaping.widths:
        covariates.check_rows(records, main.marks.levels)
    records = account.after(ledger.INCOMPLETE, shaping.merge(records))
    columns = dict(list(times.items())[: 3 if records.half.any() else 2])
    columns |= {role: measure.name for role, measure in found.items()}
    name = " and ".join(table.name for table in tables)
    low, high = whole.span("period")
    merged = shaping.widths.get("period", 1) > 1 and bool((high - low <= 1).all())
    source = Source(name, main.layout, main.title, columns, merged_years=merged)
    table = account.closed(cells.assemble(records, per or 1.0, source, notes, main.marks))
    return future_exposure.with_future(table, later, until) if "exposure" in later.values else table


def located(
    source: Any, options: Mapping[str, Any], other: list[str], notes: Notes
) -> tuple[list[RawTable], column_names.UserColumns, dict[str, Any]]:
    """The first steps of `read`: its tables, the columns named, and the options still to be used.

    `other` names the caller's own options, for a suggestion.
    """
    for name in options:
        check_choice("option", name, other + list(inspect.signature(read).parameters)[1:])
    options = {name: value for name, value in options.items() if value is not None}
    given = {
        r: options[r]
        for r in (*column_names.AXES, *column_names.MEASURES, "outcome")
        if r in options
    }
    paths = [source, *([options.pop("exposure_source")] if "exposure_source" in options else [])]
    sheet = options.pop("sheet", None)
    with label_meanings.asked(options.get("labels"), whole=False):
        found = layouts.locate_all(paths, given, sheet, options.get("encoding"), notes)
        found = row_filter.picked(found, options.pop("where", None), notes)
        measures.time_columns(found[0], given)
    return found, given, options


def as_table(data: Data, options: Mapping[str, Any], caller: Any = None) -> Table:
    """The table that an analysis was given, read with the options that it did not know itself."""
    known = list(inspect.signature(read).parameters)[1:]
    own = list(inspect.signature(caller).parameters)[1:-1] if caller else []
    for name in options:
        check_choice("option", name, own + known)
    if not isinstance(data, Table):
        return read(data, **options)
    if options:
        raise InputError(f"The table has been read already. Give {listing(options)} to read().")
    return data


def _in_years(
    other: Records, events: Records, main: RawTable, second: Measure, times: Times, notes: Notes
) -> Records:
    """Exposure as person-years, where it is a population counted on one day or some years apart."""
    found = second.found
    if found.stock_at is not None:
        shift = found.stock_at - 0.5 * main.mid_year * bool(found.stock_at)
        return other.each(lambda own: joining.person_years(own, events, shift, notes))
    if "exposure" not in other.values or "period" not in {*other.bounds} & {*events.bounds}:
        return other
    years, only_years = person_years.bare(found, times[1], "period")
    own, only_own = person_years.bare(main, times[0], "period")
    # Events that are labelled in the same way are for the same spans, whatever those are.
    alike = only_own and {y for y in own if min(years, default=0) <= y} <= set(years)
    alike |= only_own and len(own) > 1 and np.diff(sorted(own)).min() > 1
    spaced = only_years and len(years) > 1 and np.diff(sorted(years)).min() > 1
    if not spaced or alike or person_years.says(second) == "years":
        return other
    if person_years.says(second) != "people" and not only_own:
        notes.add("The exposure of each year named was taken as person-years up to the next.")
        return other
    return person_years.as_single_years(other).each(lambda own: person_years.every_year(own, notes))


def _oldest_excused(records: Records) -> Records:
    """At the highest ages someone can die who was in no count of the population."""
    if not {"events", "exposure"} <= set(records.values):
        return records
    uncounted = (records.values["exposure"] == 0) & (records.values["events"] <= _FEW)
    return replace(records, excused=records.excused | uncounted & (records.span("age")[0] >= _OLD))


def _later(stocks: Records, events: Records) -> Records:
    """Single years from the end of the events to the last count, as periods to integrate over."""
    years = np.arange(events.bounds["period"][1].max(), stocks.bounds["period"][0].max() + 1)
    return replace(events, bounds={"period": (years, years + 1)})


def _join(records: Records, other: Records, ends: Ends, shaping: Shaping, notes: Notes) -> Records:
    try:
        return joining.joined(records, ends.matched(records, other, notes), notes)
    except InputError:
        if not shaping.widths or "rate" in {**records.values, **other.values}:
            raise
    # The exposure is coarser than the events, and may fit once both are merged.
    records, other = shaping.merge(records), shaping.merge(shaping.select(other, notes))
    return joining.joined(records, ends.matched(records, other, notes), notes)
