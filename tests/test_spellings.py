"""Names that differ only in their spelling are one stratum, or one category."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from regions import QUICK, counted, region

import apcstan
from apcstan import InputError
from apcstan.reading.strata import StackOptions, read_stack

NAME = "São Tomé"
FRAME = counted(region(NAME), region("Zaire", 2e5))
IN_1995 = (FRAME["region"] == NAME) & (FRAME["period"] == 1995)
VARIANTS = [
    NAME.upper(),
    f"{NAME}.",
    unicodedata.normalize("NFD", NAME),
    NAME.replace("S", "\N{FULLWIDTH LATIN CAPITAL LETTER S}"),
    NAME.replace(" ", "\N{NO-BREAK SPACE} "),
    f"\N{ZERO WIDTH SPACE}{NAME}",
]


def misspelt(variant):
    return FRAME.assign(region=FRAME["region"].mask(IN_1995, variant))


def stack_of(frame, covariates=None, **options):
    return read_stack(frame, StackOptions("region", covariates), options, [])


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_another_spelling_in_one_year_is_the_same_stratum_with_a_note(variant, dtype):
    frame = misspelt(variant).astype({"region": dtype})
    stack = stack_of(frame)
    assert stack.names == (NAME, "Zaire")
    assert stack == stack_of(FRAME)
    assert any("was taken for" in note for note in stack.source.notes)
    assert frame["region"].nunique() == 3  # the user's frame is as it was


@pytest.mark.parametrize("variant", VARIANTS)
def test_spellings_that_share_a_cell_are_asked_about(variant):
    frame = pd.concat([FRAME, FRAME[IN_1995].assign(region=variant)], ignore_index=True)
    with pytest.raises(InputError, match=r"one region or two\?.*row \d+ and row \d+"):
        stack_of(frame)


def test_an_accent_makes_another_name():
    assert len(stack_of(FRAME.replace({"Zaire": "Sao Tome"})).names) == 2


def test_a_spelling_for_each_sex_shares_no_cell():
    men = FRAME.assign(
        sex="M", exposure=FRAME["exposure"] * 0.9, events=FRAME["events"][::-1].values
    )
    frame = pd.concat([FRAME.assign(sex="F"), men.replace({"Zaire": "ZAIRE"})])
    assert read_stack(frame, StackOptions(["region", "sex"]), {}, []).count == 4


@pytest.mark.parametrize("variant", VARIANTS[:2])
def test_a_file_of_exposure_has_spellings_of_its_own(variant):
    people = misspelt(variant).drop(columns="events").replace({"Zaire": "zaire."})
    assert stack_of(FRAME.drop(columns="exposure"), exposure_source=people) == stack_of(FRAME)


def test_where_picks_every_spelling():
    where = {"region": NAME}
    assert apcstan.read(misspelt(NAME.upper()), where=where) == apcstan.read(FRAME, where=where)


def test_where_can_still_pick_one_of_two_spellings_that_share_their_cells():
    genotypes = FRAME.replace({NAME: "AA", "Zaire": "Aa"})
    picked = apcstan.read(genotypes, where={"region": "Aa"})
    assert picked == apcstan.read(FRAME, where={"region": "Zaire"})


def test_a_batch_has_one_row_for_all_spellings():
    batch = apcstan.fit_many(misspelt(NAME.upper()), by="region", workers=1, **QUICK)
    assert batch.table["cells"].tolist() == [72, 72]


def test_the_spellings_of_a_category_have_one_coefficient_in_the_past_and_the_future():
    policy = np.where(FRAME["period"].isin([1985, 2000, 2005]), "Strict", "Lax")
    frame = FRAME.assign(policy=np.where(FRAME["period"] == 2005, "STRICT.", policy))
    fit = apcstan.fit(frame, strata="region", covariates="policy", **QUICK)
    clean = apcstan.fit(FRAME.assign(policy=policy), strata="region", covariates="policy", **QUICK)
    assert fit.effects().equals(clean.effects())

    def ahead(name):
        future = pd.DataFrame({"period": ["2020-2024"], "policy": name})
        return apcstan.forecast(fit, 1, covariates=future).rates()

    assert ahead("strict").equals(ahead("Strict"))
    assert fit.stratum(NAME.upper()).name == NAME


def test_categories_that_differ_in_nothing_but_case_are_meant_to():
    genotype = np.random.default_rng(0).choice(["AA", "Aa", "aa"], len(FRAME))
    assert stack_of(FRAME.assign(gene=genotype), "gene").covariates.values.shape[1] == 2


def test_rows_that_are_not_used_may_be_spelt_anyhow():
    strangers = [FRAME[:72].assign(region=name) for name in ("zz", "ZZ")]
    people = pd.concat([FRAME, *strangers]).drop(columns="events")
    assert stack_of(FRAME.drop(columns="exposure"), exposure_source=people) == stack_of(FRAME)

    total = FRAME.groupby(["age", "period"], as_index=False)[["events", "exposure"]].sum()
    sexes = FRAME.assign(sex=np.repeat(["F", "M"], 72))
    frame = pd.concat([sexes, total.assign(sex="Total"), total.assign(sex="TOTAL")])
    assert read_stack(frame, StackOptions(["sex", "region"]), {}, [], quiet=True).count == 2
