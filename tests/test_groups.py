"""Coefficients in groups, against the same program taken as one dense block."""

import numpy as np
import pandas as pd
import pytest
import simulate

import apcstan
from apcstan.models import programs
from apcstan.sampling import engine_choice, inputs, laplace, plan, rewriting, source
from apcstan.sampling.density import Density
from apcstan.sampling.engine import Settings

PROGRAM = """
data { int S; matrix[3, S] y; real tie; }
parameters { vector[3] centre; matrix[2, S] slope; array[S] real level; vector<lower=0>[4] sds; }
model {
  for (s in 1:S)
    y[:, s] ~ normal(centre + level[s] + slope[1, s] * [1, 2, 3]'
                     + slope[2, s] * [1, 2, 3.3]', sds[4]);
  centre[2:3] - centre[1:2] ~ normal(0, sds[3]);
  centre[1] ~ normal(0, 3);
  level ~ normal(0, 1);
  slope[1] ~ normal(0, sds[1]);
  slope[2] ~ normal(0, sds[2]);
  sds ~ lognormal([-1, -1, -1, -3]', [0.7, 0.7, 0.7, 0.05]');
  target += -tie * square(level[1] - level[S]);
}"""


@pytest.fixture
def density(tmp_path):
    (tmp_path / "groups.stan").write_text(PROGRAM)
    data = {"S": 5, "y": np.outer([1, 2, 3], [-0.6, -0.2, 0.1, 0.3, 0.5]), "tie": 0}
    return Density(source.load(tmp_path / "groups.stan", tmp_path), data, 1)


def test_the_arrow_gives_the_dense_approximation(density):
    arrow, dense = (laplace.approximate(density, density.point({}), g) for g in ("S", None))
    assert (arrow.axes.groups, arrow.axes.group_size, dense.axes.groups) == (5, 3, 0)
    np.testing.assert_allclose(arrow.point, dense.point, atol=1e-3)
    np.testing.assert_allclose(arrow.hessian, dense.hessian, atol=0.01)
    spreads = (m.target.points(m.axes.spread(), m.h) for m in (arrow, dense))
    np.testing.assert_allclose(*spreads, rtol=1e-3)


def test_groups_that_a_program_ties_together_are_one_block(density):
    tied = density.with_data({"tie": 1})
    assert laplace.approximate(tied, tied.point({}), "S").axes.groups == 0


def test_the_rewritten_density_of_groups_is_the_original_times_the_jacobian(density):
    mode = laplace.approximate(density, density.point({}), "S")
    data = plan.in_coordinates(density.program, mode, Settings(1, 1, 0, 1), False).data
    assert data["lifted_own_tied"].any()
    assert data["lifted_blur_count"].any()
    assert_exact_jacobian(mode, data)


def assert_exact_jacobian(mode, data):
    density = mode.target.density
    lifted = Density(rewriting.rewrite(density.program, mode, False), data, 1)

    def mapped(points):
        return density.points(lifted.variables(points[None], density.parameters))[0]

    gaps, steps = [], 1e-4 * np.eye(lifted.size)
    for z in np.random.default_rng(0).normal(size=(4, lifted.size)):
        jacobian = (mapped(z + steps) - mapped(z - steps)) / 2e-4
        gaps.append(lifted(z)[0] - density(mapped(z[None])[0])[0] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


def test_strata_stan_as_written_has_the_posterior_of_fit():
    frames = [simulate.table(4, 4, events=60, seed=seed).assign(area=seed) for seed in range(3)]
    # Run as written, it mixes only with looser constraints and firmer sds than the default ones.
    names = [f"{term}{part}" for term in ("age", "period", "cohort") for part in ("", "_deviation")]
    prior = {f"{name}_precision": (10, 10, 100) for name in names} | {"constraint_sd": 0.02}
    options = {"strata": "area", "prior": prior}
    fit = apcstan.fit(pd.concat(frames), seed=1, **options)
    program = programs.load_shipped("strata")
    data = inputs.for_program(program, apcstan.stan_data(pd.concat(frames), **options), {})
    settings = Settings(2, 1000, 800, 1, 0.9, "dense_e")
    plain = (
        engine_choice.choose("stanli").sample(program, data, settings, None).variables["log_rate"]
    )
    ours = np.log(np.concatenate([fit.stratum(name).rates()["mean"] for name in fit.strata]))
    theirs, sd = np.log(np.exp(plain).mean(axis=(0, 1))), plain.std(axis=(0, 1))
    assert np.abs((ours - theirs) / sd).max() < 0.15
    width = np.log(fit.rates()["upper"] / fit.rates()["lower"])
    np.testing.assert_allclose(width / (2 * 1.96), sd, rtol=0.12)


@pytest.fixture(scope="module")
def wandering():
    """An interaction, whose columns are groups. Its counts differ a thousandfold between ages."""
    frame = simulate.table(4, 5, events=30, noise=0.05)
    frame[["events", "exposure"]] *= 10.0 ** ((frame[["age"]].to_numpy() - 20) / 5)
    program = programs.load_shipped("interaction")
    data = apcstan.stan_data(frame, family="negbin", interaction=True)
    density = Density(program, inputs.for_program(program, data, {}), 1)
    return laplace.approximate(density, density.point({"intercept": -7}), "S")


@pytest.mark.parametrize("move", [-2, 1])
def test_a_reach_for_each_cell_predicts_the_precision_far_from_the_mode(wandering, move):
    assert wandering.axes.groups == 4
    h = wandering.h + move * np.eye(5)[-1]
    predicted = wandering.axes.compose(wandering.axes_at(h))
    measured = wandering.target.differences(wandering.theta, h, predicted, step=1e-3)
    np.testing.assert_allclose(measured, wandering.target.identity.columns, atol=0.1)


def test_the_rewritten_density_has_the_jacobian_of_a_reach_for_each_axis(wandering):
    density = wandering.target.density
    data = plan.in_coordinates(density.program, wandering, Settings(1, 1, 0, 1), False).data
    assert np.ptp(data["lifted_own_reach"]) > 0.5
    assert_exact_jacobian(wandering, data)
