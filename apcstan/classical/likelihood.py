"""`glm`: maximum likelihood, and the analysis of deviance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc, fdtrc

from apcstan.arrays import positions
from apcstan.classical import nci
from apcstan.classical.estimate import RESCALED, SCALED, TERMS, Estimate, recast
from apcstan.classical.solution import FitStatistics, Solution
from apcstan.display import tabulated
from apcstan.errors import (
    DataWarning,
    DispersionWarning,
    InputError,
    check_choice,
    count_of,
    listing,
    warn,
)
from apcstan.models import diagnostics, observations
from apcstan.models import glm as linear
from apcstan.models.design import Design
from apcstan.models.smoothing import eigenbasis
from apcstan.reading.cells import LEAST_GROUPS, observed_periods
from apcstan.reading.reader import Data, as_table
from apcstan.reading.two_sources import takes_exposure_second
from apcstan.tables import evenness
from apcstan.tables.table import Table

FAMILIES = ("poisson", "quasipoisson", "binomial", "normal")

_ASSUMPTIONS = {
    "a": "no change with period or cohort",
    "ad": "the only change over time is a straight line, shown as period; cohort fits as well",
    "ap": "no cohort effect, so the whole drift is period",
    "ac": "no period effect, so the whole drift is cohort",
    "pc": "no age effect",
}
# What each step adds, and the smaller and the larger model.
_STEPS = {
    "drift": ("a", "ad"),
    "period curvature": ("ad", "ap"),
    "cohort curvature": ("ad", "ac"),
    "period curvature, given cohort": ("ac", "apc"),
    "cohort curvature, given period": ("ap", "apc"),
    "age curvature, given both": ("pc", "apc"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Glm(Estimate):
    """Made by `apcstan.glm`."""

    @property
    def anova(self) -> pd.DataFrame:
        """The deviance and residual degrees of freedom of all six models, or those possible."""
        return self._anova[["deviance", "df"]].copy()

    @property
    def tests(self) -> pd.DataFrame:
        """Likelihood-ratio tests of nested models; F tests where the dispersion is estimated."""
        possible = self._anova.index
        rows = {
            step: self._test(smaller, larger)
            for step, (smaller, larger) in _STEPS.items()
            if smaller in possible and larger in possible
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")

    def _test(self, smaller: str, larger: str) -> dict[str, str | float]:
        reduced = FitStatistics(*self._anova.loc[smaller])
        full = FitStatistics(*self._anova.loc[larger])
        gain = reduced.deviance - full.deviance
        df = reduced.df - full.df
        statistic = max(gain, 0) / self._variance_scale(full.dispersion)
        p = p_value(statistic, df, full.df, scaled=self.family in SCALED)
        return {"from": smaller, "to": larger, "deviance": gain, "df": int(df), "p": p}

    @cached_property
    def _anova(self) -> pd.DataFrame:
        """A row of `FitStatistics` for each possible model."""
        rows = {model: self._statistics(model)._asdict() for model in _possible_models(self.table)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def _statistics(self, model: str) -> FitStatistics:
        _, statistics = _maximise(self.table, model, self.family)
        return statistics

    def _variance_scale(self, dispersion: float) -> float:
        return dispersion if self.family in SCALED else 1

    def _tables(self) -> list[pd.DataFrame]:
        return [self.anova, self.tests]

    def __repr__(self) -> str:
        return "\n\n".join([self._summary_text(), *map(tabulated, self._tables())])


@dataclass(frozen=True, eq=False, repr=False)
class NciGlm(Glm):
    """Made by `apcstan.glm` with method="nci". Deviances are weighted sums of squares."""

    def _statistics(self, model: str) -> FitStatistics:
        return nci.least_squares(self.table, _design(self.table, model)).statistics

    def _variance_scale(self, dispersion: float) -> float:
        return nci.variance_scale(dispersion)


@takes_exposure_second
def glm(
    data: Data,
    model: str = "apc",
    *,
    family: str | None = None,
    drift_share: float | None = None,
    method: str = "likelihood",
    **read_options: Any,
) -> Glm:
    """Maximum likelihood, with a free effect for every category.

    Args:
        data: A `Table`, or a DataFrame or path that `read` takes.
        model: "a", "ad" (age and drift), "ap", "ac", "pc" or "apc".
        family: "poisson", "quasipoisson", "binomial" or "normal". None is Poisson for counts.
        drift_share: For "apc", the share of the common trend to call period; 0.5 by default.
        method: "nci" fits as the NCI's web tool does: by least squares on log rates weighted by
            their events, with variances times max(1, dispersion) and chi-squared tests.
        **read_options: The options of `read`, if `data` is not yet a table.

    Returns:
        An `Estimate`, with `effects()`, `rates()`, the `deviance` and its degrees of freedom, `df`.

    Examples:
        >>> import apcstan
        >>> births = apcstan.datasets.puerto_rico()
        >>> result = apcstan.glm(births, "ap", family="quasipoisson")
        >>> int(result.df)  # (7 ages - 1) * (14 periods - 1)
        78
    """
    method = check_choice("method", method, ("likelihood", "nci"))
    table = as_table(data, read_options, glm)
    model = check_choice("model", model, TERMS)
    if method == "nci":
        kind: type[Glm] = NciGlm
        estimate = _solve_as_nci(table, model, family)
    else:
        kind = Glm
        estimate = solve(table, model, family)
    if drift_share is not None:
        estimate = estimate.with_drift_share(drift_share)
    elif model == "apc":
        estimate = estimate.with_drift_share(0.5)
    return recast(estimate, kind)


def _solve_as_nci(table: Table, model: str, family: str | None) -> Estimate:
    if table.kind != "counts" or family not in (None, "poisson"):
        raise InputError('method="nci" takes events and exposure, and no family=. Leave one out.')
    check_identified(table, model)
    estimate, covariance, statistics = nci.least_squares(table, _design(table, model))
    scale = nci.variance_scale(statistics.dispersion)
    notes = [f"{RESCALED} max(1, dispersion), which is {scale:.3g}."]
    zeros = int((table.events == 0).sum())
    if zeros:
        note = f"A count of 0 is taken as {nci.NO_EVENTS} in {count_of(zeros, 'cell')}."
        warn(note, DataWarning)
        notes.append(note)
    return Estimate(
        table=table,
        method=f"The NCI tool's weighted least squares, {model} model",
        model=model,
        family="poisson",
        assumption=_ASSUMPTIONS.get(model, ""),
        deviance=statistics.deviance,
        df=statistics.df,
        dispersion=statistics.dispersion,
        notes=tuple(notes),
        _solution=Solution(table, TERMS[model], estimate, scale * covariance),
    )


def p_value(statistic: float, df: float, residual_df: float, scaled: bool) -> float:
    """The p-value of a chi-squared statistic; an F test's if it was scaled by an estimate."""
    if df < 1:
        return float("nan")
    if scaled:
        return float(fdtrc(df, residual_df, statistic / df))
    return float(chdtrc(df, statistic))


