"""Whether ages and periods have one width, and the regrouping that would give them one."""

import numpy as np

from apcstan.arrays import Array
from apcstan.tables.grid import Axis
from apcstan.tables.table import Table

_CUSTOMARY_WIDTHS = (5, 10)
_LEAST_GROUPS = 3


def is_even(table: Table) -> bool:
    widths = np.r_[table.grid.age.width, table.grid.period.width]
    return table.grid.shape != "triangles" and np.ptp(widths) < 1e-6


def is_mostly_even(table: Table) -> bool:
    """Whether the usual age group is as wide as the usual period, whatever a few others are."""
    return _usual_width(table.grid.age) == _usual_width(table.grid.period)


def advice(table: Table) -> str:
    """The options of `read` that would give an even grid, as a sentence."""
    axes = [table.grid.age, table.grid.period]
    widths = np.r_[table.grid.age.width, table.grid.period.width, _CUSTOMARY_WIDTHS]
    for width in np.unique(widths.round(6)):
        if any(_loses_too_much(axis, width) for axis in axes):
            continue
        options = _options_for(table, "age", width) + _options_for(table, "period", width)
        sentence = f"For an even grid, read the table with {', '.join(options)}."
        if table.kind != "counts":
            sentence += " Regrouping needs events and exposure."
        return sentence
    return "No regrouping of this table gives an even grid."


def _loses_too_much(axis: Axis, width: float) -> bool:
    """Whether groups of this width would be too few, or would cover less than half the axis."""
    low, high = _longest_run(axis, width)
    half_the_axis = np.ptp(_edges(axis)) / 2 - 1e-6
    return high - low < max(_LEAST_GROUPS * width, half_the_axis)


def _options_for(table: Table, term: str, width: float) -> list[str]:
    """The options of `read` that give the ages or the periods this width."""
    axis = table.axis(term)
    low, high = _longest_run(axis, width)
    inside = (axis.start >= low) & (axis.start < high)
    options = []
    if table.grid.shape == "triangles" or (axis.width[inside] != width).any():
        options.append(f"{term}_width={width:g}")
    if not inside.all():
        options.append(f"{term}s=({low:g}, {high - 1:g})")
    return options


def _usual_width(axis: Axis) -> float:
    widths, counts = np.unique(axis.width.round(6), return_counts=True)
    return float(widths[counts == counts.max()][-1])


def _edges(axis: Axis) -> Array:
    return np.unique(np.r_[axis.start, axis.start + axis.width].round(6))


def _longest_run(axis: Axis, width: float) -> tuple[float, float]:
    """The longest span that can be cut into groups of this width at existing edges."""
    edges = _edges(axis).tolist()
    run_start: dict[float, float] = {}  # for each edge, where the run that ends there begins
    for edge in edges:
        run_start[edge] = run_start.get(round(edge - width, 6), edge)
    high = max(edges, key=lambda edge: edge - run_start[edge])
    return run_start[high], high
