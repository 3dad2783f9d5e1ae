"""No row is lost without a word, whatever stands beside, between or under the data."""

import csv
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import expecting
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan
from apcstan.reading import future_exposure, layouts

AGES = ("50-54", "55-59", "60-64")
YEARS = (2018, 2019, 2020)
FOOTERS = (
    ["Source: Statistics Utopia, 2021"],
    ["1", "Figures for 2020 are provisional."],
    ["p", "provisional"],
    ["..", "not available for that year"],
)


def write(path, rows, separator=","):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=separator).writerows(rows)
    return path


def read_warned(*sources, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", apcstan.DataWarning)
        return apcstan.read(*sources, **options), " ".join(str(w.message) for w in caught)


def account(table):
    """The events in the rows, in the table and set aside, as the note has them."""
    note = next(note for note in table.source.notes if note.startswith("The rows hold"))
    rows, held, *aside = (float(n.replace(",", "")) for n in re.findall(r"\d[\d,]*", note))
    return rows, held, sum(aside)


def deaths(sex="Female"):
    return {
        (year, age): 100 * (a + 1) + 10 * y + (sex == "Male")
        for y, year in enumerate(YEARS)
        for a, age in enumerate(AGES)
    }


def cells(table, column="events"):
    frame = table.to_frame()
    return dict(
        zip(zip(frame["period_start"], frame["age"], strict=True), frame[column], strict=True)
    )


@settings(max_examples=120)
@given(data=st.data(), seed=st.integers(0, 999), wide=st.booleans(), texts=st.integers(0, 14))
def test_events_in_the_rows_are_in_the_table_or_stated_as_set_aside(
    tmp_path_factory, data, seed, wide, texts
):
    def maybe():
        return data.draw(st.booleans())

    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("layout")
    years, ages = list(range(2015, 2020)), [f"{a}-{a + 4}" for a in range(40, 60, 5)]
    counts = pd.DataFrame(rng.integers(1, 900, (4, 5)), ages, years)
    extra = {
        "Total": counts.sum(),
        "Not stated": counts.iloc[0] // 2 + 1,
        "40-49": counts[:2].sum(),
    }
    every = pd.concat([counts, *(row.to_frame(n).T for n, row in extra.items() if maybe())])
    if wide:
        head, rows = ["age", *years], [[age, *row] for age, row in every.iterrows()]
    else:
        head = ["year", "age", "deaths", "population"]
        rows = [[year, age, n, 50_000] for year in years for age, n in every[year].items()]
    width, left = len(head), data.draw(st.integers(0, texts))
    names = [f"about {letter}" for letter in "abcdefghijklmn"[:texts]]
    flag = data.draw(st.sampled_from(["provisional", "p", "break in series", "see note 3"]))
    flagged = len(rows) - data.draw(st.integers(0, len(rows)))
    head = [*names[:left], *head, *names[left:], "status"]
    rows = [
        [*["Utopia"] * left, *row, *["Registry"] * (texts - left), flag * (i >= flagged)]
        for i, row in enumerate(rows)
    ]
    if maybe():
        rows.insert(data.draw(st.integers(1, len(rows) - 1)), ["The method changed here"])
    if maybe():
        rows.insert(0, [*[""] * (left + width - 2), "Number"])
    title = [["Deaths in Utopia"], []] * maybe()
    footer = data.draw(st.lists(st.sampled_from(FOOTERS), max_size=3))
    separator = data.draw(st.sampled_from(",;\t"))
    sources = [write(folder / "a.csv", [*title, head, *rows, *footer], separator)]
    sources += [(0 * counts + 50_000).rename_axis("age")] * wide
    first = 2015 + maybe()

    table, warned = read_warned(*sources, periods=(first, None))

    kept = counts.loc[:, first:]
    assert cells(table) == {(y, a): n for (a, y), n in kept.stack().items()}
    total, held = every.to_numpy().sum(), kept.to_numpy().sum()
    if total > held:
        assert account(table) == (total, held, total - held)
    assert ("Not stated" in warned) == ("Not stated" in every.index)


def long_frame():
    rows = [(year, age, n, 1e5) for (year, age), n in deaths().items()]
    return pd.DataFrame(rows, columns=["year", "age", "deaths", "population"])


def test_a_step_that_loses_events_for_no_reason_is_refused(monkeypatch):
    monkeypatch.setattr(
        future_exposure, "without_future", lambda records, _: records.take(records.row > 0)
    )
    with pytest.raises(apcstan.InputError, match=r"hold 1,890 events.*would hold 1,790"):
        apcstan.read(long_frame())


def test_events_lost_in_a_merged_cell_that_lacks_a_part_are_warned_of():
    frame = pd.MultiIndex.from_product([range(2000, 2006), AGES], names=["year", "age"]).to_frame()
    frame = frame.reset_index(drop=True).assign(deaths=7, population=1e4)[1:]
    table, warned = read_warned(frame, period_width=2)
    assert "7 in merged cells that lack a part" in warned
    assert account(table) == (119, 112, 7)


@pytest.mark.parametrize("measure", [("deaths", "population"), ("rate",)])
def test_a_flagged_last_year_beside_many_text_columns_is_data(tmp_path, measure):
    about = ["source", "country", "region", "sex", "cause", "unit", "method"]
    said = ["Registry", "Utopia", "North", "Female", "Stroke", "Number", "Counted"]
    rows = [
        [*said, *key, *(n, 200_000)[: len(measure)], "provisional" * (key[0] == 2020)]
        for key, n in deaths().items()
    ]
    table = apcstan.read(write(tmp_path / "a.csv", [[*about, "year", "age", *measure, "s"], *rows]))
    assert (table.events if len(measure) > 1 else table.value).sum() == 1890


def test_an_sdmx_file_of_mostly_text_has_its_rates(tmp_path):
    head = "DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    rows = (
        f"ESTAT:DEMO_FRATE(1.0),01/03/24 23:00:00,A,NR,F,Y2{a},PL,{2018 + y},0.0{5 + a}{y},\n"
        for y in range(3)
        for a in range(3)
    )
    (tmp_path / "a.csv").write_text(head + "".join(rows))
    values = apcstan.read(tmp_path / "a.csv").value
    assert (len(values), values.min(), values.max()) == (9, 0.05, 0.072)


