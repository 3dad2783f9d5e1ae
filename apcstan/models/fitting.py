"""`fit`: a Bayesian model of a table."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from apcstan import sampling
from apcstan.errors import InputError, StanError
from apcstan.files import PathLike
from apcstan.models import (
    additive_effects,
    drift,
    edit_detection,
    family_checks,
    inference,
    preparation,
    priors,
    programs,
    released,
    shrinkage,
    table_constraints,
)
from apcstan.models.fit import Fit
from apcstan.models.fit_view import FitView
from apcstan.models.joint_model import JointModel
from apcstan.models.model_choice import DATA_OPTIONS, choose_model
from apcstan.models.outputs import OutputRules
from apcstan.models.posterior import COVARIATE_EFFECT, Posterior
from apcstan.models.run import from_json
from apcstan.models.table_model import TableModel
from apcstan.reading.reader import Data, as_table
from apcstan.reading.strata import STACK_OPTIONS, StackOptions, read_stack
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.sampling.density import Variables
from apcstan.sampling.source import GENERATED
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

_SMALL = 10_000_000  # draws times cells, up to which an edited program's log_rate is kept anyway


@takes_exposure_second
def fit(
    data: Data,
    model: str = "apc",
    *,
    strata: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    shared_exposure: bool | str | Sequence[str] | None = None,
    aggregates: str | Sequence[Any] | None = None,
    interaction: bool = False,
    family: str | None = None,
    prior: priors.PriorOption = None,
    drift_share: float | None = None,
    method: str = "nuts",
    chains: int = 4,
    draws: int = 1000,
    seed: int | None = None,
    engine: str = "auto",
    progress: bool | None = None,
    stan_file: PathLike | None = None,
    stan_data: Mapping[str, Any] | None = None,
    prior_only: bool = False,
    warmup: int | None = None,
    target_acceptance: float | None = None,
    cores: int | None = None,
    retry: bool = True,
    as_written: bool = False,
    **read_options: Any,
) -> Fit:
    """Fit a program in stan/ to a table, and warn if the result cannot be trusted.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes with `read_options`. As in `read`,
            a second that holds the exposure may follow it: `fit(deaths, exposures, "ap")`. So it
            may in `compare`, `backtest`, `fit_many`, `stan_data` and the classical estimators.
        model: "apc", "ap", "ac", "a", or the Gaussian "ridge" or "ridge_separate".
        strata: A column, or several, whose populations are fitted together by strata.stan.
        covariates: Columns of numbers or categories, each with a coefficient.
        shared_exposure: True if the strata divide the events of one population, as stages or
            causes do, and False if each has its own people; or those of the strata's columns that
            divide the events. By default the exposures decide.
        aggregates: Strata that are sums of others, and so are kept out of the fit and the total,
            beside those that are found by their events. [] says that there is none.
        interaction: Let each age wander from the sum of the effects, by interaction.stan. With
            family="negbin" it gives intervals that hold where change differs by age.
        family: "poisson", "negbin", "binomial" or "normal". None is Poisson for counts, and normal
            for rates (on their logs) or an outcome.
        prior: "rw2" (the default), "rw1", "iid", or a mapping of the names in docs/model.md.
        drift_share: The share of the common trend to call period: an assumption, 0.5 by default.
        method: "nuts", or "laplace" for a quick normal approximation.
        chains: How many independent runs of the sampler to make.
        draws: How many draws from the posterior to keep from each chain.
        seed: Repeats a run exactly. With None one is drawn, and kept as `fit.seed`.
        engine: "stanli", "cmdstan" or "auto".
        progress: Whether to show a bar. With None only long runs get one.
        stan_file: An edited copy of a program, or any that has `log_rate`.
        stan_data: The data that such a program adds, by name.
        prior_only: Leave out the likelihood.
        warmup: How many iterations tune each chain. Raise it if the fit does not converge.
        target_acceptance: Between 0 and 1. Raise it for smaller steps and fewer divergences.
        cores: How many chains run at once. It does not change the draws.
        retry: After divergences or a poor R-hat, run once more with safer settings.
        as_written: Run NUTS on the program's own parameters, and not in derived coordinates. It is
            slower for most programs, and can be better for one that is non-centred.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        A `Fit`, with `effects()`, `rates()`, `diagnostics` and `save()`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> fit.effects()["term"].unique().tolist()
        ['intercept', 'age', 'period', 'cohort']
        >>> len(fit.rates())  # 7 age groups in 14 periods
        98
    """
    of_stack = {
        "strata": strata,
        "covariates": covariates,
        "shared_exposure": shared_exposure,
        "aggregates": aggregates,
    }
    table, _ = table_and_options(data, read_options | of_stack, joint=True)
    options = {
        "model": model,
        "interaction": interaction,
        "family": family,
        "prior": prior,
        "drift_share": drift_share,
        "prior_only": prior_only,
        "stan_file": stan_file,
        "stan_data": stan_data,
        "method": method,
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "target_acceptance": target_acceptance,
        "seed": seed,
        "engine": engine,
        "cores": cores,
        "progress": progress,
        "retry": retry,
        "as_written": as_written,
    }
    result = fit_quietly(table, options)
    result.diagnostics.warn()
    return result


OPTIONS = list(inspect.signature(fit).parameters)[1:-1]


@takes_exposure_second
def stan_data(data: Data, model: str = "apc", **options: Any) -> dict[str, Any]:
    """The data that run stan/MODEL.stan in any Stan interface.

    With strata the program is strata.stan, with an interaction it is interaction.stan, and with
    covariates alone it is covariates.stan.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        model: As in `fit`.
        **options: `strata`, `aggregates`, `covariates`, `interaction`, `family`, `prior`,
            `drift_share` and `prior_only`, as in `fit`, and the options of `read`.

    Returns:
        A dict of numbers and lists, ready for `json.dumps`, under the names in the program's data
        block.

    Examples:
        >>> import apcstan
        >>> data = apcstan.stan_data(apcstan.datasets.puerto_rico(), "ap")
        >>> data["y"][0]  # births at ages 15-19 in 1950-1954
        56520
    """
    table, model_options = table_and_options(data, options, joint=True)
    if unused := sorted(set(model_options) - set(DATA_OPTIONS)):
        raise InputError(f"{unused[0]}= has no bearing on a program's data. Leave it out.")
    table_model, _ = choose_model(table, model_options | {"model": model})
    values = dict(table_model.data)
    y = values["y"]
    if (y == y.round()).all() and np.abs(y).max(initial=0) < 2**31:
        values["y"] = y.astype(int)  # for programs that count in ints
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def table_and_options(
    data: Data, keywords: Mapping[str, Any], joint: bool = False
) -> tuple[Table, dict[str, Any]]:
    """Read the table, and return the options of `fit`, for analyses that take both kinds.

    One that is `joint` takes strata and covariates too, and gets them in a `Stack`.
    """
    fit_options = {name: value for name, value in keywords.items() if name in OPTIONS}
    read_options = {name: value for name, value in keywords.items() if name not in OPTIONS}
    asked = StackOptions.of(fit_options)
    fit_options = {name: value for name, value in fit_options.items() if name not in STACK_OPTIONS}
    if asked.is_plain:
        return as_table(data, read_options, fit), fit_options
    if not joint:
        raise InputError(
            "This takes one population, and neither strata= nor covariates=. Leave them out, and "
            "pick a population with where=. fit() takes both."
        )
    return read_stack(data, asked, read_options, OPTIONS), fit_options


def fit_quietly(table: Table, options: Mapping[str, Any]) -> Fit:
    """`fit` without its warnings, for analyses that fit many times and report once.

    Strata and covariates must be in the table already.
    """
    assert isinstance(table, Stack) or not any(map(options.get, programs.JOINT))
    sampler = sampling.Options.from_keywords(options)
    model, choice = choose_model(table, options)
    if isinstance(model, JointModel):
        model.check_size(sampler.method)
    with sampling.one_blas_thread():
        return Fit(FitView.whole(_sample_posterior(model, choice, sampler)))


def _sample_posterior(
    model: TableModel, choice: programs.Choice, options: sampling.Options
) -> Posterior:
    data = model.data
    if released.is_released(choice.program):
        data = released.table_data(data, model.terms, model.guesses)
    prepared = preparation.prepare(choice, data, model.guesses, options)
    edits = edit_detection.detect_edits(model, prepared)
    sample = inference.sample(prepared, _output_rules(model, prepared, edits))
    draws = sample.variables

    own_predictor = edits.own_predictor
    if own_predictor:  # for a program that only CmdStan runs, this is the first sight of it
        edit_detection.check_log_rate(prepared, draws, len(model.table))
        own_predictor = not edit_detection.is_additive(model, draws)
    if "log_lik" in draws and draws["log_lik"].shape[2:] not in [(len(model.table),), (data["M"],)]:
        raise StanError(f"log_lik in {choice.program.path} must be a vector[M] or a vector[N].")

    effects = additive_effects.in_program(model.table, draws)
    name = _model_name(model, effects)
    stack, draws = _with_covariates(model, draws)
    added_data = {key: from_json(prepared.data[key].tolist()) for key in options.stan_data or ()}
    posterior = Posterior(
        family=model.family,
        prior=model.prior,
        run=replace(sample.run, stan_data=added_data or None),
        diagnostics=sample.diagnostics,
        draws=draws,
        statistics=sample.statistics,
        stack=stack,
        model=name,
        drift_share=model.share if sample.has_drift_share else None,
        prior_only=model.prior_only,
        own_predictor=own_predictor,
        own_likelihood=edits.own_likelihood,
        own_priors=edits.own_priors if name == model.name else edit_detection.ALL_PRIORS,
    )
    if model.prior_only:
        return posterior
    return _check(posterior, model)


def _output_rules(
    model: TableModel, prepared: preparation.PreparedProgram, edits: edit_detection.Edits
) -> OutputRules:
    program = prepared.choice.program
    is_edited = prepared.choice.own_file or any(edits) or GENERATED in program.blocks
    is_small = prepared.options.chains * prepared.options.draws * len(model.table) <= _SMALL
    keeps_log_rate = is_edited and (is_small or released.is_released(program))
    return OutputRules(
        model.family,
        is_edited,
        keep_log_rate=edits.own_predictor or keeps_log_rate,
        constraints=table_constraints.of_table(model, prepared),
    )


def _model_name(model: TableModel, effects: drift.Effects) -> str:
    """The fullest shipped model whose terms the program has, since an edit may add or drop one."""
    if model.name.startswith("ridge"):
        return model.name
    fitting_names = (name for name, terms in programs.TERMS.items() if set(terms) <= set(effects))
    return next(fitting_names, "apc")


def _with_covariates(model: TableModel, draws: Variables) -> tuple[Stack, Variables]:
    """The stack with the covariates that the program uses, and draws with their effects."""
    if not isinstance(model, JointModel):
        return Stack.of(model.table), draws
    if model.has_coefficients(draws):
        return model.table, draws | {COVARIATE_EFFECT: draws["coefficient"] / model.scale}
    draws = {name: values for name, values in draws.items() if values.size or name != "coefficient"}
    return Stack.of(model.table), draws


def _check(posterior: Posterior, model: TableModel) -> Posterior:
    """The posterior with the checks of the family and the priors, beside the sampler's."""
    name = "apc" if isinstance(model, JointModel) else model.name

    def fit_quickly(draws: int, **options: Any) -> Posterior:
        same = {"model": name, "family": model.family, "interaction": posterior.has_interaction}
        sampler = sampling.Options(method="laplace", chains=1, draws=draws, seed=posterior.run.seed)
        return _sample_posterior(*choose_model(model.table, same | options), sampler)

    fit_negbin = partial(fit_quickly, 400, family="negbin", prior=model.prior)
    posterior = family_checks.check_family(posterior, fit_negbin)
    holds_lines_down = any(model.prior.get(term) != "rw2" for term in model.terms)
    is_edited = posterior.own_likelihood or posterior.own_predictor
    if len(model.terms) == 1 or not holds_lines_down or is_edited:
        return posterior
    free = fit_quickly(2000, model="apc" if len(model.terms) == 3 else name)
    return posterior.with_drift_problem(shrinkage.problem(posterior, free))
