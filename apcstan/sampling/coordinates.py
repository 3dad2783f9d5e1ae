"""Coordinates in which the posterior is close to standard normal, whatever its scales are.

coordinates.stan applies them, and docs/sampling.md derives them. Everything here is along the
mode's own axes, where the precision is the identity.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.sampling.laplace import Mode

LEAST_CURVATURE = 0.5
_ROTATIONS = 4
_LEAST_SHARE = 1e-4  # of an axis's precision, below which a prior is not told from rounding
_LARGEST_BLOCK = 12
_SLIGHT_STRAIN = 0.3  # below which no other axes are tried


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Fields have the names of the arguments in coordinates.stan."""

    axes: Array
    share: Array
    pull: Array
    root: Array  # K x (K + H); it has no rows where the axes are independent
    block: Array  # counted from 0 here, and from 1 in Stan
    coupling: Array
    block_terms: Array
    strain: float = 0.0  # not for Stan: how poorly they fit where a scale is far from its mode

    def moves(self, change: Array) -> Array:
        """A column for each element of z: how it moves the coefficients."""
        spread = (1 + self.share @ change) ** -0.5
        if not len(self.root):
            return self.axes * spread
        distances = spread[:, None] * self.root[:, : len(spread)]
        if len(self.block):
            distances[self.block] = self._block_distances(distances, change)
        return self.axes @ distances

    def _block_distances(self, distances: Array, change: Array) -> Array:
        """The block's distances along its axes, given the others'. The twin of `lifted_block`."""
        coupling = (1 + self.block_terms[-1] @ change) * self.coupling
        prior = np.diag(self.block_terms[: len(self.block)] @ (1 + change))
        factor = np.linalg.cholesky(coupling[:, self.block] + prior)
        from_others = np.linalg.solve(factor, -coupling @ distances)
        from_z = np.eye(len(distances))[self.block]
        return np.linalg.solve(factor.T, from_others + from_z)


def scale_spread(mode: Mode) -> Array:
    """Each log scale's sd, given the others."""
    return np.maximum(-mode.hessian.diagonal(), LEAST_CURVATURE) ** -0.5


def scale_map(mode: Mode) -> tuple[Array, Array]:
    """The slope and the bend of `lifted_scales_of`, which make each log scale's marginal symmetric.

    They put u = -2 and 2 where the log marginal has fallen by 2, as a standard normal's has. An sd
    that may be near zero has a long tail on that side, and a wall on the other.
    """
    top, _ = mode.log_marginal(np.zeros(len(mode.h)))
    ends = 2 * scale_spread(mode) * np.array([[-1.0], [1.0]])
    for end in ends:
        for k, unit in enumerate(np.eye(len(mode.h))):
            for _ in range(2):
                height, _ = mode.log_marginal(end * unit)
                fall = top - height
                end[k] *= np.clip(2 / max(fall, 0.1), 0.3, 3) ** 0.55

    low, high = ends
    slope = (high - low) / 4
    bend = -ends.mean(axis=0) / (8**0.5 - 2)
    return slope, np.clip(bend, -0.7 * slope, 0.7 * slope)


def choose(
    parts: Sequence[Array], force: Array, mode: Mode, largest_block: int = _LARGEST_BLOCK
) -> Coordinates:
    """Of two sets of axes, the one that stays closer to standard normal as the scales move.

    Axes that mix the parts follow directions that only the priors identify. Axes within priors
    stay exact as an sd goes to zero, which matters more where the data say little. `force` is
    axis x scale: the gradient that each part supplies.
    """
    mixed = _with_strain(mixed_axes(parts, force), parts, mode)
    # Among many groups, a slight strain in each adds up to a funnel.
    if mixed.strain < _SLIGHT_STRAIN and not mode.axes.groups:
        return mixed
    within_priors = _with_strain(prior_axes(parts, force, mode, largest_block), parts, mode)
    crowded = len(within_priors.block) == _LARGEST_BLOCK  # which is slow, and leaves ties out
    allowance = 1 / 3 if crowded else 2
    if within_priors.strain > allowance * mixed.strain:
        return mixed
    return within_priors


