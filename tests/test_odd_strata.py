"""One stratum may be unlike the rest: in its trend, its level, its noise, or a shock."""

import numpy as np
import pytest
from conftest import expecting
from regions import AGES, QUICK, counted, region

import apcstan
from apcstan import ApcWarning, DispersionWarning

YEARLY = np.arange(2000, 2022)


def falling(count, size=2e6):
    drifts = -0.02 + 0.003 * np.random.default_rng(0).standard_normal(count)
    return [region(f"r{i}", size, drift=drift) for i, drift in enumerate(drifts)]


def fitted(*regions, seed=0, **options):
    return apcstan.fit(counted(*regions, seed=seed), strata="region", **QUICK, **options)


def with_noise(cells, noise):
    return cells.assign(truth=cells["truth"] * np.exp(np.ravel(noise)))


@pytest.mark.parametrize("family", ["poisson", "negbin", "binomial"])
def test_a_small_stratum_that_rises_among_eleven_that_fall_is_named(family):
    with pytest.warns(ApcWarning, match="net drift of odd is about .* a year higher") as caught:
        fit = fitted(*falling(11), region("odd", 2000, drift=0.01), family=family)
    assert len(caught) == 1
    assert fit.stratum("r0").problems == ()
    functions = apcstan.estimable(fit.stratum("odd"))
    assert "Pooling has pulled" in repr(functions)
    drift = functions.net_drift
    gap = float(str(caught[0].message).partition("is about ")[2].split()[0])
    assert drift.mean + gap == pytest.approx(1, abs=1)  # two standard errors of its own data


def test_a_small_stratum_at_twice_the_level_of_the_others_is_named():
    with pytest.warns(ApcWarning, match="level of odd is about .*% higher"):
        fitted(*falling(24), region("odd", 300, drift=-0.02, level=0.7))


def test_a_large_stratum_with_its_own_trend_is_fitted_and_draws_no_warning():
    fit = fitted(*falling(11), region("odd", 2e6, drift=0.01))
    assert apcstan.estimable(fit.stratum("odd")).net_drift.mean == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_small_strata_that_are_alike_draw_no_warning(seed):
    assert fitted(*falling(12, 2000), seed=seed).problems == ()


@pytest.fixture(scope="module")
def noisy():
    calm = [region(f"r{i}") for i in range(15)]
    noise = 0.15 * np.random.default_rng(1).standard_normal(72)
    return [with_noise(region("noisy"), noise), *calm]


@pytest.fixture(scope="module")
def noisy_fit(noisy):
    with pytest.warns(DispersionWarning, match=r"poisson family allows in noisy \(\d\.\d\), by"):
        return fitted(*noisy)


def test_a_noisy_stratum_has_the_dispersion_of_its_own_cells(noisy, noisy_fit):
    cells = counted(*noisy).query("region == 'noisy'")
    expected = region("noisy")["truth"] * cells["exposure"]
    pearson = ((cells["events"] - expected) ** 2 / expected).mean()
    assert noisy_fit.diagnostics.dispersion < 1.5
    assert noisy_fit.stratum("noisy").diagnostics.dispersion == pytest.approx(pearson, rel=0.25)
    assert noisy_fit.stratum("noisy").diagnostics.overdispersed
    assert noisy_fit.stratum("r0").problems == ()


def test_only_the_noisy_stratum_has_rates_of_its_own_in_each_cell(noisy_fit):
    own = noisy_fit.stratum("noisy").rate_draws().mean("draw")
    smooth = noisy_fit.stratum("noisy").rates()["mean"]
    crude = noisy_fit.stratum("noisy").table.value
    assert np.abs(np.log(own / crude)).mean() < 0.4 * np.abs(np.log(smooth / crude)).mean()
    calm = noisy_fit.stratum("r0")
    assert calm.rate_draws().equals(calm.rate_draws(observed=False))


def test_the_checks_of_each_stratum_are_saved(noisy_fit, tmp_path):
    noisy_fit.save(tmp_path / "fit.nc")
    loaded = apcstan.load(tmp_path / "fit.nc")
    assert loaded.stratum("noisy").diagnostics == noisy_fit.stratum("noisy").diagnostics


def test_one_overdispersion_for_all_does_not_hide_a_noisy_stratum(noisy):
    with pytest.warns(DispersionWarning, match=r"all strata share allows in noisy \("):
        fitted(*noisy, family="negbin")


