"""The flags of `apcstan forecast`: how to forecast, and which table to write."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import choices, shared_flags

if TYPE_CHECKING:
    import pandas as pd


class _Table(NamedTuple):
    """A choice of --table."""

    function: str  # its name in apcstan
    keywords: dict[str, str]  # the function's keyword for each flag that it takes
    by: tuple[str, ...] = ()  # the values of --by that it takes


TABLES = {
    "rates": _Table("Forecast.rates", {}),
    "standardised": _Table("age_standardised_rate", {"standard": "standard"}),
    "events": _Table("expected_events", {"by": "by"}, by=("period", "age")),
    "life-expectancy": _Table(
        "life_expectancy",
        {"from_age": "age", "to_age": "to_age", "by": "by"},
        by=("period", "cohort"),
    ),
}
_TABLE_FLAGS = ("standard", "from_age", "to_age", "by")

# The keyword of `apcstan.forecast` for each flag.
_FORECAST_KEYWORDS = {
    "to": "to",
    "shocks": "shocks",
    "lookback": "lookback",
    "long_term": "long_term",
    "damping": "damping",
    "start": "start",
    "ahead": "horizon",
    "forecast_method": "method",
    "future_exposure": "exposure",
}


def _parse_years(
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


forecasting = shared_flags.combine(
    click.option("--ahead", "--horizon", type=click.IntRange(0), help="Periods to forecast (3)."),
    click.option("--to", type=int, metavar="YEAR", help="Forecast as far as this year."),
    click.option(
        "--shocks",
        multiple=True,
        callback=_parse_years,
        metavar="YEARS",
        help="Years whose shock passes, as 2020,2021; or none, if a change is real.",
    ),
    click.option("--lookback", type=float, metavar="YEARS", help="How far the trend looks back."),
    click.option(
        "--forecast-method",
        type=click.Choice(choices.FORECAST_METHODS),
        help="A damped trend (default), the model's own priors, or Lee-Carter.",
    ),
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
    click.option(
        "--future-exposure", type=shared_flags.PATH, help="A table of the population to come."
    ),
    click.option(
        "--table", type=click.Choice(list(TABLES)), default="rates", help="What to write."
    ),
    click.option(
        "--standard", type=click.Choice(choices.STANDARDS), help="For standardised rates (who)."
    ),
    click.option("--from-age", type=float, help="Life expectancy at this age (0)."),
    click.option("--to-age", type=float, help="Life expectancy before this birthday."),
    click.option(
        "--by",
        type=click.Choice(["period", "age", "cohort"]),
        help="Events by age, or life expectancy by cohort.",
    ),
)


def take_settings(flags: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords of `forecast` out of a command's flags."""
    values = _take(flags, _FORECAST_KEYWORDS)
    if "ahead" in values and "to" in values:
        raise InputError("--ahead and --to both say how far to forecast. Give one.")
    return {_FORECAST_KEYWORDS[flag]: value for flag, value in values.items()}


def take_table_function(flags: dict[str, Any]) -> Callable[..., pd.DataFrame]:
    """Take the choice of table out of a command's flags, and check it before the fit."""
    name = flags.pop("table")
    values = _take(flags, _TABLE_FLAGS)
    _check_table_flags(name, values)
    table = TABLES[name]
    function = attrgetter(table.function)(apcstan)
    options = {table.keywords[flag]: value for flag, value in values.items()}

    def table_of(forecast: apcstan.Forecast, prob: float, observed: bool) -> pd.DataFrame:
        try:
            return function(forecast, **options, prob=prob, observed=observed)
        except InputError as error:
            raise InputError(_in_table_flags(str(error))) from error

    return table_of


def _take(flags: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove the named flags, and return the values of those that were given."""
    values = {name: flags.pop(name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def _check_table_flags(name: str, values: dict[str, Any]) -> None:
    table = TABLES[name]
    for flag in values:
        if flag not in table.keywords:
            suitable = [choice for choice in TABLES if flag in TABLES[choice].keywords]
            raise InputError(f"{shared_flags.flag_of(flag)} needs --table {' or '.join(suitable)}.")
    if "by" in values and values["by"] not in table.by:
        raise InputError(f"--table {name} is by {' or '.join(table.by)}. Give one of those.")


def _in_table_flags(message: str) -> str:
    """A summary's message with its own flags, since --age and --exposure name columns."""
    message = re.sub(r"(?<= )age=(?=\d)", "--from-age ", message)
    message = re.sub(r"(?<= )age=", "--from-age", message)
    return message.replace("exposure=", "--future-exposure")
