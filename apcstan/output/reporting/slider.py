"""The drift-share slider: small SVG charts, and the numbers with which a script redraws them."""

from typing import Any

import numpy as np
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator, MaxNLocator

from apcstan.arrays import Array
from apcstan.models import drift, intervals, observations
from apcstan.models.fit import Fit
from apcstan.output.plots import style
from apcstan.output.plots.rates import shown_ages
from apcstan.output.reporting import words

# The plotting area inside a view box of 360 x 230: left, right, bottom, top.
_BOX = 62.0, 345.0, 190.0, 12.0


def charts(fit: Fit) -> dict[str, Any]:
    """Everything is in SVG units, so the page is complete before any script runs."""
    own = float((fit.implied_drift_share if fit.drift_share is None else fit.drift_share) or 0)
    shares = sorted({*np.linspace(0, 1, 21).round(2).tolist(), round(own, 2)})
    curves = fit.curves()
    effects = dict(curves.draws or {})
    midpoints, states = dict(curves.midpoints), []
    for share in shares:
        moved = drift.with_share(effects, midpoints, share)
        states.append({term: intervals.summarise(values, 0.95) for term, values in moved.items()})
    start, panels = shares.index(round(own, 2)), []
    for term, at in midpoints.items():
        ends = np.concatenate([state[term][end] for state in states for end in ("lower", "upper")])
        panel = _axes(at, ends, logs=False)
        panel |= {"term": term, "name": style.AXIS_NAMES[term]}
        x, (a, b) = _placed(at, panel["x"]), panel["y"]
        now = states[start][term]
        outline = np.r_[now["lower"], now["upper"][::-1]]
        panel |= {"line": _points(x, a + b * now["mean"]), "at": x.tolist()}
        panels.append(panel | {"band": _points(np.r_[x, x[::-1]], a + b * outline)})
    numbers = [
        {
            t: {k: np.round(s[k], 7).tolist() for k in ("mean", "lower", "upper")}
            for t, s in state.items()
        }
        for state in states
    ]
    rates = _rates(fit, {term: summary["mean"] for term, summary in states[start].items()})
    return {"shares": shares, "start": start, "states": numbers, "panels": panels, "rates": rates}


def _rates(fit: Fit, effects: drift.Effects) -> dict[str, Any]:
    """Fitted rates of a few ages, which the script adds up afresh from the effects."""
    table, grid = fit.table, fit.table.grid
    eta, nodes = observations.predictor(table, effects), shown_ages(table, 8)
    offset = np.log(table.per) if table.kind == "counts" else 0.0
    shown = np.isin(grid.age.node, nodes)
    panel = _axes(grid.period_at, eta[shown] + offset, logs=table.kind != "outcome")
    panel["y"][0] += panel["y"][1] * offset
    lines = []
    for node, colour in zip(nodes, style.ramp(grid.age.midpoint[nodes]), strict=True):
        cells = grid.age.node == node
        x = _placed(grid.period_at[cells], panel["x"])
        onward = 0 * x if grid.cohort.onward is None else grid.cohort.onward[cells]
        lines.append(
            {
                "age": node,
                "label": grid.age.labels[node],
                "colour": to_hex(colour),
                "at": x.tolist(),
            }
            | {term: table.axis(term).node[cells].tolist() for term in ("period", "cohort")}
            | {"onward": onward.tolist(), "line": _points(x, _placed(eta[cells], panel["y"]))}
        )
    name = "odds" if fit.family == "binomial" else table.unit
    panel["some_ages"] = words.some_ages(len(nodes), table)
    return panel | {"lines": lines, "name": style.AXIS_NAMES["period"], "unit": name}


def _axes(x: Array, y: Array, logs: bool) -> dict[str, Any]:
    """For each direction, the intercept and slope from data to SVG units, and its ticks."""
    made: dict[str, Any] = {}
    for name, values, (first, last) in (("x", x, _BOX[:2]), ("y", y, _BOX[2:])):
        low, high = float(values.min()), float(values.max()) + 1e-9
        slope = (last - first) / (high - low)
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high))
        places = ticks
        if logs and name == "y":
            wide = LogLocator(subs=(1, 2, 5) if high - low < 5 else (1,), numticks=8)
            locator = wide if high - low > 1.6 else MaxNLocator(5, steps=[1, 2, 5, 10])
            ticks = np.asarray(locator.tick_values(np.exp(low), np.exp(high)))
            places = np.log(ticks.clip(1e-300))
        made[name] = [first - slope * low, slope]
        made[f"{name}_ticks"] = [
            (round(first + slope * (place - low), 1), f"{round(tick, 12) + 0:g}")
            for place, tick in zip(places.tolist(), ticks.tolist(), strict=True)
            if low <= place <= high
        ]
    return made


def _placed(values: Array, line: list[float]) -> Array:
    return (line[0] + line[1] * values).round(1)


def _points(x: Array, y: Array) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))
