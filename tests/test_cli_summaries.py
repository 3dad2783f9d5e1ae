"""`summarise`, `trend`, `decompose`, `backtest` and `report`, on rates that are a formula."""

import functools
import io
import shlex

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import apcstan
from apcstan.output import export
from apcstan.output.cli.main import main

AGES = [15, 20, 25, 30, 35, 40]
YEARS = list(range(1975, 2020, 5))
RATES = np.array([0.03, 0.09, 0.12, 0.09, 0.04, 0.01])  # in 1975-1979; five times their sum is 1.9
DRIFTS = {"north": -0.01, "south": -0.02, "west": 0.0}
WOMEN = {"north": 2e6, "south": 6e6, "west": 1e6}  # at each age in 1975-1979
GROWTH = 0.01  # a year, as a share of those
QUICK = "--method laplace --chains 1 --draws 200 --seed 1"
TWO = "births.csv --strata region --where region=north --where region=south"
NORTH = "births.csv --where region=north"


def rates(region, year):
    return RATES * np.exp(DRIFTS[region] * (year - 1975))


def women(region, year):
    return WOMEN[region] * (1 + GROWTH * (year - 1975))


def cells(years):
    rows = [
        (region, f"{age}-{age + 4}", f"{year}-{year + 4}", rate, women(region, year))
        for region in DRIFTS
        for year in years
        for age, rate in zip(AGES, rates(region, year), strict=True)
    ]
    return pd.DataFrame(rows, columns=["region", "age", "period", "truth", "women"])


def invoke(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def written(line):
    result = invoke(line)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.fixture(scope="module")
def births():
    frame = cells(YEARS)
    expected = frame.pop("truth") * frame["women"]
    return frame.assign(births=np.random.default_rng(0).poisson(expected))


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory, births):
    path = tmp_path_factory.mktemp("commands")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        patch.setattr(apcstan, "load", functools.cache(apcstan.load))  # a fit is immutable
        births.to_csv("births.csv", index=False)
        future = cells([2020, 2025]).drop(columns="truth")
        variants = [future.assign(variant="medium"), future.assign(variant="high", women=9e9)]
        pd.concat(variants).to_csv("future.csv", index=False)
        written(f"fit {TWO} {QUICK} --save two.nc")
        written(f"fit {NORTH} {QUICK} --save north.nc")
        yield


def test_inspect_names_the_listed_strata_and_writes_their_cells(births):
    assert "2, by region: north, south" in invoke(f"inspect {TWO}").stdout
    sums = births.groupby("region")["births"].sum().drop("west").to_dict()
    for source in (TWO, "two.nc"):
        table = written(f"inspect {source} --format csv")
        assert table.groupby("region")["events"].sum().to_dict() == sums


def test_total_fertility_is_five_times_the_sum_of_each_stratum_s_rates():
    table = written("summarise two.nc --summary total-fertility")
    expected = [5 * rates(region, year).sum() for region in ("north", "south") for year in YEARS]
    assert table["region"].unique().tolist() == ["north", "south"]
    np.testing.assert_allclose(table["mean"], expected, rtol=0.003)


def test_the_total_weighs_the_strata_by_their_women():
    table = written("summarise two.nc --summary total-fertility --total")
    expected = [5 * (rates("north", year) + 3 * rates("south", year)).sum() / 4 for year in YEARS]
    np.testing.assert_allclose(table["mean"], expected, rtol=0.003)


def test_a_forecast_completes_the_cohorts_of_one_stratum():
    flags = "--summary completed-fertility --stratum south --to 2029 --damping 1"
    table = written(f"summarise two.nc {flags}")
    youngest = 5 * sum(rates("south", 2000 + 5 * i)[i] for i in range(len(AGES)))
    assert table["forecast"].tolist() == [False] * 4 + [True] * 2
    assert table["mean"].iloc[-1] == pytest.approx(youngest, rel=0.005)


def test_the_mean_age_at_birth_comes_from_a_file_as_from_a_saved_fit():
    expected = np.average(np.array(AGES) + 2.5, weights=RATES)
    for source in (f"{NORTH} {QUICK}", "north.nc"):
        table = written(f"summarise {source} --summary mean-age-at-birth")
        np.testing.assert_allclose(table["mean"], expected, atol=0.03)


def test_future_events_are_counted_in_the_chosen_rows_and_ages():
    future = "--to 2029 --damping 1 --future-exposure future.csv --future-where variant=medium"
    table = written(f"summarise two.nc --summary events --event-ages 15-24 --total {future}")
    expected = [
        sum(women(region, year) * rates(region, year)[:2].sum() for region in ("north", "south"))
        for year in (2020, 2025)
    ]
    np.testing.assert_allclose(table["mean"], expected, rtol=0.01)


def test_past_events_are_counted_in_another_population(births):
    one_each = births.query("region == 'north'")[["age", "period"]].assign(women=1e3)
    one_each.to_csv("thousand.csv", index=False)
    table = written("summarise north.nc --summary events --population thousand.csv")
    expected = [1e3 * rates("north", year).sum() for year in YEARS]
    np.testing.assert_allclose(table["mean"], expected, rtol=0.003)


