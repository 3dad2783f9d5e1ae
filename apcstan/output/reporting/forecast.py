"""The part of a report that is about a forecast."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array
from apcstan.errors import listing
from apcstan.forecasting import forecast_description, trend_description
from apcstan.forecasting.choices import STARTS
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.forecasting.methods import TOO_FAR
from apcstan.output.plots.forecasts import forecast as plot_forecast
from apcstan.output.plots.rates import shown_ages
from apcstan.output.plots.summaries import summary as plot_summary
from apcstan.output.reporting import attachments, words
from apcstan.output.reporting.course import Course
from apcstan.output.reporting.headline import Headline
from apcstan.summaries import caveats

_MOST_AGES = 8  # that are drawn
_SUMMARY_SIZE = (5.4, 3.4)  # inches
_STARTS = {
    "auto": "It starts from the last observed rates, smoothed where they may owe much to chance.",
    "observed": "It starts from the last observed rates.",
    "fitted": "It starts from the model's rates for the last period.",
}


def content(ahead: Forecast, shown: Forecast, course: Course | None) -> dict[str, Any]:
    """`shown` is the one population that is drawn: `ahead` itself, unless that has strata."""
    notes = [_method(ahead), *forecast_description.notes(forecast_view(ahead).projection)]
    section: dict[str, Any] = {"notes": notes, "summary": None, "by_age": [], "strata": None}
    if not ahead.periods:
        return section | {"pictures": [], "some_ages": ""}
    if course and course.forecast is not None:  # otherwise the answer gives the ages
        section |= {"summary": _summary_picture(shown, course.headline), "by_age": by_age(shown)}
    table = shown.fit.table
    ages = [table.axis("age").labels[node] for node in shown_ages(table, _MOST_AGES)]
    alts = [f"forecast at age {age}" for age in ages]
    return section | {
        "pictures": attachments.pictures(alts, plot_forecast, shown, ages=ages),
        "some_ages": words.some_ages(len(ages), table),
    }


def _summary_picture(ahead: Forecast, headline: Headline) -> attachments.Picture:
    alt = f"{words.lower_first(headline.name)}, past and forecast"
    options = {"summary": headline.summary, "size": _SUMMARY_SIZE, **headline.options}
    with caveats.silence():  # the page has its warnings already
        return attachments.picture(alt, plot_summary, ahead, **options)


def by_age(ahead: Forecast) -> list[str]:
    """The last forecast of the age with the most events, and which way all the ages go."""
    rates = ahead.rates()
    if rates.empty:
        return []
    table = ahead.fit.table
    age_labels = table.grid.cell_labels("age")
    # Later cells overwrite earlier ones, which leaves the last that was observed at each age.
    latest_cell = {age_labels[cell]: cell for cell in table.observed}
    final = rates.groupby("age", sort=False).tail(1).set_index("age")
    final = final[final.index.isin(list(latest_cell))]
    cells = np.array([latest_cell[label] for label in final.index])
    latest_rates = table.value[cells]
    if ahead.fit.own_likelihood:  # the forecast is of the program's rates, not of the raw ones
        latest_rates = ahead.fit.rates()["mean"].to_numpy()[cells]

    if table.kind == "counts":
        main = int(table.events[cells].argmax())
        main_age = f"{final.index[main]}, which has the most events"
    else:
        main = len(cells) // 2
        main_age = final.index[main]
    row = final.iloc[main]
    latest_period = table.grid.cell_labels("period")[cells[main]]
    return [
        f"At age {main_age}, the {table.unit} is forecast to be {words.figure(row['median'])} in "
        f"{row['period']}, against {words.figure(latest_rates[main])} in {latest_period}.",
        f"It should lie between {words.figure(row['lower'])} and {words.figure(row['upper'])}, "
        f"with a probability of 95%. {_directions(final, latest_rates)}",
    ]


def cautions(ahead: Forecast) -> list[str]:
    view = forecast_view(ahead)
    texts = [*view.warnings, *view.projection.shared.problems]
    past_periods = len(np.unique(ahead.fit.table.grid.period_low))
    if ahead.periods > past_periods:
        texts.append(TOO_FAR)
    return texts


def _directions(final: pd.DataFrame, latest_rates: Array) -> str:
    """The number of ages whose final interval lies below their latest rate, and above it."""
    falls = int((final["upper"] < latest_rates).sum())
    rises = int((final["lower"] > latest_rates).sum())
    clauses = []
    if falls:
        clauses.append(f"clearly down in {falls}")
    if rises:
        clauses.append(f"clearly up in {rises}")
    if not clauses:
        return "At every age, both a rise and a fall are possible."
    text = f"Of the {len(final)} age groups, the forecast is {' and '.join(clauses)}."
    if falls + rises < len(final):
        text += " The rest could go either way."
    return text


def _method(ahead: Forecast) -> str:
    if ahead.method == "lee-carter":
        return _lee_carter_method(ahead)
    return _model_method(ahead) if ahead.method == "model" else _trend_method(ahead)


def _lee_carter_method(ahead: Forecast) -> str:
    projection = forecast_view(ahead).projection
    sentences = [
        "The forecast is by the method of Lee and Carter. One index drives all ages, each at its "
        "own pace. It goes on changing as it has on average, and does not fade.",
        f"It starts from {STARTS[ahead.start]}.",
    ]
    if (lookback := projection.choices.lookback) is not None:
        sentences.append(f"It was fitted to the last {lookback:g} years.")
    if shocks := projection.shared.shocks:
        sentences.append(f"The rates of {listing(shocks)} are taken for a shock, and left out.")
    return " ".join(sentences)


def _model_method(ahead: Forecast) -> str:
    text = (
        "The model was fitted again with the years to come left blank, so that its own rules "
        'for smooth change fill them in (method="model"). Trends are not made to fade.'
    )
    if ahead.shocks:
        text += f" It treats {listing(ahead.shocks)} as a passing shock, and leaves those data out."
    return text


def _trend_method(ahead: Forecast) -> str:
    projection = forecast_view(ahead).projection
    choices = projection.choices
    origin = "was chosen"
    if trend_description.is_damping_estimated(projection):
        origin = "was estimated from the data's own past"
    elif trend_description.is_damping_held(projection):
        origin = "is held that low so that the rate is reached"
    kept = "its pace" if choices.long_term.kind == "zero" else "its gap to that rate"
    sentences = [
        "The forecast carries on the recent trend that all ages share, each age's own departure "
        "from it, and the differences between generations as they grow older.",
        _STARTS[ahead.start],
        f"In the long term it assumes {trend_description.long_term_rate(projection)}.",
        f"A trend keeps {ahead.damping:.0%} of {kept} every five years. That figure, the "
        f"damping, {origin}.",
    ]
    if choices.long_term.kind == "past":
        sentences.append(
            "The mean drift weighs the ages by their recent events and leaves out shocks, so it "
            "can differ from the net drift, in which all ages count alike."
        )
    if choices.lookback is not None:
        sentences.append(f"Only the last {choices.lookback:g} years were used to judge the trend.")
    if shocks := projection.shared.shocks:
        sentences.append(
            f"The rates of {listing(shocks)} are taken for a shock, and do not set the trend."
        )
    return " ".join(sentences)
