import io

import numpy as np
import pandas as pd
import pytest
import simulate_strata
from click.testing import CliRunner
from conftest import events_in_last_population, expecting, outside
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import apcstan
from apcstan.output.cli.main import main
from apcstan.summaries import standard_populations, survival

ABRIDGED = [0, 1, *range(5, 101, 5)]
QUICK = {"method": "laplace", "seed": 1, "draws": 100}


def frame_of(rate, starts=ABRIDGED, years=range(2000, 2006), end=None):
    """`rate(low, high, year)` in each cell. The first year has noise, as a fit needs some."""
    ends = [*starts[1:], end or np.inf]
    rows = [
        (f"{a}+" if np.isinf(b) else f"{a}-{b - 1}", year, rate(a, b, year))
        for year in years
        for a, b in zip(starts, ends, strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["age", "year", "rate"])
    noise = np.random.default_rng(0).normal(0, 0.1, len(frame)) * (frame.year == 2000)
    return frame.assign(rate=frame.rate * np.exp(noise))


def fitted(data, **options):
    return expecting(apcstan.ApcWarning, apcstan.fit, data, **QUICK, **options)


def alive(x):
    """Gompertz."""
    return np.exp(-5e-5 / 0.09 * np.expm1(0.09 * x))


def gompertz(low, high, year):
    high = min(high, 150)
    return (alive(low) - alive(high)) / quad(alive, low, high)[0]


@pytest.fixture(scope="module")
def deaths():
    frame = frame_of(lambda a, b, y: (gompertz(a, b, y) + 5e-4) * 0.98 ** (y - 2000))
    counts = np.random.default_rng(0).poisson(frame.pop("rate") * 1e5)
    return frame.assign(deaths=counts, exposure=1e5)


@pytest.fixture(scope="module")
def fit(deaths):
    return fitted(deaths)


@pytest.mark.parametrize("per", [1, 1000])
def test_abridged_life_expectancy_matches_the_integral_of_gompertz_survival(per):
    frame = frame_of(gompertz)
    fit = fitted(frame.assign(rate=frame.rate * per), per=per)
    for age, to_age in [(0, None), (65, None), (20, 70)]:
        exact = quad(alive, age, to_age or 150)[0] / alive(age)
        found = apcstan.life_expectancy(fit, age, to_age=to_age)
        assert found["mean"][1:].tolist() == pytest.approx([exact] * 5, abs=0.01)


def test_life_expectancy_matches_the_human_mortality_database():
    path = outside("layouts/more/hmd_lt_deu.txt")
    own = pd.read_csv(path, sep=r"\s+", skiprows=2)
    fit = fitted(path, model="ap")
    for age in (0, 65):
        found = apcstan.life_expectancy(fit, age)["mean"].to_numpy()
        miss = np.abs(found - own.ex[own.Age == str(age)].to_numpy()).max()
        assert miss < 0.05


def test_infants_follow_andreev_kingkade_and_children_coale_demeny():
    table = survival.of_rates(np.array([[0.1, 0.02, 0.1]]), np.r_[0, 1, 5], np.r_[1, 5, np.inf])
    ax = (table.years[0, :2] - [1, 4] * table.alive[0, 1:]) / table.deaths[0, :2]
    assert ax == pytest.approx([(0.29915 + 0.31411) / 2, (1.3694 + 1.3702) / 2])


@given(st.lists(st.floats(0, 3), min_size=21, max_size=21), st.floats(0.01, 3))
def test_everyone_dies_once_and_nobody_outlives_a_group(rates, last):
    low, high = np.array(ABRIDGED, float), np.r_[ABRIDGED[1:], np.inf]
    table = survival.of_rates(np.array([[*rates, last]]).round(9), low, high)
    assert table.deaths.sum() == pytest.approx(1)
    assert (table.years <= table.alive * (high - low) * (1 + 1e-9)).all()
    assert table.expectancy[0, -1] == pytest.approx(1 / last)


def test_a_table_without_the_oldest_ages_names_the_way_out_and_then_gives_the_closed_form():
    fit = fitted(frame_of(lambda a, b, y: 0.02 + (y - 2000) / 1e3, range(40, 70, 5), end=70))
    with pytest.raises(apcstan.InputError, match="age=40"):
        apcstan.life_expectancy(fit)
    with pytest.raises(apcstan.InputError, match="to_age=70"):
        apcstan.life_expectancy(fit, 40)
    rate = 0.02 + np.arange(1, 6) / 1e3
    found = apcstan.life_expectancy(fit, 40, to_age=70)
    assert found["mean"][1:].to_numpy() == pytest.approx(-np.expm1(-30 * rate) / rate)
    assert set(found["ages"]) == {"40-69"}


def test_a_cohort_meets_the_rates_of_the_years_that_it_lives_through():
    rate = lambda a, b, y: 0.05 * np.exp(-0.03 * (y + 0.5 - 2000))  # noqa: E731
    fit = fitted(frame_of(rate, range(60, 70), range(2000, 2015), end=70))
    found = apcstan.life_expectancy(fit, 60, to_age=70, by="cohort").set_index("cohort")
    first = 0.05 * np.exp(-0.03 * 2.5)  # those born in 1942 turn 60 in the middle of 2002
    exact = quad(lambda t: np.exp(first / 0.03 * np.expm1(-0.03 * t)), 0, 10)[0]
    assert found["mean"]["1942"] == pytest.approx(exact, abs=0.002)
    assert list(found.index) == [str(year) for year in range(1940, 1945)]
    ahead = apcstan.forecast(fit, 4)
    later = apcstan.life_expectancy(ahead, 60, to_age=70, by="cohort")
    assert later["forecast"].tolist() == [False] * 5 + [True] * 4
    table = apcstan.life_table(ahead, cohort=1948, to_age=70)
    assert table["ex"][0] == pytest.approx(later["mean"].iloc[-1])


def test_a_table_by_age_and_cohort_gives_each_cohort_its_own_rates():
    frame = frame_of(lambda a, b, y: 0.02 + (y - 2000) / 1e3, range(60, 64), end=64)
    fit = fitted(frame.rename(columns={"year": "cohort"}))
    found = apcstan.life_expectancy(fit, 60, to_age=64, by="cohort").set_index("cohort")
    assert list(found.index) == [str(year) for year in range(2000, 2006)]
    assert found["mean"]["2003"] == pytest.approx(-np.expm1(-4 * 0.023) / 0.023)


def test_probabilities_of_death_are_not_taken_for_rates():
    frame = frame_of(lambda a, b, y: 0.3 + (a - 90) / 50, range(90, 96), end=96)
    trials = frame.assign(deaths=(frame.rate * 1e8).round(), exposure=1e8).drop(columns="rate")
    qx = frame.rename(columns={"rate": "qx"})
    for fit in fitted(trials, family="binomial"), fitted(qx, rate="qx"):
        table = apcstan.life_table(fit, 2003, to_age=96)
        assert table["qx"].to_numpy() == pytest.approx(frame.rate[-6:].to_numpy(), rel=1e-3)


def test_rates_that_cannot_be_of_all_deaths_are_refused_or_warned_of():
    frame = frame_of(gompertz)
    with pytest.raises(apcstan.InputError, match="per=1000"):
        apcstan.life_expectancy(fitted(frame.assign(rate=frame.rate * 1000)))
    with pytest.warns(apcstan.DataWarning, match="all causes"):
        apcstan.life_expectancy(fitted(frame.assign(rate=frame.rate / 100)))
    with pytest.raises(apcstan.InputError, match="outcome"):
        apcstan.life_expectancy(fitted(frame, outcome="rate"))


def test_the_life_table_adds_up_and_agrees_with_life_expectancy(fit):
    for result, year in (fit, 2005), (apcstan.forecast(fit, 3), 2008):
        table = apcstan.life_table(result, year)
        assert table["dx"].sum() == pytest.approx(100_000)
        assert table["ex"][0] == pytest.approx(apcstan.life_expectancy(result)["mean"].iloc[-1])
        assert ((table["lower"] < table["ex"]) & (table["ex"] < table["upper"])).all()
    with pytest.raises(apcstan.InputError, match="2000 to 2005"):
        apcstan.life_table(fit, 2030)


def test_a_very_uncertain_life_table_has_the_mean_expectancy_at_every_age():
    """With a constant rate m in each draw, life expectancy is 1 / m at every age."""
    m, low = np.exp(np.random.default_rng(1).normal(-2, 0.5, (500, 1))), np.arange(60.0, 111)
    drawn = survival.of_rates(np.tile(m, len(low)), low, np.append(low[1:], np.inf))
    table = drawn.typical()
    assert table.expectancy == pytest.approx(np.mean(1 / m), rel=1e-3)
    assert table.deaths.sum() == pytest.approx(1)


def test_rate_draws_average_to_the_rates(fit):
    draws, rates = fit.rate_draws(observed=False), fit.rates()
    assert dict(draws.sizes) == {"draw": 400, "cell": len(rates)}
    assert draws.mean("draw").to_numpy() == pytest.approx(rates["mean"].to_numpy())
    assert [list(draws[t].values) for t in ("age", "period")] == [
        list(rates.age),
        list(rates.period),
    ]


def test_the_gbd_standard_has_its_published_share_at_ages_30_to_69():
    people = standard_populations.weights("gbd", np.array([0, 30, 70]), np.array([30, 70, np.inf]))
    assert people[1] / people.sum() == pytest.approx(0.4173474, abs=2e-6)


def test_strata_have_their_own_draws_and_life_expectancy():
    frame = simulate_strata.strata({"low": 0, "high": 1}).drop(columns=["smoke", "truth"])
    fit = fitted(frame.assign(age=[f"{a}-{a + 4}" for a in frame.age]), strata="region")
    draws = fit.rate_draws()
    assert list(draws["region"].values) == list(fit.rates()["region"])
    np.testing.assert_array_equal(draws[:, draws.region == "low"], fit.stratum("low").rate_draws())
    years = apcstan.life_expectancy(fit, 40, to_age=70).groupby("region")["mean"].mean()
    total = apcstan.life_expectancy(fit.total(), 40, to_age=70)["mean"].mean()
    assert years["high"] < total < years["low"]


def test_events_by_age_are_rates_times_exposure(fit):
    for result in fit, apcstan.forecast(fit, 2, exposure=1e5):
        found = apcstan.expected_events(result, prob=0.5, by="age", observed=False)
        rates = result.rates() if result is fit else result.rates(observed=False)
        assert found["mean"].to_numpy() == pytest.approx(rates["mean"].to_numpy() * 1e5)
        assert found["age"].tolist() == rates["age"].tolist()


def test_the_summary_plot_shows_the_crude_values_of_whole_periods_and_the_forecast(deaths):
    ahead = apcstan.forecast(fitted(deaths.assign(deaths=deaths.deaths.mask(deaths.index == 3))), 3)
    with pytest.warns(apcstan.DataWarning, match="No future population"):
        figure = apcstan.plots.summary(ahead, "expected_events")
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert list(lines["Observed"].get_xdata()) == list(np.arange(2001.5, 2006))
    sums = deaths.groupby("year").deaths.sum().to_numpy()
    assert np.asarray(lines["Observed"].get_ydata()) == pytest.approx(sums[1:])
    assert list(lines["Forecast"].get_ydata()) == list(events_in_last_population(ahead)["median"])
    assert len(figure.axes[0].collections) == 6


def test_the_command_writes_the_summaries_of_the_library(fit, tmp_path):
    fit.save(tmp_path / "f.nc")

    def run(words):
        return CliRunner().invoke(main, ["forecast", str(tmp_path / "f.nc"), *words.split()])

    ahead = apcstan.forecast(fit, 2)
    for words, expected in {
        "standardised --standard segi": apcstan.age_standardised_rate(ahead, "segi"),
        "events --by age": events_in_last_population(ahead, prob=0.5, by="age"),
        "life-expectancy --from-age 65": apcstan.life_expectancy(ahead, 65),
    }.items():
        written = pd.read_csv(io.StringIO(run(f"--ahead 2 --table {words}").stdout))
        assert written["mean"].tolist() == pytest.approx(expected["mean"].tolist())
    assert "needs --table standardised" in run("--standard who").stderr
    assert "--from-age 65" in run("--table life-expectancy --from-age 66").stderr
    assert run("--ahead 2 --to 2010").exit_code == 2
    written = run("--to 2009 --shocks 2005 --lookback 5").stdout
    expected = apcstan.forecast(fit, to=2009, shocks=[2005], lookback=5).rates()["mean"]
    assert pd.read_csv(io.StringIO(written))["mean"].tolist() == pytest.approx(list(expected))
