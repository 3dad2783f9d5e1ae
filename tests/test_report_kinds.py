"""What each kind of report says first. The expected figures are those of the simulations."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from conftest import expecting

import apcstan

QUICK = {"method": "laplace", "seed": 1, "draws": 200}
MARKUP = "<b>A$x_{"


def table(drift=-0.02, ages=7, wave=0.0, last=1.0):
    """Poisson counts for single years, whose log rate changes by `drift` a year."""
    age, year = (v.ravel() for v in np.meshgrid(np.arange(30, 30 + ages), np.arange(2000, 2021)))
    eta = -4 + 0.05 * (age - 30) + drift * (year - 2000) + wave * np.sin(year / 2)
    events = np.random.default_rng(1).poisson(1e6 * np.exp(eta) * np.where(year == 2020, last, 1))
    return pd.DataFrame({"age": age, "period": year, "events": events, "exposure": 1e6})


def respondents(drift):
    rng = np.random.default_rng(2)
    age, year = rng.integers(20, 60, 8000), rng.choice(np.arange(1980, 2020, 5), 8000)
    chance = 1 / (1 + np.exp(-np.sin(age / 6) - drift * (year - 2000)))
    town = rng.choice(["no", MARKUP], 8000)
    return pd.DataFrame({"age": age, "period": year, MARKUP: rng.random(8000) < chance, "t": town})


@pytest.fixture
def read(tmp_path):
    """The text of a report's first section, and its whole source."""

    def read(result):
        page = apcstan.report(result, tmp_path / "r.html", overwrite=True).read_text("utf-8")
        assert "<b>" not in page
        first = re.search(r'<section id="answer">(.*?)</section>', page, re.DOTALL)[1]
        return html.unescape(re.sub("<[^>]*>", "", first)), page

    return read


def test_a_page_is_titled_by_what_was_selected_and_says_which_ages_it_shows(read, tmp_path):
    both = pd.concat([table(ages=12).assign(place=name, sex=1) for name in ("Spain", MARKUP)])
    both.to_csv(tmp_path / "world.csv", index=False)
    page = read(apcstan.fit(tmp_path / "world.csv", where={"place": "Spain"}, **QUICK))[1]
    assert "<h1>Spain</h1>" in page
    assert "Only 8 of the 12 age groups are shown." in page
    page = read(apcstan.glm(tmp_path / "world.csv", where={"place": MARKUP, "sex": 1}))[1]
    assert f"<h1>{html.escape(MARKUP)}, sex 1</h1>" in page


def test_the_slider_shows_all_seven_ages_of_childbearing(read, negbin_fit):
    page = read(negbin_fit)[1]
    chart = re.search(r'<svg id="fitted-rates".*?</figure>', page, re.DOTALL)[0]
    assert chart.count("<polyline") == 7
    assert re.findall(r">([\d-]+)</span>", chart) == [
        f"{age}-{age + 4}" for age in range(15, 50, 5)
    ]
    assert "age groups are shown" not in page


@pytest.mark.parametrize(
    ("wave", "phrases"),
    [(0.1, ["(period) than", "evidence is strong"]), (0, ["Neither", "enough to be chance"])],
)
def test_a_verdict_comes_with_its_strength(read, wave, phrases):
    first = read(expecting(apcstan.ApcWarning, apcstan.compare, table(wave=wave), **QUICK))[0]
    assert [phrase for phrase in phrases if phrase not in first] == []


def test_a_forecast_gives_its_figure_its_shock_and_its_own_method(read):
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, table(last=1.4), **QUICK)
    with pytest.warns(apcstan.ApcWarning, match="above the trend"):
        first, page = read(apcstan.forecast(fit, 2))
    assert "Warning. The rates of 2020 lie" in first
    assert "damping, was estimated" in page
    first, page = read(apcstan.forecast(fit, 2, damping=1, shocks=[2020]))
    median = float(re.search(r"At age 36, .*? forecast to be ([\d.]+) in 2022", page)[1])
    assert median == pytest.approx(np.exp(-4 + 0.3 - 0.02 * 22), rel=0.05)
    assert "clearly down in 7." in page
    assert "damping, was chosen" in page
    page = read(apcstan.forecast(apcstan.fit(table(), **QUICK), 2, method="model"))[1]
    assert "fitted again" in page
    assert "damping" not in page


@pytest.mark.parametrize("maker", ["glm", "intrinsic", "ridge"])
def test_a_classical_report_gives_the_true_drift(read, maker):
    first = read(getattr(apcstan, maker)(table()))[0]
    drift = float(re.search(r"net drift was (-[\d.]+)%", first)[1])
    assert drift == pytest.approx(-1.98, abs=0.05)
    assert "rests on an assumption" in first


def test_a_sensitivity_report_says_what_the_assumptions_settle(read):
    assert "data alone cannot say" in read(apcstan.sensitivity(table()))[0]
    first = read(apcstan.sensitivity(table(), "the period trend is not negative"))[0]
    assert "down across generations" in first
    assert float(re.search(r"at most (-[\d.]+)%", first)[1]) == pytest.approx(-1.98, abs=0.1)
    neither = [f"the {term} trend is not negative" for term in ("period", "cohort")]
    with pytest.warns(apcstan.DataWarning, match="contradict"):
        assert "cannot all be true" in read(apcstan.sensitivity(table(), neither))[0]


@pytest.mark.parametrize("maker", ["regress", "ccrem", "ccfem"])
def test_a_survey_report_gives_the_true_trend_in_the_odds(read, maker):
    fit = getattr(apcstan, maker)(respondents(0.03), MARKUP, covariates="t", age_width=5, **QUICK)
    first, page = read(fit)
    assert float(re.search(r"odds .* rose by ([\d.]+)%", first)[1]) == pytest.approx(3, abs=0.7)
    assert "8,000 respondents" in page
    assert 'id="covariates"' in page


def test_a_selection_without_a_trend_names_age_and_no_trend(read):
    first = read(apcstan.select(respondents(0), MARKUP, age_width=5, **QUICK))[0]
    assert "Of the 8 models tried, the best explains the answers by age." in first
    assert "no change over time" in first
