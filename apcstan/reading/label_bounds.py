"""A column of labels to each row's bounds on one time scale."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing, quoted
from apcstan.reading import column_names, label_columns, row_filter, time_parts
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.tables import labels, limits
from apcstan.tables.labels import Label

_OLDEST = 150
_OPEN_FROM = 65  # the lowest age at which tables commonly end in an open group
_GROUP_COUNTS = {0.0: range(18, 22), 1.0: range(7, 24)}  # by the number of the first group
_PIVOT = 30  # a series of two-digit years that starts below this starts after 2000
_SPREADSHEET_DATES = (30_000, 60_000)  # days since 1900
_TOO_FAR = "It is centuries away from the others. Correct it."
_TURNED_INTO_DATE = (
    "A spreadsheet has turned a range such as 5-9 or 10-14 into a date. Download the file again, "
    'or format the column as text and retype it as "5 to 9".'
)


@dataclass(frozen=True, eq=False)
class _LabelColumn:
    """A column of one time scale, as its distinct texts and a code for each row."""

    table: RawTable
    name: str
    term: str
    codes: Array
    texts: list[str]

    @classmethod
    def of(cls, table: RawTable, name: str, term: str) -> "_LabelColumn":
        return cls(table, name, term, *row_filter.factorize(table.frame[name]))

    def place(self, code: int) -> str:
        return self.table.place(int(np.argmax(self.codes == code)))

    def error(self, code: int, problem: str) -> InputError:
        return InputError(
            f"Cannot read the {self.term} {quoted(self.texts[code])} ({self.place(code)} of "
            f"{self.table.name}). {problem}"
        )


def without_totals(
    table: RawTable, times: Mapping[str, str], meanings: Meanings, notes: Notes
) -> RawTable:
    """The rows whose labels are neither a total, nor 'not stated', nor unreadable and unwanted."""
    size = len(table.frame)
    aside = np.zeros(size, bool)
    unwanted = np.zeros(size, bool)
    unlabelled = np.ones(size, bool)
    aside_texts = []
    unwanted_texts = []
    for term, column in times.items():
        codes, texts = row_filter.factorize(table.frame[column])
        substituted = meanings.substitute(texts, term, notes)
        is_aside = np.array(label_columns.are_aside(substituted, meanings), dtype=bool)
        aside |= is_aside[codes]
        aside_texts += [texts[code] for code in positions(is_aside)]
        unlabelled &= np.array([not text for text in texts], dtype=bool)[codes]
        if term == "age":
            is_unwanted = _unwanted_ages(texts, meanings) & ~is_aside
            unwanted = is_unwanted[codes]
            unwanted_texts = [repr(texts[code]) for code in positions(is_unwanted)]
    for row in positions(unlabelled):  # the word Total may stand in another column
        totals = [text for text in map(str, table.frame.iloc[row]) if meanings.is_aside(text)]
        if totals:
            aside[row] = True
            aside_texts += totals
    unwanted &= ~aside
    if aside.any():
        notes.caution(
            f"{count_of(int(aside.sum()), 'record')} of totals or of unstated age or year set "
            f"aside ({listing(dict.fromkeys(aside_texts))})."
        )
    if unwanted.any():
        notes.add(
            f"{count_of(int(unwanted.sum()), 'record')} with an unreadable age set aside, since "
            f"the others cover ages= ({listing(unwanted_texts)})."
        )
    return replace(table, frame=table.frame[~(aside | unwanted)])


def _unwanted_ages(texts: list[str], meanings: Meanings) -> Array:
    """The ages that cannot be read, if the others cover all that `ages=` asks for."""
    if meanings.ages is None:
        return np.zeros(len(texts), bool)
    first, last = meanings.ages
    parsed = label_columns.parse_all(texts, meanings)
    reach = max(first, 0)
    for low, high in sorted(labels.intervals([label for label in parsed if label])):
        if low <= reach + 1e-9:
            reach = max(reach, high)
    if reach > last or reach == np.inf:
        return np.array([label is None for label in parsed], dtype=bool)
    return np.zeros(len(texts), bool)


def bounds(
    table: RawTable, name: str, term: str, meanings: Meanings, notes: Notes
) -> tuple[Array, Array]:
    """Each row's low and high bound, from the column `name`."""
    column = _LabelColumn.of(table, name, term)
    texts = column.texts if term == "age" else _years_of_dates(column.texts)
    parsed = _parse_or_refuse(column, texts, meanings, notes)
    limits.check(f"{table.name}, with {len(parsed):,} distinct {term}s,", len(parsed), "effects")
    substituted = meanings.substitute(texts, term, notes)
    if not any(map(meanings.explains_code, texts)):
        _check_not_codes(column, parsed)
        _note_right_closed(texts, parsed, term, notes)
        _note_single_numbers(texts, parsed, term, notes)
    if term != "age":
        parsed = _shorten_split_years(parsed, substituted, term, notes)
        parsed = _add_century(parsed, substituted, term, notes)
        _check_years_together(column, parsed)
    spans = np.array(labels.intervals(parsed, periods=term == "period")).reshape(-1, 2)
    _check_spans(column, parsed, spans)
    if term == "age":
        last = spans[:, 0].argmax()
        spans[last, 1] = _end_of_last_age(table, parsed[last], spans[last], notes)
    return spans[column.codes, 0], spans[column.codes, 1]