def solve(table: Table, model: str, family: str | None) -> Estimate:
    """A best solution; for "apc", an arbitrary one of the line. Warns of what limits it."""
    family = _resolve_family(table, family)
    check_identified(table, model)
    best, statistics = _maximise(table, model, family)
    notes = []
    finite_table, note = _without_infinite(table, model, family)
    if note:
        check_identified(finite_table, model)
        best, _ = _maximise(finite_table, model, family)
        warn(note, DataWarning)
        notes.append(note)
    _check_finite(finite_table, best)
    problem = _dispersion_problem(finite_table, family, best)
    if problem:
        warn(problem, DispersionWarning)
        notes.append(problem)
    scale = statistics.dispersion if family in SCALED else 1.0
    return Estimate(
        table=table,
        method=f"Maximum likelihood, {model} model",
        model=model,
        family=family,
        assumption=_ASSUMPTIONS.get(model, ""),
        deviance=statistics.deviance,
        df=statistics.df,
        dispersion=statistics.dispersion,
        notes=tuple(notes),
        _solution=Solution(finite_table, TERMS[model], best.estimate, scale * best.covariance),
    )


def check_identified(table: Table, model: str) -> None:
    """Refuse a table that leaves open more than the one straight line."""
    if model not in _possible_models(table):
        raise InputError(
            f"Too few periods: the table has data for {observed_periods(table)}, and a model with "
            f'cohorts needs at least {LEAST_GROUPS}. Add more years, or use glm with model="ap" '
            'or model="a".'
        )
    _, unidentified = linear.split_basis(_design(table, model))
    allowed = 1 if model == "apc" else 0
    extra = unidentified.shape[1] - allowed
    if extra > 0:
        directions = "directions" if extra > 1 else "direction"
        raise InputError(
            f"The table leaves {extra} more {directions} unidentified than this estimator allows "
            f"for. {_cause_and_remedy(table, model)} "
            "Or use fit(), whose smoothing priors bridge this."
        )
    # A few odd groups, such as 0 and 1-4, can give full rank, but all then rests on them.
    if model == "apc" and not evenness.is_mostly_even(table):
        raise InputError(
            "The table leaves a saw-tooth in the period and cohort effects all but unidentified. "
            f"Its ages and periods are not all of one width. {evenness.advice(table)} "
            "Or use fit(), whose smoothing priors bridge this."
        )


