"""`horizon` counts periods ahead. So does `periods` if it is a number; a pair is a range."""

import pandas as pd
import pytest

import apcstan

QUICK = {"family": "negbin", "method": "laplace", "seed": 1, "draws": 100}
ONCE = QUICK | {"cutoffs": [1984], "program": False}


@pytest.fixture(scope="module")
def fit(puerto_rico):
    return apcstan.fit(puerto_rico, interaction=True, **QUICK)


def test_a_backtest_of_chosen_years_is_that_of_the_table_cut_by_hand():
    births = apcstan.datasets.puerto_rico()
    chosen = apcstan.backtest(births, horizon=2, periods=(1955, 1999), **ONCE)
    cut = births[births["period"].between("1955", "2000")]
    assert set(chosen.cells["period"]) == {"1985-1989", "1990-1994"}
    for same in apcstan.backtest(cut, 2, **ONCE), apcstan.backtest(cut, periods=2, **ONCE):
        pd.testing.assert_frame_equal(chosen.cells, same.cells)


def test_a_forecast_takes_its_horizon_by_either_name(fit):
    rates = apcstan.forecast(fit, horizon=2).rates()
    assert list(rates["period"].unique()) == ["2020-2024", "2025-2029"]
    for same in apcstan.forecast(fit, 2), apcstan.forecast(fit, periods=2):
        pd.testing.assert_frame_equal(rates, same.rates())


def test_a_pair_chooses_the_years_that_a_future_exposure_is_for(fit):
    women = pd.DataFrame({"age": fit.rates()["age"].unique(), "period": "2020-2024", "women": 1e6})
    made = apcstan.forecast(fit, horizon=2, exposure=women, periods=(2020, 2024))
    per_woman = made.rate_draws(observed=False).values[:, :7].mean(axis=0).sum() / fit.table.per
    events = apcstan.expected_events(made, observed=False, periods=(2020, 2024))
    assert events["mean"].iloc[0] == pytest.approx(1e6 * per_woman)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": 2, "horizon": 3}, "Give horizon= alone"),
        ({"horizon": 2, "to": 2040}, "horizon=2 and to=2040"),
        ({"horizon": 2040}, "horizon is 2040.*to=2040"),
        ({"horizon": 1.5}, "horizon"),
        ({"periods": (2020, 2040)}, "last year as to="),
    ],
)
def test_an_unclear_horizon_is_refused_under_the_name_it_was_given(fit, options, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.forecast(fit, **options)
