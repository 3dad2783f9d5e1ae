"""`apcstan regress` and `apcstan select`. The truth is that of the simulation below."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan
from apcstan.output.cli.main import main
from apcstan.reading import respondents
from apcstan.reading.raw_table import RawTable

GSS = ROOT / "data" / "gss_children.csv"


def people(size=3000, seed=1):
    """Group 2 is 1.5 higher than groups 1 and 3, and nothing else matters."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.choice(np.arange(20, 50, 5), size),
            "year": rng.choice(np.arange(1990, 2020, 5), size),
            "group": rng.integers(1, 4, size),
            "town": rng.choice(["Łódź", "Lyon"], size),
        }
    )
    return frame.assign(score=(1.5 * (frame["group"] == 2) + rng.normal(size=size)).round(2))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    people().to_csv("s.csv", index=False)
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


def written(result):
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def test_every_option_of_regress_is_a_flag():
    keywords = set(list(inspect.signature(apcstan.regress).parameters)[1:])
    assert {parameter.name for parameter in main.commands["regress"].params} >= keywords


def test_regress_recovers_the_effect_of_a_coded_category(run):
    table = written(run("regress s.csv score --family normal --categorical group --seed 1"))
    effects = table.loc[table["term"] == "group", "mean"].tolist()
    assert effects == pytest.approx([1.5, 0], abs=0.15)


def test_regress_reads_encoding_decimal_and_where_as_the_table_commands_do(run):
    frame = people()
    frame.to_csv("pl.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    flags = "--encoding cp1250 --decimal , --where town=Łódź --interaction cohort=group"
    table = written(run(f"regress pl.csv score --family normal --covariate group --seed 1 {flags}"))
    options = {"family": "normal", "covariates": "group", "interactions": {"cohort": "group"}}
    expected = apcstan.regress(frame[frame["town"] == "Łódź"], "score", seed=1, **options)
    assert table["mean"].tolist() == pytest.approx(expected.effects()["mean"].tolist())


def test_select_ranks_first_a_model_with_the_true_covariate_and_saves_it(run):
    table = written(run("select s.csv score --family normal --categorical group --save best.nc"))
    assert len(table) == 35
    best = apcstan.load("best.nc")
    assert best.model == table["model"][0]
    assert "group" in set(best.effects()["term"])


def test_a_survey_gets_a_report_at_once_or_from_its_saved_fit(run, tmp_path):
    flags = "--family normal --seed 1 --save f.nc --report a.html --title Scores --table estimable"
    assert "net_drift" in set(written(run(f"regress s.csv score {flags}"))["function"])
    assert run("report f.nc --out b.html --title Again").exit_code == 0
    assert "Scores" in (tmp_path / "a.html").read_text()
    assert "Again" in (tmp_path / "b.html").read_text()
    assert "apcstan report" in run("forecast f.nc").stderr


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--report s.csv --overwrite", "already an input"),
        ("--save x.csv --out x.csv", "another output"),
        ("--report x.csv --out x.csv", "another output"),
        ("--title T", "--report"),
        ("--interaction sex", "TERM=COLUMN"),
        ("--categorical grup", "group"),
        ("--weight-kind frequency", "with --weights"),
        ("", "--family poisson"),
    ],
)
def test_bad_flags_are_refused_in_the_words_of_the_command_line(run, flags, words):
    result = run(f"regress s.csv score {flags}")
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.parametrize("command", ["inspect", "fit", "compare", "forecast", "report"])
@pytest.mark.parametrize("flags", ["", "--outcome kids", "--events kids"])
def test_table_commands_send_a_file_of_respondents_to_regress(run, tmp_path, command, flags):
    (tmp_path / "gss.csv").symlink_to(GSS)
    result = run(f"{command} gss.csv {flags}")
    assert result.exit_code == 2
    assert "apcstan regress FILE OUTCOME" in result.stderr
    assert "education=14" not in result.stderr


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(100, 2000), st.integers(0, 99))
def test_a_sample_is_taken_for_respondents_and_its_table_of_means_is_not(size, seed):
    frame = people(size, seed)
    assert "regress()" in respondents.advice(RawTable("sample", frame))
    means = frame.groupby(["age", "year"], as_index=False)["score"].mean()
    towns = pd.concat([means.assign(town=name) for name in "abc"])
    assert respondents.advice(RawTable("means", towns)) == ""


def test_periods_given_as_a_horizon_points_to_horizon(run):
    assert "--horizon" in run("forecast s.csv --periods 3").stderr


def test_a_clustered_survey_is_saved_and_bounded(run):
    frame = people()
    frame.assign(psu=frame.index % 20, score=frame["score"] - 0.02 * frame["year"]).to_csv("s.csv")
    fit = "s.csv score --family normal --age-width 5 --clusters psu --clusters year --seed 1"
    assert "120 clusters of psu by year" in run(f"regress {fit} --draws 200 --save s.nc").stderr
    rules = [f"--assume=the {term} trend is not positive" for term in ("period", "cohort")]
    bounds = written(CliRunner().invoke(main, ["sensitivity", "s.nc", *rules])).set_index("term")
    assert bounds.loc["period", "lower"] < -0.02 < bounds.loc["period", "upper"] == 0
    assert bounds.loc["cohort", "lowest"] == pytest.approx(-0.02, abs=0.006)
    assert bounds["probability"].tolist() == [1, 1, 1]
    assert "give --assume" in run("sensitivity s.nc").stderr
    assert "by `apcstan regress` with --clusters" in run(f"select {fit}").stderr


def test_a_saved_survey_gives_the_odds_ratio_of_its_two_by_two_table(run, tmp_path):
    frame = people().assign(
        high=lambda rows: rows["score"] > 1, second=lambda rows: rows["group"] == 2
    )
    frame.to_csv("s.csv", index=False)
    run("regress s.csv high --terms a --age-width 10 --covariate second --seed 1 --save s.nc")
    ratio = written(run("regress s.nc --table ratios --report s.html")).iloc[0]
    (a, b), (c, d) = pd.crosstab(frame["second"], frame["high"]).to_numpy()
    woolf = np.exp(np.array([0, -1.96, 1.96]) * np.sqrt(1 / a + 1 / b + 1 / c + 1 / d))
    assert ratio[["ratio", "lower", "upper"]].tolist() == pytest.approx(
        a * d / (b * c) * woolf, rel=0.03
    )
    assert f"<td>{ratio['ratio']:.4g}</td>" in (tmp_path / "s.html").read_text("utf-8")
    assert "Leave out --terms" in run("regress s.nc --terms ap").stderr
    assert "the OUTCOME" in run("regress s.csv").stderr
