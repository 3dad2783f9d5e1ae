"""The limits that assumptions or methods put on the trends, in words for a reader."""

import numpy as np
import pandas as pd

NAMES = {"period": "calendar years (period)", "cohort": "generations (cohort)"}
CONTRADICTED = "The assumptions cannot all be true of these data."
_ROUNDING = 1e-10  # a smaller slope is zero


def directions_sentence(lows: pd.Series, highs: pd.Series) -> str:
    """Which of the period and cohort trends the assumptions give a direction."""
    directions = []
    for term, name in NAMES.items():
        low = _without_rounding(lows[term])
        high = _without_rounding(highs[term])
        if low >= 0 or high <= 0:
            directions.append(f"{_direction(low, high)} across {name}")
    if directions:
        return f"If the assumptions hold, the trend is {' and '.join(directions)}."
    return "The assumptions do not settle which way the period and cohort trends run."


def ranges_clause(lows: pd.Series, highs: pd.Series, link: str) -> str:
    """The range of the period trend, and that of the cohort trend."""
    ranges = [
        f"across {name} it is {_range(lows[term], highs[term], link)}"
        for term, name in NAMES.items()
    ]
    return ", and ".join(ranges)


def slope(value: float, link: str) -> str:
    """A yearly slope in the outcome's own unit, or for rates and odds as a percentage."""
    is_zero = abs(value) < _ROUNDING
    if link == "plain":
        return "0" if is_zero else f"{value:+.3g}"
    if is_zero:
        return "0%"
    percent = 100 * np.expm1(value)
    return f"{percent:+.2f}%" if abs(percent) >= 0.005 else f"{percent:+.1g}%"


def span(low: float, high: float, link: str) -> str:
    """A range of slopes, as a table has it."""
    if np.isinf(low):
        return f"at most {slope(high, link)}"
    if np.isinf(high):
        return f"at least {slope(low, link)}"
    return " to ".join(dict.fromkeys([slope(low, link), slope(high, link)]))


def _without_rounding(value: float) -> float:
    return 0.0 if abs(value) < _ROUNDING else value


def _direction(low: float, high: float) -> str:
    """The way that a trend runs, if its limits are not on both sides of zero."""
    if low == high == 0:
        return "flat"
    direction = "up" if high > 0 else "down"
    return f"{direction} or flat" if low == 0 or high == 0 else direction


def _range(low: float, high: float, link: str) -> str:
    if np.isinf(low) and np.isinf(high):
        return "anything"
    if np.isinf(low) or np.isinf(high):
        return f"{span(low, high, link)} a year"
    return f"between {slope(low, link)} and {slope(high, link)} a year"
