"""Summaries of a fit are those of the population, and a fit says what it cannot vouch for."""

import warnings

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import ROOT, expecting, misfitting
from scipy import stats

import apcstan


def place(name):
    return apcstan.datasets.world_fertility().query("place == @name")


def by_hand(frame):
    return 5 * (frame["births"] / frame["women"]).groupby(frame["period"]).sum().to_numpy()


def printed(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("family", ["negbin", "poisson", "binomial", "normal"])
def test_japans_fertility_rate_is_the_sum_by_hand(family):
    japan = place("Japan")
    options = {"family": family, "method": "laplace", "seed": 1}
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, japan, **options)
    assert by_hand(japan)[-1] == pytest.approx(1.37, abs=0.005)
    found = apcstan.total_fertility_rate(fit)["median"]
    np.testing.assert_allclose(found, by_hand(japan), rtol=0.002)
    smooth = apcstan.total_fertility_rate(fit, observed=False)["mean"]
    np.testing.assert_allclose(smooth, 5 * fit.rates().groupby("period")["mean"].sum())
    assert "The smooth rates miss the observed ones by" in printed(fit)


def test_rates_alone_are_their_own_rates():
    japan = place("Japan")
    rates = japan.assign(rate=japan["births"] / japan["women"])[["age", "period", "rate"]]
    found = apcstan.total_fertility_rate(misfitting(apcstan.fit, rates, method="laplace", seed=1))
    np.testing.assert_allclose(found["median"], by_hand(japan))


def test_small_counts_are_shrunk_and_intervals_cover_the_true_own_rates():
    rng = np.random.default_rng(1)
    frame = simulate.table(14, 14, events=15)
    own = frame["truth"] * rng.gamma(0.3**-2, 0.3**2, len(frame))
    frame["events"] = rng.poisson(own * frame["exposure"])
    fit = apcstan.fit(frame, family="negbin", seed=1)
    draws = fit.rate_draws().to_numpy()
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
    assert 0.85 < np.mean((lower < own) & (own < upper)) < 0.95
    rivals = frame["events"] / frame["exposure"], fit.rates()["mean"]
    errors = [np.mean((guess / own - 1) ** 2) for guess in (draws.mean(axis=0), *rivals)]
    assert errors[0] < min(errors[1:])
    # Each draw is Gamma(shape + events, shape / rate + exposure), given the draw of the model.
    shape, smooth = fit.posterior["shape"].values.ravel(), fit.rate_draws(False).values[:, 5]
    events, exposure = frame.loc[5, ["events", "exposure"]]
    ranks = stats.gamma.cdf(draws[:, 5], shape + events, scale=1 / (shape / smooth + exposure))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_a_model_that_fits_has_no_misfit_and_its_own_rates_are_the_smooth_ones():
    fit = apcstan.fit(simulate.table(events=5), method="laplace", seed=1)
    assert "misfit" not in repr(fit)
    summaries = (apcstan.age_standardised_rate(fit, observed=own) for own in (True, False))
    pd.testing.assert_frame_equal(*summaries)


def test_a_laplace_fit_claims_no_convergence():
    text = printed(apcstan.fit(simulate.table(), method="laplace", seed=1))
    assert "approximation" in text
    assert not any(word in text for word in ("R-hat", "ESS", "converged"))
    assert "R-hat" not in repr(apcstan.load(ROOT / "tests/saved/v1_survey.nc"))


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_a_laplace_fit_warns_of_sparse_cells(family):
    with pytest.warns(apcstan.ConvergenceWarning, match='too few events.*method="nuts"'):
        fit = apcstan.fit(simulate.table(events=0.15), family=family, method="laplace", seed=1)
    assert "POOR APPROXIMATION" in repr(fit)


def drifting(seed, events):
    """Rates that fall by 1.5% a year at every age."""
    frame = simulate.table(8, 8, events=events)
    rate = 1e-3 * np.exp(0.02 * (frame["age"] - 37) - 0.015 * (frame["period"] - 1978))
    return frame.assign(events=np.random.default_rng(seed).poisson(rate * frame["exposure"]))


@pytest.mark.calibration
@pytest.mark.parametrize("prior", ["iid", "rw1"])
def test_a_prior_that_shrinks_the_drift_covers_the_truth_or_warns(prior):
    silent_misses = 0
    for seed in range(20):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = apcstan.fit(drifting(seed, 2), prior=prior, method="laplace", seed=1, draws=250)
            drift = apcstan.estimable(fit, 0.9).net_drift
        warned = any("sets this fit's net drift" in str(w.message) for w in caught)
        assert warned == ("sets this fit's net drift" in printed(fit))
        silent_misses += not warned and not drift.lower < 100 * np.expm1(-0.015) < drift.upper
    assert silent_misses <= 3


def test_an_iid_prior_on_large_counts_leaves_the_drift_to_the_data():
    fit = apcstan.fit(drifting(1, 5000), prior="iid", method="laplace", seed=1)
    assert apcstan.estimable(fit).net_drift.mean == pytest.approx(-1.489, abs=0.03)
    assert not fit.diagnostics.drift_problem
