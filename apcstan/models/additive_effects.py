"""The additive part of a fit: an intercept, and effects of age, period and cohort.

It is the program's own effects where `log_rate` is their sum. Otherwise it is the least-squares
projection of each draw of `log_rate`, in which every cell of the table counts alike.
"""

from collections.abc import Mapping

import numpy as np
from scipy import linalg, sparse

from apcstan.arrays import Array
from apcstan.models import drift, observations
from apcstan.tables.grid import TERMS, Axis
from apcstan.tables.table import Table

EVEN_SHARE = 0.5
_UNSEEN = 1e-10  # an eigenvalue this far below the largest is a direction that no cell sees


def variable(term: str) -> str:
    """The name in Stan of a term's effect, or of the intercept."""
    return term if term == "intercept" else f"{term}_effect"


def written(table: Table, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Whichever of the intercept and the effects the program has, with a value for each node."""
    shapes = {"intercept": ()} | {term: (len(table.axis(term)),) for term in TERMS}
    found = {term: draws[variable(term)] for term in shapes if variable(term) in draws}
    return {term: values for term, values in found.items() if values.shape[2:] == shapes[term]}


def completed(table: Table, effects: drift.Effects, shape: tuple[int, int]) -> dict[str, Array]:
    """With zeros for the intercept and the age effect, where the program has none."""
    ages = np.zeros((*shape, len(table.axis("age"))))
    return {"intercept": np.zeros(shape), "age": ages} | dict(effects)


def projected(table: Table, log_rate: Array, share: float) -> dict[str, Array]:
    """Centred effects whose sum is nearest to each draw, with `share` of the trend called period.

    Uneven grids and Lexis triangles leave more than the trend open. Of the effects that come
    equally near, these are the smoothest.
    """
    terms = TERMS[: len(table.axis("period"))]  # period needs two periods, and cohort three
    design = sparse.hstack([columns(table.axis(term)) for term in terms], format="csr")
    values, vectors = linalg.eigh((design.T @ design).toarray())
    seen = values > _UNSEEN * values[-1]
    inverse = (vectors[:, seen] / values[seen]) @ vectors[:, seen].T
    midpoints, unseen = observations.midpoints_of(table, terms), vectors[:, ~seen]
    bends = linalg.block_diag(*map(_bends, midpoints.values()))
    if unseen.size and bends.size:
        inverse -= unseen @ linalg.pinv(bends @ unseen, atol=1e-7) @ bends @ inverse
    stacked = np.array([(design.T @ chain.T).T @ inverse.T for chain in log_rate])
    parts = np.split(stacked, np.cumsum([len(at) for at in midpoints.values()])[:-1], axis=-1)
    effects = {"intercept": np.zeros(log_rate.shape[:2])} | dict(zip(terms, parts, strict=True))
    effects = drift.centred(effects)
    return drift.with_share(effects, midpoints, share) if len(terms) == 3 else effects


def columns(axis: Axis) -> sparse.csr_array:
    """Cells x nodes."""
    cells = np.arange(len(axis.node))
    onward = np.zeros(len(cells)) if axis.onward is None else axis.onward
    where = np.r_[cells, cells], np.r_[axis.node, axis.node + (onward > 0)]
    return sparse.csr_array((np.r_[1 - onward, onward], where), shape=(len(cells), len(axis)))


def _bends(midpoint: Array) -> Array:
    """The matrix that takes an effect to its changes of slope."""
    slopes = np.diff(np.eye(len(midpoint)), axis=0) / np.diff(midpoint)[:, None]
    return np.diff(slopes, axis=0)
