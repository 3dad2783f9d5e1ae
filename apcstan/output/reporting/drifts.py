"""The net and local drifts, in sentences for a reader outside statistics."""

import pandas as pd

from apcstan.analysis.estimable import Estimable
from apcstan.output.reporting.words import figure, signed, unit_suffix

_ROUNDING = 1e-11  # a drift with a smaller sd is fixed by the model


def sentences(functions: Estimable, subject: str = "") -> list[str]:
    """The net drift, and then the range among the ages if they clearly differ.

    With a `subject`, as for a survey's answers, the net drift is the only trend that there is.
    """
    local = functions.local_drift.dropna(subset="mean")
    if functions.net_drift.sd < _ROUNDING and not (local["sd"] >= _ROUNDING).any():
        return ["This model has no change over time."]
    unit = unit_suffix(functions.drift_unit)
    if subject:
        unit = unit.replace(" in the odds", "")  # the subject names them already
        texts = [_overall(functions, subject, unit)]
    else:
        texts = [_net_drift(functions, unit)]
    if by_age := _by_age(local, unit):
        texts.append(by_age)
    return texts


def _net_drift(functions: Estimable, unit: str) -> str:
    net = functions.net_drift
    mean, lower, upper = (signed(value) for value in (net.mean, net.lower, net.upper))
    text = f"The net drift was {mean}{unit} ({functions.prob * 100:g}% interval {lower} to {upper})"
    if net.lower < 0 < net.upper:
        text += ", which is no clear trend"
    return f"{text}. It is the model's average trend, in which all ages count alike."


def _overall(functions: Estimable, subject: str, unit: str) -> str:
    net = functions.net_drift
    interval = f"{functions.prob * 100:g}% interval"
    if net.lower < 0 < net.upper:
        return (
            f"{subject} showed no clear overall trend: {net.mean:+.2g}{unit} "
            f"({interval} {net.lower:+.2g} to {net.upper:+.2g})."
        )
    direction = "rose" if net.mean > 0 else "fell"
    low, high = sorted([abs(net.lower), abs(net.upper)])
    return (
        f"{subject} {direction} by {figure(abs(net.mean))}{unit} on average "
        f"({interval} {figure(low)} to {figure(high)})."
    )


def _by_age(local: pd.DataFrame, unit: str) -> str:
    """The least and the greatest local drift, unless their intervals overlap."""
    if local.empty:
        return ""
    least = local.loc[local["mean"].idxmin()]
    greatest = local.loc[local["mean"].idxmax()]
    if least["upper"] >= greatest["lower"]:
        return ""
    return (
        f"The ages differed: their own (local) drifts ranged from {least['mean']:+.2g}{unit} "
        f"at age {least['label']} to {greatest['mean']:+.2g}{unit} at age {greatest['label']}."
    )
