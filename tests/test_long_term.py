"""Where a forecast's trend goes, on simulated tables whose truth is known.

Expected values are closed forms for log rates that are planes, unless a test names another source.
"""

import io
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import expecting
from hypothesis import given, settings
from hypothesis import strategies as st

import apcstan
from apcstan import ApcWarning, InputError
from apcstan.forecasting.all_causes import is_all_cause_mortality
from apcstan.output.cli.main import main

QUICK = {"family": "negbin", "method": "laplace", "draws": 250, "seed": 1}
AGES = np.arange(40, 90, 5)
YEARS = np.arange(1970, 2020)
# For each 100,000 people at ages 40-44 to 85-89. These are round figures in the shape of each kind.
ALL_CAUSES = [150, 230, 350, 550, 870, 1400, 2300, 3900, 7000, 12500]
OTHER_KINDS = {
    "incidence of all cancers": [130, 230, 420, 750, 1250, 1900, 2500, 3050, 3300, 3450],
    "deaths from all cancers": [30, 60, 120, 230, 420, 680, 1050, 1550, 2250, 3100],
    "prevalence of diabetes": [4000, 6000, 9000, 12000, 16000, 19000, 22000, 24000, 24000, 23000],
    "incidence of hip fracture": [10, 15, 25, 45, 80, 150, 300, 650, 1400, 2600],
}
DEMENTIA = [40, 100, 250, 550, 1000, 1800, 3400, 6500, 12000, 21000]  # its prevalence


def table(rates=ALL_CAUSES, percent=-2.0, extra=lambda age, year: 0, years=YEARS, seed=1):
    """Rates that change by `percent` a year, with good and bad years, and `extra` on top."""
    rng = np.random.default_rng(seed)
    year, age = (values.ravel() for values in np.meshgrid(years, AGES, indexing="ij"))
    log_rate = np.log(np.tile(rates, len(years)) / 1e5) + np.log1p(percent / 100) * (year - 2000)
    log_rate += extra(age + 2.5, year + 0.5) + rng.normal(0, 0.005, len(years)).repeat(len(AGES))
    events = rng.poisson(1e6 * np.exp(log_rate))
    return pd.DataFrame({"age": age, "year": year, "events": events, "exposure": 1e6})


def log_medians(ahead):
    """Years x ages."""
    return np.log(ahead.rate_draws(observed=False).median("draw").values).reshape(-1, len(AGES))


def last_change(ahead, years=15):
    """For each age, the % a year in the forecast's last years. The mean log has the least noise."""
    logs = np.log(ahead.rate_draws(observed=False)).mean("draw").values.reshape(-1, len(AGES))
    return 100 * np.expm1((logs[-1] - logs[-1 - years]) / years)


def printed(ahead):
    return " ".join(repr(ahead).split())


@pytest.fixture(scope="module")
def steady():
    return apcstan.fit(table(), **QUICK)


@pytest.fixture(scope="module")
def stalled():
    """The fall of 2% a year ends in 2008."""
    return apcstan.fit(table(extra=lambda age, year: 0.02 * (year - 2008).clip(0)), **QUICK)


@pytest.mark.parametrize("percent", [-3.0, -1.2, -0.3])
def test_a_stated_rate_is_reached_however_steady_the_past(steady, percent):
    ahead = apcstan.forecast(steady, 50, long_term=percent)
    np.testing.assert_allclose(last_change(ahead), percent, atol=0.25)
    assert f"a fall of {-percent:g}% a year, as given" in printed(ahead)


def test_the_trend_fades_to_the_stated_rate_at_the_given_damping(steady):
    years = np.arange(1, 31)[:, None]
    recent, stated = np.log(0.98), np.log(0.99)
    expected = stated * years + (recent - stated) * 5 * (0.5 ** (years / 5) - 1) / np.log(0.5)
    ahead = apcstan.forecast(steady, 30, long_term=-1, damping=0.5)
    last = np.log(np.array(ALL_CAUSES) / 1e5) + recent * 19
    np.testing.assert_allclose(log_medians(ahead) - last, expected + 0 * last, atol=0.035)


def test_a_faster_long_term_fall_lowers_the_forecast_at_every_age(steady):
    @settings(max_examples=8, deadline=None, derandomize=True)
    @given(st.floats(-5, -0.1), st.floats(0.2, 3))
    def check(percent, more):
        slower = apcstan.forecast(steady, 10, long_term=percent)
        faster = apcstan.forecast(steady, 10, long_term=percent - more)
        assert (log_medians(faster)[-1] < log_medians(slower)[-1]).all()

    check()


