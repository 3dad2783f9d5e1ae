"""Exposure after a table's last period, which is kept in its `Source` for forecasts."""

from dataclasses import replace

import numpy as np

from apcstan.errors import InputError
from apcstan.reading import person_years
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.regrouping import without_overlaps
from apcstan.tables import labels
from apcstan.tables.stack import Future, Stack
from apcstan.tables.table import Table


def by_age_and_period(records: Records) -> Records:
    """The exposure alone. Cells of cohorts get the nominal bounds that a grid gives them."""
    bounds = {term: records.span(term) for term in ("age", "period")}
    return replace(records, bounds=bounds, values={"exposure": records.values["exposure"]})


def counted_until(records: Records) -> float:
    """The end of the last period that has events or rates, with exposure or without."""
    held = [~np.isnan(column) for role, column in records.values.items() if role != "exposure"]
    ends = records.span("period")[1][np.logical_or.reduce(held)]
    return float(ends.max()) if len(ends) else np.inf


def without_future(records: Records, until: float) -> Records:
    """Less the periods after the counts that have exposure, so that none is merged with them."""
    if "exposure" not in records.values:
        return records
    low = records.span("period")[0]
    later = np.isin(low, low[(low >= until) & (records.values["exposure"] > 0)])
    return records if later.all() else records.take(~later)


def with_future(table: Table, exposure: Records, until: float) -> Table:
    """The table with the exposure that follows it, if any lies beyond the counts' end, `until`."""
    notes = Notes()
    if isinstance(table, Stack):
        parts = (exposure.take(np.asarray(exposure.stratum) == i) for i in range(len(table.labels)))
        table = replace(table, futures=tuple(_rows(table, own, until, notes) for own in parts))
    else:
        rows = _rows(table, exposure, until, notes)
        table = replace(table, source=replace(table.source, future=rows))
    return replace(table, source=replace(table.source, notes=table.source.notes + notes.close()))


def _rows(table: Table, exposure: Records, until: float, notes: Notes) -> Future:
    rows, end = by_age_and_period(exposure), table.grid.period_high.max()
    (young, old), (low, high) = rows.bounds.values()
    known = rows.values["exposure"] >= 0
    known &= (old > table.grid.age_low.min()) & (young < table.grid.age_high.max())
    if not (known & (low >= until) & (rows.values["exposure"] > 0)).any():
        return ()
    # The last year of the table starts the line to a first projection some years on.
    anchor = (
        (low == end - 1) & (high == end) & (low[known & (low >= end)].min(initial=np.inf) > end)
    )
    rows = rows.take(known & ((low >= end) | anchor))
    try:
        for term in rows.bounds:
            rows = without_overlaps(rows, term, None, Notes())
    except InputError as error:  # the fit does not need these rows
        notes.caution(f"The exposure after the last period is not kept for forecasts. {error}")
        return ()
    rows = person_years.every_year(rows, notes)
    rows = rows.take((rows.bounds["period"][0] >= end) & (rows.values["exposure"] >= 0))
    if not len(rows):
        return ()
    ages, periods = rows.bounds.values()
    span = labels.written(periods[0].min(), periods[1].max())
    notes.add(f"The exposure of {span} is not fitted, and is kept for forecasts.")
    kept = np.column_stack([*ages, *periods, rows.half, rows.values["exposure"]])
    return tuple(sorted(map(tuple, kept.tolist())))


def kept(table: Table) -> Records:
    """What `with_future` has kept."""
    young, old, low, high, half, exposure = np.array(table.source.future, float).reshape(-1, 6).T
    bounds, size = {"age": (young, old), "period": (low, high)}, len(half)
    values = {"exposure": exposure}
    return Records(bounds, half.astype(int), values, np.zeros(size, bool), np.arange(size), str)
