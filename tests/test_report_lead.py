"""The summary that a report leads with is chosen from the rates, and its sentence is true."""

import re

import numpy as np
import pandas as pd
import pytest
from conftest import expecting
from test_report_numbers import section, text_of

import apcstan
from apcstan.output.reporting import headline

QUICK = {"method": "laplace", "draws": 25, "seed": 1}
YEARS = range(2000, 2008)
CHILDBEARING = [f"{age}-{age + 4}" for age in range(15, 50, 5)]
HUMP = np.array([20, 80, 120, 100, 40, 8, 1]) / 1000
LIFE = [f"{age}-{age + 9}" for age in range(20, 90, 10)]
GOMPERTZ = 0.00006 * np.exp(0.088 * np.arange(25, 105, 10))


def table(ages, rates, events="events", drifts=0.0):
    years = np.repeat(YEARS, len(ages))
    rates = np.tile(rates, len(YEARS)) * np.exp(np.resize(drifts, len(years)) * (years - 2000))
    counts = np.random.default_rng(0).poisson(1e6 * rates)
    return pd.DataFrame({"age": ages * len(YEARS), "year": years, events: counts, "exposure": 1e6})


def fitted(frame, **options):
    return expecting(apcstan.ApcWarning, apcstan.fit, frame, **QUICK, **options)


def answer_of(result, folder):
    return text_of(section(apcstan.report(result, folder / "r.html").read_text("utf-8"), "answer"))


@pytest.mark.parametrize(
    ("ages", "rates", "events", "name"),
    [
        (CHILDBEARING, HUMP, "events", "The total fertility rate"),
        (CHILDBEARING, HUMP / 3, "births", "The total fertility rate"),
        (CHILDBEARING, HUMP / 100, "events", "The age-standardised rate"),
        (CHILDBEARING, np.full(7, 0.05), "events", "The age-standardised rate"),
        (CHILDBEARING, HUMP, "arrests", "The age-standardised rate"),
        (CHILDBEARING, HUMP, "cases", "The age-standardised rate"),
        (CHILDBEARING[:4], HUMP[:4], "births", "The age-standardised rate"),
        ([*LIFE, "90+"], GOMPERTZ, "events", "Life expectancy at age 20"),
        (LIFE, GOMPERTZ[:-1], "deaths", "Life expectancy between ages 20 and 90"),
        ([*LIFE, "90+"], GOMPERTZ / 20, "deaths", "The age-standardised rate"),
    ],
)
def test_the_summary_suits_the_table(ages, rates, events, name):
    fit = fitted(table(ages, rates, events), model="a", events=events)
    assert headline.candidates(fit)[0].name == name


def test_causes_that_add_up_to_all_deaths_have_no_life_expectancy_each():
    whole = table([*LIFE, "90+"], GOMPERTZ / 2, "deaths")
    causes = pd.concat([whole.assign(cause=name) for name in ("first", "second")])
    fit = fitted(causes, strata="cause", shared_exposure=True)
    assert headline.candidates(fit)[0].name == "The age-standardised rate"
    assert headline.candidates(fit.total())[0].name == "Life expectancy at age 20"


def test_puerto_rico_leads_with_its_published_fertility(interaction_fit, tmp_path):
    assert answer_of(interaction_fit, tmp_path).startswith(
        "The answer The total fertility rate fell from 5.06 births for each woman in 1950-1954 to "
        "1.25 in 2015-2019."
    )


def test_a_rate_that_falls_is_not_said_to_rise_for_a_net_drift_that_does(tmp_path):
    """The rate falls at the one age that has most of the events, and rises at all the others."""
    frame = table(LIFE[:4], [0.001, 0.001, 0.001, 0.1], drifts=[0.03, 0.03, 0.03, -0.02])
    answer = answer_of(fitted(frame, interaction=True), tmp_path)
    assert answer.startswith("The answer The age-standardised rate fell from")
    assert "rose" not in answer
    drift = float(re.search(r"The net drift was (\S+)% a year", answer)[1])
    assert drift == pytest.approx(1.75, abs=0.4)


def test_no_change_at_all_is_called_no_trend(tmp_path):
    answer = answer_of(fitted(table(LIFE[:4], [0.01, 0.02, 0.03, 0.04])), tmp_path)
    assert answer.count("which is no clear trend") == 3  # the rate, the events and the net drift
    assert not re.search("rose|fell|pace changed", answer)


def test_strata_without_counts_are_given_as_a_range(tmp_path):
    places = [table(CHILDBEARING, HUMP * times).assign(place=f"<{times}>") for times in (1, 3, 2)]
    rates = pd.concat(places).eval("rate = events / exposure")[["place", "age", "year", "rate"]]
    answer = answer_of(apcstan.forecast(fitted(rates, strata="place"), 1), tmp_path)
    (page,) = tmp_path.glob("*.html")
    forecast = re.search(r"&lt;3&gt;</th><td>2008</td><td>([\d.]+)", page.read_text("utf-8"))[1]
    assert float(forecast) == pytest.approx(5 * HUMP.sum() * 3, rel=0.02)
    pattern = r"rate ranged from (\S+) births for each woman \(<1>\) to (\S+) \(<3>\) in 2007"
    stated = np.array(re.search(pattern, answer).groups(), float)
    np.testing.assert_allclose(stated, 5 * HUMP.sum() * np.array([1, 3]), rtol=0.01)


def test_the_summary_and_the_standard_can_be_chosen(tmp_path):
    frame = table(CHILDBEARING, HUMP)
    fit = fitted(frame, model="a")
    options = {"summary": "age_standardised_rate", "overwrite": True}
    page = apcstan.report(fit, tmp_path / "r.html", standard=[1] * 7, **options).read_text("utf-8")
    stated = float(re.search(r"The age-standardised rate \w+ (?:from )?([\d.]+)", page)[1])
    assert stated == pytest.approx(frame["events"][:7].mean() / 1e6, abs=0.00005)
    assert "WHO" not in text_of(section(page, "changes"))
    with pytest.raises(apcstan.InputError, match="Did you mean 'segi'"):
        apcstan.report(fit, tmp_path / "r.html", standard="segy", **options)


def test_a_page_says_why_it_has_no_trend(tmp_path):
    fit = fitted(table(CHILDBEARING, HUMP).query("year < 2002"), model="a")
    assert "has no trend here. A trend needs three periods" in answer_of(fit, tmp_path)


def test_a_future_population_that_ends_early_ends_the_decomposition_too(tmp_path):
    frame = table(LIFE[:4], [0.01, 0.02, 0.03, 0.04]).astype({"events": float})
    frame.loc[frame["year"] > 2005, "events"] = np.nan
    ahead = apcstan.forecast(fitted(frame, model="a"), to=2010)
    page = text_of(apcstan.report(ahead, tmp_path / "r.html").read_text("utf-8"))
    assert re.search(r"in 2010 \([^)]*\), if the population at each age stays", page)
    assert "at ages 20-59, 2005 to 2007, as forecast" in page


def test_a_forecast_of_lexis_triangles_has_a_report(tmp_path):
    halves = [table(["30", "31", "32"], [0.01, 0.02, 0.03]).assign(shift=shift) for shift in (0, 1)]
    frame = pd.concat(halves).astype({"age": int}).eval("cohort = year - age - shift")
    fit = fitted(frame.drop(columns="shift"))
    assert fit.table.grid.shape == "triangles"
    assert "It is forecast to be" in answer_of(apcstan.forecast(fit, 2), tmp_path)
