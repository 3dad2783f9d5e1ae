"""Populations, counted on one day or some years apart, as person-years."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading import column_names, label_columns, row_filter
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.measures import Measure
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.records import Records


class BareLabels(NamedTuple):
    """The labels of a column that are single numbers, whose width is a guess."""

    numbers: list[float]
    are_all: bool  # whether the column has no other kind

    @property
    def are_years_apart(self) -> bool:
        """Whether all the labels are single numbers, and no two are consecutive."""
        return self.are_all and len(self.numbers) > 1 and np.diff(sorted(self.numbers)).min() > 1


def bare_labels(
    table: RawTable, times: Mapping[str, str], term: str, meanings: Meanings
) -> BareLabels:
    if term not in times:
        return BareLabels([], are_all=False)
    _, texts = row_filter.factorize(table.frame[times[term]])
    undated = [re.sub(r"^(\d{4})-\d\d-\d\d$", r"\1", text) for text in texts]
    parsed = [label for label in label_columns.parse_all(undated, meanings, term) if label]
    numbers = [label.first for label in parsed if label.form == "point"]
    return BareLabels(numbers, are_all=0 < len(numbers) == len(parsed))


def stated_unit(measure: Measure) -> Literal["people", "person-years", ""]:
    """The unit of an exposure by its heading, title or file name; "" where they do not tell."""
    for text in map(column_names.words, (measure.name, measure.table.above, measure.table.name)):
        if re.search(r"\b((person|wom[ae]n) ?years|pyears|pyrs?|py)\b", text):
            return "person-years"
        if re.search(r"\bexpos", text):
            return ""
        if re.search(r"\b(pop|popula\w+|poblacion|bevolkerung|women|mujeres|femmes)\b", text):
            return "people"
    return ""


def fill_years_between(
    exposure: Records, measure: Measure, event_years: BareLabels, meanings: Meanings, notes: Notes
) -> Records:
    """An exposure for every year, where it is a population of years that lie apart."""
    years = bare_labels(measure.table, measure.times, "period", meanings)
    unit = stated_unit(measure)
    if not years.are_years_apart or unit == "person-years" or _are_alike(event_years, years):
        return exposure
    if unit != "people" and not event_years.are_all:
        notes.add("The exposure of each year named was taken as person-years up to the next.")
        return exposure
    return as_single_years(exposure).map_strata(lambda part: interpolate_years(part, notes))


def _are_alike(event_years: BareLabels, exposure_years: BareLabels) -> bool:
    """Events that are labelled in the same way are for the same spans, whatever those are."""
    if not event_years.are_all:
        return False
    first = min(exposure_years.numbers)
    years_since = {year for year in event_years.numbers if year >= first}
    return years_since <= set(exposure_years.numbers) or event_years.are_years_apart


def as_single_years(records: Records) -> Records:
    """Each period as the one year that labels it."""
    low, _ = records.bounds["period"]
    return replace(records, bounds={**records.bounds, "period": (low, low + 1)})


def interpolate_years(records: Records, notes: Notes) -> Records:
    """Populations of single years, with straight lines through the years between them.

    The last stands until another would be due, as 2030 does for 2030-2034.
    """
    if list(records.bounds) != ["age", "period"] or records.half.any():
        return records
    years, ends, _ = records.groups("period")
    if (ends - years != 1).any() or np.diff(years).max(initial=1) <= 1:
        return records
    counts = _count_matrix(records)
    all_years = np.arange(years[0], 2 * years[-1] - years[-2])
    weights = _interpolation_weights(all_years, years)
    exposure = np.where(np.isnan(counts) @ (weights > 0), np.nan, np.nan_to_num(counts) @ weights)
    held = ""
    if all_years[-1] > years[-1]:
        held = f", and that of {years[-1]:g} stands up to {all_years[-1]:g}"
    notes.caution(
        f"The population is given for {listing((f'{year:g}' for year in years), 6)}. To make "
        f"person-years, the years between were interpolated by straight lines{held}. If the "
        "figures are person-years already, label their periods as in 2020-2024."
    )
    return _records_of_matrix(exposure, records, all_years, all_years + 1)


def integrate(stocks: Records, target: Records, shift: float, notes: Notes) -> Records:
    """Populations counted at instants, integrated by straight lines over the target's periods.

    `shift` is how much later in its year a count is taken than a period begins.
    """
    if "period" not in target.bounds or "period" not in stocks.bounds:
        raise InputError("Population counts can give exposure only to a table by age and period.")
    low, high, _ = target.groups("period")
    counts = _count_matrix(stocks)
    weights = _integration_weights(stocks.groups("period").low, shift, low, high)
    exposure = np.nan_to_num(counts) @ weights.T
    lacks_a_count = np.isnan(counts) @ (weights > 0).T
    exposure[lacks_a_count | ~weights.any(axis=1)] = np.nan
    notes.add("Exposure is in person-years, from the population counts over each period.")
    return _records_of_matrix(exposure, stocks, low, high)


def _integration_weights(years: Array, shift: float, low: Array, high: Array) -> Array:
    """Periods x counts: the years that each count stands for. 0 in a period that is not spanned."""
    # A count in the middle of a year stands for that year.
    is_annual = shift > 0 and len(years) > 1 and (np.diff(years) == 1).all()
    instants = years + shift
    weights = np.zeros((len(low), len(years)))
    for period, (start, end) in enumerate(zip(low, high, strict=True)):
        if is_annual and years[0] <= start and end <= years[-1] + 1:
            weights[period] = (years >= start) & (years < end)
        elif instants[0] - shift <= start and end <= instants[-1] + 1e-5:
            within = instants[(instants > start) & (instants < end)]
            knots = np.unique(np.r_[start, within, end])
            weights[period] = np.trapezoid(_interpolation_weights(knots, instants), knots).round(5)
    return weights


def _interpolation_weights(wanted: Array, known: Array) -> Array:
    """Known times x wanted times: each known value's share in a straight line between them."""
    return np.array([np.interp(wanted, known, indicator) for indicator in np.eye(len(known))])


def _count_matrix(records: Records) -> Array:
    """Ages x periods: the population, or NaN."""
    ages = records.groups("age")
    periods = records.groups("period")
    counts = np.full((len(ages.low), len(periods.low)), np.nan)
    counts[ages.of_record, periods.of_record] = records.values["exposure"]
    return counts


def _records_of_matrix(exposure: Array, counts: Records, low: Array, high: Array) -> Records:
    """The records of an exposure that has the ages of `counts`, and periods with these bounds."""
    ages = counts.groups("age")
    _, first_record = np.unique(ages.of_record, return_index=True)
    age, period = np.indices(exposure.shape).reshape(2, -1)
    return Records(
        bounds={"age": (ages.low[age], ages.high[age]), "period": (low[period], high[period])},
        half=np.zeros(exposure.size, int),
        values={"exposure": exposure.ravel()},
        excused=np.ones(exposure.size, bool),
        row=counts.row[first_record][age],
        place=counts.place,
    )
