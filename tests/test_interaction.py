"""`interaction=True`: its posterior, and all that takes its result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import simulate
from click.testing import CliRunner
from conftest import ROOT, assert_same_posterior, edited, expecting, outside, real_table
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import apcstan
from apcstan import plots
from apcstan.models import preparation, table_constraints
from apcstan.models.model_choice import choose_model
from apcstan.output.cli.main import main
from apcstan.sampling import Options

QUICK = {"interaction": True, "method": "laplace", "draws": 250, "seed": 1}
SLOPES = np.array([-3, -1, 0.5, -2, -2.5, 1]) / 100  # which no sum of effects has


def own_trends(seed=0, exposure=1e7, **columns):
    """Six ages, each with one of `SLOPES`, over ten periods."""
    row, column = np.indices((6, 10)).reshape(2, -1)
    rate = np.exp(-6 + 0.3 * row + SLOPES[row] * 5 * (column - 4.5))
    cells = pd.DataFrame({"age": 20 + 5 * row, "period": 1960 + 5 * column, "truth": rate})
    events = np.random.default_rng(seed).poisson(exposure * rate)
    cells = cells.assign(events=events.astype(float), exposure=exposure, **columns)
    return cells.sort_values(["period", "age"], ignore_index=True)


@pytest.fixture(scope="module")
def fit():
    return apcstan.fit(own_trends(), family="negbin", **QUICK)


def rw2_covariance(count, sd):
    """Of a second-order walk whose level and slope are as good as free."""
    differences = np.diff(np.eye(count), 2, axis=0)
    line = np.vander(np.arange(count) - (count - 1) / 2, 2)
    return sd**2 * linalg.pinv(differences.T @ differences) + 100 * line @ line.T


def test_with_known_sds_the_rates_are_those_of_gaussian_conditioning(engine):
    """The periods skip ten years, so that the walk's steps differ, and one cell is missing."""
    years = np.array([1960, 1965, 1970, 1985, 1990, 1995])
    row, column = (index.ravel() for index in np.meshgrid(np.arange(4), np.arange(6)))
    y = np.random.default_rng(0).normal(size=24) + 0.03 * row * (years[column] - 1980)
    y[9] = np.nan
    labels = [f"{year}-{year + 4}" for year in years[column]]
    cells = pd.DataFrame({"age": 20 + 5 * row, "period": labels, "score": y})
    sds = {"age": 0.5, "period": 1e-3, "cohort": 1e-3, "noise": 0.6, "interaction": 0.2}
    prior = {f"{name}_precision": (1e4, 1e4, sd**-2) for name, sd in sds.items()}
    options = {"interaction": True, "prior": prior, "seed": 1, "engine": engine}
    found = expecting(apcstan.DataWarning, apcstan.fit, cells, outcome="score", **options).rates()

    centring = np.eye(6) - 1 / 6
    walk = centring @ np.minimum.outer(years, years) @ centring * sds["interaction"] ** 2
    time = years[column] - years.mean()
    covariance = (
        rw2_covariance(4, sds["age"])[np.ix_(row, row)]
        + np.outer(time, time)
        + walk[np.ix_(column, column)] * (row[:, None] == row)
    )
    seen = ~np.isnan(y)
    gain = covariance[:, seen] @ linalg.inv(covariance[np.ix_(seen, seen)] + 0.36 * np.eye(23))
    sd = np.sqrt(np.diag(covariance - gain @ covariance[seen]))
    assert np.abs((found["mean"] - gain @ y[seen]) / sd).max() < 0.08
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 3.92, sd, rtol=0.08)


@pytest.mark.parametrize("name", ["fertility_puerto_rico", "lung_denmark", "colon", "usa"])
def test_real_tables_converge_at_the_defaults(name):
    if name == "colon":
        table = apcstan.read(outside("series/canc_colon_nor_m.csv"))
    elif name == "usa":
        table = apcstan.read(outside("series/fert_usa.csv"), age_width=5, periods=(1970, 2014))
    else:
        table = real_table(name)
    fit = apcstan.fit(table, family="negbin", interaction=True, seed=1, progress=False)
    assert (fit.diagnostics.ok, fit.diagnostics.divergences, fit.run.notes) == (True, 0, ())
    assert fit.diagnostics.dispersion == pytest.approx(1, abs=0.1)


