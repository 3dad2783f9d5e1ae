"""Every public function says what it takes and returns, and its example gives what it shows."""

import doctest
import inspect
import re
from contextlib import nullcontext

import pytest

import apcstan

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (apcstan, apcstan.plots, apcstan.datasets)
    for name in module.__all__
}
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
EXAMPLES = [
    test
    for name, value in PUBLIC.items()
    if callable(value)
    for test in doctest.DocTestFinder().find(value, name, globs={})
    if test.examples
]


def section(function, title):
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", f"{inspect.getdoc(function)}\n", re.M)
    return found[1] if found else ""


def faults(function):
    entries = re.findall(r"^ {4}(\S[^:\n]*):", section(function, "Args"), re.M)
    described = {name.strip("* ") for entry in entries for name in entry.split(",")}
    taken = set(inspect.signature(function).parameters)
    found = [f"Args lacks {name}" for name in sorted(taken - described)]
    found += [f"{name} is no argument" for name in sorted(described - taken)]
    found += ["no Returns"] * (not section(function, "Returns").strip())
    return found + ["no example"] * (">>> " not in section(function, "Examples"))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_its_arguments_its_result_and_an_example(name):
    assert faults(PUBLIC[name]) == []


def test_each_gap_in_a_docstring_is_found():
    def careless(data, seed):
        """Fit.

        Args:
            data: A table.
            draws: How many.
        """

    assert faults(careless) == [
        "Args lacks seed",
        "draws is no argument",
        "no Returns",
        "no example",
    ]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_gives_what_it_shows(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    differences = []
    # Strata take no interaction, and the misfit of real births lasts.
    has_strata = "strata=" in "".join(step.source for step in example.examples)
    with pytest.warns(apcstan.DispersionWarning) if has_strata else nullcontext():
        failed, tried = doctest.DocTestRunner(verbose=False).run(example, out=differences.append)
    assert tried
    assert not failed, "".join(differences)
