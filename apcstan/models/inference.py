"""From a program and its data to checked draws, by either method."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan import memory, sampling
from apcstan.arrays import Array
from apcstan.errors import ApcWarning, InputError, StanError, count_of, warn
from apcstan.models import diagnostics, released
from apcstan.models.families import NOISE_NAMES
from apcstan.models.programs import Choice
from apcstan.models.run import Run
from apcstan.progress import progress_bar, say
from apcstan.sampling import (
    duration,
    engine_choice,
    inputs,
    laplace,
    laplace_draws,
    plan,
    source,
    tuning,
)
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.engine import BuildError, Engine, Settings, UnsupportedError
from apcstan.sampling.source import Program

_GENERATED = "generated quantities"
# Outputs with an element for each cell, which unless they are parameters need no check.
_POINTWISE = {"log_rate", "log_lik"}
_UNMOVED = (
    "The generated quantities cannot be computed afresh, so the effects are as sampled. They meet "
    "soft constraints only to within constraint_sd, which widens their intervals."
)
_NOT_BUILT = "CmdStan could not build the program, so stanli sampled it. `apcstan doctor` says why."
_LEAST_WEIGHT = 0.05  # the share of the Laplace proposals that must count


@dataclass(frozen=True, eq=False)
class PreparedProgram:
    """A program with its data and, as far as they can be had, its density and its mode."""

    choice: Choice
    data: Mapping[str, Any]
    options: sampling.Options
    seed: int
    density: Density | None  # None where only CmdStan can run the model
    start: Array
    mode: laplace.Mode | None
    obstacle: str  # why there is no mode

    @property
    def names(self) -> dict[str, str]:
        """The variables that have another name in a fit, or none."""
        return released.NAMES if released.is_released(self.choice.program) else {}

    def probe_points(self, count: int) -> Array:
        """1 x count points around the mode, at which to find out what the program does."""
        spread = self._probe_spread()
        normal = np.random.default_rng(0).normal(size=(1, count, len(spread)))
        return self.start + spread * normal

    def _probe_spread(self) -> Array:
        if self.mode:
            spread = self.mode.target.points(self.mode.axes.spread(), np.array(0.3))
        else:
            spread = np.full(len(self.start), 0.1)
        if self.density is None:
            return spread
        # With large counts posterior sds are tiny, and a vague prior is flat over so short a move.
        for parameter in self.density.parameters.values():
            if parameter.role == "coefficient" and parameter.place.size:
                least = 0.3 * np.sqrt(np.mean(self.start[parameter.place] ** 2))
                spread[parameter.place] = np.maximum(spread[parameter.place], least)
        return spread

    def variables_at(self, points: Array, names: Iterable[str]) -> Variables:
        """The named variables at these points, as far as the program has them."""
        if self.density is None:
            return {}
        in_fit = self.names
        in_program = {new: old for old, new in in_fit.items()}
        variables = self.density.variables(points, (in_program.get(name, name) for name in names))
        return {in_fit.get(name, name): values for name, values in variables.items()}


@dataclass(frozen=True, eq=False)
class OutputRules:
    """What a model wants done with the program's variables."""

    family: str
    edited: bool
    own_predictor: bool
    keep_log_rate: bool
    move: Callable[[Variables], Variables]  # the effects, if they are there, onto their constraints
    rename: Callable[[Variables], Variables] = dict


@dataclass(frozen=True, eq=False)
class Sample:
    variables: Variables
    statistics: Variables
    diagnostics: diagnostics.Diagnostics
    run: Run


def prepare(
    choice: Choice,
    supplied: Mapping[str, Any],
    guesses: Mapping[str, Any],
    options: sampling.Options,
) -> PreparedProgram:
    """Join a program to the data that apcstan supplies and the user's, and seek its mode.

    Every error that can be found before sampling is raised here.
    """
    program = choice.program
    stan_data = options.stan_data or {}
    if not choice.own_file and set(stan_data) - set(program.declarations("data")):
        raise InputError("stan_data is for an edited program. Give stan_file= too.")
    data = inputs.for_program(program, supplied, stan_data)
    seed = sampling.new_seed() if options.seed is None else int(options.seed)

    density = _density(program, data, seed, options)
    if density is None:
        return PreparedProgram(
            choice, data, options, seed, None, np.empty(0), None, "only CmdStan runs it"
        )
    memory.check_room(
        f"{options.chains * options.draws:,} draws of {density.size:,} parameters",
        int(options.chains) * int(options.draws) * density.size,
        copies=3,
        advice="Give fewer draws= or chains=. The default of 4,000 in all is enough for most uses.",
    )
    guess = density.point(guesses)
    try:
        mode = laplace.approximate(density, guess, groups="S", observations=supplied.get("M", 0))
    except (laplace.NoModeError, np.linalg.LinAlgError) as error:
        refusal = density.refusal(guess)
        if refusal and _refuses_everywhere(density):
            raise StanError(refusal) from None
        return PreparedProgram(
            choice, data, options, seed, density, guess, None, refusal or str(error)
        )

    start = mode.point
    if _GENERATED in program.blocks:  # one that fails should do so now, and not after sampling
        density.variables(start[None, None], density.shapes)
    return PreparedProgram(choice, data, options, seed, density, start, mode, "")


