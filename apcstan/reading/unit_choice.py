"""The unit of each measure: the one given, else the one that its file states, else a question."""

import re
from collections.abc import Mapping
from typing import Any

from apcstan.errors import InputError, check_choice, check_number
from apcstan.reading import column_names, row_filter, units
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.reading.units import Size

_COUNTS = ("events", "exposure")
_UNIT_COLUMN = re.compile(
    r"(units?|uom|einheit|unite|unidad)( of measure| label)?|scal(e|ar factor)|multiplier"
)
_CONJUNCTION = re.compile(r"\b(and|und|et|y|e|with)\b|[&/]")
_FILLER = re.compile(r"((in|en|x|of|units?|persons|people)\b ?)*")
_POWER_COLUMN = re.compile(r"unit mult(iplier)?|power ?code( code)?")


def check_scale(scale: Any) -> dict[str, float]:
    """The argument `scale`, as a multiplier for each role."""
    if not isinstance(scale, Mapping | None):
        raise InputError(f"scale is {scale!r}. Give a mapping, as in {{'exposure': 1000}}.")
    multipliers = {}
    for role, size in (scale or {}).items():
        check_choice("key of scale", role, _COUNTS)
        if re.fullmatch(r"\d+(\.\d+)?(e\d+)?", str(size)):
            size = float(size)
        multipliers[role] = check_number("scale", size, above=0)
    return multipliers


def unit_of(
    role: str, heading: str, table: RawTable, other_headings: Mapping[str, str], notes: Notes
) -> float | None:
    """The `per` of a rate, or the multiplier of a count; None where nothing speaks of one.

    `other_headings` are those of the other measures that are taken from the same table, by role.
    """
    if role in _COUNTS and table.scale:
        return table.scale
    unit = _unit_in_table(role, heading, table, "rate" in other_headings, notes)
    if unit is not None:
        return unit
    if role == "rate" and table.per:
        return table.per
    return _unit_around_table(role, table, {role: heading, **other_headings})


def _unit_in_table(
    role: str, heading: str, table: RawTable, beside_rates: bool, notes: Notes
) -> float | None:
    """The unit in the measure's heading, in a matrix's corner, or in a column of units."""
    is_count = role in _COUNTS
    for text in (heading, table.heading, *_unit_column_texts(table, role)):
        sizes = [size for size in units.sizes(text) if size.kind != "number"]
        if not sizes:
            if units.sizes(text) and text == heading:
                notes.caution(
                    f"The number in the heading {text!r} was not taken for a unit. If it is one, "
                    f"give {_option_for(role)}."
                )
            continue
        # A matrix of rates beside counts has one corner for both.
        is_shared = text != heading and is_count and beside_rates
        if is_shared and all(size.kind == "per" for size in sizes):
            continue
        is_doubtful = is_count and any(map(_may_mean_per, sizes))
        return _single_value(sizes, not is_doubtful, role, text, table)
    return None


def _may_mean_per(size: Size) -> bool:
    # A figure after an unknown word may be "per" in another language.
    return size.kind == "per" or (size.kind == "bare" and size.text[-1].isdigit())


def _unit_column_texts(table: RawTable, role: str) -> list[str]:
    """The statements of any columns of units, as in the downloads of statistical offices."""
    statements = []
    for column in table.frame:
        holds_powers = _POWER_COLUMN.fullmatch(column_names.words(column))
        if not holds_powers and not _UNIT_COLUMN.fullmatch(column_names.words(column)):
            continue
        _, texts = row_filter.factorize(table.frame[column])
        if holds_powers:
            texts = [f"x 10^{text}" if text.isdigit() else text for text in texts]
        if len(texts) == 1 and texts != ["x 10^0"] and not (holds_powers and role == "rate"):
            statements += texts
        elif len({units.stated_size(text, "times") or 1 for text in texts}) > 1:
            # "scaled" is a vague size, so the user is asked.
            statements.append(f"{column}: {', '.join(texts)} (scaled)")
    return statements


def _unit_around_table(role: str, table: RawTable, headings: Mapping[str, str]) -> float | None:
    """The unit in the title or, failing that, in the footnotes."""
    for text, is_footer in ((table.above, False), (table.below, True)):
        for line in text.split("\n"):
            sizes = [size for size in units.sizes(line) if _may_be_for(size, role, headings)]
            if is_footer:  # footnotes are prose, and full of other numbers
                sizes = [size for size in sizes if _is_clearly_a_unit(size)]
            if sizes:
                is_sure = all(_is_surely_for(size, role, headings) for size in sizes)
                return _single_value(sizes, is_sure, role, line, table)
    return None


def _is_clearly_a_unit(size: Size) -> bool:
    if size.kind == "bare":
        return False
    return size.value is not None or bool(column_names.subjects(size.clause))


def _roles_named_in(text: str, headings: Mapping[str, str]) -> set[str]:
    """The measures that a text names, by a usual word or by their headings."""
    padded = f" {column_names.words(text)} "
    by_heading = {
        role for role, heading in headings.items() if f" {column_names.words(heading)} " in padded
    }
    return by_heading | set(column_names.subjects(text))


def _roles_beside(size: Size, headings: Mapping[str, str]) -> set[str]:
    """The measures that a size in a title stands beside."""
    if size.kind == "per":
        return {"rate"}
    if in_clause := _roles_named_in(size.clause, headings):
        return in_clause
    earlier = _roles_named_in(size.before, headings)
    # In "deaths and residents (thousands)" the unit may be that of the word we do not know.
    only_filler = _FILLER.fullmatch(column_names.words(size.clause))
    if earlier and (_CONJUNCTION.search(size.before) or not only_filler):
        return earlier | set(headings)
    return earlier


def _may_be_for(size: Size, role: str, headings: Mapping[str, str]) -> bool:
    if size.kind == "number" or (size.kind == "per" and role != "rate"):
        return False
    beside = _roles_beside(size, headings)
    if beside == {role}:
        return True
    other_roles = set(headings) - {role}
    other_units = [unit.value for other in other_roles for unit in units.sizes(headings[other])]
    if size.value in other_units:  # it is accounted for, unless this count is named too
        return role != "rate" and role in _roles_named_in(size.before, headings)
    if role == "rate" and other_roles and size.kind == "times":
        return False
    if role in beside:
        return True
    if other_roles:
        return not beside & other_roles
    return not beside or role == "rate"


def _is_surely_for(size: Size, role: str, headings: Mapping[str, str]) -> bool:
    if size.kind != "times":
        return size.kind == "per"
    beside = _roles_beside(size, headings)
    if beside == {role}:
        return True
    has_other_count = any(other in _COUNTS for other in headings if other != role)
    return not has_other_count and (role != "rate" or not beside)


def _single_value(sizes: list[Size], is_sure: bool, role: str, text: str, table: RawTable) -> float:
    """The value that the sizes agree on. If there is any doubt, the user is asked."""
    value = sizes[0].value
    if is_sure and value is not None and all(size.value == value for size in sizes):
        return value
    message = (
        f"{table.name} says {text[:200]!r}, and what that means for the unit of the {role} is "
        f"not clear. Give {_option_for(role)}."
    )
    if role == "events":
        message += " If the values are rates, name them with rate=."
    raise InputError(message)


def _option_for(role: str) -> str:
    if role == "rate":
        return "per=, such as per=100_000, or per=1 for rates for each person"
    return f"scale={{{role!r}: 1000}} for thousands, or scale={{{role!r}: 1}} for plain numbers"
