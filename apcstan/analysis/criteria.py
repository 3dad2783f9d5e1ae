"""How well one fit matches its table: sums of squares, deviance and PSIS-LOO."""

from typing import Any, NamedTuple

import numpy as np

from apcstan.analysis import pareto_smoothing
from apcstan.arrays import Array, flat
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view
from apcstan.models.posterior import Posterior

_LEAST_LOO_DRAWS = 100
_MOST_PARETO_K = 0.7  # above this, no number of draws makes importance sampling reliable


class _CellScores(NamedTuple):
    """Arrays with a value for each observed cell."""

    elpd: Array  # the log predictive density when the cell is left out
    in_sample: Array  # the same when it is kept
    pareto_k: Array


def residuals(fit: Fit) -> dict[str, float]:
    """Residual sums of squares and the deviance, at the posterior mean of the predictor.

    On the log scale a count of zero enters as half an event.
    """
    table = fit.table
    cells = table.observed
    predictor = fit_view(fit).population.mean_predictor[cells]
    observed = table.value[cells]
    fitted = observations.to_values(table, fit.family, predictor)
    unit = observations.predictor_unit(table)
    if table.kind == "outcome":
        rss_log = float("nan")
    else:
        positive = np.where(observed > 0, observed, 0.5 * unit / table.exposure[cells])
        rss_log = float(np.sum(np.log(positive / fitted) ** 2))
    return {
        "rss_log": rss_log,
        "rss_rate": float(np.sum(((observed - fitted) / unit) ** 2)),
        "deviance": observations.likelihood_of(table, fit.family).deviance(predictor),
    }


def loo(fit: Fit) -> dict[str, Any]:
    """Leave-one-cell-out predictive density by Pareto-smoothed importance sampling."""
    posterior = fit_view(fit).population
    cells = fit.table.observed
    if posterior.size < _LEAST_LOO_DRAWS or not posterior.has_log_likelihood:
        unknown = dict.fromkeys(("elpd_loo", "elpd_se", "p_loo", "max_pareto_k"), float("nan"))
        return unknown | {"high_pareto_k": len(cells), "loo_reliable": False}
    blocks = observations.blocks(cells, posterior.size)
    scores = [_cell_scores(posterior, block) for block in blocks]
    elpd, in_sample, pareto_k = np.concatenate(scores, axis=1)
    threshold = min(_MOST_PARETO_K, 1 - 1 / np.log10(posterior.size))
    is_reliable = pareto_k <= threshold  # false for a k of NaN
    unreliable_cells = int(np.sum(~is_reliable))
    return {
        "elpd_loo": float(elpd.sum()),
        "elpd_se": float(np.sqrt(len(elpd) * elpd.var())),
        "p_loo": float(np.sum(in_sample - elpd)),
        "max_pareto_k": float(pareto_k.max()),
        "high_pareto_k": unreliable_cells,
        "loo_reliable": unreliable_cells == 0,
    }


def _cell_scores(posterior: Posterior, cells: Array) -> _CellScores:
    log_density = np.ascontiguousarray(flat(posterior.log_likelihood(cells)).T)  # cells x draws
    log_weights, pareto_k = pareto_smoothing.smooth(-log_density)
    return _CellScores(
        elpd=_log_mean_exp(log_weights + log_density) - _log_mean_exp(log_weights),
        in_sample=_log_mean_exp(log_density),
        pareto_k=pareto_k,
    )


def _log_mean_exp(values: Array) -> Array:
    """For each row. SciPy's `logsumexp` takes several times as long."""
    largest = values.max(axis=1)
    return largest + np.log(np.exp(values - largest[:, None]).mean(axis=1))
