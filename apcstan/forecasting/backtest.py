"""`backtest`: forecasts from earlier cut-offs, scored against what happened."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from apcstan import sampling
from apcstan.arrays import Array, positions
from apcstan.display import Printed, described, tabulated
from apcstan.errors import (
    ConvergenceWarning,
    InputError,
    check_number,
    check_whole,
    listing,
    warn,
)
from apcstan.forecasting import program_forecast
from apcstan.forecasting.choices import USUAL_PERIODS, choices_for, told_apart, within
from apcstan.forecasting.history import shocked
from apcstan.forecasting.methods import Forecast, check_fit, forecast_on
from apcstan.models import fitting, intervals
from apcstan.progress import progress_bar
from apcstan.reading.cells import LEAST_GROUPS
from apcstan.reading.reader import Data
from apcstan.tables.table import Table

METHODS = ("model", "frozen", "log-linear", "program")
_LINE_THROUGH = 5  # periods, for the log-linear baseline


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Printed):
    """Made by `apcstan.backtest`. `cells` has a row for each method, cut-off and cell.

    The methods are, in order: "model", the default forecast; "frozen" and "log-linear", the
    baselines; and "program", the forecast with method="model". `notes` says if that last one was
    left out or cannot be trusted.
    """

    cells: pd.DataFrame
    prob: float
    unit: str
    problems: tuple[str, ...]
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        """By method and horizon: mae, crps, coverage, and mae `relative` to frozen rates."""
        return scores(self.cells, ["horizon"])

    @property
    def overall(self) -> pd.DataFrame:
        """The same over all horizons."""
        return scores(self.cells.assign(horizon=0), ["horizon"]).drop(columns="horizon")

    def _summary_text(self) -> str:
        model = self.overall.iloc[0]
        lines = [("cut-offs", listing(f"{year:g}" for year in self.cells["cutoff"].unique()))]
        lines += [("error", f"{model['relative']:.2f} times that of frozen rates")]
        lines += [("coverage", f"{model['coverage']:.0%} by {self.prob:.0%} intervals")]
        for row in self.overall.query("method == 'program'").itertuples():
            score = f"error {row.relative:.2f}, coverage {row.coverage:.0%}"
            lines += [("program", f'{score}, for the forecast with method="model"')]
        lines += [("note", text) for text in self.notes]
        return described("Backtest", lines + [("warning", text) for text in self.problems])

    def _tables(self) -> list[pd.DataFrame]:
        return [self.table]

    def __repr__(self) -> str:
        return f"{self._summary_text()}\n\n{tabulated(self.table, index=False)}"


def scores(cells: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Mean scores for each method and each group of the columns `by`."""
    grouped = cells.rename(columns={"error": "mae", "covered": "coverage"})
    means = grouped.groupby(["method", *by], sort=False)[["mae", "crps", "coverage"]].mean()
    frozen = means.loc["frozen", "mae"].reindex(means.index.droplevel(0)).to_numpy()
    return means.assign(relative=means["mae"] / frozen).reset_index()


