"""How a column of weights becomes the number of respondents that each row counts as."""

import numpy as np

from apcstan.arrays import Array
from apcstan.reading.respondents import Column, spans

KINDS = ("survey", "frequency")
MEAN_OF_ONE = "mean"  # the kind of a saved fit that records none
_MOST_RESPONDENTS = 1e9  # weights that add up to more have lost a decimal point, as the DHS's do


def scale_weights(weights: Column, period: Column, kind: str) -> Array:
    """Frequencies as they stand; survey weights summing to Kish's effective size in each wave."""
    values = weights.numbers()
    if kind == "frequency":
        weights.refuse(
            values % 1 != 0,
            'A frequency is a whole number. For sampling weights, use weight_kind="survey".',
        )
        return values[weights.codes]
    # A wave is a year, since each day of interviews would be too few rows to keep their weights.
    period_low, _ = spans(period)
    _, wave_of_period = np.unique(np.floor(period_low), return_inverse=True)
    wave = wave_of_period[period.codes]
    weight = values[weights.codes]
    share_of_wave = weight / np.bincount(wave, weight)[wave]
    return share_of_wave / np.bincount(wave, share_of_wave**2)[wave]


def doubts(weights: Column, kind: str) -> list[str]:
    """A note if survey weights look like frequencies."""
    values = weights.numbers()
    if kind == "frequency" or (values % 1).any() or (values == 1).all():
        return []
    if values[weights.codes].sum() > _MOST_RESPONDENTS:
        return []
    return [
        f"The weights {weights.name!r} are whole numbers. If they count identical respondents, "
        'use weight_kind="frequency".'
    ]


def describe(name: str, kind: str, weight: Array) -> str:
    """In words, the column of weights and how it was used."""
    total = f"{weight.sum():,.0f}"
    descriptions = {
        "survey": f"as survey weights: scaled to each wave's Kish effective size, {total} in all",
        "frequency": f"as frequency weights: the rows stand for {total} respondents",
        MEAN_OF_ONE: (
            "scaled to a mean of 1 over all waves, which overstates precision where weights vary; "
            "fit again to use each wave's effective size"
        ),
    }
    return f"{name}, {descriptions[kind]}"
