"""Ages inside long headings, such as "Deaths - Sex: all - Age: 40-44 - Variant: estimates".

A series of headings is the same before its label and after it, and that is how the label is found.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from apcstan.arrays import Array
from apcstan.tables import labels

_LONGEST = 300  # characters in a heading
_FEWEST_LABELS = 3  # in a series
_MOST_BESIDE_LABEL = 2  # words
_YEARS = r"(?:[ _]?(?:years?|yrs))?"
# It looks ahead, so as to find the label that starts at each number, though they overlap.
_LABEL = re.compile(
    r"(?<!\d)(?=((?:(?:[<>]=?|under|over)[ _]?)?"
    r"\d{1,4}(?:(?:[ _]?(?:[-–]|to)[ _]?|_)\d{1,4})?(?!\d)"
    rf"{_YEARS}(?:[ _]?(?:\+|plus|(?:and|or)[ _](?:over|older|above|more)){_YEARS})?))",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\s_:;|]*[^\W_][^\s_:;|]*")


class Split(NamedTuple):
    """A heading as its label, the words that tell its series from others, and those all have."""

    label: str
    words: str
    shared: str

    @property
    def is_long(self) -> bool:
        """Whether it has more words than belong to a label, as those of "15 år gamle" do."""
        return len(f"{self.words} {self.shared}".split()) > _MOST_BESIDE_LABEL


class _Wording(NamedTuple):
    before: str
    after: str

    @property
    def words(self) -> list[str]:
        return _WORD.findall(f"{self.before} {self.after}")


def split_series(texts: Sequence[str] | Array) -> dict[int, Split]:
    """The headings that are in a series, by position."""
    short_texts = {position: text for position, text in enumerate(texts) if len(text) <= _LONGEST}
    wordings = _series_wordings(list(short_texts.values()))
    if not wordings:
        return {}
    common = set.intersection(*(set(wording.words) for wording in wordings))
    shared = " ".join(word for word in wordings[0].words if word in common)
    by_start = defaultdict(list)  # so that a heading is not tried against every series
    for wording in wordings:
        by_start[wording.before].append(wording)
    lengths = {len(start) for start in by_start}
    turn = {wording: index for index, wording in enumerate(wordings)}
    splits = {}
    for position, text in short_texts.items():
        possible = {wording for length in lengths for wording in by_start.get(text[:length], ())}
        for wording in sorted(possible, key=turn.__getitem__):
            if label := _label_within(text, wording):
                words = " ".join(word for word in wording.words if word not in common)
                splits[position] = Split(label, words, shared)
                break
    # The first and the last age are often worded in a way of their own.
    for position, split in list(splits.items()):
        for neighbour in (position - 1, position + 1):
            if neighbour in splits or neighbour not in short_texts:
                continue
            if label := _open_group_in(short_texts[neighbour], common):
                splits[neighbour] = split._replace(label=label)
    return dict(sorted(splits.items()))


def _open_group_in(text: str, common: set[str]) -> str:
    """A label such as "under 5" or "85 und älter" in a heading, or ""."""
    rest = " ".join(word for word in _WORD.findall(text) if word not in common)
    for candidate in (rest, *(label for _, label in _wordings_of(text))):
        label = labels.parse(candidate)
        if label and label.form in ("above", "below"):
            return candidate
    return ""


def _series_wordings(texts: list[str]) -> list[_Wording]:
    """The wordings that several labels have, with the wordiest first."""
    candidates = [list(_wordings_of(text)) for text in texts]
    labels_by_wording = defaultdict(set)
    for of_text in candidates:
        for wording, label in of_text:
            labels_by_wording[wording].add(label)
    best = [
        max((wording for wording, _ in of_text), key=lambda each: len(labels_by_wording[each]))
        for of_text in candidates
        if of_text
    ]
    series = [
        wording
        for wording in dict.fromkeys(best)
        if len(labels_by_wording[wording]) >= _FEWEST_LABELS and wording.words
    ]
    return sorted(series, key=lambda wording: -len(wording.before + wording.after))


def _wordings_of(text: str) -> Iterator[tuple[_Wording, str]]:
    for match in _LABEL.finditer(text):
        before, after = text[: match.start(1)], text[match.end(1) :]
        beside = [*_WORD.findall(before)[-1:], *_WORD.findall(after)[:1]]
        if not any(labels.is_unit(word.lower()) for word in beside):  # as in "week 12"
            yield _Wording(before, after), match[1]


def _label_within(text: str, wording: _Wording) -> str:
    """What stands where the wording has its label, if that is an age, a year or a total."""
    if not (text.startswith(wording.before) and text.endswith(wording.after)):
        return ""
    inner = text[len(wording.before) : len(text) - len(wording.after)]
    label = re.sub(r"(?<!\d)_|_(?!\d)", " ", inner)
    return label if labels.parse(label) or labels.is_aside(label) else ""
