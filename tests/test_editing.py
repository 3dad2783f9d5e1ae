"""Edited Stan programs, and the engines that run them."""

import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import simulate
from conftest import ROOT, edited, expecting
from scipy import stats

import apcstan
from apcstan.models import programs

OUTLIER = [
    ("\ndata {", "\ndata {\n  int odd_cell;"),
    ("  real intercept;", "  real intercept;\n  real excess;"),
    ("}\nmodel {", "  log_rate[odd_cell] += excess;\n}\nmodel {\n  excess ~ normal(0, 2);"),
]


def test_rates_dispersion_and_loo_follow_an_edit(tmp_path, engine):
    frame = simulate.table(events=2000)
    frame.loc[30, "events"] *= 2
    with pytest.warns(apcstan.DispersionWarning):
        plain = apcstan.fit(frame, seed=1, engine=engine)
    path = edited(tmp_path, "apc", OUTLIER)
    fit = apcstan.fit(frame, stan_file=path, stan_data={"odd_cell": 31}, seed=1, engine=engine)
    assert float(fit.posterior["excess"].mean()) == pytest.approx(np.log(2), abs=0.06)
    assert fit.rates().loc[30, "mean"] == pytest.approx(fit.table.value[30], rel=0.01)
    assert fit.diagnostics.dispersion < 1.5 < 10 < plain.diagnostics.dispersion
    assert (fit.own_predictor, fit.own_likelihood) == (True, False)
    mean = frame["exposure"].to_numpy() * np.exp(fit.posterior["log_rate"].values)
    expected = stats.poisson.logpmf(frame["events"], mean)
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["events"], expected, rtol=1e-8)
    fit.save(tmp_path / "fit.nc")
    path.unlink()
    assert apcstan.load(tmp_path / "fit.nc").rates().equals(fit.rates())


def test_a_copy_of_a_smaller_model_is_recognised(tmp_path, engine):
    frame, path = simulate.table(cohort_size=0), edited(tmp_path, "ap")
    copy = apcstan.fit(frame, stan_file=path, seed=1, engine=engine)
    original = apcstan.fit(frame, "ap", seed=1, engine=engine)
    assert (copy.model, copy.own_predictor) == ("ap", False)
    np.testing.assert_allclose(copy.rates()["mean"], original.rates()["mean"], rtol=0.005)
    quick = apcstan.fit(frame, stan_file=path, method="laplace", seed=1)
    np.testing.assert_allclose(quick.rates()["mean"], original.rates()["mean"], rtol=0.005)


STUDENT = (
    "y ~ tallied_cells(counts, family, exposure, log_rate[observed], noise_sd);",
    "y ~ student_t(4, log_rate[observed], noise_sd[1]);",
)
LOG_LIK = """generated quantities {
  vector[M] log_lik;
  for (m in 1:M) log_lik[m] = student_t_lpdf(y[m] | 4, log_rate[observed[m]], noise_sd[1]);
}"""


def test_a_new_likelihood_uses_its_own_log_lik_or_has_none(tmp_path):
    frame, options = simulate.table(), {"family": "normal", "seed": 1, "engine": "stanli"}
    without = apcstan.fit(frame, stan_file=edited(tmp_path, "a", [STUDENT]), **options)
    with pytest.warns(apcstan.ApcWarning, match="Add vector.M. log_lik"):
        assert not hasattr(without.to_arviz(), "log_likelihood")
    assert (without.own_likelihood, without.own_priors) == (True, ())
    fit = apcstan.fit(frame, stan_file=edited(tmp_path, "a", [STUDENT], LOG_LIK), **options)
    sd = fit.posterior["residual_sd"].values[..., None]
    expected = stats.t.logpdf(np.log(fit.table.value), 4, fit.posterior["log_rate"], sd)
    np.testing.assert_allclose(fit.to_arviz().log_likelihood["y"], expected, rtol=1e-8)


def test_an_edit_that_replaces_the_drift_constraint_is_not_overruled(tmp_path):
    old = "(1 - drift_share) * period_slope - drift_share * cohort_slope ~ normal(0,"
    path = edited(tmp_path, "apc", [(old, "period_slope ~ normal(0.06,")])
    fit = apcstan.fit(simulate.table(), stan_file=path, seed=1, engine="stanli")
    period = fit.effects().query("term == 'period'")
    assert np.polyfit(period["midpoint"], period["mean"], 1)[0] == pytest.approx(0.06, abs=0.001)
    assert fit.drift_share is None


