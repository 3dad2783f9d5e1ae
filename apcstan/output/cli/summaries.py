"""Commands that summarise a fit or its forecast: `summarise`, `trend` and `decompose`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import execution, forecast_flags, results, shared_flags, summary_flags

if TYPE_CHECKING:
    import pandas as pd


def _changes_table(trend: apcstan.Trend) -> pd.DataFrame:
    """A row for each population, with its EAPC, its AAPC and the years of its joinpoints."""
    import pandas as pd

    from apcstan.models.scope import with_strata_columns
    from apcstan.summaries.trends import lines_of

    lines = lines_of(trend)
    tables = []
    for changes in lines.changes:
        row: dict[str, Any] = {}
        for name, change in {"eapc": changes.eapc, "aapc": changes.aapc}.items():
            row |= {name: change.mean, f"{name}_lower": change.lower, f"{name}_upper": change.upper}
        row["joinpoints"] = " ".join(f"{year:g}" for year in changes.joinpoints)
        tables.append(pd.DataFrame([row]))
    return with_strata_columns(lines.scope.stack, tables) if trend.strata else tables[0]


TREND_TABLES: dict[str, Callable[[apcstan.Trend], pd.DataFrame]] = {
    "changes": _changes_table,
    "segments": lambda trend: trend.segments,
    "points": lambda trend: trend.points,
    "paper": lambda trend: trend.paper_table(),
}


@click.command()
@summary_flags.choice(summary_flags.SUMMARIES, "What to write (standardised).", "standardised")
@summary_flags.of_all
@shared_flags.rates_of_file
@forecast_flags.forecasting()
@shared_flags.underlying
@shared_flags.probability()
@shared_flags.output
def summarise(file: Path, underlying: bool, prob: float, **flags: Any) -> None:
    """Fertility, life expectancy, events or standardised rates.

    They are those of the past, or with --to those of the future. FILE may be a saved fit.
    """
    write = execution.take_writer(file, flags)
    summary = summary_flags.take_summary(flags, "summary", summary_flags.SUMMARIES)
    result = results.fit_or_forecast(file, flags)
    write(summary.table(result, prob, underlying))
    execution.finish(results.has_converged(result))


@click.command()
@shared_flags.table(TREND_TABLES)
@click.option(
    "--years",
    callback=shared_flags.parse_range,
    metavar="FIRST-LAST",
    help="Of the line. By default all the past, or with --to all the future.",
)
@click.option("--joinpoints", type=click.IntRange(0), help="How many. By default BIC chooses.")
@summary_flags.choice(summary_flags.BY_PERIOD, "Whose trend it is (standardised).", "standardised")
@summary_flags.of_periods
@shared_flags.rates_of_file
@forecast_flags.forecasting()
@shared_flags.probability()
@shared_flags.output
def trend(
    file: Path,
    table: str,
    years: tuple[float, float] | None,
    joinpoints: int | None,
    prob: float,
    **flags: Any,
) -> None:
    """A summary's percent change a year, joinpoints, or Table 1.

    FILE may be a saved fit.
    """
    from apcstan.display import summary_text

    write = execution.take_writer(file, flags)
    summary = summary_flags.take_summary(flags, "summary", summary_flags.BY_PERIOD)
    result = results.fit_or_forecast(file, flags)
    if years:
        _check_reaches_forecast(result, "--years", years[1])
    with summary_flags.own_flags(result, summary.options, periods="--years"):
        changes = apcstan.trend(
            result, summary.function, years, joinpoints, prob=prob, **summary.options
        )
        execution.say(summary_text(changes))
        frame = TREND_TABLES[table](changes)
    write(frame)
    execution.finish(results.has_converged(result))


@click.command()
@click.option(
    "--first",
    type=int,
    metavar="YEAR",
    help="In the earlier period: by default the table's first, or with --to its last.",
)
@click.option("--last", type=int, metavar="YEAR", help="In the later period: by default the last.")
@summary_flags.of_events
@shared_flags.rates_of_file
@forecast_flags.forecasting()
@shared_flags.underlying
@shared_flags.probability()
@shared_flags.output
def decompose(
    file: Path, first: int | None, last: int | None, underlying: bool, prob: float, **flags: Any
) -> None:
    """Split a change in events into growth, ageing and rates.

    FILE may be a saved fit.
    """
    write = execution.take_writer(file, flags)
    values = execution.take(flags, summary_flags.EVENT_KEYWORDS)
    options = {summary_flags.EVENT_KEYWORDS[flag]: value for flag, value in values.items()}
    result = results.fit_or_forecast(file, flags)
    if last is not None:
        _check_reaches_forecast(result, "--last", last)
    with summary_flags.own_flags(result, options, ages="--event-ages"):
        parts = apcstan.decompose(result, first, last, prob, observed=not underlying, **options)
    write(parts)
    execution.finish(results.has_converged(result))


def _check_reaches_forecast(result: apcstan.Fit | apcstan.Forecast, flag: str, year: float) -> None:
    if isinstance(result, apcstan.Forecast) and year < result.fit.table.grid.period_high.max():
        raise InputError(
            f"{flag} ends in {year:g}, before the forecast begins. Give a later year, or leave out "
            "--to, --horizon and the forecast's other flags."
        )
