"""The top of a report on a table: its title, and the ages, periods and population that it spans."""

from apcstan.models.fit import Fit, fit_view
from apcstan.models.scope import Scope
from apcstan.output.reporting import subject
from apcstan.tables.table import Table


def title(table: Table, otherwise: str) -> str:
    return subject.in_words(table) or otherwise


def scope(table: Table) -> str:
    ages = table.axis("age").labels
    periods = table.axis("period").labels
    span = f"Ages {ages[0]} to {ages[-1]}; periods {periods[0]} to {periods[-1]}."
    return " ".join([span, *subject.selection_notes(table.source)])


def population(fit: Fit) -> str:
    return part_of_strata(fit_view(fit).scope)


def part_of_strata(fit_scope: Scope) -> str:
    """A sentence that names the part of a fit with strata that this is, or else nothing."""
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
