"""`fit`: a Bayesian model of a table."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from apcstan import sampling
from apcstan.errors import InputError, StanError
from apcstan.files import PathLike
from apcstan.models import (
    departures,
    diagnostics,
    drift,
    edit_detection,
    inference,
    observations,
    priors,
    programs,
    released,
    shrinkage,
)
from apcstan.models.fit import COVARIATES, Fit
from apcstan.models.joint_model import JointModel
from apcstan.models.run import from_json
from apcstan.models.strata_fit import Cells
from apcstan.models.table_model import TableModel
from apcstan.reading.reader import Data, as_table
from apcstan.reading.strata import read_stack
from apcstan.sampling.density import Variables
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

_MODELLING = ("family", "prior", "drift_share", "prior_only")
_SMALL = 10_000_000  # draws times cells, up to which an edited program's log_rate is kept anyway


def fit(
    data: Data,
    model: str = "apc",
    *,
    strata: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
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
    **read_options: Any,
) -> Fit:
    """Fit a program in stan/ to a table, and warn if the result cannot be trusted.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes with `read_options`.
        model: "apc", "ap", "ac", "a", or the Gaussian "ridge" or "ridge_separate".
        strata: A column, or several, whose populations are fitted together by strata.stan.
        covariates: Columns of numbers or categories, each with a coefficient.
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
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        A `Fit`, with `effects()`, `rates()`, `diagnostics` and `save()`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", method="laplace", seed=1)
        >>> fit.effects()["term"].unique().tolist()
        ['intercept', 'age', 'period', 'cohort']
        >>> len(fit.rates())  # 7 age groups in 14 periods
        98
    """
    table, _ = table_and_options(
        data, read_options | {"strata": strata, "covariates": covariates}, joint=True
    )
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
    )
    modelling = dict(zip(_MODELLING, (family, prior, drift_share, prior_only), strict=True))
    result = fit_model(*_asked(table, model, stan_file, modelling), options)
    result.diagnostics.warn()
    return result


OPTIONS = list(inspect.signature(fit).parameters)[1:-1]


def stan_data(data: Data, model: str = "apc", **options: Any) -> dict[str, Any]:
    """The data that run stan/MODEL.stan in any Stan interface.

    With strata the program is strata.stan, and with covariates alone it is covariates.stan.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        model: As in `fit`.
        **options: `strata`, `covariates`, `family`, `prior`, `drift_share` and `prior_only`, as in
            `fit`, and the options of `read`.

    Returns:
        A dict of numbers and lists, ready for `json.dumps`, under the names in the program's data
        block.

    Examples:
        >>> import apcstan
        >>> data = apcstan.stan_data(apcstan.datasets.puerto_rico(), "ap")
        >>> data["y"][0]  # births at ages 15-19 in 1950-1954
        56520
    """
    table, given = table_and_options(data, options, joint=True)
    for name in sorted(set(given) - set(_MODELLING)):
        raise InputError(f"{name}= has no bearing on a program's data. Leave it out.")
    made = _asked(table, model, None, given)[0].data
    whole = (made["y"] == made["y"].round()).all() and np.abs(made["y"]).max(initial=0) < 2**31
    made = made | {"y": made["y"].astype(int)} if whole else made  # for programs that count in ints
    return {name: np.asarray(value).tolist() for name, value in made.items()}


@sampling.one_blas_thread()
def fit_model(model: TableModel, choice: programs.Choice, options: sampling.Options) -> Fit:
    """`fit`, without its warnings, for analyses that fit many times and report once."""
    if isinstance(model, JointModel):
        model.check_size(options.method)
    result = _fitted(model, choice, options)
    return result.finished() if isinstance(result, Cells) else result


def _fitted(model: TableModel, choice: programs.Choice, options: sampling.Options) -> Fit:
    table, data = model.table, model.data
    if old := released.is_released(choice.program):
        data = released.table_data(data, model.terms, model.guesses)
    posed = inference.pose(choice, data, model.guesses, options)
    own_predictor, own_likelihood, own_priors = edit_detection.examine(model, posed)
    edited = choice.own_file or own_predictor or own_likelihood or bool(own_priors)
    edited = edited or "generated quantities" in choice.program.blocks
    small = options.chains * options.draws * len(table) <= _SMALL
    tolerance = model.data["constraint_sd"] * ("constraint_sd" in posed.data)
    report = inference.Report(
        model.family,
        edited,
        own_predictor,
        keep_log_rate=own_predictor or (edited and (small or old)),
        move=lambda variables: _on_constraints(model, variables, tolerance),
    )
    sample = inference.sample(posed, report)
    draws = sample.variables
    if own_predictor:  # for a program that only CmdStan runs, this is the first sight of it
        edit_detection.predictor(posed, draws, len(table))
        own_predictor = not edit_detection.is_additive(model, draws)
    if "log_lik" in draws and draws["log_lik"].shape[2:] not in [(len(table),), (data["M"],)]:
        raise StanError(f"log_lik in {choice.program.path} must be a vector[M] or a vector[N].")
    effects = edit_detection.effects_in(model, draws)
    present = (name for name, terms in programs.TERMS.items() if set(terms) <= set(effects))
    name = model.name if model.name.startswith("ridge") else next(present, "apc")
    covariates = None
    if isinstance(model, JointModel) and model.has(draws):
        draws = draws | {COVARIATES: draws["coefficient"] / model.scale}
        covariates = model.table.covariates
    elif isinstance(model, JointModel):
        draws = {n: values for n, values in draws.items() if values.size or n != "coefficient"}
    extra = {name: from_json(posed.data[name].tolist()) for name in options.stan_data or ()}
    kind: type[Fit] = Cells if isinstance(model, JointModel) else Fit
    result = kind(
        family=model.family,
        prior=model.prior,
        run=replace(sample.run, stan_data=extra or None),
        diagnostics=sample.diagnostics,
        _draws=draws,
        _statistics=sample.statistics,
        table=table,
        model=name,
        drift_share=model.share if _holds_share(model, effects, tolerance) else None,
        prior_only=model.prior_only,
        own_predictor=own_predictor,
        own_likelihood=own_likelihood,
        own_priors=own_priors if name == model.name else ("all",),
        _covariates=covariates,
    )
    return result if model.prior_only else replace(result, diagnostics=_checks(result, model))


def table_and_options(
    data: Data, keywords: Mapping[str, Any], joint: bool = False
) -> tuple[Table, dict[str, Any]]:
    """For analyses that take the keywords of both `read` and `fit`.

    One that is `joint` takes strata and covariates too, and gets them in a `Stack`.
    """
    own = {name: value for name, value in keywords.items() if name in OPTIONS}
    reading = {name: value for name, value in keywords.items() if name not in own}
    columns = [own.pop(name, None) for name in programs.JOINT]
    if all(one is None or (isinstance(one, list | tuple) and not one) for one in columns):
        return as_table(data, reading, fit), own
    if not joint:
        raise InputError(
            "This takes one population, and neither strata= nor covariates=. Leave them out, and "
            "pick a population with where=. fit() takes both."
        )
    return read_stack(data, columns[0], columns[1], reading, OPTIONS), own


def fit_as_given(table: Table, given: Mapping[str, Any]) -> Fit:
    """`fit_model`, from the keywords of `fit`. Strata and covariates must be in the table."""
    assert isinstance(table, Stack) or not any(map(given.get, programs.JOINT))
    modelling = {name: given[name] for name in _MODELLING if name in given}
    asked = _asked(table, given.get("model", "apc"), given.get("stan_file"), modelling)
    return fit_model(*asked, sampling.Options.among(given))


def _asked(
    table: Table, name: str, stan_file: PathLike | None, modelling: Mapping[str, Any]
) -> tuple[TableModel, programs.Choice]:
    """The model and its program."""
    if not isinstance(table, Stack):
        if name in programs.JOINT:
            raise InputError(f'model="{name}" needs to know the columns. Give them as {name}=.')
        choice = programs.choose(name, stan_file)
        return TableModel.of(table, choice.model, **modelling), choice
    own = "strata" if table.by else "covariates"
    choice = programs.choose(own if name == "apc" else name, stan_file)
    if name not in ("apc", own) or choice.model.startswith("ridge"):
        raise InputError(
            f'{own}= works with model="apc", and this is {choice.program.path.name}. Leave out '
            f"model=, or give an edited copy of {own}.stan as stan_file=."
        )
    for option, needed in (("strata", "stratum"), ("covariates", "X")):
        used = table.by if option == "strata" else table.covariates
        if used and needed not in choice.program.declared("data"):
            raise InputError(
                f"{choice.program.path} has no {needed} in its data, so it would ignore {option}=. "
                f"Edit a copy of {own}.stan."
            )
    return JointModel.asked(table, choice.model, **modelling), choice


def _holds_share(model: TableModel, effects: drift.Effects, tolerance: float) -> bool:
    if model.share is None or not set(model.terms) <= set(effects):
        return False
    midpoints = observations.midpoints_of(model.table, model.terms)
    return drift.is_held(drift.excess(effects, midpoints, model.share), tolerance)


def _on_constraints(model: TableModel, variables: Variables, tolerance: float) -> Variables:
    """Draws moved exactly onto the soft constraints. Those that an edit has replaced are left."""
    effects = edit_detection.effects_in(model, variables)
    if "intercept" not in effects:
        return variables
    if all(drift.is_held(v.mean(axis=-1), tolerance) for v in effects.values() if v.ndim > 2):
        effects = drift.centred(effects)
    if model.share is not None and _holds_share(model, effects, tolerance):
        midpoints = observations.midpoints_of(model.table, model.terms)
        effects = drift.with_share(effects, midpoints, model.share)
    if isinstance(model, JointModel):
        share = model.data["drift_share"]
        variables = variables | departures.on_constraints(model.table, variables, share, tolerance)
    return observations.with_effects(variables, effects)


def _checks(result: Fit, model: TableModel) -> diagnostics.Diagnostics:
    """Those of the sampler, with those of the family and the priors."""
    seen, cells, checks = model.likelihood, model.table.observed, result.diagnostics
    eta, noise = result._mean_predictor()[cells], float(np.mean(result._noise_sd()))
    step = -(-result.run.chains * result.run.draws * len(cells) // 200_000)
    step = min(step, max(result.run.draws // 25, 1))
    thinned = replace(result, _draws={name: v[:, ::step] for name, v in result._draws.items()})
    blocks = observations.blocks(cells, result.run.chains * result.run.draws // step + 1)
    sd = np.concatenate([thinned._predictor(block).std(axis=(0, 1)) for block in blocks])
    if seen.has_noise and not noise:  # an edit has dropped the family's own sd
        seen, noise = (
            (seen, np.nan) if seen.family == "normal" else (replace(seen, family="poisson"), 0)
        )
    ratio, problem = diagnostics.dispersion(
        seen, eta, noise, diagnostics.degrees(seen, eta, sd, noise)
    )
    checks = replace(
        checks, dispersion=ratio, dispersion_problem="" if result.own_likelihood else problem
    )
    if checks.approximate:
        checks = replace(checks, problems=checks.problems + diagnostics.sparseness(seen, eta, sd))
    shrinking = len(model.terms) > 1 and any(model.prior.get(term) != "rw2" for term in model.terms)
    if shrinking and not (result.own_likelihood or result.own_predictor):
        name = "apc" if len(model.terms) == 3 else model.name
        quick = sampling.Options("laplace", 1, 2000, seed=result.seed)
        name = "apc" if isinstance(model, JointModel) else name
        free = _fitted(*_asked(model.table, name, None, {"family": model.family}), quick)
        checks = replace(checks, drift_problem=shrinkage.problem(result, free))
    return checks
