"""Labels of ages, periods and cohorts as people write them, to intervals and back.

An interval is (low, high) with high excluded. An open group has an infinite end.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

Interval = tuple[float, float]

LEAST_YEAR = 1000  # a label from here up is a year, and one below it is an age or a code
LONGEST = 80  # characters in a label
_LONGEST_NAME = 2000  # of a place or a cause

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

_TOTAL = re.compile(
    r"(grand |sub-?)?total\w*( .*)?|all( ages?| years| age groups| periods)?|sum|overall|ensemble"
    r"|(ins)?gesamt|tod[oa]s.*|age.(standardi[sz]ed|adjusted).*|asr|tfr|[総总]数|[合総总][计計]"
    r"|всего|итого|yhteensä|ogółem|razem|celkem|i alt|alle|samtliga|összesen|toplam|totaal"
)
_UNKNOWN = re.compile(
    r"(age )?(not (stated|known|reported|specified)|unknown|unspecified)( age)?|unk|ns"
    r"|no (especific|declar)ad[oa]|desconocid[oa]|(alter )?unbekannt|([aâ]ge )?inconnu|不詳|不详"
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


def text_of(value: Any) -> str:
    """A cell's value as trimmed text, which is empty where the value is missing."""
    if isinstance(value, str):
        return value.strip()
    if value is None or (np.ndim(value) == 0 and pd.isna(value)):
        return ""
    if isinstance(value, float | np.floating):
        return repr(float(value)).removesuffix(".0")
    return value.date().isoformat() if isinstance(value, datetime) else str(value)


def normalise(text: str) -> str:
    """Lower case, with single spaces and plain hyphens. What is too long for a name is left."""
    if len(text) > _LONGEST_NAME:
        return text
    text = " ".join(unicodedata.normalize("NFKC", text).lower().split()).lstrip("'")
    return re.sub("[\u2010-\u2015\u2212\u301c~]", "-", text)


def plain_spelling(name: str) -> str:
    """What spellings of a name share that differ only in case, width, spacing or a last stop."""
    invisible = {ord(letter): None for letter in set(name) if unicodedata.category(letter) == "Cf"}
    return normalise(name.translate(invisible)).casefold().rstrip(".。 ")


@lru_cache(maxsize=4096)
def parse(text: str) -> Label | None:
    """Read one label. Return None where the text is not one."""
    if len(text) > LONGEST:
        return None
    text = _without_affixes(normalise(text))
    if re.search(rf"\d ?\(?(?:{_UNIT})\b", text):
        return _parse_short_age(text.replace("(", " ").replace(")", " "))
    text = _without_filler(text)
    return _parse_right_closed(text) or _parse_by_pattern(text)


def _without_affixes(text: str) -> str:
    """The text less the brackets round it, and the letters that programs add to a name."""
    if text[:1] + text[-1:] != "[)":
        text = re.sub(r"^[\[({]([^][(),;]*)[])}]$", r"\1", text)
    text = re.sub(r"^x(\d+)\.(\d\d+|[1-9])$", r"\1-\2", text)  # R turns 58-62 into X58.62
    text = re.sub(r"^x(\d+)\.$", r"\1+", text)
    text = re.sub(r"^(?:[xy]|age_?)(?=[\d_])", "", text)
    text = re.sub(r"(?<=\d)(?=[a-z])", " ", text)
    return re.sub(r" y$", "", text)


def _without_filler(text: str) -> str:
    """The text less remarks and words such as "years", with numbers written one way."""
    text = re.sub(r"\([a-z ]+\)$|\*+$", "", text)  # "2022 (provisional)"
    text = re.sub(r"\b(menos|moins) de\b", "under", text)
    text = " ".join(_WORDS.sub(" ", text).split())
    text = re.sub(r"^(\d+),(\d{1,2})$", r"\1.\2", text)  # 17,5
    return re.sub(r"^(\d{4}) ?/ ?(\d\d|\d{4})$", r"\1-\2", text)  # 2018/19


def _parse_by_pattern(text: str) -> Label | None:
    for pattern, form, shift in _PATTERNS:
        match = pattern.fullmatch(text)
        if not match:
            continue
        first = float(match[1]) + shift
        last = float(match.groups()[-1]) + shift
        if form == "range" and first >= LEAST_YEAR and last < 100:  # 1950-54
            century = first // 100 * 100
            if last < first % 100:
                century += 100
            last += century
            if last - first > 50:  # a month, as in 2015-01
                return None
        return Label(form, first, last, soft=bool(shift))
    return None


