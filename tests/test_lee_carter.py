"""Forecasts by Lee-Carter, and that baseline in backtests."""

import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import edited, expecting
from edits import RELEASED_APC
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import apcstan
from apcstan.forecasting import baselines, random_walk
from apcstan.forecasting.choices import Choices
from apcstan.forecasting.lee_carter_fit import fit_lee_carter
from apcstan.forecasting.long_term import LongTerm
from apcstan.models.observations import likelihood_of
from apcstan.output.cli.main import main
from apcstan.output.reporting import forecast as forecast_words

QUICK = {"method": "laplace", "draws": 250, "seed": 1, "progress": False}
AGES = np.arange(60, 68)
LEVEL = np.linspace(-5, -4, 8)
LOADING = np.linspace(1.5, 0.5, 8)
DRIFT = -0.02
YEARS = np.arange(2000, 2020)
PLAIN = Choices(damping=None, long_term=LongTerm("zero"), start="auto", shocks=None, lookback=None)


def true_rates(index):
    return np.exp(LEVEL + np.outer(index, LOADING)).ravel()


def on_trend(years):
    return true_rates(DRIFT * (np.asarray(years) - 2000))


def table(years=YEARS, *, index=None, exposure=1e7, seed=0):
    """Poisson counts from a Lee-Carter model, whose index is a straight line unless it is given."""
    rates = on_trend(years) if index is None else true_rates(index)
    events = np.random.default_rng(seed).poisson(exposure * rates).astype(float)
    cells = {"age": np.tile(AGES, len(years)), "period": np.repeat(years, len(AGES))}
    return pd.DataFrame(cells | {"events": events, "exposure": exposure})


def times(frame, factor, where):
    """The table with some of its counts multiplied."""
    return frame.assign(events=frame["events"].mask(frame.eval(where), factor * frame["events"]))


def fit_to(frame, **options):
    """The fit's own model misses a Lee-Carter table, and may say so."""
    return expecting(apcstan.DispersionWarning, apcstan.fit, frame, **QUICK | options)


def lee_carter(fit, horizon=3, **options):
    return apcstan.forecast(fit, horizon, method="lee-carter", **options)


def medians(ahead):
    return ahead.rates(observed=False)["median"].to_numpy()


def printed(result):
    return " ".join(repr(result).split())


def baseline(frame, horizon, seed=0):
    """The forecast of a table's last periods from the others, and their rates."""
    cells = apcstan.read(frame)
    is_future = cells.grid.period_low >= np.unique(cells.grid.period_low)[-horizon]
    past = cells.take(np.flatnonzero(~is_future))
    future = cells.take(np.flatnonzero(is_future))
    return baselines.lee_carter(past, "poisson", future, PLAIN, seed), future.value


@pytest.fixture(scope="module")
def fit():
    return fit_to(table())


@pytest.mark.parametrize(
    ("family", "has_gaps", "deviance"),
    [
        ("poisson", False, 25033.7223895),
        ("negbin", False, 25033.7223895),
        ("binomial", False, 26161.9003247),
        ("poisson", True, 19880.1327135),
    ],
)
def test_the_deviance_matches_r_gnm(puerto_rico, family, has_gaps, deviance):
    """gnm 1.1-2: events ~ -1 + age + Mult(age, period). The gaps are every fifth row."""
    cells = puerto_rico.observed
    if has_gaps:
        cells = cells[cells % 5 != 4]
    likelihood = likelihood_of(puerto_rico, family, cells)
    model = fit_lee_carter(puerto_rico.grid, cells, likelihood)
    fitted = (model.level + np.outer(model.index, model.loading)).ravel()
    assert likelihood.deviance(fitted[cells]) == pytest.approx(deviance, abs=1e-4)


