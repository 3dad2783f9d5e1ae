"""Input that is too large, or would become so, is refused by name."""

import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import ROOT

import apcstan
from apcstan.tables import limits


def grid(ages, periods):
    cells = pd.MultiIndex.from_product([ages, periods], names=["age", "period"]).to_frame(False)
    return cells.assign(events=1, exposure=100)


@pytest.mark.parametrize("typo", [19990, 199, "19990-19994"])
@pytest.mark.parametrize("column", ["period", "year", "cohort"])
def test_a_mistyped_year_is_named(column, typo):
    frame = apcstan.datasets.puerto_rico(annual=column == "year")
    frame = frame.rename(columns={"period": column}).astype({column: object})
    frame.loc[40, column] = typo
    with pytest.raises(apcstan.InputError, match=rf"'{typo}' \(row 40.*centuries away"):
        apcstan.read(frame)


def test_a_mistyped_year_over_a_matrix_is_named():
    rates = pd.DataFrame(0.5, pd.Index([20, 25, 30], name="age"), [1997, 1998, 19990, 2000])
    with pytest.raises(apcstan.InputError, match="19990"):
        apcstan.read(rates)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.csv.zip", "t.xlsx"])
def test_the_size_of_a_file_counts_unpacked(name, tmp_path, monkeypatch):
    frame, path = grid(range(40), range(1900, 2000)), tmp_path / name
    if name == "t.xlsx":
        frame.to_excel(path, index=False)
        size = sum(part.file_size for part in zipfile.ZipFile(path).infolist())
    else:
        frame.to_csv(path, index=False)
        size = len(frame.to_csv(index=False))
    monkeypatch.setitem(limits.MOST, "bytes", size)
    assert len(apcstan.read(path)) == 4000
    monkeypatch.setitem(limits.MOST, "bytes", size - 1)
    with pytest.raises(apcstan.InputError, match=f"{name}{', unpacked,' * (name != 't.csv')} is"):
        apcstan.read(path)


def test_a_small_file_that_spreads_over_too_many_fields(tmp_path):
    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A1000000"] = 1
    book.save(tmp_path / "t.xlsx")
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"1," * 20_000 + b"\n1,2" * 20_000))
    for name in ("t.xlsx", "t.gz"):
        with pytest.raises(apcstan.InputError, match=rf"{name}.*100,000,000 fields"):
            apcstan.read(tmp_path / name)


STEPS = np.arange(1000)
FINE = ["[20,20.000001)", "[21,21.000001)", "[22,22.000001)"]


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (grid([0], STEPS + 1000).assign(age=STEPS / 8), "1,000 ages by 1,000 periods.* cells"),
        (grid(range(3), range(1000, 2600)), "1,600 periods, 1,602 cohorts.* effects"),
        (grid(np.arange(4000) / 40, [2000]), "4,000 distinct ages.* effects"),
        (grid([*FINE, "[23,23.0000015)"], range(1900, 1903)), "cohorts is over.* effects"),
    ],
)
def test_a_grid_that_is_too_large(frame, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.read(frame)


def test_111_ages_by_270_years_are_within_the_limits_even_in_triangles():
    squares = grid(range(111), range(1751, 2021))
    halves = pd.concat(squares.eval(f"cohort = period - age - {older}") for older in (0, 1))
    assert len(apcstan.read(halves)) == 2 * 111 * 270


def test_the_manual_states_every_limit():
    text = (ROOT / "docs" / "data.md").read_text(encoding="utf-8")
    for unit, most in (limits.MOST | {"years": limits.YEARS_APART}).items():
        assert f"{most:,} {unit}" in text
