"""Figures, phrases and warnings as every report writes them, for a reader outside statistics."""

import re

from apcstan.tables.table import Table

# A pattern that marks a warning, and what that warning means for the reader.
_MEANINGS = {
    "has not converged|is a poor approximation": "Do not rely on these figures yet. ",
    "contradicts the local drift": "The trends by age are in part the model's, not the data's. ",
    "Pooling has pulled": "Some group's figures are nearer the others' than its data allow. ",
    "too narrow": "The figures here look more certain than they are. ",
}


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def signed(value: float) -> str:
    return f"+{figure(value)}" if value > 0 else figure(value)


def unit_suffix(unit: str) -> str:
    """A unit as it follows a figure: after a space, unless it is a percentage."""
    return unit if unit.startswith("%") else f" {unit}"


def lower_first(sentence: str) -> str:
    """A sentence as it reads after an opening phrase."""
    return sentence[0].lower() + sentence[1:]


def some_ages(shown: int, table: Table) -> str:
    """A note for a chart that leaves out some ages, or else nothing."""
    count = len(table.axis("age"))
    return f"Only {shown} of the {count} age groups are shown." if shown < count else ""


def plain_warning(warning: str, flags: bool = True) -> str:
    """A warning to the analyst, after what it means for the reader.

    With `flags`, an option that it suggests is also written as the command line takes it.
    """
    meaning = next((text for sign, text in _MEANINGS.items() if re.search(sign, warning)), "")
    if flags:
        warning = re.sub(r'family="(\w+)"', r"\g<0> (--family \1)", warning)
        warning = warning.replace("interaction=True", "interaction=True (--interaction)")
    return meaning + warning
