"""`backtest`: forecasts from earlier cut-offs, scored against what happened."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan import sampling
from apcstan.arrays import Array, positions
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import (
    ApcWarning,
    ConvergenceWarning,
    InputError,
    check_number,
    check_whole,
    listing,
    warn,
)
from apcstan.forecasting import baselines, damped_trend, refit
from apcstan.forecasting.baselines import Prediction
from apcstan.forecasting.choices import Choices, choices_for, choices_up_to
from apcstan.forecasting.extrapolation import Method
from apcstan.forecasting.forecast_view import ForecastView
from apcstan.forecasting.horizon import USUAL_PERIODS, parse_reach
from apcstan.forecasting.long_term import doubts
from apcstan.forecasting.methods import forecastable_view
from apcstan.forecasting.projection import Projection, project
from apcstan.forecasting.shocks import cells_in_years
from apcstan.models import fitting, intervals, kept_program
from apcstan.models.fit import Fit
from apcstan.models.fit_options import options_of, table_of
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import Posterior
from apcstan.models.scope import Scope, strata_of, with_label
from apcstan.models.totals import total_table
from apcstan.progress import progress_bar
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.reading.reader import Data
from apcstan.reading.strata import StackOptions
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.tables.grid import Grid
from apcstan.tables.stack import Stack
from apcstan.tables.table import Table

_USUAL_CUTOFFS = 4


# What plots and pages call each method.
METHOD_NAMES = {
    "model": "damped trend",
    "frozen": "frozen rates",
    "log-linear": "log-linear",
    "program": "the program's own",
    "lee-carter": "Lee-Carter",
}


class Subject(NamedTuple):
    """What a backtest is of."""

    model: str  # in words
    scope: Scope  # what was scored


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Printed):
    """Made by `apcstan.backtest`. `cells` has a row for each method, cut-off and cell.

    With strata, it has their columns first, and the scores are over the cells of all strata.

    The methods are, in order: "model", the default forecast; "frozen" and "log-linear", the
    simplest baselines; "program", the forecast with method="model"; and "lee-carter", fitted to
    each population's own data. `notes` says if "program" was left out or cannot be trusted.
    """

    cells: pd.DataFrame
    prob: float
    unit: str
    problems: tuple[str, ...]
    notes: tuple[str, ...] = ()
    _subject: Subject | None = None

    @property
    def table(self) -> pd.DataFrame:
        """By method and horizon: mae, crps, coverage, and mae `relative` to frozen rates.

        `relative_events` is that of the error in the number of events. High rates among few
        people, as at the oldest ages, count for little in it. It is NaN without an exposure.
        """
        return scores(self.cells, ["horizon"])

    @property
    def overall(self) -> pd.DataFrame:
        """The same over all horizons."""
        return scores(self.cells.assign(horizon=0), ["horizon"]).drop(columns="horizon")

    def _summary_text(self) -> str:
        model = self.overall.iloc[0]
        error = f"{model['relative']:.2f} times that of frozen rates"
        lines = [
            ("cut-offs", listing(f"{year:g}" for year in self.cells["cutoff"].unique())),
            ("error", error + _in_events(model["relative_events"])),
            ("coverage", f"{model['coverage']:.0%} by {self.prob:.0%} intervals"),
        ]
        for row in self.overall.itertuples():
            error = f"{row.relative:.2f}{_in_events(row.relative_events)}"
            score = f"error {error}, coverage {row.coverage:.0%}"
            if row.method == "program":
                lines.append(("program", f'{score}, for the forecast with method="model"'))
            elif row.method == "lee-carter":
                lines.append(("Lee-Carter", score))
        lines += [("note", text) for text in self.notes]
        lines += [("warning", text) for text in self.problems]
        return describe("Backtest", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def __repr__(self) -> str:
        return f"{self._summary_text()}\n\n{tabulated(self.table, index=False)}"


def subject_of(tested: Backtest) -> Subject | None:
    return tested._subject  # noqa: SLF001 - the one door to it


def scores_by_stratum(tested: Backtest) -> pd.DataFrame | None:
    """The `overall` scores of each stratum. None where the cells have no strata."""
    subject = subject_of(tested)
    if subject is None or not (subject.scope.strata or subject.scope.name):
        return None
    by = list(tested.cells.columns[: len(subject.scope.stack.by)])
    groups = tested.cells.groupby(by, sort=False)
    overall = {name: replace(tested, cells=cells).overall for name, cells in groups}
    return pd.concat(overall, names=[*by, None]).reset_index(by)


def _in_events(relative_error: float) -> str:
    return "" if np.isnan(relative_error) else f" ({relative_error:.2f} in events)"


def scores(cells: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores for each method and each group of the columns `by`."""
    grouped = cells.rename(columns={"error": "mae", "covered": "coverage"})
    grouped["events"] = cells["error"] * cells.get("exposure", np.nan)
    measures = ["mae", "crps", "coverage", "events"]
    means = grouped.groupby(["method", *by], sort=False)[measures].mean()
    frozen = means.loc["frozen"].reindex(means.index.droplevel(0))
    means["relative"] = means["mae"] / frozen["mae"].to_numpy()
    means["relative_events"] = means.pop("events") / frozen["events"].to_numpy()
    return means.reset_index()


