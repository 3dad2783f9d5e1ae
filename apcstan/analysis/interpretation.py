"""How to read the estimable functions of each kind of result, in words."""

from apcstan.errors import listing
from apcstan.models.fit import Fit, fit_view
from apcstan.models.result import Result
from apcstan.surveys.coding import Covariate
from apcstan.surveys.regression import Regression, survey_posterior

PROJECTED = (
    "The program's log_rate is not a sum of its effects. Local drifts are the slopes of log_rate "
    "itself. The net drift and the curves are those of its least-squares projection on age, period "
    "and cohort, in which change that differs by age shows in part as a cohort pattern."
)
ADDED_UP = (
    "These are of the strata's rates added up, so they also move when people shift between strata. "
    "Local drifts are the slopes of the total's log rate. The net drift and the curves are those "
    "of its least-squares projection on age, period and cohort."
)
WITH_INTERACTION = (
    "Local drifts are each age's whole slope, with its interaction. The net drift and the curves "
    "are of the part that the ages share, and their intervals allow for the ages' wandering."
)
ADJUSTED = "Drifts and curves are adjusted for {}: they are the change that is left beside that."

_BOUNDS_PROJECTED = (
    "The log rates are not a sum of effects, so the bounds are on their least-squares projection "
    "on age, period and cohort."
)
_GROUPED = (
    "Cohorts are grouped, so they are not exactly period less age, and these figures are only "
    "nearly free of the assumption that splits the trend."
)
_SURVEY = {
    "binomial": "Age curves and the fitted trend are probabilities. Drifts are changes in the "
    "odds, and the rate ratios of periods and cohorts are odds ratios.",
    "normal": "Age curves and the fitted trend are means. Drifts are in the outcome's own unit, "
    "and the rate ratios of periods and cohorts are differences from the reference.",
}
_COUNTS = "Age curves and the fitted trend are mean counts, and rate ratios are ratios of these."


def note_on(fit: Result, with_scales: bool = True) -> str:
    """A note on how to read the figures. It is empty for plain rates of one population."""
    if isinstance(fit, Regression):
        return _note_on_survey(fit, with_scales)
    if isinstance(fit, Fit):
        return _note_on_table(fit)
    return ""


def notes_on_bounds(fit: Result) -> list[str]:
    """How to read the bounds on a result's trends, where they are not plainly of its effects."""
    notes = []
    if isinstance(fit, Fit):
        if fit.own_predictor:
            notes.append(_BOUNDS_PROJECTED)
        elif fit.covariates:
            notes.append(f"The trends are adjusted for {listing(fit.covariates)}.")
    if isinstance(fit, Regression):
        posterior = survey_posterior(fit)
        coding = posterior.survey.coding
        if names := posterior.formula.covariates:
            notes.append(f"The trends are adjusted for {listing(names)}.")
        crossed = {name for _, name in posterior.formula.interactions}
        if crossed:
            held = [covariate for covariate in coding.covariates if covariate.name in crossed]
            notes.append(f"They are those of a respondent with {_baselines_text(held)}.")
        if coding.nodes["cohort"].rule == "group":
            notes.append(_GROUPED)
    return notes


def _note_on_table(fit: Fit) -> str:
    view = fit_view(fit)
    if view.scope.is_total:
        if view.joint.covariates:
            return f"{ADDED_UP} Nothing is adjusted for covariates."
        return ADDED_UP
    if fit.own_predictor:
        return PROJECTED
    sentences = []
    if view.posterior.has_interaction:
        sentences.append(WITH_INTERACTION)
    if fit.covariates:
        sentences.append(ADJUSTED.format(listing(fit.covariates)))
    return " ".join(sentences)


def _note_on_survey(fit: Regression, with_scales: bool) -> str:
    posterior = survey_posterior(fit)
    coding = posterior.survey.coding
    formula = posterior.formula
    sentences = []
    if with_scales:
        sentences.append(_SURVEY.get(fit.family, _COUNTS))
    covariates = [
        covariate for covariate in coding.covariates if covariate.name in formula.covariates
    ]
    if covariates:
        names = [covariate.name for covariate in covariates]
        subject = "Drifts and curves" if formula.interactions else "Age curves and the fitted trend"
        baselines = _baselines_text(covariates)
        sentences.append(ADJUSTED.format(listing(names)))
        sentences.append(f"{subject} are those of a respondent with {baselines}.")
    if "cohort" in fit.terms and coding.nodes["cohort"].rule == "group":
        sentences.append(_GROUPED)
    return " ".join(sentences)


def _baselines_text(covariates: list[Covariate]) -> str:
    return ", ".join(map(_baseline_text, covariates))


def _baseline_text(covariate: Covariate) -> str:
    """The value at which a covariate is held: its first level, or its centre."""
    if covariate.levels:
        return f"{covariate.name} = {covariate.levels[0]}"
    return f"{covariate.name} = {covariate.centre:.4g}"
