"""A stratum that has the events of others, and some more, is kept out of the total."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from regions import QUICK, counted, region, sum_of

import apcstan
from apcstan import DataWarning
from apcstan.forecasting.forecast import forecast_view
from apcstan.reading.strata import StackOptions, read_stack

SIZES = {"a": 1.0, "b": 2.0, "c": 0.5, "d": 1.5}
YEARLY = np.arange(2000, 2020)


def regions(sizes, scale, years=YEARLY):
    """They have one pyramid, so that only their events can tell which is in which."""
    unit = region("unit", scale, years=years)
    return [
        unit.assign(region=name, exposure=size * unit["exposure"]) for name, size in sizes.items()
    ]


def with_nation(scale, absent=0.25, seed=0):
    """Four regions, and a nation that also has a fifth, which the table lacks."""
    cells = counted(*regions(SIZES | {"absent": absent}, scale), seed=seed)
    nation = sum_of(cells, "Nation", [*SIZES, "absent"])
    return pd.concat([cells[cells["region"] != "absent"], nation], ignore_index=True)


def left_out(frame, by="region"):
    stack = read_stack(frame, StackOptions(by), {}, [], quiet=True)
    return [one.name for one in stack.aggregates] + [stack.names[i] for i in stack.repeats]


@pytest.mark.parametrize("scale", [3e3, 1e5, 1e7])
@pytest.mark.parametrize("absent", [0.03, 0.25, 0.7])
def test_a_nation_is_found_though_a_region_is_absent(scale, absent):
    assert left_out(with_nation(scale, absent)) == ["Nation"]


def test_the_nation_keeps_its_own_data_and_stays_out_of_the_total_when_saved(tmp_path):
    frame = with_nation(1e5)
    with pytest.warns(DataWarning, match=r"over again: Nation \(those of a, b, c, d\)"):
        fit = apcstan.fit(frame, strata="region", **QUICK)
    events = frame.groupby("region")["events"].sum()
    fit.save(tmp_path / "fit.nc")
    for copy in (fit, apcstan.load(tmp_path / "fit.nc")):
        assert copy.stratum("Nation").table.events.sum() == events["Nation"]
        assert copy.total().table.events.sum() == events[list(SIZES)].sum()


def test_all_births_beside_most_orders_enter_no_ratio_total_or_pooled_forecast():
    people = region("all", 1e6, years=YEARLY)
    shares = {"first": 0.5, "second": 0.3, "third": 0.15, "later": 0.05}
    parts = [people.assign(region=name, truth=people["truth"] * shares[name]) for name in shares]
    orders = counted(*parts)
    births = sum_of(orders, "births", list(shares)).assign(exposure=people["exposure"])
    frame = pd.concat([orders[orders["region"] != "later"], births])
    with pytest.warns(DataWarning, match="over again: births"):
        fit = apcstan.fit(frame, strata="region", **QUICK)
    ratios = apcstan.compare_strata(fit).set_index("region")["ratio"]
    expected = pd.Series({"births": 1} | shares)[ratios.index] / (0.95 / 3)
    np.testing.assert_allclose(ratios, expected, rtol=0.02)
    np.testing.assert_allclose(fit.total().rates()["mean"], 0.95 * people["truth"], rtol=0.03)

    pool = forecast_view(apcstan.forecast(fit, 1)).projection.pool
    in_table = [0.5, 0.3, 0.15]
    log_rates = np.log(people["truth"]) + np.average(np.log(in_table), weights=in_table)
    np.testing.assert_allclose(pool.predictor.mean(axis=0), log_rates, atol=0.03)
    assert pool.posterior.stack.events.sum() == fit.total().table.events.sum()


def test_a_nation_is_found_where_nearly_every_cell_has_a_suppressed_region():
    sizes = {"big": 40.0, "large": 25.0} | {f"r{i}": 1.0 for i in range(12)}
    cells = counted(*regions(sizes, 2e3))
    nation = sum_of(cells, "Nation", list(sizes))
    is_suppressed = np.random.default_rng(0).random(len(cells)) < 0.5
    is_suppressed &= cells["region"].str.startswith("r")
    assert left_out(pd.concat([cells[~is_suppressed], nation])) == ["Nation"]


def test_a_nation_is_found_among_modelled_numbers():
    rng = np.random.default_rng(0)
    parts = regions(SIZES | {"absent": 0.1}, 1e5)
    for cells in parts:
        wave = 0.05 * np.sin(cells["period"] / rng.uniform(2, 5) + rng.normal())
        cells["events"] = cells.pop("truth") * cells["exposure"] * np.exp(wave)
    nation = sum_of(pd.concat(parts), "Nation", [*SIZES, "absent"])
    assert left_out(pd.concat([*parts[:-1], nation])) == ["Nation"]


def test_a_nation_is_found_in_each_sex():
    sexes = [with_nation(1e4, seed=seed).assign(sex=sex) for seed, sex in enumerate("FM")]
    assert left_out(pd.concat(sexes), ["region", "sex"]) == ["Nation, F", "Nation, M"]


@given(st.floats(3, 8), st.floats(1.01, 1.4), st.floats(0, 0.1), st.integers(0, 2**16))
def test_a_region_that_outweighs_all_others_and_shares_their_shocks_is_its_own(
    log_scale, lead, shock_sd, seed
):
    parts = regions(SIZES | {"giant": lead * sum(SIZES.values())}, 10**log_scale)
    shocks = np.exp(np.random.default_rng(seed).normal(0, shock_sd, len(parts[0])))
    shocked = [cells.assign(truth=cells["truth"] * shocks) for cells in parts]
    assert left_out(counted(*shocked, seed=seed)) == []


def test_modelled_numbers_of_one_shape_are_their_own():
    sizes = {"a": 1.0, "b": 2.1, "c": 0.55, "d": 1.3, "giant": 5.5}  # none is a sum of others
    cells = pd.concat(regions(sizes, 1e5)).eval("events = truth * exposure")
    assert left_out(cells.drop(columns="truth")) == []


def test_a_match_in_the_one_cell_that_a_rare_cause_has_is_no_sum():
    rng = np.random.default_rng(0)
    causes = regions({f"c{i}": rng.uniform(0.05, 1) for i in range(12)}, 1e4)
    causes = [one.assign(truth=one["truth"] * rng.lognormal(0, 0.2, len(one))) for one in causes]
    cells = counted(*causes)
    whole = counted(*regions({"common": 10}, 1e4), seed=1)
    rare = whole.tail(1).assign(region="rare", events=1)
    whole.loc[rare.index, "events"] = 1 + cells.groupby("region")["events"].last().sum()
    assert left_out(pd.concat([cells, whole, rare])) == []
