"""Starts for a search that spread over each parameter's prior, and still give sane rates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from apcstan.arrays import Array
from apcstan.errors import StanError
from apcstan.models.preparation import PreparedProgram
from apcstan.sampling.density import Density

_REACH = 2.5  # either way on Stan's unconstrained scale, where a prior gives no range
_FEW = 5  # elements of a parameter, up to which the prior of each is scanned
_DISTANCES = np.geomspace(1e-4, 1e4, 120)  # either way from the centre of a scan
_EDGE = 6.0  # the fall in a prior's log density at which its range ends: 3.5 sds of a normal
_NARROW = 0.5  # the width of a range, on the log scale
_WILDEST = 3.0  # the most that one parameter's dispersal should change a log rate by
_HALVINGS = 12


@dataclass(frozen=True, eq=False)
class Starts:
    prepared: PreparedProgram
    density: Density

    def draw(self, count: int) -> Iterator[Array]:
        """A Latin hypercube, in which each element takes a value in every part of its range."""
        low, high = self._ranges
        rng = np.random.default_rng(count)
        parts = rng.permuted(np.tile(np.arange(count), (len(low), 1)), axis=1).T
        for fractions in (parts + rng.random(parts.shape)) / count:
            yield self._tame(low + (high - low) * fractions)

    @cached_property
    def nonlinear_places(self) -> Array:
        """Those of the dispersed parameters in which the log rates are not linear."""
        first, second = self.draw(2)
        places = [np.empty(0, int)]
        for place in self._dispersed.values():
            move = second[place] - first[place]
            log_rate = self._log_rates(first, place, move, shares=np.array([0, 0.5, 1]))
            if log_rate is not None and np.abs(np.diff(log_rate, 2, axis=0)).max() > 1e-9:
                places.append(place)
        return np.concatenate(places)

    @cached_property
    def _dispersed(self) -> dict[str, Array]:
        """The places of the parameters that differ between starts.

        Moving any scale makes the search several times longer. So those stay that the shipped
        model has, or that are the sd of a normal prior.
        """
        mode = self.prepared.mode
        prior_sds = mode.target.h_places[list(mode.penalties)] if mode else np.empty(0, int)
        places = {}
        for name, parameter in self.density.parameters.items():
            place = np.setdiff1d(parameter.place, prior_sds)
            if place.size and not (parameter.role == "scale" and name in self.prepared.guessed):
                places[name] = place
        return places

    @cached_property
    def _ranges(self) -> Array:
        """The low and the high end for each element of a point."""
        start = self.prepared.start
        ranges = np.array([start, start])
        for name, place in self._dispersed.items():
            centre = np.clip(0, start[place] - _REACH, start[place] + _REACH)  # as near 0 as may be
            ranges[:, place] = centre - _REACH, centre + _REACH
            if len(place) > _FEW or name in self.prepared.guessed or self._prior is None:
                continue
            for element in place:
                ranges[:, element] = _prior_range(self._prior, start, element) or ranges[:, element]
        return ranges

    @property
    def narrow_scales(self) -> list[str]:
        """Positive parameters whose prior is too narrow for them to be scales, as a year's is."""
        low, high = self._ranges
        return [
            name
            for name, place in self._dispersed.items()
            if self.density.parameters[name].logged and (high - low)[place].max() < _NARROW
        ]

    @cached_property
    def _prior(self) -> Density | None:
        return self.prepared.prior_alone() or _without_exposure(self.density)

    def _tame(self, start: Array) -> Array:
        """The start, with each parameter brought nearer its first value if its rates are absurd."""
        origin = self.prepared.start
        tamed = start.copy()
        for place in self._dispersed.values():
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


def _prior_range(prior: Density, point: Array, element: int) -> tuple[float, float] | None:
    """Where the prior of one element is not negligible, given the others. None if it is flat."""
    centre = point[element]
    for _ in range(3):  # each scan is finest about the highest point of the last
        values = centre + np.r_[-_DISTANCES[::-1], 0, _DISTANCES]
        points = np.tile(point, (len(values), 1))
        points[:, element] = values
        log_density = np.nan_to_num(prior.at_each(points[None]), nan=-np.inf)
        centre = values[log_density.argmax()]
    plausible = values[log_density >= log_density.max() - _EDGE]
    if plausible[0] == values[0] or plausible[-1] == values[-1]:
        return None
    low, high = plausible[[0, -1]]
    if low < _REACH and high > -_REACH:  # the scan is coarse far out, and may miss a narrow peak
        return min(low, -_REACH), max(high, _REACH)
    return low, high
