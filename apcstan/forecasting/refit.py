"""`method="model"`: a fit's own program, fitted again with the future as empty cells.

A walk over more nodes says the same of the earlier ones, and its constraints move no rate. Three
things would change the model, and each is undone here: the nodes of the cohorts, the unit in which
a walk's steps are measured, and the priors on the level and slopes, which would span the future.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from apcstan.arrays import Array, flat, frozen
from apcstan.errors import InputError, StanError, listing
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.extrapolation import Extrapolation, kept_draws
from apcstan.forecasting.history import history_of
from apcstan.forecasting.horizon import count_periods
from apcstan.forecasting.shocks import cells_in_years, find_shocks, unheeded_shocks
from apcstan.models import fitting, interaction, kept_program, observations, priors
from apcstan.models.diagnostics import misfit_text
from apcstan.models.edit_description import UNVERIFIED
from apcstan.models.fit import Fit, fit_view
from apcstan.models.posterior import Posterior
from apcstan.models.rates import concatenate_grids
from apcstan.models.run import Run
from apcstan.models.smoothing import ORDERS, slope_weights
from apcstan.models.table_model import scale_of
from apcstan.tables import labels, limits
from apcstan.tables.grid import TERMS, Axis, Grid
from apcstan.tables.table import Table

_WIDER = 20.0  # times the default sd: a prior on the level or slopes that holds no future back
_LEAST_WEIGHT = 0.25  # the share of the draws that must count once they are weighted
_MOST_SHIFT = 0.3  # of the fitted past, in posterior sds, beyond the error of the draws
_COMPARED = 200  # cells


@dataclass(frozen=True, eq=False)
class Refit:
    posterior: Posterior  # of the past cells and then the future ones
    rows: Array  # the draws to use, with the chains end to end
    doubts: tuple[str, ...]  # about whether it is still the same model


def extrapolate(
    posterior: Posterior,
    future: Grid,
    choices: Choices,
    seed: int,
    stan_data: Mapping[str, Any] | None = None,
) -> Extrapolation:
    """Nothing is damped, and the forecast starts from the fitted rates."""
    grid = posterior.stack.grid
    is_shock = cells_in_years(grid, choices.shocks)
    refit = refit_with_future(posterior, future, is_shock, seed, stan_data)
    extended = refit.posterior
    rows = refit.rows[kept_draws(posterior, future)]
    predictor = np.empty((len(rows), len(future)))
    for cells in observations.blocks(np.arange(len(future)), extended.size):
        predictor[:, cells] = flat(extended.predictor(len(grid) + cells))[rows]

    noise_sd = np.broadcast_to(np.ravel(extended.noise_sd), extended.size)[rows, None]
    passing_sd = 0.0 if posterior.own_likelihood else noise_sd.mean()
    family_has_noise = noise_sd.all() and not posterior.own_likelihood
    checks = extended.diagnostics
    misfit = misfit_text(checks)
    failure = f"The refit with the future has not converged. {' '.join(checks.problems)}"
    return Extrapolation(
        method="model",
        predictor=predictor,
        passing_sd=np.full(len(future), passing_sd),
        family_sd=noise_sd if family_has_noise else None,
        damping=1.0,
        start="fitted",
        shocks=tuple(dict.fromkeys(grid.cell_labels("period")[is_shock])),
        notes=(misfit,) if misfit else (),
        warnings=_shock_warnings(posterior, choices) + refit.doubts,
        problems=() if checks.ok else (failure,),
    )


def _shock_warnings(posterior: Posterior, choices: Choices) -> tuple[str, ...]:
    """Only named shocks are left out of the refit, so that it stays the program's own forecast."""
    grid = posterior.stack.grid
    history = history_of(posterior)
    logarithmic = posterior.stack.kind != "outcome"
    if choices.shocks is None:
        return unheeded_shocks(history, grid, logarithmic)
    return find_shocks(history, grid, choices.shocks, logarithmic).warnings


def check_size(past: Grid, future: Grid) -> None:
    """Refuse a refit that is larger than any table that could be read."""
    new_cohorts = np.ptp(np.r_[past.period_at.max(), future.period_at]) / past.cohort.width[-1]
    effects = sum(len(getattr(past, term)) for term in TERMS)
    effects += count_periods(future) + math.ceil(new_cohorts)
    for unit, count in {"effects": effects, "cells": len(past) + len(future)}.items():
        if count > limits.MOST[unit]:
            raise InputError(
                f'method="model" would fit {count:,} {unit} to reach '
                f"{future.period_high.max() - 1:g}, which is over the limit of "
                f"{limits.MOST[unit]:,}. Check to= or horizon= for a mistake."
            )


