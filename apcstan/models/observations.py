"""A table as a likelihood, and draws of effects as predictors for its cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
from scipy.special import expit

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, check_choice, count_of
from apcstan.models.design import Design, Entry, node_entries
from apcstan.models.drift import Effects
from apcstan.models.families import CODES, Likelihood, bounded_exp
from apcstan.tables.grid import Axis
from apcstan.tables.table import Table

_BLOCK = 2_000_000  # draws times cells that are in memory at once


class OnAxes(Protocol):
    """A table, or anything else whose rows have an age, a period and a cohort."""

    def axis(self, term: str) -> Axis: ...


def resolve_family(table: Table, family: str | None) -> str:
    """The family, which is Poisson for counts and normal otherwise unless it is given."""
    if family is None:
        family = "poisson" if table.kind == "counts" else "normal"
    if check_choice("family", family, CODES) != "normal" and table.kind != "counts":
        held = "rates" if table.kind == "rates" else "an outcome"
        raise InputError(
            f"The {family} family needs counts, and this table has only {held}. "
            'Give events and exposure, or use family="normal".'
        )
    if family == "binomial":
        _check_trials(table)
    if family == "normal" and table.kind != "outcome":
        _check_logarithms(table)
    return family


def _check_trials(table: Table) -> None:
    excessive = positions(table.events > table.exposure)
    if len(excessive):
        cell = excessive[0]
        raise InputError(
            f"There are {table.events[cell]:g} events in {table.exposure[cell]:g} trials "
            f'({table.name_cell(cell)}). Correct the cell, or use family="poisson".'
        )


def _check_logarithms(table: Table) -> None:
    zeros = positions(table.value == 0)
    if len(zeros):
        raise InputError(
            f"The rate is zero in {count_of(len(zeros), 'cell')} (first: "
            f"{table.name_cell(zeros[0])}), and zero has no logarithm. Give the population as "
            "exposure_source= or exposure=, so that a Poisson model can take the zeros, or "
            "leave their ages out with ages=. Emptying only those cells biases rates upwards."
        )


def likelihood_of(table: Table, family: str, cells: Array | None = None) -> Likelihood:
    cells = table.observed if cells is None else cells
    if family != "normal":
        return Likelihood(family, table.events[cells], table.exposure[cells])
    value = table.value[cells]
    y = value if table.kind == "outcome" else np.log(value / predictor_unit(table))
    return Likelihood(family, y, np.ones(len(cells)))


def to_values(table: Table, family: str, eta: Array) -> Array:
    """Predictors as rates in the table's unit, or as its outcome."""
    if table.kind == "outcome":
        return eta
    return (expit(eta) if family == "binomial" else bounded_exp(eta)) * predictor_unit(table)


def predictor_unit(table: Table) -> float:
    """The rate, in the table's unit, whose predictor on the log scale is zero."""
    # Counts are modelled for each unit of exposure; rates, in the unit that they came in.
    return table.per if table.kind == "counts" else table.source.magnification


def midpoints_of(table: OnAxes, terms: Iterable[str]) -> dict[str, Array]:
    return {term: table.axis(term).midpoint for term in terms}


def nodes_of(table: Table, terms: Iterable[str]) -> dict[str, tuple[Sequence[str], Array]]:
    return {term: (table.axis(term).labels, table.axis(term).midpoint) for term in terms}


def blocks_of(table: OnAxes, terms: Sequence[str]) -> dict[str, slice]:
    """Where each term's nodes stand in a vector that starts with the intercept."""
    edges = np.cumsum([1, *(len(table.axis(term)) for term in terms)])
    return {term: slice(*edges[i : i + 2]) for i, term in enumerate(terms)}


def design_of(table: OnAxes, blocks: Mapping[str, slice], cells: Array, basis: Array) -> Design:
    entries: list[Entry] = [(0, 1.0)]
    for term, block in blocks.items():
        axis = table.axis(term)
        onward = None if axis.onward is None else axis.onward[cells]
        entries += node_entries(block.start, axis.node[cells], onward)
    return Design(entries, len(cells), basis)


def with_effects(variables: Mapping[str, Array], effects: Effects) -> dict[str, Array]:
    """Variables with these effects in place of their own, and first."""
    named = {variable_name(term): values for term, values in effects.items()}
    return named | {name: values for name, values in variables.items() if name not in named}


def variable_name(term: str) -> str:
    """The name in Stan of a term's effect, or of the intercept."""
    return term if term == "intercept" else f"{term}_effect"


def predictor(table: Table, effects: Effects, cells: slice | Array = slice(None)) -> Array:
    """The sum of the effects in the given cells, which are the last axis."""
    total = np.asarray(effects["intercept"])[..., None]
    for term, effect in effects.items():
        if term != "intercept":
            total = total + table.axis(term).at_cells(effect, cells)
    return total


def blocks(cells: Array, draws: int) -> Iterator[Array]:
    """Cells in groups small enough to hold all their draws."""
    step = max(1, _BLOCK // draws)
    return (cells[start : start + step] for start in range(0, len(cells), step))
