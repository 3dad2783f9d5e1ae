"""A summary says, once for a call, what its figures assume and where they tell little."""

import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import expecting, outside
from scipy.integrate import quad

import apcstan
from apcstan import ApcWarning, DataWarning
from apcstan.output.cli.main import main
from apcstan.summaries.populations import for_each_population

QUICK = {"method": "laplace", "seed": 1, "draws": 100}
AGES = ["20-24", "25-29", "30-34", "35-39"]
PAST = range(2000, 2020)
REGIONS = ["north", "south"]


def cells(years, exposure, ages=AGES):
    index = pd.MultiIndex.from_product([years, ages], names=["year", "age"])
    return index.to_frame(index=False).assign(exposure=exposure)


def steady(exposure=1e6, seed=0):
    frame = cells(PAST, exposure)
    return frame.assign(events=np.random.default_rng(seed).poisson(0.05 * frame["exposure"]))


def swinging(exposure=1e8):
    """Rates that move by about a quarter each year, and keep the change."""
    rng = np.random.default_rng(1)
    frame = cells(PAST, exposure)
    rate = 0.05 * np.exp(rng.normal(0, 0.25, len(PAST)).cumsum()).repeat(len(AGES))
    return frame.assign(events=rng.poisson(rate * exposure))


def fitted(frame, **options):
    return expecting(ApcWarning, apcstan.fit, frame, **QUICK, **options)


