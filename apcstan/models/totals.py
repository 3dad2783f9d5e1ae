"""Adding up strata: their tables, and their rates in the past or the future.

A total's rate is its events over its people. Causes divide the events of one population, so their
people count once, and their rates add up.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from apcstan.arrays import Array, frozen, positions
from apcstan.models.rates import Cells, Rates, RateSource
from apcstan.models.scope import Scope
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Future, Stack
from apcstan.tables.table import Table


def total_table(scope: Scope) -> Table:
    """The strata's tables added up. A cell is missing if any stratum's is.

    Without counts, values are averaged.
    """
    stack = scope.summands
    exposures = stack.by_stratum(stack.exposure)
    events = np.where(exposures == 0, 0, stack.by_stratum(stack.events)).sum(axis=0)
    exposure = stack.total_exposure(exposures)
    value = events / np.where(exposure > 0, exposure, np.nan) * stack.per
    if stack.kind != "counts":
        value = stack.by_stratum(stack.value).mean(axis=0)
    source = replace(
        stack.source,
        title=", ".join(filter(None, (stack.source.title, scope.name))),
        future=_total_future(stack),
        notes=(*stack.source.notes, *_notes(stack, exposure)),
    )
    return replace(
        stack.part(0),
        events=frozen(events),
        exposure=frozen(exposure),
        value=frozen(value),
        source=source,
    )


def _notes(stack: Stack, exposure: Array) -> list[str]:
    """How the strata were added up."""
    if stack.kind != "counts":
        return ["With no exposure to weigh the strata by, these values are their plain mean."]
    populations = len(set(stack.people))
    if stack.shares_people:
        whose = "one population" if populations == 1 else f"{populations:,} populations"
        rule = (
            f"The strata divide the events of {whose}: in the total each person counts once, and "
            "the rates of the same people are added up."
        )
    else:
        rule = "Each stratum has people of its own: the total adds up both events and exposure."
    notes = [rule, *stack.doubts]
    if np.isnan(exposure).any():
        notes.append(
            "Where a stratum has no exposure, its weight in the total is that of its nearest "
            "periods."
        )
    return notes


def total_rates(parts: Sequence[Rates], scope: Scope, table: Table) -> Rates:
    """The rates of every stratum, weighted by exposure draw by draw. `table` is the total's."""
    stack = scope.summands
    grid = parts[0].grid
    exposures = np.array([part.exposure for part in parts])
    return Rates(
        table=table,
        family=parts[0].family,
        scope=scope,
        grid=grid,
        exposure=stack.total_exposure(exposures),
        source=_WeightedSum(parts, _weights(stack, grid, exposures)),
    )


@dataclass(frozen=True, eq=False)
class _WeightedSum:
    parts: Sequence[Rates]
    weights: Array  # strata x cells: each stratum's exposure over the total's

    def draws(self, cells: Cells, observed: bool) -> Array:
        terms = (
            weight[cells] * part.draws(cells, observed=observed)
            for part, weight in zip(self.parts, self.weights, strict=True)
        )
        total = next(terms)
        for term in terms:
            total += term
        if self.parts[0].family == "binomial" and not observed:
            # The probabilities of causes can add up to more than 1.
            return total.clip(max=self.parts[0].table.per)
        return total

    def with_exposure(self, exposure: Array) -> RateSource:
        """The strata keep their shares of the total."""
        parts = [
            part.with_exposure(weight * exposure)
            for part, weight in zip(self.parts, self.weights, strict=True)
        ]
        return _WeightedSum(parts, self.weights)


def _weights(stack: Stack, grid: Grid, exposures: Array) -> Array:
    """Strata x cells: what each rate counts for in the total."""
    exposures = np.array([without_gaps(grid, exposure) for exposure in exposures])
    exposures[:, ~exposures.any(axis=0)] = 1  # where there is nobody, all count alike
    return exposures / stack.total_exposure(exposures)


def without_gaps(grid: Grid, exposure: Array) -> Array:
    """An exposure that is not known is that of the nearest periods, or else ages, or else 0."""
    exposure = exposure.copy()
    for age in np.unique(grid.age.node[np.isnan(exposure)]):
        cells = positions(grid.age.node == age)
        exposure[cells] = _interpolate(grid.period_at[cells], exposure[cells])
    return np.nan_to_num(_interpolate(grid.age_at, exposure))


def _interpolate(times: Array, values: Array) -> Array:
    known = positions(~np.isnan(values))
    if not len(known):
        return values
    known = known[np.argsort(times[known])]
    return np.where(np.isnan(values), np.interp(times, times[known], values[known]), values)


def _total_future(stack: Stack) -> Future:
    """The future exposure of the cells for which every stratum has one."""
    futures = [{row[:-1]: row[-1] for row in rows} for rows in stack.futures]
    cells = [cell for cell in futures[0] if all(cell in future for future in futures)]
    exposures = np.array([[future[cell] for cell in cells] for future in futures], dtype=float)
    totals = stack.total_exposure(exposures).tolist()
    return tuple((*cell, total) for cell, total in zip(cells, totals, strict=True))