def _parse_right_closed(text: str) -> Label | None:
    """(14, 19] holds the whole years 15 to 19. pandas writes (14.999, 19] to take in 15."""
    match = re.fullmatch(
        r"[(\]] ?(-inf|-?\d+(?:\.0|\.999|\.001)?) ?[,;] ?(inf|\d+(?:\.0)?) ?[])]", text
    )
    if not match:
        return None
    low, high = match.groups()
    if (text[-1] == ")" and high != "inf") or (low, high) == ("-inf", "inf"):
        return None
    end = float(high) + 1
    if low == "-inf":
        return Label("below", end, end)
    first = max(0, math.floor(float(low)) + 1)
    if high == "inf":
        return Label("above", first, first)
    return Label("exact", first, end)


def _parse_short_age(text: str) -> Label | None:
    """An age in days, weeks or months. A number without a unit takes that of the next."""
    units = re.findall(rf"\d ?({_UNIT}|years?|yrs?)\b", text)
    bare = re.sub(rf"(?<=\d) ?(?:{_UNIT})\b", " ", " ".join(text.split()))
    label = parse(bare) if units and bare != text else None
    if label is None or label.form == "dash" or label.first >= LEAST_YEAR:
        return None
    first = _in_years(label.first, units[0])
    last = _in_years(label.last, units[-1])
    if label.form in ("point", "range"):
        return Label("range", first, last, end=_in_years(label.last + 1, units[-1]))
    if label.form == "below":
        return Label("exact", 0, first)
    return Label(label.form, first, last)


def _in_years(count: float, unit: str) -> float:
    lengths = (days for pattern, days in _DAYS_IN.items() if re.fullmatch(pattern, unit))
    days = count * next(lengths, 365)
    # Four weeks end the first month and 52 the first year, so that such groups meet.
    if 28 <= days <= 31:
        days = 365 / 12
    elif 364 <= days <= 366:
        days = 365
    return round(days / 365, 9)


def find(label: Any, low: Sequence[float], high: Sequence[float]) -> int | None:
    """The position of the span that a user means by its label, or by a year in it."""
    names = labels_of(low, high)
    if str(label) in names:
        return names.index(str(label))
    parsed = parse(str(label))
    if not parsed or parsed.form in ("range", "exact"):
        return None
    holds_year = [start <= parsed.first < end for start, end in zip(low, high, strict=True)]
    return holds_year.index(True) if any(holds_year) else None


def is_unit(word: str) -> bool:
    """Whether a word is a unit of time shorter than a year."""
    return len(word) > 1 and bool(re.fullmatch(rf"{_UNIT}|h(?:ou)?rs?|min(?:ute)?s?", word))


def is_telling(word: str, after: bool) -> bool:
    """Whether a word changes what a number means, where it stands `after` the number or before."""
    upward = after and re.fullmatch(rf"{_TO}|{_UNIT}|and|or|plus|older|more", word)
    return bool(upward or is_unit(word) or re.fullmatch(rf"{_BELOW}|{_OVER}", word))


def is_aside(text: str) -> bool:
    """Whether a label stands for a total, or for an age or year that is not known."""
    return is_total(text) or is_unknown(text)


def is_total(text: str) -> bool:
    return _is_worded_as(_TOTAL, text)


def is_unknown(text: str) -> bool:
    return _is_worded_as(_UNKNOWN, text)


def _is_worded_as(pattern: re.Pattern[str], text: str) -> bool:
    words = " ".join(text[: 2 * LONGEST].lower().replace("_", " ").split())
    words = re.sub(r"(?<=[^\W\d]{5})( \d\d?)+$", "", words)  # the numbers of footnotes
    return any(pattern.fullmatch(words.strip(marks)) for marks in (" :*.[]()", " :*."))


def is_date(text: str) -> bool:
    return len(text) <= LONGEST and bool(_DATE.fullmatch(text.lower()))


