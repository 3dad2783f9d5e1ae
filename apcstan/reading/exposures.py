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
    label_meanings,
    layouts,
    measures,
    person_years,
    row_filter,
    unit_choice,
)
from apcstan.reading.age_groups import Ends, of_births
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.regrouping import Shaping
from apcstan.tables.grid import Grid, closed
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
)
_NEAR = 1.6  # a population within this factor of the table's last is taken for the same one


def chosen(grid: Grid, options: Mapping[str, Any]) -> Array:
    """Whether each cell is within `ages` and `periods`. It checks the options' names."""
    for name in options:
        check_choice("option", name, _OPTIONS)
    if not len(grid):
        return np.zeros(0, bool)
    return np.isin(np.arange(len(grid)), _shaping(options).within(_cells(grid), Notes()).row)


def check_unused(options: Mapping[str, Any], usable: tuple[str, ...] = _SELECTING) -> None:
    if unused := [f"{n}=" for n, value in options.items() if value is not None and n not in usable]:
        raise InputError(
            f"There is no table of exposure for {listing(unused)} to apply to. Give one as "
            "exposure=, or leave that out."
        )


def exposure_on(source: Any, table: Table, grid: Grid, options: Mapping[str, Any]) -> Array:
    """The exposure of each cell of `grid`, which has the ages of `table`; NaN if not `chosen`."""
    wanted, notes = chosen(grid, options), Notes()
    values = np.full(len(grid), np.nan)
    if not len(grid):
        return values
    cells = grid.take(positions(wanted))
    if isinstance(source, pd.Series) and source.index.nlevels == 1:
        source = _by_age(source, cells)
    if isinstance(source, pd.DataFrame | pd.Series | str | os.PathLike):
        with label_meanings.asked(options.get("labels"), options.get("ages")):
            values[wanted] = _read(source, table, cells, options, notes)
    else:
        check_unused(options)
        try:
            given = np.asarray(source, dtype=float)
            own = given[wanted] if given.shape == wanted.shape else given
            values[wanted] = np.broadcast_to(own, len(cells))
        except (TypeError, ValueError):
            raise InputError(
                f"exposure needs a table, or a number for each of {len(cells)} cells."
            ) from None
    for cell in positions(wanted & ~(np.isfinite(values) & (values >= 0))):
        age, period = (grid.cell_labels(term)[cell] for term in ("age", "period"))
        raise InputError(
            f"The exposure lacks age {age} in period {period}, or a part of it. Give all of every "
            "cell, or leave some out with ages= or periods=."
        )
    notes.close()
    return values


def kept_on(table: Table, grid: Grid) -> Array:
    """The exposure that the table's future rows give each cell: NaN where they do not cover it."""
    values = np.full(len(grid), np.nan)
    if not table.source.future or not len(grid):
        return values
    ends = Ends(None, (), births=False)  # they were matched when the table was read
    try:
        return _on(grid, future_exposure.kept(table), ends, Notes())
    except InputError:  # their groups cut across the cells, and so cover none
        return values


def last_yearly(table: Table) -> Array:
    """Each age's last exposure for a year, or that of the smallest age if it never had any."""
    grid, seen = table.grid, table.observed
    yearly = (table.exposure / (grid.period_high - grid.period_low))[seen]
    latest = np.full(len(grid.age), yearly.min())
    latest[grid.age.node[seen]] = yearly
    return latest


def _read(source: Any, table: Table, grid: Grid, options: Mapping[str, Any], notes: Notes) -> Array:
    given = {term: options[term] for term in column_names.AXES if options.get(term) is not None}
    named = {} if options.get("column") is None else {"exposure": options["column"]}
    found = layouts.locate(source, given, options.get("sheet"), options.get("encoding"), notes)
    (found,) = row_filter.picked([found], options.get("where"), notes)
    times = measures.time_columns(found, given)
    try:
        measure = person_years.exposure_in(found, named, times, "exposure")
    except InputError as error:  # exposure= is the table itself here
        raise InputError(str(error).replace("exposure=", "column=")) from None
    if measure is None:
        raise InputError(
            f"Cannot find a population or exposure in {found.name} among "
            f"{listing(found.frame, 20)}. Name it with column=."
        )
    mark = options.get("decimal") and check_choice("decimal", options["decimal"], ".,")
    unit = unit_choice.check_scale(options.get("scale")).get("exposure")
    unit = unit or unit_choice.unit_of("exposure", measure.name, measure.found, {}, notes)
    rows = measures.records({"exposure": replace(measure, unit=unit)}, times, mark, notes)
    if grid.shape.startswith("cohort"):
        rows = future_exposure.by_age_and_period(rows)
    cut = grid.age_high.max() < table.grid.age_high.max()  # then its last age cannot be open
    ends = Ends(
        () if cut else None, person_years.bare(measure.found, times, "age")[0], _births(table)
    )
    if found.stock_at is not None:
        mid_year = found.mid_year and "World Population Prospects" in table.source.layout
        rows = joining.person_years(rows, _cells(grid), found.stock_at - 0.5 * mid_year, notes)
    rows = Shaping({}, {}).select(_beside(rows, grid, options), notes, beside=_cells(grid))
    if found.stock_at is None and "period" in rows.bounds:
        years = person_years.bare(measure.found, times, "period")[1]
        rows = _in_person_years(rows, measure, years, table, grid, notes)
    return _on(grid, rows, ends, notes)


