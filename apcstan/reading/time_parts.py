"""Weeks, months and quarters: columns that divide the year."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from apcstan.reading import column_names


class Unit(NamedTuple):
    name: str
    in_a_year: int  # at least
    words: str  # for it in a heading, without accents
    labels: str  # that only it has; a day's are any that are all figures, as 2015-03 is


_YEAR = r"(?:\d{4}[-/ ]?)?"
_MONTHS = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|ene|abr|ago|dic)\w*\.?"
_UNITS = (
    Unit(
        "day",
        365,
        r"days?|dia|jour",
        r"\d{4}[-/.]?\d\d(?:[-/.]\d\d)?|\d\d?[-/.](?:\d\d?[-/.])?\d{4}",
    ),
    Unit(
        "week",
        52,
        r"(iso|epi|mmwr|year|kalender)?(weeks?|wk|woche)|kw|semanas?|semaine|settimana|vecka|uge"
        r"|uke|viikko",
        rf"{_YEAR}(?:w|week |kw ?)\d\d?",
    ),
    Unit(
        "month",
        12,
        r"(year)?(months?|mon|mth)|monate?|mes|mois|mese|maand|mane?a?d|kuukausi",
        rf"{_YEAR}(?:m\d\d|{_MONTHS})(?:[-/ ,]+\d{{4}})?",
    ),
    Unit("quarter", 4, r"quarters?|qtr|quartal|trimestre|k[vw]art(a?al)?", r"\d{4}[-/ ]?q\d"),
    Unit("semester", 2, r"half|semester|semestre|halbjahr|seasons?", r"\d{4}[-/ ]?[hs][12]"),
)
_NO_TIME = re.compile(r"\b(age|gestation\w*|pregnancy|duration|since|survival)\b")
_YEAR_WITHIN = re.compile(r"(?<!\d)(1[5-9]\d\d|2[01]\d\d)(?:\d\d)?(?!\d)")


def unit_of_name(name: str) -> Unit | None:
    """The part of the year that a heading names. Weeks of gestation are none."""
    words = column_names.words(name)
    if _NO_TIME.search(words):
        return None
    return next((unit for unit in _UNITS if re.search(rf"\b({unit.words})\b", words)), None)


def unit_of(name: str, texts: Sequence[str]) -> Unit | None:
    """The part of the year that a column holds, by its name or else by its labels."""
    if unit := unit_of_name(name):
        return unit
    if column_names.is_stratum(name):  # W01 is a fall, as a cause
        return None
    labels = [text.lower() for text in texts if len(text) < 30]
    for unit in _UNITS:
        if 2 * sum(bool(re.fullmatch(unit.labels, label)) for label in labels) > len(texts):
            return _unit_of_dates(labels) if unit.name == "day" else unit
    return None


def year_of(text: str) -> str:
    """The year in a label such as 2015-W01 or March 2015, or ""."""
    match = _YEAR_WITHIN.search(text[:30])
    return match[1] if match else ""


def _unit_of_dates(dates: Sequence[str]) -> Unit | None:
    """Dates stand for days, weeks, months or quarters, by how many the fullest year has."""
    by_year = Counter(map(year_of, dates))
    most = max(by_year.values())
    if most < 2 or by_year[""] > len(dates) / 10:  # one for each year, or the codes of districts
        return None
    return next((unit for unit in _UNITS[-2::-1] if most <= unit.in_a_year + 1), _UNITS[0])