def _density(
    program: Program, data: Mapping[str, Any], seed: int, options: sampling.Options
) -> Density | None:
    """As much of the program as stanli can run: all, all but the generated quantities, or none."""
    log_scales = released.LOG_SCALES if released.is_released(program) else ()
    for candidate in (program, program.with_blocks({_GENERATED: ""})):
        try:
            return Density(candidate, data, seed, log_scales)
        except UnsupportedError:
            if options.method == "laplace" or engine_choice.choose(options.engine).name == "stanli":
                raise
    return None


def _refuses_everywhere(density: Density) -> bool:
    """Whether the program refuses points such as a sampler would start from."""
    points = np.random.default_rng(0).uniform(-2, 2, (20, density.size))
    return all(density.refusal(point) for point in points)


def sample(prepared: PreparedProgram, report: OutputRules) -> Sample:
    options = prepared.options
    if options.method == "laplace":
        return _sample_by_laplace(prepared, report)
    engine = engine_choice.choose(options.engine)
    try:
        return _sample_by_nuts(prepared, report, engine, notes=())
    except BuildError:
        if engine_choice.required_engine(options.engine) or prepared.density is None:
            raise
        warn(_NOT_BUILT, ApcWarning)
    return _sample_by_nuts(prepared, report, engine_choice.choose("stanli"), notes=(_NOT_BUILT,))


def _base_settings(prepared: PreparedProgram) -> Settings:
    """The size and seed of the run, before any tuning."""
    return Settings(
        int(prepared.options.chains), int(prepared.options.draws), warmup=0, seed=prepared.seed
    )


def _sample_by_laplace(prepared: PreparedProgram, report: OutputRules) -> Sample:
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
    variables = _fit_variables(prepared, report, parameters, lean=True)
    checks = diagnostics.of_approximation(settings.chains * settings.draws, weight > _LEAST_WEIGHT)
    run = _record_run(prepared, report, settings, engine_choice.choose("stanli"), notes=())
    return Sample(variables, {}, checks, run)


def _sample_by_nuts(
    prepared: PreparedProgram, report: OutputRules, engine: Engine, notes: tuple[str, ...]
) -> Sample:
    """Sample in derived coordinates where that works, and otherwise as written."""
    program = prepared.choice.program
    base = _base_settings(prepared)
    obstacle = prepared.obstacle
    if prepared.mode:
        try:
            # Generated quantities that stanli lacks must be left in the program, for CmdStan.
            lean = prepared.mode.target.density.program is program
            in_coordinates = plan.in_coordinates(program, prepared.mode, base, lean)
            _say_if_long(in_coordinates, prepared.mode, prepared.options)
            return _sample_with_retry(prepared, report, engine, in_coordinates, notes)
        except plan.RewritingError as error:
            obstacle = str(error)
    note = f"The program was sampled as written, which can be slow: {obstacle}."
    as_written = plan.as_written(program, prepared.data, base, len(prepared.start))
    return _sample_with_retry(prepared, report, engine, as_written, (*notes, note))


def _say_if_long(chosen_plan: plan.Plan, mode: laplace.Mode, options: sampling.Options) -> None:
    settings = _with_options(chosen_plan.settings, options)
    minutes = duration.expected_seconds(chosen_plan, mode, settings) / 60
    if minutes > 1:
        say(
            options.progress,
            f"Sampling {chosen_plan.program.path.name} will take about "
            f"{count_of(round(minutes), 'minute')}. For a close approximation in a small part of "
            'that time, stop and give method="laplace" (--method laplace).',
        )


