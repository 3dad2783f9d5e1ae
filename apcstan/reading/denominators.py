"""Whether what was read as the exposure can be that: not rates, and for births not both sexes."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import column_names, person_years, row_filter, sexes
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.records import Records
from apcstan.reading.spare_columns import numbers_in

_LARGEST_RATE = 1e5  # in any usual unit
_SELDOM = 0.25  # events for each person-year, over a whole table
_POSSIBLE = 0.01  # events over a rate for each 100,000, where a cell has 1,000 people
_MOSTLY = 0.5  # a usual rate above which the numbers are more likely people
_STEEP = np.log(3)  # a rise with age that rates have, and populations seldom
_OF_CHILD = re.compile(r"\b(child|baby|infant|newborn|nino|enfant|kindes)\b")
_OTHER_EVENTS = re.compile(r"\b(deaths?|mortality|cases|incidence|defects?|anomal\w+)\b")


def check_not_rates(records: Records, main: Measure, second: Measure, notes: Notes) -> None:
    """Test a second table that nothing calls an exposure, by its names and by its numbers."""
    table = second.table
    names = [second.name, table.heading, table.above, table.tab]
    file_name = "" if table.name == main.table.name else table.name
    subjects = column_names.subjects(" ".join([*names, file_name]))
    if "exposure" in subjects or table.measure or person_years.stated_unit(second):
        return
    source = f"The sheet {table.tab!r} of {table.name}" if table.tab else table.name
    overrule = 'If it is the exposure, say so with second="exposure".'
    tab_subject = column_names.subject(table.tab)
    if "events" not in records.values:
        follows_rates = _rise_with_age(records, records.values["exposure"]) > _STEEP
        if tab_subject == "events" or (subjects == ["events"] and follows_rates):
            raise InputError(
                f"{source} seems to hold events, not exposure. Give it first and the rates after "
                f'it, with second="rate". {overrule}'
            )
        return
    records = records.take((records.values["events"] > 0) & (records.values["exposure"] > 0))
    events, values = records.values["events"], records.values["exposure"]
    if not len(records) or values.max() > _LARGEST_RATE:
        return
    crude = events.sum() / values.sum()
    is_named = tab_subject == "rate" or ("rate" in subjects and crude > _POSSIBLE)
    # Deliveries, or people who were asked, can rise with age too. They are whole, and more.
    may_be_trials = not (values % 1).any() and (values >= events).all()
    are_like_rates = crude > _POSSIBLE and (
        _have_the_noise(records) or (not may_be_trials and _have_the_rise(records))
    )
    message = (
        f"{source} seems to hold rates, not exposure: it would give {events.sum():,.0f} events to "
        f'{values.sum():,.6g} person-years. Give second="rate", with per= for their unit. '
        + overrule
    )
    if is_named or (are_like_rates and crude > _SELDOM):
        raise InputError(message)
    if are_like_rates:
        notes.caution(message)


def caution_of_rates(records: Records, rate: Measure, notes: Notes) -> None:
    """Warn where the table that the user calls rates is more like the events, or a population."""
    events, rates = (values[values > 0] for values in records.values.values())
    if not len(events) or not len(rates):
        return
    if (events % 1).any() and not (rates % 1).any():
        notes.caution(
            "The events have decimals and the rates have none. Check the order of the tables: "
            'with second="rate", the counts come first.'
        )
    elif rate.unit and rate.unit > 1 and np.median(rates) > _MOSTLY * rate.unit:
        notes.caution(
            f"The usual rate in {rate.table.name} is {np.median(rates):,.0f} for each "
            f'{rate.unit:,.0f}. If the table holds a population, leave out second="rate".'
        )


def _have_the_rise(records: Records) -> bool:
    """Whether the supposed exposure climbs with age, and the supposed rates do not."""
    events, values = records.values["events"], records.values["exposure"]
    rise = _rise_with_age(records, values)
    return rise > _STEEP and _rise_with_age(records, events / values) < rise / 2


def _rise_with_age(records: Records, values: Array) -> float:
    """The greatest rise in the mean log from one age to any later one."""
    low, _ = records.span("age")
    by_age = pd.Series(np.log(np.where(values > 0, values, np.nan))).groupby(low).mean()
    return float((by_age - by_age.cummin()).max())


def _have_the_noise(records: Records) -> bool:
    """Whether the events' counting noise is in the supposed exposure, and not in the ratio."""
    events, values = records.values["events"], records.values["exposure"]
    first_term, second_term = records.bounds
    series = records.split_by_stratum(records.groups(first_term).of_record)
    order = np.lexsort((records.bounds[second_term][0], series))
    is_inner = series[order][2:] == series[order][:-2]
    if is_inner.sum() < 10:
        return False
    noise = np.sqrt(6 / events[order][1:-1])  # the sd of a second difference of log counts

    def roughness(column: Array) -> float:
        return float(np.median((np.abs(np.diff(np.log(column[order]), 2)) / noise)[is_inner]))

    return 0.3 < roughness(values) < 2 and roughness(events / values) < roughness(values) / 4


def caution_of_both_sexes(
    measures: Mapping[str, Measure], added_columns: Collection[str], has_second: bool, notes: Notes
) -> None:
    """Warn where births are divided by men too. The exposure was added over `added_columns`."""
    if not {"events", "exposure"} <= set(measures) or not _are_births(measures["events"]):
        return
    exposure = measures["exposure"]
    table = exposure.table
    stated = [sexes.named_in(text) for text in (exposure.name, table.heading, table.title)]
    if "female" in stated:
        return
    problem = "The births are divided by people of both sexes, which halves the fertility rates."
    if women := _column_of_women(exposure):
        notes.caution(f"{problem} Give exposure={women!r}.")
        return
    columns = [column for column in table.frame if _is_sex_of_adults(column)]
    are_both = any(_holds_both(table.frame[name], name in added_columns) for name in columns)
    if are_both or (not columns and "both" in stated):
        remedy = "Give the number of women as the exposure"
        if columns and has_second:
            remedy += f": where {table.name} has them, exposure_where={{{columns[0]!r}: 'Female'}}"
        notes.caution(f"{problem} {remedy}.")


def _are_births(events: Measure) -> bool:
    """Go by the nearest text that names the events: a file of births may hold deaths too."""
    table = events.table
    for text in (events.name, table.heading, table.tab, table.title, table.name):
        if _OTHER_EVENTS.search(column_names.words(text)):
            return False
        if column_names.speak_of_births(text):
            return True
    return False


def _is_sex_of_adults(column: str) -> bool:
    return sexes.is_column(column) and not _OF_CHILD.search(column_names.words(column))


def _holds_both(column: pd.Series, is_added: bool) -> bool:
    _, texts = row_filter.factorize(column)
    present = {sexes.of_value(text, texts) for text in texts}
    return present == {"both"} or (is_added and {"female", "male"} <= present)


def _column_of_women(exposure: Measure) -> str | None:
    """An unused column that is named for women, and is about half of the exposure."""
    table = exposure.table
    for column in table.frame:
        if column != exposure.column and sexes.named_in(column) == "female":
            women, people = (numbers_in(table, name) for name in (column, exposure.column))
            if 0.35 < pd.Series(women / people).median() < 0.65:
                return column
    return None
