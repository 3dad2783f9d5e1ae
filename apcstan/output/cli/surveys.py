"""Commands for a file with a row for each respondent: `regress` and `select`."""

from pathlib import Path
from typing import Any

import click
import pandas as pd

import apcstan
from apcstan.errors import InputError
from apcstan.models.families import CODES
from apcstan.output.cli import execution, shared_flags
from apcstan.output.reporting.page import is_report
from apcstan.reading import layouts, respondents, row_filter
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import RawTable
from apcstan.surveys.weighting import KINDS

TABLES = {
    "effects": lambda fit, prob: fit.effects(prob),
    "scales": lambda fit, prob: fit.scales(prob),
    "estimable": lambda fit, prob: apcstan.estimable(fit, prob).to_frame(),
}


def _interactions(context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> Any:
    made: dict[str, list[str]] = {}
    for term, _sign, column in (text.partition("=") for text in texts):
        if not term or not column:
            raise click.BadParameter("write TERM=COLUMN, as in cohort=sex.")
        made.setdefault(term, []).append(column)
    return made or None


shared = shared_flags._all(
    click.argument("file", type=shared_flags.PATH),
    click.argument("outcome"),
    click.option("--age", metavar="COLUMN", help="The column of ages (age)."),
    click.option("--period", metavar="COLUMN", help="Of years or dates (period, or year)."),
    shared_flags.where,
    click.option(
        "--ages", callback=shared_flags._range, metavar="FIRST-LAST", help="The ages to keep."
    ),
    *(
        click.option(f"--{term}-width", type=float, help=f"Group {term}s to this many years.")
        for term in ("age", "period", "cohort")
    ),
    shared_flags.decoding,
    shared_flags.covariate("A column that helps to explain the outcome. Repeat it for each."),
    click.option(
        "--categorical",
        multiple=True,
        metavar="COLUMN",
        help="A covariate whose numbers are codes for categories. Repeat it for each.",
    ),
    click.option("--weights", metavar="COLUMN", help="A column of weights."),
    click.option("--weight-kind", type=click.Choice(list(KINDS)), help="survey by default."),
    click.option("--family", type=click.Choice(list(CODES)), help="binomial by default."),
    click.option("--prior", help="rw1 (default), another kind, or a JSON object of named priors."),
    click.option("--pool/--no-pool", default=None, help="Merge like respondents, for speed."),
    shared_flags.sampling("laplace"),
    click.option("--cores", type=int, help="How many to use."),
    click.option("--save", type=shared_flags.PATH, help="Keep the fit, for `report`."),
    click.option("--report", type=shared_flags.PATH, help="Write a page about the result here."),
    click.option("--title", help="Of that page."),
    shared_flags.probability,
    shared_flags.output,
)


@click.command()
@shared
@click.option("--table", type=click.Choice(list(TABLES)), default="effects", help="What to write.")
@click.option("--terms", help="Some of the letters of apc (all three).")
@click.option(
    "--interaction",
    "interactions",
    multiple=True,
    callback=_interactions,
    metavar="TERM=COLUMN",
    help="Let a term vary with a covariate, as cohort=sex. Repeat it for each.",
)
@click.option("--age-degree", type=int, help="A polynomial in place of the age effect.")
@shared_flags.drift_share
@shared_flags.edited
def regress(**flags: Any) -> None:
    """Fit the column OUTCOME of a file with a row for each respondent."""
    _run(apcstan.regress, **flags)


@click.command()
@shared
@click.option(
    "--table",
    type=click.Choice(["models", *TABLES]),
    default="models",
    help="The ranking (default), or a table of the best model.",
)
def select(**flags: Any) -> None:
    """Rank models of respondents' OUTCOME by ABIC. --save keeps the best."""
    _run(apcstan.select, **flags)


def _run(
    analysis: Any,
    file: Path,
    table: str,
    save: Path | None,
    report: Path | None,
    title: str | None,
    prob: float,
    out: Path | None,
    form: str | None,
    overwrite: bool,
    **flags: Any,
) -> None:
    if execution.is_saved(file):
        raise InputError(f"{file} has been fitted already. Give it to `apcstan report`.")
    if title is not None and not report:
        raise InputError("--title is that of a page. Name the page with --report.")
    form, inputs = execution.form_of(out, form), [file, *flags.values()]
    execution.guard([out, save], inputs, overwrite)
    execution.guard([report], [*inputs, out, save], overwrite or None, same_kind=is_report)
    result = analysis(_frame(file, flags), **execution.keywords(flags))
    fit = result.best if isinstance(result, apcstan.Selection) else result
    execution.say(f"{result._summary_text()}\n")
    if save:
        fit.save(save, overwrite=overwrite)
    execution.emit(
        result.table if table == "models" else TABLES[table](fit, prob), out, form, overwrite
    )
    if report:
        apcstan.report(result, report, title=title, overwrite=overwrite or None)
        click.echo(f"Wrote {report}", err=True)
    execution.finish(fit.diagnostics.ok)


def _frame(file: Path, flags: dict[str, Any]) -> pd.DataFrame:
    """The respondents, by the flags that say how to read them, which are taken out of `flags`."""
    frame = layouts.as_frame(file, *(flags.pop(name) for name in ("sheet", "encoding", "decimal")))
    where, notes = flags.pop("where"), Notes()
    frame = row_filter.picked([RawTable(file.name, frame)], where, notes)[0].frame
    for column, value in (where or {}).items():
        click.echo(f"Only rows where {column} is {value}.", err=True)
    for name in flags.pop("categorical"):
        found = respondents.column(frame, name, "covariate").name
        frame = frame.astype({found: "category"})
        flags["covariates"] = list(dict.fromkeys([*(flags["covariates"] or []), found]))
    return frame
