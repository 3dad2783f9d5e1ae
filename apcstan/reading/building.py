"""The rows that have been found and picked, made into a `Table`: the steps from the columns on."""

from collections.abc import Mapping

from apcstan.reading import (
    absence,
    age_totals,
    cells,
    checks,
    covariates,
    denominators,
    future_exposure,
    joining,
    ledger,
    measure_choice,
    measures,
    pairing,
    places,
    record_parsing,
    row_filter,
    second_table,
    spare_columns,
    who,
)
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.parts import Parts
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Regrouping
from apcstan.reading.request import Request
from apcstan.reading.summing import Sum
from apcstan.tables.table import Source, Table


def build_table(tables: list[RawTable], request: Request, notes: Notes) -> Table:
    regrouping = request.regrouping
    tables = who.with_common_ages(tables, regrouping.limits.get("period"), notes)
    main = tables[0]
    absence.caution_of_hidden_rows(main, request.absent, notes)
    times = measures.time_columns(main, request.user_columns)
    chosen, per = _choose_measures(tables, times, request, notes)

    # Parse the first measure, with any that is in the same rows. Select ages and periods.
    first = next(iter(chosen.values()))
    in_first_rows = {role: other for role, other in chosen.items() if other.table is first.table}
    rows = Parts.of(in_first_rows, request.sum_over)
    all_records = record_parsing.parse(
        rows.measures, request.decimal, request.meanings, notes, request.absent == "zero"
    )
    account = ledger.Ledger.of(rows.measures, all_records, request.decimal, request.meanings)
    records = regrouping.select(all_records, notes)
    account.enter(ledger.OUTSIDE, records)
    records = regrouping.resolve_overlaps(records, notes)
    account.enter(ledger.SUBTOTALS, records)
    age_totals.check(all_records, records, first, request.meanings, notes)

    # Add up weeks, causes or places.
    of_first = Sum.of(rows, records, request, notes)
    in_parts = of_first.without_totals(records)
    account.enter(ledger.SUMS, in_parts)
    records = of_first.add_up(in_parts, notes)
    account.enter(ledger.INCOMPLETE, records)
    all_records = of_first.add_up(of_first.without_totals(all_records), Notes())

    # Settle the cells without a row, and join a measure that is in other rows or another file.
    with_later_years = all_records
    if len(in_first_rows) == len(chosen):
        records = _settle_absent(records, None, main, request, notes)
        exposure_added_over = of_first.added_columns
    else:
        role = list(chosen)[-1]
        second = places.same_as_events(chosen[role], in_parts, of_first, request, notes)
        other, of_second = second_table.parse(role, second, records, request, notes)
        exposure_added_over = of_second.added_columns
        records = _settle_absent(records, other, main, request, notes)
        records, with_later_years = second_table.join(records, other, chosen, request, notes)
        if regrouping.widths:  # the join may have had to merge
            account.enter(ledger.INCOMPLETE, records)
    denominators.caution_of_both_sexes(chosen, exposure_added_over, len(tables) > 1, notes)

    # Make counts where that can be done, check them, and merge groups.
    until = future_exposure.counted_until(all_records)
    if request.absent == "zero":  # the last years may have been filled in
        until = max(until, future_exposure.counted_until(records))
    records = future_exposure.without_future(records, until)
    if "rate" in records.values and len(records.values) > 1:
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
        subject=row_filter.subject_of(main.frame),
        population=row_filter.population_of(main.frame),
    )
    table = cells.assemble(records, per or 1.0, source, notes, main.marks)
    table = account.close(table, notes.quiet)
    if "exposure" in with_later_years.values:
        table = future_exposure.with_future(table, with_later_years, until, notes.quiet)
    return table


def _choose_measures(
    tables: list[RawTable], times: Mapping[str, str], request: Request, notes: Notes
) -> tuple[dict[str, Measure], float | None]:
    """The measures to read, and the unit of the table's rates."""
    chosen = measure_choice.choose(tables, times, request, notes)
    chosen, per = spare_columns.with_exact_count(chosen, request.decimal, notes)
    return pairing.in_same_rows(chosen, request.sum_over), per or request.per


def _settle_absent(
    records: Records, exposure: Records | None, table: RawTable, request: Request, notes: Notes
) -> Records:
    if request.absent is None:
        absence.caution_of_zeros(records, table, notes)
    if request.absent != "zero":
        return records
    periods = request.regrouping.limits.get("period")
    return request.regrouping.select(absence.with_zeros(records, notes, exposure, periods), Notes())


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
