"""The verdict where change differs by age, and the rival accounts that decide it."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting, outside
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from scipy.special import expit

import apcstan
from apcstan import plots
from apcstan.analysis import verdict
from apcstan.analysis.merging import merge_cells
from apcstan.analysis.rivals import cohort_lead, rank_rivals
from apcstan.models.bilinear import Bilinear

QUICK = {"method": "laplace", "draws": 100, "seed": 1}
TRUTHS = {
    "age trends": "neither",
    "Lee-Carter": "period",
    "postponement": "period",
    "loaded cohort": "cohort",
}


def table(kind, ages=range(15, 50, 5), years=range(1950, 2020, 5), size=2e6, noise=0.01, seed=0):
    rng = np.random.default_rng(seed)
    start, year = (values.ravel() for values in np.meshgrid(ages, years))
    age = start + np.tile(np.diff([*ages, 2 * ages[-1] - ages[-2]]), len(years)) / 2
    loading = (age - 10) / 20
    log_rate = -3.5 - ((age - 28) / 12) ** 2
    if kind == "postponement":
        log_rate = -3.5 - ((age - 26 - 4 * expit((year - 1985) / 4)) / 9) ** 2
    else:
        courses = {
            "age trends": (year - 1950) / 60,
            "Lee-Carter": expit((year - 1985) / 4),
            "loaded cohort": expit((year - age - 1952) / 4),
        }
        log_rate -= 0.8 * loading * courses[kind]
    exposure = np.round(size * np.exp(0.4 * np.sin((year - age) / 3)))  # cohorts differ in size
    events = rng.poisson(exposure * np.exp(log_rate + rng.normal(0, noise, len(age))))
    return pd.DataFrame({"age": start, "period": year, "events": events, "exposure": exposure})


def decided(cells, family="poisson", **options):
    read = expecting(apcstan.DataWarning, apcstan.read, cells, **options)
    return verdict.by_rivals(rank_rivals(read, family))


@pytest.mark.parametrize("kind", TRUTHS)
def test_the_verdict_is_right_where_the_additive_model_sees_cohorts(kind):
    result = apcstan.compare(table(kind), family="negbin", **QUICK)
    assert result.verdict == TRUTHS[kind]
    assert result.evidence["p"]["cohort"] < 0.01
    text = " ".join(repr(result).split())
    assert "the best by BIC has a steady trend for each age" in text
    assert "The additive models fit badly" in text


FORMS = {
    "binomial": lambda kind: decided(table(kind), "binomial"),
    "normal counts": lambda kind: decided(table(kind), "normal"),
    "rates": lambda kind: decided(
        table(kind).eval("rate = events / exposure")[["age", "period", "rate"]], "normal"
    ),
    "outcome": lambda kind: decided(
        table(kind).eval("y = log(events / exposure)")[["age", "period", "y"]],
        "normal",
        outcome="y",
    ),
    "missing cells": lambda kind: decided(table(kind).drop(index=range(3, 98, 11))),
    "single years": lambda kind: decided(table(kind, range(15, 50), range(1952, 2020))),
    "single years, some missing": lambda kind: decided(
        table(kind, range(15, 50), range(1952, 2020)).drop(index=range(3, 2380, 17))
    ),
    "five by one": lambda kind: decided(table(kind, years=range(1950, 2020))),
    "five by three": lambda kind: decided(table(kind, years=range(1964, 2010, 3))),
    "uneven ages": lambda kind: decided(table(kind, [15, 18, 20, 25, 30, 35, 40, 45])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_family_and_grid_gets_the_same_verdicts(form):
    assert {kind: FORMS[form](kind) for kind in TRUTHS} == TRUTHS


def test_puerto_rico_is_cohort_by_the_lead_that_a_separate_program_finds(comparison):
    """Its figures are 40, 369 for the additive model, and 21 without the oldest ages."""
    rivals = comparison.rivals
    assert rivals.columns.tolist() == ["side", "parameters", "bic"]
    assert rivals["side"].value_counts().to_dict() == {
        "period": 4,
        "cohort": 4,
        "both": 2,
        "neither": 2,
    }
    assert cohort_lead(rivals) == pytest.approx(40, abs=2)
    assert rivals["bic"]["period + cohort"] == pytest.approx(369, rel=0.03)
    younger = apcstan.read(apcstan.datasets.puerto_rico(), ages=(15, 39))
    assert cohort_lead(rank_rivals(younger, "poisson")) == pytest.approx(21, abs=2)


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("fert_usa", "period"),
        ("fert_swe", "period"),
        ("fert_jpn", "period"),
        ("canc_lung_usa_m", "cohort"),
        ("canc_cervix_gbr", "cohort"),
        ("mort_ew_m", "cohort"),
    ],
)
def test_registered_series_get_the_verdicts_of_that_program(name, answer):
    assert decided(outside(f"series/{name}.csv"), age_width=5, period_width=5) == answer


def test_parameters_are_counted_as_algebra_counts_them(comparison):
    ages, periods, cohorts = 7, 14, 20
    counts = comparison.rivals["parameters"]
    assert counts["drift"] == ages + 1
    assert counts["period + cohort"] == ages + periods + cohorts - 3
    # A curve shares its level and slope with the age trends, and its scale with the loadings.
    assert counts["age trends + loaded period"] == 2 * ages + (periods - 2) + (ages - 1)
    # A parabola in cohort is one in period, plus age trends.
    assert counts["age trends + period + cohort"] == 2 * ages + periods + cohorts - 5


def test_with_equal_weights_the_product_is_the_first_singular_vectors():
    values = np.random.default_rng(0).normal(size=(6, 9)) + np.outer(range(6), np.sin(range(9)))
    row, column = np.indices(values.shape).reshape(2, -1)
    ages, times = np.eye(6)[row], np.eye(9)[column]
    model = Bilinear(values.ravel(), np.ones(54), ages / 3, ages, times)
    singular = linalg.svdvals(values - values.mean(axis=1, keepdims=True))
    assert model.fit(np.ones(6)).squares == pytest.approx(np.sum(singular[1:] ** 2), rel=1e-4)


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(-0.05, 0.05), st.floats(1, 100))
def test_a_drift_or_a_unit_in_the_exposure_changes_no_bic(seed, drift, unit):
    cells = table("Lee-Carter", seed=seed)
    moved = cells.assign(
        exposure=cells["exposure"] * unit * np.exp(drift * (cells["period"] - 1985))
    )
    ours, theirs = (rank_rivals(apcstan.read(one), "poisson")["bic"] for one in (moved, cells))
    np.testing.assert_allclose(ours, theirs[ours.index], rtol=1e-3, atol=0.05)


def test_a_merged_cell_has_the_mean_rate_and_the_printout_says_so():
    cells = table("Lee-Carter", range(15, 50), range(1960, 2000))
    (merged, *_), _ = merge_cells(apcstan.read(cells))
    first = cells.query("age < 20 and period < 1965")
    assert len(merged) == 7 * 8
    assert merged.value[0] == pytest.approx((first["events"] / first["exposure"]).mean())
    assert merged.exposure[0] == pytest.approx(25**2 / (1 / first["exposure"]).sum())
    result = apcstan.compare(table("Lee-Carter", years=range(1970, 2000)), family="negbin", **QUICK)
    assert "merged: periods into 5-year groups" in " ".join(repr(result).split())


def test_triangles_get_the_lead_of_their_squares():
    squares, triangles = (
        rank_rivals(apcstan.read(outside(f"data/{name}.csv")), "poisson")
        for name in ("lung_denmark", "lung_denmark_triangles")
    )
    assert cohort_lead(triangles) == pytest.approx(cohort_lead(squares), rel=0.15)
    assert "triangles into squares" in triangles.attrs["note"]


def cohort_wave(ages, years, size):
    age, year = (values.ravel() for values in np.meshgrid(ages, years))
    rate = np.exp(-7 + 0.04 * age + 0.2 * np.sin((year - age) / 5))
    events = np.random.default_rng(0).poisson(size * rate)
    return pd.DataFrame({"age": age, "period": year, "events": events, "exposure": size})


@pytest.mark.parametrize(
    ("ages", "years", "size"),
    [
        (range(20, 57), range(1970, 2007), 1e6),  # with years left over from the groups
        (range(20, 80, 5), range(2000, 2011), 1e8),  # too short to merge
        (range(20, 40, 5), range(1980, 2000, 5), 1e7),  # too small to measure the noise
    ],
)
def test_a_precise_additive_table_is_left_to_the_tests(ages, years, size):
    assert decided(cohort_wave(ages, years, size)) is None


def test_one_year_more_or_less_hardly_moves_the_lead():
    path = outside("series/canc_breast_jpn.csv")
    tables = [apcstan.read(path, periods=years) for years in [(1950, 2000), (1950, 1999)]]
    whole, cut = (cohort_lead(rank_rivals(one, "poisson")) for one in tables)
    assert whole == pytest.approx(cut, abs=10)


@pytest.mark.parametrize("size", [30, 300])
def test_few_events_leave_the_verdict_to_the_tests(size):
    assert {decided(table("age trends", size=size, seed=seed)) for seed in range(10)} <= {
        None,
        "neither",
    }


@pytest.mark.parametrize(
    ("leads", "answer"), [((0, 10.5), "period"), ((9.5, 0), "mixed"), ((11, 0), "cohort")]
)
def test_a_side_must_lead_by_over_ten(comparison, leads, answer):
    rivals = comparison.rivals.assign(bic=100.0)
    rivals.loc[["age trends + period", "age trends + cohort"], "bic"] = leads
    assert verdict.by_rivals(rivals) == answer
    rivals.loc["period + cohort", "bic"] = -1
    assert verdict.by_rivals(rivals) is None


def test_a_larger_deviance_with_more_terms_is_explained(comparison):
    world = apcstan.datasets.world_fertility()
    result = apcstan.compare(world, where={"place": "Japan"}, family="negbin", **QUICK)
    deviance = result.table["deviance"]
    assert deviance["ap"] > deviance["a"] or deviance["apc"] > deviance[["ap", "ac"]].min()
    assert "yet a larger deviance. The deviance is the Poisson one" in " ".join(
        repr(result).split()
    )
    assert "larger deviance" not in " ".join(repr(comparison).split())


def test_the_plot_and_the_report_give_the_lead(comparison, interaction_fit, negbin_fit, tmp_path):
    lead = f"{cohort_lead(comparison.rivals):.0f}"
    panel = plots.rivals(comparison).axes[0]
    assert panel.get_title(loc="left") == f"Cohort leads period by {lead}"
    names = [label.get_text() for label in panel.get_yticklabels()]
    shown = {names[int(y)]: x for line in panel.lines for x, y in line.get_xydata()}
    assert shown == comparison.rivals["bic"].to_dict()

    page = apcstan.report(comparison, tmp_path / "r.html", fit=interaction_fit).read_text("utf-8")
    assert f"by calendar years by {lead} points" in page
    assert "fit badly" in page
    assert "too narrow" not in page
    assert f"interval {apcstan.estimable(interaction_fit).net_drift.lower:.2f} to" in page
    with pytest.raises(apcstan.InputError, match="goes with the result of compare"):
        apcstan.report(negbin_fit, tmp_path / "other.html", fit=interaction_fit)


@pytest.mark.parametrize(
    ("answer", "cohort_bic", "cohort_p", "count"),
    [("period", 86, 0, 1), ("cohort", 86, 0, 0), ("period", 395, 0, 0), ("period", 86, 0.5, 0)],
)
def test_a_verdict_by_size_that_the_rivals_oppose_has_a_caution(
    answer, cohort_bic, cohort_p, count
):
    rivals = pd.DataFrame(
        {"side": ["both", "cohort", "period"], "bic": [0, cohort_bic, 400]},
        index=["period + cohort", "cohort", "period"],
    )
    evidence = pd.DataFrame({"p": [0, cohort_p]}, index=["period", "cohort"])
    cautions = verdict.opposed_cautions(rivals, evidence, answer)
    assert len(cautions) == count
    assert all("cohort account leads the best period account by 314" in text for text in cautions)
