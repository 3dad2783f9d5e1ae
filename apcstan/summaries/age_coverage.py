"""The ages that a sum over a table covers, and the doubts that such a sum must voice."""

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import DataWarning, listing, warn
from apcstan.reading import age_groups
from apcstan.tables import labels
from apcstan.tables.grid import Grid, closed, distinct
from apcstan.tables.table import Table

# Births to one woman. The highest national rates on record are under 9, and the lowest over 0.5.
_MOST_BIRTHS, _FEWEST_BIRTHS = 16.0, 0.1


def groups(table: Table) -> tuple[Array, Array]:
    """The table's age groups and those without events, ascending."""
    low, high = np.array(table.source.eventless, dtype=float).reshape(-1, 2).T
    grid = table.grid
    return distinct(np.r_[grid.age_low, low].clip(0), np.r_[grid.age_high, high])[:2]


def has_events(table: Table, grid: Grid) -> Array:
    """For each cell of the table's grid or a later one, False at an age whose rate is 0."""
    return ~np.isin(grid.age_low.clip(0), [low for low, _ in table.source.eventless])


def stated(table: Table) -> str:
    """The ages of a sum over the table, with a warning where they may not be what is meant."""
    low, high = groups(table)
    covered = age_groups.written(low, high)
    if lacking := age_groups.gaps(low, high):
        warn(
            f"The table has no ages {listing(lacking)}, so this summary covers only {covered}. "
            "Add their rows. Rows with empty values get the model's rates.",
            DataWarning,
        )
    grid = table.grid
    unseen = ~np.isin(grid.age_low, grid.age_low[table.observed]) & has_events(table, grid)
    if unseen.any():
        warn(
            "There are no data at ages "
            f"{age_groups.written(grid.age_low[unseen], grid.age_high[unseen])}"
            ", so this summary takes the model's rates for them, from the ages on either side.",
            DataWarning,
        )
    if np.isfinite(high[-1]) and _probably_open(table, low[-1], high[-1]):
        warn(
            f"The last age group, {labels.written(low[-1], high[-1])}, is probably open, but this "
            f"summary covers only {covered}. If it holds everyone older too, label it "
            f"{low[-1]:g}+; if not, give its first and last age, as {low[-1]:g}-{high[-1] - 1:g}.",
            DataWarning,
        )
    return covered


def _probably_open(table: Table, low: float, high: float) -> bool:
    """Its label gave no end, or it has more people than the group before, at an age of decline."""
    if age_groups.unended(low, high) in table.source.notes:
        return True
    grid, seen = table.grid, table.observed
    if table.kind != "counts" or low < 80 or grid.shape not in ("rectangles", "triangles"):
        return False
    last = seen[grid.age_low[seen] == low]
    before = seen[grid.age_high[seen] == low]
    if not len(last) or not len(before):
        return False
    density = table.exposure / (grid.age_high - grid.age_low)
    return bool(density[last].mean() > 1.2 * density[before].mean())


def check_fertility(table: Table) -> None:
    """Warn where the table's rates, in its unit, cannot be births to a woman."""
    grid, seen = table.grid, table.observed
    low, high, group = distinct(grid.age_low[seen], grid.age_high[seen])
    young, old = closed(low, high)
    rates = np.bincount(group, table.value[seen]) / np.bincount(group) / table.per
    births = rates @ (old - young)
    all_ages = young[0] <= 20 and 40 <= old[-1] <= 60
    too_few = table.per > 1 and all_ages and births < _FEWEST_BIRTHS
    if births > _MOST_BIRTHS or rates.max() > 1 or too_few:
        unit = "each woman" if table.per == 1 else f"{table.per:,.10g} women"
        counts = " Check too that the exposure is not in thousands." * (table.kind == "counts")
        warn(
            f"The rates add up to about {births:,.3g} births for each woman, which no population "
            f"has. They were taken to be for {unit}: give their unit with per=, such as per=1000, "
            f"when the table is read.{counts}",
            DataWarning,
        )
