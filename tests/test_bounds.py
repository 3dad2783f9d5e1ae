"""`sensitivity` of a fit: bounds with intervals, and the probability of the assumptions."""

import html
import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import expecting
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import apcstan
from apcstan.analysis import intersection
from apcstan.output.cli.main import main

QUICK = {"method": "laplace", "seed": 1, "draws": 500}
NO_FALL = "the age effect does not fall"
PERIOD_UP = "the period trend is not negative"
NEITHER_UP = ["the period trend is not positive", "the cohort trend is not positive"]
AGE_STEPS = [0.08, 0.06, 0.01, 0.05, 0.04]  # a year; the third is the least
COHORT_SLOPE = -0.02


def deaths(exposure=1e8):
    """Ages 50 to 55, with no period effect."""
    age, year = (values.ravel() for values in np.indices((6, 8)))
    log_rate = -7 + np.r_[0, np.cumsum(AGE_STEPS)][age] + COHORT_SLOPE * (year - age)
    events = np.random.default_rng(1).poisson(exposure * np.exp(log_rate))
    return pd.DataFrame(
        {"age": 50 + age, "year": 2000 + year, "events": events, "exposure": exposure}
    )


@pytest.fixture(scope="module")
def fit():
    return apcstan.fit(deaths(exposure=1e10), **QUICK)


@pytest.fixture(scope="module")
def survey():
    """The age effect is flat from 44, so the truth is on the edge of NO_FALL at 23 steps."""
    rng = np.random.default_rng(1)
    age = rng.integers(20, 68, 6000)
    year = rng.choice(np.arange(1990, 2011, 4), 6000)
    schooling = 0.05 * (year - age - 1955) + rng.normal(size=6000)
    y = 0.05 * np.minimum(age, 44) + COHORT_SLOPE * (year - age) + schooling + rng.normal(size=6000)
    rows = pd.DataFrame({"age": age, "year": year, "<b>s": schooling, "y": y})
    return apcstan.regress(rows, "y", family="normal", covariates="<b>s", **QUICK)


def slope_draws(fit, term):
    curves = fit.curves()
    return np.polyfit(curves.midpoints[term], curves.draws[term].T, 1)[0]


def test_the_bounds_are_those_worked_out_by_hand(fit):
    # The least age step can lose 0.01, which moves that much from the cohort trend to the period's.
    result = apcstan.sensitivity(fit, [NO_FALL, PERIOD_UP])
    age_slope = np.polyfit(range(6), np.r_[0, np.cumsum(AGE_STEPS)], 1)[0]
    expected = [[age_slope - 0.01, age_slope], [0, 0.01], [-0.03, -0.02]]
    np.testing.assert_allclose(result.bounds[["lowest", "highest"]], expected, atol=4e-4)
    assert result.bounds.loc["period", ["lowest", "lower"]].tolist() == [0, 0]
    assert result.probability == 1
    last_period = result.effects().query("label == '2007' and term == 'period'").iloc[0]
    assert last_period[["lowest", "mean", "highest"]].tolist() == pytest.approx(
        [0, 0.0175, 0.035], abs=2e-3
    )
    assert (
        last_period["lower"] < last_period["lowest"] < last_period["highest"] < last_period["upper"]
    )


def test_no_bound_depends_on_how_the_fit_split_the_trend(fit):
    first, second = (
        apcstan.sensitivity(fit.with_drift_share(share), [NO_FALL, PERIOD_UP]) for share in (0, 3)
    )
    pd.testing.assert_frame_equal(first.bounds, second.bounds, atol=1e-9)
    pd.testing.assert_frame_equal(first.effects(), second.effects(), atol=1e-9)


def test_one_limit_a_side_gives_the_share_and_the_quantile_of_the_draws(survey):
    common = slope_draws(survey, "period") + slope_draws(survey, "cohort")
    limit = float(np.quantile(common, 0.3).round(6))
    result = apcstan.sensitivity(survey, [PERIOD_UP, f"the cohort trend is at least {limit}"])
    assert result.probability == pytest.approx(np.mean(common >= limit), abs=1e-3)
    result = apcstan.sensitivity(survey, NEITHER_UP, prob=0.8)
    lower = result.bounds.loc["cohort", "lower"]
    assert np.mean(common < lower) == pytest.approx(0.1, abs=0.015)


def test_an_estimate_gets_the_wald_interval_and_a_table_its_probability():
    table = deaths(exposure=1e6)
    estimate = apcstan.glm(table).with_drift_share(0)
    curves = estimate.curves()
    weights = np.polyfit(curves.midpoints["cohort"], np.eye(13), 1)[0]
    slope = weights @ curves.estimate["cohort"]
    error = np.sqrt(weights @ curves.covariance[-13:, -13:] @ weights)
    lower = apcstan.sensitivity(estimate, NEITHER_UP).bounds.loc["cohort", "lower"]
    assert lower == pytest.approx(slope - 1.96 * error, abs=0.06 * error)
    rules = [PERIOD_UP, f"the cohort trend is at least {slope - error:.8f}"]
    assert apcstan.sensitivity(table, rules).probability == pytest.approx(
        stats.norm.cdf(1), abs=0.01
    )


