"""Everything downstream of a fit follows log_rate, whatever else the program has."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import simulate
from click.testing import CliRunner
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan.forecasting.forecast import forecast_view
from apcstan.models import additive_effects, observations, storage
from apcstan.models.bayesian import chains_of
from apcstan.models.fit_view import FitView
from apcstan.output.cli import execution
from apcstan.output.cli.main import main
from apcstan.tables.stack import Stack

SLOPES = np.array([0.02, -0.02, 0.0, 0.03, -0.01, 0.01, -0.03, 0.0])
NOISE = np.random.default_rng(0).standard_normal((2, 200, 64))


@pytest.fixture(scope="module")
def plain():
    frame = simulate.table(events=1e5)
    return apcstan.fit(frame, method="laplace", chains=2, draws=200, seed=1)


def by_age(age, period):
    return -7 + 0.03 * age + SLOPES[((age - 20) // 5).astype(int)] * (period - 1980)


def altered(fit, **changes):
    """The fit with some fields of its posterior replaced."""
    return apcstan.Fit(FitView.whole(replace(chains_of(fit), **changes)))


def written(plain, eta, variables=(), **changes):
    """The fit of a program that found the predictor `eta`, on counts that agree with it."""
    frame = simulate.table(events=1e5)
    frame["events"] = np.round(frame["exposure"] * np.exp(eta))
    changes = {"own_predictor": True, "drift_share": None, "own_priors": ("all",)} | changes
    return altered(
        plain,
        stack=Stack.of(apcstan.read(frame.drop(columns="truth"))),
        run=replace(plain.run, stan_file="mine.stan"),
        draws={"log_rate": eta + 1e-4 * NOISE} | dict(variables),
        **changes,
    )


@pytest.fixture(scope="module")
def trends(plain):
    grid = plain.table.grid
    variables = {"trend": SLOPES + 1e-3 * NOISE[..., :8], "cell": NOISE, "nu": 4 + NOISE[..., 0]}
    return written(plain, by_age(grid.age_at, grid.period_at), variables)


@given(
    st.lists(st.sampled_from([1, 2, 5, 10]), min_size=3, max_size=6),
    st.sampled_from([1, 3, 5]),
    st.integers(3, 6),
)
def test_the_projection_is_least_squares_on_any_grid(widths, step, periods):
    edges, starts = 20 + np.cumsum([0, *widths]), 1990 + step * np.arange(periods)
    rows = [
        (f"{low}-{high - 1}", f"{start}-{start + step - 1}", 5, 100)
        for start in starts
        for low, high in pairwise(edges)
    ]
    table = apcstan.read(pd.DataFrame(rows, columns=["age", "period", "events", "exposure"]))
    eta, axes = NOISE[:1, :3, : len(table)], map(table.axis, ("age", "period", "cohort"))
    design = np.vstack([axis.at_cells(np.eye(len(axis))) for axis in axes]).T
    expected = design @ np.linalg.lstsq(design, eta[0].T, rcond=1e-8)[0]
    made = observations.predictor(table, additive_effects.project(table, eta, 0.3))
    np.testing.assert_allclose(made[0], expected.T, atol=1e-6)
    line = additive_effects.project(table, 0.02 * table.grid.period_at[None, None], 0.3)["period"]
    np.testing.assert_allclose(np.diff(line[0, 0]) / step, 0.3 * 0.02, atol=1e-6)


def test_log_rate_alone_gives_what_the_effects_give(plain):
    eta = chains_of(plain).predictor(np.arange(64))
    bare = altered(plain, draws={"log_rate": eta}, own_predictor=True, drift_share=None)
    columns = ["mean", "lower", "upper"]
    for made in (
        lambda fit: fit.with_drift_share(0.2).effects(),
        lambda fit: apcstan.estimable(fit).to_frame(),
        lambda fit: apcstan.contrast(fit, plain).rate_ratio,
        lambda fit: apcstan.forecast(fit).rates(observed=False),
    ):
        np.testing.assert_allclose(made(bare)[columns], made(plain)[columns], 1e-5, 1e-3)
    assert "projection" in repr(bare)
    assert "projection" in bare.effects().attrs["note"]


def test_local_drifts_and_contrasts_are_those_of_log_rate(plain, trends):
    drifts = 100 * np.expm1(SLOPES)
    np.testing.assert_allclose(apcstan.estimable(trends).local_drift["mean"], drifts, atol=1e-3)
    level = written(plain, -7 + 0.03 * plain.table.grid.age_at)
    found = apcstan.contrast(trends, level)
    np.testing.assert_allclose(found.local_drift["mean"], drifts, atol=1e-3)
    ratio = trends.table.value / level.table.value
    np.testing.assert_allclose(found.rate_ratio["mean"], ratio, rtol=1e-3)


def test_a_forecast_carries_a_trend_for_each_age(trends):
    made = apcstan.forecast(trends, 2, damping=1)
    grid = forecast_view(made).rates.grid
    truth = by_age(grid.age_at, grid.period_at)
    error = np.log(made.rates()["median"] / trends.table.per) - truth
    frozen = by_age(grid.age_at, 1997.5) - truth
    assert np.abs(error).mean() < 0.5 * np.abs(frozen).mean()


def test_an_effect_for_each_cell_is_forecast_as_passing_noise(plain):
    made = apcstan.forecast(written(plain, -7 + 0.1 * NOISE[0, 0]), 1)
    assert 0.04 < forecast_view(made).projection.shared.passing_sd.mean() < 0.12


def test_moving_effects_that_other_things_depend_on_warns(plain):
    run = replace(plain.run, stan_file="mine.stan")
    derived = altered(plain, run=run, draws=chains_of(plain).draws | {"peak": NOISE[..., 0]})
    with pytest.warns(apcstan.ApcWarning, match="peak"):
        derived.with_drift_share(0)
    loaded = written(plain, np.full(64, -7.0), chains_of(plain).draws)
    with pytest.warns(apcstan.ApcWarning, match="loading"):
        loaded.with_drift_share(0)
    assert loaded.effects().equals(plain.effects())


def test_effects_without_an_intercept_move_and_keep_their_rates(plain):
    draws = dict(chains_of(plain).draws)
    draws["age_effect"] = draws["age_effect"] + draws.pop("intercept")[..., None]
    moved = altered(plain, draws=draws).with_drift_share(1)
    assert "intercept" not in moved.posterior
    assert "intercept" not in set(moved.effects()["term"])
    np.testing.assert_allclose(moved.rates()["mean"], plain.rates()["mean"])


@pytest.mark.parametrize("size", [(), (8,), (2, 3)])
def test_any_name_of_a_variable_is_saved_and_loaded(plain, tmp_path, size):
    names = ["cell", "age", "period", "cohort", "draw", "chain", "observed", "draw_", "age_dim_0"]
    variables = {name: np.full((2, 200, *size), i) for i, name in enumerate(names)}
    fit = written(plain, np.full(64, -7.0), chains_of(plain).draws | variables, own_priors=("age",))
    fit = altered(fit, run=replace(fit.run, stan_includes={"a.stan": "// a"}))
    assert fit.to_arviz().posterior["age"].mean() == 1
    fit.save(tmp_path / "fit.nc")
    back = apcstan.load(tmp_path / "fit.nc")
    assert (back.run, back.own_priors) == (fit.run, ("age",))
    for name, values in chains_of(fit).draws.items():
        assert np.array_equal(chains_of(back).draws[name], values)


def test_replaced_priors_and_likelihoods_are_not_stated(plain, tmp_path):
    fit = written(plain, np.full(64, -7.0), own_likelihood=True, own_priors=("period",))
    page = apcstan.report(fit, tmp_path / "report.html").read_text()
    assert "period     as written" in repr(fit)
    assert "age        rw2" in repr(fit)
    assert "period: as written" in page
    assert "Poisson" not in page
    assert "poisson" not in repr(fit)


def test_the_priors_of_an_edit_saved_in_format_1_are_unverified(monkeypatch):
    contents = storage.read(ROOT / "tests" / "saved" / "v1_table.nc")
    monkeypatch.setattr(storage, "read", lambda path: contents)
    assert "ScaledBeta2" in repr(apcstan.load("shipped"))
    contents.details["run"]["stan_file"] = "mine.stan"
    assert "unverified" in (text := repr(apcstan.load("edited")))
    assert "ScaledBeta2" not in text


@pytest.mark.parametrize("family", ["poisson", "negbin", "normal"])
def test_with_its_own_likelihood_rates_do_not_go_back_to_the_counts(plain, family):
    fit = written(plain, -7 + 0.1 * NOISE[0, 0], own_likelihood=True, family=family)
    checks = replace(fit.diagnostics, dispersion=900.0)
    fit = altered(fit, draws={"log_rate": -7 + 1e-4 * NOISE}, diagnostics=checks)
    own = fit.rate_draws().to_numpy().mean(axis=0)
    np.testing.assert_allclose(own, np.exp(-7), rtol=0.002)


def test_other_parameters_are_listed_and_every_plot_is_drawn(trends, tmp_path):
    page = apcstan.report(apcstan.forecast(trends), tmp_path / "report.html").read_text()
    for text in (repr(trends), page):
        assert "trend[8]" in text
        assert "64 values" in text
        assert f"{chains_of(trends).draws['nu'].mean():.4g}" in text
    bare = altered(
        trends, draws={"log_rate": chains_of(trends).draws["log_rate"], "one": NOISE * 0}
    )
    for name in ("effects", "drift_fan", "areas", "traces", "rhat"):
        assert getattr(apcstan.plots, name)(bare).axes[0].lines


def test_stan_data_may_be_a_file(tmp_path):
    path = tmp_path / "extra.json"
    path.write_text('{"shock": [1, 2]}', encoding="utf-8-sig")
    assert execution.keywords({"stan_data": path}) == {"stan_data": {"shock": [1, 2]}}
    table = str(ROOT / "data" / "fertility_puerto_rico.csv")
    for flags, message in (
        (["--stan-data", "absent.json"], "no file absent.json"),
        (["--stan-data", "[1]"], "must be an object"),
        (["--stan-data", str(path), "--out", str(path), "--overwrite"], "already an input"),
    ):
        result = CliRunner().invoke(main, ["fit", table, *flags])
        assert result.exit_code == 2
        assert message in result.output


def test_the_command_writes_the_stan_data(tmp_path):
    table, out = ROOT / "data" / "fertility_puerto_rico.csv", tmp_path / "data.json"
    flags = ["--model", "ap", "--family", "negbin", "--out", str(out)]
    assert CliRunner().invoke(main, ["stan", "data", str(table), *flags]).exit_code == 0
    assert json.loads(out.read_text()) == apcstan.stan_data(table, "ap", family="negbin")
