"""The soft constraints of the shipped programs for tables, on the variables that a program has."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from apcstan.arrays import Array
from apcstan.models import (
    additive_effects,
    constraints,
    departures,
    drift,
    interaction,
    observations,
)
from apcstan.models.constraints import Constraint, ConstraintSet
from apcstan.models.interaction_model import InteractionModel
from apcstan.models.joint_model import JointModel
from apcstan.models.preparation import PreparedProgram
from apcstan.models.table_model import TableModel
from apcstan.sampling.density import Variables
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table


def of_table(model: TableModel, prepared: PreparedProgram) -> ConstraintSet:
    table = model.table
    sd = model.data["constraint_sd"]
    names = [observations.variable_name(term) for term in ("intercept", *TERMS)]
    if isinstance(model, JointModel):
        names += [interaction.VARIABLE, *departures.VARIABLES.values()]
    variables = prepared.variables_at(prepared.start[None, None], names)

    shared = _Effects(
        partial(additive_effects.in_program, table), partial(observations.with_effects, {})
    )
    members = []
    if isinstance(model, InteractionModel):
        members += _on_interaction(table, variables, shared, sd)
    members += shared.constraints(table, variables, model.share, sd)
    if isinstance(model, JointModel):
        by_stratum = _Effects(partial(departures.in_program, model.table), departures.as_variables)
        on_strata = by_stratum.constraints(table, variables, model.data["drift_share"], sd)
        # A fit's drift share is that of the shared effects.
        members += [replace(constraint, splits_drift=False) for constraint in on_strata]
    return ConstraintSet(members, list(variables), {"constraint_sd": sd / constraints.TIGHTENING})


@dataclass(frozen=True, eq=False)
class _Effects:
    """The shared effects, or the strata's. Without an intercept, the age effect has the level."""

    in_program: Callable[[Variables], drift.Effects]
    as_variables: Callable[[drift.Effects], Variables]

    def constraints(
        self, table: Table, variables: Variables, share: float | None, sd: float
    ) -> list[Constraint]:
        effects = self.in_program(variables)
        if "intercept" not in effects and "age" not in effects:
            return []
        midpoints = observations.midpoints_of(table, [term for term in TERMS if term in effects])
        return constraints.on_effects(self, midpoints, share, sd)

    def read(self, variables: Variables) -> drift.Effects:
        return {"intercept": np.zeros(()), **self.in_program(variables)}

    def write(self, variables: Variables, effects: drift.Effects) -> Variables:
        before = self.in_program(variables)
        if "intercept" in before:
            return self.as_variables(effects)
        changed = {"age": before["age"], **effects}
        level = changed.pop("intercept")
        return self.as_variables(changed | {"age": changed["age"] + level[..., None]})


def _on_interaction(
    table: Table, variables: Variables, shared: _Effects, sd: float
) -> list[Constraint]:
    """Each age's walk has a mean of zero, since the age effect has that age's level."""
    if interaction.in_program(table, variables) is None or "age" not in shared.read(variables):
        return []

    def means(draws: Variables) -> Array:
        return draws[interaction.VARIABLE].mean(axis=-2)  # it is periods x ages

    def centre(draws: Variables) -> Variables:
        effects = shared.read(draws)
        # The part that all ages have goes to the intercept, so that the age effect keeps its mean.
        levels = drift.centre({"intercept": effects["intercept"], "age": means(draws)})
        changed = shared.write(draws, levels | {"age": effects["age"] + levels["age"]})
        walks = draws[interaction.VARIABLE] - means(draws)[..., None, :]
        return changed | {interaction.VARIABLE: walks}

    return [Constraint(lambda draws: means(draws) / sd, centre)]
