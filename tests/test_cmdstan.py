"""A real CmdStan, against stanli. These tests build two programs."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
import simulate
from conftest import ROOT, assert_same_posterior, edited, expecting, require_engine
from edits import KIND_PRIOR, RELEASED
from scipy import stats

import apcstan
from apcstan.sampling import source

pytestmark = pytest.mark.cmdstan
PROGRAMS = [*(ROOT / "stan").glob("*.stan"), *(ROOT / "stan" / "examples").glob("*.stan")]


@pytest.fixture(autouse=True)
def _cmdstan(monkeypatch):
    require_engine("cmdstan")
    monkeypatch.delenv("APCSTAN_ENGINE", raising=False)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_cmdstan_and_stanli_give_one_posterior_for_puerto_rico(puerto_rico, family):
    cmdstan, stanli = (
        expecting(
            apcstan.DispersionWarning,
            apcstan.fit,
            puerto_rico,
            family=family,
            **options,
            draws=2000,
        )
        for options in ({"engine": "cmdstan", "seed": 1}, {"engine": "auto", "seed": 2})
    )
    assert cmdstan.run.engine.startswith("CmdStan")
    assert stanli.run.engine.startswith("stanli")
    assert set(cmdstan.posterior) == set(stanli.posterior)
    for name in cmdstan.posterior:
        assert_same_posterior(cmdstan.posterior[name], stanli.posterior[name], within=0.1)


def test_auto_takes_cmdstan_for_a_program_that_stanli_cannot_run(tmp_path, capsys):
    changes = [
        ("  real intercept;", "  real intercept, log_x;"),
        ("age_effect[age];\n", "age_effect[age];\n  real x = exp(log_x);\n  jacobian += log_x;\n"),
        ("\nmodel {", "\nmodel { x ~ gamma(5, 2);"),
    ]
    more = "generated quantities { real root = sqrt(x - 2); }"
    path = edited(tmp_path, "a", changes, more)
    frame = simulate.table(4, 3, events=500)
    with pytest.warns(apcstan.ApcWarning, match="NaN or infinite in root"):
        fit = apcstan.fit(frame, stan_file=path, prior=KIND_PRIOR, seed=1)
    assert fit.run.engine.startswith("CmdStan")
    assert fit.diagnostics.ok
    quartiles = [0.25, 0.5, 0.75]
    expected = stats.gamma.ppf(quartiles, 5, scale=1 / 2)
    np.testing.assert_allclose(np.quantile(fit.posterior["x"], quartiles), expected, rtol=0.05)
    sums = frame.groupby("age").sum()
    np.testing.assert_allclose(
        fit.rates()["mean"][:4], sums["events"] / sums["exposure"], rtol=0.02
    )


@pytest.mark.parametrize("path", [*PROGRAMS, *RELEASED.glob("*.stan")], ids=lambda path: path.name)
def test_cmdstans_compiler_accepts_every_program_with_todays_functions(tmp_path, path):
    import cmdstanpy

    copy = tmp_path / "copy.stan"
    copy.write_text(path.read_text())
    whole = tmp_path / "whole.stan"
    whole.write_text(source.load(copy, ROOT / "stan").text)
    compiler = Path(cmdstanpy.cmdstan_path(), "bin", "stanc")
    result = subprocess.run([compiler, whole], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