def _sample_with_retry(
    prepared: PreparedProgram,
    report: OutputRules,
    engine: Engine,
    chosen_plan: plan.Plan,
    notes: tuple[str, ...],
) -> Sample:
    """Follow the plan, and do so again with safer settings if the draws fail their checks."""
    options = prepared.options
    if not chosen_plan.lean and _GENERATED in prepared.choice.program.blocks:
        notes += (_UNMOVED,)

    def attempt(settings: Settings, verb: str, retry_notes: tuple[str, ...]) -> Sample:
        iterations = settings.chains * (settings.warmup + settings.draws)
        label = f"{verb} {chosen_plan.program.path.name}"
        with progress_bar(options.progress, iterations, label) as progress:
            draws = chosen_plan.run(engine, settings, progress)
        variables = _fit_variables(prepared, report, draws.variables, chosen_plan.lean)
        checks = diagnostics.of_chains(
            _variables_to_check(prepared.choice.program, variables),
            draws.statistics["diverging"],
            settings.target_acceptance,
        )
        if checks.problems:
            checks = replace(checks, problems=(*checks.problems, *retry_notes))
        run = _record_run(prepared, report, settings, engine, notes + retry_notes)
        return Sample(variables, draws.statistics, checks, run)

    settings = _with_options(chosen_plan.settings, options)
    first = attempt(settings, "Sampling", ())
    divergences = first.diagnostics.divergences
    rhat = first.diagnostics.max_rhat
    failed = divergences or rhat > diagnostics.MAX_RHAT
    if not failed or not options.retry:
        return first
    del first  # so that its draws are not in memory during the second run

    safer = tuning.for_retry(settings, bool(divergences), rhat)
    note = (
        f"A first run had {count_of(divergences, 'divergence')} and R-hat {rhat:.3f}, so it was "
        f"retried with a target acceptance of {safer.target_acceptance:g} and a longer warm-up."
    )
    return attempt(safer, "Retrying", (note,))


def _with_options(tuned: Settings, options: sampling.Options) -> Settings:
    """The tuned settings, apart from those that the user chose."""
    return replace(
        tuned,
        warmup=int(options.warmup or tuned.warmup),
        target_acceptance=float(options.target_acceptance or tuned.target_acceptance),
        cores=int(options.cores or sampling.available_cores()),
    )


def _variables_to_check(program: Program, variables: Variables) -> Variables:
    derived = _POINTWISE - set(program.declarations("parameters"))
    return {name: values for name, values in variables.items() if name not in derived}


def _fit_variables(
    prepared: PreparedProgram, report: OutputRules, draws: Variables, lean: bool
) -> Variables:
    """The variables of a fit. Effects move only if all that depends on them can follow."""
    names = dict(prepared.names)  # in a fit; a variable whose name there is empty is dropped
    if not report.keep_log_rate:
        names["log_rate"] = ""

    is_moved = False
    if lean and prepared.density:
        density = prepared.density
        moved = report.move(draws)
        if report.own_predictor and not _have_same_rates(prepared, density, draws, moved):
            moved = draws
        missing = [name for name in density.shapes if name not in draws and names.get(name, name)]
        draws = moved
        is_moved = not (missing or prepared.names)  # else more effects may have come to light
        if missing:
            draws = moved | density.variables(density.points(moved), missing)

    variables = {}
    for name, values in draws.items():
        name_in_fit = names.get(name, name)
        if name_in_fit:
            variables[name_in_fit] = values
    if not (is_moved or report.own_predictor or _GENERATED in prepared.choice.program.blocks):
        variables = report.move(variables)
    return _name_noise(report.rename(variables), report.family)


def _have_same_rates(
    prepared: PreparedProgram, density: Density, first: Variables, second: Variables
) -> bool:
    """Whether two sets of parameters give the same log rates, judged by a few draws."""

    def log_rate(parameters: Variables) -> Array:
        few_draws = {name: values[:1, :5] for name, values in parameters.items()}
        return prepared.variables_at(density.points(few_draws), ["log_rate"])["log_rate"]

    return np.allclose(log_rate(first), log_rate(second), rtol=1e-9, atol=1e-9)


def _name_noise(variables: Variables, family: str) -> Variables:
    """The variables with a single noise_sd under the family's name for it, and a zero one gone."""
    if "noise_sd" not in variables:
        return variables
    noise = variables["noise_sd"]
    others = {name: values for name, values in variables.items() if name != "noise_sd"}
    is_single = noise.shape[2:] in ((), (1,)) and noise.size > 0
    if not is_single or family not in NOISE_NAMES:
        return variables if noise.any() else others

    # A variable that the program itself has under either name is left as it is.
    sd = noise.reshape(noise.shape[:2])
    others.setdefault(NOISE_NAMES[family], sd)
    if family == "negbin":
        others.setdefault("shape", sd**-2)
    return others


def _record_run(
    prepared: PreparedProgram,
    report: OutputRules,
    settings: Settings,
    engine: Engine,
    notes: tuple[str, ...],
) -> Run:
    run = Run(
        method=prepared.options.method,
        chains=settings.chains,
        draws=settings.draws,
        warmup=settings.warmup,
        target_acceptance=settings.target_acceptance,
        seed=prepared.seed,
        engine=engine.version(),
        notes=notes,
    )
    if not report.edited:
        return run
    program = prepared.choice.program
    includes = {name: source.text(path) for name, path in program.includes.items()}
    code = source.text(program.path)
    return replace(run, stan_file=program.path.name, stan_code=code, stan_includes=includes)