def stock_times(table: RawTable, name: str, meanings: Meanings) -> Array:
    """Years as instants. At a change of territory, 1973- is just before 1973+."""
    column = _LabelColumn.of(table, name, "period")
    substituted = meanings.substitute(column.texts, "period", Notes())
    years, _ = label_columns.without_shared_words(substituted)
    times = []
    for code, year in enumerate(years):
        match = re.fullmatch(r"(\d{4})([-+]?)", year)
        if not match:
            raise InputError(
                f"A population is counted in one year, not {quoted(column.texts[code])} "
                f"({column.place(code)})."
            )
        time = float(match[1])
        times.append(time - 1e-6 if match[2] == "-" else time)
    return np.array(times)[column.codes]


def _years_of_dates(texts: list[str]) -> list[str]:
    """One date in each year stands for the year."""
    years = [text[:4] for text in texts if re.fullmatch(r"\d{4}-\d\d-\d\d", text)]
    return years if len(set(years)) == len(texts) else texts


def _parse_or_refuse(
    column: _LabelColumn, texts: list[str], meanings: Meanings, notes: Notes
) -> list[Label]:
    is_age = column.term == "age"
    parsed = label_columns.parse_all(texts, meanings, column.term, notes)
    for code, (text, label) in enumerate(zip(texts, parsed, strict=True)):
        if label is None:
            is_date = labels.is_date(text)
        else:
            is_date = is_age and _SPREADSHEET_DATES[0] < label.first < _SPREADSHEET_DATES[1]
        if is_date:
            problem = _TURNED_INTO_DATE if is_age else "Give one label for each year, as 1990."
            raise column.error(code, problem + _advice_for_parts(column))
    unread = [code for code, label in enumerate(parsed) if label is None]
    if unread and (advice := _advice_for_parts(column)):
        raise column.error(unread[0], f"A period is a year or more.{advice}")
    if unread:
        unread_texts = [column.texts[code] for code in unread]
        raise column.error(unread[0], _request_for_meanings(unread_texts, column.term))
    return [label for label in parsed if label]


def _advice_for_parts(column: _LabelColumn) -> str:
    """What to do with periods such as 2015-W01; nothing, for any others."""
    unit = time_parts.unit_of("", column.texts) if column.term == "period" else None
    if unit is None or not any(map(time_parts.year_of, column.texts)):
        return ""
    return f" To add up the {unit.name}s of each year, give sum_over={unit.name!r}."