def test_laplace_agrees_with_nuts_also_where_the_overdispersion_nears_zero(interaction_fit):
    quick = apcstan.fit(interaction_fit.table, family="negbin", **QUICK | {"draws": 1000})
    for name in ("overdispersion_sd", "interaction_sd"):
        ours, exact = (np.log(fit.posterior[name]) for fit in (quick, interaction_fit))
        assert_same_posterior(ours, exact, within=0.2)
    assert_same_posterior(quick.posterior["interaction"], interaction_fit.posterior["interaction"])


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "normal"])
def test_local_drifts_are_the_true_slopes_in_every_family(family):
    fit = apcstan.fit(own_trends(), family=family, **QUICK)
    assert (fit.own_predictor, fit.own_likelihood, fit.own_priors) == (False, False, ())
    drifts = apcstan.estimable(fit).local_drift["mean"]
    np.testing.assert_allclose(drifts, 100 * np.expm1(SLOPES), atol=0.05)


def test_the_net_drift_is_as_unsure_as_a_mean_of_the_ages_slopes(fit):
    """Projecting the rates would give it the sd of their counting noise, under a tenth of this."""
    net = apcstan.estimable(fit).net_drift
    assert net.lower < 100 * SLOPES.mean() < net.upper
    assert 0.25 < net.sd / (100 * SLOPES.std(ddof=1) / np.sqrt(6)) < 1


def test_the_effects_and_the_interaction_add_up_to_the_rates(fit):
    posterior, cells = fit.posterior, fit.rates()
    np.testing.assert_allclose(cells["mean"], own_trends()["truth"], rtol=0.03)
    np.testing.assert_allclose(posterior["interaction"].mean("period"), 0, atol=1e-12)
    cell = cells.iloc[17]
    place = {term: cell[term] for term in ("age", "period", "cohort")}
    parts = posterior.sel(place)
    names = ["intercept", "age_effect", "period_effect", "cohort_effect", "interaction"]
    assert float(np.exp(sum(parts[name] for name in names)).mean()) == pytest.approx(cell["mean"])


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_centring_the_interaction_changes_no_rate(seed):
    model, choice = choose_model(apcstan.read(own_trends()), {"interaction": True})
    prepared = preparation.prepare(choice, model.data, model.guesses, Options(seed=1))
    constraints = table_constraints.of_table(model, prepared)
    points = np.random.default_rng(seed).normal(size=(1, 3, len(prepared.start)))
    variables = prepared.variables_at(points, constraints.names)
    centred = variables
    for constraint in constraints.members:
        centred = centred | constraint.move(centred)
    np.testing.assert_allclose(centred["interaction"].mean(axis=2), 0, atol=1e-12)
    np.testing.assert_allclose(model.predictor(centred), model.predictor(variables), atol=1e-12)


@settings(max_examples=5)
@given(st.floats(-1, 2))
def test_no_drift_share_changes_a_rate_or_a_drift(fit, share):
    moved = fit.with_drift_share(share)
    np.testing.assert_allclose(moved.rates()["mean"], fit.rates()["mean"], rtol=1e-9)
    ours, before = (apcstan.estimable(one).to_frame()["mean"] for one in (moved, fit))
    np.testing.assert_allclose(ours, before, rtol=1e-6, atol=1e-9)


def test_a_covariate_is_recovered_and_kept_out_of_the_local_drifts():
    cells = own_trends()
    exposed = np.random.default_rng(1).normal(size=60) + (cells["period"] - 1980) / 20
    cells = cells.assign(smog=exposed, exposure=cells["exposure"] * np.exp(-0.2 * exposed))
    fit = apcstan.fit(cells, covariates="smog", family="negbin", **QUICK)
    assert fit.effects()["mean"].iloc[-1] == pytest.approx(0.2, abs=0.02)
    drifts = apcstan.estimable(fit).local_drift["mean"]
    np.testing.assert_allclose(drifts, 100 * np.expm1(SLOPES), atol=0.1)

    last = cells.tail(6)
    ahead = apcstan.forecast(fit, 1, covariates="last", damping=1).rates()["mean"]
    expected = last["truth"] * np.exp(0.2 * last["smog"] + 5 * SLOPES)
    np.testing.assert_allclose(ahead, expected, rtol=0.05)


def test_contrasts_have_the_interaction(fit):
    flat = own_trends().assign(events=1e4)
    found = apcstan.contrast(fit, apcstan.fit(flat, method="laplace", draws=250, seed=1))
    np.testing.assert_allclose(found.local_drift["mean"], 100 * np.expm1(SLOPES), atol=0.05)
    np.testing.assert_allclose(found.rate_ratio["mean"], 1e3 * own_trends()["truth"], rtol=0.03)


@pytest.mark.parametrize("start", ["auto", "observed"])
def test_a_forecast_of_few_events_far_from_the_effects_starts_at_their_rate(start):
    """One age has no events until its registration begins, and then 6 a period."""
    age, period = np.indices((7, 24)).reshape(2, -1)
    events = np.where(
        age != 3, 3000 * np.exp(0.3 * np.sin(age + period * age / 8)), 6 * (period >= 14)
    )
    cells = pd.DataFrame({"age": 20 + age, "period": 2000 + period, "events": events.round()})
    fit = expecting(apcstan.ApcWarning, apcstan.fit, cells.assign(exposure=1e5), **QUICK)
    ahead = expecting(apcstan.ApcWarning, apcstan.forecast, fit, 1, start=start, seed=1)
    assert 3e-5 < ahead.rates(observed=False)["median"][3] < 12e-5


