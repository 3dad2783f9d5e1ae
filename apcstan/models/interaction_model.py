"""`interaction=True` as the data and priors of interaction.stan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError
from apcstan.models import interaction, priors
from apcstan.models.joint_model import JointModel
from apcstan.models.table_model import scale_of, typical_sd
from apcstan.tables.stack import Stack

_TYPICAL_SD = 0.01  # of a walk's step over one year
MOST_VALUES = {"nuts": 4_000, "laplace": 12_000}  # ages x periods


@dataclass(frozen=True, eq=False)
class InteractionModel(JointModel):
    """One population, with or without covariates."""

    @classmethod
    def of_stack(
        cls, stack: Stack, name: str, prior: priors.PriorOption = None, **options: Any
    ) -> Self:
        if stack.by:
            raise InputError(
                "interaction=True is for one population, and takes no strata=. Leave out strata=, "
                "and fit a stratum alone with where=."
            )
        other_priors = priors.as_mapping(prior, "rw2")
        default = (1.0, 1.0, (_TYPICAL_SD * scale_of(stack).get("spread", 1.0)) ** -2)
        chosen = other_priors.pop(interaction.PRIOR, default)
        added = {interaction.PRIOR: priors.check_positives(interaction.PRIOR, chosen, "pqb")}
        model = super().of_stack(stack, name, other_priors, **options)
        return replace(
            model, prior={**model.prior, **added}, stan_priors={**model.stan_priors, **added}
        )

    def check_size(self, method: str) -> None:
        ages = len(self.table.axis("age"))
        periods = len(self.table.axis("period"))
        if ages * periods <= MOST_VALUES[method]:
            return
        remedies = "wider groups (age_width=, period_width=), or fewer (ages=, periods=)"
        if self.table.grid.shape == "triangles":  # each has its own age and period
            width = np.median(self.table.axis("period").width)
            remedies = f"squares in place of triangles (age_width={width:g}), {remedies}"
        if ages * periods <= MOST_VALUES["laplace"]:
            remedies = f'method="laplace", {remedies}'
        raise InputError(
            f"An interaction of {ages:,} ages by {periods:,} periods is over the limit, which is "
            f"{MOST_VALUES['nuts']:,} values by NUTS and {MOST_VALUES['laplace']:,} by "
            f'method="laplace". Use {remedies}.'
        )

    @cached_property
    def guesses(self) -> dict[str, Any]:
        return super().guesses | {interaction.SD: typical_sd(self.prior[interaction.PRIOR])}

    def predictor(self, variables: Mapping[str, Array]) -> Array:
        predictor = super().predictor(variables)
        values = interaction.in_program(self.table, variables)
        if values is None:
            return predictor
        return predictor + interaction.at_cells(self.table, values)

    def prior_groups(self) -> dict[str, list[str]]:
        return super().prior_groups() | {priors.WALKS: [interaction.VARIABLE, interaction.SD]}

    def stated_log_prior(self, draws: Mapping[str, Array]) -> Array:
        total = super().stated_log_prior(draws)
        values = interaction.in_program(self.table, draws)
        sd = draws[interaction.SD]
        if values is None or sd.shape != total.shape:
            return np.full_like(total, np.nan)
        years = np.diff(self.table.axis("period").midpoint)[:, None]
        steps = (np.diff(values, axis=-2) / np.sqrt(years)).reshape(*total.shape, -1)
        total = total + priors.normal_log_density(steps, sd, steps.shape[-1])
        return total + priors.precision_log_density(sd**-2, self.prior[interaction.PRIOR])
