"""What a `Fit` offers, and how `fit` takes its options."""

import pickle
import signal
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
import simulate
from conftest import misfitting
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import apcstan
from apcstan.sampling import convergence


def slopes(fit):
    terms = fit.effects().dropna().groupby("term")
    return {term: np.polyfit(rows["midpoint"], rows["mean"], 1)[0] for term, rows in terms}


@given(st.floats(-2, 3))
def test_changing_drift_share_leaves_rates_unchanged(negbin_fit, share):
    moved = negbin_fit.with_drift_share(share)
    for column in ("mean", "lower", "upper"):
        np.testing.assert_allclose(moved.rates()[column], negbin_fit.rates()[column], rtol=1e-10)
    slope = slopes(moved)
    assert slope["period"] == pytest.approx(share * (slope["period"] + slope["cohort"]), abs=1e-12)
    assert np.abs(moved.posterior["cohort_effect"].mean("cohort")).max() < 1e-12


def test_fitting_with_a_share_agrees_with_moving_to_it(negbin_fit, puerto_rico):
    options = {"family": "negbin", "drift_share": 0.9, "seed": 2}
    refit = misfitting(apcstan.fit, puerto_rico, **options).effects()
    moved = negbin_fit.with_drift_share(0.9).effects()
    assert np.abs((refit["mean"] - moved["mean"]) / moved["sd"]).max() < 0.15


def test_effects_are_labelled_and_ascending(negbin_fit):
    effects = negbin_fit.effects(prob=0.8).set_index("term")
    assert list(effects) == ["label", "midpoint", "mean", "sd", "lower", "upper"]
    assert effects.loc["cohort", "midpoint"].tolist() == list(range(1905, 2005, 5))
    assert effects.loc["cohort", "label"].iloc[0] == "1900-1909"
    expected = negbin_fit.posterior["age_effect"].quantile(0.9, ("chain", "draw"))
    np.testing.assert_allclose(effects.loc["age", "upper"], expected)


def test_a_seed_repeats_a_run_whatever_the_cores(engine):
    frame = simulate.table()
    first = apcstan.fit(frame, engine=engine, cores=2)
    again = apcstan.fit(frame, engine=engine, cores=1, seed=first.seed, progress=True)
    other = apcstan.fit(frame, engine=engine, seed=first.seed + 1)
    assert first.posterior.equals(again.posterior)
    assert not first.posterior.equals(other.posterior)


def test_a_short_run_says_that_it_has_not_converged(engine):
    with pytest.warns(apcstan.ConvergenceWarning, match="try draws=") as caught:
        fit = apcstan.fit(simulate.table(), draws=20, seed=1, engine=engine)
    assert not fit.diagnostics.ok
    assert "NOT CONVERGED" in repr(fit)
    assert caught[0].filename == __file__


def test_divergences_are_counted_and_explained(engine):
    frame = simulate.table(events=0.1)
    with pytest.warns(apcstan.ConvergenceWarning, match="target_acceptance=0.99"):
        fit = apcstan.fit(frame, target_acceptance=0.2, seed=1, engine=engine, retry=False)
    assert fit.diagnostics.divergences == fit.to_arviz().sample_stats["diverging"].sum() > 0


@given(st.floats(-0.6, 0.95), st.integers(1, 4), st.integers(50, 301), st.integers(0, 99))
def test_rhat_and_ess_match_arviz(correlation, chains, draws, seed):
    values = np.random.default_rng(seed).normal(size=(chains, draws))
    for i in range(1, draws):
        values[:, i] += correlation * values[:, i - 1]
    values[:, 1::7] = values[:, :-1:7]  # a sampler that stays put makes ties
    rhat, bulk, tail = convergence.summarise(values[..., None])[:, 0]
    if chains > 1:
        assert rhat == pytest.approx(float(az.rhat(values)), rel=1e-6)
    assert bulk == pytest.approx(float(az.ess(values, method="bulk")), rel=0.01)
    if draws % 2 == 0:  # ArviZ takes its quantiles before it drops an odd middle draw
        assert tail == pytest.approx(
            float(az.ess(values, method="tail", prob=(0.05, 0.95))), rel=0.01
        )


