"""The `apcstan` command."""

from pathlib import Path
from typing import Any

import click

import apcstan
from apcstan.analysis.comparison import ANSWERS
from apcstan.errors import InputError, listing
from apcstan.models.fit import fit_view
from apcstan.models.scope import by_population
from apcstan.output.cli import execution, forecast_flags, shared_flags, surveys, tools
from apcstan.output.reporting.page import is_report

TABLES = {
    "effects": lambda fit, prob: fit.effects(prob),
    "rates": lambda fit, prob: fit.rates(prob),
    "estimable": lambda fit, prob: by_population(
        fit_view(fit), lambda view: apcstan.estimable(apcstan.Fit(view), prob).to_frame()
    ),
    "strata": lambda fit, prob: apcstan.compare_strata(fit, prob=prob),
}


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
    wanted = (out or form) and execution.form_of(out, form)
    execution.guard([out], [file, *flags.values()], overwrite)
    table = apcstan.read(file, **execution.keywords(flags))
    click.echo(shared_flags.in_flags(repr(table)), err=bool(wanted) and not out)
    if wanted:
        execution.emit(table.to_frame(), out, wanted, overwrite)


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
    result = _fitted(file, flags)
    if save:
        result.save(save, overwrite=overwrite)
    execution.emit(TABLES[table](result, prob), out, form, overwrite)
    execution.finish(result.diagnostics.ok)


@main.command()
@shared_flags.reading
@shared_flags.fitting
@shared_flags.output
def compare(file: Path, out: Path | None, form: str | None, overwrite: bool, **flags: Any) -> None:
    """Period or cohort? Writes a row for each model, with the verdict."""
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
@forecast_flags.flags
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
    form = execution.form_of(out, form)
    future: Any = future_covariates
    future = future if future in (None, "last") else Path(future)
    execution.guard([out], [file, future, *flags.values()], overwrite)
    settings, write = forecast_flags.settings(flags), forecast_flags.writer(flags)
    if total and not flags["strata"] and not execution.is_saved(file):
        raise InputError("--total adds strata up. Name their column with --strata.")
    if execution.is_saved(file):  # the seed is then that of the forecast alone
        settings["seed"] = flags.pop("seed")
    fitted = _fitted(file, flags)
    result = apcstan.forecast(fitted.total() if total else fitted, covariates=future, **settings)
    execution.emit(write(result, prob=prob, observed=not underlying), out, form, overwrite)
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
    execution.guard([out], [file, *flags.values()], overwrite or None, same_kind=is_report)
    result: Any
    one_model = ("model", "stan_file", "stan_data", "strata", "covariates")
    if execution.is_saved(file) or any(flags[name] for name in one_model):
        result = _opened(file, flags)
        converged = result.diagnostics.ok
    else:
        result = apcstan.compare(file, **execution.keywords(flags))
        converged = result.table["converged"].all()
    apcstan.report(result, out, title=title, overwrite=overwrite or None)
    click.echo(f"Wrote {out}", err=True)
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
    result = apcstan.fit_many(file, **execution.keywords(flags))
    execution.say(result._summary_text())
    execution.emit(result.table, None, form, False)
    if result.table["error"].notna().any():
        click.get_current_context().exit(execution.SOME_FAILED)
    execution.finish(result.table["converged"].all())


def _fitted(file: Path, flags: dict[str, Any]) -> apcstan.Fit:
    if not isinstance(result := _opened(file, flags), apcstan.Fit):
        raise InputError(
            f"{file} holds a survey regression. Give it to `apcstan report`, or open it in Python "
            "with apcstan.load."
        )
    return result


def _opened(file: Path, flags: dict[str, Any]) -> apcstan.Fit | apcstan.Regression:
    """A new fit of a table, or a saved fit of any kind."""
    given = execution.keywords(flags)
    result: apcstan.Fit | apcstan.Regression
    if not execution.is_saved(file):
        result = apcstan.fit(file, **given)
    elif given:
        names = listing(f"--{name.replace('_', '-')}" for name in given)
        names = names.replace("--covariates", "--covariate")
        raise InputError(f"{file} has been fitted already. Leave out {names}.")
    else:
        result = apcstan.load(file)
    execution.say(f"{result.summary()}\n")
    return result
