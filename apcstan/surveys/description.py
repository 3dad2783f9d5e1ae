"""A survey model's priors and assumptions, in words."""

from apcstan.models import edit_description, priors
from apcstan.surveys.predictor import Predictor


def lines(
    predictor: Predictor, prior: priors.Prior, share: float | None, own: tuple[str, ...] = ()
) -> list[tuple[str, str]]:
    """`own` names the priors that the program does not follow."""
    formula = predictor.formula
    smoothed = [term for term in formula.terms if prior[term] not in ("normal", "flat")]
    keys = ["intercept_mean", "intercept_sd", "slope_sd", "noise_precision", *smoothed]
    keys += [f"{term}_precision" for term in smoothed]
    made = priors.describe({key: value for key, value in prior.items() if key in keys})
    fixed = {
        "normal": f"Normal(0, {prior['effect_sd']:.4g})",
        "flat": f"fixed effects, Normal(0, {prior['intercept_sd']:.4g})",
    }
    made += [(term, fixed[prior[term]]) for term in formula.terms if term not in smoothed]
    if predictor.coefficient_names:
        made.append(
            ("covariates", f"Normal(0, {prior['coefficient_sd']:.4g}) for a level or an sd")
        )
    made = edit_description.prior_lines(made, own)
    if formula.age_degree:
        centre = predictor.coding.age_centre
        made.append(
            ("age", f"polynomial of degree {formula.age_degree} in midpoint - {centre:.2f}")
        )
    if len(formula.terms) + bool(formula.age_degree) == 3:
        made.append(("trend", trend(predictor, prior, share)))
    return made


def trend(predictor: Predictor, prior: priors.Prior, share: float | None) -> str:
    return f"{_split(predictor, prior, share)}; the data cannot test this"


def _split(predictor: Predictor, prior: priors.Prior, share: float | None) -> str:
    if share is not None:
        return f"drift share {share:g} to period, by assumption"
    causes = [] if prior["period"] == prior["cohort"] == "flat" else ["the priors"]
    if predictor.coding.nodes["cohort"].rule == "group":
        causes.append("the assumption of no trend within a cohort group")
    return f"split by {' and '.join(causes)}"
