"""Weighted least squares for a curve in time with a loading for each age, as in Lee and Carter."""

from abc import ABC, abstractmethod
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


class _Alternation(ABC):
    """Given either factor of the product, the other is the solution of a linear problem."""

    def fit(self, loading: Array) -> Product:
        """Fit the curve and the loading in turn, from this loading to the nearest optimum."""
        last_squares = np.inf
        for _ in range(_MOST_STEPS):
            curve = self._best_curve(loading)
            loading, squares = self._best_loading(curve)
            loading = _unit(loading)
            if last_squares - squares <= _SETTLED * squares:
                break
            last_squares = squares
        return Product(loading, _unit(curve), squares)

    @abstractmethod
    def _best_curve(self, loading: Array) -> Array: ...

    @abstractmethod
    def _best_loading(self, curve: Array) -> tuple[Array, float]:
        """The loading, and the sum of squares that it leaves."""


class Bilinear(_Alternation):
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

    def _best_curve(self, loading: Array) -> Array:
        curve, _ = self._solve(self._curve_design(loading))
        return curve

    def _best_loading(self, curve: Array) -> tuple[Array, float]:
        return self._solve(self._loading_design(curve))

    def _curve_design(self, loading: Array) -> Array:
        return self._beyond_base(self._times * (self._ages @ loading * self._root_weight)[:, None])

    def _loading_design(self, curve: Array) -> Array:
        return self._beyond_base(self._ages * (self._times @ curve * self._root_weight)[:, None])

    def _beyond_base(self, columns: Array) -> Array:
        return columns - self._base @ (self._base.T @ columns)

    def _solve(self, design: Array) -> tuple[Array, float]:
        """The coefficients and the sum of squares."""
        coefficients = _solve_with_ridge(design.T @ design, design.T @ self._target)
        residuals = self._target - design @ coefficients
        return coefficients, float(residuals @ residuals)


class BilinearTable(_Alternation):
    """The case in which the linear model is a level for each age, and the curve is by period.

    It needs no matrix of cells by parameters, so it can be fitted many times over to a large
    table. `values` and `weight`, which is one over each cell's variance, are ages x periods.
    """

    def __init__(self, values: Array, weight: Array) -> None:
        self._weight = weight
        self._share = weight / weight.sum(axis=1, keepdims=True)
        self._mean = np.sum(self._share * values, axis=1, keepdims=True)
        self._target = values - self._mean

    def leading_loading(self) -> Array:
        """A start: the ages' pattern that is strongest in the residuals."""
        weighted = self._target * np.sqrt(self._weight)
        pattern = linalg.svd(weighted, full_matrices=False)[0][:, 0]
        return _unit(pattern / np.sqrt(self._weight.sum(axis=1)))

    def levels_and_loadings(self, curve: Array) -> tuple[Array, Array]:
        """For each age, the intercept and the slope of its values against the curve."""
        loading, _ = self._best_loading(curve)
        return self._mean[:, 0] - loading * (self._share @ curve), loading

    def _best_curve(self, loading: Array) -> Array:
        information = self._weight * loading[:, None] ** 2
        gram = np.diag(information.sum(axis=0)) - information.T @ self._share
        return _solve_with_ridge(gram, loading @ (self._weight * self._target))

    def _best_loading(self, curve: Array) -> tuple[Array, float]:
        centred = curve - (self._share @ curve)[:, None]
        information = np.sum(self._weight * centred**2, axis=1) + 1e-300
        loading = np.sum(self._weight * centred * self._target, axis=1) / information
        residuals = self._target - loading[:, None] * centred
        return loading, float(np.sum(self._weight * residuals**2))


def _solve_with_ridge(gram: Array, moments: Array) -> Array:
    """A slight ridge sets what the linear model absorbs."""
    ridge = 1e-9 * gram.diagonal().mean() + 1e-300
    return np.linalg.solve(gram + ridge * np.eye(len(gram)), moments)


def _unit(values: Array) -> Array:
    return values / (np.abs(values).max() or 1.0)
