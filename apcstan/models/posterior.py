"""`Posterior`: the draws of a model of a stack of tables, and what follows from them."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import ApcWarning, InputError, warn
from apcstan.models import (
    additive_effects,
    departures,
    drift,
    edit_description,
    interaction,
    observations,
    observed_rates,
    priors,
)
from apcstan.models.chains import Chains, Dimensions, warn_of_unmoved
from apcstan.models.diagnostics import CLEAR_DISPERSION, Diagnostics, StratumChecks
from apcstan.models.families import NOISE_NAMES
from apcstan.models.residuals import Residuals, residuals_of
from apcstan.tables.covariates import Covariates
from apcstan.tables.grid import TERMS
from apcstan.tables.stack import Stack

_Checks = TypeVar("_Checks", Diagnostics, StratumChecks)

COVARIATE_EFFECT = "covariate_effect"  # the coefficients, for one unit of each column
# Variables of the shipped programs that are the same at every drift share.
_FREE_OF_SHARE = {
    *(f"{name}_sd" for name in (*TERMS, *priors.BETWEEN)),
    *(f"{term}_penalty" for term in TERMS),
    *NOISE_NAMES.values(),
    "penalty",
    "coefficient",
    interaction.SD,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Chains):
    """Arrays are chain x draw x the rest. With strata, the effects are those that they share."""

    stack: Stack
    model: str
    prior_only: bool = False
    stratum_checks: tuple[StratumChecks, ...] = ()  # none for one population, or in format 2

    @property
    def covariates(self) -> Covariates | None:
        return self.stack.covariates

    @property
    def has_interaction(self) -> bool:
        """Whether one was asked for, and the program has it."""
        is_asked_for = interaction.PRIOR in self.prior
        return is_asked_for and interaction.in_program(self.stack, self.draws) is not None

    @property
    def name(self) -> str:
        """The model in words, as in "apc model as edited in mine.stan"."""
        file = self.run.stan_file
        if self.is_projected or "age" not in self.program_effects:
            return f"model in {file or 'the program'}"
        if file:
            return f"{self.model} model as edited in {file}"
        if self.has_interaction:
            return f"{self.model} model with an interaction"
        return f"{self.model} model"

    @property
    def program_effects(self) -> dict[str, Array]:
        """Whichever of the intercept and the effects the program has."""
        return additive_effects.in_program(self.stack, self.draws)

    @property
    def is_projected(self) -> bool:
        """Whether the user is shown a projection, for want of effects in the program."""
        return self.own_predictor and not self._has_program_effects

    @property
    def shown_effects(self) -> dict[str, Array]:
        """The effects that the user is shown."""
        return self.program_effects if self._has_program_effects else dict(self.additive_effects)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for term in self.shown_effects if term != "intercept")

    @property
    def projection_share(self) -> float:
        """The drift share at which a predictor is projected on age, period and cohort."""
        return additive_effects.EVEN_SHARE if self.drift_share is None else self.drift_share

    @property
    def implied_drift_share(self) -> float | None:
        if len(self.terms) < 3:
            return None
        if self.is_projected:
            return self.projection_share
        return drift.implied_share(self.shown_effects, observations.midpoints_of(self.stack, TERMS))

    @cached_property
    def additive_effects(self) -> drift.Effects:
        """Effects whose sum is, or is nearest to, the predictor less covariates and interaction."""
        if not self.own_predictor:
            return additive_effects.complete(self.stack, self.program_effects, self.shape)
        log_rate = self.draws["log_rate"]
        if self.covariates:
            log_rate = log_rate - self.covariate_part(self.covariates.values)
        if self.has_interaction:
            log_rate = log_rate - self.interaction_part()
        return additive_effects.project(self.stack, log_rate, self.projection_share)

    @property
    def departures(self) -> dict[str, Array]:
        """Each stratum's departure from the shared effects."""
        return departures.in_program(self.stack, self.draws)

    @property
    def other_variables(self) -> dict[str, Array]:
        """The variables of an edited program that no table of effects or rates shows."""
        if not (self.run.stan_file or self.own_predictor or self.own_likelihood):
            return {}
        shown = [COVARIATE_EFFECT, *departures.as_variables(self.departures)]
        if self.has_interaction:
            shown.append(interaction.VARIABLE)
        if not self.is_projected:
            shown += map(observations.variable_name, self.program_effects)
        return edit_description.others(self.draws, shown)

    @property
    def dimensions(self) -> Dimensions:
        stack = self.stack
        dimensions: dict[str, dict[str, Any]] = {"log_rate": {"cell": range(len(stack))}}
        for term in TERMS:
            dimensions[f"{term}_effect"] = {term: stack.axis(term).labels}
        if self.covariates:
            for variable in ("coefficient", COVARIATE_EFFECT):
                dimensions[variable] = {"covariate": self.covariates.labels}
        if self.has_interaction:
            nodes = {term: stack.axis(term).labels for term in ("period", "age")}
            dimensions[interaction.VARIABLE] = nodes
        if stack.by:
            for term, variable in departures.VARIABLES.items():
                nodes = {term: stack.axis(term).labels} if term in TERMS else {}
                dimensions[variable] = nodes | {"stratum": stack.names}
        return dimensions

    def predictor(self, cells: Array) -> Array:
        """Chain x draw x cell, on the scale of the link."""
        if "log_rate" in self.draws:
            return self.draws["log_rate"][..., cells]
        predictor = observations.predictor(self.stack, self.additive_effects, cells)
        if self.covariates:
            predictor = predictor + self.covariate_part(self.covariates.values[cells])
        if self.has_interaction:
            predictor = predictor + self.interaction_part(cells)
        if self.stack.by:
            predictor = predictor + departures.at_cells(self.stack, self.departures, cells)
        return predictor

    @cached_property
    def mean_predictor(self) -> Array:
        """The posterior mean of every cell's predictor."""
        if "log_rate" in self.draws:
            return frozen(self.draws["log_rate"].mean(axis=(0, 1)))
        predictor = observations.predictor(self.stack, _means(self.additive_effects))
        predictor = predictor + self.mean_covariate_part
        if self.has_interaction:
            predictor = predictor + self.mean_interaction
        if self.stack.by:
            cells = np.arange(len(self.stack))
            predictor = predictor + departures.at_cells(self.stack, _means(self.departures), cells)
        return frozen(predictor)

    def covariate_part(self, values: Array) -> Array:
        """Chain x draw x row: what covariates with these values add to the effects."""
        assert self.covariates
        return self.draws[COVARIATE_EFFECT] @ (values - self.covariates.centre).T

    @property
    def mean_covariate_part(self) -> Array | float:
        """The posterior mean of what the covariates add in every cell."""
        if not self.covariates:
            return 0.0
        coefficients = self.draws[COVARIATE_EFFECT].mean(axis=(0, 1))
        return (self.covariates.values - self.covariates.centre) @ coefficients

    def interaction_part(self, cells: slice | Array = slice(None)) -> Array:
        """Chain x draw x cell: what the interaction adds to the effects."""
        return interaction.at_cells(self.stack, self.draws[interaction.VARIABLE], cells)

    @property
    def mean_interaction(self) -> Array:
        """The posterior mean of the interaction in every cell."""
        mean = self.draws[interaction.VARIABLE].mean(axis=(0, 1))
        return interaction.at_cells(self.stack, mean)

    @cached_property
    def scatter(self) -> Array:
        """Draws of the sd of the cells' own rates about the smooth ones.

        Only the family can get a cell's own rate from its count. Another likelihood may know the
        count to be incomplete, or wrong.
        """
        if self.prior_only or self.own_likelihood:
            return np.zeros(1)
        if isinstance(self.noise_sd, np.ndarray):
            return self.noise_sd.ravel()
        checks = self.diagnostics
        # A fit is also called overdispersed where one stratum is, which says nothing of the rest.
        if not (checks.overdispersed and checks.dispersion >= CLEAR_DISPERSION):
            return np.zeros(1)
        sd = observed_rates.scatter(self.stack, self.family, self.mean_predictor, checks.dispersion)
        return np.array([sd])

    def scatter_in(self, index: int) -> Array:
        """`scatter` in one stratum. Where its counts vary too much, that is measured on them."""
        checks = self.stratum_checks[index] if self.stratum_checks else None
        if not (checks and checks.dispersion_problem) or self.family in NOISE_NAMES:
            return self.scatter
        predictor = self.stack.by_stratum(self.mean_predictor)[index]
        table = self.stack.part(index)
        return np.array([observed_rates.scatter(table, self.family, predictor, checks.dispersion)])

    def residuals(self, predictor: Array) -> Residuals:
        """How far the data lie from a predictor. With its own likelihood, how far the fit does."""
        residuals = residuals_of(self.stack, self.family, predictor)
        if not self.own_likelihood:
            return residuals
        is_observed = np.isfinite(residuals.noise)
        return residuals._replace(value=np.where(is_observed, self.mean_predictor - predictor, 0))

    @property
    def has_log_likelihood(self) -> bool:
        return "log_lik" in self.draws or not self.own_likelihood

    def log_likelihood(self, cells: Array) -> Array:
        """Chain x draw x cell, for observed cells."""
        if "log_lik" not in self.draws:
            likelihood = observations.likelihood_of(self.stack, self.family, cells)
            return likelihood.pointwise(self.predictor(cells), self.noise_sd)
        log_lik = self.draws["log_lik"]
        if log_lik.shape[-1] == len(self.stack):
            return log_lik[..., cells]
        return log_lik[..., np.searchsorted(self.stack.observed, cells)]

    def stratum(self, index: int) -> "Posterior":
        """One stratum as a stack of one, whose effects include its departures."""
        stack = self.stack
        if not stack.by:
            return self
        cells = stack.cells_of(index)
        table = stack.part(index)
        covariates = stack.covariates_in(cells, table)
        effects = self.program_effects
        if effects:
            for term, departure in self.departures.items():
                effects[term] = effects.get(term, 0) + departure[:, :, index]
            if covariates:  # the intercept stands at the stratum's own mean
                shift = self.covariate_part(covariates.centre[None])[..., 0]
                effects["intercept"] = effects.get("intercept", 0) + shift
        absorbed = departures.as_variables(self.departures)
        draws = {name: values for name, values in self.draws.items() if name not in absorbed}
        if "log_rate" in draws:
            draws["log_rate"] = draws["log_rate"][..., cells]
        if "log_lik" in draws:
            draws["log_lik"] = self.log_likelihood(cells[table.observed])
        draws = observations.with_effects(draws, effects)
        own_checks = asdict(self.stratum_checks[index]) if self.stratum_checks else {}
        return replace(
            self,
            stack=Stack.of(table, covariates),
            draws=draws,
            diagnostics=replace(self.diagnostics, **own_checks),
            stratum_checks=(),
        )

    def with_drift_problem(self, problem: str) -> "Posterior":
        """The posterior with a problem that holds for all strata, before any of their own."""

        def add(checks: _Checks) -> _Checks:
            return replace(checks, drift_problem=f"{problem} {checks.drift_problem}".strip())

        stratum_checks = tuple(map(add, self.stratum_checks))
        return replace(self, diagnostics=add(self.diagnostics), stratum_checks=stratum_checks)

    def additive_part(self) -> "Posterior":
        """The additive effects alone, whose trend can be moved with nothing left behind."""
        return replace(
            self,
            stack=Stack.of(self.stack),
            draws=observations.with_effects({}, self.additive_effects),
            drift_share=self.projection_share if self.own_predictor else self.drift_share,
            own_predictor=False,
        )

    def every_nth_draw(self, step: int) -> "Posterior":
        draws = {name: values[:, ::step] for name, values in self.draws.items()}
        run = replace(self.run, draws=math.ceil(self.run.draws / step))
        return replace(self, draws=draws, statistics={}, run=run)

    def with_drift_share(self, share: float) -> "Posterior":
        if len(self.terms) < 3:
            raise InputError(
                f'The {self.name} has no trend to share between period and cohort. Fit model="apc".'
            )
        if self.is_projected:
            return replace(self, drift_share=share)
        if self.own_predictor:
            warn(
                "log_rate is not the sum of this program's effects. The moved effects keep their "
                "sum, but no longer give its rates if one of them also enters in another way, as "
                "with a loading. estimable() gives what no split changes.",
                ApcWarning,
            )
        unmoved = [name for name in self.other_variables if name not in _FREE_OF_SHARE]
        warn_of_unmoved(unmoved, share)
        midpoints = observations.midpoints_of(self.stack, TERMS)
        effects = additive_effects.complete(self.stack, self.program_effects, self.shape)
        effects = drift.with_share(effects, midpoints, share)
        if "intercept" not in self.program_effects:
            effects["age"] = effects["age"] + effects.pop("intercept")[..., None]
        draws = observations.with_effects(self.draws, effects)
        if len(self.departures) == len(departures.VARIABLES):
            draws |= departures.as_variables(drift.with_share(self.departures, midpoints, share))
        return replace(self, draws=draws, drift_share=share)

    @property
    def _has_program_effects(self) -> bool:
        return any(term in self.program_effects for term in TERMS)


def _means(effects: drift.Effects) -> dict[str, Array]:
    return {term: values.mean(axis=(0, 1)) for term, values in effects.items()}
