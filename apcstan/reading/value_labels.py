"""Value labels, such as 1 "Male": when they stand in for a variable's codes, and when they do not.

A variable whose values mostly have labels is a set of categories. One with a label here and there,
such as 89 "89 or older" and 98 "don't know", is a number.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.tables.labels import text_of

Labels = Mapping[Any, str]

_LONGEST = 200  # characters of a label that are searched for its meaning
_COUNTING = "zero one two three four five six seven eight nine ten eleven twelve"
_NUMBER_WORDS = {word: str(number) for number, word in enumerate(_COUNTING.split())} | {"none": "0"}
_NO_ANSWER = (
    r"dk|na|n a|iap|niu|not in universe|(don ?t|do not|doesn ?t) know|can ?t choose|refus(ed|al)"
    r"|no (answer|response|data)|missing|unknown|inapplicable|skipped( on web)?|suppressed"
    r"|not (applicable|answered|ascertained|asked|available|known|reported|stated)"
)
_ONLY_NO_ANSWER = re.compile(rf"({_NO_ANSWER})( (or |and )?({_NO_ANSWER}))*")
_NUMBERED = re.compile(r"[(\[]?(-?\d+)[.)\]] +(?=\S)")  # as Stata's numlabel writes "1. Male"


@dataclass(frozen=True, eq=False)
class Reading:
    """What a survey's variable became, to be told to whoever uses it."""

    codes: Mapping[str, float] = field(default_factory=dict)  # of each category
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Codebook:
    """The readings of a survey's labelled variables. It goes with the frame, in its `attrs`."""

    readings: Mapping[str, Reading]

    def __deepcopy__(self, memo: Any) -> "Codebook":
        return self  # pandas would copy it at every step

    def attach(self, frame: pd.DataFrame) -> None:
        frame.attrs[__name__] = self

    @staticmethod
    def detach(frame: pd.DataFrame) -> None:
        frame.attrs.pop(__name__, None)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Codebook":
        return frame.attrs.get(__name__, cls({}))


@dataclass(frozen=True, eq=False)
class Variable:
    """A column as its distinct codes, in order, with the labels of those that have one."""

    name: str
    positions: Array  # of each row's code, or -1 where it is missing
    codes: list[Any]
    labels: Labels

    @classmethod
    def of(cls, column: pd.Series, labels: Labels) -> "Variable":
        positions, distinct = pd.factorize(column, sort=True)
        codes = distinct.tolist()
        texts = {code: _without_code(code, labels[code]) for code in codes if code in labels}
        return cls(str(column.name), positions, codes, {k: v for k, v in texts.items() if v})

    @property
    def no_answers(self) -> list[Any]:
        """The codes whose labels say that there is no value."""
        return [code for code, label in self.labels.items() if _is_no_answer(label)]

    @property
    def is_text(self) -> bool:
        return any(isinstance(code, str) for code in self.codes)

    @property
    def is_categorical(self) -> bool:
        """Whether most values have a label, other than one that repeats the number."""
        no_answers = set(self.no_answers)
        named = [
            code
            for code, label in self.labels.items()
            if code not in no_answers and _figures(label) != text_of(code)
        ]
        return self.is_text or 2 * len(named) > len(self.codes) - len(no_answers)

    def category_names(self) -> dict[Any, str]:
        """Each code's label, or else the code. Codes that share a label stay apart."""
        texts = {code: self.labels.get(code, text_of(code)) for code in self.codes}
        uses = Counter(texts.values())
        return {
            code: text if uses[text] == 1 else f"{text} ({text_of(code)})"
            for code, text in texts.items()
        }

    def categories(self, names: Labels) -> pd.Categorical:
        """The rows as these names, in the order of the codes. A code without one is missing."""
        places = {name: place for place, name in enumerate(dict.fromkeys(names.values()))}
        new_positions = [places[names[code]] if code in names else -1 for code in self.codes]
        rows = np.array([*new_positions, -1])[self.positions]
        return pd.Categorical.from_codes(rows, list(places))

    def numbers(self) -> Array:
        """The rows as numbers, which are missing where there is no answer."""
        no_answers = set(self.no_answers)
        values = [np.nan if code in no_answers else code for code in self.codes]
        return np.array([*values, np.nan], float)[self.positions]

    def describe(self, codes: Iterable[Any]) -> str:
        return listing((f"{text_of(code)} {self.labels[code]!r}" for code in codes), 8)

    def missing_remarks(self) -> tuple[str, ...]:
        if not self.no_answers:
            return ()
        return (f"In {self.name!r}, taken as missing: {self.describe(self.no_answers)}.",)

    def number_remarks(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """A note of the labels that hold their own number, and a doubt about any others."""
        no_answers = set(self.no_answers)
        qualified: list[Any] = []
        doubtful: list[Any] = []
        for code, label in self.labels.items():
            figures = _figures(label)
            if code in no_answers or figures == text_of(code):
                continue
            holds_its_number = text_of(code) in re.findall(r"\d+(?:\.\d+)?", figures)
            (qualified if holds_its_number else doubtful).append(code)
        start = f"In {self.name!r}, taken as plain numbers:"
        note = f"{start} {self.describe(qualified)}."
        doubt = (
            f"{start} {self.describe(doubtful)}. If one is a code for no answer, make it missing "
            "in the file."
        )
        return (note,) if qualified else (), (doubt,) if doubtful else ()


def for_survey(column: pd.Series, labels: Labels) -> tuple[Any, Reading]:
    """A survey's column as categories or as numbers. Either way, no answer is a missing value."""
    variable = Variable.of(column, labels)
    if not variable.labels:
        return column, Reading()
    missing = variable.missing_remarks()
    if not variable.is_categorical:
        notes, doubts = variable.number_remarks()
        return variable.numbers(), Reading(notes=notes, cautions=missing + doubts)
    no_answers = set(variable.no_answers)
    names = {
        code: name for code, name in variable.category_names().items() if code not in no_answers
    }
    codes = {} if variable.is_text else {name: code for code, name in names.items()}
    return variable.categories(names), Reading(codes, cautions=missing)


def contradicts(label: str, code: float) -> bool:
    """Whether a label has numbers, none of which is its code, as in 2 "6 to 10"."""
    figures = re.findall(r"\d+(?:\.\d+)?", label[:_LONGEST])
    return bool(figures) and text_of(abs(code)) not in figures


def _without_code(code: Any, label: str) -> str:
    label = label.strip()
    number = _NUMBERED.match(label[:_LONGEST])
    return label[number.end() :] if number and number[1] == text_of(code) else label


def _figures(label: str) -> str:
    """A label with its numbers in figures: "8 or more" for "Eight or more"."""
    return " ".join(_NUMBER_WORDS.get(word, word) for word in label[:_LONGEST].lower().split())


def _is_no_answer(label: str) -> bool:
    words = " ".join(re.findall(r"\w+", label[:_LONGEST].lower()))
    return bool(_ONLY_NO_ANSWER.fullmatch(words))
