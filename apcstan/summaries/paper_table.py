"""The "Table 1" of a paper on trends: rounded figures as text, with a row for each population."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from apcstan.forecasting.forecast import Forecast
from apcstan.models.fit import Fit
from apcstan.models.intervals import Interval
from apcstan.summaries import caveats
from apcstan.summaries.events import expected_events
from apcstan.summaries.life_tables import life_expectancy
from apcstan.summaries.percent_changes import Changes
from apcstan.summaries.populations import view_of_rates
from apcstan.summaries.series import NOTICEABLE, Choice, series_of

_LACKING = "n/a"


class _Column(NamedTuple):
    name: str
    points: pd.DataFrame
    write: Callable[[float], str]

    def entry(self, period: str) -> str:
        """The table's own figure, or a forecast with its interval."""
        rows = self.points[self.points["period"] == period]
        if rows.empty:
            return _LACKING
        row = rows.iloc[0]
        text = self.write(row["value"])
        if row["forecast"]:
            return f"{text} ({self.write(row['lower'])} to {self.write(row['upper'])})"
        return with_hedge(text, row["modelled"])


def table(
    populations: Mapping[str, tuple[Fit | Forecast, Changes]], choice: Choice, prob: float
) -> pd.DataFrame:
    points = pd.concat([changes.points for _, changes in populations.values()]).sort_values("year")
    ends = points["period"].iloc[[0, -1]].tolist()

    def rows() -> list[dict[str, str]]:
        return [_row(*population, ends, choice, prob) for population in populations.values()]

    frame = pd.DataFrame(caveats.say_once(rows), index=list(populations))
    spans = [_span(changes) for _, changes in populations.values()]
    return frame if len(set(spans)) == 1 else frame.assign(**{"Periods of the line": spans})


def name_of_total(strata: Sequence[str]) -> str:
    name = "Total"
    while name in strata:
        name += " of all"
    return name


def figure(value: float) -> str:
    """Three figures at least, with a decimal below 1,000, and never an exponent."""
    magnitude = math.floor(math.log10(abs(float(f"{value:.3g}")))) if value else 3
    decimals = max(2 - magnitude, 1) if magnitude < 3 else 0
    return f"{value:,.{decimals}f}"


def count(events: float) -> str:
    return f"{events:z,.0f}"


def with_hedge(text: str, modelled: float) -> str:
    """A past figure, which is only "about" so much if the model supplied a share of it."""
    return f"about {text}" if modelled >= NOTICEABLE else text


def per_suffix(unit: str) -> str:
    """' per 100,000' for a rate in that unit, and else nothing."""
    return unit.removeprefix("rate") if unit.startswith("rate per ") else ""


def change(percent: Interval) -> str:
    """'-1.25 (-1.40 to -1.10)'."""
    if math.isnan(percent.mean):
        return _LACKING
    return f"{percent.mean:z.2f} ({percent.lower:z.2f} to {percent.upper:z.2f})"


def _row(
    result: Fit | Forecast, changes: Changes, ends: list[str], choice: Choice, prob: float
) -> dict[str, str]:
    columns = []
    if choice.summary is expected_events:
        columns.append(_Column(changes.unit, changes.points, count))
    else:
        if view_of_rates(result).rates.table.kind == "counts":
            events = series_of(result, Choice(expected_events, {}, choice.periods))
            columns.append(_Column(events.unit, events.to_frame(prob), count))
        columns.append(_Column(_heading(choice, changes), changes.points, figure))

    row = {
        f"{column.name.capitalize()}, {period}": column.entry(period)
        for period in ends
        for column in columns
    }
    interval = f"{100 * prob:g}% interval"
    row[f"EAPC, % ({interval})"] = change(changes.eapc)
    row[f"AAPC, % ({interval})"] = change(changes.aapc)
    return row


def _heading(choice: Choice, changes: Changes) -> str:
    name = choice.name
    if choice.summary is life_expectancy and changes.ages != "0+":
        return f"{name} at ages {changes.ages}"
    return name + per_suffix(changes.unit)


def _span(changes: Changes) -> str:
    periods = changes.points["period"]
    return f"{periods.iloc[0]} to {periods.iloc[-1]}" if len(periods) else _LACKING
