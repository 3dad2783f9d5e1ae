"""Folders that the two releases of 0.1.0 saved. Those in saved/ are never regenerated."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

import apcstan
from apcstan.reading.populations import Populations

SAVED = ROOT / "tests" / "saved"
TINY = {"method": "laplace", "chains": 1, "draws": 10}
NOTE = "Fitted by apcstan 0.1.0, which did not check whether the misfit lasts."


def cells(place, size=200):
    """Ages up to 80, of which the first release noted nothing and the second does."""
    age, period = np.indices((4, 4)).reshape(2, -1)
    events = np.floor(size * (1 + 0.3 * age - 0.1 * period + 0.05 * (age * period % 3)))
    table = {"age": 65 + 5 * age, "period": 1990 + 5 * period, "events": events, "exposure": 1e5}
    return pd.DataFrame(table).assign(place=place)


def saved_row(folder, place):
    (record,) = (SAVED / folder).glob(f"{place.lower()}-*.json")
    return json.loads(record.read_text())["row"]


def rerun(folder, tmp_path, frame, **options):
    out = shutil.copytree(SAVED / folder, tmp_path / "out", dirs_exist_ok=True)
    return apcstan.fit_many(frame, out=out, workers=1, **options)


def test_a_fit_of_the_first_release_is_kept_and_the_rest_are_fitted(tmp_path):
    (fit_file,) = (SAVED / "v1_batch").glob("*.nc")
    table = apcstan.load(fit_file).table
    age, period = np.indices((3, 3)).reshape(2, -1)[::-1]
    frame = pd.DataFrame({"age": 20 + 5 * age, "period": 1960 + 5 * period, "place": "Saved"})
    frame = frame.assign(events=table.events, exposure=table.exposure)
    batch = rerun("v1_batch", tmp_path, pd.concat([frame, cells("Unsaved")]), **TINY)
    assert (batch.resumed, batch.seed) == (1, 7)
    assert batch.table["net_drift"][0] == saved_row("v1_batch", "Saved")["net_drift"]
    assert [NOTE in notes for notes in batch.table["notes"]] == [True, False]
    assert batch.load("Saved").run.version == "0.1.0"
    assert "1 of them from apcstan 0.1.0" in str(batch)


def test_a_fit_of_the_second_release_is_kept_for_the_same_data_and_options(tmp_path):
    batch = rerun("v2_batch", tmp_path, cells("Saved"), **TINY)
    assert batch.resumed == 1
    assert batch.table["net_drift"][0] == saved_row("v2_batch", "Saved")["net_drift"]
    assert batch.load("Saved").run.version == "0.1.0"
    assert rerun("v2_batch", tmp_path, cells("Saved", 201), **TINY).resumed == 0
    assert rerun("v2_batch", tmp_path, cells("Saved"), prior="rw1", **TINY).resumed == 0


def test_a_fit_is_kept_though_the_reader_has_reworded_its_notes(tmp_path, monkeypatch):
    read = Populations.read

    def read_in_other_words(*arguments):
        table = read(*arguments)
        notes = tuple(note.replace("taken", "read") for note in table.source.notes)
        return replace(table, source=replace(table.source, notes=notes))

    monkeypatch.setattr(Populations, "read", read_in_other_words)
    batch = rerun("v2_batch", tmp_path, cells("Saved"), **TINY)
    assert batch.resumed == 1
    assert batch.table["notes"][0].startswith("The last age group was read as")


@pytest.mark.parametrize("folder", ["v1_rows", "v2_batch"])
def test_a_sampled_row_without_its_fit_is_kept_and_agrees_with_a_new_one(
    tmp_path, monkeypatch, folder
):
    monkeypatch.setattr("stanli.__version__", "0.24.0")
    batch = rerun(folder, tmp_path, cells("Sampled"), keep_fits=False)
    new = apcstan.fit_many(cells("Sampled"), workers=1, seed=batch.seed).table
    assert batch.resumed == 1
    assert batch.table["notes"][0] == f"{new['notes'][0]} {NOTE}"
    width = new["net_drift_upper"][0] - new["net_drift_lower"][0]
    for column in ("net_drift", "net_drift_lower", "net_drift_upper"):
        assert batch.table[column][0] == pytest.approx(new[column][0], abs=0.05 * width)


def test_an_approximation_that_the_first_release_wrongly_passed_is_fitted_again(tmp_path, capsys):
    assert saved_row("v1_rows", "Sparse")["converged"]
    with pytest.warns(apcstan.ConvergenceWarning):
        batch = rerun("v1_rows", tmp_path, cells("Sparse", 0.8), method="laplace", keep_fits=False)
    assert (batch.resumed, batch.table["converged"][0]) == (0, False)
    assert "another version of apcstan that cannot be reused" in capsys.readouterr().err


def test_a_fit_is_not_kept_once_the_shipped_program_has_been_edited(tmp_path, monkeypatch, capsys):
    library = shutil.copytree(ROOT / "stan", tmp_path / "stan")
    with (library / "apc.stan").open("a") as program:
        program.write("generated quantities { real one = 1; }")
    monkeypatch.setattr("apcstan.models.programs.bundled", lambda name: library)
    assert rerun("v2_batch", tmp_path, cells("Saved"), progress=False, **TINY).resumed == 0
    assert "They are fitted again, and replaced." in capsys.readouterr().err


def test_strata_of_the_second_release_are_fitted_again(tmp_path):
    assert saved_row("v2_batch", "Strata")["converged"]
    frame = pd.concat([cells("Strata").assign(sex="F"), cells("Strata", 300).assign(sex="M")])
    options = {"strata": "sex", "method": "laplace", "keep_fits": False}
    assert rerun("v2_batch", tmp_path, frame, **options).resumed == 0
