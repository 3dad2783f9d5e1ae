"""What follows a fit with strata or covariates, on simulated tables whose truth is known."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import apcstan
from apcstan import InputError
from apcstan.output.cli.main import main

QUICK = {"method": "laplace", "seed": 1, "draws": 250}
# Each region's level in 1995, its yearly trend and its people.
REGIONS = {"East": (0.0, -0.01, 4e5), "North": (0.4, 0.01, 1e5), "West": (-0.4, -0.02, 2e5)}
PRICE = dict(zip(range(1970, 2020, 5), [0, 2, 1, 3, 0, 0, 2, 1, 3, 1], strict=True))


def log_rate(region, age, period):
    level, trend, _ = REGIONS[region]
    return -5 + 0.04 * (age - 50) + level + trend * (period + 2.5 - 1995)


def simulated(price=0.0, seed=0):
    rows = [
        (region, age, period, people, PRICE[period], log_rate(region, age, period))
        for region, (_, _, people) in REGIONS.items()
        for period in PRICE
        for age in range(40, 70, 5)
    ]
    frame = pd.DataFrame(rows, columns=["region", "age", "period", "exposure", "price", "eta"])
    mean = frame["exposure"] * np.exp(frame.pop("eta") + price * frame["price"])
    ages = [f"{age}-{age + 4}" for age in frame["age"]]
    return frame.assign(age=ages, events=np.random.default_rng(seed).poisson(mean))


@pytest.fixture(scope="module")
def fit():
    return apcstan.fit(simulated(), strata="region", **QUICK)


@pytest.fixture(scope="module")
def priced():
    return apcstan.fit(simulated(-0.2), strata="region", covariates=["price"], **QUICK)


def medians(ahead):
    return ahead.rates(observed=False)["median"].to_numpy()


def test_the_table_of_strata_recovers_levels_drifts_and_standardised_rates(fit):
    table = apcstan.compare_strata(fit, standard=[1] * 6)
    assert table["region"].tolist() == list(REGIONS)
    levels, trends, _ = np.array(list(REGIONS.values())).T
    np.testing.assert_allclose(table["level"], np.exp(levels), rtol=0.02)
    np.testing.assert_allclose(table["net_drift"], 100 * np.expm1(trends), atol=0.1)
    true = [np.exp(log_rate(region, np.arange(40, 70, 5), 2015)).mean() for region in REGIONS]
    np.testing.assert_allclose(table["standardised_rate"], true, rtol=0.03)


def test_a_contrast_of_strata_uses_their_joint_draws(fit):
    north, east = fit.stratum("North"), fit.stratum("East")
    found = apcstan.contrast(north, east)
    assert found.net_drift.mean == pytest.approx(2.0, abs=0.1)
    ratios = north.rate_draws(False).values / east.rate_draws(False).values
    np.testing.assert_allclose(found.rate_ratio["sd"], ratios.std(axis=0, ddof=1), rtol=1e-6)
    assert apcstan.contrast(north, north).net_drift.sd == 0


def test_a_ratio_of_rates_includes_the_covariates(priced, fit):
    ratio = apcstan.contrast(priced.stratum("East"), fit.stratum("East")).rate_ratio["mean"]
    np.testing.assert_allclose(ratio, np.exp(-0.2 * np.repeat([*PRICE.values()], 6)), rtol=0.05)


def test_summaries_of_the_whole_fit_are_those_of_each_stratum(fit):
    rows = apcstan.expected_events(fit)
    assert rows.columns[0] == "region"
    west = rows[rows["region"] == "West"].drop(columns="region").reset_index(drop=True)
    pd.testing.assert_frame_equal(west, apcstan.expected_events(fit.stratum("West")))
    total = apcstan.expected_events(fit.total())["mean"]
    np.testing.assert_allclose(total, rows.groupby("period")["mean"].sum())


@pytest.mark.parametrize("one", [apcstan.estimable, apcstan.plots.lexis, apcstan.plots.fitted])
def test_the_shared_effects_never_pass_for_a_population(fit, one):
    with pytest.raises(InputError, match=r"\.stratum\('East'\)"):
        one(fit)


def test_the_verdict_refuses_strata():
    with pytest.raises(InputError, match="strata"):
        apcstan.compare(simulated(), strata="region")


def test_forecasts_of_the_parts_agree_with_that_of_the_whole(fit):
    ahead = apcstan.forecast(fit, 2)
    rows = ahead.rates()
    north = rows[rows["region"] == "North"].drop(columns="region").reset_index(drop=True)
    pd.testing.assert_frame_equal(north, apcstan.forecast(fit.stratum("North"), 2).rates())
    total = apcstan.forecast(fit.total(), 2)
    pd.testing.assert_frame_equal(total.rates(), ahead.total().rates())
    people = np.array([people for _, _, people in REGIONS.values()])
    means = rows["mean"].to_numpy().reshape(3, -1)
    np.testing.assert_allclose(total.rates()["mean"], people @ means / people.sum())


def test_a_total_is_weighed_by_future_exposure(fit):
    sizes = {"East": 1e3, "North": 9e5, "West": 1e4}
    rows = [(r, a, "2020-2024", n) for r, n in sizes.items() for a in range(40, 70, 5)]
    frame = pd.DataFrame(rows, columns=["region", "age", "period", "person_years"])
    total = apcstan.forecast(fit.total(), 1, exposure=frame).rates(observed=False)["mean"]
    means = apcstan.forecast(fit, 1).rates(observed=False)["mean"].to_numpy().reshape(3, -1)
    np.testing.assert_allclose(total, np.average(means, axis=0, weights=[*sizes.values()]))
    west = apcstan.expected_events(apcstan.forecast(fit.stratum("West"), 1), frame, observed=False)
    assert west["mean"][0] == pytest.approx(1e4 * means[2].sum())
    with pytest.raises(InputError, match="region among"):
        apcstan.forecast(fit, 1, exposure=frame.query("region == 'West'").drop(columns="region"))


def test_a_total_is_weighed_by_the_table_s_future_rows():
    frame = simulated()
    later = frame[frame["period"] == 2015].assign(period=2020, events=np.nan)
    later["exposure"] = np.where(later["region"] == "North", 8e5, 1e5)
    ahead = apcstan.forecast(apcstan.fit(pd.concat([frame, later]), strata="region", **QUICK), 1)
    means = ahead.rates()["mean"].to_numpy().reshape(3, -1)
    np.testing.assert_allclose(ahead.total().rates()["mean"], np.array([0.1, 0.8, 0.1]) @ means)


def test_a_stratum_with_one_period_is_forecast_with_the_rest():
    frame = simulated().query("region != 'North' or period == 2015")
    with pytest.warns(apcstan.DataWarning):
        fit = apcstan.fit(frame, strata="region", **QUICK)
    true = np.exp(log_rate("North", np.arange(40, 70, 5), 2020))
    rows = apcstan.forecast(fit.stratum("North"), 1).rates()
    assert ((rows["lower"] < true) & (true < rows["upper"])).all()


def test_forecasts_do_not_depend_on_the_drift_share(fit):
    one, other = (medians(apcstan.forecast(fit.with_drift_share(s), 2)) for s in (0, 1))
    np.testing.assert_allclose(one, other, rtol=1e-6)


def test_each_stratum_goes_on_along_its_own_trend(fit):
    rows = apcstan.forecast(fit, 1, damping=1).rates(observed=False)
    true = np.exp([log_rate(*row) for row in rows[["region", "age_start", "period_start"]].values])
    np.testing.assert_allclose(rows["median"], true, rtol=0.05)
    assert ((rows["lower"] < true) & (true < rows["upper"])).mean() > 0.9


def test_strata_stop_drifting_apart_even_without_damping(fit):
    with pytest.warns(apcstan.ApcWarning, match="further ahead"):
        ahead = apcstan.forecast(fit, 30, damping=1)
    gap = np.log(
        ahead.stratum("North").rate_draws(False).values
        / ahead.stratum("West").rate_draws(False).values
    )
    gap = gap.reshape(-1, 30, 6).mean(axis=2)
    assert gap[:, 1].mean() - gap[:, 0].mean() > 0.05  # it has grown by 0.15 a period
    assert np.abs(gap[:, -1] - gap[:, -10]).max() < 0.01


@pytest.mark.parametrize("family", ["negbin", "binomial", "normal"])
def test_every_family_is_forecast_near_the_truth(family):
    fit = apcstan.fit(simulated(), strata="region", family=family, **QUICK)
    true = np.exp(log_rate("West", np.arange(40, 70, 5), 2020))
    np.testing.assert_allclose(medians(apcstan.forecast(fit.stratum("West"), 1)), true, rtol=0.07)


def test_a_covariate_that_changes_needs_its_future(priced):
    with pytest.raises(InputError, match=r'lacks price.*2020-2024.*covariates="last"'):
        apcstan.forecast(priced, 2)
    with pytest.raises(InputError, match=r"lacks price.*2025-2029"):
        apcstan.forecast(priced, 2, covariates=pd.DataFrame({"period": [2020], "price": 1}))
    twice = pd.DataFrame({"period": [2020, 2020], "price": [1, 2]})
    with pytest.raises(InputError, match="several values"):
        apcstan.forecast(priced, 1, covariates=twice)


def test_future_covariates_are_read_by_label_and_act_by_their_coefficient(priced):
    held = medians(apcstan.forecast(priced, 2, covariates="last"))
    future = pd.DataFrame({"period": ["2025-2029", "2020-2024"], "price": [4, 1]})
    given = medians(apcstan.forecast(priced, 2, covariates=future))
    np.testing.assert_allclose(given / held, np.tile(np.repeat([1, np.exp(-0.6)], 6), 3), rtol=0.02)
    yearly = pd.DataFrame({"year": range(2020, 2030), "price": [1] * 5 + [2, 3, 4, 5, 6]})
    np.testing.assert_allclose(medians(apcstan.forecast(priced, 2, covariates=yearly)), given)


def test_a_covariate_is_not_taken_for_a_trend():
    fit = apcstan.fit(simulated(-0.2), where={"region": "East"}, covariates=["price"], **QUICK)
    true = np.exp(log_rate("East", np.arange(40, 70, 5), 2020) - 0.2)
    np.testing.assert_allclose(
        medians(apcstan.forecast(fit, 1, covariates="last")), true, rtol=0.04
    )
    assert "adjusted for price" in repr(apcstan.estimable(fit))


def test_only_new_cohorts_need_a_value_and_ages_need_none():
    frame = simulated().query("region == 'East'")
    age = frame["age"].str[:2].astype(int)
    frame = frame.assign(
        famine=((frame["period"] - age) % 15 == 0).astype(int),
        screened=np.where(age == 50, "yes", "no"),
    )
    fit = apcstan.fit(frame, covariates=["famine", "screened"], **QUICK)
    with pytest.raises(InputError, match="lacks famine for cohort 1975-1984"):
        apcstan.forecast(fit, 1)
    future = pd.DataFrame({"cohort": ["1975-1984"], "famine": [0]})
    true = np.exp(log_rate("East", np.arange(40, 70, 5), 2020))
    np.testing.assert_allclose(
        medians(apcstan.forecast(fit, 1, covariates=future)), true, rtol=0.05
    )


def test_the_plot_ranks_the_drifts(fit):
    from matplotlib import pyplot

    figure = apcstan.plots.strata(fit)
    assert [panel.get_title("left") for panel in figure.axes] == [*REGIONS, "Net drift"]
    assert [t.get_text() for t in figure.axes[-1].get_yticklabels()] == ["North", "East", "West"]
    pyplot.close(figure)


def test_the_report_keeps_a_name_as_text(tmp_path):
    frame = simulated(-0.2).replace({"North": "<b>$N$"})
    fit = apcstan.fit(frame, strata="region", covariates=["price"], **QUICK)
    ahead = apcstan.forecast(fit, 1, covariates="last")
    page = apcstan.report(ahead, tmp_path / "r.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$N$" in page
    assert "<b>" not in page
    assert all(f'id="{part}"' in page for part in ("strata", "covariates", "forecast"))


def test_the_commands_take_strata_and_covariates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated(-0.2).to_csv("t.csv", index=False)
    pd.DataFrame({"period": [2020], "price": [0]}).to_csv("future.csv", index=False)

    def run(line, code=0):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == code, result.output
        return result

    flags = "t.csv --strata region --covariate price"
    made = run(f"fit {flags} --method laplace --draws 100 --table strata --save f.nc --seed 1")
    drifts = pd.read_csv(io.StringIO(made.stdout))["net_drift"]
    np.testing.assert_allclose(drifts, [-1, 1, -2], atol=0.15)
    assert "--future-covariates last" in run("forecast f.nc", 2).stderr
    made = run("forecast f.nc --ahead 1 --total --future-covariates future.csv")
    assert len(pd.read_csv(io.StringIO(made.stdout))) == 6
    assert '"S": 3' in run(f"stan data {flags}").stdout


def test_a_batch_fits_each_population_s_strata_and_sees_a_changed_covariate(tmp_path):
    frame = pd.concat([simulated(-0.2, seed).assign(country=c) for seed, c in enumerate("AB")])
    options = QUICK | {"strata": "region", "covariates": ["price"], "out": tmp_path, "workers": 1}
    batch = apcstan.fit_many(frame, by="country", **options)
    assert batch.load("B").strata == tuple(REGIONS)
    assert batch.table["net_drift"].notna().all()
    frame["price"] *= np.where(frame["country"] == "A", 2, 1)
    assert apcstan.fit_many(frame, by="country", **options).resumed == 1
