"""Labels of ages, periods and cohorts as people write them, to intervals and back.

An interval is (low, high) with high excluded. An open group has an infinite end.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

Interval = tuple[float, float]

_NUMBER = r"(\d{1,6}(?:\.\d{1,12})?)"
_WORDS = re.compile(
    r"\b(?:years?|yrs?|old|of age|aged?s?|group|años|anos|ans?"
    r"|jahr(?:en?)?|anni|jaar|år|from|de|von)\b"
)
_TO = r"(?:-+|_|to|through|a|à|al|bis|till?|tot)"
_UPWARD = r"(?:\+|plus|(?:and|or|&|y|et|und) (?:over|older|above|more|up|m[aá]s|plus|mehr|älter))"
_BELOW = r"(?:<|under|less than|below|menos de|moins de|unter|_lt)"
_OVER = r"(?:>|over|above|older than|more than|über)"
_DAYS_IN = {
    r"d|days?|tagen?|tag|jours?|d[ií]as?|giorni|dag(?:en|ar|er)?|日|天": 1.0,
    r"w|weeks?|wks?|wochen?|semaines?|semanas?|settimane|weken|veck(?:a|or)|[周週]": 7.0,
    r"months?|mos?|mths?|monat(?:en?)?|mois|m[eê]s(?:es)?|mesi|maand(?:en)?|månad(?:er)?"
    r"|[个ヶか]?月": 365 / 12,
}
_UNIT = "|".join(_DAYS_IN)
Form = Literal["point", "range", "exact", "below", "above", "dash"]
# The pattern, its form, and what to add to each number to get a bound.
_PATTERNS: list[tuple[re.Pattern[str], Form, float]] = [
    (re.compile(pattern), form, shift)  # type: ignore[misc]
    for pattern, form, shift in [
        (rf"{_NUMBER}", "point", 0),
        (rf"\[ ?{_NUMBER} ?[,;] ?{_NUMBER} ?[)\[]", "exact", 0),
        (rf"\( ?{_NUMBER} ?[,;] ?{_NUMBER} ?\]", "exact", 0),
        (rf"\[{_NUMBER} ?- ?{_NUMBER}[)\[]", "exact", 0),
        (rf"{_NUMBER} ?{_TO}? ?{_BELOW} ?{_NUMBER}", "exact", 0),
        (rf"\[?{_NUMBER} ?{_TO} ?{_NUMBER}\]?", "range", 0),
        (rf"\[{_NUMBER} ?[,;] ?{_NUMBER}\]", "range", 0),
        (rf"{_NUMBER} ?{_UPWARD}", "above", 0),
        (rf"(?:>=|≥|_ge) ?{_NUMBER}", "above", 0),
        (rf"\[ ?{_NUMBER} ?[,;] ?inf ?[)\]]", "above", 0),
        (rf"{_OVER} ?{_NUMBER}", "above", 1),
        (rf"{_BELOW} ?{_NUMBER}", "below", 0),
        (rf"(?:<=|≤|_le) ?{_NUMBER}", "below", 1),
        (rf"{_NUMBER} (?:and|or|&) (?:under|younger|less|below)", "below", 1),
        (rf"{_NUMBER} ?-", "dash", 0),
    ]
]

_ASIDE = re.compile(
    r"(grand |sub-?)?total\w*( .*)?|all( ages?| years| age groups| periods)?|sum|overall|ensemble"
    r"|(ins)?gesamt|tod[oa]s.*|(age )?(not (stated|known|reported|specified)|unknown|unspecified)"
    r"( age)?|unk|ns|age.(standardi[sz]ed|adjusted).*|asr|tfr|no especificad[oa]|desconocid[oa]"
    r"|(alter )?unbekannt|([aâ]ge )?inconnu|不詳|不详|[総总]数|[合総总][计計]|всего|итого|yhteensä"
    r"|ogółem|razem|celkem|i alt|alle|samtliga|összesen|toplam"
)
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz]|ene|abr|avr|set)[a-z]*\.?"
_DATE = re.compile(
    rf"\d\d?[-/. ]+{_MONTH}(?:[-/ ]\d+)?|{_MONTH}[-/ ]+\d+|\d+([-/.])\d\d?\1\d+(?:[ t][\d:]+)?"
)


@dataclass(frozen=True)
class Label:
    """One label, before its neighbours have settled how wide it is."""

    form: Form
    first: float
    last: float
    soft: bool = False  # ">85" or "<=15": writers differ on whether the number itself is inside
    end: float | None = None  # of a range in days, weeks or months, if it includes its last


@dataclass(frozen=True)
class Asked:
    """What a user has said about labels. `wording.asked` sets it for the length of a reading."""

    meanings: Mapping[str, str]
    ages: Interval | None
    used: set[str] = field(default_factory=set)


ASKED: ContextVar[Asked | None] = ContextVar("asked", default=None)


def text_of(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return value.date().isoformat() if isinstance(value, datetime) else str(value)


def normalised(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split()).lstrip("'")
    return re.sub("[\u2010-\u2015\u2212\u301c~]", "-", text)


def key(label: object) -> str:
    """A label as `labels=` matches it, whatever its case, spacing or type."""
    return re.sub(r"^(\d+)\.0$", r"\1", normalised(str(label)))


def _meant(text: str) -> str:
    asked = ASKED.get()
    return asked.meanings.get(key(text), text) if asked and asked.meanings else text


def parse(text: str) -> Label | None:
    """Read one label, or the user's meaning for it. Return None where the text is not one."""
    return plainly(text) or plainly(_meant(text))


