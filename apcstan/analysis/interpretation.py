"""How to read the estimable functions of each kind of result, in words."""

from apcstan.errors import listing
from apcstan.models.fit import Fit, fit_view
from apcstan.models.result import Result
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
ADJUSTED = "Drifts and curves are adjusted for {}: they are the change that is left beside that."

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
    if isinstance(fit, Regression):
        scales = [_SURVEY.get(fit.family, _COUNTS)] * with_scales
        return " ".join(scales + _on_respondents(fit))
    if not isinstance(fit, Fit):
        return ""
    if fit_view(fit).scope.is_total:
        return ADDED_UP + " Nothing is adjusted for covariates." * bool(
            fit_view(fit).joint.covariates
        )
    if fit.own_predictor:
        return PROJECTED
    return ADJUSTED.format(listing(fit.covariates)) if fit.covariates else ""


def _on_respondents(fit: Regression) -> list[str]:
    coding, formula, said = survey_posterior(fit).survey.coding, survey_posterior(fit).formula, []
    if used := [own for own in coding.covariates if own.name in formula.covariates]:
        held = (f"{c.name} = {c.levels[0] if c.levels else format(c.centre, '.4g')}" for c in used)
        what = "Drifts and curves" if formula.interactions else "Age curves and the fitted trend"
        said.append(ADJUSTED.format(listing([own.name for own in used])))
        said.append(f"{what} are those of a respondent with {', '.join(held)}.")
    return said + [_GROUPED] * ("cohort" in fit.terms and coding.nodes["cohort"].rule == "group")
