"""How well one fit matches its table: sums of squares, deviance and PSIS-LOO."""

from typing import Any

import numpy as np
from scipy.special import logsumexp

from apcstan.arrays import flat
from apcstan.models import observations
from apcstan.models.fit import Fit, fit_view

_LEAST_LOO_DRAWS = 100


def residuals(fit: Fit) -> dict[str, float]:
    """Residual sums of squares and the deviance, at the posterior mean of the predictor.

    On the log scale a count of zero enters as half an event.
    """
    table, cells = fit.table, fit.table.observed
    eta = fit_view(fit).population.mean_predictor[cells]
    observed, fitted = table.value[cells], observations.to_values(table, fit.family, eta)
    unit = table.per if table.kind == "counts" else 1.0
    if table.kind == "outcome":
        rss_log = float("nan")
    else:
        positive = np.where(observed > 0, observed, 0.5 * unit / table.exposure[cells])
        rss_log = float(np.sum(np.log(positive / fitted) ** 2))
    return {
        "rss_log": rss_log,
        "rss_rate": float(np.sum(((observed - fitted) / unit) ** 2)),
        "deviance": observations.likelihood_of(table, fit.family).deviance(eta),
    }


def loo(fit: Fit) -> dict[str, Any]:
    """Leave-one-cell-out predictive density by Pareto-smoothed importance sampling."""
    from arviz_stats.base import array_stats

    cells, draws = fit.table.observed, fit.run.chains * fit.run.draws
    if draws < _LEAST_LOO_DRAWS or not fit_view(fit).population.has_log_likelihood:
        unknown = dict.fromkeys(("elpd_loo", "elpd_se", "p_loo", "max_pareto_k"), float("nan"))
        return unknown | {"high_pareto_k": len(cells), "loo_reliable": False}
    parts = []
    for block in observations.blocks(cells, draws):
        density = np.ascontiguousarray(flat(fit_view(fit).population.log_likelihood(block)).T)
        # Where one draw takes all the weight the tail fit overflows; its k then reports that.
        with np.errstate(all="ignore"):
            weights, k = array_stats.psislw(density, axis=-1)
        lost = ~np.isfinite(weights.max(axis=1))
        weights[lost], k[lost] = -density[lost], np.inf
        elpd = logsumexp(weights + density, axis=1) - logsumexp(weights, axis=1)
        parts.append([elpd, logsumexp(density, axis=1) - np.log(draws), k])
    elpd, in_sample, k = np.concatenate(parts, axis=1)
    high = int(np.sum(~(k <= min(0.7, 1 - 1 / np.log10(draws)))))
    return {
        "elpd_loo": float(elpd.sum()),
        "elpd_se": float(np.sqrt(len(elpd) * elpd.var())),
        "p_loo": float(np.sum(in_sample - elpd)),
        "max_pareto_k": float(k.max()),
        "high_pareto_k": high,
        "loo_reliable": high == 0,
    }
