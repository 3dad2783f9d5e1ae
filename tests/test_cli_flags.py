"""Every option of the library is a flag. A new one fails here until it has its flag."""

import inspect

import pytest

import apcstan
from apcstan.output.cli import forecast_flags, summary_flags
from apcstan.output.cli.main import main
from apcstan.summaries import catalogue

COMMANDS = main.commands | {"stan data": main.commands["stan"].commands["data"]}
FORECASTS = ("forecast", "summarise", "trend", "decompose", "report")
FITS = (*FORECASTS, "fit", "backtest", "batch", "sensitivity")

# For each function, the commands that must have its options.
USERS = {
    "read": (*FITS, "inspect", "compare", "stan data"),
    "fit": FITS,
    "forecast": FORECASTS,
    "backtest": ("backtest",),
    "trend": ("trend",),
    "decompose": ("decompose",),
    "compare_strata": ("fit",),
    "sensitivity": ("sensitivity",),
    "report": ("report",),
    "regress": ("regress",),
    "select": ("select",),
    "fit_many": ("batch",),
}
# The argument of a command that stands for an option of another name.
ARGUMENTS = {
    "forecast": {keyword: flag for flag, keyword in forecast_flags.KEYWORDS.items()}
    | {"periods": "ahead"},
    "backtest": {"horizon": "ahead", "program": "forecast_method"},
    "trend": {"periods": "years"},
    "decompose": {"start": "first", "end": "last", "exposure": "population"},
    "report": {"path": "out", "fit": "compare"},
    "sensitivity": {"results": "table"},
    "fit_many": {"executor": "scheduler"},
}
# Options that would do nothing in some commands, and the commands that do have them.
ONLY_IN = {"prior_only": ("fit",), "drift_share": ("fit", "report", "batch", "forecast", "regress")}


def options_of(function):
    _, *parameters = inspect.signature(function).parameters.values()
    return [option.name for option in parameters if option.kind is not option.VAR_KEYWORD]


def arguments_of(command):
    return {parameter.name for parameter in COMMANDS[command].params}


@pytest.mark.parametrize("function", USERS)
def test_every_option_is_a_flag_of_the_commands_that_call_its_function(function):
    renamed = {"observed": "underlying"} | ARGUMENTS.get(function, {})
    lacking = [
        (command, option)
        for command in USERS[function]
        for option in options_of(getattr(apcstan, function))
        if command in ONLY_IN.get(option, COMMANDS)
        and renamed.get(option, option) not in arguments_of(command)
    ]
    assert lacking == []


def test_every_summary_is_offered():
    offered = {getattr(apcstan, offer.function) for offer in summary_flags.SUMMARIES.values()}
    assert offered == {*catalogue._UNITS, apcstan.life_table}


@pytest.mark.parametrize("name", summary_flags.SUMMARIES)
def test_every_option_of_a_summary_is_a_flag(name):
    offer = summary_flags.SUMMARIES[name]
    reached = {*offer.keywords.values(), *offer.by, "prob", "observed"}
    assert set(options_of(getattr(apcstan, offer.function))) <= reached
    for command in ("summarise", "forecast"):
        assert {*offer.keywords, "prob", "underlying"} <= arguments_of(command)
