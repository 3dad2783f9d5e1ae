"""Which engine runs a program, and what is kept between runs. Needs no real CmdStan."""

import shutil
import sys

import pytest
import simulate
import stanli
from click.testing import CliRunner
from conftest import edited

import apcstan
from apcstan.output.cli.main import main
from apcstan.sampling import engine_choice, translations

LACKING = {
    "jacobian +=": (
        "cohort_onward);\n}",
        "cohort_onward);\n  jacobian += 0 * intercept;\n}",
    ),
    "tuple": ("\nmodel {", "\nmodel {\n  tuple(real, real) pair = (intercept, 1.0);"),
    "complex": ("\nmodel {", "\nmodel {\n  complex z = intercept; target += -abs(z) / 100;"),
    "fatal_error": ("\nmodel {", '\nmodel {\n  if (intercept > 99) fatal_error("too high");'),
}


@pytest.fixture
def broken_cmdstan(tmp_path, monkeypatch):
    """An installation whose every build fails. It gives the file that has a line for each."""
    if sys.platform == "win32" or not (shutil.which("make") and shutil.which("c++")):
        pytest.skip("it needs make and a compiler, on Unix")
    home = tmp_path / "cmdstan-2.37.0"
    builds = tmp_path / "builds"
    builds.touch()
    (home / "bin").mkdir(parents=True)
    recipe = f"\t@echo $@ >> {builds}; echo no linker; false"
    (home / "makefile").write_text(f"CMDSTAN_VERSION := 2.37.0\n%:\n{recipe}\n")
    (home / "bin" / "stanc").write_text("#!/bin/sh\necho {}\n")
    (home / "bin" / "stanc").chmod(0o755)
    monkeypatch.setenv("CMDSTAN", str(home))
    monkeypatch.setenv("APCSTAN_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("APCSTAN_ENGINE", raising=False)
    return builds


def test_auto_takes_stanli_and_builds_nothing_where_cmdstan_is_installed(broken_cmdstan):
    assert engine_choice.allows_cmdstan("auto")
    assert apcstan.fit(simulate.table(), seed=1).run.engine.startswith("stanli")
    assert not broken_cmdstan.read_text()


def test_a_toolchain_that_failed_is_remembered_until_doctor_or_a_change(broken_cmdstan, capsys):
    def builds_after_a_fit(model):
        with pytest.raises(apcstan.StanError, match=r"(?s)apcstan doctor.*no linker"):
            apcstan.fit(simulate.table(), model, engine="cmdstan")
        return broken_cmdstan.read_text().count("\n")

    at_first = builds_after_a_fit("apc")
    assert at_first > 0
    assert "Compiling apc.stan with CmdStan" in capsys.readouterr().err
    assert builds_after_a_fit("ap") == at_first
    assert "Compiling" not in capsys.readouterr().err

    assert "cmdstan: not available" in CliRunner().invoke(main, ["doctor"]).output
    after_doctor = builds_after_a_fit("ap")
    assert after_doctor > at_first
    (broken_cmdstan.parent / "cmdstan-2.37.0" / "make").mkdir()
    (broken_cmdstan.parent / "cmdstan-2.37.0" / "make" / "local").write_text("O = 1\n")
    assert builds_after_a_fit("ap") > after_doctor


def test_the_environment_overrides_auto(tmp_path, monkeypatch):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    monkeypatch.delenv("APCSTAN_ENGINE", raising=False)
    assert (engine_choice.choose().name, engine_choice.allows_cmdstan("auto")) == ("stanli", False)
    monkeypatch.setenv("APCSTAN_ENGINE", "cmdstan")
    with pytest.raises(apcstan.InputError, match="CmdStan cannot run here"):
        engine_choice.choose()


@pytest.mark.parametrize("feature", LACKING)
def test_what_stanli_lacks_is_named_with_its_line(tmp_path, feature):
    path = edited(tmp_path, "apc", [LACKING[feature]])
    lines = path.read_text().split("\n")
    line = next(number for number, text in enumerate(lines, 1) if feature in text)
    with pytest.raises(apcstan.StanError) as error:
        apcstan.fit(simulate.table(), stan_file=path, engine="stanli")
    assert f"mine.stan, line {line}: unsupported" in str(error.value)
    assert f"{feature}. stanli cannot run this" in str(error.value)


@pytest.fixture
def translate(tmp_path, monkeypatch):
    """As a new process would, with a cache folder of its own."""
    monkeypatch.setenv("APCSTAN_CACHE", str(tmp_path))
    return translations.translate.__wrapped__


def normal_program(mean):
    return f"parameters {{ real x; }} model {{ x ~ normal({mean}, 1); }}"


def test_a_translation_is_kept_and_a_damaged_one_is_made_again(translate, tmp_path):
    expected = stanli.stan_to_mir(normal_program(0))
    assert translate(normal_program(0)) == expected
    (kept,) = tmp_path.glob("stanli/*")
    written = kept.stat().st_ino
    assert translate(normal_program(0)) == expected
    assert kept.stat().st_ino == written
    kept.write_bytes(kept.read_bytes()[:-10])
    assert translate(normal_program(0)) == expected


def test_only_so_many_translations_are_kept(translate, tmp_path, monkeypatch):
    monkeypatch.setattr(translations, "_MOST_KEPT", 3)
    for mean in range(5):
        translate(normal_program(mean))
    assert len(list(tmp_path.glob("stanli/*"))) == 3


def test_a_cache_that_cannot_be_written_stops_nothing(translate, tmp_path):
    (tmp_path / "stanli").write_text("a file, where the folder would go")
    assert translate(normal_program(0)) == stanli.stan_to_mir(normal_program(0))
