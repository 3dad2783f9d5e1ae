"""A column's labels, read together: by the user's `labels=`, and by the words that they share."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from apcstan.errors import InputError, check_range, listing
from apcstan.reading.notes import Notes
from apcstan.tables import labels
from apcstan.tables.labels import ASKED, Asked, Label

# Scripts without spaces have a word in each character.
_UNSPACED = r"\u0e00-\u0e7f\u2e80-\ud7af"
# Not \w, which lacks the vowel signs of Indian scripts.
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s\d!-@\[-`{{-~≤≥{_UNSPACED}]+")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")


@contextmanager
def asked(own: Any, ages: Any = None, whole: bool = True) -> Iterator[None]:
    """Within this, labels are read as `labels=` and `ages=` ask, wherever a layout has them.

    If the `whole` reading is done within it, a key that met no label is warned of.
    """
    if not isinstance(own, Mapping | None):
        raise InputError(f"labels is {own!r}. Give a mapping, as in {{'Infant': '0'}}.")
    meanings = {labels.key(old): labels.key(new) for old, new in (own or {}).items()}
    for old, new in (own or {}).items():
        if not (labels.parse(labels.key(new)) or labels.is_aside(str(new))):
            raise InputError(
                f"labels= reads {old!r} as {new!r}, which is no age or year. Write a number, a "
                "range such as 15-19 or 85+, or the word total or unknown to set its rows aside."
            )
    wishes = Asked(meanings, None if ages is None else check_range("ages", ages))
    token = ASKED.set(wishes)
    try:
        yield
    finally:
        ASKED.reset(token)
    if whole and (unused := [repr(old) for old in own or () if labels.key(old) not in wishes.used]):
        notes = Notes()
        notes.caution(f"labels= has {listing(unused)}, which no age or period is called.")
        notes.close()


def meant(texts: Sequence[str], term: str, notes: Notes) -> list[str]:
    """The texts, with the user's readings in their place."""
    wishes, made = ASKED.get(), list(texts)
    if wishes is None or not wishes.meanings:
        return made
    for i, text in enumerate(texts):
        new = wishes.meanings.get(labels.key(text))
        if new is None:
            continue
        # Codes 1, 2, 3 can number both scales, so the reading itself says which it is for.
        label = labels.parse(new)
        if label and text.isdigit() and len(text) < 3 and (label.first < 1000) != (term == "age"):
            continue
        made[i] = new
        wishes.used.add(labels.key(text))
    if pairs := [f"{old!r} as {new}" for old, new in zip(texts, made, strict=True) if old != new]:
        notes.add(f"By labels=, the {term}s were read thus: {listing(pairs, 6)}.")
    return made


def read_all(
    texts: Sequence[str], term: str = "age", notes: Notes | None = None
) -> list[Label | None]:
    """The label of each distinct text of a column, or None for a total or an unreadable one."""
    notes = notes or Notes()
    texts = meant(texts, term, notes)
    parsed = [labels.plainly(text) for text in texts]
    if all(parsed):
        return parsed
    bare, shared = without_shared(texts)
    odd = {}
    for i, text in enumerate(texts):
        if parsed[i] or len(text) > 200 or labels.is_date(text) or labels.is_aside(bare[i]):
            continue
        if label := labels.plainly(bare[i]) or (shared and _joined(bare[i])) or None:
            parsed[i] = label
            notes.add(
                f"The words that the {term}s share ({shared}) were passed over, and the numbers "
                "taken as years."
            )
        elif label := _among_words(bare[i]):
            odd[i] = label
    for i, label in _placed(odd, [p for p in parsed if p], bare, term).items():
        parsed[i] = label
        span = {"above": (label.first, math.inf), "below": (-math.inf, label.first)}
        name = labels.written(*span.get(label.form, (label.first, label.last + 1)))
        say = notes.caution if label.form in span or term != "age" else notes.add
        say(f"The {term} {texts[i]!r} was taken as {name}, by its place; labels= overrules that.")
    return parsed


def are_aside(texts: Sequence[str]) -> list[bool]:
    """Whether each distinct text of a column stands for a total or for something unknown."""
    pairs = zip(texts, without_shared(texts)[0], strict=True)
    return [any(map(labels.is_aside, pair)) for pair in pairs]


