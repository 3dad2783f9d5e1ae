"""`Meanings`: what a user has said about labels, with `labels=` and `ages=`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from apcstan.errors import InputError, check_range, listing
from apcstan.reading.notes import Notes
from apcstan.tables import labels
from apcstan.tables.labels import LEAST_YEAR, Interval, Label


@dataclass(frozen=True)
class Meanings:
    """Each step that looks at labels takes this, so they are read alike wherever a layout has them.

    One is made for each reading, since it keeps track of the meanings that were used.
    """

    by_key: Mapping[str, str] = field(default_factory=dict)
    originals: tuple[Any, ...] = ()  # the keys of `labels=`, as the user wrote them
    ages: Interval | None = None  # where the readable ages cover these, the rest need not be read
    used: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, mapping: Any, ages: Any = None) -> "Meanings":
        """From the arguments `labels` and `ages`, which are checked here."""
        if not isinstance(mapping, Mapping | None):
            raise InputError(f"labels is {mapping!r}. Give a mapping, as in {{'Infant': '0'}}.")
        mapping = mapping or {}
        for label, meaning in mapping.items():
            if not (labels.parse(_key(meaning)) or labels.is_aside(str(meaning))):
                raise InputError(
                    f"labels= reads {label!r} as {meaning!r}, which is no age or year. Write a "
                    "number, a range such as 15-19 or 85+, or the word total or unknown to set "
                    "its rows aside."
                )
        by_key = {_key(label): _key(meaning) for label, meaning in mapping.items()}
        return cls(by_key, tuple(mapping), None if ages is None else check_range("ages", ages))

    def parse(self, text: str) -> Label | None:
        """Read one label as it stands, or else the user's meaning for it."""
        return labels.parse(text) or labels.parse(self._meaning(text))

    def is_aside(self, text: str) -> bool:
        """Whether a label, as the user means it, is a total or an unknown age or year."""
        return labels.is_aside(self._meaning(text))

    def substitute(self, texts: Sequence[str], term: str, notes: Notes) -> list[str]:
        """The texts of one time scale, with the user's meanings in their place."""
        substituted = list(texts)
        if not self.by_key:
            return substituted
        changes = []
        for index, text in enumerate(texts):
            meaning = self.by_key.get(_key(text))
            if meaning is None or self._is_for_other_scale(text, meaning, term):
                continue
            substituted[index] = meaning
            self.used.add(_key(text))
            if meaning != text:
                changes.append(f"{text!r} as {meaning}")
        if changes:
            notes.add(f"By labels=, the {term}s were read thus: {listing(changes, 6)}.")
        return substituted

    def explains_code(self, text: str) -> bool:
        """Whether a text is a whole number for which the user's meaning has been used."""
        return text.isdigit() and _key(text) in self.used

    def starts_in_use(self) -> list[float]:
        """The first age or year of each group that the user's meanings have made so far."""
        parsed = (labels.parse(self.by_key[key]) for key in self.used)
        return [label.first for label in parsed if label]

    def warn_of_unused(self, quiet: bool = False) -> None:
        """Once all has been read, warn of any key of `labels=` that met no label."""
        unused = [repr(label) for label in self.originals if _key(label) not in self.used]
        if unused:
            notes = Notes(quiet=quiet)
            notes.caution(f"labels= has {listing(unused)}, which no age or period is called.")
            notes.close()

    def _meaning(self, text: str) -> str:
        return self.by_key.get(_key(text), text) if self.by_key else text

    def _is_for_other_scale(self, text: str, meaning: str, term: str) -> bool:
        """Codes 1, 2, 3 can number both scales, so the meaning itself says which it is for."""
        label = self.parse(meaning)
        if label is None or not text.isdigit() or len(text) > 2:
            return False
        return (label.first < LEAST_YEAR) != (term == "age")


def _key(label: object) -> str:
    """A label as `labels=` matches it, whatever its case, spacing or type."""
    return re.sub(r"^(\d+)\.0$", r"\1", labels.normalise(str(label)))
