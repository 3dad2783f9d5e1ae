"""Commands for a file with a row for each respondent: `regress` and `select`."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import choices, execution, results, shared_flags

if TYPE_CHECKING:
    import pandas as pd

_USES_OF_SAVED = "Give it alone to `apcstan report`, `sensitivity` or, for a table, `regress`."
TABLES: dict[str, Callable[[apcstan.Regression, float], pd.DataFrame]] = {
    "effects": lambda fit, prob: fit.effects(prob),
    "ratios": lambda fit, prob: fit.ratios(prob),
    "scales": lambda fit, prob: fit.scales(prob),
    "estimable": lambda fit, prob: apcstan.estimable(fit, prob).to_frame(),
}


def _parse_interactions(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, list[str]] | None:
    columns_by_term: dict[str, list[str]] = {}
    for text in texts:
        term, _, column = text.partition("=")
        if not term or not column:
            raise click.BadParameter("write TERM=COLUMN, as in cohort=sex.")
        columns_by_term.setdefault(term, []).append(column)
    return columns_by_term or None


_survey_flags = shared_flags.combine(
    click.argument("file", type=shared_flags.PATH),
    click.argument("outcome", required=False),
    click.option("--age", metavar="COLUMN", help="The column of ages (age)."),
    click.option("--period", metavar="COLUMN", help="Of years or dates (period, or year)."),
    shared_flags.where,
    shared_flags.range_to_keep("age"),
    *(
        click.option(f"--{term}-width", type=float, help=f"Group {term}s to this many years.")
        for term in ("age", "period", "cohort")
    ),
    shared_flags.decoding,
    shared_flags.covariate("A column that helps to explain the outcome. Repeat it for each."),
    click.option(
        "--categorical",
        multiple=True,
        callback=shared_flags.parse_columns,
        metavar="COLUMN",
        help="A covariate whose numbers are codes for categories. Repeat it for each.",
    ),
    click.option("--weights", metavar="COLUMN", help="A column of weights."),
    click.option(
        "--weight-kind", type=click.Choice(choices.WEIGHT_KINDS), help="survey by default."
    ),
    click.option(
        "--clusters",
        multiple=True,
        callback=shared_flags.parse_columns,
        metavar="COLUMN",
        help="For regress, the villages or other units that were sampled first. Repeat it for each "
        "column that it takes to identify one.",
    ),
    click.option("--family", type=click.Choice(choices.FAMILIES), help="binomial by default."),
    click.option("--prior", help="rw1 (default), another kind, or a JSON object of named priors."),
    click.option("--pool/--no-pool", default=None, help="Merge like respondents, for speed."),
    shared_flags.sampling("laplace"),
    click.option(
        "--save", type=shared_flags.PATH, help="Keep the fit, for `report` and `sensitivity`."
    ),
    shared_flags.report,
    shared_flags.probability(),
    shared_flags.output,
)


@click.command()
@_survey_flags
@shared_flags.table(TABLES)
@click.option("--terms", help="Some of the letters of apc (all three).")
@click.option(
    "--interaction",
    "interactions",
    multiple=True,
    callback=_parse_interactions,
    metavar="TERM=COLUMN",
    help="Let a term vary with a covariate, as cohort=sex. Repeat it for each.",
)
@click.option("--age-degree", type=int, help="A polynomial in place of the age effect.")
@shared_flags.drift_share
@shared_flags.edited_program
def regress(**flags: Any) -> None:
    """Fit the column OUTCOME of a file with a row for each respondent.

    FILE may be a saved fit, without OUTCOME, for another of its tables.
    """
    _run_analysis(apcstan.regress, **flags)


@click.command()
@_survey_flags
@click.option(
    "--table",
    type=click.Choice(["models", *TABLES]),
    default="models",
    help="The ranking (default), or a table of the best model.",
)
def select(**flags: Any) -> None:
    """Rank models of respondents' OUTCOME by ABIC. --save keeps the best."""
    _run_analysis(apcstan.select, **flags)


def _run_analysis(
    analysis: Callable[..., apcstan.Regression | apcstan.Selection],
    file: Path,
    table: str,
    prob: float,
    **flags: Any,
) -> None:
    write_page = execution.take_page_writer(file, flags)
    save = execution.take_saver(file, flags)
    write = execution.take_writer(file, flags)

    result = _result_of(analysis, file, flags)
    fit = result.best if isinstance(result, apcstan.Selection) else result
    save(fit)
    if isinstance(result, apcstan.Selection) and table == "models":
        write(result.table)
    else:
        write(TABLES[table](fit, prob))
    write_page(result)
    execution.finish(fit.diagnostics.ok)


def _result_of(
    analysis: Callable[..., apcstan.Regression | apcstan.Selection],
    file: Path,
    flags: dict[str, Any],
) -> apcstan.Regression | apcstan.Selection:
    from apcstan.display import summary_text

    if execution.is_saved(file):
        if analysis is apcstan.select or flags["outcome"]:
            raise InputError(f"{file} has been fitted already. {_USES_OF_SAVED}")
        saved = results.fit_or_load(file, flags)
        if not isinstance(saved, apcstan.Regression):
            raise InputError(f"{file} holds the fit of a table. Give it to `apcstan fit`.")
        return saved
    if not flags["outcome"]:
        raise InputError(f"After {file}, name the column that is to be explained, the OUTCOME.")
    result = analysis(_read_respondents(file, flags), **execution.keywords(flags))
    execution.say(f"{summary_text(result)}\n")
    return result


def _read_respondents(file: Path, flags: dict[str, Any]) -> pd.DataFrame:
    """The respondents, by the flags that say how to read them, which are taken out of `flags`."""
    from apcstan.reading import layouts, respondents, row_filter
    from apcstan.reading.notes import Notes
    from apcstan.reading.raw_table import RawTable

    frame = layouts.as_frame(file, flags.pop("sheet"), flags.pop("encoding"), flags.pop("decimal"))

    where = flags.pop("where")
    (selected,) = row_filter.filter_rows([RawTable(file.name, frame)], where, Notes())
    frame = selected.frame
    for column, value in (where or {}).items():
        click.echo(f"Only rows where {column} is {value}.", err=True)

    for name in flags.pop("categorical") or ():
        column = respondents.column(frame, name, "covariate").name
        frame = frame.astype({column: "category"})
        covariates = flags["covariates"] or []
        flags["covariates"] = list(dict.fromkeys([*covariates, column]))
    return frame
