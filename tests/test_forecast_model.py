"""The default forecast, part by part, against series whose truth is known."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import apcstan
from apcstan.forecasting import kalman, turbulence

QUICK = {"family": "negbin", "method": "laplace", "draws": 200, "seed": 1}
AGES = np.arange(40, 90, 5)


def deaths(last, extra=lambda age, year: 0, wobble=0.012, seed=1, people=1e6):
    """Mortality that falls 1.5% a year, with good and bad years, and `extra` on the log scale."""
    rng = np.random.default_rng(seed)
    year, age = (v.ravel() for v in np.meshgrid(np.arange(1990, 2040), AGES, indexing="ij"))
    log_rate = -10 + 0.09 * (age + 2.5) - 0.015 * (year - 2000) + extra(age + 2.5, year + 0.5)
    noise = rng.normal(0, wobble, 50)[year - 1990]
    events = rng.poisson(people * np.exp(log_rate + noise))
    frame = pd.DataFrame({"age": age, "period": year, "events": events, "exposure": people})
    return frame[year <= last], frame.assign(truth=np.exp(log_rate))[year > last]


def median(fit, years=14, **options):
    rates = apcstan.forecast(fit, years, **options).rates(observed=False)
    return rates["median"].to_numpy().reshape(years, -1) / fit.table.per


def truth(future, years=14):
    return future["truth"].to_numpy().reshape(-1, len(AGES))[:years]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.floats(0.1, 0.99))
def test_the_filter_agrees_with_a_gaussian_process_in_closed_form(seed, damping):
    rng = np.random.default_rng(seed)
    times, values, noise = np.cumsum(rng.uniform(1, 6, 7)), rng.normal(size=6), rng.random(6)
    slope, lasting, passing, rate = 0.04, 0.03, 0.1, -np.log(damping) / 5
    s, t = np.meshgrid(times - times[0], times - times[0])
    fading = np.exp(-rate * s) + np.exp(-rate * t) - np.exp(-rate * abs(s - t)) - 1
    kernel = 2 + slope * (2 * rate * np.minimum(s, t) + fading) / rate**2
    kernel += lasting * np.minimum(s, t) + np.diag(passing + np.append(noise, 0))
    gain = np.linalg.solve(kernel[:6, :6], kernel[:6, 6])
    one = kalman.Settings(*np.array([[damping], [slope], [lasting], [passing]]))
    series = kalman.Series(times[:6], values[None], noise[None], np.zeros(1), 2)
    found = kalman.filter_series(series, one, np.zeros(1), allow_turbulence=False)
    expected = gain @ values, kernel[6, 6] - gain @ kernel[:6, 6]
    np.testing.assert_allclose(np.ravel(found.predict(times[6] - times[5])), expected, rtol=1e-6)
    years = (times[6] - times[5]) * np.array([0.3, 1])
    calm = kalman.Future(years, damping=None, size=20_000)
    drawn = found.simulate(calm, 0.0, rng, lambda: rng.standard_normal((20_000, 1)))[-1]
    assert drawn.var() + passing == pytest.approx(expected[1], rel=0.05)


@pytest.mark.parametrize("span", [1, 2])
@pytest.mark.parametrize("size", [1.2, 0.8])
def test_a_shock_in_the_last_years_does_not_become_the_trend(size, span):
    calm = median(apcstan.fit(deaths(2021)[0], **QUICK))[-1]
    shock = lambda age, year: np.log(size) * (year > 2022 - span)  # noqa: E731
    fit, years = apcstan.fit(deaths(2021, shock)[0], **QUICK), list(range(2022 - span, 2022))
    with pytest.warns(apcstan.ApcWarning, match=rf"shocks=\{years}"):
        np.testing.assert_allclose(median(fit)[-1], calm, rtol=0.3)
    np.testing.assert_allclose(median(fit, shocks=years)[-1], calm, rtol=0.05)


def test_a_shock_that_is_named_only_in_part_draws_a_warning():
    past, _ = deaths(2021, lambda age, year: 0.2 * (year > 2020))
    with pytest.warns(apcstan.ApcWarning, match="2021 also lie far"):
        median(apcstan.fit(past, **QUICK), shocks=[2020])


@pytest.mark.parametrize("years", [3, 4])
def test_a_look_back_that_found_shocks_leave_too_short_is_refused(years):
    fit = apcstan.fit(deaths(2021, lambda age, year: 0.2 * (year > 2020))[0], **QUICK)
    with pytest.raises(apcstan.InputError, match="2020, 2021 look like shocks"):
        median(fit, lookback=years)


def test_a_shock_that_is_over_is_named_and_leaves_no_trace():
    past, future = deaths(2023, lambda age, year: 0.2 * (abs(year - 2021) < 1))
    with pytest.warns(apcstan.ApcWarning, match=r"shocks=\[2020, 2021\]"):
        found = median(apcstan.fit(past, **QUICK))
    np.testing.assert_allclose(found, truth(future), rtol=0.08)


@cache
def after_turn(since, seed):
    """The forecast of five years, and their truth."""
    past, future = deaths(2021, lambda age, year: 0.04 * (year - since).clip(0), seed=seed)
    return median(apcstan.fit(past, **QUICK), 5), truth(future, 5)


@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize("since", [2012, 2016])
def test_five_years_after_a_turn_the_forecast_is_within_a_tenth(since, seed, request):
    if (since, seed) == (2016, 1):
        reason = "A known miss, of 12.5%: this young turn is followed too weakly."
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))
    np.testing.assert_allclose(*after_turn(since, seed), rtol=0.1)


@pytest.mark.parametrize("since", [2012, 2016])
def test_a_lasting_turn_is_followed(since):
    slopes = []
    errors = []
    for seed in range(1, 6):
        found, true = after_turn(since, seed)
        errors.append(np.abs(found / true - 1).max())
        slopes.append(np.log(found[-1] / found[0]).mean() / 4)
    assert np.mean(errors) < 0.06  # the trend from before the turn would be 0.18 out
    assert min(slopes) > 0  # the truth is 0.025, and was -0.015
    assert np.mean(slopes) > 0.01


def test_years_before_the_look_back_do_not_set_the_trend():
    def rough(age, year):
        return (0.3 * np.sin(year) + 0.03 * (2010 - year)) * (year < 2010)

    fits = [apcstan.fit(deaths(2021, extra)[0], **QUICK) for extra in (lambda a, y: 0, rough)]
    calm, stirred = (median(fit, lookback=12)[-1] for fit in fits)
    np.testing.assert_allclose(stirred, calm, rtol=0.03)
    assert np.abs(np.log(median(fits[1])[-1] / calm)).mean() > 0.06


def test_a_cohort_takes_its_risk_along_as_it_ages():
    def bump(age, year):
        return 0.4 * np.exp(-(((year - age - 1965) / 6) ** 2) / 2)

    past, future = deaths(2021, bump, wobble=0.003, people=1e7)
    error = np.log(median(apcstan.fit(past, **QUICK)) / truth(future))[-1]
    assert np.abs(error[3:]).max() < 0.08  # the bump moves from age 56 to 70, by 0.37 at most


def test_each_age_keeps_a_trend_of_its_own():
    past, future = deaths(2021, lambda age, year: -0.0004 * (90 - age) * (year - 2000), people=1e7)
    np.testing.assert_allclose(median(apcstan.fit(past, **QUICK)), truth(future), rtol=0.12)


def test_the_table_says_how_long_its_trends_last():
    steady = apcstan.fit(deaths(2021)[0], **QUICK)
    waves = deaths(2021, lambda age, year: 0.015 * (year - 2000) + 0.2 * np.sin(year / 2.5))[0]
    lasting = apcstan.forecast(steady).damping
    assert lasting > 0.9
    assert lasting - apcstan.forecast(apcstan.fit(waves, **QUICK), shocks=[]).damping > 0.25


def test_a_rise_goes_on_as_a_straight_line_in_the_rate():
    past, _ = deaths(2021, lambda age, year: 0.045 * (year - 2000), wobble=0, people=1e8)
    found = median(apcstan.fit(past, **QUICK))
    np.testing.assert_allclose(found[-1] / found[0], (1 + 14 * 0.03) / 1.03, rtol=0.03)


@pytest.mark.calibration
def test_intervals_of_annual_random_walks_cover_and_raise_no_alarm():
    inside, widths = [], []
    for seed in range(24):
        walk = np.random.default_rng([seed, 1]).normal(0, 0.02, 50).cumsum()
        past, future = deaths(2021, lambda a, y, w=walk: w[y.astype(int) - 1990], 0, seed)
        made = apcstan.forecast(apcstan.fit(past, **QUICK), 10)
        rates = made.rates(0.9, observed=False)[["lower", "upper"]] / made.fit.table.per
        inside.append(future["truth"].iloc[:100].between(*rates.to_numpy().T).mean())
        widths.append(np.log(rates["upper"] / rates["lower"]).iloc[-10:].mean())
    # The least is that of someone who knows that the drift is constant, and estimates it from 31
    # steps. The most is the cap in docs/forecasts.md, on a walk whose steps are of five years.
    least, most = 0.02 * np.sqrt(10 + 100 / 31), 1.5 * np.sqrt(2 * (0.075**2 + 5 * 0.02**2))
    assert np.mean(inside) >= 0.85
    assert least < np.mean(widths) / (2 * stats.norm.ppf(0.95)) < most


def width(fit, years=8, **options):
    """That of the 95% interval of the mean log rate, some years ahead."""
    draws = apcstan.forecast(fit, years, **options).rate_draws(observed=False)[:, -len(AGES) :]
    return np.ptp(np.quantile(np.log(draws).mean("cell"), [0.025, 0.975]))


def walking(collapse_year=None, seed=0):
    """A fit to a random walk with a yearly sd of 2%, which may halve in one year and recover."""
    walk = np.random.default_rng([seed, 1]).normal(0, 0.02, 50).cumsum()

    def extra(age, year):
        steps = walk[year.astype(int) - 1990] + 0.015 * (year - 2000) - 2
        if collapse_year is None:
            return steps
        return steps + np.interp(year - 0.5 - collapse_year, [-1, 0, 1, 6], [0, -0.6, -0.7, 0])

    return apcstan.fit(deaths(2029, extra, wobble=0, seed=seed, people=1e7)[0], **QUICK)


@pytest.mark.parametrize("seed", range(2))
def test_one_collapse_long_ago_does_not_set_the_width(seed):
    # Taken as usual years, its steps would make a walk's sd five times the calm one.
    calm_walk = 2 * 1.96 * 0.02 * np.sqrt(8)
    assert 0.8 * calm_walk < width(walking(2002, seed)) < 2.5 * calm_walk


def test_a_table_that_ends_in_turbulence_has_wider_intervals():
    assert width(walking(2026), shocks=[]) > 2 * width(walking(2002))


def test_turbulent_spells_have_the_chance_of_their_markov_chain():
    """The expected chances are from the exponential of the chain's matrix of rates."""
    rates = np.array([[-1 / 400, 1 / 400], [1 / 15, -1 / 15]])
    years = np.array([1.0, 5, 20, 200])
    ratios = turbulence.simulate_sd_ratios(years, 0.5, 50_000, np.random.default_rng(1))
    expected = [linalg.expm(rates * year)[:, 1].mean() for year in years]
    np.testing.assert_allclose((ratios > 1).mean(axis=(1, 2)), expected, atol=0.008)


