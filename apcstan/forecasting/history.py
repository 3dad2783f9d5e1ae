"""`History`: a fit's past as a series for each age."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.forecasting.kalman import UNSEEN
from apcstan.models.posterior import Posterior
from apcstan.models.residuals import gap_to_observed
from apcstan.models.smoothing import slope_weights

BLANK = UNSEEN / 1e4  # an index with more noise than this is of a period without data
_PRECISE = 0.001  # ages whose log rates are measured this well count alike, however large they are
_RECENT = 10.0  # years over which a period's say in the ages' weights falls by a factor of e


@dataclass(frozen=True, eq=False)
class History:
    """On the predictor's scale, without covariates. The matrices are ages x periods."""

    times: Array
    cells: Array  # the table's cell, or -1 where it has none
    fitted: Array
    residual: Array  # 0 where nothing was seen
    gap: Array  # what takes `fitted` to the observed rate, which for few events is another size
    noise: Array  # the variance of counting noise, and UNSEEN where nothing was seen

    @property
    def cell_of_period(self) -> Array:
        """One of the table's cells for each period."""
        return self.cells.max(axis=0)

    @cached_property
    def weight(self) -> Array:
        """Each age's part in the index that the ages share, which is its share of recent events."""
        recency = np.exp((self.times - self.times[-1]) / _RECENT)
        information = 1 / (self.noise + _PRECISE**2) @ recency
        return information / information.sum()

    def take(self, periods: Array | slice) -> "History":
        return History(
            times=self.times[periods],
            cells=self.cells[:, periods],
            fitted=self.fitted[:, periods],
            residual=self.residual[:, periods],
            gap=self.gap[:, periods],
            noise=self.noise[:, periods],
        )

    def without(self, is_left_out: Array) -> "History":
        """The history with some periods unseen, and cut after the last of the others."""
        blanked = replace(
            self,
            noise=np.where(is_left_out, UNSEEN, self.noise),
            residual=np.where(is_left_out, 0.0, self.residual),
        )
        return blanked.take(slice(positions(~is_left_out)[-1] + 1))

    def index(self) -> tuple[Array, Array]:
        """The weighted mean over ages of what was seen, and the variance of its noise."""
        weight = self.weight[:, None] * np.where(self.noise < UNSEEN, 1, 1e-30)
        weight = weight / weight.sum(axis=0)
        index = self.weight @ self.fitted + np.sum(weight * self.residual, axis=0)
        return index, np.sum(weight**2 * self.noise, axis=0)

    def mean_drifts(self) -> tuple[float, Array]:
        """The slope of a line through the index's periods with data; and that for each age."""
        index, noise = self.index()
        has_data = noise < BLANK
        weights = slope_weights(self.times[has_data])
        drift = float(index[has_data] @ weights)
        # A shock bends the fit of the years beside it, but at all ages alike.
        fitted_drifts = self.fitted[:, has_data] @ weights
        return drift, drift + fitted_drifts - self.weight @ fitted_drifts

    def covariance(self, lag: int) -> float:
        """The covariance of residuals `lag` periods apart, beyond counting noise."""
        early = slice(len(self.times) - lag)
        late = slice(lag, None)
        products = self.residual[:, early] * self.residual[:, late]
        if lag == 0:
            products = products - np.where(self.noise < UNSEEN, self.noise, 0.0)
        weight = np.sqrt(1 / (self.noise + np.mean(self.weight @ self.residual**2) + 1e-30))
        return max(np.average(products, weights=(weight[:, early] * weight[:, late]) ** 2), 0.0)


def history_of(posterior: Posterior) -> History:
    grid = posterior.stack.grid
    # An interaction counts among the residuals, whose persistence says how far to trust the cohort
    # pattern. It is added to them, since a small count's residual is not a logarithm.
    interaction = posterior.mean_interaction if posterior.has_interaction else 0.0
    predictor = posterior.mean_predictor - interaction
    residuals = posterior.residuals(posterior.mean_predictor)
    seen_interaction = np.where(np.isfinite(residuals.noise), interaction, 0.0)
    gap = gap_to_observed(residuals.value, residuals.noise)
    starts, period = np.unique(grid.period_low, return_inverse=True)
    times = np.bincount(period, grid.period_low + grid.period_high) / np.bincount(period) / 2
    cells = np.full((len(grid.age), len(starts)), -1)
    cells[grid.age.node, period] = np.arange(len(grid))
    adjusted = predictor - posterior.mean_covariate_part
    fitted = [np.interp(times, times[row >= 0], adjusted[row[row >= 0]]) for row in cells]
    # The cell -1, which the table lacks, picks the value that is appended.
    return History(
        times=times,
        cells=cells,
        fitted=np.array(fitted),
        residual=np.append(residuals.value + seen_interaction, 0)[cells],
        gap=np.append(gap + seen_interaction, 0)[cells],
        noise=np.append(residuals.noise, np.inf).clip(max=UNSEEN)[cells],
    )
