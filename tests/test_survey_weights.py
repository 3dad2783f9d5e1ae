import runpy

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan.surveys import sample

SIMULATION = runpy.run_path(str(ROOT / "scripts" / "survey_weights.py"))
OPTIONS = {"age_width": 12, "seed": 1}
FUNCTIONS = ["regress", "select", "ccrem", "ccfem"]


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.calibration
@pytest.mark.parametrize("design", ["varying", "grossed"])
def test_weights_invent_no_period_or_cohort_effect(design):
    found = pd.DataFrame([SIMULATION["trial"](design, seed) for seed in range(8)])
    assert found["age alone"].sum() >= 6
    assert found["apc"].mean() > 0.83


@given(st.integers(0, 999))
def test_each_wave_sums_to_its_kish_size_whatever_its_unit(seed):
    rng = np.random.default_rng(seed)
    wave = rng.integers(0, 3, 60)
    frame = pd.DataFrame({"age": 30, "year": 2000 + wave, "y": rng.normal(size=60)})
    w = rng.lognormal(size=60)
    frame["w"] = w * 10.0 ** rng.integers(-3, 7, 3)[wave]
    used = sample.prepare(frame, "y", "normal", [], weights="w").weight
    for own in (wave == k for k in range(3)):
        kish = w[own].sum() ** 2 / (w[own] ** 2).sum()
        np.testing.assert_allclose(used[own], kish * w[own] / w[own].sum())


def test_interviews_on_different_days_keep_their_weights():
    days = pd.date_range("2001-01-01", periods=4)
    frame = pd.DataFrame({"age": 30, "period": days, "y": [0, 1, 0, 1], "w": [1, 3, 1, 3]})
    used = sample.prepare(frame, "y", "binomial", [], weights="w").weight
    np.testing.assert_allclose(used, [0.4, 1.2, 0.4, 1.2])


@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_weighted_mean_has_the_standard_error_of_the_design(method):
    rng = np.random.default_rng(1)
    y, w = rng.normal(size=4000), rng.lognormal(0, 0.83, 4000)
    frame = pd.DataFrame({"age": 30, "year": 2000, "y": y, "w": w})
    fit = apcstan.regress(frame, "y", family="normal", terms="", weights="w", method=method, seed=1)
    mean = np.average(y, weights=w)
    sandwich = np.sqrt(np.sum((w * (y - mean)) ** 2)) / w.sum()
    assert fit.effects()["sd"][0] == pytest.approx(sandwich, rel=0.08)
    assert fit.diagnostics.dispersion == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", ["binomial", "negbin", "normal"])
def test_frequency_weights_give_the_fit_of_the_repeated_rows(women, family):
    outcome = "many" if family == "binomial" else "kids"
    rows = women[::8].assign(n=lambda rows: 1 + rows["kids"] % 3)
    options = {"family": family, "covariates": ["education"], "age_degree": 2, **OPTIONS}
    short = apcstan.regress(rows, outcome, weights="n", weight_kind="frequency", **options)
    long = apcstan.regress(rows.loc[rows.index.repeat(rows["n"])], outcome, **options)
    pd.testing.assert_frame_equal(short.effects(), long.effects(), atol=1e-4)
    assert short.abic == pytest.approx(long.abic, abs=0.01)
    assert short.diagnostics.dispersion == pytest.approx(long.diagnostics.dispersion, rel=1e-3)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("kind", "phrase"),
    [("survey", "Kish effective size, 9,120 in all"), ("frequency", "for 18,240 respondents")],
)
def test_a_result_says_how_it_was_weighted(women, name, kind, phrase, tmp_path):
    options = {"weights": "w", "weight_kind": kind, **OPTIONS}
    result = getattr(apcstan, name)(women.assign(w=2), "many", **options)
    assert phrase in words(result)
    assert ("are whole numbers" in words(result)) == (kind == "survey")
    getattr(result, "best", result).save(tmp_path / "fit.nc")
    assert phrase in words(apcstan.load(tmp_path / "fit.nc"))


def test_a_saved_fit_with_weights_of_mean_one_says_so_even_when_saved_again(tmp_path):
    fit = apcstan.load(ROOT / "tests" / "saved" / "v1_survey_weighted.nc")
    fit.save(tmp_path / "again.nc")
    for each in (fit, apcstan.load(tmp_path / "again.nc")):
        assert "weighted by w, scaled to a mean of 1" in words(each)
    assert "weighted" not in words(apcstan.load(ROOT / "tests" / "saved" / "v1_survey.nc"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w", "weight_kind": "frequency"}, "'w' has 1.5.*whole number"),
        ({"weight_kind": "frequency"}, "Name the column"),
        ({"weights": "w", "weight_kind": "frequence"}, "Did you mean 'frequency'"),
    ],
)
def test_weights_that_are_not_of_their_kind_are_refused(women, options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.regress(women.assign(w=1.5), "many", **options)


def spoiled(women, column, value, rows=1):
    return women.assign(**{column: women[column].astype(int).mask(women.index < rows, value)})


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(
    ("column", "value", "rows"),
    [("age", 999, 1), ("year", 9999, 900), ("year", 98, 1), ("year", 1900, 3), ("year", 2091, 1)],
)
def test_an_impossible_age_or_a_stray_year_is_refused(women, name, column, value, rows):
    with pytest.raises(apcstan.InputError, match=rf"'{column}' has {value} \(row 0\)"):
        getattr(apcstan, name)(spoiled(women, column, value, rows), "many", **OPTIONS)


def test_ages_leaves_out_a_code_for_no_answer(women):
    fit = apcstan.regress(spoiled(women, "age", 999), "many", terms="a", ages=(18, 89), **OPTIONS)
    assert "1 row outside ages 18 to 89" in words(fit)


def test_an_age_of_99_far_above_the_rest_is_doubted(women):
    with pytest.warns(apcstan.DataWarning, match="has 99, and no other age above 89"):
        apcstan.regress(spoiled(women, "age", 99), "many", terms="a", **OPTIONS)


def test_two_digit_years_that_cross_a_century_are_refused(women):
    with pytest.raises(apcstan.InputError, match=r"'year' has 2 .*in full"):
        apcstan.regress(women.assign(year=women["year"] % 100), "many", **OPTIONS)


def test_whole_surveys_a_century_apart_are_kept(women):
    frame = women.assign(year=np.where(women["year"] == 1974, 1874, women["year"]))
    assert "1874" in apcstan.regress(frame, "many", **OPTIONS).effects()["label"].tolist()
