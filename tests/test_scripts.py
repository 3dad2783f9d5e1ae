import runpy
import subprocess
import sys

import pandas as pd
import pytest
from conftest import ROOT

import apcstan
from apcstan.output import script as scripts


def run(script, *arguments, cwd):
    command = [sys.executable, ROOT / "scripts" / script, *map(str, arguments)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def test_fit_fertility_answers_cohort_for_puerto_rico(tmp_path):
    result = run("fit_fertility.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    for phrase in ("Verdict: cohort", "UN estimates", "Negative binomial", "times too narrow"):
        assert phrase in " ".join(result.stdout.split())
    assert len(pd.read_csv(tmp_path / "results" / "rates.csv")) == 2 * 98
    assert "UN estimates" in (tmp_path / "results" / "report.html").read_text(encoding="utf-8")
    for figure in ("effects.png", "rates.png", "areas.png", "verdict.png", "interaction.png"):
        assert (tmp_path / "results" / figure).read_bytes().startswith(b"\x89PNG")


def test_fit_fertility_suggests_a_place_and_shows_no_traceback(tmp_path):
    result = run("fit_fertility.py", "--place", "Spian", cwd=tmp_path)
    assert result.returncode == 2
    assert "Did you mean 'Spain'" in result.stderr
    assert "Traceback" not in result.stderr


def test_fit_fertility_joins_births_and_exposure_in_the_layout_of_the_hfd(tmp_path, monkeypatch):
    files = []
    for column, value in {"Total": "150.50", "Exposure": "2000.00"}.items():
        rows = [f"{year} {age} {value}" for year in range(2000, 2004) for age in range(20, 24)]
        lines = ["Nowhere, Lexis squares", "Last modified: 01/01/2020", f"Year Age {column}", *rows]
        files.append(tmp_path / f"{column}RR.txt")
        files[-1].write_text("\n".join(lines))

    def run_here(main, parser):
        main(**vars(parser.parse_args(map(str, files))))

    def stop_before_the_fits(table, **options):
        raise SystemExit(table)

    monkeypatch.setattr(scripts, "run", run_here)
    monkeypatch.setattr(apcstan, "compare", stop_before_the_fits)
    with pytest.raises(SystemExit) as stopped:
        runpy.run_path(str(ROOT / "scripts" / "fit_fertility.py"), run_name="__main__")
    assert stopped.value.code.value.tolist() == pytest.approx([150.5 / 2000] * 16)


def test_the_ontario_script_sets_five_estimators_side_by_side(tmp_path):
    result = run("ontario.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    effects = pd.read_csv(tmp_path / "results" / "ontario_effects.csv")
    assert effects.groupby("estimator").size().tolist() == [1 + 14 + 7 + 20] * 5


def test_the_gss_script_explains_flat_priors_and_fits_three_others(tmp_path):
    result = run("gss_children.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert "With flat priors: The model is not identified" in result.stdout
    assert pd.read_csv(tmp_path / "results" / "gss_effects.csv")["prior"].nunique() == 3


@pytest.mark.calibration
def test_the_huq_simulation_finds_the_terms_that_are_there(tmp_path):
    result = run("huq_simulation.py", "--runs", 2, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    rows = pd.read_csv(tmp_path / "results" / "huq_simulation.csv")
    assert rows["chosen"].str.fullmatch(r"G.*A.*P.*C.*").all()
    assert rows["coverage"].mean() > 0.75


def test_the_world_script_gives_each_place_its_verdict(tmp_path):
    places = ["--place", "Spain", "--place", "Puerto Rico"]
    result = run("world_fertility.py", "--family", "poisson", *places, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    table = pd.read_csv(tmp_path / "results" / "world_poisson.csv")
    assert table["by_rss"].tolist() == ["cohort", "period"]  # as at the maximum-likelihood fits


@pytest.mark.calibration
def test_the_calibration_script_ranks_every_quantity(tmp_path):
    result = run("calibrate.py", "--tables", 4, cwd=tmp_path)
    ranks = pd.read_csv(tmp_path / "results" / "calibration_ranks.csv")
    assert len(ranks) == 4 * (5 + 6 + 5), result.stderr
    assert ranks["covered"].mean() > 0.7


@pytest.mark.calibration
def test_the_calibration_script_finds_nine_verdicts_in_ten_right(tmp_path):
    result = run("calibrate.py", "verdict", "--tables", 240, cwd=tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    found = pd.read_csv(tmp_path / "results" / "verdict_tables.csv")
    assert len(found.groupby(["kind", "drift", "periods", "size", "noise"])) == 240
    assert (found["verdict"] == found["truth"]).groupby(found["kind"]).mean().min() >= 0.9


@pytest.mark.calibration
def test_the_calibration_script_finds_that_only_the_interaction_covers_lasting_noise(tmp_path):
    result = run("calibrate.py", "misfit", "--tables", 10, cwd=tmp_path)
    assert result.stderr == ""
    fits = pd.read_csv(tmp_path / "results" / "misfit_tables.csv").query("shape == '9 x 30'")
    lasting = fits[fits["noise"].isin(["AR(1)", "walk"])].groupby("interaction")
    assert lasting["drift_covered"].mean()[True] >= 0.85
    assert lasting["drift_covered"].mean()[False] <= 0.7
    assert lasting["fit_warns"].mean()[False] == 1


@pytest.mark.calibration
def test_the_calibration_script_finds_an_odd_stratum_named_and_the_others_left_in_peace(tmp_path):
    result = run("calibrate.py", "strata", "--tables", 20, cwd=tmp_path)
    assert result.stderr == ""
    summary = pd.read_csv(tmp_path / "results" / "strata.csv", index_col="kind")
    assert summary.loc["odd, small", "covered_or_named"] >= 0.9
    assert summary.loc[~summary.index.str.startswith("odd"), "fit_warns"].mean() <= 0.05
    assert summary.loc["all small", "error_pooled"] < 0.8 * summary.loc["all small", "error_alone"]


@pytest.mark.calibration
def test_the_strata_backtest_finds_joint_forecasts_better_than_frozen_rates(tmp_path):
    result = run("backtest_strata.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    assert pd.read_csv(tmp_path / "results" / "backtest_strata.csv")["error / frozen"].item() < 0.9