def intervals(labels: Sequence[Label], periods: bool = False) -> list[Interval]:
    """The interval of each label, judged beside the others.

    Ranges include their last year ("15-19") unless they mostly share ends ("1950-1955"). Single
    numbers are single years beside ranges, and otherwise lower bounds or, where they end in a
    half as 17.5 does, midpoints. As `periods`, those at uneven gaps are single years.
    """
    if any(label.soft for label in labels):
        labels = _settle_soft_ends(labels)
    firsts = {label.first for label in labels if label.form != "below"}
    ranges = {label for label in labels if _is_range_of_years(label)}
    meeting = sum(label.last in firsts for label in ranges)
    following = sum(label.last + 1 in firsts for label in ranges)
    ranges_share_ends = meeting > following
    dashes = {label.first for label in labels if label.form == "dash"}
    points = {label.first for label in labels if label.form == "point"}
    dashes_are_open = len(dashes) <= 2  # but "0-", "5-", "10-" are lower bounds
    single_numbers = points | dashes
    beside_ranges = bool(ranges) or any(map(_is_exact_in_years, labels))
    lower_bounds = points if dashes_are_open else single_numbers
    if beside_ranges or (periods and are_scattered(sorted(lower_bounds))):
        spans = {point: (point, point + 1) for point in single_numbers}
    else:
        spans = _spans_of_points(sorted(single_numbers), max(firsts, default=0))

    def interval(label: Label) -> Interval:
        if label.form == "below":
            return -math.inf, label.first
        if label.form == "dash" and dashes_are_open:
            is_lowest = label.first == min(firsts)
            return (-math.inf, label.first + 1) if is_lowest else (label.first, math.inf)
        if label.form == "above":
            return label.first, math.inf
        if label.end is not None:
            meets = label.first < label.last and label.last in firsts and label.end not in firsts
            return label.first, label.last if meets else label.end
        if label.form in ("range", "exact"):
            excluded = label.form == "exact" or (ranges_share_ends and label.last > label.first)
            return label.first, label.last if excluded else label.last + 1
        return spans[label.first]

    return [interval(label) for label in labels]


def _is_range_of_years(label: Label) -> bool:
    return label.form == "range" and label.last > label.first and label.end is None


def _is_exact_in_years(label: Label) -> bool:
    """Whether a label has exact bounds, and is no part of the first year of life."""
    return label.form == "exact" and not label.end and label.last > 1


def _settle_soft_ends(labels: Sequence[Label]) -> list[Label]:
    """'>85' after 80-84 is 85+, and '<=15' before 15-19 is under 15."""
    spans = intervals([label for label in labels if label.form not in ("above", "below")])
    starts = {low for low, _ in spans}
    ends = {high for _, high in spans}
    settled = []
    for label in labels:
        edges = ends if label.form == "above" else starts
        if label.soft and label.first - 1 in edges and label.first not in edges:
            label = replace(label, first=label.first - 1, last=label.last - 1)
        settled.append(replace(label, soft=False))
    return settled


def are_scattered(years: Sequence[float]) -> bool:
    """Whether ascending years are at uneven gaps, other than a series that lacks one period."""
    gaps = Counter(after - before for before, after in pairwise(years))
    if len(gaps) < 2 or any(year % 1 for year in years):
        return False
    usual = min(gaps)
    lacks_one = set(gaps) == {usual, 2 * usual} and gaps[2 * usual] == 1
    lacks_at_an_end = 2 * usual in (years[1] - years[0], years[-1] - years[-2])
    return not lacks_one or lacks_at_an_end


def _spans_of_points(points: list[float], highest: float) -> dict[float, Interval]:
    """Ascending numbers as midpoints or as lower bounds. `highest` starts the last group of all."""
    edges = sorted({*points, highest})
    gaps = [round(after - before, 9) for before, after in pairwise(edges)] or [1.0]
    gap_counts = Counter(gaps)
    usual = min(gap_counts, key=lambda gap: (-gap_counts[gap], gap))  # the least of the commonest
    are_midpoints = all(point % 1 and (point - usual / 2) % 1 == 0 for point in points)
    if are_midpoints and all(gap % usual == 0 for gap in gaps):
        return {point: (point - usual / 2, point + usual / 2) for point in points}
    widths = []
    for gap in gaps:
        # A lone long gap among usual ones is a group that is absent, not a wide group.
        skips_groups = gap % usual == 0 and (gap_counts[gap] < 3 or points[0] > LEAST_YEAR)
        widths.append(usual if skips_groups else gap)
    widths.append(widths[-1])
    return {point: (point, point + width) for point, width in zip(points, widths, strict=False)}


def label_of(low: float, high: float) -> str:
    """The label that apcstan gives an interval: '15-19', '1950', '85+', '<15'."""
    if high == math.inf:
        return f"{low:g}+"
    if low == -math.inf:
        return f"<{high:g}"
    low, high = round(low, 6), round(high, 6)
    if low % 1 or high % 1 or low < 0:
        return f"[{round(low, 2):g}, {round(high, 2):g})"
    return f"{low:g}" if high - low == 1 else f"{low:g}-{high - 1:g}"


def cohort_label_of(low: float, high: float) -> str:
    """The label of a cohort whose bounds are nominal: the whole years of birth that it touches."""
    span = round(high - low, 3)
    if span < 2 or span % 1:  # such cohorts may lie less than a year apart, and would share a label
        return label_of(low, high)
    return label_of(math.floor(round(low, 3)), math.ceil(round(high, 3)))


def labels_of(low: Iterable[float], high: Iterable[float]) -> list[str]:
    """The labels of several intervals."""
    return list(map(label_of, low, high))
