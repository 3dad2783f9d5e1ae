"""The noise in a table's cells, measured from what a model of free levels leaves."""

from dataclasses import dataclass, replace

import numpy as np

from apcstan.analysis.free_levels import TINY, design_of, leverage, maximise
from apcstan.arrays import Array
from apcstan.models.design import Design
from apcstan.models.families import Likelihood
from apcstan.tables.table import Table

_MOST_NOISE_STEPS = 60
_NOISE_TOLERANCE = 2e-3  # the noise has settled when no cell's variance changes by this fraction
_OLD_AGE_GROWTH = 6  # in log variance, from the youngest age to the oldest


@dataclass(frozen=True, eq=False)
class Noise:
    """The variance of each cell's predictor, as a sum of known shapes times estimated sizes."""

    cells: Likelihood
    shapes: Array  # shape x cell. Counts have one more, first: the family's own variance
    sizes: Array

    def parts(self, eta: Array) -> Array:
        """Shape x cell, as multiples of the family's own variance."""
        if self.cells.family == "normal":
            return self.sizes[:, None] * self.shapes
        precision = self.cells.derivatives(eta).weight
        return self.sizes[:, None] * np.vstack([np.ones(len(precision)), self.shapes * precision])

    def total(self, eta: Array) -> Array:
        """Each cell's variance, as a multiple of the family's own."""
        return self.parts(eta).sum(axis=0)

    def shares(self, eta: Array) -> Array:
        """Shape x cell, as fractions of the cell's variance."""
        parts = self.parts(eta)
        return parts / parts.sum(axis=0)

    def discounted_cells(self, eta: Array) -> Likelihood:
        """The cells, each counting for as little as its noise leaves it worth."""
        cells = self.cells
        excess = self.total(eta)
        y = cells.y if cells.family == "normal" else cells.y / excess
        return Likelihood(cells.family, y, cells.size / excess)


def noise_shapes(table: Table, cells: Likelihood) -> Array:
    """How noise may vary among cells, beyond what a family of counts implies."""
    observed = table.observed
    even = np.ones(len(cells.y))
    if cells.family != "normal":
        return even[None]
    shapes = [even]
    if table.kind != "outcome":  # a log rate is the noisier, the fewer events lie behind it
        exposure = table.exposure[observed] if table.kind == "counts" else even
        log_rates = Likelihood("normal", np.log(table.value[observed]), even)
        fitted_log_rate = maximise(design_of(table, ("age", "period"), observed), log_rates)
        shapes.append(np.exp(-fitted_log_rate) / exposure)
    if table.kind != "counts":  # the numbers at risk are unknown, and dwindle at the oldest ages
        age = table.grid.age_at[observed]
        shapes.append(np.exp(_OLD_AGE_GROWTH * (age - age.max()) / (np.ptp(age) or 1.0)))
    return np.array([shape / shape.mean() for shape in shapes])


def measure_noise(design: Design, cells: Likelihood, shapes: Array) -> tuple[Noise, Array]:
    """The sizes at which the full model's squared residuals are as expected (REML), and its fit."""
    eta = maximise(design, cells)
    if cells.family != "normal":  # never less variable than the family
        least_sizes = np.array([1.0, 0.0])
        mean_count = cells.derivatives(eta).weight.mean()
        sizes = np.array([1.0, 1 / max(mean_count, 1.0)])
    else:  # nor than rounding, which is all the residual that an exact table has
        least_sizes = np.full(len(shapes), 1e-14)
        sizes = least_sizes + np.mean((cells.y - eta) ** 2)
    noise = Noise(cells, shapes, sizes)
    for _ in range(_MOST_NOISE_STEPS):
        discounted = noise.discounted_cells(eta)
        eta = maximise(design, discounted, eta)
        factors = _residual_ratios(design, noise, discounted, eta)
        previous = noise
        noise = replace(noise, sizes=np.maximum(noise.sizes * factors, least_sizes))
        if np.abs(noise.total(eta) / previous.total(eta) - 1).max() < _NOISE_TOLERANCE:
            break
    return noise, eta


def _residual_ratios(design: Design, noise: Noise, discounted: Likelihood, eta: Array) -> Array:
    """For each shape, its share of the squared residuals over what is expected of them."""
    local = discounted.derivatives(eta)
    shares = noise.shares(eta) * trust(noise.cells, eta)
    squares = shares @ (local.score**2 / np.maximum(local.weight, TINY))
    expected = shares @ (1 - leverage(design, local.weight))
    return np.where(expected > 1e-6, squares / np.maximum(expected, 1e-6), 1.0)


def trust(cells: Likelihood, eta: Array) -> Array:
    """The weight of each squared residual as a measure of the noise.

    Its variance is 2 + 1 / the expected count.
    """
    if cells.family == "normal":
        return np.ones(len(eta))
    count = cells.derivatives(eta).weight
    return count / (count + 0.5)
