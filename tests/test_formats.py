"""Every format gives the table or the survey that another program wrote, or is refused by name.

The files in formats/ are from R and LibreOffice, by formats/make.R.
"""

import bz2
import decimal
import gzip
import io
import json
import lzma
import os
import pickle
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from click.testing import CliRunner
from conftest import ROOT
from PIL import Image

import apcstan
from apcstan import DataWarning, InputError
from apcstan.output.cli.main import main
from apcstan.reading import formats, isolation, layouts
from apcstan.reading.notes import Notes
from apcstan.surveys import sample
from apcstan.tables import limits

FILES = ROOT / "tests" / "formats"
AGES = ["40-44", "45-49", "50-54"]
YEARS = [2001, 2002, 2003, 2004]
LONG = pd.DataFrame(
    {
        "age": AGES * 4,
        "year": np.repeat(YEARS, 3),
        "deaths": np.arange(11, 23),
        "population": 1000.5 + np.arange(12),
    }
)
BY_SEX = pd.concat([LONG.assign(sex=1), LONG.assign(sex=2, deaths=2 * LONG["deaths"])])
SEXES = {1: "Male", 2: "Female"}


def counts(table):
    """Events and exposure in the order of LONG's rows."""
    cells = table.to_frame().sort_values(["period_start", "age_start"])
    return cells["events"].tolist(), cells["exposure"].tolist()


def expected(times=1):
    return (times * LONG["deaths"]).tolist(), LONG["population"].tolist()


def written(folder, content, name="download"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def stata(folder, frame, labels=None, **options):
    path = folder / "file.dta"
    frame.to_stata(path, write_index=False, value_labels=labels, **options)
    return path


def spss(folder, frame, labels=None, **options):
    path = folder / "file.sav"
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels, **options)
    return path


def dimension(label, labels, **more):
    return {"label": label, "category": {"index": list(labels), "label": labels, **more}}


def cube(values, label="Deaths", **more_dimensions):
    """JSON-stat 2, whose last dimension changes fastest."""
    dimensions = more_dimensions | {
        "Tid": dimension("year", {str(year): str(year) for year in YEARS}),
        "Alder": dimension("age", dict(zip("ABC", AGES, strict=True))),
    }
    return {
        "version": "2.0",
        "class": "dataset",
        "label": label,
        "id": list(dimensions),
        "size": [len(one["category"]["index"]) for one in dimensions.values()],
        "dimension": dimensions,
        "value": values,
    }


def long_cube():
    contents = dimension("contents", {"D": "Deaths", "P": "Population"})
    return cube([*LONG["deaths"], *LONG["population"]], "Mortality", Contents=contents)


def as_json(folder, document, name="download"):
    return written(folder, json.dumps(document), name)


def ods(*tables):
    """LibreOffice's workbook, with these sheets' rows in place of its own."""
    with zipfile.ZipFile(FILES / "long.ods") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    content = members["content.xml"].decode()
    start = content.index("<table:table ")
    end = content.rindex("</table:table>") + len("</table:table>")
    sheets = [
        f'<table:table table:name="S{number}">{rows or content[start:end].split(">", 1)[1][:-14]}'
        "</table:table>"
        for number, rows in enumerate(tables, 1)
    ]
    return zipped(members | {"content.xml": content[:start] + "".join(sheets) + content[end:]})


def ods_row(text="x", rows=1, columns=1):
    return (
        f'<table:table-row table:number-rows-repeated="{rows}"><table:table-cell '
        f'office:value-type="string" table:number-columns-repeated="{columns}">'
        f"<text:p>{text}</text:p></table:table-cell></table:table-row>"
    )


def long_file(form, folder):
    """The bytes of LONG in a format."""
    if (FILES / form).exists():
        return (FILES / form).read_bytes()
    if form.startswith("dta"):
        return stata(folder, LONG, version=int(form[3:])).read_bytes()
    if form.endswith("sav"):
        return spss(folder, LONG, compress=form == "zsav").read_bytes()
    if form == "json":
        return json.dumps(long_cube()).encode()
    return LONG.to_parquet()


FORMS = ["dta114", "dta118", "sav", "parquet", "json", "long.xls", "long.ods", "long.rds"]


@pytest.mark.parametrize(
    "form", [*FORMS, "dta117", "dta119", "zsav", "long.rda", "long_xz.rds", "long_text.rds"]
)
def test_a_table_is_read_by_its_bytes_whatever_its_suffix(form, tmp_path):
    path = written(tmp_path, long_file(form, tmp_path), "table.csv")
    assert counts(apcstan.read(path)) == expected()


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_found_in_a_zip_beside_its_documentation(form, tmp_path):
    members = {"README.txt": "About", "guide.pdf": "%PDF-1.4", "t": long_file(form, tmp_path)}
    assert counts(apcstan.read(written(tmp_path, zipped(members)))) == expected()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("form", ["dta118", "json", "long.xls"])
