"""`fit_many`: a fit or a comparison for each population."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.analysis import comparison
from apcstan.analysis.batch import executors
from apcstan.analysis.batch.store import Store
from apcstan.analysis.batch.task import COLUMNS, COMPARED, Task, failure, seed_for
from apcstan.display import Printed, described, tabulated
from apcstan.errors import (
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    check_choice,
    check_whole,
    counted,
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
from apcstan.sampling import engine_choice, source
from apcstan.tables.labels import text_of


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
        if self.out is None or not (path := Store(self.out).fit_of(key)):
            raise InputError(f"There is no saved fit for {listing(key)}. Fits are kept in out=.")
        return load(path)

    def _summary_text(self) -> str:
        failed, converged = self.table["error"].notna().sum(), self.table["converged"].sum()
        counts = f"{converged:,} converged ({self.table['retried'].sum():,} on a second run), "
        counts += f"{len(self.table) - converged - failed:,} did not, {failed:,} failed"
        lines = [("fits", counts), ("seed", str(self.seed))]
        lines += [("saved", f"in {self.out}; {self.resumed:,} were there already")] * bool(self.out)
        return described(f"Batch of {counted(len(self.table), 'population')}", lines)

    def _tables(self) -> list[pd.DataFrame]:
        shown = [*self.by, "verdict", "net_drift", "converged", "max_rhat", "dispersion"]
        return [self.table[[column for column in shown if column in self.table]]]

    def __repr__(self) -> str:
        return f"{self._summary_text()}\n\n{tabulated(self._tables()[0], index=False, most=20)}"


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
        >>> batch = apcstan.fit_many(two, family="negbin", method="laplace", workers=1, seed=1)
        >>> batch.table["place"].tolist()
        ['Japan', 'Spain']
    """
    if executor is not None and (scheduler is not None or not hasattr(executor, "submit")):
        raise InputError("Give either a concurrent.futures executor or the address scheduler=.")
    workers = None if workers is None else check_whole("workers", workers, 1)
    seed = None if seed is None else check_whole("seed", seed, 0, 2**32 - 1)
    own = fitting.OPTIONS
    populations = Populations.of(
        frame, by, {k: v for k, v in fit_options.items() if k not in own}, own
    )
    for column in set(populations.by) & {*COLUMNS, *COMPARED}:
        raise InputError(f"The results have a column {column!r} of their own. Rename yours.")
    options, program, environment = _checked(
        {k: fit_options[k] for k in fit_options if k in own}, compare
    )
    joint = {name: options[name] for name in ("strata", "covariates") if name in options}
    store = None if out is None else Store(Path(out).expanduser())
    rows: dict[Name, dict[str, Any]] = {}
    resumed: list[Name] = []

    def tasks(seed: int) -> Iterator[Task]:
        for name in populations.names:
            try:
                table = populations.read(name, **joint)
            except InputError as error:
                rows[name] = failure(error).row
                if store:
                    store.keep(name, None, failure(error))
                continue
            own = options | {"seed": seed_for(seed, name)}
            task = Task(
                name, table, own, program, bool(compare), bool(store and keep_fits), environment
            )
            if store and (row := store.recall(task)):
                rows[name] = row
                resumed.append(name)
            else:
                yield task

    # The limit on BLAS is set here because an executor's threads may not be allowed to set it.
    with store.opened() if store else nullcontext(), sampling.one_blas_thread():
        fresh = sampling.new_seed()
        seed = store.seed(seed, fresh) if store else fresh if seed is None else seed
        stream: Any = executors.results(tasks(seed), executor, workers, scheduler)
        with closing(stream), progress_bar(progress, len(populations.names), "Populations") as bar:
            for task, outcome in stream:
                rows[task.name] = outcome.row
                if store:  # a failure is tried again by the next run
                    store.keep(
                        task.name, None if "error" in outcome.row else task.fingerprint(), outcome
                    )
                if bar:
                    bar(len(rows))
    _warn(rows)
    table = pd.DataFrame(
        [rows[n] for n in populations.names], columns=COMPARED * bool(compare) + COLUMNS
    )
    table = table.assign(retried=table["retried"].eq(True)).astype(_TYPES)
    table = populations.labels.join(table)
    return Batch(table, populations.by, seed, len(resumed), store.folder if store else None)


_TYPES = {"divergences": "Int64", "cells": "Int64", "seed": "Int64", "error": object}


def _checked(options: dict[str, Any], compare: bool) -> tuple[dict[str, Any], dict[str, str], str]:
    """Options that any machine can follow, refused now if every population would refuse them."""
    options = {name: value for name, value in options.items() if value is not None}
    sampler = sampling.Options.among(options)
    check_choice("family", options.get("family", "poisson"), CODES)
    if compare:
        comparison.check_options(options)
    choice = programs.choose(options.get("model", "apc"), options.pop("stan_file", None))
    program, texts = choice.program, {}
    if choice.own_file:
        texts = {program.path.name: source.text(program.path)}
        for name, path in program.includes.items():
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise InputError(
                    f"A batch cannot send {path} to its workers. Put it beside the program."
                )
            texts[name] = source.text(path)
    models = comparison.MODELS if compare else [choice.model]
    models = [name for name in ("strata", "covariates") if name in options] or models
    environment = program.fingerprint(*(programs.shipped(model).text for model in models))
    if sampler.method == "nuts":
        engine = engine_choice.choose(sampler.engine)
        options["engine"], environment = engine.name, environment + engine.version()
    return options, texts, environment


def _warn(rows: Mapping[Name, Mapping[str, Any]]) -> None:
    def those(test: Any) -> list[str]:
        return sorted(", ".join(name) for name, row in rows.items() if test(row))

    if failed := those(lambda row: "error" in row):
        first = next(rows[name]["error"] for name in sorted(rows) if "error" in rows[name])
        warn(f"{len(failed):,} failed ({listing(failed, 5)}). The first: {first}", DataWarning)
    if unsure := those(lambda row: not row["converged"] and "error" not in row):
        warn(
            f"{len(unsure):,} did not converge ({listing(unsure, 5)}); see notes.",
            ConvergenceWarning,
        )
    if wide := those(lambda row: row.get("overdispersed")):
        warn(
            f"The counts of {counted(len(wide), 'population')} vary more than the family allows, "
            "so "
            'their intervals are too narrow. Try family="negbin".',
            DispersionWarning,
        )
