"""Models that the respondents cannot identify, refused before they are fitted."""

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, count_of, listing
from apcstan.models import glm
from apcstan.models.design import Design
from apcstan.models.families import Likelihood
from apcstan.models.priors import Prior
from apcstan.surveys.formula import NOT_IDENTIFIED
from apcstan.surveys.model import SurveyModel
from apcstan.surveys.predictor import Predictor, fixed_entries
from apcstan.surveys.sample import Survey


def check_terms(survey: Survey, predictor: Predictor, prior: Prior) -> None:
    """Refuse priors that leave the trend open, and a term with too few groups for its prior."""
    formula = predictor.formula
    kinds = [prior[term] for term in formula.terms]
    if len(kinds) == 3 and "flat" in kinds and set(kinds) <= {"flat", "rw2"}:
        raise InputError(NOT_IDENTIFIED)
    least_groups = {term: 3 if prior[term] == "rw2" else 2 for term in formula.terms}
    if formula.age_degree:
        least_groups["age"] = formula.age_degree + 1
    for term, least in least_groups.items():
        nodes = survey.coding.nodes[term]
        if len(nodes) < least:
            raise InputError(
                f"The data have {count_of(len(nodes), term)} ({listing(nodes.labels)}), "
                f"and this model needs {least}. Use narrower groups, or leave {term} out of terms=."
            )


def check_covariates(survey: Survey, predictor: Predictor) -> None:
    """Refuse a covariate that others, or age and period, determine; and one that separates."""
    columns = predictor.formula.columns(survey.coding)
    if not columns:
        return
    trends = _trend_columns(survey, predictor)
    covariate_names = [survey.coding.owner(column).name for column in columns]
    matrix = np.column_stack([*trends.values(), survey.cells.covariates[:, columns]])
    matrix = (matrix - matrix.mean(axis=0)) / np.maximum(matrix.std(axis=0), 1e-300)
    _check_collinearity(matrix, [*trends, *covariate_names], first_covariate=len(trends))
    if survey.family != "normal":
        _check_separation(survey, matrix[:, len(trends) :], covariate_names)


def _trend_columns(survey: Survey, predictor: Predictor) -> dict[str, Array]:
    """Each cell's midpoint on the model's first two terms. A third would follow from them."""
    nodes = survey.coding.nodes
    age = nodes["age"].midpoint[survey.cells.node["age"]]
    period = nodes["period"].midpoint[survey.cells.node["period"]]
    midpoints = {"age": age, "period": period, "cohort": period - age}
    return {term: midpoints[term] for term in predictor.formula.all_terms[:2]}


def _check_collinearity(matrix: Array, names: list[str], first_covariate: int) -> None:
    """Refuse a covariate that the standardised columns before it explain in full."""
    gram = matrix.T @ matrix / len(matrix)
    for j in range(first_covariate, len(names)):
        weights = np.linalg.lstsq(gram[:j, :j], gram[:j, j])[0] if j else np.empty(0)
        unexplained = gram[j, j] - weights @ gram[:j, j]
        if unexplained < 1e-10:
            others = _names_where(names, np.abs(weights) > 1e-6)
            raise InputError(
                f"The covariate {names[j]!r} is collinear with {others}, so "
                "their effects cannot be told apart. Leave one out."
            )


def _check_separation(survey: Survey, matrix: Array, names: list[str]) -> None:
    pooled = survey.likelihood
    family = "binomial" if survey.family == "binomial" else "poisson"
    entries = fixed_entries(matrix)
    design = Design(entries, len(matrix), np.eye(len(entries)))
    best = glm.maximise(design, Likelihood(family, pooled.y, pooled.size))
    if best.finite:
        return
    sizes = np.abs(best.estimate[1:])
    separating = _names_where(names, sizes > sizes.max() / 4)
    outcome = survey.coding.columns["outcome"]
    always = "always 0 or always 1" if family == "binomial" else "always 0"
    raise InputError(
        f"Perfect separation: for some values of {separating}, {outcome!r} is {always}, so the "
        "effect is infinite. Merge such a level with another, or leave the covariate out."
    )


def _names_where(names: list[str], mask: Array) -> str:
    """The names of the marked columns, quoted for a message, and each given once."""
    return listing(dict.fromkeys(repr(names[column]) for column in positions(mask)))


def check_flat_terms(model: SurveyModel) -> None:
    """Refuse flat effects and free slopes that leave a direction which nothing decides."""
    has_free_slope = "rw2" in model.kinds and model.share is None
    if "flat" not in model.kinds and not has_free_slope:
        return
    free = _free_coefficients(model)
    design = model.problem.design
    gram = design.gram(np.ones(design.rows))[np.ix_(free, free)]
    norm = np.sqrt(gram.diagonal()) + 1e-300
    values, vectors = np.linalg.eigh(gram / np.outer(norm, norm))
    if values[0] < 1e-10:
        undecided = vectors[:, 0]
        coding = model.survey.coding
        for position, column in enumerate(model.predictor.formula.columns(coding), start=1):
            if abs(undecided[position]) > 1e-4:
                raise InputError(
                    f"The covariate {coding.owner(column).name!r} is collinear with the effects "
                    "that have flat priors. Leave it out, or give them another prior."
                )
        raise InputError(f"{NOT_IDENTIFIED} Fixed effects need a cohort_width of several years.")


def _free_coefficients(model: SurveyModel) -> list[int]:
    """The places in theta of the unpenalised coefficients, flat effects and rw2 slopes."""
    free = list(range(model.fixed_count))
    for place, kind in zip(model.places, model.kinds, strict=True):
        if kind == "flat":
            free += range(place.start, place.stop)
        elif kind == "rw2":
            free.append(place.start)
    return free
