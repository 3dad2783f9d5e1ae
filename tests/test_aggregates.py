"""A stratum that is the sum of others is found by its events, and counts nobody twice."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from conftest import ROOT, events_in_last_population
from hypothesis import given, settings
from hypothesis import strategies as st
from regions import QUICK, counted, region, sum_of

import apcstan
from apcstan import DataWarning, InputError
from apcstan.output.cli.main import main
from apcstan.reading.strata import StackOptions, read_stack

SIZES = {"a": 1e5, "b": 2e5, "c": 5e4, "d": 3e5, "e": 1e5, "f": 2e4}
PARTS = counted(*(region(name, size, level=size / 1e6) for name, size in SIZES.items()))
MAINLAND = sum_of(PARTS, "Mainland", list("abc"))
FRAME = pd.concat([PARTS, MAINLAND, sum_of(PARTS, "World", list(SIZES))], ignore_index=True)
MEMBERS = {"Mainland": "abc", "World": "abcdef"}


def stack_of(frame, aggregates=None, **options):
    return read_stack(frame, StackOptions("region", aggregates=aggregates), options, [], quiet=True)


def members_in(frame, **options):
    stack = stack_of(frame, **options)
    return {
        aggregate.name: "".join(stack.names[member] for member in aggregate.members)
        for aggregate in stack.aggregates
    }


@pytest.fixture(scope="module")
def fit():
    message = "Mainland is the sum of a, b, c; World is the sum of all 6 other strata"
    with pytest.warns(DataWarning, match=message):
        return apcstan.fit(FRAME, strata="region", **QUICK)


def test_the_fit_and_its_total_are_those_of_the_table_without_the_sums(fit):
    without = apcstan.fit(PARTS, strata="region", **QUICK)
    assert fit.strata == tuple(SIZES)
    assert fit.posterior.identical(without.posterior)
    assert fit.total().table.events.sum() == PARTS["events"].sum()


def test_a_sum_is_still_a_stratum_with_its_own_data_and_rates(fit):
    mainland = fit.stratum("Mainland")
    assert mainland.name == "Mainland"
    assert mainland.table == apcstan.read(MAINLAND)
    events = apcstan.expected_events(mainland)["mean"]
    np.testing.assert_allclose(events, MAINLAND.groupby("period")["events"].sum(), rtol=0.03)
    assert "Mainland, as the total of a, b, c" in mainland.summary()


def test_the_forecast_of_a_sum_is_the_sum_of_its_members_forecasts(fit):
    ahead = apcstan.forecast(fit, 2)
    events = {name: events_in_last_population(ahead.stratum(name))["mean"] for name in "abc"}
    for mainland in (ahead.stratum("Mainland"), apcstan.forecast(fit.stratum("Mainland"), 2)):
        np.testing.assert_allclose(
            events_in_last_population(mainland)["mean"], sum(events.values())
        )


def test_a_sum_is_saved_and_pickled_as_itself(fit, tmp_path):
    mainland = fit.stratum("Mainland")
    mainland.save(tmp_path / "fit.nc")
    for copy in (apcstan.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(mainland))):
        assert copy.name == "Mainland"
        pd.testing.assert_frame_equal(copy.rates(), mainland.rates())


def test_the_saved_sum_of_format_3_has_the_people_of_one_stage():
    saved = apcstan.load(ROOT / "tests" / "saved" / "v3_aggregate.nc")
    assert saved.name == "Any"
    assert saved.table.exposure[0] == pytest.approx(119_850)


def significant(values, digits):
    return [float(f"{value:.{digits}g}") for value in values]


def to_random_threes(values):
    return 3 * np.floor(values / 3 + np.random.default_rng(0).random(len(values)))


@pytest.mark.parametrize(
    "rounded",
    [
        lambda events: (0.937 * events).round(),
        lambda events: (0.937 * events).round(2),
        lambda events: 0.937 * events,
        lambda events: events.round(-1),
        lambda events: significant(events, 3),
        to_random_threes,
    ],
)
def test_sums_are_found_however_the_events_were_rounded(rounded):
    assert members_in(FRAME.assign(events=rounded(FRAME["events"]))) == MEMBERS


def test_sums_are_found_from_rounded_rates():
    frame = FRAME.assign(rate=(1e5 * FRAME["events"] / FRAME["exposure"]).round(1))
    assert members_in(frame.drop(columns="events"), per=1e5) == MEMBERS


def test_sums_are_found_among_missing_cells():
    assert members_in(FRAME.sample(frac=0.97, random_state=0)) == MEMBERS


def test_a_nation_may_have_a_few_events_of_no_known_region():
    unplaced = np.random.default_rng(0).binomial(MAINLAND["events"], 0.002)
    frame = pd.concat([PARTS, MAINLAND.assign(events=MAINLAND["events"] + unplaced)])
    assert members_in(frame) == {"Mainland": "abc"}


def test_regions_of_the_world_are_found_among_more_places_than_there_are_cells():
    world = apcstan.datasets.world_fertility()
    world = world.rename(columns={"place": "region", "births": "events", "women": "exposure"})
    places = np.random.default_rng(0).permutation(world["region"].unique().tolist())
    groups = {f"group {i}": list(names) for i, names in enumerate(np.array_split(places, 5))}
    sums = [sum_of(world, name, members) for name, members in groups.items()]
    stack = stack_of(pd.concat([world[sums[0].columns], *sums]))
    found = {one.name: {stack.names[i] for i in one.members} for one in stack.aggregates}
    assert found == {name: set(members) for name, members in groups.items()}
    assert stack_of(world).aggregates == ()


@settings(max_examples=25)
@given(st.sets(st.sampled_from(list(SIZES)), min_size=2))
def test_the_sum_of_any_of_the_strata_is_found(members):
    frame = pd.concat([PARTS, sum_of(PARTS, "Sum", members)])
    assert members_in(frame) == {"Sum": "".join(sorted(members))}


@given(st.floats(2, 7), st.integers(3, 12), st.integers(0, 2**16))
def test_regions_whose_expected_events_add_up_are_no_sums(log_size, count, seed):
    unit = region("unit", 10**log_size)
    multiples = [
        unit.assign(region=f"r{i}", exposure=unit["exposure"] * (1 + i % 4)) for i in range(count)
    ]
    assert members_in(counted(*multiples, seed=seed)) == {}


def test_a_few_events_that_happen_to_add_up_prove_nothing():
    frame = counted(*(region(name) for name in "abc")).assign(events=0)
    frame.loc[[10, 72 + 30, 144 + 10, 144 + 30], "events"] = 1
    assert members_in(frame) == {}


def test_tiny_modelled_numbers_that_were_rounded_are_no_sums():
    rng = np.random.default_rng(0)
    regions = [region(f"r{i}", rng.uniform(100, 900), drift=rng.normal(0, 0.01)) for i in range(60)]
    frame = pd.concat(regions).eval("events = truth * exposure").round({"events": 0})
    stack = stack_of(frame.drop(columns="truth"))
    assert (stack.count, stack.repeats) == (60, ())


def test_a_second_division_of_the_world_is_fitted_and_kept_out_of_the_total(tmp_path):
    world = FRAME.query("region == 'World'")
    rich = np.random.default_rng(0).binomial(world["events"], 0.4)
    poor = world["events"] - rich
    by_wealth = [
        world.assign(region="rich", events=rich, exposure=0.45 * world["exposure"]),
        world.assign(region="poor", events=poor, exposure=0.55 * world["exposure"]),
    ]
    with pytest.warns(DataWarning, match=r"over again: poor, rich \(those of World\)"):
        fit = apcstan.fit(pd.concat([PARTS, world, *by_wealth]), strata="region", **QUICK)
    fit.save(tmp_path / "fit.nc")
    assert fit.stratum("rich").table.events.sum() == rich.sum()
    for total in (fit.total(), apcstan.load(tmp_path / "fit.nc").total(), fit.stratum("World")):
        assert total.table == apcstan.read(world)
    ahead = apcstan.forecast(fit, 1)
    assert ahead.total().rates().equals(ahead.stratum("World").rates())


def test_a_region_of_one_country_counts_once():
    copy = PARTS.query("region == 'a'").assign(region="all of a")
    stack = stack_of(pd.concat([PARTS, copy]))
    assert stack.subset(stack.counted).events.sum() == PARTS["events"].sum()


def modelled_burden(seed):
    """Smooth events by location, sex and cause, some of one sex only; and the same with sums."""
    rng = np.random.default_rng(seed)
    parts = []
    for location, sex in itertools.product(range(10), "FM"):
        people = region(f"{location}{sex}", 10 ** rng.uniform(4, 7))
        for cause in ["lung", "heart", "stroke", "ovary" if sex == "F" else "prostate"]:
            tilt = 0.01 * rng.normal(size=2) @ [people["age"] - 60, people["period"] - 2000]
            events = people["truth"] * people["exposure"] * np.exp(rng.normal() + tilt)
            parts.append(people.assign(events=events, region=location, sex=sex, cause=cause))
    parts = frame = pd.concat(parts).drop(columns="truth")
    cancers = parts[~parts["cause"].isin(["heart", "stroke"])]

    def added(rows, column, name):
        others = [other for other in frame if other not in (column, "events", "exposure")]
        how = {"events": "sum", "exposure": "first" if column == "cause" else "sum"}
        return rows.groupby(others, as_index=False).agg(how).assign(**{column: name})

    frame = pd.concat([frame, added(cancers, "cause", "cancer"), added(parts, "cause", "any")])
    frame = pd.concat([frame, added(frame, "sex", "Both")])
    return parts, pd.concat([frame, added(frame, "region", "Global")])


@pytest.mark.parametrize(("seed", "decimals"), [(0, 8), (1, 2), (2, 0)])
def test_sums_in_each_of_several_columns_are_found_among_modelled_numbers(seed, decimals):
    parts, frame = modelled_burden(seed)
    asked = StackOptions(["region", "sex", "cause"])
    stack = read_stack(frame.round({"events": decimals}), asked, {}, [], quiet=True)
    assert (stack.count, stack.doubts) == (80, ())
    assert stack.events.sum() == pytest.approx(parts["events"].round(decimals).sum())
    assert len(stack.find("Global, Both, cancer").members) == 40


def test_sums_are_found_where_one_column_only_repeats_another():
    frame = FRAME.assign(code=FRAME["region"].str[0])
    stack = read_stack(frame, StackOptions(["code", "region"]), {}, [], quiet=True)
    assert [aggregate.name for aggregate in stack.aggregates] == ["M, Mainland", "W, World"]


def test_a_sum_may_be_wrong_in_a_cell():
    revised = MAINLAND.assign(events=MAINLAND["events"] - 40 * (MAINLAND.index == 30))
    assert members_in(pd.concat([PARTS, revised])) == {"Mainland": "abc"}


def test_members_that_do_not_have_the_exposure_of_their_sum_are_named_at_the_total():
    stack = stack_of(pd.concat([PARTS, MAINLAND.assign(exposure=MAINLAND["exposure"] / 2)]))
    assert "Mainland have its events, but 2.00 times its exposure" in stack.doubts[0]


@pytest.mark.parametrize("name", ["World", "Total"])
def test_the_user_can_keep_every_stratum(name):
    frame = FRAME.replace({"World": name})
    assert set(stack_of(frame, aggregates=[]).names) == set(frame["region"])


def test_the_user_can_name_a_sum_whose_parts_are_not_all_there_and_the_rest_are_still_found():
    stack = stack_of(FRAME[FRAME["region"] != "f"], aggregates=["world"])
    assert stack.names == tuple("abcde")
    assert stack.find("Mainland").members == (0, 1, 2)
    with pytest.raises(InputError, match=r"alone, with where=\{'region': 'World'\}"):
        stack.find("World")
    with pytest.raises(InputError, match="Did you mean 'World'"):
        apcstan.fit(FRAME, strata="region", aggregates="Wrold")


def test_a_row_called_total_is_given_as_a_stratum_too():
    assert members_in(FRAME.replace({"World": "Total"})) == {"Mainland": "abc", "Total": "abcdef"}


def test_the_leukaemia_all_is_no_total():
    assert "ALL" in stack_of(PARTS.replace({"c": "ALL"})).names


def test_the_command_line_overrules_and_advises_in_flags(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)

    def run(*flags):
        words = ["fit", str(tmp_path / "t.csv"), "--strata", "region", "--table", "strata", *flags]
        result = CliRunner().invoke(main, [*words, "--method", "laplace", "--draws", "50"])
        return len(pd.read_csv(io.StringIO(result.stdout))), result.stderr

    rows, said = run()
    assert rows == 6
    assert "give --aggregate none" in said
    assert run("--aggregate", "none", "--no-shared-exposure")[0] == 8
    assert "f was set aside" in run("--aggregate", "f")[1]
