"""Strata that divide one population's events are found by their exposures, whatever their name."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, expecting, outside
from hypothesis import given
from hypothesis import strategies as st
from regions import QUICK, counted, region

import apcstan
from apcstan import DataWarning, InputError
from apcstan.reading.strata import StackOptions, read_stack

PEOPLE = region("all", 1e6)
SHARES = {"I": 0.5, "II": 0.3, "III": 0.2}
SHARED = "divide the events of one population"
SEPARATE = "Each stratum has people of its own"


def stages(people=PEOPLE, seed=0):
    parts = [people.assign(truth=people["truth"] * SHARES[name], stage=name) for name in SHARES]
    return counted(*parts, seed=seed).drop(columns="region")


def populations(frame, by="stage", **options):
    return len(set(read_stack(frame, StackOptions(by), options, []).people))


def words(result):
    return " ".join(result.summary().split())


@pytest.fixture(scope="module")
def fit():
    return apcstan.fit(stages(), strata="stage", **QUICK)


def test_the_total_of_stages_has_the_true_rate_of_all_stages(fit):
    np.testing.assert_allclose(fit.total().rates()["mean"], PEOPLE["truth"], rtol=0.05)
    np.testing.assert_allclose(fit.total().table.exposure, PEOPLE["exposure"])
    assert SHARED in words(fit)


def test_a_future_population_needs_no_column_for_the_stages(fit):
    future = region("all", 2e6, years=[2020])
    people = counted(future)[["age", "exposure"]].assign(period="2020-2024")
    ahead = apcstan.forecast(fit, 1, exposure=people).total()
    expected = future["truth"] @ future["exposure"]
    assert apcstan.expected_events(ahead)["mean"].item() == pytest.approx(expected, rel=0.05)


def test_the_user_can_say_that_equal_exposures_are_of_different_people():
    fit = apcstan.fit(stages(), strata="stage", shared_exposure=False, **QUICK)
    np.testing.assert_allclose(fit.total().rates()["mean"], PEOPLE["truth"] / 3, rtol=0.05)
    assert SEPARATE in words(fit)


@pytest.mark.parametrize(("column", "times"), [("stage", 3), ("cause", 1)])
def test_constant_exposures_go_by_the_name_and_the_total_warns(column, times):
    frame = stages(PEOPLE.assign(exposure=1e6)).rename(columns={"stage": column})
    fit = apcstan.fit(frame, strata=column, **QUICK)
    with pytest.warns(DataWarning, match="I, II, III are alike.*shared_exposure=True"):
        assert fit.total().table.exposure == pytest.approx(times * 1e6)
    for shared, people in [(True, 1e6), (False, 3e6)]:
        settled = apcstan.fit(frame, strata=column, shared_exposure=shared, **QUICK)
        assert settled.total().table.exposure == pytest.approx(people)


def test_a_sum_with_the_same_constant_exposure_shows_that_it_is_shared():
    frame = stages(PEOPLE.assign(exposure=1e6))
    whole = frame.groupby(["age", "period", "exposure"], as_index=False)["events"].sum()
    frame = pd.concat([frame, whole.assign(stage="any")])
    with pytest.warns(DataWarning, match="any is the sum"):
        fit = apcstan.fit(frame, strata="stage", **QUICK)
    assert fit.total().table.exposure == pytest.approx(1e6)


@pytest.mark.parametrize("digits", [-1, -2, -3])
def test_exposures_that_were_rounded_differently_are_the_same_people(digits):
    frame = stages()
    frame.loc[frame["stage"] == "II", "exposure"] = frame["exposure"].round(digits)
    assert populations(frame) == 1


def test_exposures_that_come_from_rounded_rates_are_the_same_people():
    frame = stages()
    frame["rate"] = (1e5 * frame["events"] / frame.pop("exposure")).round(1)
    assert populations(frame, per=1e5) == 1


@given(st.floats(0.006, 0.5), st.sampled_from(["stage", "cause"]), st.booleans())
def test_exposures_that_differ_by_more_than_rounding_are_other_people(gap, column, is_constant):
    frame = stages(PEOPLE.assign(exposure=1e6) if is_constant else PEOPLE)
    frame["exposure"] *= frame["stage"].map({"I": 1, "II": 1 + gap, "III": (1 + gap) ** 2})
    stack = read_stack(frame.rename(columns={"stage": column}), StackOptions(column), {}, [])
    assert (len(set(stack.people)), stack.doubts) == (3, ())


def test_each_sex_divides_its_own_events_by_stage():
    sexes = {sex: region(sex, 1e6) for sex in ("F", "M")}
    frame = pd.concat(stages(people).assign(sex=sex) for sex, people in sexes.items())
    fit = apcstan.fit(frame, strata=["sex", "stage"], **QUICK)
    exposure = sexes["F"]["exposure"] + sexes["M"]["exposure"]
    np.testing.assert_allclose(fit.total().table.exposure, exposure)
    assert "divide the events of 2 populations" in words(fit)


@pytest.mark.parametrize("people", [PEOPLE, PEOPLE.assign(exposure=1e6)])
def test_the_user_can_name_the_column_that_divides_the_events(people):
    frame = pd.concat(stages(people, seed).assign(sex=sex) for seed, sex in enumerate("FM"))
    fit = apcstan.fit(frame, strata=["sex", "stage"], shared_exposure="stage", **QUICK)
    np.testing.assert_allclose(fit.total().rates()["mean"], PEOPLE["truth"], rtol=0.05)


def test_ages_that_are_not_at_risk_of_one_stage_still_have_all_their_people():
    frame = stages()
    frame.loc[(frame["stage"] == "II") & (frame["age"] < "50"), ["events", "exposure"]] = 0
    fit = expecting(DataWarning, apcstan.fit, frame, strata="stage", **QUICK)
    np.testing.assert_allclose(fit.total().table.exposure, PEOPLE["exposure"])


def test_a_stage_that_is_seen_in_one_cell_raises_no_doubt():
    frame = stages().query("stage != 'III' or (age == '60-64' and period == 2000)")
    stack = read_stack(frame, StackOptions("stage"), {}, [], quiet=True)
    assert (len(set(stack.people)), stack.doubts) == (1, ())


def test_a_second_file_without_the_column_draws_no_warning_once_the_user_has_said_why():
    people = counted(PEOPLE)[["age", "period", "exposure"]]
    options = {"strata": "stage", "exposure_source": people, **QUICK}
    events = stages().drop(columns="exposure")
    with pytest.warns(DataWarning, match="each stage was given all of its exposure"):
        apcstan.fit(events, **options)
    assert SHARED in words(apcstan.fit(events, shared_exposure=True, **options))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "region", "shared_exposure": True}, r"exposures differ.*region a, age.*\(b\)"),
        ({"strata": "region", "shared_exposure": "yes"}, "or True or False"),
        ({"strata": "region", "shared_exposure": "region"}, "exposures differ"),
        ({"where": {"region": "a"}, "shared_exposure": True}, "Give strata="),
    ],
)
def test_a_claim_that_cannot_hold_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        apcstan.fit(counted(region("a"), region("b")), **options)


def test_a_saved_fit_keeps_what_the_user_said(tmp_path):
    fit = apcstan.fit(stages(), strata="stage", shared_exposure=False, **QUICK)
    fit.save(tmp_path / "fit.nc")
    assert apcstan.load(tmp_path / "fit.nc").total().table == fit.total().table


@pytest.mark.parametrize(("name", "rule"), [("v2_stages", SEPARATE), ("v2_causes", SHARED)])
def test_a_fit_saved_in_format_2_keeps_the_total_that_it_had(name, rule):
    saved = ROOT / "tests" / "saved" / name
    fit = apcstan.load(saved.with_suffix(".nc"))
    expected = json.loads(saved.with_suffix(".json").read_text())["total_rates"]
    np.testing.assert_allclose(fit.total().rates()["mean"], expected, rtol=1e-12)
    assert rule in words(fit)


@pytest.mark.parametrize(
    "name", ["births_korea_regions", "injuries_nz", "liver_nordic", "lung_male_tobacco"]
)
def test_real_strata_raise_no_alarm_about_totals_or_names(name):
    path = outside(f"strata/{name}.csv")
    stack = expecting(DataWarning, read_stack, path, StackOptions("stratum"), {}, [])
    assert sorted(stack.names) == sorted(pd.read_csv(path)["stratum"].unique())
    assert (stack.shares_people, stack.aggregates, stack.doubts) == (False, (), ())
