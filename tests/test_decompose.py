"""`decompose`, against a case worked by hand, and against every order of the three changes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import expecting
from hypothesis import given
from hypothesis import strategies as st
from straight_lines import FUTURE_YEARS, five_years, observations, population, with_deaths

import apcstan
from apcstan.summaries.decomposition import das_gupta

QUICK = {"method": "laplace", "draws": 100, "seed": 1}
PARTS = ["growth", "ageing", "rates", "total"]

# A thousand people, half of them old, become two thousand with three quarters old. The old's rate
# doubles, so events go from 20 to 95. The crude rates of the first and the second shares are 0.02
# and 0.025 at the first rates, and 0.035 and 0.0475 at the second.
#   growth = 1000 * ((0.02 + 0.0475) / 3 + (0.025 + 0.035) / 6)                     = 32.5
#   ageing = (1000 * 0.005 + 2000 * 0.0125) / 3 + (1000 * 0.0125 + 2000 * 0.005) / 6 = 13.75
#   rates  = (1000 * 0.015 + 2000 * 0.0225) / 3 + (1000 * 0.0225 + 2000 * 0.015) / 6 = 28.75
PEOPLE = {2000: [250, 250, 500], 2001: [300, 300, 900], 2002: [250, 250, 1500]}
RATES = {2000: [0.01, 0.01, 0.03], 2001: [0.012, 0.011, 0.04], 2002: [0.01, 0.01, 0.06]}
BY_HAND = [32.5, 13.75, 28.75, 75]


def cells(**columns):
    index = pd.MultiIndex.from_product([PEOPLE, ["50-59", "60-69", "70-79"]], names=["year", "age"])
    values = {name: np.ravel(list(by_year.values())) for name, by_year in columns.items()}
    return pd.DataFrame(values, index).reset_index()


def fitted(data, model="apc", **options):
    return expecting(apcstan.ApcWarning, apcstan.fit, data, model, **QUICK, **options)


def means(table):
    return table.set_index("part")["mean"]


@pytest.fixture(scope="module")
def regions():
    north = population(0.02, -0.01, 1e5).assign(region="north")
    south = population(0.01, 0.01, 3e4).assign(region="south")
    return observations(with_deaths(north, south))


@pytest.fixture(scope="module")
def by_region(regions):
    return fitted(regions, strata="region")


@pytest.fixture(scope="module")
def future():
    """Both regions have twice their last people."""
    last = [
        population(0, 0, 2 * size, [2015]).assign(region=name, year=five_years(year))
        for name, size in (("north", 1e5), ("south", 3e4))
        for year in FUTURE_YEARS
    ]
    rows = pd.concat(last).drop(columns="truth")
    return rows.assign(age=rows["age"].map(five_years))


def test_rates_and_people_give_the_case_worked_by_hand():
    table = apcstan.decompose(fitted(cells(rate=RATES), "a"), exposure=cells(population=PEOPLE))
    assert table["part"].tolist() == PARTS
    np.testing.assert_allclose(table["mean"], BY_HAND)
    np.testing.assert_allclose(table["percent"], 100 * np.array(BY_HAND) / 75)
    np.testing.assert_allclose(table["percent_of_start"], 100 * np.array(BY_HAND) / 20)
    assert table.loc[0, ["start", "end", "ages"]].tolist() == ["2000", "2002", "50-79"]


@pytest.mark.parametrize("per", [1, 1000])
def test_large_counts_give_the_case_worked_by_hand_though_the_model_is_wrong(per):
    frame = cells(exposure=PEOPLE, rate=RATES).eval("exposure = 1e6 * exposure")
    frame["deaths"] = (frame.pop("rate") * frame["exposure"]).round()
    table = apcstan.decompose(fitted(frame, "a", family="negbin", per=per), 2000, "2002")
    np.testing.assert_allclose(table["mean"] / 1e6, BY_HAND, rtol=1e-3)


@given(seed=st.integers(0, 1000), ages=st.integers(1, 6))
def test_each_part_is_its_mean_effect_over_the_six_orders_of_change(seed, ages):
    rng = np.random.default_rng(seed)
    people = rng.uniform(1, 1000, (2, ages))
    rates = rng.uniform(0, 1, (2, 3, ages))

    def events(changed):
        size, shares, rate = (int(part in changed) for part in PARTS[:3])
        return rates[rate] @ people[shares] * people[size].sum() / people[shares].sum()

    parts = das_gupta(people, rates)
    for part in PARTS[:3]:
        earlier = [order[: order.index(part)] for order in itertools.permutations(PARTS[:3])]
        effects = [events((*others, part)) - events(others) for others in earlier]
        np.testing.assert_allclose(parts[part], np.mean(effects, axis=0), atol=1e-9)
    np.testing.assert_allclose(parts["total"], events(PARTS) - events(()), atol=1e-9)


@pytest.mark.parametrize(
    ("still", "last_people"),
    [("growth", [0.1, 0.2, 0.7]), ("ageing", [0.33, 0.33, 0.44]), ("rates", [0.2, 0.5, 0.9])],
)
def test_a_factor_that_does_not_change_gives_exactly_0(still, last_people):
    people = {2000: [0.3, 0.3, 0.4], 2001: [1, 1, 1], 2002: last_people}
    rates = (RATES | {2002: RATES[2000]}) if still == "rates" else RATES
    fit = fitted(cells(rate=rates), "a")
    table = apcstan.decompose(fit, exposure=1e6 / 7 * np.ravel(list(people.values())))
    is_zero = table.set_index("part")[["mean", "lower", "upper"]].eq(0).all(axis=1)
    assert is_zero[is_zero].index.tolist() == [still]


@pytest.mark.parametrize("observed", [True, False])
def test_the_total_is_the_change_in_events_draw_by_draw(by_region, observed):
    north = by_region.stratum("north")
    events = north.rate_draws(observed) * north.table.exposure
    first, last = (
        events[:, events.period == name].sum("cell") for name in ("1990-1994", "2015-2019")
    )
    table = apcstan.decompose(by_region, 1992, 2019, 0.8, observed=observed)
    assert table["region"].tolist() == 4 * ["north"] + 4 * ["south"]
    total = table.iloc[3]
    expected = [np.mean(last - first), *np.quantile(last - first, [0.1, 0.9])]
    np.testing.assert_allclose(total[["mean", "lower", "upper"]].tolist(), expected)
    assert table["mean"][:3].sum() == pytest.approx(total["mean"], rel=1e-12)


def test_the_change_of_the_total_is_that_of_the_strata_added_up(by_region):
    of_strata = means(apcstan.decompose(by_region, ages=(55, 64)))["total"]
    of_total = apcstan.decompose(by_region.total(), ages=(55, 64))
    assert means(of_total)["total"] == pytest.approx(of_strata.sum())
    assert set(of_total["ages"]) == {"55-64"}


@pytest.mark.parametrize("given_to", ["forecast", "decompose"])
def test_twice_the_people_at_frozen_rates_is_growth_alone(regions, by_region, future, given_to):
    options = {"forecast": {}, "decompose": {}} | {given_to: {"exposure": future}}
    ahead = apcstan.forecast(by_region, 2, damping=0, **options["forecast"])
    table = apcstan.decompose(ahead, **options["decompose"]).query("region == 'north'")
    deaths = regions.query("region == 'north' and year == '2015-2019'")["deaths"].sum()
    assert table[["start", "end"]].iloc[0].tolist() == ["2015-2019", "2025-2029"]
    np.testing.assert_allclose(table["median"], [deaths, 0, 0, deaths], atol=0.04 * deaths)


def test_a_forecast_without_a_future_population_says_so_only_for_a_future_period(by_region):
    ahead = apcstan.forecast(by_region.stratum("north"), 2)
    with pytest.warns(apcstan.DataWarning, match="No future population"):
        assert means(apcstan.decompose(ahead))["growth"] == 0
    with pytest.raises(apcstan.InputError, match="both periods are past"):
        apcstan.decompose(ahead, 1980, 2015, exposure=1000)
    past = apcstan.decompose(ahead, 1980, 2015)
    pd.testing.assert_frame_equal(past, apcstan.decompose(by_region.stratum("north")))


def test_a_shorter_period_is_no_loss_of_people():
    frame = cells(exposure=PEOPLE, rate=RATES)
    frame["exposure"] *= np.where(frame["year"] == 2002, 2e6, 5e6)
    frame["deaths"] = (frame.pop("rate") * frame["exposure"]).round()
    frame["year"] = frame["year"].map({2000: "2000-2004", 2001: "2005-2009", 2002: "2010-2011"})
    with pytest.warns(apcstan.DataWarning, match="events a year"):
        table = apcstan.decompose(fitted(frame, "a", family="negbin"))
    np.testing.assert_allclose(table["mean"] / 1e6, BY_HAND, rtol=1e-3)
    label = apcstan.plots.decomposition(table).axes[0].get_xlabel()
    assert label == "Change in events a year at ages 50-79, 2000-2004 to 2010-2011"


def test_a_table_by_age_and_cohort_is_split_between_its_first_and_last_whole_periods():
    grid = pd.MultiIndex.from_product([[30, 31, 32], range(1950, 1960)], names=["age", "cohort"])
    frame = grid.to_frame(index=False).assign(exposure=1e4)
    frame["births"] = np.random.default_rng(0).poisson(1000, len(frame))
    table = apcstan.decompose(fitted(frame))
    assert [label[:4] for label in table.loc[0, ["start", "end"]]] == ["1982", "1989"]


def test_an_age_or_a_stratum_without_exposure_is_left_out_aloud(regions):
    is_blank = regions.eval("year == '1980-1984' and (region == 'south' or age == '65-69')")
    fit = fitted(regions[~is_blank], strata="region")
    with pytest.warns(apcstan.DataWarning, match="for south leaves out ages 50-69.* 2 strata"):
        table = apcstan.decompose(fit)
    expected = apcstan.decompose(fit.stratum("north"), ages=(50, 64))
    pd.testing.assert_frame_equal(table[:4].drop(columns="region"), expected, check_dtype=False)
    assert table["mean"][4:].isna().all()
    with pytest.raises(apcstan.InputError, match="No age has an exposure in both"):
        apcstan.decompose(fit.stratum("south"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 2015, "end": 1980}, "the earlier one first"),
        ({"start": 1981, "end": 1983}, "Give two periods"),
        ({"end": 2030}, "no period 2030.*Give a forecast"),
        ({"periods": (1980, 2015)}, "Leave out periods="),
        ({"agez": (50, 60)}, "Did you mean"),
        ({"prob": 2}, "prob is 2"),
    ],
)
def test_a_bad_option_is_named(by_region, options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.decompose(by_region, **options)


def test_rates_alone_need_an_exposure():
    with pytest.raises(apcstan.InputError, match="Give exposure="):
        apcstan.decompose(fitted(cells(rate=RATES), "a"))


def test_the_plot_stacks_gains_to_the_right_and_losses_to_the_left(by_region):
    table = apcstan.decompose(by_region)
    (panel,) = apcstan.plots.decomposition(table).axes
    growth, _, rates = panel.containers
    north, south = (means(table[table["region"] == name]) for name in by_region.strata)
    assert north["rates"] < 0 < south["rates"]
    np.testing.assert_allclose([bar.get_width() for bar in rates], [north["rates"], south["rates"]])
    np.testing.assert_allclose([bar.get_x() for bar in rates], [0, south["growth"]], atol=0.1)
    assert growth[0].get_width() == north["growth"]
    np.testing.assert_array_equal(panel.lines[0].get_xdata(), [north["total"], south["total"]])
    assert [label.get_text() for label in panel.get_yticklabels()] == ["north", "south"]
