import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import expecting, misfitting, real_table
from hypothesis import given
from hypothesis import strategies as st

import apcstan


def glm(table, *args, **kwargs):
    return expecting(apcstan.DispersionWarning, apcstan.glm, table, *args, **kwargs)


def plane(drift=0.02, bend=0.0):
    """Exact rates: 0.001 at age 42.5 in 1982.5, rising 5% a year of age and `drift` a year."""
    frame = simulate.table(9, 9)
    rate = 1e-3 * np.exp(0.05 * (frame["age"] - 40) + drift * (frame["period"] - 1980))
    return frame.assign(events=rate * frame["exposure"] * np.exp(bend * (frame["period"] == 1970)))


@pytest.mark.parametrize(
    ("name", "drift"), [("lung_denmark", 3.277), ("fertility_puerto_rico", -2.702)]
)
def test_net_drift_at_the_maximum_likelihood_fit(name, drift):
    functions = misfitting(apcstan.estimable, glm(real_table(name)))
    assert functions.net_drift.mean == pytest.approx(drift, abs=5e-4)


def test_posterior_net_drift_of_lung_cancer_is_near_that():
    fit = expecting(apcstan.DispersionWarning, apcstan.fit, real_table("lung_denmark"), seed=1)
    assert misfitting(apcstan.estimable, fit).net_drift.mean == pytest.approx(3.277, abs=0.05)


@pytest.mark.parametrize("model", ["apc", "ap", "ac", "ad"])
def test_a_plane_gives_its_closed_forms(model):
    found = apcstan.estimable(glm(plane(), model), reference_period=1960)
    years = 5 * np.arange(9)
    expected = {
        "local_drift": 100 * np.expm1(0.02) + 0 * years,
        "period_rate_ratio": np.exp(0.02 * years),
        "cohort_rate_ratio": np.exp(0.02 * 5 * (np.arange(17) - 4)),
        "fitted_trend": 1e-3 * np.exp(0.02 * (years - 20)),
        "cross_sectional_age": 1e-3 * np.exp(0.05 * (years - 20) - 0.4),
        "longitudinal_age": 1e-3 * np.exp(0.07 * (years - 20) - 0.4),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(found, name)["mean"], values, rtol=1e-6, err_msg=name)


def test_second_differences_find_a_spike():
    bends = apcstan.estimable(glm(plane(bend=0.1))).second_differences.query("term == 'period'")
    np.testing.assert_allclose(bends["mean"], [0.1, -0.2, 0.1, 0, 0, 0, 0], atol=1e-6)


def test_wald_tests_of_deviations_are_the_f_tests_of_a_normal_model(ontario):
    fit = glm(ontario)
    wald, nested = apcstan.estimable(fit).tests, fit.tests
    assert wald["df"].tolist() == [1, 12, 5, 18, 6, 19, 14]  # as in the NCI's tool
    for term, other in (("period", "cohort"), ("cohort", "period")):
        expected = nested.loc[f"{term} curvature, given {other}", "p"]
        assert wald.loc[f"{term} deviations = 0", "p"] == pytest.approx(expected, rel=1e-5, abs=0)


@given(st.floats(-2, 3))
def test_the_drift_share_changes_nothing(small_fit, share):
    moved = small_fit.with_drift_share(share)
    for analysis in (
        lambda f: apcstan.estimable(f).to_frame(),
        lambda f: apcstan.forecast(f).rates(),
    ):
        pd.testing.assert_frame_equal(analysis(moved), analysis(small_fit), rtol=1e-7, atol=1e-10)


@pytest.fixture(scope="module", params=[{}, {"period_width": 10}, {"prior": "rw1"}])
def small_fit(request):
    frame = simulate.table(5, 7, noise=0.1)
    return apcstan.fit(frame, family="negbin", method="laplace", draws=50, seed=1, **request.param)


def test_two_populations_are_contrasted():
    first, second = (apcstan.fit(plane(drift), seed=1) for drift in (0.03, 0.01))
    found = apcstan.contrast(first, second)
    assert found.net_drift.mean == pytest.approx(100 * (np.exp(0.03) - np.exp(0.01)), abs=0.01)
    sds = [apcstan.estimable(fit).net_drift.sd for fit in (first, second)]
    assert found.net_drift.sd == pytest.approx(np.hypot(*sds), rel=0.1)
    ratios = found.rate_ratio.query("period == '2000-2004'")["mean"]
    np.testing.assert_allclose(ratios, np.exp(0.4), rtol=0.01)
    assert apcstan.contrast(glm(plane(0.03)), second).local_drift["lower"].min() > 1


def test_maximum_entropy_models_rates_as_they_stand_so_its_drift_is_a_difference():
    frame = simulate.table(9, 9)
    frame["events"] = frame["exposure"] * (0.3 + 0.002 * (frame["period"] - 1980))
    found = apcstan.estimable(apcstan.max_entropy(frame))
    assert (found.net_drift.mean, found.drift_unit) == (pytest.approx(0.002), "a year")
