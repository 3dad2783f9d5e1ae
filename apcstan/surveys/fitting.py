"""`regress`, `ccrem` and `ccfem`: Bayesian models of survey respondents."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.errors import InputError, check_choice
from apcstan.files import PathLike
from apcstan.models import inference, preparation, priors, programs, released
from apcstan.models.edit_detection import Edits
from apcstan.models.outputs import OutputRules
from apcstan.models.table_model import resolve_share
from apcstan.surveys import (
    checks,
    constraints,
    edit_detection,
    family_checks,
    formula,
    sample,
    sandwich,
)
from apcstan.surveys.formula import Formula
from apcstan.surveys.model import SurveyModel
from apcstan.surveys.posterior import SurveyPosterior
from apcstan.surveys.predictor import Predictor
from apcstan.surveys.regression import Regression

_SMALL = 10_000_000  # draws times cells, below which an edited program's log_rate is kept anyway
_UNSETTLED = "The search for the least ABIC did not settle: try a simpler model."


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
    clusters: str | Sequence[str] | None = None,
    ages: tuple[float, float] | None = None,
    period_width: float | None = None,
    cohort_width: float | None = None,
    age_degree: int | None = None,
    drift_share: float | None = None,
    pool: bool = True,
    sheet: str | None = None,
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
    as_written: bool = False,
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
        clusters: The column of the units that were sampled first, such as villages, or several
            columns that together identify them. Intervals then allow for the likeness of a
            cluster's respondents. Without it they are taken as independent.
        ages: The first and last age to keep. Groups start at the first.
        period_width: Group periods to this many years.
        cohort_width: Group cohorts to this many years.
        age_degree: A polynomial of this degree takes the place of the age effect.
        drift_share: As in `fit`.
        pool: Merge respondents who share a predictor. The posterior is the same either way.
        sheet: Of a file that holds several sheets, datasets or R objects.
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
        as_written: As in `fit`.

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
        method=method,
        chains=chains,
        draws=draws,
        warmup=warmup,
        target_acceptance=target_acceptance,
        seed=seed,
        engine=engine,
        cores=cores,
        progress=progress,
        stan_data=stan_data,
        retry=retry,
        as_written=as_written,
    )
    covariates = sample.column_names(covariates, "covariate")
    model_formula = formula.formula_of(terms, covariates, interactions, age_degree)
    kinds = [formula.kinds(prior)[term] for term in model_formula.terms]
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
        clusters=clusters,
        ages=ages,
        age_width=age_width,
        period_width=period_width,
        cohort_width=cohort_width,
        may_group=share is None,
        pool=pool,
        sheet=sheet,
    )
    model = checked_model(survey, model_formula, prior, share)
    fit = fit_survey(model, options, stan_file)
    fit.diagnostics.warn()
    return fit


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
    kind: str,
    frame: pd.DataFrame | PathLike,
    outcome: str,
    age_degree: int,
    cohort_width: float,
    options: dict[str, Any],
) -> Regression:
    """`regress` with a polynomial in age, and this kind of prior for periods and cohort groups."""
    option_names = list(inspect.signature(regress).parameters)[2:]  # after frame and outcome
    for name in options:
        check_choice("option", name, option_names)
    requested = options.pop("prior", None) or {}
    if not isinstance(requested, Mapping):
        raise InputError(
            f"prior is {requested!r}, and this model sets it. Use regress(age_degree=2)."
        )
    prior = {"period": kind, "cohort": kind, **requested}
    return regress(
        frame, outcome, age_degree=age_degree, cohort_width=cohort_width, prior=prior, **options
    )


def checked_model(
    survey: sample.Survey, model_formula: Formula, prior: priors.PriorOption, share: float | None
) -> SurveyModel:
    """The model of the survey, unless these data cannot identify it."""
    predictor = Predictor(survey.coding, model_formula)
    resolved_prior = formula.resolve_prior(prior, survey)
    checks.check_terms(survey, predictor, resolved_prior)
    checks.check_covariates(survey, predictor)
    model = SurveyModel(survey, predictor, resolved_prior, share)
    checks.check_flat_terms(model)
    return model


@sampling.one_blas_thread()
def fit_survey(
    model: SurveyModel, options: sampling.Options, stan_file: PathLike | None = None
) -> Regression:
    """Sample and check a model. It is for the caller to warn of what the checks find."""
    choice = programs.choose("regression", stan_file, survey=True)
    data = model.data
    if released.is_released(choice.program):
        data = released.survey_data(data, model.guesses)
    prepared = preparation.prepare(choice, data, model.guesses, options)
    edits = edit_detection.detect_edits(model, prepared)
    is_edited = choice.own_file or any(edits)
    clusters = model.survey.clusters
    if clusters and (edits.own_predictor or edits.own_likelihood):
        part = "predictor" if edits.own_predictor else "likelihood"
        raise InputError(
            f"clusters= needs the predictor and the likelihood of regression.stan, and "
            f"{choice.program.path.name} has its own {part}. Edit only the priors, or leave out "
            "clusters= and give each cluster an effect in the program."
        )
    sampled = inference.sample(prepared, _output_rules(model, prepared, edits, is_edited))

    diagnostics = sampled.diagnostics
    has_abic = "rw2" not in model.kinds and not is_edited and not clusters
    score = model.least_abic() if has_abic else None
    if score and not score.converged:
        diagnostics = replace(diagnostics, problems=(*diagnostics.problems, _UNSETTLED))
    posterior = SurveyPosterior(
        family=model.survey.family,
        prior=model.prior,
        run=sampled.run,
        diagnostics=diagnostics,
        draws=sampled.variables,
        statistics=sampled.statistics,
        drift_share=model.share if sampled.has_drift_share else None,
        own_predictor=edits.own_predictor,
        own_likelihood=edits.own_likelihood,
        own_priors=edits.own_priors,
        survey=model.survey,
        formula=model.predictor.formula,
        score=score,
    )
    posterior = replace(posterior, diagnostics=family_checks.check_family(posterior))
    if clusters:
        posterior = sandwich.with_design_covariance(posterior, model, clusters)
    return Regression(posterior)


def _output_rules(
    model: SurveyModel, prepared: preparation.PreparedProgram, edits: Edits, is_edited: bool
) -> OutputRules:
    options = prepared.options
    is_small = options.chains * options.draws * len(model.survey.cells) < _SMALL
    return OutputRules(
        model.survey.family,
        is_edited,
        keep_log_rate=edits.own_predictor or (is_edited and is_small),
        constraints=constraints.of_survey(model, prepared),
        rename=model.split_by_term,
    )
