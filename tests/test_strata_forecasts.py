"""Forecasts of strata, against the method of docs/strata.md worked out for straight lines."""

import numpy as np
import pandas as pd
import pytest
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

DRIFTS = {"north": -0.035, "south": -0.005}
MOST_KEPT = 0.7  # of a stratum's own trend, every five years
RATES = {"east": 0.002, "north": 0.004, "south": 0.003}
COEFFICIENT = 0.02

# On the log scale. A forecast's sd is at most 0.2, so the mean of its 1,000 draws has an error of
# 0.0063. Four of those leave 0.005 for counting error, which is 0.001 for a cell's million deaths.
TOLERANCE = 0.03


def mean_log_rates(forecast):
    """Future periods x ages."""
    return np.log(draws_by_cell(forecast, observed=False)).mean(axis=1).unstack().to_numpy()


def years_of_trend(damping):
    """For each future period, the integral of damping ** (years / 5) from the last period on."""
    years = np.array(FUTURE_YEARS) - LAST_YEAR
    if damping == 0:
        return np.zeros(len(years))
    if damping == 1:
        return years
    return 5 * (damping ** (years / 5) - 1) / np.log(damping)


def at_every_age(changes):
    return np.tile(changes[:, None], len(AGES))


@pytest.fixture(scope="module")
def diverging():
    regions = [population(0.002, drift, 1e9).assign(region=name) for name, drift in DRIFTS.items()]
    return with_deaths(*regions)


@pytest.fixture(scope="module")
def diverging_fit(diverging):
    return apcstan.fit(observations(diverging), strata="region", **QUICK)


@pytest.fixture(scope="module", params=[0, 0.4, 1])
def damping(request):
    return request.param


@pytest.fixture(scope="module")
def damped(diverging_fit, damping):
    return apcstan.forecast(diverging_fit, len(FUTURE_YEARS), damping=damping)


@pytest.fixture(scope="module")
def changes(diverging, damped):
    """Each region's forecast change in its log rates, from their last true values."""
    last = diverging[diverging["year"] == LAST_YEAR]
    return {
        region: mean_log_rates(damped.stratum(region)) - np.log(rows["truth"].to_numpy())
        for region, rows in last.groupby("region")
    }


def test_the_trend_that_strata_share_fades_at_the_given_damping(diverging, changes, damping):
    shares = diverging.groupby("region")["deaths"].sum() / diverging["deaths"].sum()
    pooled_drift = sum(shares[region] * drift for region, drift in DRIFTS.items())
    pooled_change = sum(shares[region] * change for region, change in changes.items())
    expected = at_every_age(pooled_drift * years_of_trend(damping))
    np.testing.assert_allclose(pooled_change, expected, atol=TOLERANCE)


def test_the_gap_between_strata_fades_at_the_given_damping_or_faster(changes, damping):
    widening = DRIFTS["south"] - DRIFTS["north"]
    expected = at_every_age(widening * years_of_trend(min(damping, MOST_KEPT)))
    np.testing.assert_allclose(changes["south"] - changes["north"], expected, atol=TOLERANCE)


def test_every_part_of_a_forecast_of_strata_states_the_given_damping(damped, damping):
    for forecast in (damped, damped.stratum("south"), damped.total()):
        assert forecast.damping == damping


def steady_regions(years):
    """Rates that do not change with time, until `with_smoke` adds the covariate."""
    regions = [population(rate, 0, 1e9, years).assign(region=name) for name, rate in RATES.items()]
    return pd.concat(regions, ignore_index=True)


def with_smoke(cells, smoke):
    return cells.assign(smoke=smoke, truth=cells["truth"] * np.exp(COEFFICIENT * smoke))


def true_log_rates(cells, region):
    rows = cells[cells["region"] == region]
    return np.log(rows.pivot(index="year", columns="age", values="truth").to_numpy())


@pytest.fixture(scope="module")
def smoking():
    cells = steady_regions(YEARS)
    smoke = np.random.default_rng(1).uniform(0, 40, len(cells))
    return with_deaths(with_smoke(cells, smoke))


@pytest.fixture(scope="module")
def smoking_fit(smoking):
    columns = {"strata": "region", "covariates": "smoke"}
    return apcstan.fit(observations(smoking), shared_exposure=False, **columns, **QUICK)


@pytest.fixture(scope="module")
def future():
    """Any two regions differ by 15 or more in `smoke`, and so by 0.3 in their log rates."""
    cells = steady_regions(FUTURE_YEARS)
    smoke = cells["region"].map({"east": 20, "north": 35, "south": 5})
    return with_smoke(cells, smoke + cells["year"] - FUTURE_YEARS[0])


@pytest.fixture(scope="module")
def future_smoke(future):
    """The user's table, with its regions in another order than the fit's."""
    return observations(future)[["region", "year", "smoke"]].drop_duplicates().iloc[::-1]


@pytest.mark.parametrize("region", RATES)
def test_a_stratum_follows_its_own_future_covariates(smoking_fit, future, future_smoke, region):
    options = {"horizon": len(FUTURE_YEARS), "damping": 0, "covariates": future_smoke}
    together = apcstan.forecast(smoking_fit, **options).stratum(region)
    alone = apcstan.forecast(smoking_fit.stratum(region), **options)
    expected = true_log_rates(future, region)
    for forecast in (together, alone):
        np.testing.assert_allclose(mean_log_rates(forecast), expected, atol=TOLERANCE)


def test_a_total_follows_the_future_covariates_of_every_stratum(smoking_fit, future, future_smoke):
    total = apcstan.forecast(
        smoking_fit.total(), len(FUTURE_YEARS), damping=0, covariates=future_smoke
    )
    rates = future.groupby(["year", "age"])["truth"].mean()  # the regions are of one size
    np.testing.assert_allclose(mean_log_rates(total), np.log(rates.unstack()), atol=TOLERANCE)


def test_a_stratum_keeps_its_own_last_covariates(smoking, smoking_fit):
    forecast = apcstan.forecast(smoking_fit, 1, damping=0, covariates="last")
    for region in RATES:
        last = true_log_rates(smoking, region)[-1:]
        np.testing.assert_allclose(mean_log_rates(forecast.stratum(region)), last, atol=TOLERANCE)
