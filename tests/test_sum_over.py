"""sum_over=, against sums made with pandas."""

import numpy as np
import pandas as pd
import pytest
from conftest import expecting
from counts import AGES, YEARS, assert_cells, cells, notes_of, warned
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan import DataWarning, InputError

KEYS = ["age", "year"]


def places(column="region", names="ABC", seed=0):
    parts = [
        cells(seed + index, people=3e4 * (index + 1), **{column: name})
        for index, name in enumerate(names)
    ]
    return pd.concat(parts, ignore_index=True)


def causes(column="cause", names=("Falls", "Burns", "Drowning"), seed=0, rate=1e-3):
    people = cells(seed)
    rng = np.random.default_rng(seed + 100)
    parts = [
        people.assign(
            deaths=rng.poisson(people["population"] * rate * (index + 1)), **{column: name}
        )
        for index, name in enumerate(names)
    ]
    return pd.concat(parts, ignore_index=True)


def in_year(column="week", labels=range(1, 53), seed=0):
    """A head count that grows within each year."""
    frame = causes(column, labels, seed, rate=2e-5)
    step = pd.factorize(frame[column])[0]
    return frame.assign(population=frame["population"] + 3 * step)


def total(frame, exposure="sum", name="population"):
    return frame.groupby(KEYS, as_index=False).agg({"deaths": "sum", name: exposure})


def split(frame):
    return frame.drop(columns="population"), frame.drop(columns="deaths")


@pytest.mark.parametrize("column", ["region", "Kommune"])
def test_over_places_events_and_exposure_are_added(column):
    frame = places(column)
    assert_cells(apcstan.read(frame, sum_over=column), total(frame))
    assert_cells(apcstan.read(*split(frame), sum_over=column), total(frame))


@pytest.mark.parametrize("column", ["cause", "stadium"])
def test_over_causes_one_exposure_is_kept(column):
    frame = causes(column)
    table = apcstan.read(frame, sum_over=column)
    assert_cells(table, total(frame, "first"))
    assert "kept one exposure" in notes_of(table)
    events, _ = split(frame)
    assert apcstan.read(events, cells().drop(columns="deaths"), sum_over=column) == table


MONTHS = "January February March April May June July August September October November December"


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("week", range(1, 53)),
        ("Monat", range(1, 13)),
        ("when", MONTHS.split()),
        ("Quarter", ["Q1", "Q2", "Q3", "Q4"]),
    ],
)
def test_over_time_head_counts_are_averaged_and_person_years_added(column, labels):
    frame = in_year(column, labels)
    assert_cells(apcstan.read(frame, sum_over=column), total(frame, "mean"))
    lived = frame.rename(columns={"population": "person_years"})
    table = apcstan.read(lived, sum_over=column)
    assert_cells(table, total(lived, "sum", "person_years"), exposure="person_years")