def test_a_syntax_error_names_the_file_and_line(tmp_path, engine):
    path = edited(tmp_path, "a", [("log_rate = intercept", "log_rate = thetta")])
    line = next(n for n, text in enumerate(path.read_text().split("\n"), 1) if "thetta" in text)
    with pytest.raises(apcstan.StanError, match=rf"mine\.stan', line {line},"):
        apcstan.fit(simulate.table(), stan_file=path, engine=engine)


def test_missing_or_unwanted_stan_data_are_named(tmp_path, engine):
    frame, path = simulate.table(), edited(tmp_path, "apc", OUTLIER)
    with pytest.raises(apcstan.StanError, match=r"(?s)(?=.*odd_cell)(?=.*mine\.stan'?, line \d+)"):
        apcstan.fit(frame, stan_file=path, engine=engine)
    with pytest.raises(apcstan.InputError, match="It expects: odd_cell"):
        apcstan.fit(frame, stan_file=path, stan_data={"odd_cel": 1}, engine=engine)
    with pytest.raises(apcstan.InputError, match="supplies itself"):
        apcstan.fit(frame, stan_file=path, stan_data={"N": 1}, engine=engine)


def test_an_edit_made_in_place_is_followed(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "stan", tmp_path / "stan")
    path = tmp_path / "stan" / "a.stan"
    path.write_text(path.read_text().replace("log_rate = intercept", "log_rate = 1 + intercept"))
    monkeypatch.setattr(programs, "bundled", lambda folder: tmp_path / folder)
    frame = simulate.table()
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, frame, "a", seed=1, engine="stanli")
    expected = (fit.rates()["mean"] * frame["exposure"]).sum()
    assert expected == pytest.approx(frame["events"].sum(), rel=0.01)


@pytest.mark.parametrize("in_place", [False, True])
def test_an_edited_prior_is_not_printed_as_the_shipped_one(tmp_path, monkeypatch, in_place):
    frame, options = simulate.table(), {"method": "laplace", "seed": 1}
    shipped = apcstan.fit(frame, **options)
    path = edited(tmp_path, "apc", [("scaled_beta2(period_precision)", "lognormal(-5, 0.1)")])
    if in_place:
        shutil.copytree(ROOT / "stan", tmp_path / "stan")
        shutil.copy(path, tmp_path / "stan" / "apc.stan")
        monkeypatch.setattr(programs, "bundled", lambda folder: tmp_path / folder)
    fit = apcstan.fit(frame, stan_file=None if in_place else path, **options)
    assert (shipped.own_priors, fit.own_priors, fit.own_likelihood) == ((), ("period",), False)
    assert re.search(r"period +as written in the program", repr(fit))
    assert "as written" not in repr(shipped)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize(
    ("changes", "own"),
    [
        ([], ()),
        ([("normal(intercept_mean, intercept_sd)", "normal(0, 5)")], ("intercept",)),
        ([("normal(0, slope_sd)", "normal(0, 1)")], ("slopes",)),
    ],
)
def test_a_vague_prior_is_seen_beside_huge_counts(tmp_path, family, changes, own):
    china = apcstan.datasets.world_fertility().query("place == 'China'")
    options = {"stan_file": edited(tmp_path, "apc", changes), "method": "laplace", "seed": 1}
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, china, family=family, **options)
    assert (fit.own_priors, fit.own_likelihood, fit.own_predictor) == (own, False, False)


