"""Setting aside the strata that are sums of others, since they would count everyone twice."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apcstan.errors import InputError, listing, suggestion
from apcstan.reading import column_names, sums
from apcstan.reading.notes import Notes
from apcstan.reading.strata_rows import Label, StrataRows
from apcstan.tables.labels import plain_spelling, text_of
from apcstan.tables.stack import Aggregate, Stack

_TOTAL = re.compile(
    r"(grand )?totals?|all( (sexes|persons|people|causes|races|regions|areas))?|both( sexes)?"
    r"|persons|insgesamt|ensemble|ambos sexos"
)
_LEAST_OF_LARGEST = 0.9  # the share of the largest other stratum's events that a total must have
_MOST_DESCRIBED = 3


def read_apart(rows: StrataRows, names: Any, notes: Notes) -> Stack:
    """The stack without its aggregates: those that the user `names`, or with None those found."""
    if not rows.by:
        return rows.read((), notes, notes.quiet)
    labels = rows.labels
    totals = _called_totals(labels) if names is None else {}
    named = _with_values(labels, totals) if names is None else _named_by_user(labels, names)
    everything = _read_everything(rows) if named else None
    if everything and totals:
        totals = {
            position: [text for text in texts if _is_largest(everything, position, text)]
            for position, texts in totals.items()
        }
        named = _with_values(labels, totals)
    _caution_of_totals(list(rows.by.values()), totals, notes)

    stack = rows.read(named, notes, notes.quiet)
    if names is None and stack.kind == "counts":
        stack = _without_sums(rows, stack, named, notes)
    if everything:
        stack = replace(stack, aggregates=stack.aggregates + _as_sums(everything, named, stack))
    if names is not None:
        _note_named(stack, named, notes)
    return stack


def _called_totals(labels: Sequence[Label]) -> dict[int, list[str]]:
    """For each column, its values such as "Total", where it has two others.

    Such a row is a total even where the table has only some of its parts, or only rates.
    """
    totals = {}
    for position, values in enumerate(zip(*labels, strict=True)):
        texts = list(dict.fromkeys(values))
        called = [text for text in texts if _TOTAL.fullmatch(column_names.words(text))]
        if len(texts) - len(called) >= 2:
            totals[position] = called
    return totals


def _with_values(labels: Sequence[Label], values: Mapping[int, list[str]]) -> list[Label]:
    return [label for label in labels if any(label[i] in texts for i, texts in values.items())]


def _is_largest(stack: Stack, position: int, text: str) -> bool:
    """Whether a value of a column has the events of a total, as the leukaemia ALL has not."""
    if stack.kind != "counts":
        return True
    events = stack.by_stratum(stack.events)
    values = np.array([label[position] for label in stack.labels])
    by_value = {value: np.nansum(events[values == value], axis=0) for value in set(values)}
    cells = by_value[text] > 0
    largest = max(row[cells].sum() for row in by_value.values())
    return bool(by_value[text].sum() >= _LEAST_OF_LARGEST * largest)


def _caution_of_totals(columns: list[str], totals: Mapping[int, list[str]], notes: Notes) -> None:
    for position, texts in totals.items():
        if texts:
            notes.caution(
                f"The rows where {columns[position]} is {listing(texts)} were set aside, since "
                "they would count the other strata twice. total() adds those up."
            )


def _named_by_user(labels: Sequence[Label], names: Any) -> list[Label]:
    """The strata that have one of the names, as a whole or in one of their columns."""
    spelt = {
        label: {plain_spelling(text) for text in (*label, ", ".join(label))} for label in labels
    }
    named = []
    for name in [names] if isinstance(names, str) else names:
        text = ", ".join(map(text_of, name if isinstance(name, tuple | list) else [name]))
        matches = [label for label in labels if plain_spelling(text) in spelt[label]]
        if not matches:
            known = [", ".join(label) for label in labels]
            raise InputError(
                f"There is no stratum {name!r} for aggregates=.{suggestion(text, known)} The "
                f"strata are {listing(map(repr, known), 20)}."
            )
        named += matches
    if len(labels) - len(set(named)) < 2 and named:
        raise InputError("aggregates= leaves fewer than two strata. Pick one with where= instead.")
    return list(dict.fromkeys(named))


def _read_everything(rows: StrataRows) -> Stack | None:
    """All the strata, for their numbers alone. Totals may lack rows that the others need."""
    try:
        return rows.without_covariates().read((), Notes(), quiet=True)
    except InputError:
        return None


def _without_sums(rows: StrataRows, stack: Stack, named: list[Label], notes: Notes) -> Stack:
    """The stack without the strata whose events show them to be sums of others."""
    if stack.count == 2:  # neither can be a sum, and without either there would be no strata
        return stack
    members, repeats = sums.find_sums(sums.Counts.of(stack))
    summed = [stack.labels[index] for index in sorted(members)]
    doubts = tuple(_doubt(stack, repeat, [*named, *summed]) for repeat in repeats[:_MOST_DESCRIBED])
    if not members:
        return replace(stack, doubts=doubts)
    parts = rows.read([*named, *summed], notes, quiet=True)  # its cautions have been given
    aggregates = tuple(_aggregate(stack, index, members[index], parts) for index in sorted(members))
    notes.caution(_caution_of_sums(parts, aggregates))
    return replace(parts, aggregates=aggregates, doubts=doubts)


def _as_sums(everything: Stack, named: list[Label], parts: Stack) -> tuple[Aggregate, ...]:
    """Those of the named strata that are sums of the parts."""
    if everything.kind != "counts":
        return ()
    counts = sums.Counts.of(everything)
    others = [everything.labels.index(label) for label in parts.labels]
    members = {
        index: sums.members_of(counts, index, others)
        for index in map(everything.labels.index, named)
    }
    return tuple(_aggregate(everything, i, members[i], parts) for i in members if members[i])


def _aggregate(stack: Stack, index: int, members: Sequence[int], parts: Stack) -> Aggregate:
    """A stratum of `stack`, with its members numbered as in `parts`."""
    exposure = stack.by_stratum(stack.exposure)
    of_members = exposure[list(members)].sum(axis=0)
    is_known = ~np.isnan(exposure[index] + of_members)
    return Aggregate(
        label=stack.labels[index],
        members=tuple(parts.labels.index(stack.labels[member]) for member in members),
        exposure_share=float(exposure[index, is_known].sum() / of_members[is_known].sum()),
    )


def _caution_of_sums(parts: Stack, aggregates: Sequence[Aggregate]) -> str:
    def description(aggregate: Aggregate) -> str:
        if len(aggregate.members) == parts.count > _MOST_DESCRIBED:
            return f"{aggregate.name} is the sum of all {parts.count:,} other strata"
        names = [parts.names[member] for member in aggregate.members]
        return f"{aggregate.name} is the sum of {listing(names, 4)}"

    facts = "; ".join(map(description, aggregates[:_MOST_DESCRIBED]))
    if others := [aggregate.name for aggregate in aggregates[_MOST_DESCRIBED:]]:
        facts += f"; and these are sums too: {listing(others, 30)}"
    return (
        f"By the events, {facts}. A sum would count its parts twice, so it is kept out of the fit "
        "and the total, and stratum() gives it as their total. To fit every stratum as a "
        "population of its own, give aggregates=[]."
    )


def _doubt(stack: Stack, repeat: sums.Repeat, aside: list[Label]) -> str:
    names = [stack.names[index] for index in repeat.strata]
    subject = f"{names[0]} has" if len(names) == 1 else f"Together, {listing(names, 6)} have"
    argument = [*(", ".join(label) for label in aside), *names]
    return (
        f"{subject} the events of {stack.names[repeat.of]} over again, so the total counts those "
        f"twice. To leave the repetition out, fit with aggregates={argument!r}."
    )


def _note_named(stack: Stack, named: list[Label], notes: Notes) -> None:
    summed = {aggregate.label for aggregate in stack.aggregates}
    if summed:
        names = listing(aggregate.name for aggregate in stack.aggregates)
        notes.add(f"Set aside as aggregates: {names}. stratum() gives each as a total of others.")
    if others := [", ".join(label) for label in named if label not in summed]:
        notes.add(
            f"Set aside as aggregates: {listing(others)}. No strata add up to them, so fit each "
            "alone with where=."
        )