def test_a_compressed_table_is_read(form, compress, tmp_path):
    path = written(tmp_path, compress(long_file(form, tmp_path)))
    assert counts(apcstan.read(path)) == expected()


def test_sheet_names_one_of_a_zips_tables_or_a_sheet_of_its_only_one(tmp_path):
    table = long_file("dta118", tmp_path)
    path = written(tmp_path, zipped({"a.dta": table, "b.dta": table}))
    with pytest.raises(InputError, match=r"a\.dta, b\.dta.*sheet="):
        apcstan.read(path)
    assert counts(apcstan.read(path, sheet="b.dta")) == expected()
    path = written(tmp_path, zipped({"a.xls": long_file("long.xls", tmp_path)}))
    assert counts(apcstan.read(path, sheet="long")) == expected()


def test_the_sheet_of_an_ods_that_holds_a_table_is_found(tmp_path):
    assert counts(apcstan.read(written(tmp_path, ods(ods_row("Notes"), None)))) == expected()
    path = written(tmp_path, ods(None, None))
    with pytest.raises(InputError, match=r"'S1', 'S2'.*sheet="):
        apcstan.read(path)
    assert counts(apcstan.read(path, sheet="S2")) == expected()


@pytest.mark.parametrize("first", ["PAR1", "X", "BZh", "[15,20)", "<1", "{a}", "RDX2", "BM"])
def test_a_csv_that_starts_like_another_format_is_a_csv(first, tmp_path):
    path = written(tmp_path, f"{first}\n{LONG.to_csv(index=False)}")
    assert counts(apcstan.read(path)) == expected()


# R


def test_r_matrices_are_picked_by_name():
    path = FILES / "matrices.rda"
    with pytest.raises(InputError, match=r"'deaths', 'population'.*sheet="):
        apcstan.read(path)
    assert counts(apcstan.read(path, path, sheet=("deaths", "population"))) == expected()


def test_r_matrices_in_a_list_are_read_either_way_up():
    path = FILES / "list.rds"
    assert counts(apcstan.read(path, path, sheet=("men$deaths", "men$population"))) == expected()


def test_an_r_frame_with_ages_as_row_names_is_a_matrix():
    table = apcstan.read(FILES / "wide.rds", LONG.drop(columns="deaths"))
    assert counts(table) == expected()


def test_an_r_array_has_a_column_for_its_third_dimension():
    exposure = BY_SEX.drop(columns="deaths").replace({"sex": SEXES})
    table = apcstan.read(FILES / "array.rds", exposure, where={"sex": "Female"})
    assert counts(table) == expected(2)


def test_an_r_file_without_a_table_says_so():
    with pytest.raises(InputError, match="no data frame"):
        apcstan.read(FILES / "vector.rds")


@pytest.mark.parametrize("name", ["people.dta", "people.zsav", "people.rds"])
def test_havens_labels_dates_and_missing_values_are_kept(name):
    people = layouts.as_frame(FILES / name)
    np.testing.assert_array_equal(people["age"], [20, 89, np.nan, np.nan])
    np.testing.assert_array_equal(people["kids"], [1, np.nan, 0, 3])
    np.testing.assert_array_equal(people["voted"].astype(float), [1, 0, np.nan, 1])
    dates = np.array(["2001-07-01", "2002-01-31", "NaT", "1959-12-31"], "M8[s]")
    np.testing.assert_array_equal(people["year"], dates)
    assert list(people["sex"].cat.categories) == ["Male", "Female"]
    assert people["sex"].cat.codes.tolist() == [1, 0, 0, -1]
    assert list(people["town"].cat.categories) == ["Zürich", "Bern"]
    assert people["town"].cat.codes.tolist() == [0, -1, 1, 1]


# Stata and Parquet


def test_single_precision_gives_the_number_that_was_typed(tmp_path):
    frame = pd.DataFrame({"rate": np.float32([0.1, 0.023527, np.nan, 123456792])})
    for path in (stata(tmp_path, frame), written(tmp_path, frame.to_parquet())):
        rates = layouts.as_frame(path)["rate"]
        np.testing.assert_array_equal(rates, [0.1, 0.023527, np.nan, 123456792])


