"""What a program does, found out by evaluating it, so that a fit claims nothing that is not so."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.models import observations, priors
from apcstan.models.inference import Posed
from apcstan.models.table_model import TableModel
from apcstan.sampling.density import Density, Variables

_PROBES = 4
_LINE_ENDS = 3.0  # how far a straight line must reach for a vague prior on its slope to show


def log_densities(density: Density, points: Array) -> Array:
    return np.array([density(point)[0] for point in points[0]])


def agree(first: Array, second: Array, largest: float = 0.0) -> bool:
    """Whether two log densities differ only by a constant. Their rounding grows with `largest`."""
    if not np.isfinite([first, second]).all():
        return False
    return bool(np.ptp(first - second) < 1e-3 + 1e-13 * max(np.abs(first).max(), largest))


def predictor(posed: Posed, variables: Mapping[str, Array], cells: int) -> Array:
    if "log_rate" not in variables or variables["log_rate"].shape[2:] != (cells,):
        raise StanError(
            f"{posed.choice.program.path} has no log_rate, so its rates are unknown. Declare "
            "vector[N] log_rate, with an element for each cell, in the transformed parameters."
        )
    return variables["log_rate"]


def effects_in(model: TableModel, variables: Mapping[str, Array]) -> dict[str, Array]:
    """The intercept and those effects that the program has, with a value for each node."""
    shapes = {"intercept": ()} | {t: (len(model.table.axis(t)),) for t in priors.TERMS}
    found = {t: variables.get(t if t == "intercept" else f"{t}_effect") for t in shapes}
    return {t: v for t, v in found.items() if v is not None and v.shape[2:] == shapes[t]}


def is_additive(model: TableModel, variables: Mapping[str, Array]) -> bool:
    some = {name: values[:1, :20] for name, values in variables.items()}
    return "age" in effects_in(model, some) and np.allclose(
        some["log_rate"], model.predictor(some), 1e-9, 1e-9
    )


def same_likelihood(
    density: Density, points: Array, expected: Callable[[Array], Array], y: Array, other: Array
) -> bool:
    """Whether the density changes with the outcome as the `expected` log likelihood does."""
    try:
        changed = density.with_data({"y": other.astype(np.asarray(density.data.get("y", y)).dtype)})
    except StanError:
        return False
    first, second = (log_densities(one, points) for one in (density, changed))
    with np.errstate(invalid="ignore"):
        return agree(first - second, expected(y) - expected(other), np.abs(first).max())


def examine(model: TableModel, posed: Posed) -> tuple[bool, bool, tuple[str, ...]]:
    """Whether the predictor and the likelihood are the program's own; and which priors are."""
    density = posed.density
    if density is None:
        return True, True, ("all",)
    points, names = posed.probes(_PROBES), ["log_rate", "noise_sd", "intercept"]
    names += [f"{term}_effect" for term in priors.TERMS]
    names += [name for own in model.groups().values() for name in own if name not in names]
    variables = posed.at(points, names)
    if "log_rate" not in variables and density.program is not posed.choice.program:
        return True, True, ("all",)
    predictor(posed, variables, len(model.table))
    own_predictor = not is_additive(model, variables)

    def likelihood(at: Array, y: Array | None = None) -> Array:
        seen, found = model.likelihood, posed.at(at, names[:2])
        noise = found.get("noise_sd", np.full(at.shape[:2], np.nan)).reshape(at.shape[1], -1)[:, :1]
        other = type(seen)(seen.family, seen.y if y is None else y, seen.size)
        if seen.family == "negbin":
            noise = np.sqrt(noise**2 + 1e-10)  # as in negbin_shape
        return other.pointwise(found["log_rate"][0][:, model.data["observed"] - 1], noise).sum(
            axis=1
        )

    def less_likelihood(at: Array) -> Array:
        return log_densities(density, at) - likelihood(at)

    largest = abs(density(posed.start)[0])
    if not (unheld := _unheld(model, posed, less_likelihood, largest)):
        return own_predictor, False, ()
    blind = _without_data(density)
    if blind:
        with np.errstate(invalid="ignore"):
            same = agree(less_likelihood(points), log_densities(blind, points), largest)
        return (
            own_predictor,
            not same,
            _unheld(model, posed, lambda at: log_densities(blind, at), 0),
        )
    y = model.likelihood.y
    other = y + 1 if model.family == "normal" else np.floor(y / 2)
    same = same_likelihood(density, points, lambda y: likelihood(points, y), y, other)
    return own_predictor, not same, unheld if same else ("all",)


def _without_data(density: Density) -> Density | None:
    """The prior alone, where the program has one that can be had by observing no cell."""
    try:
        blind = density.with_data({"M": 0} | {name: [] for name in ("observed", "y", "exposure")})
    except StanError:
        return None
    return blind if "M" in density.data and blind.size == density.size else None


def _unheld(
    model: TableModel, posed: Posed, found: Callable[[Array], Array], largest: float
) -> tuple[str, ...]:
    """The lines of the stated priors that `found`, the program's log prior, does not follow."""
    assert posed.density
    parameters, midpoints = (
        posed.density.parameters,
        observations.midpoints_of(model.table, model.terms),
    )
    groups = model.groups()
    needed = {name for names in groups.values() for name in names}
    if any(name not in parameters or parameters[name].role == "held" for name in needed):
        return ("all",)
    if set(effects_in(model, posed.at(posed.probes(1), needed))) != {"intercept", *model.terms}:
        return ("all",)
    moves, unheld = posed.probes(_PROBES) - posed.start, []
    for line, names in groups.items():
        move: Variables = {name: moves[:, :, parameters[name].place] for name in names}
        points = np.tile(posed.start, (1, _PROBES, 1))
        for name, step in _within_constraints(
            move, midpoints, model.share, line == "slopes"
        ).items():
            points[:, :, parameters[name].place] += step
        with np.errstate(invalid="ignore"):
            stated = model.stated(posed.at(points, needed))[0]
            unheld += [] if agree(found(points), stated, largest) else [line]
    return tuple(unheld)


def _within_constraints(
    moves: Variables, midpoints: Mapping[str, Array], share: float | None, lines: bool
) -> dict[str, Any]:
    """Moves that leave each effect's mean and the drift share as they are: bends, or else lines."""
    moves = dict(moves)
    for term, at in midpoints.items():
        line = (at - at.mean()) / np.linalg.norm(at - at.mean())
        own = moves.get(name := f"{term}_deviation")
        if own is not None and own.shape[2:-1] == at.shape:
            moves[name] = own - own.mean(axis=-2, keepdims=True) - np.outer(line, line) @ own
        if (move := moves.get(name := f"{term}_effect")) is not None:
            straight = (move @ line)[..., None] * line
            bends = move - move.mean(axis=-1, keepdims=True) - straight
            longer = max(1.0, _LINE_ENDS / np.abs(straight).max())
            moves[name] = longer * straight if lines else bends
    if lines and share is not None:
        centred = {term: midpoints[term] - midpoints[term].mean() for term in ("period", "cohort")}
        drift = moves["period_effect"][..., -1:] / centred["period"][-1]
        moves["period_effect"] = share * drift * centred["period"]
        moves["cohort_effect"] = (1 - share) * drift * centred["cohort"]
    return moves
