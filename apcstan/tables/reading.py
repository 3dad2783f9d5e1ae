"""`read`: a file or a frame to a `Table`.

The steps, a module each: decoding, layouts (with wide and publishers), picking, measures (with
axes and numbers), regrouping, joining, cells.
"""

import inspect
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, check_choice, check_number, check_range, listing
from apcstan.files import PathLike
from apcstan.tables import cells, joining, layouts, measures, names, numbers, picking, regrouping
from apcstan.tables.found import Found
from apcstan.tables.grid import Grid
from apcstan.tables.measures import Measure
from apcstan.tables.names import Given
from apcstan.tables.notes import Notes
from apcstan.tables.records import Records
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
) -> Table:
    """Read a long table, a matrix or a publisher's download. Print the result to check it.

    Args:
        source, exposure_source: Paths or DataFrames. The second holds the exposure, if it is apart.
        age, period, cohort, events, exposure, rate: Columns, found by name if omitted. For a
            matrix, "rows" or "columns" places a time scale, and rate="value" says it holds rates.
        per: The rates' unit, such as 100_000.
        outcome: A column of any real values, to be modelled as it stands.
        where: Picks one population, as {"sex": "Female"}.
        ages, periods: The first and the last to keep. None leaves an end open.
        age_width, period_width: Merge groups to this many years.
        sheet: Of a workbook; a pair gives one for each source.
        encoding, decimal: For text files, where the file itself does not show them.
    """
    asked = (age, period, cohort, events, exposure, rate, outcome)
    roles = (*names.AXES, *names.MEASURES, "outcome")
    given = {role: name for role, name in zip(roles, asked, strict=True) if name is not None}
    per = None if per is None else check_number("per", per, above=0)
    decimal = decimal and check_choice("decimal", decimal, ".,")
    shaping = _Shaping.of({"age": (ages, age_width), "period": (periods, period_width)})
    notes = Notes()
    sources = [source] if exposure_source is None else [source, exposure_source]
    tables = layouts.locate_all(sources, given, sheet, encoding, notes)
    tables = picking.picked(tables, where, notes)
    main = tables[0]
    times = measures.time_columns(main, given)
    found = _measures(tables, given, times, per, notes)

    def parsed(group: Mapping[str, Measure], own: Found) -> Records:
        columns = times if own is main else measures.time_columns(own, _present(own, given))
        values = [measure.found.frame[measure.column] for measure in group.values()]
        mark = decimal or numbers.decimal_mark(values, own.separator, own.name)
        return measures.records(group, columns, mark, notes)

    first, *rest = found
    if not rest or found[first].found is found[rest[0]].found:
        records = shaping.select(parsed(found, main), notes)
    else:
        records = shaping.select(parsed({first: found[first]}, main), notes)
        other = parsed({rest[0]: found[rest[0]]}, tables[-1])
        records = _join(records, other, main, tables[-1], shaping, notes)
    if "rate" in found:
        stated = names.per_in(found["rate"].name) or main.per or names.per_in(main.above)
        per = per or stated
        if rest:
            records, per = joining.as_counts(records, per, notes)
    records = shaping.merge(cells.with_exposure_checked(records, notes))
    columns = dict(list(times.items())[: 3 if records.half.any() else 2])
    columns |= {role: measure.name for role, measure in found.items()}
    name = " and ".join(table.name for table in tables)
    return cells.assemble(
        records, per or 1.0, Source(name, main.layout, main.title, columns), notes
    )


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


def exposure_on(source: Any, grid: Grid) -> Array:
    """The exposure of each cell of a grid: from a table of it, or from a number for each."""
    if isinstance(source, pd.DataFrame | str | os.PathLike):
        notes, size = Notes(), len(grid)
        found = layouts.locate(source, {}, None, None, notes)
        times = measures.time_columns(found, {})
        measure = measures.available(found, {}, times, "exposure").get("exposure")
        if measure is None:
            raise InputError(f"Cannot find an exposure column among {listing(found.frame)}.")
        mark = numbers.decimal_mark([found.frame[measure.column]], found.separator, found.name)
        other = measures.records({"exposure": measure}, times, mark, notes)
        bounds = {
            "age": (grid.age_low, grid.age_high),
            "period": (grid.period_low, grid.period_high),
        }
        wanted = Records(bounds, grid.half, {}, np.zeros(size, bool), np.arange(size), str)
        values = _join(wanted, other, found, found, _Shaping({}, {}), notes).values["exposure"]
        notes.close()
    else:
        try:
            values = np.broadcast_to(np.asarray(source, dtype=float), len(grid))
        except (TypeError, ValueError):
            raise InputError(
                f"exposure needs a table, or a number for each of {len(grid)} cells."
            ) from None
    for cell in np.flatnonzero(~(np.isfinite(values) & (values >= 0))):
        age, period = (grid.cell_labels(term)[cell] for term in ("age", "period"))
        raise InputError(f"The exposure lacks age {age} in period {period}. Give every cell one.")
    return values


