"""Sums over ages: their values, the ages that they cover, and their warnings."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan import DataWarning
from apcstan.summaries.standard_populations import user_weights

QUICK = {"method": "laplace", "seed": 1, "draws": 200}
# Ahmad et al. (2001), for 0-4 to 90-94, and 95+.
WHO = np.array([8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720,
                2960, 2210, 1520, 910, 440, 150, 45])  # fmt: skip
LOWS = np.arange(0, 100, 5)
GBD_AGES = ["<5 years", *(f"{a}-{a + 4} years" for a in LOWS[1:-1]), "95+ years"]
RISING = 20 * ((LOWS + 2.5) / 50) ** 2.5
ADULT = np.where(LOWS < 15, 0, RISING)
BIRTH_AGES = [f"{a}-{a + 4}" for a in range(15, 50, 5)]
BIRTH_RATES = np.array([0.03, 0.09, 0.11, 0.08, 0.04, 0.01, 0.002])


def gbd(rates):
    rows = [
        (age, year, metric, value, value * 1.1, value * 0.9)
        for year in range(2012, 2022)
        for age, rate in zip(GBD_AGES, rates, strict=True)
        for metric, value in (("Number", rate * 1e4), ("Rate", rate))
    ]
    return pd.DataFrame(rows, columns=["age_name", "year", "metric_name", "val", "upper", "lower"])


def steady(ages, rates, people=1e8):
    """The same rates in ten periods of five years."""
    one = pd.DataFrame({"age": ages, "events": np.round(rates * people), "exposure": people})
    return pd.concat([one.assign(period=f"{y}-{y + 4}") for y in range(1970, 2020, 5)])


def close(found, value, ages):
    np.testing.assert_allclose(found["mean"], value, rtol=0.003)
    assert found.columns.drop("median")[-1] == "ages"
    assert set(found["ages"]) == {ages}


@pytest.fixture(scope="module")
def adult():
    with pytest.warns(DataWarning, match="Ages 0-14 have no events"):
        return apcstan.fit(gbd(ADULT), **QUICK)


@pytest.fixture(scope="module")
def births():
    return apcstan.fit(steady(BIRTH_AGES, BIRTH_RATES), **QUICK)


def test_ages_without_events_count_as_0_in_fits_forecasts_and_saved_fits(adult, tmp_path):
    adult.save(tmp_path / "fit.nc")
    loaded = apcstan.load(tmp_path / "fit.nc")
    assert loaded.table.source == adult.table.source
    for result in (adult, loaded, apcstan.forecast(loaded, 1)):
        close(apcstan.age_standardised_rate(result), ADULT @ WHO / WHO.sum(), "0+")


@pytest.mark.parametrize("zero", [[1, 2], [18, 19], [0, 5, 19]])
def test_ages_without_events_may_lie_anywhere(zero, tmp_path):
    rates = np.where(np.isin(np.arange(20), zero), 0, RISING + 30)
    with pytest.warns(DataWarning, match="rate of 0"):
        apcstan.fit(gbd(rates), **QUICK).save(tmp_path / "fit.nc")
    fit = apcstan.load(tmp_path / "fit.nc")
    for result in (fit, apcstan.forecast(fit, 1)):
        close(apcstan.age_standardised_rate(result), rates @ WHO / WHO.sum(), "0+")


def test_an_age_without_births_adds_nothing_to_fertility():
    rates = BIRTH_RATES * [1, 1, 0, 1, 1, 1, 1]
    frame = steady(BIRTH_AGES, rates, 1e6)
    with pytest.warns(DataWarning, match="rate of 0"):
        fit = apcstan.fit(frame.assign(exposure=frame.exposure.where(frame.events > 0)), **QUICK)
    close(apcstan.completed_fertility(fit), 5 * rates.sum(), "15-49")
    close(apcstan.mean_age_at_birth(fit), np.average(LOWS[3:10] + 2.5, weights=rates), "15-49")


@pytest.mark.parametrize(("events", "exposure"), [(0, 0), (np.nan, np.nan), (np.nan, 1e5)])
def test_an_age_without_people_or_without_a_count_is_not_a_rate_of_0(events, exposure):
    frame = steady(BIRTH_AGES, BIRTH_RATES)
    frame.loc[frame.age == "45-49", ["events", "exposure"]] = events, exposure
    with pytest.warns(DataWarning, match="without data"):
        assert apcstan.read(frame).source.eventless == ()


@pytest.mark.parametrize(
    "weights",
    [
        WHO,
        dict(zip(GBD_AGES, WHO, strict=True)),
        dict(zip([f"{a}-{a + 4}" for a in LOWS[:-1]] + ["95+"], WHO, strict=True)),
        pd.Series(WHO, LOWS)[::-1],
        {"<1": 1772, "1 to 4": 7088, "95-99": 40, "100+": 5}
        | dict(zip(GBD_AGES[1:-1], WHO[1:-1], strict=True)),
    ],
    ids=["sequence", "the file's labels", "plain labels", "lower bounds", "finer groups"],
)
def test_own_weights_are_read_by_their_labels(adult, weights):
    close(apcstan.age_standardised_rate(adult, weights), ADULT @ WHO / WHO.sum(), "0+")


def test_weights_for_the_modelled_ages_alone_give_a_rate_over_those(adult):
    for weights in (WHO[3:], dict(zip(GBD_AGES[3:], WHO[3:], strict=True))):
        close(apcstan.age_standardised_rate(adult, weights), ADULT @ WHO / WHO[3:].sum(), "15+")


def test_weights_that_are_not_used_are_named(births):
    weights = dict.fromkeys(["10-14", *BIRTH_AGES, "50+", "elders"], 1)
    with pytest.warns(DataWarning, match=r"10-14, 50\+, elders were not used"):
        close(apcstan.age_standardised_rate(births, weights), BIRTH_RATES.mean(), "15-49")


@pytest.mark.parametrize(
    "weights",
    [
        [1] * 6,
        [1] * 6 + [-1],
        [1] * 6 + [np.nan],
        {},
        None,
        dict.fromkeys(BIRTH_AGES, "many"),
        dict.fromkeys(["15-24", *BIRTH_AGES[2:]], 1),
        dict.fromkeys(["15-17", *BIRTH_AGES[1:]], 1),
    ],
)
def test_weights_that_do_not_fill_every_age_are_refused(births, weights):
    with pytest.raises(apcstan.InputError, match="a weight of 0 or more for each age"):
        apcstan.age_standardised_rate(births, weights)


@given(st.permutations(range(20)), st.sets(st.integers(1, 19)))
def test_single_years_in_any_order_add_up_to_any_groups(order, cuts):
    edges = np.array([0, *sorted(cuts), 20], float)
    low, high = edges[:-1], edges[1:]
    found = user_weights({age: 2 * age + 1 for age in order}, low, high, low >= 0)
    np.testing.assert_array_equal(found, high**2 - low**2)


def test_a_gap_in_the_ages_warns_and_is_stated():
    with pytest.warns(DataWarning, match="no rows for ages 25-29"):
        fit = apcstan.fit(steady(BIRTH_AGES, BIRTH_RATES).query("age != '25-29'"), **QUICK)
    rates = BIRTH_RATES * [1, 1, 0, 1, 1, 1, 1]
    expected = {
        apcstan.total_fertility_rate: 5 * rates.sum(),
        apcstan.completed_fertility: 5 * rates.sum(),
        apcstan.mean_age_at_birth: np.average(LOWS[3:10] + 2.5, weights=rates),
        apcstan.age_standardised_rate: rates @ WHO[3:10] / (WHO[3:10].sum() - WHO[5]),
    }
    for result in (fit, apcstan.forecast(fit, 1)):
        for summary, value in expected.items():
            with pytest.warns(DataWarning, match="has no ages 25-29"):
                close(summary(result), value, "15-24, 30-49")


def test_an_age_that_the_model_fills_in_warns():
    frame = steady(BIRTH_AGES, BIRTH_RATES, 1e6)
    frame = frame.assign(events=frame.events.where(frame.age != "25-29"))
    fit = expecting(DataWarning, apcstan.fit, frame, **QUICK)
    with pytest.warns(DataWarning, match="no data at ages 25-29"):
        assert set(apcstan.total_fertility_rate(fit)["ages"]) == {"15-49"}


def test_a_bare_last_age_warns_and_a_labelled_one_does_not(tmp_path):
    rates, ranges = 1e-4 * np.exp(0.08 * LOWS[:18]), [f"{a}-{a + 4}" for a in LOWS[:18]]
    cut = rates @ WHO[:18] / WHO[:18].sum()
    whole = rates @ np.r_[WHO[:17], WHO[17:].sum()] / WHO.sum()

    def standardised(names, people=1e8, standard="who", **options):
        fit = apcstan.fit(apcstan.read(steady(names, rates, people), **options), **QUICK)
        fit.save(tmp_path / "fit.nc", overwrite=True)
        return apcstan.age_standardised_rate(apcstan.load(tmp_path / "fit.nc"), standard)

    with pytest.warns(DataWarning, match=r"85-89, is probably open.*85\+"):
        close(standardised(LOWS[:18]), cut, "0-89")
    with pytest.warns(DataWarning, match="probably open"):
        close(standardised(ranges, np.r_[[1e8] * 17, 1.5e8]), cut, "0-89")
    with pytest.warns(DataWarning, match=r"weight for 85\+ was given to .* 85-89"):
        found = standardised(ranges, standard=dict.fromkeys([*ranges[:-1], "85+"], 1))
    close(found, rates.mean(), "0-89")
    close(standardised(ranges), cut, "0-89")
    close(standardised([*ranges[:-1], "85+"]), whole, "0+")
    close(standardised(LOWS[:18], ages=(0, 79)), rates[:16] @ WHO[:16] / WHO[:16].sum(), "0-79")


@pytest.mark.parametrize("summary", [apcstan.total_fertility_rate, apcstan.completed_fertility])
def test_impossible_fertility_warns_and_names_per(summary):
    frame = steady(BIRTH_AGES, BIRTH_RATES).eval("rate = 1000 * events / exposure")
    frame = frame[["age", "period", "rate"]].reset_index(drop=True)
    frame["rate"] *= np.random.default_rng(1).normal(1, 0.0005, len(frame))
    for per in (None, 100_000):
        fit = apcstan.fit(apcstan.read(frame, per=per), **QUICK)
        with pytest.warns(DataWarning, match="no population has.*per="):
            summary(fit)
    fit = apcstan.fit(apcstan.read(frame, per=1000), **QUICK)
    close(summary(fit), 5 * BIRTH_RATES.sum(), "15-49")


def test_summaries_of_a_negative_binomial_fit_are_those_of_the_population():
    frame = steady(BIRTH_AGES, BIRTH_RATES)
    frame["events"] = np.round(frame.events * np.random.default_rng(1).lognormal(0, 0.2, 70))
    fit = apcstan.fit(frame, family="negbin", **QUICK)
    rates = (frame.events / frame.exposure).to_numpy().reshape(10, 7)
    by_hand = {
        apcstan.total_fertility_rate: 5 * rates.sum(axis=1),
        apcstan.completed_fertility: [5 * rates[c:].trace() for c in range(4)],
        apcstan.mean_age_at_birth: rates @ (LOWS[3:10] + 2.5) / rates.sum(axis=1),
        apcstan.age_standardised_rate: rates @ WHO[3:10] / WHO[3:10].sum(),
    }
    for summary, value in by_hand.items():
        close(summary(fit), value, "15-49")
        assert np.abs(summary(fit, observed=False)["mean"] / value - 1).max() > 0.01
    ahead = apcstan.completed_fertility(apcstan.forecast(fit, 1))
    close(ahead[~ahead["forecast"]], by_hand[apcstan.completed_fertility], "15-49")


def test_the_released_columns_keep_their_places(births):
    by_period = ["period", "period_start", "mean", "median", "sd", "lower", "upper", "ages"]
    assert list(apcstan.total_fertility_rate(births)) == by_period
    assert list(apcstan.total_fertility_rate(apcstan.forecast(births, 0))) == by_period
    by_cohort = ["cohort", "midpoint", "mean", "sd", "lower", "upper", "forecast", "forecast_share"]
    assert list(apcstan.completed_fertility(births)) == [*by_cohort, "ages", "median"]
