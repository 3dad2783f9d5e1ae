"""A fit's own program, fitted again with the future as empty cells.

A walk over more nodes says the same of the earlier ones, and its constraints move no rate. Three
things would change the model, and each is undone here: the nodes of the cohorts, the unit in which
a walk's steps are measured, and the priors on the level and slopes, which would span the future.
"""

import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from apcstan.arrays import Array, flat, frozen
from apcstan.errors import InputError, StanError, listing
from apcstan.models import fitting, priors
from apcstan.models.edit_description import UNVERIFIED
from apcstan.models.fit import Fit
from apcstan.models.smoothing import ORDERS, slope_weights
from apcstan.models.table_model import scale_of
from apcstan.sampling import source
from apcstan.tables import labels
from apcstan.tables.grid import TERMS, Axis, Grid
from apcstan.tables.table import Table

_WIDER = 20.0  # times the default sd: a prior on the level or slopes that holds no future back
_LEAST_WEIGHT = 0.25  # the share of the draws that must count once they are weighted
_MOST_SHIFT = 0.3  # of the fitted past, in posterior sds, beyond the error of the draws
_COMPARED = 200  # cells


@dataclass(frozen=True, eq=False)
class Refit:
    fit: Fit  # of the past cells and then the future ones
    rows: Array  # the draws to use, with the chains end to end
    doubts: tuple[str, ...]  # about whether it is still the same model


def check_runnable(fit: Fit) -> None:
    whole = fit._joint or fit
    if whole.strata or whole.covariates:
        raise InputError(
            'method="model" is for one population without covariates. Leave it out, or fit each '
            "population alone with where=."
        )
    if fit.model.startswith("ridge"):
        raise InputError(
            'method="model" needs priors that tie each period to the last, and the ridge models '
            'have none. Leave it out, or fit model="apc".'
        )


def refitted(
    fit: Fit, future: Grid, blank: Array, seed: int, stan_data: Mapping[str, Any] | None
) -> Refit:
    """`blank` marks past cells to treat as missing, and `stan_data` replaces the fit's own."""
    check_runnable(fit)
    table, run = _with_future(fit.table, future, blank), fit.run
    prior, lines = _in_new_steps(fit, table), _vague_lines(fit)
    vague = priors.smoothing(None, TERMS, False, **scale_of(fit.table))
    prior |= {name: max(prior[name], _WIDER * vague[name]) for name in lines}
    given = {"model": fit.model, "family": fit.family, "prior": prior, "seed": seed}
    if all(prior.get(term) == "rw2" for term in TERMS):
        given["drift_share"] = fit.drift_share
    given |= {"method": run.method, "chains": run.chains, "draws": run.draws, "progress": False}
    given |= {"warmup": run.warmup or None, "target_acceptance": run.target_acceptance or None}
    given["engine"] = "stanli" if run.engine.startswith("stanli") else "auto"
    again = _run(fit, table, given, dict(run.stan_data or {}) | dict(stan_data or {}))
    weights = np.exp(_log_weights(fit, again, lines))
    weights /= weights.sum()
    # Evenly spaced picks keep each draw once where the weights are nearly equal, as is usual.
    rows = np.searchsorted(weights.cumsum(), (np.arange(len(weights)) + 0.5) / len(weights))
    doubts = []
    if 1 / (weights @ weights) < _LEAST_WEIGHT * len(weights):
        doubts.append(
            f"The prior's {listing(lines)} is so tight that few draws of the refit agree with it, "
            'and this forecast is unreliable. Widen it, or leave out method="model".'
        )
    elif (
        not blank.any() and (shift := _shift(fit, again, rows)) > _MOST_SHIFT + 4 / len(rows) ** 0.5
    ):
        doubts.append(
            f"Adding the future has moved the fitted past by {shift:.1f} posterior sds, so this is "
            "not quite the model that was fitted. Some part of the program depends on all its "
            "periods or cohorts together, as a mean, a slope or a constraint does."
        )
    return Refit(again, rows, tuple(doubts))


def _with_future(table: Table, future: Grid, blank: Array) -> Table:
    past = table.grid
    bounds = {name: frozen(np.r_[v, getattr(future, name)]) for name, v in past.arrays().items()}
    grid = Grid(**bounds, shape=past.shape)
    known, found = past.cohort.midpoint, grid.cohort.midpoint
    if len(found) < len(known) or not np.allclose(found[: len(known)], known, rtol=0, atol=1e-6):
        vars(grid)["cohort"] = _cohorts_onward(past.cohort, grid)  # in place of the cached axis

    def extended(values: Array) -> Array:
        return frozen(np.r_[np.where(blank, np.nan, values), np.full(len(future), np.nan)])

    events, exposure, value = map(extended, (table.events, table.exposure, table.value))
    return replace(table, grid=grid, events=events, exposure=exposure, value=value)


