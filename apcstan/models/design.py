"""Design matrices of a few entries a row, times a basis."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from apcstan.arrays import Array

# Up to this many operations for a cross product, one dense product beats index arithmetic.
_DENSE_LIMIT = 4e6

Entry = tuple[Array | int, Array | float]


class Design:
    """X = Z @ basis, where each entry gives one column index and one value for each row of Z."""

    def __init__(self, entries: Sequence[Entry], rows: int, basis: Array) -> None:
        self.index = np.array([np.broadcast_to(index, rows) for index, _ in entries], dtype=np.intp)
        self.value = np.array([np.broadcast_to(value, rows) for _, value in entries], dtype=float)
        self.basis = basis
        self.rows = rows
        self.columns = basis.shape[1]
        self._small = rows * self.columns**2 <= _DENSE_LIMIT

    @property
    def _entries(self) -> list[tuple[Array, Array]]:
        return list(zip(self.index, self.value, strict=True))

    def with_basis(self, basis: Array) -> "Design":
        return Design(self._entries, self.rows, basis)

    @cached_property
    def dense(self) -> Array:
        """X itself."""
        terms = [value[:, None] * self.basis[index] for index, value in self._entries]
        return np.sum(terms, axis=0)

    @cached_property
    def sparse(self) -> csr_array:
        """Z, without the basis."""
        row = np.broadcast_to(np.arange(self.rows), self.index.shape)
        places = (row.ravel(), self.index.ravel())
        return csr_array((self.value.ravel(), places), shape=(self.rows, len(self.basis)))

    def times(self, theta: Array) -> Array:
        """X @ theta."""
        if self._small:
            return self.dense @ theta
        by_node = self.basis @ theta
        return (by_node[self.index] * self.value).sum(axis=0)

    def transposed_times(self, values: Array) -> Array:
        """X' @ values."""
        if self._small:
            return values @ self.dense
        weighted = (self.value * values).ravel()
        by_node = np.bincount(self.index.ravel(), weighted, minlength=len(self.basis))
        return by_node @ self.basis

    def gram(self, weight: Array) -> Array:
        """X' diag(weight) X."""
        if self._small:
            return self.dense.T @ (weight[:, None] * self.dense)
        nodes = len(self.basis)
        by_pair = np.zeros(nodes * nodes)  # Z' diag(weight) Z, flattened
        for index, value in self._entries:
            pairs = index * nodes + self.index
            products = weight * value * self.value
            by_pair += np.bincount(pairs.ravel(), products.ravel(), minlength=nodes * nodes)
        return self.basis.T @ by_pair.reshape(nodes, nodes) @ self.basis

    def variances(self, covariance: Array) -> Array:
        """The diagonal of X covariance X'."""
        if self._small:
            return np.einsum("ij,ij->i", self.dense @ covariance, self.dense)
        node_covariance = self.basis @ covariance @ self.basis.T
        terms = [
            value * (node_covariance[index, self.index] * self.value).sum(axis=0)
            for index, value in self._entries
        ]
        return np.sum(terms, axis=0)


def node_entries(first: int, node: Array, onward: Array | None) -> list[Entry]:
    """Entries for a term whose columns start at `first`, interpolated where `onward` is given."""
    column = first + node
    if onward is None:
        return [(column, 1.0)]
    # A row that lies on a node names no further one, since the last node has none.
    next_column = np.where(onward > 0, column + 1, column)
    return [(column, 1 - onward), (next_column, onward)]
