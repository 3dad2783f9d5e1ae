"""Starts for a search that spread over each parameter's prior, and still give sane rates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling.density import Density

_REACH = 2.5  # of a start, in prior sds or in Stan's unconstrained units, whichever is more
_WILDEST = 3.0  # the most that one parameter's dispersal should change a log rate by
_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Starts:
    prepared: PreparedProgram
    density: Density

    def draw(self, count: int) -> Iterator[Array]:
        """A Latin hypercube, in which each element takes a value in every part of its range."""
        centre, reach = self._ranges
        rng = np.random.default_rng(count)
        parts = rng.permuted(np.tile(np.arange(count), (len(centre), 1)), axis=1).T
        for fractions in (parts + rng.random(parts.shape)) / count:
            yield self._tame(centre + reach * (2 * fractions - 1))

    @cached_property
    def nonlinear_places(self) -> Array:
        """Those of the parameters, other than scales, in which the log rates are not linear."""
        first, second = self.draw(2)
        places = [np.empty(0, int)]
        for place in self._places:
            move = second[place] - first[place]
            log_rate = self._log_rates(first, place, move, shares=np.array([0, 0.5, 1]))
            if log_rate is not None and np.abs(np.diff(log_rate, 2, axis=0)).max() > 1e-9:
                places.append(place)
        return np.concatenate(places)

    @cached_property
    def _places(self) -> list[Array]:
        """Where each parameter is that is not a scale."""
        return [
            parameter.place.ravel()
            for parameter in self.density.parameters.values()
            if parameter.role != "scale" and parameter.place.size
        ]

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """The centre and the half width for each element of a point."""
        prepared = self.prepared
        centre = prepared.start.copy()
        reach = np.full(self.density.size, _REACH)
        prior = prepared.prior_alone() or _without_exposure(self.density)
        for place in self._places:
            centre[place], sd = _prior_moments(prior, prepared.start, place)
            reach[place] *= sd

        # Moving any scale makes the search several times longer. So those stay that the shipped
        # model has, or that are the sd of a normal prior.
        for name, parameter in self.density.parameters.items():
            if parameter.role == "scale" and name in prepared.guessed:
                reach[parameter.place] = 0
        if mode := prepared.mode:
            reach[mode.target.h_places[list(mode.penalties)]] = 0
        return centre, reach

    def _tame(self, start: Array) -> Array:
        """The start, with each parameter brought nearer its first value if its rates are absurd."""
        origin = self.prepared.start
        tamed = start.copy()
        for place in self._places:
            move = start[place] - origin[place]
            tamed[place] = origin[place] + self._tame_share(place, move) * move
        return tamed

    def _tame_share(self, place: Array, move: Array) -> float:
        """The share of the move to keep. One whose effect levels off, as a date's, is whole."""
        shares = 0.5 ** np.arange(_HALVINGS)
        log_rate = self._log_rates(self.prepared.start, place, move, np.r_[0, shares])
        if log_rate is None:
            return 0.5
        with np.errstate(invalid="ignore"):
            change = np.abs(log_rate[1:] - log_rate[0]).max(axis=1)
        is_tame = change[:-1] < np.maximum(_WILDEST, 1.3 * change[1:])
        return float(shares[np.argmax(np.r_[is_tame, True])])

    def _log_rates(self, origin: Array, place: Array, move: Array, shares: Array) -> Array | None:
        """Share x cell, after those shares of a move. None if the program cannot give them."""
        points = np.tile(origin, (len(shares), 1))
        points[:, place] += np.outer(shares, move)
        try:
            log_rate = self.prepared.variables_at(points[None], ["log_rate"]).get("log_rate")
        except StanError:
            return None
        return None if log_rate is None else log_rate[0]


def _without_exposure(density: Density) -> Density | None:
    """The prior of a model of counts, for a program that cannot be given no cells."""
    if "y" not in density.data or "exposure" not in density.data:
        return None
    no_events = np.zeros_like(density.data["y"])
    try:
        prior = density.with_data({"y": no_events, "exposure": np.full(no_events.shape, 1e-100)})
    except StanError:
        return None
    return prior if prior.size == density.size else None


def _prior_moments(prior: Density | None, point: Array, place: Array) -> tuple[Array, Array]:
    """The mean and sd of a prior that is wide and nearly normal.

    Any other has an sd of 1, and a mean as near 0 as keeps the point within reach.
    """
    usual_mean = np.clip(0, point[place] - _REACH, point[place] + _REACH)
    if prior is None:
        return usual_mean, np.ones(len(place))
    points = np.tile(point, (2, 1))
    points[:, place] = usual_mean + np.array([[-1], [1]])
    gradients = prior.gradients(points)[:, place]
    below, above = np.where(np.isfinite(gradients), gradients, np.nan)
    precision = (below - above) / 2
    is_wide = (precision > 1e-12) & (precision < 1)
    variance = 1 / np.where(is_wide, precision, 1)
    return usual_mean + np.where(is_wide, variance * (below + above) / 2, 0), np.sqrt(variance)
