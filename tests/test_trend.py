"""`trend`, against R, a search of every placing, and series whose truth is a formula.

R 4.2 had the yearly total fertility rate of Puerto Rico, and the WHO-standardised rate of lung
cancer in American men, as `y`: `lm(log(y) ~ year)`, and `segmented(..., npsi = k)` of version 1.6.
"""

import itertools
import pickle
import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, expecting, outside
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import apcstan
from apcstan.summaries import broken_line, joinpoint_search

QUICK = {"method": "laplace", "draws": 100, "seed": 1}
YEARS = np.arange(1990, 2020)
AGES = np.arange(50, 70, 5)
WHO = np.array([5.37, 4.55, 3.72, 2.96])  # Ahmad et al. (2001), table 4


def table(logs, people=1e6, seed=0, years=YEARS):
    """Poisson deaths whose rates at every age follow `logs` over the years."""
    year, age = (values.ravel() for values in np.meshgrid(years, AGES, indexing="ij"))
    rate = 0.002 * np.exp(0.08 * (age - 50) + np.repeat(logs, len(AGES)))
    deaths = np.random.default_rng(seed).poisson(rate * people)
    labels = [f"{start}-{start + 4}" for start in age]
    return pd.DataFrame({"age": labels, "year": year, "deaths": deaths, "exposure": people})


def turning(turn=2004, before=0.02, after=-0.03):
    return np.where(turn > YEARS, before, after) * (YEARS - turn)


def fitted(data, model="ap", **options):
    return expecting(apcstan.ApcWarning, apcstan.fit, data, model, **QUICK, **options)


def standardised(frame):
    rates = frame.assign(rate=frame["deaths"] / frame["exposure"])
    return rates.pivot(index="year", columns="age", values="rate") @ WHO / WHO.sum()


def percent(slope):
    return 100 * np.expm1(slope)


def sum_of_squares(x, y, positions):
    hinges = [np.maximum(x - x[position], 0) for position in positions]
    design = np.column_stack([np.ones(len(x)), x - x[0], *hinges])
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def every_placing(points, count):
    placings = itertools.combinations(range(2, points - 2), count)
    return [placing for placing in placings if (np.diff(placing) >= 3).all()]


@pytest.fixture(scope="module")
def births():
    return fitted(ROOT / "data" / "fertility_puerto_rico_annual.csv", "a")


@pytest.fixture(scope="module")
def turned():
    return fitted(table(turning()))


@pytest.fixture(scope="module")
def ahead(turned):
    return apcstan.forecast(turned, 10, seed=1)


@pytest.fixture(scope="module")
def sexes():
    women = table(turning(), people=2e6).assign(sex="women")
    men = table(-0.01 * (YEARS - 1990), seed=1).assign(sex="men")
    return pd.concat([women, men])


@pytest.fixture(scope="module")
def by_sex(sexes):
    return fitted(sexes, "apc", strata="sex")


@pytest.mark.parametrize(
    ("prob", "limits"), [(0.95, [-2.103687292, -1.947702106]), (0.8, [-2.076293381, -1.975131990])]
)
def test_the_eapc_and_its_interval_are_those_of_r(births, prob, limits):
    eapc = apcstan.trend(births, apcstan.total_fertility_rate, prob=prob).eapc
    np.testing.assert_allclose([eapc.mean, eapc.lower, eapc.upper], [-2.025725742, *limits])


@pytest.mark.parametrize(
    ("series", "joinpoints", "changes", "aapc"),
    [
        ("births", [1984.60, 1997.13], [-2.446, -0.484, -2.775], -2.197),
        ("births", [1960.31, 1972.96, 2000.21], [-0.938, -3.695, -1.277, -2.824], -2.096),
        ("lung", [1967.80, 1983.72], [5.002, 1.676, -1.416], 1.819),
        ("lung", [1956.48, 1972.23, 1986.70], [6.862, 3.974, 0.917, -1.725], 1.907),
    ],
)
def test_joinpoints_are_the_years_nearest_to_those_of_r(births, series, joinpoints, changes, aapc):
    fit, summary = births, "total_fertility_rate"
    if series == "lung":
        lung = pd.read_csv(outside("series/canc_lung_usa_m.csv"))
        lung["age"] = [f"{age}-{age + 4}" for age in lung["age"]]
        fit, summary = fitted(lung, "a"), "age_standardised_rate"
    # So few joinpoints leave waves about the line.
    with pytest.warns(apcstan.DispersionWarning, match="correlation of .* too narrow"):
        trend = apcstan.trend(fit, summary, joinpoints=len(joinpoints))
    assert list(trend.joinpoints) == np.round(joinpoints).tolist()
    np.testing.assert_allclose(trend.segments["mean"], changes, atol=0.2)
    assert trend.aapc.mean == pytest.approx(aapc, abs=0.02)


