"""The figures in the reports on strata and on forecasts, against the truth of a simulation.

An estimate must lie within four standard errors of the truth. These are Poisson errors in closed
form, which leave out smoothing and pooling, so an interval's width need only match within a factor
of two. Its exact limits are checked against quantiles of the draws.
"""

import base64
import html
import io
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from straight_lines import (
    AGES,
    FUTURE_YEARS,
    LAST_YEAR,
    QUICK,
    YEARS,
    draws_by_cell,
    observations,
    population,
    with_deaths,
)

import apcstan

# The order of the names is that of neither the rates nor the drifts.
RATES = {"east": 0.02, "north": 0.03, "south": 0.01}
DRIFTS = {"east": -0.01, "north": 0.01, "south": -0.03}
SIZE = 1e4
WHO_STANDARD = pd.Series([5.37, 4.55, 3.72, 2.96], index=AGES)  # Ahmad et al. (2001), table 4
COLUMNS = ["ratio", "net_drift", "standardised_rate"]
TAILS = [0.025, 0.975]
NUMBER = r"([-+]?\d+(?:,\d{3})*(?:\.\d+)?)"
THREE_FIGURES = 0.005  # the most that printing changes a number, as a share of it


class Truth(NamedTuple):
    value: float
    error: float  # the standard error of an estimate of it


def percent(drift):
    return 100 * np.expm1(drift)


def drift_error(cells):
    """In percent a year: the standard error of a Poisson regression's slope."""
    year = cells["year"] - np.average(cells["year"], weights=cells["deaths"])
    return 100 / np.sqrt((cells["deaths"] * year**2).sum())


def true_drift(cells, region):
    return Truth(percent(DRIFTS[region]), drift_error(cells[cells["region"] == region]))


def true_level(cells, region):
    log_means = np.log(cells["truth"]).groupby(cells["region"]).mean()
    level = np.exp(log_means[region] - log_means.mean())
    variances = 1 / cells.groupby("region")["deaths"].sum()
    weights = (variances.index == region) - 1 / len(variances)
    return Truth(level, level * np.sqrt(weights**2 @ variances))


def true_standardised_rate(cells, region):
    last = cells[(cells["region"] == region) & (cells["year"] == LAST_YEAR)].set_index("age")
    weights = WHO_STANDARD / WHO_STANDARD.sum()
    variances = last["truth"] / last["exposure"]
    return Truth(weights @ last["truth"], np.sqrt(weights**2 @ variances))


def true_ratio(cells, region):
    """The regions are of one size, so each would have a third of the deaths at the common rates."""
    deaths = cells.eval("truth * exposure").groupby(cells["region"]).sum()
    share = deaths[region] / deaths.sum()
    return Truth(3 * share, 3 * np.sqrt(share * (1 - share) / deaths.sum()))


TRUTHS = {"ratio": true_ratio, "net_drift": true_drift, "standardised_rate": true_standardised_rate}


def assert_estimates(truth, estimate, lower, upper):
    assert estimate == pytest.approx(truth.value, abs=4 * truth.error)
    assert lower < estimate < upper
    assert 0.5 < (upper - lower) / (2 * 1.96 * truth.error) < 2


def page_of(result, folders):
    return apcstan.report(result, folders.mktemp("report") / "r.html").read_text("utf-8")