@pytest.mark.parametrize(
    ("display", "wanted"),
    [("ty", 2001), ("tq", "2001-07-01"), ("tm", "2001-08-01"), ("tc", "2001-08-15")],
)
def test_statas_years_stay_years_and_its_other_times_are_dates(display, wanted, tmp_path):
    frame = pd.DataFrame({"year": pd.to_datetime(["2001-08-15"])})
    year = layouts.as_frame(stata(tmp_path, frame, convert_dates={"year": display}))["year"]
    assert year.iloc[0] == (wanted if display == "ty" else pd.Timestamp(wanted))


def test_an_old_stata_file_takes_an_encoding(tmp_path):
    stored = "Москва".encode("cp1251").decode("latin-1")
    path = stata(tmp_path, LONG.assign(place=1), {"place": {1: stored}}, version=114)
    assert counts(apcstan.read(path, encoding="cp1251", where={"place": "Москва"})) == expected()


def test_variable_labels_name_the_columns_whose_names_say_nothing(tmp_path):
    labels = {"v1": "Age group", "v2": "Jahr", "v3": "Deaths", "v4": "Person-years"}
    path = stata(tmp_path, LONG.set_axis(list(labels), axis=1), variable_labels=labels)
    assert counts(apcstan.read(path)) == expected()
    assert counts(apcstan.read(path, age="v1", events="v3")) == expected()


@pytest.mark.parametrize("options", [{}, {"exposure": "population"}])
def test_a_unit_in_a_variable_label_is_applied(options, tmp_path):
    path = stata(tmp_path, LONG, variable_labels={"population": "Mid-year, in thousands"})
    _, exposure = counts(apcstan.read(path, **options))
    assert exposure == (1000 * LONG["population"]).tolist()


def test_a_parquet_matrix_keeps_its_index(tmp_path):
    deaths, population = (
        written(tmp_path, LONG.pivot(index="age", columns="year", values=v).to_parquet(), v)
        for v in ("deaths", "population")
    )
    assert counts(apcstan.read(deaths, population)) == expected()


def test_parquets_decimals_categories_and_nested_columns_do_no_harm(tmp_path):
    frame = LONG.assign(
        age=pd.Categorical(LONG["age"]),
        deaths=LONG["deaths"].astype("Int32"),
        population=LONG["population"].map(decimal.Decimal),
        sources=[[1, 2]] * 12,
    )
    assert counts(apcstan.read(written(tmp_path, frame[::-1].to_parquet()))) == expected()


# JSON-stat


def version_1(dataset):
    """The same dataset as version 1 has it, with each index as an object in another order."""
    dimensions = {"id": dataset["id"], "size": dataset["size"]}
    for key, one in dataset["dimension"].items():
        index = {code: place for place, code in enumerate(one["category"]["index"])}
        dimensions[key] = one | {
            "category": one["category"] | {"index": dict(reversed(index.items()))}
        }
    return {"label": dataset["label"], "dimension": dimensions, "value": dataset["value"]}


def test_json_stat_1_bundles_and_2_collections_are_picked_by_name(tmp_path):
    deaths = cube(LONG["deaths"].tolist())
    population = cube(LONG["population"].tolist(), "Population")
    bundle = {"Deaths": version_1(deaths), "Population": version_1(population)}
    collection = {"class": "collection", "link": {"item": [deaths, population]}}
    for document in (bundle, collection):
        path = as_json(tmp_path, document)
        with pytest.raises(InputError, match=r"'Deaths', 'Population'.*sheet="):
            apcstan.read(path)
        assert counts(apcstan.read(path, path, sheet=("Deaths", "Population"))) == expected()


def test_a_json_stat_label_tells_population_from_deaths(tmp_path):
    with pytest.raises(InputError, match="has exposure"):
        apcstan.read(as_json(tmp_path, cube(list(range(12)), "Population by age")))


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("Population (thousands)", {}),
        ("Population", {"base": "1000 persons"}),
        ("", {"multiplier": 3}),
    ],
)
def test_a_json_stat_unit_is_applied(label, unit, tmp_path):
    contents = dimension("contents", {"P": "Population"}, unit={"P": unit})
    dataset = cube(LONG["population"].tolist(), label, C=contents) | {"role": {"metric": ["C"]}}
    _, exposure = counts(apcstan.read(LONG.drop(columns="population"), as_json(tmp_path, dataset)))
    assert exposure == (1000 * LONG["population"]).tolist()


def test_each_json_stat_metric_has_its_own_unit(tmp_path):
    dataset = long_cube()
    dataset["dimension"]["Contents"]["category"]["unit"] = {"P": {"label": "thousands"}}
    events, exposure = counts(apcstan.read(as_json(tmp_path, dataset)))
    assert (events, exposure) == (LONG["deaths"].tolist(), (1000 * LONG["population"]).tolist())


