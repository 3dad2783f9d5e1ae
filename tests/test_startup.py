"""Help comes without the slow imports, and what waits to be loaded is all there."""

import ast
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from conftest import ROOT

import apcstan
from apcstan.forecasting import methods
from apcstan.forecasting.choices import STARTS
from apcstan.models import families
from apcstan.output.cli import choices
from apcstan.reading import request
from apcstan.sampling import engine_choice
from apcstan.summaries import standard_populations
from apcstan.surveys import weighting

SLOW_TO_IMPORT = {
    "numpy",
    "pandas",
    "scipy",
    "stanli",
    "cmdstanpy",
    "arviz",
    "arviz_stats",
    "matplotlib",
    "xarray",
}


def words_from_new_process(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


@pytest.mark.parametrize(
    ("arguments", "phrase"),
    [
        ("--help", "forecast"),
        ("--version", apcstan.__version__),
        ("fit --help", "poisson|negbin"),
        ("forecast --help", "damped|model"),
        ("summarise --help", "completed-fertility"),
        ("regress --help", "survey|frequency"),
        ("stan data --help", "CmdStan"),
    ],
)
def test_help_loads_no_numpy_pandas_or_scipy(arguments, phrase):
    command = [sys.executable, "-X", "importtime", "-m", "apcstan", *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = set(re.findall(r"\| +(\w+)", result.stderr))
    assert "click" in loaded
    assert not loaded & SLOW_TO_IMPORT
    assert phrase in result.stdout


def test_the_flags_offer_the_choices_that_the_library_accepts():
    offered = {name: values for name, values in vars(choices).items() if name.isupper()}
    assert offered == {
        "ABSENT_READINGS": request.ABSENT_READINGS,
        "ENGINES": tuple(engine_choice.NAMES),
        "FAMILIES": tuple(families.CODES),
        "FORECAST_METHODS": tuple(methods.METHODS),
        "SECOND_ROLES": request.SECOND_ROLES,
        "STANDARDS": tuple(standard_populations.STANDARDS),
        "STARTS": tuple(STARTS),
        "WEIGHT_KINDS": tuple(weighting.KINDS),
    }


def test_type_checkers_see_the_objects_that_are_loaded():
    tree = ast.parse(Path(apcstan.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    module_of = {alias.name: node.module for node in imports for alias in node.names}
    assert set(module_of) == set(apcstan.__all__)
    assert set(apcstan._MODULE_OF) <= set(apcstan.__all__)
    for name, module in module_of.items():
        assert getattr(apcstan, name) is getattr(importlib.import_module(module), name)


def test_every_public_name_is_listed_before_it_is_used():
    listed = words_from_new_process("import apcstan; print(*dir(apcstan))")
    assert set(apcstan.__all__) <= set(listed)


def test_a_star_import_gives_every_public_name():
    imported = words_from_new_process("from apcstan import *; print(*globals())")
    assert set(apcstan.__all__) <= set(imported)


def test_plots_and_datasets_need_no_import_of_their_own():
    code = "import apcstan; print(apcstan.datasets.__name__, apcstan.plots.__name__)"
    assert words_from_new_process(code) == ["apcstan.datasets", "apcstan.plots"]


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'fitt'"):
        _ = apcstan.fitt


# It sends Ctrl-C at the moment that a module is first looked for. Like a compiled library that is
# loading, it turns NumPy's KeyboardInterrupt into an ImportError.
INTERRUPT_AT_IMPORT = """
import runpy, signal, sys

class Interrupter:
    def find_spec(self, name, path=None, target=None):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                if name == "numpy":
                    raise ImportError("initialization failed") from None
                raise

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupter())
sys.argv[1:] = ["inspect", "births.csv"]
{start}
"""


def installed_command():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    module, function = project["scripts"]["apcstan"].split(":")
    return f"from {module} import {function}; {function}()"


@pytest.mark.parametrize("module", ["apcstan.errors", "numpy"])
@pytest.mark.parametrize(
    "start",
    [
        installed_command(),
        "runpy.run_module('apcstan', run_name='__main__')",
        f"runpy.run_path({str(ROOT / 'scripts' / 'fit_fertility.py')!r}, run_name='__main__')",
    ],
    ids=["command", "module", "script"],
)
def test_ctrl_c_during_an_import_exits_130_without_a_traceback(tmp_path, start, module):
    command = [sys.executable, "-c", INTERRUPT_AT_IMPORT.format(module=module, start=start)]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (130, "Interrupted.\n")
