"""CCREM and CCFEM against R, where a is age less its mean and cohort is (year - age) %/% 5:

lmer(kids ~ education + ethnicity + a + I(a^2) + (1 | year) + (1 | cohort), REML = FALSE),
glmer of kids >= 3 on the same terms, and lm with sum-to-zero factors for year and cohort.
"""

import numpy as np
import pytest
from conftest import reference

import apcstan


@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("name", ["ccrem_normal", "ccrem_binomial", "ccfem_normal"])
def test_coefficients_and_variance_components_match_r(women, name, method):
    model, family = name.split("_")
    fit = getattr(apcstan, model)(
        women,
        "kids" if family == "normal" else "many",
        covariates=["education", "ethnicity"],
        family=family,
        method=method,
        seed=1,
    )
    expected = reference("ccrem_gss").query("model == @name")
    fixed = expected.merge(fit.effects(), on="label")
    assert len(fixed) == 5
    assert ((fixed["mean"] - fixed["estimate"]) / fixed["se"]).abs().max() < 0.3
    sds = expected.merge(fit.scales(), left_on="label", right_on="term")
    assert len(sds) == len(expected) - 5
    np.testing.assert_allclose(sds["maximum"], sds["estimate"], rtol=0.1)
    assert "within a cohort group" in " ".join(repr(fit).split())


def test_fixed_effects_need_grouped_cohorts(women):
    with pytest.raises(apcstan.InputError, match=r"not identified.*cohort_width"):
        apcstan.ccfem(women, "many", cohort_width=1)
