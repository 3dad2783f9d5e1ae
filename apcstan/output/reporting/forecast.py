"""The part of a report that is about a forecast."""

from typing import Any

import numpy as np

from apcstan import plots
from apcstan.errors import listing
from apcstan.forecasting import forecast_description
from apcstan.forecasting.forecast import Forecast, forecast_view
from apcstan.forecasting.methods import TOO_FAR
from apcstan.output.plots.rates import shown_ages
from apcstan.output.reporting import attachments, words

_STARTS = {
    "auto": "It starts from the last observed rates, smoothed where they may owe much to chance.",
    "observed": "It starts from the last observed rates.",
    "fitted": "It starts from the model's rates for the last period.",
}


def content(ahead: Forecast, shown: Forecast) -> dict[str, Any]:
    """`shown` is the one population that is drawn: `ahead` itself, unless that has strata."""
    table = shown.fit.table
    ages = [table.axis("age").labels[node] for node in shown_ages(table, 8)] * bool(ahead.periods)
    alts = [f"forecast at age {age}" for age in ages]
    return {
        "pictures": attachments.pictures(alts, plots.forecast, shown, ages=ages) if ages else [],
        "some_ages": words.some_ages(len(ages), table) if ages else "",
        "notes": [_method(ahead), *forecast_description.notes(forecast_view(ahead).projection)],
    }


def answer(ahead: Forecast) -> list[str]:
    """The last forecast of the age with the most events, and which way all the ages go."""
    table, rates = ahead.fit.table, ahead.rates()
    if rates.empty:
        return []
    age, seen = table.axis("age"), table.observed
    latest = {age.labels[age.node[cell]]: cell for cell in seen}
    last = rates.groupby("age", sort=False).tail(1).set_index("age")
    last = last[last.index.isin(list(latest))]
    cells = np.array([latest[label] for label in last.index])
    before = table.value[cells]
    counts = table.kind == "counts"
    main = int(table.events[cells].argmax()) if counts else len(cells) // 2
    row, then = last.iloc[main], table.grid.cell_labels("period")[cells[main]]
    median, lower, upper = (words.figure(row[name]) for name in ("median", "lower", "upper"))
    falls, rises = int((last["upper"] < before).sum()), int((last["lower"] > before).sum())
    ways = [f"{way} in {n}" for way, n in (("down", falls), ("up", rises)) if n]
    overall = (
        f"Of the {len(last)} age groups, the forecast is clearly {' and clearly '.join(ways)}."
        + " The rest could go either way." * (falls + rises < len(last))
        if ways
        else "At every age, both a rise and a fall are possible."
    )
    return [
        f"At age {last.index[main]}{', which has the most events' * counts}, the {table.unit} is "
        f"forecast to be {median} in {row['period']}, against {words.figure(before[main])} in "
        f"{then}.",
        f"It should lie between {lower} and {upper}, with a probability of 95%. {overall}",
    ]


def cautions(ahead: Forecast) -> list[str]:
    far = ahead.periods > len(np.unique(ahead.fit.table.grid.period_low))
    shared = forecast_view(ahead).projection.shared
    texts = [*shared.warnings, *shared.problems]
    if far:
        texts.append(TOO_FAR)
    return texts


def _method(ahead: Forecast) -> str:
    shocks = listing(ahead.shocks) if ahead.shocks else ""
    if ahead.method == "model":
        return (
            "The model was fitted again with the years to come left blank, so that its own rules "
            'for smooth change fill them in (method="model"). Trends are not made to fade.'
        ) + f" It treats {shocks} as a passing shock, and leaves those data out." * bool(shocks)
    choices = forecast_view(ahead).projection.choices
    origin = "was estimated from the data's own past" if choices.damping is None else "was chosen"
    said = [
        "The forecast carries on the recent trend that all ages share, each age's own departure "
        "from it, and the differences between generations as they grow older.",
        _STARTS[ahead.start],
        f"A trend keeps {ahead.damping:.0%} of its pace every five years. That figure, the "
        f"damping, {origin}.",
    ]
    if choices.lookback is not None:
        said.append(f"Only the last {choices.lookback:g} years were used to judge the trend.")
    if shocks:
        said.append(f"The rates of {shocks} are taken for a shock, and do not set the trend.")
    return " ".join(said)
