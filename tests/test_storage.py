import json

import h5netcdf
import numpy as np
import pytest
import xarray
from conftest import ROOT

import apcstan

SAVED = ROOT / "tests" / "saved"


def test_a_saved_fit_comes_back_whole(negbin_fit, tmp_path):
    fit = negbin_fit.with_drift_share(0.2)
    fit.save(tmp_path / "fit.nc")
    loaded = apcstan.load(tmp_path / "fit.nc")
    assert loaded.posterior.identical(fit.posterior)
    assert (loaded.table, loaded.table.source) == (fit.table, fit.table.source)
    assert (loaded.prior, loaded.run, loaded.diagnostics) == (fit.prior, fit.run, fit.diagnostics)
    assert repr(loaded) == repr(fit)
    assert loaded.to_arviz().sample_stats.identical(fit.to_arviz().sample_stats)


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.nc")))
def test_files_of_every_format_version_open(name):
    """These files and their figures are never regenerated."""
    result = apcstan.load(SAVED / f"{name}.nc")
    expected = json.loads((SAVED / f"{name}.json").read_text())
    np.testing.assert_allclose(result.effects()["mean"], expected["means"], atol=1e-12)
    assert result.effects()["label"].tolist() == expected["labels"]
    assert "log_likelihood" in result.to_arviz()
    assert str(result.seed) in repr(result)


def test_a_failed_save_leaves_the_earlier_file(negbin_fit, tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    negbin_fit.save(path)
    before = path.read_bytes()

    def full_disk(self, target, **options):
        target.write_bytes(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(xarray.DataTree, "to_netcdf", full_disk)
    with pytest.raises(OSError, match="No space"):
        negbin_fit.save(path, overwrite=True)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_nothing_is_overwritten_in_silence(negbin_fit, tmp_path):
    data, saved = tmp_path / "births.csv", tmp_path / "fit.nc"
    data.write_text("precious")
    with pytest.raises(apcstan.InputError, match="overwrite=True"):
        negbin_fit.save(data)
    assert data.read_text() == "precious"
    negbin_fit.save(saved)
    with pytest.warns(apcstan.ApcWarning, match="Replacing"):
        negbin_fit.save(saved)
    with pytest.raises(apcstan.InputError, match="exists already"):
        negbin_fit.save(saved, overwrite=False)


def test_absent_cut_and_future_files_are_refused(negbin_fit, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(apcstan.InputError, match="no file"):
        apcstan.load(path)
    negbin_fit.save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(apcstan.InputError, match=r"version 99.*Upgrade"):
        apcstan.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(apcstan.InputError, match="damaged"):
        apcstan.load(path)