@given(
    gaps=st.lists(st.sampled_from([1.0, 1.0, 2.0, 5.0]), min_size=5, max_size=17),
    shape=st.sampled_from(["noise", "walk", "parabola", "ties", "kink"]),
    seed=st.integers(0, 1000),
)
def test_the_search_finds_the_best_of_every_placing(gaps, shape, seed):
    x = 1950 + np.cumsum(gaps)
    noise = np.random.default_rng(seed).normal(size=len(x))
    y = {
        "noise": noise,
        "walk": noise.cumsum(),
        "parabola": (x - 1960) ** 2 / 100 + noise / 1000,
        "ties": np.sign(noise),
        "kink": np.abs(x - np.median(x)),
    }[shape]
    most = joinpoint_search.most_possible(len(x))
    assert not every_placing(len(x), most + 1)
    for count, placing in enumerate(joinpoint_search.best_placings(x, y, most)):
        placings = every_placing(len(x), count)
        least = min(sum_of_squares(x, y, other) for other in placings)
        assert tuple(placing) in placings
        assert sum_of_squares(x, y, placing) <= least * (1 + 1e-8) + 1e-12


def test_the_joinpoints_of_seventy_years_are_the_best_of_every_placing(births):
    frame = pd.read_csv(ROOT / "data" / "fertility_puerto_rico_annual.csv")
    logs = np.log(frame.eval("5 * births / women").groupby(frame["year"]).sum())
    x, y = logs.index.to_numpy(float), logs.to_numpy()
    best = min(every_placing(len(x), 2), key=lambda placing: sum_of_squares(x, y, placing))
    with pytest.warns(apcstan.DispersionWarning):
        trend = apcstan.trend(births, "total_fertility_rate", joinpoints=2)
    assert list(trend.joinpoints) == x[list(best)].tolist()


@pytest.mark.parametrize("points", [7, 10, 14, 30])
def test_noise_about_a_straight_line_is_seldom_taken_for_a_turn(points):
    rng = np.random.default_rng(points)
    years = np.arange(points)
    runs = 300 if points < 30 else 40
    lines = [broken_line.best_line(years, rng.normal(size=points), None) for _ in range(runs)]
    assert np.mean([len(line.joinpoints) > 0 for line in lines]) <= 0.1


@pytest.mark.calibration
def test_through_fit_turns_are_found_and_the_aapc_is_covered(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "scripts"), *sys.path])
    script = runpy.run_path(str(ROOT / "scripts" / "calibrations" / "trend.py"))
    tasks = itertools.product(script["SHAPES"], [100], [1], range(50))
    rows = pd.DataFrame(expecting(apcstan.ApcWarning, script["judge"], task) for task in tasks)
    assert script["failures"](rows.groupby(["shape", "events"]).mean()) == []


def test_a_turn_is_found_with_the_true_changes_on_either_side(turned):
    trend = apcstan.trend(turned)
    segments = trend.segments
    assert trend.joinpoints == (2004,)
    assert segments[["start", "end"]].to_numpy().tolist() == [[1990, 2004], [2004, 2019]]
    truths = percent(np.array([0.02, -0.03]))
    assert ((segments["lower"] < truths) & (truths < segments["upper"])).all()
    assert trend.aapc.lower < percent((14 * 0.02 - 15 * 0.03) / 29) < trend.aapc.upper
    assert "too narrow where that scatter" in " ".join(str(trend).split())
    assert trend.notes == ()


def test_the_intervals_of_segments_and_of_their_average_follow_the_manual(turned):
    trend = apcstan.trend(turned)
    logs = np.log(standardised(table(turning()))).to_numpy()
    variance = sum_of_squares(YEARS, logs, [14]) / (30 - 4)
    # Fourteen years lie before the joinpoint and fifteen after it.
    errors = np.sqrt(variance / np.array([n * (n**2 - 1) / 12 for n in (14, 15)]))
    t = stats.t.ppf(0.975, 26)

    def margin(change):
        return np.log1p(change.upper / 100) - np.log1p(change.mean / 100)

    np.testing.assert_allclose([margin(row) for row in trend.segments.itertuples()], t * errors)
    assert margin(trend.aapc) == pytest.approx(t * np.linalg.norm(errors * [14, 15] / 29))


