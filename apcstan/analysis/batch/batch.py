"""`fit_many`: a fit or a comparison for each population."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from apcstan import sampling
from apcstan.analysis import comparison
from apcstan.analysis.batch import executors
from apcstan.analysis.batch.store import Store
from apcstan.analysis.batch.task import COLUMNS, COMPARED, Outcome, Task, failure, seed_for
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import (
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    check_choice,
    check_whole,
    count_of,
    listing,
    warn,
)
from apcstan.files import PathLike
from apcstan.loading import load
from apcstan.models import fitting, programs
from apcstan.models.families import CODES
from apcstan.models.fit import Fit
from apcstan.progress import progress_bar
from apcstan.reading.populations import Name, Populations
from apcstan.reading.strata import StackOptions
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.sampling import engine_choice, source
from apcstan.tables.labels import text_of

_COLUMN_TYPES = {"divergences": "Int64", "cells": "Int64", "seed": "Int64", "error": object}


@dataclass(frozen=True, eq=False, repr=False)
class Batch(Printed):
    """Made by `apcstan.fit_many`. `table` has a row for each population, in order of name."""

    table: pd.DataFrame
    by: tuple[str, ...]
    seed: int
    resumed: int  # how many results were found in `out`, and not fitted again
    out: Path | None

    def load(self, *name: Any) -> Fit:
        """A population's fit from `out`, by its value in each `by` column."""
        key = tuple(map(text_of, name))
        path = None if self.out is None else Store(self.out).fit_of(key)
        if path is None:
            raise InputError(f"There is no saved fit for {listing(key)}. Fits are kept in out=.")
        return load(path)

    def _summary_text(self) -> str:
        failed = self.table["error"].notna().sum()
        converged = self.table["converged"].sum()
        retried = self.table["retried"].sum()
        unconverged = len(self.table) - converged - failed
        counts = (
            f"{converged:,} converged ({retried:,} on a second run), "
            f"{unconverged:,} did not, {failed:,} failed"
        )
        lines = [("fits", counts), ("seed", str(self.seed))]
        if self.out:
            lines.append(("saved", f"in {self.out}; {self.resumed:,} were there already"))
        return describe(f"Batch of {count_of(len(self.table), 'population')}", lines)

    def _tables(self) -> list[pd.DataFrame]:
        shown = [*self.by, "verdict", "net_drift", "converged", "max_rhat", "dispersion"]
        return [self.table[[column for column in shown if column in self.table]]]

    def __repr__(self) -> str:
        return f"{self._summary_text()}\n\n{tabulated(self._tables()[0], index=False, most=20)}"


