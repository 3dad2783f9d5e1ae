"""An edited program whose posterior has several peaks."""

import numpy as np
import pytest
import simulate
from conftest import ROOT, edited
from edits import AGES, YEARS, counts

import apcstan

WAVE = """
data {{
  int N, M, A, P;
  array[N] int age, period;
  vector[P] period_midpoint;
  array[M] int observed, y;
  vector[M] exposure;
}}
parameters {{ vector[A] level; real size; {declaration} }}
transformed parameters {{
  vector[P] wave = exp(-0.5 * square((period_midpoint - ({year})) / 6));
  vector[N] log_rate = level[age] + size * wave[period];
}}
model {{
  y ~ poisson_log(log_rate[observed] + log(exposure));
  level ~ normal(0, 10);
  size ~ normal(0, 0.5);
  {prior}
}}"""
DATES = {
    "in decades": ("real date;", "1985 + 10 * date", "date ~ normal(0, 1.5);"),
    "in years": ("real date;", "date", "date ~ normal(1985, 15);"),
    "bounded": ("real<lower=1950, upper=2020> date;", "date", ""),
    "bounded below": ("real<lower=1950> date;", "date", "date ~ normal(1985, 20);"),
    "positive": ("real<lower=0> date;", "date", "date ~ normal(1980, 20);"),
}


def wave(year):
    return np.exp(-0.5 * ((YEARS + 2.5 - year) / 6) ** 2)


@pytest.mark.filterwarnings("ignore::apcstan.DispersionWarning")  # it has one wave of the two
@pytest.mark.parametrize("form", DATES)
@pytest.mark.parametrize(("smaller", "larger"), [(1978, 2005), (1990, 1962), (2008, 1984)])
def test_the_larger_of_two_waves_is_found_and_the_other_peak_is_named(
    tmp_path, form, smaller, larger
):
    declaration, year, prior = DATES[form]
    path = tmp_path / "wave.stan"
    path.write_text(WAVE.format(declaration=declaration, year=year, prior=prior))
    rate = np.exp(-9 + 0.06 * AGES[:, None] + 0.25 * wave(smaller) + 0.45 * wave(larger))
    fit = apcstan.fit(counts(rate, 1e5), stan_file=path, seed=1)
    date = fit.posterior["date"].values
    years = 1985 + 10 * date if form == "in decades" else date
    assert np.abs(years - larger).max() < 2.5
    assert fit.diagnostics.ok
    (note,) = (note for note in fit.run.notes if "other peak" in note)
    assert "date" in note


def with_mixture(folder, weight, distance=1.5):
    """apc.stan and x, which is normal about -distance with this weight, or else +distance."""
    low, high = (f"normal_lpdf(x | {sign}{distance}, 0.1)" for sign in "-+")
    changes = [
        ("  real intercept;", "  real intercept, x;"),
        ("\nmodel {", f"\nmodel {{ target += log_mix({weight}, {low}, {high});"),
    ]
    return edited(folder, "apc", changes)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_two_peaks_of_like_mass_are_not_called_converged(tmp_path, method):
    path = with_mixture(tmp_path, weight=0.2)
    with pytest.warns(apcstan.ConvergenceWarning, match="differs in x, and has about 25% as much"):
        fit = apcstan.fit(simulate.table(), stan_file=path, method=method, seed=1)
    assert not fit.diagnostics.ok
    assert float(fit.posterior["x"].mean()) == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize(("weight", "highest"), [(0.006, 1.5), (0.994, -1.5)])
def test_a_negligible_peak_is_a_note_with_its_true_depth(tmp_path, weight, highest):
    fit = apcstan.fit(simulate.table(), stan_file=with_mixture(tmp_path, weight), seed=1)
    assert float(fit.posterior["x"].mean()) == pytest.approx(highest, abs=0.02)
    assert f"{np.log(0.994 / 0.006):.0f} log units lower" in fit.run.notes[0]


def test_peaks_between_which_the_chains_pass_raise_no_alarm(tmp_path):
    path = with_mixture(tmp_path, weight=0.5, distance=0.13)
    fit = apcstan.fit(simulate.table(), stan_file=path, seed=1)
    assert "peak" not in repr(fit)
    assert float(fit.posterior["x"].std()) == pytest.approx(np.hypot(0.1, 0.13), rel=0.05)


@pytest.mark.parametrize("name", ["student_t", "age_trends"])
def test_an_example_with_one_peak_says_nothing_of_others(name):
    path = ROOT / "stan" / "examples" / f"{name}.stan"
    fit = apcstan.fit(simulate.table(events=5000), stan_file=path, method="laplace", seed=1)
    assert not fit.run.notes