def _cohorts_onward(past: Axis, grid: Grid) -> Axis:
    """The past's nodes and more at their usual distance, where an uneven grid would move them."""
    born, step = grid.period_at - grid.age_at, np.median(np.diff(past.midpoint))
    more = step * np.arange(1, np.ceil((born.max() - past.midpoint[-1]) / step - 1e-6) + 1)
    midpoint, start = (np.r_[values, values[-1] + more] for values in (past.midpoint, past.start))
    width = np.r_[past.width, np.full(len(more), past.width[-1])]
    position = np.interp(born, midpoint, np.arange(len(midpoint))).round(6)
    names = tuple(map(labels.written, start, start + width))
    return Axis(names, start, width, midpoint, position.astype(int), position % 1)


def _in_new_steps(fit: Fit, table: Table) -> dict[str, Any]:
    """The fit's priors. A walk's sd is for the median gap, which more nodes can change."""
    prior = dict(fit.prior)
    for term in ("period", "cohort"):
        if order := ORDERS[prior.get(term, "iid")]:
            old, new = (np.median(np.diff(t.axis(term).midpoint)) for t in (fit.table, table))
            p, q, b = prior[f"{term}_precision"]
            prior[f"{term}_precision"] = p, q, b * (old / new) ** (2 * order - 1)
    return prior


def _vague_lines(fit: Fit) -> list[str]:
    """The sds of the priors on the level and the slopes, where the program is known to use them."""
    if {"all", UNVERIFIED} & set(fit.own_priors):
        return []
    slopes = "rw2" in fit.prior.values() and "slopes" not in fit.own_priors
    return ["intercept_sd"] * ("intercept" not in fit.own_priors) + ["slope_sd"] * slopes


def _log_weights(fit: Fit, again: Fit, lines: list[str]) -> Array:
    """The fit's priors on the level and slopes of the past, over the wide ones of the refit."""
    total = np.zeros(fit.run.chains * fit.run.draws)
    if not lines:
        return total
    effects = {term: flat(values) for term, values in again._written().items()}
    for one, sign in ((fit, 1), (again, -1)):
        level, slope = effects["intercept"], dict.fromkeys(TERMS, 0 * total)
        for term in set(TERMS) & set(effects):
            at = one.table.axis(term).midpoint
            own = effects[term][:, : len(at)]
            level, slope[term] = level + own.mean(axis=1), own @ slope_weights(at)
        values = {
            "intercept_sd": [level - one.prior["intercept_mean"]],
            "slope_sd": [slope["period"] + slope[term] for term in ("cohort", "age")],
        }
        for name in lines:
            total = total + sign * priors.normal(np.stack(values[name], axis=1), one.prior[name])
    return total - total.max()


def _shift(fit: Fit, again: Fit, rows: Array) -> float:
    seen = fit.table.observed
    cells = seen[:: -(-len(seen) // _COMPARED)]
    before, after = flat(fit._predictor(cells)), flat(again._predictor(cells))[rows]
    squares = (after.mean(axis=0) - before.mean(axis=0)) ** 2 / (before.var(axis=0) + 1e-300)
    return float(np.sqrt(squares.mean()))


def _run(fit: Fit, table: Table, given: dict[str, Any], extra: dict[str, Any]) -> Fit:
    """An edited program is run from the text that the fit keeps: its file may have changed."""
    run = fit.run
    if run.stan_code is None:
        return fitting.fit_as_given(table, given | {"stan_data": extra})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder).resolve() / Path(run.stan_file or "program.stan").name
        path.write_text(_inlined(run.stan_code, run.stan_includes or {}), encoding="utf-8")
        try:
            return fitting.fit_as_given(table, given | {"stan_file": path, "stan_data": extra})
        except (InputError, StanError) as error:
            # The lines are those of the text with its includes, and not the user's.
            reason = re.sub(
                rf"{re.escape(str(path))}(, line \d+)?", lambda _: path.name, str(error)
            )
            if set(extra) or "data" in reason:
                sizes = (f"{term[0].upper()} = {len(table.axis(term))}" for term in TERMS)
                reason += (
                    " Data that the program adds must cover the future too: give them to "
                    f"forecast() as stan_data=, for N = {len(table)}, {listing(sizes)}."
                )
            raise type(error)(f"The program cannot be run into the future. {reason}") from error


def _inlined(text: str, includes: Mapping[str, str]) -> str:
    def included(match: re.Match[str]) -> str:
        others = {name: code for name, code in includes.items() if name != match[1]}
        return _inlined(includes[match[1]], others) if match[1] in includes else match[0]

    return re.sub(
        r'#include\s+["<]?((?<=["<])[^">]+|\S+)[">]?', included, source.without_comments(text)
    )
