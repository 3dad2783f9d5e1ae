"""The `apcstan` command."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError, listing
from apcstan.output.cli import execution, forecast_flags, shared_flags, surveys, tools

if TYPE_CHECKING:
    import pandas as pd


def _estimable_table(fit: apcstan.Fit, prob: float) -> pd.DataFrame:
    from apcstan.models.fit import fit_view
    from apcstan.models.fit_view import FitView
    from apcstan.models.scope import by_population

    def table_of(population: FitView) -> pd.DataFrame:
        return apcstan.estimable(apcstan.Fit(population), prob).to_frame()

    return by_population(fit_view(fit), table_of)


TABLES: dict[str, Callable[[apcstan.Fit, float], pd.DataFrame]] = {
    "effects": lambda fit, prob: fit.effects(prob),
    "rates": lambda fit, prob: fit.rates(prob),
    "estimable": _estimable_table,
    "strata": lambda fit, prob: apcstan.compare_strata(fit, prob=prob),
}
# With any of these, a report is of one fit and not of a comparison.
_ONE_MODEL_FLAGS = ("model", "interaction", "stan_file", "stan_data", "strata", "covariates")


@click.group(cls=execution.Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(apcstan.__version__, prog_name="apcstan")
def main() -> None:
    """Bayesian age-period-cohort analysis.

    Tables go to standard output or --out, and everything else to standard error. The exit code is
    2 for bad input, and 3 where output was written from a fit that did not converge.
    """


main.add_command(surveys.regress)
main.add_command(surveys.select)
main.add_command(tools.stan)
main.add_command(tools.doctor)


@main.command()
@shared_flags.reading
@shared_flags.output
def inspect(file: Path, out: Path | None, form: str | None, overwrite: bool, **flags: Any) -> None:
    """Say what was understood of a file. --out or --format gives its cells."""
    if out:
        form = execution.form_of(out, form)
    execution.guard([out], [file, *flags.values()], overwrite)
    table = apcstan.read(file, **execution.keywords(flags))
    cells_take_stdout = form is not None and out is None
    click.echo(shared_flags.in_flags(repr(table)), err=cells_take_stdout)
    if form:
        execution.emit(table.to_frame(), out, form, overwrite)


@main.command()
@shared_flags.reading
@shared_flags.program
@shared_flags.fitting
@click.option("--table", type=click.Choice(list(TABLES)), default="effects", help="What to write.")
@click.option("--save", type=shared_flags.PATH, help="Keep the fit, for `forecast` and `report`.")
@shared_flags.probability
@shared_flags.output
def fit(
    file: Path,
    table: str,
    save: Path | None,
    prob: float,
    out: Path | None,
    form: str | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Fit a model, and write its effects, rates, estimable functions or strata."""
    if table == "strata" and not flags["strata"] and not execution.is_saved(file):
        raise InputError("--table strata needs strata. Name their column with --strata.")
    form = execution.form_of(out, form)
    execution.guard([out, save], [file, *flags.values()], overwrite)
    result = _table_fit(file, flags)
    if save:
        result.save(save, overwrite=overwrite)
    execution.emit(TABLES[table](result, prob), out, form, overwrite)
    execution.finish(result.diagnostics.ok)


@main.command()
@shared_flags.reading
@shared_flags.fitting
@click.option("--interaction", is_flag=True, default=None, hidden=True)  # to say why it is refused
@shared_flags.output
def compare(file: Path, out: Path | None, form: str | None, overwrite: bool, **flags: Any) -> None:
    """Period or cohort? Writes a row for each model, with the verdict."""
    from apcstan.analysis.comparison import ANSWERS

    form = execution.form_of(out, form)
    execution.guard([out], [file, *flags.values()], overwrite)
    result = apcstan.compare(file, **execution.keywords(flags))
    execution.say(f"{result}\n")
    answers = {name: getattr(result, name) for name in ANSWERS}
    answers |= {f"{term}_p": p for term, p in result.evidence["p"].items()}
    execution.emit(result.table.assign(**answers), out, form, overwrite)
    execution.finish(result.table["converged"].all())


