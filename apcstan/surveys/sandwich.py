"""Draws rescaled to the covariance that a clustered design gives. docs/surveys.md has the method.

The posterior's precision is the prior's plus the information H of independent respondents. The
design has J in place of H: the sum of squares of the clusters' scores. With the posterior's
covariance S, the target is S + S (J - H) S, which is the usual sandwich where the prior is flat.

No respondent informs the split of the trend, so that stays as it was. The work is done on axes
along which S is the identity.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from apcstan.arrays import Array, flat, positions
from apcstan.errors import ApcWarning, count_of, listing, warn
from apcstan.models.design import Design
from apcstan.models.families import Derivatives
from apcstan.surveys.clusters import Clusters
from apcstan.surveys.model import SurveyModel
from apcstan.surveys.pooled import Pooled
from apcstan.surveys.posterior import SurveyPosterior

# A cluster's leverage is its share of all that is known in some direction.
_NEGLIGIBLE_LEVERAGE = 0.02  # correcting for it would change an sd by under 1%
_DOMINANT_LEVERAGE = 0.5  # the fit follows such a cluster, so its residuals say little
_FEWEST_CLUSTERS = 10  # with fewer behind an estimate, a 95% interval holds under 92% of the time


@dataclass(frozen=True, eq=False)
class _Scores:
    """Each respondent's part in the fit, at the posterior mean."""

    design: Design  # of the cells, on the axes along which S is the identity
    cell: Array  # of each respondent, as are the rest
    cluster: Array
    score: Array  # the derivative of the weighted log likelihood in the predictor
    weight: Array  # minus its second derivative

    @cached_property
    def weights(self) -> sparse.csr_array:
        """Clusters x cells."""
        return sparse.csr_array((self.weight, (self.cluster, self.cell)))

    @property
    def information(self) -> Array:
        """H, which is what the scores' covariance would be among independent respondents."""
        return self.design.gram(np.bincount(self.cell, self.weight))

    def covariance(self) -> Array:
        """J, the covariance of the sum of the scores, from how they vary between clusters."""
        totals = sparse.csr_array((self.score, (self.cluster, self.cell))) @ self.design.sparse
        leverage = self.weights @ self.design.variances(np.eye(self.design.columns))
        basis = self.design.basis
        slight = totals[positions(leverage <= _NEGLIGIBLE_LEVERAGE)]
        covariance = basis.T @ (slight.T @ slight) @ basis
        for cluster in positions(leverage > _NEGLIGIBLE_LEVERAGE):
            covariance += self._corrected_square(cluster, (totals[[cluster]] @ basis)[0])
        return covariance

    def _corrected_square(self, cluster: int, total: Array) -> Array:
        """One cluster's part of J. The fit leans towards a cluster, which shrinks its residuals."""
        weights = self.weights[[cluster]]
        rows = self.design.sparse[weights.indices] @ self.design.basis
        weighted_rows = np.sqrt(weights.data.clip(0))[:, None] * rows
        _, singular_values, directions = np.linalg.svd(weighted_rows, full_matrices=False)
        leverage = singular_values**2
        dominant = leverage > _DOMINANT_LEVERAGE
        stretched = directions[~dominant] @ total / np.sqrt(1 - leverage[~dominant])
        corrected = stretched @ directions[~dominant]
        as_if_independent = singular_values[dominant, None] * directions[dominant]
        return np.outer(corrected, corrected) + as_if_independent.T @ as_if_independent

    def effective_clusters(self, places: Array) -> Array:
        """How many clusters of equal weight would tell as much about each of these coefficients."""
        basis = self.design.basis
        influence = self.design.sparse @ (basis @ basis[places].T)  # cells x places
        parts = self.weights @ influence**2
        with np.errstate(invalid="ignore"):  # NaN where the data tell nothing
            return parts.sum(axis=0) ** 2 / (parts**2).sum(axis=0)


