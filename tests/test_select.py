import numpy as np
import pytest
from conftest import reference

import apcstan

GROUPS = {"ages": (22, 69), "age_width": 4, "seed": 1}


def test_abic_matches_mgcv(women):
    result = apcstan.select(women, "many", covariates=["x"], **GROUPS)
    both = reference("abic_gss").merge(result.table, on=["model", "parameters", "scales"])
    assert (len(both), result.table["model"].nunique()) == (7, 35)
    np.testing.assert_allclose(both["abic_y"], both["abic_x"], rtol=0, atol=0.1)
    assert (result.best.model, result.best.abic) == ("G{x}APC", result.table["abic"][0])


def test_a_scale_that_goes_to_zero_is_reported_as_zero(women):
    """mgcv's ABIC rises by exactly 2 with this interaction, so its sd is zero there too."""
    fit = apcstan.regress(women, "many", covariates="x", interactions={"age": "x"}, **GROUPS)
    scales = fit.scales().set_index("term")["maximum"]
    assert (scales["age:x"], (scales.drop("age:x") > 0.1).all()) == (0, True)


def test_the_stepwise_search_keeps_what_matters_and_drops_noise(women):
    frame = women.assign(coin=np.random.default_rng(1).integers(2, size=len(women)))
    result = apcstan.select(frame, "many", ["coin", "ethnicity"], **GROUPS)
    assert result.best.model.startswith("G{ethnicity}")
    assert "stepwise" in repr(result)


def test_without_covariates_there_are_eight_candidates(women):
    assert len(apcstan.select(women, "kids", family="poisson", **GROUPS).table) == 8


def test_rw2_has_no_abic(women):
    assert apcstan.regress(women, "many", prior="rw2", **GROUPS).abic is None
    with pytest.raises(apcstan.InputError, match="not defined for rw2"):
        apcstan.select(women, "many", prior="rw2")
