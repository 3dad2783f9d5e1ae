"""A table, a family and priors as the data of the Stan programs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import InputError, check_number, listing
from apcstan.models import additive_effects, observations, priors, programs
from apcstan.models.families import CODES, NOISE_NAMES, Likelihood
from apcstan.models.smoothing import ORDERS
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table


@dataclass(frozen=True, eq=False)
class TableModel:
    """What a user has asked for, with the defaults filled in."""

    table: Table
    name: str
    family: str
    prior: priors.Prior
    share: float | None
    prior_only: bool
    _every_prior: priors.Prior  # with the terms that the model lacks, for programs that add them

    @classmethod
    def of(
        cls,
        table: Table,
        name: str,
        family: str | None = None,
        prior: priors.PriorOption = None,
        drift_share: float | None = None,
        prior_only: bool = False,
    ) -> "TableModel":
        terms, scale = programs.TERMS[name], scale_of(table)
        if "cohort" in terms and len(table.axis("period")) < 3:
            raise InputError(
                f"Too few periods: the table has {listing(table.axis('period').labels)}, and a "
                'model with cohorts needs 3. Use model="ap" or model="a", or give more periods.'
            )
        if not name.startswith("ridge"):
            family = observations.resolve_family(table, family)
            own = priors.smoothing(prior, terms, family in NOISE_NAMES, **scale)
            share = resolve_share(drift_share, [own[term] for term in terms])
            every = priors.smoothing(prior, TERMS, True, **scale)
            return cls(table, name, family, own, share, bool(prior_only), every)
        if family not in (None, "normal"):
            raise InputError(
                f"The ridge models are normal, on log rates or an outcome, and family is "
                f'{family!r}. Leave it out, or use model="apc" with prior="iid".'
            )
        own = priors.ridge(prior, name == "ridge_separate", **scale)
        if prior_only and own["noise_precision"][0] < 0.5:
            raise InputError(
                "The ridge models' residual precision has a prior too vague to draw from. With "
                'prior_only=True, give one such as prior={"noise_precision": (2, 0.02)}.'
            )
        every = {
            n.replace("_precision", "") + "_gamma" * isinstance(v, tuple): v for n, v in own.items()
        }
        every["constraint_sd"] = priors.CONSTRAINT_SD * scale.get("spread", 1)
        family, share = (
            observations.resolve_family(table, "normal"),
            resolve_share(drift_share, ["ridge"] * 3),
        )
        return cls(table, name, family, own, share, bool(prior_only), every)

    @property
    def terms(self) -> tuple[str, ...]:
        return programs.TERMS[self.name]

    @cached_property
    def likelihood(self) -> Likelihood:
        return observations.likelihood_of(self.table, self.family, self.data["observed"] - 1)

    @cached_property
    def data(self) -> dict[str, Any]:
        """Every program gets all three terms, and may declare any part of this."""
        table, cells = self.table, self.table.observed[: 0 if self.prior_only else None]
        seen, onward = (
            observations.likelihood_of(table, self.family, cells),
            table.grid.cohort.onward,
        )
        data: dict[str, Any] = {"N": len(table), "M": len(cells), "observed": cells + 1}
        data |= {"y": seen.y, "exposure": seen.size, "family": CODES[self.family]}
        for term in TERMS:
            axis = table.axis(term)
            data |= {
                term[0].upper(): len(axis),
                term: axis.node + 1,
                f"{term}_midpoint": axis.midpoint,
            }
        data["cohort_onward"] = np.zeros(len(table)) if onward is None else onward
        for name, value in self._every_prior.items():
            data |= {f"{name}_order": ORDERS[value]} if name in TERMS else {name: value}
        return data | {"drift_share": 0.5 if self.share is None else self.share}

    @cached_property
    def guesses(self) -> dict[str, Any]:
        """Where to start looking for the mode: at each age's crude rate."""
        table, seen = self.table, self.likelihood
        age = table.grid.age.node[self.data["observed"] - 1]
        y, size = (np.bincount(age, values, self.data["A"]) for values in (seen.y, seen.size))
        known, level = size > 0, np.full(len(size), self.prior["intercept_mean"])
        if known.any():
            seen_y = y[known] / size[known] if self.family == "normal" else y[known]
            crude = Likelihood(self.family, seen_y, size[known]).start()
            level = np.interp(table.grid.age.midpoint, table.grid.age.midpoint[known], crude)
        sd = 0.1 * scale_of(table).get("spread", 1)
        sds = {f"{name}_sd": sd for name in (*TERMS, "noise", "effect")}
        for name in TERMS:
            if (precision := self.prior.get(f"{name}_precision")) and min(precision[:2]) > 10:
                sds[f"{name}_sd"] = (precision[1] / precision[0] / precision[2]) ** 0.5
        return {"intercept": level.mean(), "age_effect": level - level.mean()} | sds

    def predictor(self, variables: Mapping[str, Array]) -> Array:
        """What the shipped program's log_rate would be, from those of its parts that are here."""
        effects = {"intercept": np.zeros(())} | additive_effects.written(self.table, variables)
        return observations.predictor(self.table, effects)

    def groups(self) -> dict[str, list[str]]:
        """The parameters that each printed line of the priors speaks of."""
        return priors.groups(self.prior, self.terms)

    def stated(self, draws: Mapping[str, Array]) -> Array:
        """The log density that those lines claim."""
        midpoints = observations.midpoints_of(self.table, self.terms)
        return priors.log_density(self.prior, draws, midpoints)


def resolve_share(share: float | None, kinds: list[str]) -> float | None:
    """The drift share, which only three rw2 terms leave open."""
    if kinds == ["rw2"] * 3:
        return 0.5 if share is None else check_number("drift_share", share)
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
