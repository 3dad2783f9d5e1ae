"""Rows that are left out: absent=, and the warning that asks for it."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting
from counts import assert_cells, cells, matrix, notes_of, warned
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan import DataWarning

RARE = cells(1, rate=1.5e-5)
PEOPLE = RARE.drop(columns="deaths")
EVENTS = RARE.query("deaths > 0").drop(columns="population")


def warning_of(*sources, **options):
    with pytest.warns(DataWarning) as caught:
        apcstan.read(*sources, **options)
    return str(caught[0].message)


def test_zeros_that_are_left_out_are_warned_of_and_put_back():
    assert 'absent="zero"' in warning_of(EVENTS, PEOPLE)
    assert 'absent="zero"' not in warning_of(EVENTS, PEOPLE, absent="missing")
    assert_cells(apcstan.read(EVENTS, PEOPLE, absent="zero"), RARE)


@pytest.mark.parametrize("mark", [np.nan, "-"])
def test_a_matrix_may_leave_its_zeros_empty_or_write_a_dash(mark):
    events = matrix(RARE, "deaths").astype(object).replace(0, mark)
    assert 'absent="zero"' in warning_of(events, PEOPLE)
    assert_cells(apcstan.read(events, PEOPLE, absent="zero"), RARE)


RARE_WHEN_YOUNG = cells().assign(deaths=lambda rows: rows["deaths"].where(rows["age"] > "45", 1))


@pytest.mark.parametrize(
    "frame", [cells(), RARE_WHEN_YOUNG, RARE], ids=["common", "young", "zeros"]
)
def test_a_lost_row_is_not_taken_for_a_zero(frame):
    assert "absent=" not in warning_of(frame.drop(index=20))


def test_an_age_or_a_year_without_any_row_is_filled_in_among_rare_events():
    truth = cells(1, rate=6e-6)
    truth.loc[(truth["age"] == "40-44") | (truth["year"] == 2004), "deaths"] = 0
    events = truth.query("deaths > 0").drop(columns="population")
    table = apcstan.read(events, truth.drop(columns="deaths"), absent="zero")
    assert_cells(table, truth)
    assert "all of the ages 40-44" in notes_of(table)
    older = apcstan.read(events, truth.drop(columns="deaths"), absent="zero", ages=(45, 69))
    assert_cells(older, truth.query("age > '45'"))


def test_ages_and_years_that_were_not_counted_get_no_zeros():
    whole = cells()
    counted = whole.query("age > '50' and year not in (2004, 2008)")
    sources = counted.drop(columns="population"), whole.drop(columns="deaths")
    table = apcstan.read(*sources, absent="zero")
    assert_cells(table, counted)
    assert len(table.source.future) == 4


def test_exposure_that_left_with_its_row_is_interpolated():
    truth = RARE.assign(population=50_000 + 100 * (RARE["year"] - 2001))
    rows = truth.query("deaths > 0 or year in (2001, 2008)")
    assert_cells(warned("interpolated", apcstan.read, rows, absent="zero"), truth)


def test_a_rare_cause_takes_the_exposure_of_a_common_one():
    common = RARE.assign(deaths=cells(2)["deaths"], cause="common")
    rows = pd.concat([common, RARE.query("deaths > 0").assign(cause="rare")])
    fit = expecting(
        apcstan.ConvergenceWarning,
        expecting,
        apcstan.DispersionWarning,
        apcstan.fit,
        rows,
        strata="cause",
        absent="zero",
        method="laplace",
        seed=1,
    )
    assert_cells(fit.stratum("rare").table, RARE)


def test_a_table_by_cohort_gets_zeros_only_in_the_years_that_it_has():
    starts = RARE["age"].str[:2].astype(int)
    by_cohort = RARE.assign(age=(starts - 40) // 5 + 40).eval("cohort = year - age")
    by_cohort = by_cohort.drop(columns="year")
    events = by_cohort.query("deaths > 0 or age == 45").drop(columns="population")
    table = apcstan.read(events, by_cohort.drop(columns="deaths"), absent="zero")
    known = by_cohort[by_cohort["cohort"].isin(events["cohort"])]
    assert table == apcstan.read(known)


def test_hidden_suppressed_rows_are_warned_of_even_as_zeros(tmp_path):
    rows = RARE.query("deaths > 0").assign(Notes="", **{"year Code": RARE["year"]})
    path = tmp_path / "export.txt"
    footer = '"---"\n"Show Zero Values: False"\n'
    path.write_text(rows.to_csv(sep="\t", index=False) + footer)
    assert "hides" not in warning_of(path, absent="zero")
    path.write_text(path.read_text() + '"Show Suppressed: False"\n')
    assert "hides suppressed rows" in warning_of(path, absent="zero")


@given(st.integers(0, 10_000))
def test_leaving_out_the_zeros_and_saying_so_changes_nothing(seed):
    truth = cells(seed, rate=1.2e-5)
    events = truth.query("deaths > 0 or year in (2001, 2008)").drop(columns="population")
    shuffled = events.sample(frac=1, random_state=seed)
    assert_cells(apcstan.read(shuffled, truth.drop(columns="deaths"), absent="zero"), truth)


def test_counts_that_a_merge_leaves_empty_are_zeros_unless_the_file_has_zeros_too():
    merged = PEOPLE.merge(EVENTS, how="left")
    assert 'absent="zero"' in warning_of(merged)
    assert_cells(apcstan.read(merged, absent="zero"), RARE)
    with_gap = RARE.assign(deaths=RARE["deaths"].where(RARE.index != 20))
    warned("1 cell of 48 missing", apcstan.read, with_gap, absent="zero")


def test_a_first_and_a_last_year_without_events_are_added_as_far_as_periods_says():
    truth = cells(1, rate=6e-6)
    truth.loc[truth["year"].isin([2001, 2008]), "deaths"] = 0
    sources = truth.query("deaths > 0").drop(columns="population"), truth.drop(columns="deaths")
    assert_cells(apcstan.read(*sources, absent="zero", periods=(2001, 2008)), truth)
    assert_cells(apcstan.read(*sources, absent="zero"), truth.query("2001 < year < 2008"))
