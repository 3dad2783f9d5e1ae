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
from apcstan.classical.estimate import RESCALED, SCALED, TERMS, Estimate
from apcstan.display import tabulated
from apcstan.errors import (
    DataWarning,
    DispersionWarning,
    InputError,
    check_choice,
    counted,
    listing,
    warn,
)
from apcstan.models import diagnostics, observations
from apcstan.models import glm as linear
from apcstan.models.design import Design
from apcstan.models.smoothing import eigenbasis
from apcstan.reading.cells import LEAST_GROUPS, observed_periods
from apcstan.reading.reader import Data, as_table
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
        models, rows = self._anova, {}
        for name, (smaller, larger) in _STEPS.items():
            if not {smaller, larger} <= set(models.index):
                continue
            gain, df = (
                models.loc[smaller, ["deviance", "df"]] - models.loc[larger, ["deviance", "df"]]
            )
            scale, left = models.loc[larger, ["dispersion", "df"]]
            p = p_value(max(gain, 0) / self._scale(scale), df, left, self._scaled)
            rows[name] = {"from": smaller, "to": larger, "deviance": gain, "df": int(df), "p": p}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("step")

    @cached_property
    def _anova(self) -> pd.DataFrame:
        rows = {model: self._figures(model) for model in _possible(self.table)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def _figures(self, model: str) -> dict[str, Any]:
        return _maximise(self.table, model, self.family)[1]

    def _scale(self, dispersion: float) -> float:
        return dispersion if self._scaled else 1

    def _tables(self) -> list[pd.DataFrame]:
        return [self.anova, self.tests]

    def __repr__(self) -> str:
        return "\n\n".join([self._summary_text(), *map(tabulated, self._tables())])


@dataclass(frozen=True, eq=False, repr=False)
class NciGlm(Glm):
    """Made by `apcstan.glm` with method="nci". Deviances are weighted sums of squares."""

    def _figures(self, model: str) -> dict[str, Any]:
        return nci.least_squares(self.table, _design(self.table, model))[2]

    def _scale(self, dispersion: float) -> float:
        return float(np.fmax(1, dispersion))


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
    as_nci = check_choice("method", method, ("likelihood", "nci")) == "nci"
    table, model = as_table(data, read_options, glm), check_choice("model", model, TERMS)
    result = _as_nci(table, model, family) if as_nci else solve(table, model, family)
    if model == "apc" or drift_share is not None:
        result = result.with_drift_share(0.5 if drift_share is None else drift_share)
    return result._as(NciGlm if as_nci else Glm)


def _as_nci(table: Table, model: str, family: str | None) -> Estimate:
    if table.kind != "counts" or family not in (None, "poisson"):
        raise InputError('method="nci" takes events and exposure, and no family=. Leave one out.')
    check_identified(table, model)
    estimate, covariance, figures = nci.least_squares(table, _design(table, model))
    scale, zeros = float(np.fmax(1, figures["dispersion"])), int((table.events == 0).sum())
    notes = [f"{RESCALED} max(1, dispersion), which is {scale:.3g}."]
    if zeros:
        notes.append(f"A count of 0 is taken as {nci.NO_EVENTS} in {counted(zeros, 'cell')}.")
        warn(notes[-1], DataWarning)
    return Estimate(
        table=table,
        method=f"The NCI tool's weighted least squares, {model} model",
        model=model,
        family="poisson",
        assumption=_ASSUMPTIONS.get(model, ""),
        notes=tuple(notes),
        _fitted=table,
        _estimate=estimate,
        _covariance=scale * covariance,
        **figures,
    )


def p_value(statistic: float, df: float, residual_df: float, scaled: bool) -> float:
    """Of a chi-squared statistic; by the F distribution if it was scaled by an estimate."""
    if df < 1:
        return float("nan")
    return float(fdtrc(df, residual_df, statistic / df) if scaled else chdtrc(df, statistic))


def solve(table: Table, model: str, family: str | None) -> Estimate:
    """A best solution; for "apc", an arbitrary one of the line. Warns of what limits it."""
    family = family if family is None else check_choice("family", family, FAMILIES)
    plain = observations.resolve_family(table, _plain(family))
    family = family or plain
    check_identified(table, model)
    best, figures = _maximise(table, model, family)
    fitted, notes = _without_infinite(table, model, plain)
    if notes:
        check_identified(fitted, model)
        best, _ = _maximise(fitted, model, family)
        warn(notes[0], DataWarning)
    if not best.finite:
        cell = fitted.observed[np.abs(best.eta).argmax()]
        raise InputError(
            "The table has so many zeros that some maximum-likelihood effects are infinite (see "
            f"{fitted.name_cell(cell)}). Use wider groups (age_width=, period_width=), or fit()."
        )
    if family == "poisson" or family == "binomial":
        likelihood = observations.likelihood_of(fitted, family)
        mend = 'family="quasipoisson"' if family == "poisson" else 'family="normal"'
        if problem := diagnostics.dispersion(likelihood, best.eta, 0.0, best.rank, mend)[1]:
            warn(problem, DispersionWarning)
            notes += (problem,)
    scale = figures["dispersion"] if family in SCALED else 1.0
    return Estimate(
        table=table,
        method=f"Maximum likelihood, {model} model",
        model=model,
        family=family,
        assumption=_ASSUMPTIONS.get(model, ""),
        notes=notes,
        _fitted=fitted,
        _estimate=best.estimate,
        _covariance=scale * best.covariance,
        **figures,
    )


def check_identified(table: Table, model: str) -> None:
    """Refuse a table that leaves open more than the one straight line."""
    if model not in _possible(table):
        raise InputError(
            f"Too few periods: the table has data for {observed_periods(table)}, and a model with "
            f'cohorts needs at least {LEAST_GROUPS}. Add more years, or use glm with model="ap" '
            'or model="a".'
        )
    _, unseen = linear.split(_design(table, model))
    extra = unseen.shape[1] - (model == "apc")
    if extra <= 0:
        if model != "apc" or evenness.is_mostly_even(table):
            return
        # A few odd groups, such as 0 and 1-4, can give full rank, but all then rests on them.
        raise InputError(
            "The table leaves a saw-tooth in the period and cohort effects all but unidentified. "
            f"Its ages and periods are not all of one width. {evenness.advice(table)} "
            "Or use fit(), whose smoothing priors bridge this."
        )
    empty = [
        f"{term} {table.axis(term).labels[node]}"
        for term in TERMS[model]
        for node in np.setdiff1d(
            np.arange(len(table.axis(term))), table.axis(term).node[table.observed]
        )
    ]
    mend = "Fill the holes, or leave them out with ages= or periods=."
    if not evenness.is_even(table):
        cause, mend = "Its ages and periods are not all of one width.", evenness.advice(table)
    elif empty:
        cause = f"There is no observed cell for {listing(empty)}."
    else:
        cause = "Its holes or gaps cut it into parts that too few cells connect."
    raise InputError(
        f"The table leaves {extra} more direction{'s' * (extra > 1)} unidentified than this "
        f"estimator allows for. {cause} {mend} Or use fit(), whose smoothing priors bridge this."
    )


def _possible(table: Table) -> list[str]:
    """With two periods, cohorts would take up every difference between them."""
    enough = observed_periods(table) >= LEAST_GROUPS
    return [model for model, terms in TERMS.items() if enough or "cohort" not in terms]


def _plain(family: str | None) -> str | None:
    return "poisson" if family == "quasipoisson" else family


def _design(table: Table, model: str) -> Design:
    bases = {term: eigenbasis(table.axis(term).midpoint, 0)[0][:, 1:] for term in TERMS[model]}
    if model == "ad":
        bases["period"] = bases["period"][:, :1]
    blocks = observations.blocks_of(table, TERMS[model])
    return observations.design_of(table, blocks, table.observed, block_diag(1.0, *bases.values()))


def _maximise(table: Table, model: str, family: str) -> tuple[linear.Maximum, dict[str, Any]]:
    likelihood = observations.likelihood_of(table, str(_plain(family)))
    best = linear.maximise(_design(table, model), likelihood)
    df = len(table.observed) - best.rank
    ratio, _ = diagnostics.dispersion(likelihood, best.eta, 1.0, best.rank)
    return best, {"deviance": likelihood.deviance(best.eta), "df": df, "dispersion": ratio}


def _without_infinite(table: Table, model: str, family: str) -> tuple[Table, tuple[str, ...]]:
    """The table less each category that has no events (or, for trials, nothing else)."""
    if family == "normal" or table.grid.cohort.onward is not None:
        return table, ()
    sides = [table.events, table.exposure - table.events][: 1 + (family == "binomial")]
    kept, names = np.ones(len(table), bool), []
    for term in TERMS[model][: 1 if model == "ad" else None]:
        axis = table.axis(term)
        for side in sides:
            for node in positions(np.bincount(axis.node, np.nan_to_num(side), len(axis)) == 0):
                kept &= axis.node != node
                names.append(f"{term} {axis.labels[node]}")
    if not names:
        return table, ()
    fitted = table.take(positions(kept))
    if any(len(fitted.axis(t)) < min(LEAST_GROUPS, len(table.axis(t))) for t in TERMS[model]):
        raise InputError(f"There are no events in {listing(names)}, which leaves too little.")
    return fitted, (
        f"The effect of {listing(names)} is infinite, for want of events"
        f"{' or of non-events' * (family == 'binomial')}. The other effects are centred and "
        "identified without it. fit() gives finite effects.",
    )