def outcomes(unit=1.0):
    age, year = (values.ravel() for values in np.indices((4, 4)))
    y = 0.1 * age - 0.2 * year + np.random.default_rng(1).normal(0, 0.05, 16)
    return pd.DataFrame({"age": 20 + age, "year": 2000 + year, "y": unit * y})


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_small_table_gets_the_t_interval_in_any_unit(unit):
    estimate = apcstan.glm(outcomes(unit), outcome="y").with_drift_share(0)
    curves = estimate.curves()
    weights = np.polyfit(curves.midpoints["cohort"], np.eye(7), 1)[0]
    error = np.sqrt(weights @ curves.covariance[-7:, -7:] @ weights)
    bounds = apcstan.sensitivity(estimate, NEITHER_UP).bounds.loc["cohort"]
    assert (bounds["lowest"] - bounds["lower"]) / error == pytest.approx(
        stats.t.ppf(0.975, 4), rel=0.04
    )
    assert bounds["upper"] == 0


def test_random_effects_that_shrink_the_drift_draw_a_warning():
    women = apcstan.datasets.gss()
    fit = apcstan.ccrem(women, "kids", family="normal", age_width=8, draws=50, seed=1)
    with pytest.warns(apcstan.ApcWarning, match="shrink the steady trend"):
        assert "too narrow" in apcstan.sensitivity(fit, NEITHER_UP).problems[0]


def test_many_flat_steps_do_not_make_a_true_assumption_look_false(survey):
    result = apcstan.sensitivity(survey, [NO_FALL, PERIOD_UP])
    curves = survey.curves()
    least_step = np.diff(curves.draws["age"]).min(axis=1)
    assert np.mean(least_step + slope_draws(survey, "period") >= 0) < 0.01  # draw by draw, naively
    assert result.probability > 0.2
    # Without the covariate, the cohort trend would be +0.03.
    cohort = result.bounds.loc["cohort"]
    assert -0.04 < cohort["lower"] < COHORT_SLOPE < cohort["upper"] < -0.01
    assert "adjusted for <b>s" in repr(result)


def test_assumptions_that_the_truth_breaks_together_are_refused(survey):
    # The flat ages leave the cohort trend no room below -0.02. No single step shows that.
    with pytest.warns(
        apcstan.DataWarning, match=r'contradict the data.*not fall" \(from \d+ to \d+\)'
    ):
        result = apcstan.sensitivity(survey, [NO_FALL, "the cohort trend is at most -0.04"])
    assert result.probability < 0.05
    assert result.bounds.isna().all(axis=None)
    with pytest.raises(apcstan.InputError, match="no bounds to plot"):
        apcstan.plots.sensitivity(result)


def test_a_further_assumption_on_the_same_side_never_loosens_a_bound(survey):
    alone = apcstan.sensitivity(survey, NEITHER_UP[0])
    both = apcstan.sensitivity(survey, [NEITHER_UP[0], NO_FALL])
    age_and_period = slope_draws(survey, "age") + slope_draws(survey, "period")
    assert both.bounds.loc["age", "lowest"] == pytest.approx(age_and_period.mean())
    assert both.bounds.loc["age", "lower"] >= alone.bounds.loc["age", "lower"]
    advice = re.findall('"(the .*?)"', " ".join(repr(both).split()))
    assert len(advice) == 3
    for sentence in advice:
        closing = sentence.replace("A and B", "50 and 60")
        assert np.isfinite(apcstan.sensitivity(survey, [NEITHER_UP[0], closing]).bounds).all(
            axis=None
        )


def test_exact_limits_meet_or_clash_without_chance(fit):
    pinned = apcstan.sensitivity(fit, [PERIOD_UP, "the period trend is not positive"])
    assert pinned.probability == 1
    assert pinned.bounds.loc["period"].tolist() == [0, 0, 0, 0]
    with pytest.warns(apcstan.DataWarning, match="contradict"):
        clash = apcstan.sensitivity(fit, [PERIOD_UP, "the period trend is at most -0.001"])
    assert clash.probability == 0


def test_independent_equal_floors_are_eased_by_the_quantile_of_their_maximum():
    floors = np.random.default_rng(1).normal(size=(40_000, 10))
    lowest, highest, lower, upper = intersection.range_within([floors], [], 0.9, 1e-12)
    assert [lowest, lower] == pytest.approx(-stats.norm.ppf([0.5**0.1, 0.95**0.1]), abs=0.03)
    assert highest == upper == np.inf
    # They overlap a ceiling by 2 sds, which the greatest of 10 does by chance this often.
    clash = intersection.worst_clash(floors + 2, np.zeros((40_000, 1)), 1e-12)
    assert clash.probability == pytest.approx(1 - stats.norm.cdf(2) ** 10, abs=0.01)


