"""Draws are moved onto a constraint only where the program has it, and allows the move."""

import numpy as np
import pandas as pd
import pytest
import simulate
from conftest import edited, expecting
from edits import AGES, RELEASED, RELEASED_APC, YEARS, counts, gompertz, slope_of

import apcstan

SHARE = "(1 - drift_share) * period_slope - drift_share * cohort_slope ~ normal(0, constraint_sd);"
MEANS = "[mean(age_effect), mean(period_effect), mean(cohort_effect)] ~"
QUICK = {"method": "laplace", "seed": 1}


def fit_edit(folder, frame, *changes, **options):
    return apcstan.fit(frame, stan_file=edited(folder, RELEASED_APC, changes), **QUICK | options)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.parametrize("drift", [0, -0.0005, -0.007, -0.03])
def test_a_cohort_slope_held_at_zero_stays_there_whatever_the_drift(tmp_path, drift, method):
    change = (SHARE, "cohort_slope ~ normal(0, constraint_sd);")
    fit = fit_edit(tmp_path, counts(gompertz(drift), 1e6), change, method=method)
    assert fit.drift_share is None
    assert "split by the program" in repr(fit)
    assert slope_of(fit, "cohort").mean() == pytest.approx(0, abs=1e-4)
    assert slope_of(fit, "cohort").std() == pytest.approx(0.001, rel=0.1)
    assert slope_of(fit, "period").mean() == pytest.approx(drift, abs=2e-4)


def test_a_looser_share_keeps_the_doubt_that_it_states(tmp_path):
    looser = SHARE.replace("constraint_sd", "3 * constraint_sd")
    fit = fit_edit(tmp_path, counts(gompertz(-0.01), 1e6), (SHARE, looser))
    assert slope_of(fit, "cohort").std() == pytest.approx(0.003, rel=0.1)


def test_a_further_prior_on_the_split_is_not_overruled(tmp_path):
    """With the share's own prior, of the same sd, it puts the cohort slope half way to 0."""
    change = (SHARE, f"{SHARE} cohort_slope ~ normal(0, 0.001);")
    fit = fit_edit(tmp_path, counts(gompertz(-0.008), 1e6), change)
    assert slope_of(fit, "cohort").mean() == pytest.approx(-0.002, abs=1e-4)
    assert fit.drift_share is None


@pytest.mark.parametrize("sd", ["constraint_sd", "0.001", "0.0001"])
def test_the_shipped_share_is_met_exactly_however_its_sd_is_written(tmp_path, sd):
    change = (SHARE, SHARE.replace("constraint_sd", sd))
    fit = fit_edit(tmp_path, counts(gompertz(-0.01), 1e6), change, drift_share=0.25)
    assert (fit.drift_share, fit.run.notes) == (0.25, ())
    np.testing.assert_allclose(slope_of(fit, "cohort"), 3 * slope_of(fit, "period"), atol=1e-12)


