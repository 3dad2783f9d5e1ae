"""The labels along a matrix's top and down its side, and which time scale each run is."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, listing
from apcstan.reading import column_names, label_columns, long_headings, units
from apcstan.reading.column_names import UserColumns
from apcstan.reading.label_meanings import Meanings
from apcstan.tables import labels
from apcstan.tables.labels import LEAST_YEAR, Label

_WORDS = r"[^\W\d_]+(?:[ _-][^\W\d_]+)*"
OLDEST = 130
_YEARS_END = 3000
_WIDEST_STEP = 25  # between ages that are single numbers
_USUAL_PARTNER = {"age": "period", "period": "age", "cohort": "age"}

_Kind = Literal["years", "ages", ""]  # "" for labels that could be either, or counters


class Heading(NamedTuple):
    """A heading such as '1935 - 1939 events' or 'pop_1990'."""

    label: str
    words: str
    shared: str = ""  # of a long heading, the words that all the others have too


class Scales(NamedTuple):
    """The time scale of a matrix's rows and that of its columns; "" where it is not known."""

    rows: str
    columns: str


def split_heading(text: str, meanings: Meanings) -> Heading | None:
    """A text as a label and the words beside it, if it has a label."""
    if meanings.parse(text) or labels.is_date(text):
        return Heading(text, "")
    if len(text) > labels.LONGEST:
        return None
    label_first = re.fullmatch(rf"(.*?[\d+])[ _.]+({_WORDS})", text)
    if label_first and meanings.parse(label_first[1]):
        return Heading(label_first[1], label_first[2])
    words_first = re.fullmatch(rf"({_WORDS})[ _.]*(\d.*)", text)
    if words_first and meanings.parse(words_first[2]):
        return Heading(words_first[2], words_first[1])
    return None


def find_headings(texts: Sequence[str] | Array, meanings: Meanings) -> dict[int, Heading]:
    """The cells that are labels, by position. Words beside a label must recur: not 'Table 1'."""
    candidates = [split_heading(text, meanings) for text in texts]
    uses = Counter(heading.words for heading in candidates if heading)
    headings = {
        position: heading
        for position, heading in enumerate(candidates)
        if heading and (not heading.words or uses[heading.words] > 1)
    }
    worded = _with_unknown_words(headings, texts, meanings)
    series = long_headings.split_series(texts)
    unread = [split for position, split in series.items() if position not in headings]
    if not any(split.is_long for split in unread) or set(series) < set(worded):
        return worded
    return {position: Heading(*split) for position, split in series.items()}


def _with_unknown_words(
    headings: dict[int, Heading], texts: Sequence[str] | Array, meanings: Meanings
) -> dict[int, Heading]:
    """Headings in unknown words are handed on whole, to be judged beside one another."""
    wordings = {heading.words for heading in headings.values() if heading.words}
    numbered = {
        position: text
        for position, text in enumerate(texts)
        if re.search(r"\d", text) and (position in headings or not is_summary(text, headings))
    }
    if len(wordings) > 1 or len(numbered) < 3 or set(numbered) <= set(headings):
        return headings
    readable = _parse_distinct(list(numbered.values()), meanings)
    words = next(iter(wordings), "")
    whole = {
        position: Heading(text, words) for position, text in numbered.items() if text in readable
    }
    if set(whole) <= set(headings):
        return headings
    return dict(sorted((headings | whole).items()))


def is_summary(text: str, headings: dict[int, Heading]) -> bool:
    """Whether a heading beside plain labels is such as "Rate per 1000" or "ASR (World 1960)"."""
    if len(headings) < 3:
        return False
    are_ages = not any(re.search(r"\d{4}", heading.label) for heading in headings.values())
    has_year = re.search(
        r"(?<![-/.\d])\d{4}(?![-/.]?\d)", text
    )  # and is no date, as 5-9 can become
    return units.mentions_unit(text) or bool(are_ages and has_year)


def is_axis(texts: Sequence[str], meanings: Meanings) -> bool:
    """Whether cells are mostly a run of ages or of years, and not a row of data."""
    label_texts = [heading.label for heading in find_headings(texts, meanings).values()]
    parsed = list(_parse_distinct(label_texts, meanings).values())
    if len(parsed) < 2:
        return False
    firsts = [label.first for label in parsed]
    if len(label_texts) < 0.3 * len(texts) and not _is_even_run(firsts, texts):
        return False
    if min(firsts) >= LEAST_YEAR:
        return max(firsts) < _YEARS_END
    if max(firsts) > OLDEST:
        return False
    if sum(label.form != "point" for label in parsed) > 1:
        return True
    steps = np.diff(sorted(firsts))
    rising = all(before < after for before, after in pairwise(firsts))
    falling = all(before > after for before, after in pairwise(firsts))
    is_regular = rising or falling or len(set(steps)) <= 2
    return len(parsed) > 2 and is_regular and steps.max() <= _WIDEST_STEP


