"""A survey fit in words: the lines that it prints, which its report quotes too."""

from apcstan.display import described
from apcstan.models import drift, edit_description
from apcstan.models.bayesian import run_lines
from apcstan.surveys import description
from apcstan.surveys.posterior import SurveyPosterior


def summary(posterior: SurveyPosterior) -> str:
    survey = posterior.survey
    lines = survey.lines()
    lines += description.lines(
        posterior.predictor, posterior.prior, posterior.drift_share, posterior.own_priors
    )
    if evidence := posterior.evidence:
        sizes = f"{evidence.parameters} parameters, {len(evidence.sds)} scales"
        lines.append(("ABIC", f"{evidence.abic:,.2f}; {sizes}"))
    lines += run_lines(posterior)
    lines += [("note", note) for note in survey.notes]
    return described(_title(posterior), lines) + edit_description.text(posterior.other_variables)


def assumption(posterior: SurveyPosterior) -> str:
    """What splits the common trend among age, period and cohort."""
    terms = posterior.formula.all_terms
    if len(terms) < 3:
        return drift.describe_missing_terms(terms)
    return description.trend(posterior.predictor, posterior.prior, posterior.drift_share)


def _title(posterior: SurveyPosterior) -> str:
    """The model and its family, as in "GAP model of kids, poisson family"."""
    name = f"{posterior.formula.name} model of {posterior.survey.coding.columns['outcome']}"
    if posterior.run.stan_file:
        name += f" as edited in {posterior.run.stan_file}"
    if posterior.own_likelihood:
        return f"{name}, with its own likelihood"
    return f"{name}, {posterior.family} family"
