"""From a sampler's draws to a fit's variables: on their constraints, completed and named."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from apcstan.errors import StanError
from apcstan.models import constraints
from apcstan.models.constraints import Constraint, ConstraintSet
from apcstan.models.families import NOISE_NAMES
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling import generated
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.probes import Probes
from apcstan.sampling.source import GENERATED

_PROBES = 6
_TRIED_DRAWS = 16  # at which the rest of an edited program is asked about a move
_AS_SAMPLED = (
    "The rest of the program could not follow a move onto the exact drift share, so the effects "
    "are as sampled. They meet it only to within constraint_sd, which widens their intervals."
)


@dataclass(frozen=True, eq=False)
class OutputRules:
    """What a model wants done with the program's variables."""

    family: str
    edited: bool
    keep_log_rate: bool
    constraints: ConstraintSet
    rename: Callable[[Variables], Variables] = dict


class Outputs(NamedTuple):
    variables: Variables
    has_drift_share: bool  # the program splits the drift as it was asked to
    notes: tuple[str, ...]
    failure: str  # the message of a generated quantity that failed at some draws


class _Completed(NamedTuple):
    variables: Variables
    imposed: list[Constraint]  # those that the draws now meet exactly
    failure: str


def of_draws(
    prepared: PreparedProgram, rules: OutputRules, draws: Variables, is_lean: bool
) -> Outputs:
    """Lean draws need have only the parameters. Effects move only if all else can follow them."""
    names = dict(prepared.names)  # in a fit; a variable whose name there is empty is dropped
    if not rules.keep_log_rate:
        names["log_rate"] = ""
    present = _constraints_in(prepared, rules.constraints)
    completed = _Completed(draws, imposed=[], failure="")
    if is_lean:
        assert prepared.density
        wanted = [name for name in prepared.density.shapes if names.get(name, name)]
        completed = _complete(prepared.density, rules, draws, present, wanted)
    draws, imposed, failure = completed

    shares = [constraint for constraint in present if constraint.splits_drift]
    unmoved = [constraint for constraint in shares if constraint not in imposed]
    asked = sum(constraint.splits_drift for constraint in rules.constraints.members)
    has_share = 0 < len(shares) == asked and all(
        constraints.is_met_on_average(constraint, draws) for constraint in unmoved
    )
    variables = {names.get(name, name): values for name, values in draws.items()}
    variables.pop("", None)
    if failure and not np.isfinite(variables.get("log_rate", 0)).all():
        raise StanError(f"{failure}. It leaves some draws with no log_rate.")
    return Outputs(
        _name_noise(rules.rename(variables), rules.family),
        has_share,
        notes=(_AS_SAMPLED,) if has_share and unmoved else (),
        failure=failure,
    )


def _constraints_in(prepared: PreparedProgram, shipped: ConstraintSet) -> list[Constraint]:
    if prepared.density is None or not shipped.members:
        return []
    # A loose constraint spreads the posterior so far that rounding would hide the answer.
    farthest = 0.1 * max(np.abs(prepared.start).max(), 1)
    offsets = prepared.probe_points(_PROBES) - prepared.start
    points = prepared.start + offsets.clip(-farthest, farthest)
    return constraints.in_density(shipped, Probes(prepared.density, points, shipped.names))


def _complete(
    density: Density,
    rules: OutputRules,
    draws: Variables,
    present: Sequence[Constraint],
    wanted: Sequence[str],
) -> _Completed:
    """The parameters are moved first, so that all the wanted variables follow from them."""
    parameters = {name: draws[name] for name in density.parameters if name in density.shapes}
    on_parameters, on_derived = _allowed_moves(density, rules, parameters, present)
    moved = _after_moves(parameters, on_parameters)
    if on_parameters and rules.edited and not density.accepts(moved):
        return _complete(density, rules, draws, present=[], wanted=wanted)

    derived = generated.Derived({})
    if lacking := [name for name in wanted if name not in moved]:
        derived = generated.derive(density, density.points(moved), lacking)
    variables = _after_moves(moved | derived.variables, on_derived)
    return _Completed(variables, on_parameters + on_derived, derived.failure)


def _allowed_moves(
    density: Density, rules: OutputRules, parameters: Variables, present: Sequence[Constraint]
) -> tuple[list[Constraint], list[Constraint]]:
    """Those that change only parameters, and those that change effects derived from them."""
    tried = Probes(density, density.points(_few_draws(parameters)), rules.constraints.names)
    on_parameters = []
    on_derived = []
    for constraint in present:
        if rules.edited and not constraints.is_free_move(constraint, tried):
            continue
        if constraint.move(tried.variables).keys() <= parameters.keys():
            on_parameters.append(constraint)
        elif GENERATED not in density.program.blocks:  # which could not follow them
            on_derived.append(constraint)
    return on_parameters, on_derived


def _few_draws(variables: Variables) -> Variables:
    """Evenly spaced draws, as one chain."""
    shape = next(iter(variables.values())).shape[:2]
    picks = np.unique(np.linspace(0, shape[0] * shape[1] - 1, _TRIED_DRAWS).astype(int))
    chain, draw = np.unravel_index(picks, shape)
    return {name: values[chain, draw][None] for name, values in variables.items()}


def _after_moves(variables: Variables, moves: Sequence[Constraint]) -> Variables:
    for constraint in moves:
        variables = variables | constraint.move(variables)
    return variables


def _name_noise(variables: Variables, family: str) -> Variables:
    """The variables with a single noise_sd under the family's name for it, and a zero one gone."""
    if "noise_sd" not in variables:
        return variables
    noise = variables["noise_sd"]
    others = {name: values for name, values in variables.items() if name != "noise_sd"}
    is_single = noise.shape[2:] in ((), (1,)) and noise.size > 0
    if not is_single or family not in NOISE_NAMES:
        return variables if noise.any() else others

    # A variable that the program itself has under either name is left as it is.
    sd = noise.reshape(noise.shape[:2])
    others.setdefault(NOISE_NAMES[family], sd)
    if family == "negbin":
        others.setdefault("shape", sd**-2)
    return others