def _beside(rows: Records, grid: Grid, options: Mapping[str, Any]) -> Records:
    """Without the ages that `ages` has left out, which then need not make sense."""
    if options.get("ages") is None:
        return rows
    low, high = rows.span("age")
    near = (high > grid.age_low.min()) & (low < grid.age_high.max())
    return rows.take(near) if near.any() else rows


def _in_person_years(
    rows: Records, measure: Measure, years: bool, table: Table, grid: Grid, notes: Notes
) -> Records:
    """A label such as 2025 is one year of a population, or the start of a span of person-years."""
    low, high, _ = rows.groups("period")
    width, said = float(np.median(high - low)), person_years.says(measure)
    if width > 1 and said != "years":
        size = _relative_size(rows, table, grid)
        like_people = bool(abs(np.log(size)) < min(np.log(_NEAR), np.log(width) / 2))
        like_years = not like_people and abs(np.log(size / width)) < np.log(_NEAR)
        own_name = column_names.named([measure.name], table.source.columns.get("exposure", ""))
        if years and not (like_years and (own_name or not said)):
            rows = person_years.as_single_years(rows)
        elif years:
            notes.caution(
                f"The exposure's figures were taken as person-years over {width:g} years, going "
                "by their size beside the table's. If they are populations, give every year's."
            )
        elif like_people:
            notes.caution(
                f"The exposure was taken as person-years over {width:g} years, but is about as "
                f"large as the table's for one. If it is a population, multiply it by {width:g}."
            )
    return person_years.every_year(rows, notes)


def _relative_size(rows: Records, table: Table, grid: Grid) -> float:
    """The figures nearest the table's end over its last yearly exposure; NaN if unknown."""
    (young, old), low = rows.span("age"), rows.bounds["period"][0]
    own = (old > grid.age_low.min()) & (young < grid.age_high.max())
    own &= low == low[np.abs(low - table.grid.period_high.max()).argmin()]
    total = np.nansum(rows.values["exposure"][own])
    if table.kind != "counts" or not total > 0:
        return np.nan
    same = np.isin(table.grid.age.midpoint.round(6), grid.age_at.round(6))
    return float(total / last_yearly(table)[same].sum())


def _by_age(series: pd.Series, grid: Grid) -> Any:
    """Ages' exposure as that of every period. An index that only counts rows labels nothing."""
    index, starts = series.index, closed(grid.age_low, grid.age_high)[0]
    counting = (
        index.dtype.kind in "iu" and column_names.role_of(str(index.name)) not in column_names.AXES
    )
    if counting and (set(index) != set(starts) or index.equals(pd.RangeIndex(len(grid)))):
        return series.to_numpy()
    if index.dtype.kind in "iuf" and index.min() >= 1000:
        raise InputError("The exposure is by year alone. Give it by age and year.")
    spans = dict.fromkeys(zip(grid.period_low, grid.period_high, strict=True))
    parts = {f"[{low:g}, {high:g})": series for low, high in spans}
    return pd.concat(parts, names=["period", "age"])


def _on(grid: Grid, rows: Records, ends: Ends, notes: Notes) -> Array:
    cells = _cells(grid)
    rows = ends.matched(cells, rows, notes)
    return joining.joined(cells, rows, notes, fitted=True).values["exposure"]


def _cells(grid: Grid) -> Records:
    bounds = {"age": (grid.age_low, grid.age_high), "period": (grid.period_low, grid.period_high)}
    return Records(bounds, grid.half, {}, np.zeros(len(grid), bool), np.arange(len(grid)), str)


def _shaping(options: Mapping[str, Any]) -> Shaping:
    return Shaping.of({term: (options.get(f"{term}s"), None) for term in ("age", "period")})


def _births(table: Table) -> bool:
    source = table.source
    return of_births(source.name, source.title, source.layout, *source.columns.values())
