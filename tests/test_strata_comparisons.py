"""Setting strata against each other: in tables, in print, in plots and in backtests."""

import numpy as np
import pandas as pd
import pytest
from conftest import events_in_last_population, expecting
from regions import QUICK, YEARS, counted, region

import apcstan
from apcstan import DataWarning, InputError, plots

DRIFTS = {"east": -0.01, "north": 0.005, "south": -0.03}
REGIONS = [region(name, 1e6, drift=drift) for name, drift in DRIFTS.items()]
FRAME = counted(*REGIONS)


@pytest.fixture(scope="module")
def fit():
    return apcstan.fit(FRAME, strata="region", **QUICK)


def indirect_ratios(frame):
    """Events over those expected at the crude rates of all strata, as an epidemiologist would."""
    sums = frame.groupby(["age", "period"])[["events", "exposure"]].transform("sum")
    expected = frame["exposure"] * sums["events"] / sums["exposure"]
    return frame.groupby("region")["events"].sum() / expected.groupby(frame["region"]).sum()


def test_the_ratio_follows_the_events_where_the_level_follows_ages_that_have_few():
    regions = [region(f"r{i}", 1e8) for i in range(4)]
    for index, cells in enumerate(regions):
        is_young = cells["age"] < 60
        cells["truth"] *= np.where(is_young, 0.01, 1)
        if index == 0:
            cells["truth"] *= np.where(is_young, 0.5, 1.15)
    frame = counted(*regions)
    table = apcstan.compare_strata(apcstan.fit(frame, strata="region", **QUICK))
    assert table["level"][0] < 0.9 < 1.1 < table["ratio_lower"][0]
    np.testing.assert_allclose(table["ratio"], indirect_ratios(frame), rtol=0.001)


def test_the_ratio_of_a_stratum_that_starts_late_is_for_its_own_years():
    frame = FRAME[(FRAME["region"] != "south") | (FRAME["period"] >= 2000)]
    fit = expecting(DataWarning, apcstan.fit, frame, strata="region", **QUICK)
    ratios = apcstan.compare_strata(fit)["ratio"]
    np.testing.assert_allclose(ratios, indirect_ratios(frame), rtol=0.005)


def test_each_net_drift_is_that_of_the_stratums_estimable_functions(fit):
    for row in apcstan.compare_strata(fit).itertuples():
        drift = apcstan.estimable(fit.stratum(row.region)).net_drift
        expected = [drift.mean, drift.lower, drift.upper]
        assert [row.net_drift, row.net_drift_lower, row.net_drift_upper] == pytest.approx(expected)


def test_a_printed_fit_ends_in_the_comparison_of_its_strata(fit):
    heading, *rows = (line.split() for line in repr(fit).splitlines()[-4:])
    printed = pd.DataFrame(rows, columns=heading).set_index("region").astype(float)
    np.testing.assert_allclose(printed["ratio"], indirect_ratios(FRAME), rtol=0.005)
    np.testing.assert_allclose(printed["net_drift"], [-1, 0.5, -2.96], atol=0.1)
    assert "ratio_lower" in fit._repr_html_()


def test_the_ranked_plot_has_a_line_at_the_drift_of_the_total(fit):
    (panel,) = plots.strata(fit, views="drifts").axes
    (line,) = [line for line in panel.lines if line.get_label() == "Total"]
    truth = pd.concat(REGIONS).eval("events = truth * exposure").groupby(["period", "age"]).sum()
    log_rates = np.log(truth["events"] / truth["exposure"]).groupby("period").mean()
    slope = np.polyfit(YEARS, log_rates, 1)[0]
    assert line.get_xdata()[0] == pytest.approx(100 * np.expm1(slope), abs=0.1)


