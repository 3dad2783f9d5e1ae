"""A fit and a forecast are one class each, and a summary works alike on whatever they show."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from straight_lines import AGES, FUTURE_YEARS, QUICK, observations, population, with_deaths

import apcstan

# So many people that the rates are known to 0.3%, and only counting noise is left in a few.
MILLIONS = 1e8


def fit_of_two(column, sizes, family="poisson"):
    first = population(0.004, -0.01, sizes[0]).assign(**{column: "first"})
    second = population(0.002, -0.01, sizes[1]).assign(**{column: "second"})
    cells = with_deaths(first, second)
    return apcstan.fit(observations(cells), strata=column, family=family, **QUICK)


def next_period(fit, column, sizes):
    """A forecast in which the two strata keep their sizes."""
    people = [population(0, 0, size, FUTURE_YEARS) for size in sizes]
    exposure = pd.concat(people, keys=["first", "second"], names=[column]).reset_index(column)
    return apcstan.forecast(fit, 1, damping=0, exposure=observations(exposure))


@pytest.fixture(scope="module")
def regions():
    return fit_of_two("region", [MILLIONS, 3 * MILLIONS])


@pytest.fixture(scope="module")
def ahead(regions):
    return next_period(regions, "region", [MILLIONS, 3 * MILLIONS])


@pytest.fixture(scope="module")
def fits(regions):
    alone = apcstan.fit(observations(with_deaths(population(0.004, -0.01, 1e6))), **QUICK)
    return [alone, regions, regions.stratum("first"), regions.total()]


def test_a_table_strata_a_stratum_and_a_total_are_one_class(fits):
    assert {type(fit) for fit in fits} == {apcstan.Fit}
    assert [fit.name for fit in fits] == [None, None, "first", None]


def test_all_their_forecasts_are_one_class(fits, ahead):
    forecasts = [apcstan.forecast(fit) for fit in fits]
    forecasts += [ahead.stratum("first"), ahead.total(), apcstan.forecast(fits[0], method="model")]
    assert {type(forecast) for forecast in forecasts} == {apcstan.Forecast}


def test_every_result_pickles_with_the_draws_that_it_has_kept(fits, ahead):
    for result in [*fits, ahead, ahead.stratum("second"), ahead.total()]:
        events = apcstan.expected_events(result)
        assert apcstan.expected_events(pickle.loads(pickle.dumps(result))).equals(events)


@pytest.mark.parametrize(
    ("column", "sizes", "family", "rate"),
    [
        ("region", [MILLIONS, 3 * MILLIONS], "poisson", (0.004 + 3 * 0.002) / 4),
        ("region", [MILLIONS, 3 * MILLIONS], "binomial", (0.004 + 3 * 0.002) / 4),
        ("cause", [MILLIONS, MILLIONS], "poisson", 0.004 + 0.002),
    ],
)
def test_a_total_forecast_in_another_exposure_has_that_exposures_counting_noise(
    column, sizes, family, rate
):
    people = 2000.0
    mean = people * rate * np.exp(0.08 * (np.array(AGES) - AGES[0])).sum()
    total = next_period(fit_of_two(column, sizes, family), column, sizes).total()
    events = apcstan.expected_events(total, np.full(len(AGES), people)).iloc[0]
    # Of 1,000 draws, an sd is known to 2.2%, and a 2.5% quantile to 0.085 sd.
    assert events["mean"] == pytest.approx(mean, abs=4 * np.sqrt(mean / 1000))
    assert events["sd"] == pytest.approx(np.sqrt(mean), rel=0.09)
    limits = stats.poisson.ppf([0.025, 0.975], mean)
    np.testing.assert_allclose(events[["lower", "upper"]].astype(float), limits, atol=mean**0.5 / 2)


def test_another_exposure_leaves_the_forecast_as_it_was(ahead):
    total = ahead.total()
    before = total.rates()
    apcstan.expected_events(total, 10.0)
    assert total.rates().equals(before)


@given(st.lists(st.floats(1, 1e9), min_size=len(AGES), max_size=len(AGES)))
def test_underlying_events_are_the_underlying_rates_times_any_exposure(ahead, exposure):
    total = ahead.total()
    events = apcstan.expected_events(total, exposure, observed=False)["mean"].item()
    assert events == pytest.approx(total.rates(observed=False)["mean"] @ np.array(exposure))


@pytest.mark.parametrize(
    "summary",
    [
        apcstan.age_standardised_rate,
        apcstan.expected_events,
        apcstan.mean_age_at_birth,
        apcstan.completed_fertility,
        lambda result: apcstan.life_expectancy(result, 50, to_age=70, by="cohort"),
    ],
)
def test_a_summary_of_strata_is_that_of_each_stratum_in_turn(regions, ahead, summary):
    for result in (regions, ahead):
        parts = [summary(result.stratum(name)).assign(region=name) for name in result.strata]
        together = summary(result)
        assert together.columns[0] == "region"
        pd.testing.assert_frame_equal(
            together, pd.concat(parts, ignore_index=True)[together.columns]
        )


def test_the_probabilities_of_causes_add_up_to_at_most_one():
    causes = [population(0.2, 0, 1e4).assign(cause=name) for name in "abc"]
    cells = pd.concat(causes, ignore_index=True)
    cells["deaths"] = np.random.default_rng(0).binomial(
        cells["exposure"].astype(int), cells["truth"]
    )
    fit = apcstan.fit(observations(cells), strata="cause", family="binomial", **QUICK)
    for total in (fit.total(), apcstan.forecast(fit, 1).total()):
        by_age = total.rate_draws(observed=False).groupby("age").mean(...)
        # Three times 0.2 at the youngest age, and three times 0.66 at the oldest.
        assert by_age[0] == pytest.approx(0.6, abs=0.02)
        assert by_age[-1] == 1
