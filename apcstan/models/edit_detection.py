"""Noticing an edited predictor, likelihood or prior, by evaluating the program.

A fit then claims nothing that is not so: a printed prior is one that the density bears out.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.errors import StanError
from apcstan.models import additive_effects, interaction, observations
from apcstan.models.families import Likelihood
from apcstan.models.preparation import PreparedProgram
from apcstan.models.table_model import TableModel
from apcstan.sampling.density import Density, Variables
from apcstan.tables.grid import TERMS

ALL_PRIORS = ("all",)
_PROBES = 4
_LINE_ENDS = 3.0  # how far a straight line must reach for a vague prior on its slope to show


class Edits(NamedTuple):
    """The parts of a program that are not as in the shipped one."""

    own_predictor: bool
    own_likelihood: bool
    own_priors: tuple[str, ...]  # the lines of `priors.describe` that it does not follow


UNKNOWN = Edits(True, True, ALL_PRIORS)  # of a program that cannot be evaluated


def detect_edits(model: TableModel, prepared: PreparedProgram) -> Edits:
    density = prepared.density
    if density is None:
        return UNKNOWN
    points = prepared.probe_points(_PROBES)
    names = ["log_rate", "noise_sd", "intercept", *(f"{term}_effect" for term in TERMS)]
    names += [name for group in model.prior_groups().values() for name in group]
    variables = prepared.variables_at(points, dict.fromkeys(names))
    if "log_rate" not in variables and density.program is not prepared.choice.program:
        return UNKNOWN
    check_log_rate(prepared, variables, len(model.table))
    own_predictor = not is_additive(model, variables)
    likelihood = model.likelihood

    def less_likelihood(at: Array) -> Array:
        return density.at_each(at) - _family_likelihood(model, prepared, at, likelihood)

    largest = abs(density(prepared.start)[0])
    edited_priors = _edited_priors(model, prepared, less_likelihood, largest)
    if not edited_priors:
        return Edits(own_predictor, False, ())

    # Either a prior or the likelihood has changed.
    prior = prepared.prior_alone()
    with np.errstate(invalid="ignore"):
        if prior and agree(less_likelihood(points), prior.at_each(points), largest):
            return Edits(own_predictor, False, _edited_priors(model, prepared, prior.at_each, 0))
    # Without data a program may not run, or have another prior. So the data are changed instead.
    if _responds_as_family(model, prepared, density, points):
        return Edits(own_predictor, False, edited_priors)
    if prior is None:
        return Edits(own_predictor, True, ALL_PRIORS)
    return Edits(own_predictor, True, _edited_priors(model, prepared, prior.at_each, 0))


def _responds_as_family(
    model: TableModel, prepared: PreparedProgram, density: Density, points: Array
) -> bool:
    """Whether the density changes as the family's likelihood does, when the data change.

    The surest change is to move the counts to other cells. It leaves alone any prior or bound that
    the counts set, and shows a correction even if that only adds to them.
    """
    expected = partial(_family_likelihood, model, prepared, points)
    count = len(model.observed)
    before = density.at_each(points)
    if "observed" in density.data and count > 1:
        # Each pair of counts goes to one cell of the next pair. So every count moves, and no cell
        # is left with one count.
        next_pair = (np.arange(count) // 2 + 1) % (count // 2)
        cells = model.observed[2 * next_pair]
        try:
            after = density.with_data({"observed": cells + 1}).at_each(points)
        except StanError:
            after = before
        if np.isfinite(after).all() and not agree(before, after):
            change = expected(model.likelihood) - expected(model.likelihood, cells)
            return agree(before - after, change, np.abs([before, after]).max())
    return same_likelihood(density, points, expected, model.likelihood, size_name="exposure")


def agree(first: Array, second: Array, largest: float = 0.0) -> bool:
    """Whether two log densities differ only by a constant. Their rounding grows with `largest`."""
    if not np.isfinite([first, second]).all():
        return False
    return bool(np.ptp(first - second) < 1e-3 + 1e-13 * max(np.abs(first).max(), largest))


def check_log_rate(prepared: PreparedProgram, variables: Mapping[str, Array], cells: int) -> Array:
    """The program's log_rate, which must have an element for each cell."""
    if "log_rate" not in variables or variables["log_rate"].shape[2:] != (cells,):
        raise StanError(
            f"{prepared.choice.program.path} has no log_rate, so its rates are unknown. Declare "
            "vector[N] log_rate, with an element for each cell, in the transformed parameters."
        )
    return variables["log_rate"]


def is_additive(model: TableModel, variables: Mapping[str, Array]) -> bool:
    """Whether log_rate is the sum that the shipped program makes of the program's effects."""
    few_draws = {name: values[:1, :20] for name, values in variables.items()}
    if "age" not in additive_effects.in_program(model.table, few_draws):
        return False
    return np.allclose(few_draws["log_rate"], model.predictor(few_draws), rtol=1e-9, atol=1e-9)


def same_likelihood(
    density: Density,
    points: Array,
    expected: Callable[[Likelihood], Array],
    likelihood: Likelihood,
    size_name: str,
) -> bool:
    """Whether the density changes with the data as the `expected` log likelihood does.

    The exposure changes too, since a correction of it does not show in the response to the events.
    """
    y, size = _nudged(likelihood)
    y = y.astype(np.asarray(density.data.get("y", y)).dtype)
    size = size.astype(np.asarray(density.data.get(size_name, size)).dtype)
    try:
        changed = density.with_data({"y": y, size_name: size})
    except StanError:
        return False
    if changed.size != density.size:
        return False
    before = density.at_each(points)
    after = changed.at_each(points)
    other = replace(likelihood, y=y.astype(float), size=size.astype(float))
    with np.errstate(invalid="ignore"):
        expected_change = expected(likelihood) - expected(other)
        return agree(before - after, expected_change, np.abs(before).max())