def mixed_axes(parts: Sequence[Array], force: Array) -> Coordinates:
    """Independent axes, in which every part is as nearly diagonal as a few rotations make it."""
    size, scales = force.shape
    live_parts = [part for part in parts if _is_live(part)]
    axes = np.linalg.eigh(_blend(enumerate(live_parts), size)).eigenvectors
    if len(live_parts) > 1:
        for _ in range(_ROTATIONS):
            axes = axes @ _rotation([axes.T @ part @ axes for part in live_parts])

    share = diagonals(axes, parts).clip(0)
    return Coordinates(
        axes,
        share=share / excess(share),
        pull=axes.T @ force,
        root=np.empty((0, size + scales)),
        block=np.empty(0, int),
        coupling=np.empty((0, size)),
        block_terms=np.zeros((1, scales)),
    )


def _blend(numbered_parts: Iterable[tuple[int, Array]], size: int) -> Array:
    """A sum of the parts with a different weight on each, so that its eigenvectors part them."""
    total = np.zeros((size, size))
    for k, part in numbered_parts:
        total += (1 + k / 2) * part
    return total


def _rotation(parts: Sequence[Array]) -> Array:
    """Jacobi rotations of all pairs at once, damped where many compete for an axis."""
    size = len(parts[0])
    angles = np.zeros((size, size))
    squared_gaps = np.zeros((size, size))
    off_diagonal = np.zeros(size)
    for part in [*parts, np.sum(parts, axis=0)]:
        gap = part.diagonal() - part.diagonal()[:, None]
        angles += part * gap
        squared_gaps += gap**2
        off_diagonal += np.sum(part**2, axis=1) - part.diagonal() ** 2
    angles /= squared_gaps + 2 * np.abs(off_diagonal[:, None] + off_diagonal) + 1e-12

    # Cayley's transform makes an exact rotation of the antisymmetric angles.
    identity = np.eye(size)
    return np.linalg.solve(identity - angles / 2, identity + angles / 2)


class _Basis(NamedTuple):
    """Directions in which the priors are diagonal."""

    readers: Array  # a column for each axis, whose product with a move is the distance along it
    prior_share: Array  # axis x part: the eigenvalue, under the part whose eigenvector it is
    is_prior: Array  # which parts gave their eigenvectors


def prior_axes(
    parts: Sequence[Array], force: Array, mode: Mode, largest_block: int = _LARGEST_BLOCK
) -> Coordinates:
    """Correlated coordinates in which each prior is exactly diagonal.

    They are each prior's own eigenvectors, and then what no prior touches. A part that overlaps
    the others, as a likelihood's does, takes the precision that the priors leave.
    """
    size, scales = force.shape
    # A share that stays small wherever its scale may go is left out: it would only add ties.
    largest_change = np.max([mode.change(d) for d in _far_moves(mode)], axis=0)
    least_share = np.maximum(0.2 / largest_change, _LEAST_SHARE)
    basis = _prior_eigenvectors(parts, mode.reach == 1, least_share)
    is_broad = ~basis.is_prior & (np.array([np.trace(part) for part in parts]) > 0.05)
    readers, prior_share, is_prior = _complete(basis, parts, is_broad)
    axes = np.linalg.inv(readers).T
    precision = axes.T @ axes

    # What the priors leave is the likelihood's, and the broad parts control some of that.
    supplied = diagonals(readers, parts).clip(0)
    likelihood_share = (1 - supplied[:, is_prior].sum(axis=1, keepdims=True)).clip(1e-3)
    portion = is_broad * supplied / likelihood_share
    portion /= excess(portion)
    share = prior_share + (1 - prior_share.sum(axis=1, keepdims=True)) * portion
    full_pull = axes.T @ force * (prior_share > 0)
    full_pull -= full_pull.sum(axis=1, keepdims=True) * portion  # the likelihood balances priors
    pull = full_pull / excess(share)

    # Among groups a tie counts for more: it passes on the shared coefficients' moves as well.
    tie_weight = largest_change.clip(max=8 if mode.axes.groups else 1)
    ties = (precision.diagonal() - 1) * (prior_share @ tie_weight)
    block = _most_tied(ties, largest_block)

    # The axes outside the block are correlated through `root`, and the block is formed afresh.
    loose = np.setdiff1d(np.arange(size), block)
    root = np.zeros((size, size + scales))
    root[np.ix_(loose, loose)] = np.linalg.qr(readers[:, loose]).R.T
    root[loose, size:] = (mode.change_slope * (readers.T @ force - pull))[loose]
    share[block] = 0
    pull[block] = 0
    coupling = (precision - np.diag(prior_share.sum(axis=1)))[block]
    noise_share = portion[block].mean(axis=0) if len(block) else np.zeros(scales)
    block_terms = np.vstack([prior_share[block], full_pull[block], noise_share])
    return Coordinates(axes, share / excess(share), pull, root, block, coupling, block_terms)


