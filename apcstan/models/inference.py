"""From a program and its data to checked draws, by either method."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan import sampling
from apcstan.arrays import Array
from apcstan.errors import ApcWarning, InputError, StanError, counted, warn
from apcstan.models import diagnostics, released
from apcstan.models.families import NOISE_NAMES
from apcstan.models.programs import Choice
from apcstan.models.run import Run
from apcstan.progress import progress_bar
from apcstan.sampling import engine_choice, inputs, laplace, laplace_draws, plan, source, tuning
from apcstan.sampling.density import Density, UnsupportedError, Variables
from apcstan.sampling.engine import BuildError, Engine, Settings

_GENERATED = "generated quantities"
# Outputs with an element for each cell, which unless they are parameters need no check.
_POINTWISE = {"log_rate", "log_lik"}
_UNMOVED = (
    "The generated quantities cannot be computed afresh, so the effects are as sampled. They meet "
    "soft constraints only to within constraint_sd, which widens their intervals."
)
_LEAST_WEIGHT = 0.05  # the share of the Laplace proposals that must count


@dataclass(frozen=True, eq=False)
class Posed:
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

    def probes(self, count: int) -> Array:
        """1 x count points around the mode, at which to find out what the program does."""
        spread = np.full(len(self.start), 0.1)
        if self.mode:
            spread = self.mode.target.points(self.mode.axes.spread(), np.array(0.3))
        # With large counts posterior sds are tiny, and a vague prior is flat over so short a move.
        for parameter in self.density.parameters.values() if self.density else ():
            if parameter.role == "coefficient" and parameter.place.size:
                least = 0.3 * np.sqrt(np.mean(self.start[parameter.place] ** 2))
                spread[parameter.place] = np.maximum(spread[parameter.place], least)
        return self.start + spread * np.random.default_rng(0).normal(size=(1, count, len(spread)))

    def at(self, points: Array, names: Iterable[str]) -> Variables:
        """Those of the named variables that the program has."""
        own = {new: old for old, new in self.names.items()}
        found = (
            self.density.variables(points, (own.get(n, n) for n in names)) if self.density else {}
        )
        return {self.names.get(name, name): values for name, values in found.items()}


@dataclass(frozen=True, eq=False)
class Report:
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


def pose(
    choice: Choice, ours: Mapping[str, Any], guesses: Mapping[str, Any], options: sampling.Options
) -> Posed:
    """Every error that can be found before sampling is raised here."""
    program, theirs = choice.program, options.stan_data or {}
    if not choice.own_file and set(theirs) - set(program.declared("data")):
        raise InputError("stan_data is for an edited program. Give stan_file= too.")
    data = inputs.for_program(program, ours, theirs)
    seed = sampling.new_seed() if options.seed is None else int(options.seed)
    log_scales = released.LOG_SCALES * released.is_released(program)
    density = None
    for attempt in (program, program.with_blocks({_GENERATED: ""})):
        try:
            density = Density(attempt, data, seed, log_scales)
            break
        except UnsupportedError:
            if options.method == "laplace" or engine_choice.choose(options.engine).name == "stanli":
                raise
    if density is None:
        return Posed(choice, data, options, seed, None, np.empty(0), None, "only CmdStan runs it")
    start, mode, obstacle = density.point(guesses), None, ""
    try:
        mode = laplace.approximate(density, start, groups="S")
        start = mode.point
        density.variables(start[None, None], density.shapes if _GENERATED in program.blocks else ())
    except (laplace.NoModeError, np.linalg.LinAlgError) as error:
        obstacle = density.refusal(start) or str(error)
        others = np.random.default_rng(0).uniform(-2, 2, (20, len(start)))
        if density.refusal(start) and all(map(density.refusal, others)):
            raise StanError(obstacle) from None
    return Posed(choice, data, options, seed, density, start, mode, obstacle)


def sample(posed: Posed, report: Report) -> Sample:
    options = posed.options
    if options.method == "laplace":
        return _approximate(posed, report)
    engine = engine_choice.choose(options.engine)
    try:
        return _nuts(posed, report, engine, ())
    except BuildError:
        if engine_choice.demanded(options.engine) or posed.density is None:
            raise
        note = (
            "CmdStan could not build the program, so stanli sampled it. `apcstan doctor` says why."
        )
        warn(note, ApcWarning)
    return _nuts(posed, report, engine_choice.choose("stanli"), (note,))


def _approximate(posed: Posed, report: Report) -> Sample:
    shape = int(posed.options.chains), int(posed.options.draws)
    try:
        if posed.mode is None:
            raise laplace.NoModeError(posed.obstacle)
        points, weight = laplace_draws.draws(posed.mode, shape, np.random.default_rng(posed.seed))
    except laplace.NoModeError as error:
        raise StanError(
            f'{posed.choice.program.path} has no Laplace approximation: {error}. Use method="nuts".'
        ) from None
    density = posed.mode.target.density
    variables = _reported(posed, report, density.variables(points, density.parameters), True)
    checks = diagnostics.of_approximation(shape[0] * shape[1], weight > _LEAST_WEIGHT)
    run = _run(
        posed, report, Settings(*shape, 0, posed.seed, 0.0), engine_choice.choose("stanli"), ()
    )
    return Sample(variables, {}, checks, run)


def _nuts(posed: Posed, report: Report, engine: Engine, notes: tuple[str, ...]) -> Sample:
    program, obstacle = posed.choice.program, posed.obstacle
    base = Settings(int(posed.options.chains), int(posed.options.draws), 0, posed.seed)
    if posed.mode:
        try:
            # Generated quantities that stanli lacks must be left in the program, for CmdStan.
            lean = posed.mode.target.density.program is program
            way = plan.lifted(program, posed.mode, base, lean)
            return _attempts(posed, report, engine, way, notes)
        except plan.RewritingError as error:
            obstacle = str(error)
    note = f"The program was sampled as written, which can be slow: {obstacle}."
    way = plan.as_written(program, posed.data, base, len(posed.start))
    return _attempts(posed, report, engine, way, (*notes, note))


def _attempts(
    posed: Posed, report: Report, engine: Engine, way: plan.Plan, notes: tuple[str, ...]
) -> Sample:
    options = posed.options
    if not way.lean and _GENERATED in posed.choice.program.blocks:
        notes += (_UNMOVED,)
    settings = replace(
        way.settings,
        warmup=int(options.warmup or way.settings.warmup),
        target_acceptance=float(options.target_acceptance or way.settings.target_acceptance),
        cores=int(options.cores or sampling.available_cores()),
    )

    def attempt(settings: Settings, verb: str, retried: tuple[str, ...]) -> Sample:
        total = settings.chains * (settings.warmup + settings.draws)
        with progress_bar(options.progress, total, f"{verb} {way.program.path.name}") as progress:
            draws = way.run(engine, settings, progress)
        variables = _reported(posed, report, draws.variables, way.lean)
        derived = _POINTWISE - set(posed.choice.program.declared("parameters"))
        checked = {name: values for name, values in variables.items() if name not in derived}
        diverging, acceptance = draws.statistics["diverging"], settings.target_acceptance
        checks = diagnostics.of_chains(checked, diverging, acceptance)
        if checks.problems:
            checks = replace(checks, problems=(*checks.problems, *retried))
        run = _run(posed, report, settings, engine, notes + retried)
        return Sample(variables, draws.statistics, checks, run)

    result = attempt(settings, "Sampling", ())
    divergences, rhat = result.diagnostics.divergences, result.diagnostics.max_rhat
    if not options.retry or not (divergences or rhat > diagnostics.MAX_RHAT):
        return result
    del result
    safer = tuning.safer(settings, bool(divergences), rhat)
    note = (
        f"A first run had {counted(divergences, 'divergence')} and R-hat {rhat:.3f}, so it was "
        f"retried with a target acceptance of {safer.target_acceptance:g} and a longer warm-up."
    )
    return attempt(safer, "Retrying", (note,))


def _reported(posed: Posed, report: Report, drawn: Variables, lean: bool) -> Variables:
    """The variables of a fit. Effects move only if all that depends on them can follow."""
    names, density = posed.names | ({} if report.keep_log_rate else {"log_rate": ""}), posed.density
    if lean and density:
        moved = report.move(drawn)
        if report.own_predictor:
            some = (density.points({n: v[:1, :5] for n, v in d.items()}) for d in (drawn, moved))
            before, after = (posed.at(points, ["log_rate"])["log_rate"] for points in some)
            moved = moved if np.allclose(before, after, 1e-9, 1e-9) else drawn
        rest = [name for name in density.shapes if name not in drawn and names.get(name, name)]
        drawn = moved | (density.variables(density.points(moved), rest) if rest else {})
    drawn = {new: values for name, values in drawn.items() if (new := names.get(name, name))}
    if not report.own_predictor and _GENERATED not in posed.choice.program.blocks:
        drawn = report.move(drawn)
    drawn = report.rename(drawn)
    noise = drawn.get("noise_sd", np.empty(0))
    if noise.shape[2:] in ((), (1,)) and noise.size and report.family in NOISE_NAMES:
        sd = drawn.pop("noise_sd").reshape(noise.shape[:2])
        shape = {"shape": sd**-2} if report.family == "negbin" else {}
        drawn = drawn | {NOISE_NAMES[report.family]: sd} | shape | drawn
    elif not noise.any():
        drawn.pop("noise_sd", None)
    return drawn


def _run(
    posed: Posed, report: Report, settings: Settings, engine: Engine, notes: tuple[str, ...]
) -> Run:
    program = posed.choice.program
    run = Run(
        posed.options.method,
        settings.chains,
        settings.draws,
        settings.warmup,
        settings.target_acceptance,
        posed.seed,
        engine.version(),
        notes=notes,
    )
    if not report.edited:
        return run
    includes = {name: source.text(path) for name, path in program.includes.items()}
    code = source.text(program.path)
    return replace(run, stan_file=program.path.name, stan_code=code, stan_includes=includes)