def test_a_reference_period_stays_at_zero_and_the_other_effects_are_centred(tmp_path):
    change = (MEANS, "[mean(age_effect), period_effect[1], mean(cohort_effect)] ~")
    fit = fit_edit(tmp_path, counts(gompertz(-0.0002), 1e8), change)
    reference = fit.posterior["period_effect"].values[..., 0]
    assert reference.mean() == pytest.approx(0, abs=1e-4)
    assert reference.std() == pytest.approx(0.001, rel=0.1)
    np.testing.assert_allclose(fit.posterior["age_effect"].mean("age"), 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore::apcstan.ConvergenceWarning")  # the run is short
def test_every_draw_of_an_ordered_age_effect_is_in_order(tmp_path):
    rate = np.exp(-5 + 0.002 * np.maximum(AGES[:, None] - 50, 0) ** 2) * np.ones(len(YEARS))
    change = ("vector[A] age_effect", "ordered[A] age_effect")
    options = {"method": "nuts", "chains": 2, "draws": 300, "retry": False}
    fit = fit_edit(tmp_path, counts(rate, 1e4), change, **options)
    assert (np.diff(fit.posterior["age_effect"]) > 0).all()
    np.testing.assert_allclose(fit.rates()["mean"], rate.T.ravel(), rtol=0.15)


@pytest.mark.filterwarnings("ignore::apcstan.ConvergenceWarning")  # chains diverge at the wall
def test_no_draw_is_moved_to_where_the_program_rejects_it(tmp_path):
    wall = 'if (period_effect[P] > period_effect[1]) reject("a rise");'
    frame = counts(gompertz(-0.0001), 1e4)
    fit = fit_edit(tmp_path, frame, (SHARE, SHARE + wall), method="nuts", chains=2, retry=False)
    effect = fit.posterior["period_effect"].values
    assert (effect[..., -1] <= effect[..., 0]).all()


def test_a_move_that_is_rejected_at_only_a_few_draws_is_not_made(tmp_path):
    wall = 'if (x > 2.8 && abs(period_slope - cohort_slope) < 1e-12) reject("exactly");'
    changes = [
        ("real intercept;", "real intercept, x;"),
        (SHARE, f"{SHARE} x ~ std_normal(); {wall}"),
    ]
    fit = fit_edit(tmp_path, counts(gompertz(-0.01), 1e6), *changes)
    assert np.abs(slope_of(fit, "period") - slope_of(fit, "cohort")).min() > 1e-12
    assert fit.drift_share == 0.5
    assert "the effects are as sampled" in fit.run.notes[0]


def test_effects_that_the_program_derives_are_moved_as_parameters_are(tmp_path):
    frame = simulate.table(events=5000)
    changes = [
        ("vector[P] period_effect;", "vector[P] steps;"),
        (
            "  vector[N] log_rate",
            "  vector[P] period_effect = cumulative_sum(steps);\nvector[N] log_rate",
        ),
    ]
    fit = fit_edit(tmp_path, frame, *changes)
    shipped = apcstan.fit(frame, **QUICK)
    assert fit.drift_share == 0.5
    np.testing.assert_allclose(slope_of(fit, "cohort"), slope_of(fit, "period"), atol=1e-12)
    np.testing.assert_allclose(fit.effects()["sd"], shipped.effects()["sd"], rtol=0.1)


def test_a_program_without_an_intercept_keeps_its_share(tmp_path):
    changes = [
        ("  real intercept;\n", ""),
        ("intercept + age_effect", "age_effect"),
        ("intercept ~", "mean(age_effect) ~"),
        (MEANS, "[mean(period_effect), mean(cohort_effect)] ~"),
    ]
    frame = simulate.table(events=5000)
    fit = fit_edit(tmp_path, frame, *changes)
    assert fit.drift_share == 0.5
    np.testing.assert_allclose(slope_of(fit, "cohort"), slope_of(fit, "period"), atol=1e-12)
    np.testing.assert_allclose(fit.rates()["mean"], frame["truth"], rtol=0.05)


def test_a_stratums_own_constraint_is_kept_beside_the_shared_share(tmp_path):
    women = counts(gompertz(-0.01), 1e6).assign(sex="f")
    frame = pd.concat([women, counts(gompertz(-0.014), 1e6, seed=1).assign(sex="m")])
    old = "(1 - drift_share) * period_slopes - drift_share * cohort_slopes ~"
    path = edited(tmp_path, RELEASED / "strata.stan", [(old, "cohort_slopes ~")])
    fit = apcstan.fit(frame, strata="sex", shared_exposure=False, stan_file=path, **QUICK)
    assert fit.drift_share == 0.5
    female, male = (slope_of(fit.stratum(sex), "cohort").mean() for sex in "fm")
    assert female - male == pytest.approx(0, abs=2e-4)


def test_a_survey_program_without_the_share_does_not_claim_it(tmp_path, women):
    options = {"age_width": 4, "prior": "rw2", "seed": 1}
    shipped = apcstan.regress(women, "many", **options)
    change = ("slope_priors * effect ~ std_normal();", "slope_priors * effect ~ normal(0, 4);")
    path = edited(tmp_path, "regression", [change])
    fit = apcstan.regress(women, "many", stan_file=path, **options)
    assert (shipped.drift_share, fit.drift_share) == (0.5, None)
    assert "split by the program" in fit.assumption


@pytest.mark.parametrize(
    "options",
    [
        {"prior": {"constraint_sd": 1.0}},
        {"prior": {"constraint_sd": 1e-6}},
        {"prior": {"intercept_sd": 0.001, "intercept_mean": -7}},
        {"interaction": True, "family": "negbin"},
        {"prior_only": True, "prior": {"precision": (5, 5, 100)}},
    ],
    ids=str,
)
def test_a_shipped_program_meets_its_constraints_under_any_priors(options):
    fit = expecting(apcstan.ApcWarning, apcstan.fit, simulate.table(), **QUICK | options)
    assert fit.drift_share == 0.5
    np.testing.assert_allclose(slope_of(fit, "cohort"), slope_of(fit, "period"), atol=1e-10)
    np.testing.assert_allclose(fit.posterior["age_effect"].mean("age"), 0, atol=1e-10)
