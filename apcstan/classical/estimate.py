"""`Estimate`: what every classical estimator returns."""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from apcstan.classical.solution import Solution
from apcstan.display import Printed, describe, tabulated
from apcstan.errors import InputError, check_number
from apcstan.models import drift, intervals, observations, result
from apcstan.tables.table import Table, table_in_unit

TERMS = {
    "a": ("age",),
    "ad": ("age", "period"),  # the period effect is a straight line
    "ap": ("age", "period"),
    "ac": ("age", "cohort"),
    "pc": ("period", "cohort"),
    "apc": ("age", "period", "cohort"),
}
SCALED = ("normal", "quasipoisson")  # families whose dispersion is estimated
RESCALED = "Variances are multiplied by"  # starts the one note that is no cause for doubt

E = TypeVar("E", bound="Estimate")


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Printed):
    """Centred effects with standard errors, under the `assumption` that identifies them.

    `deviance` is the residual sum of squares for the normal family. `dispersion` is Pearson's
    statistic over `df`, and scales the standard errors of the normal and quasipoisson families.

    Examples:
        >>> import apcstan
        >>> table = apcstan.datasets.puerto_rico()
        >>> apcstan.glm(table, "ac", family="quasipoisson").assumption
        'no period effect, so the whole drift is cohort'
    """

    table: Table
    method: str
    model: str
    family: str
    assumption: str
    deviance: float
    df: float
    dispersion: float
    notes: tuple[str, ...]
    _solution: Solution

    @property
    def terms(self) -> tuple[str, ...]:
        """The terms that the model has, among "age", "period" and "cohort"."""
        return TERMS[self.model]

    @property
    def implied_drift_share(self) -> float | None:
        """The period slope over the period and cohort slopes together."""
        if len(self.terms) < 3:
            return None
        return drift.implied_share(self._solution.effects, self._solution.midpoints)

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason to distrust the estimate, in whole sentences. Empty if none was found."""
        return tuple(note for note in self.notes if not note.startswith(RESCALED))

    def summary(self) -> str:
        """Describe the data, the method, its assumption and its fit.

        Returns:
            The lines that the printed estimate starts with, without its tables.
        """
        return self._summary_text()

    def curves(self) -> result.Curves:
        """Give the intercept and the effects as arrays, for computing with.

        A group whose estimate is infinite, because it has no events, is left out.

        Returns:
            The estimate and its covariance, with the labels and midpoints of the groups.
        """
        solution = self._solution
        nodes = observations.nodes_of(solution.table, self.terms)
        return result.of_estimate(solution.effects, nodes, solution.covariance, self._interval_df)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the intercept and each effect, on the predictor's scale, with intervals.

        Args:
            prob: The probability that each interval holds.

        Returns:
            A row for each group of each term: term, label, midpoint, mean, sd, lower and upper.
            `mean` is the estimate, and `sd` its standard error.
        """
        solution = self._solution
        variance = solution.covariance.diagonal()
        summary = intervals.of_estimate(solution.estimate, variance, self._interval_df, prob)
        return solution.frame(summary, self.table)

    def rates(self, prob: float = 0.95) -> pd.DataFrame:
        """Give the fitted rate of every cell, and its confidence interval.

        Args:
            prob: The probability that each interval holds.

        Returns:
            The table's frame with the columns mean, lower and upper, in the table's unit.
        """
        solution = self._solution
        blocks = observations.blocks_of(solution.table, self.terms)
        cells = np.arange(len(solution.table))
        basis = np.eye(len(solution.estimate))
        design = observations.design_of(solution.table, blocks, cells, basis)
        eta = design.times(solution.estimate)
        variance = design.variances(solution.covariance)
        summary = intervals.of_estimate(eta, variance, self._interval_df, prob)

        is_fitted = np.isin(self.table.grid.keys, solution.table.grid.keys)
        # The other cells are in a category with no events, or with nothing but events.
        limit = np.nan_to_num(self.table.value)
        frame = self.table.to_frame().assign(mean=limit, lower=np.nan, upper=np.nan)
        for name in ("mean", "lower", "upper"):
            values = observations.to_values(solution.table, self.family, summary[name])
            frame.loc[is_fitted, name] = values
        return frame

    def with_drift_share(self, share: float) -> "Estimate":
        """Split the common trend in another way, which fits exactly as well.

        Args:
            share: How much of the trend to call period: 0 is all cohort, and 1 is all period.

        Returns:
            A new estimate with the effects moved.
        """
        share = check_number("drift_share", share)
        if len(self.terms) < 3:
            raise InputError(f'The {self.model} model has no trend to share. Use model="apc".')
        return replace(
            self,
            assumption=f"a share of {share:g} of the common trend is period",
            _solution=self._solution.with_drift_share(share),
        )

    def __repr__(self) -> str:
        effects = self.effects().drop(columns="midpoint")
        return f"{self._summary_text()}\n\n{tabulated(effects, index=False, most=50)}"

    def _summary_text(self) -> str:
        lines = [("data", self.table.describe()), ("assumes", self.assumption)]
        share = self.implied_drift_share
        if share is not None:
            lines.append(("trend", f"drift share {share:.2f} to period; the data cannot test this"))
        measure = "residual sum of squares" if self.family == "normal" else "deviance"
        lines.append(("fit", f"{measure} {self.deviance:,.6g} on {self.df:,.5g} df"))
        lines += [("note", note) for note in (*self.notes, *self.table.source.notes)]
        return describe(f"{self.method}, {self.family} family", lines)

    def _tables(self) -> list[pd.DataFrame]:
        return [self.effects()]

    @property
    def _interval_df(self) -> float:
        """The degrees of freedom of t intervals. Infinite, so normal, with a known dispersion."""
        return self.df if self.family in SCALED else np.inf


def solution_of(estimate: Estimate) -> Solution:
    """The numbers behind an estimate, for the package's own use."""
    return estimate._solution  # noqa: SLF001 - the one door to an estimate's internal value


def estimate_in_unit(estimate: E, per: float) -> E:
    """The same estimate of log rates or log odds, with its rates for each `per`."""
    solution = solution_of(estimate)
    solution = replace(solution, table=table_in_unit(solution.table, per))
    return replace(estimate, table=table_in_unit(estimate.table, per), _solution=solution)


def recast(estimate: Estimate, kind: type[E], **changes: Any) -> E:
    """Like `dataclasses.replace`, but the copy is of another class of estimate."""
    shared = {field.name: getattr(estimate, field.name) for field in fields(Estimate)}
    return kind(**(shared | changes))
