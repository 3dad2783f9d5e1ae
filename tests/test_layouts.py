"""Small files in the shapes that publishers use. Their numbers are made up."""

import gzip
import itertools

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import expecting

import apcstan

YEARS = (2000, 2001, 2002)


@pytest.fixture
def read(tmp_path):
    def read(*texts, names=("first.txt", "second.txt"), **options):
        for name, text in zip(names, texts, strict=False):
            (tmp_path / name).write_text(text, encoding="utf-8")
        paths = [tmp_path / name for name in names[: len(texts)]]
        return expecting(apcstan.DataWarning, apcstan.read, *paths, **options)

    return read


def cell(table, age, period):
    rows = table.to_frame().query("age_start == @age and period_start == @period")
    return rows[["events", "exposure"]].to_numpy().ravel().tolist()


def lines(pattern, *factors):
    return "".join(pattern(*values) + "\n" for values in itertools.product(*factors))


def hmd(title, years, value):
    head = (
        f"Utopia, {title}, \tLast modified: 01 Jan 2020\n\n  Year   Age   Female   Male   Total\n"
    )
    ages = ("0", "1-4", "5-9", "10+")
    return head + lines(lambda y, a: f"  {y}   {a}   {value(y)}   7.00   9.00", years, ages)


def test_hmd_needs_a_sex_and_integrates_population_counts(read):
    deaths = hmd("Deaths (period 5x1)", YEARS, lambda year: "5.50")
    counts = {"2000": 100, "2001-": 120, "2001+": 200, "2002": 240, "2003": 260}
    stocks = hmd("Population size (1-year)", counts, counts.get)
    with pytest.raises(apcstan.InputError, match=r"Female, Male, Total.*where=\{'sex'"):
        read(deaths, stocks)
    table = read(deaths, stocks, where={"Sex": "female"})
    assert [cell(table, 1, year) for year in YEARS] == [[5.5, 110], [5.5, 220], [5.5, 250]]
    assert table.axis("age").labels == ("0", "1-4", "5-9", "10+")
    with pytest.raises(apcstan.InputError, match="events first"):
        read(stocks, deaths, where={"sex": "Male"})


def test_hfd_triangles_keep_their_cohorts_and_merge_into_squares(read):
    def file(title, column, ages, value):
        rows = [
            f"{y} {a} {y - int(a) - older} {value + older}" if a.isdigit() else f"{y} {a} . {value}"
            for y, a in itertools.product(YEARS, ages)
            for older in range(1 + a.isdigit())
        ]
        return "\n".join([title, "Last modified: 01/01/2020", f"Year Age Cohort {column}", *rows])

    births = file("Utopia, Live births", "Total", ["12-", "13", "14", "15+"], 3)
    exposure = file("Utopia, Female exposure", "Exposure", ["12", "13", "14", "15"], 50)
    table = read(births, exposure)
    rows = table.to_frame().query("age == '13' and period == '2001'")
    assert rows[["cohort", "events", "exposure"]].values.tolist() == [
        ["1988", 3, 50],
        ["1987", 4, 51],
    ]
    assert cell(table, 15, 2001) == [3, 101]
    assert cell(read(births, exposure, age_width=1), 13, 2001) == [7, 101]


def test_wonder_totals_suppression_and_absent_populations(read):
    head = '"Notes"\t"Year"\t"Year Code"\t"Age Groups"\t"Age Groups Code"\t'
    head += '"Cause"\tDeaths\tPopulation\n'
    ages = {"< 1 year": 900, "1-4 years": 4000, "5-9 years": 5000, "10+ years": "Not Applicable"}

    def row(year, age, cause):
        deaths = "Suppressed" if (year, age, cause) == (2001, "1-4 years", "Fall") else 20
        note = "" if cause else '"Total"'
        return f'{note}\t"{year}"\t"{year}"\t"{age}"\t"1"\t{cause}\t{deaths}\t{ages[age]}'

    text = head + lines(row, YEARS, ages, ["Fall", "Fire", ""]) + '"---"\n' + '"1. A note."\n' * 90
    with pytest.raises(apcstan.InputError, match="Cause: Fall, Fire, Total"):
        read(text)
    table = read(text, where={"cause": "Fall"})
    assert np.isnan(cell(table, 1, 2001)[0])
    assert cell(table, 0, 2002) == [20, 900]
    for phrase in ("CDC WONDER", "biased upwards", "No exposure for 3 cells", "91 lines"):
        assert phrase in " ".join(repr(table).split())


