"""Surveys that sample villages first: `clusters=`."""

import itertools
import runpy
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, expecting
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan

GROUPS = {"age_width": 12, "seed": 1}


def villages(count=240, size=20):
    """`urban` is a village's trait and `x` a respondent's. Neither has an effect."""
    rng = np.random.default_rng(1)
    psu = np.repeat(np.arange(count), size)
    age = 20 + 12 * rng.integers(0, 4, len(psu))
    predictor = rng.normal(0, 0.7, count)[psu] + 0.02 * (age - 45)
    columns = {
        "psu": psu,
        "period": 1990 + 12 * (psu % 4),
        "age": age,
        "urban": rng.integers(0, 2, count)[psu],
        "x": rng.normal(size=len(psu)).round(),
        "w": rng.lognormal(0, 0.4, count)[psu] * rng.lognormal(0, 0.4, len(psu)),
        "binomial": 1 * (rng.random(len(psu)) < 1 / (1 + np.exp(-predictor))),
        "poisson": rng.poisson(np.exp(predictor)),
        "normal": predictor + rng.normal(0, 0.5, len(psu)),
    }
    return pd.DataFrame(columns)


def words(result):
    return " ".join(repr(result).split())


def sds(fit):
    return fit.effects().set_index("label")["sd"]


def reference(family, weights):
    """From R, on `villages()`, with `weights` as ~w or a column of ones:

    options(contrasts = c("contr.sum", "contr.poly"))
    SE(svyglm(y ~ factor(age) + factor(period) + urban + x, svydesign(~psu, weights, data), family))
    """
    table = pd.read_csv(ROOT / "tests" / "reference" / "svyglm_clusters.csv", keep_default_na=False)
    rows = table[(table["family"] == family) & (table["weights"] == (weights or ""))]
    return rows.set_index("label")["se"]


@pytest.fixture(scope="module")
def clustered():
    options = {"covariates": ["urban", "x"], "prior": "rw2", "drift_share": 0.25, "draws": 500}
    return apcstan.regress(villages(), "binomial", clusters="psu", **options, **GROUPS)


@pytest.mark.parametrize(
    ("family", "weights", "method"),
    [
        ("binomial", None, "nuts"),
        ("binomial", "w", "laplace"),
        ("poisson", "w", "laplace"),
        ("normal", None, "laplace"),  # where the clusters make the error of x smaller
    ],
)
def test_standard_errors_match_r_svyglm(family, weights, method):
    options = {"family": family, "weights": weights, "method": method, **GROUPS}
    fit = apcstan.regress(
        villages(),
        family,
        terms="ap",
        prior="flat",
        covariates=["urban", "x"],
        clusters="psu",
        **options,
    )
    expected = reference(family, weights)
    assert len(expected) == 9
    np.testing.assert_allclose(sds(fit)[expected.index], expected, rtol=0.1)


def test_smoothing_and_a_drift_share_leave_a_covariate_its_design_error(clustered):
    expected = reference("binomial", None)[["urban", "x"]]
    np.testing.assert_allclose(sds(clustered)[expected.index], expected, rtol=0.1)
    curves = clustered.curves()
    period, cohort = (
        np.polyfit(curves.midpoints[term], curves.draws[term].T, 1)[0]
        for term in ("period", "cohort")
    )
    np.testing.assert_allclose(period, 0.25 * (period + cohort), atol=1e-12)
    np.testing.assert_allclose(curves.draws["age"].sum(axis=1), 0, atol=1e-10)


def test_a_covariate_in_dollars_has_the_error_that_it_has_in_trillions():
    rows = villages().assign(urban=lambda rows: 1e14 * rows["urban"])
    options = {"terms": "ap", "prior": "flat", "covariates": ["urban", "x"], **GROUPS}
    errors = sds(apcstan.regress(rows, "binomial", clusters="psu", **options))
    errors["urban"] *= 1e14
    expected = reference("binomial", None)
    np.testing.assert_allclose(errors[expected.index], expected, rtol=0.1)


def test_a_mean_of_few_clusters_has_the_textbook_standard_error():
    rows = villages(count=12).assign(period=2000)
    fit = apcstan.regress(
        rows, "normal", family="normal", terms="", clusters="psu", seed=1, draws=4000
    )
    means = rows.groupby("psu")["normal"].mean()
    assert sds(fit)["intercept"] == pytest.approx(means.std() / np.sqrt(12), rel=0.02)


@settings(max_examples=3, deadline=None)
@given(st.integers(2, 9))
def test_copying_every_respondent_within_their_cluster_adds_no_precision(copies):
    rows = villages(count=40, size=4).assign(n=copies)
    options = {"family": "normal", "terms": "", "covariates": "x", "clusters": "psu", "seed": 1}
    once = apcstan.regress(rows, "normal", **options)
    copied = apcstan.regress(rows, "normal", weights="n", weight_kind="frequency", **options)
    np.testing.assert_allclose(sds(copied), sds(once), rtol=0.06)