def test_a_summary_plot_overlays_each_stratums_past_and_future(fit):
    ahead = apcstan.forecast(fit, 2)
    with pytest.warns(DataWarning, match="No future population"):
        (panel,) = plots.summary(ahead, "expected_events").axes
    assert [text.get_text() for text in panel.get_legend().get_texts()] == list(DRIFTS)
    lines = np.reshape(panel.lines, (len(DRIFTS), 3))
    for name, (past, future, observed) in zip(DRIFTS, lines, strict=True):
        events = FRAME[FRAME["region"] == name].groupby("period")["events"].sum()
        np.testing.assert_allclose(observed.get_ydata(), events)
        np.testing.assert_allclose(past.get_ydata(), events, rtol=0.02)
        np.testing.assert_allclose(past.get_xdata(), YEARS + 2.5)
        expected = events_in_last_population(ahead.stratum(name))["median"]
        np.testing.assert_allclose(future.get_ydata(), expected)
    assert len({past.get_color() for past in lines[:, 0]}) == len(DRIFTS)


def test_a_fit_of_two_strata_is_a_contrast(fit):
    pair = apcstan.fit(FRAME[FRAME["region"] != "north"], strata="region", **QUICK)
    contrast = apcstan.contrast(pair)
    assert contrast.net_drift.mean == pytest.approx(1.96, abs=0.1)
    assert "The first is east, and the second south" in contrast.note
    with pytest.raises(InputError, match=r"3 strata.*fit.stratum\('east'\)"):
        apcstan.contrast(fit)
    with pytest.raises(InputError, match="Give a second"):
        apcstan.contrast(fit.total())


def test_a_backtest_scores_the_joint_forecast_of_each_stratum_against_its_own_future():
    tested = apcstan.backtest(FRAME, 2, strata="region", cutoffs=[2005], **QUICK)
    cells = tested.cells.query("method == 'model'")
    past = apcstan.fit(FRAME[FRAME["period"] <= 2005], strata="region", **QUICK)
    ahead = apcstan.forecast(past, 2).rates(observed=False)
    later = FRAME[FRAME["period"] > 2005]
    assert cells["region"].tolist() == later["region"].tolist()
    np.testing.assert_allclose(cells["observed"], later["events"] / later["exposure"])
    np.testing.assert_allclose(cells["forecast"], ahead["median"])
    assert tested.overall.set_index("method")["relative"].to_dict() == {
        "model": pytest.approx(0.3, abs=0.3),
        "frozen": 1,
        "log-linear": pytest.approx(0.3, abs=0.3),
        "lee-carter": pytest.approx(0.3, abs=0.3),
    }


def test_a_backtest_leaves_out_only_what_a_stratum_lacks():
    is_late = (FRAME["region"] == "south") & (FRAME["period"] <= 2005)
    is_gone = (FRAME["region"] == "east") & (FRAME["period"] == 2015)
    options = {"strata": "region", "cutoffs": [2005], **QUICK}
    tested = expecting(DataWarning, apcstan.backtest, FRAME[~is_late & ~is_gone], 2, **options)
    counts = tested.cells.query("method == 'model'").groupby("region").size()
    assert counts.to_dict() == {"east": 9, "north": 18}


@pytest.mark.parametrize("options", [{"program": True}, {"covariates": "exposure"}])
def test_a_backtest_refuses_what_it_cannot_score(options):
    with pytest.raises(InputError, match=r"Leave (it|them) out"):
        apcstan.backtest(FRAME, strata="region", **options)


def test_a_stratum_without_data_is_summarised_from_the_others():
    world = apcstan.datasets.world_fertility().astype({"births": float, "place": str})
    some = world[world["place"].isin(["Greece", "Italy", "Portugal", "Spain"])]
    some = some.assign(births=some["births"].mask(some["place"] == "Greece"))
    fit = expecting(apcstan.ApcWarning, apcstan.fit, some, strata="place", **QUICK)
    with pytest.warns(DataWarning, match="A stratum has no data"):
        rates = apcstan.total_fertility_rate(fit).groupby("place")["mean"].last()
    assert 1 < rates["Greece"] < 2
    assert "98 missing" in repr(fit.stratum("Greece").table)
    assert "posterior" in fit.stratum("Greece").to_arviz()
    assert "Greece" in repr(fit)
