import json
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, expecting
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit

import apcstan
from apcstan.analysis.evidence import evidence

QUICK = {"method": "laplace", "draws": 100, "seed": 1}


def frame(
    seed, size=1e7, noise=0.0, period=0.0, cohort=0.0, ages=range(30, 85, 5), years=None, level=-10
):
    """Age and a drift, with waves of the given heights."""
    rng = np.random.default_rng(seed)
    age, year = (v.ravel() for v in np.meshgrid(ages, years or range(1980, 2020, 5)))
    eta = level + 0.09 * age - 0.02 * (year - 2000) + rng.normal(0, noise, len(age))
    eta += period * np.cos(year / 4) + cohort * np.cos((year - age) / 6)
    mean = size * (np.exp(eta) if level == -10 else expit(eta))
    events = rng.poisson(mean) if level == -10 else rng.binomial(int(size), mean / size)
    return pd.DataFrame({"age": age, "period": year, "events": events * 1.0, "exposure": size})


def rates(cells):
    return cells[["age", "period"]].assign(rate=cells["events"] / cells["exposure"])


def outcome(cells):
    values = cells[["age", "period"]].assign(score=np.log(cells["events"]) - 8)
    return apcstan.read(values, outcome="score")


def holed(cells):
    events = cells["events"].mask(cells["age"] == 45, 0.0)
    return cells.assign(events=events.mask(cells.index % 13 == 5))


KINDS = {
    "national, with noise": ("poisson", {"noise": 0.03}, None),
    "negative binomial": ("negbin", {"noise": 0.05, "size": 1e6}, None),
    "binomial": ("binomial", {"noise": 0.03, "size": 1e5, "level": -5}, None),
    "rates alone": ("normal", {"size": 1e5}, rates),
    "outcome": ("normal", {"noise": 0.03}, outcome),
    "uneven ages": ("poisson", {"noise": 0.03, "ages": [0, 1, *range(5, 60, 5)]}, None),
    "single years": ("poisson", {"noise": 0.03, "years": range(2000, 2016)}, None),
    "missing cells and an empty age": ("poisson", {"noise": 0.03}, holed),
}


def p_values(cells, family="poisson"):
    table = cells if isinstance(cells, apcstan.Table) else None
    table = table or expecting(apcstan.DataWarning, apcstan.read, cells)
    return evidence(table, family)["p"].to_numpy()


@pytest.mark.calibration
@pytest.mark.parametrize("kind", KINDS)
def test_a_bend_is_found_where_it_is_and_seldom_elsewhere(kind):
    family, options, change = KINDS[kind]

    def p(seed, **waves):
        return p_values((change or pd.DataFrame)(frame(seed, **options, **waves)), family)

    periods = np.array([p(seed, period=0.3) for seed in range(8)])
    cohorts = np.array([p(seed, cohort=0.3) for seed in range(8, 16)])
    assert max(periods[:, 0].max(), cohorts[:, 1].max()) < 0.01
    assert np.sum(np.r_[periods[:, 1], cohorts[:, 0]] < 0.01) <= 1


@pytest.mark.calibration
def test_noise_in_proportion_to_the_rate_leaves_p_uniform():
    """One dispersion for all cells would not: the counts here span a factor of several hundred."""
    p = np.array([p_values(frame(seed, noise=0.03)) for seed in range(100)])
    assert min(stats.kstest(column, "uniform").pvalue for column in p.T) > 0.01


def test_tables_with_empty_cohorts_are_tested_and_invent_nothing():
    tables = [frame(seed, size=100) for seed in range(20)]
    assert sum((t.groupby(t.period - t.age).events.sum() == 0).any() for t in tables) > 15
    assert (np.array([p_values(table) for table in tables]) > 0.01).all()
    assert p_values(frame(0, size=300, period=1.0))[0] < 0.01


def test_expected_counts_give_the_likelihood_ratio_that_an_optimiser_finds():

    cells = frame(0, size=1e5)
    cells["events"] = 200 * np.exp(0.1 * np.cos(cells["period"] / 4))
    x = pd.get_dummies(pd.DataFrame({"a": cells.age, "c": cells.period - cells.age}).astype(str))
    x, y = x.to_numpy(float), cells["events"].to_numpy()

    def deviance(theta):
        mean = 200 * np.exp(x @ theta)
        return 2 * np.sum(y * np.log(y / mean) - y + mean), 2 * (mean - y) @ x

    expected = optimize.minimize(deviance, np.zeros(x.shape[1]), jac=True).fun
    found = evidence(apcstan.read(cells), "poisson")
    assert found["df"].tolist() == [8 - 2, 18 - 2]
    assert found["statistic"].tolist() == pytest.approx([expected / 6, 0], rel=2e-3, abs=1e-6)


def test_exact_rates_show_no_bend_in_their_rounding():
    cells = frame(0)[["age", "period"]]
    cells["rate"] = np.exp(-10 + 0.09 * cells["age"] - 0.02 * (cells["period"] - 2000))
    assert (p_values(cells, "normal") > 0.5).all()


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(-0.05, 0.05), st.floats(0.01, 100))
def test_a_drift_or_a_unit_in_the_exposure_changes_no_evidence(seed, drift, unit):
    cells = frame(seed, noise=0.03, period=0.02)
    moved = cells.assign(exposure=1e7 * unit * np.exp(drift * (cells["period"] - 2000)))
    np.testing.assert_allclose(p_values(moved), p_values(cells), rtol=1e-2)


@pytest.mark.parametrize(
    ("waves", "verdict"),
    [
        ({}, "neither"),
        ({"period": 0.1}, "period"),
        ({"cohort": 0.1}, "cohort"),
        ({"period": 0.3, "cohort": 0.1}, "period"),
        ({"period": 0.1, "cohort": 0.3}, "cohort"),
    ],
)
def test_the_verdict_names_the_term_that_bends_most(waves, verdict):
    result = apcstan.compare(frame(1, size=1e6, **waves), **QUICK)
    assert result.verdict == verdict
    assert repr(result).startswith(f"Verdict: {verdict}")
    assert (result.evidence["p"] < 0.01).tolist() == [term in waves for term in result.area.index]


def test_a_table_with_no_cell_to_spare_says_that_it_cannot_tell(tmp_path):
    cells = frame(0, noise=0.03, ages=[40, 45, 50], years=[2000, 2005, 2010])
    cells.loc[1, "events"] = np.nan
    with pytest.warns(apcstan.ApcWarning) as caught:
        result = apcstan.compare(cells, **QUICK)
    assert any("too few cells" in str(warning.message) for warning in caught)
    assert result.verdict == "neither"
    assert result.evidence["p"].isna().all()
    assert "too small to tell" in apcstan.report(result, tmp_path / "r.html").read_text("utf-8")


def test_a_batch_decides_again_what_another_rule_decided(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "saved" / "v1_compared", tmp_path / "out")
    (record,) = out.glob("level-*.json")
    assert json.loads(record.read_text())["row"]["verdict"] == "mixed"
    options = {"out": out, "compare": True, "keep_fits": False, "workers": 1, **QUICK}
    cells = frame(1, size=1e6).assign(place="Level")
    batch = apcstan.fit_many(cells, **options)
    assert (batch.resumed, batch.table["verdict"].tolist()) == (0, ["neither"])
    assert apcstan.fit_many(cells, **options).resumed == 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("apcstan.analysis.verdict.RULE", "another")
        assert apcstan.fit_many(cells, **options).resumed == 0