@lru_cache(maxsize=4096)
def plainly(text: str) -> Label | None:
    """One label as it stands."""
    if len(text) > 80:
        return None
    text = normalised(text)
    text = (
        re.sub(r"^[\[({]([^][(),;]*)[])}]$", r"\1", text) if text[:1] + text[-1:] != "[)" else text
    )
    text = re.sub(r"^x(\d+)\.(\d\d+|[1-9])$", r"\1-\2", text)  # R turns 58-62 into X58.62
    text = re.sub(r"^x(\d+)\.$", r"\1+", text)
    text = re.sub(r"^(?:[xy]|age_?)(?=[\d_])", "", text)
    text = re.sub(r"(?<=\d)(?=[a-z])", " ", text)
    text = re.sub(r" y$", "", text)
    if re.search(rf"\d ?\(?(?:{_UNIT})\b", text):
        return _under_a_year(text.replace("(", " ").replace(")", " "))
    text = re.sub(r"\([a-z ]+\)$|\*+$", "", text)  # "2022 (provisional)"
    text = re.sub(r"\b(menos|moins) de\b", "under", text)
    text = " ".join(_WORDS.sub(" ", text).split())
    text = re.sub(r"^(\d+),(\d{1,2})$", r"\1.\2", text)
    text = re.sub(r"^(\d{4}) ?/ ?(\d\d|\d{4})$", r"\1-\2", text)
    if label := _cut_from_whole_years(text):
        return label
    for pattern, form, shift in _PATTERNS:
        if match := pattern.fullmatch(text):
            first, last = (float(n) + shift for n in (match[1], match.groups()[-1]))
            if form == "range" and first >= 1000 and last < 100:  # 1950-54
                last += first // 100 * 100 + (100 if last < first % 100 else 0)
                if last - first > 50:  # a month, as in 2015-01
                    return None
            return Label(form, first, last, soft=bool(shift))
    return None


def _cut_from_whole_years(text: str) -> Label | None:
    """(14, 19] holds the whole years 15 to 19. pandas writes (14.999, 19] to take in 15."""
    match = re.fullmatch(
        r"[(\]] ?(-inf|-?\d+(?:\.0|\.999|\.001)?) ?[,;] ?(inf|\d+(?:\.0)?) ?[])]", text
    )
    if not match or (text[-1] == ")" and match[2] != "inf") or match[1] == f"-{match[2]}" == "-inf":
        return None
    if match[1] == "-inf":
        return Label("below", float(match[2]) + 1, float(match[2]) + 1)
    first = max(0, math.floor(float(match[1])) + 1)
    if match[2] == "inf":
        return Label("above", first, first)
    return Label("exact", first, float(match[2]) + 1)


def _under_a_year(text: str) -> Label | None:
    """An age in days, weeks or months. A number without a unit takes that of the next."""
    units = re.findall(rf"\d ?({_UNIT}|years?|yrs?)\b", text)
    bare = re.sub(rf"(?<=\d) ?(?:{_UNIT})\b", " ", " ".join(text.split()))
    label = plainly(bare) if units and bare != text else None
    if label is None or label.form == "dash" or label.first >= 1000:
        return None

    def years(count: float, unit: str) -> float:
        days = count * next((d for p, d in _DAYS_IN.items() if re.fullmatch(p, unit)), 365)
        # Four weeks end the first month and 52 the first year, so that such groups meet.
        days = 365 / 12 if 28 <= days <= 31 else 365 if 364 <= days <= 366 else days
        return round(days / 365, 9)

    first, last = years(label.first, units[0]), years(label.last, units[-1])
    if label.form in ("point", "range"):
        return Label("range", first, last, end=years(label.last + 1, units[-1]))
    return Label("exact", 0, first) if label.form == "below" else Label(label.form, first, last)


def is_unit(word: str) -> bool:
    """Whether a word is a unit of time shorter than a year."""
    return len(word) > 1 and bool(re.fullmatch(rf"{_UNIT}|h(?:ou)?rs?|min(?:ute)?s?", word))


def is_telling(word: str, after: bool) -> bool:
    """Whether a word changes what a number means, where it stands `after` the number or before."""
    upward = after and re.fullmatch(rf"{_TO}|{_UNIT}|and|or|plus|older|more", word)
    return bool(upward or is_unit(word) or re.fullmatch(rf"{_BELOW}|{_OVER}", word))


