"""Codes beside labels, long headings, years over blocks, and the WHO's and HMD's own layouts."""

import csv

import numpy as np
import pandas as pd
import pytest
from counts import AGES, YEARS, assert_cells, cells, matrix, notes_of, warned

import apcstan
from apcstan import InputError

CELLS = cells()
PEOPLE = CELLS.drop(columns="deaths")
START = CELLS["age"].str[:2].astype(int)
NUMBER = (START - 35) // 5


def written(tmp_path, rows):
    path = tmp_path / "table.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return path


AGE_COLUMNS = {
    "a code of letters": {"AGE": "G" + NUMBER.astype(str) + "Q", "Age": CELLS["age"]},
    "numbers that are codes": {"age": NUMBER, "age_label": CELLS["age"]},
    "an empty column": {"age": np.nan, "Age of deceased": CELLS["age"]},
    "a start": {"age_start": START},
    "a start and an end": {"end_age": START + 4, "start_age": START},
    "from and to": {"age_to": START + 4, "age_from": START},
}


@pytest.mark.parametrize("name", AGE_COLUMNS)
def test_the_ages_are_found_among_columns_that_say_the_same(name):
    frame = CELLS.drop(columns="age").assign(**AGE_COLUMNS[name])
    table = apcstan.read(frame)
    assert_cells(table, CELLS)
    assert list(table.axis("age").labels) == AGES


def test_two_columns_of_different_ages_are_still_asked_about():
    frame = CELLS.drop(columns="age").assign(**{"age of mother": START, "age of father": START + 3})
    with pytest.raises(InputError, match="Name one with age="):
        apcstan.read(frame)


@pytest.mark.parametrize("wanted", ["PT", "Portugal"])
def test_eurostats_csv_gives_person_years_from_its_january_counts(wanted):
    def export(frame, column, dataset, title):
        return pd.concat(
            pd.DataFrame(
                {
                    "STRUCTURE_ID": f"ESTAT:{dataset}(1.0)",
                    "STRUCTURE_NAME": title,
                    "freq": "A",
                    "age": "Y" + frame["age"],
                    "Age class": "From " + frame["age"].str.replace("-", " to ") + " years",
                    "geo": code,
                    "Geopolitical entity (reporting)": name,
                    "TIME_PERIOD": frame["year"],
                    "Time": "",
                    "Observation value": "",
                    "OBS_VALUE": frame[column] * times,
                }
            )
            for code, name, times in (("PL", "Poland", 3), ("PT", "Portugal", 1))
        )

    deaths = export(CELLS.query("year < 2008"), "deaths", "DEMO_MAGEC", "Deaths by age")
    people = export(CELLS, "population", "DEMO_PJANGROUP", "Population by age group")
    table = apcstan.read(deaths, people, where={"geo": wanted})
    counts = matrix(CELLS, "population").to_numpy()
    np.testing.assert_allclose(table.exposure, (counts[:, 1:] + counts[:, :-1]).T.ravel() / 2)
    assert table.events.sum() == CELLS.query("year < 2008")["deaths"].sum()


@pytest.mark.parametrize(
    "heading",
    [
        "Deaths - Cause: COVID-19 - Sex: both - Age: {low}-{high} years (Number)",
        "deaths__sex_all__age_{low}_{high}__variant_estimates",
        "Deaths at age {low} to {high}",
        "Table 12: Sterbefälle im Alter von {low}-{high} Jahren, Stand 2020",
    ],
)
def test_an_age_is_found_inside_a_long_heading(tmp_path, heading):
    wide = matrix(CELLS, "deaths").T
    wide.columns = [heading.format(low=age[:2], high=age[3:]) for age in wide]
    wide.assign(Entity="Utopia").to_csv(tmp_path / "table.csv")
    assert_cells(apcstan.read(tmp_path / "table.csv", PEOPLE), CELLS)
    assert_cells(apcstan.read(wide.reset_index(), PEOPLE), CELLS)


def test_long_headings_that_differ_in_a_word_give_a_column_of_it():
    runs = {
        f"{measure} - Sex: all - Age: {age} - Variant: estimates": matrix(CELLS, measure).loc[age]
        for age in AGES
        for measure in ("deaths", "population")
    }
    assert_cells(apcstan.read(pd.DataFrame(runs).reset_index()), CELLS)


def test_an_open_age_and_a_total_among_long_headings_are_read():
    ages = ["Under 5", "5-14 years", "15-49 years", "50-69 years", "70+ years", "All Ages"]
    wide = matrix(CELLS, "deaths").T
    wide.columns = [f"Deaths - Malaria - Age: {age} (Number)" for age in ages]
    table = warned("All Ages", apcstan.read, wide, outcome="value")
    assert list(table.axis("age").labels) == ["0-4", "5-14", "15-49", "50-69", "70+"]