def test_a_forecast_carries_on_each_ages_trend_and_the_program_its_walk(fit):
    last = own_trends().tail(6)["truth"]
    ahead = apcstan.forecast(fit, 1, damping=1).rates()
    np.testing.assert_allclose(ahead["mean"], last * np.exp(5 * SLOPES), rtol=0.04)

    by_program = apcstan.forecast(fit, 1, method="model").rates(observed=False)
    width = np.log(by_program["upper"] / by_program["lower"]) / 3.92
    assert (width > np.sqrt(5) * float(fit.posterior["interaction_sd"].mean())).all()
    assert (np.abs(np.log(by_program["mean"].to_numpy() / last)) < 3 * width.to_numpy()).all()


def test_it_is_saved_and_pickled_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for copy in (apcstan.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        assert copy.rates().equals(fit.rates())
        assert copy.diagnostics.persistence == fit.diagnostics.persistence


def test_the_saved_file_of_format_3_has_its_interaction():
    saved = apcstan.load(ROOT / "tests" / "saved" / "v3_interaction.nc")
    assert "with an interaction" in saved.summary()
    drifts = apcstan.estimable(saved).local_drift["mean"]
    np.testing.assert_allclose(drifts, 100 * np.expm1(SLOPES), atol=0.05)


def test_the_lexis_plot_and_the_report_show_it(fit, negbin_fit, tmp_path):
    shown = plots.lexis(fit, "interaction").axes[0].collections[0].get_array()
    means = fit.posterior["interaction"].mean(["chain", "draw"])
    np.testing.assert_allclose(shown, means.to_numpy().ravel())
    page = apcstan.report(fit, tmp_path / "r.html").read_text("utf-8")
    assert "the interaction on the Lexis diagram" in page
    assert "was edited" not in page
    with pytest.raises(apcstan.InputError, match="interaction=True"):
        plots.lexis(negbin_fit, "interaction")


def test_an_edited_copy_needs_no_option_and_its_changed_prior_is_noticed(fit, tmp_path):
    change = (
        "interaction_sd ~ scaled_beta2(interaction_precision)",
        "interaction_sd ~ normal(0, 1)",
    )
    path = edited(tmp_path, "interaction", [change])
    mine = apcstan.fit(
        own_trends(), family="negbin", stan_file=path, **QUICK | {"interaction": False}
    )
    assert (mine.own_predictor, mine.own_priors) == (False, ("walks",))
    np.testing.assert_allclose(mine.rates()["mean"], fit.rates()["mean"], rtol=0.01)


def test_commands_take_the_flag(tmp_path):
    own_trends().drop(columns="truth").to_csv(tmp_path / "t.csv", index=False)
    flags = [str(tmp_path / "t.csv"), "--interaction"]
    quick = ["--method", "laplace", "--draws", "100", "--seed", "1"]
    for command in (["fit"], ["forecast"], ["report", "--out", str(tmp_path / "r.html")]):
        result = CliRunner().invoke(main, [*command, *flags, *quick])
        assert result.exit_code == 0, result.output
        assert "with an interaction" in result.stderr
    assert "interaction_precision" in CliRunner().invoke(main, ["stan", "data", *flags]).stdout
    refusal = CliRunner().invoke(main, ["compare", *flags])
    assert refusal.exit_code == 2
    assert "takes no --interaction" in refusal.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "area"}, "fit a stratum alone with where="),
        ({"model": "ap", "where": {"area": "N"}}, 'works with model="apc"'),
        ({"stan_file": ROOT / "stan" / "apc.stan", "where": {"area": "N"}}, "would ignore"),
        ({"interaction": "age", "where": {"area": "N"}}, "True or False"),
    ],
)
def test_what_cannot_have_an_interaction_is_refused(options, message):
    cells = pd.concat([own_trends(area="N"), own_trends(area="S")])
    with pytest.raises(apcstan.InputError, match=message):
        apcstan.fit(cells, **QUICK | options)


@pytest.mark.parametrize(("periods", "advice"), [(50, 'Use method="laplace"'), (130, "Use wider")])
def test_too_large_a_table_is_refused_with_the_limit(periods, advice):
    with pytest.raises(apcstan.InputError, match=f"4,000 values by NUTS.*{advice}"):
        apcstan.fit(simulate.table(100, periods, width=1), interaction=True)