UNCLEAR = {
    "a weekly exposure": (in_year().rename(columns={"population": "exposure"}), "week"),
    "twelve parts of unknown name": (
        causes("kuu", range(1, 13)).rename(columns={"population": "exposure"}),
        "kuu",
    ),
    "quarters of a city": (places("quarter", "ABCD"), "quarter"),
    "places with one population": (causes("region"), "region"),
    "causes with populations of their own": (places("cause"), "cause"),
    "an exposure that is the same everywhere": (causes("kind").assign(population=1e5), "kind"),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_an_unclear_exposure_is_asked_about_and_both_answers_work(name):
    frame, column = UNCLEAR[name]
    with pytest.raises(InputError, match=rf"sum_over=\{{'{column}': 'add'\}}.*'average'"):
        apcstan.read(frame, sum_over=column)
    exposure = "exposure" if "exposure" in frame else "population"
    added = apcstan.read(frame, sum_over={column: "add"})
    assert_cells(added, total(frame, "sum", exposure), exposure=exposure)
    averaged = apcstan.read(frame, sum_over={column: "average"})
    assert_cells(averaged, total(frame, "mean", exposure), exposure=exposure)


@pytest.mark.parametrize(
    "form", ["{year}-W{part:02}", "{year}M{part:02}", "{year}-{part:02}-15", "15.{part:02}.{year}"]
)
@pytest.mark.parametrize("column", ["period", "date"])
def test_periods_shorter_than_a_year_are_added_by_the_option_that_the_error_names(form, column):
    unit, count = ("week", 52) if "W" in form else ("month", 12)
    frame = in_year("part", range(1, count + 1))
    labels = [form.format(year=row.year, part=row.part) for row in frame.itertuples()]
    dated = frame.drop(columns=["year", "part"]).assign(**{column: labels})
    with pytest.raises(InputError, match=f"sum_over='{unit}'"):
        apcstan.read(dated)
    for key in (unit, column):
        assert_cells(apcstan.read(dated, sum_over=key), total(frame, "mean"))


def test_the_error_for_weekly_rows_does_not_advise_picking_one():
    with pytest.raises(InputError, match="sum_over='week'") as error:
        apcstan.read(in_year())
    assert "where=" not in str(error.value)


def test_a_short_year_is_warned_of_unless_it_is_left_out():
    frame = in_year().query("year < 2008 or week <= 20")
    warned("2008 has 20 weeks.*too low", apcstan.read, frame, sum_over="week")
    table = apcstan.read(frame, sum_over="week", periods=(2001, 2007))
    assert_cells(table, total(frame.query("year < 2008"), "mean"))


def test_a_53rd_week_does_not_make_the_other_years_short():
    frame = in_year(labels=range(1, 54)).query("week < 53 or year == 2004")
    assert_cells(apcstan.read(frame, sum_over="week"), total(frame, "mean"))


def test_a_total_is_left_out_by_its_name_though_it_has_other_causes_too():
    frame = causes()
    everything = cells(rate=0.05, cause="All causes")
    table = apcstan.read(pd.concat([frame, everything]), sum_over="cause")
    assert_cells(table, total(frame, "first"))
    assert f"{everything['deaths'].sum():,} in totals that sum_over= leaves out" in notes_of(table)


def test_a_rare_disease_called_all_is_no_total():
    frame = causes(names=["ALL", "AML", "CLL"])
    assert_cells(apcstan.read(frame, sum_over="cause"), total(frame, "first"))


def test_sums_at_two_levels_are_left_out_by_their_numbers_in_both_tables():
    frame = places(names="ABCDE")
    sums = [
        total(frame).assign(region="Utopia"),
        total(frame.query("region < 'C'")).assign(region="North"),
    ]
    everything = pd.concat([*sums, frame])
    for sources in ([everything], split(everything)):
        table = warned("leaves out Utopia, North", apcstan.read, *sources, sum_over="region")
        assert_cells(table, total(frame))


def test_a_week_numbered_0_that_is_the_whole_year_is_left_out():
    frame = in_year()
    with_year = pd.concat([frame, total(frame, "mean").assign(week=0)])
    assert_cells(
        warned("leaves out 0", apcstan.read, with_year, sum_over="week"), total(frame, "mean")
    )


def test_values_that_are_listed_are_all_added():
    one = cells()
    multiples = [
        one.assign(deaths=one.deaths * n, population=one.population * n, region=n)
        for n in (1, 2, 3, 9)
    ]
    table = apcstan.read(pd.concat(multiples), where={"region": [1, 2, 3]}, sum_over="region")
    np.testing.assert_allclose(table.events.sum(), 6 * one["deaths"].sum())
    with pytest.raises(InputError, match=r"No row .* has region '4'"):
        apcstan.read(pd.concat(multiples), where={"region": [1, 4]}, sum_over="region")


def test_only_the_exposure_of_the_same_places_is_added():
    frame = places(names="ABCD")
    events, exposure = split(frame)
    table = apcstan.read(events.query("region < 'D'"), exposure, sum_over="region")
    assert_cells(table, total(frame.query("region < 'D'")))
    with pytest.raises(InputError, match="no rows for the region D"):
        apcstan.read(events, exposure.query("region < 'D'"), sum_over="region")


def test_events_of_an_unknown_place_are_added_without_people():
    frame = pd.concat([places(), cells(9, rate=1e-4, region="Unknown").assign(population=np.nan)])
    assert_cells(apcstan.read(frame, sum_over="region"), total(frame))


def test_a_population_is_added_over_a_column_that_the_events_lack():
    frame = places("sex", ["Women", "Men"])
    events = total(frame).drop(columns="population")
    assert_cells(apcstan.read(events, split(frame)[1], sum_over="sex"), total(frame))


def test_causes_weeks_and_places_are_added_at_once_in_any_order():
    parts = [
        causes(seed=seed).assign(region=region, month=month)
        for seed, region in enumerate("AB")
        for month in range(1, 13)
    ]
    frame = pd.concat(parts).sample(frac=1, random_state=1)
    frame["deaths"] = np.random.default_rng(1).poisson(5, len(frame))
    expected = total(frame).assign(population=cells(0)["population"] + cells(1)["population"])
    for columns in (["cause", "month", "region"], ["region", "month", "cause"]):
        assert_cells(apcstan.read(frame, sum_over=columns), expected)


def test_rates_of_places_are_weighted_by_their_people_in_any_layout():
    frame = places()
    frame["rate"] = 1e5 * frame["deaths"] / frame["population"]
    options = {"sum_over": "region", "per": 1e5}
    events, exposure = split(frame)
    in_rows = events.rename(columns={"deaths": "Number", "rate": "Rate"})
    in_rows = in_rows.melt([*KEYS, "region"], var_name="metric", value_name="val")
    tables = [
        apcstan.read(events, **options),
        apcstan.read(exposure, **options),
        apcstan.read(in_rows, **options),
        apcstan.read(exposure.drop(columns="population"), exposure.drop(columns="rate"), **options),
    ]
    for table in tables:
        assert_cells(table, total(frame))


def test_rates_alone_are_added_over_causes_and_not_over_places():
    frame = causes()
    rates = frame.assign(rate=frame["deaths"] / frame["population"])[[*KEYS, "cause", "rate"]]
    expected = total(frame, "first").sort_values(["year", "age"])
    table = apcstan.read(rates, sum_over="cause")
    np.testing.assert_allclose(table.value, expected["deaths"] / expected["population"])
    with pytest.raises(InputError, match="nothing to weigh them by"):
        apcstan.read(rates.rename(columns={"cause": "region"}), sum_over="region")


def test_a_suppressed_part_makes_its_cell_missing():
    frame = places().astype({"deaths": object})
    frame.loc[10, "deaths"] = "Suppressed"
    table = warned("1 cell of 48 missing|lack a part", apcstan.read, frame, sum_over="region")
    assert table.name_cell(np.flatnonzero(np.isnan(table.events))[0]) == "age 45-49, period 2003"


def test_a_place_without_a_row_in_a_cell_is_warned_of_until_absent_says_why():
    frame = places()
    events, exposure = split(frame)
    sources = events.drop(index=10), exposure
    warned("age 45-49, period 2003.*absent=", apcstan.read, *sources, sum_over="region")
    frame.loc[10, "deaths"] = 0
    assert_cells(apcstan.read(*sources, sum_over="region", absent="zero"), total(frame))
    unknown = expecting(DataWarning, apcstan.read, *sources, sum_over="region", absent="missing")
    assert np.isnan(unknown.events).sum() == 1


def test_strata_batches_and_future_exposure_are_summed_too(tmp_path):
    frame = pd.concat([places(seed=10 * n).assign(sex=sex) for n, sex in enumerate("FM")])
    options = {"sum_over": "region", "method": "laplace", "seed": 1}
    fit = expecting(apcstan.ApcWarning, apcstan.fit, frame, strata="sex", **options)
    expected = [total(rows).sort_values(["year", "age"]) for _, rows in frame.groupby("sex")]
    assert_cells(fit.stratum("F").table, expected[0])
    assert_cells(fit.stratum("M").table, expected[1])

    batch = expecting(
        apcstan.ApcWarning,
        apcstan.fit_many,
        frame,
        by="sex",
        workers=1,
        out=tmp_path / "batch",
        **options,
    )
    assert_cells(batch.load("M").table, expected[1])

    ahead = expecting(apcstan.ApcWarning, apcstan.forecast, batch.load("M"), 2)
    future = split(places())[1].query("year < 2003").assign(year=lambda rows: rows["year"] + 8)
    summed = future.groupby(KEYS, as_index=False)["population"].sum()
    pd.testing.assert_frame_equal(
        apcstan.expected_events(ahead, future, sum_over="region"),
        apcstan.expected_events(ahead, summed),
    )


def test_the_projected_people_of_all_places_are_kept_for_forecasts():
    frame = places()
    frame["deaths"] = frame["deaths"].where(frame["year"] < 2008)
    table = apcstan.read(frame, sum_over="region")
    expected = frame.query("year == 2008").groupby("age")["population"].sum()
    assert [row[-1] for row in table.source.future] == expected.tolist()


@pytest.mark.parametrize(
    ("sum_over", "message"),
    [
        ("regoin", "Did you mean 'region'"),
        ("age", "age_width="),
        ("deaths", "holds the events"),
        (["region", "Region"], "named twice"),
        ({"region": "mean"}, "add, average"),
        (3, "Give a column's name"),
    ],
)
def test_a_bad_sum_over_is_refused(sum_over, message):
    with pytest.raises(InputError, match=message):
        apcstan.read(places(), sum_over=sum_over)


@given(st.integers(0, 10_000), st.integers(2, 7), st.sampled_from([3e-5, 1e-3]))
def test_dividing_the_people_at_random_and_adding_them_up_changes_nothing(seed, count, rate):
    rng = np.random.default_rng(seed)
    whole = cells(seed, rate)
    shares = rng.dirichlet(np.full(count, 3), len(whole))
    deaths = rng.multinomial(whole["deaths"], shares)
    parts = [
        whole.assign(deaths=deaths[:, n], population=whole["population"] * shares[:, n], area=n)
        for n in range(count)
    ]
    table = apcstan.read(pd.concat(parts).sample(frac=1, random_state=seed), sum_over="area")
    assert len(table) == len(AGES) * len(YEARS)
    assert_cells(table, whole)


@pytest.mark.parametrize("name", ["All other causes", "ALL", "Total hip replacement"])
def test_the_largest_part_is_no_total_for_its_name_alone(name):
    frame = causes(names=["A", "B", "C", name])
    assert_cells(apcstan.read(frame, sum_over="cause"), total(frame, "first"))


def test_a_part_that_outnumbers_the_rest_is_a_total_if_it_is_named_like_one_and_else_is_noted():
    frame = causes()
    large = cells(rate=0.05)
    with_all = pd.concat([frame, large.assign(cause="Toutes causes")])
    table = warned("leaves out Toutes causes", apcstan.read, with_all, sum_over="cause")
    assert_cells(table, total(frame, "first"))
    with_other = pd.concat([frame, large.assign(cause="All other causes")])
    table = apcstan.read(with_other, sum_over="cause")
    assert_cells(table, total(with_other, "first"))
    assert "All other causes is more than all others together" in notes_of(table)


def test_parts_that_add_up_to_more_than_their_total_are_warned_of():
    frame = causes(names=["Heart", "Stroke", "Cancer"])
    everything = total(frame.query("cause != 'Heart'"), "first").assign(cause="Total")
    everything["deaths"] += cells(7, rate=1e-4)["deaths"]
    warned("more than their total", apcstan.read, pd.concat([frame, everything]), sum_over="cause")


def test_rates_that_imply_different_people_are_not_added_for_the_columns_name():
    frame = places("cancer registry").eval("rate = deaths / population").drop(columns="population")
    with pytest.raises(InputError, match="added or not"):
        apcstan.read(frame, sum_over="cancer registry", per=1)


def test_places_are_matched_under_another_heading():
    frame = places(names="ABCD")
    events, exposure = split(frame)
    sources = events.query("region < 'C'"), exposure.rename(columns={"region": "Land"})
    table = apcstan.read(*sources, sum_over=["region", "Land"])
    assert_cells(table, total(frame.query("region < 'C'")))


def test_a_place_without_any_event_has_its_people_added_once_it_is_listed():
    frame = places()
    frame.loc[frame["region"] == "C", "deaths"] = 0
    events, exposure = split(frame)
    sources = events.query("region < 'C'"), exposure
    options = {"sum_over": "region", "absent": "zero"}
    warned("exposure of C was not used.*where=", apcstan.read, *sources, **options)
    table = apcstan.read(*sources, where={"region": frame["region"].unique()}, **options)
    assert_cells(table, total(frame))


def test_weeks_without_events_have_the_person_years_of_the_others():
    frame = causes("week", range(1, 53), rate=2e-7)
    frame["person_years"] = frame.pop("population") / 52
    rows = frame.query("deaths > 0 or (year in (2001, 2008) and age == '40-44')")
    table = warned("those of the others", apcstan.read, rows, sum_over="week", absent="zero")
    assert_cells(table, total(frame, "sum", "person_years"), exposure="person_years")


def test_weeks_within_months_make_no_short_year():
    frame = in_year().eval("month = (week - 1) * 12 // 52 + 1")
    table = apcstan.read(frame, sum_over=["month", "week"])
    assert table.events.sum() == frame["deaths"].sum()


def test_years_such_as_2001_02_are_not_taken_for_months():
    frame = places()
    frame["year"] = [f"{year}-{(year + 1) % 100:02}" for year in frame["year"]]
    assert_cells(apcstan.read(frame, sum_over="region"), total(frame))


@pytest.mark.parametrize("names", [["110101", "110102", "120103"], ["Q1", "Q2", "Q3", "Q4"]])
def test_codes_of_districts_or_quartiles_are_not_taken_for_parts_of_the_year(names):
    frame = places("group", names)
    assert_cells(apcstan.read(frame, sum_over="group"), total(frame))
