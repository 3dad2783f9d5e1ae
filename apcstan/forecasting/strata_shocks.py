"""Shocks that strike one stratum, found in its departure from the pool of the others."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.forecasting import shocks
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.history import BLANK, History, history_of
from apcstan.forecasting.kalman import UNSEEN
from apcstan.models.posterior import Posterior
from apcstan.tables.stack import Stack

# The chance of so large a step, one way and in one period, over all strata: 2% in five years.
_FALSE_ALARMS = 0.002
_MOST_DESCRIBED = 3

Gaps = Mapping[int, Array]  # by stratum, for each cell: how far a shock has moved it, or 0


class _Pooled(NamedTuple):
    """The strata's histories, weighted and added up."""

    fitted: Array
    residual: Array
    noise: Array


def find_gaps(strata: Sequence[Posterior], shares: Array) -> Gaps:
    """The strata whose last periods lie far from the trend of their departure.

    A shock in a large stratum shows, reversed, in the departures of all the others. So the one
    whose own rates have turned most is taken first, and the rest are tried again without its shock.
    """
    grid = strata[0].stack.grid
    logarithmic = strata[0].stack.kind != "outcome"
    histories = [history_of(stratum) for stratum in strata]
    parts = [_part(history, share) for history, share in zip(histories, shares, strict=True)]
    pooled = _Pooled(*np.sum(parts, axis=0))

    def shock_in(index: int, pooled: _Pooled) -> Array:
        departure = _departure(histories[index], parts[index], pooled, shares[index])
        _, size = shocks.detect(departure, logarithmic)
        return size if _stands_out(departure, size, len(strata)) else np.zeros(len(size))

    sizes = {
        index: shock_in(index, pooled)
        for index, stratum in enumerate(strata)
        if len(stratum.stack.observed) and shares[index] < 1
    }
    suspects = [index for index, size in sizes.items() if size.any()]
    suspects.sort(key=lambda index: -_own_jump(histories[index], sizes[index]))
    _, period = np.unique(grid.period_low, return_inverse=True)
    gaps = {}
    for index in suspects:
        size = shock_in(index, pooled)
        if size.any():
            gaps[index] = size[period]
            pooled = pooled._replace(residual=pooled.residual - shares[index] * size)
    return gaps


def _part(history: History, share: float) -> _Pooled:
    noise = np.where(history.noise < UNSEEN, history.noise, 0)
    return _Pooled(share * history.fitted, share * history.residual, share**2 * noise)


def _departure(history: History, part: _Pooled, pooled: _Pooled, share: float) -> History:
    """A stratum's history less that of the others."""
    others = 1 - share
    is_seen = history.noise < UNSEEN
    return replace(
        history,
        fitted=history.fitted - (pooled.fitted - part.fitted) / others,
        residual=is_seen * (history.residual - (pooled.residual - part.residual) / others),
        noise=(history.noise + (pooled.noise - part.noise).clip(0) / others**2).clip(max=UNSEEN),
    )


def _stands_out(departure: History, size: Array, strata: int) -> bool:
    """Whether a shock began with a step that is far beyond the departure's earlier ones.

    A departure with no trend is all passing noise, of which the model of a trend allows too little.
    """
    if not size.any():
        return False
    first = int(np.argmax(size != 0))
    index, noise = departure.index()
    steps = np.diff(index[:first][noise[:first] < BLANK])
    least_score = -stdtrit(len(steps) - 1, _FALSE_ALARMS / strata)
    return bool(abs(size[first]) > least_score * steps.std(ddof=1))


def _own_jump(history: History, size: Array) -> float:
    """How much further a stratum's own rates moved as a shock began than in the period before."""
    first = int(np.argmax(size != 0))
    index, _ = history.index()
    return float(np.sign(size[first]) * np.diff(index[first - 2 : first + 1], n=2)[0])


def shocked_cells(table: Stack, choices: Choices, shock: Array | None) -> tuple[Array, Array]:
    """A stratum's cells in a shock, and its missing ones after, whose fitted values carry it on."""
    years = table.grid.period_at
    is_shock = shocks.cells_in_years(table.grid, choices.shocks) if shock is None else shock != 0
    is_after = years > years[is_shock].min(initial=np.inf)
    return is_shock, is_after & ~is_shock & np.isnan(table.value)


def labels_of(stack: Stack, gap: Array) -> tuple[str, ...]:
    """The periods of one stratum's shock."""
    labels = stack.grid.cell_labels("period")[: stack.size]
    return tuple(dict.fromkeys(labels[gap != 0].tolist()))


def warning(stack: Stack, gaps: Gaps) -> str:
    order = sorted(gaps, key=lambda index: -np.abs(gaps[index]).max())
    facts = []
    for index in order[:_MOST_DESCRIBED]:
        gap = gaps[index]
        distance = shocks.distance_in_words(np.unique(gap[gap != 0]), stack.kind != "outcome")
        facts.append(f"{stack.names[index]} in {listing(labels_of(stack, gap))} ({distance})")
    if others := [stack.names[index] for index in order[_MOST_DESCRIBED:]]:
        facts.append(f"and {listing(others)}")
    is_shock = np.any([gap != 0 for gap in gaps.values()], axis=0)
    return (
        "Against the other strata, some rates lie far from their earlier trend, so they do not "
        f"set it: those of {'; '.join(facts)}. "
        + shocks.advice(np.unique(stack.grid.period_low[: stack.size][is_shock]), is_shock[-1])
    )
