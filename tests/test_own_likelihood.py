"""Where the likelihood is the program's own, nothing goes back to the raw counts."""

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import edited
from edits import RELEASED, RELEASED_APC, YEARS, counts

import apcstan
from apcstan.output.reporting import forecast as forecast_words
from apcstan.output.reporting import words

AGES = np.arange(15, 50, 5)
TRUTH = 0.16 * np.exp(-(((AGES[:, None] - 25) / 9) ** 2) / 2 - 0.012 * (YEARS - 1950))
LATER = TRUTH[:, -1:] * np.exp(-0.012 * np.array([5, 10]))
# The share of births that were registered, which fails at both ends.
REGISTERED = np.where((YEARS < 1970) | (YEARS == 2015), 0.7, 1)
CORRECTION = [
    ("\ndata {", "\ndata {\n  vector[14] registered;"),
    ("family, exposure,", "family, exposure .* registered[period[observed]],"),
]


@pytest.fixture(scope="module", params=["poisson", "negbin"])
def fit(request, tmp_path_factory):
    return apcstan.fit(
        counts(TRUTH * REGISTERED, 1e5, AGES),
        family=request.param,
        stan_file=edited(tmp_path_factory.mktemp("program"), RELEASED_APC, CORRECTION),
        stan_data={"registered": REGISTERED},
        seed=1,
    )


