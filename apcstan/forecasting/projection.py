"""`Projection`: the joint future of a fit's strata, from which each one's rates are drawn.

A method extrapolates one population: the fit's own, or else the pool of its strata without their
covariates. A stratum's future is that, plus its departure and its covariates' part. It is made
when it is asked for, so that memory does not grow with the strata.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, flat, frozen
from apcstan.forecasting import program_noise, strata
from apcstan.forecasting.choices import Choices, from_fitted_rates
from apcstan.forecasting.extrapolation import Extrapolation, Method, changes_with_time, kept_draws
from apcstan.forecasting.future_covariates import Scenario
from apcstan.forecasting.long_term import LongTerm
from apcstan.forecasting.pool import Pool, pool_strata
from apcstan.models import observations
from apcstan.models.families import Likelihood
from apcstan.models.posterior import Posterior
from apcstan.models.rates import Cells, RateSource
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid

_MARGIN = 20.0  # on the log scale, beyond any fitted rate: keeps far forecasts finite


class Outlook(NamedTuple):
    """One stratum's future, on the predictor's scale."""

    predictor: Array  # draws x cells, without noise that passes
    passing_sd: Array | float  # of the noise that is this stratum's alone
    seed: int


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    joint: Posterior
    grid: Grid
    choices: Choices
    seed: int
    shared: Extrapolation
    pool: Pool | None  # None for one population without covariates
    exposure: Mapping[int, Array]  # by stratum; NaN where it was not given
    scenario: Scenario | None  # the covariates to come

    def outlook(self, index: int) -> Outlook:
        shared = self.shared
        if self.pool is None:
            return Outlook(shared.predictor, shared.passing_sd, self.seed)
        stratum = self.joint.stratum(index)
        predictor = shared.predictor
        draws = kept_draws(self.joint, self.grid)
        passing_sd = 0.0
        seed = self.seed
        if self.joint.stack.by:
            seed = int(np.random.SeedSequence([seed, 6, index]).generate_state(1)[0])
            departure = strata.extrapolate_departure(
                stratum,
                self.pool,
                self.pool.shocks.get(index),
                self.grid,
                replace(self.choices, damping=shared.damping),
                draws=draws,
                rng=np.random.default_rng([seed, 2]),
            )
            predictor = predictor + departure.draws
            passing_sd = departure.passing_sd
        if self.scenario:
            part = stratum.covariate_part(self.scenario.values[index])
            predictor = predictor + flat(part)[draws]
        return Outlook(predictor, passing_sd, seed)

    def pooled_noise(self) -> Array | float:
        """Draws x cells of the noise that passes and that all strata have in common."""
        if self.pool is None:
            return 0.0
        rng = np.random.default_rng([self.seed, 7])
        return self.shared.passing_sd * rng.standard_normal(self.shared.predictor.shape)


def project(
    joint: Posterior,
    grid: Grid,
    method: Method,
    choices: Choices,
    seed: int,
    exposure: Mapping[int, Array],
    scenario: Scenario | None = None,
) -> Projection:
    if joint.own_likelihood:
        choices = from_fitted_rates(choices)
    if choices.long_term.is_default and not changes_with_time(joint):
        choices = replace(choices, long_term=LongTerm("zero", is_default=True))
    pool = None
    population = joint
    if joint.stack.by or joint.covariates:
        with one_blas_thread():
            pool = pool_strata(joint, choices)
        population = pool.posterior
    shared = method(population, grid, choices, seed)
    predictor = shared.predictor
    if joint.stack.kind != "outcome":
        fitted = population.mean_predictor
        predictor = predictor.clip(fitted.min() - _MARGIN, fitted.max() + _MARGIN)
    shared = replace(shared, predictor=frozen(predictor))
    return Projection(joint, grid, choices, seed, shared, pool, exposure, scenario)


@dataclass(frozen=True, eq=False)
class FutureRates:
    """One stratum's rates to come. Every request draws all cells, so a reader should cache them."""

    projection: Projection
    index: int
    exposure: Array

    def draws(self, cells: Cells, observed: bool) -> Array:
        outlook = self.projection.outlook(self.index)
        if observed:
            return self._with_noise(outlook)[:, cells]
        joint = self.projection.joint
        return observations.to_values(joint.stack, joint.family, outlook.predictor[:, cells])

    def with_exposure(self, exposure: Array) -> RateSource:
        return replace(self, exposure=exposure)

    def _with_noise(self, outlook: Outlook) -> Array:
        """The rates that will be observed: with the noise that passes, and that of counting."""
        table = self.projection.joint.stack
        family = self.projection.joint.family
        family_sd = self.projection.shared.family_sd
        rng = np.random.default_rng([outlook.seed, 3])
        size = np.maximum(self.exposure, 1e-300)
        no_events = np.zeros(len(size))
        if family_sd is not None:
            y = Likelihood(family, no_events, size).replicate(outlook.predictor, family_sd, rng)
        else:
            y = outlook.predictor + self.projection.pooled_noise()
            passing_sd = np.hypot(outlook.passing_sd, self._program_noise_sd())
            y += passing_sd * rng.standard_normal(y.shape)
            if family != "normal":
                counting = "binomial" if family == "binomial" else "poisson"
                y = Likelihood(counting, no_events, size).replicate(y, 0.0, rng)
        if family == "normal":
            return observations.to_values(table, family, y)
        return y / size * table.per

    def _program_noise_sd(self) -> float:
        """A program with its own likelihood leaves the method no residuals to measure."""
        joint = self.projection.joint
        return program_noise.passing_sd(joint.stratum(self.index)) if joint.own_likelihood else 0.0