def without_shared(texts: Sequence[str]) -> tuple[list[str], str]:
    """Each text less the words that most of those with a number have; and those words."""
    clean = [labels.normalised(text) for text in texts]
    numbered = [text for text in clean if _NUMBER.search(text) and not labels.is_date(text)]
    uses = Counter(word for text in numbered for word in dict.fromkeys(_WORD.findall(text)))
    shared = [word for word, count in uses.items() if count > max(1, len(numbered) / 2)]

    # A shared word may have a number of its own, as COVID-19 has.
    tokens = [set(text.split()) for text in numbered]
    common = set.intersection(*tokens) if len(tokens) > 2 else set()
    named = {token for token in common if _NUMBER.search(token) and _WORD.search(token)}

    def stripped(text: str) -> str:
        text = " ".join(token for token in text.split() if token not in named)
        first = digit.start() if (digit := _NUMBER.search(text)) else len(text)

        def gone(word: re.Match[str]) -> bool:
            # A preposition before the number is part of a title; after it, it joins a range.
            return word[0] in shared and not labels.is_telling(word[0], word.start() > first)

        return _without(text, gone)

    return (list(map(stripped, clean)) if shared else clean), " ".join(shared)


def _without(text: str, gone: Callable[[re.Match[str]], bool]) -> str:
    """Less some words, and the hyphens that tie them on. Other dashes can mark an open group."""
    text = _WORD.sub(lambda word: "\0" if gone(word) else word[0], text)
    text = re.sub(r"\0-(?=\d+-)|-(?=\0+(?!.*\d))|^[\0 ]*\0-|^[\0 ]+- ", "\0", text)
    text = re.sub(r"\([\0 ]*\)|\0", " ", text)
    return " ".join(text.split()).strip(" ,.:;_")


def _joined(text: str) -> Label | None:
    """Two numbers that only shared words stood between. '2003 Q4' is no range."""
    match = re.fullmatch(r"(\d{1,3}) (\d{1,3})|(\d{4}) (\d{4})", text)
    return labels.plainly(text.replace(" ", "-")) if match else None


def _among_words(text: str) -> Label | None:
    """The number or range in a text whose other words are not understood."""
    # A longer text is a title or a remark, as "Reference date (as of 1 July)" is.
    if len(text.split()) > 5 or any(map(labels.is_unit, _WORD.findall(text))):
        return None
    rest = _without(text, lambda word: True)
    return labels.plainly(rest.removeprefix("-")) if rest != text or rest[:1] == "-" else None


def _placed(
    odd: dict[int, Label], sure: list[Label], texts: Sequence[str], term: str
) -> dict[int, Label]:
    """Those labels with words of their own whose place among the others shows what they mean."""
    if not odd or len(sure) + len(odd) < 3:
        return {}
    wordings = Counter(_NUMBER.sub("", texts[i]) for i in odd)
    if not sure and max(wordings.values()) < 2:
        return {}
    odd = dict(odd)

    def others(i: int) -> list[Label]:
        return sure + [label for j, label in odd.items() if j != i]

    # Words that only one label has, at an end of the ages, say "and over" or "under".
    lone = [i for i in odd if odd[i].form == "point" and wordings[_NUMBER.sub("", texts[i])] == 1]
    for i in sorted(lone, key=lambda i: -len(texts[i])) if term == "age" else ():
        own, rest = odd[i].first, others(i)
        forms, firsts = {label.form for label in rest}, sorted(label.first for label in rest)
        end = max(label.last for label in rest) + 1
        if "range" not in forms and len(firsts) > 1:
            end = firsts[-1] + max(1, firsts[-1] - firsts[-2])
        if texts[i][:1] == "-" and ("range" not in forms or own > firsts[0]):
            continue
        if "above" not in forms and own in (end - 1, end):
            ranges = [label for label in rest if label.form == "range"]
            meet = any(a.last == b.first != a.first for a in ranges for b in ranges)
            start = own if meet else end
            odd[i] = Label("above", start, start)
        elif "below" not in forms and own > 0 and firsts[0] - own in (0, int("range" in forms)):
            odd[i] = replace(odd[i], form="below", first=firsts[0], last=firsts[0])

    spans = labels.intervals(sure) if term == "age" else []

    def fits(i: int) -> bool:
        own = odd[i]
        if own.form in ("above", "below"):
            return True
        if texts[i][:1] == "-" or (term != "age" and not texts[i][:1].isdigit()):
            return False  # a negative code, or "before 2017"
        rest = [label for label in others(i) if label.form != "below"]
        clash = any(o.first == own.first or o.first < own.first < o.last for o in rest)
        beside = any(own.first - o.last in (0, 1) or o.first - own.last in (0, 1) for o in rest)
        clash |= any(low < own.first < high < math.inf for low, high in spans)
        return not clash and (beside or own.first >= 1000)

    return {i: label for i, label in odd.items() if fits(i)}