def test_the_total_fertility_rate_is_that_of_all_births(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for result in (fit, apcstan.load(tmp_path / "fit.nc")):
        total = apcstan.total_fertility_rate(result)["mean"]
        np.testing.assert_allclose(total, 5 * TRUTH.sum(axis=0), rtol=0.015)


def test_no_misfit_or_dispersion_is_measured_on_the_counts(fit):
    assert fit.own_likelihood
    assert np.isnan([fit.diagnostics.dispersion, fit.diagnostics.persistence]).all()
    assert "misfit" not in repr(fit)


def test_the_forecast_goes_on_from_the_corrected_rates(fit):
    ahead = apcstan.forecast(fit, 2)
    rates = ahead.rates()
    np.testing.assert_allclose(rates["median"], LATER.T.ravel(), rtol=0.06)
    assert (rates["upper"] / rates["lower"]).max() < 1.6
    assert ahead.shocks == ()
    last_rate = fit.rates().query("period == '2015-2019'")["mean"].max()
    assert f"against {words.figure(last_rate)}" in forecast_words.by_age(ahead)[0]
    with pytest.raises(apcstan.InputError, match="raw counts"):
        apcstan.forecast(fit, 2, start="observed")


def test_the_programs_own_forecast_takes_no_noise_from_the_counts(fit):
    rates = apcstan.forecast(fit, 1, method="model").rates()
    np.testing.assert_allclose(rates["median"], LATER[:, 0], rtol=0.04)
    assert (rates["upper"] / rates["lower"]).max() < 1.3


def test_a_forecast_keeps_the_programs_own_overdispersion(tmp_path):
    change = ("family, exposure,", "family, exposure / 2,")
    frame = simulate.table(10, 12, events=1e5, noise=0.2)
    path = edited(tmp_path, RELEASED_APC, [change])
    fit = apcstan.fit(frame, family="negbin", stan_file=path, method="laplace", seed=1)
    ahead = apcstan.forecast(fit, 1)
    noise = np.log(ahead.rate_draws() / ahead.rate_draws(observed=False))
    assert float(noise.std()) == pytest.approx(0.2, abs=0.04)


def test_strata_and_their_total_are_corrected_too(tmp_path):
    places = {"north": 1.0, "south": 1.5}
    frame = pd.concat(
        counts(level * TRUTH * REGISTERED, 1e5 * level, AGES, seed).assign(place=place)
        for seed, (place, level) in enumerate(places.items())
    )
    options = {"stan_data": {"registered": REGISTERED}, "method": "laplace", "seed": 1}
    path = edited(tmp_path, RELEASED / "strata.stan", CORRECTION)
    fit = apcstan.fit(frame, strata="place", stan_file=path, **options)
    total = apcstan.total_fertility_rate(fit.total())["mean"]
    np.testing.assert_allclose(total, 5 * TRUTH.sum(axis=0) * 3.25 / 2.5, rtol=0.015)
    south = apcstan.forecast(fit, 2).stratum("south").rates()
    np.testing.assert_allclose(south["median"], 1.5 * LATER.T.ravel(), rtol=0.06)
    assert apcstan.report(fit, tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("change", "stan_data"),
    [
        (("family, exposure,", "family, exposure .* share,"), {"share": [0.9] * 8 + [1] * 56}),
        (("y ~ cells", "y ./ share ~ cells"), {"share": [0.9] * 8 + [1] * 56}),
        (("y ~ cells", "(y + share) ~ cells"), {"share": [0] * 62 + [30, 0]}),
        (("family, exposure,", "family, exposure + share,"), {"share": [2e4] * 64}),
    ],
    ids=["exposure", "events", "late events", "people missed"],
)
def test_a_correction_for_each_observed_cell_is_seen(tmp_path, change, stan_data):
    changes = [("vector[M] y, exposure;", "vector[M] y, exposure, share;"), change]
    path = edited(tmp_path, RELEASED_APC, changes)
    fit = apcstan.fit(
        simulate.table(), stan_file=path, stan_data=stan_data, method="laplace", seed=1
    )
    assert (fit.own_likelihood, fit.own_priors) == (True, ())


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial", "normal"])
@pytest.mark.parametrize(
    "change",
    [
        ("  real intercept;", "  real<upper=log(max(abs(y)))> intercept;"),
        ("  real intercept;", "  real<lower=-20, upper=-5 + max(y ./ (1 + exposure))> intercept;"),
        ("normal(intercept_mean, intercept_sd)", "normal(log(abs(sum(y))) - 16, 1)"),
        ("normal(intercept_mean, intercept_sd)", "normal(log(abs(y[2])) - 12, 0.5)"),
    ],
    ids=["a bound", "a bound by the rates", "a prior", "a prior by one cell"],
)
def test_a_bound_or_a_prior_that_depends_on_the_data_is_no_new_likelihood(tmp_path, change, family):
    frame = simulate.table()
    if family == "normal":
        change = (change[0], change[1].replace("max(y ./ (1 + exposure))", "mean(exp(y))"))
    path = edited(tmp_path, RELEASED_APC, [change])
    fit = apcstan.fit(frame, stan_file=path, family=family, method="laplace", seed=1)
    assert not fit.own_likelihood
    assert 0.5 < fit.diagnostics.dispersion < 1.5


def test_a_correction_is_seen_in_a_program_that_takes_every_cell_as_observed(tmp_path):
    def fit_with(share):
        changes = [("exposure, log_rate[observed]", f"{share} * exposure, log_rate")]
        changes.append(("normal(intercept_mean, intercept_sd)", "normal(0, 5)"))
        path = edited(tmp_path, RELEASED_APC, changes)
        return apcstan.fit(simulate.table(), stan_file=path, method="laplace", seed=1)

    assert (fit_with(0.9).own_likelihood, fit_with(1.0).own_likelihood) == (True, False)


def test_a_forecast_has_the_noise_of_a_program_that_names_it_otherwise(tmp_path):
    changes = [
        ("  real intercept;", "  real intercept; real<lower=0> shape;"),
        (
            "y ~ cells(family, exposure, log_rate[observed], noise_sd);",
            "y ~ negbin_rate(exposure / 2, log_rate[observed], shape); shape ~ lognormal(3, 2);",
        ),
    ]
    frame = simulate.table(14, 16, events=1e4, noise=0.2)
    path = edited(tmp_path, RELEASED_APC, changes)
    ahead = apcstan.forecast(apcstan.fit(frame, stan_file=path, method="laplace", seed=1), 1)
    noise = np.log(ahead.rate_draws() / ahead.rate_draws(observed=False))
    assert float(noise.std()) == pytest.approx(0.2, abs=0.04)


def test_a_student_t_likelihood_of_log_rates_can_be_forecast(tmp_path):
    old = "y ~ cells(family, exposure, log_rate[observed], noise_sd);"
    path = edited(tmp_path, RELEASED_APC, [(old, "y ~ student_t(4, log_rate, noise_sd[1]);")])
    fit = apcstan.fit(counts(TRUTH, 1e5, AGES), family="normal", stan_file=path, seed=1)
    np.testing.assert_allclose(
        apcstan.forecast(fit, 2).rates()["median"], LATER.T.ravel(), rtol=0.06
    )
