"""`method="lee-carter"`: that model, fitted to the table, with its index as a random walk."""

from dataclasses import replace

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import listing
from apcstan.forecasting import random_walk
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import Extrapolation, age_nodes, kept_draws
from apcstan.forecasting.history import history_of
from apcstan.forecasting.horizon import SLACK
from apcstan.forecasting.lee_carter_fit import FEW_EVENTS, LeeCarter, fit_lee_carter
from apcstan.forecasting.shocks import check_calm_periods, find_shocks
from apcstan.models import observations
from apcstan.models.families import Likelihood
from apcstan.models.posterior import Posterior
from apcstan.sampling import one_blas_thread
from apcstan.tables.grid import Grid
from apcstan.tables.table import Table


@one_blas_thread()
def extrapolate(posterior: Posterior, future: Grid, choices: Choices, seed: int) -> Extrapolation:
    table = posterior.stack
    grid = table.grid
    rng = np.random.default_rng([seed, 2])
    size = len(range(posterior.size)[kept_draws(posterior, future)])
    start = "fitted" if choices.start == "fitted" else "observed"

    shocks = find_shocks(history_of(posterior), grid, choices.shocks, table.kind != "outcome")
    _, period = np.unique(grid.period_low, return_inverse=True)
    cells = fitting_cells(table, shocks.is_shock[period], choices.lookback)
    check_calm_periods(len(np.unique(grid.period_low[cells])), choices.lookback, shocks)
    model = fit_lee_carter(grid, cells, _likelihood(posterior, cells))

    predictor = simulate(model, future, start, size, rng)
    # A shock that the table ends in may pass, or last, or anything between.
    predictor += rng.random((size, 1)) * shocks.size[-1]
    return Extrapolation(
        method="lee-carter",
        predictor=predictor,
        passing_sd=model.passing_sd[age_nodes(grid, future)],
        damping=1.0,
        start=start,
        shocks=shocks.labels,
        notes=_notes(model, start),
        warnings=shocks.warnings + _warnings(model),
    )


def fitting_cells(table: Table, is_shock: Array, lookback: float | None) -> Array:
    """The cells with data, less those of shocks and those before the `lookback`."""
    grid = table.grid
    is_fitted = ~np.isnan(table.value) & ~is_shock
    if lookback is not None:
        is_fitted &= grid.period_low >= grid.period_high.max() - lookback - SLACK
    return positions(is_fitted)


def simulate(
    model: LeeCarter, future: Grid, start: str, size: int, rng: np.random.Generator
) -> Array:
    """Draws x future cells of the predictor, without noise that passes."""
    middle = (future.period_low + future.period_high) / 2
    years, period = np.unique(middle - model.times[-1], return_inverse=True)
    change = random_walk.simulate_changes(
        model.times, model.index, model.index_noise, years, size, rng
    )
    last_predictor, loading = _draw_start_and_loading(model, start, size, rng)
    age = age_nodes(model.grid, future)
    return last_predictor[:, age] + loading[:, age] * change[:, period]


def _draw_start_and_loading(
    model: LeeCarter, start: str, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draws x ages. Each age is a line against the index, and has the errors of a regression."""
    ages = len(model.level)
    precision = model.precision + model.prior_precision
    centre = precision @ model.index / precision.sum(axis=1)
    # Without its noise, an index that hardly moves would allow loadings of any size.
    squares = (model.index - centre[:, None]) ** 2 + model.index_noise
    loading_error = rng.standard_normal((size, ages)) / np.sqrt(np.sum(precision * squares, axis=1))

    last_fitted = model.level + model.loading * model.index[-1]
    # The prior knows nothing of an age's level, unless the age has no data at all.
    information = np.where(model.has_data, model.precision.sum(axis=1), precision.sum(axis=1))
    error = rng.standard_normal((size, ages)) / np.sqrt(information)
    error += loading_error * (model.index[-1] - centre)
    error += model.loading * np.sqrt(model.index_noise[-1]) * rng.standard_normal((size, 1))
    if start != "fitted":
        has_rate = positions(~np.isnan(model.last_residual))
        noise_sd = model.precision[has_rate, model.last_seen[has_rate]] ** -0.5
        error[:, has_rate] = rng.normal(
            model.last_residual[has_rate], noise_sd, (size, len(has_rate))
        )
    return last_fitted + error, model.loading + loading_error


def _likelihood(posterior: Posterior, cells: Array) -> Likelihood:
    """That of the counts; or of the program's rates, if it may have corrected the counts."""
    likelihood = observations.likelihood_of(posterior.stack, posterior.family, cells)
    if not posterior.own_likelihood:
        return likelihood
    expected, _ = likelihood.moments(posterior.mean_predictor[cells], 0.0)
    return replace(likelihood, y=expected)


def _notes(model: LeeCarter, start: str) -> tuple[str, ...]:
    ages = np.array(model.grid.age.labels)
    notes = []
    if model.thin_periods:
        notes.append(
            f"Lee-Carter leaves out {listing(model.thin_periods)}, where most ages have no data."
        )
    if (is_sparse := model.prior_precision.any(axis=1) & model.has_data).any():
        notes.append(
            "An age with a zero, few events or few periods is drawn towards the trend of all "
            f"ages: {listing(ages[is_sparse].tolist())}."
        )
    if start == "fitted":
        return tuple(notes)
    has_rate = ~np.isnan(model.last_residual)
    if (has_few := model.has_data & ~has_rate).any():
        notes.append(
            f"An age whose last count is zero, or was expected to be under {FEW_EVENTS:g}, starts "
            f"from its fitted rate: {listing(ages[has_few].tolist())}."
        )
    if (ends_early := has_rate & ~model.is_seen[:, -1]).any():
        notes.append(
            "An age whose last cell is missing starts from its last observed rate, moved on by "
            f"the index: {listing(ages[ends_early].tolist())}."
        )
    return tuple(notes)


def _warnings(model: LeeCarter) -> tuple[str, ...]:
    unseen = np.array(model.grid.age.labels)[~model.has_data].tolist()
    if not unseen:
        return ()
    return (
        f"Lee-Carter has no data for age {listing(unseen)} in the periods that it fits, and takes "
        'the rates of the nearest ages. Use method="damped", which has a model of age.',
    )
