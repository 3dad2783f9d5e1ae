"""How coarsely a table's numbers were rounded, as far as the numbers themselves show it."""

import numpy as np

from apcstan.arrays import Array

_MOST_DECIMALS = 4
_MOST_DECIMALS_OF_RATES = 10
_FEWEST_VALUES = 5  # that differ, to show a step above a small one
_SMALL_STEP = 5.0
_SIGNIFICANT_DIGITS = range(2, 6)
_LARGEST_WHOLE = 1e11  # beyond which a float is too coarse to show that it is not whole


def rounding_steps(rows: Array) -> Array:
    """For each value, the distance between the values that it could have been. It may be 0.

    Each row is judged by itself, since strata may have been rounded differently.
    """
    return np.array([_steps_in_row(row) for row in rows])


def last_digits(values: Array) -> Array:
    """The place of the last digit that was written of each positive value, such as 0.00001."""
    places = (10.0**-decimals for decimals in range(_MOST_DECIMALS_OF_RATES + 1))
    common = next((place for place in places if _are_whole(values / place)), 0.0)
    return np.maximum(np.full(len(values), common), _last_significant_digit(values))


def _steps_in_row(values: Array) -> Array:
    is_known = values > 0
    known = values[is_known]
    if len(np.unique(known)) < _FEWEST_VALUES:  # such as 100,000 throughout
        return np.full(len(values), min(_common_step(known), _SMALL_STEP))
    steps = np.full(len(values), _common_step(known))
    steps[is_known] = np.maximum(steps[is_known], _last_significant_digit(known))
    return steps


def _common_step(values: Array) -> float:
    """The largest number of which all are multiples, such as 0.1, 3 or 1,000."""
    for decimals in range(_MOST_DECIMALS + 1):
        shifted = values * 10**decimals
        if _are_whole(shifted):
            return np.gcd.reduce(shifted.round().astype(np.int64)) / 10**decimals
    return 0.0


def _last_significant_digit(values: Array) -> Array | float:
    first_digit = 10 ** np.floor(np.log10(values))
    for digits in _SIGNIFICANT_DIGITS:
        last_digit = first_digit / 10 ** (digits - 1)
        if _are_whole(values / last_digit):
            return last_digit
    return 0.0


def _are_whole(values: Array) -> bool:
    is_near = np.abs(values - values.round()) <= 1e-12 * values
    return bool((is_near & (values < _LARGEST_WHOLE)).all())
