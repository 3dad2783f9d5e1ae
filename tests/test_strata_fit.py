"""Joint fits of simulated strata, against their truth."""

import numpy as np
import pytest
from scipy import stats
from simulate_strata import strata

import apcstan
from apcstan import InputError
from apcstan.files import bundled
from apcstan.models import confounding
from apcstan.models.bayesian import chains_of
from apcstan.models.fit import fit_view

QUICK = {"method": "laplace", "draws": 250, "seed": 1}
FRAME = strata({"a": 0, "b": 0.4, "c": -0.3, "d": 0.1}, coefficient=0.02)
DRIFTS = {"a": 0.01, "b": 0, "c": -0.01, "d": 0.02}


@pytest.fixture(scope="module")
def joint():
    return apcstan.fit(FRAME, strata="region", covariates=["smoke"], **QUICK)


def coefficient(fit, row=-1):
    return fit.effects(0.999).query("term == 'covariate'").iloc[row]


def test_a_known_coefficient_is_recovered_per_unit_with_or_without_strata(joint):
    alone = apcstan.fit(FRAME, where={"region": "b"}, covariates="smoke", **QUICK)
    for found in map(coefficient, (joint, alone)):
        assert found.label == "smoke"
        assert 0.015 < found.lower < 0.02 < found.upper < 0.025
    assert alone.strata == ()
    assert (alone.own_predictor, joint.own_predictor, joint.own_priors) == (False, False, ())


def test_a_category_is_compared_with_its_first_level():
    frame = strata({"a": 0})
    frame["law"] = np.where(frame.smoke > 50, "strict", "lax")
    frame["exposure"] *= np.where(frame.law == "strict", 2, 1)
    found = coefficient(apcstan.fit(frame, covariates="law", **QUICK))
    assert found.label == "law: strict"
    assert found.lower < -np.log(2) < found.upper < -0.5


def test_strata_and_a_covariate_without_effect_show_none():
    fit = apcstan.fit(
        strata(dict.fromkeys("abcde", 0)), strata="region", covariates="smoke", **QUICK
    )
    assert coefficient(fit).lower < 0 < coefficient(fit).upper
    assert float(abs(fit.posterior.level.mean(["chain", "draw"])).max()) < 0.02


def test_a_real_gap_between_two_sexes_is_kept():
    frame = strata({"f": 0, "m": 1.5}, {"f": 0.03, "m": -0.02}, exposure=2e4)
    fit = apcstan.fit(frame, strata="region", seed=1)
    assert fit.diagnostics.ok
    level = fit.posterior.level
    assert float((level.sel(stratum="m") - level.sel(stratum="f")).mean()) == pytest.approx(
        1.5, 0.05
    )
    for name in "fm":
        alone = apcstan.estimable(apcstan.glm(frame, where={"region": name})).net_drift
        assert abs(apcstan.estimable(fit.stratum(name)).net_drift.mean - alone.mean) < alone.sd


def test_intervals_cover_the_true_rates_of_a_late_stratum_and_of_the_rest():
    frame = strata(dict(enumerate(np.linspace(-0.4, 0.4, 8))))
    with pytest.warns(apcstan.DataWarning, match="18 cells"):
        fit = apcstan.fit(frame[(frame.region > 0) | (frame.year > 1990)], strata="region", **QUICK)
    rates, truth = fit.rates(), frame.sort_values(["region", "year", "age"]).truth.to_numpy()
    assert rates.columns[:2].tolist() == ["region", "age"]
    assert ((rates.lower < truth) & (truth < rates.upper)).mean() > 0.85
    assert np.abs(np.log(rates["mean"] / truth)).max() < 0.15
    assert fit.total().rates()["mean"].notna().all()


def test_a_stratum_without_events_gets_low_rates():
    frame = FRAME.assign(events=FRAME.events * (FRAME.region != "c"))
    frame.loc[frame.region == "c", "exposure"] = 10
    rates = apcstan.fit(frame, strata="region", covariates="smoke", **QUICK).stratum("c").rates()
    assert len(rates) == 36
    assert 0 < (rates["mean"] * rates.exposure).sum() < 3


def test_a_stratum_has_its_rows_of_the_joint_rates_and_its_effects_give_them(joint):
    own, rates = joint.stratum("b"), joint.rates().query("region == 'b'")
    assert np.allclose(own.rates()["mean"], rates["mean"])
    cells = np.arange(36)
    assert np.allclose(np.exp(chains_of(own).predictor(cells)).mean(axis=(0, 1)), rates["mean"])
    assert np.allclose(own.posterior.cohort_effect.mean("cohort"), 0, atol=1e-12)
    assert fit_view(own).shares_draws(fit_view(joint.stratum("a")))


