"""Weighted least squares for a curve in time with a loading for each age, as in Lee and Carter."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from apcstan.arrays import Array

_MOST_STEPS = 60
_SETTLED = 1e-4  # the fraction by which the sum of squares must fall for another step


class Product(NamedTuple):
    """loading[age] * curve[time], of which only the product is determined."""

    loading: Array
    curve: Array
    squares: float  # of the weighted residuals


class Bilinear:
    """Finds the product that best fits what a linear model leaves.

    `root_weight` is one over each cell's sd, and `base` has orthonormal columns that span the
    linear model once it is weighted so. `ages` and `times` have a row for each cell.
    """

    def __init__(
        self, values: Array, root_weight: Array, base: Array, ages: Array, times: Array
    ) -> None:
        self._base = base
        self._ages = ages
        self._times = times
        self._root_weight = root_weight
        self._target = self._beyond_base(values * root_weight)

    def fit(self, loading: Array) -> Product:
        """Fit the curve and the loading in turn, from this loading to the nearest optimum."""
        last_squares = np.inf
        for _ in range(_MOST_STEPS):
            curve, _ = self._solve(self._curve_design(loading))
            loading, squares = self._solve(self._loading_design(curve))
            loading = _unit(loading)
            if last_squares - squares <= _SETTLED * squares:
                break
            last_squares = squares
        return Product(loading, _unit(curve), squares)

    def leading_loading(self) -> Array:
        """A start: the ages' pattern that is strongest in the residuals."""
        by_age_and_time = self._ages.T @ (self._target[:, None] * self._times)
        pattern = linalg.svd(by_age_and_time, full_matrices=False)[0][:, 0]
        return _unit(pattern * self._ages.sum(axis=0) / (self._root_weight @ self._ages))

    def parameters(self, product: Product) -> int:
        """How many the product adds to the base: the rank of its derivatives."""
        derivatives = np.hstack(
            [self._curve_design(product.loading), self._loading_design(product.curve)]
        )
        return int(np.linalg.matrix_rank(derivatives, 1e-6 * self._root_weight.max()))

    def _curve_design(self, loading: Array) -> Array:
        return self._beyond_base(self._times * (self._ages @ loading * self._root_weight)[:, None])

    def _loading_design(self, curve: Array) -> Array:
        return self._beyond_base(self._ages * (self._times @ curve * self._root_weight)[:, None])

    def _beyond_base(self, columns: Array) -> Array:
        return columns - self._base @ (self._base.T @ columns)

    def _solve(self, design: Array) -> tuple[Array, float]:
        """The coefficients and the sum of squares. A slight ridge sets what the base absorbs."""
        gram = design.T @ design
        gram[np.diag_indices_from(gram)] += 1e-9 * gram.diagonal().mean() + 1e-300
        coefficients = np.linalg.solve(gram, design.T @ self._target)
        residuals = self._target - design @ coefficients
        return coefficients, float(residuals @ residuals)


def _unit(values: Array) -> Array:
    return values / (np.abs(values).max() or 1.0)
