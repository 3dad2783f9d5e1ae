"""A table of population: which column holds it, and counts some years apart as person-years."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.reading import column_names, label_meanings, measures, row_filter
from apcstan.reading.column_names import UserColumns
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records

# IHME's names for its youngest groups.
_INFANTS = {
    "early neonatal": "0-6 days",
    "late neonatal": "7-27 days",
    "neonatal": "0-27 days",
    "post neonatal": "28-364 days",
}


def exposure_in(
    found: RawTable, named: UserColumns, times: Mapping[str, str], role: str
) -> Measure | None:
    """The exposure in a table of it. `role` is that of values which nothing names."""
    frame = found.frame
    value = column_names.named(frame, "val")
    if not value or (named and not column_names.named(value, named["exposure"])):
        return measures.available(found, named, times, role).get("exposure")
    # IHME calls a population's metric Number, as it does that of deaths.
    for column in (c for c in frame if column_names.words(c) in ("measure", "measure name")):
        codes, texts = row_filter.factorize(frame[column])
        people = np.array([column_names.subject(text) == "exposure" for text in texts], bool)[codes]
        if not people.any() and not named:
            return None
        frame = frame[people] if people.any() else frame
    if "age" in times:
        codes, texts = row_filter.factorize(frame[times["age"]])
        ages = np.array([_INFANTS.get(column_names.words(text), text) for text in texts], object)
        frame = frame.assign(**{times["age"]: ages[codes]})
    return Measure(replace(found, frame=frame), value[0], "population")


def bare(found: RawTable, times: Mapping[str, str], term: str) -> tuple[list[float], bool]:
    """The labels that are single numbers, whose width is a guess; and whether all are."""
    texts = row_filter.factorize(found.frame[times[term]])[1] if term in times else []
    dated = (re.sub(r"^(\d{4})-\d\d-\d\d$", r"\1", text) for text in texts)
    parsed = [label for label in label_meanings.read_all(list(dated), term) if label]
    points = [label.first for label in parsed if label.form == "point"]
    return points, 0 < len(points) == len(parsed)


def says(measure: Measure) -> str:
    """ "people", "years" for person-years, or "" where the names do not tell."""
    found = measure.found
    for text in map(column_names.words, (measure.name, found.above, found.name)):
        if re.search(r"\b((person|wom[ae]n) ?years|pyears|pyrs?|py)\b", text):
            return "years"
        if re.search(r"\bexpos", text):
            return ""
        if re.search(r"\b(pop|popula\w+|poblacion|bevolkerung|women|mujeres|femmes)\b", text):
            return "people"
    return ""


def as_single_years(records: Records) -> Records:
    """Each period as the one year that labels it."""
    low = records.bounds["period"][0]
    return replace(records, bounds={**records.bounds, "period": (low, low + 1)})


def every_year(records: Records, notes: Notes) -> Records:
    """Populations of single years, with straight lines through the years between them.

    The last stands until another would be due, as 2030 does for 2030-2034.
    """
    if list(records.bounds) != ["age", "period"] or records.half.any():
        return records
    years, ends, time = records.groups("period")
    if (ends - years != 1).any() or np.diff(years).max(initial=1) <= 1:
        return records
    young, old, age = records.groups("age")
    counts = np.full((len(young), len(years)), np.nan)
    counts[age, time] = records.values["exposure"]
    every = np.arange(years[0], 2 * years[-1] - years[-2])
    weights = np.array([np.interp(every, years, unit) for unit in np.eye(len(years))])
    total = np.where(np.isnan(counts) @ (weights > 0), np.nan, np.nan_to_num(counts) @ weights)
    held = f", and that of {years[-1]:g} stands up to {every[-1]:g}" * bool(every[-1] > years[-1])
    notes.caution(
        f"The population is given for {listing((f'{y:g}' for y in years), 6)}. To make "
        f"person-years, the years between were interpolated by straight lines{held}. If the "
        "figures are person-years already, label their periods as in 2020-2024."
    )
    a, p = (index.ravel() for index in np.indices(total.shape))
    bounds = {"age": (young[a], old[a]), "period": (every[p], every[p] + 1)}
    row: Array = records.row[np.unique(age, return_index=True)[1]][a]
    values, excused = {"exposure": total.ravel()}, np.ones(total.size, bool)
    return Records(bounds, 0 * a, values, excused, row, records.place)
