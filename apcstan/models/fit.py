"""`Fit`: the posterior of a model of a table, as the user sees it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from apcstan.arrays import flat
from apcstan.display import tabulated
from apcstan.errors import DataWarning, InputError, check_number, warn
from apcstan.models import (
    arviz_groups,
    fit_description,
    intervals,
    observations,
    result,
    saved_fit,
    strata_comparison,
)
from apcstan.models.bayesian import Bayesian
from apcstan.models.fit_view import FitView
from apcstan.models.posterior import COVARIATE_EFFECT, Posterior
from apcstan.models.rates import labelled_draws
from apcstan.models.scope import by_population
from apcstan.tables.grid import TERMS
from apcstan.tables.table import Table

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Bayesian):
    """The posterior of a model of a table, made by `apcstan.fit`. It is a `Result`.

    A fit with strata shows them side by side. `stratum` and `total` give a `Fit` of one
    population, with the same joint draws and checks.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> fit = apcstan.fit(table, family="negbin", interaction=True, method="laplace", seed=1)
        >>> fit.terms, fit.with_drift_share(1).implied_drift_share > 0.99
        (('age', 'period', 'cohort'), True)
    """

    _view: FitView

    @property
    def table(self) -> Table:
        """The data. With strata side by side, it is their tables added up."""
        return self._view.table

    @property
    def model(self) -> str:
        """The model's name, such as "apc"."""
        return self._view.joint.model

    @property
    def prior_only(self) -> bool:
        """Whether the likelihood was left out."""
        return self._view.joint.prior_only

    @property
    def strata(self) -> tuple[str, ...]:
        """The names of the strata, if they were fitted together."""
        return self._view.scope.strata

    @property
    def name(self) -> str | None:
        """The stratum's name, for a fit that `stratum` made. Otherwise None."""
        return self._view.scope.name

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates' columns."""
        covariates = self._chains.covariates
        return covariates.columns if covariates else ()

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of "age", "period" and "cohort" that `effects` has."""
        return self._chains.terms

    @property
    def implied_drift_share(self) -> float | None:
        """The period slope over the period and cohort slopes together, at the posterior mean."""
        return self._chains.implied_drift_share

    @property
    def assumption(self) -> str:
        """In words, what splits the common trend among age, period and cohort."""
        return fit_description.assumption(self._chains)

    def stratum(self, name: Any) -> "Fit":
        """Take one population out of a fit with strata.

        Args:
            name: One of `strata`, or a tuple with a value for each of the strata's columns. One
                that was set aside as the sum of others is given as their total.

        Returns:
            An ordinary fit of that stratum, with the joint draws.
        """
        self._check_strata()
        return Fit(self._view.at(self._view.scope.stratum(name)))

    def total(self) -> "Fit":
        """Add up `strata` by their exposure, less any repeats. It warns if people may count twice.

        Returns:
            A fit of the whole population, which takes summaries and forecasts.
        """
        self._check_strata()
        total = total_quietly(self)
        for doubt in self._view.scope.stack.doubts:
            warn(doubt, DataWarning)
        return total

    def curves(self) -> result.Curves:
        """Give the draws of the intercept and the effects, for computing with.

        They add up to the predictor, with any covariates at their means and without any
        interaction. Where `own_predictor` is true, they are its least-squares projection on age,
        period and cohort. For a fit with strata they are the effects that the strata share.

        Returns:
            The draws and their means, with the labels and midpoints of the groups.
        """
        effects = self._chains.additive_effects
        terms = [term for term in TERMS if term in effects]
        return result.of_draws(effects, observations.nodes_of(self.table, terms))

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
        posterior = self._chains
        draws = posterior.shown_effects
        nodes = observations.nodes_of(self.table, self.terms)
        if posterior.covariates:
            labels = posterior.covariates.labels
            draws["covariate"] = posterior.draws[COVARIATE_EFFECT]
            nodes["covariate"] = (labels, np.full(len(labels), np.nan))
        estimates = {term: intervals.summarise(flat(draws[term]), prob) for term in draws}
        frame = intervals.effects_frame(estimates, nodes)
        if note := fit_description.effects_note(self._view):
            frame.attrs["note"] = note
        return frame

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the fitted rate of every cell, missing ones too.

        Args:
            prob: The probability that each interval holds.

        Returns:
            The table's frame with the columns mean, lower and upper, in the table's unit. With
            strata it has the rows of each, and the strata's columns first.
        """
        return by_population(self._view, lambda view: _rates_frame(view, prob))

    def rate_draws(self, observed: bool = True) -> "xarray.DataArray":
        """Give posterior draws of every cell's rate.

        Args:
            observed: True gives each cell's own rate given its count, and False the smooth rate.

        Returns:
            An array of draws by cells in the table's unit, with the cells of `rates` and their
            labels.
        """
        return labelled_draws(self._view, observed)

    def with_drift_share(self, share: float) -> "Fit":
        """Split the common trend in another way. No rate changes.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new fit with the effects moved.
        """
        return Fit(self._view.with_drift_share(check_number("drift_share", share)))

    def __repr__(self) -> str:
        (table,) = self._tables()
        if not self.strata:
            table = table.drop(columns="midpoint")
        return f"{self._summary_text()}\n\n{tabulated(table, index=False, most=50)}"

    def _tables(self) -> list[pd.DataFrame]:
        return [strata_comparison.printed_table(self._view) if self.strata else self.effects()]

    def _summary_text(self) -> str:
        return fit_description.summary(self._view)

    @property
    def _chains(self) -> Posterior:
        return self._view.posterior

    def _observation_groups(self, densities: bool, replicates: bool) -> dict[str, "xarray.Dataset"]:
        return arviz_groups.observation_groups(self._view, densities, replicates)

    def _serialise(self) -> memoryview:
        return saved_fit.serialise(self._view)

    def _check_strata(self) -> None:
        if not self.strata:
            raise InputError("This is a fit of one population. For several, fit with strata=.")


def fit_view(fit: Fit) -> FitView:
    return fit._view  # noqa: SLF001 - the one door to a fit's internal value


def total_quietly(fit: Fit) -> Fit:
    """`Fit.total` without its warnings, which are among its table's notes."""
    view = fit_view(fit)
    return Fit(view.at(view.scope.total()))


def additive_fit(fit: Fit) -> Fit:
    """One population's additive effects alone, for showing what the drift share does to them."""
    return Fit(FitView.whole(fit_view(fit).population.additive_part()))


def _rates_frame(view: FitView, prob: float) -> pd.DataFrame:
    blocks = observations.blocks(np.arange(len(view.table)), view.joint.size)
    parts = [intervals.summarise(view.rates.draws(cells, observed=False), prob) for cells in blocks]
    frame = view.table.to_frame()
    for column in ("mean", "lower", "upper"):
        frame[column] = np.concatenate([part[column] for part in parts])
    return frame