def with_design_covariance(
    posterior: SurveyPosterior, model: SurveyModel, clusters: Clusters
) -> SurveyPosterior:
    """The posterior with the same mean, and with its coefficients and effects rescaled."""
    predictor = posterior.predictor
    survey = posterior.survey
    stacked = flat(predictor.stack(posterior.draws))
    mean = stacked.mean(axis=0)
    errors = stacked - mean
    local = _derivatives_by_respondent(posterior, mean)
    if posterior.own_priors:
        root = _root_from_draws(errors)
    else:
        root = _root_from_curvature(posterior, model, np.bincount(survey.cell, local.weight))
    design = predictor.design(survey.cells, root)
    scores = _Scores(design, survey.cell, clusters.of_respondent, local.score, local.weight)

    identity = np.eye(design.columns)
    variances, directions = np.linalg.eigh(identity + scores.covariance() - scores.information)
    stretch = (directions * np.sqrt(variances.clip(0))) @ directions.T
    sds = np.linalg.norm(root, axis=1)  # a covariate in dollars must not be lost to rounding
    to_axes = np.linalg.pinv(root / sds[:, None], rtol=1e-10) / sds
    change = root @ (stretch - identity) @ to_axes
    rescaled = (stacked + errors @ change.T).reshape(*posterior.shape, -1)

    draws = dict(posterior.draws) | predictor.split(rescaled)
    if "log_rate" in draws:
        draws["log_rate"] = predictor.evaluate(survey.cells, rescaled)
    _warn_of_unscaled(list(posterior.other_variables))
    # J has any overdispersion in it, so the family's problem with that no longer holds.
    checks = replace(
        posterior.diagnostics,
        dispersion_problem="",
        cluster_problem=_few_clusters(posterior, scores),
    )
    return replace(posterior, draws=draws, diagnostics=checks)


def _derivatives_by_respondent(posterior: SurveyPosterior, stacked: Array) -> Derivatives:
    survey = posterior.survey
    of_cell = posterior.predictor.design(survey.cells, np.eye(len(stacked))).times(stacked)
    unpooled = Pooled.of(survey.family, survey.y, survey.weight, np.arange(len(survey.y)))
    log_noise = float(np.log(np.mean(posterior.noise_sd))) if unpooled.has_noise else 0.0
    return unpooled.derivatives(of_cell[survey.cell], log_noise)


def _root_from_curvature(posterior: SurveyPosterior, model: SurveyModel, weight: Array) -> Array:
    """A matrix R for which R R' is S, with each smoothing sd at its posterior median."""
    smooths = [posterior.predictor.smooths[i] for i in model.scaled_smooths]
    sds = np.array([np.median(posterior.draws[f"{smooth.variable}_sd"]) for smooth in smooths])
    problem = model.problem
    precision = problem.precision + np.diag(problem.penalties @ sds**-2.0)
    factor = np.linalg.cholesky(precision + problem.design.gram(weight))
    root = np.linalg.solve(factor, problem.design.basis.T).T
    # The program's intercept is at the means of the columns, and the one reported is at zero.
    root[0] -= model.moments.mean @ root[1 : model.fixed_count]
    return root


def _root_from_draws(errors: Array) -> Array:
    """The same for priors that only the program knows. Its noise widens some intervals a little."""
    sds = errors.std(axis=0)
    _, lengths, axes = np.linalg.svd(errors / sds, full_matrices=False)
    return sds[:, None] * axes.T * lengths / np.sqrt(len(errors))


def _few_clusters(posterior: SurveyPosterior, scores: _Scores) -> str:
    """A warning if a coefficient or a period rests on too few clusters to judge its error."""
    predictor = posterior.predictor
    names = dict(enumerate(["the intercept", *predictor.coefficient_names]))
    for smooth, block in zip(predictor.smooths, predictor.blocks, strict=True):
        if smooth.name == "period":
            labels = posterior.survey.coding.nodes["period"].labels
            names |= dict(enumerate((f"period {label}" for label in labels), block.start))
    counts = scores.effective_clusters(np.array(list(names)))
    few = [
        name for name, count in zip(names.values(), counts, strict=True) if count < _FEWEST_CLUSTERS
    ]
    if not few:
        return ""
    fewest = count_of(round(float(np.nanmin(counts))), "cluster")
    return (
        f"Too few clusters inform {listing(few)}: in effect as few as {fewest}, where "
        f"{_FEWEST_CLUSTERS} are needed. Their intervals may be too narrow. Check that clusters= "
        "names the units that were sampled first, or merge rare categories or small periods."
    )


def _warn_of_unscaled(variables: list[str]) -> None:
    if variables:
        warn(
            "Only the coefficients and effects allow for the clusters, and not "
            f"{listing(variables)}. To allow for them there, compute those from fit.posterior.",
            ApcWarning,
        )
