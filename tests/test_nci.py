import numpy as np
import pandas as pd
import pytest
from conftest import misfitting, outside, real_table
from scipy import stats

import apcstan


def test_holford_period_deviations_have_the_p_value_of_the_nci_tool():
    fit = apcstan.glm(outside("layouts/nci_Holford1983Biometrics.csv"), method="nci")
    assert round(apcstan.estimable(fit).tests["p"]["period deviations = 0"], 2) == 0.19


def test_danish_lung_net_drift_is_that_of_the_nci_tool():
    fit = apcstan.glm(real_table("lung_denmark"), method="nci")
    assert misfitting(apcstan.estimable, fit).net_drift.mean == pytest.approx(3.255, abs=0.0005)


@pytest.mark.parametrize(("noise", "scaled"), [(0.1, True), (0.005, False)])
def test_the_wald_test_is_weighted_least_squares_scaled_by_at_least_one(noise, scaled):
    age, period = (part.ravel() for part in np.mgrid[40:75:5, 1970:2000:5])
    events = np.round(20 * age * np.random.default_rng(1).lognormal(0, noise, len(age)))
    frame = pd.DataFrame({"age": age, "period": period, "events": events, "exposure": 1e5})

    def squares(*factors):
        root = np.sqrt(events)
        x = np.hstack([pd.get_dummies(f) for f in factors]) * root[:, None]
        y = np.log(events / 1e5) * root
        return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)

    full = squares(age, period, period - age)
    dispersion = full / ((7 - 2) * (6 - 2))
    assert (dispersion > 1) == scaled
    p = stats.chi2.sf((squares(age, period - age) - full) / max(1, dispersion), 6 - 2)
    fit = apcstan.glm(frame, method="nci")
    assert apcstan.estimable(fit).tests["p"]["period deviations = 0"] == pytest.approx(p)
    assert fit.tests["p"]["period curvature, given cohort"] == pytest.approx(p)


def test_no_events_count_as_a_tenth_with_a_warning():
    age, period = (part.ravel() for part in np.mgrid[40:60:5, 1970:1990:5])
    events = np.where(period - age == 1915, 0, 50)  # the one cell of the first cohort
    frame = pd.DataFrame({"age": age, "period": period, "events": events, "exposure": 1e5})
    with pytest.warns(apcstan.DataWarning, match="taken as 0.1 in 1 cell"):
        rates = apcstan.glm(frame, method="nci").rates()["mean"]
    assert rates.min() / rates.max() == pytest.approx(0.1 / 50)


def test_rates_alone_are_refused(ontario):
    with pytest.raises(apcstan.InputError, match="events and exposure"):
        apcstan.glm(ontario, method="nci")
