"""A report is titled by its subject, and by its file's name only for want of one."""

import pandas as pd
import pytest
from test_grids import frame_on

import apcstan
from apcstan.output.reporting import heading

CELLS = frame_on(range(40, 60, 5), range(1990, 2010, 5)).assign(events=50)
DEATHS = CELLS.rename(columns={"events": "deaths"})
BURDEN = CELLS.assign(
    measure_id=6,
    measure_name="Incidence",
    location_id=81,
    location_name="Norway",
    sex_name="Female",
    cause_name="Asthma",
)


def title_of(table):
    return heading.title(table, "Nothing is known")


@pytest.mark.parametrize(
    ("file", "frame", "where", "title"),
    [
        ("ihme-1.csv", BURDEN, None, "Asthma, Incidence: Norway, Female"),
        ("ihme-1.csv", BURDEN, {"location": "Norway"}, "Asthma, Incidence: Norway, Female"),
        ("ihme-1.csv", BURDEN.assign(sex_name="Both"), None, "Asthma, Incidence: Norway"),
        ("a.csv", DEATHS.assign(cause="Falls", cause_code="W00"), None, "Falls, Deaths"),
        ("a.csv", DEATHS.assign(country="Peru", sex="T"), None, "Deaths: Peru"),
        ("births.csv", CELLS.assign(region="서울"), None, "Births: 서울"),
        ("lung_cancer-UK_1950_2020.csv", DEATHS, None, "Lung Cancer UK, 1990–2009"),
        ("lung.csv.gz", DEATHS.assign(sex="Men"), None, "Lung: Men, 1990–2009"),
        ("export (2).csv", DEATHS, None, "Deaths, 1990–2009"),
        ("data.csv", CELLS, None, "Nothing is known"),
    ],
)
def test_the_title_is_the_most_that_the_file_tells(file, frame, where, title, tmp_path):
    frame.to_csv(tmp_path / file, index=False)
    assert title_of(apcstan.read(tmp_path / file, where=where)) == title


def test_a_files_own_title_loses_its_footnote_marks_and_repeats_nothing(tmp_path):
    rows = DEATHS.assign(country="Peru").to_csv(index=False)
    (tmp_path / "a.csv").write_text(f"Mortality in Peru 1 2 3\n\n{rows}")
    assert title_of(apcstan.read(tmp_path / "a.csv")) == "Mortality in Peru"


def test_a_saved_stratum_keeps_its_subject_and_the_methods_name_the_file(tmp_path):
    pd.concat([BURDEN, BURDEN.assign(sex_name="Male")]).to_csv(tmp_path / "x_1.csv", index=False)
    quick = {"method": "laplace", "draws": 50, "seed": 1}
    fit = apcstan.fit(tmp_path / "x_1.csv", strata="sex", shared_exposure=False, **quick)
    assert title_of(fit.table) == "Asthma, Incidence: Norway"
    fit.stratum("Male").save(tmp_path / "men.nc")
    page = apcstan.report(apcstan.load(tmp_path / "men.nc"), tmp_path / "r.html").read_text("utf-8")
    assert "<h1>Asthma, Incidence: Norway, Male</h1>" in page
    assert "from x_1.csv" in page.split('id="methods"')[1]