@takes_exposure_second
def backtest(
    data: Data | Fit,
    periods: int | tuple[float, float] | None = None,
    *,
    horizon: int | None = None,
    cutoffs: Sequence[float] | None = None,
    prob: float = 0.9,
    long_term: float | str | Mapping[Any, float] | None = None,
    damping: float | None = None,
    start: str = "auto",
    shocks: Any = None,
    lookback: float | None = None,
    program: bool | None = None,
    **fit_options: Any,
) -> Backtest:
    """Refit to the periods up to each cut-off, and forecast those after it.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes. Or a fit, which gives its table
            and, unless `fit_options` has others, its program, family, priors and way of sampling.
            For a stratum or a total, all strata are refitted and only that is scored.
        periods: For a file or a frame, a pair is the first and the last year to keep, as in `read`.
            A number is the same as `horizon`.
        horizon: How many periods to forecast from each cut-off; 3 by default.
        cutoffs: Years. Each fit has the periods that start by then. By default, the last four that
            leave `horizon` periods to forecast.
        prob: The probability that each interval holds.
        long_term: As in `forecast`. "past" and the default go by the periods up to each cut-off.
        damping: As in `forecast`.
        start: As in `forecast`. This, `lookback` and named `shocks` hold for Lee-Carter too.
        shocks: As in `forecast`. A shock after a cut-off is scored like any other period.
        lookback: As in `forecast`.
        program: Whether to score method="model" too, which costs a second fit at each cut-off. Its
            rows are called "program", and those called "model" are the default forecast. With None
            it is scored if it can be run, and its faults go to `notes`; with True they are errors
            and warnings.
        **fit_options: The options of `fit` and `read`, but for `covariates`. With `strata`, each
            stratum's forecast from the joint fit is scored, and there is no "program".

    Returns:
        A `Backtest`, whose `table` scores each method at each horizon.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> quick = {"family": "negbin", "method": "laplace", "program": False, "seed": 1}
        >>> tested = apcstan.backtest(births, horizon=2, periods=(1950, 1999), **quick)
        >>> tested.cells["cutoff"].unique().tolist()
        [1974.0, 1979.0, 1984.0, 1989.0]
    """
    reach = parse_reach(periods, horizon)
    scope = None
    covariates = fit_options.get("covariates")
    run = None
    if isinstance(data, Fit):
        view = forecastable_view(data)
        run = view.joint.run
        scope = view.scope
        covariates = covariates or view.joint.covariates
        data = table_of(view.joint)
        fit_options = _options_to_repeat(view.joint, fit_options) | fit_options
    if not StackOptions(covariates=covariates).is_plain:
        raise InputError(
            "A backtest takes no covariates=, since a forecast would not have known their values. "
            "Leave them out, or give a fit without them."
        )
    table, options = fitting.table_and_options(data, fit_options | reach.read_options, joint=True)
    has_strata = isinstance(table, Stack)
    horizon = check_whole(reach.name, USUAL_PERIODS if reach.periods is None else reach.periods, 1)
    intervals.tails(prob)  # refuses a bad one before any fit
    choices = choices_for(table, damping, start, shocks, lookback, long_term)
    for text in doubts(choices.long_term, table):
        warn(text, ApcWarning)
    counts = _periods_up_to_cutoffs(table.grid, cutoffs, horizon, choices)
    if options.get("seed") is None:
        options["seed"] = sampling.new_seed()
    sampling.Options.from_keywords(options)  # refuses a bad seed before it is used
    if program not in (None, True, False):
        raise InputError(f"program is {program!r}. Give True or False; stan_file= takes a file.")
    if program and has_strata:
        raise InputError('program=True scores method="model", which takes no strata. Leave it out.')

    trial = _Trial(
        table=table,
        scope=scope if scope and scope.is_part else None,
        fit_options=options | {"progress": False},
        choices=choices,
        horizon=horizon,
        prob=prob,
        rng=np.random.default_rng([options["seed"], 4]),
        scores_program=not has_strata if program is None else bool(program),
        insists_on_program=bool(program),
    )
    frames = []
    with (
        kept_program.file_of(run) as kept_file,
        progress_bar(options.get("progress"), len(counts), "Cut-offs") as progress,
    ):
        trial.fit_options["stan_file"] = options.get("stan_file") or kept_file
        for done, count in enumerate(counts, 1):
            frames += trial.score_cutoff(count)
            if progress:
                progress(done)
    if trial.problems:
        warn(f"Some fits have not converged. {' '.join(trial.problems)}", ConvergenceWarning)
    # Lee-Carter's rows come after all others, which keep their places of earlier releases.
    frames.sort(key=lambda frame: frame["method"].iloc[0] == "lee-carter")
    if not frames:
        raise InputError("No cell after a cut-off has data to score. Give other cutoffs=.")
    cells = pd.concat(frames, ignore_index=True)
    if not trial.scores_program:  # scores over only some of the cut-offs could not be compared
        cells = cells[cells["method"] != "program"].reset_index(drop=True)
    return Backtest(
        cells, prob, table.unit, tuple(trial.problems), tuple(trial.notes), trial.subject
    )