def test_sparse_json_stat_values_keep_their_places_and_statuses_are_told(tmp_path):
    values = {str(place): 11 + place for place in reversed(range(12)) if place not in (4, 7)}
    path = as_json(tmp_path, cube(values) | {"status": {"4": "c", "11": "p"}})
    with pytest.warns(DataWarning, match="1 suppressed value"):
        table = apcstan.read(path, LONG.drop(columns="deaths"))
    cells = table.to_frame().dropna(subset="events").sort_values(["period_start", "age_start"])
    assert cells["events"].tolist() == [11, 12, 13, 14, 16, 17, 19, 20, 21, 22]
    assert "'p' on 1" in str(table)


@pytest.mark.parametrize("where", [{"sex": "Women"}, {"Kjonn": 2}])
def test_json_stat_labels_and_codes_both_serve_where(where, tmp_path):
    sex = dimension("sex", {"1": "Men", "2": "Women"})
    dataset = long_cube()
    values = [*dataset["value"], *(2 * LONG["deaths"]), *LONG["population"]]
    dataset = cube(values, "Mortality", Kjonn=sex, Contents=dataset["dimension"]["Contents"])
    assert counts(apcstan.read(as_json(tmp_path, dataset), where=where)) == expected(2)


def test_the_time_role_names_a_period_in_any_language(tmp_path):
    dataset = long_cube() | {"role": {"time": ["Tid"]}}
    dataset["dimension"]["Tid"]["label"] = "vuosi"
    assert counts(apcstan.read(as_json(tmp_path, dataset))) == expected()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": [1, 2]}, "2 values for 24 cells"),
        ({"value": {"24": 1}}, "outside its 24 cells"),
        ({"value": {"-1": 1}}, "outside its 24 cells"),
        ({"value": [[1]] * 24}, "neither a number nor text"),
        ({"size": [2, 3, 4]}, "does not have 3 categories"),
        ({"dimension": {"Contents": {"href": "contents.json"}}}, "links are not followed"),
    ],
)
def test_json_stat_that_does_not_add_up_is_refused(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        apcstan.read(as_json(tmp_path, long_cube() | change))


# Value labels in tables


@pytest.mark.parametrize("write", [stata, spss])
def test_a_tables_labels_stand_in_for_its_codes(write, tmp_path):
    frame = BY_SEX.assign(age=[1, 2, 3] * 8)
    path = write(tmp_path, frame, {"sex": SEXES, "age": dict(enumerate(AGES, 1))})
    table = apcstan.read(path, where={"sex": "Female"})
    assert counts(table) == expected(2)
    assert sorted(set(table.to_frame()["age"])) == AGES


def test_where_with_a_code_leads_to_the_labels_and_the_code_has_a_column(tmp_path):
    path = stata(tmp_path, BY_SEX, {"sex": SEXES})
    with pytest.raises(InputError, match="Male, Female"):
        apcstan.read(path, where={"sex": 3})
    assert counts(apcstan.read(path, where={"sex code": 2})) == expected(2)


def test_an_age_with_one_label_keeps_both_its_numbers_and_that_label(tmp_path):
    path = stata(tmp_path, LONG.assign(age=[83, 84, 85] * 4), {"age": {85: "85 and over"}})
    assert sorted(set(apcstan.read(path).to_frame()["age"])) == ["83", "84", "85+"]


def test_a_count_that_is_labelled_as_missing_is_not_a_count(tmp_path):
    frame = LONG.assign(deaths=LONG["deaths"].replace(15, 999))
    path = stata(tmp_path, frame, {"deaths": {999: "Not available"}})
    with pytest.warns(DataWarning, match="missing: 999 'Not available'"):
        table = apcstan.read(path)
    assert table.to_frame()["events"].sum() == LONG["deaths"].sum() - 15


@pytest.mark.filterwarnings("ignore::apcstan.ConvergenceWarning")
def test_strata_and_batches_take_the_labels(tmp_path):
    path = stata(tmp_path, BY_SEX, {"sex": SEXES})
    options = {"method": "laplace", "family": "poisson", "seed": 1}
    assert "sex: Male; Female" in str(apcstan.fit(path, strata="sex", **options))
    batch = apcstan.fit_many(path, by="sex", workers=1, **options)
    assert sorted(batch.table["sex"]) == ["Female", "Male"]
    assert batch.table["error"].isna().all()


@pytest.mark.filterwarnings("ignore::apcstan.ApcWarning")
def test_future_covariates_from_stata_give_the_forecast_of_a_frame(tmp_path):
    past = LONG.assign(tax=np.arange(12) % 5, law=["old", "new", "new", "old"] * 3)
    fit = apcstan.fit(past, covariates=["tax", "law"], method="laplace", seed=1)
    future = pd.DataFrame({"year": [2005, 2006], "tax": [8, 8], "law": ["new", "old"]})
    labels = {"law": {1: "old", 2: "new"}, "tax": {8: "eight or more"}}
    path = stata(tmp_path, future.assign(law=[2, 1]), labels)
    from_file, from_frame = (
        apcstan.forecast(fit, 2, covariates=source, seed=1).rates() for source in (path, future)
    )
    pd.testing.assert_frame_equal(from_file, from_frame)


# Value labels in surveys


def respondents(**columns):
    """240 people. Each list of values is repeated down its column."""
    people = {"age": [20, 21, 22, 23, 24], "year": [2001, 2002, 2003], "y": [0, 1, 1, 0, 1, 0, 0]}
    return pd.DataFrame({name: np.resize(v, 240) for name, v in (people | columns).items()})


def survey(folder, labels, family="binomial", **columns):
    covariates = ["x"] if "x" in columns else []
    return sample.prepare(stata(folder, respondents(**columns), labels), "y", family, covariates)


@pytest.mark.parametrize("write", [stata, spss])
def test_a_labelled_survey_fits_as_the_frame_of_its_labels_does(write, tmp_path):
    coded = respondents(sex=[2, 1], y=[1, 2, 2, 1, 2, 1, 1])
    path = write(tmp_path, coded, {"sex": SEXES, "y": {1: "Yes", 2: "No"}})
    sex = pd.Categorical(coded["sex"].map(SEXES), ["Male", "Female"])
    frame = coded.assign(sex=sex, y=coded["y"] == 1)
    from_file, from_frame = (
        apcstan.regress(source, "y", covariates="sex", terms="a", seed=1)
        for source in (path, frame)
    )
    pd.testing.assert_frame_equal(from_file.effects(), from_frame.effects())
    predicted = from_file.predict(path)
    np.testing.assert_allclose(predicted["mean"], from_frame.predict(frame)["mean"])
    assert not predicted.attrs


def test_select_takes_a_file_and_one_of_its_members(tmp_path):
    content = stata(tmp_path, respondents()).read_bytes()
    path = written(tmp_path, zipped({"a.dta": b"", "b.dta": content, "c.dta": content}))
    ranking = apcstan.select(path, "y", sheet="b.dta", seed=1)
    pd.testing.assert_frame_equal(ranking.table, apcstan.select(respondents(), "y", seed=1).table)


def test_the_command_line_picks_respondents_by_label(tmp_path):
    path = stata(tmp_path, respondents(sex=[1, 2]), {"sex": SEXES, "y": {0: "home", 1: "voted"}})
    arguments = ["regress", str(path), "y", "--terms", "a", "--seed", "1", "--where"]
    result = CliRunner().invoke(main, [*arguments, "sex=Female"])
    assert result.exit_code == 0
    assert "120 respondents" in result.stderr
    assert "Male, Female" in CliRunner().invoke(main, [*arguments, "sex=3"]).stderr


def test_an_age_stays_a_number_beside_a_top_code_and_no_answer_is_missing(tmp_path):
    labels = {"age": {89: "89 or older", 98: "DK", 99: "No answer"}, "unused": {1: "Refused"}}
    with pytest.warns(DataWarning, match=r"^In 'age', taken as missing: 98 'DK'\. 48 rows"):
        people = survey(tmp_path, labels, age=[86, 87, 88, 89, 98], unused=[1, 2])
    assert people.coding.nodes["age"].low == (86, 87, 88, 89)
    assert "In 'age', taken as plain numbers: 89 '89 or older'." in people.notes


def test_ages_are_read_from_labels_of_groups_and_from_codes_that_labels_repeat(tmp_path):
    groups = {1: "15-19", 2: "20-24", 3: "25-29", 4: "30-34"}
    people = survey(tmp_path, {"age": groups}, age=list(groups))
    assert people.coding.nodes["age"].low == (15, 20, 25, 30)
    years = {age: f"Respondent is {age}" for age in range(40, 45)}
    people = survey(tmp_path, {"age": years}, age=list(years))
    assert people.coding.nodes["age"].low == (40, 41, 42, 43, 44)
    with pytest.raises(InputError, match="'Answer 1'"):
        survey(tmp_path, {"age": {code: f"Answer {code}" for code in groups}}, age=list(groups))


def test_a_label_that_is_not_understood_on_a_number_is_warned_of(tmp_path):
    with pytest.warns(DataWarning, match="plain numbers: 98 'weiss nicht'"):
        people = survey(tmp_path, {"x": {98: "weiss nicht"}}, x=[1, 2, 3, 98])
    assert people.coding.covariates[0].centre == 26


@pytest.mark.parametrize(
    "labels",
    [{8: "Eight or more"}, {0: "none", 1: "one", 2: "2", 8: "8+"}],
)
def test_a_count_with_a_top_code_stays_a_count(labels, tmp_path):
    counts = [0, 1, 2, 8]
    people = survey(tmp_path, {"y": labels, "x": labels}, "poisson", y=counts, x=[*counts, 1, 1, 1])
    assert people.y[:4].tolist() == counts
    assert people.coding.covariates[0].levels == ()


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        ({1: "West", 2: "East", 3: "North"}, ("West", "East", "North")),
        ({1: "1. West", 2: "2. East", 3: "3. North"}, ("West", "East", "North")),
        ({1: "West", 2: "East"}, ("West", "East", "3")),
        ({1: "West", 2: "Other", 3: "Other"}, ("West", "Other (2)", "Other (3)")),
    ],
)
def test_levels_are_in_the_order_of_their_codes_and_none_is_lost(labels, levels, tmp_path):
    assert survey(tmp_path, {"x": labels}, x=[3, 1, 2, 2]).coding.covariates[0].levels == levels