def check_runnable(posterior: Posterior) -> None:
    if posterior.stack.by or posterior.covariates:
        raise InputError(
            'method="model" is for one population without covariates. Leave it out, or fit each '
            "population alone with where=."
        )
    if posterior.model.startswith("ridge"):
        raise InputError(
            'method="model" needs priors that tie each period to the last, and the ridge models '
            'have none. Leave it out, or fit model="apc".'
        )


def refit_with_future(
    posterior: Posterior,
    future: Grid,
    is_blank: Array,
    seed: int,
    stan_data: Mapping[str, Any] | None,
) -> Refit:
    """`is_blank` marks past cells to treat as missing, and `stan_data` replaces the fit's own."""
    check_runnable(posterior)
    table = _with_future(posterior.stack.part(0), future, is_blank)
    widened = _widened_priors(posterior)
    options = _fit_options(posterior, table, widened, seed)
    options["stan_data"] = dict(posterior.run.stan_data or {}) | dict(stan_data or {})
    extended = fit_view(_fit_again(posterior.run, table, options)).joint

    weights = np.exp(_log_weights(posterior, extended, widened))
    weights /= weights.sum()
    # Evenly spaced picks keep each draw once where the weights are nearly equal, as is usual.
    rows = np.searchsorted(weights.cumsum(), (np.arange(len(weights)) + 0.5) / len(weights))
    if 1 / (weights @ weights) < _LEAST_WEIGHT * len(weights):
        doubt = (
            f"The prior's {listing(widened)} is so tight that few draws of the refit agree with "
            'it, and this forecast is unreliable. Widen it, or leave out method="model".'
        )
        return Refit(extended, rows, (doubt,))
    shift = 0.0 if is_blank.any() else _shift_of_past(posterior, extended, rows)
    if shift > _MOST_SHIFT + 4 / len(rows) ** 0.5:
        doubt = (
            f"Adding the future has moved the fitted past by {shift:.1f} posterior sds, so this is "
            "not quite the model that was fitted. Some part of the program depends on all its "
            "periods or cohorts together, as a mean, a slope or a constraint does."
        )
        return Refit(extended, rows, (doubt,))
    return Refit(extended, rows, ())


def _with_future(table: Table, future: Grid, is_blank: Array) -> Table:
    grid = concatenate_grids(table.grid, future)
    old_nodes = table.grid.cohort.midpoint
    new_nodes = grid.cohort.midpoint[: len(old_nodes)]
    if len(new_nodes) < len(old_nodes) or not np.allclose(new_nodes, old_nodes, rtol=0, atol=1e-6):
        vars(grid)["cohort"] = _extend_cohorts(table.grid.cohort, grid)  # replaces the cached axis

    def extend(values: Array) -> Array:
        return frozen(np.r_[np.where(is_blank, np.nan, values), np.full(len(future), np.nan)])

    return replace(
        table,
        grid=grid,
        events=extend(table.events),
        exposure=extend(table.exposure),
        value=extend(table.value),
    )


def _extend_cohorts(past: Axis, grid: Grid) -> Axis:
    """The past's nodes and more at their usual distance, where an uneven grid would move them."""
    born = grid.period_at - grid.age_at
    step = np.median(np.diff(past.midpoint))
    offsets = step * np.arange(1, np.ceil((born.max() - past.midpoint[-1]) / step - 1e-6) + 1)
    midpoint = np.r_[past.midpoint, past.midpoint[-1] + offsets]
    start = np.r_[past.start, past.start[-1] + offsets]
    width = np.r_[past.width, np.full(len(offsets), past.width[-1])]
    position = np.interp(born, midpoint, np.arange(len(midpoint))).round(6)
    names = tuple(map(labels.cohort_label_of, start, start + width))
    return Axis(names, start, width, midpoint, position.astype(int), position % 1)


def _widened_priors(posterior: Posterior) -> list[str]:
    """The sds of the priors on the level and the slopes, where the program is known to use them."""
    edited = posterior.own_priors
    if "all" in edited or UNVERIFIED in edited:
        return []
    names = []
    if "intercept" not in edited:
        names.append("intercept_sd")
    if "rw2" in posterior.prior.values() and "slopes" not in edited:
        names.append("slope_sd")
    return names