def test_four_years_away_from_the_trend_are_a_turn_even_if_they_are_over():
    past, _ = deaths(2021, lambda age, year: 0.15 * (abs(year - 2019) < 2))
    assert apcstan.forecast(apcstan.fit(past, **QUICK)).shocks == ()


@pytest.mark.parametrize("seed", range(1, 4))
def test_the_return_from_four_years_away_is_no_shock(seed):
    past, _ = deaths(2021, lambda age, year: 0.15 * (abs(year - 2018) < 2), seed=seed)
    assert apcstan.forecast(apcstan.fit(past, **QUICK)).shocks == ()


def test_two_periods_of_two_years_are_a_turn():
    past, _ = deaths(2021, lambda age, year: 0.2 * (year > 2018))
    assert apcstan.forecast(apcstan.fit(past, period_width=2, **QUICK)).shocks == ()


def test_a_shock_on_top_of_a_turn_is_found():
    past, _ = deaths(2021, lambda age, year: 0.12 * (year > 2017) + 0.3 * (year > 2021))
    with pytest.warns(apcstan.ApcWarning, match=r"shocks=\[2021\]"):
        apcstan.forecast(apcstan.fit(past, **QUICK))


def test_the_programs_own_forecast_warns_of_a_shock_until_it_is_told_what_that_is():
    fit = apcstan.fit(deaths(2020, lambda age, year: 0.2 * (year > 2020))[0], **QUICK)
    with pytest.warns(apcstan.ApcWarning, match=r"2020 lie 2\d% above.*shocks=\[2020\]"):
        apcstan.forecast(fit, 2, method="model")
    assert apcstan.forecast(fit, 2, method="model", shocks=2020).shocks == ("2020",)


