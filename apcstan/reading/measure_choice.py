"""Which measures of one table or two make up the data: an outcome, rates, or counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.reading import column_names, measures, person_years, respondents, unit_choice
from apcstan.reading.column_names import UserColumns
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable


def present(found: RawTable, given: UserColumns) -> UserColumns:
    """The names that apply to a second table, whose columns may be called otherwise."""
    return {r: n for r, n in given.items() if found.axes or column_names.named(found.frame, n)}


def chosen(
    tables: list[RawTable],
    given: UserColumns,
    times: Mapping[str, str],
    per: float | None,
    notes: Notes,
    scale: Any = None,
) -> dict[str, Measure]:
    """The measures to read, each with its unit."""
    found, answers = _measures(tables, given, times, per, notes), unit_choice.check_scale(scale)
    for role in answers.keys() - found.keys():
        raise InputError(f"scale= is for the {role}, and only {listing(found)} are read. Drop it.")
    last = list(found)[-1] if len(tables) > 1 else None  # the measure from the second table
    made = {}
    for role, measure in found.items():
        unit = per if role == "rate" else answers.get(role)
        if unit is None and role != "outcome":
            others = {r: m.name for r, m in found.items() if r != role and last not in (r, role)}
            unit = unit_choice.unit_of(role, measure.name, measure.found, others, notes)
        made[role] = replace(measure, unit=unit)
    return made


def _measures(
    tables: list[RawTable],
    given: UserColumns,
    times: Mapping[str, str],
    per: float | None,
    notes: Notes,
) -> dict[str, Measure]:
    """An outcome, rates, or two of events, rates and exposure."""
    main, apart = tables[0], len(tables) > 1
    said = main.measure or column_names.subject(main.above) or column_names.subject(main.name)
    if apart and said == "exposure" and not (main.measure or column_names.subject(main.above)):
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
        columns = measures.time_columns(second, present(second, given))
        held = second.measure or column_names.subject(second.above) or "exposure"
        exposure = person_years.exposure_in(second, named, columns, held)
        if exposure is None:
            raise InputError(
                f"{second.name} does not seem to hold exposure or population. Give the file of "
                "events first and that of exposure second, or name its column with exposure=."
            )
        found["exposure"] = exposure
    if len(found) == 3 and "rate" in given and not {"events", "exposure"} & set(given):
        return {"rate": found["rate"]} | ({"exposure": found["exposure"]} if apart else {})
    order = sorted(
        found, key=lambda r: (r not in given and r != "exposure", column_names.MEASURES.index(r))
    )
    found = {role: found[role] for role in ("events", "rate", "exposure") if role in order[:2]}
    if len(found) < 2 and "rate" not in found:
        advice = respondents.advice(main)
        raise InputError(f"{advice} If it is a table: " * bool(advice) + _lack(main, found))
    return found


def _whole(measure: Measure) -> bool:
    column = measure.found.frame[measure.column]
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(float)
    return bool((values == np.floor(values)).all())


def _lack(main: RawTable, found: Mapping[str, Measure]) -> str:
    if "events" in found:
        return (
            f"{main.name} has events and no exposure. Give the population or person-years as a "
            "second file (exposure_source) or name their column with exposure=. To model the "
            "counts themselves, add a column of ones named exposure (for a matrix, give a second "
            f"matrix of ones). If the values are rates, give rate={found['events'].name!r}."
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