def test_the_trend_is_of_the_tables_rates_whatever_the_model(turned):
    flat = apcstan.trend(fitted(table(turning()), "a"))
    np.testing.assert_allclose(flat.points["value"], standardised(table(turning())))
    assert flat.eapc == pytest.approx(apcstan.trend(turned).eapc)


def test_rates_without_noise_get_just_their_own_turns():
    for logs, joinpoints in ((turning(), (2004,)), (0.01 * (YEARS - 1990), ())):
        rates = table(logs)[["age", "year"]]
        rates["rate"] = 0.002 * np.exp(np.tile(np.sin(AGES), 30) + np.repeat(logs, len(AGES)))
        trend = apcstan.trend(fitted(rates, "a"))
        assert trend.joinpoints == joinpoints
        assert trend.aapc.mean == pytest.approx(percent((logs[-1] - logs[0]) / 29), abs=1e-9)


def test_periods_choose_the_range_and_without_a_joinpoint_the_aapc_is_the_eapc(turned):
    trend = apcstan.trend(turned, periods=(2005, None), joinpoints=0)
    rates = standardised(table(turning())).loc[2005:]
    assert trend.eapc.mean == pytest.approx(percent(np.polyfit(rates.index, np.log(rates), 1)[0]))
    assert trend.aapc == pytest.approx(trend.eapc)


def test_options_reach_the_summary_whether_as_keywords_or_in_a_function(turned, ahead):
    def years_to_70(result):
        return apcstan.life_expectancy(result, 60, to_age=70)

    for result in (turned, ahead):
        trend = apcstan.trend(result, "life_expectancy", age=60, to_age=70)
        assert trend.points["value"].between(9.5, 10).all()
        assert apcstan.trend(result, years_to_70).eapc == trend.eapc


def test_a_short_last_period_is_no_fall_in_events():
    starts = np.arange(1960, 2020, 5)
    widths = np.where(starts < 2015, 5, 2)
    middles = starts + (widths - 1) / 2
    frame = table(0.01 * (middles - 1960), np.repeat(1e8 * widths, len(AGES)), years=starts)
    frame["year"] = np.repeat([f"{s}-{s + w - 1}" for s, w in zip(starts, widths, strict=True)], 4)
    trend = apcstan.trend(fitted(frame), apcstan.expected_events)
    assert trend.eapc.mean == pytest.approx(percent(0.01), abs=0.005)
    assert trend.points["year"].iloc[[0, -1]].tolist() == [1962, 2015.5]
    assert "Events a year, 1960-1964" in trend.paper_table()


@pytest.mark.parametrize("summary", ["age_standardised_rate", "expected_events"])
def test_a_missing_year_is_left_out_aloud_and_one_small_cell_is_filled_in(summary):
    frame = table(0.01 * (YEARS - 1990))
    is_blank = (frame["year"] == 2000) | ((frame["year"] == 2010) & (frame["age"] == "50-54"))
    gappy = frame.astype({"deaths": float})
    gappy.loc[is_blank, ["deaths", "exposure"]] = np.nan
    with pytest.warns(apcstan.DataWarning, match="leaves out 2000, where"):
        trend = apcstan.trend(fitted(gappy), summary)
    values = trend.points.set_index("year")["value"]
    whole = standardised(frame) if "rate" in summary else frame.groupby("year")["deaths"].sum()
    np.testing.assert_allclose(values.drop(2010), whole.drop([2000, 2010]))
    assert values[2010] == pytest.approx(whole[2010], rel=0.02)
    assert "that they lack, in 2010" in trend.notes[0]


def test_a_year_without_events_counts_as_half_of_one_and_says_so():
    frame = table(0 * YEARS, people=200)
    deaths = frame.groupby("year")["deaths"].sum()
    assert {0, 1} <= set(deaths)
    with pytest.warns(apcstan.DataWarning, match=f"is 0 in {deaths.idxmin()}"):
        trend = apcstan.trend(fitted(frame), "expected_events")
    slope = np.polyfit(YEARS, np.log(deaths.replace(0, 0.5)), 1)[0]
    assert trend.eapc.mean == pytest.approx(percent(slope))


