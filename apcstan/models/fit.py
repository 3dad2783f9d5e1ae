"""`Fit`: the posterior of a model of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from apcstan.arrays import Array, flat
from apcstan.display import described, tabulated
from apcstan.errors import ApcWarning, InputError, check_number, listing, warn
from apcstan.models import (
    additive_effects,
    cell_draws,
    confounding,
    drift,
    edit_description,
    intervals,
    observations,
    observed_rates,
    priors,
    result,
)
from apcstan.models.bayesian import Bayesian
from apcstan.models.families import NOISE_NAMES
from apcstan.tables import serialisation
from apcstan.tables.covariates import Covariates
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

if TYPE_CHECKING:
    import xarray

NO_LOG_LIK = (
    "The edited program has a likelihood of its own and no log_lik, so there is no pointwise log "
    "likelihood. Add vector[M] log_lik to its generated quantities."
)
# Variables of the shipped programs that are the same at every drift share.
_UNMOVED = {f"{term}_{role}" for term in TERMS for role in ("sd", "penalty")}
_UNMOVED |= {"penalty", *NOISE_NAMES.values(), "coefficient"}
_UNMOVED |= {f"{name}_sd" for name in priors.BETWEEN}
COVARIATES = "covariate_effect"  # the coefficients, for one unit of each column


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Bayesian):
    """The posterior of a model of a table, made by `apcstan.fit`. It is a `Result`.

    Attributes:
        table: The data.
        model: The model's name, such as "apc".
        drift_share: The share of the common trend that the effects call period. It is None where
            a term is absent or where the program makes the split; see `implied_drift_share`.
        diagnostics: The checks of convergence and of dispersion.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(table, family="negbin", method="laplace", seed=1)
        >>> fit.terms, fit.with_drift_share(1).implied_drift_share > 0.99
        (('age', 'period', 'cohort'), True)
    """

    table: Table
    model: str
    drift_share: float | None
    prior_only: bool = False
    own_predictor: bool = False  # an edit has made log_rate more than the sum of the effects
    own_likelihood: bool = False  # an edit has replaced the family's likelihood
    _covariates: Covariates | None = field(default=None, kw_only=True)
    _joint: Any = field(default=None, kw_only=True)  # the fit of strata that this is a part of

    _KIND = "table"

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if they were fitted together."""
        return ()

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates' columns."""
        return self._covariates.columns if self._covariates else ()

    def stratum(self, name: Any) -> "Fit":
        """Take one population out of a fit with strata.

        Args:
            name: One of `strata`, or a tuple with a value for each of the strata's columns.

        Returns:
            An ordinary fit of that stratum, with the joint draws.
        """
        raise InputError("This is a fit of one population. For several, fit with strata=.")

    def total(self) -> "Fit":
        """Add up all of `strata` by their exposure.

        Returns:
            A fit of the whole population, which takes summaries and forecasts.
        """
        return self.stratum(None)

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that `effects` has."""
        return tuple(term for term in self._shown() if term != "intercept")

    @property
    def implied_drift_share(self) -> float | None:
        """The period slope over the period and cohort slopes together, at the posterior mean."""
        if len(self.terms) < 3:
            return None
        if self._projected:
            return self._share
        return drift.implied_share(self._shown(), observations.midpoints_of(self.table, TERMS))

    @property
    def assumption(self) -> str:
        """In words, what splits the common trend among age, period and cohort."""
        return self._assumption() if len(self.terms) == 3 else drift.left_out(self.terms)

    def curves(self) -> result.Curves:
        """Give the draws of the intercept and the effects, for computing with.

        They add up to the predictor, with any covariates at their means. Where `own_predictor`
        is true, they are its least-squares projection on age, period and cohort. For a fit with
        strata they are the effects that the strata share.

        Returns:
            The draws and their means, with the labels and midpoints of the groups.
        """
        effects = self._additive
        nodes = observations.nodes_of(self.table, (term for term in TERMS if term in effects))
        return result.of_draws(effects, nodes)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """The intercept and each effect, on the predictor's scale, with equal-tailed intervals.

        Covariates follow, for one unit of each column, and the intercept is at their means.
        For a program without effects they are the least-squares projection of its `log_rate` on
        age, period and cohort. The printed fit says so, and so does the frame's `attrs["note"]`.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
        """
        draws, nodes = self._shown(), observations.nodes_of(self.table, self.terms)
        if own := self._covariates:
            draws["covariate"] = self._draws[COVARIATES]
            nodes["covariate"] = own.labels, np.full(len(own.labels), np.nan)
        frame = intervals.effects_frame(
            {term: intervals.summarise(flat(v), prob) for term, v in draws.items()}, nodes
        )
        if note := self._effects_note():
            frame.attrs["note"] = note
        return frame

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the fitted rate of every cell, missing ones too.

        Args:
            prob: The probability that each interval holds.

        Returns:
            The table's frame with the columns mean, lower and upper, in the table's unit.
        """
        cells = observations.blocks(np.arange(len(self.table)), self.run.chains * self.run.draws)
        parts = [intervals.summarise(self._values(block), prob) for block in cells]
        columns = {n: np.concatenate([p[n] for p in parts]) for n in ("mean", "lower", "upper")}
        return self.table.to_frame().assign(**columns)

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Give posterior draws of every cell's rate.

        Args:
            observed: True gives each cell's own rate given its count, and False the smooth rate.

        Returns:
            An array of draws by cells in the table's unit, with the cells of `rates` and their
            labels.
        """
        cells = observations.blocks(np.arange(len(self.table)), self.run.chains * self.run.draws)
        values = np.hstack([self._values(block, observed) for block in cells])
        return cell_draws.labelled(values, self.table.grid)

    def with_drift_share(self, share: float) -> "Fit":
        """Split the common trend in another way. No rate changes.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new fit with the effects moved.
        """
        share = check_number("drift_share", share)
        if len(self.terms) < 3:
            raise InputError(
                f"The {self._name()} has no trend to share between period and cohort. "
                'Fit model="apc".'
            )
        if self._projected:
            return replace(self, drift_share=share)
        own, shape = self._written(), (self.run.chains, self.run.draws)
        midpoints = observations.midpoints_of(self.table, TERMS)
        effects = drift.with_share(
            additive_effects.completed(self.table, own, shape), midpoints, share
        )
        if "intercept" not in own:
            effects["age"] = effects["age"] + effects.pop("intercept")[..., None]
        if self.own_predictor:
            warn(
                "log_rate is not the sum of this program's effects. The moved effects keep their "
                "sum, but no longer give its rates if one of them also enters in another way, as "
                "with a loading. estimable() gives what no split changes.",
                ApcWarning,
            )
        if left := [name for name in self._others() if name not in _UNMOVED]:
            warn(
                f"Only the effects were moved, and not {listing(left)}. Whatever the program "
                "computes from its effects is still at the old split. To move that too, fit "
                f"again with drift_share={share:g}.",
                ApcWarning,
            )
        draws = observations.with_effects(self._draws, effects)
        return replace(self, _draws=draws, drift_share=share)

    def __repr__(self) -> str:
        effects = self.effects().drop(columns="midpoint")
        return f"{self._summary_text()}\n\n{tabulated(effects, index=False, most=50)}"

    def _summary_text(self) -> str:
        table = self.table
        lines = self._data_lines()
        lines += [("likelihood", edit_description.AS_WRITTEN)] * self.own_likelihood
        lines += self._prior_lines()
        lines += [("effects", note)] if (note := self._effects_note()) else []
        if len(self.terms) == 3:
            lines.append(("trend", self._assumption()))
        lines += self._covariate_lines() + self._run_lines()
        lines += [("misfit", misfit)] if (misfit := self._misfit()) else []
        lines += [("note", note) for note in table.source.notes]
        heading = f"{'Prior' if self.prior_only else 'Fit'} of the {self._title()}"
        return described(heading, lines) + edit_description.text(self._others())

    def _data_lines(self) -> list[tuple[str, str]]:
        return [("data", self.table.describe())]

    def _covariate_lines(self) -> list[tuple[str, str]]:
        return confounding.lines(self.table, self._covariates, None) if self._covariates else []

    def _population(self) -> "Fit":
        """The fit of one table that stands for this one."""
        return self

    def _shares_draws(self, other: object) -> bool:
        """Whether both are parts of one fit of strata, so that their draws go in pairs."""
        first, second = self._joint, getattr(other, "_joint", None)
        if first is None or second is None or first.run != second.run:
            return False
        return first is second or all(
            np.array_equal(values, second._draws.get(name), equal_nan=True)
            for name, values in first._draws.items()
            if name.endswith("_sd") or name == "log_rate"
        )

    def _name(self) -> str:
        file = self.run.stan_file
        if self._projected or "age" not in self._written():
            return f"model in {file or 'the program'}"
        return f"{self.model} model" + (f" as edited in {file}" if file else "")

    def _title(self) -> str:
        family = "with its own likelihood" if self.own_likelihood else f"{self.family} family"
        return f"{self._name()}, {family}"

    def _prior_lines(self) -> list[tuple[str, str]]:
        return edit_description.prior_lines(priors.describe(self.prior), self.own_priors)

    def _effects_note(self) -> str:
        if self._projected:
            return (
                "The program has no effects of its own. These are the least-squares projection of "
                "each draw of log_rate on age, period and cohort."
            )
        return "These are the program's own, and log_rate is not their sum." * self.own_predictor

    def _assumption(self) -> str:
        if self.drift_share is None and not self._projected:
            return (
                f"split by the {'program' if self.run.stan_file else 'prior'}, which implies a "
                f"drift share of {self.implied_drift_share:.2f}; the data cannot test this"
            )
        return f"drift share {self._share:g} to period, by assumption; the data cannot test this"

    @property
    def _share(self) -> float:
        return additive_effects.EVEN_SHARE if self.drift_share is None else self.drift_share

    def _written(self) -> dict[str, Array]:
        return additive_effects.written(self.table, self._draws)

    @property
    def _projected(self) -> bool:
        """Whether `effects` gives the projection, for want of the program's own."""
        return self.own_predictor and not set(self._written()) & set(TERMS)

    def _shown(self) -> dict[str, Array]:
        own = self._written()
        return own if set(own) & set(TERMS) else self._effects()

    def _others(self) -> dict[str, Array]:
        """What a program that is not a shipped one has besides its effects and its rates."""
        if not (self.run.stan_file or self.own_predictor or self.own_likelihood):
            return {}
        shown = [] if self._projected else list(map(additive_effects.variable, self._written()))
        return edit_description.others(self._draws, [*shown, COVARIATES])

    def _effects(self) -> dict[str, Array]:
        """The additive part: all of the predictor, but for covariates and `own_predictor`."""
        return dict(self._additive)

    @cached_property
    def _additive(self) -> dict[str, Array]:
        if self.own_predictor:
            eta, own = self._draws["log_rate"], self._covariates
            eta = eta - self._covariate_part(own.values) if own else eta
            return additive_effects.projected(self.table, eta, self._share)
        return additive_effects.completed(
            self.table, self._written(), (self.run.chains, self.run.draws)
        )

    def _additive_fit(self) -> "Fit":
        """The additive part alone, whose trend can be moved with nothing left behind."""
        draws = observations.with_effects({}, self._effects())
        share = self._share if self.own_predictor else self.drift_share
        return replace(self, _draws=draws, own_predictor=False, drift_share=share, _covariates=None)

    def _midpoints(self) -> dict[str, Array]:
        """Of the terms of the additive part."""
        return observations.midpoints_of(self.table, (t for t in TERMS if t in self._additive))

    def _predictor(self, cells: Array) -> Array:
        """Chain x draw x cell."""
        if "log_rate" in self._draws:
            return self._draws["log_rate"][..., cells]
        eta, own = observations.predictor(self.table, self._effects(), cells), self._covariates
        return eta + self._covariate_part(own.values[cells]) if own else eta

    def _covariate_part(self, values: Array) -> Array:
        """Chain x draw x row: what covariates with these values add to the effects."""
        assert self._covariates
        return self._draws[COVARIATES] @ (values - self._covariates.centre).T

    def _values(self, cells: Array, observed: bool = False) -> Array:
        """Draws x cells of the smooth rates or, if `observed`, of each cell's own rate."""
        eta = flat(self._predictor(cells))
        sd = self._scatter if observed else np.zeros(1)
        return observed_rates.draws(self.table, self.family, eta, sd, cells, self.seed)

    @cached_property
    def _scatter(self) -> Array:
        """Draws of the sd of the cells' own rates about the smooth ones."""
        checks, given = self.diagnostics, self._noise_sd()
        if self.prior_only:
            return np.zeros(1)
        if isinstance(given, np.ndarray):
            return given.ravel()
        if not (checks.overdispersed or self.own_likelihood):
            return np.zeros(1)
        eta = self._mean_predictor()
        return np.array([observed_rates.scatter(self.table, self.family, eta, checks.dispersion)])

    def _misfit(self) -> str:
        sd = float(self._scatter.mean())
        return observed_rates.misfit(self.table, self.family, self._mean_predictor(), sd)

    def _mean_predictor(self) -> Array:
        if "log_rate" in self._draws:
            return self._draws["log_rate"].mean(axis=(0, 1))
        means = {term: values.mean(axis=(0, 1)) for term, values in self._effects().items()}
        eta = observations.predictor(self.table, means)
        if own := self._covariates:
            return eta + (own.values - own.centre) @ self._draws[COVARIATES].mean(axis=(0, 1))
        return eta

    def _log_likelihood(self, cells: Array) -> Array:
        """Chain x draw x cell, for observed cells."""
        if "log_lik" in self._draws:
            own = self._draws["log_lik"]
            every_cell = own.shape[-1] == len(self.table)
            return own[..., cells if every_cell else np.searchsorted(self.table.observed, cells)]
        likelihood = observations.likelihood_of(self.table, self.family, cells)
        return likelihood.pointwise(self._predictor(cells), self._noise_sd())

    def _has_log_likelihood(self) -> bool:
        return "log_lik" in self._draws or not self.own_likelihood

    def _axis_of(self, variable: str) -> tuple[str, Sequence[Any]] | None:
        term = variable.removesuffix("_effect")
        if self._covariates and variable in ("coefficient", COVARIATES):
            return "covariate", self._covariates.labels
        if term != variable and term in TERMS:
            return term, self.table.axis(term).labels
        return ("cell", range(len(self.table))) if variable == "log_rate" else None

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        import xarray

        cells = self.table.observed
        likelihood = observations.likelihood_of(self.table, self.family)
        name = "events" if self.family != "normal" else "y"
        coords = {"chain": range(self.run.chains), "draw": range(self.run.draws), "observed": cells}
        groups = {"observed_data": xarray.Dataset({name: ("observed", likelihood.y)})}
        groups["observed_data"] = groups["observed_data"].assign_coords(observed=cells)
        drawn = {}
        if densities and not self._has_log_likelihood():
            warn(NO_LOG_LIK, ApcWarning)
        elif densities:
            parts = observations.blocks(cells, self.run.chains * self.run.draws)
            drawn["log_likelihood"] = np.concatenate(list(map(self._log_likelihood, parts)), -1)
        if replicates and not self.own_likelihood:
            rng = np.random.default_rng([self.seed, 1])
            replicated = likelihood.replicate(self._predictor(cells), self._noise_sd(), rng)
            drawn["posterior_predictive"] = replicated
        dims = list(coords)
        return groups | {g: xarray.Dataset({name: (dims, v)}, coords) for g, v in drawn.items()}

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        details, data = serialisation.parts(self.table, self._covariates)
        return {name: getattr(self, name) for name in _STORED} | details, data

    @staticmethod
    def _restored(details: Mapping[str, Any], data: Mapping[str, Array]) -> dict[str, Any]:
        table, own = serialisation.whole(details, data)
        return {name: details[name] for name in _STORED} | {"table": table, "_covariates": own}


_STORED = ("model", "drift_share", "prior_only", "own_predictor", "own_likelihood")