@takes_exposure_second
def fit_many(
    frame: pd.DataFrame | PathLike,
    by: str | Sequence[str] = "place",
    executor: Any = None,
    out: PathLike | None = None,
    *,
    compare: bool = False,
    keep_fits: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> Batch:
    """Fit each population of a table. One that fails is a row with its `error`.

    Args:
        frame: A DataFrame or path that holds all the populations.
        by: The column or columns that tell populations apart.
        executor: Any `concurrent.futures` executor, or a Dask client. By default, local processes.
        out: A folder that gets each result as it finishes. A rerun fits only what is not there, or
            was made from other data or options.
        compare: Run `compare` for each, in place of `fit`.
        keep_fits: Whether `out` gets the draws too, for `Batch.load`.
        workers: How many local processes; or how many tasks the executor can run at once.
        scheduler: The address of a Dask scheduler.
        seed: Each population's own seed depends only on this and its name.
        progress: Whether to show a bar. With None only long runs get one.
        **fit_options: The options of `fit` and `read`. With `strata`, each population's strata are
            fitted together, and its row has the net drift of their total.

    Returns:
        A `Batch`, whose `table` has a row for each population.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> two = world[world["place"].isin(["Japan", "Spain"])]
        >>> options = dict(family="negbin", interaction=True, method="laplace", seed=1)
        >>> batch = apcstan.fit_many(two, workers=1, **options)
        >>> batch.table["place"].tolist()
        ['Japan', 'Spain']
    """
    if executor is not None and (scheduler is not None or not hasattr(executor, "submit")):
        raise InputError("Give either a concurrent.futures executor or the address scheduler=.")
    if workers is not None:
        workers = check_whole("workers", workers, 1)
    if seed is not None:
        seed = check_whole("seed", seed, 0, 2**32 - 1)

    for_fit = {name: value for name, value in fit_options.items() if name in fitting.OPTIONS}
    for_read = {name: value for name, value in fit_options.items() if name not in for_fit}
    populations = Populations.of(frame, by, for_read, fitting.OPTIONS, for_fit.get("strata"))
    for column in populations.by:
        if column in COLUMNS or column in COMPARED:
            raise InputError(f"The results have a column {column!r} of their own. Rename yours.")
    StackOptions.of(for_fit)  # refuses bad ones once, and not for each population
    recipe = _recipe(for_fit, bool(compare))
    store = None if out is None else Store(Path(out).expanduser())
    job = _Job(populations, recipe, store, keep_fits=bool(store and keep_fits))

    # The limit on BLAS is set here because an executor's threads may not be allowed to set it.
    with store.lock() if store else nullcontext(), sampling.one_blas_thread():
        if store:
            seed = store.settle_seed(seed, sampling.new_seed())
        elif seed is None:
            seed = sampling.new_seed()
        results = executors.results(job.tasks(seed), executor, workers, scheduler)
        with closing(results), progress_bar(progress, len(populations.names), "Populations") as bar:
            for task, outcome in results:
                job.record(task, outcome)
                if bar:
                    bar(len(job.rows))
    _warn_of_problems(job.rows)
    return Batch(job.table(), populations.by, seed, job.resumed, store.folder if store else None)


class _Recipe(NamedTuple):
    """The parts of a task that all populations share, in a form that any machine can follow."""

    options: dict[str, Any]
    program: dict[str, str]  # an edited program and its includes, by relative path
    compare: bool
    environment: str  # the engine and the shipped programs


@dataclass(eq=False)
class _Job:
    """A batch in progress: it hands out tasks, and gathers a row for each population."""

    populations: Populations
    recipe: _Recipe
    store: Store | None
    keep_fits: bool
    rows: dict[Name, dict[str, Any]] = field(default_factory=dict)
    resumed: int = 0

    def tasks(self, seed: int) -> Iterator[Task]:
        """The tasks to do. A population that is unreadable, or was saved, gets its row at once."""
        for name in self.populations.names:
            try:
                task = self._task(name, seed)
            except InputError as error:
                self._keep(name, None, failure(error))
                continue
            saved_row = self.store.recall(task) if self.store else None
            if saved_row:
                self.rows[name] = saved_row
                self.resumed += 1
            else:
                yield task

    def record(self, task: Task, outcome: Outcome) -> None:
        # A failure is saved with no fingerprint, so that the next run tries it again.
        resumable = self.store and "error" not in outcome.row
        self._keep(task.name, task.fingerprint() if resumable else None, outcome)

    def table(self) -> pd.DataFrame:
        columns = COMPARED + COLUMNS if self.recipe.compare else COLUMNS
        table = pd.DataFrame([self.rows[name] for name in self.populations.names], columns=columns)
        table["retried"] = table["retried"].eq(True)  # it is missing in the row of a failure
        return self.populations.labels.join(table.astype(_COLUMN_TYPES))

    def _task(self, name: Name, seed: int) -> Task:
        options = self.recipe.options
        return Task(
            name=name,
            table=self.populations.read(name, StackOptions.of(options)),
            options=options | {"seed": seed_for(seed, name)},
            program=self.recipe.program,
            compare=self.recipe.compare,
            keep_fit=self.keep_fits,
            environment=self.recipe.environment,
        )

    def _keep(self, name: Name, fingerprint: str | None, outcome: Outcome) -> None:
        self.rows[name] = outcome.row
        if self.store:
            self.store.keep(name, fingerprint, outcome)


def _recipe(fit_options: Mapping[str, Any], compare: bool) -> _Recipe:
    """Options are refused now, if every population would refuse them."""
    options = {name: value for name, value in fit_options.items() if value is not None}
    sampler = sampling.Options.from_keywords(options)
    check_choice("family", options.get("family", "poisson"), CODES)
    if compare:
        comparison.check_options(options)
    choice = programs.choose(options.get("model", "apc"), options.pop("stan_file", None))
    texts = _program_texts(choice.program) if choice.own_file else {}

    models: Sequence[str] = [name for name in programs.JOINT if name in options]
    if options.get("interaction"):
        models = ["interaction"]
    elif not models:
        models = comparison.MODELS if compare else [choice.model]
    environment = choice.program.fingerprint(
        *(programs.load_shipped(model).text for model in models)
    )
    if sampler.method == "nuts":
        engine = engine_choice.choose(sampler.engine)
        # Left to choose, a worker may find that an edited program needs CmdStan.
        options["engine"] = engine_choice.required_engine(sampler.engine) or "auto"
        environment += engine.version()
    return _Recipe(options, texts, compare, environment)


def _program_texts(program: source.Program) -> dict[str, str]:
    """The text of a program and then of each include, by relative path."""
    texts = {program.path.name: source.text(program.path)}
    for name, path in program.includes.items():
        if Path(name).is_absolute() or ".." in Path(name).parts:
            raise InputError(
                f"A batch cannot send {path} to its workers. Put it beside the program."
            )
        texts[name] = source.text(path)
    return texts


def _warn_of_problems(rows: Mapping[Name, Mapping[str, Any]]) -> None:
    failed = [name for name, row in rows.items() if "error" in row]
    unconverged = [
        name for name, row in rows.items() if not row["converged"] and "error" not in row
    ]
    if failed:
        first_error = rows[min(failed)]["error"]
        warn(
            f"{len(failed):,} failed ({_few_names(failed)}). The first: {first_error}", DataWarning
        )
    if unconverged:
        warn(
            f"{len(unconverged):,} did not converge ({_few_names(unconverged)}); see notes.",
            ConvergenceWarning,
        )
    if misfit := _misfit_advice(rows.values()):
        warn(misfit, DispersionWarning)


def _misfit_advice(rows: Collection[Mapping[str, Any]]) -> str:
    """One warning for all the populations whose intervals are too narrow, or else nothing."""
    overdispersed = sum(bool(row.get("overdispersed")) for row in rows)
    remedies = [row["remedy"] for row in rows if row.get("remedy")]
    findings = []
    mends = []
    if overdispersed:
        populations = count_of(overdispersed, "population")
        findings.append(f"the counts of {populations} vary more than the family allows")
        mends.append('family="negbin"')
    if remedies:
        populations = count_of(len(remedies), "population")
        findings.append(f"the misfit of {populations} lasts from one period to the next")
        mends.append(remedies[0])
    if not findings:
        return ""
    finding = ", and ".join(findings).capitalize()
    return f"{finding}, so their intervals are too narrow. Try {' and '.join(mends)}."


def _few_names(names: Sequence[Name]) -> str:
    return listing(sorted(", ".join(name) for name in names), most=5)