@main.command()
@shared_flags.reading
@shared_flags.program
@shared_flags.fitting
@forecast_flags.forecasting
@click.option(
    "--underlying", is_flag=True, help="Intervals for the underlying rates, not the observed."
)
@click.option(
    "--future-covariates",
    metavar="FILE|last",
    help="A table of their values to come, or `last` if they stay as they were.",
)
@click.option("--total", is_flag=True, help="The strata added up, in place of each one.")
@shared_flags.probability
@shared_flags.output
def forecast(
    file: Path,
    underlying: bool,
    future_covariates: str | None,
    total: bool,
    prob: float,
    out: Path | None,
    form: str | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    """Forecast the rates, or a summary of them. FILE may be a saved fit."""
    from apcstan.forecasting.forecast import forecast_view
    from apcstan.forecasting.forecast_description import assumptions

    form = execution.form_of(out, form)
    covariates: str | Path | None = future_covariates
    if future_covariates is not None and future_covariates != "last":
        covariates = Path(future_covariates)
    execution.guard([out], [file, covariates, *flags.values()], overwrite)
    settings = forecast_flags.take_settings(flags)
    table_of = forecast_flags.take_table_function(flags)
    if execution.is_saved(file):  # the seed is then that of the forecast alone
        settings["seed"] = flags.pop("seed")
    elif total and not flags["strata"]:
        raise InputError("--total adds strata up. Name their column with --strata.")

    past = _table_fit(file, flags)
    if total:
        past = past.total()
    result = apcstan.forecast(past, covariates=covariates, **settings)
    execution.say(assumptions(forecast_view(result)))
    execution.emit(table_of(result, prob=prob, observed=not underlying), out, form, overwrite)
    execution.finish(result.fit.diagnostics.ok)


@main.command()
@shared_flags.reading
@shared_flags.program
@shared_flags.fitting
@click.option("--title", help="By default, what --where selected, or the file's title.")
@click.option(
    "--out", type=shared_flags.PATH, default="report.html", help="report.html by default."
)
@shared_flags.overwrite
def report(file: Path, title: str | None, out: Path, overwrite: bool, **flags: Any) -> None:
    """Write a page to send to a colleague. FILE may be a saved fit, of a table or a survey."""
    from apcstan.output.reporting.page import is_report

    overwrite_page = overwrite or None  # None replaces only an earlier report
    execution.guard([out], [file, *flags.values()], overwrite_page, same_kind=is_report)
    result: apcstan.Fit | apcstan.Regression | apcstan.Comparison
    if execution.is_saved(file) or any(flags[name] for name in _ONE_MODEL_FLAGS):
        result = _fit_or_load(file, flags)
        converged = result.diagnostics.ok
    else:
        result = apcstan.compare(file, **execution.keywords(flags))
        converged = result.table["converged"].all()
    apcstan.report(result, out, title=title, overwrite=overwrite_page)
    execution.say_written(out)
    execution.finish(converged)


@main.command()
@shared_flags.reading
@shared_flags.program
@shared_flags.fitting
@click.option(
    "--by",
    multiple=True,
    default=["place"],
    metavar="COLUMN",
    help="What tells populations apart (place).",
)
@click.option("--compare", is_flag=True, help="Period or cohort for each, not one fit.")
@click.option(
    "--out", type=shared_flags.PATH, help="A folder for the results. A rerun resumes from it."
)
@click.option("--keep-fits/--no-keep-fits", default=True, help="Save the draws there too.")
@click.option("--workers", type=int, help="Local processes; one for each core by default.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
@click.option("--format", "form", type=click.Choice(["csv", "json"]), default="csv")
def batch(file: Path, form: str, **flags: Any) -> None:
    """Fit many populations, and write a row for each. Exits with 4 if any of them failed."""
    from apcstan.display import summary_text

    result = apcstan.fit_many(file, **execution.keywords(flags))
    execution.say(summary_text(result))
    execution.emit(result.table, out=None, form=form, overwrite=False)
    if result.table["error"].notna().any():
        click.get_current_context().exit(execution.SOME_FAILED)
    execution.finish(result.table["converged"].all())


def _table_fit(file: Path, flags: dict[str, Any]) -> apcstan.Fit:
    """A new or saved fit of a table, and not of a survey."""
    result = _fit_or_load(file, flags)
    if not isinstance(result, apcstan.Fit):
        raise InputError(
            f"{file} holds a survey regression. Give it to `apcstan report`, or open it in Python "
            "with apcstan.load."
        )
    return result


def _fit_or_load(file: Path, flags: dict[str, Any]) -> apcstan.Fit | apcstan.Regression:
    """A new fit of a table, or a saved fit of any kind."""
    options = execution.keywords(flags)
    result: apcstan.Fit | apcstan.Regression
    if not execution.is_saved(file):
        result = apcstan.fit(file, **options)
    elif options:
        names = listing(shared_flags.flag_of(keyword) for keyword in options)
        names = names.replace("--covariates", "--covariate").replace("--aggregates", "--aggregate")
        raise InputError(f"{file} has been fitted already. Leave out {names}.")
    else:
        result = apcstan.load(file)
    execution.say(f"{result.summary()}\n")
    return result
