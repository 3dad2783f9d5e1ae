"""Strata and covariates as the data and priors of strata.stan and covariates.stan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number
from apcstan.models import confounding, departures, drift, observations, priors
from apcstan.models.smoothing import innovations
from apcstan.models.table_model import TableModel, scale_of, typical_sd
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

# The sds between strata: of the level, and of two slopes a year. So few strata as the sexes say
# almost nothing of them, so there they are firm and wide, and a real gap is not shrunk.
_FEW = 3
_BETWEEN = {"level": 0.5, "drift": 0.01, "age_slope": 0.01}
_BETWEEN_FEW = {"level": 2.0, "drift": 0.05, "age_slope": 0.05}
_DEVIATION = 0.03  # for nodes five years apart; an rw2's sd grows as the gap to the power 1.5
# For NUTS, of strata x coefficients of one, and of strata x their square. Laplace takes ten times.
_MOST_COEFFICIENTS = 20_000
_MOST_SQUARED = 6_000_000
_LAPLACE_FACTOR = 10


@dataclass(frozen=True, eq=False)
class JointModel(TableModel):
    table: Stack

    @classmethod
    def of_stack(
        cls, stack: Stack, name: str, prior: priors.PriorOption = None, **options: Any
    ) -> Self:
        table_priors = priors.as_mapping(prior, "rw2")
        joint_priors = _default_priors(stack)
        for key in [key for key in table_priors if key in joint_priors]:
            value = table_priors.pop(key)
            if key == "coefficient_sd":
                joint_priors[key] = check_number(key, value, above=0)
            else:
                joint_priors[key] = priors.check_positives(key, value, ("p", "q", "b"))
        confounding.check(stack)
        used_priors = dict(joint_priors) if stack.by else {}
        used_priors.pop("coefficient_sd", None)
        if stack.covariates:
            used_priors["coefficient_sd"] = joint_priors["coefficient_sd"]
        model = cls.of(stack, name, prior=table_priors, **options)
        return replace(
            model,
            prior={**model.prior, **used_priors},
            stan_priors={**model.stan_priors, **joint_priors},
        )

    def check_size(self, method: str) -> None:
        count = self.table.count
        coefficients = 1 + sum(len(self.table.axis(term)) for term in TERMS)
        by_nuts = min(_MOST_COEFFICIENTS / coefficients, _MOST_SQUARED / coefficients**2)
        by_laplace = _LAPLACE_FACTOR * by_nuts
        if not self.table.by or count <= (by_laplace if method == "laplace" else by_nuts):
            return
        remedies = "wider groups (age_width=, period_width=), or fit_many to fit them one by one"
        if count <= by_laplace:
            remedies = f'method="laplace", {remedies}'
        raise InputError(
            f"{count:,} strata of {coefficients:,} coefficients each are over the limit, which for "
            f'this grid is {int(by_nuts):,} by NUTS and {int(by_laplace):,} by method="laplace". '
            f"Use {remedies}."
        )

    @cached_property
    def scale(self) -> Array:
        """One unit of each column of X, in the user's units."""
        if not self.table.covariates:
            return np.empty(0)
        return self.table.covariates.values[self.table.observed].std(axis=0)

    @cached_property
    def data(self) -> dict[str, Any]:
        stack = self.table
        data = dict(super().data)
        if stack.by:
            data["S"] = stack.count
            data["stratum"] = stack.stratum + 1
        data["F"] = len(self.scale)
        if stack.covariates:
            data["X"] = (stack.covariates.values - stack.covariates.centre) / self.scale
        else:
            data["X"] = np.empty((len(stack), 0))
        return data

    @cached_property
    def guesses(self) -> dict[str, Any]:
        guesses = dict(super().guesses)
        if not self.table.by:
            return guesses
        level = self._crude_levels(guesses["intercept"] + guesses["age_effect"])
        for name in priors.BETWEEN:
            guesses[f"{name}_sd"] = typical_sd(self.prior[f"{name}_precision"])
        guesses["intercept"] = guesses["intercept"] + level.mean()
        guesses["level"] = level - level.mean()
        return guesses

    def predictor(self, variables: Mapping[str, Array]) -> Array:
        cells = np.arange(len(self.table))
        by_stratum = departures.in_program(self.table, variables)
        predictor = super().predictor(variables)
        predictor = predictor + departures.at_cells(self.table, by_stratum, cells)
        if self.has_coefficients(variables):
            predictor = predictor + variables["coefficient"] @ self.data["X"].T
        return predictor

    def has_coefficients(self, variables: Mapping[str, Array]) -> bool:
        """Whether there are covariates, and a coefficient for each."""
        if not self.table.covariates or "coefficient" not in variables:
            return False
        return variables["coefficient"].shape[2:] == self.scale.shape

    def prior_groups(self) -> dict[str, list[str]]:
        groups = super().prior_groups()
        if self.table.covariates:
            groups["covariates"] = ["coefficient"]
        if self.table.by:
            for name in priors.BETWEEN:
                is_parameter = name in departures.VARIABLES.values()
                groups[name] = [name, f"{name}_sd"] if is_parameter else [f"{name}_sd"]
        return groups

    def stated_log_prior(self, draws: Mapping[str, Array]) -> Array:
        total = super().stated_log_prior(draws)
        if self.table.covariates:
            total = total + priors.normal_log_density(
                draws["coefficient"], self.prior["coefficient_sd"]
            )
        if not self.table.by:
            return total
        by_stratum = departures.in_program(self.table, draws)
        if len(by_stratum) < len(departures.VARIABLES):
            return np.full_like(total, np.nan)
        for name, values in self._normal_parts(by_stratum).items():
            values = values.reshape(*total.shape, -1)
            sd = draws[f"{name}_sd"]
            total = total + priors.normal_log_density(values, sd, values.shape[-1])
            total = total + priors.precision_log_density(sd**-2, self.prior[f"{name}_precision"])
        return total

    def _normal_parts(self, by_stratum: drift.Effects) -> dict[str, Array]:
        """The parts of the departures that their priors make independent and normal."""
        midpoints = observations.midpoints_of(self.table, TERMS)
        slopes = drift.slopes(by_stratum, midpoints)
        parts = {
            f"{term}_deviation": by_stratum[term] @ innovations(midpoints[term], 2).T
            for term in TERMS
        }
        parts["level"] = by_stratum["intercept"]
        parts["drift"] = slopes["period"] + slopes["cohort"]
        parts["age_slope"] = slopes["age"] + slopes["period"]
        return parts

    def _crude_levels(self, age_curve: Array) -> Array:
        """How far each stratum's crude rates are from the age curve of all strata."""
        stack = self.table
        stratum = stack.stratum[self.observed]
        means, _ = self.likelihood.moments(age_curve[stack.grid.age.node[self.observed]], 0.0)
        y = np.bincount(stratum, self.likelihood.y, stack.count)
        expected = np.bincount(stratum, means, stack.count)
        if self.family == "normal":
            return (y - expected) / np.bincount(stratum, minlength=stack.count).clip(1)
        return np.log((y + 1) / (expected + 1))


def _default_priors(stack: Stack) -> dict[str, Any]:
    spread = scale_of(stack).get("spread", 1.0)
    defaults: dict[str, Any] = {}
    for term in TERMS:
        sd = _DEVIATION * float(np.median(np.diff(stack.axis(term).midpoint)) / 5) ** 1.5
        defaults[f"{term}_deviation_precision"] = (1.0, 1.0, (sd * spread) ** -2)
    has_few = stack.count <= _FEW
    firmness = 20.0 if has_few else 1.0
    for name, sd in (_BETWEEN_FEW if has_few else _BETWEEN).items():
        defaults[f"{name}_precision"] = (firmness, firmness, (sd * spread) ** -2)
    defaults["coefficient_sd"] = spread
    return defaults
