"""Whether the family suits a fitted table: its dispersion, and for Laplace its sparseness."""

import math
from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.models import diagnostics, observations
from apcstan.models.posterior import Posterior

_ENOUGH_VALUES = 200_000  # draws times cells, for the sds of the predictor
_FEWEST_DRAWS = 25  # of each chain


def check_family(posterior: Posterior) -> diagnostics.Diagnostics:
    """The posterior's diagnostics, with these checks added."""
    likelihood = observations.likelihood_of(posterior.stack, posterior.family)
    mean = posterior.mean_predictor[posterior.stack.observed]
    sd = _predictor_sd(posterior)
    noise_sd = float(np.mean(posterior.noise_sd))
    if likelihood.has_noise and not noise_sd:  # an edit has dropped the family's own sd
        if likelihood.family == "normal":
            noise_sd = np.nan
        else:
            likelihood = replace(likelihood, family="poisson")
    degrees = diagnostics.degrees(likelihood, mean, sd, noise_sd)
    ratio, problem = diagnostics.dispersion(likelihood, mean, noise_sd, degrees)
    checks = replace(
        posterior.diagnostics,
        dispersion=ratio,
        dispersion_problem="" if posterior.own_likelihood else problem,
    )
    if not checks.approximate:
        return checks
    return replace(checks, problems=checks.problems + diagnostics.sparseness(likelihood, mean, sd))


def _predictor_sd(posterior: Posterior) -> Array:
    """In each observed cell. A large table needs only some of the draws."""
    cells = posterior.stack.observed
    step = math.ceil(posterior.size * len(cells) / _ENOUGH_VALUES)
    step = min(step, max(posterior.run.draws // _FEWEST_DRAWS, 1))
    thinned = posterior.every_nth_draw(step)
    blocks = observations.blocks(cells, posterior.size // step + 1)
    return np.concatenate([thinned.predictor(block).std(axis=(0, 1)) for block in blocks])
