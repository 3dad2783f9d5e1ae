"""Exposure for the cells of a fit or a forecast, read by its labels as `read` reads any table."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_choice, listing
from apcstan.reading import (
    column_names,
    future_exposure,
    joining,
    layouts,
    measures,
    overlaps,
    parts,
    person_years,
    second_table,
    spellings,
    unit_choice,
)
from apcstan.reading.joining import AgeEnds
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Regrouping
from apcstan.reading.request import Request, check_sum_over
from apcstan.tables.grid import Grid, finite_bounds
from apcstan.tables.labels import LEAST_YEAR
from apcstan.tables.table import Table

_SELECTING = ("ages", "periods")
_OPTIONS = (
    "where",
    *_SELECTING,
    *column_names.AXES,
    "column",
    "sheet",
    "encoding",
    "decimal",
    "scale",
    "labels",
    "sum_over",
)
_NEAR = 1.6  # a population within this factor of the table's last is taken for the same one


def selected_cells(grid: Grid, options: Mapping[str, Any]) -> Array:
    """Whether each cell is within `ages` and `periods`. It checks the options' names."""
    for name in options:
        check_choice("option", name, _OPTIONS)
    if not len(grid):
        return np.zeros(0, bool)
    selected = Regrouping.of(options).select(_records_of_grid(grid), Notes())
    return np.isin(np.arange(len(grid)), selected.row)


def check_unused(options: Mapping[str, Any], usable: tuple[str, ...] = _SELECTING) -> None:
    """Refuse the options for reading a table of exposure, where none was given."""
    unused = [
        f"{name}=" for name, value in options.items() if value is not None and name not in usable
    ]
    if unused:
        raise InputError(
            f"There is no table of exposure for {listing(unused)} to apply to. Give one as "
            "exposure=, or leave that out."
        )


def exposure_on(source: Any, table: Table, grid: Grid, options: Mapping[str, Any]) -> Array:
    """The exposure of each cell of `grid`, which has the ages of `table`.

    It is NaN outside `selected_cells`.
    """
    wanted = selected_cells(grid, options)
    exposure = np.full(len(grid), np.nan)
    if not len(grid):
        return exposure
    notes = Notes()
    wanted_grid = grid.take(positions(wanted))
    if isinstance(source, pd.Series) and source.index.nlevels == 1:
        source = _repeat_for_each_period(source, wanted_grid)
    if isinstance(source, pd.DataFrame | pd.Series | str | os.PathLike):
        meanings = Meanings.of(options.get("labels"), options.get("ages"))
        exposure[wanted] = _read(source, table, wanted_grid, options, meanings, notes)
        meanings.warn_of_unused()
    else:
        check_unused(options)
        exposure[wanted] = _broadcast(source, wanted)
    lacking = positions(wanted & ~(np.isfinite(exposure) & (exposure >= 0)))
    if len(lacking):
        age = grid.cell_labels("age")[lacking[0]]
        period = grid.cell_labels("period")[lacking[0]]
        raise InputError(
            f"The exposure lacks age {age} in period {period}, or a part of it. Give all of every "
            "cell, or leave some out with ages= or periods=."
        )
    notes.close()
    return exposure


def future_exposure_on(table: Table, grid: Grid) -> Array:
    """The exposure that the table's future rows give each cell: NaN where they do not cover it."""
    unknown = np.full(len(grid), np.nan)
    if not table.source.future or not len(grid):
        return unknown
    ends = AgeEnds(None, (), births=False)  # they were aligned when the table was read
    try:
        return _sum_into_cells(grid, future_exposure.future_records(table), ends, Notes())
    except InputError:  # their groups cut across the cells, and so cover none
        return unknown


def last_yearly(table: Table) -> Array:
    """Each age's last exposure for a year, or that of the smallest age if it never had any."""
    grid = table.grid
    yearly = (table.exposure / (grid.period_high - grid.period_low))[table.observed]
    latest = np.full(len(grid.age), yearly.min() if len(yearly) else np.nan)
    latest[grid.age.node[table.observed]] = yearly
    return latest


def _broadcast(numbers: Any, wanted: Array) -> Array:
    """The exposure of the wanted cells, from one number, or one for each cell or wanted cell."""
    count = int(wanted.sum())
    try:
        exposure = np.asarray(numbers, dtype=float)
        if exposure.shape == wanted.shape:
            return exposure[wanted]
        return np.broadcast_to(exposure, count)
    except (TypeError, ValueError):
        raise InputError(
            f"exposure needs a table, or a number for each of {count} cells."
        ) from None


def _repeat_for_each_period(series: pd.Series, grid: Grid) -> pd.Series | Array:
    """Ages' exposure as that of every period. An index that only counts rows labels nothing."""
    index = series.index
    if index.dtype.kind in "iu" and not column_names.is_time_scale(str(index.name)):
        age_starts, _ = finite_bounds(grid.age_low, grid.age_high)
        if set(index) != set(age_starts) or index.equals(pd.RangeIndex(len(grid))):
            return series.to_numpy()
    if index.dtype.kind in "iuf" and index.min() >= LEAST_YEAR:
        raise InputError("The exposure is by year alone. Give it by age and year.")
    periods = dict.fromkeys(zip(grid.period_low, grid.period_high, strict=True))
    parts = {f"[{low:g}, {high:g})": series for low, high in periods}
    return pd.concat(parts, names=["period", "age"])