@dataclass(frozen=True)
class _Shaping:
    limits: dict[str, tuple[float, float]]
    widths: dict[str, float]

    @classmethod
    def of(cls, options: Mapping[str, tuple[Any, Any]]) -> "_Shaping":
        pairs = options.items()
        limits = {t: check_range(f"{t}s", o[0]) for t, o in pairs if o[0] is not None}
        widths = {
            t: check_number(f"{t}_width", o[1], above=0) for t, o in pairs if o[1] is not None
        }
        return cls(limits, widths)

    def select(self, records: Records, notes: Notes, limited: bool = True) -> Records:
        for term, limits in self.limits.items() if limited else ():
            records = regrouping.selected(records, term, limits, notes)
        for term in records.bounds:
            records = regrouping.without_overlaps(records, term, self.widths.get(term), notes)
        return records

    def merge(self, records: Records) -> Records:
        for term, width in self.widths.items():
            origin = self.limits[term][0] if term in self.limits else None
            records = regrouping.regrouped(records, term, width, origin)
        return records


def _join(
    records: Records, other: Records, main: Found, second: Found, shaping: _Shaping, notes: Notes
) -> Records:
    if second.stock_at is not None:
        shift = second.stock_at - 0.5 * main.mid_year * bool(second.stock_at)
        other = joining.person_years(other, records, shift, notes)
    other = shaping.select(other, notes, limited=False)
    try:
        return joining.joined(records, other, notes)
    except InputError:
        if not shaping.widths or "rate" in {**records.values, **other.values}:
            raise
    # The exposure is coarser than the events, and may fit once both are merged.
    return joining.joined(
        shaping.merge(records), shaping.merge(shaping.select(other, notes)), notes
    )


def _present(found: Found, given: Given) -> Given:
    """The names that apply to a second table, whose columns may be called otherwise."""
    return {r: n for r, n in given.items() if found.axes or names.named(found.frame, n)}


def _measures(
    tables: list[Found], given: Given, times: Mapping[str, str], per: float | None, notes: Notes
) -> dict[str, Measure]:
    """An outcome, rates, or two of events, rates and exposure."""
    main, apart = tables[0], len(tables) > 1
    said = main.measure or names.subject(main.above) or names.subject(main.name)
    if apart and said == "exposure" and not (main.measure or names.subject(main.above)):
        said = None  # a file's name alone is weak evidence
    own = {role: name for role, name in given.items() if not (apart and role == "exposure")}
    found = measures.available(main, own, times, said or "unnamed")
    if unnamed := found.pop("unnamed", None):
        counts = apart or (per is None and _whole(unnamed))
        found["events" if counts else "rate"] = unnamed
        notes.add(f"The values in {main.name} were taken as {'events' if counts else 'rates'}.")
    if "outcome" in found:
        if apart:
            raise InputError("An outcome is modelled as it stands. Leave out exposure_source.")
        return found
    if apart and set(found) - {"exposure"}:
        second = tables[1]
        named = {"exposure": given["exposure"]} if "exposure" in given else {}
        columns = measures.time_columns(second, _present(second, given))
        held = second.measure or names.subject(second.above) or "exposure"
        exposure = measures.available(second, named, columns, held).get("exposure")
        if exposure is None:
            raise InputError(
                f"{second.name} does not seem to hold exposure or population. Give the file of "
                "events first and that of exposure second, or name its column with exposure=."
            )
        found["exposure"] = exposure
    if len(found) == 3 and "rate" in given and not {"events", "exposure"} & set(given):
        return {"rate": found["rate"]} | ({"exposure": found["exposure"]} if apart else {})
    order = sorted(
        found, key=lambda r: (r not in given and r != "exposure", names.MEASURES.index(r))
    )
    found = {role: found[role] for role in ("events", "rate", "exposure") if role in order[:2]}
    if len(found) < 2 and "rate" not in found:
        raise InputError(_lack(main, found))
    return found


def _whole(measure: Measure) -> bool:
    column = measure.found.frame[measure.column]
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(float)
    return bool((values == np.floor(values)).all())


def _lack(main: Found, found: Mapping[str, Measure]) -> str:
    if "events" in found:
        return (
            f"{main.name} has events and no exposure. Give the population or person-years as a "
            "second file (exposure_source) or name their column with exposure=. If the values are "
            f"rates, give rate={found['events'].name!r}."
        )
    if "exposure" in found:
        return (
            f"{main.name} has exposure (a population) and no events. Give the file of events first "
            "and this one second, as exposure_source, or name their column with events=."
        )
    return (
        f"Cannot find events, exposure or rates in {main.name} among {listing(main.frame, 20)}. "
        "Name the columns with events= and exposure=, or rate=, or outcome=."
    )
