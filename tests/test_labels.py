"""Labels mean what their writers meant."""

import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan
from apcstan import DataWarning, InputError
from apcstan.output.cli.main import main
from apcstan.output.cli.messages import in_flags

AGES, YEARS = ["15-19", "20-24", "25-29"], [2005, 2006, 2007]
OWN = {"young": "15-19", "middle": "20-24", "old": "25-29"}


def frame(ages=AGES, years=YEARS):
    rows = [(a, y, 100 + 7 * i + j, 1e5) for i, a in enumerate(ages) for j, y in enumerate(years)]
    return pd.DataFrame(rows, columns=["age", "year", "cases", "population"])


def read(*sources, **options):
    """For tests of the reading itself. Those of warnings call apcstan.read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return apcstan.read(*sources, **options)


def notes(table):
    return " ".join(table.source.notes)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("[0]|[1-4]|[5-9]|[10+]|[All]", "0|1-4|5-9|10+"),
        ("75-79|80-84|>85", "75-79|80-84|85+"),
        ("75-79|80-84|>84", "75-79|80-84|85+"),
        ("76-80|81-85|>85", "76-80|81-85|86+"),
        ("75|80|over 85", "75-79|80-84|85+"),
        ("<=15|15-19|20-24", "<15|15-19|20-24"),
        ("(14, 19]|(19, 24]|(24, 29]", "15-19|20-24|25-29"),
        ("(14.999, 19.0]|(19.0, 24.0]|(24.0, inf]", "15-19|20-24|25+"),
        ("(-0.001, 4.0]|(4.0, 9.0]|(9.0, 14.0]", "0-4|5-9|10-14"),
        ("unter 1 Jahr|1-Jährige|2-Jährige|3-Jährige|4 Jahre und mehr", "0|1|2|3|4+"),
        ("15-19岁|20-24岁|25-29岁|30岁及以上", "15-19|20-24|25-29|30+"),
        ("15歳未満|15～19歳|20～24歳|25～29歳|30歳以上", "<15|15-19|20-24|25-29|30+"),  # noqa: RUF001
        (
            "od 15 do 19 lat|od 20 do 24 lat|od 25 do 29 lat|30 lat i więcej",
            "15-19|20-24|25-29|30+",
        ),
        ("0 lat|1 rok|2 lata|3 lata|4 lata|5 lat|6 lat", "0|1|2|3|4|5|6"),
        ("alle 15 v|15-19 v|20-24 v|25-29 v|yli 29 v", "<15|15-19|20-24|25-29|30+"),
        ("-14 éves|15-19 éves|20-24 éves|25- éves", "<15|15-19|20-24|25+"),
        ("15-19 वर्ष|20-24 वर्ष|25-29 वर्ष", "15-19|20-24|25-29"),
        ("On 1st year|1 year|2 years|3 years", "0|1|2|3"),
        (
            "Age at time of death, all ages|Age at time of death, under 1 year|"
            "Age at time of death, 1 to 4 years|Age at time of death, 5 to 9 years|"
            "Age at time of death, 10 years and over|Age at time of death, not stated 23",
            "0|1-4|5-9|10+",
        ),
    ],
)
def test_ages_are_read_as_their_writers_meant(written, meant):
    assert read(frame(written.split("|"))).axis("age").labels == tuple(meant.split("|"))


@pytest.mark.parametrize(
    "infants",
    [
        ["<28 days", "1-5 months", "6-11 months"],
        ["0-6 days", "7-27 days", "28-364 days"],
        ["under 1 week", "1-3 weeks", "4-51 weeks"],
        ["0-6 Monate", "6-12 Monate"],
    ],
)
def test_days_weeks_and_months_add_up_to_the_first_years(infants):
    data = frame([*infants, "12-23 months", "2-4", "5-9", "10-14"])
    table = apcstan.read(data, age_width=5)
    assert table.axis("age").labels == ("0-4", "5-9", "10-14")
    assert table.events.sum() == data.cases.sum()


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("2018/19|2019/20|2020/21", "2018|2019|2020"),
        ("1999/2000|2004/2005|2009/2010", "1999|2004|2009"),
        ("1751/1755|1756/1760|1761/1765", "1751-1755|1756-1760|1761-1765"),
        ("2018年|2019年|2020年", "2018|2019|2020"),
        ("FY2018|FY2019|FY2020", "2018|2019|2020"),
        ("2018|2019|2020p", "2018|2019|2020"),
        ("1990|2000|2010|2021", "1990|2000|2010|2021"),
        ("1990|1995|2000|2002|2004", "1990|1995|2000|2002|2004"),
        ("1990|1995|2000", "1990-1994|1995-1999|2000-2004"),
    ],
)
def test_years_are_read_as_their_writers_meant(written, meant):
    assert read(frame(years=written.split("|"))).axis("period").labels == tuple(meant.split("|"))


@pytest.mark.parametrize(
    "stray", ["as of 1 July", "Reference date (as of 15 July)", "-1", "Wave 7"]
)
def test_a_text_with_a_stray_number_is_no_age(stray):
    with pytest.raises(InputError, match="labels="):
        apcstan.read(frame([stray, "0", "5", "10"]))


def test_quarters_are_not_taken_for_ranges_of_years():
    with pytest.raises(InputError, match="Cannot read the period"):
        apcstan.read(frame(years=["2001 Q2", "2002 Q3", "2003 Q4"]))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(*[st.text("αβγδжщю歳세ก", max_size=6)] * 2)
def test_words_that_all_ages_share_change_nothing(before, after):
    assert apcstan.read(frame([f"{before} {a}{after}" for a in AGES])) == apcstan.read(frame())


def test_an_open_end_that_is_guessed_from_its_place_warns():
    with pytest.warns(DataWarning, match=r"was taken as 30\+"):
        apcstan.read(frame([*(f"{a} let" for a in AGES), "30 a více let"]))


def test_years_at_uneven_gaps_give_the_true_drift_and_a_forecast_after_the_last():
    rows = [
        (f"{a}-{a + 4}", y, round(1e7 * np.exp(-10 + 0.09 * a - 0.02 * (y - 2000))), 1e7)
        for a in range(30, 80, 5)
        for y in (1990, 2000, 2010, 2021)
    ]
    data = pd.DataFrame(rows, columns=["age", "year", "deaths", "population"])
    fit = apcstan.fit(data, method="laplace", seed=1)
    assert apcstan.estimable(fit).net_drift.mean == pytest.approx(100 * np.expm1(-0.02), abs=0.01)
    assert list(apcstan.forecast(fit, 2).rates().period.unique()) == ["2031", "2041"]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([80, 85, 90, 95]), min_size=3, max_size=5))
def test_a_top_group_that_changes_is_merged_to_the_common_one(tops):
    data = pd.concat(
        frame([*(f"{a}-{a + 4}" for a in range(70, top, 5)), f"{top}+"], [2000 + i])
        for i, top in enumerate(tops)
    )
    table = read(data)
    assert table.axis("age").labels[-1] == f"{min(tops)}+"
    totals = table.to_frame().groupby("period")[["events", "exposure"]].sum()
    np.testing.assert_array_equal(totals, data.groupby("year")[["cases", "population"]].sum())
    assert ("merged into" in notes(table)) == (len(set(tops)) > 1)
    assert read(data.drop(columns="population"), data.drop(columns="cases")) == table


def test_rates_alone_with_a_changing_top_group_say_why_cells_are_missing():
    data = pd.concat(
        [frame(["75-79", "80-84", "85+"]), frame(["75-79", "80-84", "85-89", "90+"], [2008])]
    )
    with pytest.warns(DataWarning, match=r"85\+ were set aside for finer groups"):
        apcstan.read(data[["age", "year"]].assign(rate=0.1))


def test_unreadable_ages_are_all_listed_unless_the_others_cover_those_asked_for():
    data = frame(["Infant", "Toddler", *AGES])
    for options in ({}, {"ages": (0, 29)}, {"ages": (15, 34)}):
        with pytest.raises(InputError, match=r"'Infant'.*'Toddler'.*labels=\{"):
            apcstan.read(data, **options)
    table = read(data, ages=(15, 29))
    assert table.events.sum() == data.cases[6:].sum()
    assert "'Infant', 'Toddler'" in notes(table)


def test_own_labels_reach_every_layout_and_the_second_file():
    data, expected = frame(list(OWN)), apcstan.read(frame())
    wide = data.pivot(index="age", columns="year")
    apart = [data.drop(columns=column) for column in ("population", "cases")]
    matrices = [wide["cases"], wide["population"]]
    for sources in ([data], apart, matrices, [matrix.T for matrix in matrices]):
        assert apcstan.read(*sources, labels=OWN) == expected


def test_own_labels_reach_a_batch_and_a_table_of_exposure():
    data = frame(list(OWN))
    both = pd.concat([data.assign(place="north"), data.assign(place="south")])
    batch = apcstan.fit_many(both, "place", labels=OWN, method="laplace", seed=1, workers=1)
    assert batch.table["error"].isna().all()
    fit = apcstan.fit(frame(), method="laplace", seed=1)
    ahead = [
        apcstan.forecast(fit, 1, exposure=frame(ages, [2008]).drop(columns="cases"), **options)
        for ages, options in ((AGES, {}), (list(OWN), {"labels": OWN}))
    ]
    pd.testing.assert_frame_equal(*map(apcstan.expected_events, ahead))


def test_own_labels_can_decode_both_scales_and_set_rows_aside():
    own = {1: "15-19", 2: "20-24", 3: "25-29", 99: "unknown", "a": 2005, "b": 2006, "c": 2007}
    assert read(frame([1, 2, 3, 99], list("abc")), labels=own) == apcstan.read(frame())


def test_own_labels_that_mean_or_meet_nothing_are_reported():
    with pytest.raises(InputError, match="no age or year"):
        apcstan.read(frame(), labels={"15-19": "teens"})
    with pytest.warns(DataWarning, match="'Infnat'"):
        apcstan.read(frame(), labels={"Infnat": "0"})


def test_the_command_line_takes_labels_and_shows_the_flag(tmp_path):
    frame(["young", "20-24", ">=twenty-five"]).to_csv(path := tmp_path / "a.csv", index=False)
    flags = ["--labels", "young=15-19", "--labels", ">=twenty-five=>=25"]
    assert "15-19 to 25+" in CliRunner().invoke(main, ["inspect", str(path), *flags]).output
    shown = in_flags("Give labels={'a b': '0', 'c': '1'} or ages=.")
    assert shown == "Give --labels 'a b=0' --labels c=1 or --ages."


def test_ages_that_may_be_group_numbers_warn_until_they_are_explained():
    data = frame(range(1, 19))
    with pytest.warns(DataWarning, match="numbers of age groups"):
        apcstan.read(data)
    groups = {k: f"{5 * k - 5}-{5 * k - 1}" for k in range(1, 18)} | {18: "85+"}
    assert apcstan.read(data, labels=groups) == apcstan.read(frame(groups.values()))
    assert "numbers of age groups" not in notes(apcstan.read(data, labels={"1": "1"}))


def test_whole_midpoints_get_a_note_and_lower_bounds_none():
    assert "may be midpoints" in notes(apcstan.read(frame([17, 22, 27])))
    assert "midpoints" not in notes(apcstan.read(frame([15, 20, 25])))


def test_two_periods_are_enough_for_the_classical_models_without_cohorts():
    data = frame(years=YEARS[:2])
    result = apcstan.glm(data, "ap")
    totals = data.groupby("year").cases.sum()  # with equal exposures, their ratio is the estimate
    period = result.effects().query("term == 'period'")["mean"]
    assert np.diff(period)[0] == pytest.approx(np.log(totals[2006] / totals[2005]))
    assert list(result.anova.index) == ["a", "ad", "ap"]
    assert "drift" in repr(result)
    for estimator in (apcstan.glm, apcstan.intrinsic, apcstan.ridge):
        with pytest.raises(InputError, match="Too few periods"):
            estimator(data)


def test_a_fit_of_two_periods_has_rates_and_no_forecast():
    data = frame(years=YEARS[:2])
    fit = apcstan.fit(data, "ap", method="laplace", seed=1)
    np.testing.assert_allclose(fit.rates()["mean"], apcstan.read(data).value, rtol=0.1)
    with pytest.raises(InputError, match="Too few periods"):
        apcstan.forecast(fit, 1)