@pytest.mark.parametrize(
    ("flags", "years"),
    [("--year 1992", [1990] * 5), ("--year 1965 --by cohort", np.arange(1987.5, 2010, 5))],
)
def test_a_life_table_follows_a_period_or_a_cohort(flags, years):
    """A cohort lives each age group half in one period and half in the next."""
    table = written(f"summarise north.nc --summary life-table --from-age 20 --to-age 45 {flags}")
    expected = [rates("north", year)[i] for i, year in enumerate(years, 1)]
    np.testing.assert_allclose(table["mx"], expected, rtol=0.02)


def test_the_trend_of_each_stratum_is_its_drift():
    table = written("trend two.nc --joinpoints 0").set_index("region")
    expected = {region: 100 * np.expm1(DRIFTS[region]) for region in ("north", "south")}
    assert table["eapc"].to_dict() == pytest.approx(expected, abs=0.01)


def test_a_trend_may_run_from_the_past_into_the_forecast():
    flags = "north.nc --summary total-fertility --to 2029 --years 2000-2029 --joinpoints 0"
    points = written(f"trend {flags} --table points")
    assert points["year"].tolist() == list(range(2002, 2030, 5))
    assert written(f"trend {flags} --table segments")["forecast"].tolist() == [False, True]


def test_table_1_has_the_total_and_no_apostrophe_before_a_fall(births):
    table = written("trend two.nc --summary total-fertility --table paper").set_index("region")
    first = births.query("period == '1975-1979' and region != 'west'")["births"].sum()
    assert table.loc["Total", "Events, 1975-1979"] == f"{first:,}"
    assert table.loc["south", "EAPC, % (95% interval)"].startswith("-1.98 (-1.9")


@pytest.mark.parametrize(
    ("text", "is_escaped"),
    [
        ("-1.2 (-1.5 to 0.9)", False),
        ("-1,200", False),
        ("-1+1", True),
        ("-1.2 (A1 to 0.9)", True),
        ("-1.2 (-1.5 to 0.9)+SUM(A1)", True),
        ("-1\n=1+1", True),
    ],
)
def test_only_a_number_with_its_interval_may_start_with_a_minus(text, is_escaped):
    assert ("'" in export.csv_text(pd.DataFrame({"change": [text]}))) == is_escaped


@pytest.mark.parametrize(
    ("flags", "first", "last"),
    [
        ("--first 1982 --last 2005", 1980, 2005),
        (
            "--to 2029 --damping 1 --future-exposure future.csv --future-where variant=medium",
            2015,
            2025,
        ),
    ],
)
def test_growth_without_ageing_splits_as_a_product_of_two_factors(flags, first, last):
    parts = written(f"decompose two.nc --stratum south {flags}").set_index("part")["mean"]
    people = np.array([women("south", first), women("south", last)])
    rate = np.array([rates("south", first).sum(), rates("south", last).sum()])
    assert parts["growth"] == pytest.approx(np.diff(people)[0] * rate.mean(), rel=0.02)
    assert parts["rates"] == pytest.approx(np.diff(rate)[0] * people.mean(), rel=0.06)
    assert parts["ageing"] == 0


def test_a_backtest_scores_each_stratum_of_a_file(tmp_path):
    page = tmp_path / "page.html"
    table = written(
        f"backtest {TWO} {QUICK} --cutoff 2009 --horizon 1 --table strata --report {page}"
    )
    south = table.query("region == 'south' and method == 'model'")["relative"].item()
    assert f"south</th><td>{south:.2f}</td>" in page.read_text("utf-8")
    frozen = table[table["method"] == "frozen"].set_index("region")["mae"]
    expected = {name: np.mean(rates(name, 2005) - rates(name, 2010)) for name in ("north", "south")}
    assert frozen.to_dict() == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize(
    ("flags", "regions"), [("--total", ["north", "south"]), ("--stratum south", ["south"])]
)
def test_a_backtest_of_a_saved_fit_scores_the_chosen_population(births, flags, regions):
    table = written(f"backtest two.nc {flags} --cutoff 2009 --horizon 1 --damping 1 --table cells")
    rows = births[births["region"].isin(regions) & (births["period"] == "2010-2014")]
    sums = rows.groupby("age")[["births", "women"]].sum()
    model = table[table["method"] == "model"]
    np.testing.assert_allclose(model["observed"], sums["births"] / sums["women"])
    np.testing.assert_allclose(model["forecast"], model["observed"], rtol=0.02)


def test_a_saved_fit_is_backtested_with_its_own_options_as_its_file_would_be():
    model = f"{NORTH} {QUICK} --model ap --family negbin --prior rw1"
    written(f"fit {model} --save own.nc")
    flags = "--cutoff 2009 --forecast-method damped --table cells"
    pd.testing.assert_frame_equal(
        written(f"backtest own.nc {flags}"), written(f"backtest {model} {flags}")
    )


