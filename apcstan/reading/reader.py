"""`read`: a file or a frame to a `Table`, by the steps that this package's docstring lists."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import pandas as pd

from apcstan.errors import InputError, check_choice, listing
from apcstan.files import PathLike
from apcstan.reading import layouts, measures, parts, second_table, spellings
from apcstan.reading.building import build_table
from apcstan.reading.column_names import UserColumns
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.request import Request
from apcstan.tables.table import Table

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
    second: Literal["exposure", "rate"] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    sum_over: str | Sequence[str] | Mapping[str, str | None] | None = None,
    exposure_where: Mapping[str, Any] | None = None,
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
        where: Picks one population, as {"sex": "Female"}. For a column in `sum_over`, it may list
            the values to add, and for one of `fit`'s `strata`, those to fit.
        ages: The first and the last age to keep. None leaves an end open.
        periods: The first and the last year to keep, in the same way.
        age_width: Merge age groups to this many years.
        period_width: Merge periods to this many years.
        sheet: Of a workbook, or a dataset or R object in a file; a pair gives one for each source.
        encoding: Of a text file, where the file itself does not show it.
        decimal: The decimal mark, "." or ",", where the file itself does not show it.
        scale: What one unit of a count stands for, as {"exposure": 1000}. It overrules the file.
        labels: Your own reading of age or period labels, as {"Infant": "0"}.
        second: What `exposure_source` holds: "exposure", or "rate" for rates beside counts.
        absent: "zero" if the rows that are left out had no events, or "missing" if they are not
            known.
        sum_over: A column, or several, whose rows are added up: weeks, causes or places. Where it
            is not clear what to do with the exposure, say {"week": "add"} or {"week": "average"}.
        exposure_where: Picks the rows of `exposure_source`, where they differ from those of
            `where`, as {"sex": "Female"} beside the births of both sexes.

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
        "second": second,
        "absent": absent,
        "sum_over": sum_over,
        "exposure_where": exposure_where,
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
    source: Any,
    options: Mapping[str, Any],
    caller_options: list[str],
    notes: Notes,
    divided_by: Sequence[str],
) -> Located:
    """The first steps of `read`, for a caller that divides or marks the rows before the rest.

    `caller_options` names the caller's own options, for a suggestion. `where=` may list several
    values for the columns that the rows will be `divided_by`.
    """
    _check_names(options, caller_options)
    options = {name: value for name, value in options.items() if value is not None}
    sources = [source]
    if "exposure_source" in options:
        sources.append(options.pop("exposure_source"))
    request = Request.of(options)
    tables = _locate_and_pick(sources, options, request, notes, divided_by)
    for name in ("sheet", "where", "exposure_where"):
        options.pop(name, None)
    times = measures.time_columns(tables[0], request.user_columns)
    return Located(tables, times, request.user_columns, options)


def keys_of(columns: Any) -> tuple[str, ...]:
    """The names in an option that takes a column, several, or None."""
    if columns is None:
        return ()
    return tuple(map(str, columns)) if pd.api.types.is_list_like(columns) else (str(columns),)


def read_sources(sources: Sequence[Any], options: Mapping[str, Any], quiet: bool = False) -> Table:
    """`read`, for one source or two, which may be located already.

    If `quiet`, cautions are kept in the table's notes and not warned of.
    """
    request = Request.of(options)
    notes = Notes(quiet=quiet)
    tables = _locate_and_pick(sources, options, request, notes)
    table = build_table(tables, request, notes)
    request.meanings.warn_of_unused(quiet)
    return table


def _check_names(options: Mapping[str, Any], caller_options: list[str]) -> None:
    read_options = list(inspect.signature(read).parameters)[1:]
    for name in options:
        check_choice("option", name, caller_options + read_options)


def _locate_and_pick(
    sources: Sequence[Any],
    options: Mapping[str, Any],
    request: Request,
    notes: Notes,
    divided_by: Sequence[str] = (),
) -> list[RawTable]:
    """The table in each source, with the rows that `where=` and `exposure_where=` ask for."""
    user_columns = request.user_columns
    sheet = options.get("sheet")
    encoding = options.get("encoding")
    tables = layouts.locate_all(sources, user_columns, sheet, encoding, notes, request.meanings)
    tables = [parts.with_years(table, request.sum_over) for table in tables]
    parts.check_keys(tables, request.sum_over)
    where = options.get("where")
    listable = [*request.sum_over, *divided_by]
    exposure_where = options.get("exposure_where")
    if exposure_where is None:
        return spellings.pick_rows(tables, where, user_columns, notes, listable)
    return second_table.pick_rows(tables, where, exposure_where, user_columns, notes, listable)
