"""The flags that say how far to forecast, and how."""

import re
from pathlib import Path
from typing import Any

import click

from apcstan.errors import InputError
from apcstan.output.cli import choices, execution, shared_flags
from apcstan.output.cli.messages import flag_of

# The keyword of `apcstan.forecast` for each flag.
KEYWORDS = {
    "ahead": "horizon",
    "to": "to",
    "shocks": "shocks",
    "lookback": "lookback",
    "long_term": "long_term",
    "damping": "damping",
    "start": "start",
    "forecast_method": "method",
    "future_exposure": "exposure",
    "future_where": "where",
    "future_sum_over": "sum_over",
    "future_covariates": "covariates",
    "future_stan_data": "stan_data",
}


def parse_years(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[int] | None:
    if texts == ("none",):
        return []
    years: list[int] = []
    for text in texts:
        for span in text.split(","):
            years += _years_in(span)
    return years or None


def _years_in(span: str) -> range:
    match = re.fullmatch(r"(?P<first>\d{1,4})(?:-(?P<last>\d{1,4}))?", span.strip())
    if match:
        first = int(match["first"])
        last = int(match["last"] or first)
        if first <= last:
            return range(first, last + 1)
    raise click.BadParameter("write years, as in 2020,2021 or 2020-2022; or none.")


def _parse_long_term(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | str | dict[str, float] | None:
    if text is None or text == "past":
        return text
    try:
        if ":" not in text:
            return float(text.removesuffix("%"))
        pairs = [pair.split(":") for pair in text.split(",")]
        by_age = {age.strip(): float(percent.removesuffix("%")) for age, percent in pairs}
    except ValueError:
        raise click.BadParameter(
            "write % a year, as in -1.2; ages with their rates, as in 60:-1.5,100:0; or past."
        ) from None
    if len(by_age) < len(pairs):
        raise click.BadParameter("it has two rates for one age. Give one.")
    return by_age


def _parse_covariates(
    context: click.Context, option: click.Parameter, text: str | None
) -> str | Path | None:
    return text if text is None or text == "last" else Path(text)


def horizon(help_text: str) -> shared_flags.Decorator:
    return click.option("--horizon", "--ahead", "ahead", type=click.IntRange(0), help=help_text)


def method(help_text: str) -> shared_flags.Decorator:
    choice = click.Choice(choices.FORECAST_METHODS)
    return click.option("--forecast-method", type=choice, help=help_text)


assumptions = shared_flags.combine(
    click.option(
        "--shocks",
        multiple=True,
        callback=parse_years,
        metavar="YEARS",
        help="Years whose shock passes, as 2020,2021; or none, if a change is real.",
    ),
    click.option("--lookback", type=float, metavar="YEARS", help="How far the trend looks back."),
    click.option(
        "--long-term",
        callback=_parse_long_term,
        metavar="RATE",
        help="What the trend fades towards: % a year, as -1.2; by age, as 60:-1.5,100:0; or past.",
    ),
    click.option(
        "--damping",
        type=click.FloatRange(0, 1),
        help="The trend left after five years. By default it is estimated from the table.",
    ),
    click.option("--start", type=click.Choice(choices.STARTS), help="auto by default."),
)
_future = shared_flags.combine(
    click.option(
        "--future-exposure", type=shared_flags.PATH, help="A table of the population to come."
    ),
    click.option(
        "--future-where",
        multiple=True,
        callback=shared_flags.parse_pairs,
        metavar="COLUMN=VALUE",
        help="Pick the rows of that table.",
    ),
    click.option(
        "--future-sum-over",
        multiple=True,
        callback=shared_flags.parse_sums,
        metavar="COLUMN",
        help="Add up the rows of that table.",
    ),
    click.option(
        "--future-covariates",
        callback=_parse_covariates,
        metavar="FILE|last",
        help="A table of their values to come, or `last` if they stay as they were.",
    ),
    click.option(
        "--future-stan-data",
        callback=shared_flags.parse_json_or_path,
        metavar="JSON",
        help="For --forecast-method model: an edited program's data, with the future.",
    ),
)


def forecasting(horizon_help: str = "Forecast this many periods.") -> shared_flags.Decorator:
    return shared_flags.combine(
        horizon(horizon_help),
        click.option("--to", type=int, metavar="YEAR", help="Forecast as far as this year."),
        method("A damped trend (default), the model's own priors, or Lee-Carter."),
        assumptions,
        _future,
    )


def take_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords of `forecast` out of a command's flags."""
    values = execution.take(flags, KEYWORDS)
    if "ahead" in values and "to" in values:
        raise InputError("--ahead (or --horizon) and --to both say how far to forecast. Give one.")
    for name in ("future_where", "future_sum_over"):
        if name in values and "future_exposure" not in values:
            raise InputError(f"{flag_of(name)} is about --future-exposure. Give that file too.")
    if "future_stan_data" in values:
        source = values["future_stan_data"]
        values["future_stan_data"] = execution.json_object("--future-stan-data", source)
    return {KEYWORDS[flag]: value for flag, value in values.items()}


def is_asked_for(flags: dict[str, Any]) -> bool:
    """Whether a command that may do without a forecast is to make one."""
    if flags["ahead"] is not None or flags["to"] is not None:
        return True
    if given := [name for name in KEYWORDS if flags[name] is not None]:
        raise InputError(
            f"{flag_of(given[0])} is about a forecast. Say how far it goes with --to YEAR or "
            "--horizon, or leave that out."
        )
    return False
