"""Whether the family suits a fitted table: its dispersion, its persistence and its sparseness."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.models import diagnostics, observations, persistence, strata_checks
from apcstan.models.diagnostics import Diagnostics
from apcstan.models.families import Likelihood
from apcstan.models.posterior import Posterior

_ENOUGH_VALUES = 200_000  # draws times cells, for the sds of the predictor
_FEWEST_DRAWS = 25  # of each chain


def check_family(posterior: Posterior, fit_negbin: Callable[[], Posterior]) -> Posterior:
    """The posterior, with these checks added to its diagnostics.

    `fit_negbin` gives the same model in that family, for when the advice depends on it.
    """
    likelihood = observations.likelihood_of(posterior.stack, posterior.family)
    mean = posterior.mean_predictor[posterior.stack.observed]
    thinned = _enough_draws(posterior)
    sd = _predictor_sd(thinned)
    noise_sd = float(np.mean(posterior.noise_sd))
    if likelihood.has_noise and not noise_sd:  # an edit has dropped the family's own sd
        if likelihood.family == "normal":
            noise_sd = np.nan
        else:
            likelihood = replace(likelihood, family="poisson")

    if posterior.diagnostics.approximate:
        problems = posterior.diagnostics.problems + diagnostics.sparseness(likelihood, mean, sd)
        posterior = replace(
            posterior, diagnostics=replace(posterior.diagnostics, problems=problems)
        )
    if posterior.own_likelihood:  # the family's residuals then prove nothing
        return posterior

    if posterior.has_interaction and not np.isnan(noise_sd):
        checks = _measures_of_draws(thinned, likelihood)
    else:
        degrees = diagnostics.degrees(likelihood, mean, sd, noise_sd)
        ratio, too_variable = diagnostics.dispersion(likelihood, mean, noise_sd, degrees)
        weight = likelihood.derivatives(mean, np.log(noise_sd or 1)).weight
        residuals = likelihood.pearson_residuals(mean, noise_sd)
        lasting, lasting_by_stratum = persistence.measure(thinned, residuals, weight)
        checks = replace(posterior.diagnostics, dispersion=ratio, persistence=lasting.correlation)
        checks = _with_advice(checks, posterior, bool(too_variable), lasting, fit_negbin)
    posterior = replace(posterior, diagnostics=checks)
    if not posterior.stack.by:
        return posterior
    return strata_checks.with_strata_checked(
        posterior, likelihood, sd, noise_sd, lasting_by_stratum
    )


def _measures_of_draws(posterior: Posterior, likelihood: Likelihood) -> Diagnostics:
    """An interaction leaves the mean almost no residuals, so each draw's own are measured.

    It takes up whatever the rest of the model misses, so there is nothing to advise.
    """
    predictor = posterior.predictor(posterior.stack.observed)
    residuals = likelihood.pearson_residuals(predictor, posterior.noise_sd)
    return replace(
        posterior.diagnostics,
        dispersion=float(np.mean(residuals**2)),
        persistence=persistence.of_draws(posterior.stack, residuals),
    )


def _with_advice(
    checks: Diagnostics,
    posterior: Posterior,
    is_overdispersed: bool,
    lasting: persistence.Persistence,
    fit_negbin: Callable[[], Posterior],
) -> Diagnostics:
    """The problem of dispersion, where there is one, has all the advice."""
    is_lasting = lasting.is_clear
    if is_overdispersed and lasting.is_doubtful and not posterior.run.stan_file:
        with suppress(StanError):  # without a Laplace approximation, this fit's own measure stands
            is_lasting = bool(fit_negbin().diagnostics.persistence_problem)

    mend = 'family="negbin"'
    if is_lasting:
        remedy = persistence.remedy(posterior)
        checks = replace(checks, persistence_problem=persistence.problem(lasting, remedy))
        mend += f" and, since the misfit lasts from one period to the next, {remedy}"
    if not is_overdispersed:
        return checks
    problem = diagnostics.overdispersion(checks.dispersion, posterior.family, mend)
    return replace(checks, dispersion_problem=problem)


def _enough_draws(posterior: Posterior) -> Posterior:
    """A large table needs only some of them."""
    step = math.ceil(posterior.size * len(posterior.stack.observed) / _ENOUGH_VALUES)
    return posterior.every_nth_draw(min(step, max(posterior.run.draws // _FEWEST_DRAWS, 1)))


def _predictor_sd(posterior: Posterior) -> Array:
    """In each observed cell."""
    blocks = observations.blocks(posterior.stack.observed, posterior.size + 1)
    return np.concatenate([posterior.predictor(block).std(axis=(0, 1)) for block in blocks])
