"""The summaries that commands offer, and the flags of each."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from operator import attrgetter
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import apcstan
from apcstan.errors import InputError
from apcstan.output.cli import choices, execution, shared_flags
from apcstan.output.cli.messages import flag_of

if TYPE_CHECKING:
    import pandas as pd


class Offer(NamedTuple):
    """A choice of --summary, or of `forecast --table`."""

    function: str  # its name in apcstan
    keywords: dict[str, str]  # the function's keyword for each flag that it takes
    by: tuple[str, ...] = ()  # the values of --by that it takes


EVENT_KEYWORDS = {"population": "exposure", "event_ages": "ages"}
_LIFE_KEYWORDS = {"from_age": "age", "to_age": "to_age", "by": "by"}

SUMMARIES = {
    "standardised": Offer("age_standardised_rate", {"standard": "standard"}),
    "events": Offer("expected_events", EVENT_KEYWORDS | {"by": "by"}, by=("period", "age")),
    "total-fertility": Offer("total_fertility_rate", {}),
    "completed-fertility": Offer("completed_fertility", {}),
    "mean-age-at-birth": Offer("mean_age_at_birth", {}),
    "life-expectancy": Offer("life_expectancy", _LIFE_KEYWORDS, by=("period", "cohort")),
    "life-table": Offer("life_table", _LIFE_KEYWORDS | {"year": "period"}, by=("period", "cohort")),
}
OF_FORECAST = {"rates": Offer("Forecast.rates", {})} | SUMMARIES
BY_PERIOD = ("standardised", "events", "total-fertility", "mean-age-at-birth", "life-expectancy")
HEADLINES = ("standardised", "total-fertility", "life-expectancy")  # a report can lead with these
_FLAGS = ("standard", *EVENT_KEYWORDS, *_LIFE_KEYWORDS, "year")

standard = click.option(
    "--standard", type=click.Choice(choices.STANDARDS), help="For standardised rates (who)."
)
of_events = shared_flags.combine(
    click.option(
        "--population",
        type=shared_flags.PATH,
        help="Count the events in this table of exposure, and not in the fit's.",
    ),
    click.option(
        "--event-ages",
        callback=shared_flags.parse_range,
        metavar="FIRST-LAST",
        help="Count the events at these ages alone.",
    ),
)
of_periods = shared_flags.combine(
    standard,
    of_events,
    click.option("--from-age", type=float, help="Life expectancy at this age (0)."),
    click.option("--to-age", type=float, help="Life expectancy before this birthday."),
)
of_all = shared_flags.combine(
    of_periods,
    click.option(
        "--by",
        type=click.Choice(["period", "age", "cohort"]),
        help="Events by age; life expectancy or a life table by cohort.",
    ),
    click.option(
        "--year", type=int, help="Of a life table: a year in its period, or in its cohort's births."
    ),
)


def choice(names: Iterable[str], help_text: str, default: str | None) -> shared_flags.Decorator:
    return click.option(
        "--summary", type=click.Choice(list(names)), default=default, help=help_text
    )


class Summary(NamedTuple):
    """A summary that was asked for."""

    function: Callable[..., pd.DataFrame]
    options: dict[str, Any]

    def table(
        self, result: apcstan.Fit | apcstan.Forecast, prob: float, underlying: bool
    ) -> pd.DataFrame:
        with own_flags(result, self.options):
            return self.function(result, **self.options, prob=prob, observed=not underlying)


def take_summary(flags: dict[str, Any], chooser: str, offered: Collection[str]) -> Summary:
    """Take the flag `chooser` and its summary's out of a command's, and check them before a fit."""
    name = flags.pop(chooser)
    offer = OF_FORECAST[name]
    values = execution.take(flags, _FLAGS)
    for flag in values:
        if flag not in offer.keywords:
            suitable = [other for other in offered if flag in OF_FORECAST[other].keywords]
            raise InputError(f"{flag_of(flag)} needs --{chooser} {' or '.join(suitable)}.")
    if "by" in values and values["by"] not in offer.by:
        raise InputError(f"--{chooser} {name} is by {' or '.join(offer.by)}. Give one of those.")
    options = {offer.keywords[flag]: value for flag, value in values.items()}
    if name == "life-table":
        if "period" not in options:
            raise InputError("A life table is of one period or one cohort. Give its --year.")
        year = options.pop("period")
        options[options.pop("by", "period")] = year
    return Summary(attrgetter(offer.function)(apcstan), options)


def own_flags(
    result: apcstan.Fit | apcstan.Forecast, options: Collection[str], **more: str
) -> AbstractContextManager[None]:
    """For a summary's messages, in which `age`, `period` and `exposure` are not columns."""
    is_future = isinstance(result, apcstan.Forecast) and result.fit.table.kind == "counts"
    exposure = "--future-exposure" if is_future and "exposure" not in options else "--population"
    flag_for = {"age": "--from-age", "period": "--year", "cohort": "--year", "exposure": exposure}
    if "exposure" in options or "ages" in options:
        flag_for["ages"] = "--event-ages"
    return execution.renaming(flag_for | more)
