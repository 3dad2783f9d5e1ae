"""Noticing an edited predictor, likelihood or prior of a survey program, by evaluating it."""

import numpy as np

from apcstan.arrays import Array
from apcstan.models.edit_detection import (
    ALL_PRIORS,
    UNKNOWN,
    Edits,
    agree,
    check_log_rate,
    same_likelihood,
)
from apcstan.models.families import Likelihood
from apcstan.models.preparation import PreparedProgram
from apcstan.surveys.model import SurveyModel

_PROBES = 4


def detect_edits(model: SurveyModel, prepared: PreparedProgram) -> Edits:
    """Priors are not told apart: if the density is not the shipped one, all count as edited."""
    density = prepared.density
    if density is None:
        return UNKNOWN
    likelihood = model.survey.likelihood
    points = _centred_points(model, prepared)
    variables = prepared.variables_at(points, ["log_rate", "coefficient", "effect", "sds"])
    log_rate = check_log_rate(prepared, variables, len(likelihood.y))[0]
    model.split_by_term(variables)  # refuses a program that lacks one of them

    absent = np.empty((1, _PROBES, 0))
    stacked = np.hstack([variables.get(name, absent)[0] for name in ("coefficient", "effect")])
    log_sds = np.log(variables.get("sds", absent)[0])
    design = model.problem.design
    if stacked.shape[1] != len(design.basis) or log_sds.shape[1] != len(model.precisions):
        return UNKNOWN
    theta = np.linalg.lstsq(design.basis, stacked.T)[0].T
    own_predictor = not np.allclose(log_rate, [design.times(point) for point in theta])

    def expected(other: Likelihood) -> Array:
        return _family_likelihood(other, log_rate, log_sds)

    stated_density = expected(likelihood) + _stated_log_prior(model, theta, log_sds)
    if agree(density.at_each(points), stated_density):
        return Edits(own_predictor, False, ())
    is_family = same_likelihood(density, points, expected, likelihood, size_name="weight")
    return Edits(own_predictor, not is_family, ALL_PRIORS)


def _centred_points(model: SurveyModel, prepared: PreparedProgram) -> Array:
    """Probe points at which each smooth sums to zero, as it does in the model's basis."""
    assert prepared.density
    points = prepared.probe_points(_PROBES)
    effect = prepared.density.parameters.get("effect")
    if effect and effect.place.shape == (model.data["E"],):
        for place in np.split(effect.place, model.data["nodes"].cumsum())[:-1]:
            points[..., place] -= points[..., place].mean(axis=-1, keepdims=True)
    return points


def _family_likelihood(likelihood: Likelihood, log_rate: Array, log_sds: Array) -> Array:
    """The log likelihood at each point, as the family has it."""
    log_noise = log_sds[:, -1] if likelihood.has_noise else np.zeros(_PROBES)
    points = zip(log_rate, log_noise, strict=True)
    return np.array([likelihood.derivatives(*point).value for point in points])


def _stated_log_prior(model: SurveyModel, theta: Array, log_sds: Array) -> Array:
    """The log prior of regression.stan at each point, up to a constant."""
    problem = model.problem
    # The sds, whose precisions are scaled beta2.
    p, q, b = model.precisions.T
    log_prior = (-2 * log_sds) @ p - np.log1p(np.exp(-2 * log_sds) / b) @ (p + q)
    # The coefficients whose prior no sd controls.
    log_prior += theta @ problem.shift - np.sum(theta @ problem.precision * theta, axis=1) / 2
    # The smooths, given their sds.
    smooth_log_sds = log_sds[:, : problem.penalties.shape[1]]
    log_prior -= np.sum(theta**2 @ problem.penalties * np.exp(-2 * smooth_log_sds), axis=1) / 2
    log_prior -= smooth_log_sds @ np.count_nonzero(problem.penalties, axis=0)
    return log_prior
