"""The `apcstan` command, and the list of what it can do."""

import click

import apcstan
from apcstan.output.cli import (
    assumptions,
    execution,
    forecasts,
    reports,
    summaries,
    surveys,
    tables,
    tools,
)

_COMMANDS = (
    tables.inspect,
    tables.fit,
    tables.compare,
    tables.batch,
    forecasts.forecast,
    forecasts.backtest,
    summaries.summarise,
    summaries.trend,
    summaries.decompose,
    assumptions.sensitivity,
    reports.report,
    surveys.regress,
    surveys.select,
    tools.stan,
    tools.doctor,
)


@click.group(
    cls=execution.Commands,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(apcstan.__version__, prog_name="apcstan")
def main() -> None:
    """Bayesian age-period-cohort analysis.

    Tables go to standard output or --out, and everything else to standard error. The exit code is
    2 for bad input, and 3 where output was written from a fit that did not converge.
    """
