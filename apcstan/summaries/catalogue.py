"""The summaries that can be named in place of their functions, with their titles and units."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from apcstan.errors import InputError, check_choice
from apcstan.summaries import fertility
from apcstan.summaries.events import expected_events
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.standardised_rates import age_standardised_rate
from apcstan.tables.table import Table

Summary = Callable[..., pd.DataFrame]

_UNITS: dict[Summary, str | None] = {
    age_standardised_rate: None,  # the table's own
    fertility.total_fertility_rate: "births for each woman",
    fertility.completed_fertility: "births for each woman",
    fertility.mean_age_at_birth: "years",
    life_expectancy: "years",
    expected_events: "events",
}


def function_of(summary: str | Summary) -> Summary:
    if callable(summary):
        return summary
    by_name = {function.__name__: function for function in _UNITS}
    return by_name[check_choice("summary", summary, by_name)]


def name_of(function: Summary) -> str:
    """'age-standardised rate', and so on."""
    name = getattr(function, "__name__", "")
    if not name.isidentifier():  # as that of a lambda is not
        return "summary"
    return name.replace("_", " ").replace("age st", "age-st")


def unit_of(function: Summary, table: Table) -> str:
    """It is empty for a function of the user's."""
    unit = _UNITS.get(function, "")
    return table.unit if unit is None else unit


def options_for_past(function: Summary, options: dict[str, Any], table: Table) -> dict[str, Any]:
    """Of a forecast's options, those for its fit. A table with counts keeps its own exposure."""
    if function is not expected_events or table.kind != "counts":
        return options
    return {name: options[name] for name in ("ages", "observed") if name in options}


def check_options(function: Summary, options: dict[str, Any]) -> None:
    """Refuse a keyword that the summary does not take."""
    for name in options:
        try:
            inspect.signature(function).bind_partial(**{name: None})
        except TypeError:
            advice = "Fit just those ages, with read(ages=)." if name == "ages" else "Leave it out."
            raise InputError(f"The {name_of(function)} has no option {name}=. {advice}") from None