def test_a_walk_in_uneven_time_has_the_t_distribution_of_the_textbook():
    rng = np.random.default_rng(0)
    years = np.array([0, 1, 2, 5, 6, 10, 11, 12, 13, 20.0])
    gaps = np.diff(years)
    steps = rng.normal(-0.5 * gaps, np.sqrt(gaps))
    drift = steps.sum() / 20
    variance = np.sum((steps - drift * gaps) ** 2 / gaps) / 8
    expected = stats.t(8, 30 * drift, np.sqrt(variance * (30 + 30**2 / 20)))
    values = np.r_[0, steps.cumsum()]
    ahead = np.array([4, 30.0])
    changes = random_walk.simulate_changes(years, values, np.zeros(10), ahead, 20_000, rng)
    assert stats.kstest(changes[:, 1], expected.cdf).pvalue > 0.01


@pytest.mark.parametrize("start", ["auto", "fitted"])
def test_a_simulated_truth_is_recovered(fit, start):
    ahead = lee_carter(fit, 15, start=start)
    np.testing.assert_allclose(medians(ahead), on_trend(range(2020, 2035)), rtol=0.015)


@pytest.mark.parametrize(("drift", "sd"), [(DRIFT, 0.02), (0, 0)])
def test_90_percent_intervals_cover_simulated_truths(drift, sd):
    """A table's cells miss together, so the mean of 50 has a standard error of about 0.025."""
    covered = []
    for seed in range(50):
        index = np.random.default_rng([seed, 1]).normal(drift, sd, 30).cumsum()
        frame = table(np.arange(2000, 2030), index=index, exposure=1e6, seed=seed)
        prediction, observed = baseline(frame, 10, seed)
        lower, upper = np.quantile(prediction.draws, [0.05, 0.95], axis=0)
        covered.append((lower <= observed) & (observed <= upper))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)


def test_it_starts_from_the_observed_rates_unless_told_otherwise():
    fit = fit_to(times(table(), 1.2, "age == 63 and period == 2019"))
    observed, fitted = (lee_carter(fit, 1, start=start, shocks=[]) for start in ("auto", "fitted"))
    assert (observed.method, observed.start, fitted.start) == ("lee-carter", "observed", "fitted")
    assert "starts at the last observed rates" in printed(observed)
    assert "starts at the last fitted rates" in printed(fitted)
    assert medians(observed)[3] / on_trend([2020])[3] == pytest.approx(1.2, abs=0.03)
    assert medians(fitted)[3] / on_trend([2020])[3] < 1.1


def test_an_age_whose_last_cell_is_missing_goes_on_from_the_one_before():
    frame = times(table(), 1.2, "age == 63 and period == 2018")
    frame.loc[frame.eval("age == 63 and period == 2019"), ["events", "exposure"]] = np.nan
    ahead = lee_carter(expecting(apcstan.DataWarning, fit_to, frame), 1, shocks=[])
    assert medians(ahead)[3] / on_trend([2020])[3] == pytest.approx(1.2, abs=0.03)
    assert "moved on by the index: 63" in printed(ahead)


def test_a_period_that_lacks_most_ages_is_left_out_and_named():
    frame = times(table(), 1.2, "period == 2019").query("period < 2019 or age == 67")
    ahead = lee_carter(expecting(apcstan.DataWarning, fit_to, frame), 1, shocks=[])
    np.testing.assert_allclose(medians(ahead), on_trend([2020]), rtol=0.015)
    assert "leaves out 2019" in printed(ahead)


def test_a_sparse_table_gets_a_tame_forecast():
    frame = times(table(exposure=300.0), 0, "age == 63 or (age == 65 and period < 2019)")
    frame.loc[frame.eval("age == 65 and period == 2019"), "events"] = 2
    ahead = lee_carter(expecting(apcstan.DataWarning, fit_to, frame, method="nuts", draws=500), 10)
    rates = ahead.rates(observed=False)
    ratio = (rates["median"] / on_trend(range(2020, 2030)))[~rates["age"].isin(["63", "65"])]
    assert ratio.between(1 / 3, 3).all()
    assert rates.query("age in ['63', '65']")["median"].between(1e-6, 1 / 300).all()
    assert rates["upper"].max() < 10 * on_trend([2020]).max()
    assert "starts from its fitted rate" in printed(ahead)