@pytest.mark.parametrize(
    ("by_age", "expected"),
    [
        ({60: -2, 80: 0}, [-2, -2, -2, -2, -2, -1.5, -1, -0.5, 0, 0]),
        ({"65+": -0.5, "40-64": -3}, [-3] * 5 + [-0.5] * 5),
        (pd.Series({"<50": -1, "50-54": -2}), [-1, -1] + [-2] * 8),
    ],
)
def test_each_age_reaches_its_own_stated_rate(steady, by_age, expected):
    ahead = apcstan.forecast(steady, 50, long_term=by_age, damping=0.5)
    np.testing.assert_allclose(last_change(ahead), expected, atol=0.2)


def test_a_stated_rise_compounds():
    fit = apcstan.fit(table(OTHER_KINDS["deaths from all cancers"]), **QUICK)
    np.testing.assert_allclose(last_change(apcstan.forecast(fit, 50, long_term=2)), 2, atol=0.4)


def test_mortality_that_has_stalled_returns_to_its_mean_drift(stalled):
    log_rate = np.log(0.98) * YEARS + 0.02 * (YEARS + 0.5 - 2008).clip(0)
    drift = 100 * np.expm1(np.polyfit(YEARS, log_rate, 1)[0])
    stated = re.search(
        r"a fall of (\S+)% a year, the table's mean", printed(apcstan.forecast(stalled))
    )
    assert -float(stated[1]) == pytest.approx(drift, abs=0.03)
    ahead = apcstan.forecast(stalled, 50, long_term="past", damping=0.5)
    np.testing.assert_allclose(last_change(ahead), drift, atol=0.2)
    assert (last_change(apcstan.forecast(stalled, 50)) < drift / 3).all()


def test_centenarians_who_have_gained_nothing_are_not_assumed_to_gain_like_the_rest():
    year, age = (values.ravel() for values in np.meshgrid(YEARS, np.arange(60, 110, 5)))
    percent = np.interp(age, [60, 105], [-3, 0])
    exposure = 1e7 * np.exp(-(((age - 55) / 20) ** 2))
    rate = 0.008 * np.exp(0.095 * (age - 60)) * (1 + percent / 100) ** (year - 2019)
    events = np.random.default_rng(1).poisson(rate * exposure)
    frame = pd.DataFrame({"age": age, "year": year, "events": events, "exposure": exposure})
    ahead = apcstan.forecast(apcstan.fit(frame, **QUICK), 50, long_term="past", damping=0.2)
    changes = last_change(ahead, years=8)
    np.testing.assert_allclose(changes[-2:], [-1 / 3, 0], atol=0.25)
    assert np.ptp(changes[:7]) < 0.3  # ages 60 to 94 share one rate
    assert (changes[:7] < -1.5).all()


def test_twelve_steady_years_do_not_rule_out_a_fall_at_half_the_pace():
    fit = apcstan.fit(table(years=np.arange(2008, 2020)), **QUICK)
    last = apcstan.forecast(fit, 8).rates(observed=False)[-len(AGES) :]
    half_pace = np.array(ALL_CAUSES) / 1e5 * 0.98**19 * 0.99**8
    assert (half_pace < last["upper"]).all()


def test_a_shock_that_is_over_is_no_part_of_the_mean_drift():
    frame = table(years=np.arange(2006, 2020), extra=lambda age, year: 0.2 * (abs(year - 2017) < 1))
    text = printed(apcstan.forecast(apcstan.fit(frame, **QUICK), shocks=[2016, 2017]))
    assert float(re.search(r"a fall of (\S+)% a year", text)[1]) == pytest.approx(2, abs=0.1)


def test_a_model_of_age_alone_stays_level_unless_a_rate_is_asked_for():
    fit = expecting(ApcWarning, apcstan.fit, table(), "a", **QUICK)
    assert "long term no change exposure" in printed(apcstan.forecast(fit, shocks=[]))
    asked = apcstan.forecast(fit, 30, long_term="past", shocks=[])
    np.testing.assert_allclose(last_change(asked), -2, atol=0.3)


def test_a_long_forecast_says_so_if_its_trend_has_hardly_faded(steady):
    assert "still far from that in 2059" in printed(apcstan.forecast(steady, 40, damping=0.95))
    assert "still far" not in printed(apcstan.forecast(steady, 40, damping=0.7))


def test_the_past_is_that_of_the_lookback(stalled):
    ahead = apcstan.forecast(stalled, 30, long_term="past", damping=0.5, lookback=10)
    np.testing.assert_allclose(last_change(ahead), 0, atol=0.25)


def test_a_damping_alone_fades_the_trend_to_nothing(steady):
    alone = apcstan.forecast(steady, 40, damping=0.5)
    np.testing.assert_allclose(last_change(alone), 0, atol=0.2)
    assert alone.rates().equals(apcstan.forecast(steady, 40, damping=0.5, long_term=0).rates())
    assert "long term no change" in printed(alone)