def _cause_and_remedy(table: Table, model: str) -> str:
    """Why a table leaves too much unidentified, and what to do about it."""
    if not evenness.is_even(table):
        return f"Its ages and periods are not all of one width. {evenness.advice(table)}"
    empty = []
    for term in TERMS[model]:
        axis = table.axis(term)
        unobserved = np.setdiff1d(np.arange(len(axis)), axis.node[table.observed])
        empty += [f"{term} {axis.labels[node]}" for node in unobserved]
    if empty:
        cause = f"There is no observed cell for {listing(empty)}."
    else:
        cause = "Its holes or gaps cut it into parts that too few cells connect."
    return f"{cause} Fill the holes, or leave them out with ages= or periods=."


def _possible_models(table: Table) -> list[str]:
    if observed_periods(table) >= LEAST_GROUPS:
        return list(TERMS)
    # With two periods, cohorts would take up every difference between them.
    return [model for model, terms in TERMS.items() if "cohort" not in terms]


def _resolve_family(table: Table, family: str | None) -> str:
    """The family that was asked for, if it suits the table, or else the table's default."""
    if family is None:
        return observations.resolve_family(table, None)
    family = check_choice("family", family, FAMILIES)
    observations.resolve_family(table, _likelihood_family(family))  # refuses one that does not suit
    return family


def _likelihood_family(family: str) -> str:
    """The family whose likelihood is maximised."""
    return "poisson" if family == "quasipoisson" else family


def _design(table: Table, model: str) -> Design:
    """The design of an intercept and centred effects, on the observed cells."""
    bases = {}
    for term in TERMS[model]:
        vectors, _ = eigenbasis(table.axis(term).midpoint, 0)
        bases[term] = vectors[:, 1:]  # the first is constant
    if model == "ad":
        bases["period"] = bases["period"][:, :1]  # the straight line
    blocks = observations.blocks_of(table, TERMS[model])
    return observations.design_of(table, blocks, table.observed, block_diag(1.0, *bases.values()))


def _maximise(table: Table, model: str, family: str) -> tuple[linear.Maximum, FitStatistics]:
    likelihood = observations.likelihood_of(table, _likelihood_family(family))
    best = linear.maximise(_design(table, model), likelihood)
    df = len(table.observed) - best.rank
    dispersion, _ = diagnostics.dispersion(likelihood, best.eta, 1.0, best.rank)
    return best, FitStatistics(likelihood.deviance(best.eta), df, dispersion)


def _check_finite(table: Table, best: linear.Maximum) -> None:
    if not best.finite:
        cell = table.observed[np.abs(best.eta).argmax()]
        raise InputError(
            "The table has so many zeros that some maximum-likelihood effects are infinite (see "
            f"{table.name_cell(cell)}). Use wider groups (age_width=, period_width=), or fit()."
        )


def _dispersion_problem(table: Table, family: str, best: linear.Maximum) -> str:
    """A warning if the cells vary more than a family of fixed dispersion allows, else empty."""
    if family in SCALED:
        return ""
    likelihood = observations.likelihood_of(table, family)
    remedy = 'family="quasipoisson"' if family == "poisson" else 'family="normal"'
    _, problem = diagnostics.dispersion(likelihood, best.eta, 0.0, best.rank, remedy)
    return problem


def _without_infinite(table: Table, model: str, family: str) -> tuple[Table, str]:
    """The table less each category whose effect is infinite, and a note if there is any."""
    if family == "normal" or table.grid.cohort.onward is not None:
        return table, ""
    categories = _infinite_categories(table, model, family)
    if not categories:
        return table, ""
    kept = np.ones(len(table), bool)
    for term, node in categories:
        kept &= table.axis(term).node != node
    finite_table = table.take(positions(kept))
    names = listing([f"{term} {table.axis(term).labels[node]}" for term, node in categories])
    for term in TERMS[model]:
        if len(finite_table.axis(term)) < min(LEAST_GROUPS, len(table.axis(term))):
            raise InputError(f"There are no events in {names}, which leaves too little.")
    lacking = "events or of non-events" if family == "binomial" else "events"
    note = (
        f"The effect of {names} is infinite, for want of {lacking}. The other effects are centred "
        "and identified without it. fit() gives finite effects."
    )
    return finite_table, note


def _infinite_categories(table: Table, model: str, family: str) -> list[tuple[str, int]]:
    """The term and node of each category that has no events (or, for trials, nothing else)."""
    outcomes = [table.events]
    if family == "binomial":
        outcomes.append(table.exposure - table.events)
    # A straight line in period has no free effect for an empty period to send to infinity.
    free_terms = ("age",) if model == "ad" else TERMS[model]
    categories = []
    for term in free_terms:
        axis = table.axis(term)
        for counts in outcomes:
            totals = np.bincount(axis.node, np.nan_to_num(counts), len(axis))
            categories += [(term, node) for node in positions(totals == 0)]
    return categories
