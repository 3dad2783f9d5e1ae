"""Does period, or cohort, bend once the other two terms are there? An F test on deviances.

Only the table enters: no prior, no draws and no drift share. docs/period-or-cohort.md has the
method.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import fdtrc, gammaln, xlogy

from apcstan.analysis.free_levels import TINY, cells_of, design_of, leverage, maximise
from apcstan.analysis.noise import Noise, measure_noise, noise_shapes, trust
from apcstan.arrays import Array
from apcstan.models.design import Design
from apcstan.models.families import Likelihood
from apcstan.tables.table import Table

LEVEL = 0.01
_OTHERS = {"period": ("age", "cohort"), "cohort": ("age", "period")}
_EMPTY = 1e-4  # a fitted count below this is on its way to zero, and tells nothing
_LEAST_DF = 0.5  # with less than this left over, the noise cannot be measured
_REWEIGHTINGS = 3
_SMALL_COUNT = 30  # below this mean, a deviance's expectation is summed over the possible counts
_COUNTS_SUMMED = 80


def evidence(table: Table, family: str) -> pd.DataFrame:
    """A row for period and for cohort: `statistic` (F), `df`, `p` and `residual_df`.

    The statistic and p are NaN where the table cannot test the term.
    """
    cells = cells_of(table, family)
    full = design_of(table, ("age", "period", "cohort"), table.observed)
    noise, eta = measure_noise(full, cells, noise_shapes(table, cells))
    rows = [_test(table, term, full, noise, eta) for term in _OTHERS]
    return pd.DataFrame(rows, index=pd.Index(list(_OTHERS), name="term"))


def _test(table: Table, term: str, full: Design, noise: Noise, full_eta: Array) -> dict[str, float]:
    """The F test of the model without `term` against the full one."""
    reduced = design_of(table, _OTHERS[term], table.observed)
    cells, eta = _fit_null(reduced, noise, full_eta)
    gain = max(cells.deviance(eta) - cells.deviance(maximise(full, cells)), 0.0)

    has_counts = cells.family != "normal"
    weight = cells.derivatives(eta).weight
    least_weight = _EMPTY if has_counts else 0.0
    informative = table.observed[weight > least_weight]
    full_rank = _rank(table, (*_OTHERS[term], term), informative)
    df = full_rank - _rank(table, _OTHERS[term], informative)
    added_leverage = np.maximum(leverage(full, weight) - leverage(reduced, weight), 0)
    residual_df = _residual_df(full, noise, full_eta, added_leverage) if df else 0.0
    if residual_df < _LEAST_DF:
        return {"statistic": np.nan, "df": df, "p": np.nan, "residual_df": residual_df}

    statistic = gain / df
    if has_counts:
        expected_events = np.bincount(table.axis(term).node[table.observed], weight)
        statistic /= _small_count_excess(expected_events)
    p = float(fdtrc(df, residual_df, max(statistic, 0)))
    return {"statistic": statistic, "df": df, "p": p, "residual_df": residual_df}


def _fit_null(reduced: Design, noise: Noise, full_eta: Array) -> tuple[Likelihood, Array]:
    """The cells, weighed as the null hypothesis expects them, and its predictor.

    By the full fit, a cohort of one cell would choose its own weight.
    """
    eta = maximise(reduced, noise.discounted_cells(full_eta))
    for _ in range(_REWEIGHTINGS):
        cells = noise.discounted_cells(eta)
        eta = maximise(reduced, cells, eta)
    return cells, eta


def _residual_df(design: Design, noise: Noise, eta: Array, added_leverage: Array) -> float:
    """Satterthwaite's df: how well the noise is known in the cells on which a test rests."""
    weight = noise.discounted_cells(eta).derivatives(eta).weight
    cell_df = (1 - leverage(design, weight)) * trust(noise.cells, eta)
    total_df = cell_df.sum()
    if total_df < _LEAST_DF:
        return 0.0
    shares = noise.shares(eta)
    shares /= np.maximum(shares.max(axis=1, keepdims=True), TINY)
    reliance = shares @ added_leverage / added_leverage.sum()
    information = (shares * cell_df) @ shares.T
    variance = reliance @ np.linalg.pinv(information, 1e-9) @ reliance
    return float(np.clip(1 / variance, min(1.0, total_df), total_df))


def _small_count_excess(expected: Array) -> float:
    """Bartlett's factor: a group that expects a few events adds up to 1.16 to the deviance."""
    expected = expected[expected > _EMPTY]
    mean = expected[:, None]
    y = np.arange(_COUNTS_SUMMED)
    chance = np.exp(xlogy(y, mean) - mean - gammaln(y + 1))
    exact = (chance * 2 * (xlogy(y, y / mean) - y + mean)).sum(axis=1)
    approximate = 1 + 1 / (6 * expected)
    return max(1.0, float(np.where(expected < _SMALL_COUNT, exact, approximate).mean()))


def _rank(table: Table, terms: Sequence[str], cells: Array) -> int:
    return design_of(table, terms, cells).columns if len(cells) else 0
