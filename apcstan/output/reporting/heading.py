"""The top of a report on a table: its title, and the ages, periods and population that it spans."""

import re

from apcstan.models.fit import Fit, fit_view
from apcstan.tables.table import Table, file_names

_SELECTED = re.compile(r"Only rows where (.+?) is (.+)\.", re.DOTALL)  # the note that where= leaves
_LETTER = re.compile(r"[^\W\d]")


def title(table: Table, otherwise: str) -> str:
    """The source's own title and then the rows selected. Failing those, the names of the files."""
    names = [table.source.title]
    for note in table.source.notes:
        if selected := _SELECTED.fullmatch(note):
            names.append(_selection_name(*selected.groups()))
    distinct_names = dict.fromkeys(name for name in names if name)
    return ", ".join(distinct_names) or file_names(table.source) or otherwise


def scope(table: Table) -> str:
    ages = table.axis("age").labels
    periods = table.axis("period").labels
    span = f"Ages {ages[0]} to {ages[-1]}; periods {periods[0]} to {periods[-1]}."
    selections = [note for note in table.source.notes if _SELECTED.fullmatch(note)]
    return " ".join([span, *selections])


def population(fit: Fit) -> str:
    """A sentence that names the part of a fit with strata that this is, or else nothing."""
    fit_scope = fit_view(fit).scope
    if not fit_scope.is_part:
        return ""
    count = len(fit_scope.indices)
    if not fit_scope.is_total:
        part = "one"
    elif count < fit_scope.stack.count:
        part = f"the total of {count}"
    else:
        part = "the total"
    if fit_scope.name:
        part = f"{fit_scope.name}, {part}"
    return f"This is {part} of {fit_scope.stack.count} groups (strata) fitted together."


def _selection_name(column: str, value: str) -> str:
    """A value such as "Spain" stands alone. A bare code keeps its column's name."""
    is_word = len(value) > 1 and _LETTER.search(value)
    return value if is_word else f"{column} {value}"
