"""`method="model"`: the forecast that a Stan program makes by carrying on its own priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from apcstan.arrays import Array, flat
from apcstan.forecasting.extrapolation import Carried, Choices
from apcstan.forecasting.forecast import MEASURED_NOISE
from apcstan.forecasting.history import shocked
from apcstan.forecasting.methods import Forecast, assembled, kept_draws, seed_for
from apcstan.forecasting.refit import refitted
from apcstan.models import observations
from apcstan.models.families import Likelihood
from apcstan.models.fit import Fit
from apcstan.tables.grid import Grid


@dataclass(frozen=True, eq=False, repr=False)
class OwnForecast(Forecast):
    """Nothing is damped, and it starts from the fitted rates."""

    _noise: Array  # draws x 1 of the family's own sd, which is 0 where it has none

    def _method_lines(self) -> list[tuple[str, str]]:
        method = "the program's own priors, carried on over empty cells, with no damping"
        return [("method", method), *self._shock_lines()]

    def _notes(self) -> list[str]:
        return [MEASURED_NOISE] * self.fit.own_likelihood

    def _with_noise(self) -> Array:
        table, family, rng = self.fit.table, self.fit.family, np.random.default_rng([self._seed, 3])
        if self.fit.own_likelihood or not self._noise.all():
            return super()._with_noise()
        size = np.maximum(self._exposure, 1e-300)
        drawn = Likelihood(family, 0 * size, size).replicate(self._eta, self._noise, rng)
        if family == "normal":
            return observations.to_values(table, family, drawn)
        return drawn / size * table.per


def forecast_by_program(
    fit: Fit,
    future: Grid,
    shocks: tuple[float, ...] | None,
    exposure: Array,
    seed: int | None,
    stan_data: Mapping[str, Any] | None = None,
) -> Forecast:
    """`exposure` is NaN in the cells for which it is not known. No warning is given."""
    seed, grid = seed_for(fit, seed), fit.table.grid
    blank = shocked(grid, shocks)
    refit = refitted(fit, future, blank, seed, stan_data)
    again, rows = refit.fit, refit.rows[kept_draws(fit, future)]
    eta = np.empty((len(rows), len(future)))
    for cells in observations.blocks(np.arange(len(future)), len(refit.rows)):
        eta[:, cells] = flat(again._predictor(len(grid) + cells))[rows]
    noise = (np.zeros(len(refit.rows)) + np.ravel(again._noise_sd()))[rows, None]
    passing = np.full(len(future), again._scatter.mean() if fit.own_likelihood else noise.mean())
    named = tuple(dict.fromkeys(grid.cell_labels("period")[blank]))
    spread, problems = again.diagnostics.dispersion_problem, " ".join(again.diagnostics.problems)
    return assembled(
        OwnForecast,
        fit,
        future,
        Choices(1.0, "fitted", shocks, None),
        Carried(eta, passing, 1.0, named, (spread,) * bool(spread), refit.doubts),
        exposure,
        seed,
        method="model",
        _problems=(f"The refit with the future has not converged. {problems}",) * bool(problems),
        _noise=noise,
    )