def test_a_missing_age_does_not_give_events_to_a_year_that_had_none():
    frame = table(0 * YEARS, people=200).astype({"deaths": float})
    frame.loc[frame["age"] == "50-54", "deaths"] = np.nan
    frame.loc[0, "deaths"] = 1
    deaths = frame.groupby("year")["deaths"].sum()
    with pytest.warns(apcstan.DataWarning, match=f"is 0 in {deaths.idxmin()}"):
        trend = apcstan.trend(fitted(frame), "expected_events")
    assert trend.points["value"].eq(0).tolist() == deaths.eq(0).tolist()


def test_a_small_stratums_gaps_do_not_cost_the_total_the_others_data():
    big = table(np.where(YEARS == 2019, 0.5, 0)).assign(place="big")
    tiny = table(0 * YEARS, people=3000, seed=1).assign(place="tiny")
    suppressed = tiny.assign(deaths=tiny["deaths"].where(tiny["deaths"] >= 10))
    fit = fitted(pd.concat([big, suppressed]), "apc", strata="place")
    total = apcstan.trend(fit.total(), "expected_events", joinpoints=0)
    counted = pd.concat([big, tiny]).groupby("year")["deaths"].sum()
    np.testing.assert_allclose(total.points["value"], counted, rtol=0.002)


def test_table_1_marks_a_figure_that_is_partly_modelled_and_names_spans_that_differ(sexes):
    is_blank = sexes.eval("year == 1990 and age == '50-54' or year == 2019 and sex == 'men'")
    with pytest.warns(apcstan.DataWarning, match="leaves out 2019"):
        rows = apcstan.trend(fitted(sexes[~is_blank], "apc", strata="sex")).paper_table()
    assert rows["Events, 1990"].str.startswith("about ").all()
    assert rows["Events, 2019"].eq("n/a").tolist() == [True, False, True]
    assert rows["Periods of the line"].tolist() == ["1990 to 2018", "1990 to 2019", "1990 to 2018"]


def test_a_table_of_rates_takes_an_exposure_for_past_and_future():
    counts = table(0.01 * (YEARS - 1990))
    rates = counts.eval("rate = deaths / exposure")[["age", "year", "rate"]]
    ahead = apcstan.forecast(fitted(rates), 5)
    people = table(np.zeros(33), years=np.arange(1990, 2023)).drop(columns="deaths")
    trend = apcstan.trend(ahead, "expected_events", (1990, 2022), exposure=people)
    np.testing.assert_allclose(trend.points["value"][:30], counts.groupby("year")["deaths"].sum())
    assert trend.points["forecast"].sum() == 3


def future_logs(ahead):
    draws = ahead.rate_draws(observed=False).to_numpy().reshape(-1, 10, len(AGES))
    return np.log(draws @ WHO / WHO.sum())


def test_the_future_is_one_line_fitted_draw_by_draw(ahead):
    changes = percent(np.polyfit(np.arange(10), future_logs(ahead).T, 1)[0])
    trend = apcstan.trend(ahead)
    expected = [changes.mean(), changes.std(ddof=1), *np.quantile(changes, [0.025, 0.975])]
    np.testing.assert_allclose(trend.eapc, expected)
    assert trend.aapc == pytest.approx(trend.eapc)
    assert trend.joinpoints == ()
    assert trend.segments[["start", "end", "forecast"]].to_numpy().tolist() == [[2020, 2029, True]]
    assert "draws" not in apcstan.age_standardised_rate(ahead)


def test_a_range_from_past_to_future_keeps_the_pasts_segments_and_adds_one(turned, ahead):
    trend = apcstan.trend(ahead, periods=(1990, 2029))
    pd.testing.assert_frame_equal(trend.segments[:2], apcstan.trend(turned).segments)
    assert trend.joinpoints == (2004,)
    assert trend.segments.iloc[2][["start", "end", "forecast"]].tolist() == [2019, 2029, True]

    line = np.log(trend.points["fitted"])
    assert trend.aapc.mean == pytest.approx(percent((line.iloc[-1] - line[0]) / 39), abs=0.05)
    logs = np.r_[np.log(standardised(table(turning()))), future_logs(ahead).mean(axis=0)]
    slope = np.polyfit(np.arange(40), logs, 1)[0]
    assert trend.eapc.mean == pytest.approx(percent(slope), abs=0.005)


