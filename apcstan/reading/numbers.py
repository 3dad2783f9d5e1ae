"""Numbers as people write them, and the marks that stand in for them."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import InputError, counted
from apcstan.reading.notes import Notes
from apcstan.tables.labels import text_of

_ENOUGH = 1000  # numbers that show a mark; any that contradicts it is refused when parsed
_EMPTY = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "n.a."}
_UNAVAILABLE = re.compile(r"\.+|:|not (applicable|available)|missing|unreliable|\[[xz]\]")
_SUPPRESSED = re.compile(r"suppressed|confidential|[*^~]+|[xc]|\[c\]|(<=?|≤) ?\d+")
_DASH = re.compile("[-\u2010-\u2015]+")
_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?)", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{2,3}})*[{group}]\d{{3}}([{decimal}]\d+)?"
    )
    for decimal, group in (".,", ",.")
}


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Array
    withheld: Array  # marked as not available or suppressed, as against left empty


def is_value(text: str) -> bool:
    """Whether a cell holds a number or a mark for one."""
    text = _clean(text)
    marks = (_UNAVAILABLE, _SUPPRESSED, _DASH)
    known = text in _EMPTY or any(mark.fullmatch(text) for mark in marks)
    return bool(text) and (
        known or _number(text, ".") is not None or _number(text, ",") is not None
    )


def decimal_mark(
    columns: Iterable[pd.Series], separator: str, name: str, counts: Collection[object] = ()
) -> str:
    """The mark that the numbers themselves show. 1,234 and 1.234 show none.

    `counts` names the columns of events or exposure, which are seldom fractions.
    """
    votes, unclear = {".": 0, ",": 0}, ""
    for column in (column for column in columns if column.dtype.kind not in "iufb"):
        twofold, small = "", 0
        for text in (_clean(cell) for cell in column.unique() if isinstance(cell, str)):
            if "." not in text and "," not in text:
                if len(text) < 4 and text.isdigit() and text != "0":
                    small = max(small, len(text))
                continue
            readings = [mark for mark in votes if _number(text, mark) is not None]
            if len(readings) == 1:
                votes[readings[0]] += 1
            elif readings:
                twofold = twofold or text
            if max(votes.values()) > _ENOUGH:
                break
        # The English reading stands only where it is also the likely one: whole counts, or rates
        # with decimals.
        if column.name in counts:
            likely = "," in twofold and separator == ","
        elif "," in twofold:
            likely = separator == "," and small > 0
        else:
            likely = separator != ";" and small < (3 if separator == "," else 1)
        unclear = unclear or ("" if likely else twofold)
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if unclear:
        raise InputError(
            f"In {name}, {unclear} could have a decimal mark or a thousands separator. Give "
            'decimal="." or decimal=",".'
        )
    return "."


def parse(
    column: pd.Series, role: str, decimal: str, place: Callable[[int], str], notes: Notes
) -> Numbers:
    if column.dtype.kind in "iufb":
        return Numbers(column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool))
    codes, raw = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    values, marks = np.full(len(raw), np.nan), np.zeros(len(raw), "U1")
    for code, cell in enumerate(raw):
        text = _clean(text_of(cell))
        number = _number(text, decimal if isinstance(cell, str) else ".")
        if number is not None:
            values[code] = number
        elif text not in _EMPTY:
            kinds = {"u": _UNAVAILABLE, "s": _SUPPRESSED, "d": _DASH}
            marks[code] = next((kind for kind in kinds if kinds[kind].fullmatch(text)), "")
            if not marks[code]:
                raise InputError(
                    f"{role} is {cell!r} ({place(int(np.argmax(codes == code)))}), which is not a "
                    f"number with the decimal mark {decimal!r}. Correct it, or leave it empty."
                )
    if count := int((marks == "s")[codes].sum()):
        notes.caution(
            f"{counted(count, 'suppressed value')} taken as missing, not zero. Small counts are "
            "the ones suppressed, so fitted rates are biased upwards; export wider groups to "
            "avoid it."
        )
    if count := int((marks == "d")[codes].sum()):
        nil = role == "events" and "u" in marks and 0 not in values
        values[marks == "d"] = 0 if nil else np.nan
        reading = (
            "0, since the file has no zeros and another mark for missing" if nil else "missing"
        )
        notes.caution(f"A dash, in {counted(count, 'cell')} of the {role}, was read as {reading}.")
    return Numbers(values[codes], ((marks != "") & np.isnan(values))[codes])


def _clean(text: str) -> str:
    text = text if text.isascii() else unicodedata.normalize("NFKC", text).replace("−", "-")
    return text.lower().removesuffix("(unreliable)").strip()


def _number(text: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(text):
        return float(text)
    group = "," if decimal == "." else "."
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    elif _GROUPED[decimal].fullmatch(text):
        text = text.replace(group, "")
    plain = text.replace(decimal, ".")
    return float(plain) if group not in text and _PLAIN.fullmatch(plain) else None