@pytest.mark.calibration
@pytest.mark.parametrize("drift", [-0.015, 0.0])
def test_intervals_twenty_years_ahead_cover_a_walk_whose_drift_is_unknown(drift):
    inside = []
    for seed in range(24):
        walk = np.random.default_rng([seed, 2]).normal(drift + 0.015, 0.02, 50).cumsum()
        past, future = deaths(2019, lambda a, y, w=walk: w[y.astype(int) - 1990], 0, seed)
        ahead = apcstan.forecast(apcstan.fit(past, **QUICK), 20, shocks=[])
        rates = ahead.rates(0.9, observed=False)[["lower", "upper"]]
        inside.append(future["truth"].between(*rates.to_numpy().T).mean())
    assert np.mean(inside) >= 0.85


@pytest.mark.parametrize("strata", [None, "place"])
def test_an_observed_start_is_the_observed_rate_of_a_small_count_too(strata):
    frame = deaths(2021, wobble=0, people=200)[0].assign(place="village")
    frame.loc[(frame["period"] == 2021) & (frame["age"] == 40), "events"] = 3  # 0.3 were due
    if strata:
        frame = pd.concat([frame, deaths(2021, wobble=0)[0].assign(place="town")])
    fit = apcstan.fit(frame, strata=strata, method="laplace", draws=200, seed=1)
    rates = apcstan.forecast(fit, 1, start="observed", damping=0).rates(observed=False)
    assert rates["median"][-len(AGES) :].iloc[0] == pytest.approx(3 / 200, rel=0.2)