def _request_for_meanings(unread: list[str], term: str) -> str:
    sentences = []
    if len(unread) > 1:
        sentences.append(f"Nor can {listing(map(repr, unread[1:]), 200)} be read.")
    pairs = ", ".join(f"{text[: 3 * labels.LONGEST]!r}: '...'" for text in unread[:3])
    sentences.append(
        f"Say what is meant with labels={{{pairs}}}: a number, a range such as "
        f"{_example_range(term)}, or total or unknown to set the rows aside."
    )
    if term == "age":
        sentences.append("Or give ages= that the readable ages cover.")
    return " ".join(sentences)


def _example_range(term: str) -> str:
    return "15-19" if term == "age" else "2000-2004"


def _check_not_codes(column: _LabelColumn, parsed: list[Label]) -> None:
    """Refuse 1, 2, 3 under a heading such as "Age group"."""
    heading = column_names.words(column.name)
    if not re.search(r"\b(groups?|grp|recode|code|id|class|band)\b", heading):
        return
    points = sorted({label.first for label in parsed if label.form == "point"})
    may_be_codes = len(points) == len(parsed) and 2 < len(points) < 26 and points[0] <= 1
    if may_be_codes and (np.diff(points) == 1).all():
        term = column.term
        raise InputError(
            f"The column {column.name!r} of {column.table.name} holds the codes {points[0]:g} to "
            f"{points[-1]:g}, and the file lacks the {term}s that they stand for. Replace them "
            f"with labels such as {_example_range(term)}, in the file or with labels= (SEER*Stat: "
            f"export labels, or see the .dic file). If they are years, call the column {term}."
        )


def _note_right_closed(texts: list[str], parsed: list[Label], term: str, notes: Notes) -> None:
    """Say how a label such as (14, 19] was read, since its writer may have meant otherwise."""
    for text, label in zip(texts, parsed, strict=True):
        if text[:1] + text[-1:] == "(]" and label.form == "exact" and not label.first % 1:
            notes.add(
                f"The {term}s were taken as cut from whole years, so that {text} is "
                f"{labels.label_of(label.first, label.last)}. If they were cut from exact times, "
                "cut them with right=False, or give labels=."
            )
            return


def _note_single_numbers(texts: list[str], parsed: list[Label], term: str, notes: Notes) -> None:
    """Say how single numbers were read that may be starts, midpoints or the numbers of groups."""
    if any(label.form != "point" for label in parsed) or len(parsed) < 2:
        return
    points = sorted({label.first for label in parsed})
    steps = set(np.diff(points).tolist())
    first, last = points[0], points[-1]
    if term == "period" and labels.are_scattered(points) and min(steps) > 1:
        notes.add(
            "The years are at uneven gaps, so each was taken as a single year. If they begin "
            "longer periods, write those as in 2000-2004, or give labels=."
        )
    elif steps == {5} and first % 5 in (2, 3):
        start = first // 5 * 5
        notes.add(
            f"The {term}s {listing((f'{point:g}' for point in points), 4)} were taken as lower "
            f"bounds, and may be midpoints. If so, give labels={{'{first:g}': "
            f"'{labels.label_of(start, start + 5)}'}} and so on for each."
        )
    elif term == "age" and steps == {1} and _may_number_groups(texts, points):
        notes.add(
            f"The ages {first:g} to {last:g} were taken as single years, and may be the numbers of "
            f"age groups. If so, every summary by age is wrong: give labels={{'{first:g}': '0-4'}} "
            f"and so on. If they are years, say so with labels={{'{first:g}': '{first:g}'}}.",
            caution=first != 0,  # children's ages start at 0, and so does some programs' counting
        )


def _may_number_groups(texts: list[str], points: list[float]) -> bool:
    """Whether consecutive ages are as many as a table's age groups commonly are."""
    if not all(text[-1:].isdigit() for text in texts):
        return False
    usual_counts = _GROUP_COUNTS.get(points[0], range(0))
    if re.match(r"(?i)\d|(x|y|age)[\W_]*\d", texts[0]):
        return len(points) in usual_counts
    return len(points) < usual_counts.stop  # however few, where written "Group 1" or "AG1"


