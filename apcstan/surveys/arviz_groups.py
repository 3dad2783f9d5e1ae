"""A survey's respondents as ArviZ takes them: the data, their log densities and replicates."""

from typing import TYPE_CHECKING

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import ApcWarning, warn
from apcstan.models import observations
from apcstan.models.families import Likelihood
from apcstan.surveys.posterior import SurveyPosterior

if TYPE_CHECKING:
    import xarray

_MOST_POINTWISE = 100_000_000  # draws times respondents: 800 MB


def observation_groups(
    posterior: SurveyPosterior, densities: bool, replicates: bool
) -> dict[str, "xarray.Dataset"]:
    import xarray

    groups = {"observed_data": xarray.Dataset({"y": ("respondent", posterior.survey.y)})}
    if not (densities or replicates):
        return groups
    if obstacle := _obstacle(posterior):
        warn(f"The log likelihood and the replicates are left out: {obstacle}.", ApcWarning)
        return groups
    chain_count, draw_count = posterior.shape
    coords = {"chain": range(chain_count), "draw": range(draw_count)}
    for group, values in _pointwise_draws(posterior, densities, replicates).items():
        groups[group] = xarray.Dataset({"y": ([*coords, "respondent"], values)}, coords)
    return groups


def _obstacle(posterior: SurveyPosterior) -> str:
    """The reason, if there is one, why respondents can have no densities and replicates."""
    if posterior.size * len(posterior.survey.y) > _MOST_POINTWISE:
        return "they would be too large; use fewer draws"
    if posterior.own_likelihood:
        return "the likelihood is edited"
    if posterior.survey.clusters:
        return "they would take the respondents of a cluster as independent"
    return ""


def _pointwise_draws(
    posterior: SurveyPosterior, densities: bool, replicates: bool
) -> dict[str, Array]:
    """Chain x draw x respondent, for each group that is asked for."""
    survey = posterior.survey
    shape = (*posterior.shape, len(survey.y))
    draws = {}
    if densities:
        draws["log_likelihood"] = np.empty(shape)
    if replicates:
        draws["posterior_predictive"] = np.empty(shape)

    rng = np.random.default_rng([posterior.run.seed, 1])
    stacked = posterior.predictor.stack(posterior.draws)
    noise_sd = posterior.noise_sd
    for block in observations.blocks(np.arange(len(survey.y)), posterior.size):
        cells = survey.cell[block]
        if "log_rate" in posterior.draws:
            eta = posterior.draws["log_rate"][..., cells]
        else:
            eta = posterior.predictor.evaluate(survey.cells.take(cells), stacked)
        unweighted = Likelihood(posterior.family, survey.y[block], np.ones(len(block)))
        if densities:
            log_density = unweighted.pointwise(eta, noise_sd)
            draws["log_likelihood"][..., block] = survey.weight[block] * log_density
        if replicates:
            draws["posterior_predictive"][..., block] = unweighted.replicate(eta, noise_sd, rng)
    return draws
