"""A column of labels to each row's bounds on one time scale."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, counted, listing
from apcstan.reading import column_names, label_meanings, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.tables import labels, limits

_OLDEST = 150
_OPEN_FROM = 65  # the lowest age at which tables commonly end in an open group
_GROUP_COUNTS = {0.0: range(18, 22), 1.0: range(7, 24)}  # by the number of the first group
_PIVOT = 30  # a series of two-digit years that starts below this starts after 2000


def without_totals(found: RawTable, columns: Mapping[str, str], notes: Notes) -> RawTable:
    """The rows whose labels are neither a total, nor 'not stated', nor unreadable and unwanted."""
    aside = np.zeros(len(found.frame), bool)
    seen: dict[str, None] = {}
    unlabelled = np.ones(len(aside), bool)
    odd, unread = np.zeros(len(aside), bool), []
    for term, column in columns.items():
        codes, texts = row_filter.factorize(found.frame[column])
        marked = np.array(
            label_meanings.are_aside(label_meanings.meant(texts, term, notes)), dtype=bool
        )
        if term == "age":
            unwanted = _unwanted(texts) & ~marked
            odd, unread = unwanted[codes], [repr(texts[i]) for i in np.flatnonzero(unwanted)]
        aside |= marked[codes]
        unlabelled &= np.array([not text for text in texts], dtype=bool)[codes]
        seen |= dict.fromkeys(text for text, mark in zip(texts, marked, strict=True) if mark)
    for row in np.flatnonzero(unlabelled):  # the word Total may stand in another column
        for text in (str(cell) for cell in found.frame.iloc[row] if labels.is_aside(str(cell))):
            aside[row], seen[text] = True, None
    if aside.any():
        notes.caution(
            f"{counted(int(aside.sum()), 'record')} of totals or of unstated age or year set aside "
            f"({listing(seen)})."
        )
    if (odd := odd & ~aside).any():
        notes.add(
            f"{counted(int(odd.sum()), 'record')} with an unreadable age set aside, since the "
            f"others cover ages= ({listing(unread)})."
        )
    return replace(found, frame=found.frame[~(aside | odd)])


def _unwanted(texts: list[str]) -> Array:
    """The ages that cannot be read, if the others cover all that `ages=` asks for."""
    none, asked = np.zeros(len(texts), bool), labels.ASKED.get()
    if asked is None or asked.ages is None:
        return none
    parsed = label_meanings.read_all(texts)
    reach = max(asked.ages[0], 0)
    for low, high in sorted(labels.intervals([label for label in parsed if label])):
        reach = max(reach, high) if low <= reach + 1e-9 else reach
    covered = reach > asked.ages[1] or reach == np.inf
    return np.array([label is None for label in parsed], dtype=bool) if covered else none


def bounds(found: RawTable, column: str, term: str, notes: Notes) -> tuple[Array, Array]:
    codes, texts = row_filter.factorize(found.frame[column])

    def refuse(code: int, problem: str) -> InputError:
        place = found.place(int(np.argmax(codes == code)))
        return InputError(
            f"Cannot read the {term} {texts[code]!r} ({place} of {found.name}). {problem}"
        )

    plain = texts if term == "age" else _years_of_dates(texts)
    read = label_meanings.read_all(plain, term, notes)
    for code, (text, label) in enumerate(zip(plain, read, strict=True)):
        serial = term == "age" and label and 30_000 < label.first < 60_000
        if serial or (label is None and labels.is_date(text)):
            raise refuse(code, _DATE if term == "age" else "Give one label for each year, as 1990.")
    if unread := [code for code, label in enumerate(read) if label is None]:
        raise refuse(unread[0], _ask_for([texts[code] for code in unread], term))
    parsed = [label for label in read if label]
    limits.check(f"{found.name}, with {len(parsed):,} distinct {term}s,", len(parsed), "effects")
    meant = label_meanings.meant(plain, term, notes)
    if not any(map(_is_explained, plain)):
        _check_not_codes(found, column, term, parsed)
        _remark(plain, parsed, term, notes)
    if term != "age":
        parsed = _straddling(parsed, meant, term, notes)
        parsed = _with_century(parsed, meant, term, notes)
        years = np.array([label.first for label in parsed])
        if np.diff(np.sort(years)).max(initial=0) > limits.YEARS_APART:
            raise refuse(int(np.abs(years - np.median(years[codes])).argmax()), _FAR)
    spans = np.array(labels.intervals(parsed, term == "period")).reshape(-1, 2)
    for code, (low, high) in enumerate(spans):
        if high <= low or (term == "age" and high <= 0):
            raise refuse(code, "It ends before it begins. Correct it.")
        if term == "age" and parsed[code].first > _OLDEST:
            raise refuse(code, f"No one is that old. Check that {column!r} holds ages, in years.")
        if term != "age" and not np.isfinite(high - low):
            raise refuse(code, f"A {term} needs a first and a last year. Give both, or drop it.")
        if high - low > limits.YEARS_APART and np.isfinite(high - low):
            raise refuse(code, _FAR)
    if term == "age" and parsed[last := spans[:, 0].argmax()].form in ("point", "dash"):
        low, high = spans[last]
        # Single years that stop at 84 or 89 were cut there. Those that stop at 85 or 99 were not.
        customary = high - low > 1 or low % 5 == 0 or low >= 99
        if found.last_age_open and parsed[last].form == "point":
            spans[last, 1] = np.inf
        elif low == parsed[last].first >= _OPEN_FROM and customary and np.isfinite(high):
            notes.unended.add(high)
    return spans[codes, 0], spans[codes, 1]


def stock_times(found: RawTable, column: str) -> Array:
    """Years as instants. At a change of territory, 1973- is just before 1973+."""
    codes, texts = row_filter.factorize(found.frame[column])
    times, years = (
        [],
        label_meanings.without_shared(label_meanings.meant(texts, "period", Notes()))[0],
    )
    for code, text in enumerate(texts):
        if not (match := re.fullmatch(r"(\d{4})([-+]?)", years[code])):
            place = found.place(int(np.argmax(codes == code)))
            raise InputError(f"A population is counted in one year, not {text!r} ({place}).")
        times.append(int(match[1]) - 1e-6 * (match[2] == "-"))
    return np.array(times)[codes]


_FAR = "It is centuries away from the others. Correct it."
_DATE = (
    "A spreadsheet has turned a range such as 5-9 or 10-14 into a date. Download the file again, "
    'or format the column as text and retype it as "5 to 9".'
)


def _years_of_dates(texts: list[str]) -> list[str]:
    """One date in each year stands for the year."""
    years = [text[:4] for text in texts if re.fullmatch(r"\d{4}-\d\d-\d\d", text)]
    return years if len(set(years)) == len(texts) else texts


def _ask_for(unread: list[str], term: str) -> str:
    rest = f"Nor can {listing(map(repr, unread[1:]), 200)} be read. " if unread[1:] else ""
    example = "15-19" if term == "age" else "2000-2004"
    pairs = ", ".join(f"{text!r}: '...'" for text in unread[:3])
    return (
        f"{rest}Say what is meant with labels={{{pairs}}}: a number, a range such as {example}, or "
        "total or unknown to set the rows aside."
        + (" Or give ages= that the readable ages cover." if term == "age" else "")
    )


def _is_explained(text: str) -> bool:
    asked = labels.ASKED.get()
    return asked is not None and text.isdigit() and labels.key(text) in asked.used


def _remark(texts: list[str], parsed: list[labels.Label], term: str, notes: Notes) -> None:
    """Say how labels were read that their writer may have meant otherwise."""
    for text, label in zip(texts, parsed, strict=True):
        if text[:1] + text[-1:] == "(]" and label.form == "exact" and not label.first % 1:
            notes.add(
                f"The {term}s were taken as cut from whole years, so that {text} is "
                f"{labels.written(label.first, label.last)}. If they were cut from exact times, "
                "cut them with right=False, or give labels=."
            )
            break
    if any(label.form != "point" for label in parsed) or len(parsed) < 2:
        return
    points = sorted({label.first for label in parsed})
    steps, first, last = set(np.diff(points).tolist()), points[0], points[-1]
    bare = all(text[-1:].isdigit() for text in texts)
    counts = _GROUP_COUNTS.get(first, range(0))
    if bare and not re.match(r"(?i)\d|(x|y|age)[\W_]*\d", texts[0]):  # "Group 1", "AG1"
        counts = range(counts.stop)
    if term == "period" and labels.are_scattered(points) and min(steps) > 1:
        notes.add(
            "The years are at uneven gaps, so each was taken as a single year. If they begin "
            "longer periods, write those as in 2000-2004, or give labels=."
        )
    elif steps == {5} and first % 5 in (2, 3):
        notes.add(
            f"The {term}s {listing((f'{p:g}' for p in points), 4)} were taken as lower bounds, and "
            f"may be midpoints. If so, give labels={{'{first:g}': "
            f"'{labels.written(first // 5 * 5, first // 5 * 5 + 5)}'}} and so on for each."
        )
    elif term == "age" and bare and steps == {1} and len(points) in counts:
        # Children's ages start at 0, and so does some programs' counting.
        (notes.caution if first else notes.add)(
            f"The ages {first:g} to {last:g} were taken as single years, and may be the numbers of "
            f"age groups. If so, every summary by age is wrong: give labels={{'{first:g}': '0-4'}} "
            f"and so on. If they are years, say so with labels={{'{first:g}': '{first:g}'}}."
        )


def _straddling(
    parsed: list[labels.Label], texts: list[str], term: str, notes: Notes
) -> list[labels.Label]:
    """2018/19 is one year, unless such labels follow each other every second year."""
    split = ["/" in t and p.last == p.first + 1 for t, p in zip(texts, parsed, strict=True)]
    firsts = sorted(label.first for label, own in zip(parsed, split, strict=True) if own)
    if not firsts or set(np.diff(firsts).tolist()) == {2}:
        return parsed
    notes.add(
        f"A {term} such as {texts[split.index(True)]} was taken as one year long, and is named by "
        "the year in which it begins."
    )
    pairs = zip(parsed, split, strict=True)
    return [replace(label, form="exact") if own else label for label, own in pairs]


def _check_not_codes(found: RawTable, column: str, term: str, parsed: list[labels.Label]) -> None:
    points = sorted({label.first for label in parsed if label.form == "point"})
    coded = re.search(r"\b(groups?|grp|recode|code|id|class|band)\b", column_names.words(column))
    counters = len(points) == len(parsed) and 2 < len(points) < 26 and points[0] <= 1
    if coded and counters and (np.diff(points) == 1).all():
        raise InputError(
            f"The column {column!r} of {found.name} holds the codes {points[0]:g} to "
            f"{points[-1]:g}, and the file lacks the {term}s that they stand for. Replace them "
            f"with labels such as {'15-19' if term == 'age' else '2000-2004'}, in the file or "
            "with labels= (SEER*Stat: export "
            f"labels, or see the .dic file). If they are years, call the column {term}."
        )


def _with_century(
    parsed: list[labels.Label], texts: list[str], term: str, notes: Notes
) -> list[labels.Label]:
    firsts = sorted({label.first for label in parsed})
    if not firsts or firsts[-1] >= 100:
        return parsed
    gaps = np.diff(firsts, prepend=firsts[-1] - 100)
    start = firsts[int(gaps.argmax())]
    padded = all(re.match(r"\D*\d\d", text) for text in texts)
    ranges = all(label.form == "range" for label in parsed)
    if start < _PIVOT and not (padded and (ranges or firsts[0] < 10)):
        notes.add(
            f"The {term}s {firsts[0]:g} to {firsts[-1]:g} were taken as they stand, in years."
        )
        return parsed
    century = 1900 if start >= _PIVOT else 2000

    def full(label: labels.Label) -> labels.Label:
        first = century + label.first + 100 * (label.first < start)
        return replace(label, first=first, last=first + (label.last - label.first) % 100)

    notes.caution(
        f"The {term}s have two digits, so their century is unknown. They were taken to begin in "
        f"{century + start:g}, which affects labels only; write them in full to change it."
    )
    return list(map(full, parsed))