def _prior_eigenvectors(parts: Sequence[Array], may_be_prior: Array, least_share: Array) -> _Basis:
    """The eigenvectors of as many parts as do not overlap, taking those of lowest rank first."""
    size = len(parts[0])
    spectra = {k: np.linalg.eigh(part) for k, part in enumerate(parts) if may_be_prior[k]}
    ranks = {k: np.sum(spectrum.eigenvalues > _LEAST_SHARE) for k, spectrum in spectra.items()}

    readers = np.empty((size, 0))
    prior_share = np.empty((0, len(parts)))
    is_prior = np.zeros(len(parts), bool)
    for k in sorted(spectra, key=lambda k: ranks[k]):
        values, vectors = spectra[k]
        # A likelihood's part fills nearly all the space, and leaves no room for the others.
        dominates = np.sum(values > 0.5) > size / 2
        if dominates and len(prior_share) + ranks[k] > size:
            continue
        kept = values > least_share[k]
        wider = np.hstack([readers, vectors[:, kept]])
        independent = np.linalg.eigvalsh(wider.T @ wider).min(initial=1) > 1e-11
        if independent:
            readers = wider
            is_prior[k] = True
            new_rows = np.outer(values[kept].clip(max=1), np.eye(len(parts))[k])
            prior_share = np.vstack([prior_share, new_rows])
    return _Basis(readers, prior_share, is_prior)


def _complete(basis: _Basis, parts: Sequence[Array], is_broad: Array) -> _Basis:
    """The basis with the directions that no prior touches, turned to suit the broad parts."""
    size, taken = basis.readers.shape
    untouched = np.eye(size)
    if taken:
        untouched = np.linalg.qr(basis.readers, mode="complete").Q[:, taken:]
    broad = _blend(((k, parts[k]) for k in positions(is_broad)), size)
    rotation = np.linalg.eigh(untouched.T @ broad @ untouched).eigenvectors
    readers = np.hstack([basis.readers, untouched @ rotation])
    prior_share = np.vstack([basis.prior_share, np.zeros((size - taken, len(parts)))])
    return _Basis(readers, prior_share, basis.is_prior)


def _most_tied(ties: Array, largest_block: int) -> Array:
    """The axes that depend on each other too strongly to be rescaled one by one."""
    count = min(int(np.sum(ties > 1)), largest_block)
    if count < 2:
        return np.empty(0, int)
    return np.sort(np.argsort(-ties)[:count])


def diagonals(axes: Array, parts: Sequence[Array]) -> Array:
    """Axis x part: the diagonal of each part along the axes."""
    by_part = [np.sum(axes * (part @ axes), axis=0) for part in parts]
    return np.reshape(by_part, (len(parts), axes.shape[1])).T


def excess(share: Array) -> Array:
    """The divisor of each axis's shares that keeps its precision from turning negative."""
    return np.maximum(share.sum(axis=1, keepdims=True) * (1 + 1e-12), 1)


def _is_live(part: Array) -> bool:
    """Whether a part's scale supplies any precision."""
    return np.abs(part).max() > 1e-6


def _far_moves(mode: Mode) -> tuple[Array, Array]:
    """How far each log scale may go, up and down. A vague one has a long low tail."""
    spread = scale_spread(mode)
    up = 3 * spread
    down = -np.maximum(3, 16 * spread) * spread
    return up, down


def _with_strain(system: Coordinates, parts: Sequence[Array], mode: Mode) -> Coordinates:
    """Strain is the worst departure of z from standard normal, with one log scale far out."""
    identity = np.eye(len(system.axes))
    worst = 0.0
    for (k, part), d in itertools.product(enumerate(parts), _far_moves(mode)):
        if _is_live(part):
            only_this = np.arange(len(parts)) == k
            change = mode.change(d) * only_this
            moves = system.moves(change)
            precision = moves.T @ (identity + change[k] * part) @ moves
            worst = max(worst, float(np.linalg.norm(precision - identity)))
    return replace(system, strain=worst)
