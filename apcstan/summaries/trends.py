"""`trend`: the annual percent change of a summary, and the years in which it turned."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from apcstan.display import Printed, describe, tabulated
from apcstan.errors import InputError, check_range, check_whole, listing
from apcstan.forecasting.forecast import Forecast
from apcstan.immutable import FrozenDict
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.intervals import Interval
from apcstan.models.scope import Scope, with_strata_columns
from apcstan.summaries import catalogue, caveats, paper_table
from apcstan.summaries.percent_changes import Changes, changes_of
from apcstan.summaries.populations import view_of_rates
from apcstan.summaries.series import Choice, Periods, series_of
from apcstan.summaries.standardised_rates import age_standardised_rate

_PAST_INTERVALS = (
    "Past intervals come from the scatter about the line. They are too narrow where that scatter "
    "is correlated from one period to the next, as it is in modelled estimates such as GBD's."
)
_FUTURE_INTERVALS = "Future intervals come from the draws of the forecast's underlying rates."


@dataclass(frozen=True, eq=False)
class Lines:
    """The internal value of a `Trend`: what was asked, and the answer for each population."""

    result: Fit | Forecast
    choice: Choice
    joinpoints: int | None
    prob: float
    changes: tuple[Changes, ...] = ()

    @property
    def scope(self) -> Scope:
        return view_of_rates(self.result).scope

    @property
    def population(self) -> tuple[Fit | Forecast, Changes]:
        """The result and its changes, where there is just one population."""
        (changes,) = self.changes
        return self.result, changes

    @property
    def title(self) -> str:
        """'age-standardised rate, ages 40-84'."""
        name = self.choice.name
        ages = self.changes[0].ages
        return f"{name}, ages {ages}" if ages else name


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Printed):
    """Percent changes and joinpoints, made by `apcstan.trend`. Every change is in % a year.

    With strata, `eapc` and `aapc` are tables with a row for each, and `joinpoints` maps their
    names to years. `stratum` and `total` give a `Trend` of one population.
    """

    _lines: Lines

    @property
    def eapc(self) -> Interval | pd.DataFrame:
        """The estimated annual percent change, of one straight line: mean, sd, lower and upper."""
        if not self.strata:
            return self._lines.changes[0].eapc
        return self._by_population(lambda changes: pd.DataFrame([changes.eapc]))

    @property
    def aapc(self) -> Interval | pd.DataFrame:
        """The average annual percent change of the segments, weighted by their lengths."""
        if not self.strata:
            return self._lines.changes[0].aapc
        return self._by_population(lambda changes: pd.DataFrame([changes.aapc]))

    @property
    def joinpoints(self) -> tuple[float, ...] | dict[str, tuple[float, ...]]:
        """The years in which the line turns. A longer period goes by its middle year."""
        years = [changes.joinpoints for changes in self._lines.changes]
        return FrozenDict(zip(self.strata, years, strict=True)) if self.strata else years[0]

    @property
    def segments(self) -> pd.DataFrame:
        """A row for each segment: start, end, its change's mean, sd, lower and upper, forecast."""
        return self._by_population(lambda changes: changes.segments)

    @property
    def points(self) -> pd.DataFrame:
        """A row for each period, with its `value` and the line (`fitted`).

        `modelled` is the share of the value that rests on missing cells, or on a forecast.
        Where `forecast` is true the value is a median, between `lower` and `upper`.
        """
        return self._by_population(lambda changes: changes.points)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was done about gaps and zeros, and any sign that the intervals are too narrow."""
        return tuple(note for changes in self._lines.changes for note in changes.notes)

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if this is the trend of them all."""
        return self._lines.result.strata

    def stratum(self, name: Any) -> "Trend":
        """Take the trend of one population out of that of several.

        Args:
            name: As for `Fit.stratum`.

        Returns:
            The trend of that stratum.
        """
        part = self._lines.result.stratum(name)
        index = view_of_rates(part).scope.index
        if index is None:  # it is the sum of other strata
            return Trend(fit_lines(replace(self._lines, result=part)))
        return Trend(replace(self._lines, result=part, changes=(self._lines.changes[index],)))

    def total(self) -> "Trend":
        """Add up the strata, as `Fit.total` does, and fit a line to that.

        Returns:
            The trend of the whole population.
        """
        return Trend(fit_lines(replace(self._lines, result=self._lines.result.total())))

    def paper_table(self) -> pd.DataFrame:
        """Write the "Table 1" of a paper, with rounded figures as text.

        Returns:
            A row for each stratum, and for their total if they have one. It has the events and the
            summary in the first and the last period, and the EAPC and AAPC with their intervals.
        """
        parts = {name: self.stratum(name) for name in self.strata}
        scope = self._lines.scope
        if not self.strata:
            parts[scope.name or "All"] = self
        else:
            with suppress(InputError):  # as for strata without counts; `total` says why
                parts[paper_table.name_of_total(self.strata)] = self.total()
        rows = {name: lines_of(part).population for name, part in parts.items()}
        table = paper_table.table(rows, self._lines.choice, self._lines.prob)
        return table.rename_axis(", ".join(scope.stack.by) or "population")

    def __repr__(self) -> str:
        return f"{self._summary_text()}\n\n{tabulated(self._tables()[0], index=False)}"

    def _summary_text(self) -> str:
        points = self.points.sort_values("year")
        span = f"{points['period'].iloc[0]} to {points['period'].iloc[-1]}"
        lines = []
        names = [f"{name} " for name in self.strata] or [""]
        for measure in ("eapc", "aapc"):
            texts = [
                f"{name}{getattr(changes, measure)}"
                for name, changes in zip(names, self._lines.changes, strict=True)
            ]
            lines.append((measure.upper(), listing(texts)))
        if not self.strata:
            lines.append(("joinpoints", listing(self.joinpoints) or "none"))
        sources = [f"They hold {100 * self._lines.prob:g}%."]
        if not points["forecast"].all():
            sources.append(_PAST_INTERVALS)
        if points["forecast"].any():
            sources.append(_FUTURE_INTERVALS)
        lines.append(("intervals", " ".join(sources)))
        lines += [("note", note) for note in self.notes]
        return describe(f"Trend of the {self._lines.title}, {span}, in % a year", lines)

    def _tables(self) -> list[pd.DataFrame]:
        segments = self.segments.drop(columns="sd")
        return [segments if segments["forecast"].any() else segments.drop(columns="forecast")]

    def _by_population(self, table_of: Callable[[Changes], pd.DataFrame]) -> pd.DataFrame:
        tables = [table_of(changes) for changes in self._lines.changes]
        if not self.strata:
            return tables[0].copy()
        return with_strata_columns(self._lines.scope.stack, tables)