@given(st.integers(0, 999), st.floats(-3, 3))
def test_an_interval_holds_its_bounds_and_they_never_cross(seed, overlap):
    rng = np.random.default_rng(seed)
    floors, ceilings = (
        rng.normal(rng.normal(shift, 1, count), rng.lognormal(size=count), (200, count))
        for shift, count in ((overlap, rng.integers(1, 6)), (0, rng.integers(1, 6)))
    )
    lowest, highest, lower, upper = intersection.range_within([floors], [ceilings], 0.95, 1e-12)
    assert lower < lowest <= highest + 1e-9 < upper


def test_a_stratum_and_a_total_are_bounded_and_strata_together_are_not():
    both = pd.concat([deaths().assign(place="a"), deaths(3e8).assign(place="b")])
    fit = apcstan.fit(both, strata="place", **QUICK)
    for part in (fit.stratum("a"), fit.total()):
        bounds = apcstan.sensitivity(part, NEITHER_UP).bounds
        assert bounds.loc["period", "lowest"] == pytest.approx(COHORT_SLOPE, abs=2e-3)
    with pytest.raises(apcstan.InputError, match=r"stratum\("):
        apcstan.sensitivity(fit, NEITHER_UP)


def test_what_cannot_be_bounded_is_refused(fit):
    with pytest.raises(apcstan.InputError, match="no cohort effect"):
        apcstan.sensitivity(apcstan.glm(deaths(), "ap"), NO_FALL)
    with pytest.raises(apcstan.InputError, match=r"fitted already\. Leave out family="):
        apcstan.sensitivity(fit, NO_FALL, family="poisson")
    with pytest.raises(apcstan.InputError, match="no sound standard errors"):
        apcstan.sensitivity(apcstan.ridge(deaths()), NO_FALL)
    saturated = outcomes().query("age < 23 and year < 2003")[1:]
    with pytest.raises(apcstan.InputError, match="fits every cell exactly"):
        apcstan.sensitivity(
            expecting(apcstan.DataWarning, apcstan.glm, saturated, outcome="y"), NO_FALL
        )
    with pytest.raises(apcstan.InputError, match="no intervals"):
        apcstan.sensitivity(deaths(), NO_FALL, prob=0.9)
    with pytest.raises(apcstan.InputError, match="no age '70'"):
        apcstan.sensitivity(fit, f"{NO_FALL} between 50 and 70")


def test_the_plot_draws_the_bounds_in_percent(fit):
    result = pickle.loads(pickle.dumps(apcstan.sensitivity(fit, [NO_FALL, PERIOD_UP])))
    trends, _, period, _ = apcstan.plots.sensitivity(result).axes
    cohort_bar = trends.patches[-1]
    ends = [cohort_bar.get_x(), cohort_bar.get_x() + cohort_bar.get_width()]
    assert ends == pytest.approx(100 * np.expm1([-0.03, -0.02]), abs=0.04)
    assert period.lines[1].get_ydata()[-1] == pytest.approx(0.035, abs=2e-3)


def report_text(result, folder):
    page = apcstan.report(result, folder / "bounds.html").read_text("utf-8")
    assert "<b>" not in page
    return html.unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2]))


def test_the_report_on_rare_events_gives_the_bounds(fit, tmp_path):
    text = report_text(apcstan.sensitivity(fit, [NO_FALL, PERIOD_UP]), tmp_path)
    assert "up or flat across calendar years (period) and down across generations" in text
    assert "Rates are per 100,000" in text
    bounds = re.search(r"Cohort +(-[\d.]+)% to (-[\d.]+)%", text).groups()
    assert list(map(float, bounds)) == pytest.approx([-2.96, -1.98], abs=0.04)


def test_the_report_on_a_survey_claims_no_direction_that_is_open(survey, tmp_path):
    text = report_text(apcstan.sensitivity(survey, "the cohort trend is at most 0.01"), tmp_path)
    assert "do not settle which way" in text
    assert "at most +0.01 a year" in text
    assert "no data could contradict them" in text
    assert "6,000 respondents, taken as independent" in text


def test_the_command_bounds_a_file_and_places_its_fit_among_the_estimators(tmp_path):
    deaths(exposure=1e10).to_csv(tmp_path / "d.csv", index=False)
    start = ["sensitivity", str(tmp_path / "d.csv"), "--method=laplace", "--draws=100", "--seed=1"]

    def written(*flags):
        result = CliRunner().invoke(main, [*start, *flags])
        assert result.exit_code == 0, result.stderr
        return pd.read_csv(io.StringIO(result.stdout), index_col=0)

    bounds = written("--assume", NO_FALL, "--assume", PERIOD_UP)
    assert bounds.loc["cohort", ["lowest", "highest"]].tolist() == pytest.approx(
        [-0.03, -0.02], abs=4e-4
    )
    estimators = written("--drift-share=0.25")
    assert estimators.loc["this fit", "period_slope"] == pytest.approx(-0.005, abs=1e-4)
    refusals = {
        "Write one like": ["--assume=age is nice"],
        "Leave out --prob": ["--prob=0.5"],
        "Leave out --drift-share": ["--assume", NO_FALL, "--drift-share=1"],
        "all three terms": ["--model=ap"],
    }
    for message, flags in refusals.items():
        assert message in CliRunner().invoke(main, [*start, *flags]).stderr
