"""From a command's FILE, which is a table or a saved fit, to the fit or the forecast it needs."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import apcstan
from apcstan.errors import InputError, listing
from apcstan.output.cli import execution, forecast_flags
from apcstan.output.cli.messages import flag_of, read_keywords

# What a forecast's keywords are called here, since the flags of their own names are the fit's.
_FORECAST_FLAGS = {
    "exposure": "--future-exposure",
    "where": "--future-where",
    "sum_over": "--future-sum-over",
    "stan_data": "--future-stan-data",
}


class Population(NamedTuple):
    """What --stratum and --total ask for. With neither, it is all that the fit shows."""

    stratum: str | None = None
    total: bool = False

    @classmethod
    def take(cls, file: Path, flags: dict[str, Any]) -> Population:
        """Take them out of a command's flags, and check them before the fit."""
        population = cls(**execution.take(flags, cls._fields))
        if population.stratum is not None and population.total:
            raise InputError("--stratum and --total each name a population. Give one.")
        if population.is_part and not flags["strata"] and not execution.is_saved(file):
            purpose = "--total adds strata up" if population.total else "--stratum is one of strata"
            raise InputError(f"{purpose}. Name their column with --strata.")
        return population

    @property
    def is_part(self) -> bool:
        return self.total or self.stratum is not None

    def of(self, fit: apcstan.Fit) -> apcstan.Fit:
        if not self.is_part:
            return fit
        if not fit.strata:
            flag = "--total" if self.total else "--stratum"
            raise InputError(
                f"This is a fit of one population. Leave out {flag}, or fit again with --strata."
            )
        return fit.total() if self.total else fit.stratum(self.stratum)

    def of_any(self, fit: apcstan.Fit | apcstan.Regression) -> apcstan.Fit | apcstan.Regression:
        if isinstance(fit, apcstan.Fit):
            return self.of(fit)
        if self.is_part:
            raise InputError("This is a survey regression. Leave out --stratum and --total.")
        return fit


def fit_or_forecast(file: Path, flags: dict[str, Any]) -> apcstan.Fit | apcstan.Forecast:
    """The chosen population's forecast, if the flags say how far it goes, and else its fit."""
    if forecast_flags.is_asked_for(flags):
        return forecast(file, flags)
    population = Population.take(file, flags)
    return population.of(table_fit(file, flags))


def forecast(file: Path, flags: dict[str, Any]) -> apcstan.Forecast:
    from apcstan.forecasting.forecast import forecast_view
    from apcstan.forecasting.forecast_description import assumptions

    settings = forecast_flags.take_settings(flags)
    population = Population.take(file, flags)
    if execution.is_saved(file):  # the seed is then that of the forecast alone
        settings["seed"] = flags.pop("seed")
    past = population.of(table_fit(file, flags))
    has_future = "exposure" in settings or "stan_data" in settings
    with execution.renaming(_FORECAST_FLAGS if has_future else {"exposure": "--future-exposure"}):
        result = apcstan.forecast(past, **settings)
    execution.say(assumptions(forecast_view(result)))
    return result


def table_fit(file: Path, flags: dict[str, Any]) -> apcstan.Fit:
    """A new or saved fit of a table, and not of a survey."""
    result = fit_or_load(file, flags)
    if not isinstance(result, apcstan.Fit):
        raise InputError(
            f"{file} holds a survey regression. Give it to `apcstan report`, with no forecast, or "
            "to `apcstan sensitivity`. For its tables, give it to `apcstan regress`."
        )
    return result


def population_or_survey(file: Path, flags: dict[str, Any]) -> apcstan.Fit | apcstan.Regression:
    """A new or saved fit of one population, or a saved survey."""
    population = Population.take(file, flags)
    one_population = "A verdict or a bound is for one population. Give --stratum NAME or --total."
    if flags["strata"] and not population.is_part:
        raise InputError(one_population)
    result = population.of_any(fit_or_load(file, flags))
    if isinstance(result, apcstan.Fit) and result.strata:
        raise InputError(one_population)
    return result


def fit_or_load(file: Path, flags: dict[str, Any]) -> apcstan.Fit | apcstan.Regression:
    """A new fit of a table, or a saved fit of any kind."""
    result: apcstan.Fit | apcstan.Regression
    if execution.is_saved(file):
        _refuse_for_saved(file, [name for name, value in flags.items() if value is not None])
        result = apcstan.load(file)
    else:
        result = apcstan.fit(file, **execution.keywords(flags))
    execution.say(f"{result.summary()}\n")
    return result


def take_table_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Take out the flags that say what the table is, and leave those that say how to fit it."""
    from apcstan.reading.strata import STACK_OPTIONS

    names = [*read_keywords(), *STACK_OPTIONS, "exposure_file", "shared_by"]
    return execution.take(flags, names)


def _refuse_for_saved(file: Path, given: Iterable[str]) -> None:
    names = ["EXPOSURE_FILE" if name == "exposure_file" else flag_of(name) for name in given]
    if names:
        raise InputError(f"{file} has been fitted already. Leave out {listing(names)}.")


def comparison_of(fit: apcstan.Fit, options: dict[str, Any]) -> apcstan.Comparison:
    """Period or cohort in one population's table, with its fit's options where these have none."""
    from apcstan.models.fit import fit_view
    from apcstan.models.fit_options import additive_options_of

    return apcstan.compare(
        fit.table, **additive_options_of(fit_view(fit).joint, fit.table) | options
    )


def has_converged(result: apcstan.Fit | apcstan.Forecast | apcstan.Regression) -> bool:
    fit = result.fit if isinstance(result, apcstan.Forecast) else result
    return fit.diagnostics.ok
