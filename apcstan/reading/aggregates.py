"""Setting aside the strata that are sums of others, since they would count everyone twice."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import row_filter
from apcstan.reading.hierarchy import Hierarchy, find_hierarchy
from apcstan.reading.notes import Notes
from apcstan.reading.strata_rows import Label, StrataRows
from apcstan.tables.labels import plain_spelling
from apcstan.tables.stack import Aggregate, Stack, text_of_name

_LEAST_OF_LARGEST = 0.9  # the share of the largest stratum's events that a total must have
_MOST_DESCRIBED = 3
_OVERRULE = "To take every stratum as a population of its own, give aggregates=[]."


def read_apart(rows: StrataRows, names: Any, notes: Notes) -> Stack:
    """The stack without the sums that are found or that the user `names`. [] says there is none."""
    if not rows.by or (names is not None and not len(names)):
        return rows.read((), notes, notes.quiet)
    by_user = _named_by_user(rows.labels, names or [], notes)
    totals = _called_totals(rows.labels)
    everything = _read_everything(rows) if by_user or any(totals.values()) else None
    by_name = _totals_by_name(rows, totals, everything, notes)
    named = list(dict.fromkeys([*by_user, *by_name]))

    stack = _without_sums(rows, rows.read(named, notes, notes.quiet), named, notes)
    return replace(stack, aggregates=stack.aggregates + _as_aggregates(named, everything, stack))


def _named_by_user(labels: Sequence[Label], names: Any, notes: Notes) -> list[Label]:
    """The strata that have one of the names, as a whole or in one of their columns."""
    spelt = {
        label: {plain_spelling(text) for text in (*label, ", ".join(label))} for label in labels
    }
    named = []
    for name in [names] if isinstance(names, str) else names:
        text = text_of_name(name)
        matches = [label for label in labels if plain_spelling(text) in spelt[label]]
        if matches:
            notes.add(f"{text} was set aside, as one of aggregates=.")
        elif notes.quiet:  # in a batch, where only some populations may have it
            notes.add(f"There is no stratum {name!r} for aggregates=.")
        else:
            known = [", ".join(label) for label in labels]
            raise InputError(
                f"There is no stratum {name!r} for aggregates=.{suggestion(text, known)} The "
                f"strata are {listing(map(repr, known), 20)}."
            )
        named += matches
    if named and len(labels) - len(set(named)) < 2:
        raise InputError("aggregates= leaves fewer than two strata. Pick one with where= instead.")
    return named


def _called_totals(labels: Sequence[Label]) -> dict[int, list[str]]:
    """For each column, its values such as "Total", where it has two others."""
    totals = {}
    for column, values in enumerate(zip(*labels, strict=True)):
        texts = list(dict.fromkeys(values))
        called = [text for text in texts if row_filter.is_called_total(text)]
        if len(texts) - len(called) >= 2:
            totals[column] = called
    return totals


def _totals_by_name(
    rows: StrataRows, totals: Mapping[int, list[str]], everything: Stack | None, notes: Notes
) -> list[Label]:
    """A row called Total is one even where the table has only some of its parts, or only rates."""
    labels = []
    for column, called in totals.items():
        texts = [text for text in called if not _is_outnumbered(everything, column, text)]
        if texts:
            notes.caution(
                f"The rows where {list(rows.by.values())[column]} is {listing(texts)} were set "
                "aside, since they would count the other strata twice. total() adds those up. "
                + _OVERRULE
            )
            labels += [label for label in rows.labels if label[column] in texts]
    return labels


def _is_outnumbered(stack: Stack | None, column: int, text: str) -> bool:
    """Whether a value of a column has too few events for a total, as the leukaemia ALL may."""
    if stack is None or stack.kind != "counts":
        return False
    events = stack.by_stratum(stack.events)
    values = np.array([label[column] for label in stack.labels])
    by_value = {value: np.nansum(events[values == value], axis=0) for value in set(values)}
    cells = by_value[text] > 0
    largest = max(row[cells].sum() for row in by_value.values())
    return bool(by_value[text].sum() < _LEAST_OF_LARGEST * largest)


def _read_everything(rows: StrataRows) -> Stack | None:
    """All the strata, for their numbers alone. Totals may lack rows that the others need."""
    try:
        return rows.without_covariates().read((), Notes(), quiet=True)
    except InputError:
        return None


def _without_sums(rows: StrataRows, stack: Stack, named: list[Label], notes: Notes) -> Stack:
    """The stack without the strata whose events show them to be sums of others."""
    if stack.kind != "counts" or stack.count == 2:  # without one of two, no strata would be left
        return stack
    hierarchy = find_hierarchy(stack)
    summed = sorted(hierarchy.members)
    parts = stack
    if summed:
        without = [*named, *(stack.labels[index] for index in summed)]
        parts = rows.read(without, notes, quiet=True)  # its cautions have been given
        aggregates = [_aggregate(stack, index, hierarchy.members[index], parts) for index in summed]
        parts = replace(parts, aggregates=tuple(aggregates))
        notes.caution(_caution_of_sums(parts))
    repeated = {stack.labels[index] for repeat in hierarchy.repeats for index in repeat.strata}
    if repeats := tuple(index for index, label in enumerate(parts.labels) if label in repeated):
        parts = replace(parts, repeats=repeats)
        notes.caution(_caution_of_repeats(stack, hierarchy))
    return parts


def _as_aggregates(
    named: list[Label], everything: Stack | None, parts: Stack
) -> tuple[Aggregate, ...]:
    """The named strata, each with its members among the parts, if it has any."""
    if everything is None or everything.kind != "counts":
        return tuple(Aggregate(label) for label in named)
    members = find_hierarchy(everything).members
    aggregates = []
    for index in map(everything.labels.index, named):
        of_sum = members.get(index, ())
        are_fitted = all(everything.labels[member] in parts.labels for member in of_sum)
        aggregates.append(_aggregate(everything, index, of_sum if are_fitted else (), parts))
    return tuple(aggregates)


def _aggregate(stack: Stack, index: int, members: Sequence[int], parts: Stack) -> Aggregate:
    """A stratum of `stack`, with its members numbered as in `parts`."""
    if not members:
        return Aggregate(stack.labels[index])
    exposure = stack.by_stratum(stack.exposure)
    of_members = exposure[list(members)].sum(axis=0)
    is_known = ~np.isnan(exposure[index] + of_members)
    return Aggregate(
        label=stack.labels[index],
        members=tuple(parts.labels.index(stack.labels[member]) for member in members),
        exposure_share=float(exposure[index, is_known].sum() / of_members[is_known].sum()),
    )


def _caution_of_sums(parts: Stack) -> str:
    def description(aggregate: Aggregate) -> str:
        if len(aggregate.members) == parts.count > _MOST_DESCRIBED:
            return f"{aggregate.name} is the sum of all {parts.count:,} other strata"
        names = [parts.names[member] for member in aggregate.members]
        return f"{aggregate.name} is the sum of {parts.listed(names, 4)}"

    facts = "; ".join(map(description, parts.aggregates[:_MOST_DESCRIBED]))
    if others := [aggregate.name for aggregate in parts.aggregates[_MOST_DESCRIBED:]]:
        facts += f"; and these are sums too: {parts.listed(others, 30)}"
    return (
        f"By the events, {facts}. A sum would count its parts twice, so it is kept out of the fit "
        f"and the total, and stratum() gives it as their total. {_OVERRULE}"
    )


def _caution_of_repeats(stack: Stack, hierarchy: Hierarchy) -> str:
    def listed(strata: Sequence[int], most: int) -> str:
        return stack.listed([stack.names[index] for index in strata], most)

    facts = [
        f"{listed(repeat.strata, 8)} (those of {listed(repeat.of, 4)})"
        for repeat in hierarchy.repeats[:_MOST_DESCRIBED]
    ]
    if len(hierarchy.repeats) > _MOST_DESCRIBED:
        facts.append("and others likewise")
    return (
        f"Some strata have the events of others over again: {'; '.join(facts)}. They are fitted, "
        f"and kept out of the total. {_OVERRULE}"
    )