def test_the_page_of_a_backtest_has_the_scores_of_its_cells(tmp_path):
    page = tmp_path / "page.html"
    cells = written(
        f"backtest north.nc --cutoff 2009 --forecast-method damped --table cells --report {page}"
    )
    exposure = women("north", cells["period"].str[:4].astype(int))
    error = (
        ((cells["forecast"] - cells["observed"]).abs() * exposure).groupby(cells["method"]).mean()
    )
    gain = 1 - error["model"] / error["frozen"]
    assert f"(damped trend) were {gain:.0%} smaller than" in page.read_text("utf-8")
    assert "births.csv afresh" in page.read_text("utf-8")


def test_a_backtest_follows_the_long_term_rate_and_keeps_the_chosen_method():
    flags = "north.nc --cutoff 2009 --horizon 1 --table cells --forecast-method"
    rising = written(f"backtest {flags} damped --long-term 3 --damping 0")
    model = rising[rising["method"] == "model"]
    np.testing.assert_allclose(model["forecast"], rates("north", 2005) * 1.03**5, rtol=0.02)
    methods = written(f"backtest {flags} lee-carter")["method"].unique().tolist()
    assert methods == ["lee-carter", "frozen", "log-linear"]


def test_compare_gives_each_stratum_the_models_of_its_own_table():
    table = written(f"compare {TWO} {QUICK}").set_index(["region", "model"])
    assert len(table) == 8
    for region in ("north", "south"):  # a model of age alone misses by the trend
        misses = DRIFTS[region] * (np.array(YEARS) - np.mean(YEARS))
        expected = len(AGES) * misses @ misses
        assert table.loc[(region, "a"), "rss_log"] == pytest.approx(expected, rel=0.05)


@pytest.fixture
def reported(monkeypatch):
    """What a command gives to `report`. Pages are slow to draw, and have tests of their own."""
    calls = []
    monkeypatch.setattr(
        apcstan, "report", lambda result, path, **page: calls.append((result, page))
    )

    def run(flags):
        result = invoke(f"report {flags}")
        assert result.exit_code == 0, result.stderr
        return calls.pop()

    return run


def test_a_report_gets_its_forecast_its_lead_and_its_credit(reported):
    ahead, page = reported("two.nc --to 2029 --stratum south --standard segi --credit Registry")
    assert (ahead.periods, ahead.fit.name) == (2, "south")
    assert page["summary"] is apcstan.age_standardised_rate
    assert (page["standard"], page["credit"]) == ("segi", "Registry")


def test_a_report_gets_a_verdict_and_an_interaction_for_one_page(reported):
    comparison, page = reported(f"{NORTH} {QUICK} --interaction --compare")
    additive = comparison.fits["apc"]
    assert "with an interaction" in page["fit"].summary()
    assert "with an interaction" not in additive.summary()
    assert additive.table == page["fit"].table
    assert (additive.run.method, additive.seed) == ("laplace", 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("summarise two.nc --long-term -1", "--long-term is about a forecast"),
        ("summarise two.nc --seed 1", "Leave out --seed"),
        ("summarise two.nc --from-age 20", "--from-age needs --summary life-expectancy"),
        ("summarise two.nc --total --stratum north", "Give one"),
        ("summarise two.nc --stratum nroth", "Did you mean 'north'"),
        ("summarise north.nc --total", "Leave out --total"),
        ("summarise north.nc --summary life-table", "Give its --year"),
        ("summarise north.nc --summary life-expectancy", "give --from-age 15"),
        (f"summarise {NORTH} --stratum north", "Name their column with --strata"),
        ("summarise two.nc --to 2029 --future-where variant=high", "about --future-exposure"),
        ("summarise two.nc --to 2029 --future-exposure future.csv", "in --future-where variant="),
        ("trend north.nc --years 1900-1910", "within --years 1900-1910"),
        ("trend north.nc --to 2029 --years 1980-2000", "before the forecast begins"),
        ("trend north.nc --joinpoints 9", "error: --joinpoints is 9"),
        ("decompose north.nc --last 2030", "Give --to for a later one"),
        ("decompose north.nc --to 2029 --last 2000", "before the forecast begins"),
        ("backtest north.nc --cutoff 1975", "Give another --cutoff"),
        ("backtest north.nc --ages 15-29", "Leave out --ages"),
        ("backtest north.nc --table strata", "--table strata is for strata"),
        ("backtest north.nc --forecast-method lee-carter --long-term 1", "takes no --long-term"),
        ("backtest two.nc --forecast-method model", "--forecast-method model takes no strata"),
        ("report two.nc --compare", "Give --stratum NAME or --total"),
        ("report north.nc --compare --to 2029", "a verdict or a forecast"),
        ("report north.nc --summary total-fertility --standard who", "needs --summary standard"),
        ("inspect births.csv --where region=north --where region=south", "with --strata"),
    ],
)
def test_a_flag_that_cannot_serve_is_refused_in_the_words_of_the_command_line(line, message):
    result = invoke(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
