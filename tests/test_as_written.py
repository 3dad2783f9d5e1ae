"""Sampling a program's own parameters: on request, and where derived coordinates do worse."""

import numpy as np
import pytest
import simulate
from click.testing import CliRunner
from conftest import ROOT, assert_same_posterior, edited, expecting
from edits import KIND_PRIOR, with_term

import apcstan
from apcstan.models import non_centring, preparation
from apcstan.models.bayesian import chains_of
from apcstan.models.model_choice import choose_model
from apcstan.output.cli.main import main
from apcstan.sampling import Options

NON_CENTRED = with_term(
    "vector[A] z; real<lower=0> tau;",
    "tau * z[age] .* (period_midpoint[period] - mean(period_midpoint)) / 10",
    "z ~ std_normal(); tau ~ normal(0, 0.3);",
)
SHORT = {"family": "negbin", "chains": 2, "draws": 500, "seed": 1, "progress": False}


def test_as_written_gives_the_same_posterior_and_is_remembered(tmp_path):
    frame = simulate.table(4, 4, events=500)
    fit = apcstan.fit(frame, prior=KIND_PRIOR, as_written=True, seed=1)
    usual = apcstan.fit(frame, prior=KIND_PRIOR, seed=1)
    for name in ("age_effect", "period_effect", "cohort_effect"):
        assert_same_posterior(fit.posterior[name], usual.posterior[name])
    assert (fit.drift_share, fit.run.warmup, fit.run.notes) == (0.5, 1000, ())
    fit.save(tmp_path / "fit.nc")
    assert "NUTS as written" in repr(apcstan.load(tmp_path / "fit.nc"))
    assert "as written" not in repr(usual)


def test_as_written_is_a_flag_and_is_refused_for_laplace():
    table = str(ROOT / "data" / "fertility_puerto_rico.csv")
    result = CliRunner().invoke(main, ["fit", table, "--as-written", "--method", "laplace"])
    assert result.exit_code == 2
    assert "--as-written is a way to run NUTS" in result.output


def test_a_non_centred_program_does_no_worse_than_as_written(tmp_path, puerto_rico):
    options = SHORT | {"stan_file": edited(tmp_path, "apc", NON_CENTRED), "retry": False}
    fit, plain = (
        expecting(apcstan.ApcWarning, apcstan.fit, puerto_rico, as_written=asked, **options)
        for asked in (False, True)
    )
    assert "sampled as written" in fit.run.notes[0]
    assert fit.diagnostics.divergences <= plain.diagnostics.divergences
    assert fit.diagnostics.min_ess >= plain.diagnostics.min_ess


@pytest.fixture
def funnel(tmp_path):
    """A table, and a non-centred program that has a mode and diverges in derived coordinates."""
    path = tmp_path / "ages.stan"
    path.write_text("""
      data { int N, M, A; array[N] int age; array[M] int y; vector[M] exposure; }
      parameters { real level; vector[A] z; real<lower=0> tau; }
      transformed parameters { vector[N] log_rate = level + tau * z[age]; }
      model {
        y ~ poisson_log(log(exposure) + log_rate);
        level ~ normal(-7, 1);
        z ~ std_normal();
        tau ~ lognormal(-1, 0.3);
      }""")
    return simulate.table(8, 3, events=500, cohort_size=0), path


def test_a_trial_run_that_diverges_sends_a_non_centred_program_as_written(funnel):
    frame, path = funnel
    fit = expecting(apcstan.ApcWarning, apcstan.fit, frame, stan_file=path, retry=False, seed=1)
    assert fit.run.as_written
    assert "it multiplies coefficients by tau" in fit.run.notes[0]


def test_the_retry_falls_back_to_the_program_as_written(funnel, monkeypatch):
    """With no trial run, nothing foresees that the coordinates will fail."""
    monkeypatch.setattr(non_centring, "multiplying_scales", lambda prepared: [])
    frame, path = funnel
    options = {"stan_file": path, "seed": 1}
    first = expecting(apcstan.ApcWarning, apcstan.fit, frame, retry=False, **options)
    assert "try as_written=True" in first.diagnostics.problems[-1]
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, frame, **options)
    assert (first.run.as_written, fit.run.as_written, fit.run.retried) == (False, True, True)
    assert "retried as written" in fit.run.notes[0]
    assert fit.diagnostics.divergences == 0 < first.diagnostics.divergences
    assert fit.diagnostics.min_ess > first.diagnostics.min_ess


def test_laplace_on_a_non_centred_program_is_called_poor(tmp_path):
    changes = with_term(
        "vector[N] z; real<lower=0> tau;", "tau * z", "z ~ std_normal(); tau ~ normal(0, 0.3);"
    )
    path = edited(tmp_path, "apc", changes)
    with pytest.warns(apcstan.ConvergenceWarning, match="multiplies coefficients by tau"):
        apcstan.fit(simulate.table(events=30), stan_file=path, method="laplace", seed=1)


@pytest.mark.parametrize(
    ("declaration", "term", "is_non_centred"),
    [
        ("real tau;", "exp(tau) * z[period]", True),
        ("real<lower=0> tau;", "tau * cumulative_sum(z)[period]", True),
        ("real<lower=0> tau;", "tau + z[period]", False),
        ("real<lower=0> tau;", "log(tau + exp(z[period]))", False),
    ],
)
def test_non_centring_is_told_from_other_uses_of_a_parameter(
    tmp_path, declaration, term, is_non_centred
):
    changes = with_term(
        f"vector[P] z; {declaration}", term, "z ~ std_normal(); tau ~ std_normal();"
    )
    options = {"stan_file": edited(tmp_path, "apc", changes)}
    model, choice = choose_model(apcstan.read(simulate.table()), options)
    prepared = preparation.prepare(choice, model.data, model.guesses, Options(seed=1))
    assert non_centring.multiplying_scales(prepared) == (["tau"] if is_non_centred else [])


def test_transitions_at_the_maximum_depth_are_counted_and_explained(tmp_path):
    """So short a warm-up learns no scales, and a step that suits the one cannot cross the other."""
    path = tmp_path / "scales.stan"
    path.write_text("""
      data { int N; }
      parameters { real narrow, wide; }
      transformed parameters { vector[N] log_rate = rep_vector(narrow, N); }
      model { narrow ~ std_normal(); wide ~ normal(0, 1e5); }""")
    options = {"draws": 50, "warmup": 19, "retry": False, "as_written": True, "seed": 1}
    with pytest.warns(apcstan.ConvergenceWarning, match="cut short at the maximum tree depth"):
        fit = apcstan.fit(simulate.table(), stan_file=path, **options)
    hits = np.sum(chains_of(fit).statistics["tree_depth"] == 10)
    assert fit.diagnostics.depth_hits == hits > 0
    assert f"{hits} at the maximum depth" in repr(fit.diagnostics)