def test_a_zero_that_is_reached_more_slowly_than_other_rates_says_so(steady):
    assert "give them all damping=0.7" in printed(apcstan.forecast(steady, long_term=0))
    assert "give them all" not in printed(apcstan.forecast(steady, long_term=0, damping=0.7))
    assert "give them all" not in printed(apcstan.forecast(steady))


def test_every_stratum_reaches_the_stated_rate():
    frames = [table(percent=percent).assign(sex=sex) for sex, percent in {"F": -1, "M": -3}.items()]
    frame = pd.concat(frames).query("year >= 1995")
    fit = apcstan.fit(frame, strata="sex", shared_exposure=False, **QUICK)
    assert "look like deaths from all causes" in printed(apcstan.forecast(fit))
    ahead = expecting(ApcWarning, apcstan.forecast, fit, 70, long_term=-1.5)
    for part in (ahead.stratum("F"), ahead.stratum("M"), ahead.total()):
        np.testing.assert_allclose(last_change(part), -1.5, atol=0.2)


def test_a_cohort_pattern_does_not_reverse_a_fall_for_decades():
    """Each cohort since 1950 dies 3% faster than the last, against a fall of 2% a year."""
    frame = table(extra=lambda age, year: 0.03 * (year - age - 1950).clip(0))
    logs = log_medians(apcstan.forecast(apcstan.fit(frame, **QUICK), 50))
    assert logs[5, 0] > logs[0, 0]  # the pattern is followed at first
    assert (logs[25::5] < logs[20:-5:5]).all()


def recognised(frame, **options):
    return is_all_cause_mortality(apcstan.read(frame, **options))


@pytest.mark.parametrize("times", [0.45, 1, 2])
@pytest.mark.parametrize("options", [{}, {"ages": (60, 84)}, {"age_width": 10}])
def test_deaths_from_all_causes_are_recognised_at_any_usual_level(times, options):
    assert recognised(table(np.array(ALL_CAUSES) * times), **options)


def test_they_are_recognised_as_rates_with_an_open_group_and_as_the_sum_of_causes():
    frame = table()
    labels = [f"{age}-{age + 4}" if age < 85 else "85+" for age in frame["age"]]
    rates = frame[["year"]].assign(age=labels, rate=frame["events"] / 10, cause="All causes")
    assert recognised(rates, per=100_000)
    causes = pd.concat(
        table(np.array(ALL_CAUSES) / 8, seed=seed).assign(cause=cause)
        for seed, cause in enumerate("abcdefgh")
    )
    assert not recognised(causes, where={"cause": "a"})
    fit = apcstan.fit(
        causes.query("year >= 2008"), strata="cause", method="laplace", draws=50, seed=1
    )
    assert "look like deaths from all causes" in printed(apcstan.forecast(fit))


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_other_kinds_are_told_apart_by_their_numbers_alone(kind):
    assert not recognised(table(OTHER_KINDS[kind]))
    assert not recognised(table(OTHER_KINDS[kind]), ages=(55, 84))


def test_the_incidence_of_all_cancers_fades_to_nothing():
    fit = apcstan.fit(table(OTHER_KINDS["incidence of all cancers"], percent=1), **QUICK)
    assert apcstan.forecast(fit).rates().equals(apcstan.forecast(fit, long_term=0).rates())


def test_a_gbd_prevalence_is_told_apart_by_its_labels_even_once_it_is_saved(tmp_path):
    frame = table(DEMENTIA, percent=-0.3).query("year >= 2000")
    assert recognised(frame)  # by its numbers it would pass
    gbd = frame[["year"]].assign(
        measure_name="Prevalence",
        location_name="Japan",
        sex_name="Both",
        age_name=[f"{age}-{age + 4} years" for age in frame["age"]],
        cause_name="All causes",
        metric_name="Rate",
        val=frame["events"] / 10,
    )
    gbd.assign(upper=gbd["val"] * 1.1, lower=gbd["val"] * 0.9).to_csv(tmp_path / "IHME.csv")
    apcstan.fit(tmp_path / "IHME.csv", method="laplace", draws=50, seed=1).save(tmp_path / "fit.nc")
    assert "long term no change" in printed(apcstan.forecast(apcstan.load(tmp_path / "fit.nc")))


@pytest.mark.parametrize(
    "label",
    [
        {"cause": "Diseases of the digestive system"},
        {"cause": "Circulatory, total"},
        {"cause": "All deaths from dementia"},
        {"indicator": "Prevalence"},
    ],
)
def test_a_column_that_names_one_cause_or_another_measure_rules_a_table_out(label):
    assert not recognised(table().assign(**label))


@pytest.mark.parametrize("cause", ["A00-Y89", "A-R_V-Y", "Total mortality", "All causes of death"])
def test_a_name_for_all_causes_does_not(cause):
    assert recognised(table().assign(cause=cause))