def _nudged(likelihood: Likelihood) -> tuple[Array, Array]:
    """Slightly other outcomes and sizes. Sums and extremes stay, as a prior may be set by them."""
    rng = np.random.default_rng(0)
    y = likelihood.y
    is_normal = likelihood.family == "normal"
    step = 0.01 * np.ptp(y) if is_normal else 1.0
    has_room = (y >= y.min() + step) & (y <= y.max() - step)
    if likelihood.family == "binomial":
        has_room &= y + step <= 0.98 * likelihood.size
    if has_room.sum() < 2:  # so few distinct values that some extreme must give way
        has_room = (y >= step) | is_normal
    chosen = rng.permutation(positions(has_room))
    half = len(chosen) // 2
    other_y = y.copy()
    other_y[chosen[:half]] += step
    other_y[chosen[half : 2 * half]] -= step
    if is_normal:  # whose sizes are no part of a table's likelihood
        return other_y, likelihood.size

    size = likelihood.size * rng.uniform(0.99, 1.01, len(y))
    size *= likelihood.size.sum() / size.sum()
    return other_y, np.maximum(size, other_y) if likelihood.family == "binomial" else size


def _family_likelihood(
    model: TableModel,
    prepared: PreparedProgram,
    points: Array,
    likelihood: Likelihood,
    cells: Array | None = None,
) -> Array:
    """The family's log likelihood at each point, with the counts in their own or other cells."""
    variables = prepared.variables_at(points, ["log_rate", "noise_sd"])
    noise_sd = variables.get("noise_sd", np.full(points.shape[:2], np.nan))
    noise_sd = noise_sd.reshape(points.shape[1], -1)[:, :1]
    if model.family == "negbin":
        noise_sd = np.sqrt(noise_sd**2 + 1e-10)  # as in negbin_shape
    log_rate = variables["log_rate"][0][:, model.observed if cells is None else cells]
    return likelihood.pointwise(log_rate, noise_sd).sum(axis=1)


def _edited_priors(
    model: TableModel,
    prepared: PreparedProgram,
    log_prior: Callable[[Array], Array],
    largest: float,
) -> tuple[str, ...]:
    """The lines of the stated priors that the program's `log_prior` does not follow.

    Each line is tried by moving only the parameters that it speaks of.
    """
    assert prepared.density
    parameters = prepared.density.parameters
    groups = model.prior_groups()
    needed = {name for names in groups.values() for name in names}
    if any(name not in parameters or parameters[name].role == "held" for name in needed):
        return ALL_PRIORS
    effects = additive_effects.in_program(
        model.table, prepared.variables_at(prepared.probe_points(1), needed)
    )
    if set(effects) != {"intercept", *model.terms}:
        return ALL_PRIORS

    midpoints = observations.midpoints_of(model.table, model.terms)
    offsets = prepared.probe_points(_PROBES) - prepared.start
    edited = []
    for line, names in groups.items():
        moves = {name: offsets[:, :, parameters[name].place] for name in names}
        if line == "slopes":
            moves = _straight_moves(moves, midpoints, model.share)
        else:
            moves = _bending_moves(moves, midpoints)
        points = np.tile(prepared.start, (1, _PROBES, 1))
        for name, move in moves.items():
            points[:, :, parameters[name].place] += move
        with np.errstate(invalid="ignore"):
            stated = model.stated_log_prior(prepared.variables_at(points, needed))[0]
            if not agree(log_prior(points), stated, largest):
                edited.append(line)
    return tuple(edited)


def _bending_moves(moves: Variables, midpoints: Mapping[str, Array]) -> Variables:
    """The moves less each effect's mean and straight line, so that no constraint resists them."""
    moves = dict(moves)
    walks = moves.get(interaction.VARIABLE)  # periods x ages
    if walks is not None:
        moves[interaction.VARIABLE] = walks - walks.mean(axis=-2, keepdims=True)
    for term, midpoint in midpoints.items():
        line = _unit_line(midpoint)
        deviation = moves.get(f"{term}_deviation")  # nodes x strata
        if deviation is not None and deviation.shape[2:-1] == midpoint.shape:
            centred = deviation - deviation.mean(axis=-2, keepdims=True)
            moves[f"{term}_deviation"] = centred - np.outer(line, line) @ deviation
        effect = moves.get(f"{term}_effect")
        if effect is not None:
            centred = effect - effect.mean(axis=-1, keepdims=True)
            moves[f"{term}_effect"] = centred - (effect @ line)[..., None] * line
    return moves


def _straight_moves(
    moves: Variables, midpoints: Mapping[str, Array], share: float | None
) -> Variables:
    """Only the straight lines in the moves of the effects, with the drift shared as it must be."""
    lines = {}
    for term, midpoint in midpoints.items():
        line = _unit_line(midpoint)
        straight = (moves[f"{term}_effect"] @ line)[..., None] * line
        lines[f"{term}_effect"] = max(1.0, _LINE_ENDS / np.abs(straight).max()) * straight
    if share is not None:
        periods = midpoints["period"] - midpoints["period"].mean()
        cohorts = midpoints["cohort"] - midpoints["cohort"].mean()
        drift = lines["period_effect"][..., -1:] / periods[-1]
        lines["period_effect"] = share * drift * periods
        lines["cohort_effect"] = (1 - share) * drift * cohorts
    return lines


def _unit_line(midpoint: Array) -> Array:
    centred = midpoint - midpoint.mean()
    return centred / np.linalg.norm(centred)
