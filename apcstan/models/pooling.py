"""Whether pooling has pulled a stratum away from its own data. docs/strata.md has the method."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from apcstan.arrays import Array, positions
from apcstan.errors import listing
from apcstan.models import observations, priors
from apcstan.models.posterior import Posterior
from apcstan.models.residuals import residuals_of
from apcstan.models.table_model import typical_sd

_FALSE_ALARMS = {"drift": 0.03, "level": 0.005}  # the chance of one in a fit, over all its strata
_LEAST_PULL = 0.5  # in a stratum's own standard errors; less does little harm to an interval
_LEAST_GAPS = {"drift": 0.0005, "level": 0.02}  # on a log scale, that are worth a warning
_LEAST_EVENTS = 10.0  # below which a stratum's own estimates are far from normal
_MOST_DESCRIBED = 3
_SD_FACTORS = np.geomspace(1e-3, 1e3, 100)  # of the sd between strata, over its prior's middle


class Conflict(NamedTuple):
    stratum: int
    quantity: str  # "drift" or "level"
    gap: float  # its own estimate less the fitted one, on the predictor's scale


class _OwnEstimates(NamedTuple):
    """For each stratum, from its own cells alone."""

    departure: Array  # from the mean of the strata
    gap: Array  # from its fitted value
    variance: Array  # infinite where its cells say too little


def find_conflicts(posterior: Posterior, dispersions: Array) -> list[Conflict]:
    """Strata that are unlike the rest beyond doubt, and that the fit has moved towards them."""
    conflicts = []
    for quantity, estimates in _own_estimates(posterior, dispersions).items():
        known = positions(np.isfinite(estimates.variance))
        if len(known) < 3:
            continue
        departure, gap, variance = (values[known] for values in estimates)
        precision = posterior.prior[f"{quantity}_precision"]
        chance = _chance_among_others(departure, variance, precision)
        is_odd = chance < _FALSE_ALARMS[quantity] / len(known)
        least_gap = 0.0 if posterior.stack.kind == "outcome" else _LEAST_GAPS[quantity]
        is_pulled = np.abs(gap) > np.maximum(_LEAST_PULL * np.sqrt(variance), least_gap)
        for row in positions(is_odd & is_pulled):
            conflicts.append(Conflict(int(known[row]), quantity, float(gap[row])))
    return conflicts


def problem(conflicts: Sequence[Conflict], posterior: Posterior) -> str:
    """The warning, or nothing."""
    if not conflicts:
        return ""
    facts = "; ".join(_describe(conflict, posterior) for conflict in conflicts[:_MOST_DESCRIBED])
    others = [posterior.stack.names[conflict.stratum] for conflict in conflicts[_MOST_DESCRIBED:]]
    if others:
        facts += f"; and likewise for {listing(dict.fromkeys(others))}"
    return (
        f"Pooling has pulled a stratum that is unlike the rest towards them. By its own data, "
        f"{facts}. Its intervals may miss the truth: fit it alone, with where=."
    )


def _describe(conflict: Conflict, posterior: Posterior) -> str:
    side = "higher" if conflict.gap > 0 else "lower"
    if posterior.stack.kind == "outcome":
        size = f"{abs(conflict.gap):.2g}"
    elif conflict.quantity == "drift":
        size = f"{abs(100 * conflict.gap):.2g} percentage points"
    else:
        size = f"{abs(np.expm1(conflict.gap)):.1%}"
    name = posterior.stack.names[conflict.stratum]
    if conflict.quantity == "drift":
        return f"the net drift of {name} is about {size} a year {side} than fitted"
    return f"the level of {name} is about {size} {side} than fitted"


def _own_estimates(posterior: Posterior, dispersions: Array) -> dict[str, _OwnEstimates]:
    """By weighted least squares: the mean of the cells, and their slope over time within ages."""
    stack = posterior.stack
    residual, weight = _working_residuals(posterior)
    weight /= np.fmax(dispersions, 1)[:, None]

    fitted = stack.by_stratum(posterior.mean_predictor - posterior.mean_covariate_part)
    departure = fitted - fitted.mean(axis=0)

    series = stack.stratum * len(stack.grid.age) + stack.grid.age.node
    year = stack.grid.period_at - stack.grid.period_at.mean()
    total_weight = np.bincount(series, weight.ravel()) + 1e-300
    mean_year = np.bincount(series, weight.ravel() * year) / total_weight
    regressors = {"drift": stack.by_stratum(year - mean_year[series]), "level": np.ones(stack.size)}

    estimates = {}
    for quantity, x in regressors.items():
        information = np.sum(weight * x**2, axis=1)
        readers = weight * x / (information[:, None] + 1e-300)
        gap = np.sum(readers * residual, axis=1)
        if quantity == "level" and posterior.family != "normal":
            gap = np.where(gap > 0, np.log1p(gap.clip(0)), gap)  # a straight line overstates a rise
        estimates[quantity] = _OwnEstimates(
            departure=np.sum(readers * departure, axis=1) + gap,
            gap=gap,
            variance=np.where(information > 1e-9, 1 / (information + 1e-300), np.inf),
        )
    return estimates


def _working_residuals(posterior: Posterior) -> tuple[Array, Array]:
    """Strata x cells: the residual on the predictor's scale, and its weight.

    It is linear in the counts, so that its weighted sums vanish wherever no prior pulls.
    """
    stack = posterior.stack
    cells = stack.observed
    predictor = posterior.mean_predictor
    noise_sd = float(np.mean(posterior.noise_sd))
    counting_noise = residuals_of(stack, posterior.family, predictor).noise.clip(1e-12)
    variance = counting_noise + noise_sd**2
    likelihood = observations.likelihood_of(stack, posterior.family)
    residual = np.zeros(len(stack))
    residual[cells] = likelihood.pearson_residuals(predictor[cells], noise_sd)
    residual[cells] *= np.sqrt(variance[cells])
    has_enough = stack.by_stratum(1 / counting_noise).sum(axis=1) >= _LEAST_EVENTS
    return stack.by_stratum(residual), has_enough[:, None] / stack.by_stratum(variance)


def _chance_among_others(estimate: Array, variance: Array, precision: Sequence[float]) -> Array:
    """Of each estimate's lying so far out, were it drawn from the normal that the others are.

    An odd stratum widens the fit's own sd between strata, and so hides. Here each is left out of
    the mean and the sd against which it is held. `precision` is that sd's prior.
    """
    between = (typical_sd(precision) * _SD_FACTORS[:, None]) ** 2
    weight = 1 / (variance + between)  # sd x stratum

    def sum_of_others(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True) - values

    total = sum_of_others(weight).clip(1e-300)
    mean = sum_of_others(weight * estimate) / total
    squares = sum_of_others(weight * estimate**2) - total * mean**2
    log_likelihood = (sum_of_others(np.log(weight)) - np.log(total) - squares) / 2
    belief = softmax(log_likelihood + priors.precision_log_density(1 / between, precision), axis=0)
    score = np.abs(estimate - mean) / np.sqrt(1 / weight + 1 / total)
    return np.sum(belief * 2 * ndtr(-score), axis=0)