def test_no_answer_is_never_the_reference_level(tmp_path):
    with pytest.warns(DataWarning, match="-9 'Refused'"):
        people = survey(tmp_path, {"x": {-9: "Refused", **SEXES}}, x=[-9, 1, 2, 2])
    assert people.coding.covariates[0].levels == ("Male", "Female")


@pytest.mark.parametrize(
    ("labels", "outcomes"),
    [
        ({0: "no", 1: "yes"}, [0, 1]),
        ({0: "stayed at home", 1: "voted"}, [0, 1]),
        ({1: "yes", 2: "no"}, [1, 0]),
    ],
)
def test_a_labelled_outcome_is_binomial(labels, outcomes, tmp_path):
    assert survey(tmp_path, {"y": labels}, y=list(labels)).y[:2].tolist() == outcomes


def test_an_outcome_whose_1_is_no_is_warned_of(tmp_path):
    with pytest.warns(DataWarning, match="its codes: 0 'yes', 1 'no'"):
        survey(tmp_path, {"y": {0: "yes", 1: "no"}})


def test_a_scale_of_words_is_its_codes_but_groups_of_numbers_are_not(tmp_path):
    with pytest.warns(DataWarning, match="its codes: 1 'low', 2 'middle', 3 'high'"):
        people = survey(tmp_path, {"y": {1: "low", 2: "middle", 3: "high"}}, "normal", y=[3, 1, 2])
    assert people.y[:3].tolist() == [3, 1, 2]
    with pytest.raises(InputError, match="'0-5'"):
        survey(tmp_path, {"y": {1: "0-5", 2: "6-10"}}, "poisson", y=[1, 2])


