"""`read`: a file or a frame to a `Table`, by the steps that this package's docstring lists."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from apcstan.errors import InputError, check_choice, check_number, listing
from apcstan.files import PathLike
from apcstan.reading import (
    cells,
    checks,
    column_names,
    covariates,
    future_exposure,
    joining,
    layouts,
    ledger,
    measure_choice,
    measures,
    person_years,
    record_parsing,
    spellings,
    who,
)
from apcstan.reading.column_names import UserColumns
from apcstan.reading.joining import AgeEnds
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Regrouping
from apcstan.tables.table import Source, Table

Data: TypeAlias = Table | pd.DataFrame | PathLike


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
    sources = [source] if exposure_source is None else [source, exposure_source]
    options = {
        "age": age,
        "period": period,
        "cohort": cohort,
        "events": events,
        "exposure": exposure,
        "rate": rate,
        "per": per,
        "outcome": outcome,
        "where": where,
        "ages": ages,
        "periods": periods,
        "age_width": age_width,
        "period_width": period_width,
        "sheet": sheet,
        "encoding": encoding,
        "decimal": decimal,
        "scale": scale,
        "labels": labels,
    }
    return read_sources(sources, options)


def as_table(
    data: Data, options: Mapping[str, Any], caller: Callable[..., Any] | None = None
) -> Table:
    """The table that an analysis was given, read with the options that it did not know itself."""
    caller_options = list(inspect.signature(caller).parameters)[1:-1] if caller else []
    _check_names(options, caller_options)
    if not isinstance(data, Table):
        return read(data, **options)
    if options:
        raise InputError(f"The table has been read already. Give {listing(options)} to read().")
    return data


class Located(NamedTuple):
    """The tables of a source, with only the rows that `where=` asks for."""

    tables: list[RawTable]  # the main one, and any of exposure
    times: dict[str, str]  # the main one's column for each time scale
    user_columns: UserColumns
    options: dict[str, Any]  # those still to be given to `read_sources`


def locate_tables(
    source: Any, options: Mapping[str, Any], caller_options: list[str], notes: Notes
) -> Located:
    """The first steps of `read`, for a caller that divides or marks the rows before the rest.

    `caller_options` names the caller's own options, for a suggestion.
    """
    _check_names(options, caller_options)
    options = {name: value for name, value in options.items() if value is not None}
    user_columns = _user_columns(options)
    sources = [source]
    if "exposure_source" in options:
        sources.append(options.pop("exposure_source"))
    sheet = options.pop("sheet", None)
    meanings = Meanings.of(options.get("labels"))
    encoding = options.get("encoding")
    tables = layouts.locate_all(sources, user_columns, sheet, encoding, notes, meanings)
    tables = spellings.pick_rows(tables, options.pop("where", None), user_columns, notes)
    return Located(tables, measures.time_columns(tables[0], user_columns), user_columns, options)


def read_sources(sources: Sequence[Any], options: Mapping[str, Any], quiet: bool = False) -> Table:
    """`read`, for one source or two, which may be located already.

    If `quiet`, cautions are kept in the table's notes and not warned of.
    """
    request = _Request.of(options)
    notes = Notes(quiet=quiet)
    sheet = options.get("sheet")
    encoding = options.get("encoding")
    tables = layouts.locate_all(
        sources, request.user_columns, sheet, encoding, notes, request.meanings
    )
    tables = spellings.pick_rows(tables, options.get("where"), request.user_columns, notes)
    table = _build_table(tables, request, notes)
    request.meanings.warn_of_unused(quiet)
    return table


@dataclass(frozen=True)
class _Request:
    """The options of `read` that say how to take a table's rows."""

    user_columns: UserColumns
    per: float | None
    decimal: str | None
    scale: Any  # checked once the measures are known
    regrouping: Regrouping
    meanings: Meanings

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "_Request":
        per = options.get("per")
        decimal = options.get("decimal")
        return cls(
            user_columns=_user_columns(options),
            per=None if per is None else check_number("per", per, above=0),
            decimal=check_choice("decimal", decimal, ".,") if decimal else None,
            scale=options.get("scale"),
            regrouping=Regrouping.of(options),
            meanings=Meanings.of(options.get("labels"), options.get("ages")),
        )


