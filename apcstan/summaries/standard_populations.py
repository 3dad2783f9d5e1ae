"""Standard populations, published or a user's own, and their weight in a table's age groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import DataWarning, InputError, listing, warn
from apcstan.tables import labels

# For ages 0, 1-4, 5-9 and so on; the last group is open. Where the source has only 0-4, age 0
# has a fifth of it.
# fmt: off
STANDARDS = {
    # Ahmad et al. (2001), Age standardization of rates: a new WHO standard.
    "who": [1772, 7088, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720,
            2960, 2210, 1520, 910, 440, 150, 40, 5],
    # Segi (1960), as modified by Doll et al. (1966).
    "segi": [2400, 9600, 10000, 9000, 9000, 8000, 8000, 6000, 6000, 6000, 6000, 5000, 4000, 4000,
             3000, 2000, 1000, 500, 500],
    # Eurostat (2013), Revision of the European Standard Population.
    "europe2013": [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500,
                   6000, 5500, 5000, 4000, 2500, 1500, 800, 200],
    # US National Center for Health Statistics, the year 2000 standard million.
    "us2000": [13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716,
               48454, 38793, 34264, 31773, 26999, 17842, 15508],
    # GBD 2021 Demographics Collaborators (2024), Lancet 403, appendix 1, table S14: the GBD world
    # population age standard, in a million. Ages 0-4 are what the other ages leave.
    "gbd2021": [20084, 80334, 96582, 89936, 82891, 78012, 75914, 73217, 68281, 61474, 55113, 49131,
                43459, 36822, 29851, 22653, 15976, 10973, 6045, 2467, 785],
}
# fmt: on
STANDARDS["gbd"] = STANDARDS["gbd2021"]
_EDGES = np.r_[0, 1, 5:101:5, 105]


def weights(standard: str, low: Array, high: Array) -> Array:
    """People are spread evenly within a group, and in an open one as in the WHO standard."""
    *closed_groups, open_group = STANDARDS[standard]
    tail = np.array(STANDARDS["who"][len(closed_groups) :])
    people_below = np.cumsum([0, *closed_groups, *(open_group * tail / tail.sum())])
    return np.interp(high, _EDGES, people_below) - np.interp(low, _EDGES, people_below)


def user_weights(standard: Any, low: Array, high: Array, is_needed: Array) -> Array:
    """A weight for each group. It is NaN where the group is not needed and was given none."""
    is_keyed = isinstance(standard, Mapping | pd.Series)
    values = _numbers([value for _, value in standard.items()] if is_keyed else standard)
    by_group = np.full(len(low), np.nan)
    unused_keys = []
    if is_keyed and len(values) and values.shape == (len(standard),):
        keys = [str(key) for key, _ in standard.items()]
        parts = _keys_of_groups(keys, low, high)
        by_group = np.array([values[part].sum() if len(part) else np.nan for part in parts])
        used = np.concatenate(parts)
        unused_keys = [keys[index] for index in np.setdiff1d(positions(values != 0), used)]
        values = values[used]
    elif values.shape == low.shape:
        by_group = values
    elif values.shape == (is_needed.sum(),):
        by_group[is_needed] = values

    is_lacking = np.isnan(by_group) & is_needed
    if is_lacking.any() or not (np.isfinite(values) & (values >= 0)).all():
        names = np.array(list(map(labels.label_of, low, high)))
        text = f"standard needs a weight of 0 or more for each age: {listing(names, 30)}."
        if is_keyed and is_lacking.any():
            text += f" It has none for {listing(names[is_lacking])}."
        raise InputError(text)
    if unused_keys:
        warn(
            f"The standard's weights for {listing(unused_keys)} were not used, since the table has "
            "no such age groups. The rate is standardised over the other ages alone. Add those "
            "ages to the table, or leave them out of the standard.",
            DataWarning,
        )
    return by_group


def _numbers(values: Any) -> Array:
    """The values as floats, or none if they are not all numbers."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        return np.empty(0)


def _keys_of_groups(keys: list[str], low: Array, high: Array) -> list[Array]:
    """For each group, the position of the key that names it, or of the finer keys that fill it."""
    start, end = _bounds_of_keys(keys, low[-1], high[-1])
    parts = []
    for young, old in zip(low, high, strict=True):
        is_same = (np.array(keys) == labels.label_of(young, old)) | (
            (start == young) & (end == old)
        )
        inside = positions((start >= young) & (end <= old))
        inside = inside[np.argsort(start[inside])]
        if is_same.any():
            parts.append(positions(is_same)[:1])
        elif np.allclose(np.r_[start[inside], old], np.r_[young, end[inside]]):
            parts.append(inside)
        else:
            parts.append(np.empty(0, int))
    return parts


def _bounds_of_keys(keys: list[str], last_low: float, last_high: float) -> tuple[Array, Array]:
    """Each key's ages, or NaN. The oldest key is open if the table's last group is, or else not."""
    start, end = np.full((2, len(keys)), np.nan)
    parsed = {index: label for index, key in enumerate(keys) if (label := labels.parse(key))}
    if not parsed:
        return start, end
    start[list(parsed)], end[list(parsed)] = np.array(labels.intervals([*parsed.values()])).T
    oldest = int(np.nanargmax(start))
    start = start.clip(0)
    if parsed[oldest].form == "point" and start[oldest] >= last_low and np.isinf(last_high):
        end[oldest] = np.inf
    elif start[oldest] == last_low and np.isinf(end[oldest]) and np.isfinite(last_high):
        end[oldest] = last_high
        warn(
            f"The standard's weight for {keys[oldest]} was given to the table's last group, "
            f"{labels.label_of(last_low, last_high)}. Label that {last_low:g}+ if it is open.",
            DataWarning,
        )
    return start, end