def test_overdispersion_that_the_clusters_allow_for_draws_no_warning():
    rows = villages().assign(count=lambda rows: 3 * rows["poisson"])
    options = {"family": "poisson", "terms": "", "draws": 50, "seed": 1}
    with pytest.warns(apcstan.DispersionWarning, match="too narrow"):
        apcstan.regress(rows, "count", **options)
    assert apcstan.regress(rows, "count", clusters="psu", **options).problems == ()


def test_the_printed_fit_says_what_is_taken_as_independent(clustered):
    assert "intervals allow for 240 clusters of psu " in words(clustered)
    assert clustered.abic is None
    plain = apcstan.regress(villages(), "binomial", terms="a", draws=50, **GROUPS)
    assert "respondents are taken as independent" in words(plain)


def test_codes_that_restart_in_each_wave_are_told_apart_by_a_second_column():
    rows = villages().assign(code=lambda rows: rows["psu"] // 4)
    options = {"terms": "a", "draws": 50, **GROUPS}
    alone = apcstan.regress(rows, "binomial", clusters="code", **options)
    assert "each of the 60 that recur in several periods is taken as one" in words(alone)
    both = apcstan.regress(rows, "binomial", clusters=["period", "code"], **options)
    np.testing.assert_allclose(
        sds(both), sds(apcstan.regress(rows, "binomial", clusters="psu", **options))
    )


def test_a_trait_of_three_clusters_is_named_and_its_interval_does_not_collapse():
    rows = villages().assign(rare=lambda rows: rows["psu"] < 3, lone=lambda rows: rows["psu"] == 7)
    options = {"family": "normal", "terms": "a", "covariates": ["rare", "lone", "urban"], **GROUPS}
    with pytest.warns(apcstan.DispersionWarning, match=r"inform rare\S*, lone\S*: .* 1 cluster,"):
        fit = apcstan.regress(rows, "normal", clusters="psu", **options)
    assert "too narrow" in fit.problems[0]
    # The fit passes through a lone cluster, whose residuals then sum to 0.
    assert sds(fit).filter(like="lone").item() > 0.9 * np.hypot(0.7, 0.5) / np.sqrt(20)


def test_a_saved_fit_keeps_its_clusters(clustered, tmp_path):
    clustered.save(tmp_path / "fit.nc")
    loaded = apcstan.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(clustered)
    with pytest.warns(apcstan.ApcWarning, match="cluster as independent"):
        assert "log_likelihood" not in loaded.to_arviz()


def edited(tmp_path, old, new):
    shutil.copytree(ROOT / "stan", tmp_path, dirs_exist_ok=True)
    program = tmp_path / "regression.stan"
    assert old in program.read_text()
    program.write_text(program.read_text().replace(old, new))
    return program


def test_an_edited_prior_that_pins_a_coefficient_is_not_widened(tmp_path):
    prior = "coefficient ~ normal(coefficient_mean, coefficient_sd);"
    program = edited(tmp_path, prior, f"{prior} coefficient[2] ~ normal(0, 0.001);")
    options = {"terms": "ap", "prior": "flat", "covariates": ["urban", "x"], **GROUPS}
    fit = apcstan.regress(villages(), "binomial", clusters="psu", stan_file=program, **options)
    assert sds(fit)["urban"] == pytest.approx(0.001, rel=0.1)
    periods = reference("binomial", None).filter(regex="^(19|20)\\d\\d")
    np.testing.assert_allclose(sds(fit)[periods.index], periods, rtol=0.1)


def test_an_edited_predictor_is_refused(tmp_path):
    program = edited(tmp_path, "log_rate = X * coefficient;", "log_rate = 2 * X * coefficient;")
    with pytest.raises(apcstan.InputError, match="has its own predictor"):
        apcstan.regress(villages(), "binomial", clusters="psu", stan_file=program, **GROUPS)


@pytest.mark.parametrize(
    ("function", "clusters", "message"),
    [
        ("select", "psu", "cannot allow for clusters.*regress"),
        ("regress", "pus", "Cannot find one cluster column 'pus'"),
        ("regress", "same", "one cluster"),
        ("ccrem", "binomial", "is the outcome"),
    ],
)
def test_clusters_that_cannot_serve_are_refused(function, clusters, message):
    with pytest.raises(apcstan.InputError, match=message):
        getattr(apcstan, function)(villages().assign(same=1), "binomial", clusters=clusters)


def test_a_row_without_a_cluster_is_left_out_with_a_warning():
    rows = villages().astype({"psu": float})
    rows.loc[:4, "psu"] = np.nan
    with pytest.warns(apcstan.DataWarning, match=r"5 rows of 4,800 left out .*psu in 5"):
        apcstan.regress(rows, "binomial", terms="", clusters="psu", draws=50, seed=1)


@pytest.mark.calibration
def test_intervals_and_bounds_cover_in_clustered_surveys(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
    script = runpy.run_path(str(ROOT / "scripts" / "calibrations" / "surveys.py"))
    tasks = itertools.product(["the same, weighted"], [1], range(60))
    rows = pd.DataFrame(expecting(apcstan.ApcWarning, script["judge"], task) for task in tasks)
    assert script["failures"](rows.groupby("design").mean()) == []
