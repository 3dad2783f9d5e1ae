"""The tests of a table against its file: each finds its fault, and leaves sound tables alone."""

import numpy as np
import pandas as pd
import pytest
from counts import AGES, assert_cells, cells, matrix, notes_of, warned
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan import InputError

CELLS = cells()
BY_START = CELLS.assign(age=CELLS["age"].str[:2].astype(int))


def with_sum(frame, code, of=None, share=1.0):
    parts = frame if of is None else frame[frame["age"].isin(of)]
    sums = parts.groupby("year", as_index=False)[["deaths", "population"]].sum()
    return pd.concat([frame, sums.assign(age=code, deaths=np.round(sums["deaths"] * share))])


@pytest.mark.parametrize(("code", "of"), [(35, None), (70, None), (70, [55, 60, 65])])
def test_an_age_that_is_the_sum_of_others_is_refused_until_labels_say_what_it_is(code, of):
    frame = with_sum(BY_START, code, of)
    with pytest.raises(InputError, match=rf"sum of the ages.*labels=\{{'{code}': 'total'\}}"):
        apcstan.read(frame)
    table = warned("totals", apcstan.read, frame, labels={str(code): "total"})
    assert_cells(table, BY_START)
    assert len(apcstan.read(frame, labels={str(code): str(code)}).axis("age")) == 7
    assert_cells(apcstan.read(frame, ages=(40, 69)), BY_START)


def test_numbered_columns_whose_first_is_the_total_are_refused():
    wide = matrix(CELLS, "deaths").T.set_axis([f"D{n}" for n in range(2, 8)], axis=1)
    wide.insert(0, "D1", wide.sum(axis=1))
    with pytest.raises(InputError, match="age 1 is the sum of the ages 2-7"):
        apcstan.read(wide, outcome="value")


def test_a_total_with_some_deaths_of_unknown_age_is_warned_of():
    warned("nearly the sum", apcstan.read, with_sum(BY_START, 70, share=1.01))


def test_a_formula_that_makes_one_age_the_sum_of_two_is_no_total():
    exact = CELLS.assign(deaths=(pd.factorize(CELLS["age"])[0] + 1) * (CELLS["year"] - 1900.0))
    assert_cells(apcstan.read(exact), exact)


def counts_and_rates(frame, per=1e5, digits=2):
    rates = (per * matrix(frame, "deaths") / matrix(frame, "population")).round(digits)
    return matrix(frame, "deaths"), rates


def workbook(path, **sheets):
    with pd.ExcelWriter(path) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name)
    return path


@pytest.mark.parametrize("per", [1, 1000, 1e5])
def test_unnamed_rates_in_place_of_exposure_are_refused_by_their_numbers(per):
    counts, rates = counts_and_rates(CELLS, per, digits=9)
    with pytest.raises(InputError, match='second="rate"'):
        apcstan.read(counts, rates)
    table = apcstan.read(counts, rates, second="rate", per=per)
    np.testing.assert_allclose(table.exposure.sum(), CELLS["population"].sum(), rtol=1e-6)


def test_rates_that_are_flat_over_the_ages_are_told_by_their_noise():
    flat = CELLS.assign(population=40_000 + 100 * (CELLS["year"] - 2000))
    flat["deaths"] = np.random.default_rng(1).poisson(flat["population"] * 2e-3)
    with pytest.raises(InputError, match='second="rate"'):
        apcstan.read(*counts_and_rates(flat))


def test_rates_that_are_as_large_as_a_population_could_be_are_warned_of():
    counts, rates = counts_and_rates(cells(rate=0.01, people=5000))
    warned('seems to hold rates.*second="exposure"', apcstan.read, counts, rates)
    table = apcstan.read(counts, rates, second="exposure")
    assert table.exposure.sum() == pytest.approx(rates.sum().sum())


def test_sheets_of_cases_and_rates_are_refused_in_either_order(tmp_path):
    counts, rates = counts_and_rates(CELLS)
    path = workbook(tmp_path / "rates.xlsx", cases=counts, rates=rates)
    for sheets in (("cases", "rates"), ("rates", "cases")):
        with pytest.raises(InputError, match='second="rate"'):
            apcstan.read(path, path, sheet=sheets, per=1e5)
    table = apcstan.read(path, path, sheet=("cases", "rates"), per=1e5, second="rate")
    assert table.events.sum() == CELLS["deaths"].sum()
    assert table.exposure.sum() == pytest.approx(CELLS["population"].sum(), rel=1e-4)


def test_a_sheet_of_rates_beside_one_of_people_is_read_as_rates(tmp_path):
    _, rates = counts_and_rates(CELLS, digits=9)
    path = workbook(tmp_path / "lung.xlsx", rates=rates, people=matrix(CELLS, "population"))
    assert_cells(apcstan.read(path, path, sheet=("rates", "people"), per=1e5), CELLS)


def test_second_needs_a_second_table():
    with pytest.raises(InputError, match="there is none"):
        apcstan.read(CELLS, second="rate")


@given(st.integers(0, 10_000), st.sampled_from([3e-5, 1e-3, 0.05]), st.sampled_from([300, 5e4]))
def test_a_sound_pair_of_unnamed_matrices_draws_no_warning(seed, rate, people):
    frame = cells(seed, max(rate, 1 / people), people)
    assert_cells(apcstan.read(matrix(frame, "deaths"), matrix(frame, "population")), frame)


RARE = cells(3, rate=6e-5)


def with_rate(per, digits):
    return RARE.assign(rate=(per * RARE["deaths"] / RARE["population"]).round(digits))


