"""A program written against any release still runs.

Each saved/v*_interface.json lists a release's names, arguments, members and flags. An argument is
marked `*` if it is by keyword only and `=` if it is optional. test_storage.py opens its files.
"""

import dataclasses
import inspect
import json
from functools import reduce

import pytest
from conftest import ROOT

import apcstan
from apcstan.output.cli.main import main

RELEASES = {
    release: json.loads((ROOT / "tests" / "saved" / f"{release}_interface.json").read_text())
    for release in ("v1", "v2")
}


def for_each(part):
    """Run a test for each entry of that part of every release's interface."""
    entries = [
        pytest.param(name, words.split(), id=f"{release}-{name}")
        for release, interface in RELEASES.items()
        for name, words in interface[part].items()
    ]
    return pytest.mark.parametrize(("name", "released"), entries)


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_is_exported(release):
    assert set(RELEASES[release]["names"].split()) <= set(apcstan.__all__)


@for_each("calls")
def test_every_released_call_binds_as_it_did(name, released):
    function = reduce(getattr, name.split("."), apcstan)
    signature, own = inspect.signature(function), ["self"] * name[0].isupper()
    named = [a for a in released if not a.startswith(("**", "..."))]
    positional = [a.strip("=") for a in named if a[0] != "*"]
    bound = signature.bind(*own, *positional).arguments
    assert [bound[a] for a in positional] == positional
    by_name = {a.strip("*="): 0 for a in named}
    assert set(by_name) <= set(signature.parameters)
    signature.bind(*own, **by_name)
    signature.bind(*own, **{a.strip("*"): 0 for a in named if a[-1] != "="})
    if any(a.startswith("**") for a in released):
        assert any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())


@for_each("members")
def test_every_released_member_is_there(name, released):
    kind = getattr(apcstan, name)
    members = set(dir(kind))
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    assert set(released) <= members


@for_each("flags")
def test_every_released_flag_is_taken(name, released):
    command = reduce(lambda group, word: group.commands[word], name.split(), main)
    flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    assert set(released) <= flags
