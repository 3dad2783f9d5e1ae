"""stan/ridge.stan and stan/ridge_separate.stan against Xu (2014)."""

import numpy as np
import pytest
import simulate
from conftest import ROOT, beside_published

import apcstan

PENALTIES = {
    "ridge": {"penalty": 0.080},
    "ridge_separate": {"age_penalty": 0.030, "period_penalty": 0.170, "cohort_penalty": 0.079},
}


@pytest.mark.parametrize(("model", "column"), [("ridge", "common"), ("ridge_separate", "separate")])
def test_posteriors_match_the_published_tables(ontario, model, column, engine):
    fit = apcstan.fit(ontario, model, draws=8000, seed=1, engine=engine)
    checks, both = fit.diagnostics, beside_published(fit)
    assert (checks.divergences, checks.max_rhat <= 1.01, checks.min_ess > 20_000) == (0, True, True)
    for name, tolerance in {"mean": 0.01, "lower": 0.03, "upper": 0.03}.items():
        np.testing.assert_allclose(both[name], both[f"{column}_{name}"], rtol=0, atol=tolerance)
    for name, expected in PENALTIES[model].items():
        assert float(fit.posterior[name].mean()) == pytest.approx(expected, rel=0.03)


def test_model_b_flattens_the_cohort_trend(ontario):
    a = apcstan.fit(ontario, "ridge_separate", seed=1)
    b = apcstan.fit(ontario, "ridge_separate", prior={"penalty": (1, 1)}, seed=1)
    cohorts = [fit.effects().query("term == 'cohort'") for fit in (a, b)]
    slope_a, slope_b = (np.polyfit(c["midpoint"], c["mean"], 1)[0] for c in cohorts)
    assert abs(slope_b) < abs(slope_a) / 5
    assert float(b.posterior["cohort_penalty"].mean()) == pytest.approx(1.75, abs=0.1)


def test_rates_keep_their_unit_and_the_fit_saves(ontario, tmp_path):
    fit = apcstan.fit(ontario, "ridge", method="laplace", seed=1)
    assert fit.implied_drift_share == pytest.approx(0.81, abs=0.01)
    assert np.median(fit.rates()["mean"] / ontario.value) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(fit.with_drift_share(0).rates()["mean"], fit.rates()["mean"])
    fit.save(tmp_path / "fit.nc")
    assert repr(apcstan.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize("model", PENALTIES)
@pytest.mark.parametrize("size", [(5, 4), (20, 12)])
def test_other_tables_sample_cleanly(model, size):
    table = simulate.table(*size, events=5000)  # a zero count has no log rate
    assert apcstan.fit(table, model, seed=1).diagnostics.min_ess > 1000


@pytest.mark.parametrize("model", PENALTIES)
def test_a_copy_is_recognised(ontario, model, tmp_path):
    (tmp_path / "mine.stan").write_text((ROOT / "stan" / f"{model}.stan").read_text())
    fit = apcstan.fit(ontario, stan_file=tmp_path / "mine.stan", seed=1)
    assert (fit.model, fit.own_predictor, fit.own_likelihood) == (model, False, False)


def test_the_prior_of_the_penalty_is_the_gamma_that_was_asked_for(ontario):
    prior = {"penalty": (6, 2), "noise_precision": (5, 1)}
    fit = apcstan.fit(ontario, "ridge", prior=prior, prior_only=True, seed=1)
    assert float(fit.posterior["penalty"].mean()) == pytest.approx(3, rel=0.03)
    assert float((1 / fit.posterior["residual_variance"]).mean()) == pytest.approx(5, rel=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "ridge", "drift_share": 0.5}, "splits the trend itself"),
        ({"model": "ridge", "family": "poisson"}, "are normal"),
        ({"model": "ridge", "prior": "rw1"}, "no smoothing prior"),
        ({"model": "ridge", "prior": {"cohort_penalty": (1, 1)}}, "Did you mean 'penalty'"),
        ({"model": "ridge", "prior_only": True}, "too vague"),
        ({"family": "poisson"}, "needs counts"),
    ],
)
def test_options_that_do_not_apply_are_refused(ontario, options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.fit(ontario, **options)
