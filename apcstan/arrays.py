"""Array types, and read-only arrays for results that must stay immutable."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def frozen(values: ArrayLike) -> Array:
    """A read-only view of the values."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def positions(mask: ArrayLike) -> Array:
    """Where a mask is true."""
    return np.flatnonzero(mask)


def flat(draws: Array) -> Array:
    """Draws with the chain and draw axes merged."""
    return draws.reshape(draws.shape[0] * draws.shape[1], *draws.shape[2:])
