"""`compare_strata`: a row for each stratum of a joint fit."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis.estimable import net_drift
from apcstan.arrays import Array, flat
from apcstan.errors import InputError
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.scope import strata_of, with_strata_columns
from apcstan.summaries.standardised_rates import standardise


def compare_strata(fit: Fit, standard: Any = "who", prob: float = 0.95) -> pd.DataFrame:
    """Give each stratum's `level`, `net_drift` and `standardised_rate`, with their intervals.

    The level is the stratum's rate over that of the typical stratum, as a geometric mean over all
    cells, with its covariates as they were. For the binomial family it is a ratio of odds, and for
    an outcome a difference. The standardised rate is the smooth one in the last period, which the
    column `period` names. An outcome has none.

    Args:
        fit: The whole result of `fit` with `strata=`.
        standard: The standard population, as in `age_standardised_rate`.
        prob: The probability that each interval holds.

    Returns:
        A row for each stratum, with the strata's columns first.

    Examples:
        >>> import apcstan
        >>> world = apcstan.datasets.world_fertility()
        >>> two = world[world["place"].isin(["Italy", "Spain"])]
        >>> options = {"family": "negbin", "method": "laplace", "draws": 100, "seed": 1}
        >>> fit = apcstan.fit(two, strata="place", **options)
        >>> apcstan.compare_strata(fit)["place"].tolist()
        ['Italy', 'Spain']
    """
    _check_strata(fit, "compare_strata")
    view = fit_view(fit)
    stack = view.scope.stack
    columns = _interval_columns("level", _levels(view, prob))
    columns |= _interval_columns("net_drift", net_drifts(fit, prob))
    if stack.kind != "outcome":
        rates = _last_standardised_rates(view, standard, prob)
        columns |= _interval_columns("standardised_rate", rates)
        columns |= {"period": rates["period"], "ages": rates["ages"]}
    frame = pd.DataFrame(columns)
    rows = [frame[index : index + 1] for index in range(stack.count)]
    return with_strata_columns(stack, rows)


def net_drifts(fit: Fit, prob: float) -> pd.DataFrame:
    """A row for each stratum: the mean, sd and interval of its net drift."""
    return pd.DataFrame([net_drift(Fit(stratum), prob) for stratum in strata_of(fit_view(fit))])


def strata_names(fit: Any, caller: str) -> tuple[str, ...]:
    """The names of the strata, for a caller that takes only a whole fit with strata."""
    _check_strata(fit, caller)
    return fit.strata


def _check_strata(fit: object, caller: str) -> None:
    if not (isinstance(fit, Fit) and fit.strata):
        raise InputError(f"{caller} needs the whole result of fit(data, strata=...).")


def _levels(view: FitView, prob: float) -> pd.DataFrame:
    """A row for each stratum: its mean predictor against the mean of all strata."""
    means = np.column_stack([_mean_over_cells(stratum) for stratum in strata_of(view)])
    differences = means - means.mean(axis=1, keepdims=True)
    levels = differences if view.scope.stack.kind == "outcome" else np.exp(differences)
    return pd.DataFrame(intervals.summarise(levels, prob))


def _mean_over_cells(stratum: FitView) -> Array:
    """Draws of the predictor's mean over all of a stratum's cells."""
    posterior = stratum.population
    cells = np.arange(len(stratum.table))
    total = np.zeros(posterior.size)
    for block in observations.blocks(cells, posterior.size):
        total += flat(posterior.predictor(block)).sum(axis=1)
    return total / len(cells)


def _last_standardised_rates(view: FitView, standard: Any, prob: float) -> pd.DataFrame:
    """A row for each stratum: its smooth standardised rate in the last period."""
    rows = [
        standardise(stratum.rates, standard, prob, observed=False).tail(1)
        for stratum in strata_of(view)
    ]
    return pd.concat(rows, ignore_index=True)


def _interval_columns(name: str, summary: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        name: summary["mean"],
        f"{name}_lower": summary["lower"],
        f"{name}_upper": summary["upper"],
    }
