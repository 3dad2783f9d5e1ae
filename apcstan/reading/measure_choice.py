"""Which measures of one table or two make up the data: an outcome, rates, or counts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from apcstan.errors import InputError, listing
from apcstan.reading import column_names, measures, respondents, unit_choice
from apcstan.reading.column_names import UserColumns
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.reading.request import Request


def choose(
    tables: list[RawTable], times: Mapping[str, str], request: Request, notes: Notes
) -> dict[str, Measure]:
    """The measures to read, each with its unit. `times` are the time columns of the first table."""
    if request.second and len(tables) < 2:
        raise InputError(
            "second= says what a second table holds, and there is none. Give one "
            "(exposure_source), or leave that out."
        )
    if request.second == "rate":
        by_role = _events_and_rates(tables, request.user_columns, times)
    else:
        by_role = _choose_roles(tables, times, request, notes)
    multipliers = unit_choice.check_scale(request.scale)
    unread = [role for role in multipliers if role not in by_role]
    if unread:
        raise InputError(
            f"scale= is for the {unread[0]}, and only {listing(by_role)} are read. Drop it."
        )
    role_in_second = list(by_role)[-1] if len(tables) > 1 else None
    with_units = {}
    for role, measure in by_role.items():
        unit = request.per if role == "rate" else multipliers.get(role)
        if unit is None and role != "outcome":
            in_same_table = {
                other: by_role[other].name
                for other in by_role
                if other != role and role_in_second not in (other, role)
            }
            unit = unit_choice.unit_of(role, measure.name, measure.table, in_same_table, notes)
        with_units[role] = replace(measure, unit=unit)
    return with_units


def _choose_roles(
    tables: list[RawTable], times: Mapping[str, str], request: Request, notes: Notes
) -> dict[str, Measure]:
    """An outcome, rates, or two of events, rates and exposure."""
    main = tables[0]
    user_columns = request.user_columns
    has_second = len(tables) > 1
    by_role = _measures_in_main(tables, user_columns, times, request.per, notes)
    if "outcome" in by_role:
        if has_second:
            raise InputError("An outcome is modelled as it stands. Leave out exposure_source.")
        return by_role
    if has_second and set(by_role) - {"exposure"}:
        by_role["exposure"] = _exposure_in_second(tables[1], user_columns, request.second)
    roles = _preferred_roles(list(by_role), user_columns, has_second)
    by_role = {role: by_role[role] for role in ("events", "rate", "exposure") if role in roles}
    if len(by_role) < 2 and "rate" not in by_role:
        message = _describe_lack(main, by_role)
        if advice := respondents.advice(main):
            message = f"{advice} If it is a table: {message}"
        raise InputError(message)
    return by_role


def _measures_in_main(
    tables: list[RawTable],
    user_columns: UserColumns,
    times: Mapping[str, str],
    per: float | None,
    notes: Notes,
) -> dict[str, Measure]:
    main, *second = tables
    subject = main.measure or column_names.subject(main.above)
    if second:
        user_columns = {role: name for role, name in user_columns.items() if role != "exposure"}
    by_role = measures.find_all(main, user_columns, times, subject or "unnamed")
    if unnamed := by_role.pop("unnamed", None):
        role = _role_by_file_name(unnamed, second)
        if role is None:
            are_counts = second or (per is None and _is_whole(unnamed))
            role = "events" if are_counts else "rate"
            notes.add(f"The values in {main.name} were taken as {role.replace('rate', 'rates')}.")
        by_role[role] = unnamed
    return by_role


def _role_by_file_name(values: Measure, second: list[RawTable]) -> str | None:
    """A name is weak evidence, and its word "rate" may be for another sheet or column."""
    table = values.table
    subject = column_names.subject(table.name)
    if not second:
        return subject
    if column_names.subjects(table.tab) == ["rate"]:
        return "rate"
    has_rates_elsewhere = (
        (table.tab and table.name == second[0].name)
        or column_names.subject(table.tab) == "events"
        or "rate" in map(column_names.role_of, table.unused)
    )
    if subject == "exposure" or (subject == "rate" and has_rates_elsewhere and _is_whole(values)):
        return None
    return subject


def _events_and_rates(
    tables: list[RawTable], user_columns: UserColumns, times: Mapping[str, str]
) -> dict[str, Measure]:
    """The events in the first table, and the rates in the second."""
    main, second = tables
    named = {
        role: {role: user_columns[role]} for role in ("events", "rate") if role in user_columns
    }
    subject = main.measure or column_names.subject(main.above)
    default_role = "exposure" if subject == "exposure" else "events"
    events = measures.find_all(main, named.get("events", {}), times, default_role).get("events")
    if events is None:
        raise InputError(
            f'With second="rate" the first table holds the events, and {main.name} does not seem '
            "to. Name their column with events=. For rates and a population, give the rates "
            "first, and leave out second=."
        )
    second_times = _times_of_second(second, user_columns)
    rate = measures.find_all(second, named.get("rate", {}), second_times, "rate").get("rate")
    if rate is None:
        raise InputError(
            f"Cannot find rates in {second.name} among {listing(second.frame, 20)}. Name their "
            "column with rate=."
        )
    return {"events": events, "rate": rate}


def _times_of_second(second: RawTable, user_columns: UserColumns) -> dict[str, str]:
    # Its columns may be called otherwise than those that the user named in the first table.
    applicable = {
        role: name
        for role, name in user_columns.items()
        if second.axes or column_names.matching_columns(second.frame, name)
    }
    return measures.time_columns(second, applicable)


def _exposure_in_second(second: RawTable, user_columns: UserColumns, said: str | None) -> Measure:
    times = _times_of_second(second, user_columns)
    named = {"exposure": user_columns["exposure"]} if "exposure" in user_columns else {}
    subject = said or second.measure or column_names.subject(second.above) or "exposure"
    exposure = measures.find_exposure(second, named, times, subject)
    if exposure is None:
        is_reshaped = second.axes or VALUE in second.frame
        naming = (
            'say so with second="exposure"' if is_reshaped else "name its column with exposure="
        )
        raise InputError(
            f"{second.name} does not seem to hold exposure or population. Give the file of "
            'events first and that of exposure second. If it holds rates, give second="rate". If '
            f"it does hold the exposure, {naming}."
        )
    return exposure


def _preferred_roles(roles: list[str], user_columns: UserColumns, has_second: bool) -> list[str]:
    """At most two roles: the exposure and those that the user named come first."""
    names_counts = "events" in user_columns or "exposure" in user_columns
    if len(roles) == 3 and "rate" in user_columns and not names_counts:
        return ["rate", "exposure"] if has_second else ["rate"]

    def rank(role: str) -> tuple[bool, int]:
        is_preferred = role in user_columns or role == "exposure"
        return not is_preferred, column_names.MEASURES.index(role)

    return sorted(roles, key=rank)[:2]


def _is_whole(measure: Measure) -> bool:
    column = measure.table.frame[measure.column]
    values = pd.to_numeric(column, errors="coerce").dropna().to_numpy(float)
    return bool((values == np.floor(values)).all())


def _describe_lack(main: RawTable, by_role: Mapping[str, Measure]) -> str:
    if "events" in by_role:
        name = by_role["events"].name
        return (
            f"{main.name} has events and no exposure. Give the population or person-years as a "
            "second file (exposure_source) or name their column with exposure=. To model the "
            f"counts themselves, give outcome={name!r}, or add a column of ones named exposure. If "
            f"the values are rates, give rate={name!r}."
        )
    if "exposure" in by_role:
        return (
            f"{main.name} has exposure (a population) and no events. Give the file of events first "
            "and this one second, as exposure_source, or name their column with events=. To model "
            f"the population itself, give outcome={by_role['exposure'].name!r}."
        )
    return (
        f"Cannot find events, exposure or rates in {main.name} among {listing(main.frame, 20)}. "
        "Name the columns with events= and exposure=, or rate=, or outcome=."
    )
