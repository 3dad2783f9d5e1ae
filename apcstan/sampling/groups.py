"""Coordinates for each group's coefficients, given the shared ones."""

from collections.abc import Sequence

import numpy as np

from apcstan.arrays import Array, positions
from apcstan.sampling import coordinates
from apcstan.sampling.coordinates import Coordinates
from apcstan.sampling.laplace import Mode

LARGEST_BLOCK = 6
_LEAST_BLUR = 0.005


def acts_on_groups(mode: Mode) -> Array:
    """Which scales supply some of the groups' own precision."""
    shared = mode.axes.shared
    supplied = [mode.axes.diagonal(part)[shared:].sum() for part in mode.parts]
    return np.array(supplied) > 1e-6


def blur_data(mode: Mode, system: Coordinates) -> dict[str, Array]:
    """The arguments of `lifted_blur`: the eigenvectors of each acting scale's shared part."""
    shared = len(system.axes)
    scales = len(mode.h)
    acts = acts_on_groups(mode)
    parts = [part[:shared, :shared] for part in mode.parts]

    counts = np.zeros(scales, int)
    axes = np.empty((shared, 0))
    for k in positions(acts):
        values, vectors = np.linalg.eigh(parts[k])
        kept = values > _LEAST_BLUR
        counts[k] = np.sum(kept)
        axes = np.hstack([axes, vectors[:, kept]])

    # Axis x scale: whether the axis is an eigenvector of that scale's part.
    belongs = np.repeat(np.eye(scales, dtype=bool), counts, axis=0)
    share = coordinates.diagonals(axes, parts).clip(0)
    share *= belongs | ~acts
    share /= coordinates.excess(share)
    pull = axes.T @ mode.force[:shared]
    squared_share = coordinates.diagonals(axes, [part @ part for part in parts])
    slack = (squared_share / share.clip(1e-12) - share).clip(0, 1)
    return {
        "count": counts,
        "axes": system.moves(np.zeros(scales)).T @ axes,
        "share": share[belongs],
        "pull": pull[belongs],
        "prior_share": share * ~acts,
        "prior_pull": pull * ~acts,
        "slack": slack * ~acts,
    }


def group_data(mode: Mode) -> tuple[dict[str, Array], float]:
    """The arguments of `lifted_groups`, and the strain of the group that they fit worst."""
    axes = mode.axes
    shared = len(mode.target.shared_places)
    shared_reader = np.linalg.inv(axes.columns[:shared, :shared])
    by_group, strains = zip(
        *(_one_group(mode, group, shared_reader) for group in range(axes.groups)), strict=True
    )
    data = {name: np.array([group[name] for group in by_group]) for name in by_group[0]}

    # Stan takes these with the rows of all groups one after another.
    rows = axes.groups * axes.group_size
    for name in ("share", "pull", "tilt", "grip"):
        data[name] = data[name].reshape(rows, len(mode.h))
    data["follow"] = data["follow"].reshape(rows, shared)
    data["reach"] = data["reach"].ravel()

    for name in ("tilt", "grip"):
        if not data[name].any():  # the sampler need not multiply by zeros
            data[name] = data[name][:0]
    data["mode"] = mode.theta[axes.shared :]
    return data, max(strains)


def _one_group(mode: Mode, group: int, shared_reader: Array) -> tuple[dict[str, Array], float]:
    """A group's arguments and its strain. `shared_reader` is the inverse of the shared axes."""
    axes = mode.axes
    size = axes.group_size
    shared = len(shared_reader)
    arrows = [axes.unpack(part) for part in mode.parts]
    borders = [arrow.borders[group][:, :shared] for arrow in arrows]
    parts = [arrow.blocks[group] for arrow in arrows]
    first = axes.shared + group * size
    system = coordinates.choose(parts, mode.force[first : first + size], mode, LARGEST_BLOCK)

    mode_axes = axes.unpack(axes.columns)
    group_axes = mode_axes.blocks[group]
    follow = np.linalg.solve(group_axes, mode_axes.borders[group][:, :shared])
    reader = np.linalg.inv(system.axes)
    reader[system.block] = system.axes.T[system.block]  # a block takes a force, not a move
    moves = reader @ follow
    pushes = [
        reader @ (part @ follow - border) for part, border in zip(parts, borders, strict=True)
    ]

    correlated = len(system.root) > 0
    root = system.root if correlated else np.eye(size, size + len(mode.h))
    padding = LARGEST_BLOCK - len(system.block)
    data = {
        "axes": group_axes @ system.axes,
        "root": root[:, :size],
        "correlated": np.array(correlated, int),
        "share": system.share,
        "pull": system.pull,
        "tilt": root[:, size:],
        "grip": _grip(moves, pushes),
        "follow": moves @ shared_reader,
        "reach": _relative_reach(mode, group, system),
        "tied": np.array(len(system.block)),
        "members": np.pad(system.block + 1, (0, padding)),
        "coupling": np.pad(system.coupling, ((0, padding), (0, 0))),
        "block_terms": np.pad(system.block_terms, ((0, 2 * padding), (0, 0))),
    }
    return data, system.strain


def _relative_reach(mode: Mode, group: int, system: Coordinates) -> Array:
    """Each axis's reach over the common one, under the first scale that has several."""
    if not mode.reaches:
        return np.ones(mode.axes.group_size)
    k = min(mode.reaches)
    relative = mode.reaches[k].along(group, system.axes) / mode.reach[k]
    # However large the scale grows, it cannot take more precision than the others leave.
    share = system.share[:, k]
    least = share / (1 - system.share.sum(axis=1) + share).clip(1e-12)
    return np.maximum(relative, least).clip(max=1)


def _grip(moves: Array, pushes: Sequence[Array]) -> Array:
    """Axis x scale: the share of a group's moves that each part's push supplies.

    The shared coefficients move a group through the parts that join them, as a likelihood does,
    so that pull varies with those parts' scales.
    """
    by_part = [np.sum(push * moves, axis=1) for push in pushes]
    grip = np.reshape(by_part, (len(pushes), len(moves))).T
    grip /= np.sum(moves**2, axis=1, keepdims=True) + 1e-6
    grip *= grip > 1e-3
    return grip / coordinates.excess(grip)
