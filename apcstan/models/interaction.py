"""The interaction of a fit: how far each age has wandered from the sum of the effects."""

from collections.abc import Mapping

from apcstan.arrays import Array
from apcstan.tables.table import Table

VARIABLE = "interaction"  # in Stan: periods x ages
SD = "interaction_sd"
PRIOR = "interaction_precision"


def in_program(table: Table, draws: Mapping[str, Array]) -> Array | None:
    """Its draws, if the program has a value for each period and age."""
    values = draws.get(VARIABLE)
    shape = (len(table.axis("period")), len(table.axis("age")))
    if values is None or values.shape[2:] != shape:
        return None
    return values


def at_cells(table: Table, values: Array, cells: slice | Array = slice(None)) -> Array:
    """Its values in the given cells, which are the last axis."""
    return values[..., table.grid.period.node[cells], table.grid.age.node[cells]]
