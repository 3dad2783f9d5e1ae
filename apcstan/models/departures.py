"""Each stratum's departure from the shared effects, in the form that `drift` moves.

Its level stands as the intercept. The strata are the last axis but one of each term.
"""

from collections.abc import Mapping

import numpy as np

from apcstan.arrays import Array
from apcstan.models import drift
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

VARIABLES = {"intercept": "level"} | {term: f"{term}_deviation" for term in TERMS}


def in_program(stack: Stack, draws: Mapping[str, Array]) -> dict[str, Array]:
    """The departures that the program has, with a value for each stratum and node."""
    if not stack.by:
        return {}
    departures = {}
    for term, name in VARIABLES.items():
        nodes = (len(stack.axis(term)),) if term in TERMS else ()
        if name in draws and draws[name].shape[2:] == (*nodes, stack.count):
            departures[term] = _swap_strata_and_nodes(term, draws[name])
    return departures


def as_variables(departures: drift.Effects) -> dict[str, Array]:
    """The departures with the names and shapes that they have in Stan."""
    return {
        VARIABLES[term]: _swap_strata_and_nodes(term, values) for term, values in departures.items()
    }


def at_cells(stack: Stack, departures: drift.Effects, cells: Array) -> Array | float:
    """The sum of the departures in the given cells, which are the last axis."""
    stratum = stack.stratum[cells]
    total = departures["intercept"][..., stratum] if "intercept" in departures else 0.0
    for term in TERMS:
        if term not in departures:
            continue
        axis = stack.axis(term)
        node = axis.node[cells]
        at_node = departures[term][..., stratum, node]
        if axis.onward is not None:
            at_next = departures[term][..., stratum, np.minimum(node + 1, len(axis) - 1)]
            at_node = at_node + (at_next - at_node) * axis.onward[cells]
        total = total + at_node
    return total


def _swap_strata_and_nodes(term: str, values: Array) -> Array:
    return values.swapaxes(-1, -2) if term in TERMS else values
