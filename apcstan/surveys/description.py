"""A survey fit in words: the lines that it prints, which its report quotes too."""

from apcstan.display import describe
from apcstan.models import drift, edit_description, priors
from apcstan.models.bayesian import run_lines
from apcstan.surveys.posterior import SurveyPosterior
from apcstan.surveys.predictor import Predictor


def summary(posterior: SurveyPosterior) -> str:
    survey = posterior.survey
    lines = survey.lines()
    lines += _model_lines(posterior)
    if score := posterior.score:
        sizes = f"{score.parameters} parameters, {len(score.sds)} scales"
        lines.append(("ABIC", f"{score.abic:,.2f}; {sizes}"))
    lines += run_lines(posterior)
    lines += [("note", note) for note in survey.notes]
    return describe(_title(posterior), lines) + edit_description.text(posterior.other_variables)


def assumption(posterior: SurveyPosterior) -> str:
    """What splits the common trend among age, period and cohort."""
    terms = posterior.formula.all_terms
    if len(terms) < 3:
        return drift.describe_missing_terms(terms)
    return _trend(posterior)


def _title(posterior: SurveyPosterior) -> str:
    """The model and its family, as in "GAP model of kids, poisson family"."""
    name = f"{posterior.formula.name} model of {posterior.survey.coding.columns['outcome']}"
    if posterior.run.stan_file:
        name += f" as edited in {posterior.run.stan_file}"
    if posterior.own_likelihood:
        return f"{name}, with its own likelihood"
    return f"{name}, {posterior.family} family"


def _model_lines(posterior: SurveyPosterior) -> list[tuple[str, str]]:
    predictor = posterior.predictor
    formula = predictor.formula
    stated_priors = _prior_lines(predictor, posterior.prior)
    description = edit_description.prior_lines(stated_priors, posterior.own_priors)
    if formula.age_degree:
        centre = predictor.coding.age_centre
        polynomial = f"polynomial of degree {formula.age_degree} in midpoint - {centre:.2f}"
        description.append(("age", polynomial))
    if len(formula.all_terms) == 3:
        description.append(("trend", _trend(posterior)))
    return description


def _prior_lines(predictor: Predictor, prior: priors.Prior) -> list[tuple[str, str]]:
    terms = predictor.formula.terms
    smoothed = [term for term in terms if prior[term] not in ("normal", "flat")]
    in_use = ["intercept_mean", "intercept_sd", "slope_sd", "noise_precision", *smoothed]
    in_use += [f"{term}_precision" for term in smoothed]
    description = priors.describe({name: value for name, value in prior.items() if name in in_use})
    for term in terms:
        if prior[term] == "normal":
            description.append((term, f"Normal(0, {prior['effect_sd']:.4g})"))
        elif prior[term] == "flat":
            description.append((term, f"fixed effects, Normal(0, {prior['intercept_sd']:.4g})"))
    if predictor.coefficient_names:
        coefficients = f"Normal(0, {prior['coefficient_sd']:.4g}) for a level or an sd"
        description.append(("covariates", coefficients))
    return description


def _trend(posterior: SurveyPosterior) -> str:
    """In words, what splits the common trend in a model that has all three terms."""
    prior = posterior.prior
    share = posterior.drift_share
    if share is not None:
        return f"drift share {share:g} to period, by assumption; the data cannot test this"
    causes = []
    if prior["period"] != "flat" or prior["cohort"] != "flat":
        causes.append("the program" if posterior.run.stan_file else "the priors")
    if posterior.predictor.coding.nodes["cohort"].rule == "group":
        causes.append("the assumption of no trend within a cohort group")
    return f"split by {' and '.join(causes)}; the data cannot test this"