def test_a_stratum_whose_misfit_lasts_is_named():
    calm = [region(f"r{i}", years=YEARLY) for i in range(20)]
    walks = 0.025 * np.random.default_rng(0).standard_normal((len(YEARLY), len(AGES))).cumsum(0)
    walks -= walks.mean(axis=1, keepdims=True)  # so that its level and drift are the others'
    with pytest.warns(DispersionWarning, match=r"lasts from one period to the next in slow \(0"):
        fit = fitted(with_noise(region("slow", years=YEARLY), walks), *calm)
    assert fit.stratum("slow").diagnostics.persistence > 0.25 > 0.1 > fit.diagnostics.persistence
    assert fit.stratum("r0").problems == ()


def shocked(sizes, shock, noise=0.01, seed=0, late=0):
    """The first region's rates are `shock` times their trend in its last two years.

    It has yet to report `late` years.
    """
    rng = np.random.default_rng(seed)
    regions = []
    for index, size in enumerate(sizes):
        by_year = noise * rng.standard_normal(len(YEARLY))
        if index == 0:
            by_year[-2 - late :] += np.log(shock)
        cells = region(f"r{index}", size, years=YEARLY)
        regions.append(with_noise(cells, by_year.repeat(len(AGES))))
    regions[0] = regions[0][regions[0]["period"] <= YEARLY[-1] - late]
    return fitted(*regions, family="negbin", seed=seed)


def over_the_trend(ahead, name):
    """Of the forecast for 2031, as a geometric mean over ages."""
    medians = ahead.stratum(name).rates()["median"].tail(len(AGES)).to_numpy()
    return np.exp(np.log(medians / region(name, years=[2031])["truth"]).mean())


@pytest.mark.parametrize(
    ("sizes", "shock"),
    [([1e6] * 5, 1.3), ([1e6] * 5, 0.7), ([1e7, 1e6, 1e6, 1e6], 1.3), ([1e6, 1e6], 1.3)],
)
def test_a_shock_in_one_stratum_sets_neither_its_trend_nor_the_others(sizes, shock):
    fit = shocked(sizes, shock)
    with pytest.warns(ApcWarning, match=r"those of r0 in 2020, 2021 \(up to \d\d%") as caught:
        ahead = apcstan.forecast(fit, 10)
    assert len(caught) == 1
    assert ahead.stratum("r0").shocks == ("2020", "2021")
    # It may pass or last, so the median has half of it. A trend that fades adds a few percent.
    assert over_the_trend(ahead, "r0") == pytest.approx(shock**0.5, abs=0.08)
    assert over_the_trend(ahead, "r1") == pytest.approx(1, abs=0.08)
    assert apcstan.forecast(fit.stratum("r1"), 10).shocks == ()


def test_the_user_can_say_that_a_stratums_shock_passes_or_is_a_turn():
    fit = shocked([1e6] * 5, 1.3)
    passing = apcstan.forecast(fit, 10, shocks=[2020, 2021])
    assert over_the_trend(passing, "r0") == pytest.approx(1, abs=0.08)
    assert over_the_trend(apcstan.forecast(fit, 10, shocks=[]), "r0") > 1.3


@pytest.mark.parametrize(
    ("last_years", "shocks"),
    [([1.28, 1.3, 1.32], ("2019", "2020", "2021")), ([1.15, 1.3, 1.5], ())],
)
def test_a_plateau_that_creeps_up_is_a_shock_and_a_climb_is_a_turn(last_years, shocks):
    first, *others = (region(f"r{i}", 1e7, years=YEARLY) for i in range(5))
    by_year = np.r_[np.ones(len(YEARLY) - 3), last_years]
    fit = fitted(with_noise(first, np.log(by_year).repeat(len(AGES))), *others, family="negbin")
    ahead = expecting(ApcWarning, apcstan.forecast, fit, 10)
    assert ahead.stratum("r0").shocks == shocks


def test_a_shock_does_not_become_the_trend_of_a_stratum_that_reports_late():
    fit = expecting(apcstan.DataWarning, shocked, [1e6] * 5, 1.3, late=1)
    with pytest.warns(ApcWarning, match="those of r0 in 2019, 2020"):
        assert 1 < over_the_trend(apcstan.forecast(fit, 10), "r0") < 1.3  # it passes, or lasts
    passing = apcstan.forecast(fit, 10, shocks=[2019, 2020])
    assert over_the_trend(passing, "r0") == pytest.approx(1, abs=0.08)


def test_a_shock_that_bends_a_small_stratums_fit_does_not_become_its_trend():
    fit = shocked([3e4, 1e6, 1e6, 1e6, 1e6], 1.5)
    passing = apcstan.forecast(fit, 10, shocks=[2020, 2021])
    assert over_the_trend(passing, "r0") == pytest.approx(1, abs=0.17)


@pytest.mark.parametrize("seed", range(3))
def test_strata_with_noisy_years_have_no_shocks(seed):
    assert apcstan.forecast(shocked([1e6, 1e6, 1e5, 1e4, 1e3], 1, 0.03, seed), 10).shocks == ()