def is_aside(text: str) -> bool:
    """Whether a label stands for a total, or for an age or year that is not known."""
    words = " ".join(_meant(text).lower().replace("_", " ").split())
    words = re.sub(r"(?<=[^\W\d]{5})( \d\d?)+$", "", words)  # the numbers of footnotes
    return bool(_ASIDE.fullmatch(words.strip(" :*.[]()")) or _ASIDE.fullmatch(words.strip(" :*.")))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text.lower()))


def intervals(labels: Sequence[Label], periods: bool = False) -> list[Interval]:
    """The interval of each label, judged beside the others.

    Ranges include their last year ("15-19") unless they mostly share ends ("1950-1955"). Single
    numbers are single years beside ranges, and otherwise lower bounds or, where they end in a
    half as 17.5 does, midpoints. As `periods`, those at uneven gaps are single years.
    """
    if any(label.soft for label in labels):
        labels = _met(labels)
    firsts = {label.first for label in labels if label.form != "below"}
    ranges = {r for r in labels if r.form == "range" and r.last > r.first and r.end is None}
    shared = sum(r.last in firsts for r in ranges) > sum(r.last + 1 in firsts for r in ranges)
    dashes = {label.first for label in labels if label.form == "dash"}
    points = {label.first for label in labels if label.form == "point"}
    if len(dashes) > 2:  # "0-", "5-", "10-" are lower bounds
        points, dashes = points | dashes, set()
    fine = {label for label in labels if label.end or (label.form == "exact" and label.last <= 1)}
    beside = ranges or any(label.form == "exact" and label not in fine for label in labels)
    if beside or (periods and are_scattered(sorted(points))):
        spans = {point: (point, point + 1) for point in points}
    else:
        spans = _lower_bounds(sorted(points | dashes), max(firsts, default=0))

    def interval(label: Label) -> Interval:
        if label.form == "below":
            return -math.inf, label.first
        if label.form == "dash" and dashes:
            lowest = label.first == min(firsts)
            return (-math.inf, label.first + 1) if lowest else (label.first, math.inf)
        if label.form == "above":
            return label.first, math.inf
        if label.end is not None:
            meets = label.first < label.last and label.last in firsts and label.end not in firsts
            return label.first, label.last if meets else label.end
        if label.form in ("range", "exact"):
            excluded = label.form == "exact" or (shared and label.last > label.first)
            return label.first, label.last + (0 if excluded else 1)
        return spans[label.first]

    return [interval(label) for label in labels]


def _met(labels: Sequence[Label]) -> list[Label]:
    """'>85' after 80-84 is 85+, and '<=15' before 15-19 is under 15."""
    spans = intervals([label for label in labels if label.form not in ("above", "below")])
    starts, ends = {low for low, _ in spans}, {high for _, high in spans}

    def met(label: Label) -> Label:
        edges = ends if label.form == "above" else starts
        moved = label.soft and label.first - 1 in edges and label.first not in edges
        return replace(label, first=label.first - moved, last=label.last - moved, soft=False)

    return list(map(met, labels))


def are_scattered(years: Sequence[float]) -> bool:
    """Whether ascending years are at uneven gaps, other than a series that lacks one period."""
    gaps = Counter(after - before for before, after in pairwise(years))
    if len(gaps) < 2 or any(year % 1 for year in years):
        return False
    usual = min(gaps)
    inner = 2 * usual not in (years[1] - years[0], years[-1] - years[-2])
    return not (set(gaps) == {usual, 2 * usual} and gaps[2 * usual] == 1 and inner)


def _lower_bounds(points: list[float], highest: float) -> dict[float, Interval]:
    edges = sorted({*points, highest})
    gaps = [round(after - before, 9) for before, after in pairwise(edges)] or [1.0]
    usual = min(Counter(gaps).most_common(), key=lambda item: (-item[1], item[0]))[0]
    if all(p % 1 and (p - usual / 2) % 1 == 0 for p in points) and all(
        gap % usual == 0 for gap in gaps
    ):
        return {point: (point - usual / 2, point + usual / 2) for point in points}
    # A lone long gap among usual ones is a group that is absent, not a wide group.
    widths = [
        usual if gap % usual == 0 and (gaps.count(gap) < 3 or points[0] > 1000) else gap
        for gap in gaps
    ]
    widths.append(widths[-1])
    return {point: (point, point + width) for point, width in zip(points, widths, strict=False)}


def written(low: float, high: float) -> str:
    """The label that apcstan gives an interval: '15-19', '1950', '85+', '<15'."""
    if high == math.inf:
        return f"{low:g}+"
    if low == -math.inf:
        return f"<{high:g}"
    low, high = round(low, 6), round(high, 6)
    if low % 1 or high % 1 or low < 0:
        return f"[{round(low, 2):g}, {round(high, 2):g})"
    return f"{low:g}" if high - low == 1 else f"{low:g}-{high - 1:g}"
