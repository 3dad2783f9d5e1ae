"""The drift-share slider: small SVG charts, and the numbers with which a script redraws them."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from apcstan.arrays import Array
from apcstan.models import drift, intervals, observations
from apcstan.models.fit import Fit
from apcstan.output.plots import style
from apcstan.output.plots.rates import shown_ages
from apcstan.output.reporting import words

# The edges of the plotting area inside a view box of 360 x 230, whose y runs downwards.
_LEFT, _RIGHT = 62.0, 345.0
_BOTTOM, _TOP = 190.0, 12.0
_MOST_AGES = 8  # whose rates are drawn
_EVEN_SHARES = np.linspace(0, 1, 21).round(2).tolist()

_State = dict[str, intervals.Summary]  # the intercept and each effect, at one drift share


class _Axis(NamedTuple):
    """The straight line from data to SVG units, and each tick's place and text."""

    origin: float
    slope: float
    ticks: list[tuple[float, str]]

    def place(self, values: Array) -> Array:
        return self.origin + self.slope * values


def charts(fit: Fit) -> dict[str, Any]:
    """Everything is in SVG units, so the page is complete before any script runs."""
    fitted_share = fit.implied_drift_share if fit.drift_share is None else fit.drift_share
    start_share = round(float(fitted_share or 0), 2)
    shares = sorted({*_EVEN_SHARES, start_share})
    start = shares.index(start_share)

    curves = fit.curves()
    draws = dict(curves.draws or {})
    midpoints = dict(curves.midpoints)
    states: list[_State] = []
    for share in shares:
        moved = drift.with_share(draws, midpoints, share)
        states.append({term: intervals.summarise(values, 0.95) for term, values in moved.items()})
    start_means = {term: summary["mean"] for term, summary in states[start].items()}
    return {
        "shares": shares,
        "start": start,
        "states": [_state_numbers(state) for state in states],
        "panels": [_effect_chart(term, midpoints[term], states, start) for term in midpoints],
        "rates": _rates_chart(fit, start_means),
    }


def _state_numbers(state: _State) -> dict[str, dict[str, Any]]:
    return {
        term: {name: np.round(summary[name], 7).tolist() for name in ("mean", "lower", "upper")}
        for term, summary in state.items()
    }


def _effect_chart(term: str, midpoint: Array, states: list[_State], start: int) -> dict[str, Any]:
    """One effect as it is at the start, on axes that hold it at every share."""
    limits = np.concatenate([state[term][end] for state in states for end in ("lower", "upper")])
    x_axis = _axis(midpoint, _LEFT, _RIGHT)
    y_axis = _axis(limits, _BOTTOM, _TOP)
    x = x_axis.place(midpoint).round(1)
    effect = states[start][term]
    outline = np.r_[effect["lower"], effect["upper"][::-1]]
    return {
        **_axis_numbers(x_axis, y_axis),
        "term": term,
        "name": style.AXIS_NAMES[term],
        "at": x.tolist(),
        "line": _points(x, y_axis.place(effect["mean"])),
        "band": _points(np.r_[x, x[::-1]], y_axis.place(outline)),
    }


def _rates_chart(fit: Fit, effects: drift.Effects) -> dict[str, Any]:
    """Fitted rates of a few ages, which the script adds up afresh from the effects."""
    table = fit.table
    grid = table.grid
    predictor = observations.predictor(table, effects)
    ages = shown_ages(table, _MOST_AGES)
    log_per = np.log(observations.predictor_unit(table))
    shown_values = predictor[np.isin(grid.age.node, ages)] + log_per
    x_axis = _axis(grid.period_at, _LEFT, _RIGHT)
    rate_axis = _axis(shown_values, _BOTTOM, _TOP, logs=table.kind != "outcome")
    # Its ticks are in the table's unit, but the script places the predictor itself.
    y_axis = _Axis(rate_axis.origin + rate_axis.slope * log_per, rate_axis.slope, rate_axis.ticks)

    lines = []
    for age, colour in zip(ages, style.ramp(grid.age.midpoint[ages]), strict=True):
        cells = grid.age.node == age
        x = x_axis.place(grid.period_at[cells]).round(1)
        y = y_axis.place(predictor[cells]).round(1)
        onward = np.zeros(len(x)) if grid.cohort.onward is None else grid.cohort.onward[cells]
        line = {
            "age": age,
            "period": table.axis("period").node[cells].tolist(),
            "cohort": table.axis("cohort").node[cells].tolist(),
            "onward": onward.tolist(),
            "label": grid.age.labels[age],
            "colour": to_hex(colour),
            "at": x.tolist(),
            "line": _points(x, y),
        }
        lines.append(line)
    return {
        **_axis_numbers(x_axis, y_axis),
        "name": style.AXIS_NAMES["period"],
        "unit": _unit(fit),
        "lines": lines,
        "some_ages": words.some_ages(len(ages), table),
    }


def _unit(fit: Fit) -> str:
    table = fit.table
    if fit.family != "binomial":
        return table.unit
    return "odds" if table.per == 1 else f"odds × {table.per:,.10g}"


def _axis(values: Array, first: float, last: float, logs: bool = False) -> _Axis:
    """An axis on which the values run from `first` to `last`. `logs` are labelled as rates."""
    low = float(values.min())
    high = float(values.max()) + 1e-9  # so that constant values have a range
    slope = (last - first) / (high - low)
    if logs:
        tick_values = _rate_ticks(low, high)
        places = np.log(tick_values.clip(1e-300))
    else:
        tick_values = _round_ticks(low, high)
        places = tick_values
    ticks = []
    for place, value in zip(places.tolist(), tick_values.tolist(), strict=True):
        if low <= place <= high:
            text = f"{round(value, 12) + 0:g}"  # adding 0 turns -0 into 0
            ticks.append((round(first + slope * (place - low), 1), text))
    return _Axis(first - slope * low, slope, ticks)


def _round_ticks(low: float, high: float) -> Array:
    return np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))


def _rate_ticks(log_low: float, log_high: float) -> Array:
    """Even steps for a narrow range, then 1, 2 and 5 times powers of ten, then the powers alone."""
    low, high = np.exp(log_low), np.exp(log_high)
    log_range = log_high - log_low
    if log_range <= 1.6:  # a factor of 5
        return _round_ticks(low, high)
    multiples = (1, 2, 5) if log_range < 5 else (1,)
    return np.asarray(LogLocator(subs=multiples, numticks=8).tick_values(low, high))


def _axis_numbers(x_axis: _Axis, y_axis: _Axis) -> dict[str, Any]:
    """The axes as the template and the script take them."""
    return {
        "x": [x_axis.origin, x_axis.slope],
        "x_ticks": x_axis.ticks,
        "y": [y_axis.origin, y_axis.slope],
        "y_ticks": y_axis.ticks,
    }


def _points(xs: Array, ys: Array) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