def _fit_options(
    posterior: Posterior, table: Table, widened: list[str], seed: int
) -> dict[str, Any]:
    """The options of `fit` that repeat the posterior's model on the longer `table`."""
    prior = _prior_for_new_steps(posterior, table)
    defaults = priors.smoothing(None, TERMS, False, **scale_of(posterior.stack))
    for name in widened:
        prior[name] = max(prior[name], _WIDER * defaults[name])
    run = posterior.run
    options = {
        "model": posterior.model,
        "interaction": interaction.PRIOR in prior,
        "family": posterior.family,
        "prior": prior,
        "seed": seed,
        "method": run.method,
        "chains": run.chains,
        "draws": run.draws,
        "progress": False,
        "warmup": run.warmup or None,
        "target_acceptance": run.target_acceptance or None,
        "as_written": run.as_written,
        "engine": "stanli" if run.engine.startswith("stanli") else "auto",
    }
    if all(prior.get(term) == "rw2" for term in TERMS):
        options["drift_share"] = posterior.drift_share
    return options


def _prior_for_new_steps(posterior: Posterior, table: Table) -> dict[str, Any]:
    """The fit's priors. A walk's sd is for the median gap, which more nodes can change."""
    prior = dict(posterior.prior)
    for term in ("period", "cohort"):
        if order := ORDERS[prior.get(term, "iid")]:
            old_gap = np.median(np.diff(posterior.stack.axis(term).midpoint))
            new_gap = np.median(np.diff(table.axis(term).midpoint))
            p, q, b = prior[f"{term}_precision"]
            prior[f"{term}_precision"] = (p, q, b * (old_gap / new_gap) ** (2 * order - 1))
    return prior


def _log_weights(posterior: Posterior, extended: Posterior, widened: list[str]) -> Array:
    """The fit's priors on the level and slopes of the past, over the wide ones of the refit."""
    if not widened:
        return np.zeros(posterior.size)
    effects = {term: flat(values) for term, values in extended.program_effects.items()}
    wanted = _log_prior_of_lines(effects, posterior, widened)
    used = _log_prior_of_lines(effects, extended, widened)
    return wanted - used - np.max(wanted - used)


def _log_prior_of_lines(effects: Mapping[str, Array], model: Posterior, names: list[str]) -> Array:
    """The named priors of `model`, for the level and slopes of `effects` over its own nodes."""
    level = effects["intercept"]
    slope = dict.fromkeys(TERMS, np.zeros(len(level)))
    for term in TERMS:
        if term in effects:
            midpoint = model.stack.axis(term).midpoint
            effect = effects[term][:, : len(midpoint)]
            level = level + effect.mean(axis=1)
            slope[term] = effect @ slope_weights(midpoint)
    values = {
        "intercept_sd": [level - model.prior["intercept_mean"]],
        "slope_sd": [slope["period"] + slope["cohort"], slope["period"] + slope["age"]],
    }
    densities = [
        priors.normal_log_density(np.stack(values[name], axis=1), model.prior[name])
        for name in names
    ]
    return np.sum(densities, axis=0)


def _shift_of_past(posterior: Posterior, extended: Posterior, rows: Array) -> float:
    """How far the refit has moved the fitted past: a root mean square, in posterior sds."""
    observed = posterior.stack.observed
    cells = observed[:: math.ceil(len(observed) / _COMPARED)]
    before = flat(posterior.predictor(cells))
    after = flat(extended.predictor(cells))[rows]
    squares = (after.mean(axis=0) - before.mean(axis=0)) ** 2 / (before.var(axis=0) + 1e-300)
    return float(np.sqrt(squares.mean()))


def _fit_again(run: Run, table: Table, options: dict[str, Any]) -> Fit:
    try:
        with kept_program.file_of(run) as path:
            return fitting.fit_quietly(table, options | {"stan_file": path})
    except (InputError, StanError) as error:
        if run.stan_code is None:
            raise
        reason = str(error)
        if options["stan_data"] or "data" in reason:
            sizes = (f"{term[0].upper()} = {len(table.axis(term))}" for term in TERMS)
            reason += (
                " Data that the program adds must cover the future too: give them to "
                f"forecast() as stan_data=, for N = {len(table)}, {listing(sizes)}."
            )
        raise type(error)(f"The program cannot be run into the future. {reason}") from error
