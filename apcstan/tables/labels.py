"""Labels of ages, periods and cohorts as people write them, to intervals and back.

An interval is (low, high) with high excluded. An open group has an infinite end.
"""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Literal

Interval = tuple[float, float]

_NUMBER = r"(\d{1,6}(?:\.\d{1,12})?)"
_WORDS = re.compile(
    r"\b(?:years?|yrs?|old|of age|aged?s?|group|años|anos|ans?|jahren?|anni|jaar|år|from|de|von)\b"
)
_TO = r"(?:-+|_|to|through|a|à|al|bis|till?|tot)"
_UPWARD = r"(?:\+|plus|(?:and|or|&|y|et|und) (?:over|older|above|more|up|m[aá]s|plus|mehr|älter))"
_BELOW = r"(?:<|under|less than|below|menos de|moins de|unter|_lt)"
Form = Literal["point", "range", "exact", "below", "above", "dash"]
# The pattern, its form, and what to add to each number to get a bound.
_PATTERNS: list[tuple[re.Pattern[str], Form, float]] = [
    (re.compile(pattern), form, shift)  # type: ignore[misc]
    for pattern, form, shift in [
        (rf"{_NUMBER}", "point", 0),
        (rf"\[ ?{_NUMBER} ?[,;] ?{_NUMBER} ?[)\[]", "exact", 0),
        (rf"\( ?{_NUMBER} ?[,;] ?{_NUMBER} ?\]", "exact", 0),
        (rf"{_NUMBER} ?{_TO}? ?{_BELOW} ?{_NUMBER}", "exact", 0),
        (rf"\[?{_NUMBER} ?{_TO} ?{_NUMBER}\]?", "range", 0),
        (rf"\[{_NUMBER} ?[,;] ?{_NUMBER}\]", "range", 0),
        (rf"{_NUMBER} ?{_UPWARD}", "above", 0),
        (rf"(?:>=|≥|_ge) ?{_NUMBER}", "above", 0),
        (rf"\[ ?{_NUMBER} ?[,;] ?inf ?[)\]]", "above", 0),
        (rf"(?:>|over) ?{_NUMBER}", "above", 1),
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


@lru_cache(maxsize=4096)
def parse(text: str) -> Label | None:
    """Read one label, or return None where the text is not one."""
    if len(text) > 80:
        return None
    text = unicodedata.normalize("NFKC", text).lower().strip().lstrip("'")
    text = re.sub("[\u2010-\u2015\u2212~]", "-", text)
    text = re.sub(r"^x(\d+)\.(\d\d+|[1-9])$", r"\1-\2", text)  # R turns 58-62 into X58.62
    text = re.sub(r"^x(\d+)\.$", r"\1+", text)
    text = re.sub(r"^(?:[xy]|age_?)(?=[\d_])", "", text)
    text = re.sub(r"(?<=\d)(?=[a-z])", " ", text)
    text = re.sub(r" y$", "", text)
    text = re.sub(r"\([a-z ]+\)$|\*+$", "", text)  # "2022 (provisional)"
    text = re.sub(r"\b(menos|moins) de\b", "under", text)
    text = " ".join(_WORDS.sub(" ", text).split())
    text = re.sub(r"^(\d+),(\d{1,2})$", r"\1.\2", text)
    for pattern, form, shift in _PATTERNS:
        if match := pattern.fullmatch(text):
            first, last = (float(n) + shift for n in (match[1], match.groups()[-1]))
            if form == "range" and first >= 1000 and last < 100:  # 1950-54
                last += first // 100 * 100 + (100 if last < first % 100 else 0)
                if last - first > 50:  # a month, as in 2015-01
                    return None
            return Label(form, first, last)
    return None


def is_aside(text: str) -> bool:
    """Whether a label stands for a total, or for an age or year that is not known."""
    return bool(_ASIDE.fullmatch(" ".join(text.lower().replace("_", " ").split()).strip(" :*.")))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text.lower()))


def intervals(labels: Sequence[Label]) -> list[Interval]:
    """The interval of each label, judged beside the others.

    Ranges include their last year ("15-19") unless they mostly share ends ("1950-1955"). Single
    numbers are single years beside ranges, and otherwise lower bounds or, where they end in a
    half as 17.5 does, midpoints.
    """
    firsts = {label.first for label in labels if label.form != "below"}
    ranges = {label for label in labels if label.form == "range" and label.last > label.first}
    shared = sum(r.last in firsts for r in ranges) > sum(r.last + 1 in firsts for r in ranges)
    dashes = {label.first for label in labels if label.form == "dash"}
    points = {label.first for label in labels if label.form == "point"}
    if len(dashes) > 2:  # "0-", "5-", "10-" are lower bounds
        points, dashes = points | dashes, set()
    if ranges or any(label.form == "exact" for label in labels):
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
        if label.form in ("range", "exact"):
            excluded = label.form == "exact" or (shared and label.last > label.first)
            return label.first, label.last + (0 if excluded else 1)
        return spans[label.first]

    return [interval(label) for label in labels]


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
