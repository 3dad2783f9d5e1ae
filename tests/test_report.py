import base64
import io
import re
import shutil

import pandas as pd
import pytest
import simulate
from conftest import expecting
from test_grids import simulated

import apcstan
from apcstan.output import export

TITLE = '<script>alert(1)</script> =1+1 $x_{ "'
CURVES = "() => [...document.querySelectorAll('svg polyline')].map(e => e.getAttribute('points'))"


@pytest.fixture(scope="module")
def browser():
    path = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not path:
        pytest.skip("there is no Chromium on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture(scope="module")
def page_file(comparison, tmp_path_factory):
    return apcstan.report(comparison, tmp_path_factory.mktemp("page") / "r.html", title=TITLE)


def numbers(curves):
    return [float(n) for curve in curves for n in re.split("[ ,]", curve)]


@pytest.mark.parametrize("grid", [None, "short last period"])
def test_the_slider_turns_the_effects_and_leaves_the_rates(browser, page_file, grid, tmp_path):
    if grid:
        fit = apcstan.fit(simulated(grid)[0], method="laplace", seed=1)
        page_file = apcstan.report(fit, tmp_path / "r.html", title=TITLE)
    page, trouble = browser.new_page(viewport={"width": 360, "height": 740}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: trouble.append(what))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r))
    page.goto(page_file.as_uri())
    before = page.evaluate(CURVES)
    page.locator("#share").press("End")
    after = page.evaluate(CURVES)
    assert page.inner_text("#shown") == "1.00"
    assert all(old != new for old, new in zip(before[:3], after, strict=False))
    assert numbers(after[3:]) == pytest.approx(numbers(before[3:]), abs=0.11)  # drawn to 0.1
    assert len(before) > 5
    assert page.inner_text("h1") == page.title() == TITLE
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert trouble == []

    plain = browser.new_context(java_script_enabled=False).new_page()
    plain.goto(page_file.as_uri())
    drawn = [line.get_attribute("points") for line in plain.locator("svg polyline").all()]
    assert numbers(drawn) == pytest.approx(numbers(before), abs=1)
    assert plain.locator("#share").is_hidden()


def test_the_answer_and_its_warning_come_first_and_nothing_is_fetched(page_file, comparison):
    text = page_file.read_text(encoding="utf-8")
    order = [
        "generations (cohort) than",
        "too narrow",
        "data determine",
        "an assumption</h2>",
        "seed 1",
    ]
    assert sorted(order, key=text.index) == order
    assert all(
        address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)', text)
    )
    assert "<script>alert" not in text
    rates = base64.b64decode(re.search(r'rates.csv" href="[^,]*,([^"]*)', text)[1])
    assert pd.read_csv(io.BytesIO(rates))["mean"].tolist() == pytest.approx(
        comparison.fits["apc"].rates()["mean"]
    )


@pytest.mark.parametrize(
    ("model", "options"), [("a", {}), ("ac", {}), ("ridge", {"outcome": "truth"})]
)
def test_sub_models_outcomes_and_forecasts_have_reports(model, options, tmp_path):
    fit = expecting(
        apcstan.DispersionWarning, apcstan.fit, simulate.table(), model, method="laplace", **options
    )
    text = apcstan.report(apcstan.forecast(fit), tmp_path / "r.html").read_text("utf-8")
    assert "What may come next" in text
    ages = re.findall(r'alt="Plot: forecast at age ([^"]*)"', text)
    assert ages == [f"{age}-{age + 4}" for age in range(20, 60, 5)]


@pytest.mark.parametrize(
    ("name", "title", "origin"),
    [
        (None, "Births, 1950–2019", ""),
        ("men and women.csv", "Men and Women, 1950–2019", ", from men and women.csv"),
    ],
)
def test_a_report_names_its_file_and_no_python_type(name, title, origin, tmp_path):
    data = apcstan.datasets.puerto_rico()
    if name:
        data.to_csv(tmp_path / name, index=False)
        data = tmp_path / name
    fit = apcstan.fit(data, family="negbin", interaction=True, method="laplace", seed=1)
    text = apcstan.report(fit, tmp_path / "r.html").read_text("utf-8")
    assert f"<h1>{title}</h1>" in text
    assert f"to 98 cells in 7 age groups and 14 periods{origin}. " in text
    assert "DataFrame" not in text


def test_a_report_does_not_replace_another_file(negbin_fit, tmp_path):
    (tmp_path / "r.html").write_text("<p>mine</p>")
    with pytest.raises(apcstan.InputError, match="exists already"):
        apcstan.report(negbin_fit, tmp_path / "r.html")
    assert (tmp_path / "r.html").read_text() == "<p>mine</p>"


def test_exported_text_is_no_formula_and_numbers_stay_numbers():
    frame = pd.DataFrame({"=name": ["=1+1", "@x", "Peru"], "value": [-1.5, 2, 3]})
    assert export.csv_text(frame).splitlines()[:3] == ["'=name,value", "'=1+1,-1.5", "'@x,2.0"]


def test_notebooks_get_tables_in_which_text_stays_text(comparison):
    table = apcstan.read(simulate.table().rename(columns={"truth": "<b>"}), outcome="<b>")
    for result in (table, comparison, comparison.fits["a"]):
        assert "<table" in result._repr_html_()
    assert "<b>" not in table._repr_html_()
    assert "&lt;b&gt;" in table._repr_html_()
