"""A generated quantity that is undefined, or fails, at some draws."""

import numpy as np
import pytest
import simulate
from conftest import edited
from edits import KIND_PRIOR
from scipy import stats

import apcstan

WAYS = pytest.mark.parametrize(
    "options", [{}, {"method": "laplace"}, {"as_written": True}], ids=["nuts", "laplace", "written"]
)
WITH_X = [
    ("  real intercept;", "  real intercept, x;"),
    ("\nmodel {", "\nmodel { x ~ std_normal();"),
]


def fit_generating(folder, statements, **options):
    path = edited(folder, "a", WITH_X, more=f"generated quantities {{\n{statements}\n}}")
    frame = simulate.table(4, 3, events=10, cohort_size=0)
    return apcstan.fit(frame, stan_file=path, prior=KIND_PRIOR, seed=1, **options)


@WAYS
def test_a_quantity_that_is_sometimes_nan_is_named_and_the_fit_has_converged(tmp_path, options):
    with pytest.warns(apcstan.ApcWarning, match=r"NaN or infinite in root \((4[7-9]|5[0-3])%\)"):
        fit = fit_generating(tmp_path, "real root = sqrt(x), twice = 2 * x;", **options)
    assert fit.diagnostics.ok
    assert "twice (" not in fit.diagnostics.undefined_problem
    (printed,) = (line.split() for line in repr(fit).splitlines() if line.startswith("  root"))
    assert float(printed[1].rstrip(",")) == pytest.approx(stats.halfnorm.expect(np.sqrt), abs=0.03)


@WAYS
def test_a_rare_overflow_loses_only_that_draw_of_what_depends_on_it(tmp_path, options):
    statements = """
      real before = normal_rng(x, 1);
      int<lower=0> far = poisson_log_rng(14 + normal_rng(0, 3));
      real half = far / 2.0;
      real after = 2 * x;"""
    with pytest.warns(apcstan.ApcWarning, match=r"in far \(.*half \(.*line \d+: poisson_log_rng"):
        fit = fit_generating(tmp_path, statements, **options)
    draws = fit.posterior
    assert fit.diagnostics.ok
    overflows = stats.norm.sf(np.log(2.0**30), 14, 3)
    assert float(np.isnan(draws["far"]).mean()) == pytest.approx(overflows, abs=0.006)
    np.testing.assert_array_equal(np.isnan(draws["half"]), np.isnan(draws["far"]))
    np.testing.assert_array_equal(draws["after"], 2 * draws["x"])
    assert np.isfinite(draws["before"]).all()
    fit.save(tmp_path / "fit.nc")
    assert repr(apcstan.load(tmp_path / "fit.nc")) == repr(fit)


@pytest.mark.parametrize(
    "statement",
    ["real odd = normal_rng(0, x - 0.5);", "real<lower=0> odd = x - 0.5;"],
    ids=["a random number", "a bound"],
)
def test_a_failure_at_most_draws_leaves_the_other_quantities_whole(tmp_path, statement):
    statements = f"""
      real before = 2 * x;
      {statement}
      vector[2] sound;
      for (i in 1:2) sound[i] = normal_rng(x, 1);"""
    with pytest.warns(apcstan.ApcWarning, match=r"NaN or infinite in odd \((6[7-9]|7[0-2])%\)\."):
        draws = fit_generating(tmp_path, statements).posterior
    np.testing.assert_array_equal(np.isnan(draws["odd"]), draws["x"] <= 0.5)
    np.testing.assert_array_equal(draws["before"], 2 * draws["x"])
    assert float(draws["sound"].std(skipna=False)) == pytest.approx(2**0.5, abs=0.06)


def test_a_batch_puts_the_word_in_each_row_and_raises_no_warning(tmp_path):
    path = edited(tmp_path, "a", WITH_X, more="generated quantities { real root = sqrt(x); }")
    frame = simulate.table(4, 3, events=10, cohort_size=0).assign(place="here")
    batch = apcstan.fit_many(frame, by="place", stan_file=path, workers=1, seed=1)
    assert "NaN or infinite in root" in batch.table["notes"][0]
