"""The fitted posterior against references, known truths and closed forms."""

import numpy as np
import pytest
import simulate
from conftest import expecting, misfitting, real_table, reference
from scipy import stats

import apcstan


def assert_converged(fit):
    checks = fit.diagnostics
    assert checks.divergences == 0
    assert checks.max_rhat <= 1.01
    assert checks.min_ess > 1000
    assert checks.ok


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.parametrize("name", ["fertility_puerto_rico", "lung_denmark"])
def test_posterior_matches_the_reference(name, method, engine):
    with pytest.warns(apcstan.DispersionWarning, match="negbin"):
        fit = apcstan.fit(real_table(name), seed=1, engine=engine, method=method)
    expected = reference(f"posterior_{name}")
    found = fit.effects()[["mean", "sd"]].to_numpy()
    if method == "nuts":
        logs = [np.log(fit.posterior[f"{term}_sd"].values) for term in fit.terms]
        found = np.vstack([found, [(h.mean(), h.std()) for h in logs]])
    expected = expected[: len(found)]
    assert np.abs((found[:, 0] - expected["mean"]) / expected["sd"]).max() < 0.15
    assert np.abs(found[:, 1] / expected["sd"] - 1).max() < 0.1
    assert_converged(fit)


def test_danish_mortality_converges():
    table = real_table("mortality_denmark_women")
    assert_converged(misfitting(apcstan.fit, table, seed=1, progress=False))


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize(
    "design",
    [{"periods": 4}, {"events": 0.3, "ages": 10, "periods": 10}, {"cohort_size": 0}],
    ids=["four periods", "mostly zeros", "no cohort effect"],
)
def test_hard_tables_converge_and_cover_the_truth(design, family, engine):
    frame = simulate.table(**design)
    assert (frame["events"] == 0).mean() > 0.5 or "events" not in design
    fit = apcstan.fit(frame, family=family, seed=2, engine=engine)
    assert_converged(fit)
    rates = fit.rates()
    assert frame["truth"].between(rates["lower"], rates["upper"]).mean() > 0.85


def test_negbin_recovers_the_overdispersion(engine):
    frame = simulate.table(12, 12, events=5000, noise=0.15)
    fit = apcstan.fit(frame, family="negbin", seed=1, engine=engine)
    low, high = np.quantile(fit.posterior["overdispersion_sd"], [0.01, 0.99])
    assert 0.1 < low < 0.15 < high < 0.22
    assert fit.diagnostics.dispersion == pytest.approx(1, abs=0.2)


def test_binomial_with_a_vague_prior_gives_each_age_its_beta_posterior(engine):
    frame = simulate.table(4, 3).assign(exposure=400)
    frame["events"] = np.tile([40.0, 150, 90, 300], 3)
    prior = {"age": "iid", "precision": (1000, 1000, 1e-4)}
    rates = apcstan.fit(frame, "a", family="binomial", prior=prior, seed=1, engine=engine).rates()
    exact = stats.beta(3 * frame["events"], 3 * (400 - frame["events"]))
    for column, value in {"mean": exact.mean(), "upper": exact.ppf(0.975)}.items():
        assert np.abs((rates[column] - value) / exact.std()).max() < 0.15


def test_normal_family_is_equivariant_in_the_outcomes_unit(engine):
    frame = simulate.table()
    frame["score"] = np.log(frame["truth"]) + np.random.default_rng(0).normal(0, 0.05, len(frame))
    small = apcstan.fit(frame, outcome="score", seed=1, engine=engine)
    frame["score"] = 1e6 + 5000 * frame["score"]
    large = apcstan.fit(frame, outcome="score", seed=1, engine=engine)
    assert float(small.posterior["residual_sd"].mean()) == pytest.approx(0.05, rel=0.25)
    back = (large.rates()["mean"] - 1e6) / 5000
    assert back.to_numpy() == pytest.approx(small.rates()["mean"].to_numpy(), abs=0.005)


def test_prior_only_draws_follow_the_stated_priors(engine):
    prior = {"period_precision": (3, 2, 50), "intercept_mean": -4, "intercept_sd": 2}
    fit = apcstan.fit(simulate.table(), prior=prior, prior_only=True, seed=1, engine=engine)
    draws = {name: v.values[:, ::4].reshape(1000, -1) for name, v in fit.posterior.items()}
    bend = np.diff(draws["cohort_effect"], 2)[:, 3:4] / draws["cohort_sd"]
    for values, distribution in [
        (draws["age_sd"] ** -2, stats.betaprime(1, 1, scale=100)),
        (draws["period_sd"] ** -2, stats.betaprime(3, 2, scale=50)),
        (draws["intercept"], stats.norm(-4, 2)),
        (bend, stats.norm()),
    ]:
        assert stats.kstest(values[:, 0], distribution.cdf).pvalue > 0.001


@pytest.mark.parametrize("prior", ["rw1", "iid", {"period": "rw1", "cohort": "iid"}])
def test_other_priors_split_the_trend_themselves(prior, engine):
    frame = simulate.table(events=2000)
    fit = apcstan.fit(frame, prior=prior, seed=1, engine=engine)
    assert_converged(fit)
    assert fit.drift_share is None
    assert f"implies a drift share of {fit.implied_drift_share:.2f}" in repr(fit)
    approximate = apcstan.fit(frame, prior=prior, seed=1, method="laplace").effects()
    exact = fit.effects()
    assert np.abs((approximate["mean"] - exact["mean"]) / exact["sd"]).max() < 0.3
    with pytest.raises(apcstan.InputError, match="splits the trend itself"):
        apcstan.fit(frame, prior=prior, drift_share=0.2)


def test_fractional_counts_are_not_rounded():
    frame = simulate.table(10, 10).assign(events=0.4, exposure=10)
    fit = apcstan.fit(frame, "a", seed=1)
    assert fit.rates()["mean"].mean() == pytest.approx(0.04, rel=0.05)


def test_a_missing_cell_is_counted_and_gets_a_fitted_rate(engine):
    frame = simulate.table(events=2000)
    frame.loc[27, ["events", "exposure"]] = np.nan
    with pytest.warns(apcstan.DataWarning, match="1 cell of 64 missing"):
        cell = apcstan.fit(frame, seed=1, engine=engine).rates().loc[27]
    assert np.isnan(cell["rate"])
    assert cell["mean"] == pytest.approx(frame.loc[27, "truth"], rel=0.05)


def test_puerto_ricos_dispersion_is_near_its_deviance_per_degree_of_freedom(puerto_rico):
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, puerto_rico, method="laplace", seed=1)
    assert fit.diagnostics.dispersion == pytest.approx(24702 / 60, rel=0.05)
    assert fit.diagnostics.overdispersed