def test_the_total_is_the_strata_added_up_by_exposure():
    frame = FRAME.assign(events=(FRAME.events * np.exp(np.sin(FRAME.index) / 3)).round())
    fit = apcstan.fit(frame, strata="region", family="negbin", **QUICK)
    rates = fit.rates().assign(expected=lambda r: r["mean"] * r.exposure)
    sums = rates.groupby(["period", "age"])[["expected", "events", "exposure"]].sum()
    assert np.allclose(fit.total().rates()["mean"], sums.expected / sums.exposure)
    own = [fit.stratum(name).rate_draws().values for name in fit.strata]
    added = sum(r * fit.stratum(n).table.exposure for r, n in zip(own, fit.strata, strict=True))
    assert np.allclose(fit.total().rate_draws().values, added / sums.exposure.to_numpy())
    assert abs(np.corrcoef(own[0][:, 0], own[1][:, 0])[0, 1]) < 0.2


def test_the_drift_share_moves_no_rate_and_holds_in_every_stratum(joint):
    moved = joint.with_drift_share(0.9)
    assert np.allclose(moved.rates()["mean"], joint.rates()["mean"], rtol=1e-10)
    for fit, share in ((joint, 0.5), (moved, 0.9)):
        assert fit.stratum("c").implied_drift_share == pytest.approx(share, abs=1e-9)
    assert joint.stratum("c").with_drift_share(0.9).effects().equals(moved.stratum("c").effects())


def test_the_shared_effects_are_never_taken_for_a_population(joint):
    with pytest.raises(InputError, match=r"stratum\('a'\), or fit.total"):
        apcstan.plots.drift_fan(joint)
    with pytest.raises(InputError, match="no stratum 'e'"):
        joint.stratum("e")


def test_arviz_gets_the_poisson_density_of_every_cell(joint):
    density = joint.to_arviz()["log_likelihood"]["events"]
    own = joint.stratum("d")
    mean = own.rate_draws(False).values[0] * own.table.exposure
    assert np.allclose(density[0, 0, -36:], stats.poisson.logpmf(own.table.events, mean))
    assert joint.posterior.age_deviation.dims == ("chain", "draw", "age", "stratum")


def test_a_fit_a_stratum_and_the_total_come_back_whole(joint, tmp_path):
    alone = apcstan.fit(FRAME, where={"region": "b"}, covariates="smoke", **QUICK)
    for i, fit in enumerate((joint, alone, joint.total(), joint.stratum("b"))):
        fit.save(tmp_path / f"{i}.nc")
        back = apcstan.load(tmp_path / f"{i}.nc")
        assert (type(back), repr(back)) == (type(fit), repr(fit))
        assert back.rates().equals(fit.rates())
    assert fit_view(back).shares_draws(fit_view(joint.stratum("a")))


def test_the_printed_fit_says_that_a_period_covariate_is_confounded():
    frame = FRAME.assign(tax=(FRAME.year - 1992.5) ** 2)
    fit = apcstan.fit(frame, strata="region", covariates=["tax", "smoke"], **QUICK)
    tax, smoke = (text for _, text in confounding.lines(chains_of(fit).stack))
    assert "100.0% of its variance" in tax
    assert "confounded" in tax
    assert "confounded" not in smoke
    assert "tax: the data can tell" in repr(fit)


@pytest.mark.parametrize(
    ("old", "new", "predictor", "own"),
    [
        ("level ~ normal(0,", "level ~ student_t(4, 0,", False, ("level",)),
        ("normal(0, drift_sd)", "normal(0, 2 * drift_sd)", False, ("drift",)),
        ("normal(0, coefficient_sd)", "normal(0, 0.1)", False, ("covariates",)),
        ("+= X * coefficient", "+= 2 * X * coefficient", True, ()),
    ],
)
def test_an_edited_copy_is_found_out_by_evaluation(tmp_path, old, new, predictor, own):
    text = (bundled("stan") / "strata.stan").read_text()
    assert old in text
    (path := tmp_path / "mine.stan").write_text(text.replace(old, new))
    frame = strata(dict(zip("abcd", (0, 0.4, -0.3, 0.1), strict=True)), DRIFTS, coefficient=0.02)
    fit = apcstan.fit(frame, strata="region", covariates="smoke", stan_file=path, **QUICK)
    assert (fit.own_predictor, fit.own_likelihood, fit.own_priors) == (predictor, False, own)
    truth = frame.query("region == 'b'").sort_values(["year", "age"]).truth
    assert np.allclose(fit.stratum("b").rates()["mean"], truth, rtol=0.2)


@pytest.mark.parametrize(
    "options",
    [{"family": "binomial"}, {"family": "normal"}, {"outcome": "truth"}, {"prior": "rw1"}],
)
def test_other_families_and_priors_follow_the_shipped_program(options):
    frame = strata({"a": 0, "b": 0.4}, exposure=1e6)
    frame["truth"] = np.log(frame.events / frame.exposure)
    fit = apcstan.fit(frame, strata="region", **options, **QUICK)
    assert (fit.own_predictor, fit.own_likelihood, fit.own_priors) == (False, False, ())
    gap = fit.posterior.level.diff("stratum").mean()
    assert float(gap) == pytest.approx(0.4, abs=0.03)
