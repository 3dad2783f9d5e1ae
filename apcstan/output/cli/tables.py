"""Commands that read and fit a table of rates: `inspect`, `fit`, `compare` and `batch`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import execution, messages, results, shared_flags, summary_flags

if TYPE_CHECKING:
    import pandas as pd

    from apcstan.models.scope import Scope


def _estimable_table(fit: apcstan.Fit, prob: float) -> pd.DataFrame:
    from apcstan.models.fit import fit_view
    from apcstan.models.fit_view import FitView
    from apcstan.models.scope import by_population

    def table_of(population: FitView) -> pd.DataFrame:
        return apcstan.estimable(apcstan.Fit(population), prob).to_frame()

    return by_population(fit_view(fit), table_of)


TABLES: dict[str, Callable[..., pd.DataFrame]] = {
    "effects": lambda fit, prob: fit.effects(prob),
    "rates": lambda fit, prob: fit.rates(prob),
    "estimable": _estimable_table,
    "strata": lambda fit, prob, **standard: apcstan.compare_strata(fit, prob=prob, **standard),
}


@click.command()
@shared_flags.reading
@shared_flags.strata_and_covariates
@shared_flags.output
def inspect(file: Path, out: Path | None, form: str | None, overwrite: bool, **flags: Any) -> None:
    """Say what was understood of a file. --out or --format gives its cells."""
    from apcstan.models.fitting import table_and_options

    if out:
        form = execution.form_of(out, form)
    execution.guard([out], [file, *flags.values()], overwrite)
    if execution.is_saved(file):
        table = _saved_table(file, flags)
    else:
        table, _ = table_and_options(file, execution.keywords(flags), joint=True)
    cells_take_stdout = form is not None and out is None
    click.echo(messages.in_flags(_description(table)), err=cells_take_stdout)
    if form:
        execution.emit(_cells(table), out, form, overwrite)


def _saved_table(file: Path, flags: dict[str, Any]) -> apcstan.Table:
    from apcstan.models.fit import fit_view
    from apcstan.models.fit_options import table_of

    return table_of(fit_view(results.table_fit(file, flags)).joint)


def _description(table: apcstan.Table) -> str:
    """The printed table, and then any strata and covariates."""
    from apcstan.display import describe
    from apcstan.errors import listing
    from apcstan.tables.stack import Stack

    lines = []
    if isinstance(table, Stack) and table.by:
        names = table.listed(table.names, 30)
        lines.append(("strata", f"{table.count:,}, by {listing(table.by)}: {names}"))
    if isinstance(table, Stack) and table.covariates:
        lines.append(("covariates", listing(table.covariates.labels)))
    return describe(repr(table), lines)


def _populations(table: apcstan.Table) -> Iterator[tuple[Scope, apcstan.Table]]:
    """Each stratum with its own table, or else the one population."""
    from apcstan.models.scope import Scope
    from apcstan.tables.stack import Stack

    stack = Stack.of(table)
    for index in range(stack.count):
        yield Scope(stack, index), stack.part(index) if stack.by else table


def _cells(table: apcstan.Table) -> pd.DataFrame:
    import pandas as pd

    from apcstan.models.scope import with_label

    frames = [with_label(scope, part.to_frame()) for scope, part in _populations(table)]
    return pd.concat(frames, ignore_index=True)


@click.command()
@shared_flags.table(TABLES)
@summary_flags.standard
@click.option("--save", type=shared_flags.PATH, help="Keep the fit, for the other commands.")
@shared_flags.fit_of_file
@shared_flags.prior_only
@shared_flags.probability()
@shared_flags.output
def fit(file: Path, table: str, prob: float, **flags: Any) -> None:
    """Fit a model, and write its effects, rates, estimable functions or strata."""
    population = results.Population.take(file, flags)
    standard = execution.take(flags, ["standard"])
    if standard and table != "strata":
        raise InputError("--standard needs --table strata. Or see `apcstan summarise`.")
    if table == "strata" and not flags["strata"] and not execution.is_saved(file):
        raise InputError("--table strata needs strata. Name their column with --strata.")
    if table == "strata" and population.is_part:
        raise InputError("--table strata has all the strata. Leave out --stratum and --total.")
    save = execution.take_saver(file, flags)
    write = execution.take_writer(file, flags)
    result = results.table_fit(file, flags)
    save(result)
    write(TABLES[table](population.of(result), prob, **standard))
    execution.finish(result.diagnostics.ok)


@click.command()
@shared_flags.reading
@shared_flags.strata
@shared_flags.fitting
@click.option("--interaction", is_flag=True, default=None, hidden=True)  # to say why it is refused
@shared_flags.output
def compare(file: Path, **flags: Any) -> None:
    """Period or cohort? Writes a row for each model, with the verdict.

    With --strata, each stratum is fitted alone and gets its own verdict.
    """
    import pandas as pd

    from apcstan.analysis.comparison import ANSWERS
    from apcstan.models.fitting import table_and_options
    from apcstan.models.scope import with_label

    write = execution.take_writer(file, flags)
    if execution.is_saved(file):
        raise InputError(
            f"{file} is a saved fit, and compare makes four of its own. Give the table, or see "
            "`apcstan report --compare`."
        )
    table, options = table_and_options(file, execution.keywords(flags), joint=True)
    frames = []
    for scope, part in _populations(table):
        if scope.name is not None:
            execution.say(f"== {scope.name} ==")
        result = apcstan.compare(part, **options)
        execution.say(f"{result}\n")
        answers = {name: getattr(result, name) for name in ANSWERS}
        answers |= {f"{term}_p": p for term, p in result.evidence["p"].items()}
        frames.append(with_label(scope, result.table.assign(**answers).reset_index()))
    models = pd.concat(frames, ignore_index=True)
    write(models)
    execution.finish(models["converged"].all())


@click.command()
@shared_flags.reading
@shared_flags.program
@shared_flags.fitting
@click.option(
    "--by",
    multiple=True,
    default=["place"],
    is_eager=True,  # --where looks at it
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
    """Fit many populations, and write a row for each. Exits with 4 if any has no result."""
    from apcstan.display import summary_text

    result = apcstan.fit_many(file, **execution.keywords(flags))
    execution.say(summary_text(result))
    execution.emit(result.table, out=None, form=form, overwrite=False)
    if result.table["error"].notna().any():
        click.get_current_context().exit(execution.SOME_FAILED)
    execution.finish(result.table["converged"].all())
