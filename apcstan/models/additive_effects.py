"""The additive part of a fit: an intercept, and effects of age, period and cohort.

It is the program's own effects where `log_rate` is their sum. Otherwise it is the least-squares
projection of each draw of `log_rate`, in which every cell of the table counts alike.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg, sparse

from apcstan.arrays import Array
from apcstan.models import drift, observations
from apcstan.tables.grid import TERMS, Axis
from apcstan.tables.table import Table

EVEN_SHARE = 0.5
_UNSEEN = 1e-10  # an eigenvalue this far below the largest is a direction that no cell sees


def in_program(table: Table, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Whichever of the intercept and the effects the program has, with a value for each node."""
    effects = {}
    for term in ("intercept", *TERMS):
        values = draws.get(observations.variable_name(term))
        shape = (len(table.axis(term)),) if term in TERMS else ()
        if values is not None and values.shape[2:] == shape:
            effects[term] = values
    return effects


def complete(table: Table, effects: drift.Effects, shape: tuple[int, int]) -> dict[str, Array]:
    """Add zeros for the intercept and the age effect, where the program has none."""
    zeros = {"intercept": np.zeros(shape), "age": np.zeros((*shape, len(table.axis("age"))))}
    return zeros | dict(effects)


def project(table: Table, log_rate: Array, share: float) -> dict[str, Array]:
    """Centred effects whose sum is nearest to each draw, with `share` of the trend called period.

    Uneven grids and Lexis triangles leave more than the trend open. Of the effects that come
    equally near, these are the smoothest.
    """
    terms = TERMS[: len(table.axis("period"))]  # period needs two periods, and cohort three
    midpoints = observations.midpoints_of(table, terms)
    design = design_matrix(table, terms)
    inverse = _smoothest_inverse((design.T @ design).toarray(), midpoints)
    stacked = np.array([(design.T @ chain.T).T @ inverse.T for chain in log_rate])
    ends = np.cumsum([len(nodes) for nodes in midpoints.values()])
    effects = dict(zip(terms, np.split(stacked, ends[:-1], axis=-1), strict=True))
    effects = drift.centre({"intercept": np.zeros(log_rate.shape[:2])} | effects)
    if len(terms) < 3:
        return effects
    return drift.with_share(effects, midpoints, share)


def design_matrix(table: Table, terms: Sequence[str]) -> sparse.csr_array:
    """Cells x the nodes of the terms, end to end."""
    return sparse.hstack([_indicators(table.axis(term)) for term in terms], format="csr")


def _indicators(axis: Axis) -> sparse.csr_array:
    """Cells x nodes. A cell between two nodes is shared between them."""
    cells = np.arange(len(axis.node))
    onward = np.zeros(len(cells)) if axis.onward is None else axis.onward
    rows = np.r_[cells, cells]
    columns = np.r_[axis.node, axis.node + (onward > 0)]
    shares = np.r_[1 - onward, onward]
    return sparse.csr_array((shares, (rows, columns)), shape=(len(cells), len(axis)))


def _smoothest_inverse(gram: Array, midpoints: Mapping[str, Array]) -> Array:
    """A generalised inverse, which spends the directions that no cell sees on removing bends."""
    values, vectors = linalg.eigh(gram)
    is_seen = values > _UNSEEN * values[-1]
    inverse = (vectors[:, is_seen] / values[is_seen]) @ vectors[:, is_seen].T
    unseen = vectors[:, ~is_seen]
    bends = linalg.block_diag(*map(_bends, midpoints.values()))
    if unseen.size and bends.size:
        inverse -= unseen @ linalg.pinv(bends @ unseen, atol=1e-7) @ bends @ inverse
    return inverse


def _bends(midpoint: Array) -> Array:
    """The matrix that takes an effect to its changes of slope."""
    slopes = np.diff(np.eye(len(midpoint)), axis=0) / np.diff(midpoint)[:, None]
    return np.diff(slopes, axis=0)
