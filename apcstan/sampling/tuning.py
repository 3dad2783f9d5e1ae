"""The sampler's settings, from how close the posterior is to its normal approximation."""

from dataclasses import replace

import numpy as np

from apcstan.sampling.coordinates import scale_spread
from apcstan.sampling.engine import Settings
from apcstan.sampling.groups import acts_on_groups
from apcstan.sampling.laplace import Mode

MOST_DENSE = 300  # parameters, for which warm-up can learn a dense metric
_RADIUS = 3.0  # sds from the mode, at which a chain meets a wall often enough to diverge on it


def in_coordinates(base: Settings, mode: Mode, strain: float) -> Settings:
    """Settings for a program rewritten in coordinates that have this strain."""
    acceptance = max(_usual_acceptance(mode), _least_acceptance(_wall(mode), strain))
    if len(mode.target.density.places("held")):
        # Warm-up must learn the parameters that are held as written.
        return replace(base, warmup=400, target_acceptance=max(acceptance, 0.85), initial_radius=1)
    # A learnt metric would be only noise, so warm-up has just the step size to find.
    warmup = 75 if 0.7 < acceptance < 0.9 else 150  # a long step must be found the more exactly
    return replace(
        base, warmup=warmup, target_acceptance=acceptance, metric="unit_e", initial_radius=1
    )


def as_written(base: Settings, size: int) -> Settings:
    """Settings for a program of this many parameters, sampled as it is written."""
    metric = "dense_e" if size <= MOST_DENSE else "diag_e"
    return replace(base, warmup=1000, target_acceptance=0.9, metric=metric)


def for_retry(settings: Settings, diverged: bool, rhat: float) -> Settings:
    """Safer settings for a second run, on a stream of its own."""
    seed = (settings.seed + 2**31) % 2**32
    if not diverged and rhat < 1.02 and settings.target_acceptance < 0.8:
        # Among many variables one may just miss the limit, and longer trajectories mend that.
        return replace(settings, warmup=2 * settings.warmup, seed=seed, target_acceptance=0.8)
    return replace(
        settings,
        warmup=max(2 * settings.warmup, 1000 if diverged else 500),
        seed=seed,
        target_acceptance=max(settings.target_acceptance, 0.99 if diverged else 0.9),
        metric="diag_e" if settings.metric == "unit_e" else settings.metric,
    )


def _usual_acceptance(mode: Mode) -> float:
    coefficients = len(mode.theta)
    if mode.axes.groups:  # their scales interact, which no strain of one at a time shows
        if scale_spread(mode).max(initial=0) < 0.35:
            return 0.8
        if coefficients > 150 or acts_on_groups(mode).sum() > 2:  # all but a small interaction
            return 0.87
    # Close to standard normal, a trajectory should span half a turn in 7 steps, which takes a
    # lower acceptance rate the more coefficients there are.
    if 15 <= coefficients <= 150:
        return 0.72
    if 150 < coefficients <= 350:
        return 0.6
    return 0.8


def _least_acceptance(wall: float, strain: float) -> float:
    """A wall needs short steps, and so do coordinates that fit poorly."""
    if wall > 6:
        return 0.98
    if wall > 2.5:
        return 0.92
    if strain > 8:
        return 0.85
    if wall > 1:
        return 0.8
    return 0.0


def _wall(mode: Mode) -> float:
    """The most by which the slope at `_RADIUS` exceeds a normal density's, relative to that.

    A predictor that few events pin down meets the steep side of exp(). Each step turns towards
    the excess, as power iteration finds an eigenvector.
    """
    random_directions = np.random.default_rng(0).standard_normal((2, len(mode.theta)))
    worst = 0.0
    for direction in (-mode.skew, *random_directions):
        for _ in range(6):
            distances = _RADIUS * direction / (np.linalg.norm(direction) + 1e-300)
            _, gradient = mode.target(mode.theta + mode.axes.move(distances), mode.h)
            excess = -mode.axes.slopes(gradient) - distances
            if not np.abs(excess).max() < 1e100:
                return np.inf
            worst = max(worst, excess @ distances / _RADIUS**2)
            direction = excess
    return worst
