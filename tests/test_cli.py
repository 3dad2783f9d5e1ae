import io
import json
import re
import shlex

import counts
import pandas as pd
import pytest
import simulate
from click.testing import CliRunner
from conftest import ROOT

import apcstan
from apcstan.output.cli import messages
from apcstan.output.cli.main import main

WORLD = ROOT / "data" / "fertility_world.csv"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate.table().to_csv("t.csv", index=False)
    (tmp_path / "data").symlink_to(ROOT / "data")
    return lambda *words: CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def test_every_option_of_read_is_a_flag():
    assert {parameter.name for parameter in main.commands["report"].params} >= set(
        messages.read_keywords()
    )


def test_fit_writes_the_table_of_the_library_and_nothing_else_to_standard_output(run):
    result = run("fit", "t.csv", "--seed", 1, "--ages", "25-54", "--save", "f.nc")
    expected = apcstan.fit("t.csv", seed=1, ages=(25, 54)).effects()
    assert pd.read_csv(io.StringIO(result.stdout))["mean"].tolist() == pytest.approx(
        expected["mean"]
    )
    assert (result.exit_code, "converged" in result.stderr) == (0, True)
    assert len(json.loads(run("forecast", "f.nc", "--ahead", 2, "--format", "json").stdout)) == 12


def test_a_fit_that_has_not_converged_writes_its_output_and_exits_3(run):
    result = run("fit", "t.csv", "--draws", 12, "--seed", 1, "--out", "e.json")
    assert (result.exit_code, "--draws 1000" in result.stderr) == (3, True)
    assert pd.read_json("e.json")["term"].nunique() == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit", "absent.csv"], "Cannot read absent.csv"),
        (["inspect", WORLD], r"as in --where '?place=\w+"),
        (["inspect", WORLD, "--where", "place=Spian"], "Did you mean 'Spain'"),
        (["compare", "t.csv", "--ages", "old"], "as in 15-49"),
        (["fit", "t.csv", "--out", "t.csv", "--overwrite"], "already an input"),
        (["fit", WORLD, "--out", "t.csv"], "exists already.*--overwrite"),
        (["fit", "t.csv", "--out", "e.xlsx"], "End it in .csv or .json"),
        (["fit", "t.csv", "--prior", "{bad"], "not JSON"),
        (["report", WORLD, "--out", "t.csv"], "exists already"),
        (["stan", "copy", "acp", "mine"], "Choose from"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, words, message):
    result = run(*words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert re.search(message, result.stderr)


def test_a_suggested_flag_is_safe_to_paste():
    message = messages.in_flags("as in where={'place': \"Côte d'Ivoire; rm x\"}.")
    assert shlex.split(message.removesuffix("."))[2:] == ["--where", "place=Côte d'Ivoire; rm x"]


def test_a_copied_program_runs_and_an_edit_is_not_overwritten(run, tmp_path):
    assert run("stan", "copy", "ap", "mine").exit_code == 0
    copy = tmp_path / "mine" / "ap.stan"
    copy.write_text(copy.read_text() + "generated quantities { real one = 1; }\n")
    assert "as edited in ap.stan" in run("fit", "t.csv", "--stan-file", copy, "--seed", 1).stderr
    assert run("stan", "copy", "ap", "mine").exit_code == 2


@pytest.mark.parametrize("page", ["README.md", "docs/command-line.md"])
def test_the_commands_in_the_manual_run(run, page):
    lines = re.findall(r"^apcstan (.*)", (ROOT / page).read_text(encoding="utf-8"), re.M)
    commands = [shlex.split(line, comments=True) for line in lines]
    assert commands
    assert [run(*words).exit_code for words in commands] == [0] * len(commands)


def test_the_flags_that_an_error_advises_lead_to_the_table(run):
    parts = [counts.cells(seed, area=area) for seed, area in enumerate("ABC")]
    weekly = pd.concat(part.assign(week=week) for part in parts for week in range(1, 53))
    weekly.rename(columns={"population": "exposure"}).to_csv("weekly.csv", index=False)
    flags = ["--where", "area=A", "--where", "area=B", "--sum-over", "area"]
    assert "--sum-over 'week'" in run("inspect", "weekly.csv", *flags).output
    asked = run("inspect", "weekly.csv", *flags, "--sum-over", "week").output
    assert "--sum-over week=add if" in asked
    output = run("inspect", "weekly.csv", *flags, "--sum-over", "week=average").output
    both = pd.concat(parts[:2])
    assert (
        f"{52 * both['deaths'].sum():,} events, {both['population'].sum():,.0f} exposure" in output
    )


def test_two_sheets_of_counts_and_rates_are_read_from_the_command_line(run):
    path = ROOT / "tests" / "reading_cases" / "count_rate.xlsx"
    words = ["inspect", path, path, "--sheet", "cases", "--sheet", "rates", "--per", 100000]
    assert "--second rate" in run(*words).output
    assert "5,868 events" in run(*words, "--second", "rate").output