def _options_to_repeat(posterior: Posterior, given: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's own options. Its priors may not suit another model, so they go with the model."""
    options = options_of(posterior) | {"stan_data": posterior.run.stan_data}
    if "model" in given:
        del options["prior"], options["interaction"]
    return options


def _periods_up_to_cutoffs(
    grid: Grid, cutoffs: Sequence[float] | None, horizon: int, choices: Choices
) -> list[int]:
    """For each cut-off, how many periods are fitted."""
    starts, period = np.unique(grid.period_low, return_inverse=True)
    if cutoffs is None:
        calm_periods = np.unique(period[~cells_in_years(grid, choices.shocks)])
        fewest = max(int(calm_periods[:LEAST_GROUPS][-1]) + 1, LEAST_GROUPS)
        counts = list(range(fewest, len(starts) - horizon + 1))[-_USUAL_CUTOFFS:]
    else:
        years = [check_number("a cut-off", year) for year in np.atleast_1d(cutoffs).tolist()]
        counts = sorted({int((starts <= year).sum()) for year in years})
    if not counts or counts[0] < LEAST_GROUPS or counts[-1] >= len(starts):
        raise InputError(
            f"A cut-off needs {LEAST_GROUPS} periods up to it and some to forecast after it, and "
            f"the {len(starts)} periods start at {starts[0]:g} to {starts[-1]:g}. Give other "
            "cutoffs=, or forecast fewer periods."
        )
    return counts


class _Split(NamedTuple):
    """A table, with any strata, on either side of a cut-off."""

    past: Table
    future: Stack  # the cells that some stratum has, at ages that some stratum had before
    horizon: Array  # of each future cell of a stratum
    cutoff: float

    @classmethod
    def of(cls, table: Table, count: int, horizon: int) -> "_Split":
        stack = Stack.of(table)
        _, period = np.unique(table.grid.period_low, return_inverse=True)
        past = table.take(positions(period < count))
        is_scored = (period >= count) & (period < count + horizon) & ~np.isnan(table.value)
        is_scored &= np.isin(table.grid.age_at, past.grid.age_at[past.observed])
        in_any_stratum = stack.by_stratum(is_scored).any(axis=0)
        return cls(
            past=past,
            future=stack.take(positions(np.tile(in_any_stratum, stack.count))),
            horizon=period[positions(in_any_stratum)] - count + 1,
            cutoff=float(past.grid.period_high.max() - 1),
        )


@dataclass(kw_only=True)
class _Trial:
    """A backtest under way, which gathers what must be said of it."""

    table: Table
    scope: Scope | None  # the stratum or the total to score, in place of every stratum
    fit_options: dict[str, Any]
    choices: Choices
    horizon: int
    prob: float
    rng: np.random.Generator
    scores_program: bool  # it turns False once method="model" has failed
    insists_on_program: bool
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    subject: Subject | None = None  # known after the first fit

    def score_cutoff(self, count: int) -> list[pd.DataFrame]:
        """Fit the first `count` periods, and score each method on those that follow."""
        split = _Split.of(self.table, count, self.horizon)
        choices = choices_up_to(split.past, self.choices)
        view = forecastable_view(fitting.fit_quietly(split.past, self.fit_options))
        self.problems += _at_cutoff(split.cutoff, view.joint.diagnostics.problems)
        model = f"{view.joint.name}, {view.joint.family} family"
        self.subject = Subject(model, self.scope or Scope.whole(Stack.of(self.table)))
        default = _project(view, split.future, damped_trend.extrapolate, choices)
        by_program = self._by_program(view, split, choices) if self.scores_program else None
        frames = []
        for population in self._populations(view):
            frames += self._score_population(population, split, default, by_program)
        return frames

    def _populations(self, view: FitView) -> Iterable[FitView]:
        if self.scope is None:
            return strata_of(view)
        return [view.at(replace(self.scope, stack=view.scope.stack))]

    def _score_population(
        self, population: FitView, split: _Split, default: Projection, by_program: Projection | None
    ) -> list[pd.DataFrame]:
        """A frame for each method, of the population's cells at ages that it had before."""
        past = population.table
        scope = replace(population.scope, stack=split.future)
        future = total_table(scope) if scope.is_total else split.future.part(*scope.indices)
        cells = future.observed
        cells = cells[np.isin(future.grid.age_at[cells], past.grid.age_at[past.observed])]
        if not len(cells):
            return []
        truth = future.take(cells)
        predictions = {
            "model": _prediction(ForecastView(default, population), cells),
            "frozen": baselines.frozen_rates(past, truth.grid),
            "log-linear": baselines.log_linear(past, truth.grid, self.rng),
        }
        if by_program:
            predictions["program"] = _prediction(ForecastView(by_program, population), cells)
        predictions["lee-carter"] = baselines.lee_carter(
            past, population.joint.family, truth, self.choices, population.joint.run.seed
        )
        place = {
            "cutoff": split.cutoff,
            "horizon": split.horizon[cells],
            "age": truth.grid.cell_labels("age"),
            "period": truth.grid.cell_labels("period"),
        }
        frames = [
            pd.DataFrame({"method": method} | place | _score(prediction, truth.value, self.prob))
            for method, prediction in predictions.items()
        ]
        exposure = truth.exposure if truth.kind == "counts" else np.nan
        return [with_label(scope, frame.assign(exposure=exposure)) for frame in frames]

    def _by_program(self, view: FitView, split: _Split, choices: Choices) -> Projection | None:
        method = partial(refit.extrapolate, stan_data=self.fit_options.get("stan_data"))
        try:
            projection = _project(view, split.future, method, choices)
        except (ValueError, RuntimeError, OSError, MemoryError) as error:
            if self.insists_on_program:
                raise
            self.scores_program = False
            self.notes = [f'"program" is left out. {error}']
            return None
        faults = self.problems if self.insists_on_program else self.notes
        faults += _at_cutoff(split.cutoff, projection.shared.problems)
        self.notes += _at_cutoff(split.cutoff, projection.shared.warnings)
        return projection


def _at_cutoff(cutoff: float, texts: Sequence[str]) -> list[str]:
    return [f"Up to {cutoff:g}: {text}" for text in texts]


def _project(view: FitView, future: Stack, method: Method, choices: Choices) -> Projection:
    """A forecast of the cells of `future`, in their true exposure."""
    exposure = dict(enumerate(future.by_stratum(future.exposure)))
    grid = future.part(0).grid
    return project(view.joint, grid, method, choices, view.joint.run.seed, exposure)


def _prediction(view: ForecastView, cells: Array) -> Prediction:
    median = np.median(view.rates.draws(cells, observed=False), axis=0)
    return Prediction(median, view.rates.draws(cells, observed=True))


def crps(draws: Array, truth: Array) -> Array:
    """E|X - y| - E|X - X'| / 2, over the first axis."""
    n = len(draws)
    spread = (2 * np.arange(n) - n + 1) @ np.sort(draws, axis=0) / n**2
    return np.abs(draws - truth).mean(axis=0) - spread


def _score(prediction: Prediction, truth: Array, prob: float) -> dict[str, Array]:
    lower, upper = intervals.quantiles(prediction.draws, intervals.tails(prob))
    slack = 1e-9 * np.abs(truth)  # a count on an end of its interval is inside
    is_inside = (lower - slack <= truth) & (truth <= upper + slack)
    has_interval = len(prediction.draws) > 1
    return {
        "observed": truth,
        "forecast": prediction.point,
        "lower": lower,
        "upper": upper,
        "error": np.abs(prediction.point - truth),
        "crps": crps(prediction.draws, truth),
        "covered": is_inside.astype(float) if has_interval else np.full(len(truth), np.nan),
    }