def test_an_include_in_the_working_folder_is_followed_and_saved(tmp_path, monkeypatch):
    changes = [
        ("\nmodel {", "\nmodel {\n#include pin.stan\n"),
        ("real intercept;", "real intercept, b;"),
    ]
    path, keys = edited(tmp_path, "ap", changes), set()
    monkeypatch.chdir(tmp_path)
    for centre in (3, 7):
        (tmp_path / "pin.stan").write_text(f"b ~ normal({centre}, 0.1);\n")
        fit = apcstan.fit(simulate.table(cohort_size=0), stan_file=path, seed=1, engine="stanli")
        assert float(fit.posterior["b"].mean()) == pytest.approx(centre, abs=0.02)
        keys.add(programs.choose("ap", path).program.fingerprint("an engine"))
    assert len(keys) == 2
    fit.save("fit.nc")
    (tmp_path / "pin.stan").unlink()
    assert apcstan.load("fit.nc").run.stan_includes["pin.stan"] == "b ~ normal(7, 0.1);\n"


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_generated_quantities_agree_with_the_reported_effects(tmp_path, method):
    more = "generated quantities { vector[P] ratio = exp(period_effect); real cell = intercept; }"
    path = edited(tmp_path, "apc", more=more)
    draws = apcstan.fit(simulate.table(), stan_file=path, method=method, seed=1).posterior
    np.testing.assert_allclose(draws["ratio"], np.exp(draws["period_effect"].values), rtol=1e-10)
    np.testing.assert_allclose(draws["period_effect"].values.mean(axis=-1), 0, atol=1e-12)


def test_a_parameter_may_be_named_cell(tmp_path):
    changes = [("real intercept;", "real intercept; vector[2] cell;")]
    changes += [("\nmodel {", "\nmodel { cell ~ normal([1, 2], 0.1);")]
    path = edited(tmp_path, "apc", changes)
    fit = apcstan.fit(simulate.table(), stan_file=path, method="laplace", seed=1)
    assert fit.posterior["cell"].values.mean(axis=(0, 1)) == pytest.approx([1, 2], abs=0.01)


def test_a_transposed_matrix_is_refused_and_the_right_one_arrives_in_order(tmp_path):
    more = "generated quantities { matrix[2, 3] seen = W; }"
    path = edited(tmp_path, "apc", [("\ndata {", "\ndata { matrix[2, 3] W;")], more)
    frame, given = simulate.table(), np.arange(6.0).reshape(2, 3)
    with pytest.raises(apcstan.InputError, match=r"shape \(3, 2\).*declares \(2, 3\)"):
        apcstan.fit(frame, stan_file=path, stan_data={"W": given.T})
    fit = apcstan.fit(frame, stan_file=path, stan_data={"W": given}, method="laplace", seed=1)
    np.testing.assert_array_equal(fit.posterior["seen"][0, 0], given)


@pytest.mark.parametrize(
    ("function", "call"),
    [
        ("normal_rng", "normal_rng(0, -age_sd)"),
        ("hypergeometric_rng", "hypergeometric_rng(2, 3, 4)"),
    ],
)
def test_a_generated_quantity_that_cannot_be_had_is_named_with_its_line(tmp_path, function, call):
    path = edited(tmp_path, "apc", more=f"generated quantities {{\n  real x = {call};\n}}")
    line = path.read_text().count("\n")
    with pytest.raises(
        apcstan.StanError, match=rf"(?s)(?=.*{function})(?=.*mine.stan'?, line {line})"
    ):
        apcstan.fit(simulate.table(), stan_file=path, engine="stanli")


def test_a_large_fit_keeps_no_log_rate_that_its_effects_give(tmp_path):
    frame, options = simulate.table(50, 51, width=1), {"method": "laplace", "seed": 1}
    for path in (None, edited(tmp_path, "apc")):
        fit = apcstan.fit(frame, stan_file=path, **options)
        assert "log_rate" not in fit.posterior
        assert np.median(np.abs(fit.rates()["mean"] / frame["truth"] - 1)) < 0.02


def test_two_processes_share_one_cache(tmp_path, monkeypatch, engine):
    monkeypatch.setenv("APCSTAN_CACHE", str(tmp_path))
    code = (
        "import apcstan; print(apcstan.fit(apcstan.datasets.puerto_rico(), 'a', family='negbin', "
        f"seed=1, engine={engine!r}).effects()['mean'][0])"
    )
    runs = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in "ab"]
    first, second = (float(run.communicate()[0]) for run in runs)
    assert first == second
    if engine == "cmdstan":
        assert len([path for path in tmp_path.glob("cmdstan/*") if path.suffix != ".lock"]) == 1