def test_one_future_year_does_not_make_the_past_look_certain(turned, ahead):
    longer = apcstan.trend(ahead, periods=(1990, 2020))
    assert longer.eapc.sd == pytest.approx(apcstan.trend(turned).eapc.sd, rel=0.25)


def test_each_stratum_and_the_total_have_the_trend_of_their_own_rows(sexes, by_sex):
    trend = pickle.loads(pickle.dumps(apcstan.trend(by_sex)))
    assert trend.joinpoints == {"women": (2004,), "men": ()}
    assert trend.segments["sex"].tolist() == ["men", "women", "women"]
    both = sexes.groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    parts = {"men": sexes[sexes["sex"] == "men"], "total": both}
    slopes = {name: np.polyfit(YEARS, np.log(standardised(parts[name])), 1)[0] for name in parts}
    assert trend.eapc.set_index("sex").loc["men", "mean"] == pytest.approx(percent(slopes["men"]))
    assert trend.stratum("men").eapc.mean == pytest.approx(percent(slopes["men"]))
    assert trend.total().eapc.mean == pytest.approx(percent(slopes["total"]))


def test_the_paper_table_has_the_counts_and_a_row_for_the_total(sexes, by_sex):
    rows = apcstan.trend(by_sex, periods=(2000, 2010)).paper_table()
    deaths = sexes[sexes["year"] == 2010].groupby("sex")["deaths"].sum()
    assert rows.index.tolist() == ["men", "women", "Total"]
    assert rows["Events, 2010"].tolist() == [f"{count:,}" for count in (*deaths, deaths.sum())]
    rate = standardised(sexes[sexes["sex"] == "men"])[2000]
    assert rows.loc["men", "Age-standardised rate, 2000"] == f"{rate:.5f}"


def test_a_stratum_without_events_has_no_trend_and_spares_the_others(sexes):
    deaths = sexes["deaths"].where(sexes["sex"] == "women", 0)
    fit = fitted(sexes.assign(deaths=deaths), "apc", strata="sex")
    with pytest.warns(apcstan.DataWarning, match="no trend for men"):
        trend = apcstan.trend(fit)
    assert trend.eapc["mean"].isna().tolist() == [True, False]
    assert trend.paper_table().loc["men", "EAPC, % (95% interval)"] == "n/a"


def doubled(result, **options):
    rows = apcstan.age_standardised_rate(result, **options)
    return rows.assign(mean=2 * rows["mean"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joinpoints": 2004}, "leaves room for 9. Give how many there are, not their years"),
        ({"joinpoints": [2004]}, "which is their number"),
        ({"periods": (2000, 2001)}, "needs three periods with data, and the range has 2"),
        ({"periods": (2050, 2060)}, "No period is within"),
        ({"periods": 2000}, "Give the first and the last"),
        ({"observed": False}, "false joinpoints"),
        ({"summary": "expected_events", "by": "age"}, "one row for each period"),
        ({"summary": "life_expectency"}, "Did you mean 'life_expectancy'"),
        ({"ages": (50, 59)}, r"no option ages=. Fit just those ages"),
        ({"prob": 95}, "prob is 95"),
    ],
)
def test_a_bad_option_is_named(turned, options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.trend(turned, **options)


def test_a_function_that_changes_a_forecasts_estimates_is_refused(ahead):
    with pytest.raises(apcstan.InputError, match="does not give its draws"):
        apcstan.trend(ahead, doubled)


def test_the_plot_has_each_stratums_points_line_and_changes(sexes, by_sex):
    (panel,) = apcstan.plots.trend(apcstan.trend(by_sex)).axes
    *_, points, line, turn = panel.lines
    rates = standardised(sexes[sexes["sex"] == "women"])
    np.testing.assert_allclose(points.get_xydata(), rates.reset_index())
    np.testing.assert_allclose(np.diff(np.log(line.get_ydata()))[[0, -1]], [0.02, -0.03], atol=1e-3)
    assert turn.get_xdata().tolist() == [2004]
    texts = [text.get_text() for text in panel.get_legend().get_texts()]
    assert [text[:15] for text in texts] == [
        *("men", "1990–2019: −1.0"),
        *("women", "1990–2004: +2.0", "2004–2019: −2.9"),
    ]
