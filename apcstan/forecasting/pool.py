"""`Pool`: the strata as one population, on the predictor's scale and without covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from apcstan.arrays import Array, flat, frozen, positions
from apcstan.forecasting import strata_shocks
from apcstan.forecasting.choices import Choices
from apcstan.models import additive_effects, interaction, observations
from apcstan.models.families import NOISE_NAMES
from apcstan.models.posterior import Posterior
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Stack


@dataclass(frozen=True, eq=False)
class Pool:
    """A weighted mean of the strata, as the posterior of one population without covariates."""

    posterior: Posterior
    residuals: Array  # of each cell
    shocks: strata_shocks.Gaps  # in single strata, which are no part of the pool

    @cached_property
    def predictor(self) -> Array:
        """Draws x cells."""
        return without_covariates(self.posterior)


def pool_strata(joint: Posterior, choices: Choices) -> Pool:
    """The weights do not change with time, so that a shift of people is not taken for a trend."""
    strata = [joint.stratum(index) for index in range(joint.stack.count)]
    sizes = np.array([_size(stratum.stack) for stratum in strata])
    sizes[list(joint.stack.repeats)] = 0
    shares = sizes / sizes.sum()
    looks_for_shocks = choices.shocks is None and len(strata) > 1
    shocks = strata_shocks.find_gaps(strata, shares) if looks_for_shocks else {}
    means = np.array([stratum.mean_predictor - stratum.mean_covariate_part for stratum in strata])
    common = shares @ means

    def without_shocks(index: int) -> Array:
        shock = shocks.get(index)
        stratum = strata[index]
        departure = (means[index] - common) / max(1 - shares[index], 1e-12)
        carried = _carried_into_missing_cells(stratum.stack, departure, choices, shock)
        return without_covariates(stratum) - carried - (0 if shock is None else shock)

    terms = (share * without_shocks(index) for index, share in enumerate(shares))
    predictor = sum(terms, start=np.zeros(())).reshape(*joint.shape, -1)
    mean = predictor.mean(axis=(0, 1))
    table = _pooled_table([strata[index] for index in joint.stack.counted], mean)

    kept = [*NOISE_NAMES.values()]
    additive = predictor
    if joint.has_interaction:  # then there is one stratum, and its interaction stays apart
        additive = predictor - joint.interaction_part()
        kept.append(interaction.VARIABLE)
    effects = additive_effects.project(table, additive, joint.projection_share)
    is_additive = np.allclose(observations.predictor(table, effects), additive, rtol=0, atol=1e-4)
    draws = observations.with_effects({}, effects) if is_additive else {"log_rate": predictor}
    draws |= {name: joint.draws[name] for name in kept if name in joint.draws}
    posterior = replace(
        joint,
        stack=table,
        draws=draws,
        drift_share=joint.projection_share,
        own_predictor=not is_additive,
        stratum_checks=(),
    )
    return Pool(posterior, posterior.residuals(mean).value, shocks)


def _carried_into_missing_cells(
    table: Stack, departure: Array, choices: Choices, shock: Array | None
) -> Array:
    """For each missing cell after a shock, how far the departure has moved since the calm."""
    is_shock, is_missing_after = strata_shocks.shocked_cells(table, choices, shock)
    carried = np.zeros(len(table))
    for cells in series_by_age(table.grid, ~(is_shock | is_missing_after)):
        at_age = is_missing_after & (table.grid.age.node == table.grid.age.node[cells[-1]])
        carried[at_age] = departure[at_age] - departure[cells[-1]]
    return carried


def without_covariates(posterior: Posterior) -> Array:
    """Draws x cells of the predictor."""
    predictor = posterior.predictor(np.arange(len(posterior.stack)))
    if posterior.covariates:
        predictor = predictor - posterior.covariate_part(posterior.covariates.values)
    return flat(predictor)


def series_by_age(grid: Grid, is_calm: Array) -> list[Array]:
    """Each age's cells, less those of shocks unless it has no others."""
    series = []
    for age in range(len(grid.age)):
        cells = positions(grid.age.node == age)
        series.append(cells[is_calm[cells]] if is_calm[cells].any() else cells)
    return series


def _size(table: Stack) -> float:
    """A stratum's weight in the pool: its events, or else its cells."""
    if table.kind == "counts":
        return float(table.events[table.observed].sum() + 0.5)
    return float(len(table.observed))


def _pooled_table(strata: Sequence[Posterior], predictor: Array) -> Stack:
    """Cells that stand to `predictor` as the strata's, added up, stand to their fitted values."""
    table = Stack.of(strata[0].stack)
    family = strata[0].family
    y, expected, size = np.zeros((3, len(table)))
    for stratum in strata:
        cells = stratum.stack.observed
        likelihood = observations.likelihood_of(stratum.stack, family)
        means, _ = likelihood.moments(stratum.mean_predictor[cells], 0.0)
        weight = _size(stratum.stack) if family == "normal" else 1.0
        y[cells] += weight * likelihood.y
        expected[cells] += weight * means
        size[cells] += weight * likelihood.size
    is_missing = size == 0
    y[is_missing] = expected[is_missing] = size[is_missing] = np.nan

    if family == "normal":
        value = observations.to_values(table, family, predictor + (y - expected) / size)
        exposure = table.exposure
        if table.kind == "counts":
            exposure = np.nansum([stratum.stack.exposure for stratum in strata], axis=0)
            exposure[is_missing] = np.nan
        events = value * exposure / table.per
    elif family == "binomial":
        odds_ratio = np.exp(predictor) * (size - expected) / expected  # of the two fitted values
        events = size * y * odds_ratio / (size - y + y * odds_ratio)
        exposure = size
        value = events / exposure * table.per
    else:
        events = y
        exposure = expected / np.exp(predictor)
        value = events / exposure * table.per
    return replace(table, events=frozen(events), exposure=frozen(exposure), value=frozen(value))
