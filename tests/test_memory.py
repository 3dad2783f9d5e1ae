"""What cannot fit in memory, or will take long, is said at once."""

import subprocess
import sys
import tracemalloc

import pytest
from conftest import ROOT
from regions import counted, region

import apcstan
from apcstan.models import inference

CAPPED = """
import resource
from regions import counted, region
import apcstan

frame = counted(*(region(f"r{i}") for i in range(50)))
fit = apcstan.fit(frame, strata="region", method="laplace", seed=1)
ahead = apcstan.forecast(fit, 200)
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
for call in (ahead.rate_draws, lambda: apcstan.fit(frame, where={"region": "r0"}, draws=10**7)):
    try:
        call()
    except apcstan.InputError as error:
        print(error)
print(ahead.stratum("r0").rate_draws().shape)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space, as Linux can")
def test_draws_that_cannot_fit_under_a_cap_are_refused_with_advice_that_works():
    command = [sys.executable, "-c", CAPPED]
    run = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    of_rates, of_fit, shape = run.stdout.splitlines()
    assert of_rates.startswith("4,000 draws of 90,000 cells would take 2.9 GB")
    assert "stratum(name).rate_draws()" in of_rates
    assert of_fit.startswith("40,000,000 draws of 37 parameters would take 11.8 GB")
    assert shape == "(4000, 1800)"


def test_the_draws_of_strata_take_little_more_memory_than_themselves():
    frame = counted(*(region(f"r{i}") for i in range(30)))
    fit = apcstan.fit(frame, strata="region", method="laplace", draws=250, seed=1)
    for result in (fit, apcstan.forecast(fit, 8)):
        result.stratum("r0").rate_draws()  # xarray's first array imports 7 MB of other modules
        tracemalloc.start()
        draws = result.rate_draws()
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak < 1.4 * draws.nbytes
        assert draws.isel(cell=slice(72, 144)).equals(
            result.stratum("r1").rate_draws().assign_coords(region=("cell", ["r1"] * 72))
        )


@pytest.mark.parametrize(
    ("warmup", "progress", "is_said"),
    [(10**8, None, True), (10**8, False, False), (10, None, False)],
)
def test_a_long_run_names_the_laplace_method_before_it_starts(
    monkeypatch, capsys, warmup, progress, is_said
):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(inference, "_sample_with_retry", interrupt)
    frame = counted(region("a"), region("b"))
    with pytest.raises(KeyboardInterrupt):
        apcstan.fit(frame, strata="region", warmup=warmup, draws=10, progress=progress)
    assert ('method="laplace"' in capsys.readouterr().err) == is_said