def trend(
    result: Fit | Forecast,
    summary: str | catalogue.Summary = age_standardised_rate,
    periods: Periods = None,
    joinpoints: int | None = None,
    *,
    prob: float = 0.95,
    **summary_options: Any,
) -> Trend:
    """Fit a straight and a broken line to the log of a summary, as joinpoint regression does.

    Past years use the summary of the table's own rates, not the model's. Their intervals come from
    the scatter about the line, and are too narrow where it is correlated, as in modelled estimates.
    Future years are one segment, fitted draw by draw.

    Args:
        result: A fit or a forecast, with or without strata.
        summary: A function such as `apcstan.life_expectancy`, or its name.
        periods: The first and the last year, as in `read`. By default a fit gives its past and a
            forecast its future. With a forecast they may reach into the past.
        joinpoints: How many there are in the past. By default BIC chooses, up to 5.
        prob: The probability that each interval holds.
        **summary_options: Those of the summary, such as `standard="gbd"` or `age=65`.

    Returns:
        A `Trend`, with `eapc`, `aapc`, `joinpoints` and `segments`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(births, family="negbin", interaction=True, method="laplace", seed=1)
        >>> fertility = apcstan.trend(fit, apcstan.total_fertility_rate)
        >>> print(f"{fertility.eapc.mean:.1f}% a year")
        -2.0% a year
    """
    view_of_rates(result)  # refuses what has no rates
    intervals.tails(prob)
    if "observed" in summary_options:
        raise InputError(
            "A trend is of the table's own rates, since smooth ones would give false joinpoints. "
            "Leave out observed=. For the model's trend, see estimable(fit).net_drift."
        )
    if joinpoints is not None:
        joinpoints = check_whole("joinpoints, which is their number,", joinpoints, 0)
    if periods is not None:
        check_range("periods", periods)
    function = catalogue.function_of(summary)
    catalogue.check_options(function, summary_options)
    choice = Choice(function, summary_options, periods)
    return Trend(fit_lines(Lines(result, choice, joinpoints, prob)))


def fit_lines(lines: Lines) -> Lines:
    """The same question, with its answers. It is an error if no population has a trend."""
    result = lines.result
    parts = (result.stratum(name) for name in result.strata) if result.strata else [result]

    def answer() -> Lines:
        changes = []
        for part in parts:
            series = series_of(part, lines.choice)
            scope = view_of_rates(part).scope
            changes.append(changes_of(series, lines.joinpoints, lines.prob, scope))
        if all(population.refusal for population in changes):
            raise InputError(changes[0].refusal)
        return replace(lines, changes=tuple(changes))

    return caveats.say_once(answer)


def lines_of(trend: Trend) -> Lines:
    return trend._lines  # noqa: SLF001 - the one door to a trend's internal value
