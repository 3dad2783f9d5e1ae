"""`apcstan sensitivity`: the trends that some assumptions allow."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import execution, results, shared_flags

if TYPE_CHECKING:
    import pandas as pd

_AN_ASSUMPTION = '--assume "the age effect does not fall"'


@click.command()
@click.option(
    "--assume",
    multiple=True,
    metavar="SENTENCE",
    help='Such as "the age effect does not fall between 40 and 70", "the period trend is not '
    'positive" or "the cohort trend is at least -0.01". Repeat it for each.',
)
@click.option(
    "--table",
    type=click.Choice(["bounds", "effects", "estimators"]),
    help="What to write: bounds on the trends, on every effect, or where the usual estimators lie. "
    "By default the first, or without --assume the last.",
)
@shared_flags.report
@shared_flags.fit_of_file
@shared_flags.probability()
@shared_flags.output
def sensitivity(
    file: Path, assume: tuple[str, ...], table: str | None, prob: float, **flags: Any
) -> None:
    """Bound the three trends by what you are willing to assume.

    FILE may be a saved fit. For a survey it must be: make one with `regress --save`.
    """
    from apcstan.analysis.assumptions import check_readable
    from apcstan.display import summary_text

    table = table or ("bounds" if assume else "estimators")
    if table != "estimators" and not assume:
        raise InputError(f"--table {table} needs an assumption, such as {_AN_ASSUMPTION}.")
    if table != "estimators" and flags["drift_share"] is not None:
        raise InputError(
            "No bound depends on how the fit splits the trend. Leave out --drift-share."
        )
    source_of_prob = click.get_current_context().get_parameter_source("prob")
    if table == "estimators" and source_of_prob is not click.core.ParameterSource.DEFAULT:
        raise InputError("The table of estimators has no intervals. Leave out --prob.")
    check_readable(assume)
    write_page = execution.take_page_writer(file, flags)
    write = execution.take_writer(file, flags)
    fit = results.population_or_survey(file, flags)

    result: apcstan.Bounds | apcstan.Sensitivity
    frame: pd.DataFrame
    if table == "estimators":
        result = _among_estimators(fit, assume)
        frame = result.solutions.reset_index()
    else:
        result = apcstan.sensitivity(fit, assume, prob=prob)
        trends = result.bounds.reset_index().assign(probability=result.probability)
        frame = trends if table == "bounds" else result.effects()
    execution.say(summary_text(result))
    write(frame)
    write_page(result)
    execution.finish(results.has_converged(fit))


def _among_estimators(
    fit: apcstan.Fit | apcstan.Regression, assume: tuple[str, ...]
) -> apcstan.Sensitivity:
    from apcstan.tables.grid import TERMS

    if isinstance(fit, apcstan.Regression):
        raise InputError(
            f"The usual estimators are for tables. To bound a survey's trends, give "
            f"{_AN_ASSUMPTION} or the like, and no --table estimators."
        )
    if fit.covariates or len(fit.terms) < len(TERMS):
        raise InputError(
            "The usual estimators have all three terms and no covariates. Give a fit like that, or "
            f"to bound one with covariates, {_AN_ASSUMPTION} or the like."
        )
    family = "quasipoisson" if fit.family in ("poisson", "negbin") else fit.family
    return apcstan.sensitivity(fit.table, assume, family=family, results={"this fit": fit})