@pytest.mark.parametrize("heading", ["{}", "Year {}", "{}:", "Berichtsjahr {}", "{}年"])
@pytest.mark.parametrize("repeats_header", [False, True])
def test_years_may_head_the_blocks_of_a_long_table(tmp_path, heading, repeats_header):
    header = ["Age", "Deaths", "Population"]
    rows = [] if repeats_header else [header]
    for year, block in CELLS.groupby("year"):
        rows += [[heading.format(year)], *[header] * repeats_header]
        rows += block[["age", "deaths", "population"]].to_numpy().tolist()
    assert_cells(apcstan.read(written(tmp_path, rows)), CELLS)


def test_years_may_head_blocks_under_a_header_of_several_rows(tmp_path):
    gap = [""] * (len(AGES) - 1)
    rows = [
        ["Gestorbene: Jahre, Todesursachen"],
        ["Todesursachen", "Geschlecht"],
        ["", "männlich", *gap, "weiblich"],
        ["", "Altersgruppen", *gap, "Altersgruppen"],
        ["", *AGES, *AGES],
    ]
    for year, deaths in matrix(CELLS, "deaths").items():
        rows += [
            [str(year)],
            ["Grippe", *(deaths + 1), *deaths],
            ["Sturz", *deaths * 2, *deaths * 3],
        ]
    table = apcstan.read(
        written(tmp_path, rows), PEOPLE.assign(sex="F"), where={"sex": "Female", "cause": "Grippe"}
    )
    assert_cells(table, CELLS)


def test_ages_may_head_blocks_under_a_row_of_years(tmp_path):
    rows = [["Cause", *map(str, YEARS)]]
    for age, deaths in matrix(CELLS, "deaths").iterrows():
        rows += [[age], ["Falls", *map(str, deaths)], ["Burns", *map(str, deaths + 5)]]
    assert_cells(apcstan.read(written(tmp_path, rows), PEOPLE, where={"cause": "Falls"}), CELLS)


def test_years_without_values_down_the_side_are_no_headings(tmp_path):
    wide = matrix(CELLS, "deaths").T.astype(object)
    wide.loc[[2003, 2005]] = None
    wide.to_csv(tmp_path / "table.csv")
    table = warned("12 cells of 48 missing", apcstan.read, tmp_path / "table.csv", PEOPLE)
    assert np.nansum(table.events) == CELLS.query("year not in (2003, 2005)")["deaths"].sum()


def test_a_run_of_headings_that_comes_twice_can_be_named(tmp_path):
    both = pd.concat([matrix(CELLS, name).T for name in ("deaths", "population")], axis=1)
    both.to_csv(tmp_path / "table.csv")
    with pytest.raises(InputError, match="group: set 1, set 2"):
        apcstan.read(tmp_path / "table.csv", outcome="value")
    assert_cells(apcstan.read(tmp_path / "table.csv", events="set 1", exposure="set 2"), CELLS)


@pytest.mark.parametrize(
    "heading", ["Death rate per 100 000", "je 1.000 Einwohner", "Rate per 1000 women"]
)
@pytest.mark.parametrize("position", [0, 6])
def test_a_rate_beside_a_matrix_is_no_age(heading, position):
    wide = matrix(CELLS, "deaths").T
    wide.insert(position, heading, np.linspace(240.5, 260.1, len(wide)))
    assert_cells(apcstan.read(wide, PEOPLE), CELLS)


STARTS = [0, 1, 2, 3, 4, *range(5, 100, 5)]
# From the documentation of the WHO Mortality Database: the columns that each format fills.
FILLED = {
    "00": range(2, 26),
    "01": range(2, 24),
    "02": [2, 3, *range(7, 24)],
    "07": [2, 3, *range(7, 22, 2)],
    "09": [],
}


def who_file(prefix, formats, low):
    """A file with a year in each format, and the counts in the finest groups."""
    fine = np.random.default_rng(low).integers(low, 2 * low, (len(formats), 24))
    rows = []
    for year, (frmat, counts) in enumerate(zip(formats, fine, strict=True), 2001):
        row = {"Country": 9990, "Year": year, "Sex": 2, "Frmat": frmat}
        row |= {f"{prefix}{number}": None for number in range(1, 27)}
        row |= {f"{prefix}1": counts.sum(), f"{prefix}26": 0, "IM_Deaths1": 5}
        if FILLED[frmat]:
            sums = np.add.reduceat(counts, np.array(FILLED[frmat]) - 2)
            row |= {
                f"{prefix}{number}": value
                for number, value in zip(FILLED[frmat], sums, strict=True)
            }
        rows.append(row)
    return pd.DataFrame(rows), fine


@pytest.mark.parametrize(
    ("of_deaths", "of_people", "starts"),
    [
        (["01"] * 3, ["01"] * 3, STARTS[:-2]),
        (["00"] * 3, ["01", "02", "00"], [0, 1, *range(5, 90, 5)]),
        (["07", "00", "01"], ["00"] * 3, [0, 1, *range(5, 80, 10)]),
    ],
)
def test_whos_columns_are_merged_into_the_ages_that_all_formats_have(
    tmp_path, of_deaths, of_people, starts
):
    deaths, fine_deaths = who_file("Deaths", of_deaths, 50)
    people, fine_people = who_file("Pop", of_people, 30_000)
    deaths.rename(columns=str.upper).to_csv(tmp_path / "Morticd10", index=False)
    table = apcstan.read(tmp_path / "Morticd10", people, where={"Sex": "Female"})
    firsts = [STARTS.index(start) for start in starts]
    assert table.axis("age").start.tolist() == starts
    assert table.axis("age").labels[-1] == f"{starts[-1]}+"
    assert table.events.tolist() == np.add.reduceat(fine_deaths, firsts, axis=1).ravel().tolist()
    assert table.exposure.tolist() == np.add.reduceat(fine_people, firsts, axis=1).ravel().tolist()


