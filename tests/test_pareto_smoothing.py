"""PSIS and the LOO that rests on it, against ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.special import log_softmax, logsumexp

import apcstan
from apcstan.analysis import criteria, pareto_smoothing
from apcstan.arrays import flat
from apcstan.models.fit import fit_view

LOG_RATIOS = {
    "bounded": lambda rng, size: np.log(rng.uniform(size=size)),
    "light": lambda rng, size: rng.normal(0, 0.1, size),
    "heavy": lambda rng, size: rng.exponential(0.8, size),
    "no mean": lambda rng, size: 500 + rng.normal(0, 12, size),
    "repeated draws": lambda rng, size: rng.normal(size=size)[:, np.arange(size[1]) // 2],
}


@pytest.mark.parametrize("draws", [100, 224, 225, 226, 1000, 4000])
@pytest.mark.parametrize("kind", LOG_RATIOS)
def test_weights_and_pareto_k_match_arviz(kind, draws):
    log_ratios = LOG_RATIOS[kind](np.random.default_rng(draws), (20, draws))
    expected_weights, expected_k = array_stats.psislw(-log_ratios, axis=-1)
    log_weights, pareto_k = pareto_smoothing.smooth(log_ratios)
    log_weights = log_softmax(log_weights, axis=1)
    if kind == "repeated draws":  # equal draws may take their weights in either order
        log_weights.sort(axis=1)
        expected_weights.sort(axis=1)
    np.testing.assert_allclose(pareto_k, expected_k, rtol=0, atol=1e-9)
    np.testing.assert_allclose(log_weights, expected_weights, rtol=0, atol=1e-9)


@pytest.mark.parametrize("spread", [0, 1e5], ids=["all draws alike", "one draw takes all"])
def test_a_tail_that_cannot_be_fitted_keeps_its_ratios_and_has_an_infinite_k(spread):
    log_ratios = np.random.default_rng(1).normal(size=(2, 1000))
    log_ratios[0] *= spread
    log_weights, pareto_k = pareto_smoothing.smooth(log_ratios)
    np.testing.assert_array_equal(log_weights[0], log_ratios[0])
    assert pareto_k[0] == np.inf
    assert pareto_k[1] < 0.7


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_loo_of_puerto_rico_matches_that_from_the_weights_of_arviz(family):
    with pytest.warns(apcstan.DispersionWarning):
        fit = apcstan.fit(apcstan.datasets.puerto_rico(), family=family, seed=1)
    log_density = flat(fit_view(fit).population.log_likelihood(fit.table.observed)).T
    log_weights, pareto_k = array_stats.psislw(log_density, axis=-1)
    elpd = logsumexp(log_weights + log_density, axis=1)
    in_sample = logsumexp(log_density, axis=1) - np.log(log_density.shape[1])

    loo = criteria.loo(fit)
    assert loo["elpd_loo"] == pytest.approx(elpd.sum(), rel=1e-9)
    assert loo["p_loo"] == pytest.approx(np.sum(in_sample - elpd), rel=1e-9)
    assert loo["max_pareto_k"] == pytest.approx(pareto_k.max(), rel=1e-9)
    assert loo["high_pareto_k"] == np.sum(pareto_k > 0.7)
