"""Commands that look ahead: `forecast`, and `backtest`, which says how well that has done."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import execution, forecast_flags, results, shared_flags, summary_flags

if TYPE_CHECKING:
    import pandas as pd

# What a backtest calls the rows of each --forecast-method.
_ROWS_OF_METHOD = {"damped": "model", "model": "program", "lee-carter": "lee-carter"}
_BASELINES = ("frozen", "log-linear")


def _strata_table(tested: apcstan.Backtest) -> pd.DataFrame:
    from apcstan.forecasting.backtest import scores_by_stratum

    scores = scores_by_stratum(tested)
    assert scores is not None  # the command has checked that there are strata
    return scores


BACKTEST_TABLES: dict[str, Callable[[apcstan.Backtest], pd.DataFrame]] = {
    "horizons": lambda tested: tested.table,
    "overall": lambda tested: tested.overall,
    "strata": _strata_table,
    "cells": lambda tested: tested.cells,
}


@click.command()
@forecast_flags.forecasting("Periods to forecast (3).")
@shared_flags.table(summary_flags.OF_FORECAST)
@summary_flags.of_all
@shared_flags.fit_of_file
@shared_flags.underlying
@shared_flags.probability()
@shared_flags.output
def forecast(file: Path, underlying: bool, prob: float, **flags: Any) -> None:
    """Forecast the rates, or a summary of them.

    FILE may be a saved fit.
    """
    write = execution.take_writer(file, flags)
    summary = summary_flags.take_summary(flags, "table", summary_flags.OF_FORECAST)
    result = results.forecast(file, flags)
    write(summary.table(result, prob, underlying))
    execution.finish(results.has_converged(result))


@click.command()
@shared_flags.table(BACKTEST_TABLES)
@forecast_flags.horizon("Periods to forecast from each cut-off (3).")
@click.option(
    "--cutoff",
    "cutoffs",
    multiple=True,
    callback=forecast_flags.parse_years,
    metavar="YEARS",
    help="Fit up to each of these, as 1999,2004. By default, the last four that can be scored.",
)
@forecast_flags.method("Score only this, beside the baselines. By default all are scored.")
@forecast_flags.assumptions
@shared_flags.report
@shared_flags.rates_of_file
@shared_flags.probability(0.9)
@shared_flags.output
def backtest(file: Path, table: str, prob: float, cutoffs: list[int] | None, **flags: Any) -> None:
    """Score forecasts from earlier years against what happened.

    FILE may be a saved fit, which gives its table, and its options unless flags give others.
    """
    from apcstan.display import summary_text
    from apcstan.forecasting.methods import check_trend_options

    write_page = execution.take_page_writer(file, flags)
    write = execution.take_writer(file, flags)
    settings = forecast_flags.take_settings(flags)
    method = settings.pop("method", None)
    population = results.Population.take(file, flags)
    is_saved = execution.is_saved(file)
    if method:
        check_trend_options(method, settings)
        settings["program"] = method == "model"

    data: Path | apcstan.Fit = file
    if is_saved or population.is_part:  # a fit says which strata make up a total
        table_flags = results.take_table_flags(flags)
        data = population.of(results.table_fit(file, table_flags | ({} if is_saved else flags)))
    has_strata = flags["strata"] if isinstance(data, Path) else data.strata or data.name
    if table == "strata" and not has_strata:
        raise InputError("--table strata is for strata. Give --strata and no --total, or another.")
    options = execution.keywords(flags)
    tested = apcstan.backtest(data, cutoffs=cutoffs, prob=prob, **settings, **options)
    if method:
        tested = _with_only(tested, method)
    execution.say(summary_text(tested))
    write(BACKTEST_TABLES[table](tested))
    write_page(tested)
    execution.finish(not tested.problems)


def _with_only(tested: apcstan.Backtest, method: str) -> apcstan.Backtest:
    """One method's cells, and then the baselines'. The printed scores are those of the first."""
    import pandas as pd

    cells = tested.cells
    kept = [cells[cells["method"] == name] for name in (_ROWS_OF_METHOD[method], *_BASELINES)]
    return replace(tested, cells=pd.concat(kept, ignore_index=True))
