"""`compare_strata`: a row for each stratum of a joint fit."""

from typing import Any

import pandas as pd

from apcstan.errors import InputError
from apcstan.models import strata_comparison
from apcstan.models.fit import Fit, fit_view
from apcstan.models.fit_view import FitView
from apcstan.models.scope import strata_of
from apcstan.summaries.standardised_rates import standardise


def compare_strata(fit: Fit, standard: Any = "who", prob: float = 0.95) -> pd.DataFrame:
    """Give each stratum's `level`, `net_drift`, `standardised_rate` and `ratio`, with intervals.

    The ratio is the stratum's events over those that it would have at the rates of all strata, so
    it says who has more than their share. The level is the stratum's rate over that of the typical
    stratum, as a geometric mean in which every cell counts alike, however few its events. For the
    binomial family the level is a ratio of odds, and for an outcome a difference. Both take the
    covariates as they were. The standardised rate is the smooth one in the last period, which the
    column `period` names. An outcome has neither that nor a ratio.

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
    summaries = {
        "level": strata_comparison.levels(view, prob),
        "net_drift": strata_comparison.net_drifts(view, prob),
    }
    if view.scope.stack.kind != "outcome":
        summaries["standardised_rate"] = _last_standardised_rates(view, standard, prob)
        summaries["ratio"] = strata_comparison.ratios(view, prob)
    return strata_comparison.side_by_side(view, summaries)


def strata_names(fit: Any, caller: str) -> tuple[str, ...]:
    """The names of the strata, for a caller that takes only a whole fit with strata."""
    _check_strata(fit, caller)
    return fit.strata


def _check_strata(fit: object, caller: str) -> None:
    if not (isinstance(fit, Fit) and fit.strata):
        raise InputError(f"{caller} needs the whole result of fit(data, strata=...).")


def _last_standardised_rates(view: FitView, standard: Any, prob: float) -> pd.DataFrame:
    """A row for each stratum: its smooth standardised rate in the last period."""
    rows = [
        standardise(stratum.rates, observed=False, standard=standard, prob=prob).tail(1)
        for stratum in strata_of(view)
    ]
    return pd.concat(rows, ignore_index=True)