def _check_names(options: Mapping[str, Any], caller_options: list[str]) -> None:
    read_options = list(inspect.signature(read).parameters)[1:]
    for name in options:
        check_choice("option", name, caller_options + read_options)


def _user_columns(options: Mapping[str, Any]) -> UserColumns:
    return {role: options[role] for role in column_names.ROLES if options.get(role) is not None}


def _build_table(tables: list[RawTable], request: _Request, notes: Notes) -> Table:
    regrouping = request.regrouping
    tables = who.with_common_ages(tables, regrouping.limits.get("period"), notes)
    main = tables[0]
    times = measures.time_columns(main, request.user_columns)
    chosen = measure_choice.choose(
        tables, request.user_columns, times, request.per, request.scale, notes
    )

    # Parse the first measure, with any that is in the same rows. Select ages and periods.
    first = next(iter(chosen.values()))
    in_first_rows = {role: other for role, other in chosen.items() if other.table is first.table}
    all_records = record_parsing.parse(in_first_rows, request.decimal, request.meanings, notes)
    account = ledger.Ledger.of(chosen, all_records, request.decimal, request.meanings)
    records = regrouping.select(all_records, notes)
    account.enter(ledger.OUTSIDE, records)
    records = regrouping.resolve_overlaps(records, notes)
    account.enter(ledger.SUBTOTALS, records)

    # Join a measure that is in other rows, or in another file.
    with_later_years = all_records
    if len(in_first_rows) < len(chosen):
        records, with_later_years = _join_second(records, main, chosen, request, notes)
        if regrouping.widths:  # the join may have had to merge
            account.enter(ledger.INCOMPLETE, records)

    # Make counts where that can be done, check them, and merge groups.
    until = future_exposure.counted_until(all_records)
    records = future_exposure.without_future(records, until)
    per = request.per
    if "rate" in chosen:
        per = chosen["rate"].unit
        if len(chosen) > 1:
            records, per = joining.as_counts(records, per, notes)
    records = checks.with_counts_checked(records, notes)
    account.check_unchanged(records)
    if main.marks and regrouping.widths:
        covariates.check_rows(records, main.marks.levels)
    records = regrouping.merge(records)
    account.enter(ledger.INCOMPLETE, records)

    source = Source(
        name=" and ".join(raw_table.name for raw_table in tables),
        layout=main.layout,
        title=main.title,
        columns=_columns_used(times, chosen, records),
        merged_years=_merges_single_years(regrouping, all_records),
    )
    table = cells.assemble(records, per or 1.0, source, notes, main.marks)
    table = account.close(table, notes.quiet)
    if "exposure" in with_later_years.values:
        table = future_exposure.with_future(table, with_later_years, until, notes.quiet)
    return table


def _join_second(
    records: Records, main: RawTable, chosen: Mapping[str, Measure], request: _Request, notes: Notes
) -> tuple[Records, Records]:
    """The records with the second measure in their cells; and that measure, later years and all."""
    first_role, role = chosen
    first = chosen[first_role]
    second = chosen[role]
    meanings = request.meanings
    parsed = record_parsing.parse({role: second}, request.decimal, meanings, notes)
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
    return records, ends.align(records, later, Notes())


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


def _columns_used(
    times: Mapping[str, str], chosen: Mapping[str, Measure], records: Records
) -> dict[str, str]:
    """The name that each role had. A third time scale is used only to mark Lexis triangles."""
    scale_count = 3 if records.half.any() else 2
    scales = dict(list(times.items())[:scale_count])
    return scales | {role: measure.name for role, measure in chosen.items()}


def _merges_single_years(regrouping: Regrouping, records: Records) -> bool:
    low, high = records.span("period")
    return regrouping.widths.get("period", 1) > 1 and bool((high - low <= 1).all())