def _shorten_split_years(
    parsed: list[Label], texts: list[str], term: str, notes: Notes
) -> list[Label]:
    """2018/19 is one year, unless such labels follow each other every second year."""
    split_codes = [
        code
        for code, label in enumerate(parsed)
        if "/" in texts[code] and label.last == label.first + 1
    ]
    firsts = sorted(parsed[code].first for code in split_codes)
    if not firsts or set(np.diff(firsts).tolist()) == {2}:
        return parsed
    notes.add(
        f"A {term} such as {texts[split_codes[0]]} was taken as one year long, and is named by "
        "the year in which it begins."
    )
    shortened = list(parsed)
    for code in split_codes:
        shortened[code] = replace(parsed[code], form="exact")
    return shortened


def _add_century(parsed: list[Label], texts: list[str], term: str, notes: Notes) -> list[Label]:
    """Years of two digits in full. The series is taken to start after its widest gap."""
    firsts = sorted({label.first for label in parsed})
    if not firsts or firsts[-1] >= 100:
        return parsed
    gaps = np.diff(firsts, prepend=firsts[-1] - 100)
    start = firsts[int(gaps.argmax())]
    padded = all(re.match(r"\D*\d\d", text) for text in texts)
    all_ranges = all(label.form == "range" for label in parsed)
    if start < _PIVOT and not (padded and (all_ranges or firsts[0] < 10)):
        notes.add(
            f"The {term}s {firsts[0]:g} to {firsts[-1]:g} were taken as they stand, in years."
        )
        return parsed
    century = 1900 if start >= _PIVOT else 2000
    notes.caution(
        f"The {term}s have two digits, so their century is unknown. They were taken to begin in "
        f"{century + start:g}, which affects labels only; write them in full to change it."
    )
    in_full = []
    for label in parsed:
        first = century + label.first
        if label.first < start:
            first += 100
        in_full.append(replace(label, first=first, last=first + (label.last - label.first) % 100))
    return in_full


def _check_years_together(column: _LabelColumn, parsed: list[Label]) -> None:
    years = np.array([label.first for label in parsed])
    if np.diff(np.sort(years)).max(initial=0) > limits.YEARS_APART:
        farthest = np.abs(years - np.median(years[column.codes])).argmax()
        raise column.error(int(farthest), _TOO_FAR)


def _check_spans(column: _LabelColumn, parsed: list[Label], spans: Array) -> None:
    is_age = column.term == "age"
    for code, (low, high) in enumerate(spans):
        if high <= low or (is_age and high <= 0):
            raise column.error(code, "It ends before it begins. Correct it.")
        if is_age and parsed[code].first > _OLDEST:
            problem = f"No one is that old. Check that {column.name!r} holds ages, in years."
            raise column.error(code, problem)
        if not is_age and not np.isfinite(high - low):
            problem = f"A {column.term} needs a first and a last year. Give both, or drop it."
            raise column.error(code, problem)
        if high - low > limits.YEARS_APART and np.isfinite(high - low):
            raise column.error(code, _TOO_FAR)


def _end_of_last_age(table: RawTable, label: Label, span: Array, notes: Notes) -> float:
    """The last age's end: open if the publisher's is. An end that is only guessed is noted."""
    low, high = span
    if label.form not in ("point", "dash"):
        return high
    if table.last_age_open and label.form == "point":
        return np.inf
    # Single years that stop at 84 or 89 were cut there. Those that stop at 85 or 99 were not.
    is_customary = high - low > 1 or low % 5 == 0 or low >= 99
    if low == label.first and low >= _OPEN_FROM and is_customary and np.isfinite(high):
        notes.guessed_age_ends.add(high)
    return high
