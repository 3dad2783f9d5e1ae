"""Strata and covariates as the data and priors of strata.stan and covariates.stan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number
from apcstan.models import confounding, departures, drift, observations, priors
from apcstan.models.smoothing import innovations
from apcstan.models.table_model import TableModel, scale_of
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

# The sds between strata: of the level, and of two slopes a year. So few strata as the sexes say
# almost nothing of them, so there they are firm and wide, and a real gap is not shrunk.
_FEW = 3
_BETWEEN = {"level": 0.5, "drift": 0.01, "age_slope": 0.01}
_BETWEEN_FEW = {"level": 2.0, "drift": 0.05, "age_slope": 0.05}
_DEVIATION = 0.03  # for nodes five years apart; an rw2's sd grows as the gap to the power 1.5
# For NUTS, of strata x coefficients of one, and of strata x their square. Laplace takes ten times.
MOST_COEFFICIENTS, MOST_SQUARED = 20_000, 6_000_000


@dataclass(frozen=True, eq=False)
class JointModel(TableModel):
    table: Stack

    @classmethod
    def asked(
        cls, stack: Stack, name: str, prior: priors.PriorOption = None, **options: Any
    ) -> "JointModel":
        given, every = priors.named(prior, "rw2"), _default_priors(stack)
        for key in [key for key in given if key in every]:
            value = given.pop(key)
            every[key] = (
                check_number(key, value, above=0)
                if key == "coefficient_sd"
                else priors.positives(key, value, ("p", "q", "b"))
            )
        if stack.covariates:
            confounding.check(stack, stack.covariates)
        used = {
            key: value
            for key, value in every.items()
            if (stack.covariates if key == "coefficient_sd" else stack.by)
        }
        model: Any = cls.of(stack, name, prior=given, **options)
        return replace(model, prior=model.prior | used, _every_prior=model._every_prior | every)

    def check_size(self, method: str) -> None:
        count, each = len(self.table.labels), 1 + sum(len(self.table.axis(t)) for t in TERMS)
        most = min(MOST_COEFFICIENTS / each, MOST_SQUARED / each**2)
        if self.table.by and count > most * (10 if method == "laplace" else 1):
            quick = 'method="laplace", ' * (count <= 10 * most)
            raise InputError(
                f"{count:,} strata of {each:,} coefficients each are over the limit, which for "
                f'this grid is {int(most):,} by NUTS and {int(10 * most):,} by method="laplace". '
                f"Use {quick}wider groups (age_width=, period_width=), or fit_many to fit them "
                "one by one."
            )

    @cached_property
    def scale(self) -> Array:
        """What one unit of each column of X is in the user's units."""
        own = self.table.covariates
        return own.values[self.table.observed].std(axis=0) if own else np.empty(0)

    @cached_property
    def data(self) -> dict[str, Any]:
        stack, own = self.table, self.table.covariates
        standard = (own.values - own.centre) / self.scale if own else np.empty((len(stack), 0))
        more = {"S": len(stack.labels), "stratum": stack.stratum + 1} if stack.by else {}
        return super().data | more | {"F": len(self.scale), "X": standard}

    @cached_property
    def guesses(self) -> dict[str, Any]:
        """Each level is how far the stratum's crude rates are from those of all strata."""
        guesses, seen, cells = super().guesses, self.likelihood, self.data["observed"] - 1
        if not self.table.by:
            return guesses
        eta = guesses["intercept"] + guesses["age_effect"][self.table.grid.age.node[cells]]
        expected = seen.moments(eta, 0.0)[0]
        y, expected, count = (
            np.bincount(self.table.stratum[cells], values, self.data["S"])
            for values in (seen.y, expected, np.ones(len(cells)))
        )
        normal = seen.family == "normal"
        level = (y - expected) / count.clip(1) if normal else np.log((y + 1) / (expected + 1))
        for name in priors.BETWEEN:
            p, q, b = self.prior[f"{name}_precision"]
            guesses[f"{name}_sd"] = (q / p / b) ** 0.5
        intercept = guesses["intercept"] + level.mean()
        return guesses | {"intercept": intercept, "level": level - level.mean()}

    def predictor(self, variables: Mapping[str, Array]) -> Array:
        cells, own = np.arange(len(self.table)), departures.of(self.table, variables)
        eta = super().predictor(variables) + departures.at_cells(self.table, own, cells)
        return eta + variables["coefficient"] @ self.data["X"].T if self.has(variables) else eta

    def has(self, variables: Mapping[str, Array]) -> bool:
        """Whether there are covariates, and a coefficient for each."""
        shape = variables["coefficient"].shape[2:] if "coefficient" in variables else ()
        return bool(self.table.covariates) and shape == self.scale.shape

    def groups(self) -> dict[str, list[str]]:
        found = super().groups() | ({"covariates": ["coefficient"]} if len(self.scale) else {})
        for name in priors.BETWEEN if self.table.by else ():
            found[name] = [name] * (name in departures.VARIABLES.values()) + [f"{name}_sd"]
        return found

    def stated(self, draws: Mapping[str, Array]) -> Array:
        total = super().stated(draws)
        if self.table.covariates:
            total = total + priors.normal(draws["coefficient"], self.prior["coefficient_sd"])
        if not self.table.by:
            return total
        own, at = departures.of(self.table, draws), observations.midpoints_of(self.table, TERMS)
        if len(own) < len(departures.VARIABLES):
            return total * np.nan
        slope = drift.slopes(own, at)
        normals = {f"{t}_deviation": own[t] @ innovations(at[t], 2).T for t in TERMS}
        normals |= {"level": own["intercept"], "drift": slope["period"] + slope["cohort"]}
        for name, values in (normals | {"age_slope": slope["age"] + slope["period"]}).items():
            values, sd = values.reshape(*total.shape, -1), draws[f"{name}_sd"]
            total = total + priors.normal(values, sd, values.shape[-1])
            total = total + priors.positive(sd**-2, self.prior[f"{name}_precision"])
        return total


def _default_priors(stack: Stack) -> dict[str, Any]:
    spread, few = scale_of(stack).get("spread", 1.0), len(stack.labels) <= _FEW
    made: dict[str, Any] = {}
    for term in TERMS:
        sd = _DEVIATION * float(np.median(np.diff(stack.axis(term).midpoint)) / 5) ** 1.5
        made[f"{term}_deviation_precision"] = (1.0, 1.0, (sd * spread) ** -2)
    for name, sd in (_BETWEEN_FEW if few else _BETWEEN).items():
        firmness = 20.0 if few else 1.0
        made[f"{name}_precision"] = (firmness, firmness, (sd * spread) ** -2)
    return made | {"coefficient_sd": spread}