@pytest.mark.parametrize(("per", "digits"), [(1, 5), (1e5, 0), (1000, 2)])
def test_a_column_that_equals_events_over_rate_is_the_exposure(per, digits):
    frame = with_rate(per, digits).rename(columns={"population": "Nx"})
    frame.insert(0, "N_january", (frame["Nx"] * 1.002).round())
    table = apcstan.read(frame)
    assert_cells(table, RARE)
    assert table.per == per
    assert "'Nx' equals deaths over rate" in notes_of(table)


def test_that_column_may_be_in_thousands():
    frame = with_rate(1e5, 1).assign(N=RARE["population"] / 1000).drop(columns="population")
    assert_cells(apcstan.read(frame, per=1e5), RARE)
    with pytest.raises(InputError, match="Give per="):
        apcstan.read(frame)


def test_a_column_that_equals_rate_times_exposure_is_the_events():
    assert_cells(apcstan.read(with_rate(1e5, 0).rename(columns={"deaths": "obs"})), RARE)


def test_another_population_beside_the_rates_is_not_taken():
    frame = CELLS.assign(rate=1e5 * CELLS["deaths"] / CELLS["population"])
    frame = frame.drop(columns="population").assign(Nx=cells(5)["population"])
    assert_cells(apcstan.read(frame, per=1e5), CELLS)


BIRTHS = CELLS.rename(columns={"deaths": "births"})
BOTH = pd.concat(
    BIRTHS[["age", "year"]].assign(sex=sex, population=BIRTHS["population"] * share)
    for sex, share in (("F", 1), ("M", 1.1), ("T", 2.1))
)


def test_births_over_both_sexes_are_warned_of_and_mended_by_exposure_where():
    births = pd.concat(
        BIRTHS.drop(columns="population").assign(sex=sex) for sex in ("Total", "Boys")
    )
    warned("both sexes.*exposure_where=", apcstan.read, births, BOTH, where={"sex": "Total"})
    table = apcstan.read(births, BOTH, where={"sex": "Total"}, exposure_where={"sex": "Female"})
    assert_cells(table, BIRTHS, "births")


def test_births_over_a_sum_of_the_sexes_are_warned_of():
    warned("both sexes", apcstan.read, BIRTHS.drop(columns="population"), BOTH, sum_over="sex")


def test_boys_and_girls_are_added_over_the_same_women():
    frame = pd.concat(
        [BIRTHS.assign(sex="Male"), BIRTHS.assign(sex="Female", births=cells(4)["deaths"])]
    )
    table = apcstan.read(frame, sum_over="sex")
    assert table.events.sum() == frame["births"].sum()
    assert table.exposure.sum() == BIRTHS["population"].sum()


def test_births_over_all_people_beside_a_column_of_women_are_warned_of():
    frame = BIRTHS.assign(females=BIRTHS["population"], population=BIRTHS["population"] * 2.05)
    warned("exposure='females'", apcstan.read, frame)
    assert_cells(apcstan.read(frame, exposure="females"), BIRTHS, "births")


def test_deaths_of_both_sexes_in_a_file_of_births_draw_no_warning(tmp_path):
    CELLS.assign(sex="Total").to_csv(tmp_path / "births.csv", index=False)
    assert len(apcstan.read(tmp_path / "births.csv").axis("age")) == len(AGES)


@pytest.mark.parametrize(
    ("sources", "where", "message"),
    [
        ([BIRTHS], {"sex": "F"}, "second table"),
        ([BIRTHS, BOTH], {"six": "F"}, "for exposure_where="),
    ],
)
def test_a_bad_exposure_where_is_refused(sources, where, message):
    with pytest.raises(InputError, match=message):
        apcstan.read(*sources, exposure_where=where)


def test_a_total_that_has_children_too_is_told_by_its_people():
    frame = with_sum(BY_START, 70).reset_index(drop=True)
    frame.loc[frame["age"] == 70, ["deaths", "population"]] *= 2
    warned("sum of all the others, or more", apcstan.read, frame)


def test_the_youngest_of_the_oldest_ages_has_most_people_and_is_no_total():
    frame = BY_START.assign(age=BY_START["age"] + 45)
    frame["population"] = 1e7 / 5.0 ** ((frame["age"] - 85) / 5)
    assert_cells(apcstan.read(frame), frame)


def test_deliveries_that_rise_with_age_are_no_rates():
    rng = np.random.default_rng(1)
    frame = CELLS.assign(
        population=rng.poisson(np.repeat([900, 9000, 22_000, 25_000, 11_000, 2200], 8))
    )
    frame["deaths"] = rng.binomial(frame["population"], 0.27)
    assert_cells(apcstan.read(matrix(frame, "deaths"), matrix(frame, "population")), frame)


def test_tables_that_are_not_what_second_says_are_warned_of():
    counts, rates = counts_and_rates(CELLS)
    warned("counts come first", apcstan.read, rates, counts, second="rate", per=1e5)
    people = matrix(cells(people=8e4), "population")
    warned("holds a population", apcstan.read, counts, people, second="rate", per=1e5)


def test_a_spare_column_that_may_be_in_thousands_is_warned_of_and_one_with_a_gap_is_not_used():
    frame = with_rate(1000, 6).assign(Nx=RARE["population"] / 1000).drop(columns="population")
    warned("give per=1000", apcstan.read, frame)
    assert_cells(apcstan.read(frame, per=1000), RARE)
    frame.loc[frame["deaths"].idxmax(), "Nx"] = np.nan
    assert "Exposure is events over rate" in notes_of(apcstan.read(frame, per=1000))
