"""Whether the family suits a fitted survey: its dispersion, and for Laplace its sparseness."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.models import diagnostics
from apcstan.surveys.posterior import SurveyPosterior


def check_family(posterior: SurveyPosterior) -> diagnostics.Diagnostics:
    """The posterior's diagnostics, with these checks added."""
    likelihood = posterior.survey.likelihood
    noise_sd = float(np.mean(posterior.noise_sd))
    mean, sd = _predictor_moments(posterior)
    residual_df = likelihood.observations - diagnostics.degrees(likelihood, mean, sd, noise_sd)
    ratio = np.nan
    if residual_df >= 1 and not posterior.own_likelihood:
        ratio = likelihood.pearson(mean, noise_sd) / residual_df

    checks = replace(
        posterior.diagnostics,
        dispersion=ratio,
        dispersion_problem=_dispersion_problem(posterior, ratio, residual_df),
    )
    if not checks.approximate:
        return checks
    return replace(checks, problems=checks.problems + diagnostics.sparseness(likelihood, mean, sd))


def _predictor_moments(posterior: SurveyPosterior) -> tuple[Array, Array]:
    """The posterior mean and sd of each cell's predictor."""
    if "log_rate" in posterior.draws:
        log_rate = posterior.draws["log_rate"]
        return log_rate.mean(axis=(0, 1)), log_rate.std(axis=(0, 1))
    stacked = flat(posterior.predictor.stack(posterior.draws))
    design = posterior.predictor.design(posterior.survey.cells, np.eye(stacked.shape[1]))
    mean = stacked.mean(axis=0)
    covariance = (stacked - mean).T @ (stacked - mean) / len(stacked)
    return design.times(mean), np.sqrt(design.variances(covariance).clip(0))


def _dispersion_problem(posterior: SurveyPosterior, ratio: float, residual_df: float) -> str:
    if posterior.family != "poisson":
        return ""
    chance_limit = 1 + 3 * np.sqrt(2 / max(residual_df, 1))  # three sds above a Poisson's ratio
    if ratio > max(diagnostics.CLEAR_DISPERSION, chance_limit):
        return diagnostics.overdispersion(ratio, "poisson")
    return ""
