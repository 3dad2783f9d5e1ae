"""The ages that a sum over a table covers, and the doubts that such a sum must voice."""

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import DataWarning, listing, warn
from apcstan.models.scope import Scope
from apcstan.reading import age_groups
from apcstan.summaries import caveats
from apcstan.tables import labels
from apcstan.tables.grid import Grid, distinct_intervals
from apcstan.tables.table import Table

_DECLINE = 80  # the age from which each group has fewer people than the one before


def all_groups(table: Table) -> tuple[Array, Array]:
    """The bounds of the table's age groups and of those without events, ascending."""
    eventless_low, eventless_high = np.array(table.source.eventless, dtype=float).reshape(-1, 2).T
    lows = np.r_[table.grid.age_low, eventless_low].clip(0)
    highs = np.r_[table.grid.age_high, eventless_high]
    low, high, _ = distinct_intervals(lows, highs)
    return low, high


def has_events(table: Table, grid: Grid) -> Array:
    """For each cell of the table's grid or a later one, False at an age whose rate is 0."""
    return ~np.isin(grid.age_low.clip(0), [low for low, _ in table.source.eventless])


def covered_ages(table: Table, scope: Scope | None = None) -> str:
    """The ages of a sum over the table, with a warning where they may not be what is meant."""
    low, high = all_groups(table)
    covered = age_groups.describe_runs(low, high)
    if lacking := age_groups.gaps(low, high):
        warn(
            f"The table has no ages {listing(lacking)}, so this summary covers only {covered}. "
            "Add their rows. Rows with empty values get the model's rates.",
            DataWarning,
        )
    if not len(table.observed):
        warn(
            "A stratum has no data, so this summary takes the model's rates for it, from the "
            "other strata.",
            DataWarning,
        )
    elif unobserved := ages_without_data(table, has_events(table, table.grid)):
        whose = caveats.for_stratum(scope) if scope else ""
        if scope and scope.is_total:
            whose = " for some of the strata"
        warn(
            f"There are no data at ages {unobserved}{whose}, so this summary takes the model's "
            "rates for them, from the ages on either side.",
            DataWarning,
        )
    if np.isfinite(high[-1]) and is_probably_open(table, low[-1], high[-1]):
        warn(
            f"The last age group, {labels.label_of(low[-1], high[-1])}, is probably open, but this "
            f"summary covers only {covered}. If it holds everyone older too, label it "
            f"{low[-1]:g}+; if not, give its first and last age, as {low[-1]:g}-{high[-1] - 1:g}.",
            DataWarning,
        )
    return covered


def ages_without_data(table: Table, is_used: Array) -> str:
    """The ages of the used cells that are missing in every period, in words; or nothing."""
    grid = table.grid
    is_lacking = is_used & ~np.isin(grid.age_low, grid.age_low[table.observed])
    if not is_lacking.any():
        return ""
    return age_groups.describe_runs(grid.age_low[is_lacking], grid.age_high[is_lacking])


def is_probably_open(table: Table, low: float, high: float) -> bool:
    """Whether the last group's label gave no end, or it has more people than the one before."""
    if age_groups.guessed_end_note(low, high) in table.source.notes:
        return True
    grid = table.grid
    if table.kind != "counts" or low < _DECLINE or grid.shape not in ("rectangles", "triangles"):
        return False
    last = table.observed[grid.age_low[table.observed] == low]
    before = table.observed[grid.age_high[table.observed] == low]
    if not len(last) or not len(before):
        return False
    density = table.exposure / (grid.age_high - grid.age_low)
    return bool(density[last].mean() > 1.2 * density[before].mean())
