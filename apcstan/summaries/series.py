"""`Series`: one population's summary, period by period, ready to have a line fitted to its logs."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import DataWarning, InputError, listing
from apcstan.forecasting.forecast import Forecast
from apcstan.models import intervals
from apcstan.models.fit import Fit
from apcstan.models.rates import Rates
from apcstan.models.scope import Scope
from apcstan.reading import exposures
from apcstan.summaries import catalogue, caveats, populations
from apcstan.summaries.crude_rates import crude_summary
from apcstan.summaries.events import expected_events
from apcstan.summaries.period_sums import DRAWS
from apcstan.tables.grid import distinct_intervals

Periods = tuple[float | None, float | None] | None  # the first and the last year

YEARLY_EVENTS = "events a year"
NOTICEABLE = 0.001  # the share of a value from which the model's part in it is worth a word

_MOST_MODELLED = 0.25  # the share of a period's value that the model may supply


class Choice(NamedTuple):
    """Which summary is wanted, and over which periods."""

    summary: catalogue.Summary
    options: dict[str, Any]
    periods: Periods

    @property
    def name(self) -> str:
        """The past's events were counted, so they are not called expected."""
        if self.summary is expected_events:
            return "number of events"
        return catalogue.name_of(self.summary)


@dataclass(frozen=True, eq=False)
class Series:
    """The past periods come first, and then any future ones."""

    name: str  # of the summary
    periods: list[str]
    years: Array  # the middle year of each period: 1992 for 1990-1994
    past: Array  # the summary of the table's own rates
    modelled: Array  # the share of each past value that rests on missing cells
    future: Array  # draws x periods, of the underlying rates
    ages: str
    unit: str
    notes: tuple[str, ...]

    def to_frame(self, prob: float) -> pd.DataFrame:
        """A row for each period. A future one has its median as the value, and an interval."""
        low_tail, high_tail = intervals.tails(prob)
        lower, median, upper = intervals.quantiles(self.future, [low_tail, 0.5, high_tail])
        blank = np.full(len(self.past), np.nan)
        return pd.DataFrame(
            {
                "period": self.periods,
                "year": self.years,
                "value": np.r_[self.past, median],
                "lower": np.r_[blank, lower],
                "upper": np.r_[blank, upper],
                "modelled": np.r_[self.modelled, np.ones(len(median))],
                "forecast": np.arange(len(self.years)) >= len(self.past),
            }
        )


def series_of(result: Fit | Forecast, choice: Choice) -> Series:
    rates = populations.view_of_rates(result).rates
    fit = result.fit if isinstance(result, Forecast) else result
    calendar = _calendar(rates, choice.periods)
    options = choice.options
    if choice.summary is expected_events and choice.periods:  # no other period needs an exposure
        options = options | {"periods": choice.periods}
    rows = []
    notes: list[str] = []
    if not calendar["forecast"].all():
        past_options = options
        if isinstance(result, Forecast):
            past_options = catalogue.options_for_past(choice.summary, options, fit.table)
        past = crude_summary(fit, partial(_by_period, choice.summary, past_options))
        past, notes = _usable(past.merge(calendar, on="period_start"), choice.name, rates.scope)
        rows.append(past)
    if calendar["forecast"].any():
        future_rows = _future(result, choice.summary, options).assign(modelled=1.0)
        rows.append(future_rows.merge(calendar, on="period_start"))
    frame = pd.concat(rows, ignore_index=True)

    unit = catalogue.unit_of(choice.summary, fit.table)
    scale = np.ones(len(frame))
    if choice.summary is expected_events and frame["width"].nunique() > 1:
        unit = YEARLY_EVENTS  # or a short period would look like a fall
        scale = 1 / frame["width"].to_numpy()
    is_future = frame["forecast"].to_numpy(bool)
    future = np.zeros((1, 0))
    if is_future.any():
        future = np.column_stack(frame.loc[is_future, DRAWS].tolist()) * scale[is_future]
    return Series(
        name=choice.name,
        periods=frame["period"].tolist(),
        years=_whole_if_possible(frame["year"].to_numpy(float)),
        past=(frame["mean"].to_numpy(float) * scale)[~is_future],
        modelled=frame["modelled"].to_numpy(float)[~is_future],
        future=future,
        ages=frame["ages"].iloc[0] if "ages" in frame and len(frame) else "",
        unit=unit,
        notes=tuple(notes),
    )


def _calendar(rates: Rates, periods: Periods) -> pd.DataFrame:
    """A row for each period that is asked for. By default they are those of the result itself."""
    grid = rates.grid if periods is None else rates.with_past().grid
    if not len(grid):
        raise InputError("This forecast has no periods. Give its fit, or forecast further.")
    is_chosen = exposures.selected_cells(grid, {"periods": periods})
    start, end, _ = distinct_intervals(grid.period_low[is_chosen], grid.period_high[is_chosen])
    return pd.DataFrame(
        {
            "period_start": start,
            "width": end - start,
            "year": (start + end - 1) / 2,
            "forecast": start > rates.table.grid.period_low.max(),
        }
    )


def _whole_if_possible(years: Array) -> Array:
    """So that they print as 2005."""
    return years if (years % 1).any() else years.astype(int)


def _by_period(
    summary: catalogue.Summary, options: dict[str, Any], result: Fit | Forecast
) -> pd.DataFrame:
    rows = summary(result, **options)
    is_dated = isinstance(rows, pd.DataFrame) and {"period", "period_start", "mean"} <= set(rows)
    if not is_dated or rows["period_start"].duplicated().any():
        raise InputError(
            "A trend needs a summary with one row for each period, and this one has other rows. "
            "Give one such as age_standardised_rate, total_fertility_rate, life_expectancy or "
            "expected_events, without by=."
        )
    return rows


def _usable(rows: pd.DataFrame, name: str, scope: Scope) -> tuple[pd.DataFrame, list[str]]:
    """The periods that rest on data, and what was done about missing cells."""
    subject = f"the {name}{caveats.for_stratum(scope)}"
    is_usable = (rows["modelled"] <= _MOST_MODELLED) & rows["mean"].notna()
    is_filled = is_usable & (rows["modelled"] >= NOTICEABLE)
    notes = []
    if is_filled.any():
        notes.append(
            f"The model fills in missing cells, and any exposure that they lack, in "
            f"{listing(rows.loc[is_filled, 'period'], 6)}. They make up at most "
            f"{100 * rows.loc[is_filled, 'modelled'].max():.2g}% of {subject}."
        )
    if not is_usable.all():
        notes.append(
            f"The trend of {subject} leaves out {listing(rows.loc[~is_usable, 'period'], 6)}, "
            "where too much would rest on missing cells."
        )
        gravity = (~is_usable).sum()
        caveats.add(caveats.Caveat(f"gaps in {name}", scope, gravity, notes[-1], DataWarning))
    return rows[is_usable], notes


def _future(
    ahead: Fit | Forecast, summary: catalogue.Summary, options: dict[str, Any]
) -> pd.DataFrame:
    """The rows of the underlying rates, since a trend is of those and small counts have no log."""
    rows = populations.with_draws(partial(_by_period, summary, options, ahead), underlying=True)
    if DRAWS not in rows:
        raise InputError(
            "Future years are done draw by draw, and this function does not give its draws. Give "
            "one of apcstan's summaries, and its options as keywords."
        )
    return rows