def _read(
    source: Any,
    table: Table,
    grid: Grid,
    options: Mapping[str, Any],
    meanings: Meanings,
    notes: Notes,
) -> Array:
    """The exposure of each cell of `grid`, from a file or a frame."""
    measure = _find_measure(source, options, meanings, notes)
    raw_table = measure.table
    unit = unit_choice.check_scale(options.get("scale")).get("exposure")
    unit = unit or unit_choice.unit_of("exposure", measure.name, raw_table, {}, notes)
    measure = replace(measure, unit=unit)
    target = _records_of_grid(grid)
    request = replace(Request.of(options), meanings=meanings)
    records, _ = second_table.parse("exposure", measure, target, request, notes)
    if grid.shape.startswith("cohort"):
        records = future_exposure.by_age_and_period(records)

    lacks_oldest = grid.age_high.max() < table.grid.age_high.max()  # then its last age is not open
    ends = AgeEnds(
        bare_events=() if lacks_oldest else None,
        bare_exposure=person_years.bare_labels(raw_table, measure.times, "age", meanings).numbers,
        births=_is_of_births(table),
    )
    if raw_table.stock_at is not None:
        shift = raw_table.stock_at
        if raw_table.mid_year and "World Population Prospects" in table.source.layout:
            shift -= 0.5
        records = person_years.integrate(records, target, shift, notes)
    if options.get("ages") is not None:
        records = _within_ages(records, grid)
    records = overlaps.resolve(records, {}, notes, target)
    if raw_table.stock_at is None and "period" in records.bounds:
        years = person_years.bare_labels(raw_table, measure.times, "period", meanings)
        records = _settle_periods(records, measure, years.are_all, table, grid, notes)
        records = person_years.interpolate_years(records, notes)
    return _sum_into_cells(grid, records, ends, notes)


def _find_measure(
    source: Any, options: Mapping[str, Any], meanings: Meanings, notes: Notes
) -> Measure:
    user_columns = {
        term: options[term] for term in column_names.AXES if options.get(term) is not None
    }
    sheet = options.get("sheet")
    encoding = options.get("encoding")
    raw_table = layouts.locate(source, user_columns, sheet, encoding, notes, meanings)
    sum_over = check_sum_over(options.get("sum_over"))
    raw_table = parts.with_years(raw_table, sum_over)
    parts.check_keys([raw_table], sum_over)
    where = options.get("where")
    (raw_table,) = spellings.pick_rows([raw_table], where, user_columns, notes, sum_over)
    times = measures.time_columns(raw_table, user_columns)
    named = {} if options.get("column") is None else {"exposure": options["column"]}
    try:
        measure = measures.find_exposure(raw_table, named, times, "exposure")
    except InputError as error:  # exposure= is the table itself here
        raise InputError(str(error).replace("exposure=", "column=")) from None
    if measure is None:
        raise InputError(
            f"Cannot find a population or exposure in {raw_table.name} among "
            f"{listing(raw_table.frame, 20)}. Name it with column=."
        )
    return measure


def _has_ages_of(records: Records, grid: Grid) -> Array:
    """Whether each record has any of the grid's ages."""
    low, high = records.span("age")
    return (high > grid.age_low.min()) & (low < grid.age_high.max())


def _within_ages(records: Records, grid: Grid) -> Records:
    """The records without the ages that `ages=` has left out, which then need not make sense."""
    within = _has_ages_of(records, grid)
    return records.take(within) if within.any() else records


def _settle_periods(
    records: Records, measure: Measure, bare_years: bool, table: Table, grid: Grid, notes: Notes
) -> Records:
    """A label such as 2025 is one year of a population, or the start of a span of person-years."""
    periods = records.groups("period")
    width = float(np.median(periods.high - periods.low))
    unit = person_years.stated_unit(measure)
    if not width > 1 or unit == "person-years":
        return records
    size = _relative_size(records, table, grid)
    like_people = bool(abs(np.log(size)) < min(np.log(_NEAR), np.log(width) / 2))
    like_person_years = not like_people and abs(np.log(size / width)) < np.log(_NEAR)
    if bare_years:
        has_same_name = column_names.matching_columns(
            [measure.name], table.source.columns.get("exposure", "")
        )
        if not (like_person_years and (has_same_name or not unit)):
            return person_years.as_single_years(records)
        notes.caution(
            f"The exposure's figures were taken as person-years over {width:g} years, going "
            "by their size beside the table's. If they are populations, give every year's."
        )
    elif like_people:
        notes.caution(
            f"The exposure was taken as person-years over {width:g} years, but is about as "
            f"large as the table's for one. If it is a population, multiply it by {width:g}."
        )
    return records


def _relative_size(records: Records, table: Table, grid: Grid) -> float:
    """The figures nearest the table's end over its last yearly exposure; NaN if unknown."""
    year, _ = records.bounds["period"]
    nearest_year = year[np.abs(year - table.grid.period_high.max()).argmin()]
    compared = _has_ages_of(records, grid) & (year == nearest_year)
    total = np.nansum(records.values["exposure"][compared])
    if table.kind != "counts" or not total > 0:
        return np.nan
    same_ages = np.isin(table.grid.age.midpoint.round(6), grid.age_at.round(6))
    return float(total / last_yearly(table)[same_ages].sum())


def _sum_into_cells(grid: Grid, records: Records, ends: AgeEnds, notes: Notes) -> Array:
    target = _records_of_grid(grid)
    records = ends.align(target, records, notes)
    return joining.join(target, records, notes, fitted=True).values["exposure"]


def _records_of_grid(grid: Grid) -> Records:
    bounds = {"age": (grid.age_low, grid.age_high), "period": (grid.period_low, grid.period_high)}
    return Records.without_values(bounds, grid.half)


def _is_of_births(table: Table) -> bool:
    source = table.source
    texts = source.name, source.title, source.layout, *source.columns.values()
    return column_names.speak_of_births(*texts)
