"""A cohort lives through every year of an age group that is wider than the periods."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, outside
from hypothesis import given
from hypothesis import strategies as st
from test_grids import frame_on

import apcstan
from apcstan.summaries.lifelines import passage_weights

QUICK = {"method": "laplace", "draws": 50, "seed": 1}


def fit_of_rates(ages, by_age, by_year):
    """Rates alone are their own, so the summaries are exact."""
    cells = pd.DataFrame(np.outer(by_age, by_year), ages, by_year.index).stack()
    cells = cells.rename_axis(["age", "period"]).reset_index(name="rate")
    return expecting(apcstan.DispersionWarning, apcstan.fit, cells, "a", **QUICK)


def test_one_bad_year_costs_each_cohort_its_births_of_that_year():
    by_year = pd.Series(1.0, range(1940, 2010)).mask(lambda years: years.index == 1976, 0.75)
    schedule = [0.01, 0.10, 0.18, 0.08, 0.025, 0.004, 0.001]
    found = apcstan.completed_fertility(fit_of_rates(range(15, 50, 5), schedule, by_year))
    found = found.set_index("midpoint")["mean"]
    np.testing.assert_allclose(found.loc[1942:1946], 2 - 0.25 * 0.08)
    np.testing.assert_allclose(found.loc[1947:1951], 2 - 0.25 * 0.18)
    np.testing.assert_allclose(found.loc[1952:1956], 2 - 0.25 * 0.10)


def test_five_year_periods_and_then_single_years_count_each_year_once():
    years = [*(f"{year}-{year + 4}" for year in range(1940, 1975, 5)), *map(str, range(1975, 2015))]
    by_year = pd.Series(1.0, years).mask(lambda years: years.index == "1976", 0.75)
    found = apcstan.completed_fertility(fit_of_rates(range(15, 50, 5), np.full(7, 0.06), by_year))
    alive_then = found.query("1930 <= midpoint <= 1961")["mean"]
    np.testing.assert_allclose(alive_then, 35 * 0.06 - 0.25 * 0.06, rtol=1e-5)


def test_one_bad_year_costs_each_cohort_the_same_years_of_life():
    """Deaths are 2% a year at every age, and 7% in 1980, when a cohort is 20 to 39 years old."""
    by_year = pd.Series(1.0, range(1930, 2010)).mask(lambda years: years.index == 1980, 3.5)
    fit = fit_of_rates(range(0, 45, 5), np.full(9, 0.02), by_year)
    alive = [
        apcstan.life_table(fit, cohort=born, to_age=45)["lx"].iloc[-1] for born in range(1941, 1960)
    ]
    spared = apcstan.life_table(fit, cohort=1931, to_age=45)["lx"].iloc[-1]
    np.testing.assert_allclose(alive, spared * np.exp(-0.05), rtol=2e-3)


@pytest.mark.parametrize("country", ["jpn", "swe", "usa"])
def test_five_year_ages_give_the_mean_of_the_single_year_cohorts(country):
    path = outside(f"series/fert_{country}.csv")
    cells = pd.read_csv(path).eval("rate = events / exposure")
    by_cohort = cells.groupby(cells["period"] - cells["age"])["rate"].sum(min_count=35)
    expected = by_cohort.rolling(5, center=True).mean().dropna()
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, path, age_width=5, **QUICK)
    found = apcstan.completed_fertility(fit).set_index("midpoint")["mean"]
    np.testing.assert_allclose(found[expected.index.astype(float)], expected, atol=0.035)


@given(st.floats(15, 45), st.sampled_from([0, 1, 4, 5, 10]), st.sampled_from([1, 2, 5]))
def test_a_passage_averages_a_straight_line_to_its_middle(middle, duration, gap):
    times = np.arange(0.0, 61, gap)
    (weights,) = passage_weights(np.array([middle]), duration, times, np.full(len(times), gap)).T
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1)
    # Periods hold their rates throughout, so the mean time is exact only over whole periods.
    assert weights @ times == pytest.approx(middle, abs=gap / 8 if duration % gap else 1e-4)


@pytest.mark.parametrize(("width", "first_label"), [(1, "1940"), (5, "1940-1944")])
def test_a_cohort_is_the_sum_of_its_own_triangles_under_its_own_years(width, first_label):
    ages = range(20, 20 + 4 * width, width)
    squares = frame_on(ages, range(1960, 1960 + 10 * width, width))[["age", "period"]]
    cells = pd.concat(squares.eval(f"cohort = period - age - {older}") for older in (0, width))
    children = np.where(cells["cohort"] // width % 2, 1.5, 2.5)
    cells["rate"] = children / (4 * width)
    fit = apcstan.fit(cells, "a", **QUICK)
    cohorts = apcstan.completed_fertility(fit)
    assert cohorts["cohort"][0] == first_label
    np.testing.assert_allclose(cohorts["midpoint"], 1940 + width * (np.arange(6) + 0.5))
    np.testing.assert_allclose(cohorts["mean"], [2.5, 1.5] * 3)


def test_an_open_first_age_leaves_triangles_their_true_cohorts():
    squares = frame_on(range(20, 24), range(1960, 1970))[["age", "period"]]
    cells = pd.concat(squares.eval(f"cohort = period - age - {older}") for older in (0, 1))
    cells["rate"] = np.where(cells["cohort"] % 2, 1.5, 2.5) / 4
    youngest = pd.DataFrame({"age": "19-", "period": range(1960, 1970), "rate": 1e-6})
    cohorts = apcstan.completed_fertility(apcstan.fit(pd.concat([youngest, cells]), "a", **QUICK))
    assert cohorts["cohort"][0] == "1941"
    np.testing.assert_allclose(cohorts["mean"][:2], [1.5, 2.5], atol=1e-4)


def test_cohorts_of_uneven_ages_are_labelled_by_whole_years():
    """Women of 18-19 in 1960 were born about 1941.5, and the usual cohort spans six years."""
    ages = ["18-19", "20-24", "25-29", "30-34"]
    fit = apcstan.fit(frame_on(ages, range(1960, 1985)).assign(events=2e4), "a", **QUICK)
    assert apcstan.completed_fertility(fit)["cohort"][:2].tolist() == ["1938-1944", "1939-1945"]


def test_cohorts_between_nodes_are_labelled_by_whole_years_and_answer_to_their_bounds():
    ages = ["15-16", "17-21", "22-26", "27-31", "32-41", "42-51", "52-53"]
    cohort = apcstan.read(frame_on(ages, range(1950, 1956))).axis("cohort")
    assert cohort.labels[:2] == ("1894-1900", "1895-1901")
    assert cohort.position("1895-1901", "cohort") == 1
    assert cohort.position("[1895.5, 1901.5)", "cohort") == 1
