"""The unit of each measure: the one given, else the one that its file states, else a question."""

import re
from collections.abc import Mapping
from typing import Any

from apcstan.errors import InputError, check_choice, check_number
from apcstan.reading import column_names, row_filter, units
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.units import Size

COUNTS = ("events", "exposure")
_OF_UNITS = re.compile(
    r"(units?|uom|einheit|unite|unidad)( of measure| label)?|scal(e|ar factor)|multiplier"
)
_JOINED = re.compile(r"\b(and|und|et|y|e|with)\b|[&/]")
_FILLER = re.compile(r"((in|en|x|of|units?|persons|people)\b ?)*")
_OF_POWERS = re.compile(r"unit mult(iplier)?|power ?code( code)?")


def checked(scale: Any) -> dict[str, float]:
    """The argument `scale`."""
    if not isinstance(scale, Mapping | None):
        raise InputError(f"scale is {scale!r}. Give a mapping, as in {{'exposure': 1000}}.")
    made = {}
    for role, size in (scale or {}).items():
        check_choice("key of scale", role, COUNTS)
        size = float(size) if re.fullmatch(r"\d+(\.\d+)?(e\d+)?", str(size)) else size
        made[role] = check_number("scale", size, above=0)
    return made


def unit_of(
    role: str, heading: str, found: RawTable, others: Mapping[str, str], notes: Notes
) -> float | None:
    """The `per` of a rate, or the multiplier of a count; None where nothing speaks of one.

    `others` are the headings of the other measures that are taken from the same table.
    """
    if role in COUNTS and found.scale:
        return found.scale
    for text in (heading, found.heading, *_in_columns(found, role)):
        # A matrix of rates beside counts has one corner for both.
        shared = text != heading and role in COUNTS and "rate" in others
        if said := [size for size in units.sizes(text) if size.kind != "number"]:
            if shared and all(size.kind == "per" for size in said):
                continue
            # A figure after an unknown word may be "per" in another language.
            wrong = role in COUNTS and any(
                size.kind == "per" or (size.kind == "bare" and size.text[-1].isdigit())
                for size in said
            )
            return _only(said, not wrong, role, text, found)
        if units.sizes(text) and text == heading:
            notes.caution(
                f"The number in the heading {text!r} was not taken for a unit. If it is one, "
                f"give {_answer(role)}."
            )
    if role == "rate" and found.per:
        return found.per
    heads = {role: heading, **others}
    for text in (found.above, found.below):
        for line in text.split("\n"):
            said = [size for size in units.sizes(line) if _may_be_for(size, role, heads)]
            # Footnotes are prose, and full of other numbers.
            said = [size for size in said if text is found.above or _is_plain(size)]
            if said:
                return _only(said, all(_is_for(s, role, heads) for s in said), role, line, found)
    return None


def _in_columns(found: RawTable, role: str) -> list[str]:
    """What columns of units say, as in the downloads of statistical offices."""
    said = []
    for column in found.frame:
        powers = _OF_POWERS.fullmatch(column_names.words(column))
        if powers or _OF_UNITS.fullmatch(column_names.words(column)):
            texts = row_filter.texts(found.frame[column])[1]
            texts = [f"x 10^{text}" if powers and text.isdigit() else text for text in texts]
            if len(texts) == 1 and texts != ["x 10^0"] and not (powers and role == "rate"):
                said += texts
            elif len({units.stated(text, "times") or 1 for text in texts}) > 1:
                said.append(f"{column}: {', '.join(texts)} (scaled)")
    return said


def _is_plain(size: Size) -> bool:
    return size.kind != "bare" and (
        size.value is not None or bool(column_names.subjects(size.clause))
    )


def _named_in(text: str, heads: Mapping[str, str]) -> set[str]:
    """The measures that a text names, by a usual word or by their headings."""
    plain = f" {column_names.words(text)} "
    own = {role for role, head in heads.items() if f" {column_names.words(head)} " in plain}
    return own | set(column_names.subjects(text))


def _spoken_of(size: Size, heads: Mapping[str, str]) -> set[str]:
    """The measures that a size in a title stands beside."""
    if size.kind == "per":
        return {"rate"}
    if near := _named_in(size.clause, heads):
        return near
    earlier = _named_in(size.before, heads)
    # In "deaths and residents (thousands)" the unit may be that of the word we do not know.
    unknown = _JOINED.search(size.before) or not _FILLER.fullmatch(column_names.words(size.clause))
    return earlier | set(heads) if earlier and unknown else earlier


def _may_be_for(size: Size, role: str, heads: Mapping[str, str]) -> bool:
    if size.kind == "number" or (size.kind == "per" and role != "rate"):
        return False
    spoken, others = _spoken_of(size, heads), set(heads) - {role}
    if spoken == {role}:
        return True
    if any(size.value == own.value for other in others for own in units.sizes(heads[other])):
        return role in _named_in(size.before, heads) and role != "rate"  # else it is accounted for
    if role == "rate" and others and size.kind == "times":
        return False
    return role in spoken or not (spoken & others if others else spoken and role != "rate")


def _is_for(size: Size, role: str, heads: Mapping[str, str]) -> bool:
    spoken = _spoken_of(size, heads)
    alone = not (set(heads) - {role}) & set(COUNTS) and (role != "rate" or not spoken)
    return size.kind == "per" or (size.kind == "times" and (alone or spoken == {role}))


def _only(said: list[Size], sure: bool, role: str, text: str, found: RawTable) -> float:
    values = {size.value for size in said}
    if not sure or len(values) > 1 or said[0].value is None:
        raise InputError(
            f"{found.name} says {text[:200]!r}, and what that means for the unit of the {role} is "
            f"not clear. Give {_answer(role)}."
            + " If the values are rates, name them with rate=."
            * (role == "events")
        )
    return said[0].value


def _answer(role: str) -> str:
    if role == "rate":
        return "per=, such as per=100_000, or per=1 for rates for each person"
    return f"scale={{{role!r}: 1000}} for thousands, or scale={{{role!r}: 1}} for plain numbers"