def test_progress_goes_to_standard_error(engine, capsys):
    apcstan.fit(simulate.table(), seed=1, engine=engine, progress=True)
    printed = capsys.readouterr()
    assert "Sampling apc.stan" in printed.err
    assert printed.out == ""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_long_run_shows_progress_and_ctrl_c_stops_it(engine):
    import os

    code = (
        "import apcstan, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"apcstan.fit(apcstan.datasets.puerto_rico(), warmup=10**8, engine={engine!r})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code], stderr=subprocess.PIPE, start_new_session=True
    ) as run:
        try:
            assert b"Sampling apc.stan" in run.stderr.read(20)
            os.killpg(run.pid, signal.SIGINT)  # as a terminal does
            assert b"KeyboardInterrupt" in run.communicate(timeout=120)[1]
        finally:
            run.kill()


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_works_on_a_fit(negbin_fit):
    data = negbin_fit.to_arviz()
    summary = az.summary(data, var_names=["age_effect"])
    assert "age_effect[15-19]" in summary.index
    assert az.plot_trace(data, var_names=["age_sd"]) is not None
    few_draws = data.isel(draw=slice(20))  # the plot has a curve for each
    assert (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(few_draws) is not None
    assert 15 < az.loo(data, pointwise=True).pareto_k.size == 98
    mean = negbin_fit.table.exposure[0] * np.exp(
        negbin_fit.posterior["intercept"]
        + sum(negbin_fit.posterior[f"{t}_effect"][..., i] for t, i in FIRST_CELL.items())
    )
    shape = negbin_fit.posterior["shape"]
    expected = stats.nbinom.logpmf(56520, shape, shape / (shape + mean))
    np.testing.assert_allclose(data.log_likelihood["events"][..., 0], expected, rtol=1e-8)
    below = (data.posterior_predictive["events"] < data.observed_data["events"]).mean(
        ("chain", "draw")
    )
    assert 0.85 < ((below > 0.025) & (below < 0.975)).mean() <= 1


FIRST_CELL = {"age": 0, "period": 0, "cohort": 6}


def test_a_fit_cannot_be_changed_but_can_be_sent(negbin_fit):
    with pytest.raises(ValueError, match="read-only"):
        negbin_fit.posterior["intercept"].values[0, 0] = 0
    with pytest.raises(TypeError):
        negbin_fit.prior["age"] = "iid"
    assert pickle.loads(pickle.dumps(negbin_fit)).effects().equals(negbin_fit.effects())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "apk"}, "Unknown model 'apk'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"famly": "poisson"}, "Did you mean 'family'"),
        ({"prior": "rw3"}, "Unknown prior"),
        ({"prior": {"perod": "rw1"}}, "Did you mean 'period'"),
        ({"prior": {"precision": (1, -1, 1)}}, "precision q is -1"),
        ({"method": "vb"}, "Unknown method"),
        ({"engine": "jags"}, "Unknown engine"),
        ({"draws": 0}, "draws is 0"),
        ({"chains": 1.5}, "chains is 1.5"),
        ({"seed": -1}, "seed is -1"),
        ({"drift_share": float("nan")}, "drift_share is nan"),
        ({"model": "ap", "drift_share": 0.5}, "needs age, period and cohort"),
        ({"stan_data": {"x": 1}}, "stan_file"),
        ({"stan_file": "absent.stan"}, "absent.stan"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.fit(simulate.table(), **options)


def test_data_that_a_family_cannot_take_are_refused_by_cell():
    frame = simulate.table()
    frame.loc[1, "events"], frame.loc[2, "exposure"] = 0, 1
    with pytest.raises(apcstan.InputError, match=r"age 25-29, period 1960-1964.*no logarithm"):
        apcstan.fit(frame, family="normal")
    with pytest.raises(apcstan.InputError, match=r"in 1 trials \(age 30-34"):
        apcstan.fit(frame, family="binomial")


def test_importing_loads_no_engine_arviz_or_matplotlib():
    code = "import sys; from apcstan import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"stanli", "cmdstanpy", "arviz", "arviz_stats", "matplotlib", "xarray"} & set(loaded)


def test_a_fit_that_diverges_is_retried_once_and_says_so(engine):
    frame, options = (
        simulate.table(events=2),
        {"target_acceptance": 0.2, "seed": 1, "engine": engine},
    )
    fit = apcstan.fit(frame, **options)
    assert (fit.diagnostics.ok, fit.run.retried, fit.seed) == (True, True, 1)
    assert "so it was retried" in " ".join(repr(fit).split())
