"""A column's labels, read together: by the words that they share, and by their places."""

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from apcstan.reading import column_names, long_headings
from apcstan.reading.label_meanings import Meanings
from apcstan.reading.notes import Notes
from apcstan.tables import labels
from apcstan.tables.labels import LEAST_YEAR, Interval, Label

# Scripts without spaces have a word in each character.
_UNSPACED = r"\u0e00-\u0e7f\u2e80-\ud7af"
# Not \w, which lacks the vowel signs of Indian scripts.
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s\d!-@\[-`{{-~≤≥{_UNSPACED}]+")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_LONGEST = 200  # characters in a label with words round it
_MOST_WORDS = 5  # in a label whose words are not understood


def parse_all(
    texts: Sequence[str], meanings: Meanings, term: str = "age", notes: Notes | None = None
) -> list[Label | None]:
    """The label of each distinct text of a column, or None for a total or an unreadable one."""
    notes = notes or Notes()
    texts = meanings.substitute(texts, term, notes)
    parsed = [labels.parse(text) for text in texts]
    if all(parsed):
        return parsed
    bare_texts, shared_words = without_shared_words(texts)
    guesses = {}
    for index, (text, bare) in enumerate(zip(texts, bare_texts, strict=True)):
        if parsed[index] or len(text) > _LONGEST or labels.is_date(text) or meanings.is_aside(bare):
            continue
        label = labels.parse(bare)
        if label is None and shared_words:
            label = _parse_pair(bare)
        if label:
            parsed[index] = label
            notes.add(
                f"The words that the {term}s share ({shared_words}) were passed over, and the "
                "numbers taken as years."
            )
        elif guess := _parse_among_words(bare):
            guesses[index] = guess
    sure = [label for label in parsed if label]
    for index, label in _confirm_guesses(guesses, sure, bare_texts, term).items():
        parsed[index] = label
        notes.add(
            f"The {term} {texts[index]!r} was taken as {_written(label)}, by its place; labels= "
            "overrules that.",
            caution=label.form in ("above", "below") or term != "age",
        )
    return parsed


def are_aside(texts: Sequence[str], meanings: Meanings) -> list[bool]:
    """Whether each distinct text of a column stands for a total or for something unknown."""
    bare_texts, _ = without_shared_words(texts)
    return [
        meanings.is_aside(text) or meanings.is_aside(bare) or _is_overall_rate(text, bare, meanings)
        for text, bare in zip(texts, bare_texts, strict=True)
    ]


def _is_overall_rate(text: str, bare: str, meanings: Meanings) -> bool:
    """Whether a row is such as "Death rate per 100 000", under the ages."""
    return not (meanings.parse(text) or labels.parse(bare)) and bool(column_names.per_in(text))


def without_shared_words(texts: Sequence[str]) -> tuple[list[str], str]:
    """Each text less the words that most of those with a number have; and those words."""
    normal = [labels.normalise(text[: _LONGEST + 1]) for text in texts]
    numbered = [text for text in normal if _NUMBER.search(text) and not labels.is_date(text)]
    uses = Counter(word for text in numbered for word in dict.fromkeys(_WORD.findall(text)))
    shared = [word for word, count in uses.items() if count > max(1, len(numbered) / 2)]
    if not shared:
        return normal, ""
    names = _shared_names(numbered)
    bare_texts = [_strip_shared(text, shared, names) for text in normal]
    if not any(map(labels.parse, bare_texts)):  # as where marks are left between the words
        for position, split in long_headings.split_series(texts).items():
            if split.is_long and not split.words:
                bare_texts[position] = split.label
    return bare_texts, " ".join(shared)


def _shared_names(texts: list[str]) -> set[str]:
    """The words in all of the texts that have a number of their own, as COVID-19 has."""
    if len(texts) < 3:
        return set()
    common = set.intersection(*(set(text.split()) for text in texts))
    return {token for token in common if _NUMBER.search(token) and _WORD.search(token)}


def _strip_shared(text: str, shared: list[str], names: set[str]) -> str:
    text = " ".join(token for token in text.split() if token not in names)
    number = _NUMBER.search(text)
    number_start = number.start() if number else len(text)

    def is_dropped(word: re.Match[str]) -> bool:
        # A preposition before the number is part of a title; after it, it joins a range.
        return word[0] in shared and not labels.is_telling(word[0], word.start() > number_start)

    return _drop_words(text, is_dropped)


def _drop_words(text: str, is_dropped: Callable[[re.Match[str]], bool]) -> str:
    """Drop some words, and the hyphens that tie them on. Other dashes can mark an open group."""
    text = _WORD.sub(lambda word: "\0" if is_dropped(word) else word[0], text)
    text = re.sub(r"\0-(?=\d+-)|-(?=\0+(?!.*\d))|^[\0 ]*\0-|^[\0 ]+- ", "\0", text)
    text = re.sub(r"\([\0 ]*\)|\0", " ", text)
    return " ".join(text.split()).strip(" ,.:;_")


def _parse_pair(text: str) -> Label | None:
    """Two numbers that only shared words stood between. '2003 Q4' is no range."""
    match = re.fullmatch(r"(\d{1,3}) (\d{1,3})|(\d{4}) (\d{4})", text)
    return labels.parse(text.replace(" ", "-")) if match else None


def _parse_among_words(text: str) -> Label | None:
    """The number or range in a text whose other words are not understood."""
    # A longer text is a title or a remark, as "Reference date (as of 1 July)" is.
    if len(text.split()) > _MOST_WORDS or any(map(labels.is_unit, _WORD.findall(text))):
        return None
    figures = _drop_words(text, lambda word: True)
    if figures == text and not figures.startswith("-"):
        return None
    return labels.parse(figures.removeprefix("-"))


def _confirm_guesses(
    guesses: dict[int, Label], sure: list[Label], texts: Sequence[str], term: str
) -> dict[int, Label]:
    """The labels with unknown words whose place among the others shows what they mean."""
    if not guesses or len(sure) + len(guesses) < 3:
        return {}
    wording = {index: _NUMBER.sub("", texts[index]) for index in guesses}
    wording_counts = Counter(wording.values())
    if not sure and max(wording_counts.values()) < 2:
        return {}
    guesses = dict(guesses)

    def others(index: int) -> list[Label]:
        return sure + [label for other, label in guesses.items() if other != index]

    sure_spans = []
    if term == "age":
        # Words that only one label has, at an end of the ages, say "and over" or "under".
        lone = [
            index
            for index, label in guesses.items()
            if label.form == "point" and wording_counts[wording[index]] == 1
        ]
        for index in sorted(lone, key=lambda index: -len(texts[index])):
            guesses[index] = _open_if_at_an_end(guesses[index], texts[index], others(index))
        sure_spans = labels.intervals(sure)
    return {
        index: label
        for index, label in guesses.items()
        if _fits_among(label, texts[index], others(index), sure_spans, term)
    }


def _open_if_at_an_end(label: Label, text: str, others: list[Label]) -> Label:
    """A single age as an open group, if it stands where the other ages end or begin."""
    age = label.first
    forms = {other.form for other in others}
    firsts = sorted(other.first for other in others)
    ranges = [other for other in others if other.form == "range"]
    if text.startswith("-") and (not ranges or age > firsts[0]):
        return label
    end = max(other.last for other in others) + 1
    if not ranges and len(firsts) > 1:
        end = firsts[-1] + max(1, firsts[-1] - firsts[-2])
    if "above" not in forms and age in (end - 1, end):
        share_ends = any(
            earlier.last == later.first != earlier.first for earlier in ranges for later in ranges
        )
        start = age if share_ends else end
        return Label("above", start, start)
    begins_ages = firsts[0] == age or (bool(ranges) and firsts[0] - age == 1)
    if "below" not in forms and age > 0 and begins_ages:
        return replace(label, form="below", first=firsts[0], last=firsts[0])
    return label


def _fits_among(
    label: Label, text: str, others: list[Label], sure_spans: list[Interval], term: str
) -> bool:
    """Whether a label is inside no other, and is a year or adjoins another."""
    if label.form in ("above", "below"):
        return True
    if text.startswith("-") or (term != "age" and not text[:1].isdigit()):
        return False  # a negative code, or "before 2017"
    first = label.first
    others = [other for other in others if other.form != "below"]
    if any(other.first == first or other.first < first < other.last for other in others):
        return False
    if any(low < first < high < math.inf for low, high in sure_spans):
        return False
    return first >= LEAST_YEAR or any(
        first - other.last in (0, 1) or other.first - label.last in (0, 1) for other in others
    )


def _written(label: Label) -> str:
    if label.form == "above":
        return labels.label_of(label.first, math.inf)
    if label.form == "below":
        return labels.label_of(-math.inf, label.first)
    return labels.label_of(label.first, label.last + 1)
