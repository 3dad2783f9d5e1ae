"""The total of strata: causes share their people, regions do not, and a total is no stratum."""

import numpy as np
import pandas as pd
import pytest
from conftest import events_in_last_population
from straight_lines import (
    FUTURE_YEARS,
    LAST_YEAR,
    QUICK,
    draws_by_cell,
    observations,
    population,
    with_deaths,
)

import apcstan

CAUSES = {"cancer": 0.004, "heart": 0.002, "stroke": 0.001}
SIZES = {"north": 1e8, "south": 3e8}

# Every cell of a stratum has 100,000 deaths or more, so a rate's counting error is at most 0.32%.
FOUR_ERRORS = 4 * 0.0032


def causes(size, scale=1):
    return [
        population(scale * rate, -0.01, size).assign(cause=cause) for cause, rate in CAUSES.items()
    ]


@pytest.fixture(scope="module", params=["cause", "region and cause"])
def cells(request):
    if request.param == "cause":
        return with_deaths(*causes(SIZES["north"])).assign(region="north")
    north = [cause.assign(region="north") for cause in causes(SIZES["north"])]
    south = [cause.assign(region="south") for cause in causes(SIZES["south"], scale=2)]
    return with_deaths(*north, *south)


@pytest.fixture(scope="module")
def fit(cells):
    strata = ["region", "cause"] if cells["region"].nunique() > 1 else "cause"
    return apcstan.fit(observations(cells), strata=strata, **QUICK)


@pytest.fixture(scope="module")
def frozen(fit):
    """A forecast in which every rate stays where it was in the last period."""
    return apcstan.forecast(fit, len(FUTURE_YEARS), damping=0)


@pytest.fixture(scope="module")
def total(cells):
    """The deaths, exposure and true rate of each cell, with everyone counted once."""
    cell = ["year", "age"]
    exposure = cells.query("cause == 'cancer'").groupby(cell)["exposure"].sum()
    deaths = cells.groupby(cell)["deaths"].sum()
    expected = cells.eval("expected = truth * exposure").groupby(cell)["expected"].sum()
    return pd.DataFrame(
        {"deaths": deaths, "exposure": exposure, "expected": expected, "truth": expected / exposure}
    )


def test_a_total_over_causes_has_every_death_and_each_person_once(fit, total):
    table = fit.total().table.to_frame()
    np.testing.assert_array_equal(table["events"], total["deaths"])
    np.testing.assert_allclose(table["exposure"], total["exposure"])
    np.testing.assert_allclose(table["rate"], total["deaths"] / total["exposure"])


def test_a_fitted_total_over_causes_has_the_true_rate_of_all_causes(fit, total):
    np.testing.assert_allclose(fit.total().rates()["mean"], total["truth"], rtol=FOUR_ERRORS)


@pytest.mark.parametrize("observed", [False, True])
def test_a_fitted_total_over_causes_expects_the_deaths_of_all_causes(fit, total, observed):
    deaths = apcstan.expected_events(fit.total(), observed=observed)["mean"]
    np.testing.assert_allclose(deaths, total["expected"].groupby("year").sum(), rtol=FOUR_ERRORS)


@pytest.mark.parametrize("observed", [False, True])
def test_a_frozen_total_over_causes_keeps_its_last_true_rates(frozen, total, observed):
    rates = frozen.total().rates(observed=observed)
    last_rates = rates["age_start"].map(total.loc[LAST_YEAR, "truth"])
    np.testing.assert_allclose(rates["mean"], last_rates, rtol=FOUR_ERRORS)


def test_a_frozen_total_over_causes_keeps_its_last_deaths(fit, frozen, total):
    last_deaths = total.loc[LAST_YEAR, "expected"].sum()
    forecast_of_total = apcstan.forecast(fit.total(), len(FUTURE_YEARS), damping=0)
    for forecast in (frozen.total(), forecast_of_total):
        deaths = events_in_last_population(forecast)["mean"].tolist()
        assert deaths == pytest.approx([last_deaths] * len(FUTURE_YEARS), rel=FOUR_ERRORS)


@pytest.fixture(scope="module")
def future_people(cells):
    """The south shrinks to the size of the north, so that the regions weigh alike."""
    people = population(0, 0, SIZES["north"], FUTURE_YEARS)
    return pd.concat(people.assign(region=name) for name in cells["region"].unique())


@pytest.fixture(scope="module")
def forecast(fit, future_people):
    return apcstan.forecast(fit, len(FUTURE_YEARS), exposure=observations(future_people))


def rates_of_all_causes(forecast, future_people, observed):
    strata = [draws_by_cell(forecast.stratum(name), observed) for name in forecast.strata]
    return sum(strata) / future_people["region"].nunique()


@pytest.mark.parametrize("observed", [False, True])
def test_each_draw_of_a_total_forecast_adds_up_the_causes(forecast, future_people, observed):
    rates = rates_of_all_causes(forecast, future_people, observed)
    np.testing.assert_allclose(draws_by_cell(forecast.total(), observed), rates)


def test_a_total_forecast_counts_each_future_person_once(forecast, future_people):
    rates = rates_of_all_causes(forecast, future_people, observed=False).mean(axis=1)
    exposure = future_people.groupby(["year", "age"])["exposure"].sum().to_numpy()
    deaths = apcstan.expected_events(forecast.total(), observed=False)["mean"]
    np.testing.assert_allclose(deaths, (rates * exposure).groupby("period_start").sum())


@pytest.fixture(scope="module")
def sexes():
    women = population(0.002, -0.01, 2e5).assign(sex="Female")
    men = population(0.003, -0.02, 1e5).assign(sex="Male")
    return observations(with_deaths(women, men))


def with_total(sexes, label):
    total = sexes.groupby(["year", "age"], as_index=False)[["deaths", "exposure"]].sum()
    return pd.concat([sexes, total.assign(sex=label)], ignore_index=True)


def assert_only_the_sexes_are_counted(fit, sexes):
    assert fit.strata == ("Female", "Male")
    for sex, rows in sexes.groupby("sex"):
        np.testing.assert_array_equal(fit.stratum(sex).table.events, rows["deaths"])
        np.testing.assert_array_equal(fit.stratum(sex).table.exposure, rows["exposure"])
    total = sexes.groupby(["year", "age"])[["deaths", "exposure"]].sum()
    np.testing.assert_array_equal(fit.total().table.events, total["deaths"])
    np.testing.assert_array_equal(fit.total().table.exposure, total["exposure"])


@pytest.mark.parametrize("label", ["Total", "Both sexes"])
def test_rows_for_two_sexes_and_their_total_are_two_strata(sexes, label):
    with pytest.warns(apcstan.DataWarning, match=f"sex is {label} were set aside"):
        fit = apcstan.fit(with_total(sexes, label), strata="sex", **QUICK)
    assert_only_the_sexes_are_counted(fit, sexes)


def test_columns_for_two_sexes_and_their_total_are_two_strata(sexes, tmp_path):
    rows = with_total(sexes, "Total")
    for measure in ("deaths", "exposure"):
        columns = rows.pivot(index=["year", "age"], columns="sex", values=measure)
        columns.to_csv(tmp_path / f"{measure}.csv")
    with pytest.warns(apcstan.DataWarning, match="sex is Total were set aside"):
        fit = apcstan.fit(
            tmp_path / "deaths.csv",
            exposure_source=tmp_path / "exposure.csv",
            strata="sex",
            **QUICK,
        )
    assert_only_the_sexes_are_counted(fit, sexes)
