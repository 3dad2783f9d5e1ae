"""The Laplace approximation and the sampling coordinates, against closed forms and differences."""

from pathlib import Path

import numpy as np
import pytest
import simulate
from scipy import optimize, stats

import apcstan
from apcstan.models import design, programs
from apcstan.models.families import CODES
from apcstan.models.table_model import TableModel
from apcstan.sampling import coordinates, inputs, laplace, rewriting, source
from apcstan.sampling.density import Density

GROUPS = """
data { int N, J; matrix[N, J] X; vector[N] y; }
parameters { vector[J] b; real<lower=0> tau, sigma; }
model { b ~ normal(0, tau); y ~ normal(X * b, sigma); target += -log(tau) - log(sigma); }
"""


def mode_of(family, events=30, prior=None):
    model = TableModel.of(apcstan.read(simulate.table(5, 5, events=events)), "apc", family, prior)
    program = programs.load_shipped("apc")
    density = Density(program, inputs.for_program(program, model.data, {}), 1)
    return laplace.approximate(density, density.point(model.guesses))


def test_points_of_the_wrong_shape_never_reach_the_engine():
    density = mode_of("poisson").target.density
    size = density.size
    for shape in [(2, size - 1), (2, size + 1), (size,), (2, size, 1)]:
        with pytest.raises(ValueError, match=f"the program's {size} unconstrained"):
            density.gradients(np.zeros(shape))
        with pytest.raises(ValueError, match=f"the program's {size} unconstrained"):
            density.variables(np.zeros((1, *shape)), ["log_rate"])


def log_marginal(mode, h):
    """Laplace's formula, with the precision taken afresh by plain central differences."""
    theta, value, _ = mode.peak_at(h, mode.theta, 1e-10)
    axes, target = mode.axes.columns, mode.target
    rows = [target(theta - 0.01 * a, h)[1] - target(theta + 0.01 * a, h)[1] for a in axes.T]
    return value - np.linalg.slogdet(np.array(rows) @ axes / 0.02)[1] / 2


def test_the_marginal_is_exact_for_a_normal_model(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 12))
    y = x @ rng.normal(0, 0.5, 12) + rng.normal(0, 0.8, 40)
    (tmp_path / "groups.stan").write_text(GROUPS)
    data = {name: np.asarray(v) for name, v in {"N": 40, "J": 12, "X": x, "y": y}.items()}
    density = Density(source.load(tmp_path / "groups.stan", Path()), data, 1)
    mode = laplace.approximate(density, density.point({}))

    def exact(h):
        covariance = np.exp(2 * h[0]) * x @ x.T + np.exp(2 * h[1]) * np.eye(40)
        return stats.multivariate_normal(cov=covariance).logpdf(y)

    a, b = mode.h + np.array([0.5, -0.4]), mode.h - 0.7
    found = log_marginal(mode, a) - log_marginal(mode, b)
    assert found == pytest.approx(exact(a) - exact(b), abs=1e-5)
    steps = 1e-3 * np.eye(2)
    slopes = [[(exact(h + e) - exact(h - e)) / 2e-3 for e in steps] for h in mode.h + steps]
    back = [[(exact(h + e) - exact(h - e)) / 2e-3 for e in steps] for h in mode.h - steps]
    assert mode.gradient == pytest.approx((np.add(slopes, back) / 2)[0], abs=0.01)
    np.testing.assert_allclose(mode.hessian, np.subtract(slopes, back) / 2e-3, atol=0.1)
    assert -optimize.minimize(lambda h: -exact(h), mode.h).fun - exact(mode.h) < 0.01


@pytest.mark.parametrize("family", CODES)
def test_gradient_in_the_scales_matches_differences(family):
    mode = mode_of(family)
    steps = 0.01 * np.eye(len(mode.h))
    h = mode.h + 0.3
    theta, _, within = mode.peak_at(h, mode.theta, 1e-10)
    there = laplace.measure(mode.target, theta, h, mode.axes.compose(within), mode.penalties)
    expected = [(log_marginal(there, h + e) - log_marginal(there, h - e)) / 0.02 for e in steps]
    assert there.gradient == pytest.approx(expected, abs=0.01)


def test_large_designs_compute_what_dense_ones_do(monkeypatch):
    frame = simulate.table(5, 5, events=30)
    dense = apcstan.intrinsic(frame).effects().select_dtypes("number")
    monkeypatch.setattr(design, "_DENSE_LIMIT", 0)
    indexed = apcstan.intrinsic(frame).effects().select_dtypes("number")
    np.testing.assert_allclose(indexed, dense, atol=1e-8)


@pytest.mark.parametrize("axes", ["mixed", "apart"])
@pytest.mark.parametrize("family", ["poisson", "negbin"])
@pytest.mark.parametrize("prior", ["rw2", "rw1"])
def test_the_rewritten_density_is_the_original_times_the_jacobian(prior, family, axes):
    mode = mode_of(family, 3000, prior)
    original = mode.target.density
    if axes == "mixed":
        system = coordinates.mixed_axes(mode.parts, mode.force)
    else:
        system = coordinates.prior_axes(mode.parts, mode.force, mode)
    if (prior, axes) == ("rw1", "apart"):  # only the priors split the trend, which takes a block
        assert len(system.block)
    data = {**original.data, **rewriting.added_data(original, mode, system)}
    lifted = Density(rewriting.rewrite(original.program, mode, False), data, 1)

    def mapped(points):
        return original.points(lifted.variables(points[None], original.parameters))[0]

    gaps, steps = [], 1e-4 * np.eye(lifted.size)
    for z in np.random.default_rng(0).normal(size=(4, lifted.size)):
        jacobian = (mapped(z + steps) - mapped(z - steps)) / 2e-4
        expected = original(mapped(z[None])[0])[0] + np.linalg.slogdet(jacobian)[1]
        gaps.append(lifted(z)[0] - expected)
    assert np.ptp(gaps) < 1e-4


PRIORS = """
data { int S; matrix[4, S] y; }
parameters { vector[4] centre; matrix[4, S] own; real<lower=0> a, b, c; }
model {
  to_vector(y) ~ normal(to_vector(rep_matrix(centre, S) + own), 0.3);
  centre[2:4] - centre[1:3] ~ normal(0, a);
  to_vector(own[1:2]) ~ normal(0, b);
  to_vector(own[3:4] + BEND * own[3:4] ^ 3) ~ normal(0, c);
  [a, b, c] ~ lognormal(0, 0.5);
}"""


@pytest.mark.parametrize(("bend", "penalties"), [("0", [0, 1, 2]), ("0.2", [0, 1])])
def test_normal_priors_are_measured_once_and_give_the_parts_that_differences_do(
    tmp_path, bend, penalties
):
    (tmp_path / "priors.stan").write_text(PRIORS.replace("BEND *", f"{bend} *").replace("^", ".^"))
    data = {"S": np.array(5), "y": np.random.default_rng(0).normal(size=(4, 5))}
    density = Density(source.load(tmp_path / "priors.stan", Path()), data, 1)
    mode = laplace.approximate(density, density.point({}), "S")
    assert list(mode.penalties) == penalties
    once, afresh = (
        laplace.measure(mode.target, mode.theta, mode.h, mode.axes, known)
        for known in (mode.penalties, {})
    )
    np.testing.assert_allclose(once.parts, afresh.parts, atol=1e-7)
