"""A table, a family and priors as the data of the Stan programs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number, listing
from apcstan.models import additive_effects, observations, priors, programs
from apcstan.models.families import CODES, NOISE_NAMES, Likelihood
from apcstan.models.smoothing import ORDERS
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

_FIRM = 10  # a prior on a precision whose p and q are above this all but fixes the sd


@dataclass(frozen=True, eq=False)
class TableModel:
    """The model that a user has asked for, with the defaults filled in."""

    table: Table
    name: str
    family: str
    prior: priors.Prior
    share: float | None
    prior_only: bool
    stan_priors: priors.Prior  # with the terms that the model lacks, for programs that add them

    @classmethod
    def of(
        cls,
        table: Table,
        name: str,
        family: str | None = None,
        prior: priors.PriorOption = None,
        drift_share: float | None = None,
        prior_only: bool = False,
    ) -> Self:
        terms = programs.TERMS[name]
        scale = scale_of(table)
        if "cohort" in terms and len(table.axis("period")) < 3:
            raise InputError(
                f"Too few periods: the table has {listing(table.axis('period').labels)}, and a "
                'model with cohorts needs 3. Use model="ap" or model="a", or give more periods.'
            )
        if name.startswith("ridge"):
            resolved = _ridge_priors(name, family, prior, prior_only, scale)
            family = observations.resolve_family(table, "normal")
            share = resolve_share(drift_share, ["ridge"] * 3)
            stan_priors = _ridge_stan_priors(resolved, scale)
        else:
            family = observations.resolve_family(table, family)
            resolved = priors.smoothing(prior, terms, family in NOISE_NAMES, **scale)
            share = resolve_share(drift_share, [resolved[term] for term in terms])
            stan_priors = priors.smoothing(prior, TERMS, True, **scale)
        return cls(table, name, family, resolved, share, bool(prior_only), stan_priors)

    @property
    def terms(self) -> tuple[str, ...]:
        return programs.TERMS[self.name]

    @property
    def observed(self) -> Array:
        """The cells that enter the likelihood."""
        return self.table.observed[:0] if self.prior_only else self.table.observed

    @cached_property
    def likelihood(self) -> Likelihood:
        return observations.likelihood_of(self.table, self.family, self.observed)

    @cached_property
    def data(self) -> dict[str, Any]:
        """Every program gets all three terms, and may declare any part of this."""
        table = self.table
        data: dict[str, Any] = {
            "N": len(table),
            "M": len(self.observed),
            "observed": self.observed + 1,
            "y": self.likelihood.y,
            "exposure": self.likelihood.size,
            "family": CODES[self.family],
        }
        for term in TERMS:
            axis = table.axis(term)
            data[term[0].upper()] = len(axis)
            data[term] = axis.node + 1
            data[f"{term}_midpoint"] = axis.midpoint
        onward = table.grid.cohort.onward
        data["cohort_onward"] = np.zeros(len(table)) if onward is None else onward
        for name, value in self.stan_priors.items():
            if name in TERMS:
                data[f"{name}_order"] = ORDERS[value]
            else:
                data[name] = value
        data["drift_share"] = additive_effects.EVEN_SHARE if self.share is None else self.share
        return data

    @cached_property
    def guesses(self) -> dict[str, Any]:
        """Where to start looking for the mode: at each age's crude rate."""
        level = self._crude_age_curve()
        guesses = {"intercept": level.mean(), "age_effect": level - level.mean()}
        for name in (*TERMS, "noise", "effect"):
            guesses[f"{name}_sd"] = 0.1 * scale_of(self.table).get("spread", 1)
        for term in TERMS:
            precision = self.prior.get(f"{term}_precision")
            if precision and min(precision[:2]) > _FIRM:
                guesses[f"{term}_sd"] = typical_sd(precision)
        return guesses

    def predictor(self, variables: Mapping[str, Array]) -> Array:
        """The shipped program's log_rate, from those of its parts that are here."""
        effects = {"intercept": np.zeros(())} | additive_effects.in_program(self.table, variables)
        return observations.predictor(self.table, effects)

    def prior_groups(self) -> dict[str, list[str]]:
        """The parameters that each printed line of the priors speaks of."""
        return priors.parameters_by_line(self.prior, self.terms)

    def stated_log_prior(self, draws: Mapping[str, Array]) -> Array:
        """The log density that the printed lines claim."""
        midpoints = observations.midpoints_of(self.table, self.terms)
        return priors.log_density(self.prior, draws, midpoints)

    def _crude_age_curve(self) -> Array:
        axis = self.table.grid.age
        age = axis.node[self.observed]
        y = np.bincount(age, self.likelihood.y, len(axis))
        size = np.bincount(age, self.likelihood.size, len(axis))
        has_data = size > 0
        if not has_data.any():
            return np.full(len(axis), self.prior["intercept_mean"])
        y, size = y[has_data], size[has_data]
        crude = Likelihood(self.family, y / size if self.family == "normal" else y, size).start()
        return np.interp(axis.midpoint, axis.midpoint[has_data], crude)


def typical_sd(precision: Sequence[float]) -> float:
    """The sd in the middle of a ScaledBeta2(p, q, b) prior on its precision."""
    p, q, b = precision
    return (q / p / b) ** 0.5


def _ridge_priors(
    name: str,
    family: str | None,
    prior: priors.PriorOption,
    prior_only: bool,
    scale: Mapping[str, float],
) -> dict[str, Any]:
    if family not in (None, "normal"):
        raise InputError(
            f"The ridge models are normal, on log rates or an outcome, and family is "
            f'{family!r}. Leave it out, or use model="apc" with prior="iid".'
        )
    resolved = priors.ridge(prior, name == "ridge_separate", **scale)
    if prior_only and resolved["noise_precision"][0] < 0.5:
        raise InputError(
            "The ridge models' residual precision has a prior too vague to draw from. With "
            'prior_only=True, give one such as prior={"noise_precision": (2, 0.02)}.'
        )
    return resolved


def _ridge_stan_priors(resolved: priors.Prior, scale: Mapping[str, float]) -> dict[str, Any]:
    """The ridge programs call a pair of shape and rate NAME_gamma."""
    stan_priors: dict[str, Any] = {}
    for name, value in resolved.items():
        if isinstance(value, tuple):
            stan_priors[f"{name.removesuffix('_precision')}_gamma"] = value
        else:
            stan_priors[name] = value
    stan_priors["constraint_sd"] = priors.CONSTRAINT_SD * scale.get("spread", 1)
    return stan_priors


def resolve_share(share: float | None, kinds: list[str]) -> float | None:
    """The drift share, which only three rw2 terms leave open."""
    if kinds == ["rw2"] * 3:
        return additive_effects.EVEN_SHARE if share is None else check_number("drift_share", share)
    if share is not None and len(kinds) < 3:
        raise InputError("drift_share needs age, period and cohort in the model. Leave it out.")
    if share is not None:
        used = ", ".join(dict.fromkeys(kinds))
        raise InputError(
            f"drift_share cannot be set with a prior other than rw2 ({used}), because "
            "such a prior splits the trend itself. Leave it out; with_drift_share() can "
            "re-express the fit afterwards."
        )
    return None


def scale_of(table: Table) -> dict[str, Any]:
    """The centre and spread of the default priors: an outcome has a scale of its own."""
    if table.kind != "outcome":
        return {}
    values = table.value[table.observed]
    if not np.ptp(values):
        raise InputError(f"The outcome is {values[0]:g} in every cell. Check the column.")
    return {"centre": float(values.mean()), "spread": float(values.std())}
