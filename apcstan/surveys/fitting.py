"""`regress`, `ccrem` and `ccfem`: Bayesian models of survey respondents."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from apcstan import sampling
from apcstan.arrays import flat
from apcstan.errors import InputError, check_choice
from apcstan.files import PathLike
from apcstan.models import diagnostics, inference, priors, programs, released
from apcstan.models.table_model import resolve_share
from apcstan.surveys import checks, edit_detection, formula, sample
from apcstan.surveys.model import SurveyModel
from apcstan.surveys.posterior import SurveyPosterior
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.regression import Regression


def regress(
    frame: pd.DataFrame | PathLike,
    outcome: str,
    *,
    age: str = "age",
    period: str = "period",
    age_width: float | None = None,
    terms: str | Sequence[str] = "apc",
    covariates: str | Sequence[str] = (),
    interactions: Mapping[str, str | Sequence[str]] | None = None,
    family: str = "binomial",
    prior: priors.PriorOption = "rw1",
    method: str = "laplace",
    weights: str | None = None,
    weight_kind: str = "survey",
    ages: tuple[float, float] | None = None,
    period_width: float | None = None,
    cohort_width: float | None = None,
    age_degree: int | None = None,
    drift_share: float | None = None,
    pool: bool = True,
    chains: int = 4,
    draws: int = 1000,
    seed: int | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    stan_file: PathLike | None = None,
    stan_data: Mapping[str, Any] | None = None,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    cores: int | None = None,
    retry: bool = True,
) -> Regression:
    """Fit stan/regression.stan to a frame with a row for each respondent.

    Args:
        frame: A DataFrame or path with a row for each respondent.
        outcome: The column to be explained.
        age: The column of ages, in years or as labels such as "20-24".
        period: The column of years, labels or dates. Where there is no column "period", one called
            "year" is taken.
        age_width: Group ages to this many years.
        terms: Some of the letters of "apc".
        covariates: Columns of numbers, or of categories (text, True/False, dtype "category").
        interactions: The covariates with which each term varies, as {"cohort": ["sex"]}.
        family: "binomial", "poisson", "negbin" or "normal".
        prior: "rw1", "rw2", "iid", "normal" or "flat", or a mapping as in docs/surveys.md.
        method: "laplace" or "nuts".
        weights: A column of weights.
        weight_kind: "survey" weights are scaled to sum to each wave's Kish effective size.
            "frequency" weights count identical respondents, and are taken as they stand.
        ages: The first and last age to keep. Groups start at the first.
        period_width: Group periods to this many years.
        cohort_width: Group cohorts to this many years.
        age_degree: A polynomial of this degree takes the place of the age effect.
        drift_share: As in `fit`.
        pool: Merge respondents who share a predictor. The posterior is the same either way.
        chains: As in `fit`.
        draws: As in `fit`.
        seed: As in `fit`.
        engine: As in `fit`.
        progress: Whether to show a bar. With None only long runs get one.
        stan_file: As in `fit`.
        stan_data: As in `fit`.
        warmup: As in `fit`.
        target_acceptance: As in `fit`.
        cores: As in `fit`.
        retry: As in `fit`.

    Returns:
        A `Regression`, with `effects()`, `scales()`, `predict()` and `diagnostics`.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> women["mother"] = women["kids"] > 0
        >>> fit = apcstan.regress(women, "mother", age_width=4, ages=(18, 49), seed=1)
        >>> age = fit.effects().query("term == 'age'")["mean"]
        >>> bool(age.iloc[0] < age.iloc[-1])  # the youngest are less often mothers
        True
    """
    options = sampling.Options(
        method,
        chains,
        draws,
        warmup,
        target_acceptance,
        seed,
        engine,
        cores,
        progress,
        stan_data,
        retry,
    )
    covariates = sample.covariate_names(covariates)
    model = formula.formula_of(terms, covariates, interactions, age_degree)
    kinds = [formula.kinds(prior)[term] for term in model.terms]
    share = resolve_share(drift_share, kinds)
    survey = sample.prepare(
        frame,
        outcome,
        family,
        covariates,
        age=age,
        period=period,
        weights=weights,
        weight_kind=weight_kind,
        ages=ages,
        age_width=age_width,
        period_width=period_width,
        cohort_width=cohort_width,
        may_group=share is None,
        pool=pool,
    )
    result = fit_survey(checked_model(survey, model, prior, share), options, stan_file)
    result.diagnostics.warn()
    return result


def ccrem(
    frame: pd.DataFrame | PathLike,
    outcome: str,
    *,
    age_degree: int = 2,
    cohort_width: float = 5,
    **options: Any,
) -> Regression:
    """The cross-classified random-effects model of Yang and Land (2008).

    Age is a polynomial; periods and grouped cohorts are exchangeable, which assumes that neither
    has a trend.

    Args:
        frame: A DataFrame or path with a row for each respondent.
        outcome: The column to be explained.
        age_degree: The degree of the polynomial in age.
        cohort_width: Cohorts are grouped to this many years.
        **options: The options of `regress`.

    Returns:
        A `Regression`, whose `scales()` gives the variance components.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> women["mother"] = women["kids"] > 0
        >>> fit = apcstan.ccrem(women, "mother", ages=(18, 49), seed=1)
        >>> len(fit.effects().query("term == 'period'"))  # one for each survey
        8
    """
    return _cross_classified("iid", frame, outcome, age_degree, cohort_width, options)


def ccfem(
    frame: pd.DataFrame | PathLike,
    outcome: str,
    *,
    age_degree: int = 2,
    cohort_width: float = 5,
    **options: Any,
) -> Regression:
    """As `ccrem`, with a fixed effect for each period and cohort group.

    Only the grouping identifies it: it assumes that there is no trend within a cohort group.

    Args:
        frame: A DataFrame or path with a row for each respondent.
        outcome: The column to be explained.
        age_degree: The degree of the polynomial in age.
        cohort_width: Cohorts are grouped to this many years.
        **options: The options of `regress`.

    Returns:
        A `Regression`, with `effects()`, `scales()`, `predict()` and `diagnostics`.

    Examples:
        >>> import apcstan
        >>> women = apcstan.datasets.gss()
        >>> women["mother"] = women["kids"] > 0
        >>> fit = apcstan.ccfem(women, "mother", ages=(18, 49), seed=1)
        >>> len(fit.effects().query("term == 'period'"))  # one for each survey
        8
    """
    return _cross_classified("flat", frame, outcome, age_degree, cohort_width, options)


def _cross_classified(
    kind: str, frame: Any, outcome: str, degree: int, width: float, options: dict[str, Any]
) -> Regression:
    for name in options:
        check_choice("option", name, list(inspect.signature(regress).parameters)[2:])
    given = options.pop("prior", None) or {}
    if not isinstance(given, Mapping):
        raise InputError(f"prior is {given!r}, and this model sets it. Use regress(age_degree=2).")
    prior = {"period": kind, "cohort": kind, **given}
    return regress(frame, outcome, age_degree=degree, cohort_width=width, prior=prior, **options)


def checked_model(
    survey: sample.Survey, terms: formula.Formula, prior: priors.PriorOption, share: float | None
) -> SurveyModel:
    predictor, resolved = Predictor(survey.coding, terms), formula.resolve_prior(prior, survey)
    checks.check_terms(survey, predictor, resolved)
    checks.check_covariates(survey, predictor)
    model = SurveyModel(survey, predictor, resolved, share)
    checks.check_flat_terms(model)
    return model


@sampling.one_blas_thread()
def fit_survey(
    model: SurveyModel, options: sampling.Options, stan_file: PathLike | None = None
) -> Regression:
    survey, choice = model.survey, programs.choose("regression", stan_file, survey=True)
    old = released.is_released(choice.program)
    data = released.survey_data(model.data, model.guesses) if old else model.data
    prepared = inference.prepare(choice, data, model.guesses, options)
    own_predictor, own_likelihood, own_priors = edit_detection.examine(model, prepared)
    edited = choice.own_file or own_predictor or own_likelihood or bool(own_priors)
    keep = own_predictor or (edited and options.chains * options.draws * len(survey.cells) < 1e7)
    report = inference.OutputRules(
        survey.family, edited, own_predictor, keep, model.on_constraints, model.split_by_term
    )
    drawn = inference.sample(prepared, report)
    evidence, checks = None, drawn.diagnostics
    if "rw2" not in model.kinds and not edited:
        evidence = model.evidence()
        if not evidence.converged:
            unsettled = "The search for the least ABIC did not settle: try a simpler model."
            checks = replace(checks, problems=(*checks.problems, unsettled))
    result = SurveyPosterior(
        family=survey.family,
        prior=model.prior,
        run=drawn.run,
        diagnostics=checks,
        draws=drawn.variables,
        statistics=drawn.statistics,
        drift_share=model.share,
        own_predictor=own_predictor,
        own_likelihood=own_likelihood,
        own_priors=own_priors,
        survey=survey,
        formula=model.predictor.formula,
        evidence=evidence,
    )
    return Regression(replace(result, diagnostics=_checks(result, model)))


def _checks(result: SurveyPosterior, model: SurveyModel) -> diagnostics.Diagnostics:
    """Those of the sampler, with those of the family."""
    seen, checks, noise = (
        model.survey.likelihood,
        result.diagnostics,
        float(np.mean(result.noise_sd)),
    )
    if "log_rate" in result.draws:
        eta, sd = (
            result.draws["log_rate"].mean(axis=(0, 1)),
            result.draws["log_rate"].std(axis=(0, 1)),
        )
    else:
        stacked = flat(model.predictor.stack(result.draws))
        design, mean = (
            model.predictor.design(model.survey.cells, np.eye(stacked.shape[1])),
            stacked.mean(axis=0),
        )
        covariance = (stacked - mean).T @ (stacked - mean) / len(stacked)
        eta, sd = design.times(mean), np.sqrt(design.variances(covariance).clip(0))
    free = seen.observations - diagnostics.degrees(seen, eta, sd, noise)
    ratio = seen.pearson(eta, noise) / free if free >= 1 else np.nan
    wide = result.family == "poisson" and not result.own_likelihood
    wide = wide and ratio > max(diagnostics.CLEAR_DISPERSION, 1 + 3 * np.sqrt(2 / max(free, 1)))
    sparse = diagnostics.sparseness(seen, eta, sd) if checks.approximate else ()
    problem = diagnostics.overdispersion(ratio, "poisson") if wide else ""
    return replace(
        checks, problems=checks.problems + sparse, dispersion=ratio, dispersion_problem=problem
    )
