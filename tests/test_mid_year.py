"""Populations counted on one day become the person-years of the right stretch of time.

The files are made up, in their publishers' shapes. The population grows in a straight line, so a
period's person-years are its length times the population at its middle. Half a year's slip changes
them by more than 1%.
"""

import numpy as np
import pytest

import apcstan

AGES = [0, 5, 10, 15]
AGE_LABELS = ["0-4", "5-9", "10-14", "15+"]
PERIODS = list(range(1990, 2010, 5))
FUTURE_PERIODS = [2010, 2015]
JANUARY = 0.0
JULY = 0.5
DEATH_RATE = 0.01
ROUNDING = 1e-5  # of the weights that the reader gives to each count


def people(age, time):
    return (100 - 2 * age) * (1000 + 200 * (time - 1985))


def person_years(periods, first_day):
    """For each period and then age, where the periods start at `first_day` of their first year."""
    return np.array([5 * people(age, year + first_day + 2.5) for year in periods for age in AGES])


def deaths(age, period):
    return round(DEATH_RATE * 5 * people(age, period + 2.5))


def write(path, lines, separator):
    text = "\n".join(separator.join(map(str, line)) for line in lines)
    path.write_text(text + "\n", encoding="utf-8")
    return path


def un_deaths(folder):
    """The UN's periods run from July to July."""
    lines = [
        ["World Population Prospects"],
        ["File 1: Female deaths by age (thousands)"],
        ["Index", "Country or area", "Period", *AGE_LABELS],
    ]
    for year in PERIODS:
        thousands = [deaths(age, year) / 1000 for age in AGES]
        lines.append([1, "Utopia", f"{year}-{year + 5}", *thousands])
    return write(folder / "un_deaths.csv", lines, ",")


def calendar_deaths(folder):
    lines = [["period", "age", "deaths"]]
    for year in PERIODS:
        for age, label in zip(AGES, AGE_LABELS, strict=True):
            lines.append([f"{year}-{year + 4}", label, deaths(age, year)])
    return write(folder / "deaths.csv", lines, ",")


def un_workbook(folder, step=5):
    lines = [
        ["World Population Prospects"],
        ["File 2: Female population by age (thousands)"],
        ["Index", "Country or area", "Reference date (as of 1 July)", *AGE_LABELS],
    ]
    for year in range(1985, 2026, step):
        thousands = [people(age, year + JULY) / 1000 for age in AGES]
        lines.append([1, "Utopia", year, *thousands])
    return write(folder / "un_people.csv", lines, ",")


def un_yearly_workbook(folder):
    return un_workbook(folder, step=1)


def un_r_package(folder):
    years = range(1985, 2026, 5)
    lines = [["country_code", "name", "age", *years]]
    for age, label in zip(AGES, AGE_LABELS, strict=True):
        thousands = [people(age, year + JULY) / 1000 for year in years]
        lines.append([999, "Utopia", label, *thousands])
    return write(folder / "popF.txt", lines, "\t")


def human_mortality_database(folder):
    lines = [
        ["Utopia, Population size (abridged), \tLast modified: 01 Jan 2020"],
        [],
        ["Year", "Age", "Population"],
    ]
    for year in range(1985, 2026):
        for age, label in zip(AGES, AGE_LABELS, strict=True):
            lines.append([year, label, people(age, year + JANUARY)])
    return write(folder / "Population5.txt", lines, "    ")


def eurostat(folder):
    years = range(1985, 2026)
    lines = [["freq,unit,age,geo\\TIME_PERIOD", *years]]
    for age, code in zip(AGES, ["Y_LT5", "Y5-9", "Y10-14", "Y_GE15"], strict=True):
        counts = [round(people(age, year + JANUARY)) for year in years]
        lines.append([f"A,NR,{code},UT", *counts])
    return write(folder / "demo_pjangroup.tsv", lines, "\t")


UN_POPULATIONS = [un_workbook, un_yearly_workbook, un_r_package]
JANUARY_POPULATIONS = [human_mortality_database, eurostat]
FILES = [(un_deaths, population, JULY) for population in UN_POPULATIONS]
FILES += [(calendar_deaths, population, JANUARY) for population in UN_POPULATIONS]
FILES += [(calendar_deaths, population, JANUARY) for population in JANUARY_POPULATIONS]

pytestmark = pytest.mark.parametrize(("events", "population", "first_day"), FILES, scope="module")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("publishers")


@pytest.fixture(scope="module")
def table(events, population, folder):
    return apcstan.read(events(folder), population(folder))


@pytest.fixture(scope="module")
def fit(table):
    return apcstan.fit(table, "ap", method="laplace", draws=25, seed=1)


def exposure_used(result, **options):
    """The exposure of each cell, as its expected events over its rate."""
    events = apcstan.expected_events(result, observed=False, by="age", **options)["mean"]
    return events / result.rate_draws(observed=False).to_numpy().mean(axis=0)


def test_a_table_has_the_person_years_of_its_events_periods(table, first_day):
    np.testing.assert_allclose(table.exposure, person_years(PERIODS, first_day), rtol=ROUNDING)


def test_later_counts_give_a_forecast_the_person_years_of_its_periods(fit, first_day):
    forecast = apcstan.forecast(fit, len(FUTURE_PERIODS))
    expected = person_years(FUTURE_PERIODS, first_day)
    np.testing.assert_allclose(exposure_used(forecast), expected, rtol=ROUNDING)


def test_counts_given_to_a_fit_are_the_person_years_of_its_periods(
    fit, population, folder, first_day
):
    exposure = exposure_used(fit, exposure=population(folder))
    np.testing.assert_allclose(exposure, person_years(PERIODS, first_day), rtol=ROUNDING)


def test_counts_given_to_a_forecast_are_the_person_years_of_its_periods(
    fit, population, folder, first_day
):
    forecast = apcstan.forecast(fit, len(FUTURE_PERIODS), exposure=population(folder))
    expected = person_years(FUTURE_PERIODS, first_day)
    np.testing.assert_allclose(exposure_used(forecast), expected, rtol=ROUNDING)
