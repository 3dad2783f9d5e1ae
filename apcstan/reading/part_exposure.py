"""Whether the exposures of the parts of a cell are added, or are those of the same people."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.reading import column_names, person_years, sexes
from apcstan.reading.parts import Division, Parts
from apcstan.reading.records import Records
from apcstan.reading.rounding import last_digits

_SAME = 0.001  # a relative difference up to which exposures are the same number
_NEAR = 0.03  # and one that rounded rates, or a population that grows within the year, can make
_FAR = 0.1
_PARTS_OF_A_YEAR = (4, 12, 13, 24, 26, 27, 52, 53)


class Rule(NamedTuple):
    name: str  # "add", "average" or "keep"; "" where the rows have neither exposure nor rates
    reason: str = ""


def rule_for(parts: Parts, division: Division, records: Records, said: str | None) -> Rule:
    """What the user has `said`, else what the names and the numbers show, else a question."""
    roles = set(records.values)
    if not roles & {"exposure", "rate"}:
        return Rule("")
    if roles == {"rate"}:
        return _rule_for_rates(parts, division, said)
    if said:
        return Rule(said)
    if division.unit:
        return _rule_over_time(parts, division, records)
    return _rule_by_numbers(parts, division, records)


def _rule_for_rates(parts: Parts, division: Division, said: str | None) -> Rule:
    if said == "average" or (not said and division.kind == "events"):
        return Rule("average")
    raise InputError(
        f"{parts.table.name} has rates, and nothing to weigh them by in a sum over "
        f"{division.column}. Give counts or exposure for each of its rows, with the same ages and "
        f"years. If all are rates of the same people, so that they add up, give "
        f"sum_over={{{division.key!r}: 'average'}}."
    )


def _rule_over_time(parts: Parts, division: Division, records: Records) -> Rule:
    if parts.table.yearly_rates:
        return Rule("add", "as person-years")
    exposure = parts.measures.get("exposure")
    unit = person_years.stated_unit(exposure) if exposure else ""
    if unit == "person-years":
        return Rule("add", "as person-years")
    # The same people are about as many from one week to the next. Those of city quarters are not.
    gap = _usual_gap(_exposure_of(records), parts.beside(records, division))
    if unit == "people" and not gap > _FAR:
        return Rule("average", "as head counts")
    assert division.unit
    in_one = f"the person-years of one {division.unit.name}, or other people in each"
    if exposure is None:
        raise _question(parts, division, "the rates are for each person-year", "each person")
    raise _question(parts, division, f"{exposure.name!r} has {in_one}", "head counts")


def _rule_by_numbers(parts: Parts, division: Division, records: Records) -> Rule:
    cell = parts.beside(records, division)
    if cell.max() + 1 == len(cell):  # no cell has two parts
        return Rule("add")
    exposure = _exposure_of(records)
    gap = _usual_gap(exposure, cell)  # NaN, where rates are too coarse to show it
    keep_one = Rule("keep", "since it is that of the same people")
    if division.kind == "events":
        if not gap > _NEAR:
            return keep_one
    elif division.kind == "people":
        if not gap <= _SAME:
            return Rule("add")
        if sexes.is_column(division.column) and _are_births(parts):
            return keep_one  # the sex is the child's
    elif gap > _NEAR:
        return Rule("add")
    elif gap < _SAME and _varies(exposure) and not _may_be_person_years_of_weeks(parts, division):
        return keep_one
    raise _question(parts, division, "each has person-years of its own", "the same people")


def _may_be_person_years_of_weeks(parts: Parts, division: Division) -> bool:
    """Those are equal too, and are to be added. A head count is kept once, whatever the parts."""
    exposure = parts.measures.get("exposure")
    are_people = exposure is not None and person_years.stated_unit(exposure) == "people"
    return len(division.texts) in _PARTS_OF_A_YEAR and not are_people


def _varies(exposure: Array) -> bool:
    """An exposure that is the same everywhere, such as 1 or 100,000, shows nothing."""
    return bool(np.nanmax(exposure) > (1 + _NEAR) * np.nanmin(exposure))


def _exposure_of(records: Records) -> Array:
    """The exposure, or a multiple of it, where it is known well."""
    if "exposure" in records.values:
        exposure = records.values["exposure"]
        return np.where(exposure > 0, exposure, np.nan)
    events, rate = records.values["events"], records.values["rate"]
    is_known = (events > 0) & (rate > 0)
    is_known[is_known] = last_digits(rate[is_known]) < _NEAR * rate[is_known]
    return events / np.where(is_known, rate, np.nan)


def _usual_gap(exposure: Array, cell: Array) -> float:
    """The median relative distance of a part's exposure from the next part's in its cell."""
    known = pd.Series(np.log(exposure)).dropna()
    gaps = known.groupby(cell[known.index]).diff().abs().dropna()
    return float(gaps.median()) if len(gaps) else np.nan


def _are_births(parts: Parts) -> bool:
    return column_names.speak_of_births(next(iter(parts.measures.values())).name)


def _question(parts: Parts, division: Division, if_added: str, if_averaged: str) -> InputError:
    key = division.key
    return InputError(
        f"In a sum over {division.column}, is the exposure in {parts.table.name} added or not? "
        f"Give sum_over={{{key!r}: 'add'}} if {if_added}, or sum_over={{{key!r}: 'average'}} for "
        f"{if_averaged}."
    )
