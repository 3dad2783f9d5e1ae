"""From a prepared program to checked draws, by either method."""

from dataclasses import dataclass, replace

import numpy as np

from apcstan import sampling
from apcstan.errors import StanError, count_of, listing
from apcstan.models import diagnostics, edit_description, non_centring, outputs, peak_search
from apcstan.models.diagnostics import Diagnostics
from apcstan.models.outputs import OutputRules
from apcstan.models.preparation import PreparedProgram
from apcstan.models.run import Run
from apcstan.progress import progress_bar, say
from apcstan.sampling import (
    duration,
    engine_choice,
    generated,
    laplace,
    laplace_draws,
    plan,
    source,
    tuning,
)
from apcstan.sampling.density import Variables
from apcstan.sampling.engine import Engine, Settings
from apcstan.sampling.plan import Plan

# Outputs with an element for each cell, which unless they are parameters need no check.
_POINTWISE = {"log_rate", "log_lik"}
_AS_WRITTEN = "The program was sampled as written, which can be slow: {}."
_MOST_CELLS = 1000
_LEAST_WEIGHT = 0.05  # the share of the Laplace proposals that must count


@dataclass(frozen=True, eq=False)
class Sample:
    variables: Variables
    statistics: Variables
    diagnostics: Diagnostics
    run: Run
    has_drift_share: bool  # the program splits the drift as it was asked to
    failure: str  # the message of a generated quantity that failed at some draws

    def with_notes(self, *notes: str) -> "Sample":
        """The sample with these before its other notes."""
        return replace(self, run=replace(self.run, notes=(*notes, *self.run.notes)))


def sample(prepared: PreparedProgram, rules: OutputRules) -> Sample:
    if rules.edited:
        prepared = peak_search.at_highest_peak(prepared)
    if prepared.options.method == "laplace":
        result = _sample_by_laplace(prepared, rules)
    else:
        result = _sample_by_nuts(prepared, rules)
    if not rules.edited:
        return result
    shares = generated.undefined_shares(result.variables)
    undefined = edit_description.of_undefined(shares, result.failure)
    return replace(
        result,
        diagnostics=replace(result.diagnostics, undefined_problem=undefined),
        run=_with_program(result.run, prepared.choice.program),
    )


def _base_settings(prepared: PreparedProgram) -> Settings:
    """The size and seed of the run, before any tuning."""
    return Settings(
        int(prepared.options.chains), int(prepared.options.draws), warmup=0, seed=prepared.seed
    )


def _sample_by_laplace(prepared: PreparedProgram, rules: OutputRules) -> Sample:
    settings = replace(_base_settings(prepared), target_acceptance=0.0)
    shape = (settings.chains, settings.draws)
    try:
        if prepared.mode is None:
            raise laplace.NoModeError(prepared.obstacle)
        points, weight = laplace_draws.draw(
            prepared.mode, shape, np.random.default_rng(prepared.seed)
        )
    except laplace.NoModeError as error:
        raise StanError(
            f"{prepared.choice.program.path} has no Laplace approximation: {error}. "
            'Use method="nuts".'
        ) from None

    density = prepared.mode.target.density
    parameters = density.variables(points, density.parameters)
    del points  # which take as much memory again
    finding = peak_search.describe(prepared, parameters)
    result = outputs.of_draws(prepared, rules, parameters, is_lean=True)
    checks = diagnostics.of_approximation(settings.chains * settings.draws, weight > _LEAST_WEIGHT)
    if rules.edited:
        problem = non_centring.laplace_problem(non_centring.multiplying_scales(prepared))
        checks = replace(checks, problems=checks.problems + problem)
    run = _record_run(prepared, settings, engine_choice.choose("stanli"))
    return _assemble(result, {}, checks, run, finding)


def _sample_by_nuts(prepared: PreparedProgram, rules: OutputRules) -> Sample:
    """Sample in derived coordinates where that works, and otherwise as written."""
    if prepared.options.as_written:
        return _sample_as_written(prepared, rules)
    obstacle = prepared.obstacle
    if prepared.mode:
        try:
            return _sample_in_coordinates(prepared, rules, prepared.mode)
        except plan.RewritingError as error:
            obstacle = str(error)
    return _sample_as_written(prepared, rules).with_notes(_AS_WRITTEN.format(obstacle))


def _sample_in_coordinates(
    prepared: PreparedProgram, rules: OutputRules, mode: laplace.Mode
) -> Sample:
    """If an edited program fails even when it is retried, it may do better as written."""
    program = prepared.choice.program
    # Generated quantities that stanli lacks must be left in the program, for CmdStan.
    rewritten = plan.in_coordinates(
        program, mode, _base_settings(prepared), lean=not prepared.needs_cmdstan
    )
    scales = non_centring.multiplying_scales(prepared) if rules.edited else []
    is_small = _is_small(prepared)
    if scales and is_small and _diverges_in_trial(prepared, rewritten):
        note = _AS_WRITTEN.format(f"it multiplies coefficients by {listing(scales)}")
        return _sample_as_written(prepared, rules).with_notes(note)

    _say_if_long(rewritten, mode, prepared.options)
    result = _sample_with_retry(prepared, rules, rewritten)
    if not (rules.edited and diagnostics.is_unmixed(result.diagnostics)):
        return result
    if not (prepared.options.retry and is_small):
        return _with_problem(result, "If the program is non-centred, try as_written=True.")

    as_written = _sample_as_written(prepared, rules)
    if not diagnostics.is_better(as_written.diagnostics, result.diagnostics):
        return _with_problem(result, "Sampled as written, the program did no better.")
    return as_written.with_notes(
        f"In derived coordinates the program had {diagnostics.mixing_text(result.diagnostics)}, "
        "so it was retried as written. as_written=True does that at once."
    )


