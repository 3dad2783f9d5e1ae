"""Soft constraints: which of them a program has, and moving its draws exactly onto them.

The draws cannot say which a program has, since they may lie near a constraint that an edit has
replaced. So the density is asked.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from apcstan.arrays import Array
from apcstan.models import drift
from apcstan.sampling.density import Density, Variables
from apcstan.sampling.probes import Probes

TIGHTENING = 1e4  # of constraint_sd, after which no prior or likelihood competes with it
_PART_OF_MOVE = 0.01  # so short a way that it breaks no order or bound
_SLIGHT_RESISTANCE = 0.2  # in log density, as an sd over draws


@dataclass(frozen=True, eq=False)
class Constraint:
    """Something linear in the variables, which a shipped program holds near zero."""

    excess: Callable[[Variables], Array]  # chain x draw x any more, in units of constraint_sd
    move: Callable[[Variables], Variables]  # the variables that change when the excess goes
    splits_drift: bool = False
    strength: float = 1.0  # the program's precision for the excess

    def penalty(self, variables: Variables) -> Array:
        """What the excess takes from the log density of each draw of the first chain."""
        excess = self.excess(variables)[0]
        return self.strength * np.sum(excess.reshape(len(excess), -1) ** 2, axis=1) / 2


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """All that a model has, in the order in which their moves are made."""

    members: Sequence[Constraint]
    names: Sequence[str]  # of the variables that they are about
    tighter_data: Mapping[str, Any]  # what changes when constraint_sd is divided by TIGHTENING


class EffectSet(Protocol):
    """Where a program keeps an intercept, and effects of age, period or cohort."""

    def read(self, variables: Variables) -> drift.Effects: ...

    def write(self, variables: Variables, effects: drift.Effects) -> Variables:
        """The variables that change, when the intercept and some of the effects do."""


def on_effects(
    effect_set: EffectSet, midpoints: Mapping[str, Array], share: float | None, sd: float
) -> list[Constraint]:
    """A mean of zero for each term in `midpoints` and, if it has all three, the drift share."""

    def mean(term: str, variables: Variables) -> Array:
        return effect_set.read(variables)[term].mean(axis=-1) / sd

    def centre(term: str, variables: Variables) -> Variables:
        effects = effect_set.read(variables)
        pair = {"intercept": effects["intercept"], term: effects[term]}
        return effect_set.write(variables, drift.centre(pair))

    means = [Constraint(partial(mean, term), partial(centre, term)) for term in midpoints]
    if share is None or len(midpoints) < 3:
        return means

    def period_excess(variables: Variables) -> Array:
        return drift.period_excess(effect_set.read(variables), midpoints, share) / sd

    def tilt(variables: Variables) -> Variables:
        effects = drift.with_share(effect_set.read(variables), midpoints, share)
        return effect_set.write(variables, effects)

    return [*means, Constraint(period_excess, tilt, splits_drift=True)]


def in_density(constraints: ConstraintSet, probes: Probes) -> list[Constraint]:
    """Those that the program has, at least as tight as stated, each with its strength."""
    tighter = cache(lambda: probes.density.with_data(constraints.tighter_data))
    present = []
    for constraint in constraints.members:
        strength = _strength(constraint, probes, probes.density)
        if strength is None:
            # A prior that pulls the same way can hide it, but not once it is made far tighter.
            strength = _strength(constraint, probes, tighter(), TIGHTENING)
        if strength is not None:
            present.append(replace(constraint, strength=strength))
    return present


def _strength(
    constraint: Constraint, probes: Probes, density: Density, tightening: float = 1.0
) -> float | None:
    """The precision of the excess, if its penalty is all that the density gains from the move."""
    before = probes.variables
    penalty = constraint.penalty(before)
    if penalty.max() < 1e-12:  # the program builds its effects so that they meet it exactly
        return 1.0
    part_way = {
        name: before[name] + _PART_OF_MOVE * (values - before[name])
        for name, values in constraint.move(before).items()
    }
    points = probes.after(part_way)
    if points is None:
        return None
    gain = _gain(density, probes.points, points)
    is_allowed = np.isfinite(gain)
    if is_allowed.sum() < 3:
        return None

    gain = gain[is_allowed]
    expected = (tightening**2 * (1 - (1 - _PART_OF_MOVE) ** 2) * penalty)[is_allowed]
    strength = float(gain @ expected / (expected @ expected))
    is_explained = np.abs(gain - strength * expected).max() < 0.01 * gain.max()
    return strength if is_explained and strength > 0.9 else None


def is_free_move(constraint: Constraint, draws: Probes) -> bool:
    """Whether the rest of the program is indifferent to the move, and its rates stay the same."""
    points = draws.after(constraint.move(draws.variables))
    if points is None:
        return False
    gain = _gain(draws.density, draws.points, points)
    resistance = constraint.penalty(draws.variables) - gain
    if not np.isfinite(resistance).all() or resistance.std() > _SLIGHT_RESISTANCE:
        return False
    before = draws.density.variables(draws.points, ["log_rate"])
    after = draws.density.variables(points, ["log_rate"])
    return all(np.allclose(before[name], after[name], rtol=0, atol=1e-7) for name in before)


def is_met_on_average(constraint: Constraint, variables: Variables) -> bool:
    """Whether nothing else in the program has pulled the draws off the constraint."""
    excess = constraint.excess(variables)
    draws = excess.shape[0] * excess.shape[1]
    return bool(np.abs(excess.mean(axis=(0, 1))).max() < 0.5 + 4 / draws**0.5)


def _gain(density: Density, before: Array, after: Array) -> Array:
    with np.errstate(invalid="ignore"):  # the program may refuse both points
        return density.at_each(after) - density.at_each(before)
