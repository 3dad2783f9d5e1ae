"""Forecasts, their summaries, and backtests.

Expected values are closed forms for a log rate that is a plane, unless a test names another source.
"""

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import expecting, real_table
from scipy import stats
from test_estimable import plane
from test_grids import GRIDS, simulated

import apcstan
from apcstan.forecasting.backtest import crps
from apcstan.summaries import standard_populations

QUICK = {"method": "laplace", "seed": 1}


def test_a_plane_is_continued_and_damping_bends_it():
    fit = apcstan.fit(
        plane().eval("events = 1e4 * events").eval("exposure = 1e4 * exposure"), **QUICK
    )
    last = np.tile(fit.table.value[-9:], 2)
    years = np.repeat([5, 10], 9)
    for damping, travelled in {
        1: years,
        0.5: 5 * (1 - 0.5 ** (years / 5)) / np.log(2),
        0: 0,
    }.items():
        rates = apcstan.forecast(fit, 2, damping=damping).rates()
        np.testing.assert_allclose(rates["median"], last * np.exp(0.02 * travelled), rtol=0.01)
    assert rates["period"].unique().tolist() == ["2005-2009", "2010-2014"]


def test_a_forecast_can_start_from_the_observed_rates(negbin_fit):
    def gap(start):
        rates = apcstan.forecast(negbin_fit, 1, damping=0, start=start).rates()
        return np.abs(np.log(rates["median"] / negbin_fit.table.value[-7:])).mean()

    assert gap("observed") < gap("fitted") / 2


def test_intervals_for_observed_rates_are_the_wider():
    result = apcstan.forecast(
        apcstan.fit(simulate.table(events=20, noise=0.4), family="negbin", **QUICK), 1
    )
    seen, underlying = (result.rates(observed=o).eval("upper - lower") for o in (True, False))
    assert (seen > 1.1 * underlying).all()


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "normal"])
@pytest.mark.parametrize("model", ["a", "ap", "ac", "apc"])
def test_every_model_and_family_stays_finite_at_any_horizon(model, family):
    fit = expecting(
        apcstan.DispersionWarning,
        apcstan.fit,
        simulate.table(),
        model,
        family=family,
        draws=100,
        **QUICK,
    )
    assert apcstan.forecast(fit, 0).rates().shape == (0, 9)
    with pytest.warns(apcstan.ApcWarning, match="further ahead"):
        rates = apcstan.forecast(fit, 400, damping=1).rates()
    assert np.isfinite(rates.iloc[:, 3:]).all(axis=None)
    np.testing.assert_allclose(np.log(rates["median"][:8] / fit.table.value[-8:]), 0, atol=0.6)


def test_ridge_forecasts_keep_the_unit_of_the_rates(ontario):
    """Ontario's rates fall by about a tenth a period."""
    rates = apcstan.forecast(apcstan.fit(ontario, "ridge", **QUICK), 1).rates()
    assert np.median(rates["median"] / ontario.value[-14:]) == pytest.approx(0.9, abs=0.15)


@pytest.mark.parametrize("name", GRIDS)
def test_uneven_grids_are_forecast_and_summarised(name):
    table, _ = simulated(name)
    result = apcstan.forecast(apcstan.fit(table, **QUICK), 2)
    rates = result.rates()
    assert rates["period_start"].min() >= table.grid.period_high.max()
    assert rates["median"].between(np.nanmin(table.value) / 3, np.nanmax(table.value) * 3).all()
    assert len(apcstan.total_fertility_rate(result, prob=0.5)) == 2


@pytest.fixture(scope="module")
def exact():
    frame = plane(0.0).eval("events = 1e4 * events").eval("exposure = 1e4 * exposure")
    fit = apcstan.fit(frame, **QUICK)
    return fit, fit.table.value[:9]