def test_an_age_without_data_in_the_fitting_period_is_warned_of():
    frame = table().query("age != 63 or period < 2010")
    fit = expecting(apcstan.DataWarning, fit_to, frame)
    with pytest.warns(apcstan.ApcWarning, match="no data for age 63"):
        ahead = lee_carter(fit, 1, lookback=8)
    np.testing.assert_allclose(medians(ahead), on_trend([2020]), rtol=0.03)


@settings(max_examples=15)
@given(st.integers(0, 99), st.sampled_from([100.0, 1e3, 1e6]), st.floats(0.01, 100))
def test_the_unit_of_exposure_changes_only_the_unit_of_the_forecast(seed, exposure, unit):
    frame = table(exposure=exposure, seed=seed)
    frame.loc[:7, "events"] += 1  # so that no age is set aside for having none
    plain, _ = baseline(frame, 5)
    scaled, _ = baseline(frame.assign(exposure=unit * exposure), 5)
    assert np.isfinite(plain.draws).all()
    np.testing.assert_allclose(scaled.point * unit, plain.point, rtol=1e-4)


def test_shocks_set_neither_the_drift_nor_the_start():
    fit = fit_to(times(table(), 1.3, "period == 2019"))
    truth = on_trend([2020, 2021, 2022])
    np.testing.assert_allclose(medians(lee_carter(fit, shocks=[2019])), truth, rtol=0.015)
    with pytest.warns(apcstan.ApcWarning) as by_default:
        apcstan.forecast(fit)
    with pytest.warns(apcstan.ApcWarning) as by_lee_carter:
        ahead = lee_carter(fit)
    assert [str(w.message) for w in by_lee_carter] == [str(w.message) for w in by_default]
    assert ahead.shocks == ("2019",)
    rates = ahead.rates()  # it may pass or last
    np.testing.assert_allclose(rates["lower"], truth, rtol=0.03)
    np.testing.assert_allclose(rates["upper"], 1.3 * truth, rtol=0.03)


def test_lookback_is_the_fitting_period():
    fit = fit_to(table(index=DRIFT * (YEARS - 2000).clip(10)))
    ahead = lee_carter(fit, lookback=10)
    np.testing.assert_allclose(medians(ahead), on_trend([2020, 2021, 2022]), rtol=0.015)
    assert "fitted to the last 10 years" in printed(ahead)


def as_rates(frame):
    return frame[["age", "period"]].assign(rate=frame["events"] / frame["exposure"])


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        pytest.param(table(), {"family": "binomial"}, id="binomial"),
        pytest.param(table(), {"family": "negbin"}, id="negbin"),
        pytest.param(as_rates(table()), {}, id="rates"),
        pytest.param(table(YEARS[-3:], exposure=1e8), {}, id="three periods"),
        pytest.param(table(np.delete(YEARS, [3, 4, 5, 6, 12, 18])), {}, id="gaps"),
    ],
)
def test_other_kinds_of_table_go_on_along_their_trend(frame, options):
    ahead = lee_carter(expecting(apcstan.DataWarning, fit_to, frame, **options))
    np.testing.assert_allclose(medians(ahead), on_trend([2020, 2021, 2022]), rtol=0.015)
    assert (ahead.rates().eval("upper / lower") < 1.1).all()


def test_an_outcome_goes_on_in_a_straight_line():
    frame = table()[["age", "period"]].assign(score=100 * np.log(as_rates(table())["rate"]))
    ahead = lee_carter(fit_to(frame, outcome="score"))
    np.testing.assert_allclose(medians(ahead), 100 * np.log(on_trend([2020, 2021, 2022])), atol=1.5)


def test_a_table_that_never_changes_stays_as_it_is():
    frame = table().assign(events=np.tile(1e4 * AGES, len(YEARS)))
    prediction, observed = baseline(frame, 5)
    np.testing.assert_allclose(prediction.point, observed, rtol=1e-3)


