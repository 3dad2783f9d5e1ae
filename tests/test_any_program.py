"""Plain Stan programs: the shipped one by hand, the examples, and some written from nothing."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import ROOT, assert_same_posterior, edited
from edits import RELEASED
from scipy import special

import apcstan
from apcstan.models import programs, released
from apcstan.models.bayesian import chains_of
from apcstan.sampling import engine_choice, inputs, rewriting
from apcstan.sampling.engine import Settings

EXAMPLES = ROOT / "stan" / "examples"
METHODS = pytest.mark.parametrize("method", ["nuts", "laplace"])


def test_apc_stan_as_written_gives_the_posterior_of_fit():
    frame, program = simulate.table(4, 4, events=500), programs.load_shipped("apc")
    prior = {"constraint_sd": 0.01, "precision": (5, 5, 100)}  # kinder to a plain sampler
    data = json.loads(json.dumps(apcstan.stan_data(frame, prior=prior)))
    settings = Settings(4, 1000, 1000, 1, 0.9, "dense_e")
    plain = engine_choice.choose().sample(
        program, inputs.for_program(program, data, {}), settings, None
    )
    fit = apcstan.fit(frame, prior=prior, seed=1)
    assert_same_posterior(plain.variables["log_rate"], chains_of(fit).predictor(np.arange(16)))
    for name in ("age_sd", "period_sd", "cohort_sd"):
        assert_same_posterior(np.log(plain.variables[name]), np.log(fit.posterior[name]))


def with_added(extra):
    """A table whose log rates are the usual ones plus extra(age, period), both counted from 0."""
    frame = simulate.table(8, 12, events=20_000)
    frame["truth"] *= np.exp(extra((frame["age"] - 20) / 5, (frame["period"] - 1960) / 5))
    frame["events"] = np.random.default_rng(1).poisson(frame["truth"] * frame["exposure"])
    return frame


def example(name, frame, **options):
    fit = apcstan.fit(frame, stan_file=EXAMPLES / f"{name}.stan", seed=1, **options)
    rates = fit.rates()
    assert frame["truth"].between(rates["lower"], rates["upper"]).mean() > 0.85
    return fit


def mean_of(fit, name):
    return fit.posterior[name].values.mean(axis=(0, 1))


@METHODS
@pytest.mark.parametrize("size", [0, 0.4])
def test_the_shock_example_finds_a_shock_or_none(size, method):
    frame = with_added(lambda age, period: size * (period == 6))
    fit = example("shock", frame, stan_data={"shock_period": 7}, method=method)
    assert mean_of(fit, "shock") == pytest.approx(size, abs=0.03)
    assert fit.posterior["shock"].std() < 0.04


def test_student_t_steps_take_a_sharp_turn_without_a_larger_scale():
    frame = with_added(lambda age, period: 0.5 * np.maximum(period - 6, 0))
    fit, normal = example("student_t", frame), apcstan.fit(frame, seed=1)
    bends = np.diff(mean_of(fit, "period_effect"), 2)
    assert (bends.argmax(), bends.max()) == (5, pytest.approx(0.5, abs=0.06))
    assert mean_of(fit, "period_sd") < 0.6 * mean_of(normal, "period_sd")
    assert fit.own_priors == ("period",)


@METHODS
def test_the_age_trends_example_finds_each_trend(method):
    trend = 0.04 * np.array([1, -1, -1, 1, 1, -1, -1, 1])
    trend = trend - np.polyval(np.polyfit(range(8), trend, 1), range(8))
    frame = with_added(lambda age, period: trend[age.astype(int)] * (period - 5.5) / 2)
    assert mean_of(example("age_trends", frame, method=method), "trend") == pytest.approx(
        trend, abs=0.015
    )


def test_the_loadings_example_finds_each_loading():
    loading, wave = np.linspace(-0.4, 0.4, 8), 0.3 * np.array([1, -1, -1, 1] * 3)
    frame = simulate.table(8, 12, events=20_000)
    age, period = (frame["age"] - 20) // 5, (frame["period"] - 1960) // 5
    frame["truth"] = 1e-3 * np.exp(0.1 * age + (1 + loading[age]) * wave[period])
    frame["events"] = np.random.default_rng(1).poisson(frame["truth"] * frame["exposure"])
    assert mean_of(example("loadings", frame), "loading") == pytest.approx(loading, abs=0.03)


@METHODS
@pytest.mark.parametrize(
    ("counts", "likelihood"),
    [
        ("array[M] int y;", "y ~ poisson_log(log(exposure) + log_rate);"),
        ("vector[M] y;", "target += y' * log_rate - exposure' * exp(log_rate);"),
    ],
)
def test_a_program_needs_only_log_rate(tmp_path, counts, likelihood, method):
    frame, path = simulate.table(4, 4, events=2000), tmp_path / "free.stan"
    path.write_text(
        f"data {{ int N, M; {counts} vector[M] exposure; }}\n"
        f"parameters {{ vector[N] log_rate; }}\nmodel {{ {likelihood} }}"
    )
    fit = apcstan.fit(frame, stan_file=path, method=method, seed=1)
    draws, sd = fit.posterior["log_rate"].values, np.sqrt(special.polygamma(1, frame["events"]))
    exact = special.digamma(frame["events"]) - np.log(frame["exposure"])  # the rates are gamma
    assert (np.abs(draws.mean(axis=(0, 1)) - exact) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.08)
    assert (fit.own_predictor, fit.own_likelihood, fit.own_priors) == (True, False, ("all",))
    fit.save(tmp_path / "fit.nc")
    assert apcstan.load(tmp_path / "fit.nc").rates().equals(fit.rates())
    assert len(apcstan.forecast(fit, 2).rates()) >= 8


KINDS = """  real intercept;  // parameters { real decoy; }
  /* model { ; } */ array[2] matrix[2, 3] grid;
  row_vector[3] row; array[2, 2] real boxes;
  real<lower=-1, upper=3> bounded; simplex[3] shares;
  vector[0] none; array[0] real<lower=0> no_scales; vector<lower=0>[2] positive;"""
PRIORS = """
model {
  for (i in 1:2) for (j in 1:2) for (k in 1:3) grid[i, j, k] ~ normal(100 * i + 10 * j + k, 0.5);
  for (i in 1:2) boxes[i] ~ normal([10 * i + 1, 10 * i + 2], 0.5);
  row ~ normal([1, 2, 3], 0.5); bounded ~ normal(1, 0.2);
  shares ~ dirichlet([20, 30, 50]'); positive ~ gamma([100, 200], 100);"""


@METHODS
def test_every_kind_of_parameter_keeps_its_shape_and_its_distribution(tmp_path, method):
    path = edited(tmp_path, "apc", [("  real intercept;", KINDS), ("\nmodel {", PRIORS)])
    fit = apcstan.fit(simulate.table(), stan_file=path, method=method, seed=1)
    i, j, k = np.indices((2, 2, 3)) + 1
    expected = {
        "grid": (100 * i + 10 * j + k, 0.5),
        "boxes": ([[11, 12], [21, 22]], 0.5),
        "row": ([1, 2, 3], 0.5),
        "bounded": (1, 0.2),
        "shares": ([0.2, 0.3, 0.5], np.sqrt(np.array([0.16, 0.21, 0.25]) / 101)),
        "positive": ([1, 2], np.sqrt([0.01, 0.02])),
    }
    assert not fit.run.notes
    for name, (mean, sd) in expected.items():
        assert (np.abs(mean_of(fit, name) - mean) / sd).max() < 0.15, name
        np.testing.assert_allclose(fit.posterior[name].values.std(axis=(0, 1)), sd, rtol=0.1)


BY_AGE = """data {{ int N, M, A; array[N] int age; array[M] int y; vector[M] exposure; }}
parameters {{ vector[A] level; }}
transformed parameters {{ vector[N] log_rate = level[age]; }}
model {{ y ~ poisson_log(log(exposure) + log_rate); {more} }}"""


@pytest.mark.filterwarnings("ignore::apcstan.DispersionWarning")  # age alone does not fit
@pytest.mark.parametrize("obstacle", ["no peak", "another density"])
def test_a_program_that_cannot_be_rewritten_is_sampled_as_written(tmp_path, monkeypatch, obstacle):
    frame, path, more = simulate.table(4, 4), tmp_path / "mine.stan", ""
    if obstacle == "another density":
        wrong = rewriting._CHANGE.replace("@jacobian =", "@logs = @z[1]; @jacobian =")
        monkeypatch.setattr(rewriting, "_CHANGE", wrong)
    else:
        more = "target += -fmax(abs(spare) - 4, 0);"
    text = BY_AGE.format(more=more)
    if more:  # a parameter whose density is flat on top
        text = text.replace("level; }", "level; real spare; }")
    path.write_text(text + "generated quantities { real top = max(level); }")
    fit = apcstan.fit(frame, stan_file=path, seed=1, engine="stanli")
    assert "sampled as written" in fit.run.notes[0]
    np.testing.assert_array_equal(fit.posterior["top"], fit.posterior["level"].values.max(axis=-1))
    sums = frame.groupby("age").sum()
    exact = np.log(sums["events"] / sums["exposure"]).to_numpy()
    assert mean_of(fit, "level") == pytest.approx(exact, abs=0.005)
    if more:
        with pytest.raises(apcstan.StanError, match="no Laplace approximation"):
            apcstan.fit(frame, stan_file=path, method="laplace")


@pytest.mark.parametrize("with_functions", [False, True])
def test_an_edited_copy_of_the_released_program_gives_the_same_posterior(tmp_path, with_functions):
    frame = simulate.table(events=500, noise=0.05)
    prior = ("normal(intercept_mean, intercept_sd)", "normal(-7, 0.01)")
    new = apcstan.fit(frame, stan_file=edited(tmp_path, "apc", [prior]), family="negbin", seed=1)
    path = edited(tmp_path, ROOT / "tests" / "programs" / "released_apc.stan", [prior])
    if with_functions:
        shutil.copytree(released.LIBRARY / "functions", path.parent / "functions")
    old = apcstan.fit(frame, stan_file=path, family="negbin", seed=2)
    assert not old.run.notes
    assert set(old.posterior) == set(new.posterior)
    for name in ("intercept", "age_effect", "period_effect", "cohort_effect", "overdispersion_sd"):
        assert_same_posterior(old.posterior[name], new.posterior[name])


@pytest.mark.parametrize("with_functions", [False, True])
@pytest.mark.parametrize(
    ("model", "options"),
    [("apc", {}), ("apc", {"family": "negbin"}), ("strata", {"family": "negbin", "strata": "sex"})],
)
def test_a_copy_that_calls_cells_and_smooth_gives_the_same_posterior(
    tmp_path, model, options, with_functions
):
    frame = simulate.table(events=500, noise=0.05 if options else 0)
    if model == "strata":
        women = simulate.table(events=300, noise=0.05, seed=1)
        frame = pd.concat([frame.assign(sex="m"), women.assign(sex="f")])
    path = edited(tmp_path, RELEASED / f"{model}.stan")
    if with_functions:
        shutil.copytree(RELEASED / "functions", path.parent / "functions")
    copy = apcstan.fit(frame, stan_file=path, method="laplace", seed=1, **options)
    shipped = apcstan.fit(frame, method="laplace", seed=1, **options)
    assert (copy.own_predictor, copy.own_likelihood, copy.own_priors) == (False, False, ())
    assert (copy.drift_share, copy.run.notes) == (0.5, ())
    assert ("spaced_smooth" in copy.run.stan_includes["functions/smoothing.stan"]) != with_functions
    for name in shipped.posterior:
        assert_same_posterior(copy.posterior[name], shipped.posterior[name], within=0.02)


def test_a_tally_of_other_events_than_the_likelihoods_is_refused(tmp_path):
    path = edited(tmp_path, "apc", [("y ~ tallied_cells", "y / 0.7 ~ tallied_cells")])
    with pytest.raises(apcstan.StanError, match="The tally is of other events"):
        apcstan.fit(simulate.table(), stan_file=path, family="negbin")