def backtest(
    data: Data,
    periods: int | tuple[float, float] | None = None,
    *,
    horizon: int | None = None,
    cutoffs: Sequence[float] | None = None,
    prob: float = 0.9,
    damping: float | None = None,
    start: str = "auto",
    shocks: Any = None,
    lookback: float | None = None,
    program: bool | None = None,
    **fit_options: Any,
) -> Backtest:
    """Refit to the periods up to each cut-off, and forecast those after it.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        periods: A pair is the first and the last year to keep, as in `read`. A number is the same
            as `horizon`.
        horizon: How many periods to forecast from each cut-off; 3 by default.
        cutoffs: Years. Each fit has the periods that start by then. By default, the last four that
            leave `horizon` periods to forecast.
        prob: The probability that each interval holds.
        damping: As in `forecast`.
        start: As in `forecast`.
        shocks: As in `forecast`. A shock after a cut-off is scored like any other period.
        lookback: As in `forecast`.
        program: Whether to score method="model" too, which costs a second fit at each cut-off. Its
            rows are called "program", and those called "model" are the default forecast. With None
            it is scored if it can be run, and its faults go to `notes`; with True they are errors
            and warnings.
        **fit_options: The options of `fit` and `read`.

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
    name, horizon, kept = told_apart(periods, horizon)
    table, given = fitting.table_and_options(data, fit_options | kept)
    horizon = check_whole(name, USUAL_PERIODS if horizon is None else horizon, 1)
    intervals.tails(prob)
    choices = choices_for(table, damping, start, shocks, lookback)
    lows, period = np.unique(table.grid.period_low, return_inverse=True)
    if cutoffs is None:
        calm = np.unique(period[~shocked(table.grid, choices.shocks)])
        first = int(calm[:LEAST_GROUPS][-1]) + 1
        counts = list(range(max(first, LEAST_GROUPS), len(lows) - horizon + 1))[-4:]
    else:
        years = [check_number("a cut-off", year) for year in np.atleast_1d(cutoffs).tolist()]
        counts = sorted({int((lows <= year).sum()) for year in years})
    if not counts or counts[0] < LEAST_GROUPS or counts[-1] >= len(lows):
        raise InputError(
            f"A cut-off needs {LEAST_GROUPS} periods up to it and some to forecast after it, and "
            f"the {len(lows)} periods start at {lows[0]:g} to {lows[-1]:g}. Give other cutoffs=, "
            "or forecast fewer periods."
        )
    if given.get("seed") is None:
        given["seed"] = sampling.new_seed()
    sampling.Options.among(given)  # refuses a bad seed before it is used
    rng, frames, problems = np.random.default_rng([given["seed"], 4]), [], []
    if program not in (None, True, False):
        raise InputError(f"program is {program!r}. Give True or False; stan_file= takes a file.")
    notes: list[str] = []
    wanted = program is None or bool(program)
    with progress_bar(given.get("progress"), len(counts), "Cut-offs") as progress:
        for done, count in enumerate(counts, 1):
            past = table.take(positions(period < count))
            ahead = (period >= count) & (period < count + horizon) & ~np.isnan(table.value)
            ahead &= np.isin(table.grid.age_at, past.grid.age_at[past.observed])
            truth, cutoff = table.take(positions(ahead)), float(past.grid.period_high.max() - 1)
            chosen = within(choices, past)
            fit = fitting.fit_as_given(past, given | {"progress": False})
            check_fit(fit)
            problems += [f"Up to {cutoff:g}: {text}" for text in fit.diagnostics.problems]
            made = forecast_on(fit, truth.grid, chosen, truth.exposure, None)
            drawn = [_drawn(made), *_baselines(past, truth, rng)]
            if wanted:
                try:
                    second = program_forecast.forecast_by_program(
                        fit, truth.grid, chosen.shocks, truth.exposure, None, given.get("stan_data")
                    )
                    drawn.append(_drawn(second))
                except (ValueError, RuntimeError, OSError, MemoryError) as error:
                    if program:
                        raise
                    wanted, notes = False, [f'"program" is left out. {error}']
                else:
                    faults = [f"Up to {cutoff:g}: {text}" for text in second._problems]
                    (problems if program else notes).extend(faults)
                    notes += [f"Up to {cutoff:g}: {text}" for text in second._warnings]
            labels = {term: truth.grid.cell_labels(term) for term in ("age", "period")}
            for method, (point, draws) in zip(METHODS, drawn, strict=False):
                where = {"method": method, "cutoff": cutoff, "horizon": period[ahead] - count + 1}
                frames.append(
                    pd.DataFrame(where | labels | _scored(point, draws, truth.value, prob))
                )
            if progress:
                progress(done)
    if problems:
        warn(f"Some fits have not converged. {' '.join(problems)}", ConvergenceWarning)
    cells = pd.concat(frames, ignore_index=True)
    if not wanted:  # scores over only some of the cut-offs could not be compared
        cells = cells[cells["method"] != "program"].reset_index(drop=True)
    return Backtest(cells, prob, table.unit, tuple(problems), tuple(notes))


def _drawn(made: Forecast) -> tuple[Array, Array]:
    return np.median(made._values(False), axis=0), made._values(True)


def crps(draws: Array, truth: Array) -> Array:
    """E|X - y| - E|X - X'| / 2, over the first axis."""
    n = len(draws)
    spread = (2 * np.arange(n) - n + 1) @ np.sort(draws, axis=0) / n**2
    return np.abs(draws - truth).mean(axis=0) - spread


def _scored(point: Array, draws: Array, truth: Array, prob: float) -> dict[str, Array]:
    lower, upper = intervals.quantiles(draws, intervals.tails(prob))
    slack = 1e-9 * np.abs(truth)  # a count on an end of its interval is inside
    inside = (lower - slack <= truth) & (truth <= upper + slack)
    return {
        "observed": truth,
        "forecast": point,
        "lower": lower,
        "upper": upper,
        "error": np.abs(point - truth),
        "crps": crps(draws, truth),
        "covered": inside * (1.0 if len(draws) > 1 else np.nan),
    }


def _baselines(past: Table, truth: Table, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Each age's last rate; and a least-squares line through its last log rates, with t errors."""
    logs = past.kind != "outcome"
    frozen, line, draws = np.zeros(len(truth)), np.zeros(len(truth)), np.zeros((1000, len(truth)))
    least = 0.5 * past.per / past.exposure[past.observed] if past.kind == "counts" else 0.0
    values = past.value[past.observed]
    linked = np.log(np.where(values > 0, values, least)) if logs else values
    for age in np.unique(truth.grid.age_at):
        own = positions(past.grid.age_at[past.observed] == age)[-_LINE_THROUGH:]
        cells, n = truth.grid.age_at == age, len(own)
        times, y = past.grid.period_at[past.observed][own], linked[own]
        x, ahead = times - times.mean(), truth.grid.period_at[cells] - times.mean()
        slope = x @ y / (x @ x) if n > 1 else 0.0
        variance = np.sum((y - y.mean() - slope * x) ** 2) / max(n - 2, 1)
        sd = np.sqrt(variance * (1 + 1 / n + ahead**2 / max(x @ x, 1e-9)))
        frozen[cells], line[cells] = values[own[-1]], y.mean() + slope * ahead
        draws[:, cells] = line[cells] + sd * rng.standard_t(max(n - 2, 1), (1000, 1)).clip(-10, 10)
    if logs:
        line, draws = np.exp(line), np.exp(draws.clip(max=linked.max() + 5))
    return [(frozen, frozen[None]), (line, draws)]