def test_each_lexis_triangle_goes_on_along_its_trend():
    halves = [table(seed=older).eval(f"cohort = period - age - {older}") for older in (0, 1)]
    fit = fit_to(pd.concat(halves))
    assert fit.table.grid.shape == "triangles"
    np.testing.assert_allclose(medians(lee_carter(fit, 1)), on_trend([2020]).repeat(2), rtol=0.015)


def test_a_program_with_its_own_likelihood_is_forecast_from_its_rates(tmp_path):
    halved = ("family, exposure,", "family, exposure / 2,")
    frame = table(index=np.zeros(len(YEARS)))
    ahead = lee_carter(fit_to(frame, stan_file=edited(tmp_path, RELEASED_APC, [halved])), 1)
    assert ahead.start == "fitted"
    np.testing.assert_allclose(medians(ahead), 2 * true_rates([0]), rtol=0.015)


def regions():
    south = times(table(seed=1), 2, "age > 0").assign(region="south")
    return pd.concat([table().assign(region="north"), south])


def test_strata_follow_the_lee_carter_forecast_of_their_pool():
    ahead = lee_carter(fit_to(regions(), strata="region"))
    truth = on_trend([2020, 2021, 2022])
    np.testing.assert_allclose(medians(ahead), np.r_[truth, 2 * truth], rtol=0.02)
    assert "fitted to the strata's pool" in printed(ahead)


def test_a_covariate_is_not_taken_for_drift():
    frame = times(table(), 1.5, "period % 4 == 3").eval("epidemic = 1 * (period % 4 == 3)")
    calm = pd.DataFrame({"period": [2020], "epidemic": 0})
    ahead = lee_carter(fit_to(frame, covariates="epidemic"), 1, covariates=calm)
    np.testing.assert_allclose(medians(ahead), on_trend([2020]), rtol=0.015)


def test_the_same_seed_gives_the_same_draws_after_saving_or_pickling(fit, tmp_path):
    ahead = lee_carter(fit)
    fit.save(tmp_path / "fit.nc")
    for same in lee_carter(apcstan.load(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(ahead)):
        np.testing.assert_array_equal(same.rate_draws(), ahead.rate_draws())
    assert not np.array_equal(lee_carter(fit, seed=2).rate_draws(), ahead.rate_draws())


def test_a_horizon_of_0_has_no_rates(fit):
    assert lee_carter(fit, 0).rates().empty


def test_damping_is_refused_in_the_words_of_python_and_of_the_command_line(fit, tmp_path):
    with pytest.raises(apcstan.InputError, match='"lee-carter" takes no damping='):
        lee_carter(fit, damping=0.5)
    fit.save(tmp_path / "fit.nc")
    flags = ["--forecast-method", "lee-carter", "--damping", "0.5"]
    result = CliRunner().invoke(main, ["forecast", str(tmp_path / "fit.nc"), *flags])
    assert "--forecast-method lee-carter takes no --damping" in printed(result.output)


def test_a_report_describes_lee_carter_and_no_damping(fit):
    ahead = lee_carter(fit, 0)
    (note,) = forecast_words.content(ahead, ahead, None)["notes"]
    assert "Lee and Carter" in note
    assert "damping" not in note


def test_a_backtest_scores_each_stratum_s_own_lee_carter_whatever_the_fit():
    options = QUICK | {"cutoffs": [2016], "program": False}
    together = apcstan.backtest(regions(), strata="region", **options)
    alone = apcstan.backtest(table(), model="ap", **options)
    north = together.cells.query("method == 'lee-carter' and region == 'north'")
    assert together.overall["method"].tolist() == ["model", "frozen", "log-linear", "lee-carter"]
    np.testing.assert_allclose(north["forecast"], on_trend([2017, 2018, 2019]), rtol=0.015)
    assert north["crps"].tolist() == alone.cells.query("method == 'lee-carter'")["crps"].tolist()
