"""Events and exposure as the first two arguments of an analysis."""

import numpy as np
import pandas as pd
import pytest
import regions

import apcstan

QUICK = {"method": "laplace", "chains": 1, "draws": 100, "seed": 1}
CELLS = regions.counted(regions.region("north"))
DEATHS = CELLS[["age", "period", "events"]]
PEOPLE = CELLS[["age", "period", "exposure"]]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DEATHS.to_csv("deaths.csv", index=False)
    PEOPLE.to_csv("people.csv", index=False)
    return tmp_path


@pytest.mark.parametrize(
    "table_of",
    [
        lambda *two: apcstan.compare(*two, **QUICK).fits["apc"].table,
        lambda *two: apcstan.glm(*two).table,
        lambda *two: apcstan.intrinsic(*two).table,
        lambda *two: apcstan.ridge(*two).table,
        lambda *two: apcstan.max_entropy(*two).table,
        lambda *two: apcstan.constrained(*two, ("age", 35, 40)).table,
    ],
)
def test_an_analysis_takes_the_exposure_second(table_of):
    table = table_of("deaths.csv", "people.csv")
    np.testing.assert_allclose(table.value, CELLS["events"] / CELLS["exposure"])


def test_the_second_may_be_a_frame_a_path_or_a_file_with_any_name(files):
    PEOPLE.to_csv("people at risk", index=False)
    for people in (PEOPLE, files / "people.csv", "people at risk"):
        assert apcstan.stan_data(DEATHS, people)["y"] == CELLS["events"].tolist()


def test_the_model_may_follow_by_position_or_by_name():
    assert apcstan.fit(DEATHS, PEOPLE, "ap", **QUICK).model == "ap"
    assert apcstan.glm(DEATHS, PEOPLE, model="ac").model == "ac"


def test_a_model_s_name_is_no_file_even_if_one_is_called_so(files):
    (files / "ap").write_text("notes")
    assert apcstan.glm(CELLS, "ap").model == "ap"


def test_a_backtest_and_a_batch_take_it_too():
    tested = apcstan.backtest(DEATHS, PEOPLE, 1, cutoffs=[2010], program=False, **QUICK)
    last = CELLS[CELLS["period"] == 2015]
    observed = tested.cells.query("method == 'model'")["observed"]
    np.testing.assert_allclose(observed, last["events"] / last["exposure"])
    two = (DEATHS.assign(place="A"), PEOPLE.assign(place="A"))
    assert apcstan.fit_many(*two, workers=1, **QUICK).table["cells"].tolist() == [len(CELLS)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apcstan.fit(DEATHS, "peeple.csv"), "Cannot read peeple.csv"),
        (lambda: apcstan.fit(CELLS, "acp"), "Unknown model"),
        (lambda: apcstan.fit(DEATHS, PEOPLE, exposure_source=PEOPLE), "two tables of exposure"),
        (lambda: apcstan.glm(apcstan.read(CELLS), PEOPLE), r"with read\(events, exposure\)"),
        (lambda: apcstan.decompose(DEATHS, PEOPLE), r"Give the result of fit\(\)"),
        (lambda: apcstan.regress(CELLS, PEOPLE), "give that column's name"),
        (lambda: apcstan.trend(DEATHS, PEOPLE), r"Give the result of fit\(\)"),
        (lambda: apcstan.forecast(DEATHS, PEOPLE), r"needs the result of fit\(\)"),
    ],
)
def test_a_second_argument_that_cannot_serve_is_explained(call, message):
    with pytest.raises(apcstan.InputError, match=message):
        call()


def test_predict_reads_the_sheet_that_it_is_given(women):
    fit = apcstan.regress(women, "many", terms="a", age_width=20, **QUICK)
    with pd.ExcelWriter("people.xlsx") as book:
        for sheet, age in {"young": 25, "old": 65}.items():
            people = pd.DataFrame({"age": [age, age + 1], "period": 1990})
            people.to_excel(book, sheet_name=sheet, index=False)
    assert fit.predict("people.xlsx", sheet="old")["age"].tolist() == [65, 66]