def test_gbd_exposure_comes_from_number_and_rate(read):
    head = "sex_id,sex_name,age_id,age_name,metric_id,metric_name,year,val,upper,lower\n"
    metrics = {"Number": 50, "Percent": 0.1, "Rate": 25}
    ages = ["15 to 19", "20 to 24", "25 to 29", "15 to 29", "All Ages", "Age-standardized"]
    rows = lines(
        lambda a, m, y: f"2,F,{hash(a) % 97},{a},{len(m)},{m},{y},{metrics[m]},9,1",
        ages,
        metrics,
        YEARS,
    )
    table = read(head + rows)
    assert (cell(table, 20, 2001), table.per, len(table)) == ([50, 200_000], 1e5, 9)


def test_the_nci_csv_and_workbook_agree(read, tmp_path):
    rows = [[10 * a + 1, 1000, 10 * a + 2, 2000, 10 * a + 3, 3000] for a in range(3)]
    head = "Title: Gout,,,,,\nStart Year: 1970,,,,,\nStart Age: 24,,,,,\nInterval (Years): 2,,,,,\n"
    table = read(head + "\n".join(",".join(map(str, row)) for row in rows))
    assert (cell(table, 26, 1974), table.source.title) == ([13, 3000], "Gout")
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Gout")
    sheet.append(
        [None, *(f"{y} - {y + 1} {w}" for y in (1970, 1972, 1974) for w in ("events", "offset"))]
    )
    for age, row in zip((24, 26, 28), rows, strict=True):
        sheet.append([f"{age} - {age + 1}", *row])
    book.save(tmp_path / "gout.xlsx")
    assert apcstan.read(tmp_path / "gout.xlsx") == table
    book.copy_worksheet(sheet)
    book.save(tmp_path / "gout.xlsx")
    with pytest.raises(apcstan.InputError, match=r"'Gout', 'Gout Copy'.*sheet="):
        apcstan.read(tmp_path / "gout.xlsx")
    assert apcstan.read(tmp_path / "gout.xlsx", sheet="Gout") == table


def test_nordpred_periods_cross_the_century(read):
    ages = ("0-4", "5-9", "10+")
    cases = "row.names,93-97,98-02,03-07\n" + lines(lambda a: f"{a},1,2,3", ages)
    years = "X93.97,X98.02,X03.07,X08.12\n" + lines(lambda a: f"{a},10,20,30,40", ages)
    table = read(cases, years)
    assert (cell(table, 5, 2003), len(table)) == ([3, 30], 9)
    assert "century is unknown" in " ".join(table.source.notes)


