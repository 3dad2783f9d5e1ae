"""What a survey program does, found out by evaluating it."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array
from apcstan.models import edit_detection
from apcstan.models.inference import PreparedProgram
from apcstan.surveys.model import SurveyModel


def examine(model: SurveyModel, prepared: PreparedProgram) -> tuple[bool, bool, tuple[str, ...]]:
    """Whether the predictor and the likelihood are the program's own; and which priors are."""
    density, problem, seen = prepared.density, model.problem, model.survey.likelihood
    if density is None:
        return True, True, ("all",)
    points, basis = prepared.probe_points(4), problem.design.basis
    if (effect := density.parameters.get("effect")) and effect.place.shape == (model.data["E"],):
        for place in np.split(effect.place, model.data["nodes"].cumsum())[:-1]:
            points[..., place] -= points[..., place].mean(axis=-1, keepdims=True)
    found = prepared.variables_at(points, ["log_rate", "coefficient", "effect", "sds"])
    eta = edit_detection.check_log_rate(prepared, found, len(seen.y))[0]
    model.split_by_term(found)  # refuses a program that lacks one of them
    fixed, effects, sds = (
        found.get(n, np.empty((1, 4, 0)))[0] for n in ("coefficient", "effect", "sds")
    )
    stacked, h = np.hstack([fixed, effects]), np.log(sds)
    if stacked.shape[1] != len(basis) or h.shape[1] != len(model.precisions):
        return True, True, ("all",)
    theta = np.linalg.lstsq(basis, stacked.T)[0].T
    own_predictor = not np.allclose(eta, [problem.design.times(one) for one in theta])

    def likelihood(y: Array) -> Array:
        pairs = zip(eta, h[:, -1] if seen.has_noise else np.zeros(4), strict=True)
        return np.array([replace(seen, y=y).derivatives(*pair).value for pair in pairs])

    (p, q, b), log_sd = model.precisions.T, h[:, : problem.penalties.shape[1]]
    prior = (-2 * h) @ p - np.log1p(np.exp(-2 * h) / b) @ (p + q)
    prior += theta @ problem.shift - np.sum(theta @ problem.precision * theta, axis=1) / 2
    prior -= np.sum(theta**2 @ problem.penalties * np.exp(-2 * log_sd), axis=1) / 2
    prior -= log_sd @ np.count_nonzero(problem.penalties, axis=0)
    if edit_detection.agree(
        edit_detection.log_densities(density, points), likelihood(seen.y) + prior
    ):
        return own_predictor, False, ()
    same = edit_detection.same_likelihood(density, points, likelihood, seen.y, seen.y / 2)
    return own_predictor, not same, ("all",)
