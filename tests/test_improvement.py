"""The yearly fall of the rate that the Lexis plot draws. Expected values are closed forms."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, outside
from test_grids import GRIDS

import apcstan
from apcstan import plots

QUICK = {"method": "laplace", "draws": 50, "seed": 1}
MANY = 1e13  # people, whose counts need no smoothing


def cells(ages, periods):
    return pd.MultiIndex.from_product([periods, ages], names=["period", "age"]).to_frame(False)


def drawn(result):
    """The value that colours each cell, in the table's order. A grey cell has NaN."""
    heat_map = plots.lexis(result, "improvement").axes[0].collections[0]
    return heat_map.get_array().filled(np.nan)


def one_age_falls_and_one_rises():
    frame = cells(range(40, 70, 5), range(1960, 2000, 5))
    yearly_factor = frame["age"].map({50: 0.98, 60: 1.01}).fillna(1)
    return frame.assign(rate=0.01 * yearly_factor ** (frame["period"] - 1960))


@pytest.mark.parametrize("kind", ["counts", "rates"])
def test_a_fall_of_two_percent_a_year_is_plus_two_at_its_age_alone(kind):
    frame = one_age_falls_and_one_rises()
    if kind == "counts":
        frame = frame.assign(events=(frame.pop("rate") * MANY).round(), exposure=MANY)
    fall = drawn(frame).reshape(8, 6)
    assert np.isnan(fall[0]).all()
    np.testing.assert_allclose(fall[1:], np.tile([0, 0, 2, 0, -1, 0], (7, 1)), atol=1e-6)


def test_the_colour_bar_says_which_way_is_which():
    panel, bar = plots.lexis(one_age_falls_and_one_rises(), "improvement").axes
    assert bar.get_ylabel() == "Smoothed fall in the rate, % a year\n(blue: falling; red: rising)"
    (red, _, blue, _), (rising_red, _, rising_blue, _) = panel.collections[0].to_rgba([1, -1])
    assert blue > red
    assert rising_red > rising_blue


@pytest.mark.parametrize("name", GRIDS)
def test_a_steady_fall_is_the_same_on_every_grid_however_smoothed(name):
    blank = expecting(apcstan.DataWarning, apcstan.read, GRIDS[name])
    grid = blank.grid
    rate = 1e-4 * np.exp(0.03 * grid.age_at) * 0.97 ** (grid.period_at - 1960)
    frame = blank.to_frame().assign(events=rate * blank.exposure).dropna(subset="exposure")
    frame = frame.drop(columns="period" if name == "cohort by age" else [])
    fall = drawn(expecting(apcstan.DataWarning, apcstan.read, frame))
    np.testing.assert_allclose(fall[np.isfinite(fall)], 3)
    # Each age has a first cell, and every other observed cell has a change.
    assert np.isfinite(fall).sum() == len(frame) - len(grid.age)


def test_chance_alone_leaves_about_four_tenths_of_a_percent():
    frame = cells(range(20, 80), range(1940, 2020)).assign(exposure=1e4)
    frame["events"] = np.random.default_rng(1).poisson(4, len(frame))  # with 2% of them zeros
    away_from_edges = drawn(frame).reshape(80, 60)[10:-10, 10:-10]
    assert 0.3 < away_from_edges.std() < 0.6


def test_noisy_rates_without_counts_are_smoothed_as_much():
    frame = cells(range(20, 80), range(1940, 2020))
    frame["rate"] = 0.01 * np.random.default_rng(1).lognormal(0, 0.1, len(frame))
    away_from_edges = drawn(frame).reshape(80, 60)[10:-10, 10:-10]
    assert 0.3 < away_from_edges.std() < 0.5


def test_an_age_with_hardly_any_events_is_grey_and_a_table_of_them_is_refused():
    frame = cells(range(40, 44), range(2000, 2006)).assign(exposure=1e4)
    sparse = frame["period"] % 2
    fall = drawn(frame.assign(events=sparse.where(frame["age"] == 40, 50))).reshape(6, 4)
    assert np.isnan(fall[:, 0]).all()
    np.testing.assert_allclose(fall[1:, 1:], 0, atol=1e-12)
    with pytest.raises(apcstan.InputError, match=r"enough events.*age_width="):
        drawn(frame.assign(events=sparse))


def test_an_outcome_falls_in_its_own_unit():
    frame = cells(range(20, 40, 5), range(2000, 2020, 5))
    table = apcstan.read(frame.assign(score=(2005 - frame["period"]) * 0.3), outcome="score")
    np.testing.assert_allclose(drawn(table)[4:], 0.3)
    assert "Fall in score, a year" in plots.lexis(table, "improvement").axes[1].get_ylabel()


def test_every_result_shows_the_data_whatever_its_model():
    frame = cells(range(40, 70, 5), range(1960, 2000, 5)).assign(exposure=1e5)
    frame["events"] = 2000 * 0.98 ** (frame["period"] - 1960)
    frame["events"] = frame["events"].round()
    with pytest.warns(apcstan.DispersionWarning):
        age_alone = apcstan.fit(frame, "a", family="binomial", **QUICK)
    both = pd.concat([frame.assign(sex="men"), frame.assign(sex="women")])
    strata = apcstan.fit(both, strata="sex", shared_exposure=False, **QUICK)
    ahead = apcstan.forecast(strata, 1).total()
    for result in (age_alone, ahead, apcstan.glm(frame), strata.stratum("men"), strata.total()):
        np.testing.assert_allclose(drawn(result)[6:], 2, atol=0.02)
    with pytest.raises(apcstan.InputError, match="for one population"):
        drawn(strata)


def test_english_men_born_about_1930_improved_fastest():
    table = apcstan.read(outside("series/mort_ew_m.csv"), ages=(45, 80))
    born = (table.grid.period_at - table.grid.age_at).round()
    by_cohort = pd.Series(drawn(table)).groupby(born).mean()
    assert by_cohort.loc[1925:1935].mean() > by_cohort.loc[1905:1915].mean() + 1
    assert by_cohort.loc[1925:1935].mean() > by_cohort.loc[1946:1956].mean() + 0.5
