"""Numbers as people write them, and the marks that stand in for them."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, count_of, quoted
from apcstan.reading.notes import Notes
from apcstan.tables.labels import text_of

LONGEST = 100  # characters in a number
_ENOUGH_VOTES = 1000  # numbers that show a mark; any that contradicts it is refused when parsed
_EMPTY = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "n.a."}
_UNAVAILABLE = re.compile(r"\.+|:|not (applicable|available)|missing|unreliable|\[[xz]\]")
_SUPPRESSED = re.compile(r"suppressed|confidential|[*^~]+|[xc]|\[c\]|(<=?|≤) ?\d+")
_DASH = re.compile("[-\u2010-\u2015]+")
_MARKS = {"u": _UNAVAILABLE, "s": _SUPPRESSED, "d": _DASH}  # by their initials
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_THOUSANDS_SEPARATORS = {".": ",", ",": "."}  # by the decimal mark
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{decimal}]\d+)?"
    )
    for decimal, group in _THOUSANDS_SEPARATORS.items()
}


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Array
    withheld: Array  # marked as not available or suppressed, as against left empty


def is_value(text: str) -> bool:
    """Whether a cell holds a number or a mark for one."""
    text = _clean(text)
    if not text:
        return False
    if text in _EMPTY or _mark_of(text):
        return True
    return _number(text, ".") is not None or _number(text, ",") is not None


def decimal_mark(
    columns: Iterable[pd.Series], separator: str, name: str, counts: Collection[object] = ()
) -> str:
    """The mark that the numbers themselves show. 1,234 and 1.234 show none.

    `counts` names the columns of events or exposure, which are seldom fractions.
    """
    votes = {".": 0, ",": 0}
    unclear = ""
    for column in columns:
        if column.dtype.kind in "iufb":
            continue
        ambiguous, digits = _count_votes(column, votes)
        if not unclear and not _is_english(ambiguous, digits, separator, column.name in counts):
            unclear = ambiguous
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if unclear:
        raise InputError(
            f"In {name}, {unclear} could have a decimal mark or a thousands separator. Give "
            'decimal="." or decimal=",".'
        )
    return "."


def _count_votes(column: pd.Series, votes: dict[str, int]) -> tuple[str, int]:
    """Add a vote for a decimal mark from each number that can be read only with that mark.

    Return the first number that can be read with either, and the most digits of any whole number
    from 1 to 999.
    """
    ambiguous = ""
    digits = 0
    for cell in column.unique():
        if not isinstance(cell, str):
            continue
        text = _clean(cell)
        if "." not in text and "," not in text:
            if len(text) < 4 and text.isdigit() and text != "0":
                digits = max(digits, len(text))
            continue
        marks = [mark for mark in votes if _number(text, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks:
            ambiguous = ambiguous or text
        if max(votes.values()) > _ENOUGH_VOTES:
            break
    return ambiguous, digits


def _is_english(ambiguous: str, digits: int, separator: str, is_count: bool) -> bool:
    """Whether a number's English reading is also the likely one: whole counts, or decimal rates."""
    if is_count:
        return "," in ambiguous and separator == ","
    if "," in ambiguous:
        return separator == "," and digits > 0
    if separator == ",":
        return digits < 3
    return separator != ";" and digits == 0


def parse(
    column: pd.Series,
    role: str,
    decimal: str,
    place: Callable[[int], str],
    notes: Notes,
    dash_is_zero: bool = False,
) -> Numbers:
    """A column as numbers. `place` names the line of a row, for a message."""
    if column.dtype.kind in "iufb":
        return Numbers(column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    values = np.full(len(cells), np.nan)
    marks = np.zeros(len(cells), "U1")
    for code, cell in enumerate(cells):
        text = _clean(text_of(cell))
        number = _number(text, decimal if isinstance(cell, str) else ".")
        if number is not None:
            values[code] = number
        elif text not in _EMPTY:
            marks[code] = _mark_of(text)
            if not marks[code]:
                row = int(np.argmax(codes == code))
                raise InputError(
                    f"{role} is {quoted(cell)} ({place(row)}), which is not a "
                    f"number with the decimal mark {decimal!r}. Correct it, or leave it empty."
                )
    if suppressed := int((marks == "s")[codes].sum()):
        notes.caution(
            f"{count_of(suppressed, 'suppressed value')} taken as missing, not zero. Small counts "
            "are the ones suppressed, so fitted rates are biased upwards; export wider groups to "
            "avoid it."
        )
    if dash_is_zero:
        values[marks == "d"] = 0
    elif dashes := int((marks == "d")[codes].sum()):
        reading = "missing"
        if role == "events" and 0 not in values:
            reading = 'missing; if it stands for none, give absent="zero"'
        if role == "events" and "u" in marks and 0 not in values:
            values[marks == "d"] = 0
            reading = "0, since the file has no zeros and another mark for missing"
        notes.caution(
            f"A dash, in {count_of(dashes, 'cell')} of the {role}, was read as {reading}."
        )
    withheld = (marks != "") & np.isnan(values)
    return Numbers(values[codes], withheld[codes])


def _mark_of(text: str) -> str:
    """The key in `_MARKS` of a text that stands in for a number, or ""."""
    for initial, pattern in _MARKS.items():
        if pattern.fullmatch(text):
            return initial
    return ""


def _clean(text: str) -> str:
    if len(text) > LONGEST:
        return "text"
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return text.lower().removesuffix("(unreliable)").strip()


def _number(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    thousands = "," if decimal == "." else "."
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    elif _GROUPED[decimal].fullmatch(text):
        text = text.replace(thousands, "")
    plain = text.replace(decimal, ".")
    return float(plain) if thousands not in text and _PLAIN.fullmatch(plain) else None
