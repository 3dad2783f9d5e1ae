"""Curvature measured by differences of gradients, along axes in which it is near the identity.

Such axes make the differences accurate in every direction, whatever the parameters' units and
however far the largest curvature is above the smallest.

Where groups of coefficients meet only the shared ones, the curvature is an arrow: a block for each
group, and a border. Matrices are therefore packed, with a row for every coefficient, a column for
each shared one, and then the columns of the row's own group. Without groups they are just square.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from apcstan.arrays import Array

STEP = 0.05  # in standard deviations


class Arrow(NamedTuple):
    """The pieces of a packed matrix."""

    corner: Array  # shared x shared
    borders: Array  # group x its coefficients x shared
    blocks: Array  # group x its coefficients x its coefficients


@dataclass(frozen=True, eq=False)
class Axes:
    """Directions to move in, as packed columns. The first j move no later shared coefficient."""

    columns: Array
    shared: int  # how many coefficients belong to no group

    @classmethod
    def identity(cls, shared: int, groups: int, group_size: int) -> "Axes":
        width = shared + group_size
        shared_rows = np.eye(shared, width)
        group_rows = np.tile(np.eye(group_size, width, shared), (groups, 1))
        return cls(np.vstack([shared_rows, group_rows]), shared)

    @property
    def group_size(self) -> int:
        """How many coefficients a group has."""
        return self.columns.shape[1] - self.shared

    @property
    def groups(self) -> int:
        return (len(self.columns) - self.shared) // max(self.group_size, 1)

    def unpack(self, packed: Array) -> Arrow:
        """Views of the shared corner, and of each group's border and block."""
        shared = self.shared
        rows = packed[shared:].reshape(self.groups, self.group_size, packed.shape[1])
        return Arrow(packed[:shared, :shared], rows[..., :shared], rows[..., shared:])

    def pack(self, corner: Array, borders: Array, blocks: Array) -> Array:
        packed = np.empty(self.columns.shape)
        packed[: self.shared, self.shared :] = 0
        for view, piece in zip(self.unpack(packed), (corner, borders, blocks), strict=True):
            view[...] = piece
        return packed

    def move(self, distances: Array) -> Array:
        """The move for these distances along the axes. A matrix has a column for each move."""
        move = self.columns[:, : self.shared] @ distances[: self.shared]
        if self.group_size:
            blocks = self.unpack(self.columns).blocks
            move[self.shared :] += self._multiply_by_group(blocks, distances)
        return move

    def slopes(self, gradient: Array) -> Array:
        """A gradient as slopes along the axes."""
        shared_slopes = self.columns[:, : self.shared].T @ gradient
        if not self.group_size:
            return shared_slopes
        blocks = self.unpack(self.columns).blocks
        return np.concatenate([shared_slopes, self._multiply_by_group(blocks.mT, gradient)])

    def gradient(self, slopes: Array) -> Array:
        """The gradient that has these slopes along the axes."""
        corner, borders, blocks = self.unpack(self.columns)
        group_slopes = slopes[self.shared :].reshape(self.groups, self.group_size, 1)
        group_gradient = np.linalg.solve(blocks.mT, group_slopes)
        through_groups = (borders.mT @ group_gradient).sum(axis=0)[:, 0]
        shared_gradient = np.linalg.solve(corner.T, slopes[: self.shared] - through_groups)
        return np.r_[shared_gradient, group_gradient.ravel()]

    def express(self, curvature: Array) -> Array:
        """A symmetric matrix as it is along the axes: columns' x curvature x columns."""
        if not self.group_size:
            return self.columns.T @ curvature @ self.columns
        axes = self.unpack(self.columns)
        matrix = self.unpack(curvature)

        # The groups' rows of curvature x columns, first through the corner and then in all.
        through_corner = matrix.borders @ axes.corner
        product = through_corner + matrix.blocks @ axes.borders

        border_rows = self._stack(axes.borders)
        corner = (
            axes.corner.T @ matrix.corner @ axes.corner
            + self._stack(through_corner).T @ border_rows
            + border_rows.T @ self._stack(product)
        )
        borders = axes.blocks.mT @ product
        blocks = axes.blocks.mT @ matrix.blocks @ axes.blocks
        return self.pack(corner, borders, blocks)

    def sum_of_squares(self, in_shared: Array, in_group: Array) -> Array:
        """The sum of v v', packed. Each v is given as group x v x its shared or its own part."""
        rows = self._stack(in_shared)
        return self.pack(rows.T @ rows, in_group.mT @ in_shared, in_group.mT @ in_group)

    def compose(self, inner: "Axes") -> "Axes":
        """The directions of `inner`, whose columns are distances along these axes."""
        shared_columns = self.move(inner.columns[:, : self.shared])
        if not self.group_size:
            return replace(self, columns=shared_columns)
        corner = shared_columns[: self.shared]
        borders = shared_columns[self.shared :].reshape(self.groups, self.group_size, -1)
        blocks = self.unpack(self.columns).blocks @ self.unpack(inner.columns).blocks
        return replace(self, columns=self.pack(corner, borders, blocks))

    def rescale(self, factor: float) -> "Axes":
        return replace(self, columns=factor * self.columns)

    def spread(self) -> Array:
        """Each coordinate's sd, for standard normal distances."""
        return np.linalg.norm(self.columns, axis=1)

    def log_volume(self) -> float:
        return float(np.log(self.diagonal(self.columns)).sum())

    def diagonal(self, packed: Array) -> Array:
        corner, _, blocks = self.unpack(packed)
        return np.concatenate([corner.diagonal(), blocks.diagonal(axis1=1, axis2=2).ravel()])

    def overlaps(self, matrices: Array) -> Array:
        """The trace of the product of each two symmetric matrices. A border counts twice."""
        whole = matrices.reshape(len(matrices), self.columns.size)
        borders = matrices[:, self.shared :, : self.shared].transpose(1, 0, 2)
        return whole @ whole.T + (borders @ borders.mT).sum(axis=0)

    def differences(self, gradients_after: Callable[[Array], Array], step: float) -> Array:
        """Minus the change in the slopes over a step along each axis, for each unit of it.

        One step serves the same axis of every group, so the cost does not grow with their number.
        """
        no_move = np.zeros(len(self.columns))
        gradients = gradients_after(np.vstack([no_move, step * self.columns.T]))
        return self.slopes((gradients[0] - gradients[1:]).T / step)

    def symmetrise(self, differences: Array) -> Array:
        corner, borders, blocks = self.unpack(differences)
        symmetric_corner = (corner + corner.T) / 2
        if not self.group_size:
            return symmetric_corner
        return self.pack(symmetric_corner, borders, (blocks + blocks.mT) / 2)

    def whiten(self, curvature: Array) -> tuple["Axes", bool]:
        """Axes in which the curvature is the identity, and whether it is that of a maximum."""
        corner, borders, blocks = self.unpack(curvature)
        if not self.group_size:
            root, peaked = _inverse_root(corner)
            return replace(self, columns=root), peaked

        roots, blocks_peaked = zip(*map(_inverse_root, blocks), strict=True)
        block_roots = np.array(roots)
        white_borders = block_roots.mT @ borders
        # With the groups integrated out, the shared coefficients have the Schur complement.
        border_rows = self._stack(white_borders)
        root, corner_peaked = _inverse_root(corner - border_rows.T @ border_rows)
        columns = self.pack(root, -block_roots @ (white_borders @ root), block_roots)
        return replace(self, columns=columns), corner_peaked and all(blocks_peaked)

    def _multiply_by_group(self, blocks: Array, values: Array) -> Array:
        """Each group's block times that group's rows of the values."""
        rows = values[self.shared :]
        return (blocks @ rows.reshape(self.groups, self.group_size, -1)).reshape(rows.shape)

    def _stack(self, borders: Array) -> Array:
        """The borders of all groups, one under another."""
        return borders.reshape(-1, self.shared)


def _inverse_root(curvature: Array) -> tuple[Array, bool]:
    """An upper triangular root of the inverse, and whether the curvature is positive definite.

    Where it is not, its eigenvalues are made positive first.
    """
    factor, failed = lapack.dpotrf(curvature, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(curvature)
        floor = 1e-9 * np.abs(values).max() + 1e-30
        values = np.maximum(np.abs(values), floor)
        factor = np.linalg.cholesky((vectors * values) @ vectors.T)
    inverse, _ = lapack.dtrtri(factor, lower=True)
    return inverse.T, not failed
