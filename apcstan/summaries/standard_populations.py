"""Standard populations, and their share in any age groups."""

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
    people, tail = STANDARDS[standard], np.array(STANDARDS["who"][len(STANDARDS[standard]) - 1 :])
    below = np.cumsum([0, *people[:-1], *(people[-1] * tail / tail.sum())])
    return np.interp(high, _EDGES, below) - np.interp(low, _EDGES, below)


def own_weights(given: Any, low: Array, high: Array, needed: Array) -> Array:
    """A weight for each group. It is NaN where the group is not `needed` and was given none."""
    names = np.array(list(map(labels.written, low, high)))
    keyed = isinstance(given, Mapping | pd.Series)
    try:
        values = np.asarray([value for _, value in given.items()] if keyed else given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    weights, unused = np.full(len(low), np.nan), np.empty(0, int)
    if keyed and len(values) and values.shape == (len(given),):
        keys = [str(key) for key, _ in given.items()]
        parts = _parts(keys, low, high)
        weights = np.array([values[own].sum() if len(own) else np.nan for own in parts])
        used = np.concatenate(parts)
        unused = np.setdiff1d(np.flatnonzero(values != 0), used)
        values, keys = values[used], [keys[i] for i in unused]
    elif values.shape == low.shape:
        weights = values
    elif values.shape == (needed.sum(),):
        weights[needed] = values
    lacking = np.isnan(weights) & needed
    if lacking.any() or not (np.isfinite(values) & (values >= 0)).all():
        which = f" It has none for {listing(names[lacking])}." * bool(keyed and lacking.any())
        raise InputError(
            f"standard needs a weight of 0 or more for each age: {listing(names, 30)}.{which}"
        )
    if len(unused):
        warn(
            f"The standard's weights for {listing(keys)} were not used, since the table has no "
            "such age groups. The rate is standardised over the other ages alone. Add those ages "
            "to the table, or leave them out of the standard.",
            DataWarning,
        )
    return weights


def _parts(keys: list[str], low: Array, high: Array) -> list[Array]:
    """For each group, the key that names it, or the finer keys that fill it."""
    parsed = {i: label for i, key in enumerate(keys) if (label := labels.parse(key))}
    start, end = np.full((2, len(keys)), np.nan)
    if parsed:
        start[list(parsed)], end[list(parsed)] = np.array(labels.intervals([*parsed.values()])).T
        start, top = start.clip(0), int(np.nanargmax(start))
        if parsed[top].form == "point" and start[top] >= low[-1] and np.isinf(high[-1]):
            end[top] = np.inf
        elif start[top] == low[-1] and np.isinf(end[top]) and np.isfinite(high[-1]):
            end[top] = high[-1]
            warn(
                f"The standard's weight for {keys[top]} was given to the table's last group, "
                f"{labels.written(low[-1], high[-1])}. Label that {low[-1]:g}+ if it is open.",
                DataWarning,
            )
    parts = []
    for a, b in zip(low, high, strict=True):
        same = (np.array(keys) == labels.written(a, b)) | ((start == a) & (end == b))
        inside = positions((start >= a) & (end <= b))
        inside = inside[np.argsort(start[inside])]
        filled = np.allclose(np.r_[start[inside], b], np.r_[a, end[inside]])
        parts.append(positions(same)[:1] if same.any() else inside[: len(inside) * filled])
    return parts
