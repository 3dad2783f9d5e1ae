"""How far a forecast goes, which years it uses, its draws, and the program's own forecast."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import expecting
from hypothesis import given
from hypothesis import strategies as st
from test_grids import GRIDS, frame_on, simulated

import apcstan
from apcstan.forecasting import choices, damped_trend, horizon, refit
from apcstan.models.bayesian import chains_of

QUICK = {"method": "laplace", "seed": 1}
STAN = Path(__file__).parents[1] / "stan"
SD = 0.05
FIXED = (1e5, 1e5, SD**-2)  # a prior that holds a walk's sd at SD


@pytest.fixture(scope="module")
def fit():
    """Periods from 1960-1964 to 1995-1999."""
    return apcstan.fit(simulate.table(), draws=100, **QUICK)


def exact(periods, effect):
    """So many events that the period effect is known. The log rate at age 20 is that less 5."""
    frame = frame_on(range(20, 45, 5), periods).assign(exposure=1e10)
    eta = np.tile(effect, 5) + 0.02 * (frame["age"] - 20) - 5
    return frame.assign(events=(1e10 * np.exp(eta)).round())


def walk(made, age="20-24"):
    """Draws x periods of the period effect in a table from `exact`."""
    draws = made.rate_draws(observed=False)
    return np.log(draws.values[:, draws["age"].values == age]) + 5 - 0.02 * (int(age[:2]) - 20)


def follows(draws, median, variance):
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.12)
    assert (np.abs(np.median(draws, axis=0) - median) < 0.1 * np.sqrt(variance)).all()


@pytest.mark.parametrize(
    ("to", "last"),
    [(2000, "2000-2004"), (2004, "2000-2004"), (2005, "2005-2009"), ("2010-2015", "2010-2014")],
)
def test_to_runs_through_the_period_that_holds_the_year(fit, to, last):
    assert apcstan.forecast(fit, to=to).rates()["period"].iloc[-1] == last


@given(st.sampled_from([1, 2, 5, 10]), st.integers(0, 200))
def test_the_last_future_period_holds_the_year_whatever_the_width(width, years):
    grid = apcstan.read(frame_on([20, 25, 30], range(2000 - 4 * width, 2000, width))).grid
    future = horizon.future_grid(grid, horizon.periods_for(grid, None, 2000 + years))
    assert future.period_low[-1] <= 2000 + years < future.period_high[-1]


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"periods": 2045}, "to=2045"),
        ({"periods": 3, "to": 2045}, "Give one of them"),
        ({"to": 1999}, "last period is 1995-1999"),
        ({"to": "soon"}, "Give a year"),
        ({"shocks": 2020}, "outside the table's periods"),
        ({"shocks": "1998-2001"}, "outside the table's periods"),
        ({"shocks": True}, "finite number"),
        ({"shocks": "1970-1999"}, "leaves 2 periods"),
        ({"lookback": 14}, "at least 15"),
        ({"lookback": 15, "shocks": 1997}, "at least 20"),
        ({"method": "modle"}, "Did you mean 'model'"),
        ({"method": "model", "damping": 1}, "takes no damping="),
        ({"method": "model", "start": "observed", "lookback": 20}, "no start= or lookback="),
        ({"method": "model", "to": 20500}, "over the limit of 3,000. Check to="),
        ({"stan_data": {"x": 1}}, 'Only method="model"'),
    ],
)
def test_a_bad_option_is_refused_with_its_remedy(fit, asked, message):
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.forecast(fit, **asked)


@pytest.mark.parametrize(
    ("shocks", "years"),
    [
        (None, None),
        ([], ()),
        (1997, (1997,)),
        (np.array([1997, 1996]), (1996, 1997)),
        (["1996-97", 1970], (1970, 1996, 1997)),
        ("1990-1995", (1990, 1991, 1992, 1993, 1994)),
    ],
)
def test_shocks_are_read_as_years(fit, shocks, years):
    assert choices.choices_for(fit.table, None, "auto", shocks, None).shocks == years


def test_what_the_method_decides_is_shown_and_warned_of(fit, monkeypatch):
    real, said = damped_trend.extrapolate, {"notes": ("A note.",), "warnings": ("A doubt.",)}
    assert "estimated" in repr(apcstan.forecast(fit))
    assert "estimated" not in repr(apcstan.forecast(fit, damping=0.5))
    monkeypatch.setattr(damped_trend, "extrapolate", lambda *a: replace(real(*a), **said))
    with pytest.warns(apcstan.ApcWarning, match="A doubt"):
        text = repr(apcstan.forecast(fit))
    assert "A note." in text
    assert "A doubt." in text


@pytest.mark.parametrize(("width", "merged"), [(1, None), (1, 5), (5, 5), (5, 10)])
@pytest.mark.parametrize("strata", [None, "sex"])
def test_a_forecast_says_so_only_where_single_years_were_merged(width, merged, strata):
    frame = frame_on(range(20, 40, 5), range(1960, 1990, width)).assign(events=50.0)
    frame = pd.concat(frame.assign(sex=sex) for sex in "FM") if strata else frame
    fit = apcstan.fit(frame, period_width=merged, strata=strata, draws=50, **QUICK)
    assert ("single years" in repr(apcstan.forecast(fit, 1))) == ((width, merged) == (1, 5))


def test_a_named_shock_in_one_stratum_sets_neither_its_start_nor_its_trend():
    calm = exact(range(2000, 2016), np.zeros(16)).eval("events = events / 1e3")
    calm = calm.assign(exposure=1e7)
    hit = calm.assign(events=calm["events"] * np.where(calm["period"] == 2015, 1.3, 1))
    frame = pd.concat([calm.assign(place="calm"), hit.assign(place="hit")])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", apcstan.ApcWarning)  # a smooth model misses such a step
        joint = apcstan.fit(frame, strata="place", draws=100, **QUICK)
        named, kept = (apcstan.forecast(joint, 5, shocks=s) for s in (2015, []))

    def ratio(made):
        hit, calm = (made.stratum(name).rates()["median"] for name in ("hit", "calm"))
        return (hit / calm).to_numpy()

    assert ratio(kept).min() > 1.2
    np.testing.assert_allclose(ratio(named), 1, atol=0.05)
    with pytest.raises(apcstan.InputError, match="one population"):
        apcstan.forecast(joint, method="model")
    draws = named.rate_draws()
    assert draws["place"].values.tolist() == named.rates()["place"].tolist()
    np.testing.assert_allclose(draws.mean("draw"), named.rates()["mean"])


@pytest.mark.parametrize("observed", [False, True])
def test_rate_draws_give_the_intervals_of_the_rates(fit, observed):
    made = apcstan.forecast(fit)
    draws, rates = made.rate_draws(observed), made.rates(0.8, observed=observed)
    assert draws.sizes == {"draw": 400, "cell": 24}
    assert all(draws[term].values.tolist() == rates[term].tolist() for term in ("age", "period"))
    np.testing.assert_allclose(draws.quantile(0.9, "draw"), rates["upper"])


@pytest.mark.parametrize(("model", "method"), [("ap", "laplace"), ("apc", "nuts")])
def test_a_second_order_walk_continues_its_last_slope_with_a_cubic_variance(model, method):
    effect = np.array([0, 0.05, 0.05, 0.1, 0.1, 0.05, 0.05, 0.12])
    prior, h = {"period_precision": FIXED}, np.arange(1, 5)
    fit = apcstan.fit(
        exact(range(1960, 2000, 5), effect), model, prior=prior, method=method, seed=1
    )
    draws = walk(apcstan.forecast(fit, 4, method="model"), "40-44")  # whose cohorts are known
    follows(draws, 0.12 + 0.07 * h, SD**2 * h * (h + 1) * (2 * h + 1) / 6)


def test_a_tight_prior_on_the_past_slope_does_not_hold_the_future_back():
    prior, h = {"period_precision": FIXED, "slope_sd": 0.01}, np.arange(1, 13)
    fit = apcstan.fit(exact(range(1960, 2000, 5), np.zeros(8)), "ap", prior=prior, **QUICK)
    draws = walk(expecting(apcstan.ApcWarning, apcstan.forecast, fit, 12, method="model"))
    follows(draws, 0, SD**2 * h * (h + 1) * (2 * h + 1) / 6)


@pytest.mark.parametrize(
    ("periods", "step"), [(range(1996, 2001), 1), ([1978, 1988, 1998, 1999, 2000], 5.5)]
)
def test_a_first_order_walk_stays_level_with_its_variance_for_the_past_median_gap(periods, step):
    frame = exact(periods, [0, 0.05, 0.02, 0.06, 0.1])
    prior = {"period": "rw1", "period_precision": FIXED}
    fit = expecting(apcstan.DataWarning, apcstan.fit, frame, "ap", prior=prior, **QUICK)
    follows(walk(apcstan.forecast(fit, 4, method="model")), 0.1, SD**2 * np.arange(1, 5) / step)


def test_a_shock_is_blanked_so_that_the_walk_goes_on_from_before_it():
    frame = exact(range(1996, 2001), [0, 0.05, 0.02, 0.06, 0.3])
    fit = apcstan.fit(frame, "ap", prior={"period": "rw1", "period_precision": FIXED}, **QUICK)
    made = apcstan.forecast(fit, 2, method="model", shocks=2000)
    follows(walk(made), 0.06, SD**2 * np.array([2, 3]))
    assert made.shocks == ("2000",)


def test_an_edit_is_followed_from_a_saved_fit_when_its_files_are_gone(tmp_path):
    text = (STAN / "ap.stan").read_text()
    old = "period_effect ~ spaced_smooth(period_order, period_gap, period_sd);"
    (tmp_path / "own.stan").write_text(text.replace(old, '\n#include "walk.stan"\n'))
    (tmp_path / "walk.stan").write_text("period_effect ~ smooth(1, period_midpoint, 0.08);")
    frame = exact(range(1996, 2001), [0, 0.05, 0.02, 0.06, 0.1])
    apcstan.fit(frame, stan_file=tmp_path / "own.stan", **QUICK).save(tmp_path / "fit.nc")
    for path in tmp_path.glob("*.stan"):
        path.unlink()
    made = apcstan.forecast(apcstan.load(tmp_path / "fit.nc"), method="model")
    follows(walk(made), 0.1, 0.08**2 * np.arange(1, 4))
    # The edit is a random walk, which forecasts the last rates. The shipped one would rise.
    tested = apcstan.backtest(apcstan.load(tmp_path / "fit.nc"), 1, cutoffs=[1999])
    assert tested.overall.set_index("method").loc["program", "relative"] == pytest.approx(
        1, abs=0.1
    )


def with_offsets(folder):
    """ap.stan with a known offset for each period."""
    text = (STAN / "ap.stan").read_text().replace("data {", "data {\n  real height;", 1)
    text = text.replace("}\ntransformed data", "  vector[P] known;\n}\ntransformed data")
    (path := folder / "known.stan").write_text(
        text.replace("log_rate = intercept", "log_rate = height * known[period] + intercept")
    )
    return path


def test_data_that_a_program_adds_are_extended_by_the_user(tmp_path):
    frame, known = exact(range(1996, 2001), [0, 0, 0.4, 0, 0]), [0, 0, 1, 0, 0]
    extra = {"stan_data": {"height": 0.4, "known": known}, "stan_file": with_offsets(tmp_path)}
    prior = {"period": "rw1", "period_precision": FIXED}
    apcstan.fit(frame, prior=prior, **extra, **QUICK).save(tmp_path / "fit.nc")
    fit = apcstan.load(tmp_path / "fit.nc")
    with pytest.raises((apcstan.InputError, apcstan.StanError), match=r"stan_data=.*P = 7"):
        apcstan.forecast(fit, 2, method="model")
    made = apcstan.forecast(fit, 2, method="model", stan_data={"known": [*known, 1, 0]})
    follows(walk(made), [0.4, 0], SD**2 * np.arange(1, 3))


def test_a_program_whose_past_depends_on_the_future_is_warned_of(tmp_path):
    text = (STAN / "ap.stan").read_text()
    (tmp_path / "own.stan").write_text(
        text.replace(
            "model {", "model {\n  period_effect[P] - period_effect[1] ~ normal(0, 0.001);"
        )
    )
    fit = expecting(
        apcstan.DispersionWarning,
        apcstan.fit,
        simulate.table(cohort_size=0),
        stan_file=tmp_path / "own.stan",
        **QUICK,
    )
    with pytest.warns(apcstan.ApcWarning, match="moved the fitted past"):
        apcstan.forecast(fit, method="model")


@pytest.mark.parametrize("name", GRIDS)
def test_empty_cells_leave_the_past_as_it_was_on_any_grid(name):
    fit = apcstan.fit(simulated(name)[0], draws=500, **QUICK)
    again = refit.refit_with_future(
        chains_of(fit), horizon.future_grid(fit.table.grid, 6), np.array(False), 1, None
    )
    assert not again.doubts
    known, found = fit.table.grid, again.posterior.stack.grid
    np.testing.assert_allclose(found.cohort.midpoint[: len(known.cohort)], known.cohort.midpoint)
    born = found.cohort.at_cells(found.cohort.midpoint)
    np.testing.assert_allclose(born, found.period_at - found.age_at, atol=1e-4)


def test_a_prior_that_pulls_on_the_past_level_pulls_as_hard_in_the_refit():
    frame = simulate.table(events=5, cohort_size=0)
    tight, vague = (
        apcstan.fit(frame, "ap", prior={"intercept_mean": -7.3, "intercept_sd": sd}, **QUICK)
        for sd in (0.1, 10)
    )
    future = horizon.future_grid(tight.table.grid, 3)
    again = refit.refit_with_future(chains_of(tight), future, np.array(False), 1, None)
    level = again.posterior.predictor(np.arange(64)).mean(axis=-1).ravel()[again.rows].mean()
    wanted, unpulled = (chains_of(one).mean_predictor.mean() for one in (tight, vague))
    assert abs(level - wanted) < abs(unpulled - wanted) / 4


def test_observed_rates_have_the_negative_binomial_s_own_noise():
    frame = simulate.table(events=5000, noise=0.2)
    prior = {"noise_precision": (1e5, 1e5, 25)}
    made = apcstan.forecast(
        apcstan.fit(frame, family="negbin", prior=prior, **QUICK), method="model"
    )
    ratio = (made.rate_draws() / made.rate_draws(observed=False)).to_numpy()
    assert (ratio.mean(), ratio.std()) == pytest.approx((1, 0.2), abs=0.006)


def test_a_refit_that_has_not_converged_says_so():
    with pytest.warns(apcstan.ConvergenceWarning):
        fit = apcstan.fit(simulate.table(), draws=10, seed=1)
    with pytest.warns(apcstan.ConvergenceWarning, match="refit"):
        assert "refit" in repr(apcstan.forecast(fit, method="model"))


def test_a_backtest_scores_the_program_fourth_and_changes_no_other_row():
    frame, asked = simulate.table(), {"cutoffs": [1984], "draws": 100, **QUICK}
    both, plain = (apcstan.backtest(frame, program=p, **asked) for p in (None, False))
    methods = ["model", "frozen", "log-linear", "program", "lee-carter"]
    assert both.overall["method"].tolist() == methods
    assert both.cells.query("method != 'program'").reset_index(drop=True).equals(plain.cells)
    fit = apcstan.fit(frame.query("period < 1985"), draws=100, **QUICK)
    median = apcstan.forecast(fit, method="model").rate_draws(observed=False).median("draw")
    np.testing.assert_allclose(both.cells.query("method == 'program'")["forecast"], median)


def test_a_backtest_goes_on_without_a_program_that_cannot_be_run_ahead():
    asked = {"model": "ridge", "cutoffs": [1984], "draws": 100, **QUICK}
    result = apcstan.backtest(simulate.table(), **asked)
    assert result.overall["method"].tolist() == ["model", "frozen", "log-linear", "lee-carter"]
    assert '"program" is left out' in repr(result)
    with pytest.raises(apcstan.InputError, match="ridge"):
        apcstan.backtest(simulate.table(), program=True, **asked)


def test_default_cutoffs_leave_three_periods_that_are_not_shocks():
    result = apcstan.backtest(simulate.table(), shocks=[1967, 1997], draws=100, **QUICK)
    assert result.cells["cutoff"].unique().tolist() == [1979, 1984]
