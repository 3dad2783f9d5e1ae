"""Ridge regression, with the penalty chosen by generalised cross-validation (GCV)."""

import numpy as np

from apcstan.arrays import Array
from apcstan.models.design import Design

PENALTIES = np.geomspace(1e-6, 1e4, 401)

_SEARCHES = 3  # each is on a finer grid, between the neighbours of the last one's best
_FINER_GRID_SIZE = 81


class RidgePath:
    """The ridge solutions of one design, for any penalty. Every coefficient is penalised."""

    def __init__(self, design: Design, y: Array) -> None:
        values, vectors = np.linalg.eigh(design.gram(np.ones(design.rows)))
        identified = values > 1e-11 * values[-1]
        self.rows = design.rows
        self.basis = design.basis @ vectors
        # Both are zero in a direction that the data do not identify, but for rounding.
        self.eigenvalues = values * identified
        self.projection = (design.transposed_times(y) @ vectors) * identified
        least_squares = vectors[:, identified] @ (self.projection[identified] / values[identified])
        self.least_rss = float(np.sum((y - design.times(least_squares)) ** 2))
        self.explained_squares = self.projection**2 / np.where(identified, values, 1)

    def residuals(self, penalty: Array | float) -> tuple[Array, Array]:
        """The residual sum of squares, and its degrees of freedom."""
        fraction_kept = self.eigenvalues / np.add.outer(penalty, self.eigenvalues)
        rss = self.least_rss + (1 - fraction_kept) ** 2 @ self.explained_squares
        df = self.rows - fraction_kept.sum(axis=-1)
        return rss, df

    def gcv(self, penalty: Array) -> Array:
        rss, df = self.residuals(penalty)
        return self.rows * rss / df**2

    def best_penalty(self) -> float:
        """The penalty with the least GCV, to four digits."""
        grid = PENALTIES
        for _ in range(_SEARCHES):
            position = int(self.gcv(grid).argmin())
            best = grid[position]
            below = grid[max(position - 1, 0)]
            above = grid[min(position + 1, len(grid) - 1)]
            grid = np.geomspace(below, above, _FINER_GRID_SIZE)
        return float(best)

    def solution(self, penalty: float) -> tuple[Array, Array]:
        """The estimate, and its covariance as Xu (2014) gives it: s² (X'X + penalty I)⁻¹."""
        rss, df = self.residuals(penalty)
        scaled_basis = self.basis / (self.eigenvalues + penalty)
        estimate = scaled_basis @ self.projection
        covariance = rss / df * scaled_basis @ self.basis.T
        return estimate, covariance