def heard(function, *args, **options):
    """The result, and every warning that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ApcWarning)
        result = function(*args, **options)
    return result, [warning for warning in caught if issubclass(warning.category, ApcWarning)]


def only_warning(function, *args, **options):
    _, (warning,) = heard(function, *args, **options)
    return str(warning.message)


def run_forecast(fit, folder, words):
    fit.save(folder / "fit.nc")
    return CliRunner().invoke(main, ["forecast", str(folder / "fit.nc"), *words.split()])


@pytest.fixture(scope="module")
def regions():
    frame = pd.concat([steady().assign(region="north"), steady(3e6).assign(region="south")])
    return fitted(frame, strata="region")


@pytest.fixture(scope="module")
def future_people():
    return pd.concat(cells([2020, 2021], 2e6).assign(region=name) for name in REGIONS)


def test_events_without_a_future_population_warn_once_at_the_users_line(regions):
    _, (warning,) = heard(apcstan.expected_events, apcstan.forecast(regions, 2))
    assert warning.category is DataWarning
    assert warning.filename == __file__
    assert "each age keeps its last" in str(warning.message)
    assert "2 strata in all" in str(warning.message)


def test_a_plot_of_strata_warns_once_of_the_last_population(regions):
    message = only_warning(apcstan.plots.summary, apcstan.forecast(regions, 2), "expected_events")
    assert "No future population" in message


def test_events_in_a_future_population_do_not_warn(regions, future_people):
    given_late = apcstan.expected_events(apcstan.forecast(regions, 2), future_people)
    given_early = apcstan.expected_events(apcstan.forecast(regions, 2, exposure=future_people))
    for events in given_late, given_early:
        np.testing.assert_allclose(events["median"], 0.05 * 2e6 * len(AGES), rtol=0.01)


def test_a_totals_exposure_warns_that_its_regions_keep_their_shares(regions, future_people):
    everyone = cells([2020, 2021], 4e6)
    total = apcstan.forecast(regions, 2).total()
    assert "keeps its last share" in only_warning(apcstan.expected_events, total, everyone)
    apcstan.expected_events(apcstan.forecast(regions, 2, exposure=future_people).total(), everyone)


def test_causes_have_no_shares_of_the_population_to_keep():
    frame = pd.concat([steady().assign(cause="heart"), steady(seed=1).assign(cause="stroke")])
    total = apcstan.forecast(fitted(frame, strata="cause", shared_exposure=True), 2).total()
    events = apcstan.expected_events(total, cells([2020, 2021], 2e6))
    np.testing.assert_allclose(events["median"], 2 * 0.05 * 2e6 * len(AGES), rtol=0.01)


def test_the_command_asks_for_a_future_population_by_its_own_flag(regions, tmp_path):
    said = run_forecast(regions, tmp_path, "--table events").stderr
    assert said.count("warning:") == 1
    assert "Give one with --future-exposure FILE." in said


def test_the_command_asks_for_the_rest_of_a_future_population_by_its_own_flag(tmp_path):
    fit = fitted(pd.concat([steady(), cells([2020], 1e6)]))
    said = run_forecast(fit, tmp_path, "--table events").stderr
    assert "does not cover 2021, 2022" in said
    assert "Give theirs too with --future-exposure FILE." in said


@pytest.fixture(scope="module")
def wild():
    return expecting(ApcWarning, apcstan.forecast, fitted(swinging()), 20, shocks=[])


def first_wide(rows, column="period"):
    return rows[column][rows["upper"] > 3 * rows["lower"]].iloc[0]


@pytest.mark.parametrize(
    "summary",
    [
        apcstan.total_fertility_rate,
        partial(apcstan.total_fertility_rate, observed=False),
        apcstan.age_standardised_rate,
        partial(apcstan.expected_events, exposure=1e8),
        partial(apcstan.expected_events, exposure=1e8, by="age"),
    ],
)
def test_a_wide_forecast_names_its_first_period_over_threefold(wild, summary):
    rows, (warning,) = heard(summary, wild)
    assert warning.category is ApcWarning
    assert str(warning.message).startswith(f"By {first_wide(rows)} the interval")
    assert "tells little that far ahead" in str(warning.message)


def test_completed_fertility_names_its_first_cohort_over_threefold(wild):
    rows, (warning,) = heard(apcstan.completed_fertility, wild)
    assert f"By the cohort of {first_wide(rows, 'cohort')} " in str(warning.message)


def test_a_narrow_summary_of_a_wide_forecast_does_not_warn(wild):
    assert apcstan.mean_age_at_birth(wild)["median"].between(25, 35).all()


def test_strata_share_one_warning_of_width_in_a_table_and_in_a_plot():
    frame = pd.concat([swinging().assign(region="north"), swinging(2e8).assign(region="south")])
    ahead = expecting(ApcWarning, apcstan.forecast, fitted(frame, strata="region"), 20, shocks=[])
    rows, (warning,) = heard(apcstan.total_fertility_rate, ahead)
    first = first_wide(rows.sort_values("period"))
    assert str(warning.message).startswith(f"By {first} the interval for ")
    plotted = only_warning(apcstan.plots.summary, ahead, "total_fertility_rate")
    assert plotted == str(warning.message)


def test_the_stratum_that_is_too_wide_first_is_named(regions):
    def summary(rates, observed):
        years = [2020, 2021]
        ends = {"lower": 1, "upper": {"north": [2, 9], "south": [4, 5]}[rates.scope.name]}
        return pd.DataFrame({"period": years, "period_start": years, "ages": "20-39"} | ends)

    message = only_warning(for_each_population, apcstan.forecast(regions, 2), summary, True)
    assert message.startswith("By 2020 the interval for south ")


def test_a_plot_of_a_wide_forecast_warns_once_and_a_report_not_at_all(wild, tmp_path):
    assert "threefold" in only_warning(apcstan.plots.summary, wild, "total_fertility_rate")
    apcstan.report(wild, tmp_path / "report.html")


def test_the_command_says_that_a_wide_forecast_tells_little(wild, tmp_path):
    result = run_forecast(wild.fit, tmp_path, "--horizon 20 --table standardised")
    first = first_wide(pd.read_csv(io.StringIO(result.stdout)))
    assert f"warning: By {first} the interval spans more than threefold" in result.stderr


@pytest.mark.parametrize("people", [10, 40])
def test_the_counting_noise_of_a_few_events_is_not_blamed_on_the_horizon(regions, people):
    ahead = apcstan.forecast(regions.stratum("north"), 2)
    rows = apcstan.expected_events(ahead, people)  # Poisson, with a mean of 2 or 8
    assert (rows["upper"] > 3 * rows["lower"]).all()


def test_an_interval_from_0_warns_once_the_horizon_has_widened_it(wild):
    def summary(rates, observed):
        years = [2020, 2021, 2022, 2023]
        lower = 0 if observed else 0.1
        ends = {"lower": lower, "upper": [4, 8, 40, 400]}
        return pd.DataFrame({"period": years, "period_start": years, "ages": "20-39"} | ends)

    assert only_warning(for_each_population, wild, summary, True).startswith("By 2022 ")


@pytest.fixture(scope="module")
def sparse():
    """Six events in all, which leave the rates vague even in the past."""
    frame = cells(PAST, 100.0)
    return fitted(frame.assign(events=(frame.index % 15 == 0).astype(int)))


def test_a_fit_and_its_past_cohorts_do_not_warn_of_width(sparse):
    unmoved = apcstan.forecast(sparse, 0)
    for rows in apcstan.total_fertility_rate(sparse), apcstan.completed_fertility(unmoved):
        assert (rows["upper"] > 3 * rows["lower"]).any()


@pytest.mark.parametrize("observed", [True, False])
def test_a_rate_that_is_vague_already_is_not_blamed_on_the_horizon(sparse, observed):
    rows = apcstan.expected_events(apcstan.forecast(sparse, 1), 1000, observed=observed)
    assert (rows["upper"] > 3 * rows["lower"]).all()


@pytest.fixture(scope="module")
def wild_deaths():
    """One rate at every age, so that life expectancy is 1 / rate and swings as it does."""
    frame = swinging().replace({"age": {"35-39": "35+"}})
    fit = fitted(frame.assign(exposure=1e7))
    return expecting(ApcWarning, apcstan.forecast, fit, 20, shocks=[])


def test_life_expectancy_and_a_life_table_warn_of_width_only_ahead(wild_deaths):
    rows, (warning,) = heard(apcstan.life_expectancy, wild_deaths, 20)
    assert f"By {first_wide(rows)} " in str(warning.message)
    assert "By 2039 " in only_warning(apcstan.life_table, wild_deaths, 2039)
    apcstan.life_table(wild_deaths, 2019)


def test_a_life_table_is_judged_by_its_first_row():
    """Hardly anyone dies before 35, so only the years left at the last ages are in doubt."""
    frame = swinging().replace({"age": {"20-24": "0-24", "35-39": "35+"}})
    frame["exposure"] = np.where(frame["age"] == "35+", 1e7, 1e11)
    ahead = expecting(ApcWarning, apcstan.forecast, fitted(frame), 20, shocks=[])
    table = apcstan.life_table(ahead, 2039)
    assert table["upper"].iloc[-1] > 3 * table["lower"].iloc[-1]


def test_the_median_of_a_life_table_is_that_of_1_over_a_constant_rate(wild_deaths):
    table, _ = heard(apcstan.life_table, wild_deaths, 2039)
    assert list(table)[-4:] == ["ex", "lower", "upper", "median"]
    rate = wild_deaths.rate_draws()[:, -1]
    assert table["median"].iloc[-1] == pytest.approx(np.median(1 / rate))


def test_the_median_of_completed_fertility_is_that_of_its_draws_and_is_plotted(wild):
    rows, _ = heard(apcstan.completed_fertility, wild)
    draws = wild.rate_draws()
    # Born as 2000 begins, a woman spends five of the forecast's years in each age group.
    is_lived = draws.age.to_numpy() == np.repeat(AGES, 5 * len(AGES))
    births = draws[:, is_lived].sum("cell")
    assert rows.set_index("midpoint")["median"][2000] == pytest.approx(np.median(births))
    figure, _ = heard(apcstan.plots.summary, wild, "completed_fertility")
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert lines["Forecast"].get_ydata()[-1] == rows["median"].iloc[-1]


def alive(age):
    """Gompertz, with a life expectancy of about 83."""
    return np.exp(-1.4e-5 / 0.1 * np.expm1(0.1 * age))


def growing_population(open_age):
    """Deaths in a stable population whose births grow by 3% a year."""

    def people(age):
        return 1e7 * np.exp(-0.03 * age) * alive(age)

    def deaths(age):
        return people(age) * 1.4e-5 * np.exp(0.1 * age)

    rows = []
    for low in range(60, open_age + 1, 5):
        high = 130 if low == open_age else low + 5
        label = f"{low}+" if low == open_age else f"{low}-{high - 1}"
        counts = (round(quad(deaths, low, high)[0]), quad(people, low, high)[0])
        rows += [(label, year, *counts) for year in range(2015, 2020)]
    return pd.DataFrame(rows, columns=["age", "year", "deaths", "exposure"])


def stated_excess(warning):
    assert warning.category is DataWarning
    return float(str(warning.message).partition("roughly ")[2].split()[0])


@pytest.mark.parametrize("open_age", [70, 80, 85])
def test_a_wide_open_group_warns_of_about_the_excess_that_it_causes(open_age):
    fit = fitted(growing_population(open_age))
    rows, (warning,) = heard(apcstan.life_expectancy, fit, 60)
    excess = rows["median"].iloc[-1] - quad(alive, 60, 130)[0] / alive(60)
    assert stated_excess(warning) == pytest.approx(excess, rel=0.4)
    assert f"to_age={open_age}" in only_warning(apcstan.life_table, fit, 2019)
    assert "to_age" not in only_warning(apcstan.life_expectancy, fit, open_age)
    apcstan.life_expectancy(fit, 60, to_age=open_age)


def test_an_open_group_that_few_reach_warns_only_for_those_who_are_in_it():
    fit = fitted(growing_population(90))
    years = apcstan.life_expectancy(fit, 60)["median"]
    np.testing.assert_allclose(years, quad(alive, 60, 130)[0] / alive(60), atol=0.2)
    assert "too high" in only_warning(apcstan.life_expectancy, fit, 90)


def test_an_open_group_is_exact_and_silent_at_a_constant_rate():
    fit = fitted(steady().replace({"age": {"35-39": "35+"}}))
    np.testing.assert_allclose(apcstan.life_expectancy(fit, 20)["median"], 1 / 0.05, rtol=0.01)


def test_the_stated_excess_of_80_plus_is_about_that_of_british_men():
    columns = {}
    for name in ("Deaths", "Exposures"):
        rows = pd.read_csv(outside(f"layouts/hmd_GBR_{name}_1x1.txt"), sep=r"\s+", skiprows=2)
        rows["age"] = rows["Age"].str.rstrip("+").astype(int)
        columns[name.lower()] = rows.set_index(["age", "Year"])["Male"]
    men = pd.DataFrame(columns).reset_index().query("age >= 65 and 2010 <= Year < 2020")

    def expectancy(open_age):
        labels = men["age"].astype(str).where(men["age"] < open_age, f"{open_age}+")
        merged = men.assign(age=labels).groupby(["age", "Year"], as_index=False).sum()
        return heard(apcstan.life_expectancy, fitted(merged, family="negbin"), 65)

    full, warnings_of_full = expectancy(100)
    short, (warning,) = expectancy(80)
    assert not warnings_of_full
    excess = (short["median"] - full["median"]).max()
    assert stated_excess(warning) == pytest.approx(excess, rel=0.4)
