"""The warnings that misfit lasts, and that an age's own slope contradicts its local drift."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, misfitting, outside

import apcstan

QUICK = {"method": "laplace", "draws": 100, "seed": 1}
NEGBIN = QUICK | {"family": "negbin"}


def deaths(correlation=0.0, sd=0.04, seed=0, ages=9, periods=30, exposure=2e6, own_slope=0.0):
    """A drift of -1% and AR(1) noise. The fourth age has `own_slope` more."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.arange(periods)[:, None] - np.arange(periods))
    noise = sd * rng.multivariate_normal(np.zeros(periods), correlation**lags, ages)
    row, column = np.indices(noise.shape).reshape(2, -1)
    width = 5 if ages < 20 else 1
    slope = -0.01 + own_slope * (row == 3)
    log_rate = -7.8 + 3.2 * row / ages + slope * (column - periods / 2) + noise.ravel()
    cells = {"age": 10 + width * row, "period": 1990 + column, "exposure": exposure}
    return pd.DataFrame(cells | {"events": rng.poisson(exposure * np.exp(log_rate))})


def heard(function, *args, **options):
    """The result, and the text of each warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", apcstan.DispersionWarning)
        result = function(*args, **options)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("correlation", [-0.4, 0, 0.4])
def test_persistence_is_the_correlation_of_the_noise(correlation):
    cells = deaths(correlation, ages=15, periods=60, exposure=1e9)
    fit, said = heard(apcstan.fit, cells, **NEGBIN)
    assert fit.diagnostics.persistence == pytest.approx(correlation, abs=0.1)
    assert len(said) == (correlation > 0)
    assert fit.problems == tuple(said)
    assert not fit.diagnostics.overdispersed


def test_the_correlation_that_fitting_induces_is_taken_out():
    """An age's mean over five periods leaves its residuals a correlation of -1/5."""
    row, column = np.indices((300, 5)).reshape(2, -1)
    score = np.random.default_rng(0).normal(size=1500) + 20 * np.cos(row**2)
    cells = pd.DataFrame({"age": row / 4, "period": 2000 + column, "score": score})
    fit = apcstan.fit(cells, "a", outcome="score", **QUICK)
    residuals = (fit.table.value - fit.rates()["mean"].to_numpy()).reshape(5, 300)
    raw = np.sum(residuals[1:] * residuals[:-1]) / np.sum(residuals**2)
    assert raw == pytest.approx(-0.2, abs=0.06)
    assert fit.diagnostics.persistence == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.parametrize("seed", range(4))
def test_one_warning_gives_the_advice_that_ends_all_warnings(correlation, seed):
    """The tables are short, so that the two families could disagree about them."""
    cells = deaths(correlation, 0.1, seed, ages=7, periods=9)
    _, (advice,) = heard(apcstan.fit, cells, **QUICK)
    assert 'family="negbin"' in advice
    interaction = "interaction=True" in advice
    assert correlation or not interaction
    assert apcstan.fit(cells, family="negbin", interaction=interaction, **QUICK).problems == ()


def test_the_advice_suits_the_fit_that_gets_it():
    cells = deaths(0.8)
    both = pd.concat([cells.assign(area="N"), deaths(0.8, seed=1).assign(area="S")])
    _, (of_strata,) = heard(apcstan.fit, both, strata="area", **NEGBIN)
    assert "each stratum alone, picked with where=" in of_strata
    _, (of_ap,) = heard(apcstan.fit, cells, "ap", **NEGBIN)
    assert 'model="apc" with interaction=True' in of_ap
    _, (of_batch,) = heard(apcstan.fit_many, both, "area", workers=1, **QUICK)
    assert 'Try family="negbin" and interaction=True' in of_batch


def test_compare_cautions_and_does_not_warn_of_what_it_has_no_option_for():
    result = apcstan.compare(deaths(0.8), **NEGBIN)
    assert any("use fit with interaction=True" in text for text in result.cautions())


@pytest.mark.parametrize("maker", ["fit", "glm"])
def test_an_age_with_a_slope_of_its_own_is_named_with_that_slope(maker):
    cells = deaths(sd=0, periods=50, own_slope=0.015, exposure=2e8).query("period % 5 == 0")
    if maker == "fit":
        fit = misfitting(apcstan.fit, cells, **NEGBIN)
    else:
        fit = apcstan.glm(cells, family="quasipoisson")
    functions, (said,) = heard(apcstan.estimable, fit)
    assert "a year: 25-29 (+0.5 against -" in said
    assert said in functions.problems
    assert "contradicts" in repr(functions)


def test_us_births_at_25_to_29_get_their_own_slope_with_an_interaction():
    table = apcstan.read(outside("series/fert_usa.csv"), age_width=5, periods=(1970, 2014))
    cells = table.to_frame().query("age == '25-29'")
    slope = 100 * np.polyfit(np.arange(45), np.log(cells["events"] / cells["exposure"]), 1)[0]
    _, (said,) = heard(apcstan.estimable, misfitting(apcstan.fit, table, **NEGBIN))
    assert f"25-29 ({slope:+.2f} against" in said
    fit = apcstan.fit(table, family="negbin", interaction=True, **QUICK)
    assert apcstan.estimable(fit).local_drift["mean"][2] == pytest.approx(slope, abs=0.01)


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("options", "tables"),
    [
        ({"ages": 100, "periods": 12}, 20),
        ({"ages": 9, "periods": 12, "exposure": 3e3}, 40),
        ({"ages": 9, "periods": 12, "sd": 0}, 40),
    ],
)
def test_true_apc_tables_seldom_get_either_warning(options, tables):
    alarms = 0
    for seed in range(tables):
        cells = deaths(seed=seed, **options)
        born = cells["period"] - cells["age"]
        cells["exposure"] *= np.exp(0.2 * np.sin(born / 9) + 0.1 * np.cos(cells["period"] / 2))
        fit, said = expecting(apcstan.ConvergenceWarning, heard, apcstan.fit, cells, **NEGBIN)
        alarms += any("interaction" in text for text in said + heard(apcstan.estimable, fit)[1])
    assert alarms <= 1