# What cannot be read


def image(form):
    buffer = io.BytesIO()
    Image.new("RGB", (4, 4)).save(buffer, form)
    return buffer.getvalue()


def old_office_file(stream):
    """LibreOffice's .xls, with another name for the stream that holds the workbook."""
    content = bytearray((FILES / "long.xls").read_bytes())
    entry = content.index("Workbook".encode("utf-16-le"))
    name = f"{stream}\0".encode("utf-16-le")
    content[entry : entry + 66] = name.ljust(64, b"\0") + struct.pack("<H", len(name))
    return bytes(content)


UNREADABLE = [
    ((ROOT / "tests/saved/v1_table.nc").read_bytes(), r"fit saved by apcstan.*apcstan\.load"),
    (b"CDF\x01" + bytes(28), "netCDF"),
    (LONG.to_json(), "JSON, but not JSON-stat"),
    (LONG.to_json(orient="records"), "JSON, but not JSON-stat"),
    ('{"class": "dataset", "href": "deaths.json"}', "links are not followed"),
    ("[" * 100_000, "JSON file that is damaged"),
    (image("PDF"), "a PDF"),
    (image("PNG"), "an image"),
    (image("JPEG"), "an image"),
    (pickle.dumps(LONG), "pickle"),
    (gzip.compress(pickle.dumps(LONG)), "pickle"),
    (bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011"), "SAS"),
    ("HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!", "SAS"),
    (zipped({"word/document.xml": "<w/>"}), "Word"),
    (old_office_file("WordDocument"), "Word"),
    (old_office_file("EncryptedPackage"), "password"),
    (zipped({"xl/workbook.bin": ""}), r"\.xlsb"),
    (LONG.to_html(), "web page"),
    ("\n<!DOCTYPE html><html>".encode("utf-16"), "web page"),
    ('<?xml version="1.0"?>\n<Workbook>', "spreadsheet in XML"),
    (b"\x01\0\0\xd8" * 200, "not a text file"),
]


@pytest.mark.parametrize(("content", "message"), UNREADABLE, ids=[pair[1] for pair in UNREADABLE])
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(InputError, match=rf"table\.xls is .*{message}"):
        apcstan.read(written(tmp_path, content, "table.xls"))


def test_the_records_of_a_batch_are_named():
    records = list((ROOT / "tests" / "saved" / "v1_batch").glob("*.json"))
    assert len(records) > 1
    for record in records:
        with pytest.raises(InputError, match="keeps of a batch"):
            apcstan.read(record)


def test_a_saved_fit_given_to_compare_leads_to_the_commands_that_take_it():
    result = CliRunner().invoke(main, ["compare", str(ROOT / "tests/saved/v2_table.nc")])
    assert result.exit_code == 2
    assert "apcstan report" in result.stderr


@pytest.mark.parametrize(
    ("form", "library"), [("sav", "pyreadstat"), ("long.rds", "rdata"), ("parquet", "pyarrow")]
)
def test_a_missing_library_names_the_extra(form, library, tmp_path, monkeypatch):
    path = written(tmp_path, long_file(form, tmp_path))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=rf'{library}.*pip install "\.\[formats\]"'):
        apcstan.read(path)


