"""`fit_many`: a fit or a comparison for each population."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from apcstan import sampling
from apcstan.analysis.batch import executors, released
from apcstan.analysis.batch.dispatch import Results, WorkersLostError
from apcstan.analysis.batch.job import NOT_FITTED, Job, recipe_of
from apcstan.analysis.batch.store import Store
from apcstan.analysis.batch.task import COLUMNS, COMPARED
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import (
    ConvergenceWarning,
    DataWarning,
    DispersionWarning,
    InputError,
    check_whole,
    count_of,
    listing,
    warn,
)
from apcstan.files import PathLike
from apcstan.loading import load
from apcstan.models import fitting
from apcstan.models.fit import Fit
from apcstan.progress import progress_bar
from apcstan.reading.populations import Name, Populations
from apcstan.reading.strata import StackOptions
from apcstan.reading.two_sources import takes_exposure_second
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
        if error := self._error_of(key):  # the folder may still have a fit of other options
            raise InputError(f"There is no saved fit for {listing(key)}. Its error: {error}")
        path = None if self.out is None else Store(self.out).fit_of(key)
        if path is None:
            raise InputError(f"There is no saved fit for {listing(key)}. Fits are kept in out=.")
        return load(path)

    def _error_of(self, key: Name) -> str:
        with_errors = self.table.dropna(subset="error")[[*self.by, "error"]]
        for *name, error in with_errors.itertuples(index=False):
            if tuple(map(text_of, name)) == key:
                return error
        return ""

    def _summary_text(self) -> str:
        errors = self.table["error"].dropna()
        unfitted = sum(error.startswith(NOT_FITTED) for error in errors)
        converged = self.table["converged"].sum()
        retried = self.table["retried"].sum()
        unconverged = len(self.table) - converged - len(errors)
        counts = (
            f"{converged:,} converged ({retried:,} on a second run), "
            f"{unconverged:,} did not, {len(errors) - unfitted:,} failed"
        )
        if unfitted:
            counts += f", {unfitted:,} NOT FITTED"
        lines = [("fits", counts), ("seed", str(self.seed))]
        if self.out:
            lines.append(("saved", self._saved_text()))
        return describe(f"Batch of {count_of(len(self.table), 'population')}", lines)

    def _saved_text(self) -> str:
        text = f"in {self.out}; {self.resumed:,} were there already"
        earlier = sum(notes.endswith(released.NOTE) for notes in self.table["notes"].dropna())
        if earlier:
            text += f", {earlier:,} of them from apcstan {released.VERSION} (see notes)"
        return text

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

    If the cluster or the executor is lost, the batch warns, and keeps the rows that it has. The
    `error` of each of the others starts with "Not fitted".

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
    recipe = recipe_of(for_fit, bool(compare))
    store = None if out is None else Store(Path(out).expanduser())
    job = Job(populations, recipe, store, keep_fits=bool(store and keep_fits))

    # The limit on BLAS is set here because an executor's threads may not be allowed to set it.
    with store.lock() if store else nullcontext(), sampling.one_blas_thread():
        if store:
            seed = store.settle_seed(seed, sampling.new_seed())
        elif seed is None:
            seed = sampling.new_seed()
        tasks = job.tasks(seed)
        try:
            _record_all(job, executors.results(tasks, executor, workers, scheduler), progress)
        except WorkersLostError as loss:
            job.give_up(tasks, f"{loss} {_how_to_resume(store, seed)}")
    _warn_of_problems(job.rows)
    return Batch(job.table(), populations.by, seed, job.resumed, store.folder if store else None)


def _record_all(job: Job, results: Results, progress: bool | None) -> None:
    total = len(job.populations.names)
    with closing(results), progress_bar(progress, total, "Populations") as bar:
        for task, outcome in results:
            job.record(task, outcome)
            if bar:
                bar(len(job.rows))


def _how_to_resume(store: Store | None, seed: int) -> str:
    if store:
        return "Run the batch again with the same out=, which fits only what is missing."
    return (
        f"Fit what is missing in a batch of its own with seed={seed}, for the same results. "
        "With out=, a rerun does that by itself."
    )


def _warn_of_problems(rows: Mapping[Name, Mapping[str, Any]]) -> None:
    errors = {name: row["error"] for name, row in rows.items() if "error" in row}
    unfitted = [name for name, error in errors.items() if error.startswith(NOT_FITTED)]
    failed = list(errors.keys() - unfitted)
    unconverged = [
        name for name, row in rows.items() if not row["converged"] and name not in errors
    ]
    if unfitted:
        reason = errors[unfitted[0]].removeprefix(NOT_FITTED).strip()
        warn(
            f"The batch ended early, with {len(unfitted):,} of {len(rows):,} not fitted "
            f"({_few_names(unfitted)}). {reason}",
            DataWarning,
        )
    if failed:
        first_error = errors[min(failed)]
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