def test_a_last_value_with_a_flag_on_it_is_not_taken_for_a_footnote(tmp_path):
    rows = [["year", *AGES], *([y, 1.5, 2.5, 3.5] for y in YEARS), [2021, "1.5p", "2.5p", "3.5p"]]
    with pytest.raises(apcstan.InputError, match=r"1\.5p"):
        apcstan.read(write(tmp_path / "a.csv", rows))


def test_a_number_under_the_table_without_age_or_year_is_warned_of(tmp_path):
    frame = long_frame()
    path = write(tmp_path / "a.csv", [frame.columns, *frame.to_numpy(), ["", "abroad", 12]])
    with pytest.warns(apcstan.DataWarning, match="line 11: 'abroad 12'"):
        apcstan.read(path)


@given(texts=st.integers(0, 12), blank=st.booleans(), footer=st.booleans())
def test_a_survey_file_keeps_every_respondent(tmp_path_factory, texts, blank, footer):
    head = ["id", "year", "age", "kids", *(f"q{i}" for i in range(texts)), "mode"]
    rows = [
        [f"R{i}", 2000 + i // 6 * 5, 20 + i % 3 * 5, i % 4, *["Urban"] * texts, "Web" * (i > 17)]
        for i in range(24)
    ]
    rows[-1][2:4] = ["", ""] if blank else rows[-1][2:4]
    path = write(tmp_path_factory.mktemp("survey") / "a.csv", [head, *rows, *FOOTERS[:footer]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = layouts.as_frame(path)
    assert frame["id"].tolist() == [row[0] for row in rows]
    assert len(caught) == footer


def test_a_regression_keeps_a_last_wave_that_has_one_more_column(tmp_path):
    head = ["id", "year", "age", "kids", "sex", "area", "marital", "work", "mode"]
    said = ["Female", "Urban", "Married", "Employed"]
    rows = [
        [f"R{i}", 2000 + i // 6 * 5, 20 + i % 3 * 5, i % 4, *said, "Web" * (i > 17)]
        for i in range(24)
    ]
    path = write(tmp_path / "a.csv", [head, *rows])
    fit = expecting(
        apcstan.ApcWarning,
        apcstan.regress,
        path,
        "kids",
        family="poisson",
        method="laplace",
        seed=1,
    )
    assert "24 respondents" in str(fit)
    assert (fit.effects()["term"] == "period").sum() == 4


def matrix(sex="Female"):
    return [[age, *(deaths(sex)[year, age] for year in YEARS)] for age in AGES]


def test_a_units_row_under_a_matrix_gives_the_unit(tmp_path):
    rows = [["Age at time of death", *YEARS], ["", "Rates per 1,000 population"], *matrix()]
    table = apcstan.read(write(tmp_path / "a.csv", rows))
    assert (table.per, cells(table, "rate")) == (1000, deaths())


@pytest.mark.parametrize("unit", ["x 1000", "'000", "1,000", "thousands"])
def test_a_units_row_under_a_long_header_gives_the_unit(tmp_path, unit):
    frame = long_frame()
    rows = [frame.columns, ["-", "years", "number", unit], *frame.to_numpy()]
    assert set(apcstan.read(write(tmp_path / "a.csv", rows)).exposure) == {1e8}


def test_a_place_to_the_right_of_a_matrix_can_be_picked(tmp_path):
    rows = [[*row, "South", 7] for row in matrix("Male")] + [[*row, "North", 9] for row in matrix()]
    path = write(tmp_path / "a.csv", [["age", *YEARS, "county", "county_code"], *rows])
    for where in ({"county": "North"}, {"county_code": 9}):
        assert cells(apcstan.read(path, where=where, rate="value"), "rate") == deaths()
    with pytest.raises(apcstan.InputError, match="several populations"):
        apcstan.read(path, rate="value")


@pytest.mark.parametrize("total", ["All ages", "Total", "Age not stated"])
@pytest.mark.parametrize("at", [1, 4])
def test_a_column_of_totals_is_set_aside_on_either_side(tmp_path, total, at):
    rows = [["Year", 50, 51, 52], *([y, 100, 210, 320] for y in YEARS)]
    people = write(tmp_path / "b.csv", [rows[0], *([y, 9000, 9000, 9000] for y in YEARS)])
    rows = [[*row[:at], 630 if i else total, *row[at:]] for i, row in enumerate(rows)]
    table, warned = read_warned(write(tmp_path / "a.csv", rows), people)
    assert total in warned
    assert account(table) == (3780, 1890, 1890)


def test_numbers_beside_a_matrix_under_another_heading_are_warned_of(tmp_path):
    rows = [["year", *AGES, "Elderly"], *([y, 1.5, 2.5, 3.5, y / 8] for y in YEARS)]
    with pytest.warns(apcstan.DataWarning, match="'Elderly' holds numbers"):
        apcstan.read(write(tmp_path / "a.csv", rows))


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("style", ["column", "frame", "heading", "heading over header"])
def test_a_sex_named_once_holds_for_its_block(tmp_path, wide, style):
    head, rows = ["age", *YEARS] if wide else ["year", "age", "rate"], []
    for sex in ("Male", "Female"):
        block = matrix(sex) if wide else [[*key, n] for key, n in deaths(sex).items()]
        if style.startswith("heading"):
            rows += [[sex], *[head] * (style != "heading"), *block]
        else:
            rows += [[sex * (not i), *row] for i, row in enumerate(block)]
    top = {"heading": [head], "heading over header": []}.get(style, [["sex", *head]])
    path = write(tmp_path / "a.csv", top + rows)
    source, rate = pd.read_csv(path) if style == "frame" else path, "value" if wide else "rate"
    for sex in ("Male", "Female"):
        assert cells(apcstan.read(source, where={"sex": sex}, rate=rate), "rate") == deaths(sex)


@pytest.mark.parametrize(
    "heads",
    [
        ["0-Jährige", "1-Jährige", "2-Jährige", "3-Jährige"],
        ["0岁", "1岁", "2岁", "3岁"],
        ["Infant", "1", "2", "3"],
    ],
)
def test_ages_along_the_top_may_be_in_any_words(tmp_path, heads):
    path = write(
        tmp_path / "a.csv", [["year", *heads], *([y, y / 8, 2.5, 3.5, 4.5] for y in YEARS)]
    )
    table = apcstan.read(path, labels={"Infant": "0"} if "Infant" in heads else None)
    assert table.to_frame()["rate"].tolist()[:4] == [252.25, 2.5, 3.5, 4.5]


def test_a_column_of_sexes_needs_no_heading_in_any_language(tmp_path):
    rows = [["männlich", *row] for row in matrix("Male")] + [["weiblich", *row] for row in matrix()]
    path = write(tmp_path / "a.csv", [["Gestorbene"], ["", "", *YEARS], *rows], ";")
    assert cells(apcstan.read(path, where={"sex": "weiblich"}, rate="value"), "rate") == deaths()


def test_a_death_in_a_population_of_none_is_excused_at_the_highest_ages_alone():
    frame = long_frame().assign(age=[100, 101, 102] * 3)
    frame.loc[4, ["deaths", "population"]] = 1, 0
    with pytest.warns(apcstan.DataWarning, match=r"No exposure for 1 cell, whose events \(1\)"):
        apcstan.read(frame)
    with pytest.raises(apcstan.InputError, match="exposure is 0"):
        apcstan.read(frame.assign(age=frame["age"] - 50))


def test_a_mean_age_beside_a_run_of_ages_does_not_make_a_long_table(tmp_path):
    rows = [["year", *AGES, "Mean age"], *([y, 1.5, 2.5, 3.5, y / 40] for y in YEARS)]
    assert apcstan.read(write(tmp_path / "a.csv", rows)).value.sum() == 22.5


def test_an_unnamed_index_of_years_labels_the_rows_beside_an_odd_heading():
    frame = pd.DataFrame([[9.5, 1.5, 2.5, 3.5]] * 3, YEARS, ["Infant", "1", "2", "3"])
    table, warned = read_warned(frame)
    assert "'Infant' holds numbers" in warned
    assert set(table.to_frame()["period_start"]) == set(YEARS)


def test_a_year_named_once_holds_for_its_block(tmp_path):
    frame = long_frame().astype(object)
    frame.loc[frame["age"] != AGES[0], "year"] = ""
    path = write(tmp_path / "a.csv", [frame.columns, *frame.to_numpy()])
    assert cells(apcstan.read(path)) == deaths()


def test_a_workbook_with_a_title_row_raises_no_warning(tmp_path):
    book, frame = openpyxl.Workbook(), long_frame()
    for row in [["Deaths"], list(frame.columns), *frame.to_numpy().tolist()]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cells(apcstan.read(tmp_path / "a.xlsx")) == deaths()
