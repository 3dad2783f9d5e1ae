"""Exposure after a table's last period, which is kept in its `Source` for forecasts."""

from dataclasses import replace

import numpy as np

from apcstan.errors import InputError
from apcstan.reading import overlaps, person_years
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.tables import labels
from apcstan.tables.stack import Future, Stack
from apcstan.tables.table import Table


def by_age_and_period(records: Records) -> Records:
    """The exposure alone. Cells of cohorts get the nominal bounds that a grid gives them."""
    bounds = {term: records.span(term) for term in ("age", "period")}
    return replace(records, bounds=bounds, values={"exposure": records.values["exposure"]})


def counted_until(records: Records) -> float:
    """The end of the last period that has events or rates, with exposure or without."""
    counts = [column for role, column in records.values.items() if role != "exposure"]
    is_counted = np.logical_or.reduce([~np.isnan(column) for column in counts])
    _, high = records.span("period")
    ends = high[is_counted]
    return float(ends.max()) if len(ends) else np.inf


def without_future(records: Records, until: float) -> Records:
    """The records less the periods after `until` that have exposure, so that none is merged in."""
    if "exposure" not in records.values:
        return records
    low, _ = records.span("period")
    future_starts = low[(low >= until) & (records.values["exposure"] > 0)]
    is_future = np.isin(low, future_starts)
    return records if is_future.all() else records.take(~is_future)


def with_future(table: Table, exposure: Records, until: float, quiet: bool) -> Table:
    """The table with the exposure that follows it, if any lies beyond the counts' end, `until`."""
    notes = Notes(quiet=quiet)
    if isinstance(table, Stack):
        futures = []
        for stratum in range(len(table.labels)):
            of_stratum = exposure.take(np.asarray(exposure.stratum) == stratum)
            futures.append(_future_rows(table, of_stratum, until, notes))
        table = replace(table, futures=tuple(futures))
    else:
        future = _future_rows(table, exposure, until, notes)
        table = replace(table, source=replace(table.source, future=future))
    return replace(table, source=replace(table.source, notes=table.source.notes + notes.close()))


def _future_rows(table: Table, exposure: Records, until: float, notes: Notes) -> Future:
    records = by_age_and_period(exposure)
    end = table.grid.period_high.max()
    age_low, age_high = records.bounds["age"]
    low, high = records.bounds["period"]
    known = records.values["exposure"] >= 0
    known &= (age_high > table.grid.age_low.min()) & (age_low < table.grid.age_high.max())
    if not (known & (low >= until) & (records.values["exposure"] > 0)).any():
        return ()
    wanted = known & (low >= end)
    if low[wanted].min(initial=np.inf) > end:
        # The last year of the table starts the line to a first projection some years on.
        wanted |= known & (low == end - 1) & (high == end)
    try:
        records = overlaps.resolve(records.take(wanted), {}, Notes())
    except InputError as error:  # the fit does not need these rows
        notes.caution(f"The exposure after the last period is not kept for forecasts. {error}")
        return ()
    records = person_years.interpolate_years(records, notes)
    records = records.take((records.bounds["period"][0] >= end) & (records.values["exposure"] >= 0))
    if not len(records):
        return ()
    ages = records.bounds["age"]
    periods = records.bounds["period"]
    span = labels.label_of(periods[0].min(), periods[1].max())
    notes.add(f"The exposure of {span} is not fitted, and is kept for forecasts.")
    rows = np.column_stack([*ages, *periods, records.half, records.values["exposure"]])
    return tuple(sorted(map(tuple, rows.tolist())))


def future_records(table: Table) -> Records:
    """The exposure that `with_future` has kept."""
    rows = np.array(table.source.future, float).reshape(-1, 6)
    age_low, age_high, period_low, period_high, half, exposure = rows.T
    bounds = {"age": (age_low, age_high), "period": (period_low, period_high)}
    return replace(Records.without_values(bounds, half.astype(int)), values={"exposure": exposure})
