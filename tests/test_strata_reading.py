"""Strata and covariates, from the user's rows to the program's data."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulate_strata import strata

import apcstan
from apcstan import DataWarning, InputError
from apcstan.models import totals
from apcstan.models.scope import Scope
from apcstan.reading.strata import StackOptions, read_stack

FRAME = strata({"a": 0, "b": 0.3, "c": -0.3})


def stack(frame, by="region", covariates=None, **options):
    return read_stack(frame, StackOptions(by, covariates), options, [])


def test_each_stratum_is_the_table_that_where_picks():
    made = stack(FRAME, period_width=10)
    for i, name in enumerate("abc"):
        assert made.part(i) == apcstan.read(FRAME, where={"region": name}, period_width=10)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(range(len(FRAME))))
def test_the_order_of_rows_and_strata_does_not_change_the_data(order):
    options = {"strata": "region", "covariates": ["smoke"]}
    shuffled = apcstan.stan_data(FRAME.iloc[order], **options)
    assert json.dumps(shuffled) == json.dumps(apcstan.stan_data(FRAME, model="strata", **options))


def test_a_late_stratum_is_merged_on_the_common_grid_with_one_warning():
    late = FRAME[(FRAME.region != "b") | (FRAME.year >= 1995)]
    with pytest.warns(DataWarning) as caught:
        made = stack(late, period_width=10)
    assert len([w for w in caught if "region b, age 40-44" in str(w.message)]) == 1
    own = made.part(1).to_frame().groupby("period").events.sum(min_count=1)
    assert own.index.tolist() == ["1980-1989", "1990-1999", "2000-2009"]
    assert own.isna().tolist() == [True, True, False]
    assert own.iloc[2] == late.query("region == 'b' and year >= 2000").events.sum()


def test_a_stratum_with_one_period_has_the_width_of_the_others():
    with pytest.warns(DataWarning):
        made = stack(FRAME[(FRAME.region != "b") | (FRAME.year == 2005)])
    assert (made.size, len(made.part(1).observed)) == (36, 6)


def test_a_last_age_that_one_stratum_splits_is_merged_in_all():
    frame = FRAME.assign(age=FRAME.age.map(lambda a: "65+" if a == 65 else f"{a}-{a + 4}"))
    frame = frame[(frame.region != "a") | (frame.age != "65+")]
    frame.loc[(frame.region == "a") & (frame.age == "60-64"), "age"] = "60+"
    with pytest.warns(DataWarning, match="merged into 60"):
        made = stack(frame, covariates="smoke")
    assert (made.axis("age").labels[-1], len(made.observed)) == ("60+", 90)
    rows = FRAME.query("region == 'b' and age >= 60 and year == 1980")
    assert made.part(1).events[4] == rows.events.sum()
    expected = np.average(rows.smoke, weights=rows.exposure)
    assert made.covariates.values[made.size + 4, 0] == pytest.approx(expected)


def test_a_second_file_gives_each_stratum_its_own_exposure_and_future(tmp_path):
    people = FRAME[["region", "age", "year", "exposure"]]
    later = people[people.year == 2005].assign(year=2010)
    pd.concat([people, later]).iloc[::-1].to_csv(tmp_path / "people.csv", index=False)
    made = stack(FRAME.drop(columns="exposure"), exposure_source=tmp_path / "people.csv")
    assert made == stack(FRAME)
    assert [row[-1] for row in made.part(2).source.future] == later.exposure[-6:].tolist()
    assert (
        sum(row[-1] for row in totals.total_table(Scope(made)).source.future)
        == later.exposure.sum()
    )


def test_causes_share_their_population_so_their_rates_add_up():
    people = FRAME.loc[FRAME.region == "a", ["age", "year", "exposure"]]
    deaths = FRAME.drop(columns="exposure").rename(columns={"region": "cause"})
    made = stack(deaths, "cause", exposure_source=people)
    assert totals.total_table(Scope(made)).exposure.sum() == pytest.approx(people.exposure.sum())
    assert len(set(made.people)) == 1


def test_strata_may_be_by_cohort_or_in_triangles():
    born = FRAME.assign(cohort=FRAME.year - FRAME.age)
    halves = pd.concat([born, born.assign(cohort=born.cohort - 5)])
    for frame in (born.drop(columns="year"), halves):
        assert stack(frame).part(1) == apcstan.read(frame, where={"region": "b"})


def test_a_row_of_totals_is_not_a_stratum():
    total = FRAME.groupby(["age", "year"], as_index=False)[["events", "exposure"]].sum()
    with pytest.warns(DataWarning, match="twice"):
        made = stack(pd.concat([FRAME, total.assign(region="Total")]))
    assert made.names == ("a", "b", "c")
    assert totals.total_table(Scope(made)) == apcstan.read(total)


def test_covariates_are_averaged_by_exposure_and_standardised():
    frame = FRAME.rename(columns={"smoke": "smoking rate"})
    data = apcstan.stan_data(frame, strata="region", covariates="smoking rate", age_width=10)
    cells = FRAME.groupby(["region", "year", FRAME.age // 10])
    mean = cells.apply(lambda c: np.average(c.smoke, weights=c.exposure), include_groups=False)
    assert np.allclose(np.ravel(data["X"]), (mean - mean.mean()) / mean.std(ddof=0))


def test_a_cell_without_a_row_takes_a_covariate_from_its_period():
    frame = FRAME.assign(tax=np.cos(FRAME.year)).iloc[1:]
    with pytest.warns(DataWarning, match="smoke is not known in 1 missing cell") as caught:
        made = stack(frame, covariates=["tax", "smoke"])
    assert "tax is not" not in str(caught[0].message)
    assert made.covariates.values[0].tolist() == [np.cos(1980), FRAME.smoke[1]]


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (pd.concat([FRAME, FRAME.iloc[[40]]]), {}, "Duplicate cell.*region b: age 40-44"),
        (FRAME.assign(region=FRAME.region.mask(FRAME.index == 7)), {}, "region is empty .row 7"),
        (FRAME[FRAME.region == "a"], {}, "only one stratum"),
        (FRAME, {"covariates": "smokes"}, "Did you mean 'smoke'"),
        (
            FRAME.assign(x=FRAME.smoke.mask(FRAME.index == 37)),
            {"covariates": "x"},
            "region b, age 40-44, period 1985-1989",
        ),
        (FRAME.assign(x=2 * (FRAME.year - FRAME.age)), {"covariates": "x"}, "straight line"),
        (FRAME.assign(x=FRAME.year), {"covariates": "x", "period_width": 10}, "straight line"),
        (FRAME.assign(x="one"), {"covariates": "x"}, "constant"),
        (FRAME.assign(x=FRAME.smoke + FRAME.year), {"covariates": ["smoke", "x"]}, "with smoke"),
        (FRAME, {"model": "ap"}, 'works with model="apc"'),
        (FRAME, {"strata": None, "where": {"region": "a"}, "model": "strata"}, "as strata="),
        (apcstan.read(FRAME, where={"region": "a"}), {}, "give the DataFrame"),
    ],
)
def test_bad_input_is_refused_with_its_place(frame, options, message):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match=message):
        apcstan.fit(frame, **{"strata": "region"} | options)


def test_too_many_strata_are_refused_before_sampling():
    frame = strata(dict.fromkeys(range(834), 0))  # 834 x 24 is just over 20,000
    with pytest.raises(InputError, match=r'833 by NUTS.*method="laplace".*fit_many'):
        apcstan.fit(frame, strata="region")


def test_an_analysis_of_one_population_does_not_ignore_covariates():
    with pytest.raises(InputError, match="neither strata= nor covariates="):
        apcstan.compare(FRAME, where={"region": "a"}, covariates="smoke")
