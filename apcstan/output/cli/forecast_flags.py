"""The flags of `apcstan forecast`: how to forecast, and which table to write."""

import re
from collections.abc import Callable
from typing import Any

import click
import pandas as pd

import apcstan
from apcstan.errors import InputError
from apcstan.forecasting.choices import STARTS
from apcstan.forecasting.methods import METHODS
from apcstan.output.cli import shared_flags
from apcstan.summaries.standard_populations import STANDARDS

# Each table's function, and its keyword for each flag that it takes.
TABLES: dict[str, tuple[Callable[..., pd.DataFrame], dict[str, str]]] = {
    "rates": (lambda ahead, **given: ahead.rates(**given), {}),
    "standardised": (apcstan.age_standardised_rate, {"standard": "standard"}),
    "events": (apcstan.expected_events, {"by": "by"}),
    "life-expectancy": (
        apcstan.life_expectancy,
        {"from_age": "age", "to_age": "to_age", "by": "by"},
    ),
}
_BY = {"events": ("period", "age"), "life-expectancy": ("period", "cohort")}
_KEYWORDS = {name: name for name in ("to", "shocks", "lookback", "damping", "start")}
_KEYWORDS |= {"ahead": "horizon", "forecast_method": "method", "future_exposure": "exposure"}


def _years(context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> Any:
    years: list[int] = []
    for part in (part for text in texts for part in text.split(",")):
        found = re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", part.strip())
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise click.BadParameter("write years, as in 2020,2021 or 2020-2022.")
        years += range(int(found[1]), int(found[2] or found[1]) + 1)
    return years or None


flags = shared_flags._all(
    click.option("--ahead", "--horizon", type=click.IntRange(0), help="Periods to forecast (3)."),
    click.option("--to", type=int, metavar="YEAR", help="Forecast as far as this year."),
    click.option(
        "--shocks",
        multiple=True,
        callback=_years,
        metavar="YEARS",
        help="Years whose shock passes, as 2020,2021.",
    ),
    click.option("--lookback", type=float, metavar="YEARS", help="How far the trend looks back."),
    click.option(
        "--forecast-method",
        type=click.Choice(list(METHODS)),
        help="A damped trend (default), or the model's own priors.",
    ),
    click.option(
        "--damping",
        type=click.FloatRange(0, 1),
        help="The trend left after five years. By default it is estimated from the table.",
    ),
    click.option("--start", type=click.Choice(list(STARTS)), help="auto by default."),
    click.option(
        "--future-exposure", type=shared_flags.PATH, help="A table of the population to come."
    ),
    click.option(
        "--table", type=click.Choice(list(TABLES)), default="rates", help="What to write."
    ),
    click.option(
        "--standard", type=click.Choice(list(STANDARDS)), help="For standardised rates (who)."
    ),
    click.option("--from-age", type=float, help="Life expectancy at this age (0)."),
    click.option("--to-age", type=float, help="Life expectancy before this birthday."),
    click.option(
        "--by",
        type=click.Choice(["period", "age", "cohort"]),
        help="Events by age, or life expectancy by cohort.",
    ),
)


def settings(given: dict[str, Any]) -> dict[str, Any]:
    """Take the keywords of `forecast` out of a command's flags."""
    taken = {keyword: given.pop(flag) for flag, keyword in _KEYWORDS.items()}
    if taken["horizon"] is not None and taken["to"] is not None:
        raise InputError("--ahead and --to both say how far to forecast. Give one.")
    return {keyword: value for keyword, value in taken.items() if value is not None}


def writer(given: dict[str, Any]) -> Callable[..., pd.DataFrame]:
    """Take the choice of table out of a command's flags, and check it before the fit."""
    name = given.pop("table")
    function, keywords = TABLES[name]
    taken = {flag: given.pop(flag) for flag in ("standard", "from_age", "to_age", "by")}
    taken = {flag: value for flag, value in taken.items() if value is not None}
    for flag in taken.keys() - keywords.keys():
        tables = " or ".join(table for table, (_, own) in TABLES.items() if flag in own)
        raise InputError(f"--{flag.replace('_', '-')} needs --table {tables}.")
    if "by" in taken and taken["by"] not in _BY[name]:
        raise InputError(f"--table {name} is by {' or '.join(_BY[name])}. Give one of those.")

    def write(ahead: apcstan.Forecast, **more: Any) -> pd.DataFrame:
        try:
            return function(ahead, **{keywords[flag]: v for flag, v in taken.items()}, **more)
        except InputError as error:  # --age and --exposure name columns
            text = re.sub(
                r"(?<= )age=(?=(\d)?)", lambda m: "--from-age" + " " * bool(m[1]), str(error)
            )
            raise InputError(text.replace("exposure=", "--future-exposure")) from error

    return write
