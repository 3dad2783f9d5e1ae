"""Every Python example in the manual runs, a page at a time, and every link leads somewhere."""

import ast
import re
from contextlib import nullcontext

import pytest
from conftest import ROOT

import apcstan

PAGES = [*ROOT.glob("*.md"), *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


# The examples use real births, which rightly draw the overdispersion warning.
@pytest.mark.filterwarnings("ignore::apcstan.DispersionWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    (tmp_path / "stan").symlink_to(ROOT / "stan")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for example in examples(page):
        promise = re.search(r"# warns that (.*)", example)
        with pytest.warns(apcstan.ApcWarning, match=promise[1]) if promise else nullcontext():
            exec(compile(example, page.name, "exec"), namespace)
    assert "apcstan" in namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_explains_every_error_and_warning():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    names = [name for name in apcstan.__all__ if name.endswith(("Error", "Warning"))]
    assert names
    assert [name for name in names if f"| `{name}` |" not in text] == []


def strings_in(module):
    """The text of a module's strings, without its docstrings."""
    nodes = list(ast.walk(ast.parse(module.read_text(encoding="utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = [node for node in nodes if isinstance(node, ast.Constant)]
    return [str(node.value) for node in constants if node not in docstrings]


def test_every_warning_that_the_manual_quotes_is_in_the_source():
    """A row of the page starts with quotations, in which … stands for words that vary."""
    page = (ROOT / "docs" / "trust.md").read_text(encoding="utf-8")
    first_cells = re.findall(r'^\| (".*?") \|', page, re.M)
    quotations = re.findall(r'"(.*?)"', " ".join(first_cells))
    modules = (ROOT / "apcstan").rglob("*.py")
    source = "\n".join(text for module in modules for text in strings_in(module))

    def is_in_source(quotation):
        return all(part in source for part in quotation.split(" … "))

    assert "spans more than threefold" in quotations
    assert [quotation for quotation in quotations if not is_in_source(quotation)] == []
