"""A report shows rare events per 100,000."""

import base64
import html
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from test_grids import frame_on

import apcstan
from apcstan.output.reporting import unit

QUICK = {"method": "laplace", "draws": 50, "seed": 1}
PER = 100_000


def rare(kind="counts", level=4e-5):
    frame = frame_on(range(40, 60, 5), range(1980, 2015, 5)).assign(exposure=1e7)
    rate = level * np.exp(0.05 * (frame["age"] - 50) - 0.01 * (frame["period"] - 1995))
    frame["events"] = np.random.default_rng(1).poisson(1e7 * rate)
    if kind == "rates":
        return frame.assign(rate=frame.pop("events") / frame.pop("exposure"))
    return frame


def page_of(result, folder, **options):
    page = apcstan.report(result, folder / "r.html", overwrite=True, **options)
    return page.read_text("utf-8")


def download(page, name):
    address = re.search(rf'download="{name}.csv" href="data:text/csv;base64,([^"]+)"', page)[1]
    return pd.read_csv(io.BytesIO(base64.b64decode(address)))


def sections(page):
    """The words between the heading and the checks, which have the reader's notes."""
    text = re.search(r'<main>(.*?)<section id="checks">', page, re.DOTALL)[1]
    return html.unescape(re.sub("<[^>]*>", "", text))


@pytest.fixture(scope="module", params=["counts", "rates"])
def ahead(request):
    return apcstan.forecast(apcstan.fit(rare(request.param), **QUICK), 2)


def test_the_page_its_slider_and_its_tables_are_per_100000_and_say_so(ahead, tmp_path):
    page = page_of(ahead, tmp_path)
    assert "Rates are per 100,000." in page
    assert "rate per 100,000" in sections(page)
    assert not re.search(r"e-05|0\.0000\d", sections(page))
    for name, table in {"rates": ahead.fit.rates(), "forecast": ahead.rates()}.items():
        limits = ["mean", "lower", "upper"]
        np.testing.assert_allclose(download(page, name)[limits], PER * table[limits])
        assert set(download(page, name)["rates_per"]) == {PER}
    effects = download(page, "effects")
    assert "rates_per" not in effects
    np.testing.assert_allclose(effects["mean"], ahead.fit.effects()["mean"])

    # The first point of the youngest age, read off against the ticks.
    chart = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["rates"]
    places, ticks = np.array(chart["y_ticks"], float).T
    height = float(chart["lines"][0]["line"].split()[0].split(",")[1])
    rate = np.exp(np.polyval(np.polyfit(places, np.log(ticks), 1), height))
    assert rate == pytest.approx(4 * np.exp(-0.5 + 0.15), rel=0.1)
    assert ahead.fit.table.per == 1


def test_summaries_change_by_the_unit_or_not_at_all(ahead):
    shown = unit.per_100_000(ahead)
    for original, rescaled in [(ahead, shown), (ahead.fit, shown.fit)]:
        rates = [apcstan.age_standardised_rate(one)["upper"] for one in (original, rescaled)]
        np.testing.assert_allclose(rates[1], PER * rates[0])
        years = [
            apcstan.life_expectancy(one, 40, to_age=60)["mean"] for one in (original, rescaled)
        ]
        np.testing.assert_allclose(*years)


@pytest.mark.parametrize("kind", ["counts", "rates"])
def test_strata_and_their_forecasts_are_multiplied(kind, tmp_path):
    both = pd.concat([rare(kind).assign(sex="men"), rare(kind, 2e-5).assign(sex="women")])
    ahead = apcstan.forecast(apcstan.fit(both, strata="sex", shared_exposure=False, **QUICK), 2)
    page = page_of(ahead, tmp_path)
    standardised = apcstan.compare_strata(ahead.fit)["standardised_rate"]
    np.testing.assert_allclose(download(page, "strata")["standardised_rate"], PER * standardised)
    np.testing.assert_allclose(download(page, "forecast")["upper"], PER * ahead.rates()["upper"])
    part = ahead.total() if kind == "counts" else ahead.stratum("women")
    np.testing.assert_allclose(unit.per_100_000(part).rates()["mean"], PER * part.rates()["mean"])


def test_a_comparison_reads_as_that_of_a_table_that_was_read_per_100000(tmp_path):
    pages = []
    for per in (None, PER):
        table = apcstan.read(rare(), per=per)
        other_fit = apcstan.fit(table, family="binomial", **QUICK)
        pages.append(page_of(apcstan.compare(table, **QUICK), tmp_path, fit=other_fit))
    assert sections(pages[0]) == sections(pages[1])
    assert "odds × 100,000" in pages[0]


@pytest.mark.parametrize("kind", ["counts", "rates"])
def test_classical_rates_are_multiplied(kind):
    table = apcstan.read(rare(kind))
    analysis = apcstan.sensitivity(table)
    pairs = [(analysis.at(0), unit.per_100_000(analysis).at(0))]
    for estimate in (apcstan.glm(table), apcstan.max_entropy(table, bounds=(0, 1e-4))):
        pairs.append((estimate, unit.per_100_000(estimate)))
    for original, rescaled in pairs:
        assert rescaled.table.unit == "rate per 100,000"
        np.testing.assert_allclose(rescaled.rates()["mean"], PER * original.rates()["mean"])


def test_only_small_rates_for_each_person_are_rare():
    def is_rare(frame, **options):
        return unit.has_rare_events(apcstan.glm(frame, "ap", **options))

    assert is_rare(rare(level=0.004))
    assert is_rare(rare("rates", level=0.004))
    assert not is_rare(rare(level=0.006))
    assert not is_rare(rare("rates", level=0.006))
    assert not is_rare(rare(), per=1000)
    assert not is_rare(rare("rates"), outcome="rate")