def _is_small(prepared: PreparedProgram) -> bool:
    """Whether a run as written would take minutes at most, and so may be tried unasked."""
    return len(prepared.start) <= tuning.MOST_DENSE and prepared.data.get("N", 0) <= _MOST_CELLS


def _diverges_in_trial(prepared: PreparedProgram, rewritten: Plan) -> bool:
    settings = replace(_with_options(rewritten.settings, prepared.options), chains=4, draws=200)
    engine = prepared.engine
    rewritten.build(engine, prepared.options.progress)
    draws = rewritten.run(engine, settings, progress=None)
    return bool(draws.statistics["diverging"].any())


def _sample_as_written(prepared: PreparedProgram, rules: OutputRules) -> Sample:
    as_written = plan.as_written(
        prepared.choice.program,
        prepared.data,
        _base_settings(prepared),
        size=len(prepared.start),
        lean=not prepared.needs_cmdstan,
    )
    result = _sample_with_retry(prepared, rules, as_written)
    return replace(result, run=replace(result.run, as_written=True))


def _say_if_long(chosen_plan: Plan, mode: laplace.Mode, options: sampling.Options) -> None:
    settings = _with_options(chosen_plan.settings, options)
    minutes = duration.expected_seconds(chosen_plan, mode, settings) / 60
    if minutes > 1:
        say(
            options.progress,
            f"Sampling {chosen_plan.program.path.name} will take about "
            f"{count_of(round(minutes), 'minute')}. For a close approximation in a small part of "
            'that time, stop and give method="laplace" (--method laplace).',
        )


def _sample_with_retry(prepared: PreparedProgram, rules: OutputRules, chosen_plan: Plan) -> Sample:
    """Follow the plan, and do so again with safer settings if the chains have not mixed."""
    if prepared.mode and prepared.lower_peaks:
        chosen_plan = plan.from_mode(chosen_plan, prepared.mode)
    settings = _with_options(chosen_plan.settings, prepared.options)
    first = _attempt(prepared, rules, chosen_plan, settings, "Sampling")
    checks = first.diagnostics
    if not (diagnostics.is_unmixed(checks) and prepared.options.retry):
        return first
    del first  # so that its draws are not in memory during the second run

    safer = tuning.for_retry(settings, bool(checks.divergences), checks.max_rhat)
    note = (
        f"A first run had {diagnostics.mixing_text(checks)}, so it was retried with a target "
        f"acceptance of {safer.target_acceptance:g} and a longer warm-up."
    )
    second = _attempt(prepared, rules, chosen_plan, safer, "Retrying").with_notes(note)
    return second if second.diagnostics.ok else _with_problem(second, note)


def _attempt(
    prepared: PreparedProgram, rules: OutputRules, chosen_plan: Plan, settings: Settings, verb: str
) -> Sample:
    show_progress = prepared.options.progress
    engine = prepared.engine
    chosen_plan.build(engine, show_progress)
    iterations = settings.chains * (settings.warmup + settings.draws)
    label = f"{verb} {chosen_plan.program.path.name}"
    with progress_bar(show_progress, iterations, label) as progress:
        draws = chosen_plan.run(engine, settings, progress)

    finding = peak_search.describe(prepared, draws.variables)
    result = outputs.of_draws(prepared, rules, draws.variables, chosen_plan.lean)
    checks = diagnostics.of_chains(
        _variables_to_check(prepared.choice.program, result.variables),
        draws.statistics,
        settings.target_acceptance,
    )
    run = _record_run(prepared, settings, engine)
    return _assemble(result, draws.statistics, checks, run, finding)


def _assemble(
    result: outputs.Outputs,
    statistics: Variables,
    checks: Diagnostics,
    run: Run,
    peaks: peak_search.Finding,
) -> Sample:
    return Sample(
        result.variables,
        statistics,
        replace(checks, problems=(*checks.problems, *peaks.problems)),
        replace(run, notes=(*peaks.notes, *result.notes)),
        result.has_drift_share,
        result.failure,
    )


def _with_problem(result: Sample, problem: str) -> Sample:
    checks = replace(result.diagnostics, problems=(*result.diagnostics.problems, problem))
    return replace(result, diagnostics=checks)


def _with_options(tuned: Settings, options: sampling.Options) -> Settings:
    """The tuned settings, apart from those that the user chose."""
    return replace(
        tuned,
        warmup=int(options.warmup or tuned.warmup),
        target_acceptance=float(options.target_acceptance or tuned.target_acceptance),
        cores=int(options.cores or sampling.available_cores()),
    )


def _variables_to_check(program: source.Program, variables: Variables) -> Variables:
    """A derived quantity that is sometimes undefined says nothing against the chains."""
    unchecked = _POINTWISE | generated.undefined_shares(variables).keys()
    unchecked -= program.declarations("parameters").keys()
    return {name: values for name, values in variables.items() if name not in unchecked}


def _record_run(prepared: PreparedProgram, settings: Settings, engine: Engine) -> Run:
    return Run(
        method=prepared.options.method,
        chains=settings.chains,
        draws=settings.draws,
        warmup=settings.warmup,
        target_acceptance=settings.target_acceptance,
        seed=prepared.seed,
        engine=engine.version(),
    )


def _with_program(run: Run, program: source.Program) -> Run:
    includes = {name: source.text(path) for name, path in program.includes.items()}
    code = source.text(program.path)
    return replace(run, stan_file=program.path.name, stan_code=code, stan_includes=includes)