def test_a_csv_loads_no_library_of_another_format():
    code = "import apcstan, sys; apcstan.read(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, ROOT / "data" / "fertility_puerto_rico.csv"]
    loaded = set(subprocess.check_output(command, text=True).split())
    assert not loaded & {"xlrd", "python_calamine", "pyreadstat", "rdata", "openpyxl"}


@pytest.mark.parametrize("form", [*FORMS, "zsav", "long_text.rds"])
def test_a_file_that_is_cut_short_is_refused(form, tmp_path, capfd):
    content = long_file(form, tmp_path)
    with pytest.raises(InputError, match="damaged, cut short"):
        apcstan.read(written(tmp_path, content[: len(content) * 9 // 10]))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("version", [114, 118])
def test_a_stata_file_that_is_cut_within_its_labels_is_refused(version, tmp_path):
    content = stata(tmp_path, BY_SEX, {"sex": SEXES}, version=version).read_bytes()
    with pytest.raises(InputError, match="ends too soon"):
        apcstan.read(written(tmp_path, content[: content.index(b"Female") + 3]))


def test_an_xls_whose_sectors_form_a_ring_is_refused(tmp_path):
    content = bytearray((FILES / "long.xls").read_bytes())
    (short_table,) = struct.unpack_from("<i", content, 60)
    struct.pack_into("<i", content, 512 * (short_table + 1) + 4, 0)  # sector 1 leads back to 0
    with pytest.raises(InputError, match="ring"):
        apcstan.read(written(tmp_path, content))


@pytest.fixture
def decoders(tmp_path, monkeypatch):
    """A module of decoders that misbehave."""
    source = (
        "import os\n"
        "def die(name, data): os._exit(139)\n"
        "def chatter(name, data): os.write(1, b'noise'); return data\n"
        "def loop(name, data):\n  while True: pass\n"
    )
    written(tmp_path, source, "misbehaving.py")
    monkeypatch.syspath_prepend(tmp_path)
    return __import__("misbehaving")


def test_a_library_that_crashes_or_prints_does_not_harm_this_process(decoders):
    with pytest.raises(RuntimeError, match="crashed"):
        isolation.run(decoders.die, "file", b"")
    assert isolation.run(decoders.chatter, "file", b"data") == b"data"


@pytest.mark.parametrize(
    ("limit", "message"), [("_LEAST_SECONDS", "did not finish"), ("_MOST_MEMORY", "of memory")]
)
def test_a_library_that_runs_away_is_stopped(limit, message, decoders, monkeypatch):
    monkeypatch.setattr(isolation, limit, 0)
    with pytest.raises((RuntimeError, InputError), match=message):
        isolation.run(decoders.loop, "file", b"")


def test_a_module_in_the_working_folder_is_not_run(tmp_path, monkeypatch):
    written(tmp_path, "raise SystemExit(1)", "pickle.py")
    monkeypatch.chdir(tmp_path)
    assert counts(apcstan.read(FILES / "long.ods")) == expected()


# Limits


@pytest.mark.parametrize("form", FORMS)
def test_the_limit_on_fields_holds(form, tmp_path, monkeypatch):
    path = written(tmp_path, long_file(form, tmp_path))
    monkeypatch.setitem(limits.MOST, "fields", 47)
    with pytest.raises(InputError, match="limit of 47 fields"):
        apcstan.read(path)


@pytest.mark.parametrize(
    ("rows", "unit"),
    [
        (ods_row(columns=10**9), "fields"),
        (ods_row(rows=10**6, columns=1000), "fields"),
        (ods_row("x" * 1000, rows=1000, columns=1000), "bytes"),
        (ods_row('<text:s text:c="1000000000"/>'), "bytes"),
    ],
    ids=["columns", "rows", "text", "spaces"],
)
def test_an_ods_that_repeats_itself_is_refused(rows, unit, tmp_path):
    with pytest.raises(InputError, match=f"over the limit of .* {unit}"):
        apcstan.read(written(tmp_path, ods(rows)))


def test_the_empty_cells_that_pad_an_ods_do_not_count(tmp_path):
    padding = (
        '<table:table-row table:number-rows-repeated="1048000">'
        '<table:table-cell table:number-columns-repeated="16384"/></table:table-row>'
    )
    assert counts(apcstan.read(written(tmp_path, ods(None, ods_row() + padding)))) == expected()


def test_a_sparse_json_stat_of_a_million_million_cells_is_refused(tmp_path):
    wide = dimension("x", {str(code): "x" for code in range(1000)})
    with pytest.raises(InputError, match=r"12,000,000,000,000 rows.* fields"):
        apcstan.read(as_json(tmp_path, cube({"0": 1}, a=wide, b=wide, c=wide, d=wide)))


def test_an_r_sequence_of_a_billion_is_refused():
    with pytest.raises(InputError, match="100,000,000 fields"):
        apcstan.read(FILES / "billion.rds")


def claiming(rows, form, folder):
    """The bytes of LONG, with another number of rows in the header."""
    content = bytearray(long_file(form, folder))
    struct.pack_into("<i", content, {"dta114": 6, "dta118": 79, "sav": 80}[form], rows)
    return content.replace(struct.pack("<qq", 1, 12), struct.pack("<qq", 1, rows))  # SPSS's second


@pytest.mark.parametrize("form", ["dta114", "dta118", "sav"])
def test_a_header_that_claims_too_many_rows_is_refused(form, tmp_path):
    content = claiming(500_000_000, form, tmp_path)
    with pytest.raises(InputError, match=r"500,000,000 rows.* fields"):
        apcstan.read(written(tmp_path, content))


def test_an_spss_file_that_does_not_count_its_rows_is_read_within_the_limit(tmp_path, monkeypatch):
    content = claiming(-1, "sav", tmp_path)
    assert counts(apcstan.read(written(tmp_path, content))) == expected()
    monkeypatch.setitem(limits.MOST, "fields", 20)
    with pytest.raises(InputError, match="20 fields"):
        apcstan.read(written(tmp_path, content))


@pytest.mark.parametrize("form", ["parquet", "shared parquet", "zsav", "strl", "rds"])
def test_a_small_file_that_unpacks_to_too_many_bytes_is_refused(form, tmp_path, monkeypatch):
    numbers = pd.DataFrame({"x": np.full(20_000, 0.5)})
    texts = pd.DataFrame({"x": ["x" * 3000] * 100})
    if form == "parquet":
        path = written(tmp_path, numbers.to_parquet(use_dictionary=False))
    elif form == "shared parquet":
        path = written(tmp_path, texts.to_parquet())
    elif form == "zsav":
        path = spss(tmp_path, numbers, compress=True)
    elif form == "strl":
        path = stata(tmp_path, texts, version=118)
    else:
        header = b"X\n" + struct.pack(">5i", 2, 0x40202, 0x20300, 14, 20_000)
        path = written(tmp_path, lzma.compress(header + bytes(160_000)))
    assert os.path.getsize(path) < 20_000
    monkeypatch.setitem(limits.MOST, "bytes", 100_000)
    with pytest.raises(InputError, match=r"unpacked, is over the limit of 100,000 bytes"):
        apcstan.read(path)


def test_a_parquet_file_of_too_many_empty_rows_is_refused(tmp_path):
    path = tmp_path / "empty"
    pyarrow.parquet.write_table(pyarrow.table({"x": pyarrow.nulls(100_000_001)}), path)
    with pytest.raises(InputError, match="100,000,001 rows"):
        apcstan.read(path)


def test_a_line_of_a_million_separators_is_refused_unless_they_are_in_one_cell(tmp_path):
    text = LONG.assign(remark=["," * 10**6] + [""] * 11).to_csv(index=False)
    assert formats.sheets(written(tmp_path, text), None, None, Notes())[0].cells.shape == (
        13,
        5,
    )
    with pytest.raises(InputError, match="100,000 columns"):
        apcstan.read(written(tmp_path, text.replace('"', "")))