def test_a_coarse_format_outside_the_periods_merges_nothing_and_a_total_alone_is_set_aside():
    deaths, fine = who_file("Deaths", ["07", "09", "00", "00"], 50)
    people, _ = who_file("Pop", ["00"] * 4, 30_000)
    table = warned("unstated age", apcstan.read, deaths, people, periods=(2002, 2004))
    assert table.events.tolist() == fine[2:].ravel().tolist()
    assert f"{fine[1].sum():,} in totals or of unstated age" in notes_of(table)


@pytest.mark.parametrize(
    "names",
    ["0-14,15-64,65-74,75-84,85+,Total", "{0}0_14,{0}15_64,{0}65_74,{0}75_84,{0}85p,{0}Total"],
)
def test_the_weekly_series_of_hmd_gives_a_years_deaths_and_person_years(tmp_path, names):
    people = np.array([4e6, 9e6, 1e6, 7e5, 3e5])
    deaths = np.random.default_rng(1).poisson([20, 300, 200, 350, 700], (3, 52, 5))
    lines = [
        "#Last modified: 1 May 2024",
        f"CountryCode,Year,Week,Sex,{names.format('D')},{names.format('R')},Split",
    ]
    for year, week in np.ndindex(3, 52):
        counts = deaths[year, week]
        values = [*counts, counts.sum(), *(52 * counts / people), 0.01]
        lines.append(f"UTO,{2015 + year},{week + 1},f,{','.join(map(str, values))},{week % 2}")
    (tmp_path / "stmf.csv").write_text("\n".join(lines))
    table = apcstan.read(tmp_path / "stmf.csv", sum_over="Week")
    assert table.events.tolist() == deaths.sum(axis=1).ravel().tolist()
    np.testing.assert_allclose(table.exposure, np.tile(people, 3))


def test_ranges_of_other_years_or_ages_do_not_overrule_the_plain_column():
    frame = CELLS.assign(
        age=START,
        age_at_entry=[f"{age - 10}-{age - 6}" for age in START],
        fiscal_year=[f"{year + 1}-{year + 2}" for year in CELLS["year"]],
    )
    assert apcstan.read(frame) == apcstan.read(CELLS)


@pytest.mark.parametrize(
    ("first", "middle", "last"),
    [
        (
            "Children under 45 years (no.)",
            "Persons aged {} years (no.)",
            "Persons aged 65+ years (no.)",
        ),
        (
            "Tote unter 45 Jahre insgesamt",
            "Tote {} Jahre insgesamt",
            "Tote 65 Jahre und älter insgesamt",
        ),
    ],
)
def test_end_groups_that_are_worded_in_their_own_way_stay_in_the_table(first, middle, last):
    wide = matrix(CELLS, "deaths").T.set_axis(
        [first, *map(middle.format, AGES[1:-1]), last], axis=1
    )
    table = apcstan.read(wide, outcome="value")
    assert table.value.sum() == CELLS["deaths"].sum()
    assert table.axis("age").labels[1:] == (*AGES[1:-1], "65+")


def test_long_labels_and_a_row_of_rates_may_run_down_the_side():
    wide = matrix(CELLS, "deaths").rename("Deaths - Sex: all - Age: {} - Variant: estimates".format)
    wide.loc["Death rate per 100 000"] = 240
    assert_cells(warned("Death rate per 100 000", apcstan.read, wide, PEOPLE), CELLS)


def test_a_total_left_of_the_ages_is_not_taken_for_each_of_them():
    wide = matrix(CELLS, "deaths").T
    wide.insert(0, "Deaths", wide.sum(axis=1))
    assert_cells(warned("'Deaths' holds numbers", apcstan.read, wide, PEOPLE), CELLS)


def test_years_may_head_the_blocks_of_a_frame():
    blocks = [
        pd.concat([pd.DataFrame({"age": [year]}), rows.drop(columns="year")])
        for year, rows in CELLS.groupby("year")
    ]
    assert_cells(apcstan.read(pd.concat(blocks, ignore_index=True)), CELLS)


def test_whos_columns_are_known_where_only_some_are_kept():
    deaths, fine = who_file("Deaths", ["00", "01", "00"], 50)
    kept = deaths[["Year", "Frmat", *(f"Deaths{number}" for number in range(14, 20))]]
    table = apcstan.read(kept, outcome="value")
    assert list(table.axis("age").labels) == AGES
    assert table.value.tolist() == fine[:, 12:18].ravel().tolist()