@pytest.mark.parametrize("column", ["cases", "cvd_deaths"])
def test_the_forecast_says_which_label_ruled_a_table_out(column):
    fit = apcstan.fit(table().query("year >= 2005").rename(columns={"events": column}), **QUICK)
    assert f"no change, as '{column}' suggests" in printed(apcstan.forecast(fit))


def test_no_drift_is_assumed_from_a_short_lookback(steady):
    assert "under 10 years are too few" in printed(apcstan.forecast(steady, lookback=5))


@pytest.mark.parametrize("frame", [table(percent=1), table(years=np.arange(2012, 2020))])
def test_no_drift_is_assumed_of_mortality_that_has_risen_or_of_a_few_years(frame):
    fit = apcstan.fit(frame, **QUICK)
    assert apcstan.forecast(fit).rates().equals(apcstan.forecast(fit, long_term=0).rates())


def test_a_backtest_takes_the_long_term_rate():
    frame = table(years=np.arange(1990, 2020))
    options = {"cutoffs": [2004], "damping": 0, "program": False, **QUICK}
    right, none = (apcstan.backtest(frame, 15, long_term=rate, **options) for rate in (-2, 0))
    assert right.overall["relative"][0] < 0.1
    assert none.overall["relative"][0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long_term": "Past"}, "Did you mean 'past'"),
        ({"long_term": [-1, -2]}, "a mapping by age"),
        ({"long_term": {}}, "a mapping by age"),
        ({"long_term": True}, "finite number"),
        ({"long_term": np.nan}, "finite number"),
        ({"long_term": -120}, "above -50"),
        ({"long_term": {2030: -1}}, "2030, which is no age"),
        ({"long_term": {"men": -1}}, "'men', which is no age"),
        ({"long_term": {60: "past"}}, "at age 60"),
        ({"long_term": {"60-79": -1, 70: -2}}, "two rates for age 70"),
        ({"long_term": 0, "method": "model"}, "takes no long_term="),
        ({"long_term": "past", "method": "lee-carter"}, "takes no long_term="),
    ],
)
def test_a_bad_long_term_rate_is_refused_with_its_remedy(steady, options, message):
    with pytest.raises(InputError, match=message):
        apcstan.forecast(steady, **options)


@pytest.mark.parametrize(("rate", "message"), [(1.5, "negative number"), (-0.012, "give -1.2")])
def test_an_improvement_with_the_wrong_sign_or_as_a_fraction_is_warned_of(steady, rate, message):
    with pytest.warns(ApcWarning, match=message):
        assert message in printed(apcstan.forecast(steady, long_term=rate))


def test_an_outcome_keeps_its_past_drift_in_its_own_unit_and_takes_no_percentage():
    frame = table()[["age", "year"]]
    noise = np.random.default_rng(1).normal(0, 0.02, len(frame))
    frame["score"] = frame["age"] / 10 + 0.05 * (frame["year"] - 2000) + noise
    fit = apcstan.fit(frame, outcome="score", method="laplace", draws=100, seed=1)
    rates = apcstan.forecast(fit, 20, long_term="past", damping=0).rates()
    np.testing.assert_allclose(rates["median"][-len(AGES) :], AGES / 10 + 0.05 * 39, atol=0.1)
    with pytest.raises(InputError, match="has an outcome"):
        apcstan.forecast(fit, long_term=-1)


def test_the_report_states_the_long_term_rate(steady, tmp_path):
    apcstan.report(apcstan.forecast(steady, long_term={60: -1.5, 85: 0}), tmp_path / "page.html")
    text = " ".join((tmp_path / "page.html").read_text(encoding="utf-8").split())
    assert "a fall of 1.5% a year at age 60, no change at age 85, as given" in text


@pytest.mark.parametrize(
    ("text", "value"), [("-1.2", -1.2), ("past", "past"), ("60:-2,80+:0", {60: -2, 80: 0})]
)
def test_the_command_line_takes_every_form(steady, tmp_path, text, value):
    steady.save(tmp_path / "fit.nc")
    result = CliRunner().invoke(main, ["forecast", str(tmp_path / "fit.nc"), "--long-term", text])
    assert "long term  a fall of" in result.stderr
    expected = apcstan.forecast(steady, long_term=value).rates()["median"]
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout))["median"], expected, 1e-5)


def test_the_command_line_can_say_that_there_is_no_shock(tmp_path):
    frame = table(years=np.arange(2000, 2020), extra=lambda age, year: 0.2 * (year > 2019))
    apcstan.fit(frame, **QUICK).save(tmp_path / "fit.nc")
    command = ["forecast", str(tmp_path / "fit.nc")]
    assert "or --shocks none if" in CliRunner().invoke(main, command).stderr
    told = CliRunner().invoke(main, [*command, "--shocks", "none"])
    assert (told.exit_code, "shocks" in told.stderr) == (0, False)