def text_of(markup):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def section(page, name):
    return re.search(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def numbers_in(page, sentence, where="answer"):
    """The numbers that stand at each {} of a sentence in a section of the report."""
    answer = text_of(section(page, where))
    match = re.search(NUMBER.join(map(re.escape, sentence.split("{}"))), answer)
    assert match, answer
    return [float(number.replace(",", "")) for number in match.groups()]


def table_in(page):
    """For each stratum and column, the estimate with its lower and upper limit."""
    table = {}
    for name, row in re.findall('<th scope="row">(.*?)</th>(.*?)</tr>', section(page, "strata")):
        entries = re.findall(f"{NUMBER} {NUMBER} to {NUMBER}", text_of(row))
        table[name] = dict(zip(COLUMNS, np.array(entries, dtype=float), strict=True))
    return table


def download(page, name):
    encoded = re.search(f'download="{name}.csv" href="[^,]*,([^"]*)', page)[1]
    return pd.read_csv(io.BytesIO(base64.b64decode(encoded)))


@pytest.fixture(scope="module")
def cells():
    regions = [population(RATES[name], DRIFTS[name], SIZE).assign(region=name) for name in RATES]
    return with_deaths(*regions)


@pytest.fixture(scope="module")
def fit(cells):
    return apcstan.fit(observations(cells), strata="region", shared_exposure=False, **QUICK)


@pytest.fixture(scope="module")
def forecast(fit):
    """With no trend, so that the true forecast is the last true rate."""
    return apcstan.forecast(fit, len(FUTURE_YEARS), damping=0)


@pytest.fixture(scope="module")
def page(forecast, tmp_path_factory):
    return page_of(forecast, tmp_path_factory)


def test_a_strata_report_ranges_from_the_fastest_fall_to_the_fastest_rise(cells, page):
    sentence = "net drift ranged from {}% a year (south) to {}% a year (north)."
    for region, drift in zip(["south", "north"], numbers_in(page, sentence), strict=True):
        truth = true_drift(cells, region)
        assert drift == pytest.approx(truth.value, abs=4 * truth.error)


def test_a_strata_report_gives_the_true_drift_of_the_total(cells, page):
    rates = cells.groupby(["year", "age"])["truth"].mean()  # the regions are of one size
    slope = np.polyfit(YEARS, np.log(rates).groupby("year").mean(), 1)[0]
    sentence = "the 3 groups added up, the net drift was {}% a year (95% interval {} to {})."
    assert_estimates(Truth(percent(slope), drift_error(cells)), *numbers_in(page, sentence))


def test_a_report_on_two_strata_gives_the_true_gap_between_their_drifts(cells, tmp_path_factory):
    pair = cells[cells["region"] != "north"]
    fit = apcstan.fit(observations(pair), strata="region", shared_exposure=False, **QUICK)
    page = page_of(fit, tmp_path_factory)
    east = true_drift(cells, "east")
    south = true_drift(cells, "south")
    low, high = numbers_in(page, "ranged from {}% a year (south) to {}% a year (east).")
    assert low == pytest.approx(south.value, abs=4 * south.error)
    assert high == pytest.approx(east.value, abs=4 * east.error)
    gap = Truth(east.value - south.value, np.hypot(east.error, south.error))
    sentence = "The difference is {} percentage points (95% interval {} to {})."
    assert_estimates(gap, *numbers_in(page, sentence))


def test_the_table_of_strata_says_what_its_columns_hold(page):
    text = text_of(section(page, "strata"))
    assert "region Ratio Net drift, % a year Standardised rate" in text
    assert "is for 2015-2019 and ages 50-69" in text
    assert list(table_in(page)) == list(RATES)


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("region", RATES)
def test_the_table_of_strata_estimates_the_truth(cells, page, region, column):
    assert_estimates(TRUTHS[column](cells, region), *table_in(page)[region][column])


def test_the_table_of_strata_has_the_means_and_95_percent_limits_of_the_draws(fit, page):
    rates = {region: draws_by_cell(fit.stratum(region), observed=False) for region in RATES}
    deaths = {region: fit.stratum(region).table.exposure @ rates[region] for region in RATES}
    for region, row in table_in(page).items():
        ratio = len(RATES) * deaths[region] / sum(deaths.values())
        standardised = WHO_STANDARD @ rates[region].loc[LAST_YEAR] / WHO_STANDARD.sum()
        for column, draws in (("ratio", ratio), ("standardised_rate", standardised)):
            expected = [draws.mean(), *draws.quantile(TAILS)]
            np.testing.assert_allclose(row[column], expected, rtol=THREE_FIGURES)


@pytest.mark.parametrize("column", COLUMNS)
def test_the_download_of_strata_estimates_the_truth_as_the_table_prints_it(cells, page, column):
    strata = download(page, "strata").set_index("region")
    for region in RATES:
        estimate = strata.loc[region, [column, f"{column}_lower", f"{column}_upper"]].tolist()
        assert_estimates(TRUTHS[column](cells, region), *estimate)
        np.testing.assert_allclose(table_in(page)[region][column], estimate, rtol=THREE_FIGURES)


def test_the_download_of_strata_estimates_the_true_levels(cells, page):
    strata = download(page, "strata").set_index("region")
    for region in RATES:
        estimate = strata.loc[region, ["level", "level_lower", "level_upper"]]
        assert_estimates(true_level(cells, region), *estimate)


def test_the_download_of_rates_has_each_stratums_data_and_true_rates(cells, page):
    rates = download(page, "rates")
    assert rates["region"].tolist() == cells["region"].tolist()
    np.testing.assert_array_equal(rates[["period_start", "age_start"]], cells[["year", "age"]])
    np.testing.assert_array_equal(rates[["events", "exposure"]], cells[["deaths", "exposure"]])
    errors = np.sqrt(cells["truth"] / cells["exposure"])
    np.testing.assert_array_less((rates["mean"] - cells["truth"]).abs(), 4 * errors)


def test_the_download_of_estimable_functions_has_each_stratums_true_drift(cells, page):
    drifts = download(page, "estimable").query("function == 'net_drift'").set_index("region")
    for region in RATES:
        assert_estimates(true_drift(cells, region), *drifts.loc[region, ["mean", "lower", "upper"]])


def test_the_download_of_shared_effects_has_the_true_slope_of_age_within_a_period(cells, page):
    effects = download(page, "shared_effects")
    slopes = {}
    for term in ("age", "cohort"):
        rows = effects[effects["term"] == term]
        slopes[term] = np.polyfit(rows["midpoint"], rows["mean"], 1)[0]
    error = 1 / np.sqrt(cells["deaths"].sum() * np.var(AGES))
    assert slopes["age"] - slopes["cohort"] == pytest.approx(0.08, abs=4 * error)


def test_the_download_of_a_frozen_forecast_has_each_stratums_last_true_rates(cells, page):
    last = cells[cells["year"] == LAST_YEAR].rename(columns={"age": "age_start"})
    rows = download(page, "forecast").merge(last, on=["region", "age_start"])
    assert len(rows) == len(RATES) * len(AGES) * len(FUTURE_YEARS)
    errors = np.sqrt(rows["truth"] / rows["exposure"])
    np.testing.assert_array_less((rows["median"] - rows["truth"]).abs(), 4 * errors)
    np.testing.assert_array_less(rows["lower"], rows["median"])
    np.testing.assert_array_less(rows["median"], rows["upper"])


def assert_states_the_forecast(page, cells, forecasts):
    """`forecasts` are frozen ones of the populations in `cells`, which are all of one size."""
    sentence = "is forecast to be {} in 2025-2029, against {} in 2015-2019."
    median, last_rate = numbers_in(page, sentence, "forecast")
    lower, upper = numbers_in(page, "lie between {} and {}, with a probability of 95%.", "forecast")
    assert numbers_in(page, "At age {}-{}, which has the most events,", "forecast") == [60, 64]

    last = cells[(cells["year"] == LAST_YEAR) & (cells["age"] == 60)]
    exposure = last["exposure"].sum()
    truth = last["truth"].mean()
    error = np.sqrt(truth / exposure)
    assert last_rate == pytest.approx(last["deaths"].sum() / exposure, rel=THREE_FIGURES)
    assert median == pytest.approx(truth, abs=4 * error)
    # The interval is for the rate that will be observed, so counting alone makes it this wide.
    assert lower < median - 1.5 * error
    assert upper > median + 1.5 * error

    def draws(observed):
        rates = sum(draws_by_cell(forecast, observed) for forecast in forecasts) / len(forecasts)
        return rates.loc[FUTURE_YEARS[-1], 60]

    assert median == pytest.approx(draws(observed=False).median(), rel=THREE_FIGURES)
    limits = draws(observed=True).quantile(TAILS)
    np.testing.assert_allclose([lower, upper], limits, rtol=THREE_FIGURES)


def test_a_report_on_strata_states_the_forecast_of_their_total(cells, forecast, page):
    assert_states_the_forecast(page, cells, [forecast.stratum(region) for region in RATES])


def test_a_report_on_one_population_states_its_forecast(cells, tmp_path_factory):
    east = cells[cells["region"] == "east"]
    forecast = apcstan.forecast(apcstan.fit(observations(east), **QUICK), 2, damping=0)
    assert_states_the_forecast(page_of(forecast, tmp_path_factory), east, [forecast])


def standardised_rates(cells, column="deaths"):
    """By year, for all the cells together."""
    sums = cells.groupby(["year", "age"])[[column, "exposure"]].sum()
    return (sums[column] / sums["exposure"]).unstack() @ WHO_STANDARD / WHO_STANDARD.sum()


def slope_and_limits(by_year):
    """The percent change of a straight line through the logs, with its 95% limits."""
    line = stats.linregress(by_year.index, np.log(by_year))
    margin = stats.t.ppf(0.975, len(by_year) - 2) * line.stderr
    return percent(line.slope + np.array([0, -margin, margin]))


def rows_in(page, table):
    """The numbers in each row of a table, by the row's name."""
    markup = re.search(f"<table[^>]*{table}.*?</table>", page, re.DOTALL)[0]
    rows = re.findall('<th scope="row"[^>]*>(.*?)</th>(.*?)</tr>', markup)
    return {
        name: [float(number.replace(",", "")) for number in re.findall(NUMBER, text_of(row))]
        for name, row in rows
    }


def test_a_report_opens_with_the_tables_own_standardised_rates(cells, page):
    assert text_of(section(page, "answer")).startswith("The answer With the groups added up, the")
    rates = standardised_rates(cells)
    stated = numbers_in(page, "standardised rate fell from {} in 1980-1984 to {} in 2015-2019.")
    np.testing.assert_allclose(stated, rates.iloc[[0, -1]], rtol=THREE_FIGURES)


def test_a_report_opens_with_the_true_forecast_of_the_standardised_rate(cells, page):
    truth = standardised_rates(cells.eval("expected = truth * exposure"), "expected").iloc[-1]
    error = truth / np.sqrt(cells.loc[cells["year"] == LAST_YEAR, "deaths"].sum())
    sentence = "2015-2019. It is forecast to be {} in 2025-2029 (95% interval {} to {})."
    median, lower, upper = numbers_in(page, sentence)
    assert median == pytest.approx(truth, abs=4 * error)
    assert lower < truth < upper


def test_a_report_gives_the_counted_events_and_their_forecast_for_the_same_people(cells, page):
    deaths = cells.groupby("year")["deaths"].sum()
    stated = numbers_in(page, "from {} in 1980-1984 to {} in 2015-2019. Over the years observed it")
    assert stated == deaths.iloc[[0, -1]].tolist()
    sentence = "to be {} in 2025-2029 (95% interval {} to {}), if the population at each age stays"
    median, _, _ = numbers_in(page, sentence)
    assert median == pytest.approx(deaths.iloc[-1], abs=4 * np.sqrt(deaths.iloc[-1]))


@pytest.mark.parametrize("row", [*RATES, "Total"])
def test_table_1_has_the_counts_the_rates_and_the_slope_of_their_logs(cells, page, row):
    part = cells if row == "Total" else cells[cells["region"] == row]
    deaths = part.groupby("year")["deaths"].sum()
    rates = standardised_rates(part)
    first_deaths, first_rate, last_deaths, last_rate, *changes = rows_in(page, "table-1")[row]
    assert [first_deaths, last_deaths] == deaths.iloc[[0, -1]].tolist()
    np.testing.assert_allclose([first_rate, last_rate], rates.iloc[[0, -1]], rtol=THREE_FIGURES)
    np.testing.assert_allclose(changes[:3], slope_and_limits(rates), atol=0.005)


def test_the_table_of_segments_has_the_one_straight_line_of_a_stratum(cells, page):
    start, end, *change = rows_in(page, "segments")["south"]
    assert (start, end) == (1982, 2017)
    rates = standardised_rates(cells[cells["region"] == "south"])
    np.testing.assert_allclose(change, slope_and_limits(rates), atol=0.005)


@pytest.mark.parametrize("region", RATES)
def test_the_decomposition_on_the_page_estimates_the_true_parts(cells, page, region):
    """The people grow by 35% and do not age, which leaves a formula with two factors."""
    expected = (
        cells[cells["region"] == region].eval("truth * exposure").groupby(cells["year"]).sum()
    )
    before, after = expected.iloc[0], expected.iloc[-1] / 1.35  # both for the first year's people
    truths = [0.35 * (before + after) / 2, 0, (after - before) * (1 + 1.35) / 2]
    growth, ageing, rates, total = rows_in(section(page, "decomposition"), "wide")[region][::3]
    error = np.sqrt(expected.iloc[[0, -1]].sum())
    np.testing.assert_allclose([growth, ageing, rates], truths, atol=4 * error)
    assert ageing == 0
    assert total == pytest.approx(growth + rates, abs=1)