def _is_even_run(firsts: Sequence[float], texts: Sequence[str]) -> bool:
    """Whether labels rise in equal steps and are a row's only numbers, among any amount of text."""
    steps = set(np.diff(firsts))
    number_count = sum(text[:1].isdigit() for text in texts)
    return len(firsts) > 2 and len(steps) == 1 and min(steps) > 0 and number_count <= len(firsts)


def _parse_distinct(texts: Sequence[str] | Array, meanings: Meanings) -> dict[str, Label]:
    """The label of each distinct text that has one."""
    distinct = list(dict.fromkeys(texts))
    parsed = label_columns.parse_all(distinct, meanings)
    return {text: label for text, label in zip(distinct, parsed, strict=True) if label}


def stated_scales(side_title: str, top_titles: Sequence[str], user_columns: UserColumns) -> Scales:
    """The time scales as far as the corner, the words over the top and the user name them."""
    rows = columns = ""
    corner = [column_names.role_of(part) for part in re.split(r"[\\/]", side_title)]
    if len(corner) == 2 and set(corner) <= set(column_names.AXES):  # as in Age\Year
        rows, columns = corner
    elif column_names.is_time_scale(side_title):
        rows = column_names.role_of(side_title)
    named_on_top = {
        column_names.role_of(title)
        for title in top_titles
        if column_names.is_time_scale(title) and column_names.rank_of(title) < 2
    }
    columns = columns or min(named_on_top - {rows}, default="")
    for term in column_names.AXES:
        if term not in user_columns:
            continue
        if user_columns[term] == "rows" or column_names.matching_columns(
            [side_title], user_columns[term]
        ):
            rows = term
        else:
            columns = term
    return Scales(rows, columns)


def settle_scales(
    name: str, side: Array, top: Sequence[str], stated: Scales, meanings: Meanings
) -> Scales:
    """Both time scales, from what is stated and from the labels themselves."""
    side_kind = _kind_of_labels(side, meanings)
    top_kind = _kind_of_labels(top, meanings)
    rows = _scale_of(side_kind, stated.rows, top_kind, stated.columns)
    columns = _scale_of(top_kind, stated.columns, side_kind, stated.rows)
    if rows == columns and stated.rows != stated.columns:
        rows = stated.rows or _USUAL_PARTNER[stated.columns]
        columns = stated.columns or _USUAL_PARTNER[stated.rows]
    if rows == columns or not rows or not columns:
        raise InputError(
            f"In {name} the labels do not show which way the ages and years run (rows: "
            f"{listing(dict.fromkeys(side), 3)}; columns: {listing(top, 3)}). Write years in full, "
            'or give age="rows" or age="columns" (for two scales of years, cohort=).'
        )
    return Scales(rows, columns)


def _scale_of(kind: _Kind, stated: str, other_kind: _Kind, other_stated: str) -> str:
    """The time scale of one run of labels, judged beside the other run."""
    if kind == "years":
        if stated in ("period", "cohort"):
            return stated
        return "cohort" if other_kind == "years" and other_stated == "period" else "period"
    if kind == "ages" or (other_kind == "years" and stated != "cohort"):
        return "age"
    if other_kind == "ages" or other_stated == "age":
        return "cohort" if stated == "cohort" else "period"
    if stated:
        return stated
    return "age" if other_stated else ""


def _kind_of_labels(texts: Sequence[str] | Array, meanings: Meanings) -> _Kind:
    parsed = list(_parse_distinct(texts, meanings).values())
    if not parsed:
        return "years" if any(re.match(r"\d{4}-\d\d-", text) for text in texts) else ""
    if np.median([label.first for label in parsed]) >= LEAST_YEAR:
        return "years"
    if any(label.form == "range" and label.last < label.first for label in parsed):  # 98-02
        return "years"
    has_open_end = any(label.form in ("above", "below") for label in parsed)
    has_young_range = any(re.match(r"\d\D+\d", text) for text in texts)
    # A spreadsheet turns a range of ages into a date.
    return "ages" if has_open_end or has_young_range or any(map(labels.is_date, texts)) else ""
