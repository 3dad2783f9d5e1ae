"""The one form in which every result reports estimates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from apcstan.arrays import Array
from apcstan.errors import check_number

Summary = dict[str, Array]


class Interval(NamedTuple):
    mean: float
    sd: float
    lower: float
    upper: float

    def __str__(self) -> str:
        return f"{self.mean:.3g} ({self.lower:.3g} to {self.upper:.3g})"


def tails(prob: float) -> tuple[float, float]:
    """The probabilities at the ends of an equal-tailed interval."""
    prob = check_number("prob", prob, above=0, below=1)
    return (1 - prob) / 2, (1 + prob) / 2


def quantiles(draws: Array, probabilities: Sequence[float] | Array) -> Array:
    """np.quantile over the first axis; sorting contiguous rows is several times faster."""
    ordered = np.array(np.moveaxis(draws, 0, -1), order="C")
    ordered.sort(axis=-1)
    position = np.array(probabilities) * (len(draws) - 1)
    below = ordered[..., np.floor(position).astype(int)]
    above = ordered[..., np.ceil(position).astype(int)]
    return np.moveaxis(below + (above - below) * (position % 1), -1, 0)


def summarise(draws: Array, prob: float) -> Summary:
    """Mean, sd and an equal-tailed interval over the first axis."""
    lower, upper = quantiles(draws, tails(prob))
    sd = draws.std(axis=0, ddof=1 if len(draws) > 1 else 0)
    return {"mean": draws.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}


def of_estimate(estimate: Array, variance: Array, df: float, prob: float) -> Summary:
    """The summary of a classical estimate: a t interval, or a normal one if `df` is infinite."""
    _, upper_tail = tails(prob)
    quantile = ndtri(upper_tail) if np.isinf(df) else stdtrit(df, upper_tail)
    sd = np.sqrt(variance.clip(0))
    margin = sd * quantile
    return {"mean": estimate, "sd": sd, "lower": estimate - margin, "upper": estimate + margin}


def effects_frame(
    summaries: Mapping[str, Summary], nodes: Mapping[str, tuple[Sequence[str], Array]]
) -> pd.DataFrame:
    """A row for each node of each term. A term without nodes, such as the intercept, has one."""
    parts = []
    for term, summary in summaries.items():
        labels, midpoint = nodes.get(term, ([term], np.array([np.nan])))
        columns = {name: np.atleast_1d(values) for name, values in summary.items()}
        parts.append(pd.DataFrame({"term": term, "label": labels, "midpoint": midpoint} | columns))
    return pd.concat(parts, ignore_index=True)