def test_summaries_of_constant_rates_have_closed_forms(exact):
    fit, rates = exact
    ages = 22.5 + 5 * np.arange(9)
    segi = np.array([8, 8, 6, 6, 6, 6, 5, 4, 4])
    for result in (fit, apcstan.forecast(fit)):
        expected = [
            (apcstan.total_fertility_rate(result), 5 * rates.sum()),
            (apcstan.completed_fertility(result), 5 * rates.sum()),
            (apcstan.mean_age_at_birth(result), np.average(ages, weights=rates)),
            (apcstan.age_standardised_rate(result, "segi"), np.average(rates, weights=segi)),
            (apcstan.age_standardised_rate(result, [1] * 9), rates.mean()),
            (apcstan.expected_events(result, 1e9), 1e9 * rates.sum()),
        ]
        for found, value in expected:
            np.testing.assert_allclose(found["mean"], value, rtol=0.003)


def test_completed_fertility_marks_what_is_forecast(exact):
    fit, rates = exact
    found = apcstan.completed_fertility(apcstan.forecast(fit, 2))
    assert found["forecast"].tolist() == [False, True, True]
    shares = [0, rates[-1] / rates.sum(), rates[-2:].sum() / rates.sum()]
    np.testing.assert_allclose(found["forecast_share"], shares, atol=0.002)


def test_future_exposure_can_be_a_table(exact):
    fit, rates = exact
    people = pd.DataFrame(1e8, pd.Index(range(20, 65, 5), name="age"), range(2005, 2010))
    found = apcstan.expected_events(apcstan.forecast(fit, 1), people)
    assert found["mean"].item() == pytest.approx(5e8 * rates.sum(), rel=0.003)
    with pytest.raises(apcstan.InputError, match="lacks age 20-24 in period 2010-2014"):
        apcstan.forecast(fit, 2, exposure=people)


@pytest.mark.parametrize(
    ("name", "total", "over_65"),
    [
        ("who", 100_035, 8235),
        ("segi", 1e5, 7000),
        ("europe2013", 1e5, 19_500),
        ("us2000", 1e6, 126_386),
    ],
)
def test_standard_populations_have_their_published_totals(name, total, over_65):
    """Ahmad et al. (2001); Segi (1960); Eurostat (2013); Anderson and Rosenberg (1998)."""
    young, old = standard_populations.weights(name, np.array([0, 65]), np.array([65, np.inf]))
    assert (young + old, old) == pytest.approx((total, over_65))


def test_crps_of_a_normal_sample_is_the_closed_form():
    """Gneiting and Raftery (2007), section 4.2."""
    draws = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    expected = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(draws, np.array([0.7])) == pytest.approx(expected, abs=1e-3)


def test_a_backtest_sees_nothing_after_its_cutoff():
    frame = plane()
    result = apcstan.backtest(frame, 2, cutoffs=[1984], **QUICK)
    changed = frame.assign(events=frame["events"] * np.where(frame["period"] > 1984, 2, 1))
    assert (
        apcstan.backtest(changed, 2, cutoffs=[1984], **QUICK)
        .cells["forecast"]
        .equals(result.cells["forecast"])
    )
    errors = result.table.set_index(["method", "horizon"])["mae"]
    last = apcstan.read(frame).value[36:45]
    assert errors["frozen", 2] == pytest.approx(last.mean() * np.expm1(0.2))
    assert errors["log-linear", 2] == pytest.approx(0, abs=1e-12)
    with pytest.raises(apcstan.InputError, match="cutoffs="):
        apcstan.backtest(frame, 7)


@pytest.mark.calibration
def test_defaults_meet_their_targets_in_places_not_used_for_tuning():
    """The truth is the UN's later estimates. The limits are aims, and 90% is the nominal cover."""
    world, options = apcstan.datasets.world_fertility(), {"family": "negbin", "draws": 100, **QUICK}
    options["program"] = False
    cells = pd.concat(
        apcstan.backtest(
            world, cutoffs=(1989, 1994, 1999, 2004), where={"place": p}, **options
        ).cells
        for p in sorted(set(world["place"]))[1::2]
    ).groupby("method")
    assert cells["error"].mean()["model"] <= 0.9 * cells["error"].mean()["frozen"]
    assert 0.85 <= cells["covered"].mean()["model"] <= 0.95


@pytest.mark.parametrize("name", ["lung_denmark", "mortality_denmark_women"])
def test_the_same_defaults_beat_frozen_rates_in_denmark(name):
    result = apcstan.backtest(real_table(name), family="negbin", draws=250, program=False, **QUICK)
    assert result.overall.loc[0, "relative"] < 1
