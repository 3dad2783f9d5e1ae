"""Every kind of result answers to `apcstan.Result`, and means the same by each member."""

import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, misfitting
from scipy.special import expit

import apcstan

KINDS = ["fit", "interaction", "strata", "stratum", "total", "survey", "glm", "ridge"]


def respondents():
    rng, size = np.random.default_rng(1), 6000
    frame = pd.DataFrame({"age": rng.integers(20, 60, size), "income": rng.normal(50, 5, size)})
    frame["period"] = rng.choice(np.arange(1980, 2020, 5), size)
    eta = 0.03 * (frame["period"] - 2000) + 0.1 * (frame["income"] - 50)
    return frame.assign(y=rng.binomial(1, expit(eta)))


@pytest.fixture(scope="module")
def results(puerto_rico):
    options = {"family": "negbin", "method": "laplace", "seed": 1}
    frame = apcstan.datasets.puerto_rico()
    both = pd.concat([frame.assign(region="north"), frame.assign(region="south")])
    strata = misfitting(apcstan.fit, both, strata="region", draws=100, **options)
    return {
        "fit": misfitting(apcstan.fit, puerto_rico, **options),
        "interaction": apcstan.fit(puerto_rico, interaction=True, **options),
        "strata": strata,
        "stratum": strata.stratum("north"),
        "total": strata.total(),
        "survey": apcstan.regress(respondents(), "y", age_width=5, seed=1),
        "glm": apcstan.glm(puerto_rico, family="quasipoisson"),
        "ridge": apcstan.ridge(puerto_rico, 0.1),
    }


@pytest.mark.parametrize("kind", KINDS)
def test_curves_are_the_effects_as_arrays(results, kind):
    result = results[kind]
    assert isinstance(result, apcstan.Result)
    curves, effects = result.curves(), result.effects()
    assert ("intercept", *result.terms) == tuple(curves.estimate)
    np.testing.assert_allclose(np.hstack(list(curves.estimate.values())), effects["mean"])
    assert sum(curves.labels.values(), ("intercept",)) == tuple(effects["label"])
    np.testing.assert_allclose(np.hstack(list(curves.midpoints.values())), effects["midpoint"][1:])
    if curves.draws is None:
        sd = np.sqrt(curves.covariance.diagonal())
    else:
        sd = np.column_stack(list(curves.draws.values())).std(axis=0, ddof=1)
    np.testing.assert_allclose(sd, effects["sd"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_moved_trend_shows_in_the_curves_the_assumption_and_the_summary(results, kind):
    moved = results[kind].with_drift_share(0.25)
    curves = moved.curves()
    period, cohort = (
        np.polyfit(curves.midpoints[t], curves.estimate[t], 1)[0] for t in ("period", "cohort")
    )
    assert period / (period + cohort) == pytest.approx(0.25)
    assert moved.implied_drift_share == pytest.approx(0.25)
    assert "0.25" in moved.assumption
    assert moved.assumption in " ".join(moved.summary().split())
    assert repr(moved).startswith(moved.summary())
    assert moved.problems == results[kind].problems


@pytest.mark.parametrize("kind", ["fit", "survey", "glm"])
def test_curves_cannot_change_their_result(results, kind):
    curves = results[kind].curves()
    with pytest.raises(ValueError, match="read-only"):
        (curves.draws or curves.estimate)["age"][0] = 1
    with pytest.raises(TypeError, match="immutable"):
        curves.estimate["age"] = 0
    assert pickle.loads(pickle.dumps(curves)).labels == curves.labels


def test_a_model_without_cohorts_has_one_assumption_whatever_fits_it(puerto_rico):
    for result in (
        misfitting(apcstan.fit, puerto_rico, "ap", family="negbin", method="laplace", seed=1),
        apcstan.regress(respondents(), "y", terms="ap", age_width=5, seed=1),
        apcstan.glm(puerto_rico, "ap", family="quasipoisson"),
    ):
        assert result.assumption == "no cohort effect, so the whole drift is period"
        assert (result.terms, result.implied_drift_share) == (("age", "period"), None)


def test_survey_curves_add_up_to_the_prediction_at_a_covariates_mean():
    frame = respondents()
    options = {"covariates": "income", "interactions": {"period": "income"}, "age_width": 5}
    fit = apcstan.regress(frame, "y", terms="ap", age_degree=2, seed=1, **options)
    draws = fit.curves().draws
    person = pd.DataFrame({"age": [22], "period": [1980], "income": [frame["income"].mean()]})
    chance = expit(draws["intercept"] + draws["age"][:, 0] + draws["period"][:, 0]).mean()
    assert chance == pytest.approx(fit.predict(person)["mean"].item())


def test_problems_are_what_was_warned_of(puerto_rico):
    for make in (apcstan.glm, lambda table: apcstan.fit(table, method="laplace", seed=1)):
        with pytest.warns(apcstan.DispersionWarning) as caught:
            result = make(puerto_rico)
        assert result.problems == tuple(str(warning.message) for warning in caught)
    assert apcstan.glm(puerto_rico, method="nci").problems == ()
    short = {"family": "negbin", "interaction": True, "draws": 20, "seed": 1, "retry": False}
    fit = expecting(apcstan.ConvergenceWarning, apcstan.fit, puerto_rico, **short)
    assert fit.problems[0].startswith("The fit has not converged.")


def test_a_table_is_no_result(puerto_rico):
    assert not isinstance(puerto_rico, apcstan.Result)
