"""The checks of each stratum alone, whose faults the joint checks would average away."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, ndtr

from apcstan.arrays import Array, positions
from apcstan.errors import listing
from apcstan.models import diagnostics, persistence, pooling
from apcstan.models.diagnostics import CLEAR_DISPERSION, Diagnostics, StratumChecks
from apcstan.models.families import Likelihood
from apcstan.models.persistence import LEAST_CORRELATION, Persistence
from apcstan.models.posterior import Posterior

_FALSE_ALARMS = 0.005  # the chance of one from each check in a fit, over all its strata
_MOST_NAMED = 8


def with_strata_checked(
    posterior: Posterior,
    likelihood: Likelihood,
    sd: Array,
    noise_sd: float,
    lasting: Sequence[Persistence],
) -> Posterior:
    """The posterior with each stratum's checks, and with those that fail named in its own.

    `likelihood` and the predictor's `sd` are of the observed cells.
    """
    joint = posterior.diagnostics
    ratio, chance_of_ratio = _dispersions(posterior, likelihood, sd, noise_sd)
    correlation, standard_error = np.transpose(lasting)
    checks = list(map(StratumChecks, ratio.tolist(), correlation.tolist()))

    # Where the strata fail together, the measure of each needs no proof of its own.
    least_chance = _FALSE_ALARMS / len(checks)
    is_noisy = ratio >= CLEAR_DISPERSION
    if not joint.overdispersed:
        is_noisy &= chance_of_ratio < least_chance
    is_lasting = correlation > LEAST_CORRELATION
    if not joint.persistence_problem:
        is_lasting &= ndtr(-correlation / standard_error) < least_chance
    noisy = {index: checks[index].dispersion for index in positions(is_noisy)}
    persistent = {index: checks[index].persistence for index in positions(is_lasting)}
    conflicts = pooling.find_conflicts(posterior, ratio)

    for index, measures in enumerate(checks):
        own_conflicts = [conflict for conflict in conflicts if conflict.stratum == index]
        checks[index] = replace(measures, drift_problem=pooling.problem(own_conflicts, posterior))
        if is_lasting[index]:
            problem = _persistence_problem(posterior, {index: persistent[index]})
            checks[index] = replace(checks[index], persistence_problem=problem)
        if is_noisy[index]:
            problem = _dispersion_problem(posterior, {index: noisy[index]}, likelihood)
            problem = _sentences(problem, checks[index].persistence_problem)
            checks[index] = replace(checks[index], dispersion_problem=problem)

    named = _naming_strata(posterior, noisy, persistent, likelihood)
    named = replace(named, drift_problem=pooling.problem(conflicts, posterior))
    return replace(posterior, diagnostics=named, stratum_checks=tuple(checks))


def _dispersions(
    posterior: Posterior, likelihood: Likelihood, sd: Array, noise_sd: float
) -> tuple[Array, Array]:
    """Each stratum's dispersion, and the chance of one so high if the family is right."""
    stack = posterior.stack
    ratio, chance = np.full((2, stack.count), np.nan)
    edges = np.searchsorted(stack.stratum[stack.observed], np.arange(stack.count + 1))
    for index in range(stack.count):
        rows = slice(*edges[index : index + 2])
        of_stratum = replace(likelihood, y=likelihood.y[rows], size=likelihood.size[rows])
        eta = posterior.mean_predictor[stack.observed[rows]]
        degrees = diagnostics.degrees(of_stratum, eta, sd[rows], noise_sd)
        free = len(eta) - degrees
        if not free >= 1:
            continue
        squares = float(np.sum(of_stratum.pearson_residuals(eta, noise_sd) ** 2))
        ratio[index] = squares / free
        # A stray event in a cell that expects none inflates Pearson's sum, and not the deviance.
        if of_stratum.family != "normal":
            squares = min(squares, of_stratum.deviance(eta))
        chance[index] = chdtrc(free, squares)
    return ratio, chance


def _naming_strata(
    posterior: Posterior,
    noisy: Mapping[int, float],
    persistent: Mapping[int, float],
    likelihood: Likelihood,
) -> Diagnostics:
    """The joint checks, with the strata that fail. A problem of dispersion speaks for both."""
    joint = posterior.diagnostics
    lasting = ""
    if persistent and joint.persistence_problem:
        lasting = f"The misfit lasts in {_figures(posterior, persistent, '.2f')}."
    elif persistent:
        lasting = _persistence_problem(posterior, persistent)
    persistence_problem = _sentences(joint.persistence_problem, lasting)

    if joint.overdispersed:
        worst = f"They vary too much in {_figures(posterior, noisy, ',.1f')}." if noisy else ""
        problem = _sentences(joint.dispersion_problem, worst, lasting)
    elif noisy:
        problem = _sentences(_dispersion_problem(posterior, noisy, likelihood), persistence_problem)
    else:
        problem = ""
    return replace(joint, dispersion_problem=problem, persistence_problem=persistence_problem)


def _dispersion_problem(
    posterior: Posterior, ratios: Mapping[int, float], likelihood: Likelihood
) -> str:
    subject = "values" if likelihood.family == "normal" else "counts"
    if likelihood.has_noise:
        limit = "the noise sd that all strata share"
        mend = "where="
    else:
        limit = f"the {likelihood.family} family"
        mend = 'where= and family="negbin"'
    return (
        f"The {subject} vary more than {limit} allows in {_figures(posterior, ratios, ',.1f')}, "
        f"by the factor in brackets, so intervals are too narrow there. Fit such a stratum alone, "
        f"with {mend}."
    )


def _persistence_problem(posterior: Posterior, correlations: Mapping[int, float]) -> str:
    return (
        "What the model misses at an age lasts from one period to the next in "
        f"{_figures(posterior, correlations, '.2f')}, with the correlation in brackets, so "
        f"intervals are too narrow there. Try {persistence.remedy(posterior)}."
    )


def _figures(posterior: Posterior, values: Mapping[int, float], form: str) -> str:
    """The strata's names with their values, from the largest down."""
    order = sorted(values, key=lambda index: -values[index])
    names = posterior.stack.names
    return listing((f"{names[index]} ({values[index]:{form}})" for index in order), _MOST_NAMED)


def _sentences(*texts: str) -> str:
    return " ".join(filter(None, texts))
