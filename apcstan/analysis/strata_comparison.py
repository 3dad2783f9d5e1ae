"""`compare_strata`: a row for each stratum of a joint fit."""

from typing import Any

import numpy as np
import pandas as pd

from apcstan.analysis.estimable import net_drift
from apcstan.arrays import flat
from apcstan.errors import InputError
from apcstan.models import intervals, observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.scope import with_strata_columns
from apcstan.summaries.standardised_rates import age_standardised_rate

_ENDS = {"mean": "", "lower": "_lower", "upper": "_upper"}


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
    parts = [fit.stratum(name) for name in names(fit, "compare_strata")]
    means = np.column_stack([_mean_over_cells(part) for part in parts])
    means -= means.mean(axis=1, keepdims=True)
    logs = fit.table.kind != "outcome"
    level = pd.DataFrame(intervals.summarise(np.exp(means) if logs else means, prob))
    columns = _named("level", level) | _named("net_drift", net_drifts(fit, prob))
    if logs:
        rates = [age_standardised_rate(part, standard, prob, observed=False) for part in parts]
        last = pd.concat([frame[-1:] for frame in rates], ignore_index=True)
        columns |= _named("standardised_rate", last) | {n: last[n] for n in ("period", "ages")}
    frame = pd.DataFrame(columns)
    rows = [frame[index : index + 1] for index in range(len(frame))]
    return with_strata_columns(fit_view(fit).scope.stack, rows)


def net_drifts(fit: Fit, prob: float) -> pd.DataFrame:
    return pd.DataFrame([net_drift(fit.stratum(name), prob) for name in fit.strata])


def names(fit: Any, what: str) -> tuple[str, ...]:
    if not (isinstance(fit, Fit) and fit.strata):
        raise InputError(f"{what} needs the whole result of fit(data, strata=...).")
    return fit.strata


def _mean_over_cells(fit: Fit) -> Any:
    cells = np.arange(len(fit.table))
    blocks = observations.blocks(cells, fit.run.chains * fit.run.draws)
    return sum(
        flat(fit_view(fit).population.predictor(block)).sum(axis=1) for block in blocks
    ) / len(cells)


def _named(name: str, frame: pd.DataFrame) -> dict[str, pd.Series]:
    return {name + suffix: frame[column] for column, suffix in _ENDS.items()}