def test_eurostat_flags_and_overlapping_ages(tmp_path):
    ages = ["TOTAL", "Y15", "Y16", "Y15-16", "Y_GE17"]
    text = "freq,age,geo\\TIME_PERIOD\t1999 \t2000 \t2001 \t2002 \n"
    text += lines(lambda a, g: f"A,{a},{g}\t: \t0.125 b\t0.250 \t0.500 ep", ages, ["DE", "PL"])
    (tmp_path / "demo_frate.tsv.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.warns(apcstan.DataWarning, match="TOTAL.*15-16.*1999"):
        table = apcstan.read(tmp_path / "demo_frate.tsv.gz", where={"geo": "PL"})
    assert table.value.tolist() == [0.125] * 3 + [0.25] * 3 + [0.5] * 3


def test_wpp_thousands_shared_end_years_and_an_open_last_age(read):
    def file(what, times, ages, values):
        head = f"World Population Prospects,,\nFile 1: Female {what} (thousands),,\n"
        head += (
            f"Index,Country or area,{'Period' if what == 'deaths' else 'Reference date'},{ages}\n"
        )
        return head + lines(lambda c, t: f"7,{c},{t},{values}", ["Kenya", "Peru"], times)

    deaths = file("deaths", ["1950-1955", "1955-1960", "1960-1965"], "0,5,10", "  1 200,3,4")
    people = file("population", range(1950, 1966), "0,5,10,15+", "9000,80,70,10")
    table = read(deaths, people, where={"place": "Peru"})
    assert (cell(table, 0, 1955), cell(table, 10, 1960)) == ([1.2e6, 4.5e7], [4000, 400_000])


def test_a_statistical_office_matrix(read):
    births = "Table 1: Births by age,,,,,\nAge,Year,,,,\n,2000,2001,,2002,Total\n"
    births += '18,"1,007",-,18,..,9\n19,5,6,19,7,9\n20,5,6,20,7,9\n18 - 20,9,9,18 - 20,9,9\n'
    births += "Not stated,1,1,Not stated,1,9\n© Someone 2020,,,,,\n"
    with pytest.raises(apcstan.InputError, match="no exposure"):
        read(births)
    table = read(
        births, "age,year,women\n" + lines(lambda a, y: f"{a},{y},5000", (18, 19, 20), YEARS)
    )
    np.testing.assert_array_equal(table.events[::3], [1007, 0, np.nan])


def test_two_header_rows_with_years_down_the_side(read):
    text = "Type 1,<5 years,,5-9 Years,,5-14 Years,,15+ Years,\nRate" + ",Male ,Female" * 4 + "\n"
    table = read(text + lines(lambda y: f"{y},1,2,3,4,5,6,7,8", YEARS), where={"sex": "Female"})
    assert (table.axis("age").labels, table.value[:3].tolist()) == (
        ("0-4", "5-14", "15+"),
        [2, 6, 8],
    )


@pytest.mark.parametrize("other", ["age", "period"])
def test_tables_by_cohort_have_exact_cohorts(other):
    values = {"age": [20, 21, 22], "period": [1980, 1981, 1982]}[other]
    index = pd.MultiIndex.from_product([[1950, 1951, 1952], values], names=["cohort", other])
    frame = pd.DataFrame({"births": np.arange(9.0) + 1, "exposure": 100}, index)
    table = apcstan.read(frame)
    assert table.axis("cohort").midpoint.tolist() == [1950.5, 1951.5, 1952.5]
    first = table.to_frame().query("events == 1")[["age_start", "period_start"]].values.tolist()
    assert first == {"age": [[20, 1970]], "period": [[30, 1980]]}[other]
    births, exposure = (
        frame.reset_index().pivot(index=other, columns="cohort", values=c) for c in frame
    )
    assert apcstan.read(births, exposure) == apcstan.read(births.T, exposure.T) == table


@pytest.mark.parametrize(
    ("ages", "years", "message"),
    [
        (["0-4", "05-Sep", "Oct-14"], YEARS, "'05-Sep'.*into a date"),
        (["0-4", "45421", "15-19"], YEARS, "into a date"),
        (["15-19", "18-24", "25-29"], YEARS, "15-19 overlaps 18-24"),
        ([0, 1, 2, 3], YEARS, "codes 0 to 3"),
        ([20, 25, 30], [2019], "1 period only"),
        (YEARS, [20, 25, 30], "No one is that old"),
    ],
)
def test_what_a_file_lacks_is_named(read, ages, years, message):
    with pytest.raises(apcstan.InputError, match=message):
        read("age group,year,cases,pop\n" + lines(lambda a, y: f"{a},{y},5,100", ages, years))


def test_a_column_with_no_words_in_its_name_answers_to_no_key():
    frame = apcstan.datasets.puerto_rico().assign(**{"#": 5})
    with pytest.raises(apcstan.InputError, match="race"):
        apcstan.read(frame, where={"race": 5})
