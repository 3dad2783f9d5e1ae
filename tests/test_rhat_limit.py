"""The limit on R-hat allows for the noise of short chains, and still catches a real failure."""

import numpy as np
import pytest
from conftest import expecting
from hypothesis import given
from hypothesis import strategies as st

import apcstan
from apcstan.models import diagnostics
from apcstan.models.bayesian import chains_of


def short_fit(table, family, seed):
    options = {"family": family, "draws": 500, "seed": seed}
    return expecting(apcstan.DispersionWarning, apcstan.fit, table, **options)


@pytest.mark.filterwarnings("ignore::apcstan.ConvergenceWarning")  # they are counted
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_500_draws_converge_on_puerto_rico_for_19_seeds_in_20(puerto_rico, family):
    fits = [short_fit(puerto_rico, family, seed) for seed in range(1, 21)]
    assert sum(not fit.diagnostics.ok for fit in fits) <= 1
    assert sum(fit.run.retried for fit in fits) <= 2


@pytest.mark.parametrize(
    "stick",
    [
        lambda draws: draws + 0.5 * draws.std(),
        lambda draws: draws.mean() + 0.4 * (draws - draws.mean()),
        lambda draws: draws + np.linspace(-1, 1, len(draws)) * draws.std(),
        lambda draws: np.full_like(draws, draws.mean()),
    ],
    ids=["half an sd away", "in the middle", "still drifting", "at one value"],
)
def test_one_chain_that_is_stuck_in_one_variable_is_caught(puerto_rico, stick):
    chains = chains_of(short_fit(puerto_rico, "negbin", seed=1))
    assert diagnostics.of_chains(chains.draws, chains.statistics).ok
    effect = chains.draws["cohort_effect"].copy()
    effect[2, :, 5] = stick(effect[2, :, 5])
    checks = diagnostics.of_chains({**chains.draws, "cohort_effect": effect}, chains.statistics)
    assert diagnostics.is_unmixed(checks)
    assert "for cohort_effect" in checks.problems[0]


def test_a_default_run_of_a_small_table_keeps_the_usual_limit(negbin_fit):
    assert negbin_fit.diagnostics.rhat_limit == 1.01


@given(st.integers(1, 8), st.integers(1, 5000), st.integers(1, 10**5))
def test_the_limit_is_between_the_usual_two_and_falls_with_more_draws(chains, draws, variables):
    limit = diagnostics.rhat_limit(chains, draws, variables)
    assert 1.01 <= diagnostics.rhat_limit(chains, 2 * draws, variables) <= limit <= 1.05
