"""`apcstan report`: which result a page is made of."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import execution, forecast_flags, results, shared_flags, summary_flags

# With any of these, a report is of one fit and not of a comparison.
_ONE_MODEL_FLAGS = ("model", "interaction", "stan_file", "stan_data", "strata", "covariates")
# A fit does not record these, and the comparison beside it should have them too.
_SAMPLER_FLAGS = (
    "warmup",
    "target_acceptance",
    "retry",
    "as_written",
    "engine",
    "cores",
    "progress",
)


@click.command()
@click.option(
    "--out", type=shared_flags.PATH, default="report.html", help="report.html by default."
)
@shared_flags.overwrite
@shared_flags.page
@click.option(
    "--compare",
    is_flag=True,
    help="Add the verdict on period or cohort to the page of one model, or of a saved fit.",
)
@summary_flags.choice(
    summary_flags.HEADLINES, "What the page leads with. By default the table decides.", None
)
@summary_flags.standard
@shared_flags.fit_of_file
@forecast_flags.forecasting()
def report(file: Path, out: Path, overwrite: bool, compare: bool, **flags: Any) -> None:
    """Write a page to send to a colleague.

    FILE may be a saved fit, of a table or a survey. With --to, the page has a forecast.
    """
    from apcstan.output.reporting.page import is_report

    overwrite_page = overwrite or None  # None replaces only an earlier report
    execution.guard([out], [file, *flags.values()], overwrite_page, same_kind=is_report)
    page = execution.take(flags, ("title", "credit")) | _take_lead(flags)
    has_forecast = forecast_flags.is_asked_for(flags)
    if compare and has_forecast:
        raise InputError("A page has a verdict or a forecast. Leave out --compare, or write two.")

    result: apcstan.Fit | apcstan.Forecast | apcstan.Regression | apcstan.Comparison
    if has_forecast:
        result = results.forecast(file, flags)
        converged = results.has_converged(result)
    elif execution.is_saved(file) or any(flags[name] for name in _ONE_MODEL_FLAGS):
        result = _one_fit(file, flags, compare, page)
        converged = results.has_converged(result)
        if compare and isinstance(result, apcstan.Fit):
            page["fit"] = result
            sampler = execution.take(flags, _SAMPLER_FLAGS)
            result = results.comparison_of(result, sampler)
            converged &= result.table["converged"].all()
    else:
        results.Population.take(file, flags)  # refuses them, since there are no strata
        result = apcstan.compare(file, **execution.keywords(flags))
        converged = result.table["converged"].all()
    apcstan.report(result, out, **page, overwrite=overwrite_page)
    execution.say_written(out)
    execution.finish(converged)


def _take_lead(flags: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `report` for --summary and --standard. A standard asks for its own rate."""
    if flags["summary"] is None and flags["standard"] is not None:
        flags["summary"] = "standardised"
    if flags["summary"] is None:
        return {}
    summary = summary_flags.take_summary(flags, "summary", summary_flags.HEADLINES)
    return {"summary": summary.function, **summary.options}


def _one_fit(
    file: Path, flags: dict[str, Any], compare: bool, page: dict[str, Any]
) -> apcstan.Fit | apcstan.Regression:
    """A fit of a table or a saved survey, if it can serve for what the page is asked to hold."""
    if compare:
        result = results.population_or_survey(file, flags)
    else:
        population = results.Population.take(file, flags)
        result = population.of_any(results.fit_or_load(file, flags))
    if isinstance(result, apcstan.Regression):
        if compare or "summary" in page:
            raise InputError(
                f"{file} holds a survey regression. Leave out --compare, --summary and --standard."
            )
    elif "summary" in page and result.table.kind == "outcome":
        raise InputError("--summary is of rates, and the table has an outcome. Leave it out.")
    return result
