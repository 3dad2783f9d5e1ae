"""Files that were once misread: made-up ones in reading_cases/, and real ones where at hand."""

import ast
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, outside

import apcstan

FOLDER = Path(__file__).parent / "reading_cases"
CASES = pd.read_csv(FOLDER / "cases.csv")


@pytest.mark.parametrize("case", list(CASES.itertuples()), ids=CASES["kind"])
def test_a_made_up_file_gives_its_totals_without_a_warning(case):
    call = ast.parse(case.call, mode="eval").body
    files = [FOLDER / ast.literal_eval(argument) for argument in call.args]
    options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    table = apcstan.read(*files, **options)
    assert table.events.sum() == case.events
    assert table.exposure.sum() == pytest.approx(case.exposure, rel=1e-7)
    assert (len(table.axis("age")), len(table.axis("period"))) == (case.ages, case.periods)


VALUES = {"outcome": "value"}
REAL = {
    "destatis_23211-0004.xlsx": {"where": {"sex": "weiblich", "cause": "Insgesamt"}, **VALUES},
    "Belgian_lung_cancer.xlsx": {"sheet": ("response", "rates"), "second": "rate", "per": 1e5},
    "estonia_PK10.json + estonia_PO0211.csv": {"where": {"sex": "Women", "site": "C00-C97"}},
    "AUSstmfout.csv": {"where": {"Sex": "f"}, "sum_over": "Week"},
    "ine_ve_NatGEMad.xls": {"where": {"sex": "Total"}, **VALUES},
    "popmort2019.dta": {"where": {"sex": 2}, "ages": (0, 99)},
    "nchs_live_births.rda": {"where": {"m_race_eth": "total"}, "outcome": "births"},
    "estat_demo_fordagec.csv + estat_demo_pjangroup.csv": {"where": {"geo": "PL"}, "age_width": 5},
    "owid_annual-deaths-by-age.csv": {"where": {"Entity": "Japan"}, **VALUES},
}


@pytest.mark.parametrize("name", REAL)
def test_a_real_file_gives_the_total_of_its_manifest(name):
    expected = pd.read_csv(outside("layouts/third/MANIFEST.csv"), index_col="file").loc[name]
    files = [outside(f"layouts/third/{part}") for part in name.split(" + ")]
    if "second" in REAL[name]:
        files *= 2
    table = expecting(apcstan.DataWarning, apcstan.read, *files, **REAL[name])
    values = table.events if table.kind == "counts" else table.value
    assert np.nansum(values) == pytest.approx(expected["total"], rel=2e-7)
    assert [len(table.axis("age")), len(table.axis("period"))] == [*expected[["ages", "periods"]]]


def test_the_real_who_population_has_each_years_people_of_known_age():
    path = outside("layouts/third/who_pop.csv")
    rows = pd.read_csv(path).query("Country == 3160 and Sex == 1").sort_values("Year")
    with pytest.warns(apcstan.DataWarning, match="unstated age"):
        table = apcstan.read(path, where={"Country": 3160, "Sex": 1}, outcome="value")
    by_year = table.to_frame().groupby("period_start")["outcome"].sum()
    assert by_year.tolist() == rows.loc[:, "Pop2":"Pop25"].sum(axis=1).tolist()
    # The file's own total is rounded apart from its ages.
    assert by_year.sum() + rows["Pop26"].sum() == pytest.approx(rows["Pop1"].sum(), rel=1e-5)
